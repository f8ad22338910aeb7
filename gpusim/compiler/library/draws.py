"""These formulas turn random words into uniform, exponential and normal draws."""

from typing import Any

import numpy as np

from ..frontend.tracer import Array, Tracer, as_node
from ..ir import build
from ..ir.graph import FLOAT64
from .ufuncs import fma


def _midpoint(words: Array, dtype: np.dtype) -> Array:
    """Return the midpoint of the cell of [0, 1] that the words pick, most significant first.

    Every bit is used, so small values are finely resolved: to 2**-65 from two words. The largest
    ones round to 1.
    """
    value: Any = 2.0 ** (-32 * len(words) - 1)
    for place in reversed(range(len(words))):
        value = fma(words[place].astype(dtype), 2.0 ** (-32 * (place + 1)), value)
    return value


def uniform_from(words: Array, dtype: np.dtype) -> Array:
    value, below_one = _midpoint(words, dtype), 1 - float(np.finfo(dtype).epsneg)
    return np.minimum(below_one, value)


def _log_of_uniform(uniform: Array) -> Array:
    return Tracer(build.elementwise("log_regular", as_node(uniform)))


def exponential_from(words: Array, dtype: np.dtype) -> Array:
    return -_log_of_uniform(uniform_from(words, dtype))


def normal_pair_from(words: Array, dtype: np.dtype) -> list[Array]:
    """Return two normal draws, by the transform of Box and Muller (1958).

    The last word gives a sign and an angle within half a turn, and the others give the radius.
    """
    # A radius of zero, from a uniform that rounds to 1, is too rare to matter only in float64.
    uniform = (_midpoint if dtype == FLOAT64 else uniform_from)(words[:-1], dtype)
    radius = np.sqrt(-2 * _log_of_uniform(uniform))
    # Only bits that the type holds exactly, so no angle rounds onto an axis and makes a draw zero.
    bits = 32 if dtype == FLOAT64 else 24
    cell = fma((words[-1] >> (32 - bits)).astype(dtype), 2.0 ** (1 - bits), 2.0**-bits - 1)
    sine_and_cosine = build.multiple_results("sincospi", as_node(abs(cell) - 0.5))
    signed = np.copysign(radius, cell)
    return [signed * Tracer(node) for node in sine_and_cosine]
