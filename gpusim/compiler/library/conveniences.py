"""These are NumPy's shorthands, each written with the functions that it is short for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend.failures import fail_where
from ..frontend.namespace import adapt_callee
from ..frontend.tracer import FUNCTIONS, UFUNCS, Array, as_tracer, holds_tracer, implements
from ..ir.graph import TraceError


def _traced_first(form: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, *args, **options: form(as_tracer(a), *args, **options)


def _sinc(x: Array) -> Array:
    angle = np.pi * np.where(x == 0, 1e-20, x)
    return np.sin(angle) / angle


def _rot90(m: Array, k: int = 1, axes: tuple[int, int] = (0, 1)) -> Array:
    for _ in range(k % 4):
        m = np.swapaxes(np.flip(m, axes[1]), *axes)
    return m


def _atleast_3d(a: Array) -> Array:
    return a if a.ndim > 2 else np.atleast_2d(a)[..., None]


def _vector_norm(x: Array, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Array:
    if isinstance(axis, tuple) or keepdims:
        raise TraceError("vector_norm takes one axis, and no keepdims")
    return np.linalg.norm(x.ravel() if axis is None else x, ord, axis or 0)


_SHORTHANDS: dict[Any, Callable[..., Any]] = {
    np.fliplr: lambda m: m[:, ::-1],
    np.flipud: lambda m: m[::-1],
    np.rot90: _rot90,
    np.matrix_transpose: lambda x: np.swapaxes(x, -1, -2),
    np.linalg.matrix_transpose: lambda x: np.swapaxes(x, -1, -2),
    np.linalg.vector_norm: _vector_norm,
    np.atleast_3d: _atleast_3d,
    np.hsplit: lambda a, parts: np.split(a, parts, min(a.ndim - 1, 1)),
    np.vsplit: lambda a, parts: np.split(a, parts, 0),
    np.diagflat: lambda v, k=0: np.diag(v.ravel(), k),
    np.resize: lambda a, new_shape: a.ravel()[np.resize(np.arange(a.size), new_shape)],
    np.ediff1d: lambda a: np.diff(a.ravel()),
    np.nancumprod: lambda a, axis=None: np.cumprod(np.where(np.isnan(a), 1, a), axis),
    np.fix: np.trunc,
    np.sinc: _sinc,
    np.isposinf: lambda x: x == np.inf,
    np.isneginf: lambda x: x == -np.inf,
}
FUNCTIONS.update({function: _traced_first(form) for function, form in _SHORTHANDS.items()})
UFUNCS["logaddexp2"] = lambda a, b: np.logaddexp(a * math.log(2), b * math.log(2)) / math.log(2)


@implements(np.dstack)
def _dstack(arrays: Any) -> Array:
    return np.concatenate([_atleast_3d(as_tracer(each)) for each in arrays], 2)


@implements(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Any) -> tuple[Array, ...]:
    traced = [as_tracer(each) for each in arrays]
    shape = np.broadcast_shapes(*(each.shape for each in traced))
    return tuple(a if a.shape == shape else np.broadcast_to(a, shape) for a in traced)


@implements(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Array:
    """NumPy itself says where each element goes, by inserting their numbers."""
    if holds_tracer(obj):
        raise TraceError("insert needs places that do not depend on the point")
    old = as_tracer(arr)
    new = as_tracer(values).astype(old.dtype)
    numbers = (np.arange(each.size).reshape(each.shape) for each in (old, new))
    order = np.insert(next(numbers), obj, old.size + next(numbers), axis)
    return np.concatenate([old.ravel(), new.ravel()])[order]


@implements(np.choose)
def _choose(a: Any, choices: Any) -> Array:
    index = as_tracer(a)
    fail_where((index < 0) | (index >= len(choices)), ValueError("invalid entry in choice array"))
    return np.select([index == place for place in range(len(choices))], list(choices))


@implements(np.unravel_index)
def _unravel_index(indices: Any, shape: Any) -> tuple[Array, ...]:
    flat, extents = as_tracer(indices), np.atleast_1d(shape).tolist()
    fail_where((flat < 0) | (flat >= math.prod(extents)), ValueError("an index is out of bounds"))
    return tuple(flat // math.prod(extents[i + 1 :]) % extent for i, extent in enumerate(extents))


@implements(np.apply_along_axis)
def _apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any, **options: Any) -> Array:
    array = as_tracer(arr)
    rows, axis = np.moveaxis(array, axis, -1), axis % array.ndim
    function = adapt_callee(func1d)
    results = as_tracer(
        [function(rows[at], *args, **options) for at in np.ndindex(rows.shape[:-1])]
    )
    whole = results.reshape(*rows.shape[:-1], *results.shape[1:])
    own = range(array.ndim - 1, whole.ndim)
    return np.moveaxis(whole, own, range(axis, axis + len(own)))


@implements(np.ix_)
def _open_mesh(*indices: Any) -> tuple[Array, ...]:
    vectors = [as_tracer(each) if holds_tracer(each) else np.ix_(each)[0] for each in indices]
    if any(each.ndim != 1 or each.dtype.kind == "b" for each in vectors):
        raise TraceError("ix_ takes traced vectors of integers, and no traced masks")
    shapes = 1 - 2 * np.eye(len(vectors), dtype=int)
    return tuple(each.reshape(shape.tolist()) for each, shape in zip(vectors, shapes, strict=True))
