"""These helpers compare traced functions with the same functions on plain arrays."""

import warnings

import numpy as np

import gpusim as gs
from gpusim.compiler.frontend.function import TracedFunction

from ..support import finite_differences, run_plain, run_traced


def joined(cases):
    """Return one function that gives the real and imaginary parts of what all the cases give."""

    def all_cases(x):
        values = [np.ravel(np.array(case(x))) for case in cases]
        parts = [[v.real, v.imag] if np.iscomplexobj(v) else [v * 1.0] for v in values]
        return np.concatenate([part for pair in parts for part in pair])

    return all_cases


def assert_as_plain(backend, function, points, tolerance=1e-11):
    with warnings.catch_warnings():
        # NumPy warns of the mean of an empty array.
        warnings.simplefilter("ignore", RuntimeWarning)
        expected = run_plain(function, points.astype(float))
    found = run_traced(backend, function, points)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def assert_gradient_as_differences(backend, function, points):
    """Check the gradient of a weighted sum of the function's values."""

    def weighted(x):
        values = np.ravel(function(x))
        return values @ np.cos(np.arange(len(values)))

    expected = [finite_differences(weighted, point) for point in points]
    assert np.isfinite(expected).all()
    found = run_traced(backend, gs.grad(weighted), points)
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-6)


def assert_fails_where_plain_raises(function, points, errors):
    """A kernel marks a failure by NaN, which the comparison here would otherwise absorb."""

    def absorbing(x):
        return 1.0 * (function(x) == 123)

    def raises(point):
        try:
            run_plain(absorbing, point[None])
        except errors:
            return True
        return False

    expected = list(map(raises, points))
    assert 0 < sum(expected) < len(points)
    np.testing.assert_array_equal(np.isnan(run_traced("numpy", absorbing, points)), expected)


def graph_size(function, shape):
    return len(TracedFunction.of(function, shape).nodes)
