"""`PPoly` and its subclasses, such as `CubicSpline`, hold a polynomial for each interval."""

import math
from typing import Any

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.failures import fail_where
from ...frontend.namespace import adapt
from ...frontend.tracer import Array, holds_tracer
from ...ir.graph import TraceError
from . import base


class TracedPPoly(base.TracedInterpolator):
    def evaluate(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Array:
        x, breaks, coefficients = base.floats(x), self.table("x"), self.table("c")
        nu = base.derivative_order(nu)
        extrapolate = self.real.extrapolate if extrapolate is None else extrapolate
        with in_formula():
            if extrapolate == "periodic":
                x, extrapolate = base.wrapped(x, breaks[0], breaks[-1]), False
            # The breakpoints may fall as well as rise.
            along, edges = (x, breaks) if self.real.x[-1] >= self.real.x[0] else (-x, -breaks)
            interval = base.interval_of(edges, along)
            by_power = [base.rows(table, interval) for table in coefficients[::-1]]
            offset = base.for_values(x - base.rows(breaks, interval), by_power[0])
            values, raised = np.zeros_like(by_power[0]), np.ones_like(offset)
            # Horner's rule would give an infinity at some points where SciPy's sum gives NaN.
            for power in range(nu, len(by_power)):
                values = values + by_power[power] * raised * math.perm(power, nu)
                raised = raised * offset
            has_value = x == x if extrapolate else (along >= edges[0]) & (along <= edges[-1])
            values = np.where(base.for_values(has_value, values), values, np.nan)
            return base.with_points_at(self.real.axis, values, x)

    def integrate(self, a: Any, b: Any, extrapolate: Any = None) -> Any:
        if self.tables:
            raise TraceError("a spline through traced values cannot be integrated")
        if not holds_tracer((a, b)):
            return adapt(self.real.integrate(a, b, extrapolate))
        extrapolate = self.real.extrapolate if extrapolate is None else extrapolate
        if extrapolate == "periodic" or np.size(a) != 1 or np.size(b) != 1:
            raise TraceError("integrate needs two numbers, and a spline that is not periodic")
        if not np.isfinite(self.real.c).all():
            raise TraceError("integrate needs a spline whose coefficients are finite")
        integral = TracedPPoly(self.real.antiderivative())
        low, high = (base.floats(limit).reshape(()) for limit in (a, b))
        fail_where(np.isnan(low) | np.isnan(high), ValueError("Integral bounds not in order"))
        return integral(high, 0, extrapolate) - integral(low, 0, extrapolate)


def cubic_spline(
    real: Any, x: Any, y: Any, axis: int = 0, bc_type: Any = "not-a-knot", extrapolate: Any = None
) -> TracedPPoly:
    """Return `CubicSpline` through traced values, in which its coefficients are linear."""
    if bc_type not in ("not-a-knot", "natural", "clamped"):
        raise TraceError(f"a spline through traced values cannot take bc_type={bc_type!r}")
    y = base.floats(y)
    of_units = real(x, base.unit_values(x), 0, bc_type)
    placeholder = real(x, np.zeros(y.shape), axis, bc_type, extrapolate)
    base.require_finite(y)
    return TracedPPoly(placeholder, c=base.applied_to_values(of_units.c, y, axis))
