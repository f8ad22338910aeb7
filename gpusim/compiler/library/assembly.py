"""These functions build larger arrays from blocks, by padding, or on a grid."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..frontend.tracer import (
    FUNCTIONS,
    Array,
    as_tracer,
    holds_tracer,
    implements,
    literal,
    promoted,
    traced_as,
)
from ..ir.graph import INT32, TraceError
from .indexing import rows_at


def _depth(blocks: Any) -> int:
    if isinstance(blocks, tuple):
        raise TypeError("np.block takes nested lists, and no tuples")
    if not isinstance(blocks, list):
        return 0
    depths = set(map(_depth, blocks))
    if len(depths) != 1:
        raise ValueError("the lists of np.block must be equally deep, and not empty")
    return 1 + depths.pop()


def _with_axes(array: Array, ndim: int) -> Array:
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)


@implements(np.block)
def _block(arrays: Any) -> Array:
    def joined(blocks: Any, depth: int) -> Array:
        if not depth:
            return as_tracer(blocks)
        parts = [joined(each, depth - 1) for each in blocks]
        ndim = max(depth, *(part.ndim for part in parts))
        return np.concatenate([_with_axes(part, ndim) for part in parts], -depth)

    return joined(arrays, _depth(arrays)).copy()


@implements(scipy.linalg.block_diag)
def _block_diag(*arrs: Any) -> Array:
    blocks = [_with_axes(block, 2) for block in promoted(*arrs)]
    if any(block.ndim > 2 for block in blocks):
        raise TraceError("block_diag of stacks of matrices is not supported")
    columns, start, bands = sum(block.shape[1] for block in blocks), 0, []
    for block in blocks:
        end = start + block.shape[1]
        bands.append(_pad(block, ((0, 0), (start, columns - end))))
        start = end
    return np.concatenate(bands)


def _arranges_like(function: Callable[..., np.ndarray]) -> Callable[..., Array]:
    """Return the traced form of a function that makes a matrix of the elements of some vectors."""

    def apply(c: Any, r: Any = None) -> Array:
        vectors = promoted(*([c] if r is None else [c, r]))
        if any(vector.ndim != 1 for vector in vectors):
            raise TraceError(f"{function.__name__} is supported only for vectors")
        elements = np.concatenate([np.zeros_like(vectors[0], shape=1), *vectors])
        places = np.split(np.arange(1, len(elements)), [len(vectors[0])])[: len(vectors)]
        return rows_at(elements, literal(function(*places), INT32), elements.dtype)

    return apply


FUNCTIONS.update(
    {
        function: _arranges_like(function)
        for function in (scipy.linalg.toeplitz, scipy.linalg.hankel, scipy.linalg.circulant)
    }
)


@implements(np.pad)
def _pad(array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Array:
    padded: Array = as_tracer(array)
    is_constant = mode == "constant" and set(options) <= {"constant_values"}
    is_copied = mode in ("edge", "reflect", "symmetric", "wrap") and not options
    if not (is_constant or is_copied) or isinstance(pad_width, dict) or holds_tracer(pad_width):
        raise TraceError(f"np.pad with mode={mode!r} and these options is not supported")
    widths = np.broadcast_to(pad_width, (padded.ndim, 2))
    if widths.dtype.kind != "i" or (widths < 0).any():
        raise TraceError("the widths of np.pad must be integers that are not negative")
    fills = np.broadcast_to(
        traced_as(options.get("constant_values", 0), padded.dtype), widths.shape
    )
    for axis, pair in enumerate(widths.tolist()):
        rows = np.moveaxis(padded, axis, 0)
        if is_constant:
            before, after = (
                np.broadcast_to(fills[axis, side], (pair[side], *rows.shape[1:])) for side in (0, 1)
            )
            rows = np.concatenate([before, rows, after])
        else:
            places = np.pad(np.arange(len(rows)), pair, mode)
            rows = rows_at(rows, literal(places, INT32), rows.dtype)
        padded = np.moveaxis(rows, 0, axis)
    return padded.copy()


@implements(np.meshgrid)
def _meshgrid(*xi: Any, sparse: bool = False, indexing: str = "xy") -> tuple[Array, ...]:
    axes = [as_tracer(each) if holds_tracer(each) else np.asarray(each) for each in xi]
    ranges = (np.arange(axis.size) for axis in axes)
    shapes = [each.shape for each in np.meshgrid(*ranges, sparse=True, indexing=indexing)]  # type: ignore[call-overload]
    grids = [as_tracer(axis).reshape(shape) for axis, shape in zip(axes, shapes, strict=True)]
    whole = np.broadcast_shapes(*shapes)
    return tuple((grid if sparse else np.broadcast_to(grid, whole)).copy() for grid in grids)


@implements(np.linspace)
def _linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    *,
    axis: int = 0,
) -> Any:
    first, last = promoted(start, stop, to_float=True)
    count, span = operator.index(num), last - first
    if count < 0:
        raise ValueError(f"the number of points must not be negative, and is {count}")
    gaps = count - 1 if endpoint else count
    numbers = np.arange(count).reshape(count, *[1] * span.ndim)
    step = span / gaps if gaps > 0 else np.nan
    points = literal(numbers, span.dtype) * (step if gaps > 0 else span) + first
    if endpoint and count > 1:
        points = np.where(literal(numbers == gaps, np.dtype(bool)), last, points)
    points = np.moveaxis(points, 0, axis).copy()
    return (points, step) if retstep else points


@implements(np.logspace)
def _logspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: Any = 10.0
) -> Array:
    if np.ndim(base):
        raise TraceError("np.logspace with several bases is not supported")
    return np.power(base, _linspace(start, stop, num, endpoint))


@implements(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Array:
    (points,) = promoted(x)
    if points.ndim != 1 or points.dtype.kind != "f":
        raise TraceError("np.vander is supported only for a vector of floats")
    count = len(points) if N is None else operator.index(N)
    is_first = literal(np.arange(count) == 0, np.dtype(bool))
    powers = np.cumprod(np.where(is_first, 1, points[:, None]), axis=1)
    return powers if increasing else powers[:, ::-1].copy()
