"""AVX-512 does these functions in fewer instructions, with its tables in registers.

They also keep off the divider, which is not pipelined and would bound the normal draws.
"""

import functools
import math
from collections.abc import Callable, Sequence
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...compiler.ir.graph import FLOAT64
from . import maths
from .ir import Extension, Operand, fma, intrinsic, select
from .maths import exp_term, log1p_cubic_term, log1p_term

_REGISTER_BYTES = 64
# The last argument of an instruction that rounds.
_USUAL_ROUNDING = ("i32", "4")
# A mantissa between 1 and 2.
_NAN_IF_NEGATIVE = 0b1000
_CELL_BITS = 4
_DIGITS = Context(prec=40)


def _by_register(operands: Sequence[Operand], emit: Callable[..., Operand]) -> Operand:
    """An intrinsic takes one register, and a vector may be several."""
    size = _REGISTER_BYTES // operands[0].dtype.itemsize
    spans = [range(start, start + size) for start in range(0, operands[0].width, size)]
    parts = [emit(*(each.shuffled(span) for each in operands)) for span in spans]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [low.shuffled(range(2 * low.width), high) for low, high in pairs]
    return parts[0]


def _instruction(name: str, like: Operand, *passed: tuple[str, str]) -> Operand:
    suffix = "pd" if like.dtype == FLOAT64 else "ps"
    types, names = zip(*passed, strict=True)
    result = like.function.call(f"llvm.x86.avx512.{name}.{suffix}.512", like.type, names, types)
    return Operand(like.function, result, like.dtype, like.width)


def _unmasked(name: str, *operands: Operand, mode: int | None = None) -> Operand:
    def emit(*parts: Operand) -> Operand:
        like = parts[0]
        passed = [(p.type, p.name) for p in parts] + [("i32", str(mode))] * (mode is not None)
        all_lanes = (like.type, "zeroinitializer"), (f"i{like.width}", "-1")
        return _instruction(f"mask.{name}", like, *passed, *all_lanes, _USUAL_ROUNDING)

    return _by_register(operands, emit)


