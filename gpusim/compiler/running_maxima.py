"""The highest value along a path is the running maximum of a score, which is found here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .frontend.function import TracedFunction
from .frontend.tracer import Array, Tracer, as_node
from .ir import build, ops
from .ir.graph import FLOAT64, INT32, Node, topological_order
from .margins import terms_of_maximum

# A score takes a row of the path and that row's number.
Score = Callable[[Array, Array], Array]


class _PathRow(NamedTuple):
    """This is one row of a node, whose first axis runs over these rows of the path."""

    node: Node
    rows: range


def running_score(function: TracedFunction, scale: float, trends: np.ndarray) -> Score | None:
    """Return the score whose maximum over the rows is `scale * f`, if the graph shows one.

    `trends` is 1 or -1 for each column that never falls or never rises, and otherwise 0. A floor
    under the maximum, as in `max(0, ...)`, is left out.
    """
    count, *shape = function.point.shape
    joined = Node("parameter", (), (function.point.size // count + 1,), FLOAT64, "point")
    vector: Array = Tracer(joined)
    number = vector[-1].astype(INT32)
    known = {function.point: _PathRow(as_node(vector[:-1].reshape(shape)), range(count))}
    scores = []
    for node, factor, shift in terms_of_maximum(function, scale):
        if (row := _row_of(node, known, as_node(number))) is None:
            return None
        if node.op == "slice" and node.inputs[0] is function.point and row.rows.stop == count:
            is_extreme = np.all(trends.reshape(shape)[np.ix_(*node.attr[1:])] * factor > 0)
            row = row._replace(rows=range(count)) if is_extreme else row
        if 2 * len(row.rows) < count:
            return None
        values: Array = Tracer(build.cast(row.node, FLOAT64))
        is_counted = (number >= np.int32(row.rows.start)) & (number < np.int32(row.rows.stop))
        scores.append(
            np.where(is_counted, np.max(np.array(factor) * values + np.array(shift)), -np.inf)
        )
    if not scores:
        return None
    score = TracedFunction(joined, as_node(np.max(np.stack(scores))))
    return lambda row, at: score(np.append(row, at.astype(row.dtype)))


def _row_of(root: Node, known: dict[Node, _PathRow], number: Node) -> _PathRow | None:
    """Return None unless each row of the root is a function of one row of the path."""
    for node in topological_order([root], known):
        if node not in known and any(source in known for source in node.inputs):
            if (row := _row_from_sources(node, known, number)) is None:
                return None
            known[node] = row
    return known.get(root)


def _row_from_sources(node: Node, known: dict[Node, _PathRow], number: Node) -> _PathRow | None:
    sources = [source for source in node.inputs if source in known]
    first, rows = known[sources[0]]
    if node.op == "slice" and node.attr[0].step == 1:
        return _PathRow(
            build.slice_(first, node.attr[1:]), rows[node.attr[0].start : node.attr[0].stop]
        )
    if node.shape[:1] != (len(rows),) or any(known[source].rows != rows for source in sources):
        return None
    if node.op == "reshape":
        return _PathRow(build.reshape(first, node.shape[1:]), rows)
    if node.op == "reduce" and 0 not in node.attr[1]:
        return _PathRow(
            build.reduce(node.attr[0], first, [axis - 1 for axis in node.attr[1]]), rows
        )
    if node.op == "matmul" and node.inputs[1] not in known:
        return _PathRow(
            build.reshape(build.matmul(build.reshape(first, (1, -1)), node.inputs[1]), -1), rows
        )
    is_elementwise = node.op in (*ops.ELEMENTWISE, "cast", "broadcast")
    if not is_elementwise or any(source.ndim != node.ndim for source in sources):
        return None
    place = build.elementwise("subtract", number, build.literal(rows.start, INT32))
    inputs = tuple(
        known[each].node
        if each in known
        else build.take(each, place)
        if each.ndim == node.ndim
        else each
        for each in node.inputs
    )
    return _PathRow(Node(node.op, inputs, node.shape[1:], node.dtype), rows)
