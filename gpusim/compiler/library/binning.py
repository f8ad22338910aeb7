"""These functions put numbers into bins, and find them among others."""

from typing import Any

import numpy as np

from ..frontend.failures import fail_where
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Array, as_tracer, holds_tracer, implements, promoted
from ..ir.graph import BOOL, INT64, UNROLLED, TraceError


@implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Array:
    x, y = promoted(a, b, to_float=True)
    is_close = ((abs(x - y) <= atol + rtol * abs(y)) & np.isfinite(y)) | (x == y)
    return is_close | (np.isnan(x) & np.isnan(y)) if equal_nan else is_close


@implements(np.allclose)
def allclose(a: Any, b: Any, *tolerances: Any, **options: Any) -> Array:
    return as_python(np.isclose(a, b, *tolerances, **options).all())


@implements(np.array_equal)
def _array_equal(a1: Any, a2: Any, equal_nan: bool = False) -> Array | bool:
    x, y = promoted(a1, a2, to_compare=True)
    if x.shape != y.shape:
        return False
    return as_python(((x == y) | (np.isnan(x) & np.isnan(y)) if equal_nan else x == y).all())


@implements(np.isin)
def _isin(
    element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False
) -> Array:
    if assume_unique:
        raise TraceError("isin with assume_unique=True is not supported")
    is_searched = not holds_tracer(test_elements) and np.size(test_elements) > UNROLLED
    table = np.sort(test_elements, axis=None) if is_searched else test_elements
    x, table = promoted(element, table, to_compare=True)
    if is_searched:
        is_found = np.take(table, np.searchsorted(table, x), mode="clip") == x
    else:
        is_found = (x[..., None] == table.ravel()).any(axis=-1)
    return ~is_found if invert else is_found


@implements(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Array:
    side: Any = "left" if right else "right"
    if not holds_tracer(bins):
        # NumPy checks the bins, and puts a NaN in the first if they decrease.
        if np.digitize(np.nan, bins) == len(bins):
            return np.searchsorted(bins, as_tracer(x), side)
        return len(bins) - np.searchsorted(np.flip(bins), as_tracer(x), side)
    edges, points = promoted(bins, x, to_compare=True)
    if edges.ndim != 1:
        raise ValueError("bins must have one axis")
    fail_where(np.isnan(edges).any(), None)
    increases, decreases = (edges[1:] >= edges[:-1]).all(), (edges[1:] <= edges[:-1]).all()
    fail_where(
        ~(increases | decreases), ValueError("bins must be monotonically increasing or decreasing")
    )
    place = np.searchsorted(np.where(increases, edges, edges[::-1]), points, side)
    return np.where(increases, place, len(edges) - place)


@implements(np.histogram)
def _histogram(
    a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None
) -> tuple[Array, np.ndarray]:
    if holds_tracer((bins, range)) or isinstance(bins, str):
        raise TraceError("a histogram needs edges that do not depend on the point")
    if holds_tracer(a) and not np.ndim(bins) and range is None:
        raise TraceError("a histogram of traced values needs its edges, or a range")
    edges = np.histogram_bin_edges([] if holds_tracer(a) else a, bins, range)
    points = as_tracer(a).ravel()
    lower, upper = edges[:-1, None], edges[1:, None]
    is_last = np.arange(len(upper))[:, None] == len(upper) - 1
    is_inside = (points >= lower) & ((points < upper) | (is_last & (points == upper)))
    if weights is None:
        totals = is_inside.sum(axis=1, dtype=INT64)
    else:
        shares = as_tracer(weights)
        if shares.shape != as_tracer(a).shape:
            raise ValueError("weights should have the same shape as a.")
        if shares.dtype == BOOL:
            raise TraceError("a histogram's weights must be numbers")
        if np.ndim(bins):
            # NumPy then takes differences of a running sum, which such a weight spoils.
            fail_where(~np.isfinite(shares).all(), None)
        totals = np.where(is_inside, shares.ravel(), 0).sum(axis=1)
    return (totals / np.diff(edges) / totals.sum() if density else totals), edges
