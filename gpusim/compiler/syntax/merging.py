"""Where two paths meet, each variable takes one path's value or the other's, lane by lane."""

from __future__ import annotations

import collections
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from ..frontend import failures
from ..frontend.composite import Composite, claimant
from ..frontend.control_flow import decide
from ..frontend.failures import both, negated
from ..frontend.memory import joined_states
from ..frontend.python_numbers import as_python, chosen, flag_node, python_flag
from ..frontend.tracer import Tracer, apply_function, as_node
from ..ir import build
from ..ir.graph import BOOL, Node, TraceError
from .snapshots import ANY_VALUE, UNBOUND, UNKNOWN, Changes, TraceSnapshot, is_outside, watch
from .tables import Maybe, has_gaps, is_numeric, members_of, table_of

Flag = bool | Node
LONGEST_LISTED = 32


class CannotMerge(TraceError):
    def __init__(self) -> None:
        super().__init__("its branches leave values of different kinds or shapes in one place")


@dataclass(eq=False)
class Either:
    """A variable holds one of several values that no `where` can join, each where its flag holds.

    One of them may be `UNBOUND`. Only variables, attributes and the values of dicts hold these,
    since their reads are rewritten. Any other use of one is refused.
    """

    options: list[tuple[Any, Flag]]

    def __gpusim_reachable__(self) -> Iterator[Any]:
        return (value for value, _ in self.options)

    def __gpusim_refuse__(self, *_: Any) -> Any:
        raise CannotMerge

    __eq__ = __ne__ = __bool__ = __array__ = __str__ = __format__ = __gpusim_refuse__
    __hash__ = None  # type: ignore[assignment]


def options_of(value: Any) -> list[tuple[Any, Flag]]:
    return value.options if type(value) is Either else [(value, True)]


def one_of(values: list[Any], index: Any) -> Any:
    """Return the value at a traced index, on a path of its own if they are not numbers."""
    return read(Either([(value, as_node(index == place)) for place, value in enumerate(values)]))


def can_be_member(value: Any) -> bool:
    """Return whether an object or a dict may hold it. A state such as "on" or None may differ."""
    options = [option for option, _ in options_of(value)]
    others = [option for option in options if not isinstance(option, str | Enum | None)]
    return len(options) == 1 or (len(others) <= 1 and all(map(is_numeric, others)))


def read(value: Any) -> Any:
    """Return a variable's value on the present path."""
    if type(value) is Either:
        bound = [option for option in value.options if option[0] is not UNBOUND]
        for option, flag in value.options:
            if option is UNBOUND:
                failures.note_failure(flag_node(flag), UnboundLocalError("a variable has no value"))
        taken = (option for option, flag in bound[:-1] if decide(flag_node(flag)))
        value = next(taken, bound[-1][0])
    if value is UNKNOWN:
        raise TraceError(
            "it uses a value that changes its kind or its shape inside a loop or a try"
        )
    return value


def chosen_flag(condition: Node, if_true: Flag, if_false: Flag) -> Flag:
    """Return a choice between flags, as `&` or `|` if it is one, which a search can look into."""
    if_true, if_false = (if_true is condition or if_true), (if_false is not condition and if_false)
    if if_true is if_false:
        return if_true
    if isinstance(if_true, Node) and isinstance(if_false, Node):
        return build.elementwise("where", condition, if_true, if_false)
    if isinstance(if_true, Node) or (isinstance(if_false, bool) and if_false):
        condition, if_true, if_false = negated(condition), if_false, if_true
    if not isinstance(if_false, Node):
        return condition
    if if_true:
        return build.elementwise("bitwise_or", condition, if_false)
    return both(negated(condition), if_false)


def _as_flag(value: Any) -> Flag | None:
    if type(value) is Tracer:
        return value.node if value.dtype == BOOL and not value.ndim else None
    return bool(value) if isinstance(value, bool | np.bool_) else None


def split(value: Any) -> tuple[Any, list[Any], Callable[[list[Any]], Any]] | None:
    """Return `members_of` the value, with a long list as the columns of its table."""
    if type(value) is list and len(value) > LONGEST_LISTED:
        table = table_of(value)

        def make(columns: list[Any]) -> list[Any]:
            return table.with_columns([as_node(column) for column in columns]).rows(len(value))

        return (len(value), table.layout), list(map(Tracer, table.columns)), make
    return None if hasattr(type(value), "__gpusim_unwrapped__") else members_of(value)


def _unwrapped(value: Any) -> Any:
    return (
        type(value).__gpusim_unwrapped__(value)
        if hasattr(type(value), "__gpusim_unwrapped__")
        else value
    )


def _are_equal(a: Any, b: Any) -> bool:
    if _unwrapped(a) is _unwrapped(b):
        return True
    is_constant = type(a) is type(b) and isinstance(a, str | range | int | float | np.number)
    return is_constant and repr(a) == repr(b)


def _needs_conversion(a: Any, b: Any) -> bool:
    """Return whether both are numbers or arrays, such as complex ones, that a composite joins."""
    kinds = (Composite, complex, np.ndarray, np.generic)
    if not all(is_numeric(x) or (isinstance(x, kinds) and type(x) is not Maybe) for x in (a, b)):
        return False
    return not (isinstance(a, Composite) and type(a) is type(b)) and claimant([a, b]) is not None


