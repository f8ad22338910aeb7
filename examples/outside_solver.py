"""The chance that a beam deflects too far, when each deflection takes a run of another program.

FORM gives a first answer and the likeliest way to fail. A surrogate then gives one with an error
bar. Every call of the solver is saved as it returns, so if this script is killed, or the solver
crashes, running it again goes on from there. Add `client=` to share the calls among workers.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.stats as st

import gpusim as gs

SOLVER = [sys.executable, "-S", str(Path(__file__).with_name("beam_solver.py"))]
LIMIT = 0.035
# In newtons and metres.
INPUTS = {
    "load": st.lognorm(0.25, scale=8e3),
    "modulus": st.lognorm(0.05, scale=210e9),
    "length": st.lognorm(0.01, scale=3.0),
    "width": st.lognorm(0.02, scale=0.1),
    "depth": st.lognorm(0.02, scale=0.2),
}


def deflection(x):
    # Each call has a folder of its own, since a cluster makes several at once.
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder) / "beam.deck"
        deck.write_text("".join(f"{n} {float(v)!r}\n" for n, v in zip(INPUTS, x, strict=True)))
        done = subprocess.run([*SOLVER, deck], capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


if __name__ == "__main__":
    # These say what is already known here: that the model is not compiled, and that FORM is rough.
    warnings.filterwarnings("ignore", "f runs as plain Python|FORM is an approximation")
    problem = {"f": deflection, "inputs": list(INPUTS.values()), "above": LIMIT, "seed": 1}
    first = gs.tail_probability(**problem, method="form", checkpoint="beam-form.npz")
    print(f"{first} from {first.n} calls; reliability index {first.reliability_index:.3f}")
    for row in zip(INPUTS, first.design_point, first.importance_factors, strict=True):
        print("  {:8} {:10.4g} {:6.1%}".format(*row))
    p = gs.tail_probability(**problem, method="surrogate", rtol=0.05, checkpoint="beam.npz")
    print(f"{p} from {p.n} calls; reliability index {p.reliability_index:.3f}")
    print(f"the median load among the failures is {np.median(p.samples(1000)[:, 0]):.0f} N")
