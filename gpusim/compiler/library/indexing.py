"""These functions read and write parts of an array, by slices, index arrays, masks or searches."""

import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ..frontend import capture, integers, python_numbers, tracer
from ..frontend.composite import Composite
from ..frontend.failures import current_block, deliberately, fail_where
from ..frontend.tracer import Array, Number, Tracer
from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, UNROLLED, Node, Shape, TraceError, topological_order
from .ufuncs import where

# Up to this length a plain index array is compiled in, which keeps a small array in registers.
_LONGEST_LITERAL_INDEX = 16
_MOST_PIECES = 2 * UNROLLED


def _is_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool)


def _is_traced_integer(item: Any) -> bool:
    return type(item) is Tracer and not item.ndim and item.dtype.kind in "iu"


def _is_basic(item: Any) -> bool:
    return item is None or item is Ellipsis or isinstance(item, slice) or _is_integer(item)


def _is_traced_mask(item: Any) -> bool:
    return isinstance(item, Tracer) and item.dtype == BOOL


def _is_traced_slice(item: Any) -> bool:
    return isinstance(item, slice) and tracer.holds_tracer((item.start, item.stop, item.step))


def _needs_selection(key: tuple) -> bool:
    """Return whether the key picks a number of elements that depends on traced values."""
    return any(_is_traced_mask(item) or isinstance(item, Composite) for item in key)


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
    try:
        shape = build.stand_in(node.shape)[key].shape
    except IndexError as error:
        raise deliberately(error) from None
    items = [item for item in _spell_out(key, node.ndim) if item is not None]
    ranges = []
    for item, extent in zip(items, node.shape, strict=True):
        kept = range(extent)[item]
        ranges.append(kept if isinstance(kept, range) else range(kept, kept + 1))
    if ranges and len(ranges[0]) == 1 and capture.current() is not None:
        (node,) = _pieces_in(node, range(ranges[0][0], ranges[0][0] + 1))
        ranges[0] = range(1)
    return build.reshape(build.slice_(node, ranges), shape)


