"""This decides which loops a warp shares, and in which memory each of a lane's arrays lies.

The driver reserves a kernel's local memory for every thread that the device can hold, however few
are launched. So a thread keeps only its busiest arrays, and the rest go to a workspace in global
memory, which is allocated for the threads that run. None of this changes a bit of a result.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from ...compiler.ir.graph import UNROLLED
from ...compiler.lowering.lower import Lowered
from ...compiler.lowering.reductions import WARP
from ...compiler.lowering.scalar import (
    Buffer,
    ScalarCall,
    Scope,
    Statement,
    Value,
    accesses,
    statements_in,
)

# This leaves room for spilled registers, within 4 kB.
MOST_THREAD_BYTES = 2560
# With this much for each warp, every multiprocessor since Turing's holds at least four.
_MOST_SHARED_BYTES = 16 * 1024
_LINE_BYTES = 128
# A loop whose length is not in the code is weighed as if it had this many trips.
_ASSUMED_TRIPS = 16


class MemorySpace(Enum):
    # Each thread has its own copy of an array in these.
    THREAD = auto()
    INTERLEAVED = auto()
    # A linked function takes a plain pointer, so its arrays cannot be interleaved.
    CONTIGUOUS = auto()
    # A warp has one copy of an array in these.
    SHARED = auto()
    WARP = auto()


def _trips(scope: Scope) -> int:
    if scope.parent is None:
        return 1
    is_known = scope.trips is not None and scope.trips.op == "literal"
    return int(scope.trips.attr) if scope.trips and is_known else _ASSUMED_TRIPS


def _enclosing(scope: Scope, depth: int) -> Scope:
    while scope.parent is not None and scope.depth > depth:
        scope = scope.parent
    return scope


def _common(first: Scope, second: Scope) -> Scope:
    depth = min(first.depth, second.depth)
    while _enclosing(first, depth) is not _enclosing(second, depth):
        depth -= 1
    return _enclosing(first, depth)


class _Lifetimes:
    """A buffer lives in the innermost scope that holds all its uses, for a range of statements."""

    def __init__(self, body: Scope) -> None:
        self.uses: Counter[Buffer] = Counter()
        self._sites: dict[Buffer, list[tuple[Scope, int]]] = defaultdict(list)
        self._spans: dict[Scope, range] = {}
        self._visit(body, 0, 1)
        self.home: dict[Buffer, Scope] = {}
        for buffer, sites in self._sites.items():
            home = buffer.made_in or sites[0][0]
            for scope in {scope for scope, _ in sites}:
                home = _common(home, scope)
            self.home[buffer] = home

    def _visit(self, scope: Scope, first: int, repeats: int) -> int:
        at, repeats = first + 1, repeats * _trips(scope)
        for statement in scope.statements:
            for buffer, _ in accesses(statement):
                self._sites[buffer].append((scope, at))
                self.uses[buffer] += repeats
            at = self._visit(statement, at, repeats) if isinstance(statement, Scope) else at + 1
        self._spans[scope] = range(first, at)
        return at

    def span(self, buffer: Buffer) -> range:
        home, sites = self.home[buffer], self._sites[buffer]

        def around(scope: Scope, at: int) -> range:
            is_nested = scope is not home
            return (
                self._spans[_enclosing(scope, home.depth + 1)] if is_nested else range(at, at + 1)
            )

        return range(around(*sites[0]).start, around(*sites[-1]).stop)

    def results_of(self, loop: Scope) -> set[Buffer]:
        """Return the buffers that the loop writes, and that outlast one of its trips."""
        touched = (each for statement in statements_in(loop) for each in accesses(statement))
        return {b for b, is_write in touched if is_write and self.home[b].depth < loop.depth}


class _Cost(NamedTuple):
    """One thread runs so many statements if a warp shares these loops."""

    statements: int
    loops: list[Scope]


def statements_run(scope: Scope, threads: int) -> int:
    """Return about how many statements a thread runs, if so many share each cooperative loop."""
    each = sum(statements_run(s, threads) if isinstance(s, Scope) else 1 for s in scope.statements)
    return each * math.ceil(_trips(scope) / (threads if scope.is_spread else 1))


class Placement:
    """This places a lowered routine's arrays, for a thread or for a warp to each lane.

    Attributes:
        shared_loops: A warp's threads share the independent trips of these loops.
        spaces: Where each buffer lies.
        offsets: Where those in the workspace begin, in bytes.
        workspace_bytes: The size of the workspace for each warp.
        statements: About how many statements each thread runs.
    """

    def __init__(self, lowered: Lowered, *, is_spread: bool) -> None:
        body = lowered.body
        self._lifetimes = lifetimes = _Lifetimes(body)
        # Each thread has its own partial totals of a long reduction.
        cooperative = [loop for loop in body.loops() if loop.is_spread]
        self._partial = {buffer for loop in cooperative for buffer in lifetimes.results_of(loop)}
        cost = self._cheapest(body) if is_spread else _Cost(statements_run(body, 1), [])
        self.statements, self.shared_loops = cost.statements, set(cost.loops)
        self.common = {buffer for loop in cost.loops for buffer in lifetimes.results_of(loop)}
        self.spaces = self._spaces(body)
        self.offsets: dict[Buffer, int] = {}
        self.workspace_bytes = 0
        pools = defaultdict(list)
        for buffer, space in self.spaces.items():
            if space not in (MemorySpace.THREAD, MemorySpace.SHARED):
                # In C++, memory that holds one type may be assumed not to hold another.
                pools[space, buffer.dtype].append(buffer)
        for (space, _), buffers in pools.items():
            self._allocate(buffers, 1 if space is MemorySpace.WARP else WARP)

    def _cheapest(self, scope: Scope) -> _Cost:
        if scope.is_spread:
            return _Cost(statements_run(scope, WARP), [])
        inner = [self._cheapest(each) for each in scope.statements if isinstance(each, Scope)]
        each = len(scope.statements) - len(inner) + sum(cost.statements for cost in inner)
        deeper = _Cost(each * _trips(scope), [loop for cost in inner for loop in cost.loops])
        if not self._can_share(scope):
            return deeper
        here = statements_run(scope, 1) // _trips(scope) * math.ceil(_trips(scope) / WARP)
        return _Cost(here, [scope]) if here < deeper.statements else deeper

    def _can_share(self, loop: Scope) -> bool:
        if not (loop.has_independent_trips and _trips(loop)):
            return False
        # All of a warp's threads must reach a shuffle together.
        values = (each for each in statements_in(loop) if isinstance(each, Value))
        has_shuffle = any(value.op == "from_member" for value in values)
        return not has_shuffle and self._partial.isdisjoint(self._lifetimes.results_of(loop))

    def _spaces(self, body: Scope) -> dict[Buffer, MemorySpace]:
        uses = self._lifetimes.uses
        calls = (each for each in statements_in(body) if isinstance(each, ScalarCall))
        passed = {buffer for call in calls for buffer, _ in accesses(call)}
        spaces, room = {}, {MemorySpace.THREAD: MOST_THREAD_BYTES}
        room[MemorySpace.SHARED] = _MOST_SHARED_BYTES
        for buffer in sorted(uses, key=lambda buffer: -uses[buffer] / max(buffer.bytes, 1)):
            if buffer in self.common:
                near, far = MemorySpace.SHARED, MemorySpace.WARP
            else:
                near = MemorySpace.THREAD
                far = MemorySpace.CONTIGUOUS if buffer in passed else MemorySpace.INTERLEAVED
            is_in_registers = buffer.size <= UNROLLED and not buffer.has_variable_position
            needed = 0 if is_in_registers and near is MemorySpace.THREAD else buffer.bytes
            spaces[buffer] = near if needed <= room[near] else far
            room[near] -= needed if needed <= room[near] else 0
        return dict(sorted(spaces.items(), key=lambda item: item[0].number))

    def _allocate(self, buffers: Iterable[Buffer], copies: int) -> None:
        """Give each the first gap that is free for its whole life, as a linear scan does."""
        spans = {buffer: self._lifetimes.span(buffer) for buffer in buffers}
        first, live = self.workspace_bytes, dict[Buffer, range]()
        for buffer in sorted(spans, key=lambda buffer: spans[buffer].start):
            live = {b: held for b, held in live.items() if spans[b].stop > spans[buffer].start}
            start, size = first, math.ceil(buffer.bytes * copies / _LINE_BYTES) * _LINE_BYTES
            for held in sorted(live.values(), key=lambda held: held.start):
                if start + size <= held.start:
                    break
                start = held.stop
            live[buffer], self.offsets[buffer] = range(start, start + size), start
            self.workspace_bytes = max(self.workspace_bytes, start + size)


def barriers(body: Scope, placement: Placement) -> set[tuple[Scope, int]]:
    """Return where a warp's threads must wait for each other, as places among scopes' statements.

    That is between a write to memory that they have in common and any other use of such memory.
    """
    found = set()

    def uses(statement: Statement) -> set[bool]:
        inner = statements_in(statement) if isinstance(statement, Scope) else ()
        touched = (each for part in (statement, *inner) for each in accesses(part))
        return {is_write for buffer, is_write in touched if buffer in placement.common}

    def visit(scope: Scope) -> None:
        # This holds True for a write since the last barrier, and False for a read.
        pending: set[bool] = set()
        for place, statement in enumerate(scope.statements):
            now = uses(statement)
            if now and pending and True in now | pending:
                found.add((scope, place))
                pending = set()
            pending |= now
            is_serial = isinstance(statement, Scope) and statement not in placement.shared_loops
            if isinstance(statement, Scope) and is_serial and True in now:
                visit(statement)
        if pending and scope.parent is not None:
            found.add((scope, len(scope.statements)))

    if placement.common:
        visit(body)
    return found
