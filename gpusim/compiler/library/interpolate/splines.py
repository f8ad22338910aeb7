"""B-splines are evaluated by the recurrence of Cox and de Boor, in any number of dimensions.

de Boor (2001), "A Practical Guide to Splines", chapter 10.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.failures import fail_where
from ...frontend.tracer import Array, holds_tracer
from ...ir.graph import TraceError
from . import base

# Each coefficient that bears on a point is read by code of its own.
MOST_TERMS = 256
_OUT_OF_RANGE = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}


class LocalBasis(NamedTuple):
    """Along one axis, coefficient `first + i` has weight `weights[i]`, and the others none."""

    first: Array
    weights: list[Array]


def spline_basis(knots: Array, degree: int, x: Array, nu: int) -> LocalBasis:
    """Return derivative `nu` of the B-splines that are not zero at `x`. The end pieces extend."""
    first = base.interval_of(knots[degree : len(knots) - degree], x)
    if nu > degree:
        return LocalBasis(first, [np.zeros_like(x)])
    near = [base.rows(knots, first + place) for place in range(1, 2 * degree + 1)]
    weights = [np.ones_like(x)]
    for order in range(1, degree + 1):
        lower, weights = weights, [np.zeros_like(x)]
        for place, weight in enumerate(lower):
            left, right = near[degree + place - order], near[degree + place]
            share = np.where(right == left, 0, weight / (right - left))
            is_differentiated = order > degree - nu
            weights[-1] = weights[-1] + share * (-order if is_differentiated else right - x)
            weights.append(share * (order if is_differentiated else x - left))
    return LocalBasis(first, weights)


def tensor_product(coefficients: Array, bases: Sequence[LocalBasis]) -> Array:
    """Return the weighted sum over the leading axes of `coefficients`, one for each basis."""
    if np.prod([len(basis.weights) for basis in bases]) > MOST_TERMS:
        raise TraceError(f"each interpolated value needs more than {MOST_TERMS} coefficients")
    table = coefficients.reshape(-1, *coefficients.shape[len(bases) :])

    def summed(axis: int, row: Any) -> Array:
        if axis == len(bases):
            return base.rows(table, row)
        start = row * coefficients.shape[axis] + bases[axis].first
        terms = []
        for place, weight in enumerate(bases[axis].weights):
            inner = summed(axis + 1, start + place)
            terms.append(inner * base.for_values(weight, inner))
        return sum(terms[1:], terms[0])

    return summed(0, 0)


def _check_end_intervals(knots: np.ndarray, degree: int) -> None:
    """SciPy's releases differ in which piece they extend past an interval of no length."""
    if degree and (knots[degree] == knots[degree + 1] or knots[-degree - 1] == knots[-degree - 2]):
        raise TraceError("a spline whose first or last interval has no length is not supported")


def spline_values(
    knots: Sequence[np.ndarray],
    degrees: Sequence[int],
    coefficients: Array,
    point: Sequence[Array],
    orders: Sequence[int],
) -> Array:
    """Return a derivative of a spline, given one knot vector, degree and order for each axis."""
    for each, degree in zip(knots, degrees, strict=True):
        _check_end_intervals(each, degree)
    tables = [base.floats(each) for each in knots]
    with in_formula():
        axes = zip(tables, map(int, degrees), point, orders, strict=True)
        return tensor_product(coefficients, [spline_basis(*axis) for axis in axes])


def _ends(knots: np.ndarray, degree: int) -> Array:
    return base.floats(knots[[degree, -degree - 1]])


