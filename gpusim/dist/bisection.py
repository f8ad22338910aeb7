"""Inverting a monotone function to the last bit."""

from collections.abc import Callable

import numpy as np

from ..trace.loops import counted_loop
from ..trace.tracer import Array, holds_tracer


def first_where(is_reached: Callable[[Array], Array], like: Array) -> Array:
    """The smallest float from which a condition holds, in the shape and type of `like`.

    Floats are ordered as their bits are, so halving a range of integers takes 64 steps at any
    scale.
    """
    info = np.finfo(like.dtype)
    integers = np.dtype(f"i{like.dtype.itemsize}")
    infinity = int(np.array(np.inf, like.dtype).view(integers))

    def as_float(rank: Array) -> Array:
        size = abs(rank).view(like.dtype)
        return np.where(rank < 0, -size, size)

    def halve(_: object, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        holds = is_reached(as_float(middle))
        return np.where(holds, low, middle), np.where(holds, middle, high)

    ends = (np.full_like(like, -infinity, integers), np.full_like(like, infinity, integers))
    if holds_tracer(like):
        return as_float(counted_loop(info.bits, halve, ends)[1])
    for step in range(info.bits):
        ends = halve(step, ends)
    return as_float(ends[1])
