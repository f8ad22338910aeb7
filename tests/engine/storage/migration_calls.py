"""These calls were stopped in the states that are hardest to migrate from format 1.

Their checkpoints are in samples/version-1-migrations, and know them by their code: never edit one.
"""

import math
from functools import partial

import numpy as np
import scipy.stats as st

import gpusim as gs


def stepped(x):
    return -0.5 * x * x + np.where(x > 0, math.log(3), 0)


def normal(x):
    return -0.5 * np.sum(x * x)


def slope(x):
    return -x


def last_maximum(path):
    return path[-1, 1]


def by_math(x):
    return 1e6 + math.cos(x)


def by_scipy(x):
    return st.norm.logpdf(x, 1).sum() - 1e6


def by_branches(x):
    total = 0.0
    for y in (0.0, 1.0, 2.0) * 4:
        if x < 50 + y:
            total -= (x - y) ** 2 / 24
    return total if x < 50 else -np.inf


LADDERS = partial(gs.parallel_tempering, stepped, st.norm(), chains=16, keep=0)
BLOCKS = gs.samplers.Cycle(gs.samplers.HMC().on(0), gs.samplers.RandomWalk().on(1))
WATCHED = gs.processes.Brownian().with_maximum()

# Each has its call, the estimate to check, that estimate's exact value, and the share of the work
# after which it was interrupted.
CALLS = {
    "ladder_tuning": (LADDERS, lambda r: r.log_evidence, 0.5 * math.log(2), 0.15),
    "ladder_settling": (LADDERS, lambda r: r.log_evidence, 0.5 * math.log(2), 0.45),
    "after_fallback": (
        partial(gs.mcmc, stepped, 0.5, chains=32, warmup=400, draws=600, keep=0),
        lambda r: r.mean,
        0.5 * math.sqrt(2 / math.pi),
        0.35,
    ),
    # The arguments of these hold private classes, which a checkpoint knows by their former names.
    "blocks": (
        partial(
            gs.mcmc, gs.with_gradient(normal, slope), np.zeros(2), method=BLOCKS, chains=16, keep=0
        ),
        lambda r: r.mean,
        0,
        0.7,
    ),
    "maximum": (
        partial(gs.path_expectation, last_maximum, WATCHED, [1], n=100_000),
        lambda r: r,
        math.sqrt(2 / math.pi),
        0.5,
    ),
    "gradient": (
        partial(gs.expectation, gs.grad(np.sin), st.norm(), n=100_000),
        lambda r: r,
        math.exp(-0.5),
        0.5,
    ),
    # These began on the numba or the Python route, and their models are now traced.
    "numba_mean": (
        partial(gs.expectation, by_math, st.norm(), n=100_000),
        lambda r: r,
        1e6 + math.exp(-0.5),
        0.5,
    ),
    "python_chains": (
        partial(gs.mcmc, by_scipy, 0.0, chains=16, warmup=200, draws=400, keep=0),
        lambda r: r.mean,
        1,
        0.7,
    ),
    "numba_warmup": (
        partial(gs.mcmc, by_branches, 0.0, chains=16, warmup=600, draws=600, keep=0),
        lambda r: r.mean,
        1,
        0.25,
    ),
    "python_ladder": (
        partial(
            gs.parallel_tempering,
            by_scipy,
            st.norm(),
            temperatures=3,
            chains=8,
            warmup=100,
            draws=200,
            keep=0,
        ),
        lambda r: r.log_evidence,
        st.norm.logpdf(1, 0, 2**0.5) - 1e6,
        0.7,
    ),
}
