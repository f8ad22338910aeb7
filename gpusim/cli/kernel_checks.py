"""The self-test runs each family of kernels here, on a problem whose answer is known."""

import importlib.util
import itertools
import math
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..chains.mcmc import mcmc
from ..coded_warnings import MonteCarloWarning
from ..dist import Gamma, Normal
from ..estimators.expectation import expectation
from ..lattice import ising
from ..paths import path_expectation
from ..paths.gaussian import GBM
from ..tails.passage import passage_probability
from ..tails.probability import tail_probability
from ..tempering import parallel_tempering

# A check returns whether it passed, and what it saw.
Outcome = tuple[bool, str]

MOST_STANDARD_ERRORS = 4


def _against(found: Any, exact: float, most_error: float) -> Outcome:
    value, stderr = (float(np.ravel(each)[0]) for each in (found.value, found.stderr))
    is_right = abs(value - exact) <= MOST_STANDARD_ERRORS * stderr and stderr <= most_error
    return is_right, f"{value:.6g} +/- {stderr:.2g} (exact {exact:.6g})"


def _search(**options: Any) -> Outcome:
    found = tail_probability(np.sum, Normal(np.zeros(4)), above=12, rtol=0.03, **options)
    return _against(found, special.ndtr(-6), 0.05 * special.ndtr(-6))


def _rejection(**options: Any) -> Outcome:
    found = expectation(np.log, Gamma(2.5), n=20_000, **options)
    return _against(found, special.digamma(2.5), 0.01)


def _paths(**options: Any) -> Outcome:
    times = np.arange(1, 65) / 64
    found = path_expectation(np.mean, GBM(1, 0.5, 0.3), times, n=10_000, **options)
    return _against(found, np.exp(0.5 * times).mean(), 0.01)


def _while_loop(**options: Any) -> Outcome:
    def halvings(x: Any) -> Any:
        count = 0
        while x > 1:
            x, count = x / 2, count + 1
        return count

    found = expectation(halvings, Normal(0, 10), n=20_000, **options)
    return _against(found, special.ndtr(-(2.0 ** np.arange(12)) / 10).sum(), 0.02)


def _queue_step(queue: Any, rng: Any) -> Any:
    return queue + np.where(rng.random() < 0.3, 1, -1)


def _simulator(**options: Any) -> Outcome:
    def busy_steps(rng: Any) -> Any:
        queue, steps = 1, 0
        while queue > 0:
            queue, steps = _queue_step(queue, rng), steps + 1
        return steps

    return _against(expectation(busy_steps, n=20_000, **options), 2.5, 0.05)


def _passage(**options: Any) -> Outcome:
    """This is the gambler's ruin."""
    rules: dict[str, Any] = {"above": 5.5, "until": lambda queue: queue == 0, "rtol": 0.1}
    exact = (7 / 3 - 1) / ((7 / 3) ** 6 - 1)
    return _against(passage_probability(_queue_step, 1, **rules, **options), exact, 0.1 * exact)


def _large_arrays(**options: Any) -> Outcome:
    """Half the squared norm of a random matrix's Cholesky factor is half the matrix's trace."""
    places = np.arange(40)
    kernel = 0.5 ** np.abs(places[:, None] - places)

    def size(x: Any) -> Any:
        return 0.5 * np.sum(np.linalg.cholesky(kernel + np.diag(x**2)) ** 2)

    return _against(expectation(size, Normal(np.zeros(40)), n=1000, **options), 40, 0.2)


def _hmc_on_data(**options: Any) -> Outcome:
    """Few chains on much data get a warp each on a GPU, which pools its sums by shuffles."""
    data = np.sin(np.arange(2001.0)) + 1
    sizes: dict[str, Any] = {"chains": 8, "draws": 100, "warmup": 100, "method": "hmc"}
    run = mcmc(lambda x: -0.5 * np.sum((data - x[0]) ** 2), [0.0], **sizes, **options)
    return _against(run.mean, data.mean(), 0.003)


def _tempering(**options: Any) -> Outcome:
    def loglik(x: Any) -> Any:
        return np.logaddexp(-8 * (x[0] - 3) ** 2 + math.log(3), -8 * (x[0] + 3) ** 2)

    sizes: dict[str, Any] = {"chains": 16, "draws": 300, "warmup": 100, "temperatures": 8}
    prior = Normal(np.zeros(1), 3)
    run = parallel_tempering(loglik, prior, method="random_walk", **sizes, **options)
    return _against(run.mean, 1.5 * 16 / (16 + 1 / 9), 0.2)


def _spins(side: int, **options: Any) -> Outcome:
    """The exact energy is found by summing over every state."""
    states = np.array(list(itertools.product((-1, 1), repeat=side**2))).reshape(-1, side, side)
    energies = -sum(np.sum(states * np.roll(states, 1, axis), axis=(1, 2)) for axis in (1, 2))
    exact = np.average(energies, weights=np.exp(-0.4 * energies)) / side**2
    run = ising((side, side), [0.4, 0.3, 0.2], sweeps=300, replicas=32, exchange=True, **options)
    return _against(run.energy, exact, 0.03)


def _linked_function(**options: Any) -> Outcome:
    import numba

    def half_square(x: float) -> float:
        return 0.5 * x * x

    # Under a name of gpusim's own, it would be taken for a library's function and left alone.
    as_users = types.FunctionType(half_square.__code__, {"__name__": "gpusim_selftest"})
    found = expectation(numba.njit(as_users), Normal(), n=10_000, **options)
    is_right, seen = _against(found, 0.5, 0.01)
    return is_right and found.route == "numba", f"{seen}, by the {found.route} route"


def why_no_numba(backend: str) -> str | None:
    """Return why this back end is not expected to run what numba compiles, if it is not."""
    if backend == "cuda" and importlib.util.find_spec("numba_cuda") is None:
        return "numba-cuda is not installed"
    return "this back end compiles nothing" if backend == "numpy" else None


def quietly(check: Callable[..., Outcome], **options: Any) -> Outcome:
    """The runs are short, and are judged by their answers and not by their own warnings."""
    with warnings.catch_warnings(action="ignore", category=MonteCarloWarning):
        return check(**options, progress=False)


FAMILIES: dict[str, Callable[..., Outcome]] = {
    "search for a tail": _search,
    "draws by rejection": _rejection,
    "paths": _paths,
    "a model's while loop": _while_loop,
    "a simulator": _simulator,
    "splitting in time": _passage,
    "a matrix in each lane": _large_arrays,
    "HMC on much data": _hmc_on_data,
    "tempering": _tempering,
    "Ising, a bit to a spin": lambda **options: _spins(4, **options),
}
FAMILIES_BY_NUMBA: dict[str, Callable[..., Outcome]] = {
    "Ising, any graph": lambda **options: _spins(3, **options),
    "a function that numba compiles": _linked_function,
}
