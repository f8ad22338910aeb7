"""The array graph has one node type, with static shapes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]

BOOL = np.dtype(np.bool_)
INT32 = np.dtype(np.int32)
INT64 = np.dtype(np.int64)
UINT32 = np.dtype(np.uint32)
FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)

# Kernels index a lane's arrays, and count a loop's trips, in 32 bits.
MAX_ELEMENTS = 2**31 - 1
# Arrays up to this size get straight-line code, and so live in registers.
UNROLLED = 16
# A plain float32 sum of more terms than this loses digits that NumPy's pairwise sum keeps.
LONGEST_PLAIN_FLOAT32_SUM = 128


serials = itertools.count()
_refusals: ContextVar[list[TraceError] | None] = ContextVar("refusals", default=None)
_values_read: ContextVar[set[Node] | None] = ContextVar("values_read", default=None)


class TraceError(TypeError):
    """A function does something that cannot be recorded in a graph."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        if (refusals := _refusals.get()) is not None:
            refusals.append(self)


class TooMuchWork(TraceError):
    """Tracing has passed a bound on its work, and no other way to trace would do less."""


class NeedsTracedArrays(TraceError):
    """The trace should start again, and trace the arrays that are made at `site`, or else all."""

    def __init__(self, target: Any = None) -> None:
        super().__init__(
            "it writes a traced value into a plain array; make that array inside the function, "
            "with np.zeros or np.zeros_like"
        )
        self.site = getattr(target, "made_at", None)


@contextmanager
def watching_refusals() -> Iterator[list[TraceError]]:
    """Collect each TraceError, including those that a user's `except` swallows."""
    refusals: list[TraceError] = []
    token = _refusals.set(refusals)
    try:
        yield refusals
    finally:
        _refusals.reset(token)


@contextmanager
def watching_values() -> Iterator[set[Node]]:
    """Collect each constant whose value is read, and not merely passed on to a kernel."""
    token = _values_read.set(read := set[Node]())
    try:
        yield read
    finally:
        _values_read.reset(token)


class Node:
    """A node is one operation on one lane's arrays. `ops.py` lists the operations.

    Loops have no nested graphs. A loop's body is the set of nodes whose `region` is that loop's
    counter, so whatever does not depend on the loop is outside it by construction.
    """

    __slots__ = ("_value", "attr", "dtype", "inputs", "op", "region", "serial", "shape", "size")

    def __init__(
        self,
        op: str,
        inputs: tuple[Node, ...],
        shape: Shape,
        dtype: np.dtype,
        attr: Any = None,
        value: Any = None,
    ) -> None:
        # Later nodes have higher ones.
        self.serial = next(serials)
        self.op = op
        self.inputs = inputs
        self.shape = shape
        self.dtype = dtype
        self.attr = attr
        self._value = value
        self.size = math.prod(shape)
        if self.size > MAX_ELEMENTS:
            raise ValueError(f"an array of shape {shape} is too large: the limit is 2**31 - 1")
        self.region: Node | None = self._find_region()

    @property
    def value(self) -> Any:
        """Return a constant's array, or None."""
        if self._value is not None and (read := _values_read.get()) is not None:
            read.add(self)
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = value

    def _find_region(self) -> Node | None:
        if self.op == "counter":
            return self
        if self.op == "loop":
            return enclosing_region(self.inputs[0])
        deepest = None
        for source in self.inputs:
            if source.region is not deepest and _depth(source.region) > _depth(deepest):
                deepest = source.region
        return deepest

    def with_inputs(self, inputs: tuple[Node, ...]) -> Node:
        if inputs == self.inputs:
            return self
        return Node(self.op, inputs, self.shape, self.dtype, self.attr)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_literal(self) -> bool:
        """Return whether this is a constant whose value is part of the graph's structure."""
        return self.op == "constant" and self.attr == "literal"


def enclosing_region(counter: Node) -> Node | None:
    """Return the counter of the loop around this counter's loop, if there is one."""
    return counter.inputs[0] if counter.inputs else None


def is_watched_counter(node: Node) -> bool:
    """Return whether it counts the trips of a simulator's own `while`, which may be millions."""
    return node.op == "counter" and node.attr is not None


def _depth(region: Node | None) -> int:
    return 0 if region is None else 1 + _depth(enclosing_region(region))


class Store(NamedTuple):
    """A store writes a node's elements to consecutive rows of a lane array."""

    array: str
    first_row: int
    node: Node


class LoopRecord(NamedTuple):
    """On each trip, a loop writes `value` to the `entry`-th group of rows of a lane array."""

    array: str
    entry: Node
    value: Node


class Loop(NamedTuple):
    """These are the inputs of a `loop` node, by role.

    A masked loop has no `trips`: its first carry says which lanes go on. The results are the last
    carries, and then each of `stacked` from all trips along a new first axis.

    If it `is_parallel`, each trip writes its own part of the first carry, and uses no part that
    another trip writes.
    """

    counter: Node
    trips: Node | None
    carries: tuple[Node, ...]
    initial: tuple[Node, ...]
    updated: tuple[Node, ...]
    stacked: tuple[Node, ...]
    record: LoopRecord | None
    is_parallel: bool = False

    def as_node(self) -> Node:
        trips = () if self.trips is None else (self.trips,)
        array, *recorded = self.record or (None,)
        parts = (*self.carries, *self.initial, *self.updated, *self.stacked, *trips, *recorded)
        attr = (len(self.carries), len(self.stacked), bool(trips), array, self.is_parallel)
        return Node("loop", (self.counter, *parts), (), BOOL, attr)

    @classmethod
    def of(cls, node: Node) -> Loop:
        count, stacks, is_counted, array, is_parallel = node.attr
        counter, *rest = node.inputs
        carries, initial, updated = (tuple(rest[i * count : (i + 1) * count]) for i in range(3))
        stacked = tuple(rest[3 * count : 3 * count + stacks])
        trips = rest[3 * count + stacks] if is_counted else None
        record = None if array is None else LoopRecord(array, *rest[-2:])
        return cls(counter, trips, carries, initial, updated, stacked, record, is_parallel)

    @property
    def fixed_trips(self) -> int | None:
        return int(self.trips.value) if self.trips is not None and self.trips.is_literal else None

    def results(self, node: Node | None = None) -> list[Node]:
        """Return nodes for the results, taken from this loop's node if it has one already."""
        node = node or self.as_node()
        kinds = [(carry.shape, carry.dtype) for carry in self.carries]
        for each in self.stacked:
            assert self.fixed_trips is not None
            kinds.append(((self.fixed_trips, *each.shape), each.dtype))
        return [Node("pick", (node,), *kind, position) for position, kind in enumerate(kinds)]


def topological_order(roots: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """Return every node that the roots depend on, each after its inputs, but none behind `stop`."""
    order: list[Node] = []
    seen: set[Node] = set()
    # An explicit stack, since a Python loop in a model makes chains deeper than Python's own.
    stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(roots))]
    while stack:
        for source in stack[-1][1]:
            if source not in seen:
                seen.add(source)
                stack.append((source, iter(() if source in stop else source.inputs)))
                break
        else:
            if (finished := stack.pop()[0]) is not None:
                order.append(finished)
    return order
