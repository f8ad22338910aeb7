"""Computing one element of a node from elements of its inputs. This is where fusion happens."""

import functools
import itertools

from .. import ops
from ..graph import BOOL, Node
from .indices import Index, before_broadcast, before_view
from .plan import reduced_shape
from .scalar import Builder, Value

Element = tuple[Node, Index]


def term_of_reduction(node: Node, index: Index, summed: Index) -> list[Element]:
    """The factors of one term of a `reduce` or `matmul` node."""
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
    """The elements that `combine` needs."""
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
    """Where each piece that may hold this element starts, and its element if it does."""
    axis, start, candidates = node.attr, 0, []
    at = index[axis]
    for piece in node.inputs:
        extent = piece.shape[axis]
        if not isinstance(at, int) or start <= at < start + extent:
            within = 0 if extent == 1 else builder.clip(builder.add(at, -start), extent)
            candidates.append((start, (piece, (*index[:axis], within, *index[axis + 1 :]))))
        start += extent
    return candidates
