"""`interp1d` joins a table's values by lines, steps or a spline."""

from typing import Any

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.failures import fail_where
from ...frontend.tracer import Array, holds_tracer
from ...ir.graph import TraceError
from . import base, splines


class TracedInterp1d(base.TracedInterpolator):
    def evaluate(self, x: Any) -> Array:
        real, x, breaks = self.real, base.floats(x), self.table("x")
        if len(breaks) < 2 or not np.all(np.diff(real.x) >= 0):
            raise TraceError("interp1d needs at least two values of x, in order and not NaN")
        values = self._extended(x, breaks, np.moveaxis(self.table("y"), real.axis, 0))
        if not base.unpublished(real, "_extrapolate"):
            is_below, is_above = x < breaks[0], x > breaks[-1]
            if real.bounds_error:
                error = ValueError("A value in x_new is outside the interpolation range.")
                fail_where((is_below | is_above).any(), error)
            else:
                for is_outside, fill in zip((is_below, is_above), self._fills(), strict=True):
                    values = np.where(base.for_values(is_outside, values), fill, values)
        return base.with_points_at(real.axis, values, x)

    def _fills(self) -> list[Array]:
        """Return the values below the table and above it."""
        fill = self.tables.get("fill_value", self.real.fill_value)
        pair = fill if isinstance(fill, tuple) and len(fill) == 2 else (fill, fill)
        return [base.floats(each) if self.real.y.ndim > 1 else _number(each) for each in pair]

    def _extended(self, x: Array, breaks: Array, table: Array) -> Array:
        """Return the interpolant, with its end pieces carried on beyond the table."""
        kind = base.unpublished(self.real, "_kind")
        if kind == "spline":
            return self._spline(table)(x)
        is_by_numpy = base.unpublished(self.real, "_call").__name__ == "_call_linear_np"
        with in_formula():
            if is_by_numpy:
                return np.interp(x, breaks, table)
            if kind == "linear":
                interval = base.interval_of(breaks, x, "left")
                left, right = (base.rows(breaks, interval + step) for step in (0, 1))
                low, high = (base.rows(table, interval + step) for step in (0, 1))
                slope = (high - low) / base.for_values(right - left, low)
                return slope * base.for_values(x - left, low) + low
            middles = breaks[1:] / 2 + breaks[:-1] / 2
            steps: dict[str, tuple[Array, Any]] = {
                "nearest": (middles, "left"),
                "nearest-up": (middles, "right"),
                "previous": (breaks[1:], "right"),
                "next": (breaks[:-1], "left"),
            }
            edges, side = steps[kind]
            return base.rows(table, np.searchsorted(edges, x, side))

    def _spline(self, table: Array) -> splines.TracedBSpline:
        from scipy.interpolate import make_interp_spline

        spline = base.unpublished(self.real, "_spline")
        if "y" in self.tables:
            x, degree = self.real.x, spline.k
            return splines.make_interp_spline(
                make_interp_spline, x, table, degree, check_finite=False
            )
        if np.isnan(self.real.y).any():
            raise TraceError("a spline through a NaN is not supported")
        coefficients = spline.c.reshape(-1, *table.shape[1:])
        return splines.TracedBSpline(type(spline)(spline.t, coefficients, spline.k))


def _number(value: Any) -> Array:
    return base.floats(value).reshape(())


def interp1d(
    real: Any,
    x: Any,
    y: Any,
    kind: Any = "linear",
    axis: int = -1,
    copy: bool = True,
    bounds_error: bool | None = None,
    fill_value: Any = np.nan,
    assume_sorted: bool = False,
) -> TracedInterp1d:
    """Return `interp1d` of a table in which x, y or the fill values are traced."""
    tables: dict[str, Any] = {"y": base.floats(y).copy()}
    if holds_tracer(x):
        if kind not in ("linear", "nearest", "nearest-up", "previous", "next"):
            raise TraceError("a spline's x cannot depend on the point")
        x = base.floats(x).copy()
    else:
        x = np.asarray(x)
    if not assume_sorted:
        order = np.argsort(x, kind="stable")
        x, tables["y"] = x[order], np.take(tables["y"], order, axis)
    if holds_tracer(x):
        # What SciPy gives for a table that is out of order depends on how it searches.
        fail_where(~(np.diff(x) >= 0).all(), None)
        tables["x"], x = x, np.arange(len(x), dtype=float)
    if holds_tracer(fill_value):
        is_pair = isinstance(fill_value, tuple) and len(fill_value) == 2
        pair = [base.floats(each).copy() for each in (fill_value if is_pair else [fill_value] * 2)]
        tables["fill_value"] = tuple(pair)
        fill_value = tuple(np.zeros(each.shape) for each in pair)
    zeros = np.zeros(tables["y"].shape)
    placeholder = real(x, zeros, kind, axis, True, bounds_error, fill_value, True)
    if kind in ("previous", "next") and isinstance(fill_value, str):
        edge = np.take(tables["y"], -1 if kind == "previous" else 0, axis)
        tables["fill_value"] = (np.nan, edge) if kind == "previous" else (edge, np.nan)
    return TracedInterp1d(placeholder, **tables)
