"""These are NumPy's functions that make, reshape and join arrays."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..frontend import tracer
from ..frontend.memory import TableRow
from ..frontend.tracer import FUNCTIONS, Array, Tracer
from ..ir import build
from ..ir.graph import UNROLLED, Node


@tracer.implements(np.array)
def _array(object: Any, dtype: Any = None, *, copy: bool | None = True, ndmin: int = 0) -> Tracer:
    array = _asarray(object, dtype)
    array = array.reshape((1,) * (ndmin - array.ndim) + array.shape)
    return array.copy() if copy else array


@tracer.implements(np.asarray, np.asanyarray, np.ascontiguousarray)
def _asarray(a: Any, dtype: Any = None) -> Array:
    array = tracer.as_tracer(a)
    return array if dtype is None or dtype == array.dtype else array.astype(dtype)


@tracer.implements(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Tracer:
    return Tracer(build.broadcast(_asarray(fill_value, dtype).node, shape))


@tracer.implements(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Tracer:
    like = tracer.as_tracer(a)
    kind = like.dtype if dtype is None else tracer.supported_dtype(dtype)
    node = tracer.as_node(fill_value, kind)
    return Tracer(build.broadcast(node, like.shape if shape is None else shape))


def _filled_like(value: int) -> Callable[..., Array]:
    return lambda a, dtype=None, *, shape=None: _full_like(a, value, dtype, shape=shape)


@tracer.implements(np.reshape)
def _reshape(a: Any, shape: Any) -> Tracer:
    array = tracer.as_tracer(a)
    return array.derive_view(lambda node: build.reshape(node, shape), may_be_copy=True)


def _reshapes_like(function: Callable[..., np.ndarray]) -> Callable[..., Array]:
    """Return the traced form of a NumPy function that only adds or removes axes of length one."""

    def apply(a: Any, *args: Any, **options: Any) -> Array:
        array = tracer.as_tracer(a)
        return _reshape(array, function(build.stand_in(array.shape), *args, **options).shape)

    return apply


@tracer.implements(np.transpose)
def _transpose(a: Any, axes: Any = None) -> Tracer:
    array = tracer.as_tracer(a)
    order = range(array.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, array.ndim)
    return array.derive_view(lambda node: build.transpose(node, order))


@tracer.implements(np.swapaxes)
def _swapaxes(a: Array, axis1: int, axis2: int) -> Tracer:
    order = list(range(a.ndim))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return _transpose(a, order)


@tracer.implements(np.moveaxis)
def _moveaxis(a: Array, source: Any, destination: Any) -> Tracer:
    # With axis i given length i, the shape that NumPy returns is the new order of the axes.
    return _transpose(a, np.moveaxis(np.empty(range(a.ndim)), source, destination).shape)


@tracer.implements(np.broadcast_to)
def _broadcast_to(array: Any, shape: Any) -> Tracer:
    return tracer.as_tracer(array).derive_view(
        lambda node: build.broadcast(node, shape), read_only=True
    )


@tracer.implements(np.flip)
def _flip(m: Any, axis: Any = None) -> Tracer:
    m = tracer.as_tracer(m)
    axes = range(m.ndim) if axis is None else normalize_axis_tuple(axis, m.ndim)
    return m[tuple(slice(None, None, -1 if each in axes else 1) for each in range(m.ndim))]


def _join(nodes: Sequence[Node], axis: int) -> Tracer:
    return Tracer(build.concatenate(nodes, normalize_axis_index(axis, nodes[0].ndim)))


@tracer.implements(np.concatenate)
def _concatenate(arrays: Any, axis: int | None = 0) -> Tracer:
    if axis == 0 and _are_many_alike(arrays) and arrays[0].ndim:
        return Tracer(build.reshape(_stack(arrays).node, (-1, *arrays[0].shape[1:])))
    nodes = tracer.promote(*arrays)
    if axis is None:
        return _join([build.reshape(node, -1) for node in nodes], 0)
    return _join(nodes, axis)


@tracer.implements(np.stack)
def _stack(arrays: Any, axis: int = 0) -> Tracer:
    if isinstance(arrays, list | tuple) and len(arrays) > UNROLLED:
        stacked = _stack_many(arrays)
        return stacked if axis == 0 else _moveaxis(stacked, 0, axis).copy()
    nodes = tracer.promote(*arrays)
    if len({node.shape for node in nodes}) > 1:
        raise ValueError(f"cannot stack arrays of shapes {[node.shape for node in nodes]}")
    shape = np.expand_dims(build.stand_in(nodes[0].shape), axis).shape
    return _join([build.reshape(node, shape) for node in nodes], axis)


def _stack_many(items: Sequence[Any]) -> Tracer:
    """Runs of plain items, and of rows that a loop has stacked, each make one piece."""
    if all(isinstance(item, list | tuple) and len(item) == len(items[0]) > 0 for item in items):
        if len(items[0]) <= UNROLLED:
            return _stack(
                [tracer.as_operand(list(column)) for column in zip(*items, strict=True)], 1
            )
        flat = tracer.as_tracer([member for item in items for member in item])
        return Tracer(build.reshape(flat.node, (len(items), -1, *flat.shape[1:])))

    def run_of(numbered: tuple[int, Any]) -> Any:
        place, item = numbered
        if type(item) is Tracer and type(row := item.pending) is TableRow:
            return row.table, row.place - place
        return place if tracer.holds_tracer(item) else None

    pieces: list[Array] = []
    for key, group in itertools.groupby(enumerate(items), run_of):
        places, members = zip(*group, strict=True)
        if isinstance(key, tuple):
            table, start = key[0], key[1] + places[0]
            kept = [range(start, start + len(members)), *map(range, table.shape[1:])]
            pieces.append(Tracer(build.slice_(table, kept)))
        else:
            pieces.append(np.array(members) if key is None else tracer.as_tracer(members[0])[None])
    return _join(tracer.promote(*pieces), 0)


def _are_many_alike(arrays: Any) -> bool:
    if not isinstance(arrays, list | tuple) or len(arrays) <= UNROLLED:
        return False
    return len({getattr(array, "shape", None) for array in arrays} - {None}) == 1 and all(
        hasattr(array, "shape") for array in arrays
    )


@tracer.implements(np.hstack)
def _hstack(tup: Any) -> Tracer:
    if _are_many_alike(tup) and tup[0].ndim <= 1:
        return _stack(tup).flatten()
    pieces = [np.atleast_1d(Tracer(node)) for node in tracer.promote(*tup)]
    return _concatenate(pieces, min(1, pieces[0].ndim - 1))


@tracer.implements(np.vstack)
def _vstack(tup: Any) -> Tracer:
    if _are_many_alike(tup) and tup[0].ndim == 1:
        return _stack(tup)
    return _concatenate([np.atleast_2d(Tracer(node)) for node in tracer.promote(*tup)])


@tracer.implements(np.column_stack)
def _column_stack(tup: Any) -> Tracer:
    if _are_many_alike(tup) and tup[0].ndim == 1:
        return _stack(tup, 1)
    pieces = [Tracer(node) for node in tracer.promote(*tup)]
    return _concatenate([p.reshape(-1, 1) if p.ndim < 2 else p for p in pieces], 1)


def _splits_like(function: Callable[..., list[np.ndarray]]) -> Callable[..., list[Array]]:
    def apply(ary: Array, indices_or_sections: Any, axis: int = 0) -> list[Array]:
        before = (slice(None),) * normalize_axis_index(axis, ary.ndim)
        parts = function(np.arange(ary.shape[axis]), indices_or_sections)
        return [ary[*before, slice(p[0], p[-1] + 1) if p.size else slice(0)] for p in parts]

    return apply


def _rearranges_like(function: Callable[..., np.ndarray]) -> Callable[..., Array]:
    """Return the traced form of a NumPy function that only copies elements among zeros."""

    def apply(a: Any, *args: Any, **options: Any) -> Array:
        array = tracer.as_tracer(a)
        sources = function(np.arange(1, array.size + 1).reshape(array.shape), *args, **options)
        rows = build.literal(np.maximum(sources - 1, 0), sources.dtype)
        copied: Array = Tracer(build.take(build.reshape(array.node, -1), rows))
        return copied if sources.all() else np.where(sources > 0, copied, np.zeros_like(copied))

    return apply


@tracer.implements(np.diagonal)
def _diagonal(a: Any, *args: Any, **options: Any) -> Tracer:
    copied = _rearranges_like(np.diagonal)
    array = tracer.as_tracer(a)
    return array.derive_view(
        lambda node: tracer.as_node(copied(Tracer(node), *args, **options)), read_only=True
    )


@tracer.implements(np.diag)
def _diag(v: Any, k: int = 0) -> Array:
    array = tracer.as_tracer(v)
    return _diagonal(array, k) if array.ndim == 2 else _rearranges_like(np.diag)(array, k)


FUNCTIONS.update(
    {
        np.shape: lambda a: tracer.as_tracer(a).shape,
        np.isscalar: lambda a: isinstance(a, Tracer) and not a.ndim,
        np.diag_indices_from: lambda arr: np.diag_indices(len(arr), arr.ndim),
        np.fill_diagonal: lambda a, val: a.__setitem__(np.diag_indices(min(a.shape), a.ndim), val),
        np.ndim: lambda a: tracer.as_tracer(a).ndim,
        np.size: lambda a, axis=None: np.size(build.stand_in(tracer.as_tracer(a).shape), axis),
        np.copy: _array,
        np.real: tracer.as_tracer,
        np.astype: lambda x, dtype: x.astype(dtype),
        np.ravel: lambda a: _reshape(a, -1),
        np.zeros_like: _filled_like(0),
        np.empty_like: _filled_like(0),
        np.ones_like: _filled_like(1),
        np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
    }
)
FUNCTIONS.update({f: _splits_like(f) for f in (np.split, np.array_split)})
FUNCTIONS.update(
    {f: _reshapes_like(f) for f in (np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d)}
)
FUNCTIONS.update(
    {f: _rearranges_like(f) for f in (np.roll, np.tile, np.repeat, np.delete, np.tril, np.triu)}
)
