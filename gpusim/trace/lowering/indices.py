"""Which element of its input each element of a node comes from."""

import itertools
import math
from collections.abc import Iterator

from ..graph import UNROLLED, Node, Shape
from .scalar import Buffer, Builder, Position, Scope

Index = tuple[Position, ...]


def flatten(builder: Builder, index: Index, shape: Shape) -> Position:
    flat: Position = 0
    for position, extent in zip(index, shape, strict=True):
        flat = builder.add(builder.times(flat, extent), position)
    return flat


def before_broadcast(index: Index, shape: Shape) -> Index:
    trailing = index[len(index) - len(shape) :]
    return tuple(0 if extent == 1 else at for at, extent in zip(trailing, shape, strict=True))


def before_view(builder: Builder, node: Node, index: Index) -> Index:
    source = node.inputs[0]
    if node.op == "broadcast":
        return before_broadcast(index, source.shape)
    if node.op == "transpose":
        return tuple(index[node.attr.index(axis)] for axis in range(node.ndim))
    if node.op == "slice":
        return tuple(
            builder.add(builder.times(at, kept.step), kept.start)
            for at, kept in zip(index, node.attr, strict=True)
        )
    return _before_reshape(builder, index, node.shape, source.shape)


def _before_reshape(builder: Builder, index: Index, shape: Shape, source: Shape) -> Index:
    """Axes are matched in the smallest groups of equal size, so most reshapes need no division."""
    remaining = [(at, extent) for at, extent in zip(index, shape, strict=True) if extent != 1]
    result: list[Position] = []
    flat: Position = 0
    size = 1
    for extent in source:
        while size % extent:
            at, merged = remaining.pop(0)
            flat, size = builder.add(builder.times(flat, merged), at), size * merged
        size //= extent
        leading, flat = (0, flat) if extent == 1 else builder.divmod(flat, size)
        result.append(leading)
    return tuple(result)


def each_index(
    builder: Builder, shape: Shape, scope: Scope, unrolled: int, *, is_spread: bool = False
) -> Iterator[tuple[Index, Scope]]:
    """Visit every element, in loops over the longest axes until at most `unrolled` are left.

    The longest axis is outermost, so that work on one row of data is shared by its columns. It is
    the one that `is_spread`.
    """
    choices: list[range | list[Position]] = [range(extent) for extent in shape]
    loops: list[Scope] = []
    remaining = math.prod(shape)
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        if remaining <= unrolled:
            break
        scope = builder.open_loop(scope, shape[axis])
        scope.is_spread = is_spread and not loops
        assert scope.counter is not None
        choices[axis] = [scope.counter]
        loops.append(scope)
        remaining //= shape[axis]
    for index in itertools.product(*choices):
        yield index, scope
    for loop in reversed(loops):
        builder.close_loop(loop)


def each_block(
    builder: Builder, extent: int, scope: Scope, rows: int
) -> Iterator[tuple[list[Position], Scope]]:
    """Visit an axis in order: `rows` positions in each trip, and then any others one by one."""
    left_over = extent % rows
    for start, trips, size in ((0, extent // rows, rows), (extent - left_over, left_over, 1)):
        if trips:
            loop = builder.open_loop(scope, trips)
            loop.repeats *= size
            assert loop.counter is not None
            first = builder.times(loop.counter, size)
            yield [builder.add(first, start + row) for row in range(size)], loop
            builder.close_loop(loop)


def each_position(
    builder: Builder, buffer: Buffer, scope: Scope
) -> Iterator[tuple[Position, Scope]]:
    return ((at, inner) for (at,), inner in each_index(builder, (buffer.size,), scope, UNROLLED))


def fill(builder: Builder, number: float, buffer: Buffer, scope: Scope) -> None:
    for at, inner in each_position(builder, buffer, scope):
        builder.write(buffer, at, builder.literal(number, buffer.dtype), inner)
