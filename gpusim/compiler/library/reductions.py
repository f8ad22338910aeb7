"""These are NumPy's reductions and products of arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..frontend import tracer
from ..frontend.integers import without_wrapping
from ..frontend.tracer import FUNCTIONS, UFUNCS, Array, Tracer
from ..ir import build
from ..ir.graph import BOOL, INT64, UNROLLED, Node, TraceError
from .log_sums import log_of_sum, logs_of_running_sums
from .ufuncs import operation_for

_LOGICAL = {"logical_and": "bitwise_and", "logical_or": "bitwise_or"}


def _prepare(name: str, array: Any, dtype: Any) -> tuple[str, Node]:
    """Return the graph's operation for this ufunc, and the array in the result's type."""
    if name in _LOGICAL:
        return _LOGICAL[name], tracer.as_node(array, BOOL)
    if name not in ("add", "multiply", "minimum", "maximum"):
        raise TraceError(f"reducing by {name} is not supported")
    node = tracer.as_node(array, None if dtype is None else tracer.supported_dtype(dtype))
    if dtype is None and name in ("add", "multiply") and node.dtype.kind != "f":
        node = build.cast(node, INT64)
    return operation_for(name, node.dtype), node


@tracer.implements("ufunc.reduce")
def _reduce(
    name: str, a: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False
) -> Array:
    if name == "logaddexp":
        return log_of_sum(a, axis, dtype, keepdims)
    op, node = _prepare(name, a, dtype)
    # NumPy lets a scalar pass for a vector here.
    is_whole = axis is None or (not node.ndim and axis in (0, -1))
    axes = range(node.ndim) if is_whole else normalize_axis_tuple(axis, node.ndim)
    reduced = without_wrapping(build.reduce(op, node, axes))
    kept = tuple(1 if each in axes else extent for each, extent in enumerate(node.shape))
    return Tracer(build.reshape(reduced, kept) if keepdims else reduced)


@tracer.implements("ufunc.accumulate")
def _accumulate(name: str, a: Any, axis: int | None = 0, dtype: Any = None) -> Array:
    if name == "logaddexp":
        return logs_of_running_sums(a, axis, dtype)
    op, node = _prepare(name, a, dtype)
    if axis is None or not node.ndim:
        node, axis = build.reshape(node, -1), 0
    return Tracer(
        without_wrapping(build.accumulate(op, node, normalize_axis_index(axis, node.ndim)))
    )


@tracer.implements("ufunc.outer")
def _outer(name: str, a: Any, b: Any) -> Tracer:
    left, right = tracer.promoted(a, b)
    return UFUNCS[name](left.reshape(left.shape + (1,) * right.ndim), right)


def _over_all_axes(method: Callable[..., Array], name: str) -> Callable[..., Array]:
    return lambda a, axis=None, *rest, **options: method(name, a, axis, *rest, **options)


for _functions, _name in (
    ((np.sum,), "add"),
    ((np.prod,), "multiply"),
    ((np.min, np.amin), "minimum"),
    ((np.max, np.amax), "maximum"),
    ((np.all,), "logical_and"),
    ((np.any,), "logical_or"),
):
    tracer.implements(*_functions)(_over_all_axes(_reduce, _name))
FUNCTIONS[np.cumsum] = _over_all_axes(_accumulate, "add")
FUNCTIONS[np.cumprod] = _over_all_axes(_accumulate, "multiply")


@tracer.implements(np.count_nonzero)
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Tracer:
    return _reduce("add", Tracer(tracer.as_node(a, BOOL)), axis, keepdims=keepdims)


def _count(array: Tracer, axis: Any) -> int:
    if axis is None:
        return array.size
    return math.prod(array.shape[each] for each in normalize_axis_tuple(axis, array.ndim))


@tracer.implements(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Array:
    array = tracer.as_tracer(a)
    return array.sum(axis, dtype, keepdims=keepdims) / _count(array, axis)


@tracer.implements(np.var)
def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Array:
    array = tracer.as_tracer(a)
    squares = np.square(array - _mean(array, axis, keepdims=True))
    return squares.sum(axis, keepdims=keepdims) / max(_count(array, axis) - ddof, 0)


@tracer.implements(np.std)
def _std(a: Any, axis: Any = None, **options: Any) -> Array:
    return np.sqrt(_var(a, axis, **options))


@tracer.implements(np.ptp)
def _ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Array:
    array = tracer.as_tracer(a)
    return array.max(axis, keepdims=keepdims) - array.min(axis, keepdims=keepdims)


def _variables(m: Any, y: Any, rowvar: bool) -> list[Array]:
    tables = tracer.promoted(*([m] if y is None else [m, y]), to_float=True)
    # NumPy's releases disagree on which way a table of one row lies.
    if any(t.ndim not in (1, 2) or (t.shape[:-1] == (1,) and not rowvar) for t in tables):
        raise TraceError("a covariance needs vectors, or matrices of several observations")
    rows = [row for t in tables for row in ([t] if t.ndim == 1 else t if rowvar else t.T)]
    if len(rows) > UNROLLED:
        raise TraceError(f"a covariance of more than {UNROLLED} variables is not supported")
    return rows


def _scatter_matrix(variables: list[Array]) -> Array:
    """Return the scatter matrix in one pass, from distances to the first observation.

    Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
    """
    gaps, count = [row - row[0] for row in variables], len(variables[0])
    sums, places = [gap.sum() for gap in gaps], range(len(gaps))
    lower = [[gaps[i] @ gaps[j] - sums[i] * sums[j] / count for j in range(i + 1)] for i in places]
    return tracer.as_tracer([[lower[max(i, j)][min(i, j)] for j in places] for i in places])


@tracer.implements(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Array:
    variables = _variables(m, y, rowvar)
    freedom = len(variables[0]) - (int(not bias) if ddof is None else ddof)
    return (_scatter_matrix(variables) / max(freedom, 0)).squeeze()


@tracer.implements(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Array:
    scatter = _scatter_matrix(_variables(x, y, rowvar))
    spreads = np.sqrt(np.diagonal(scatter))
    return np.clip(scatter / spreads[:, None] / spreads, -1, 1).squeeze()


@tracer.implements(np.nansum)
def _nansum(a: Any, axis: Any = None, **options: Any) -> Array:
    return np.where(np.isnan(tracer.as_tracer(a)), 0, a).sum(axis, **options)


@tracer.implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Array:
    if weights is None:
        return _mean(a, axis)
    terms, shares = tracer.promoted(a, weights)
    if shares.shape == terms.shape:
        return (terms * shares).sum(axis) / shares.sum(axis)
    return np.moveaxis(terms, axis, -1) @ shares / shares.sum()


@tracer.implements(np.polyval)
def _polyval(p: Any, x: Any) -> Array:
    coefficients, points = tracer.promoted(p, x)
    zeros = np.zeros_like(points)
    return functools.reduce(lambda total, c: total * points + c, coefficients, zeros)


def _position_of_extreme(name: str, a: Any, axis: int | None = None) -> Tracer:
    array: Array = tracer.as_tracer(a)
    array = array.ravel() if axis is None else np.moveaxis(array, axis, -1)
    extent = array.shape[-1]
    is_extreme = (array == _reduce(name, array, -1, keepdims=True)) | (array != array)
    return np.where(is_extreme, np.arange(extent), extent).min(axis=-1)


FUNCTIONS[np.argmin] = functools.partial(_position_of_extreme, "minimum")
FUNCTIONS[np.argmax] = functools.partial(_position_of_extreme, "maximum")


@tracer.implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Array:
    array: Array = np.moveaxis(tracer.as_tracer(a), axis, 0)

    def as_rows(end: Any) -> Array:
        end = tracer.as_tracer(end)
        return np.moveaxis(end, axis, 0) if end.ndim else np.broadcast_to(end, array[:1].shape)

    if n and (prepend is not None or append is not None):
        before, after = ([] if end is None else [as_rows(end)] for end in (prepend, append))
        array = np.concatenate([*before, array, *after])
    for _ in range(n):
        array = array[1:] != array[:-1] if array.dtype == BOOL else array[1:] - array[:-1]
    return np.moveaxis(array, 0, axis)


def _matmul(a: Any, b: Any) -> Array:
    left, right = tracer.promote(a, b)
    if not left.ndim or not right.ndim or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
        raise ValueError(f"cannot multiply matrices of shapes {left.shape} and {right.shape}")
    if left.dtype == BOOL:
        return _matmul(Tracer(left).astype(INT64), Tracer(right)) != 0
    inner = left.shape[-1]
    if right.ndim <= 2:
        rows = build.reshape(left, (math.prod(left.shape[:-1]), inner))
        columns = build.reshape(right, (inner, math.prod(right.shape[1:])))
        product = without_wrapping(build.matmul(rows, columns))
        return Tracer(build.reshape(product, left.shape[:-1] + right.shape[1:]))
    batches: Array = Tracer(right) if left.ndim == 1 else Tracer(right)[..., None, :, :]
    return (Tracer(left)[..., None] * batches).sum(axis=-2)


UFUNCS["matmul"] = _matmul


@tracer.implements(np.dot)
def _dot(a: Any, b: Any) -> Array:
    left, right = tracer.promoted(a, b)
    if not left.ndim or not right.ndim:
        return np.multiply(left, right)
    if right.ndim <= 2:
        return _matmul(left, right)
    columns = np.moveaxis(right, -2, 0)
    product = _matmul(left, columns.reshape(len(columns), -1))
    return product.reshape(left.shape[:-1] + columns.shape[1:])


@tracer.implements(np.inner)
def _inner(a: Any, b: Any) -> Array:
    right: Array = tracer.as_tracer(b)
    return _dot(a, right.swapaxes(-1, -2) if right.ndim > 1 else right)


@tracer.implements(np.outer)
def _outer_product(a: Any, b: Any) -> Tracer:
    return _outer("multiply", *(Tracer(build.reshape(node, -1)) for node in tracer.promote(a, b)))


@tracer.implements(np.trace)
def _trace(a: Array, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Array:
    return np.diagonal(a, offset, axis1, axis2).sum(axis=-1)


@tracer.implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    sizes: Array = np.fabs(tracer.as_tracer(x))
    of_vectors = np.size(axis) == 1 if axis is not None else sizes.ndim == 1
    if ord in (None, "fro") or (of_vectors and ord == 2):
        return np.sqrt(np.square(sizes).sum(axis, keepdims=keepdims))
    if not of_vectors:
        raise TraceError(f"the matrix norm ord={ord!r} is not supported")
    if math.isinf(ord):
        return (sizes.max if ord > 0 else sizes.min)(axis, keepdims=keepdims)
    if ord == 0:
        return (sizes != 0).astype(sizes.dtype).sum(axis, keepdims=keepdims)
    return (sizes**ord).sum(axis, keepdims=keepdims) ** (1 / ord)
