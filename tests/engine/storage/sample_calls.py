"""The calls whose checkpoints are kept in samples/, which know them by their code: never edit one.

`python -m tests.engine.storage.sample_calls` writes those that the current format version lacks.
"""

import json
import math
import signal
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats as st

import gpusim as gs
from gpusim.engine import executor
from gpusim.engine.monitor import Monitor
from gpusim.engine.storage.schema import FORMAT_VERSION, STORED_TYPES

SAMPLES = Path(__file__).with_name("samples")
SLOPES = ["inputs.loc", ("inputs.loc", "inputs.scale")]
PAIR = [st.norm(), gs.dist.Normal(0, 1)]


def named(p):
    return -0.5 * (p["x"] - 1) ** 2 - p["rate"]


def normal(x):
    return -0.5 * x * x


def normals(x):
    return -0.5 * np.sum(x * x)


def whole(result):
    return result


def queue_step(queue, rng):
    return queue + (1 if rng.random() < 0.3 else -1)


def is_empty(queue):
    return queue == 0


def busy_steps(rng):
    queue, steps = 1, 0
    while queue:
        queue, steps = queue_step(queue, rng), steps + 1
    return steps


def outside_sum(x):
    """Neither tracing nor numba can follow this."""
    return float(np.sum(np.array(memoryview(x))))


MODELS = {
    "one": gs.reversible_jump.Model(normals, [0.0]),
    "two": gs.reversible_jump.Model(normals, [0.0, 0.0]),
}


# Each has its call, the estimate to check, that estimate's exact value, and the work after which
# it was interrupted, if it was.
CALLS = {
    "expectation": (partial(gs.expectation, np.square, st.norm(), n=60_000), whole, 1, 30_000),
    "sobol": (
        partial(gs.expectation, np.cos, st.norm(), n=2**13, method="sobol"),
        whole,
        math.exp(-0.5),
        None,
    ),
    "importance": (
        partial(gs.importance_sample, np.square, st.norm(), st.t(4), n=5000),
        whole,
        1,
        None,
    ),
    "integral": (partial(gs.integrate, np.exp, (0, 1), n=2**15), whole, math.e - 1, None),
    "tail": (
        partial(gs.tail_probability, np.sum, PAIR, above=[1, 6], rtol=0.03),
        whole,
        st.norm(0, 2**0.5).sf([1, 6]),
        None,
    ),
    "splitting": (
        partial(gs.tail_probability, np.sum, PAIR, above=4, method="subset"),
        whole,
        st.norm(0, 2**0.5).sf(4),
        1_000_000,
    ),
    "quantile": (
        partial(gs.quantile, np.sum, PAIR, 0.999, method="plain", n=70_000),
        whole,
        st.norm(0, 2**0.5).ppf(0.999),
        30_000,
    ),
    "losses": (
        partial(gs.credit.loss_distribution, gs.credit.Portfolio([1, 1], 0, 0), n=64),
        lambda r: r.pmf,
        [0.25, 0.5, 0.25],
        None,
    ),
    "paths": (
        partial(
            gs.path_expectation,
            np.sum,
            gs.processes.GBM(1, 0, 0.2),
            [1, 2],
            method="multilevel",
            atol=0.01,
        ),
        whole,
        2,
        None,
    ),
    "multilevel": (
        partial(
            gs.path_expectation,
            np.sum,
            gs.processes.CIR(1, 1, 1, 0.3),
            [1, 2],
            method="multilevel",
            atol=0.01,
        ),
        whole,
        2,
        None,
    ),
    "warming": (
        partial(gs.mcmc, normal, 0.0, chains=16, warmup=200, keep=0),
        lambda r: r.mean,
        0,
        1600,
    ),
    "mcmc": (
        partial(
            gs.mcmc, named, {"x": 0.0, "rate": 1.0}, bounds={"rate": (0, None)}, chains=16, keep=1
        ),
        lambda r: r.mean["x"],
        1,
        26_000,
    ),
    "tempering": (
        partial(
            gs.parallel_tempering,
            normal,
            st.norm(),
            chains=16,
            temperatures=3,
            keep=1,
            method="random_walk",
            warmup=500,
        ),
        lambda r: r.log_evidence,
        -0.5 * math.log(2),
        18_000,
    ),
    "ising": (
        partial(gs.ising, (4, 4), [0.1, 0.2], sweeps=400, exchange=True, series=50, histogram=True),
        lambda r: r.energy,
        [-0.20571347, -0.45613537],
        8000,
    ),
    "jumps": (
        partial(gs.reversible_jump.sample, MODELS, chains=16, warmup=200, keep=1),
        lambda r: r.probabilities["one"],
        1 / (1 + math.sqrt(2 * math.pi)),
        30_000,
    ),
    "simulator": (partial(gs.expectation, busy_steps, n=60_000), whole, 2.5, 30_000),
    "passage": (
        partial(gs.passage_probability, queue_step, 1, above=7.5, until=is_empty, rtol=0.005),
        whole,
        (7 / 3 - 1) / ((7 / 3) ** 8 - 1),
        2_000_000,
    ),
    "costly": (
        partial(gs.tail_probability, outside_sum, PAIR, above=5, rtol=0.03),
        whole,
        st.norm(0, 2**0.5).sf(5),
        3000,
    ),
    "cut_short": (
        partial(gs.tail_probability, np.sum, PAIR, above=5, n=200),
        whole,
        st.norm(0, 2**0.5).sf(5),
        None,
    ),
    "surrogate": (
        partial(gs.tail_probability, np.sum, PAIR, above=5, method="surrogate", rtol=0.05),
        whole,
        st.norm(0, 2**0.5).sf(5),
        16,
    ),
    "form": (
        partial(gs.tail_probability, np.sum, PAIR, above=5, method="form"),
        whole,
        st.norm(0, 2**0.5).sf(5),
        None,
    ),
    "derivatives": (
        partial(gs.expectation, np.heaviside, st.norm(), args=(0,), n=60_000, derivatives=SLOPES),
        lambda r: r.derivatives["inputs.loc"],
        st.norm.pdf(0),
        30_000,
    ),
    "contributions": (
        partial(gs.quantile, np.positive, PAIR, 0.9, n=20_000, contributions=True),
        lambda r: r.contributions,
        st.norm(0, 2**0.5).ppf([0.9, 0.9]) / 2,
        None,
    ),
}
_NEW_IN_2 = ("jumps", "simulator", "passage", "costly", "cut_short", "surrogate", "form")
_NEW_IN_3 = ("derivatives", "contributions")
# Each format has samples of what it could store. Format 3 has only those that it changed.
NAMES_BY_VERSION = {
    1: [name for name in CALLS if name not in _NEW_IN_2 + _NEW_IN_3],
    2: [name for name in CALLS if name not in _NEW_IN_3],
    3: ["splitting", "costly", "cut_short", "form", *_NEW_IN_3],
}


