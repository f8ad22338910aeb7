"""Graphs derived from a traced function's own."""

from typing import Any

import numpy as np

from . import build, ops
from .function import TracedFunction
from .graph import BOOL, Node, topological_order
from .tracer import Array, Tracer

_DEEPEST_OFFSET = 12
_LOGIC = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert", "reduce", "concatenate", *ops.VIEWS)


def split_offset(function: TracedFunction) -> tuple[TracedFunction, np.ndarray]:
    """Write `function(x)` as `rest(x) + offset`, taking out the constants that are added last.

    Those constants become zeros, so the graph's structure, and its compiled code, stay the same.
    """
    rest, offset = _split(function.result, _DEEPEST_OFFSET)
    return TracedFunction(function.point, rest), np.broadcast_to(offset, rest.shape)


def _split(node: Node, depth: int) -> tuple[Node, Any]:
    if depth == 0 or node.dtype.kind != "f":
        return node, 0.0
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
    return (
        (build.elementwise(node.op, *rests), offset) if np.isfinite(offset).all() else (node, 0.0)
    )


def _is_finite_constant(node: Node) -> bool:
    return node.op == "constant" and not node.is_literal and bool(np.isfinite(node.value).all())


def event_behind(node: Node) -> Node | None:
    """The booleans that this node merely turns into numbers, if that is all that it does."""
    if node.dtype == BOOL:
        return node
    varying = [source for source in node.inputs if source.op != "constant"]
    if node.op in ("cast", "multiply", "divide", "reshape") and len(varying) == 1:
        return event_behind(varying[0])
    return node.inputs[0] if node.op == "where" and varying == [node.inputs[0]] else None


def undecided(event: Node) -> Array:
    """Where an event's truth rests on comparing a NaN, by Kleene's three-valued logic.

    So `(x > 0) & (np.log(x) > 1)` is decided for every x, and `np.log(x) > 1` is not.
    """
    unknown: dict[Node, Array] = {}
    for node in topological_order([event]):
        if node.dtype == BOOL:
            parts = [unknown.get(source) for source in node.inputs]
            unknown[node] = _undecided(node, parts)
    return np.zeros_like(Tracer(event)) if unknown[event] is None else unknown[event]


def _undecided(node: Node, parts: list[Array]) -> Array:
    values: list[Array] = [Tracer(source) for source in node.inputs]
    if node.op in ops.COMPARISONS and node.inputs[0].dtype.kind == "f":
        a, b = values
        # A test for NaN or for infinity is a deliberate one.
        if a.node is b.node or (b.node.is_literal and np.isinf(b.node.value).all()):
            return None
        return np.isnan(a) | np.isnan(b)
    if all(part is None for part in parts) or node.op not in (*_LOGIC, "where"):
        return None
    unknown: list[Array] = [
        np.zeros_like(value, BOOL) if part is None else part
        for part, value in zip(parts, values, strict=True)
    ]
    op, axes = node.attr if node.op == "reduce" else (node.op, None)
    if op in ("bitwise_and", "bitwise_or"):
        settles = [
            ~u & (v if op == "bitwise_or" else ~v) for u, v in zip(unknown, values, strict=True)
        ]
        if axes is not None:
            return unknown[0].any(axes) & ~settles[0].any(axes)
        return (unknown[0] | unknown[1]) & ~(settles[0] | settles[1])
    if op == "where":
        return unknown[0] | np.where(values[0], unknown[1], unknown[2])
    if op in ("invert", "bitwise_xor"):
        return unknown[0] | unknown[-1]
    moved = (u.node if v.dtype == BOOL else v.node for u, v in zip(unknown, values, strict=True))
    return Tracer(Node(node.op, tuple(moved), node.shape, BOOL, node.attr))
