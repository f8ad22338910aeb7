"""A loop's new array is written over its old one, where nothing needs the old one afterwards.

That saves a second array, and a copy at the end of each trip. It is the coalescing of Chaitin and
others (1981), "Register allocation via coloring", Computer Languages 6, applied to whole arrays.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..ir.graph import UNROLLED
from .scalar import Buffer, Builder, Scope, Statement, Value, Write, accesses


class _Access(NamedTuple):
    # This is the index of the statement of the loop's body that holds the access.
    place: int
    scope: Scope
    statement: Statement


def coalesce(
    builder: Builder, body: Scope, copies: Mapping[Buffer, Buffer], guards: Mapping[Buffer, Value]
) -> dict[Buffer, Buffer]:
    """Remove what copies it can from the end of a loop's body, and return those that are left.

    `copies` maps each target to its source. Where one is removed, the body writes to the target in
    place of the source. A target with a guard keeps its values in the lanes where that is false.
    """
    left = dict(copies)
    # Shorter arrays are in registers, where a copy costs nothing.
    targets = [target for target in copies if target.size > UNROLLED]
    uses = defaultdict(list)
    for place, statement in enumerate(body.statements if targets else ()):
        for buffer, access in _accesses_in(statement, place, body):
            uses[buffer].append(access)
    for target in targets:
        source = left[target]
        if source not in copies and _can_share_memory(body, uses[source], uses[target]):
            _replace(builder, source, uses[source], target, guards.get(target))
            left = {k: target if v is source else v for k, v in left.items() if k is not target}
    return left


def _accesses_in(
    statement: Statement, place: int, scope: Scope
) -> Iterator[tuple[Buffer, _Access]]:
    for buffer, _ in accesses(statement):
        yield buffer, _Access(place, scope, statement)
    if isinstance(statement, Scope):
        for inner in statement.statements:
            yield from _accesses_in(inner, place, statement)


def _can_share_memory(body: Scope, new: list[_Access], old: list[_Access]) -> bool:
    """One loop must fill the new array, and each of its trips read only what it will overwrite."""
    if not new:
        return False
    place, filling = new[0].place, new[0].scope
    positions = set()
    for access in new:
        if isinstance(access.statement, Write) and access.scope is filling:
            positions.add(access.statement.position)
        elif not isinstance(access.statement, Value) or access.place == place:
            return False

    def is_overwritten_next(access: _Access) -> bool:
        read = access.statement
        return access.scope is filling and isinstance(read, Value) and read.inputs[0] in positions

    is_unneeded = all(access.place < place or is_overwritten_next(access) for access in old)
    return is_unneeded and _are_trips_independent(filling, body)


def _are_trips_independent(inner: Scope, body: Scope) -> bool:
    """Return whether `inner` is a loop in the body, and every loop down to it is element-wise."""
    is_plain = inner is not body and inner.has_independent_trips and not inner.is_spread
    parent = inner.parent
    return (
        is_plain and parent is not None and (parent is body or _are_trips_independent(parent, body))
    )


def _replace(
    builder: Builder, source: Buffer, uses: list[_Access], target: Buffer, guard: Value | None
) -> None:
    for _, scope, statement in uses:
        if isinstance(statement, Write):
            # It goes to the end of its trip, after every read of the old array.
            scope.statements.remove(statement)
            at, value = statement.position, statement.value
            if guard is not None:
                value = builder.apply("where", guard, value, builder.read_now(target, at, scope))
            builder.write(target, at, value, scope)
        elif isinstance(statement, Value):
            statement.attr = target
    target.has_variable_position |= source.has_variable_position
    builder.buffers.remove(source)
