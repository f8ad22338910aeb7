"""A long list of like items is kept as a table, so that the graph does not grow with its length."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..frontend.composite import Composite, claimant
from ..frontend.memory import TableRow
from ..frontend.python_numbers import as_python, python_flag
from ..frontend.tracer import Tracer, apply_function, as_node, hook
from ..ir import build
from ..ir.graph import BOOL, UNROLLED, Node, TraceError
from .snapshots import contents, is_users_object, put

NUMBERS = (bool, int, float, np.integer, np.floating, np.bool_)


class Maybe(Composite):
    """This item of a list is there only in some lanes, since a branch appended it."""

    precedence = 100

    def __init__(self, value: Any, is_present: Any) -> None:
        self.value, self.is_present = value, is_present

    def parts(self) -> tuple[Any, Any]:
        return self.value, self.is_present

    def with_parts(self, parts: Sequence[Any]) -> Maybe:
        return Maybe(*parts)

    @classmethod
    def apply_ufunc(cls, name: str, method: str, *inputs: Any, **options: Any) -> Any:
        selections = [as_selection(each) for each in inputs]
        return (claimant(selections) or cls).apply_ufunc(name, method, *selections, **options)

    @classmethod
    def apply_function(cls, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        return apply_function(function, [as_selection(each) for each in args], options)

    def __bool__(self) -> bool:
        raise unknown_length()


def unknown_length() -> TraceError:
    return TraceError("a list whose length depends on traced values cannot be used in this way")


def has_gaps(value: Any) -> bool:
    return isinstance(value, list | tuple) and Maybe in map(type, value)


def as_selection(items: Any) -> Any:
    """Return a list with gaps as a masked array of its items, and anything else as it is."""
    if not has_gaps(items):
        if claimant([items]) is Maybe:
            raise unknown_length()
        return items
    values, is_present = table_of(items).members
    if values.column is None:
        raise unknown_length()
    return hook("selection")(Tracer(values.column), Tracer(is_present.columns[0]))


def is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf" and not isinstance(value, np.ma.MaskedArray)
    return type(value) is Tracer or isinstance(value, NUMBERS)


def members_of(value: Any) -> tuple[Any, list[Any], Callable[[list[Any]], Any]] | None:
    """Return a container's kind, its members, and what makes a like one from other members."""
    kind = type(value)
    if hasattr(kind, "__gpusim_unwrapped__"):
        return members_of(kind.__gpusim_unwrapped__(value))
    if isinstance(value, tuple):
        return (kind, len(value)), list(value), getattr(kind, "_make", tuple)
    if isinstance(value, list):
        return (list, len(value)), value, list
    if isinstance(value, Composite):
        return (kind, len(value.parts())), list(value.parts()), value.with_parts
    if not isinstance(value, dict) and not is_users_object(value):
        return None
    held = contents(value)

    def make(members: list[Any]) -> Any:
        made = {} if kind.__name__ == "dict" else copy.copy(value)
        put(made, dict(zip(held, members, strict=True)))
        return made

    return (kind, tuple(held)), list(held.values()), make


@dataclass(frozen=True)
class Table:
    """A table is one column of numbers or arrays, or a table for each member of its items.

    Items that are long lists have one table for all their members, and a `width`.
    """

    column: Node | None = None
    is_python: bool = False
    kind: Any = None
    members: tuple[Table, ...] = ()
    make: Callable[[list[Any]], Any] = list
    width: int = 0

    @property
    def columns(self) -> list[Node]:
        own = [] if self.column is None else [self.column]
        return own + [column for member in self.members for column in member.columns]

    @property
    def layout(self) -> tuple:
        return (self.kind, self.width, self.is_python, *(each.layout for each in self.members))

    def mapped(self, function: Callable[[Node], Node]) -> Table:
        members = tuple(member.mapped(function) for member in self.members)
        return replace(self, column=self.column and function(self.column), members=members)

    def with_columns(self, columns: Sequence[Node]) -> Table:
        remaining = iter(columns)
        return self.mapped(lambda _: next(remaining))

    def rows(self, length: int) -> list[Any]:
        """Return the items, whose nodes are made only if they are used one by one."""
        if self.column is not None:
            like = build.empty(self.column.shape[1:], self.column.dtype)
            rows = [Tracer(like, TableRow(self.column, place)) for place in range(length)]
            for row in rows if self.is_python else ():
                row.is_python = True
            return rows
        if width := self.width:
            flat = self.members[0].rows(length * width)
            return [self.make(flat[start : start + width]) for start in range(0, len(flat), width)]
        columns = [member.rows(length) for member in self.members]
        return [self.make([column[place] for column in columns]) for place in range(length)]

    def at(self, index: Node) -> Any:
        """Return the item at a traced index that is in range."""
        if self.column is not None:
            return as_python(Tracer(build.take(self.column, index)), self.is_python)
        if width := self.width:
            in_blocks = self.members[0].mapped(
                lambda c: build.reshape(c, (-1, width, *c.shape[1:]))
            )
            return self.make(in_blocks.mapped(lambda column: build.take(column, index)).rows(width))
        return self.make([member.at(index) for member in self.members])


def table_of(items: Sequence[Any]) -> Table:
    first = items[0]
    if has_gaps(items):
        pairs = [item.parts() if type(item) is Maybe else (item, True) for item in items]
        values, flags = zip(*pairs, strict=True)
        members = (table_of(values), Table(as_node(list(flags), BOOL)))
        return Table(kind=Maybe, members=members, make=lambda pair: Maybe(*pair))
    if all(map(is_numeric, items)):
        if len({getattr(item, "shape", ()) for item in items}) > 1:
            raise _unlike()
        return Table(as_node(list(items)), all(python_flag(item) is True for item in items))
    if (split := members_of(first)) is None:
        if any(item is not first and not (type(item) is str and item == first) for item in items):
            raise _unlike()
        return Table(kind=id(first), make=lambda _: first)
    others = [members_of(item) or (None, [], None) for item in items]
    if any(kind != split[0] for kind, _, _ in others):
        raise _unlike()
    if len(split[1]) > UNROLLED and isinstance(first, list | tuple):
        flat = table_of([member for _, members, _ in others for member in members])
        return Table(kind=split[0], members=(flat,), make=split[2], width=len(split[1]))
    columns = zip(*(members for _, members, _ in others), strict=True)
    return Table(kind=split[0], members=tuple(map(_table_or_blank, columns)), make=split[2])


def _table_or_blank(members: Sequence[Any]) -> Table:
    """A field that no table can hold, such as a name, stops only the code that uses it."""
    if all(type(member) is str for member in members) and len(set(members)) > 1:
        return Table(kind=str, make=lambda _: _UnknownText())
    return table_of(members)


class _UnknownText:
    def _refuse(self, *_: Any) -> Any:
        raise _unlike()

    __eq__ = __ne__ = __hash__ = __bool__ = __str__ = __format__ = _refuse


def _unlike() -> TraceError:
    return TraceError("a list that a traced index picks from must hold numbers, or like items")
