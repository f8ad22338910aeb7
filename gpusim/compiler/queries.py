"""Graphs derived from a traced function's own.

Which elements of a result cannot change with a function's point.
"""

import functools
from typing import Any

import numpy as np

from .frontend import capture
from .frontend.function import TracedFunction
from .frontend.tracer import Array, Tracer
from .ir import build, ops
from .ir.graph import BOOL, Node, topological_order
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


def undecided(result: Node) -> Array:
    """Where a result rests on comparing a NaN, by Kleene's three-valued logic.

    So `(x > 0) & (np.log(x) > 1)` is decided for every x, and `np.log(x) > 1` is not. Choosing
    between computed values by such a comparison is taken as a deliberate way to handle the NaN.
    """
    unknown: dict[Node, Array] = {}
    with capture.capturing(None):
        for node in topological_order([result]):
            if node.region is result.region and node.op not in ("loop", "pick"):
                found = _undecided(node, [unknown.get(source) for source in node.inputs])
                if found is not None:
                    unknown[node] = np.broadcast_to(found, node.shape)
    return unknown.get(result, np.False_)


def _undecided(node: Node, parts: list[Array]) -> Array:
    values: list[Array] = [Tracer(source) for source in node.inputs]
    if node.op in ops.COMPARISONS and node.inputs[0].dtype.kind == "f":
        a, b = values
        # A test for NaN or for infinity is a deliberate one.
        if a.node is not b.node and not (b.node.is_literal and np.isinf(b.node.value).all()):
            parts = [_either(parts[0], np.isnan(a)), _either(parts[1], np.isnan(b))]
    if (
        node.op == "where"
        and node.dtype != BOOL
        and any(s.op != "constant" for s in node.inputs[1:])
    ):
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
        taken: Array = Tracer(build.take(unknown[0].node, node.inputs[1]))
        return taken | unknown[1].reshape(unknown[1].shape + (1,) * (node.ndim - unknown[1].ndim))
    if op in (*ops.VIEWS, "concatenate"):
        return Tracer(Node(op, tuple(u.node for u in unknown), node.shape, BOOL, node.attr))
    return functools.reduce(_either, [part.any() for part in parts if part is not None])


def _either(a: Array, b: Array) -> Array:
    return b if a is None else a if b is None else a | b


_ELEMENTWISE = (*ops.ELEMENTWISE, "cast", "broadcast")


def constant_parts(result: Node, point: Node, is_fixed: np.ndarray | bool = False) -> np.ndarray:
    """By the graph's structure alone, given which elements of the point are themselves fixed."""
    varying = {point: np.broadcast_to(~np.asarray(is_fixed), point.shape)}
    for node in topological_order([result]):
        if node is not point and any(source in varying for source in node.inputs):
            parts = [varying.get(s, np.broadcast_to(False, s.shape)) for s in node.inputs]
            varying[node] = np.broadcast_to(_varying(node, parts), node.shape)
    return ~varying.get(result, np.zeros(result.shape, bool))


def _varying(node: Node, parts: list[np.ndarray]) -> np.ndarray | bool:
    if node.op in _ELEMENTWISE:
        return functools.reduce(np.logical_or, parts)
    if node.op in ("reshape", "with_derivative"):
        return parts[0].reshape(node.shape)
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
