"""These functions answer questions about a traced function, or derive another from it.

They are here so that no method needs to know how a graph is built.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .frontend import capture
from .frontend.function import TracedFunction
from .frontend.tracer import Array, Tracer, as_node
from .ir import build, ops
from .ir.graph import (
    BOOL,
    Loop,
    Node,
    enclosing_region,
    is_watched_counter,
    serials,
    topological_order,
)
from .ir.pruning import pruned
from .ir.tree import Tree, leaves
from .library.ufuncs import where

_DEEPEST_OFFSET = 12


def split_offset(function: TracedFunction) -> tuple[TracedFunction, np.ndarray]:
    """Write `function(x)` as `rest(x) + offset`, taking out the constants that are added last.

    Those constants become zeros, so the graph's structure, and its compiled code, stay the same.
    """
    rest, offset = _split(function.result, _DEEPEST_OFFSET)
    return TracedFunction(function.point, rest), np.broadcast_to(offset, rest.shape)


def _split(node: Node, depth: int) -> tuple[Node, Any]:
    if depth == 0 or node.dtype.kind != "f":
        return node, 0.0
    if node.op == "checked":
        rest, offset = _split(node.inputs[0], depth)
        return node.with_inputs((rest, node.inputs[1])), offset
    if _is_finite_constant(node):
        return build.constant(np.zeros(node.shape), node.dtype, literal=False), node.value
    if node.op in ("add", "subtract", "negative"):
        rests, offsets = zip(*(_split(source, depth - 1) for source in node.inputs), strict=True)
    elif node.op in ("multiply", "divide") and _is_finite_constant(node.inputs[1]):
        rest, offset = _split(node.inputs[0], depth - 1)
        rests, offsets = (rest, node.inputs[1]), (offset, node.inputs[1].value)
    elif node.op == "multiply" and _is_finite_constant(node.inputs[0]):
        rest, offset = _split(node.inputs[1], depth - 1)
        rests, offsets = (node.inputs[0], rest), (node.inputs[0].value, offset)
    else:
        return node, 0.0
    if all(new is old for new, old in zip(rests, node.inputs, strict=True)):
        return node, 0.0
    with np.errstate(all="ignore"):
        offset = ops.ELEMENTWISE[node.op](*offsets)
    is_finite = np.isfinite(offset).all()
    return (build.elementwise(node.op, *rests), offset) if is_finite else (node, 0.0)


def _is_finite_constant(node: Node) -> bool:
    return node.op == "constant" and not node.is_literal and bool(np.isfinite(node.value).all())


def _undecided(result: Node) -> Array | np.bool_:
    """Return where a result rests on comparing a NaN, by Kleene's three-valued logic.

    So `(x > 0) & (np.log(x) > 1)` is decided for every x, and `np.log(x) > 1` is not. Choosing
    between computed values by such a comparison is taken as a deliberate way to handle the NaN.
    """
    unknown: dict[Node, Array] = {}
    with capture.capturing(None):
        for node in topological_order([result]):
            if node.region is result.region and node.op not in ("loop", "pick"):
                flags = _undecided_at(node, [unknown.get(source) for source in node.inputs])
                if flags is not None:
                    unknown[node] = np.broadcast_to(flags, node.shape)
    return unknown.get(result, np.False_)


def _undecided_at(node: Node, parts: list[Any]) -> Array | None:
    values: list[Array] = [Tracer(source) for source in node.inputs]
    if node.op == "checked":
        return _either(parts[0], values[1])
    if node.op in ops.COMPARISONS and node.inputs[0].dtype.kind == "f":
        a, b = values
        # A test for NaN or for infinity is a deliberate one.
        other = node.inputs[1]
        if node.inputs[0] is not other and not (other.is_literal and np.isinf(other.value).all()):
            parts = [_either(parts[0], np.isnan(a)), _either(parts[1], np.isnan(b))]
    is_choice = node.op == "where" and node.dtype != BOOL
    if is_choice and any(source.op != "constant" for source in node.inputs[1:]):
        parts[0] = None
    if all(part is None for part in parts):
        return None
    unknown: list[Array] = [
        np.zeros_like(value, BOOL) if part is None else part
        for part, value in zip(parts, values, strict=True)
    ]
    op, axes = node.attr if node.op == "reduce" else (node.op, None)
    if op in ("bitwise_and", "bitwise_or") and node.dtype == BOOL:
        pairs = zip(unknown, values, strict=True)
        settles = [~u & (v if op == "bitwise_or" else ~v) for u, v in pairs]
        if axes is not None:
            return unknown[0].any(axes) & ~settles[0].any(axes)
        return (unknown[0] | unknown[1]) & ~(settles[0] | settles[1])
    if axes is not None:
        return unknown[0].any(axes)
    if op == "where":
        return unknown[0] | where(values[0], unknown[1], unknown[2])
    if op in (*ops.ELEMENTWISE, "cast"):
        return functools.reduce(_either, parts)
    if op == "take":
        taken: Array = Tracer(build.take(as_node(unknown[0]), node.inputs[1]))
        return taken | unknown[1].reshape(unknown[1].shape + (1,) * (node.ndim - unknown[1].ndim))
    if op in (*ops.VIEWS, "concatenate"):
        return Tracer(Node(op, tuple(as_node(u) for u in unknown), node.shape, BOOL, node.attr))
    return functools.reduce(_either, [part.any() for part in parts if part is not None])


def _either(a: Array, b: Array) -> Array:
    return b if a is None else a if b is None else a | b


_ELEMENTWISE = (*ops.ELEMENTWISE, "cast", "broadcast")


def _constant_parts(result: Node, point: Node, is_fixed: np.ndarray | bool = False) -> np.ndarray:
    """Return which elements are constant by structure, if those of the point `is_fixed`."""
    varying = {point: np.broadcast_to(~np.asarray(is_fixed), point.shape)}
    for node in topological_order([result]):
        if node is not point and any(source in varying for source in node.inputs):
            parts = [varying.get(s, np.broadcast_to(False, s.shape)) for s in node.inputs]
            varying[node] = np.broadcast_to(_varying(node, parts), node.shape)
    return ~varying.get(result, np.zeros(result.shape, bool))


def _varying(node: Node, parts: list[np.ndarray]) -> np.ndarray | bool:
    if node.op in _ELEMENTWISE:
        return functools.reduce(np.logical_or, parts)
    if node.op in ("reshape", *ops.ANNOTATIONS):
        return parts[0].reshape(node.shape)
    if node.op == "update" and (positions := _fixed_positions(node.inputs[1])) is not None:
        is_replaced = node.attr != "add" and node.inputs[3].is_literal
        changed = parts[0].copy()
        changed.flat[positions] &= not is_replaced
        np.logical_or.at(changed.reshape(-1), positions, parts[2] | parts[3])
        return changed
    if node.op == "transpose":
        return parts[0].transpose(node.attr)
    if node.op == "slice":
        return parts[0][np.ix_(*node.attr)]
    if node.op == "concatenate":
        return np.concatenate(parts, node.attr)
    if node.op == "reduce":
        return np.asarray(parts[0].any(tuple(node.attr[1])))
    if node.op == "accumulate":
        return np.logical_or.accumulate(parts[0], node.attr[1])
    if node.op in ("sort", "argsort"):
        return np.asarray(parts[0].any(-1, keepdims=True))
    return True


def _fixed_positions(node: Node) -> np.ndarray | None:
    """Return the value of a node that is made of views of constants, or else None."""
    if node.op in ("constant", "iota"):
        return np.arange(node.size).reshape(node.shape) if node.value is None else node.value
    sources = [_fixed_positions(source) for source in node.inputs if node.op in ops.VIEWS]
    if not sources or (table := sources[0]) is None or (rows := sources[-1]) is None:
        return None
    if node.op == "slice":
        return table[np.ix_(*node.attr)]
    if node.op == "take":
        return table.take(rows, 0, mode="clip")
    return table.transpose(node.attr) if node.op == "transpose" else table.reshape(node.shape)


def constant_parts(function: TracedFunction, is_fixed: np.ndarray | bool = False) -> np.ndarray:
    """Return which elements of the result cannot change, if these elements of the point do not."""
    return _constant_parts(function.result, function.point, is_fixed)


def rests_on_nan(result: Array) -> Array:
    """Return whether a result compares a NaN, which would pass for "no failure"."""
    return cast(Array, np.any(_undecided(as_node(result))))


_JUMPING = (
    *ops.COMPARISONS,
    "floor",
    "ceil",
    "trunc",
    "rint",
    "fmod",
    "copysign",
    "arctan2",
    "argsort",
    "call",
    "linked_call",
)


def may_jump(function: TracedFunction) -> bool:
    """Return whether the function may be discontinuous. A call hides what it does, so it may."""
    nodes = _on_floats(function)
    has_cast = any(node.op == "cast" and node.dtype.kind != "f" for node in nodes)
    return has_cast or any(node.op in _JUMPING for node in nodes)


def _on_floats(function: TracedFunction) -> list[Node]:
    """Return the operations on floats that the value needs, without those that check for errors."""
    result = function.result
    nodes = topological_order(pruned([result.inputs[0] if result.op == "checked" else result]))
    return [node for node in nodes if any(source.dtype.kind == "f" for source in node.inputs)]


def may_be_capped(function: TracedFunction) -> bool:
    """Return whether it takes a minimum or a maximum, which can give many points one value."""
    return any(node.op in ("minimum", "maximum") for node in function.nodes)


# A graph of this many operations, on arrays this small on average, is slow to compile.
_LONG_GRAPH, _SMALL_ARRAYS = 200, 50


def is_slow_to_compile(function: TracedFunction) -> bool:
    """Return whether the graph is so long that NumPy is quicker for a few points."""
    nodes = function.nodes
    is_plain = not any(node.op in ("loop", *ops.CALLS) for node in nodes)
    is_thin = sum(node.size for node in nodes) < _SMALL_ARRAYS * len(nodes)
    return is_plain and is_thin and len(nodes) > _LONG_GRAPH


# To compile a kernel, and each node in it, takes as long as so many operations take NumPy.
_COST_OF_KERNEL, _COST_OF_NODE = 12_000, 200
_TYPICAL_TRIPS = 20


def is_slow_to_interpret(nodes: Sequence[Node]) -> bool:
    """Return whether loops repeat these nodes so often that compiling pays, even for one point."""
    loops = (Loop.of(node) for node in nodes if node.op == "loop")
    trips = {loop.counter: loop.fixed_trips or _TYPICAL_TRIPS for loop in loops}

    def repeats(region: Node | None) -> int:
        return 1 if region is None else trips.get(region, 1) * repeats(enclosing_region(region))

    operations = sum(repeats(node.region) for node in nodes if node.region is not None)
    has_calls = any(node.op in ops.CALLS for node in nodes)
    is_long = operations > _COST_OF_KERNEL + _COST_OF_NODE * len(nodes)
    return not has_calls and (is_long or any(map(is_watched_counter, nodes)))


def watching_constants() -> Callable[[Tree], list[bytes]]:
    """Return a function that lists the constants that traced values gain from now on."""
    start = next(serials)

    def constants(values: Tree) -> list[bytes]:
        nodes = topological_order(leaf.node for leaf in leaves(values))
        return [
            node.value.tobytes() for node in nodes if node.op == "constant" and node.serial > start
        ]

    return constants


def apply_to_rows(
    function: TracedFunction, tables: Sequence[Array], rows: Sequence[Array]
) -> Array:
    """Return the function of one vector that holds these rows of each table, one after another."""
    pairs = zip(tables, rows, strict=True)
    pieces = [build.reshape(build.take(as_node(table), as_node(own)), -1) for table, own in pairs]
    point = build.concatenate(pieces, 0)
    ends = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()

    def from_piece(part: Node) -> Callable[[Any], Node]:
        # Through the joined point, each element would be read from every table and then chosen.
        kept = part.attr[-1]
        place = int(np.searchsorted(ends, kept[0], "right")) - 1
        within = range(kept.start - ends[place], kept.stop - ends[place], kept.step)
        return lambda _: build.reshape(build.slice_(pieces[place], [within]), part.shape)

    applied = TracedFunction(point, as_node(function(Tracer(point))))
    if len(pieces) > 1:
        parts = (node for node in applied.nodes if _is_slice_of(node, point))
        applied = applied.replacing({part: from_piece(part) for part in parts})
    return applied.output


def _is_slice_of(node: Node, point: Node) -> bool:
    if node.op != "slice" or not node.size:
        return False
    # A vectorised function is traced on a batch of one.
    source = node.inputs[0]
    is_batch = source.op == "reshape" and source.shape == (1, point.size)
    return (source.inputs[0] if is_batch else source) is point
