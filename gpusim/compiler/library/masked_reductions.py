"""These reductions pass over the elements where a mask is false.

Those elements are replaced by the reduction's identity, so that nothing in them, not even a NaN,
reaches the result or its gradient. A mask broadcasts against its array. NumPy's `nanmean` and its
kin are the case where the mask is false at each NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..frontend.failures import fail_where
from ..frontend.tracer import FUNCTIONS, Array, as_operand, as_tracer, holds_tracer, literal
from ..ir import ops
from ..ir.graph import BOOL, INT64, TraceError
from .sorting import between

# The name of the ufunc that each function reduces by.
UFUNC_NAMES: dict[Any, str] = {
    np.sum: "add",
    np.prod: "multiply",
    **dict.fromkeys((np.min, np.amin), "minimum"),
    **dict.fromkeys((np.max, np.amax), "maximum"),
    np.all: "logical_and",
    np.any: "logical_or",
}
_IDENTITIES = {"add": 0, "multiply": 1, "logical_and": 1, "logical_or": 0}


def filled(array: Array, mask: Array, value: Any) -> Array:
    """Return the array with this number where the mask is false, and in its own type."""
    return np.where(mask, array, literal(value, np.empty(0, array.dtype).real.dtype))


def filled_for(name: str, array: Array, mask: Array) -> Array:
    """Return an array over which the ufunc of this name reduces as over the kept elements."""
    if name in _IDENTITIES:
        return filled(array, mask, _IDENTITIES[name])
    if name == "logaddexp":
        return np.where(mask, array, -np.inf)
    if name not in ("minimum", "maximum") or array.dtype.kind == "c":
        raise TraceError(f"reducing the selected {array.dtype} values by {name} is not supported")
    identity = name == "minimum" if array.dtype == BOOL else ops.identity(name, array.dtype)
    return filled(array, mask, identity)


def reduce(
    name: str, array: Array, mask: Array, axis: Any, *, initial: Any = None, **options: Any
) -> Array:
    """Return the reduction by the ufunc of this name, which starts from `initial` if given."""
    ufunc = getattr(np, name)
    result = ufunc.reduce(filled_for(name, array, mask), axis, **options)
    if initial is None:
        return result
    if result.dtype.kind not in "fi":
        raise TraceError(f"a reduction of {result.dtype} values cannot take initial=")
    if result.dtype.kind == "i" and as_tracer(initial).dtype.kind == "f":
        raise TraceError("a reduction of integers cannot start from a float")
    return ufunc(result, initial)


def count(array: Array, mask: Array, axis: Any = None, keepdims: bool = False) -> Array:
    """Return how many elements are kept. The result broadcasts against a sum over these axes."""
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
    copies = int(np.prod([array.shape[each] for each in axes if mask.shape[each] == 1]))
    return mask.sum(tuple(axes), keepdims=keepdims) * literal(copies, INT64)


def mean(array: Array, mask: Array, axis: Any = None, *, keepdims: bool = False) -> Array:
    return filled(array, mask, 0).sum(axis, keepdims=keepdims) / count(array, mask, axis, keepdims)


def var(
    array: Array, mask: Array, axis: Any = None, *, ddof: float = 0, keepdims: bool = False
) -> Array:
    gaps = filled(array - mean(array, mask, axis, keepdims=True), mask, 0)
    squares = np.real(gaps * np.conjugate(gaps)).sum(axis, keepdims=keepdims)
    return squares / np.maximum(count(array, mask, axis, keepdims) - ddof, 0)


def std(array: Array, mask: Array, axis: Any = None, **options: Any) -> Array:
    return np.sqrt(var(array, mask, axis, **options))


def ranked_last(array: Array, mask: Array) -> Array:
    """Return the array sorted along its last axis, with the kept elements before the others."""
    if array.dtype.kind == "f":
        return np.sort(filled(array, mask, np.nan))
    return np.sort(filled_for("minimum", array, mask))


def _ranked(array: Array, mask: Array, axis: Any) -> tuple[Callable[[Array], Array], Array]:
    """Return a function from a rank to the kept value of that rank, and the highest rank."""
    if array.dtype.kind not in "fiu":
        raise TraceError(f"a quantile of selected values of type {array.dtype} is not supported")
    mask = np.broadcast_to(mask, array.shape)
    rows, kept = (x.ravel() if axis is None else np.moveaxis(x, axis, -1) for x in (array, mask))
    ranked = ranked_last(rows if rows.dtype.kind == "f" else rows.astype(float), kept)
    width = ranked.shape[-1]
    starts = np.arange(0, ranked.size, width).reshape(ranked.shape[:-1])

    def at_rank(rank: Array) -> Array:
        return np.take(ranked, starts + np.clip(rank, 0, width - 1), mode="clip")

    return at_rank, kept.sum(axis=-1) - 1


def median(array: Array, mask: Array, axis: int | None = None) -> Array:
    at_rank, last = _ranked(array, mask, axis)
    low, high = at_rank(last // 2), at_rank((last + 1) // 2)
    middle = np.where(last % 2 == 0, low, (low + high) / 2)
    return np.where(np.isnan(at_rank(last)), np.nan, middle)


def quantile(
    array: Array, mask: Array, q: Any, axis: int | None = None, *, method: str = "linear"
) -> Array:
    """Return the quantiles by linear interpolation, or NaN where no element is kept."""
    if method != "linear":
        raise TraceError(f"a quantile of selected values needs method='linear', not {method!r}")
    at_rank, last = _ranked(array, mask, axis)
    levels = as_tracer(q)
    if levels.dtype.kind != "f":
        raise TraceError("a quantile of selected values needs a level that is a float")
    if holds_tracer(q):
        error = ValueError("Quantiles must be in the range [0, 1]")
        fail_where(~((levels >= 0) & (levels <= 1)).all(), error)
    else:
        np.quantile([0.0], q)
    places = levels.reshape(levels.shape + (1,) * last.ndim) * last
    below = np.floor(places)
    rank = below.astype(INT64)
    value = between(at_rank(rank), at_rank(np.minimum(rank + 1, last)), places - below)
    return np.where(np.isnan(at_rank(last)), np.nan, value)


def percentile(array: Array, mask: Array, q: Any, axis: int | None = None, **options: Any) -> Array:
    return quantile(array, mask, np.divide(as_operand(q), 100), axis, **options)


def position_of_extreme(name: str, array: Array, mask: Array, axis: int) -> Array:
    """Return where the first kept minimum or maximum is, counting the other elements too."""
    extreme = getattr(np, name).reduce(filled_for(name, array, mask), axis, keepdims=True)
    return np.argmax(mask & ((array == extreme) | (array != array)), axis)


def _skipping_nan(reduction: Callable[..., Array]) -> Callable[..., Array]:
    def apply(a: Any, *args: Any, **options: Any) -> Array:
        array = as_tracer(a)
        return reduction(array, array == array, *args, **options)

    return apply


def _nan_extreme(
    name: str, array: Array, mask: Array, axis: Any = None, *, keepdims: bool = False
) -> Array:
    extreme = getattr(np, name).reduce(filled_for(name, array, mask), axis, keepdims=keepdims)
    if array.dtype.kind != "f":
        return extreme
    return np.where(mask.any(axis, keepdims=keepdims), extreme, np.nan)


def _nan_var(
    array: Array, mask: Array, axis: Any = None, *, ddof: float = 0, keepdims: bool = False
) -> Array:
    value = var(array, mask, axis, ddof=ddof, keepdims=keepdims)
    if array.dtype.kind != "f":
        return value
    return np.where(count(array, mask, axis, keepdims) > ddof, value, np.nan)


def _nan_position(name: str, array: Array, mask: Array, axis: int | None = None) -> Any:
    fail_where(~mask.any(axis).all(), ValueError("All-NaN slice encountered"))
    return (np.argmin if name == "minimum" else np.argmax)(filled_for(name, array, mask), axis)


# Each takes the array, a mask that is false at every NaN, and NumPy's further arguments.
SKIPPING_NAN: dict[Any, Callable[..., Array]] = {
    np.nanmin: functools.partial(_nan_extreme, "minimum"),
    np.nanmax: functools.partial(_nan_extreme, "maximum"),
    np.nanmean: mean,
    np.nanvar: _nan_var,
    np.nanstd: lambda *args, **options: np.sqrt(_nan_var(*args, **options)),
    np.nanmedian: median,
    np.nanquantile: quantile,
    np.nanpercentile: percentile,
    np.nanargmin: functools.partial(_nan_position, "minimum"),
    np.nanargmax: functools.partial(_nan_position, "maximum"),
    np.nanprod: lambda array, mask, *args, **options: filled(array, mask, 1).prod(*args, **options),
    np.nancumsum: lambda array, mask, axis=None: filled(array, mask, 0).cumsum(axis),
}
FUNCTIONS.update({function: _skipping_nan(each) for function, each in SKIPPING_NAN.items()})
