"""A loop's arrays are overwritten where that is safe, and keep NumPy's meaning everywhere."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.backends.numpy import NumpyBackend
from gpusim.compiler import holds_tracer, masked_loop
from gpusim.compiler.lowering.lower import lower
from gpusim.compiler.lowering.scalar import Buffer, Write, accesses

from ..support import run_plain, run_traced
from .test_updates import POINTS, buffer_sizes, repeat

SIZE = 60
COUPLING = np.random.default_rng(1).normal(size=(SIZE, SIZE)) / SIZE


def in_turn(a, b):
    a = a + 0.3 * np.sin(b)
    return a, b - 0.2 * a


def from_neighbours(a, b):
    return a + 0.1 * np.roll(a, 1), b + 0.1 * b[::-1]


def both_from_the_old(a, b):
    return a + 0.3 * b, b - 0.2 * a


def old_needed_later(a, b):
    new = np.sin(a) + 1
    return new, b + new * np.sum(new * a) / SIZE


def exchanged(a, b):
    return b + 0.1, a


def one_value_for_both(a, b):
    mean = (a + np.cos(b)) / 2
    return mean, mean


def by_a_matrix(a, b):
    return a + COUPLING @ a, b + COUPLING @ np.cos(b)


def as_matrices(a, b):
    return (a.reshape(20, 3) * [1, 0.9, 1.1]).ravel(), b.reshape(20, 3).T.ravel() * 1.1


def from_one_element(a, b):
    return a + a[0], b + b[(59 * np.abs(np.sin(a[1]))).astype(int)]


def with_an_inner_loop(a, b):
    return repeat(3, lambda _, inner: np.sin(inner) + a, a), repeat(2, lambda _, x: x + 0.1 * a, b)


STEPS = [
    *(in_turn, from_neighbours, both_from_the_old, old_needed_later, exchanged),
    *(one_value_for_both, by_a_matrix, as_matrices, from_one_element, with_an_inner_loop),
]


def first_pair(x):
    return np.tile(x, 10) * np.linspace(1, 2, SIZE), np.repeat(x, 10) + np.arange(SIZE) / SIZE


def counted(step):
    return lambda x: np.append(*repeat(4, lambda _, pair: step(*pair), first_pair(x)))


def until_done(step):
    """Lanes leave this loop after different numbers of trips."""

    def model(x):
        def goes_on(state):
            return state[0] < 5 * x[0] - 1

        def advance(state):
            return state[0] + 1, step(*state[1])

        state = (0.0, first_pair(x))
        if holds_tracer(x):
            return np.append(*masked_loop(goes_on, advance, state)[1])
        while goes_on(state):
            state = advance(state)
        return np.append(*state[1])

    return model


@pytest.mark.parametrize("loop", [counted, until_done])
def test_values_are_numpys(backend, loop):
    def all_steps(x):
        return np.stack([loop(step)(x) for step in STEPS])

    found, expected = run_traced(backend, all_steps, POINTS), run_plain(all_steps, POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("loop", [counted, until_done])
def test_only_an_array_that_is_still_needed_is_kept_apart(loop):
    def arrays(step):
        return buffer_sizes(loop(step)).count(SIZE)

    assert arrays(from_neighbours) == arrays(both_from_the_old) + 1
    assert arrays(both_from_the_old) == arrays(lambda a, b: (np.sin(a), np.cos(b))) + 1


def is_copy(loop):
    """Return whether all that the loop does is to move a long array, in some lanes or in all."""
    is_write = any(isinstance(each, Write) for each in loop.statements)
    on_arrays = all(isinstance(each.attr, Buffer) for each in loop.values if each.op == "read")
    return is_write and on_arrays and {each.op for each in loop.values} <= {"read", "where"}


@pytest.mark.may_warn("rhat", "low_ess")
def test_a_leapfrog_step_copies_no_array(monkeypatch):
    routines, compile_ = {}, NumpyBackend.compile

    def keep(backend, routine):
        routines[routine.name] = routine
        return compile_(backend, routine)

    monkeypatch.setattr(NumpyBackend, "compile", keep)
    options = {"chains": 4, "warmup": 0, "draws": 4, "backend": "numpy", "seed": 1}
    gs.mcmc(lambda x: -0.5 * np.sum(x**2), np.zeros(100), method="hmc", **options)
    (leapfrog,) = [loop for loop in lower(routines["chains"]).body.loops() if loop.active]
    assert [loop for loop in leapfrog.loops() if is_copy(loop)] == []
    touched = {
        b for loop in leapfrog.loops() for each in loop.statements for b, _ in accesses(each)
    }
    assert sum(buffer.size == 100 for buffer in touched) <= 6
