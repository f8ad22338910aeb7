"""These functions read and write parts of an array, by slices, index arrays, masks or searches."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ..frontend import capture, tracer
from ..frontend.tracer import Array, Number, Tracer
from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, UNROLLED, Node, TraceError
from .ufuncs import where

# Up to this length a plain index array is compiled in, which keeps a small array in registers.
_LONGEST_LITERAL_INDEX = 16


def _is_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool)


def _is_basic(item: Any) -> bool:
    return item is None or item is Ellipsis or isinstance(item, slice) or _is_integer(item)


def _is_traced_mask(item: Any) -> bool:
    return isinstance(item, Tracer) and item.dtype == BOOL


def _spell_out(key: tuple, ndim: int) -> list[Any]:
    """Return the key with one entry for each axis (and each None): no ellipsis and no masks."""
    items: list[Any] = []
    for item in key:
        operand = item if _is_basic(item) else tracer.as_operand(item)
        if isinstance(operand, np.ndarray) and operand.dtype == BOOL:
            items.extend(np.nonzero(operand))
        else:
            items.append(operand)
    missing = ndim - sum(item is not None and item is not Ellipsis for item in items)
    at = next((i for i, item in enumerate(items) if item is Ellipsis), len(items))
    return [*items[:at], *[slice(None)] * missing, *items[at + 1 :]]


def _select_basic(node: Node, key: tuple) -> Node:
    shape = build.stand_in(node.shape)[key].shape
    items = [item for item in _spell_out(key, node.ndim) if item is not None]
    ranges = []
    for item, extent in zip(items, node.shape, strict=True):
        kept = range(extent)[item]
        ranges.append(kept if isinstance(kept, range) else range(kept, kept + 1))
    if ranges and len(ranges[0]) == 1 and capture.current() is not None:
        (node,) = _pieces_in(node, range(ranges[0][0], ranges[0][0] + 1))
        ranges[0] = range(1)
    return build.reshape(build.slice_(node, ranges), shape)


def _select_advanced(node: Node, key: tuple) -> Node:
    if any(map(_is_traced_mask, key)):
        raise TraceError(
            "a mask that depends on traced values gives an array of unknown size; "
            "write np.where(mask, x, 0) in place of x[mask]"
        )
    # NumPy itself checks the key and gives the shape of the result.
    plain_key = tuple(
        np.zeros_like(build.stand_in(tracer.as_tracer(item).shape), tracer.as_tracer(item).dtype)
        if tracer.holds_tracer(item)
        else item
        for item in key
    )
    shape = build.stand_in(node.shape)[plain_key].shape
    items = _spell_out(key, node.ndim)
    axes = [i for i, item in enumerate(items) if not (item is None or isinstance(item, slice))]
    node = _select_basic(node, tuple(slice(None) if i in axes else x for i, x in enumerate(items)))
    node = build.transpose(node, axes + [axis for axis in range(node.ndim) if axis not in axes])
    taken = _gather(node, [items[axis] for axis in axes])
    # The index's axes go first if the index arrays are apart, and else stay where those stood.
    places = [i for i, item in enumerate(key) if _is_integer(item) or not _is_basic(item)]
    if places[-1] - places[0] == len(places) - 1:
        index_ndim = taken.ndim - (node.ndim - len(axes))
        others = list(range(index_ndim, taken.ndim))
        taken = build.transpose(taken, [*others[: axes[0]], *range(index_ndim), *others[axes[0] :]])
    return build.reshape(taken, shape)


def _gather(node: Node, indices: list[Any]) -> Node:
    """Index the leading axes, giving NaN where a traced index is out of range."""
    row: Array | int = 0
    in_range: Array | None = None
    for index, extent in zip(indices, node.shape, strict=False):
        if tracer.holds_tracer(index):
            index = tracer.as_tracer(index.astype(INT64))
            valid = (index >= -extent) & (index < extent)
            in_range = valid if in_range is None else in_range & valid
        else:
            index = np.asarray(index, INT64)
        row = row * extent + np.where(index < 0, index + extent, index)
    rest = node.shape[len(indices) :]
    table = build.reshape(node, (int(np.prod(node.shape[: len(indices)])), *rest))
    if in_range is None:
        is_short = np.size(row) <= _LONGEST_LITERAL_INDEX
        return build.take(table, build.constant(row, INT64, literal=is_short))
    if node.dtype.kind != "f":
        raise TraceError(
            "a traced index into an array of integers or booleans could be out of range unseen; "
            "convert the array to float, or use np.take with mode='clip' or mode='wrap'"
        )
    in_range = in_range.reshape(in_range.shape + (1,) * len(rest))
    return where(in_range, Tracer(build.take(table, tracer.as_node(row))), np.nan).node


def _selector(key: Any) -> tuple[Callable[[Node], Node], bool]:
    """Return the function that applies a key to a node, and whether NumPy's result is a view."""
    key = key if isinstance(key, tuple) else (key,)
    if all(map(_is_basic, key)):
        return (lambda node: _select_basic(node, key)), True
    return (lambda node: _select_advanced(node, key)), False


