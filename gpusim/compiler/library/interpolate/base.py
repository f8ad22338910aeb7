"""An interpolator's tables are kernel arguments, in which a lane looks up its own interval."""

from typing import Any

import numpy as np

from ...frontend.failures import fail_where
from ...frontend.namespace import adapt
from ...frontend.tracer import Array, Tracer, as_node, holds_tracer, traced_as
from ...ir import build
from ...ir.graph import FLOAT64, TraceError

# A spline through traced values is a matrix times those values, which grows as their square.
MOST_TRACED_VALUES = 512


class TracedInterpolator:
    """This stands for one of SciPy's interpolators, and also takes traced points.

    One that a model builds from traced tables holds those by the names of their attributes, and
    `real` was then built from plain placeholders of the same shapes.
    """

    real: Any
    tables: dict[str, Any]

    def __init__(self, real: Any, **tables: Any) -> None:
        vars(self).update(real=real, tables=tables)

    def evaluate(self, *args: Any, **options: Any) -> Array:
        """Return what a call of the interpolator would, as a traced array."""
        raise NotImplementedError

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self.tables or is_traced(args, options):
            return self.evaluate(*args, **options)
        return adapt(self.real(*args, **options))

    def table(self, name: str) -> Array:
        return floats(self.tables[name] if name in self.tables else getattr(self.real, name))

    def __getattr__(self, name: str) -> Any:
        if name in self.tables:
            return self.tables[name]
        if self.tables:
            raise TraceError(f"an interpolator of traced values has no traced {name}")
        return adapt(getattr(self.real, name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise TraceError(f"it sets an interpolator's {name}; give that when you build it")


def is_traced(args: tuple, options: dict[str, Any]) -> bool:
    return holds_tracer((*args, *options.values()))


def unpublished(interpolator: Any, name: str) -> Any:
    """Return an attribute that SciPy does not document, and so may drop in another release."""
    if not hasattr(interpolator, name):
        raise TraceError(f"{type(interpolator).__name__} is not supported in this SciPy release")
    return getattr(interpolator, name)


def floats(value: Any) -> Array:
    if not holds_tracer(value) and np.iscomplexobj(value):
        raise TraceError("an interpolator of complex values is not supported")
    return traced_as(value, FLOAT64)


def plain(value: Any, name: str) -> Any:
    if holds_tracer(value):
        raise TraceError(f"this interpolator's {name} cannot depend on the point")
    return value


def derivative_order(order: Any) -> int:
    if not isinstance(order, int | np.integer) or order < 0:
        raise TraceError(f"the order of a derivative must be a fixed whole number, not {order!r}")
    return int(order)


def rows(table: Array, index: Array) -> Array:
    """Return `table[index]`, for an index that is in range."""
    return Tracer(build.take(as_node(table), as_node(index)))


def interval_of(breaks: Array, x: Array, side: Any = "right") -> Array:
    """Return the interval that holds each point, or else the one at the nearer end."""
    if len(breaks) == 2:
        return np.zeros_like(x, int)
    return np.searchsorted(breaks[1:-1], x, side)


def wrapped(x: Array, start: Array, stop: Array) -> Array:
    return start + (x - start) % (stop - start)


def for_values(array: Array, values: Array) -> Array:
    """Return an array over the points, with an axis of length 1 for each axis of one value."""
    return array.reshape(array.shape + (1,) * (values.ndim - array.ndim))


def with_points_at(axis: int, values: Array, x: Array) -> Array:
    """Return the values with the points' axes moved from the front to `axis`, as SciPy has them."""
    return np.moveaxis(values, range(x.ndim), range(axis, axis + x.ndim)).copy()


def unit_values(x: Any) -> np.ndarray:
    """Return the identity matrix, whose interpolant maps values at `x` to coefficients."""
    if len(plain(x, "x")) > MOST_TRACED_VALUES:
        raise TraceError(f"a spline can pass through at most {MOST_TRACED_VALUES} traced values")
    return np.eye(len(x))


def applied_to_values(matrix: np.ndarray, values: Array, axis: int) -> Array:
    """Return the sum over the last axis of `matrix` and this axis of `values`."""
    columns = np.moveaxis(values, axis, 0)
    product = floats(matrix.reshape(-1, len(columns))) @ columns.reshape(len(columns), -1)
    return product.reshape(matrix.shape[:-1] + columns.shape[1:])


def require_finite(values: Array) -> None:
    fail_where(~np.isfinite(values).all(), ValueError("`y` must contain only finite values."))
