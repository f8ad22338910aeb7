"""An array that is changed in place keeps NumPy's meaning, and is not copied without need."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.compiler import INT32, counted_loop, holds_tracer, literal, masked_loop, routine
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.compiler.frontend.tracer import as_node
from gpusim.compiler.lowering.lower import lower

from ..support import finite_differences, run_plain, run_traced

POINTS = np.random.default_rng(0).uniform(0.1, 1, (11, 6))
SPRING = np.array([[1.0, -1.0], [-1.0, 1.0]])


def repeat(trips, body, carry):
    if holds_tracer((trips, carry)):
        return counted_loop(trips if holds_tracer(trips) else literal(trips, INT32), body, carry)
    for i in range(trips):
        carry = body(i, carry)
    return carry


def assembled(x):
    stiffness = np.zeros((7, 7))
    for e in range(6):
        stiffness[e : e + 2, e : e + 2] += x[e] * SPRING
    return stiffness @ np.arange(7.0) ** 2


def swapped(x):
    a = np.outer(x, x).ravel().copy()
    i, j = (30 * x[0]).astype(int), (30 * x[1]).astype(int)
    a[i], a[j] = a[j], 2 * a[i]
    before = a.copy()
    a[[i, j, i]] = x[:3]
    return a * np.arange(36) - before[::-1]


def through_views(x):
    a = np.outer(x, x + 1)
    row, corner = a[(5 * x[2]).astype(int)], a[1:, 1:]
    row[(5 * x[3]).astype(int)] = 7 * x[0]
    corner[:, -(5 * x[4]).astype(int)] *= x[5]
    a[1:] = a[:-1]
    return np.append(a, row)


def triangle(x):
    def column(j, a):
        def row(i, a):
            a[i + 1, j] += a[i, j - 1] * x[0] - a[0, j]
            return a

        a = repeat(j, row, a)
        a[:, j] /= 1 + a[j, j] ** 2
        return a

    return repeat(6, column, np.outer(x, x))


def two_arrays_in_turn(x):
    def step(i, pair):
        old, new = pair
        new[1:-1] = old[1:-1] + x[0] * (old[2:] - old[:-2]) / 4
        new[i] += old[i]
        return new, old

    return np.append(*repeat(5, step, (np.tile(x, 4), np.tile(x, 4) ** 2)))


def until_large(x):
    def step(state):
        k, a = state
        a[k + 1] = a[k] * (1.3 + x[1])
        return k + 1, a

    def goes_on(state):
        return state[1][state[0]] < 5

    state = (0, np.ones(30) * x[0])
    if holds_tracer(x):
        return masked_loop(goes_on, step, state)[1] + state[1]
    first = state[1].copy()
    while goes_on(state):
        state = step(state)
    return state[1] + first


MODELS = [assembled, swapped, through_views, triangle, two_arrays_in_turn, until_large]


@pytest.mark.parametrize("model", MODELS)
def test_values_are_numpys(backend, model):
    np.testing.assert_allclose(run_traced(backend, model, POINTS), run_plain(model, POINTS), 1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_gradients_agree_with_differences(backend, model):
    def total(x):
        return np.sin(np.ravel(model(x))).sum()

    expected = [finite_differences(total, point, 1e-6) for point in POINTS]
    found = run_traced(backend, gs.grad(total), POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def buffer_sizes(model):
    value = TracedFunction.of(model, (6,))(routine.load("x", 0, (6,), np.dtype(float)))
    whole = routine.Routine("model", [routine.Store("y", 0, as_node(value))])
    return [buffer.size for buffer in lower(whole).buffers]


def test_nested_loops_share_one_array():
    assert buffer_sizes(triangle).count(36) == 1
    assert buffer_sizes(assembled).count(49) == 1
