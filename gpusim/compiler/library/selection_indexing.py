"""These functions read and write an array through a traced mask, and index what it selects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ..frontend import capture, tracer
from ..frontend.composite import Composite
from ..frontend.failures import fail_where
from ..frontend.tracer import Array, Tracer
from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, TraceError
from .composite_arrays import overwrite
from .indexing import added_at
from .masked_reductions import filled
from .selections import Selection, as_array, shared_mask, unknown_size
from .ufuncs import where

_WHOLE = slice(None)


def _is_whole(item: Any) -> bool:
    return isinstance(item, slice) and all(x is None for x in (item.start, item.stop, item.step))


def _is_mask(item: Any) -> bool:
    return isinstance(item, Tracer | Selection) and item.dtype == BOOL


def _is_integer(item: Any) -> bool:
    if isinstance(item, Tracer):
        return not item.ndim and item.dtype.kind in "iu"
    return isinstance(item, int | np.integer) and not isinstance(item, bool)


def _is_basic(item: Any) -> bool:
    if isinstance(item, slice):
        return not tracer.holds_tracer((item.start, item.stop, item.step))
    return item is None or _is_integer(item)


def _axes_used(item: Any) -> int:
    if item is None or item is Ellipsis:
        return 0
    if _is_mask(item):
        return item.ndim
    is_plain = not (isinstance(item, slice) or tracer.holds_tracer(item))
    return np.ndim(item) if is_plain and np.asarray(item).dtype == BOOL else 1


def _without_ellipsis(key: Any, ndim: int) -> list[Any]:
    """Return the key's items, with a slice for each axis that it leaves out."""
    items = list(key) if isinstance(key, tuple) else [key]
    items = [as_array(i) if isinstance(i, list) and tracer.holds_tracer(i) else i for i in items]
    missing = ndim - sum(map(_axes_used, items))
    if missing < 0:
        raise IndexError(f"too many indices for an array with {ndim} axes")
    at = next((place for place, item in enumerate(items) if item is Ellipsis), len(items))
    if not missing and 0 < at < len(items) - 1:
        raise unknown_size("its index cannot have an ellipsis that stands for no axis")
    return [*items[:at], *[_WHOLE] * missing, *items[at + 1 :]]


def moved_axis(shape_for: Callable[[int], tuple[int, ...]]) -> int:
    """Return the selected axis of a result, given its shape for any selected length."""
    pairs = list(zip(shape_for(2), shape_for(3), strict=True))
    changing = [axis for axis, (short, long) in enumerate(pairs) if short != long]
    if len(changing) != 1 or pairs[changing[0]] != (2, 3):
        raise unknown_size("its axis cannot be merged with another")
    return changing[0]


def stand_in(selection: Selection, length: int) -> np.ndarray:
    """Return an array with the shape that the selection has when it keeps this many."""
    shape = list(selection.candidates.shape)
    shape[selection.axis] = length
    return build.stand_in(tuple(shape))


def _plain_key(items: list[Any], length: int) -> tuple:
    """Return a key that gives the same shape, for selected indices of this length."""
    shapes = (stand_in(i, length) if isinstance(i, Selection) else i for i in items)
    return tuple(
        np.zeros(like.shape, int) if tracer.holds_tracer(item) else item
        for item, like in zip(items, shapes, strict=True)
    )


class _MaskedKey:
    """This is a key with one traced mask, among integers and slices."""

    def __init__(self, items: list[Any], shape: tuple[int, ...]) -> None:
        place = next(place for place, item in enumerate(items) if _is_mask(item))
        before, self._mask, after = items[:place], items[place], items[place + 1 :]
        if isinstance(self._mask, Selection) or not all(map(_is_basic, before + after)):
            raise unknown_size("it can share an index only with integers and slices")
        start = sum(map(_axes_used, before))
        if not self._mask.ndim:
            raise unknown_size("it must have at least one axis")
        if self._mask.shape != shape[start : start + self._mask.ndim]:
            raise IndexError(f"a mask of shape {self._mask.shape} does not match shape {shape}")
        self._basic = (*before, *[_WHOLE] * self._mask.ndim, *after)
        self._axis = sum(not _is_integer(item) for item in before)
        # NumPy puts the selected axis first if a slice parts the mask from an integer.
        places = [i for i, item in enumerate(items) if i == place or _is_integer(item)]
        self.goes_first = places[-1] - places[0] >= len(places)

    def block_of(self, array: Array) -> Array:
        """Return the view that the key gives with slices in place of the mask."""
        return array if all(map(_is_whole, self._basic)) else array[self._basic]

    def selection_from(self, block: Array) -> Selection:
        """Return the selection from a copy of the block."""
        before, after = block.shape[: self._axis], block.shape[self._axis + self._mask.ndim :]
        merged = block.reshape(*before, self._mask.size, *after)
        axis = 0 if self.goes_first else self._axis
        return Selection(np.moveaxis(merged, self._axis, axis).copy(), self._mask.ravel(), axis)

    def block_from(self, selection: Selection, shape: tuple[int, ...]) -> Array:
        return np.moveaxis(selection.candidates, selection.axis, self._axis).reshape(shape)


