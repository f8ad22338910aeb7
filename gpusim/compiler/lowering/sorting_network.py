"""Sorting by a network, whose comparisons are the same in every lane and so need no branches.

It is the merge exchange of Batcher (1968): Knuth, "The Art of Computer Programming", 5.2.2 M.
"""

from collections.abc import Iterator

from ..ir.graph import BOOL, UNROLLED
from .scalar import Buffer, Builder, Position, Scope, Value


def sort_run(
    builder: Builder, keys: Buffer, places: Buffer | None, start: Position, size: int, scope: Scope
) -> None:
    """Sort `size` keys from `start` on, with NaN last. `places` break ties, and move with them."""
    pairs = _listed_pairs(size, scope) if size <= UNROLLED else _looped_pairs(builder, size, scope)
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
        return builder.apply(op, *inputs, dtype=BOOL)

    def may_follow(a: Value, b: Value) -> Value:
        is_no_less = test("greater_equal", a, b)
        if a.dtype.kind != "f":
            return is_no_less
        return test("bitwise_or", is_no_less, test("not_equal", a, a))

    first, second = keys
    if places is None:
        return may_follow(first, second)
    is_strict = test("invert", may_follow(second, first))
    return test(
        "bitwise_and",
        may_follow(first, second),
        test("bitwise_or", is_strict, test("greater", *places)),
    )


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
    """The same pairs from three loops, so that the code does not grow with the size."""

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
    is_later = builder.apply("greater", turn, builder.position(0), dtype=BOOL)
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