@dataclass
class Merger:
    """This joins the values of two paths. `before` is the state from which both set out.

    Without it only the kind of the result matters, and nothing is noted about shared memory.
    """

    condition: Node
    before: TraceSnapshot | None = None
    _merged: dict[tuple[int, int], tuple[Any, ...]] = field(default_factory=dict)

    def variable(self, a: Any, b: Any) -> Any:
        """Return the merged value, or an `Either` if there is none."""
        if a is b or a is ANY_VALUE or b is ANY_VALUE:
            return b if a is ANY_VALUE else a
        options: list[tuple[Any, Flag]] = []
        others = list(options_of(b))
        for value, flag in options_of(a):
            other_flag: Flag = False
            for place, (other, _) in enumerate(others):
                try:
                    value = self.value(value, other)
                except TraceError:
                    # Two spoiled arrays stay apart as well, and fail only if they are used.
                    continue
                other_flag = others.pop(place)[1]
                break
            options.append((value, chosen_flag(self.condition, flag, other_flag)))
        options += [(other, chosen_flag(self.condition, False, flag)) for other, flag in others]
        return options[0][0] if len(options) == 1 else Either(options)

    def value(self, a: Any, b: Any) -> Any:
        if _are_equal(a, b):
            return a
        if (id(a), id(b)) not in self._merged:
            self._merged[id(a), id(b)] = (self._unlike(a, b), a, b)
        return self._merged[id(a), id(b)][0]

    def _unlike(self, a: Any, b: Any) -> Any:
        if is_numeric(a) and is_numeric(b):
            return self._numbers(a, b)
        if _needs_conversion(a, b):
            return self._composites(a, b)
        first, second = split(a), split(b)
        if first is None or second is None or first[0] != second[0]:
            raise CannotMerge
        is_mutable = not isinstance(a, tuple | Composite)
        old = [each for each in (a, b) if self.before is not None and id(each) in self.before.seen]
        if is_mutable and len(old) == 2 and not isinstance(a, list | dict):
            raise CannotMerge
        merged = first[2]([self.value(*pair) for pair in zip(first[1], second[1], strict=True)])
        is_shared = any((id(a) == x) != (id(b) == y) for x, y in self._merged)
        if is_mutable and self.before is not None and (old or is_shared):
            watch((merged, *old))
        return merged

    def _composites(self, a: Any, b: Any) -> Any:
        if getattr(a, "shape", ()) != getattr(b, "shape", ()):
            raise CannotMerge
        return apply_function(np.where, (Tracer(self.condition), a, b), {})

    def _numbers(self, a: Any, b: Any) -> Tracer:
        if getattr(a, "shape", ()) != getattr(b, "shape", ()):
            raise CannotMerge
        if (first := _as_flag(a)) is not None and (second := _as_flag(b)) is not None:
            is_python = chosen_flag(self.condition, python_flag(a), python_flag(b))
            return as_python(
                Tracer(flag_node(chosen_flag(self.condition, first, second))), is_python
            )
        if np.ndim(a) and a.dtype.kind != b.dtype.kind and self.before is not None:
            # Whether a later assignment truncates would depend on the path.
            return watch(chosen(self.condition, a, b))
        merged = chosen(self.condition, a, b)
        if merged.ndim and self.before is not None:
            for source in (a, b):
                merged.may_be(source if type(source) is Tracer else watch(source))
        return merged

    def states(self, first: Changes, second: Changes) -> Changes:
        """Return the changes that stand for both."""
        assert self.before is not None
        merged: Changes = {}
        for key in first | second:
            holder, old = self.before.holders[key]
            if is_outside(holder):
                raise CannotMerge
            a, b = (side[key][1] if key in side else old for side in (first, second))
            merged[key] = (holder, self._contents(holder, a, b))
        return merged

    def _contents(self, holder: Any, a: Any, b: Any) -> Any:
        if type(holder) is types.CellType:
            return [self.variable(a[0], b[0])]
        if type(holder) is Tracer:
            return joined_states(self.condition, a, b)
        if isinstance(holder, list):
            return self._items(a, b)
        if isinstance(holder, collections.deque) and len(a) == len(b):
            return list(map(self.value, a, b))
        if not isinstance(a, dict) or list(a) != list(b):
            raise CannotMerge
        return {key: self._member(a[key], b[key]) for key in a}

    def _member(self, a: Any, b: Any) -> Any:
        merged = self.variable(a, b)
        if not can_be_member(merged):
            raise CannotMerge
        return merged

    def _items(self, a: list[Any], b: list[Any]) -> list[Any]:
        """What only one path has appended is there only in its lanes."""
        shared = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x is not y), None)
        if shared is None or has_gaps(a[shared:]) or has_gaps(b[shared:]):
            shared = min(len(a), len(b)) if shared is None else shared
            common = a[:shared]
        else:
            common = [self.value(x, y) for x, y in zip(a, b, strict=False)]
        sides = ((a, self.condition), (b, negated(self.condition)))
        return common + [
            _only_where(flag, x) for items, flag in sides for x in items[len(common) :]
        ]


def _only_where(condition: Node, item: Any) -> Maybe:
    if type(item) is Maybe:
        return Maybe(item.value, Tracer(condition) & item.is_present)
    return Maybe(item, Tracer(condition))
