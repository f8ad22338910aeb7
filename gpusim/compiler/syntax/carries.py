"""A loop carries the numbers and arrays inside each value that its body changes.

A pattern is a value that has every kind and type that the variable takes from trip to trip.
"""

from collections.abc import Iterator
from enum import Enum
from typing import Any

import numpy as np

from ..frontend.composite import Composite
from ..frontend.failures import any_of, negated
from ..frontend.python_numbers import as_python, flag_node, python_flag
from ..frontend.tracer import Tracer, as_node, hook
from ..ir import build
from ..ir.graph import BOOL, Node, TraceError
from .merging import CannotMerge, Either, Merger, options_of, split
from .snapshots import ANY_VALUE, UNKNOWN, Marker, TraceSnapshot, is_outside
from .tables import is_numeric

_MOST_OPTIONS = 8


def _merger() -> Merger:
    return Merger(build.empty((), BOOL))


def widened(old: Any, new: Any, before: TraceSnapshot) -> Any:
    """Return the pattern that covers both."""
    pattern = _merger().variable(carriable(old, before), carriable(new, before))
    return pattern if len(options_of(pattern)) <= _MOST_OPTIONS else UNKNOWN


def carriable(value: Any, before: TraceSnapshot) -> Any:
    """Return the value, with `UNKNOWN` wherever it is something that no loop can carry."""
    kept = [pair for pair in options_of(value) if _can_carry(pair[0], before)]
    if len(kept) == len(options_of(value)):
        return value
    is_kept = any_of([flag_node(flag) for _, flag in kept])
    return UNKNOWN if is_kept is None else Either([*kept, (UNKNOWN, negated(is_kept))])


def _can_carry(value: Any, before: TraceSnapshot) -> bool:
    """An object of another kind stays as it is, so must not be one that the body has made."""
    if type(value) is Tracer:
        return not value.root.is_spoiled
    if is_numeric(value) or isinstance(value, str | range | complex | Enum | None | Marker):
        return value is not UNKNOWN
    if hasattr(type(value), "__gpusim_unwrapped__"):
        value = type(value).__gpusim_unwrapped__(value)
    if is_outside(value):
        return True
    try:
        parts = split(value)
    except TraceError:
        return False
    if parts is None:
        return id(value) in before.seen
    return all(_can_carry(member, before) for member in parts[1])


def _parts(pattern: Any) -> Any:
    return None if is_outside(pattern) else split(pattern)


def signature(pattern: Any) -> Any:
    """Return what is equal for two patterns if they are carried in the same way."""
    if type(pattern) is Tracer:
        flag = pattern.is_python
        return pattern.shape, pattern.dtype, flag if isinstance(flag, bool) else None
    if type(pattern) is Either:
        return [signature(option) for option, _ in pattern.options]
    if (parts := _parts(pattern)) is None:
        return id(pattern)
    return parts[0], [signature(member) for member in parts[1]]


def _matches(pattern: Any, value: Any) -> bool:
    try:
        _merger().value(pattern, value)
    except TraceError:
        return False
    return True


def flattened(pattern: Any, value: Any) -> Iterator[Node]:
    """Yield the nodes of a value that the pattern covers, with zeros for what it lacks."""
    if type(pattern) is Tracer:
        is_absent = value is ANY_VALUE
        zeros = build.broadcast(build.literal(0, pattern.dtype), pattern.shape)
        yield zeros if is_absent else as_node(value, pattern.dtype)
        if isinstance(pattern.is_python, Node):
            yield flag_node(not is_absent and python_flag(value))
    elif type(pattern) is Either:
        remaining = [] if value is ANY_VALUE else list(options_of(value))
        for option, _ in pattern.options:
            place = next((i for i, (own, _) in enumerate(remaining) if _matches(option, own)), None)
            own, flag = (ANY_VALUE, False) if place is None else remaining.pop(place)
            yield flag_node(flag)
            yield from flattened(option, own)
        if remaining:
            raise CannotMerge
    elif (parts := _parts(pattern)) is not None:
        if (
            isinstance(pattern, Composite)
            and value is not ANY_VALUE
            and type(value) is not type(pattern)
        ):
            value = hook("to complex")(value, np.dtype(complex))
        members = [value] * len(parts[1]) if value is ANY_VALUE else split(value)[1]  # type: ignore[index]
        for member, own in zip(parts[1], members, strict=True):
            yield from flattened(member, own)


def rebuilt(pattern: Any, nodes: Iterator[Node]) -> Any:
    """Return a value like the pattern, from nodes in the order of `flattened`."""
    if type(pattern) is Tracer:
        value, flag = Tracer(next(nodes)), pattern.is_python
        return as_python(value, next(nodes) if isinstance(flag, Node) else flag)
    if type(pattern) is Either:
        pairs = [(next(nodes), rebuilt(option, nodes)) for option, _ in pattern.options]
        return Either([(option, flag) for flag, option in pairs])
    if (parts := _parts(pattern)) is None:
        return pattern
    return parts[2]([rebuilt(member, nodes) for member in parts[1]])


def narrowed(result: Any, last: Any) -> Any:
    """Return a loop's result without what only its start could be, given that a trip has run."""
    if type(result) is Either and last is not ANY_VALUE:
        own = [value for value, _ in options_of(last)]
        options = [pair for pair in result.options if any(_matches(pair[0], each) for each in own)]
        result = options[0][0] if len(options) == 1 else Either(options)
    if type(result) is Tracer and is_numeric(last) and isinstance(python_flag(last), bool):
        result.is_python = python_flag(last)
    return result


def arrays_in(value: Any, pattern: Any) -> Iterator[Tracer | None]:
    """Yield what the value has in the place of each array in the pattern."""
    if type(pattern) is Tracer:
        if pattern.ndim:
            yield value if type(value) is Tracer else None
    elif type(pattern) is Either:
        for option, _ in pattern.options:
            own = (each for each, _ in options_of(value) if _matches(option, each))
            yield from arrays_in(next(own, None), option)
    elif (parts := _parts(pattern)) is not None:
        own_parts = split(value)
        is_alike = own_parts is not None and own_parts[0] == parts[0]
        for place, member in enumerate(parts[1]):
            yield from arrays_in(own_parts[1][place] if is_alike else None, member)  # type: ignore[index]
