"""Functions that AVX-512 does in fewer instructions, with its tables in registers and its scaling.

They also keep off the divider, which is not pipelined and would bound the normal draws.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...trace.graph import FLOAT64
from . import maths, polynomials
from .ir import Operand, fma

_REGISTER_BYTES = 64
# The last argument of an instruction that rounds.
_USUAL_ROUNDING = ("i32", "4")
_CELL_BITS = 4


def _by_register(operands: Sequence[Operand], emit: Callable[..., Operand]) -> Operand:
    """An intrinsic takes one register, and a vector may be several."""
    size = _REGISTER_BYTES // operands[0].dtype.itemsize
    parts = [
        emit(*(each.shuffled(range(start, start + size)) for each in operands))
        for start in range(0, operands[0].width, size)
    ]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [low.shuffled(range(2 * low.width), high) for low, high in pairs]
    return parts[0]


def _instruction(name: str, like: Operand, *passed: tuple[str, str]) -> Operand:
    suffix = "pd" if like.dtype == FLOAT64 else "ps"
    types, names = zip(*passed, strict=True)
    found = like.function.call(f"llvm.x86.avx512.{name}.{suffix}.512", like.type, names, types)
    return Operand(like.function, found, like.dtype, like.width)


def _unmasked(name: str, *operands: Operand, mode: int | None = None) -> Operand:
    def emit(*parts: Operand) -> Operand:
        like = parts[0]
        passed = [(p.type, p.name) for p in parts] + [("i32", str(mode))] * (mode is not None)
        all_lanes = (like.type, "zeroinitializer"), (f"i{like.width}", "-1")
        return _instruction(f"mask.{name}", like, *passed, *all_lanes, _USUAL_ROUNDING)

    return _by_register(operands, emit)


def _looked_up(table: Sequence[float], index: Operand) -> Operand:
    """Of 16 doubles, by the index's low four bits."""
    function = index.function
    low, high = (function.constants(half, FLOAT64) for half in (table[:8], table[8:]))

    def emit(part: Operand) -> Operand:
        return _instruction("vpermi2var", low, *((p.type, p.name) for p in (low, part, high)))

    return _by_register([index], emit)


def _scaled(x: Operand, exponent: Operand) -> Operand:
    return _unmasked("scalef", x, exponent)


def _bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def log_regular(x: Operand) -> Operand:
    """Tang (1990), "Table-driven implementation of the logarithm function".

    Subtracting the bits from a constant gives a rough reciprocal, whose exponent and first bits
    choose c so that c x is near 1. Around x = 1, c is exactly 1, which keeps the relative accuracy.
    """
    if x.dtype != FLOAT64:
        return maths.log_regular(x)
    shift, one = 52 - _CELL_BITS, _bits_of(1.0)
    # 1 is in the middle of the cell numbered 7.
    mirror = 2 * one + (15 << (shift - 1))
    ends = np.array([mirror - one - (cell << shift) for cell in range(17)]).view(np.float64)
    factors = 2 / (ends[:-1] + ends[1:])
    factors[7] = 1.0
    rough = mirror - x.bits
    power = _unmasked("getexp", rough.view(FLOAT64))
    cell = rough >> shift
    r = fma(x, _scaled(_looked_up(factors.tolist(), cell), power), -1.0)
    rest = fma(maths.series(polynomials.log1p_term, r, -0.032, 0.032, 16), r * r, r)
    return fma(power, -math.log(2), _looked_up((-np.log(factors)).tolist(), cell)) + rest


def exp(x: Operand) -> Operand:
    k, r = maths.exp_parts(x)
    return _scaled(maths.exp_near_zero(r), k)


VECTOR_FUNCTIONS = {"exp": exp, "log_regular": log_regular}
