"""A lowered routine is made of nested loops of operations on scalars."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..ir.graph import INT32, UINT32, Node


@dataclass(eq=False)
class Scope:
    """A scope is a routine's top level, or the body of a loop that is a statement of `parent`.

    A loop runs `trips` times, or else while any lane is true in the buffer `active`. If it
    `is_spread`, each thread of the lane's warp takes only its own share of the trips. A loop over
    rows that could be taken several at a time names the node that it is `for_rows_of`. A loop
    `has_independent_trips` if none of them reads or writes what another writes.
    """

    parent: Scope | None = None
    trips: Value | None = None
    active: Buffer | None = None
    counter: Value | None = None
    # How many times the body runs for one evaluation of the graph's nodes.
    repeats: int = 1
    depth: int = 0
    is_spread: bool = False
    for_rows_of: Node | None = None
    has_independent_trips: bool = False
    statements: list[Statement] = field(default_factory=list)

    @property
    def values(self) -> list[Value]:
        return [each for each in self.statements if isinstance(each, Value)]

    def loops(self) -> Iterator[Scope]:
        """Yield the loops inside this scope, at any depth."""
        for statement in self.statements:
            if isinstance(statement, Scope):
                yield statement
                yield from statement.loops()


@dataclass(eq=False)
class Value:
    """A value is one scalar. Besides the graph's element-wise operations, `op` may be:

    literal (`attr`: the number), counter, lane, live (whether the lane exists), read (`attr`: the
    memory; inputs: the position, and perhaps a lane array's column), and pick (`attr`: which
    result). A warp also has member (the thread's place in it) and from_member (the second input,
    as the first input's member has it).
    """

    number: int
    op: str
    inputs: tuple[Value, ...]
    dtype: np.dtype
    scope: Scope
    varying: bool
    attr: Any = None

    @property
    def is_fixed_argument(self) -> bool:
        """Such a value is best read anew by each instruction that uses it, saving a register."""
        return self.op == "read" and isinstance(self.attr, Node) and self.inputs[0].op == "literal"


@dataclass(eq=False)
class Buffer:
    """A buffer is a lane's own memory, which can stay in registers if its positions are literal."""

    number: int
    size: int
    dtype: np.dtype
    has_variable_position: bool = False
    # An array that starts unset has no first write to show where its life begins.
    made_in: Scope | None = None

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize


# A buffer, a kernel argument, or the name of a lane array.
Memory = Buffer | Node | str
# Positions that are known while lowering are plain integers.
Position = Value | int


@dataclass(eq=False)
class Write:
    memory: Buffer | str
    position: Value
    value: Value


@dataclass(eq=False)
class ScalarCall:
    """This is a `linked_call` node, made in each lane where `is_needed` holds."""

    node: Node
    point: Buffer
    result: Buffer
    is_needed: Value


Statement = Value | Write | ScalarCall | Scope


def accesses(statement: Statement) -> Iterator[tuple[Buffer, bool]]:
    """Yield each buffer that the statement itself touches, and whether it writes it."""
    if isinstance(statement, Value) and isinstance(statement.attr, Buffer):
        yield statement.attr, False
    elif isinstance(statement, Write) and isinstance(statement.memory, Buffer):
        yield statement.memory, True
    elif isinstance(statement, ScalarCall):
        yield from ((statement.point, False), (statement.result, True))
    elif isinstance(statement, Scope) and statement.active is not None:
        yield statement.active, False


def statements_in(scope: Scope) -> Iterator[Statement]:
    for statement in scope.statements:
        yield statement
        if isinstance(statement, Scope):
            yield from statements_in(statement)


class Builder:
    """The builder puts each operation once, in the outermost scope where its inputs are known."""

    def __init__(self) -> None:
        self.root = Scope()
        self.buffers: list[Buffer] = []
        self._numbers, self._buffer_numbers = itertools.count(), itertools.count()
        self._known: dict[tuple, Value] = {}
        self._versions: Counter[Memory] = Counter()

    def literal(self, number: Any, dtype: np.dtype) -> Value:
        scalar = dtype.type(number)
        key = (dtype, scalar.tobytes())
        if key not in self._known:
            serial = next(self._numbers)
            self._known[key] = Value(serial, "literal", (), dtype, self.root, False, scalar)
        return self._known[key]

    def position(self, position: Position) -> Value:
        return position if isinstance(position, Value) else self.literal(position, INT32)

    def apply(
        self, op: str, *inputs: Value, dtype: np.dtype | None = None, attr: Any = None
    ) -> Value:
        if op == "where" and inputs[0].op == "literal":
            return inputs[1] if inputs[0].attr else inputs[2]
        dtype = inputs[-1].dtype if dtype is None else dtype
        varying = op in ("lane", "live") or any(value.varying for value in inputs)
        return self._place(op, inputs, dtype, self.root, varying, attr)

    def _place(
        self,
        op: str,
        inputs: tuple[Value, ...],
        dtype: np.dtype,
        scope: Scope,
        varying: bool,
        attr: Any,
    ) -> Value:
        scope = innermost(scope, *inputs)
        key = (op, inputs, dtype, attr, scope, self._versions[attr] if op == "read" else 0)
        if key not in self._known:
            self._known[key] = Value(next(self._numbers), op, inputs, dtype, scope, varying, attr)
            scope.statements.append(self._known[key])
        return self._known[key]

    def read(
        self, memory: Memory, position: Position, dtype: np.dtype, since: Scope, *column: Value
    ) -> Value:
        """Read memory that does not change within the scope `since`, until that scope's end."""
        at = self._address(memory, position)
        varying = at.varying or not isinstance(memory, Node)
        return self._place("read", (at, *column), dtype, since, varying, memory)

    def forget_reads(self, buffer: Buffer) -> None:
        """The buffer has come to hold another array, so earlier reads do not stand for later."""
        self._versions[buffer] += 1

    def read_now(self, buffer: Buffer, position: Position, scope: Scope) -> Value:
        """Read a buffer that is still being written."""
        at = self._address(buffer, position)
        value = Value(next(self._numbers), "read", (at,), buffer.dtype, scope, True, buffer)
        scope.statements.append(value)
        return value

    def write(self, memory: Buffer | str, position: Position, value: Value, scope: Scope) -> None:
        scope.statements.append(Write(memory, self._address(memory, position), value))

    def _address(self, memory: Memory, position: Position) -> Value:
        if isinstance(memory, Buffer) and isinstance(position, Value):
            memory.has_variable_position = True
        return self.position(position)

    def buffer(self, size: int, dtype: np.dtype) -> Buffer:
        self.buffers.append(Buffer(next(self._buffer_numbers), size, dtype))
        return self.buffers[-1]

    def open_loop(self, parent: Scope, trips: Position | Buffer) -> Scope:
        """Begin a loop. Until it is closed, what is added to `parent` comes before it."""
        loop = Scope(parent, depth=parent.depth + 1)
        if isinstance(trips, Buffer):
            loop.active = trips
        else:
            loop.trips = self.position(trips)
        if isinstance(trips, int):
            loop.repeats = parent.repeats * trips
        loop.counter = Value(next(self._numbers), "counter", (), INT32, loop, False)
        return loop

    @staticmethod
    def close_loop(loop: Scope) -> None:
        assert loop.parent is not None
        loop.parent.statements.append(loop)

    def add(self, a: Position, b: Position) -> Position:
        if isinstance(a, int):
            if isinstance(b, int):
                return a + b
            a, b = b, a
        if isinstance(b, int) and a.op == "add" and a.inputs[1].op == "literal":
            # Offsets are merged, so that a slice of a slice meets the element that it repeats.
            a, b = a.inputs[0], b + int(a.inputs[1].attr)
        return a if b == 0 else self.apply("add", a, self.position(b))

    def times(self, a: Position, factor: int) -> Position:
        if isinstance(a, int):
            return a * factor
        return a if factor == 1 else self.apply("multiply", a, self.position(factor))

    def divmod(self, a: Position, divisor: int) -> tuple[Position, Position]:
        if isinstance(a, int):
            return divmod(a, divisor)
        if divisor == 1:
            return a, 0
        whole, offset = _without_literal(a, "add", 0)
        trip, factor = _without_literal(whole, "multiply", 1)
        if factor % divisor == 0:
            # The rows of a block then share their quotient, and know their remainders.
            return self.add(
                self.times(trip, factor // divisor), offset // divisor
            ), offset % divisor
        quotient = self.apply("quotient", a, self.position(divisor))
        return quotient, self.add(a, self.times(quotient, -divisor))

    def clip(self, a: Position, extent: int) -> Position:
        if isinstance(a, Value) and a.op != "literal":
            if _bound(a) < extent:
                return a
            above_zero = self.apply("maximum", a, self.position(0))
            return self.apply("minimum", above_zero, self.position(extent - 1))
        return min(max(a if isinstance(a, int) else int(a.attr), 0), extent - 1)


def _bound(value: Value) -> float:
    """Return a bound on a nonnegative integer, or infinity if a few plain steps show none."""
    if value.dtype == UINT32:
        return 2**32 - 1
    most = math.inf
    if value.op == "cast" and value.inputs[0].dtype.kind in "iu":
        most = _bound(value.inputs[0])
    elif value.op in ("multiply", "right_shift") and value.inputs[1].op == "literal":
        bound, by = _bound(value.inputs[0]), int(value.inputs[1].attr)
        if bound < math.inf and by > 0:
            most = bound * by if value.op == "multiply" else int(bound) >> by
    return most if most <= np.iinfo(value.dtype).max else math.inf


def _without_literal(value: Value, op: str, otherwise: int) -> tuple[Value, int]:
    if value.op == op and value.inputs[1].op == "literal":
        return value.inputs[0], int(value.inputs[1].attr)
    return value, otherwise


def innermost(scope: Scope, *positions: Position) -> Scope:
    for position in positions:
        if isinstance(position, Value) and position.scope.depth > scope.depth:
            scope = position.scope
    return scope
