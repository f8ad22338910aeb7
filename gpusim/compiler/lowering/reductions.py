"""Reductions and sorts are lowered to loops here.

The threads of a warp can share a lane's long reductions. Every thread runs the whole lane, and
holds the same bits as the others. They differ only in a cooperative loop, where each takes its own
share of the trips, and an all-reduce follows. Such a loop writes nothing else and holds no other of
its kind, so a warp never diverges at an all-reduce.

Sorting uses a network, whose comparisons are the same in every lane and so need no branches. It is
the merge exchange of Batcher (1968): Knuth, "The Art of Computer Programming", 5.2.2 M.
"""

import functools
import math
from collections.abc import Iterator

from ..ir import graph, ops
from ..ir.graph import Node, Shape
from .elements import each_position, fill, include_term, product, reducing_op
from .plan import is_looped_reduction, reduced_shape
from .scalar import Buffer, Builder, Position, Scope, Value

WARP = 32
# With fewer terms than this for each total, an all-reduce would cost about as much as it saved.
_FEWEST_TERMS = 8 * WARP
_FEWEST_ROWS_FOR_A_SCATTERED_TOTAL = 4


def is_long_reduction(node: Node) -> bool:
    """Return whether the node is a reduction that a warp would do well to share."""
    if node.op == "scatter_add":
        rows = node.inputs[0].shape[0]
        is_dense = rows >= _FEWEST_ROWS_FOR_A_SCATTERED_TOTAL * node.shape[0]
        return is_dense and _has_enough((rows,)) and _has_enough(node.inputs[0].shape)
    return is_looped_reduction(node) and _has_enough(reduced_shape(node))


def _has_enough(terms: Shape) -> bool:
    # A thread's counter goes up to a warp's size past the end.
    return WARP <= max(terms) <= graph.MAX_ELEMENTS - WARP and math.prod(terms) >= _FEWEST_TERMS


def is_by_column(argument: Node) -> bool:
    """Return whether it is in Fortran's order, so that a warp reads neighbouring memory."""
    return argument.ndim > 1 and argument.shape[0] > max(WARP, *argument.shape[1:])


def is_in_cooperative_loop(scope: Scope) -> bool:
    return scope.is_spread or (scope.parent is not None and is_in_cooperative_loop(scope.parent))


def all_reduce(builder: Builder, op: str, totals: Buffer, scope: Scope) -> None:
    for at, inner in each_position(builder, totals, scope):
        builder.write(
            totals, at, _all_reduced(builder, op, builder.read_now(totals, at, inner)), inner
        )


def _all_reduced(builder: Builder, op: str, total: Value) -> Value:
    """Return the totals of all of a warp's threads, combined as one binary tree."""
    member = builder.apply("member", dtype=graph.INT32)
    for level in range(WARP.bit_length() - 1):
        partner = builder.apply("bitwise_xor", member, builder.position(1 << level))
        total = builder.apply(op, total, builder.apply("from_member", partner, total))
    # Partners take their operands in opposite orders, which shows in a NaN or the sign of a zero.
    return builder.apply("from_member", builder.position(0), total)


# A power of two. NumPy's pairwise sum also adds this many terms in a row.
_TERMS_IN_A_BATCH = 16


class RunningReduction:
    """A long float32 sum keeps what rounding drops: Neumaier (1974), ZAMM 54.

    That costs several times the addition itself, so a sum along one axis does it once a batch.
    """

    def __init__(self, builder: Builder, node: Node, size: int, scope: Scope) -> None:
        self._builder, self._node, self._scope = builder, node, scope
        op, shape = reducing_op(node), reduced_shape(node)
        is_long = math.prod(shape) > graph.LONGEST_PLAIN_FLOAT32_SUM
        is_compensated = op == "add" and node.dtype == graph.FLOAT32 and is_long
        is_batched = is_compensated and max(shape) == math.prod(shape)
        self.values = builder.buffer(size, node.dtype)
        self._errors = builder.buffer(size, node.dtype) if is_compensated else None
        self._batch = builder.buffer(size, node.dtype) if is_batched else None
        for buffer in filter(None, (self.values, self._errors, self._batch)):
            fill(builder, ops.identity(op, node.dtype), buffer, scope)

    def include(self, at: Position, terms: list[list[Value]], scope: Scope) -> None:
        """Each term is a list of factors."""
        builder = self._builder
        if self._errors is not None and self._batch is None:
            for factors in terms:
                self._add_with_error(at, product(builder, factors), scope)
            return
        buffer = self._batch or self.values
        include = functools.partial(include_term, builder, self._node)
        total = functools.reduce(include, terms, builder.read_now(buffer, at, scope))
        builder.write(buffer, at, total, scope)

    def end_row(self, row: Position, loop: Scope) -> None:
        """Call this in the loop along the longest axis, once a row's terms are all in."""
        if self._batch is None:
            return
        builder = self._builder
        last = builder.position((_TERMS_IN_A_BATCH - 1) * (WARP if loop.is_spread else 1))
        place = builder.apply("bitwise_and", builder.position(row), last)
        is_full = builder.apply("equal", place, last, dtype=graph.BOOL)
        when_full = builder.open_loop(loop, builder.apply("cast", is_full, dtype=graph.INT32))
        self._empty_batch(when_full)
        builder.close_loop(when_full)

    def finish(self) -> None:
        """Call this after the loop, before `values` is read."""
        builder = self._builder
        self._empty_batch(self._scope)
        if self._errors is None:
            return
        for at, inner in each_position(builder, self.values, self._scope):
            plain = builder.read_now(self.values, at, inner)
            mended = builder.apply("add", plain, builder.read_now(self._errors, at, inner))
            # An infinite total has a NaN for its error.
            usable = builder.apply("equal", mended, mended, dtype=graph.BOOL)
            builder.write(self.values, at, builder.apply("where", usable, mended, plain), inner)

    def _empty_batch(self, scope: Scope) -> None:
        builder, batch = self._builder, self._batch
        if batch is None:
            return
        for at, inner in each_position(builder, batch, scope):
            self._add_with_error(at, builder.read_now(batch, at, inner), inner)
            builder.write(batch, at, builder.literal(0, batch.dtype), inner)

    def _add_with_error(self, at: Position, term: Value, scope: Scope) -> None:
        builder, errors = self._builder, self._errors
        assert errors is not None
        old = builder.read_now(self.values, at, scope)
        new = builder.apply("add", old, term)
        dropped = builder.apply("add", builder.apply("subtract", old, new), term)
        error = builder.apply("add", builder.read_now(errors, at, scope), dropped)
        builder.write(errors, at, error, scope)
        builder.write(self.values, at, new, scope)


