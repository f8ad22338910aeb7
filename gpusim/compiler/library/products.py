"""These are the Kronecker, cross and sliding products, and chains of matrix products."""

import functools
import itertools
import operator
from typing import Any

import numpy as np

from ..frontend.tracer import UFUNCS, Array, as_tracer, implements, literal, promoted
from ..ir.graph import BOOL, INT32, TraceError
from .indexing import rows_at

# Up to this many terms, the kernel is given a table of where each term of a convolution lies.
_LARGEST_TABLE_OF_LAGS = 4096


@implements(np.kron)
def _kron(a: Any, b: Any) -> Array:
    left, right = promoted(a, b)
    ndim = max(left.ndim, right.ndim)
    outer, inner = ((1,) * (ndim - each.ndim) + each.shape for each in (left, right))
    left = left.reshape([length for extent in outer for length in (extent, 1)])
    right = right.reshape([length for extent in inner for length in (1, extent)])
    return (left * right).reshape(tuple(map(operator.mul, outer, inner))).copy()


@implements(np.cross)
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Array:
    if axis is not None:
        axisa = axisb = axisc = axis
    left, right = promoted(a, b)
    u, v = np.moveaxis(left, axisa, 0), np.moveaxis(right, axisb, 0)
    if len(u) == len(v) == 2:
        return u[0] * v[1] - u[1] * v[0]
    if len(u) != 3 or len(v) != 3:
        raise TraceError("a cross product needs two vectors of three elements")
    return np.stack([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))], axisc)


@implements(np.linalg.cross)
def _cross_in_space(x1: Any, x2: Any, /, *, axis: int = -1) -> Array:
    left, right = promoted(x1, x2)
    if left.shape[axis] != 3 or right.shape[axis] != 3:
        raise ValueError("a cross product needs two vectors of three elements")
    return _cross(left, right, axis=axis)


@implements(np.vdot)
def _vdot(a: Any, b: Any, /) -> Array:
    left, right = promoted(a, b)
    return left.ravel() @ right.ravel()


@implements(np.linalg.vecdot)
def _vecdot(x1: Any, x2: Any, /, *, axis: int = -1) -> Array:
    left, right = (np.moveaxis(each, axis, -1) for each in promoted(x1, x2))
    if left.shape[-1] != right.shape[-1]:
        raise ValueError(f"cannot multiply vectors of shapes {left.shape} and {right.shape}")
    return (left * right).sum(-1).astype(left.dtype)


UFUNCS["vecdot"] = _vecdot
UFUNCS["matvec"] = lambda a, x: _vecdot(a, as_tracer(x)[..., None, :])
UFUNCS["vecmat"] = lambda x, a: _vecdot(as_tracer(x)[..., None, :], as_tracer(a).swapaxes(-1, -2))


@implements(np.linalg.multi_dot)
def _multi_dot(arrays: Any) -> Array:
    """The product that leaves the smallest matrix is taken first."""
    factors = promoted(*arrays)
    if len(factors) < 2:
        raise ValueError("multi_dot needs at least two arrays")
    if len(factors) == 2:
        return np.dot(*factors)
    ends, middle = (factors[0], factors[-1]), factors[1:-1]
    if any(each.ndim not in (1, 2) for each in ends) or any(each.ndim != 2 for each in middle):
        raise np.linalg.LinAlgError("multi_dot takes matrices, and a vector at either end")
    while len(factors) > 1:
        sizes = [np.prod(a.shape[:-1] + b.shape[1:]) for a, b in itertools.pairwise(factors)]
        at = int(np.argmin(sizes))
        factors[at : at + 2] = [factors[at] @ factors[at + 1]]
    return factors[0]


@implements(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Array:
    matrix, exponent = as_tracer(a), operator.index(n)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    if exponent == 0:
        identity = literal(np.eye(matrix.shape[-1]), matrix.dtype)
        return np.broadcast_to(identity, matrix.shape).copy()
    squares = [matrix if exponent > 0 else np.linalg.inv(matrix)]
    while len(squares) < exponent.bit_length():
        squares.append(squares[-1] @ squares[-1])
    chosen = (square for bit, square in enumerate(squares) if abs(exponent) >> bit & 1)
    return functools.reduce(operator.matmul, chosen)


def _sequences(a: Any, v: Any) -> list[Array]:
    pair = promoted(a, v)
    if any(each.ndim > 1 or not each.size for each in pair):
        raise ValueError("a convolution or a correlation needs two vectors that are not empty")
    return [each.reshape(-1) for each in pair]


def _sliding_products(longer: Array, shorter: Array, mode: str) -> Array:
    """Return `np.correlate` of two vectors."""
    size, width = len(longer), len(shorter)
    starts = {
        "full": range(1 - width, size),
        "same": range(-(width // 2), size - width // 2),
        "valid": range(size - width + 1),
    }
    if mode not in starts:
        raise TraceError(f"mode must be 'full', 'same' or 'valid', not {mode!r}")
    first, lags = np.array(starts[mode])[:, None], np.arange(width)
    if first.size * width <= _LARGEST_TABLE_OF_LAGS:
        places = literal(first + lags, INT32)
    else:
        places = literal(first, INT32) + literal(lags, INT32)
    terms = rows_at(longer, places, longer.dtype) * shorter
    if mode != "valid":
        # Padding with zeros would turn an infinite weight into NaN.
        is_inside = (literal(lags, INT32) >= literal(-first, INT32)) & (
            literal(lags, INT32) < literal(size - first, INT32)
        )
        terms = np.where(is_inside, terms, np.zeros_like(terms))
    return terms.any(-1) if terms.dtype == BOOL else terms.sum(-1).astype(terms.dtype)


@implements(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Array:
    longer, shorter = sorted(_sequences(a, v), key=len, reverse=True)
    return _sliding_products(longer, shorter[::-1], mode)


@implements(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Array:
    first, second = _sequences(a, v)
    if len(first) >= len(second):
        return _sliding_products(first, second, mode)
    return _sliding_products(second, first, mode)[::-1].copy()
