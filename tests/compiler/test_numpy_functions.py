"""Each function gives on every back end what it gives when called on plain arrays."""

import numpy as np
import pytest

from gpusim.compiler.ir.graph import TraceError

from ..problems.numpy_functions import CASES, MATRIX, ROWS, TALL
from ..support import run_plain, run_traced


@pytest.mark.parametrize("family", CASES)
def test_traced_equals_plain(backend, family):
    # 37 lanes fill no whole number of vectors.
    points = np.random.default_rng(1).normal(size=(37, 6))

    def all_cases(x):
        return np.concatenate([np.ravel(np.array(case(x))) for case in CASES[family]])

    np.testing.assert_allclose(
        run_traced(backend, all_cases, points), run_plain(all_cases, points), rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("family", CASES)
def test_shapes_and_types_are_numpys(family):
    points = np.random.default_rng(1).normal(size=(2, 6))
    for case in CASES[family]:
        traced, plain = run_traced("numpy", case, points), run_plain(case, points)
        assert (traced.shape, traced.dtype) == (plain.shape, plain.dtype)


def test_arrays_passed_in_args(backend):
    points = np.random.default_rng(2).normal(size=(5, 6))

    def misfit(x, design, observed, power):
        return np.sum(np.abs(observed - design.dot(x)) ** power)

    args = (TALL, ROWS, 1.5)
    np.testing.assert_allclose(
        run_traced(backend, misfit, points, args), run_plain(misfit, points, args)
    )


def test_traced_index_out_of_range_is_nan(backend):
    points = np.array([[0.0], [2.0], [3.0], [-3.0], [-4.0], [1e18]])
    table = np.array([10.0, 20.0, 30.0])
    found = run_traced(backend, lambda x: table[x[0].astype(int)], points)
    np.testing.assert_array_equal(found, [10, 30, np.nan, 10, np.nan, np.nan])


def test_array_changed_during_the_function_keeps_both_values():
    def model(x):
        buffer = np.ones(40)
        first = np.sum(buffer * x)
        buffer[:] = 3
        return first + np.sum(buffer * x)

    assert run_traced("numpy", model, np.array([2.0])) == 320


def test_long_float32_sum_does_not_stall(backend):
    data = np.full(2_000_000, 0.1)
    points = np.array([1, np.inf], np.float32)
    np.testing.assert_allclose(
        run_traced(backend, lambda x: np.sum(x * data), points), [2e5, np.inf], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: np.unique(x), TraceError, "unique is not supported"),
        (lambda x: np.sum(x, initial=1), TraceError, "numpy.sum is not supported with"),
        (lambda x: x * np.ma.masked_less(ROWS[:6], 0), TraceError, "masked arrays"),
        (lambda x: np.add(x, 1, out=MATRIX[0]), TraceError, "plain array"),
        (lambda x: x[6], IndexError, "out of bounds"),
        (lambda x: x[[0, 6]], IndexError, "out of bounds"),
        (lambda x: x + np.ones(5), ValueError, "broadcast"),
        (lambda x: x @ np.ones(5), ValueError, "shapes"),
        (eval("lambda x: sum(x[0] for _ in range(10**6))"), TraceError, "100,000 operations"),
    ],
)
def test_what_cannot_be_traced_says_why(function, error, message):
    with pytest.raises(error, match=message):
        run_traced("numpy", function, np.zeros((1, 6)))


@pytest.mark.parametrize(
    ("knots", "values"),
    [
        ([0, 49], [0, 49]),
        ([0, 2, 4, 6, 8, 10], [-np.inf, -np.inf, -1, 0, -2, -np.inf]),
        ([-np.inf, 2, 4, np.inf], [0, 0, 1, 1]),
    ],
)
def test_interpolation_keeps_whole_numbers_and_infinities(backend, knots, values):
    x = np.append(np.arange(-1.0, 12), np.nan)
    found = run_traced(backend, lambda x: np.interp(x, knots, values), x)
    np.testing.assert_array_equal(found, np.interp(x, knots, values))


def test_clipping_with_no_bounds_makes_a_copy():
    def f(x):
        clipped = np.clip(x, None, None)
        clipped += 1
        return x

    np.testing.assert_array_equal(run_traced("numpy", f, MATRIX), MATRIX)


def test_a_diagonal_follows_its_matrix():
    def f(x):
        matrix = np.outer(x, x)
        views = np.diag(matrix), matrix.diagonal()
        matrix[matrix > 1] = 0
        return np.stack(views)

    np.testing.assert_array_equal(run_traced("numpy", f, MATRIX), run_plain(f, MATRIX))


def test_booleans_that_may_be_pythons_are_not_added():
    with pytest.raises(TraceError, match="booleans add up"):
        run_traced("numpy", lambda x: (min(x[0], 2) >= 2) + (min(x[1], 2) >= 2), MATRIX)
