"""Random chains of array operations, against calling them on plain arrays and finite
differences.
"""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special

import gpusim as gs

from ..support import run_plain, run_traced

LARGEST = 2000


def _data(rng, *shape):
    return rng.normal(size=shape)


def _axis(rng, a):
    return int(rng.integers(a.ndim))


def _stride(rng, a, _):
    step = int(rng.choice([-2, -1, 1, 2, 3]))
    return a[(slice(None),) * _axis(rng, a) + (slice(None, None, step),)]


def _refold(rng, a, _):
    divisors = [k for k in range(1, a.size + 1) if a.size % k == 0]
    return a.reshape(int(rng.choice(divisors)), -1)


def _pick(rng, a, _):
    axis = _axis(rng, a)
    return np.take(a, rng.integers(-a.shape[axis], a.shape[axis], rng.choice([2, 19])), axis)


def _branch(rng, a, b):
    shift = rng.normal()
    return np.cos(a) if b.ravel()[0] > shift / 4 and a.sum() < 9 else a + shift


def _recur(rng, a, b):
    last, history = gs.scan(lambda c, row: (np.tanh(c + row) * b.mean(), c * row), 0 * a[0], a)
    return history + last


# Each takes a generator and two earlier arrays. None amplifies rounding much.
OPERATIONS = [
    _stride,
    _refold,
    _pick,
    _branch,
    _recur,
    lambda rng, a, b: special.ndtr(a) + special.expit(a) - gs.logsumexp(b) / 9,
    lambda rng, a, b: a.T,
    lambda rng, a, b: np.sin(a) + a * _data(rng, a.shape[-1]),
    lambda rng, a, b: np.tanh(a) * np.tanh(b.ravel()[0]),
    lambda rng, a, b: np.maximum(a, b.mean()),
    lambda rng, a, b: np.where(_data(rng, *a.shape) > 0, a, b.max()),
    lambda rng, a, b: a - a.mean(axis=_axis(rng, a), keepdims=True),
    lambda rng, a, b: np.atleast_1d(a.max(axis=_axis(rng, a))),
    lambda rng, a, b: np.cumsum(a, axis=_axis(rng, a)) / 4,
    lambda rng, a, b: a @ _data(rng, a.shape[-1], rng.choice([1, 3, 20, 150])) / a.shape[-1],
    lambda rng, a, b: np.tanh(a.T @ a) if a.ndim == 2 and a.shape[1] < 45 else a,
    lambda rng, a, b: np.concatenate([a.ravel(), b.ravel()]),
    lambda rng, a, b: np.stack([a, np.cos(a)], axis=_axis(rng, a)),
    lambda rng, a, b: a.ravel()[:40, None] + b.ravel()[:40],
]

programs = st.lists(
    st.tuples(st.integers(0, len(OPERATIONS) - 1), st.integers(0, 2), st.integers(0, 9)),
    min_size=4,
    max_size=12,
).filter(lambda program: sum(OPERATIONS[step[0]] is _branch for step in program) <= 3)


def as_function(program, seed):
    def function(x):
        rng, arrays = np.random.default_rng(seed), [x]
        for operation, first, second in program:
            a, b = (arrays[-1 - back % len(arrays)] for back in (first, second))
            result = OPERATIONS[operation](rng, a, b)
            arrays.append(result if result.size <= LARGEST else result.ravel()[:LARGEST:7])
        return np.stack([np.sum(a * _data(rng, *a.shape)) for a in arrays[-3:]])

    return function


@pytest.mark.long
def test_random_programs(backend):
    @settings(
        max_examples={"numpy": 150, "cpu": 60, "cuda": 6}[backend],
        suppress_health_check=list(HealthCheck),
    )
    @given(programs, st.sampled_from([1, 4, 18, 140]), st.integers(0, 1000))
    def check(program, size, seed):
        function, points = (
            as_function(program, seed),
            np.random.default_rng(seed).normal(size=(19, size)),
        )
        np.testing.assert_allclose(
            run_traced(backend, function, points), run_plain(function, points), rtol=1e-8, atol=1e-8
        )

    check()


@pytest.mark.long
def test_gradients_of_random_programs(backend):
    @settings(
        max_examples={"numpy": 100, "cpu": 30, "cuda": 4}[backend],
        suppress_health_check=list(HealthCheck),
    )
    @given(programs, st.sampled_from([1, 4, 18, 140]), st.integers(0, 1000))
    def check(program, size, seed):
        function, rng = as_function(program, seed), np.random.default_rng(seed)
        points, direction = rng.normal(size=(3, size)), rng.normal(size=size)
        slopes = run_traced(backend, gs.grad(lambda x: function(x).sum()), points)
        up, down = (
            run_plain(function, points + step * direction).sum(axis=1) for step in (1e-7, -1e-7)
        )
        # Rounding in the difference, and the few kinks that so short a step may cross.
        np.testing.assert_allclose(slopes @ direction, (up - down) / 2e-7, rtol=1e-4, atol=1e-4)

    check()
