"""NumPy also takes a mask as an argument, often named `where`, and then no size depends on it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend.tracer import FUNCTIONS, Array, Tracer, as_tracer, implements
from ..ir.graph import BOOL, NeedsTracedArrays, TraceError
from . import masked_reductions, reductions  # noqa: F401 (this extends what `reductions` registers)
from .composite_arrays import overwrite


def _mask_for(array: Array, where: Any) -> Array:
    mask = as_tracer(where)
    if mask.dtype != BOOL:
        raise TraceError("the option where= takes only booleans")
    return np.broadcast_to(mask, array.shape)


def _reduce(
    name: str,
    array: Array,
    mask: Array,
    axis: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
) -> Array:
    if initial is None and name in ("minimum", "maximum"):
        raise ValueError(f"{name} has no identity, so a mask needs the option initial=")
    return masked_reductions.reduce(name, array, mask, axis, keepdims=keepdims, initial=initial)


def _add_option(function: Any, masked: Callable[..., Array]) -> None:
    whole = FUNCTIONS[function]

    def apply(a: Any, *args: Any, where: Any = True, **options: Any) -> Array:
        if where is True:
            return whole(a, *args, **options)
        array = as_tracer(a)
        return masked(array, _mask_for(array, where), *args, **options)

    FUNCTIONS[function] = apply


def _written(target: Any) -> Array:
    if not isinstance(target, Tracer):
        raise NeedsTracedArrays(target)
    return target


@implements(np.copyto)
def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    target, values = _written(dst), as_tracer(src)
    if not np.can_cast(values.dtype, target.dtype, "same_kind"):
        raise TypeError(f"cannot store {values.dtype} values in an array of {target.dtype}")
    overwrite(target, np.where(_mask_for(target, where), values, target))


@implements(np.putmask)
def _putmask(a: Any, /, mask: Any, values: Any) -> None:
    target, new = _written(a), as_tracer(values)
    if new.size not in (1, target.size):
        raise TraceError("putmask needs one value, or one for each element")
    flags = as_tracer(mask).astype(bool).reshape(target.shape)
    _copyto(target, new.reshape(target.shape if new.size > 1 else ()), where=flags)


for _function, _name in masked_reductions.UFUNC_NAMES.items():
    _add_option(_function, functools.partial(_reduce, _name))
_add_option(np.mean, masked_reductions.mean)
_add_option(np.var, masked_reductions.var)
_add_option(np.std, masked_reductions.std)
