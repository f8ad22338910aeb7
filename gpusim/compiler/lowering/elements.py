"""One element of a node is computed from elements of its inputs, which fuses operations."""

import functools
import itertools
import math
from collections.abc import Iterator

from ..ir import ops
from ..ir.graph import BOOL, UNROLLED, Node, Shape
from .plan import reduced_shape
from .scalar import Buffer, Builder, Position, Scope, Value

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
        pairs = zip(index, node.attr, strict=True)
        return tuple(builder.add(builder.times(at, kept.step), kept.start) for at, kept in pairs)
    return before_reshape(builder, index, node.shape, source.shape)


def before_reshape(builder: Builder, index: Index, shape: Shape, source: Shape) -> Index:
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


def each_apart(
    builder: Builder, shape: Shape, scope: Scope, unrolled: int = UNROLLED
) -> Iterator[tuple[Index, Scope]]:
    """Do as `each_index` does, for work in which no element depends on another."""
    for index, inner in each_index(builder, shape, scope, unrolled):
        loop = inner
        while loop is not scope and loop.parent is not None:
            loop.has_independent_trips, loop = True, loop.parent
        yield index, inner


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


def fill(
    builder: Builder, number: float, buffer: Buffer, scope: Scope, *, may_share: bool = False
) -> None:
    for at, inner in each_position(builder, buffer, scope):
        inner.has_independent_trips |= may_share and inner is not scope
        builder.write(buffer, at, builder.literal(number, buffer.dtype), inner)


Element = tuple[Node, Index]


def term_of_reduction(node: Node, index: Index, summed: Index) -> list[Element]:
    """Return the factors of one term of a `reduce` or `matmul` node."""
    if node.op == "matmul":
        return [(node.inputs[0], (index[0], *summed)), (node.inputs[1], (*summed, index[1]))]
    source, kept, over = node.inputs[0], iter(index), iter(summed)
    return [(source, tuple(next(over if a in node.attr[1] else kept) for a in range(source.ndim)))]


def reducing_op(node: Node) -> str:
    return "add" if node.op == "matmul" else node.attr[0]


def product(builder: Builder, factors: list[Value]) -> Value:
    return factors[0] if len(factors) == 1 else builder.apply("multiply", *factors)


def include_term(builder: Builder, node: Node, total: Value, factors: list[Value]) -> Value:
    # Nothing else is contracted to an fma, so a model's own arithmetic rounds as NumPy's does.
    if len(factors) == 2 and node.dtype.kind == "f":
        return builder.apply("fma", *factors, total)
    return builder.apply(reducing_op(node), total, product(builder, factors))


def sources(builder: Builder, node: Node, index: Index) -> list[Element]:
    """Return the elements that `combine` needs."""
    if node.op in ops.VIEWS:
        return [(node.inputs[0], before_view(builder, node, index))]
    if node.op in ("reduce", "matmul"):
        terms = itertools.product(*map(range, reduced_shape(node)))
        return [factor for summed in terms for factor in term_of_reduction(node, index, summed)]
    if node.op == "concatenate":
        return [element for _, element in _candidate_pieces(builder, node, index)]
    return [(source, before_broadcast(index, source.shape)) for source in node.inputs]


def combine(builder: Builder, node: Node, index: Index, values: list[Value]) -> Value:
    if node.op in ops.VIEWS:
        return values[0]
    if node.op in ("reduce", "matmul"):
        width = len(node.inputs)
        first, *rest = (values[start : start + width] for start in range(0, len(values), width))
        include = functools.partial(include_term, builder, node)
        return functools.reduce(include, rest, product(builder, first))
    if node.op == "concatenate":
        at, result = builder.position(index[node.attr]), values[0]
        starts = [start for start, _ in _candidate_pieces(builder, node, index)]
        for start, value in zip(starts[1:], values[1:], strict=True):
            reached = builder.apply("greater_equal", at, builder.position(start), dtype=BOOL)
            result = builder.apply("where", reached, value, result)
        return result
    return builder.apply(node.op, *values, dtype=node.dtype, attr=node.attr)


def _candidate_pieces(builder: Builder, node: Node, index: Index) -> list[tuple[int, Element]]:
    """Return where each piece that may hold this element starts, and its element if it does."""
    axis, start, candidates = node.attr, 0, []
    at = index[axis]
    for piece in node.inputs:
        extent = piece.shape[axis]
        if not isinstance(at, int) or start <= at < start + extent:
            within = 0 if extent == 1 else builder.clip(builder.add(at, -start), extent)
            candidates.append((start, (piece, (*index[:axis], within, *index[axis + 1 :]))))
        start += extent
    return candidates