@tracer.implements("get item")
def get_item(array: Tracer, key: Any) -> Tracer:
    select, is_view = _selector(key)
    return array.derive_view(select) if is_view else Tracer(select(array.node))


@tracer.implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Array:
    array: Array = tracer.as_tracer(a)
    array, axis = (array.ravel(), 0) if axis is None else (array, axis)
    axis = normalize_axis_index(axis, array.ndim)
    if mode == "raise":
        return array[*[slice(None)] * axis, indices].copy()
    index: Array = Tracer(tracer.as_node(indices, INT64))
    extent = array.shape[axis]
    index = {"clip": np.clip(index, 0, extent - 1), "wrap": index % extent}[mode]
    taken: Array = Tracer(build.take(tracer.as_node(np.moveaxis(array, axis, 0)), index.node))
    return np.moveaxis(taken, range(index.ndim), range(axis, axis + index.ndim))


@tracer.implements("set item")
def _set_item(array: Tracer, key: Any, value: Any) -> None:
    new = tracer.as_node(value, array.dtype)
    if _is_traced_mask(key) and new.size == 1:
        mask = key.reshape(key.shape + (1,) * (array.ndim - key.ndim))
        array.overwrite(where(mask, Tracer(new).item(), array).node)
    elif tracer.holds_tracer(key):
        raise TraceError("assignment at a traced index is not supported; use np.where")
    elif (rows := _consecutive_rows(key, array)) and new.ndim <= array.ndim - _is_integer(key):
        # Kept as a list of pieces, so that filling an array in a Python loop takes linear work.
        middle = build.broadcast(new, (len(rows), *array.shape[1:]))
        before, after = range(rows.start), range(rows.stop, len(array))
        pieces = [*_pieces_in(array.node, before), middle, *_pieces_in(array.node, after)]
        array.overwrite(build.concatenate(pieces, 0))
    else:
        _scatter(array, _positions(array.shape)[key], new)


def _consecutive_rows(key: Any, array: Tracer) -> range | None:
    if not array.ndim or not (_is_integer(key) or isinstance(key, slice)):
        return None
    build.stand_in(array.shape)[key]
    rows = range(len(array))[key]
    rows = rows if isinstance(rows, range) else range(rows, rows + 1)
    return rows if rows.step == 1 else None


def _pieces_in(node: Node, rows: range) -> list[Node]:
    """These consecutive rows, taken straight from the pieces that the node was joined from."""
    pieces, start = [], 0
    for piece in node.inputs if node.op == "concatenate" and node.attr == 0 else (node,):
        extent = piece.shape[0]
        if within := range(max(rows.start - start, 0), min(rows.stop - start, extent)):
            is_whole = len(within) == extent
            pieces.append(
                piece if is_whole else build.slice_(piece, [within, *map(range, piece.shape[1:])])
            )
        start += extent
    return pieces


