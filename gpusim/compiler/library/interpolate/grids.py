"""`RegularGridInterpolator` and `interpn` read a table on a rectangular grid."""

from typing import Any

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.failures import fail_where
from ...frontend.tracer import Array, holds_tracer
from ...ir.graph import TraceError
from . import base, splines

_SPLINE_METHODS = ("slinear", "cubic", "quintic")


class TracedGridInterpolator(base.TracedInterpolator):
    def evaluate(self, xi: Any, method: str | None = None, *, nu: Any = None) -> Array:
        real = self.real
        if min(map(len, real.grid)) < 2:
            raise TraceError("a grid needs at least two points along each axis")
        grid, point = [*map(base.floats, real.grid)], _coordinates(xi, len(real.grid))
        values = self._extended(grid, point, method or real.method, nu)
        is_outside, is_nan = np.zeros_like(point[0], bool), np.zeros_like(point[0], bool)
        for breaks, x in zip(grid, point, strict=True):
            is_outside, is_nan = is_outside | (x < breaks[0]) | (x > breaks[-1]), is_nan | (x != x)
        if real.bounds_error:
            error = ValueError("One of the requested xi is out of bounds")
            fail_where((is_outside | is_nan).any(), error)
        elif real.fill_value is not None:
            values = np.where(base.for_values(is_outside, values), self.table("fill_value"), values)
        return np.where(base.for_values(is_nan, values), np.nan, values)

    def _extended(self, grid: list[Array], point: list[Array], method: str, nu: Any) -> Array:
        """Return the interpolant, with its outer cells carried on beyond the grid."""
        if method in ("linear", "nearest") and nu is None:
            table = self.table("values")
            with in_formula():
                bases = [_basis(*axis, method) for axis in zip(grid, point, strict=True)]
                return splines.tensor_product(table, bases)
        if method not in _SPLINE_METHODS or method != self.real.method or self.tables:
            raise TraceError(
                f"a grid's method {method!r} is not supported here; use linear or nearest, or "
                f"build the interpolator from plain values with one of {_SPLINE_METHODS}"
            )
        spline = base.unpublished(self.real, "_spline")
        orders = [0] * len(grid) if nu is None else [*map(base.derivative_order, nu)]
        return splines.spline_values(spline.t, spline.k, base.floats(spline.c), point, orders)


def _coordinates(xi: Any, dimensions: int) -> list[Array]:
    """Return an array for each axis. A tuple holds one for each, and an array has them last."""
    if isinstance(xi, tuple) and len(xi) != 1:
        parts = [base.floats(part) for part in xi]
        shape = np.broadcast_shapes(*(part.shape for part in parts))
        point = [np.broadcast_to(part, shape) for part in parts]
    else:
        array = base.floats(xi[0] if isinstance(xi, tuple) else xi)
        array = array.reshape(-1, dimensions) if array.ndim == 1 else array
        point = list(np.moveaxis(array, -1, 0))
    if len(point) != dimensions:
        raise TraceError(f"a grid of {dimensions} dimensions is given points of {len(point)}")
    return point


def _basis(breaks: Array, x: Array, method: str) -> splines.LocalBasis:
    interval = base.interval_of(breaks, x)
    left, right = (base.rows(breaks, interval + step) for step in (0, 1))
    share = (x - left) / (right - left)
    if method == "nearest":
        return splines.LocalBasis(np.where(share <= 0.5, interval, interval + 1), [np.ones_like(x)])
    return splines.LocalBasis(interval, [1 - share, share])


def grid_interpolator(
    real: Any,
    points: Any,
    values: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> TracedGridInterpolator:
    """Return `RegularGridInterpolator` of values that may be traced."""
    base.plain((*points, fill_value), "grid and fill_value")
    if not holds_tracer(values):
        return TracedGridInterpolator(real(points, values, method, bounds_error, fill_value))
    table = base.floats(values)
    placeholder = real(points, np.zeros(table.shape), method, bounds_error, fill_value)
    falling = tuple(axis for axis, breaks in enumerate(points) if breaks[0] > breaks[-1])
    return TracedGridInterpolator(placeholder, values=np.flip(table, falling))


def interpn(
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Array:
    from scipy.interpolate import RegularGridInterpolator

    if method == "splinef2d":
        raise TraceError("interpn's splinef2d is not supported; use RectBivariateSpline")
    options = (method, bounds_error, fill_value)
    return grid_interpolator(RegularGridInterpolator, points, values, *options).evaluate(xi)
