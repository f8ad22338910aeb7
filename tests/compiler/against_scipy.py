"""These compare a traced model with the same function on plain arrays, which calls SciPy."""

import warnings

import numpy as np

import gpusim as gs
from gpusim.compiler.frontend.function import TracedFunction

from ..support import finite_differences, run_traced

# A NaN among the values is replaced by this, so that a NaN can stand for an exception.
NAN_MARK = -777.0


def joined(function):
    def as_one_vector(x):
        parts = [np.ravel(part) * 1.0 for part in function(x)]
        return np.nan_to_num(np.concatenate(parts), nan=NAN_MARK, posinf=1e30, neginf=-1e30)

    return as_one_vector


def assert_as_scipy(backend, function, points, *, tolerance=1e-11, raises=0):
    """The function returns a list of arrays, and raises at this many of the points."""
    model, points = joined(function), np.asarray(points)
    found = run_traced(backend, model, points)
    expected = np.full(found.shape, np.nan)
    for row, point in enumerate(points.astype(float)):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                expected[row] = model(point)
            except (ValueError, RuntimeError, ZeroDivisionError):
                continue
    assert np.isnan(expected).all(axis=1).sum() == raises
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def assert_gradient(backend, function, points, *, tolerance=1e-7, step=1e-5):
    points = np.asarray(points)
    found = run_traced(backend, gs.grad(function), points)
    expected = [finite_differences(function, point, step) for point in points.astype(float)]
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def graph_size(function, shape):
    return len(TracedFunction.of(function, shape).nodes)