def stored_names():
    return [" ".join([name, *sorted(each.attributes)]) for name, each in STORED_TYPES.items()]


def figures(name, result):
    """Return what a user would read."""
    estimate = CALLS[name][1](result)
    numbers = np.array([estimate.value, estimate.stderr, *estimate.ci()])
    found = {
        "type": type(result).__name__,
        "n": estimate.n,
        "numbers": numbers.astype(str).tolist(),
    }
    if isinstance(result, gs.Run):
        draws = result.draws["x"] if isinstance(result.draws, dict) else result.draws
        found["draws"] = [list(draws.shape), draws[:, -3:].tolist()]
    if isinstance(result, gs.IsingRun):
        found["spins"] = result.spins[0].ravel().tolist()
    return found


def _write(folder):
    advance, executor.LAUNCH_SECONDS = Monitor.advance, 1e-4
    found = json.loads(path.read_text()) if (path := folder / "figures.json").exists() else {}
    for name, (call, _, _, limit) in CALLS.items():
        if name in found or name not in NAMES_BY_VERSION[FORMAT_VERSION]:
            continue
        left = [limit or math.inf]

        def advancing(monitor, work, left=left):
            advance(monitor, work)
            left[0] -= work * monitor.is_running
            if left[0] <= 0:
                left[0] = math.inf
                signal.raise_signal(signal.SIGINT)

        Monitor.advance = advancing
        with warnings.catch_warnings(action="ignore"):
            result = call(seed=1, checkpoint=folder / f"{name}.npz")
        assert result.interrupted == bool(limit), name
        found[name] = figures(name, result)
    for lock in folder.glob("*.lock"):
        lock.unlink()
    path.write_text(json.dumps(found, indent=1) + "\n")
    (folder / "names.txt").write_text("\n".join(stored_names()) + "\n")


if __name__ == "__main__":
    (new := SAMPLES / f"version-{FORMAT_VERSION}").mkdir(exist_ok=True)
    _write(new)
