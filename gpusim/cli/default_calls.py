"""These calls leave every size at its default, as a user's first calls do."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from ..chains.mcmc import mcmc
from ..dist import Normal
from ..estimators.importance import importance_sample
from ..lattice import ising
from ..paths import path_expectation
from ..paths.gaussian import GBM
from ..tails.probability import tail_probability
from ..tempering import parallel_tempering
from .bench import BETA, DIMENSIONS, PATH_STEPS, SIDE, log_density


def _lognormal(mean: float, deviation: float) -> Any:
    variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _frame_margin(x: Any) -> Any:
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5]


def _two_modes(x: Any) -> Any:
    return np.logaddexp(log_density(x - 3), log_density(x + 3))


def tail(**options: Any) -> Any:
    """Estimate problem RP8 of TNO's reliability problem repository, whose answer is 7.8979e-4."""
    inputs = [_lognormal(120, 12)] * 4 + [_lognormal(50, 10), _lognormal(40, 8)]
    return tail_probability(_frame_margin, inputs, below=0, **options)


def importance(**options: Any) -> Any:
    target, proposal = (Normal(np.full(DIMENSIONS, mean)) for mean in (0, 1.5))
    return importance_sample(lambda x: x.sum() > 15, target, proposal, **options)


def random_walk(**options: Any) -> Any:
    return mcmc(log_density, np.zeros(DIMENSIONS), method="random_walk", **options)


def hmc(**options: Any) -> Any:
    return mcmc(log_density, np.zeros(DIMENSIONS), **options)


def tempering(**options: Any) -> Any:
    return parallel_tempering(_two_modes, Normal(np.zeros(DIMENSIONS), 10.0), **options)


def asian(**options: Any) -> Any:
    process, times = GBM(2, 0.05, 0.5), np.arange(1, PATH_STEPS + 1) / PATH_STEPS
    return path_expectation(lambda s: np.maximum(s.mean() - 2, 0), process, times, **options)


def spins(**options: Any) -> Any:
    return ising((SIDE, SIDE), BETA, **options)


CALLS: dict[str, Callable[..., Any]] = {
    "tail, RP8": tail,
    "importance sampling": importance,
    "random walk": random_walk,
    "HMC": hmc,
    "tempering": tempering,
    "Asian paths": asian,
    "Ising": spins,
}