class _Selector:
    """A selector applies a key to any node of one shape. Its indices are checked once, here.

    `is_valid` is what is left for the caller to check, outside a model, where nothing can fail.
    """

    def __init__(self, key: tuple, shape: Shape) -> None:
        self.is_valid: Array | None = None
        self.is_view = all(_is_basic(item) or _is_traced_integer(item) for item in key)
        self._key, self._shape = key, shape
        self._indices: list[tuple[int, Node]] = []
        if not self.is_view:
            self._prepare_arrays()
        elif tracer.holds_tracer(key) or any(map(_is_traced_slice, key)):
            self._prepare_scalars()

    def __call__(self, node: Node) -> Node:
        if not self.is_view:
            return self._select_by_arrays(node)
        for axis, index in self._indices:
            others = [each for each in range(node.ndim) if each != axis]
            node = build.take(build.transpose(node, [axis, *others]), index)
            if index.ndim:
                node = build.transpose(node, [*range(1, axis + 1), 0, *range(axis + 1, node.ndim)])
        return _select_basic(node, self._key)

    def _in_range(self, index: Array, extent: int) -> Array:
        """Return the index counted from the start, having checked it."""
        if capture.is_in_formula():
            return index
        low, high = integers.bounds(tracer.as_node(index))
        with capture.in_formula():
            if low < -extent or high >= extent:
                is_valid: Any = ((index >= -extent) & (index < extent)).all()
                fail_where(~is_valid, IndexError(f"an index is out of bounds for size {extent}"))
                if current_block() is None:
                    self.is_valid = is_valid if self.is_valid is None else self.is_valid & is_valid
            return index if low >= 0 else np.where(index < 0, index + extent, index)

    def _prepare_scalars(self) -> None:
        """Traced integers and slices are taken first, from the last axis back."""
        stand_ins = (
            0 if _is_traced_integer(item) else slice(None) if _is_traced_slice(item) else item
            for item in self._key
        )
        build.stand_in(self._shape)[tuple(stand_ins)]
        axes, rest = iter(range(len(self._shape))), []
        for item in _spell_out(self._key, len(self._shape)):
            axis = -1 if item is None else next(axes)
            if _is_traced_integer(item):
                self._indices.insert(
                    0, (axis, tracer.as_node(self._in_range(item, self._shape[axis])))
                )
            elif _is_traced_slice(item):
                self._indices.insert(
                    0, (axis, tracer.as_node(_rows_of_slice(item, self._shape[axis])))
                )
                rest.append(slice(None))
            else:
                rest.append(item)
        self._key = tuple(rest)

    def _prepare_arrays(self) -> None:
        if any(map(_is_traced_slice, self._key)):
            raise TraceError("a slice with traced ends cannot stand beside an index array")
        # NumPy itself checks the key and gives the shape of the result.
        plain_key = tuple(
            np.zeros(tracer.as_tracer(item).shape, tracer.as_tracer(item).dtype)
            if tracer.holds_tracer(item)
            else item
            for item in self._key
        )
        self._result_shape = build.stand_in(self._shape)[plain_key].shape
        items = _spell_out(self._key, len(self._shape))
        self._axes = [i for i, x in enumerate(items) if not (x is None or isinstance(x, slice))]
        self._slices = tuple(slice(None) if i in self._axes else x for i, x in enumerate(items))
        extents = build.stand_in(self._shape)[self._slices].shape
        row: Any = None
        for axis in self._axes:
            index, extent = items[axis], extents[axis]
            if tracer.holds_tracer(index):
                index = self._in_range(tracer.as_tracer(index).astype(INT64), extent)
            else:
                index = np.asarray(index, INT64)
                index = np.where(index < 0, index + extent, index)
            with capture.in_formula():
                row = index if row is None else row * extent + index
        self.has_repeats = tracer.holds_tracer(row) or len(np.unique(row)) < np.size(row)
        if tracer.holds_tracer(row):
            self._rows = tracer.as_node(row)
        else:
            self._rows = build.constant(row, INT64, literal=np.size(row) <= _LONGEST_LITERAL_INDEX)

    def _select_by_arrays(self, node: Node) -> Node:
        node, axes = _select_basic(node, self._slices), self._axes
        node = build.transpose(node, axes + [axis for axis in range(node.ndim) if axis not in axes])
        table = build.reshape(node, (math.prod(node.shape[: len(axes)]), *node.shape[len(axes) :]))
        taken, index_ndim = build.take(table, self._rows), self._rows.ndim
        # The index's axes go first if the index arrays are apart, and else stay where those stood.
        places = [i for i, item in enumerate(self._key) if _is_integer(item) or not _is_basic(item)]
        if places[-1] - places[0] == len(places) - 1:
            others = list(range(index_ndim, taken.ndim))
            order = [*others[: axes[0]], *range(index_ndim), *others[axes[0] :]]
            taken = build.transpose(taken, order)
        return build.reshape(taken, self._result_shape)

    def nan_unless_valid(self, node: Node) -> Node:
        if self.is_valid is None:
            return node
        if node.dtype.kind != "f":
            raise TraceError(
                "a traced index into an array of integers or booleans could be out of range "
                "unseen; convert the array to float, or use np.take with mode='clip' or mode='wrap'"
            )
        return tracer.as_node(where(self.is_valid, Tracer(node), np.nan))


class _SliceOfUnknownLength(TraceError):
    def __init__(self) -> None:
        super().__init__("a slice's length depends on traced values; use a mask in its place")


def _fixed_length(item: slice) -> int | None:
    """Return the distance between a slice's ends, if that is the same whatever is traced."""
    if item.start is None or item.stop is None or tracer.holds_tracer(item.step):
        return None
    start, stop = (integers.linear_form(tracer.as_node(e, INT64)) for e in (item.start, item.stop))
    span = integers.combination((1, stop), (-1, start))
    return len(range(0, span.get(None, 0), item.step or 1)) if span.keys() <= {None} else None


def _rows_of_slice(item: slice, extent: int) -> Array:
    """Return the rows of a slice such as `i:i + 2`, which the array's ends must not cut short."""
    length = _fixed_length(item)
    if length is None:
        raise _SliceOfUnknownLength
    start, stop = (Tracer(tracer.as_node(end, INT64)) for end in (item.start, item.stop))
    ends = [integers.bounds(end.node) for end in (start, stop)]
    most = extent if (item.step or 1) > 0 else extent - 1
    if not capture.is_in_formula() and any(low < 0 or high > most for low, high in ends):
        # If it depends on loop counters alone, then the points that are checked show a cut.
        sources = topological_order([start.node])
        if current_block() is None or any(n.op in ("parameter", "carry", "load") for n in sources):
            raise _SliceOfUnknownLength
        fail_where((np.minimum(start, stop) < 0) | (np.maximum(start, stop) > most), None)
    with capture.in_formula():
        return start + Tracer(build.iota((length,))) * (item.step or 1)


