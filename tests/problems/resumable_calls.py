"""A small call of each kind, and of each way that a kind can go, with its exact answer."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.stats as st

import gpusim as gs
from gpusim.engine.results.result import ChainResult
from gpusim.engine.storage.codec import encode

from ..reversible_jump.problems import rates
from .passages import overflow
from .simulators import busy_period


class Case(NamedTuple):
    call: Any
    estimate: Any = lambda result: result
    exact: Any = None


def skewed(x):
    return 3 * x[0] - np.exp(x[0]) - 0.5 * (x[1] - x[0]) ** 2


def with_a_step(p):
    return -0.5 * p["x"] ** 2 + np.where(p["x"] > 0, math.log(3), 0) - p["rate"]


def two_modes(x):
    return np.logaddexp(-8 * (x - 2) ** 2, -8 * (x + 2) ** 2 + math.log(3))


def last(path):
    return path[-1]


NORMALS = gs.dist.Normal(np.zeros(3))
LOG_GAMMA_MEAN = 1.5 - np.euler_gamma
PORTFOLIO = gs.credit.Portfolio.gaussian_copula(np.ones(20), 0.1, 0.0)
REVERTING = gs.processes.SDE(lambda x, t: -x, lambda x, t: 0.5, 1.0)
RATES = rates()
OVERFLOW = overflow(10)

CASES = {
    "expectation": Case(partial(gs.expectation, np.square, NORMALS, n=1_300_001), exact=1),
    "tolerance": Case(partial(gs.expectation, np.exp, st.norm(), rtol=1e-3), exact=math.exp(0.5)),
    "sobol": Case(
        partial(gs.expectation, np.exp, st.norm(), n=2**19, method="sobol", controls=(np.sin, 0)),
        exact=math.exp(0.5),
    ),
    "importance": Case(
        partial(gs.importance_sample, np.square, lambda x: -x * x / 2, st.t(4), n=500_000), exact=1
    ),
    "integral": Case(
        partial(gs.integrate, lambda x: np.exp(-x * x), (None, None), n=2**19),
        exact=math.sqrt(math.pi),
    ),
    "tail": Case(
        partial(gs.tail_probability, np.sum, NORMALS, above=[9, 1, 6], rtol=0.004),
        exact=st.norm(0, 3**0.5).sf([9, 1, 6]),
    ),
    "splitting": Case(
        partial(gs.tail_probability, np.sum, NORMALS, above=[5, 8], method="subset", rtol=0.02),
        exact=st.norm(0, 3**0.5).sf([5, 8]),
    ),
    "quantile": Case(
        partial(gs.quantile, np.sum, NORMALS, [0.9, 1 - 1e-6], n=400_000),
        exact=st.norm(0, 3**0.5).ppf([0.9, 1 - 1e-6]),
    ),
    "simulator": Case(partial(gs.expectation, busy_period, n=1_300_001), exact=1 / 0.3),
    "passage": Case(
        partial(gs.passage_probability, OVERFLOW.step, 1, rtol=0.012, **OVERFLOW.options),
        exact=OVERFLOW.exact,
    ),
    "credit": Case(
        partial(gs.credit.tail_probability, PORTFOLIO, 8, rtol=0.004), exact=st.binom.sf(8, 20, 0.1)
    ),
    "losses": Case(
        partial(
            gs.credit.loss_distribution,
            gs.credit.Portfolio.gaussian_copula([1, 7, 300], 0.1, 0.5),
            n=2**14,
        ),
        lambda result: result.pmf,
    ),
    "paths": Case(
        partial(gs.path_expectation, last, REVERTING, [1], substeps=8, n=300_000, bias=True),
        exact=(7 / 8) ** 8,
    ),
    "multilevel": Case(
        partial(gs.path_expectation, last, REVERTING, [0.5, 1], method="multilevel", atol=2e-3)
    ),
    "mcmc": Case(
        partial(gs.mcmc, skewed, np.zeros(2), chains=100, warmup=300, draws=500, thin=3, keep=70),
        lambda run: run.mean,
        LOG_GAMMA_MEAN,
    ),
    # "auto" begins with HMC here, and changes to a random walk.
    "target": Case(
        partial(
            gs.mcmc,
            with_a_step,
            {"x": 0.5, "rate": 1.0},
            bounds={"rate": (0, None)},
            chains=64,
            warmup=300,
            target_ess=20_000,
            expect=lambda p: p["x"] > 0,
        ),
        lambda run: run.expected,
        0.75,
    ),
    "tempering": Case(
        partial(gs.parallel_tempering, two_modes, st.uniform(-5, 10), chains=40, draws=700),
        lambda run: run.log_evidence,
        math.log(0.4 * math.sqrt(math.pi / 8)),
    ),
    "jumps": Case(
        partial(gs.reversible_jump.sample, RATES.models, chains=100, draws=900, thin=2, keep=70),
        lambda run: run.probabilities["one"],
        RATES.probabilities[0],
    ),
    "ising": Case(
        partial(
            gs.ising,
            (16, 16),
            [0.2, 0.25, 0.3],
            replicas=5,
            sweeps=6000,
            exchange=3,
            series=7,
            histogram=True,
        ),
        lambda run: run.energy,
    ),
    "ring": Case(
        partial(gs.ising, (101,), 0.5, replicas=33, sweeps=2000),
        lambda run: run.energy,
        -math.tanh(0.5),
    ),
}


def contents(result):
    """Everything that a result holds, as plain values and bytes."""
    arrays = {}
    described = encode(result, "result", arrays)
    if isinstance(result, ChainResult):
        arrays["entries"] = result._entries
    return described, {k: (v.shape, v.dtype.str, v.tobytes()) for k, v in arrays.items()}


def assert_same_bits(result, wanted):
    (described, arrays), (wanted_described, wanted_arrays) = contents(result), contents(wanted)
    assert [name for name in wanted_arrays if arrays.get(name) != wanted_arrays[name]] == []
    assert described == wanted_described