def _looked_up(table: np.ndarray, index: Operand) -> Operand:
    """Return one of 16 floats, by the index's low four bits."""
    registers = np.split(table, table.nbytes // _REGISTER_BYTES)
    low, *high = (index.function.constants(each, table.dtype) for each in registers)

    def emit(part: Operand) -> Operand:
        second = high[0] if high else low
        return _instruction("vpermi2var", low, *((p.type, p.name) for p in (low, part, second)))

    return _by_register([index], emit)


def _scaled(x: Operand, exponent: Operand) -> Operand:
    return _unmasked("scalef", x, exponent)


class _Cells(NamedTuple):
    """Subtracting a number's bits from `mirror` gives a rough reciprocal, which picks a cell.

    Minus the logarithm of the cell's factor is `coarse + fine`.
    """

    mirror: int
    shift: int
    factors: np.ndarray
    coarse: np.ndarray
    fine: np.ndarray


@functools.cache
def _split_log(number: float, dtype: np.dtype) -> tuple[float, float]:
    """Return a part so short that sums of its multiples are exact, and a positive remainder."""
    info, exact = np.finfo(dtype), Fraction(_DIGITS.ln(Decimal(number)))
    grid = 2 ** (info.nmant - info.nexp)
    coarse = Fraction(math.floor(exact * grid), grid)
    return float(coarse), float(exact - coarse)


@functools.cache
def _cells(dtype: np.dtype) -> _Cells:
    info, whole = np.finfo(dtype), np.dtype(f"i{dtype.itemsize}")
    shift, one = info.nmant - _CELL_BITS, int(np.ones((), dtype).view(whole))
    # 1 is in the middle of the cell numbered 7, whose factor is 1 to keep the relative accuracy.
    mirror = 2 * one + (15 << (shift - 1))
    ends = np.array([mirror - one - (cell << shift) for cell in range(17)], whole).view(dtype)
    factors = 2 / (ends[:-1] + ends[1:])
    factors[7] = 1.0
    coarse, fine = -np.array([_split_log(each, dtype) for each in factors.tolist()], dtype).T
    return _Cells(mirror, shift, factors, coarse, fine)


def _near_reciprocal(x: Operand) -> tuple[Operand, Operand, Operand]:
    """Return the cell, k, and 2**k times the factor, for a positive x of moderate size.

    Tang (1990), "Table-driven implementation of the logarithm function".
    """
    cells = _cells(x.dtype)
    rough = cells.mirror - x.bits
    cell, power = rough >> cells.shift, _unmasked("getexp", rough.view(x.dtype))
    return cell, power, _scaled(_looked_up(cells.factors, cell), power)


def _log1p_series(r: Operand, ulps: float) -> Operand:
    return maths.series(log1p_term, r, -0.032, 0.032, ulps)


def log_regular(x: Operand) -> Operand:
    if x.dtype != FLOAT64:
        return maths.log_regular(x)
    cells, (cell, power, reciprocal) = _cells(x.dtype), _near_reciprocal(x)
    r = fma(x, reciprocal, -1.0)
    rest = fma(_log1p_series(r, 16), r * r, r)
    return fma(power, -math.log(2), _looked_up(cells.coarse + cells.fine, cell)) + rest


def _reduced(x: Operand) -> tuple[Operand, ...]:
    """Return x's exponent, its mantissa, and a factor that takes the mantissa near 1.

    Two more parts hold what the logarithm of their product lacks of x's. Special values need no
    care, since they have an infinite exponent, or NaN for a mantissa.
    """
    exponent, mantissa = _unmasked("getexp", x), _unmasked("getmant", x, mode=_NAN_IF_NEGATIVE)
    cells, (cell, power, reciprocal) = _cells(x.dtype), _near_reciprocal(mantissa)
    twos, tables = _split_log(2.0, x.dtype), (cells.coarse, cells.fine)
    k, pairs = exponent - power, zip(twos, tables, strict=True)
    return exponent, mantissa, reciprocal, *(fma(k, two, _looked_up(t, cell)) for two, t in pairs)


def log(x: Operand, dropped: Operand | None = None) -> Operand:
    """Return the logarithm of x plus what rounding has `dropped` from it."""
    exponent, mantissa, reciprocal, coarse, fine = _reduced(x)
    r = fma(mantissa, reciprocal, -1.0)
    if dropped is not None:
        r = select(abs(dropped) > 0.0, fma(_scaled(dropped, -exponent), reciprocal, r), r)
    return coarse + (r + fma(_log1p_series(r, 2), r * r, fine))


def log1p(x: Operand) -> Operand:
    rounded = x + 1.0
    return intrinsic("copysign", log(rounded, x - (rounded - 1.0)), x)


def _sum_and_error(large: Operand, small: Operand) -> tuple[Operand, Operand]:
    """Return the sum and its rounding error, as in Dekker (1971), Numerische Mathematik 18."""
    total = large + small
    return total, (large - total) + small


def _product_and_error(a: Operand, b: Operand) -> tuple[Operand, Operand]:
    product = a * b
    return product, fma(a, b, -product)


def _long_log(x: Operand) -> tuple[Operand, Operand]:
    """Return the logarithm, and ten or more of its further bits."""
    mantissa, reciprocal, coarse, fine = _reduced(x)[1:]
    near_one, dropped = _product_and_error(mantissa, reciprocal)
    r = near_one - 1.0
    second, second_error = _product_and_error(r, -0.5 * r)
    cubic = maths.series(log1p_cubic_term, r, -0.032, 0.032, 0.1)
    first, first_error = _sum_and_error(coarse, r)
    total, error = _sum_and_error(first, second)
    fine = fma(dropped, fma(r, r, 1.0 - r), fine) + (first_error + second_error + error)
    return _sum_and_error(total, fma(cubic * r, r * r, fine))


def power(x: Operand, y: Operand) -> Operand:
    """The C library takes special values, and the whole powers that may be exact."""
    may_be_exact = y.equals(intrinsic("rint", y))
    if x.dtype == FLOAT64:
        # The square of a number with over 27 significant bits has over 53.
        may_be_exact &= (x.bits & (2**26 - 1)).equals(0) | (abs(y) < 2.0)
        logarithm, further = _long_log(x)
        exponent, error = _product_and_error(y, logarithm)
        quick = exp(exponent, fma(y, further, error))
    else:
        exponent = y.astype(FLOAT64) * log(x.astype(FLOAT64))
        quick = exp(exponent).astype(x.dtype)
    is_special = ~(abs(exponent) < 700.0) | may_be_exact
    return select(is_special, maths.per_lane("pow", x, y, only=is_special), quick)


@functools.cache
def _roots_of_two(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return 2**(j / 16), and what rounding has dropped from it."""
    exact = [Fraction(_DIGITS.power(2, Decimal(j / 16))) for j in range(16)]
    rounded = np.array(exact, dtype)
    dropped = [each - Fraction(part) for each, part in zip(exact, rounded.tolist(), strict=True)]
    return rounded, np.array(dropped, dtype)


def exp(x: Operand, dropped: Operand | None = None) -> Operand:
    """Return exp(x), by Tang (1989), "Table-driven implementation of the exponential function"."""
    k, sixteenths, r = maths.exp_parts(x, 16)
    r = r if dropped is None else r + dropped
    root, rest = (_looked_up(table, sixteenths) for table in _roots_of_two(x.dtype))
    growth = fma(maths.series(exp_term, r, -0.022, 0.022, 64), r * r, r)
    # Scaling takes the floor of k.
    return _scaled(root + fma(root, growth, rest), k)


_FUNCTIONS: dict[str, Callable[..., Operand]] = {
    "exp": exp,
    "log": log,
    "log1p": log1p,
    "log_regular": log_regular,
    "power": power,
}


def quickest(name: str, *operands: Operand) -> Any:
    """Return one of `maths.VECTOR_FUNCTIONS`, or its like from here if the processor allows."""
    is_here = name in _FUNCTIONS and operands[0].function.module.extension == Extension.AVX512
    return (_FUNCTIONS if is_here else maths.VECTOR_FUNCTIONS)[name](*operands)