def _with_masks(key: Any, shape: Shape) -> Any:
    """Return the key with a mask in place of a slice whose length is traced, as in `y[:i]`."""
    items = key if isinstance(key, tuple) else (key,)
    places = [i for i, x in enumerate(items) if _is_traced_slice(x) and _fixed_length(x) is None]
    if not places:
        return key
    place, *others = places
    rest = (*items[:place], *items[place + 1 :])
    is_simple = all(_is_integer(x) or _is_traced_integer(x) for x in rest) or all(
        isinstance(x, slice) for x in rest
    )
    if others or not is_simple or items[place].step is not None or len(items) > len(shape):
        raise _SliceOfUnknownLength
    positions: Array = Tracer(build.iota(shape[place : place + 1]))
    masks = []
    for end, compare in ((items[place].start, np.greater_equal), (items[place].stop, np.less)):
        if end is not None:
            if tracer.as_tracer(end).dtype.kind == "f":
                raise TypeError("slice indices must be integers")
            # A literal, so that two masks from equal ends are seen to be equal.
            with capture.in_formula():
                masks.append(compare(positions, np.where(end < 0, end + shape[place], end)))
    mask = masks[0] if len(masks) == 1 else masks[0] & masks[1]
    return (*items[:place], mask, *items[place + 1 :]) if rest else mask


@tracer.implements("get item")
def get_item(array: Tracer, key: Any) -> Tracer:
    key = _with_masks(key, array.shape)
    items = key if isinstance(key, tuple) else (key,)
    if _needs_selection(items):
        return tracer.hook("select by mask")(array, key)
    select = _Selector(items, array.shape)
    if select.is_view and select.is_valid is None:
        return array.derive_view(select)
    return Tracer(select.nan_unless_valid(select(array.node)))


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
    key = _with_masks(key, array.shape)
    items = key if isinstance(key, tuple) else (key,)
    if _is_traced_mask(key) and not isinstance(value, Composite) and np.size(value) == 1:
        mask = key.reshape(key.shape + (1,) * (array.ndim - key.ndim))
        number = Tracer(build.reshape(_assigned(value, array), ()))
        array.overwrite(where(mask, number, array).node)
    elif _needs_selection(items) or isinstance(value, Composite):
        tracer.hook("assign by mask")(array, key, value)
    else:
        new = _assigned(value, array)
        if (rows := _consecutive_rows(key, array)) and new.ndim <= array.ndim - _is_integer(key):
            # A short array that is filled row by row is then a plain list of its rows.
            middle = build.broadcast(new, (len(rows), *array.shape[1:]))
            before, after = range(rows.start), range(rows.stop, len(array))
            pieces = [*_pieces_in(array.node, before), middle, *_pieces_in(array.node, after)]
            array.overwrite(build.concatenate(pieces, 0))
        else:
            _write(array, items, new, "set")


def _assigned(value: Any, array: Tracer) -> Node:
    """Return a value in the array's type. NumPy stores a single float as Python's `int` of it."""
    is_number = type(value) is Tracer and not value.ndim
    if is_number and value.dtype.kind == "f" and array.dtype.kind in "iu":
        value = python_numbers.to_int(value)
    return tracer.as_node(value, array.dtype)


def _write(array: Tracer, key: tuple, new: Node, how: str) -> None:
    select = _Selector(key, array.shape)
    positions = select(array.positions())
    surplus = new.shape[: max(new.ndim - positions.ndim, 0)]
    if all(extent == 1 for extent in surplus):
        new = build.reshape(new, new.shape[len(surplus) :])
    if how == "set" and (select.is_view or not select.has_repeats):
        how = "set_distinct"
    array.write_at(how, positions, select.nan_unless_valid(new))


def add_at(array: Tracer, key: Any, values: Any) -> None:
    """Add to the array in place as `np.add.at` does, once for each time that an index comes."""
    _write(array, key if isinstance(key, tuple) else (key,), _assigned(values, array), "add")


def added_at(array: Any, key: Any, values: Any) -> Array:
    """Return a copy of the array after `add_at`."""
    total = tracer.as_tracer(array).copy()
    add_at(total, key, values)
    return total


def _consecutive_rows(key: Any, array: Tracer) -> range | None:
    if not array.ndim or not (_is_integer(key) or isinstance(key, slice)) or _is_traced_slice(key):
        return None
    node = array.node
    is_updated = node.op in ("update", "carry", "pick") and node.size > UNROLLED
    if is_updated or len(node.inputs) > _MOST_PIECES or array.window or array.is_written:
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
    passed: Array = Tracer(build.broadcast(build.literal(0, INT32), x.shape))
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
