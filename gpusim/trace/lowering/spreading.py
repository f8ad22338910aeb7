"""Spreading one lane's long reductions over a team of threads.

Every member runs the whole lane, and holds the same bits as the others. Only in a spread loop do
they differ: each takes its own share of the trips, and they pool their totals right after it. Such
a loop writes nothing else and holds no other of its kind, so a team never parts ways at a pooling.
"""

import math

from ..graph import INT32, MAX_ELEMENTS, Node, Shape
from .indices import each_position
from .plan import is_looped_reduction, reduced_shape
from .scalar import Buffer, Builder, Scope, Value

TEAM = 32
# With fewer terms than this for each total, pooling would cost about as much as it saved.
_FEWEST_TERMS = 8 * TEAM
_FEWEST_ROWS_FOR_A_SCATTERED_TOTAL = 4


def is_long(node: Node) -> bool:
    """Whether the node is a reduction that a team would do well to share."""
    if node.op == "scatter_add":
        rows = node.inputs[0].shape[0]
        is_dense = rows >= _FEWEST_ROWS_FOR_A_SCATTERED_TOTAL * node.shape[0]
        return is_dense and _has_enough((rows,)) and _has_enough(node.inputs[0].shape)
    return is_looped_reduction(node) and _has_enough(reduced_shape(node))


def _has_enough(terms: Shape) -> bool:
    # A member's counter goes up to a team's size past the end.
    return TEAM <= max(terms) <= MAX_ELEMENTS - TEAM and math.prod(terms) >= _FEWEST_TERMS


def is_by_column(argument: Node) -> bool:
    """Whether it lies in Fortran's order, so that neighbouring members read neighbouring memory."""
    return argument.ndim > 1 and argument.shape[0] > max(TEAM, *argument.shape[1:])


def is_in_spread_loop(scope: Scope) -> bool:
    return scope.is_spread or (scope.parent is not None and is_in_spread_loop(scope.parent))


def pool(builder: Builder, op: str, totals: Buffer, scope: Scope) -> None:
    for at, inner in each_position(builder, totals, scope):
        builder.write(totals, at, _pooled(builder, op, builder.read_now(totals, at, inner)), inner)


def _pooled(builder: Builder, op: str, total: Value) -> Value:
    """All the members' totals, combined as one binary tree."""
    member = builder.apply("member", dtype=INT32)
    for level in range(TEAM.bit_length() - 1):
        partner = builder.apply("bitwise_xor", member, builder.position(1 << level))
        total = builder.apply(op, total, builder.apply("from_member", partner, total))
    # Partners take their operands in opposite orders, which shows in a NaN or the sign of a zero.
    return builder.apply("from_member", builder.position(0), total)
