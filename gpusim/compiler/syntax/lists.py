"""Lists are read and written at traced indices here, and grow inside loops that stay loops."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..frontend import capture
from ..frontend.control_flow import as_condition
from ..frontend.failures import deliberately, fail_where
from ..frontend.integers import bounds
from ..frontend.python_numbers import as_python, python_flag
from ..frontend.tracer import Tracer, as_node, as_tracer, common_dtype, is_traced_key, part_of_plain
from ..ir.graph import INT64, NeedsTracedArrays, TraceError
from .merging import LONGEST_LISTED, Merger, read
from .snapshots import TraceSnapshot, is_outside, watch
from .summaries import ListSummary, summary_in
from .tables import as_selection, has_gaps, is_numeric, table_of, unknown_length


class NeedsArray(TraceError):
    """The loop that holds this list should carry its items as one array, of this type at least."""

    def __init__(self, items: list[Any], dtype: np.dtype | None = None) -> None:
        super().__init__("it reads or writes a long list at a traced index; use an array")
        self.items, self.dtype = items, dtype


@dataclass(eq=False)
class EarlierItems:
    """In a loop's body, this is the first item of a list, and stands for all that it held before.

    They are the first `count` rows of `values`, which is None if the body only appends.
    """

    count: Any
    values: Tracer | None = None
    is_python: bool = False
    # Whether every number that the body has stored is one of Python's.
    stores_python: bool = True

    def __gpusim_reachable__(self) -> Iterator[Any]:
        yield self.values

    def _refuse(self, *_: Any) -> Any:
        raise TraceError("inside a loop, a list that it changes can only be indexed or appended to")

    __eq__ = __bool__ = __array__ = _refuse
    __hash__ = None  # type: ignore[assignment]

    def store(self, owner: list[Any], index: Any, value: Any) -> None:
        if self.values is None:
            raise NeedsArray(owner)
        if not is_numeric(value) or np.shape(value) != self.values.shape[1:]:
            raise TraceError("a list that a loop both reads and changes must hold like numbers")
        dtype = common_dtype([self.values, as_tracer(value)])
        if dtype != self.values.dtype:
            raise NeedsArray(owner, dtype)
        self.stores_python &= python_flag(value) is True
        with capture.in_formula():
            self.values[index] = value


def is_open(value: Any) -> bool:
    """Return whether this is a list that the present loop changes."""
    return type(value) is list and bool(value) and type(value[0]) is EarlierItems


def length(items: Any) -> Any:
    if (summary := summary_in(items)) is not None:
        return summary.count
    if is_open(items):
        if items[0].count is None:
            raise unknown_length()
        return items[0].count + length(items[1:])
    if has_gaps(items):
        return as_python(Tracer(table_of(items).columns[-1]).sum())
    return len(items)


def _from_start(index: Any, count: Any) -> Any:
    """Return a list's index counted from its start, having checked it."""
    if not isinstance(index, int | np.integer | Tracer) or as_tracer(index).dtype.kind == "f":
        raise TypeError("list indices must be integers")
    index = Tracer(as_node(index, INT64)).reshape(())
    (low, high), least = bounds(index.node), bounds(as_node(count))[0]
    if low < -least or high >= least:
        fail_where((index < -count) | (index >= count), IndexError("list index out of range"))
    return (
        index
        if low >= 0
        else index + count
        if high < 0
        else np.where(index < 0, index + count, index)
    )


