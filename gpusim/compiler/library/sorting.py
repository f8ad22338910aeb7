"""These functions sort, and read medians and quantiles from sorted values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..frontend import capture
from ..frontend.tracer import Array, Tracer, as_node, as_tracer, holds_tracer, implements, promoted
from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, TraceError

# A lane stores what it sorts, and a CUDA thread has room for little more. Beyond this a network is
# also no quicker than the other routes.
MOST_SORTED = 2**14
_KINDS = (None, "quicksort", "mergesort", "heapsort", "stable")


def _ordered(op: str, array: Array, axes: tuple[int, ...]) -> Array:
    """Return `sort` or `argsort` along these axes, which become one, and the last.

    A model that asks for several quantiles of one array sorts it once.
    """
    state, key = capture.current(), (op, as_node(array), axes)
    sorts = {} if state is None else state.sorts
    if key not in sorts:
        if state is not None and array.size + sum(n.size for n in sorts.values()) > MOST_SORTED:
            raise TraceError(f"it sorts more than {MOST_SORTED:,} numbers in all")
        moved: Array = np.moveaxis(array, axes, range(-len(axes), 0))
        extent = math.prod(array.shape[axis] for axis in axes)
        rows = moved.reshape(*moved.shape[: array.ndim - len(axes)], extent)
        sorts[key] = build.ordered(op, as_node(rows, INT32 if rows.dtype == BOOL else None))
    return Tracer(sorts[key])


def _along(op: str, array: Array, axis: int | None, kind: str | None) -> Array:
    if kind not in _KINDS:
        raise ValueError(f"{kind!r} is not a kind of sort")
    if axis is None:
        return _ordered(op, array, tuple(range(array.ndim)))
    axis = normalize_axis_index(axis, array.ndim)
    return np.moveaxis(_ordered(op, array, (axis,)), -1, axis).copy()


@implements(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: str | None = None, *, stable: Any = None) -> Array:
    array = as_tracer(a)
    return _along("sort", array, axis, kind).astype(array.dtype)


@implements("sort in place")
def _sort_in_place(array: Tracer, axis: int = -1, *rest: Any, **options: Any) -> None:
    array.overwrite(_sort(array, axis, *rest, **options).node)


@implements(np.argsort)
def _argsort(
    a: Any, axis: int | None = -1, kind: str | None = None, *, stable: Any = None
) -> Array:
    return _along("argsort", np.atleast_1d(as_tracer(a)), axis, kind).astype(INT64)


def _check_ranks(function: Callable[..., Any], array: Array, kth: Any, axis: int | None) -> None:
    if holds_tracer(kth):
        raise TraceError(f"{function.__name__} needs a rank that does not depend on the point")
    function(np.zeros(array.shape), kth, axis)


@implements(np.partition)
def _partition(a: Any, kth: Any, axis: int | None = -1) -> Array:
    """Return the sorted array, since NumPy leaves the order on each side of `kth` undefined."""
    _check_ranks(np.partition, as_tracer(a), kth, axis)
    return _sort(a, axis)


@implements(np.argpartition)
def _argpartition(a: Any, kth: Any, axis: int | None = -1) -> Array:
    _check_ranks(np.argpartition, as_tracer(a), kth, axis)
    return _argsort(a, axis)


@implements(np.lexsort)
def _lexsort(keys: Any, axis: int = -1) -> Array:
    """Return the order by the last key, with ties settled by the keys before it."""
    first, *others = (as_tracer(key) for key in keys)
    if not first.ndim or any(key.shape != first.shape for key in others):
        raise TraceError("lexsort needs keys that are arrays of one shape")
    order = _argsort(first, axis)
    for key in others:
        ranked = _take_along_axis(key, order, axis)
        order = _take_along_axis(order, _argsort(ranked, axis), axis)
    return order


@implements(np.take_along_axis)
def _take_along_axis(arr: Any, indices: Any, axis: int | None = -1) -> Array:
    array = as_tracer(arr)
    if axis is None:
        return array.ravel()[indices]
    key: list[Any] = list(np.indices(array.shape, sparse=True))
    key[axis] = indices
    return array[tuple(key)]


def _axes(array: Array, axis: Any) -> tuple[int, ...]:
    return tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)


def _ranked(array: Array, axis: Any, keepdims: bool) -> Array:
    """Return the sorted values along a first axis, before the axes that are left."""
    axes = _axes(array, axis)
    ranked: Array = np.moveaxis(_ordered("sort", array, axes), -1, 0)
    if not len(ranked):
        raise TraceError("an empty array has no median or quantile")
    kept = (1 if each in axes else extent for each, extent in enumerate(array.shape))
    return ranked.reshape(len(ranked), *kept) if keepdims else ranked


def _unless_nan(ranked: Array, value: Array) -> Array:
    return np.where(np.isnan(ranked[-1]), np.nan, value) if ranked.dtype.kind == "f" else value


@implements(np.median)
def _median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Array:
    (array,) = promoted(a, to_float=True)
    ranked = _ranked(array, axis, keepdims)
    half, is_odd = divmod(len(ranked), 2)
    return _unless_nan(ranked, ranked[half] if is_odd else (ranked[half - 1] + ranked[half]) / 2)


@implements(np.quantile)
def _quantile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Array:
    if holds_tracer(q):
        return _at_traced_levels(a, as_tracer(q), axis, method, keepdims)
    ranked = _ranked(as_tracer(a), axis, keepdims)
    # The quantiles of the ranks themselves say where each of NumPy's methods looks.
    places = np.asarray(np.quantile(np.arange(len(ranked)), q, method=method))  # type: ignore[call-overload]
    if places.dtype.kind != "f":
        return _unless_nan(ranked, ranked[places])
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    shares = (places - below).reshape(places.shape + (1,) * (ranked.ndim - 1))
    return _unless_nan(ranked, between(ranked[below], ranked[above], shares))


def _at_traced_levels(a: Any, levels: Array, axis: Any, method: str, keepdims: bool) -> Array:
    if method != "linear":
        raise TraceError(f"a quantile at a traced level needs method='linear', not {method!r}")
    if holds_tracer(a):
        ranked = _ranked(as_tracer(a), axis, keepdims)
    elif axis is None and not keepdims:
        ranked = np.sort(a, axis=None)
    else:
        raise TraceError("a quantile of plain data at a traced level cannot take an axis")
    ranked, levels = promoted(ranked, levels, to_float=True)
    places = levels * (len(ranked) - 1)
    below = np.floor(places)
    low, high = (np.take(ranked, below.astype(INT64) + up, 0, mode="clip") for up in (0, 1))
    # NumPy raises for a level out of range, and the engine finds that out from the NaN.
    shares = np.where((levels >= 0) & (levels <= 1), places - below, np.nan)
    shares = shares.reshape(levels.shape + (1,) * (ranked.ndim - 1))
    return _unless_nan(ranked, between(low, high, shares))


def between(low: Array, high: Array, shares: Array) -> Array:
    """Interpolate from the nearer end, as NumPy does, so that infinities come out alike."""
    low, high, shares = promoted(low, high, shares, to_float=True)
    gap = high - low
    return np.where(shares >= 0.5, high - gap * (1 - shares), low + gap * shares)


@implements(np.percentile)
def _percentile(a: Any, q: Any, axis: Any = None, **options: Any) -> Array:
    return _quantile(a, (as_tracer(q) if holds_tracer(q) else np.asarray(q)) / 100, axis, **options)