@tracer.implements("write through")
def _write_through(base: Tracer, select: Callable[[Node], Node], new: Node) -> None:
    """Change the elements of `base` that one of its views shows."""
    positions = build.literal(_positions(base.shape), INT64)
    _scatter(base, _apply_view(select(positions)), new)


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _apply_view(node: Node) -> np.ndarray:
    if node.op == "constant":
        return node.value
    source = _apply_view(node.inputs[0])
    if node.op == "slice":
        return source[np.ix_(*node.attr)]
    if node.op in ("broadcast", "take"):
        raise ValueError("a broadcast array or a diagonal is read-only")
    return source.transpose(node.attr) if node.op == "transpose" else source.reshape(node.shape)


def _scatter(array: Tracer, positions: np.ndarray, new: Node) -> None:
    surplus = new.shape[: max(new.ndim - positions.ndim, 0)]
    if all(extent == 1 for extent in surplus):
        new = build.reshape(new, new.shape[len(surplus) :])
    sources = np.full(array.size, -1)
    sources[positions] = np.broadcast_to(_positions(new.shape), positions.shape)
    sources = sources.reshape(array.shape)
    if not positions.size:
        return
    if new.size == 1:
        placed = build.reshape(new, ())
    else:
        placed = build.take(build.reshape(new, -1), build.literal(np.maximum(sources, 0), INT64))
    changed = build.literal(sources >= 0, BOOL)
    array.overwrite(build.elementwise("where", changed, placed, array.node))


def rows_at(table: Any, index: Number, dtype: np.dtype) -> Array:
    """Return `table[index]` for an index that is known to be in range, plain or traced."""
    if not tracer.holds_tracer((table, index)):
        return table[index]
    rows = tracer.as_node(tracer.as_tracer(table).astype(dtype))
    return Tracer(build.take(rows, tracer.as_tracer(index).node))


@tracer.implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Array:
    edges, x = tracer.promoted(a, v, to_compare=True)

    def is_past(edge: Array, x: Array) -> Array:
        # Negated, so that a NaN sorts last.
        return ~(x <= edge) if side == "left" else ~(x < edge)

    if len(edges) <= UNROLLED:
        return is_past(edges, x[..., None]).sum(axis=-1)
    passed = np.zeros_like(x, INT32)
    for power in reversed(range(len(edges).bit_length())):
        further = passed + 2**power
        edge = rows_at(edges, further - 1, edges.dtype)
        passed = np.where((further <= len(edges)) & is_past(edge, x), further, passed)
    return passed.astype(INT64)


@tracer.implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Array:
    x, xp, fp = tracer.promoted(x, xp, fp, to_float=True)
    start = np.clip(np.searchsorted(xp, x, "right") - 1, 0, max(len(xp) - 2, 0))
    tables = (xp, fp)
    x0, x1, f0, f1 = (rows_at(table, start + step, x.dtype) for table in tables for step in (0, 1))
    # In NumPy's order of operations, so that a whole result meets a threshold as it does there.
    slope = (f1 - f0) / (x1 - x0)
    inside = slope * (x - x0) + f0
    # An infinity in either table may leave a NaN from one end, and a value from the other.
    backwards = np.where((f0 == f1) & (x < x1), f0, slope * (x - x1) + f1)
    inside = np.where(np.isnan(inside), np.where(x == x0, f0, backwards), inside)
    inside = np.where(x >= x1, f1, inside)
    inside = np.where(x < xp[0], fp[0] if left is None else left, inside)
    return np.where(x > xp[-1], fp[-1] if right is None else right, inside)


def gather(x: Array, places: np.ndarray) -> Array:
    """Return `x[..., places]`, as a slice if it is one, which costs a kernel nothing."""
    is_run = (np.diff(places) == 1).all()
    return x[..., places[0] : places[-1] + 1] if is_run else x[..., places]


def take_rows(table: Array, index: np.ndarray) -> Array:
    """Return these rows of a table. The index is an argument of the kernel, and not part of it."""
    return Tracer(build.take(tracer.as_node(table), build.constant(index, INT32, literal=False)))