class TracedBSpline(base.TracedInterpolator):
    def evaluate(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Array:
        spline, x, nu = self.real, base.floats(x), base.derivative_order(nu)
        if nu > spline.k + 1:
            raise TraceError(f"a spline of degree {spline.k} has no derivative of order {nu}")
        extrapolate = spline.extrapolate if extrapolate is None else extrapolate
        start, stop = _ends(spline.t, spline.k)
        if extrapolate == "periodic":
            x, extrapolate = base.wrapped(x, start, stop), False
        values = spline_values([spline.t], [spline.k], self.table("c"), [x], [nu])
        has_value = x == x if extrapolate else (x >= start) & (x <= stop)
        values = np.where(base.for_values(has_value, values), values, np.nan)
        return base.with_points_at(spline.axis, values, x)


def b_spline(
    real: Any, t: Any, c: Any, k: int, extrapolate: Any = True, axis: int = 0
) -> TracedBSpline:
    """Return `BSpline` with traced coefficients."""
    c = base.floats(c)
    placeholder = real(base.plain(t, "knots"), np.zeros(c.shape), k, extrapolate, axis)
    return TracedBSpline(placeholder, c=np.moveaxis(c, axis, 0))


def make_interp_spline(
    real: Any,
    x: Any,
    y: Any,
    k: int = 3,
    t: Any = None,
    bc_type: Any = None,
    axis: int = 0,
    check_finite: bool = True,
) -> TracedBSpline:
    """Return the spline through traced values, in which its coefficients are linear."""
    if bc_type not in (None, "not-a-knot", "natural", "clamped"):
        raise TraceError(f"a spline through traced values cannot take bc_type={bc_type!r}")
    y = base.floats(y)
    of_units = real(x, base.unit_values(x), k, base.plain(t, "knots"), bc_type)
    placeholder = real(x, np.zeros(y.shape), k, t, bc_type, axis)
    if check_finite:
        base.require_finite(y)
    # Up to degree 1 the values are the coefficients, so a NaN spoils only its own intervals.
    coefficients = np.moveaxis(y, axis, 0) if k < 2 else base.applied_to_values(of_units.c, y, axis)
    return TracedBSpline(placeholder, c=coefficients.copy())


def splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    """Return FITPACK's value of a spline, or a list of the coordinates of a curve."""
    if isinstance(tck, TracedBSpline):
        if ext != 0 or tck.real.c.ndim > 1:
            raise TraceError("splev takes a BSpline of single values, with ext=0")
        return tck.evaluate(x, der, True)
    knots, coefficients, degree = tck
    if np.ndim(coefficients[0]):
        return [splev(x, (knots, each, degree), der, ext) for each in coefficients]
    knots, x = np.asarray(base.plain(knots, "knots"), float), base.floats(x)
    if base.derivative_order(der) > degree or ext not in _OUT_OF_RANGE.values():
        raise TraceError(f"a spline of degree {degree} cannot take der={der} and ext={ext!r}")
    start, stop = _ends(knots, degree)
    is_outside = (x < start) | (x > stop)
    if ext == _OUT_OF_RANGE["raise"]:
        fail_where(is_outside.any(), ValueError("Found x value not in the domain"))
    # FITPACK extrapolates a derivative even where it holds the value constant.
    if ext == _OUT_OF_RANGE["const"] and not der:
        x = np.clip(x, start, stop)
    coefficients = (base.floats if holds_tracer(coefficients) else np.asarray)(coefficients)
    for order in range(degree, degree - der, -1):
        knots, coefficients = _differentiated(knots, coefficients, order)
    values = spline_values([knots], [degree - der], base.floats(coefficients), [x], [0])
    return np.where(is_outside, 0, values) if ext == _OUT_OF_RANGE["zeros"] else values


def _differentiated(knots: np.ndarray, coefficients: Array, degree: int) -> tuple[Array, Array]:
    """Return the knots and the coefficients of the derivative, whose degree is one less."""
    count = len(knots) - degree - 1
    widths = knots[degree + 1 : count + degree] - knots[1:count]
    return knots[1:-1], degree * np.diff(coefficients[:count]) / np.where(widths > 0, widths, 1)


class TracedUnivariateSpline(base.TracedInterpolator):
    def evaluate(self, x: Any, nu: int = 0, ext: Any = None) -> Array:
        ext = self.real.ext if ext is None else _OUT_OF_RANGE.get(ext, ext)
        return splev(x, base.unpublished(self.real, "_eval_args"), nu, ext)


class TracedBivariateSpline(base.TracedInterpolator):
    def evaluate(self, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Array:
        *knots, coefficients = self.real.tck[:3]
        degrees, orders = self.real.degrees, [*map(base.derivative_order, (dx, dy))]
        if any(orders) and (dx >= degrees[0] or dy >= degrees[1]):
            raise TraceError("the order of a derivative must be less than the spline's degree")
        point = [base.floats(x), base.floats(y)]
        if grid:
            if max(along.ndim for along in point) > 1:
                raise TraceError("with grid=True, x and y must have at most one axis")
            point = [along.reshape(-1) for along in point]
            for along in point:
                if len(along) > 1:
                    is_rising = (np.diff(along) >= 0).all()
                    fail_where(~is_rising, ValueError("x and y must be increasing on a grid"))
            point = [point[0][:, None], point[1][None, :]]
        # FITPACK moves a point that is outside the rectangle to its edge.
        shape = np.broadcast_shapes(*(along.shape for along in point))
        point = [
            np.broadcast_to(np.clip(along, *_ends(each, degree)), shape)
            for along, each, degree in zip(point, knots, degrees, strict=True)
        ]
        extents = [len(each) - degree - 1 for each, degree in zip(knots, degrees, strict=True)]
        table = base.floats(coefficients[: np.prod(extents)]).reshape(extents)
        return spline_values(knots, degrees, table, point, orders)

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Array:
        return self(xi, yi, dx, dy, grid=False)
