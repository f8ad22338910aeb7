"""These constructors hold the shape and type rule of each operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import ops
from .graph import BOOL, INT32, INT64, Node, Shape


def constant(value: Any, dtype: np.dtype, *, literal: bool) -> Node:
    # A copy, because the caller may go on to change its array in place.
    with np.errstate(over="ignore"):
        array = np.array(value, dtype=dtype, order="C")
    return Node("constant", (), array.shape, dtype, "literal" if literal else None, array)


def literal(value: Any, dtype: np.dtype) -> Node:
    return constant(value, dtype, literal=True)


def elementwise(op: str, *inputs: Node) -> Node:
    dtype = BOOL if op in ops.COMPARISONS else inputs[-1].dtype
    return Node(op, inputs, _common_shape(inputs), dtype)


def multiple_results(op: str, *inputs: Node) -> list[Node]:
    node = elementwise(op, *inputs)
    count = ops.MULTIPLE_RESULTS[op]
    return [Node("pick", (node,), node.shape, node.dtype, position) for position in range(count)]


def _common_shape(inputs: Sequence[Node]) -> Shape:
    shapes = {node.shape for node in inputs if node.shape}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def cast(node: Node, dtype: np.dtype) -> Node:
    if node.dtype == dtype:
        return node
    if node.op == "constant":
        return constant(node.value, dtype, literal=node.is_literal)
    if node.op == "checked":
        return checked(cast(node.inputs[0], dtype), node.inputs[1])
    if node.op == "cast" and node.dtype == INT64 and node.inputs[0].dtype == dtype == INT32:
        return node.inputs[0]
    if dtype == BOOL:
        return elementwise("not_equal", node, literal(0, node.dtype))
    return Node("cast", (node,), node.shape, dtype)


def bitcast(node: Node, dtype: np.dtype) -> Node:
    if node.dtype.itemsize != dtype.itemsize:
        raise ValueError(f"cannot view {node.dtype} as {dtype}: their sizes differ")
    return Node("bitcast", (node,), node.shape, dtype)


def stand_in(shape: Shape) -> np.ndarray:
    """Return an array that takes no memory, on which NumPy can check arguments and find shapes."""
    return np.ndarray(shape, BOOL, b"\0", strides=(0,) * len(shape))


def reshape(node: Node, shape: Any) -> Node:
    shape = stand_in(node.shape).reshape(shape).shape
    if node.op == "checked" and shape != node.shape:
        return checked(reshape(node.inputs[0], shape), node.inputs[1])
    if node.op == "reshape":
        node = node.inputs[0]
    return node if shape == node.shape else Node("reshape", (node,), shape, node.dtype)


def broadcast(node: Node, shape: Any) -> Node:
    if shape == node.shape:
        return node
    shape = np.broadcast_to(stand_in(node.shape), shape).shape
    return Node("broadcast", (node,), shape, node.dtype)


def identity(node: Node) -> Node:
    """Return the same value as a node of its own, for a gradient to stop at."""
    return Node("broadcast", (node,), node.shape, node.dtype)


def transpose(node: Node, axes: Sequence[int]) -> Node:
    if list(axes) == list(range(node.ndim)):
        return node
    shape = stand_in(node.shape).transpose(axes).shape
    return Node("transpose", (node,), shape, node.dtype, tuple(int(axis) for axis in axes))


def slice_(node: Node, ranges: Sequence[range]) -> Node:
    if all(kept == range(extent) for kept, extent in zip(ranges, node.shape, strict=True)):
        return node
    if node.op == "slice":
        pairs = zip(node.attr, ranges, strict=True)
        composed = [
            range(a.start + a.step * b.start, a.start + a.step * b.stop, a.step * b.step)
            for a, b in pairs
        ]
        return slice_(node.inputs[0], composed)
    return Node("slice", (node,), tuple(map(len, ranges)), node.dtype, tuple(ranges))


def take(node: Node, rows: Node) -> Node:
    return Node("take", (node, cast(rows, INT32)), rows.shape + node.shape[1:], node.dtype)


def concatenate(pieces: Sequence[Node], axis: int) -> Node:
    first = pieces[0]
    before, after = first.shape[:axis], first.shape[axis + 1 :]
    for piece in pieces:
        rest = (piece.shape[:axis], piece.shape[axis + 1 :])
        if piece.ndim != first.ndim or rest != (before, after):
            raise ValueError(f"cannot join shapes {first.shape} and {piece.shape} on axis {axis}")
    filled = tuple(piece for piece in pieces if piece.shape[axis]) or (first,)
    if len(filled) == 1:
        return filled[0]
    extent = sum(piece.shape[axis] for piece in filled)
    return Node("concatenate", filled, (*before, extent, *after), first.dtype, axis)


def reduce(op: str, node: Node, axes: Sequence[int]) -> Node:
    shape = tuple(extent for axis, extent in enumerate(node.shape) if axis not in axes)
    if any(node.shape[axis] == 0 for axis in axes):
        if op in ("minimum", "maximum"):
            raise ValueError(f"an empty array has no {op}")
        return broadcast(literal(ops.identity(op, node.dtype), node.dtype), shape)
    return Node("reduce", (node,), shape, node.dtype, (op, tuple(sorted(axes)))) if axes else node


def accumulate(op: str, node: Node, axis: int) -> Node:
    return Node("accumulate", (node,), node.shape, node.dtype, (op, axis)) if node.size else node


def ordered(op: str, node: Node) -> Node:
    dtype = node.dtype if op == "sort" else INT32
    if not node.size:
        return broadcast(literal(0, dtype), node.shape)
    return Node(op, (node,), node.shape, dtype)


def matmul(left: Node, right: Node) -> Node:
    shape = (left.shape[0], right.shape[1])
    if left.shape[1] == 0:
        return broadcast(literal(0, left.dtype), shape)
    return Node("matmul", (left, right), shape, left.dtype)


def iota(shape: Shape) -> Node:
    return Node("iota", (), shape, INT32)


def empty(shape: Shape, dtype: np.dtype) -> Node:
    return Node("empty", (), shape, dtype)


def update(how: str, array: Node, positions: Node, values: Node, when: Node | None = None) -> Node:
    if not positions.size:
        return array
    values = broadcast(cast(values, array.dtype), positions.shape)
    inputs = (array, cast(positions, INT32), values, when or literal(True, BOOL))
    return Node("update", inputs, array.shape, array.dtype, how)


def checked(value: Node, has_failed: Node | None) -> Node:
    if has_failed is None:
        return value
    return Node("checked", (value, has_failed), value.shape, value.dtype)


def refilled(first_flag: Node, round_trips: Node) -> Node:
    return Node("refilled", (first_flag, round_trips), (), BOOL)
