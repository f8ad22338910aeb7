"""Python's `sorted` gives a list of traced numbers, or of tuples of them, in a stable order."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..frontend.failures import fail_where
from ..frontend.python_numbers import as_python, flag_node, python_flag
from ..frontend.tracer import Array, Flag, Tracer, as_node, as_tracer, holds_tracer, implements
from ..ir import build
from ..ir.graph import INT32, TraceError
from .complex_numbers import ComplexArray
from .selections import Selection, unknown_size


@implements(sorted)
def traced_sorted(
    iterable: Iterable[Any], /, *, key: Callable[[Any], Any] | None = None, reverse: Any = False
) -> list[Any]:
    """Return what `sorted` returns, by a network that is the same in every lane."""
    is_descending = bool(reverse)
    if isinstance(iterable, Selection):
        raise unknown_size("sorted cannot make a list of it (np.sort can take it)")
    if key is None and isinstance(iterable, Tracer) and iterable.ndim == 1 and len(iterable):
        return list(_rows(iterable, _order_of([iterable], is_descending)))
    items = list(iterable)
    keys = items if key is None else [key(item) for item in items]
    if len(items) < 2 or not holds_tracer(keys):
        order = sorted(range(len(items)), key=keys.__getitem__, reverse=is_descending)
        return [items[place] for place in order]
    return _in_order(items, _order_of(_columns(keys), is_descending))


def _is_number(item: Any) -> bool:
    if isinstance(item, Tracer):
        return not item.ndim
    return isinstance(item, int | float | np.integer | np.floating | np.bool_)


def _columns(keys: Sequence[Any]) -> list[Array]:
    """Return an array for each place in the keys, with the one that is compared first in front."""
    if all(map(_is_number, keys)):
        return [as_tracer(list(keys))]
    are_alike = any(all(isinstance(key, kind) for key in keys) for kind in (tuple, list))
    if not are_alike or len({len(key) for key in keys}) > 1:
        raise TraceError("sorted can compare only real numbers, or tuples of them of one length")
    return [column for place in zip(*keys, strict=True) for column in _columns(place)]


def _order_of(columns: list[Array], is_descending: bool) -> Array:
    count = len(columns[0])
    if count == 2 and len(columns) == 1:
        # Python makes this one comparison, so a NaN needs no care.
        first, second = columns[0]
        return np.where(first < second if is_descending else second < first, [1, 0], [0, 1])
    # Reversing before and after keeps equal items in their first order.
    step = -1 if is_descending else 1
    columns = [column[::step] for column in columns]
    order = np.lexsort(tuple(columns[::-1]))
    _fail_where_unordered([_rows(column, order) for column in columns])
    return count - 1 - order[::-1] if is_descending else order


def _fail_where_unordered(ranked: list[Array]) -> None:
    """Fail where a NaN would be compared with a number.

    Python's order then depends on which comparisons its own algorithm makes.
    """
    if len(ranked[0]) < 2:
        return
    if len(ranked) == 1 and ranked[0].dtype.kind == "f":
        fail_where(np.isnan(ranked[0][-1]) & ~np.isnan(ranked[0][0]), None)
        return
    is_tied: Flag = True
    for column in ranked:
        if column.dtype.kind == "f":
            fail_where(np.any(is_tied & np.isnan(column[1:])), None)
        is_tied = is_tied & (column[1:] == column[:-1])


def _rows(table: Array, order: Array) -> Array:
    return Tracer(build.take(as_node(table), as_node(order, INT32)))


def _in_order(items: Sequence[Any], order: Array) -> list[Any]:
    """Return the items in this traced order."""
    first = items[0]
    if all(item is first for item in items):
        return list(items)
    if all(map(_is_number, items)):
        return _numbers_in_order(items, order)
    if all(isinstance(item, ComplexArray) and not item.ndim for item in items):
        parts = zip(*(item.parts() for item in items), strict=True)
        return list(map(ComplexArray, *(_numbers_in_order(each, order) for each in parts)))
    if all(isinstance(item, Tracer | np.ndarray) and item.shape == first.shape for item in items):
        return _arrays_in_order(items, order)
    is_tuple = isinstance(first, tuple)
    if not is_tuple or any(type(i) is not type(first) or len(i) != len(first) for i in items):
        raise TraceError("sorted can move only numbers, arrays of one shape, and tuples of them")
    columns = [_in_order(column, order) for column in zip(*items, strict=True)]
    make = getattr(type(first), "_make", tuple)
    return [make(row) for row in zip(*columns, strict=True)]


def _numbers_in_order(items: Sequence[Any], order: Array) -> list[Any]:
    numbers, flags = _rows(as_tracer(list(items)), order), list(map(python_flag, items))
    if all(flag is flags[0] for flag in flags):
        return [as_python(number, flags[0]) for number in numbers]
    moved = _rows(as_tracer([Tracer(flag_node(flag)) for flag in flags]), order)
    return [as_python(number, as_node(flag)) for number, flag in zip(numbers, moved, strict=True)]


def _arrays_in_order(items: Sequence[Any], order: Array) -> list[Any]:
    """Python's list holds the arrays themselves, so these copies refuse a change in place."""
    table = _rows(as_tracer(list(items)), order)
    return [np.broadcast_to(row, row.shape) for row in table]