def _with_masks_for_positions(items: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Return the key with a mask in place of what `np.nonzero` made of it, if that is there."""
    places = [place for place, item in enumerate(items) if isinstance(item, Selection)]
    if not places or places[-1] - places[0] >= len(places):
        return items
    before, after = items[: places[0]], items[places[-1] + 1 :]
    extents = shape[sum(map(_axes_used, before)) :][: len(places)]
    nodes = [tracer.as_node(items[place].candidates) for place in places]
    if any(node.op != "constant" or node.dtype.kind != "i" for node in nodes):
        return items
    expected = np.indices(extents).reshape(len(extents), -1)
    are_positions = all(np.array_equal(n.value, e) for n, e in zip(nodes, expected, strict=True))
    if not are_positions or not all(map(_is_basic, before + after)):
        return items
    return [*before, shared_mask([items[place] for place in places]).mask.reshape(extents), *after]


def _parsed(array: Array, key: Any) -> list[Any]:
    return _with_masks_for_positions(_without_ellipsis(key, array.ndim), array.shape)


@tracer.implements("select by mask")
def select_by_mask(array: Any, key: Any) -> Selection:
    """Return `array[key]`, where the key holds a traced mask or selected indices."""
    array = as_array(array)
    items = _parsed(array, key)
    if any(map(_is_mask, items)):
        masked = _MaskedKey(items, array.shape)
        return masked.selection_from(masked.block_of(array))
    first = shared_mask([item for item in items if isinstance(item, Selection)])
    if not all(_is_basic(i) or (isinstance(i, Selection) and i.ndim == 1) for i in items):
        raise unknown_size("it can share an index only with integers and slices")
    whole = build.stand_in(array.shape)
    axis = moved_axis(lambda length: whole[_plain_key(items, length)].shape)
    in_range = [filled(i.candidates, i.mask, 0) if isinstance(i, Selection) else i for i in items]
    return Selection(array[tuple(in_range)], first.mask, axis)


@tracer.implements("assign by mask")
def assign_by_mask(array: Array, key: Any, value: Any) -> None:
    """Do `array[key] = value`, where the key holds a traced mask or selected indices."""
    items = _parsed(array, key)
    if any(map(_is_mask, items)):
        masked = _MaskedKey(items, array.shape)
        block = masked.block_of(array)
        selection = masked.selection_from(block)
        selection.assign(value)
        overwrite(block, masked.block_from(selection, block.shape))
    elif items and isinstance(items[0], Selection) and all(map(_is_whole, items[1:])):
        selection = select_by_mask(array, key)
        selection.assign(value)
        # The candidates that are not kept go to a spare row.
        rows, length = items[0].candidates, len(array)
        padded = np.concatenate([array, array[:1]])
        rows = np.where(items[0].mask, np.where(rows < 0, rows + length, rows), length)
        _fail_outside(filled(items[0].candidates, items[0].mask, 0), length)
        padded[rows] = selection.candidates
        overwrite(array, padded[:-1])
    elif isinstance(value, Selection) or any(isinstance(item, Selection) for item in items):
        raise unknown_size("it can be assigned only through the same mask")
    else:
        raise TraceError("it stores complex numbers in a real array; make it with dtype=complex")


def _fail_outside(index: Any, length: Any) -> None:
    fail_where((index < -length) | (index >= length), IndexError("index is out of bounds"))


def positions_of_kept(mask: Array) -> Array:
    """Return the places where the mask holds, in order, and then zeros."""
    with capture.in_formula():
        ranks = np.maximum(np.cumsum(mask, dtype=INT32) - 1, 0)
        places = np.where(mask, np.arange(len(mask), dtype=INT32), 0)
        return added_at(np.zeros_like(places), ranks, places)


def leading(length: Array, extent: int) -> Array:
    """Return a mask that holds at the first `length` of `extent` places."""
    return np.arange(extent) < length


def _position_of(mask: Array, rank: Any) -> Array:
    """Return the place of the kept element of this rank, which counts from the end if negative."""
    count, places = mask.sum(), np.arange(len(mask))
    if not tracer.holds_tracer(rank) and np.ndim(rank) == 0 and rank in (0, -1):
        fail_where(~mask.any(), IndexError(f"index {rank} is out of bounds for size 0"))
        if rank == 0:
            return np.where(mask, places, len(mask) - 1).min()
        return np.where(mask, places, 0).max()
    rank = as_array(rank)
    if rank.dtype.kind not in "iu":
        raise unknown_size("it cannot be indexed by a mask of fixed size")
    _fail_outside(rank, count)
    return np.take(positions_of_kept(mask), np.where(rank < 0, rank + count, rank), mode="clip")


def _rows_as_view(array: Array, rows: Array, axis: int) -> Array:
    """Return these rows as a read-only view, which follows changes to the array."""
    if isinstance(array, Composite):
        return array.with_parts([_rows_as_view(part, rows, axis) for part in array.parts()])
    moved, node = tracer.as_tracer(np.moveaxis(array, axis, 0)), tracer.as_node(rows)
    view = moved.derive_view(lambda table: build.take(table, node), read_only=True)
    return np.moveaxis(view, 0, axis)


def _sliced(selection: Selection, part: slice) -> Selection:
    """Return a slice along the selected axis, with its elements moved to the front.

    Slices that drop equally many, such as `[1:]` and `[:-1]`, then have the same mask.
    """
    mask, count = selection.mask, selection.mask.sum()
    step = 1 if part.step is None else part.step
    if tracer.holds_tracer(step) or not step:
        raise unknown_size("a slice of it needs a fixed step")
    bounds = (part.start, part.stop)
    if not all(bound is None or _is_integer(bound) for bound in bounds):
        raise TypeError("slice indices must be integers or None")
    is_trimmed = step == 1 and not tracer.holds_tracer(bounds)
    with capture.in_formula():
        if is_trimmed and (part.start or 0) >= 0 and (part.stop is None or part.stop < 0):
            start = part.start or 0
            length = count - int(start - (part.stop or 0))
        else:
            ends = (0, count) if step > 0 else (-1, count - 1)
            start, stop = (
                default if end is None else np.clip(np.where(end < 0, end + count, end), *ends)
                for end, default in zip(bounds, ends[:: np.sign(step)], strict=True)
            )
            length = -((start - stop) // step)
        ranks = start + step * np.arange(len(mask))
        rows = np.take(positions_of_kept(mask), ranks, mode="clip")
        values = _rows_as_view(selection.candidates, rows, selection.axis)
        return Selection(values, leading(length, len(mask)), selection.axis)


def _split_key(selection: Selection, key: Any) -> tuple[list[Any], int]:
    """Return the key's items, and the place of the one that indexes the selected axis."""
    items, axis = _without_ellipsis(key, selection.ndim), 0
    for place, item in enumerate(items):
        axis += _axes_used(item)
        if axis > selection.axis:
            others = items[:place] + items[place + 1 :]
            if any(_is_mask(other) or isinstance(other, Selection) for other in others):
                break
            return items, place
    raise unknown_size("its other axes cannot have a traced mask")


def _narrowed(selection: Selection, inner: Any) -> Selection:
    """Return the part of a selection that a mask computed from it keeps, on the same candidates."""
    if not isinstance(inner, Selection) or inner.axis != selection.axis:
        raise unknown_size("it cannot be indexed by a mask of fixed size")
    shared_mask([selection, inner])
    if inner.ndim > 1:
        raise unknown_size("it cannot be indexed by a mask with several axes")
    return Selection(selection.candidates, selection.mask & inner.candidates, selection.axis)


@Selection.implements("get item")
def _get_item(selection: Selection, key: Any) -> Any:
    items, place = _split_key(selection, key)
    item, before, after = items[place], items[:place], items[place + 1 :]
    if isinstance(item, slice):
        selection = selection if _is_whole(item) else _sliced(selection, item)
        items = [*before, _WHOLE, *after]
        axis = moved_axis(lambda n: stand_in(selection, n)[_plain_key(items, n)].shape)
        return Selection(selection.candidates[tuple(items)], selection.mask, axis)
    if _is_mask(item):
        return select_by_mask(
            selection.candidates, (*before, _narrowed(selection, item).mask, *after)
        )
    state = capture.current()
    if state is not None and len(selection.mask) in state.columns:
        raise TraceError(
            "an integer is a label on a pandas column and a position on an array; "
            "convert the column with to_numpy()"
        )
    if isinstance(item, Selection):
        ranks = filled(item.candidates, item.spread_mask, 0)
        count = selection.mask.sum()
        _fail_outside(ranks, np.where(item.mask.any(), count, 1))
        ranks = np.where(ranks < 0, ranks + count, ranks)
        places = item.holding(np.take(positions_of_kept(selection.mask), ranks, mode="clip"))
        return select_by_mask(selection.candidates, (*before, places, *after))
    return selection.candidates[*before, _position_of(selection.mask, item), *after]


@Selection.implements("set item")
def _set_item(selection: Selection, key: Any, value: Any) -> None:
    items, place = _split_key(selection, key)
    item = items[place]
    if _is_whole(item):
        items[place] = selection.mask
    elif _is_mask(item):
        items[place] = _narrowed(selection, item).mask
    elif _is_integer(item):
        items[place] = _position_of(selection.mask, item)
    else:
        raise unknown_size("a slice or a list of its elements cannot be assigned")
    if _is_whole(item) and _MaskedKey(items, selection.candidates.shape).goes_first:
        raise unknown_size("it cannot be assigned at this index")
    selection.candidates[tuple(items)] = value


@tracer.implements(np.nonzero)
def _nonzero(a: Any) -> tuple[Selection, ...]:
    array = tracer.as_tracer(a)
    if not array.ndim:
        raise ValueError("nonzero needs an array with at least one axis")
    mask = array.astype(bool).ravel()
    return tuple(Selection(places.ravel(), mask) for places in np.indices(array.shape, INT64))


@Selection.implements(np.nonzero)
def _nonzero_of_selection(a: Selection) -> tuple[Selection]:
    if a.ndim > 1:
        raise unknown_size("nonzero takes it only as a vector")
    return (Selection(np.cumsum(a.mask) - 1, a.mask & (a.candidates != 0)),)


@tracer.implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    return where(condition, *choices) if choices else _nonzero(condition)


@tracer.implements(np.flatnonzero)
@Selection.implements(np.flatnonzero)
def _flatnonzero(a: Any) -> Any:
    return np.nonzero(np.ravel(a if isinstance(a, Selection) else as_array(a)))[0]


@tracer.implements(np.argwhere)
def _argwhere(a: Any) -> Any:
    return np.stack(_nonzero(a), axis=1)


@tracer.implements(np.compress)
def _compress(condition: Any, a: Any, axis: int | None = None) -> Any:
    array, axis = (as_array(a).ravel(), 0) if axis is None else (as_array(a), axis)
    mask = as_array(condition).astype(bool) if tracer.holds_tracer(condition) else condition
    if np.ndim(mask) != 1:
        raise ValueError("condition must be a 1-d array")
    mask = mask if isinstance(mask, Tracer) else np.asarray(mask, bool)
    key: list[Any] = [_WHOLE] * normalize_axis_index(axis, array.ndim)
    return array[*key, mask]


@tracer.implements(np.extract)
def _extract(condition: Any, arr: Any) -> Any:
    return _compress(np.ravel(tracer.as_operand(condition)), arr)


@tracer.implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Array:
    points = tracer.as_tracer(x)
    conditions = tracer.as_tracer(condlist).astype(bool)
    if conditions.ndim == 0 or (conditions.ndim == 1 and points.ndim):
        conditions = conditions[None]
    masks = list(conditions)
    if len(funclist) == len(masks) + 1:
        masks.append(~conditions.any(axis=0))
    if len(funclist) != len(masks):
        raise ValueError(f"{len(masks)} conditions need as many functions, or one more")
    if points.shape != masks[0].shape:
        raise TraceError("piecewise needs conditions with the shape of its argument")
    result = np.zeros_like(points).ravel().copy()
    for mask, piece in zip(map(np.ravel, masks), funclist, strict=True):
        value = piece(points.ravel()[mask], *args, **options) if callable(piece) else piece
        assign_by_mask(result, mask, value)
    return result.reshape(points.shape).copy()
