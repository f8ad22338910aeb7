"""These functions differentiate and integrate values that are tabulated along an axis."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..frontend.stand_ins import adapts
from ..frontend.tracer import Array, implements, promoted
from ..ir.graph import TraceError
from .by_name import traced_forms


def _slopes(f: Array, spacing: Array, edge_order: int) -> Array:
    """Return `np.gradient` along the last axis, from the parabola through each three points."""
    if f.shape[-1] <= edge_order:
        raise ValueError(f"np.gradient needs at least {edge_order + 1} values along an axis")
    if spacing.ndim and spacing.shape != f.shape[-1:]:
        raise ValueError("np.gradient needs one spacing, or a coordinate for each value")
    steps = np.diff(spacing) if spacing.ndim else np.broadcast_to(spacing, f.shape[-1] - 1)
    before, after = steps[:-1], steps[1:]
    chords = np.diff(f) / steps
    inside = (f[..., 2:] - f[..., :-2]) / (2 * after)
    if spacing.ndim:
        uneven = (after * chords[..., :-1] + before * chords[..., 1:]) / (before + after)
        # On an even grid NumPy does not read the middle value, which may be infinite.
        is_skipped = (steps == steps[0]).all() & ~np.isfinite(f[..., 1:-1])
        inside = np.where(is_skipped, inside, uneven)
    first, last = chords[..., :1], chords[..., -1:]
    if edge_order == 2:
        first = first - (chords[..., 1:2] - first) * (before[0] / (before[0] + after[0]))
        last = last + (last - chords[..., -2:-1]) * (after[-1] / (before[-1] + after[-1]))
    return np.concatenate([first, inside, last], -1)


@implements(np.gradient)
def _gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: int = 1) -> Any:
    values, *spacings = promoted(f, *(varargs or [1.0]), to_float=True)
    axes = range(values.ndim) if axis is None else normalize_axis_tuple(axis, values.ndim)
    if len(spacings) == 1 and not spacings[0].ndim:
        spacings *= len(axes)
    if len(spacings) != len(axes) or edge_order not in (1, 2):
        raise TraceError("np.gradient needs a spacing for each axis, and an edge_order of 1 or 2")
    slopes = tuple(
        np.moveaxis(_slopes(np.moveaxis(values, each, -1), spacing, edge_order), -1, each).copy()
        for each, spacing in zip(axes, spacings, strict=True)
    )
    return slopes[0] if len(slopes) == 1 else slopes


def _heights_and_widths(y: Any, x: Any, dx: Any, axis: int) -> tuple[Array, Array]:
    """Return the values and the widths of the intervals between them, along the last axis."""
    heights, places = promoted(y, dx if x is None else x, to_float=True)
    if places.ndim not in ((0,) if x is None else (1, heights.ndim)) or not heights.size:
        raise TraceError("an integral needs some values, and one spacing or a place for each")
    heights = np.moveaxis(heights, axis, -1)
    if x is None:
        return heights, np.broadcast_to(places, heights.shape[-1] - 1)
    places = np.moveaxis(places, axis if places.ndim > 1 else 0, -1)
    if places.shape[-1] != heights.shape[-1]:
        raise TraceError("an integral needs as many places as values")
    return heights, np.diff(places)


def _trapezia(heights: Array, widths: Array) -> Array:
    return widths * (heights[..., 1:] + heights[..., :-1]) / 2


@implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Array:
    return _trapezia(*_heights_and_widths(y, x, dx, axis)).sum(-1)


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Array:
    areas = np.cumsum(_trapezia(*_heights_and_widths(y, x, dx, axis)), -1)
    if initial is not None:
        if not isinstance(initial, int | float) or initial != 0:
            raise TraceError("the initial value of cumulative_trapezoid must be None or 0")
        areas = np.concatenate([np.zeros_like(areas, shape=(*areas.shape[:-1], 1)), areas], -1)
    return np.moveaxis(areas, -1, axis).copy()


def _ratio(dividend: Array, divisor: Array) -> Array:
    """Return zero where an interval has no width, as SciPy does."""
    return np.where(divisor == 0, 0, dividend / divisor)


def _simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Array:
    """An odd interval at the end takes the parabola through the last three points."""
    heights, widths = _heights_and_widths(y, x, dx, axis)
    intervals = widths.shape[-1]
    if intervals < 2:
        return _trapezia(heights, widths).sum(-1)
    paired = intervals - intervals % 2
    left, right = widths[..., 0:paired:2], widths[..., 1:paired:2]
    both, skew = left + right, _ratio(left, right)
    weighted = (
        heights[..., 0:paired:2] * (2 - _ratio(np.ones_like(skew), skew))
        + heights[..., 1:paired:2] * (both * _ratio(both, left * right))
        + heights[..., 2 : paired + 1 : 2] * (2 - skew)
    )
    total = (both / 6 * weighted).sum(-1)
    if paired == intervals:
        return total
    left, right = widths[..., -2], widths[..., -1]
    return total + (
        heights[..., -1] * _ratio(2 * right**2 + 3 * left * right, 6 * (left + right))
        + heights[..., -2] * _ratio(right**2 + 3 * left * right, 6 * left)
        - heights[..., -3] * _ratio(right**3, 6 * left * (left + right))
    )


adapts("scipy.integrate")(
    traced_forms(trapezoid=_trapezoid, cumulative_trapezoid=_cumulative_trapezoid, simpson=_simpson)
)
