"""The share of a call that is spent on the host, which a GPU would not shorten."""

import os
import statistics
import warnings

import gpusim as gs
from gpusim.cli import default_calls as calls
from pages import table

ROUNDS = 9
# The options that make each call's kernels do a hundred times the work.
CALLS = {
    "Tail, RP8": (calls.tail, {"rtol": None, "n": 3 * 10**7}),
    "Importance sampling": (calls.importance, {"n": 10**8}),
    "`mcmc`, random walk": (calls.random_walk, {"chains": 102_400, "keep": 1024}),
    "`mcmc`, HMC": (calls.hmc, {"chains": 102_400, "keep": 1024}),
}


def measured(call, seed, **options):
    """The call's milliseconds apart from compiling, and the host's percentage of them."""
    with gs.profile() as profile:
        call(seed=seed, backend="cpu", progress=False, **options)
    seconds = profile.seconds - profile.compile_seconds
    return 1000 * seconds, 100 * profile.host_seconds / seconds


def main():
    os.environ["GPUSIM_THREADS"] = "1"
    warnings.simplefilter("ignore", gs.MonteCarloWarning)
    rows = []
    for name, (call, larger) in CALLS.items():
        rounds = [measured(call, seed) for seed in range(ROUNDS + 3)][3:]
        usual = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, *usual, *measured(call, 1, **larger)])
    print(table(["Call", "Milliseconds", "Host, %", "Larger call: milliseconds", "Host, %"], rows))


if __name__ == "__main__":
    main()