def item(container: Any, key: Any) -> Any:
    """Return `container[key]`."""
    if type(container) is Tracer:
        return container[key]
    if type(container) is list and container and type(container[0]) is ListSummary:
        return summary_in(container)[key]  # type: ignore[index]
    if is_open(container):
        return _item_of_open(container, key)
    if has_gaps(container):
        return as_selection(container)[key]
    if not is_traced_key(key):
        try:
            return read(container[key])
        except LookupError as error:
            if isinstance(container, list | tuple | dict | np.ndarray):
                deliberately(error)
            raise
    is_number = type(key) is Tracer and not key.ndim
    is_series = capture.is_column(container) and container.ndim == 1
    if is_number and is_series and capture.is_in_order(container):
        # The index holds labels, among which there is no negative one.
        fail_where((key < 0) | (key >= len(container)), KeyError("a traced label"))
        return as_tracer(container.to_numpy())[key]
    if isinstance(container, np.ndarray) and is_numeric(container):
        return part_of_plain(container, key)
    if isinstance(container, list | tuple | range) and container:
        if isinstance(key, slice):
            table = table_of(container)
            if table.column is not None and type(part := Tracer(table.column)[key]) is Tracer:
                rows = table.with_columns([part.node]).rows(len(part))
                return watch(rows) if isinstance(container, list) else tuple(rows)
        else:
            return watch(table_of(container).at(as_node(_from_start(key, len(container)))))
    if isinstance(container, dict) and is_number and container:
        matches = np.equal(list(container), key)
        fail_where(~matches.any(), KeyError("a traced key") if type(container) is dict else None)
        return watch(table_of(list(container.values())).at(as_node(matches.argmax())))
    return container[key]


def _item_of_open(items: list[Any], key: Any) -> Any:
    earlier, recent = items[0], items[1:]
    if has_gaps(recent):
        raise unknown_length()
    if type(key) is int and -len(recent) <= key < 0:
        return recent[key]
    if earlier.values is None:
        raise NeedsArray(items)
    if isinstance(key, slice):
        return _last_items(items, key)
    index = _from_start(key, length(items))
    with capture.in_formula():
        value = as_python(earlier.values[index], earlier.is_python)
    for place, later in enumerate(recent):
        value = Merger(as_condition(index == earlier.count + place)).value(later, value)
    return watch(value)


def _last_items(items: list[Any], key: slice) -> list[Any]:
    """Return a slice such as `[-3:]`, if the list is never shorter than that."""
    is_tail = type(key.start) is int and key.start < 0 and key.stop is None and key.step is None
    if not is_tail or bounds(as_node(length(items)))[0] < -key.start:
        raise unknown_length()
    return [_item_of_open(items, place) for place in range(key.start, 0)]


class _ListTarget:
    """This stands for a list on the left of an assignment."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    def __getitem__(self, key: Any) -> Any:
        return item(self._items, key)

    def __delitem__(self, key: Any) -> None:
        if is_open(self._items) or has_gaps(self._items):
            raise unknown_length()
        del self._items[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        items = self._items
        if has_gaps(items) or (is_open(items) and len(items) > 1):
            raise unknown_length()
        if is_open(items):
            items[0].store(items, _from_start(key, items[0].count), value)
        elif type(key) is not Tracer:
            items[key] = value
        elif is_outside(items):
            raise TraceError("it writes to a list from outside at a traced index; use a local one")
        elif len(items) > LONGEST_LISTED:
            raise NeedsArray(items)
        else:
            index, before = _from_start(key, len(items)), TraceSnapshot([items, value])
            for place, old in enumerate(items):
                items[place] = Merger(as_condition(index == place), before).value(value, old)


class _ArrayTarget:
    """This stands for a plain array, which must be traced if a traced value is written to it."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    def __getitem__(self, key: Any) -> Any:
        if is_traced_key(key):
            raise NeedsTracedArrays(self._array)
        return self._array[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        if is_traced_key(key) or (is_traced_key(value) and self._array.dtype != object):
            raise NeedsTracedArrays(self._array)
        self._array[key] = value


def target(container: Any) -> Any:
    """Return what takes the place of `container` in `container[key] = value`."""
    if type(container) is list:
        if container and type(container[0]) is ListSummary:
            raise unknown_length()
        return _ListTarget(container)
    return _ArrayTarget(container) if isinstance(container, np.ndarray) else container


def item_with_gaps(items: list[Any], place: Any) -> Any:
    """Return what a list holds at this place, counting the items that may not be there."""
    return watch(table_of(items).at(as_node(place))) if type(place) is Tracer else items[place]
