"""A `for` loop stays a loop if its items can be had by their number, which is then traced."""

import itertools
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..frontend import capture
from ..frontend.built_ins import TRACED_BUILTINS
from ..frontend.composite import Composite
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Tracer, holds_tracer
from ..ir.graph import TraceError
from ..library.selections import Selection
from . import lists
from .snapshots import UNKNOWN
from .tables import Maybe, has_gaps, unknown_length

# Iterators with an end and no effects, which can be listed in advance.
_LISTABLE: tuple[type, ...] = (
    itertools.product,
    itertools.combinations,
    itertools.combinations_with_replacement,
    itertools.permutations,
    np.ndindex,
    type({}.items()),
    type({}.values()),
)


@dataclass
class Numbered:
    """`length()` may be traced, and may change as the loop runs. `get` takes an item's number."""

    length: Callable[[], Any]
    get: Callable[[Any], Any]
    # Whether an item may be a `Maybe`, which its number would then not count.
    has_gaps: bool = False

    def __iter__(self) -> Any:
        if self.has_gaps:
            raise unknown_length()
        numbers = itertools.takewhile(lambda number: number < self.length(), itertools.count())
        return map(self.get, numbers)


def numbered(value: Any) -> Numbered | None:
    if isinstance(value, Numbered):
        return value
    if isinstance(value, Composite) and hasattr(type(value), "numbered"):
        return value.numbered()  # type: ignore[attr-defined]
    if isinstance(value, range):
        return _range(value.start, value.stop, value.step)
    if isinstance(value, _LISTABLE) or (capture.is_column(value) and value.ndim == 1):
        value = list(value)
    if has_gaps(value):
        items = list(value)
        return Numbered(items.__len__, lambda number: lists.item_with_gaps(items, number), True)
    if isinstance(value, Selection):
        if value.axis:
            return None
        values, mask = value.candidates, value.mask
        return Numbered(values.__len__, lambda n: Maybe(values[n], mask[n]), has_gaps=True)
    is_array = isinstance(value, np.ndarray | Tracer | Composite) and getattr(value, "ndim", 0) > 0
    if is_array or type(value) in (list, tuple) or type(value).__name__ == "list":
        return Numbered(lambda: lists.length(value), lambda number: lists.item(value, number))
    return None


def _integer(value: Any) -> Any:
    if not holds_tracer(value):
        return operator.index(value)
    if value.ndim or value.dtype.kind == "f":
        raise TypeError("range() takes integers")
    return as_python(value.astype(int))


def _range(*ends: Any) -> Numbered:
    start, stop, step = map(_integer, (*((0, *ends) if len(ends) == 1 else ends), 1)[:3])
    if holds_tracer((start, stop, step)):
        # A step of zero fails in the division, as it does in `range`.
        is_plain = not holds_tracer(step) and step == 1
        count = stop - start if is_plain else -((start - stop) // step)
    else:
        count = len(range(start, stop, step))

    def get(number: Any) -> Any:
        offset = number if type(step) is int and step == 1 else number * step
        return offset if type(start) is int and start == 0 else start + offset

    return Numbered(lambda: count, get)


def iterable(function: Any, *args: Any, **options: Any) -> Any:
    """Return `function(*args)`, or its numbered form if it is `range`, `zip` or their kin."""
    if function is range and 1 <= len(args) <= 3:
        return _range(*args) if holds_tracer(args) else range(*args)
    if function not in (zip, enumerate, reversed) or not args:
        return function(*args, **options)
    sources = args if function is zip else args[:1]
    if any(has_gaps(each) or getattr(each, "has_gaps", False) for each in sources):
        raise unknown_length()
    if any(isinstance(each, _LISTABLE) for each in sources) and function is not enumerate:
        return function(*args, **options)
    parts: list[Any] = [numbered(each) for each in sources]
    if None in parts:
        return function(*args, **options)
    if any(part.has_gaps for part in parts):
        raise unknown_length()
    first = parts[0]
    if function is reversed:
        count = first.length()
        return Numbered(lambda: count, lambda number: first.get(count - 1 - number))
    if function is enumerate:
        start = args[1] if len(args) > 1 else options.get("start", 0)
        return Numbered(first.length, lambda n: (n + start if start else n, first.get(n)))
    if options.get("strict") and len({operator.index(part.length()) for part in parts}) > 1:
        return function(*args, **options)
    return Numbered(
        lambda: TRACED_BUILTINS["min"]([part.length() for part in parts]),
        lambda number: tuple(part.get(number) for part in parts),
    )


class _FrameRow:
    """This is the row of a DataFrame at a traced number, whose fields are read by name."""

    def __init__(self, columns: dict[str, list[Any]], number: Any) -> None:
        self._columns, self._number = columns, number

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str) or name not in self._columns:
            raise TraceError("in a long loop, a DataFrame's row is read by one name at a time")
        return lists.item(self._columns[name], self._number)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        # A Series's own attributes, such as `size` and `name`, hide the columns of those names.
        return self[None if hasattr(sys.modules["pandas"].Series, name) else name]

    def __iter__(self) -> Any:
        return self[None]


def rows_of(method: Any, *args: Any, **options: Any) -> Any:
    """Return `method(*args)`, or its numbered form if it goes through a DataFrame's rows."""
    rows, table = method(*args, **options), getattr(method, "__self__", None)
    if table is None or not capture.is_column(table) or not table.columns.is_unique:
        return rows
    if method.__name__ == "itertuples":
        return list(rows)
    labels, values = list(table.index), table.to_numpy()
    columns = {name: list(values[:, place]) for place, name in enumerate(table.columns)}
    has_numbers = table.index.dtype.kind in "iuf"

    def get(number: Any) -> Any:
        if type(number) is Tracer:
            label = lists.item(labels, number) if has_numbers else UNKNOWN
            return label, _FrameRow(columns, number)
        return labels[number], table.iloc[number]

    return Numbered(labels.__len__, get)
