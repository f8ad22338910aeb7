"""Each operation of the graph, on arrays that have the lanes as their last axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.ir import ops
from ...compiler.ir.graph import FLOAT32, FLOAT64, UINT32, Node
from ..protocol import MULTIPLIERS

_WORD, _PRODUCT = np.dtype("<u4"), np.dtype("<u8")


def operation(node: Node) -> Callable[..., Any]:
    """The function from the values of a node's inputs to its own."""
    if node.op in _OTHERS:
        return functools.partial(_OTHERS[node.op], node)
    # For floats it is the same, and NumPy has vectorised only this one.
    return np.absolute if node.op == "fabs" else ops.ELEMENTWISE[node.op]


def _fma(node: Node, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    product = a * b
    has_room = product.shape[:-1] == node.shape and product.shape[-1] >= c.shape[-1]
    return np.add(product, c, product if has_room else None)


def _where(
    node: Node, condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray
) -> np.ndarray:
    """Most conditions guard against what seldom happens."""
    if if_true.shape == condition.shape and condition.all():
        return if_true
    return np.where(condition, if_true, if_false)


def _philox(node: Node, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each word has room for its product, so every pass is in place and over unbroken memory."""
    shape = np.broadcast_shapes(*{each.shape for each in inputs})
    # With one element to spare, a view that starts a word later has the products' upper halves.
    table = np.zeros((4, math.prod(shape) + 1), _PRODUCT)
    rows = [(row[:-1].reshape(shape), row.view(_WORD)) for row in table]
    for (row, _), words in zip(rows, inputs, strict=False):
        row[...] = words
    for keys in zip(inputs[4::2], inputs[5::2], strict=True):
        for (row, _), multiplier in zip(rows[::2], MULTIPLIERS, strict=True):
            row *= multiplier
        for (row, words), (_, product), key in zip(rows[1::2], rows[2::-2], keys, strict=True):
            np.bitwise_xor(words[:-1], product[1:], words[:-1])
            row ^= key.astype(_PRODUCT)
            row &= 0xFFFFFFFF
        rows.append(rows.pop(0))
    return tuple(row.astype(UINT32) for row, _ in rows)


def _sincospi(node: Node, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # One tangent of the half angle is several times quicker than NumPy's sine and cosine.
    half = np.multiply(x, np.pi / 2, dtype=FLOAT64)
    np.tan(half, half)
    cosine, scale = 1 - half, 1 + half
    cosine *= scale
    np.multiply(half, half, scale)
    scale += 1
    np.reciprocal(scale, scale)
    cosine *= scale
    half *= 2
    half *= scale
    return half.astype(node.dtype, copy=False), cosine.astype(node.dtype, copy=False)


def _slice(node: Node, x: np.ndarray) -> np.ndarray:
    return x[
        tuple(
            slice(r.start, r.stop if r.stop >= 0 else None, r.step) if r else slice(0)
            for r in node.attr
        )
    ]


def _take(node: Node, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if rows.shape[-1] == 1:
        return table.take(rows[..., 0], axis=0, mode="clip")
    rows = rows.reshape(-1, *[1] * (table.ndim - 2), rows.shape[-1]).clip(0, len(table) - 1)
    return np.take_along_axis(table, rows, axis=0).reshape(*node.shape, rows.shape[-1])


def _concatenate(node: Node, *pieces: np.ndarray) -> np.ndarray:
    lanes = max(piece.shape[-1] for piece in pieces)
    full = [p if p.shape[-1] == lanes else p.repeat(lanes, axis=-1) for p in pieces]
    return np.concatenate(full, node.attr)


def _scatter_add(node: Node, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    lanes = max(values.shape[-1], rows.shape[-1])
    total = np.zeros((*node.shape, lanes), _summing_dtype(node))
    values = np.broadcast_to(values, (*values.shape[:-1], lanes))
    rows = np.broadcast_to(rows.clip(0, len(total) - 1), (len(rows), lanes))
    np.add.at(np.moveaxis(total, -1, 1), (rows, np.arange(lanes)), np.moveaxis(values, -1, 1))
    return total.astype(node.dtype, copy=False)


def _call(
    external: External, point: np.ndarray, is_needed: np.ndarray, *_: np.ndarray
) -> np.ndarray:
    lanes = max(point.shape[-1], is_needed.shape[-1])
    points = np.broadcast_to(np.moveaxis(point, -1, 0), (lanes, *point.shape[:-1]))
    return np.moveaxis(external(points, np.broadcast_to(is_needed, lanes)), 0, -1)


def _lanes_innermost(x: np.ndarray) -> np.ndarray:
    """In this layout NumPy adds each lane's terms in order, however many lanes there are."""
    return x if x.shape[-1] == 1 or x.strides[-1] == x.itemsize else np.ascontiguousarray(x)


def _summing_dtype(node: Node) -> np.dtype:
    return FLOAT64 if node.dtype == FLOAT32 else node.dtype


def _reduce(node: Node, x: np.ndarray) -> np.ndarray:
    op, axes = node.attr
    dtype = _summing_dtype(node) if op == "add" else node.dtype
    return getattr(np, op).reduce(_lanes_innermost(x), axes, dtype).astype(node.dtype, copy=False)


def _matmul(node: Node, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Not BLAS, whose order of summation changes with the number of lanes and threads.
    operands = (_lanes_innermost(x.astype(_summing_dtype(node), copy=False)) for x in (left, right))
    return np.einsum("ik...,kj...->ij...", *operands).astype(node.dtype, copy=False)


_OTHERS: dict[str, Callable[..., Any]] = {
    "cast": lambda node, x: x.astype(node.dtype),
    "bitcast": lambda node, x: x.view(node.dtype),
    "fma": _fma,
    "where": _where,
    "philox": _philox,
    "sincospi": _sincospi,
    "pick": lambda node, results: results[node.attr],
    "reshape": lambda node, x: x.reshape(*node.shape, x.shape[-1]),
    "broadcast": lambda node, x: np.broadcast_to(x, (*node.shape, x.shape[-1])),
    "transpose": lambda node, x: x.transpose(*node.attr, node.ndim),
    "slice": _slice,
    "take": _take,
    "concatenate": _concatenate,
    "reduce": _reduce,
    "accumulate": lambda node, x: getattr(np, node.attr[0]).accumulate(x, node.attr[1], node.dtype),
    "sort": lambda node, x: np.sort(x, axis=-2),
    "argsort": lambda node, x: np.argsort(x, axis=-2, stable=True).astype(node.dtype),
    "matmul": _matmul,
    "scatter_add": _scatter_add,
    "call": lambda node, *inputs: _call(node.attr, *inputs),
    "linked_call": lambda node, *inputs: _call(node.attr.external, *inputs),
}
