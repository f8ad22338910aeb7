"""`gpusim selftest` checks each back end against exact values, and `gpusim info` lists them."""

import math
import platform
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .. import backends
from ..backends.cache import directory
from ..backends.protocol import round_keys
from ..chains.mcmc import mcmc
from ..dist import Exponential, Normal
from ..engine.lane_map import evaluate
from ..engine.random import philox
from ..estimators.expectation import sample
from ..estimators.importance import importance_sample
from ..version import __version__
from .kernel_checks import (
    FAMILIES,
    FAMILIES_BY_NUMBA,
    MOST_STANDARD_ERRORS,
    Outcome,
    quietly,
    why_no_numba,
)
from .output import FAILED, SUCCESS

_SEED = 1
_AGREEMENT = {"float64": 1e-9, "float32": 1e-3}
_MOST_ULPS = 4
# A known answer published with Random123: the counter, the key and the output.
_PHILOX_ANSWER = (
    (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
    (0xA4093822, 0x299F31D0),
    (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
)


def selftest(only: str | None) -> int:
    passed = failed = 0
    for name, backend in backends.survey(only):
        if isinstance(backend, str):
            print(f"{name}: not checked, because {backend}")
            continue
        print(f"{name}: {backend.description}")
        for title, check in _checks(name):
            try:
                is_right, seen = check()
            except Exception as error:  # A back end that breaks is a failure to report.
                is_right, seen = False, f"{type(error).__name__}: {error}"
            print(f"  {'ok  ' if is_right else 'FAIL'} {title}: {seen}", flush=True)
            passed, failed = passed + is_right, failed + (not is_right)
        if reason := why_no_numba(name):
            print(f"  not checked, because {reason}: {'; '.join(FAMILIES_BY_NUMBA)}")
    print(f"{passed} checks held, {failed} did not")
    return FAILED if failed else SUCCESS


def _checks(backend: str) -> Iterator[tuple[str, Callable[[], Outcome]]]:
    yield "Philox", partial(_random_words, backend)
    for dtype in _AGREEMENT:
        for title, check in (
            ("exp, log, sin, cos", _maths),
            ("normal draws", _draws),
            ("P(X > 4.5)", _one_dimensional_tail),
            ("P(sum of 10 > 5 sigma)", _ten_dimensional_tail),
            ("random walk", _random_walk),
        ):
            yield f"{title}, {dtype}", partial(check, backend, dtype)
    for title, family in (FAMILIES | ({} if why_no_numba(backend) else FAMILIES_BY_NUMBA)).items():
        yield title, partial(quietly, family, seed=_SEED, backend=backend)


def _random_words(backend: str) -> Outcome:
    counter, key, expected = (np.array(words, np.uint32) for words in _PHILOX_ANSWER)
    device = backends.select(backend)
    words = evaluate(device, lambda c: np.stack(philox(list(c), round_keys(key))), counter[None])[0]
    return np.array_equal(words, expected), " ".join(f"{word:08x}" for word in words)


def _maths(backend: str, dtype: str) -> Outcome:
    def functions(x: Any) -> Any:
        return np.stack([np.exp(x), np.log(x), np.sin(x), np.cos(x)], axis=-1)

    edges = [0, np.inf, -np.inf, np.nan, np.finfo(dtype).smallest_subnormal, -100, -740]
    points = np.concatenate([edges, np.linspace(-30, 30, 2001)]).astype(dtype)
    actual = evaluate(backends.select(backend), functions, points)
    with np.errstate(all="ignore"):
        expected = functions(points.astype(float)).astype(dtype)
        is_same = (actual == expected) | (np.isnan(actual) & np.isnan(expected))
        ulps = np.where(is_same, 0, np.abs(actual - expected) / np.spacing(np.abs(expected))).max()
    return bool(ulps <= _MOST_ULPS), f"within {ulps:g} ulp of NumPy"


def _draws(backend: str, dtype: str) -> Outcome:
    ours, reference = (
        sample(Normal(np.zeros(3)), 10_001, seed=_SEED, backend=name, dtype=dtype)
        for name in (backend, "numpy")
    )
    gap = float(np.abs(ours - reference).max())
    return gap <= _AGREEMENT[dtype], f"within {gap:.1g} of numpy's"


def _tail(backend: str, dtype: str, sigmas: float, *problem: Any) -> Outcome:
    ours, reference = (
        importance_sample(*problem, n=300_000, seed=_SEED, backend=name, dtype=dtype)
        for name in (backend, "numpy")
    )
    exact, gap = special.ndtr(-sigmas), abs(ours.value / reference.value - 1)
    is_right = abs(ours.value - exact) <= MOST_STANDARD_ERRORS * ours.stderr < 0.1 * exact
    seen = f"{ours} (exact {exact:.5e}; {gap:.1g} from numpy's)"
    return bool(is_right and gap <= _AGREEMENT[dtype]), seen


def _one_dimensional_tail(backend: str, dtype: str) -> Outcome:
    return _tail(backend, dtype, 4.5, lambda x: x > 4.5, Normal(), Exponential(loc=4.5))


def _ten_dimensional_tail(backend: str, dtype: str) -> Outcome:
    level = 5 * math.sqrt(10)
    target, proposal = Normal(np.zeros(10)), Normal(np.full(10, level / 10))
    return _tail(backend, dtype, 5, lambda x: x.sum() > level, target, proposal)


def _random_walk(backend: str, dtype: str) -> Outcome:
    """Sample the log of a gamma variable of shape 3, and a normal one centred on it."""

    def logp(x: Any) -> Any:
        return 3 * x[0] - np.exp(x[0]) - 0.5 * (x[1] - x[0] - 2) ** 2

    run = mcmc(
        logp,
        np.zeros(2),
        chains=500,
        draws=300,
        warmup=300,
        method="random_walk",
        seed=_SEED,
        backend=backend,
        dtype=dtype,
    )
    exact = special.digamma(3) + np.array([0, 2])
    is_near = np.abs(run.mean.value - exact) <= MOST_STANDARD_ERRORS * run.mean.stderr
    is_stored = np.allclose(run.draws.mean(axis=(0, 1), dtype=float), run.mean.value, rtol=1e-5)
    is_right = is_near.all() and is_stored and run.mean.stderr.max() < 0.05
    return bool(is_right), f"means {run.mean} (exact {exact.round(4)})"


def info(*, shows_cache: bool = True) -> int:
    print(f"gpusim {__version__}, Python {platform.python_version()}, {platform.machine()}")
    for name, backend in backends.survey(None):
        if isinstance(backend, str):
            state = f"unavailable: {backend}"
        else:
            state = f"available: {backend.description}"
        print(f"{name:<7} {state}")
    print(f"default {backends.select(None).name}")
    if shows_cache:
        print(f"cache   {directory()}")
    return SUCCESS