def sort_run(
    builder: Builder, keys: Buffer, places: Buffer | None, start: Position, size: int, scope: Scope
) -> None:
    """Sort `size` keys from `start` on, with NaN last. `places` break ties, and move with them."""
    is_short = size <= graph.UNROLLED
    pairs = _listed_pairs(size, scope) if is_short else _looped_pairs(builder, size, scope)
    for low, high, inner in pairs:
        at = (builder.add(start, low), builder.add(start, high))
        held = {
            buffer: [builder.read_now(buffer, each, inner) for each in at]
            for buffer in filter(None, (keys, places))
        }
        swaps = _is_out_of_order(builder, *held.values())
        for buffer, (first, second) in held.items():
            builder.write(buffer, at[0], builder.apply("where", swaps, second, first), inner)
            builder.write(buffer, at[1], builder.apply("where", swaps, first, second), inner)


def _is_out_of_order(
    builder: Builder, keys: list[Value], places: list[Value] | None = None
) -> Value:
    def test(op: str, *inputs: Value) -> Value:
        return builder.apply(op, *inputs, dtype=graph.BOOL)

    def may_follow(a: Value, b: Value) -> Value:
        is_no_less = test("greater_equal", a, b)
        if a.dtype.kind != "f":
            return is_no_less
        return test("bitwise_or", is_no_less, test("not_equal", a, a))

    first, second = keys
    if places is None:
        return may_follow(first, second)
    is_strict = test("invert", may_follow(second, first))
    is_ordered = may_follow(first, second)
    return test("bitwise_and", is_ordered, test("bitwise_or", is_strict, test("greater", *places)))


# Each stage has a bit. Its first pass pairs places that lack the bit with those that have it. Each
# later one pairs places that have the bit with those a distance further on.


def _listed_pairs(size: int, scope: Scope) -> Iterator[tuple[Position, Position, Scope]]:
    stages = (size - 1).bit_length()
    for stage in range(stages):
        bit = 1 << (stages - 1 - stage)
        for turn in range(stage + 1):
            distance = (1 << (stages - turn)) - bit if turn else bit
            for low in range(size - distance):
                if bool(low & bit) == bool(turn):
                    yield low, low + distance, scope


def _looped_pairs(
    builder: Builder, size: int, scope: Scope
) -> Iterator[tuple[Position, Position, Scope]]:
    """Yield the same pairs from three loops, so that the code does not grow with the size."""

    def do(op: str, *inputs: Position) -> Value:
        return builder.apply(op, *map(builder.position, inputs))

    def loop(parent: Scope, trips: Position) -> tuple[Scope, Value]:
        body = builder.open_loop(parent, trips)
        assert body.counter is not None
        return body, body.counter

    stages = (size - 1).bit_length()
    of_stage, stage = loop(scope, stages)
    bit = do("left_shift", 1, do("subtract", stages - 1, stage))
    of_turn, turn = loop(of_stage, builder.add(stage, 1))
    is_later = builder.apply("greater", turn, builder.position(0), dtype=graph.BOOL)
    further = do("subtract", do("left_shift", 1, do("subtract", stages, turn)), bit)
    distance, wanted = do("where", is_later, further, bit), do("where", is_later, bit, 0)
    # The places below `limit` come in periods of two bits, of which half are wanted.
    limit = do("subtract", size, distance)
    rest = do("bitwise_and", limit, builder.add(do("add", bit, bit), -1))
    whole = do("right_shift", do("subtract", limit, rest), 1)
    partial = do("minimum", do("maximum", do("subtract", rest, wanted), 0), bit)
    of_pair, pair = loop(of_turn, do("add", whole, partial))
    low = do("add", do("add", pair, do("bitwise_and", pair, do("negative", bit))), wanted)
    yield low, do("add", low, distance), of_pair
    for body in (of_pair, of_turn, of_stage):
        builder.close_loop(body)
