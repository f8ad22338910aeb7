"""These elementary functions work on whole vectors, where the C library takes one lane.

Each reduces its argument to a short interval and evaluates a polynomial there: Cody and Waite
(1980), "Software Manual for the Elementary Functions". The polynomials are derived from Taylor
series in exact arithmetic. No lane's result depends on another lane.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ...compiler.ir.graph import FLOAT32, FLOAT64, INT32
from .ir import Extension, Operand, fma, intrinsic, same_width, select

PI = Fraction("3.14159265358979323846264338327950288419716939937510582")
_TAYLOR_TERMS = 18
# Terms are rounded to this grid, far below any tolerance, to keep the fractions short.
_GRID = 2**128


@functools.cache
def economized(
    term: Callable[[int], Fraction], low: float, high: float, tolerance: float
) -> tuple[float, ...]:
    """Return a short polynomial that is within `tolerance` of a series on an interval.

    The highest power is traded, again and again, for the lower ones of the Chebyshev polynomial of
    its degree: Lanczos (1956), "Applied Analysis", chapter 7.
    """
    coefficients = [Fraction(round(term(power) * _GRID), _GRID) for power in range(_TAYLOR_TERMS)]
    start, stop = Fraction(low).limit_denominator(1000), Fraction(high).limit_denominator(1000)
    chebyshev = [[Fraction(1)], [-(start + stop) / (stop - start), 2 / (stop - start)]]
    (shift, scale), zero = chebyshev[1], Fraction(0)
    while len(chebyshev) < len(coefficients):
        before, last = chebyshev[-2:]
        rows = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        following = [2 * shift * same + 2 * scale * raised - old for same, raised, old in rows]
        chebyshev.append(following)
    error = Fraction(0)
    for polynomial in reversed(chebyshev):
        weight = coefficients[-1] / polynomial[-1]
        error += abs(weight)
        if error > tolerance:
            break
        coefficients = [c - weight * p for c, p in zip(coefficients, polynomial, strict=True)][:-1]
    return tuple(map(float, coefficients))


def evaluate(coefficients: tuple[float, ...], x: Operand) -> Operand:
    total = _coefficient(coefficients[-1], x)
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, _coefficient(coefficient, x))
    return total


def _coefficient(number: float, x: Operand) -> Operand:
    """Return a number as a vector in memory, which AVX2 reads within an fma and no register."""
    function, vector = x.function, x.like(number).widen(x.width)
    if function.module.extension != Extension.AVX2:
        return vector
    return function.load(function.module.in_memory(vector.type, vector.name), x.dtype, x.width)


def exp_term(k: int) -> Fraction:
    """Return (exp(r) - 1 - r) / r**2, in powers of r."""
    return Fraction(1, math.factorial(k + 2))


def atanh_term(k: int) -> Fraction:
    """Return (2 atanh(s) - 2 s) / s**3, in powers of s**2."""
    return Fraction(2, 2 * k + 3)


def log1p_term(k: int) -> Fraction:
    """Return (log(1 + r) - r) / r**2, in powers of r."""
    return Fraction((-1) ** (k + 1), k + 2)


def log1p_cubic_term(k: int) -> Fraction:
    """Return (log(1 + r) - r + r**2 / 2) / r**3, in powers of r."""
    return log1p_term(k + 1)


def sin_term(k: int) -> Fraction:
    """Return (sin(r) - r) / r**3, in powers of r**2."""
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def cos_term(k: int) -> Fraction:
    """Return (cos(r) - 1) / r**2, in powers of r**2."""
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 2))


def sinpi_term(k: int) -> Fraction:
    """Return sin(pi x) / x, in powers of x**2."""
    return (-1) ** k * PI ** (2 * k + 1) / math.factorial(2 * k + 1)


def cospi_term(k: int) -> Fraction:
    """Return cos(pi x) / (1/4 - x**2), in powers of x**2."""
    before = cospi_term(k - 1) if k else 0
    return 4 * (before + (-1) ** k * PI ** (2 * k) / math.factorial(2 * k))


_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
# Up to here, the multiple of pi/2 to subtract has few enough bits for exact products.
_LARGEST_QUICK_ANGLE = 1e5
_ANGLE_MULTIPLE_BITS = 17


def c_symbol(name: str) -> str:
    """Return a name of our own for a function of the C library, as numba shares LLVM's symbols."""
    return f"gpusim_{name}"


def per_lane(name: str, *operands: Operand, only: Operand | None = None) -> Operand:
    """Call a function of the C library for each lane. With `only`, it may skip other lanes."""
    x = operands[0]
    if x.dtype == FLOAT32:
        # Some C libraries lack the float versions, and others round them poorly.
        wide = (operand.astype(FLOAT64) for operand in operands)
        return per_lane(name, *wide, only=only).astype(FLOAT32)
    function, operands = x.function, tuple(same_width(*operands))
    width = operands[0].width
    slots = [function.allocate("double", width) for _ in operands]
    for operand, slot in zip(operands, slots, strict=True):
        function.store(operand, slot)
    needed = function.number(True, np.dtype(bool)) if only is None else only.any()
    with function.when(needed), function.count(function.number(width, INT32)) as lane:
        places = [function.offset(slot, "double", lane) for slot in slots]
        values = [function.load(place, FLOAT64).name for place in places]
        result = function.call(c_symbol(name), "double", values, ["double"] * len(values))
        function.store(Operand(function, result, FLOAT64, 1), places[0])
    return function.load(slots[0], FLOAT64, width)


def _fraction_bits(x: Operand) -> int:
    return np.finfo(x.dtype).nmant


def _bias(x: Operand) -> int:
    return np.finfo(x.dtype).maxexp - 1


def _pieces(constant: Fraction, bits: int, count: int) -> list[float]:
    """Return floats that add up to a constant; all but the last have only this many bits."""
    pieces = []
    for _ in range(count - 1):
        scale = Fraction(2) ** (bits - math.frexp(constant)[1])
        pieces.append(float(round(constant * scale) / scale))
        constant -= Fraction(pieces[-1])
    return [*pieces, float(constant)]


def _ln2_pieces(x: Operand) -> list[float]:
    return _pieces(_LN2, _fraction_bits(x) - np.finfo(x.dtype).nexp, 2)


def series(
    term: Callable[[int], Fraction], x: Operand, low: float, high: float, ulps: float
) -> Operand:
    tolerance = ulps * float(np.finfo(x.dtype).eps)
    return evaluate(economized(term, low, high, tolerance), x)


def _rounded(x: Operand, factor: float, parts: int = 1) -> tuple[Operand, Operand]:
    """Return x * factor, rounded to 1 / parts, and the low bits of its count of such parts."""
    big = 1.5 * 2.0 ** _fraction_bits(x) / parts
    shifted = fma(x, factor, big)
    return shifted - big, shifted.bits


def _power_of_two(low_bits: Operand, like: Operand) -> Operand:
    return ((low_bits + _bias(like)) << _fraction_bits(like)).view(like.dtype)


def _clamp(x: Operand, limit: float) -> Operand:
    """Return x held within the limit on either side, and let NaN through."""
    return select(x > limit, limit, select(x < -limit, -limit, x))


def _expm1_near_zero(r: Operand) -> Operand:
    return fma(series(exp_term, r, -0.35, 0.35, 1), r * r, r)


def _scale(x: Operand, exponent: Operand) -> Operand:
    """Return x * 2**exponent, which overflows and underflows as one rounding would."""
    half, half_bits = _rounded(exponent, 0.5)
    _, rest_bits = _rounded(exponent - half, 1.0)
    return x * _power_of_two(half_bits, x) * _power_of_two(rest_bits, x)


def exp_parts(x: Operand, parts: int = 1) -> tuple[Operand, Operand, Operand]:
    """Return k, the low bits of k * parts, and r near 0, where exp(x) = 2**k exp(r)."""
    x = _clamp(x, 0.75 * _bias(x) + 15)
    k, low_bits = _rounded(x, 1 / math.log(2), parts)
    high, low = _ln2_pieces(x)
    return k, low_bits, fma(k, -low, fma(k, -high, x))


def exp_near_zero(r: Operand) -> Operand:
    return fma(fma(series(exp_term, r, -0.35, 0.35, 1), r, 1.0), r, 1.0)


def exp(x: Operand) -> Operand:
    k, _, r = exp_parts(x)
    return _scale(exp_near_zero(r), k)


def exp2(x: Operand) -> Operand:
    x = _clamp(x, 1.25 * _bias(x))
    k, _ = _rounded(x, 1.0)
    return _scale(exp_near_zero((x - k) * math.log(2)), k)


def expm1(x: Operand) -> Operand:
    # Past this the 1 is lost in rounding; holding k there keeps 2**k in range.
    lost = _fraction_bits(x) + 2.0
    k, _, r = exp_parts(select(x < -lost, -lost, x))
    m, held = _expm1_near_zero(r), _clamp(k, 2 * lost)
    power = _power_of_two(_rounded(held, 1.0)[1], x)
    return intrinsic("copysign", _scale(fma(power, m, power - 1.0), k - held), x)


def tanh(x: Operand) -> Operand:
    grown = expm1(_clamp(2.0 * abs(x), 50.0))
    return intrinsic("copysign", grown / (grown + 2.0), x)


def _log_parts(x: Operand) -> tuple[Operand, Operand]:
    """Return k and log(m) such that x = 2**k m, with m near 1, for a positive normal number x."""
    fraction_bits = _fraction_bits(x)
    root_half = x.like(math.sqrt(0.5)).bits
    moved = x.bits + (x.like(1.0).bits - root_half)
    big = x.like(2.0**fraction_bits)
    k = ((moved >> fraction_bits) | big.bits).view(x.dtype) - (big + _bias(x))
    f = ((moved & ((1 << fraction_bits) - 1)) + root_half).view(x.dtype) - 1.0
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (f + 2.0)
    square = s * s
    tail = fma(series(atanh_term, square, 0, 0.03, 8), square, -f)
    return k, fma(s, tail, f)


def _logarithm(x: Operand, combine: Callable[[Operand, Operand], Operand]) -> Operand:
    subnormal = x < float(np.finfo(x.dtype).smallest_normal)
    k, rest = _log_parts(select(subnormal, x * 2.0**64, x))
    result = combine(select(subnormal, k - 64.0, k), rest)
    special = select(x.equals(0.0), -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x < math.inf), result, special)


def _natural(k: Operand, rest: Operand) -> Operand:
    high, low = _ln2_pieces(k)
    return fma(k, high, fma(k, low, rest))


def log(x: Operand) -> Operand:
    return _logarithm(x, _natural)


def log_regular(x: Operand) -> Operand:
    k, rest = _log_parts(x)
    return fma(k, math.log(2), rest)


def log2(x: Operand) -> Operand:
    return _logarithm(x, lambda k, rest: fma(rest, 1 / math.log(2), k))


def log1p(x: Operand) -> Operand:
    rounded = x + 1.0
    # The first term of the series mends what the addition rounded away.
    mend = select((rounded > 0.0) & (rounded < 2.0**60), (x - (rounded - 1.0)) / rounded, 0.0)
    return intrinsic("copysign", log(rounded) + mend, x)


def _turned_sincos(r: Operand, quarter_turns: Operand) -> tuple[Operand, Operand]:
    """Return the sine and cosine of r + quarter_turns pi/2, for |r| <= pi/4."""
    square = r * r
    sine = fma(series(sin_term, square, 0, 0.62, 0.25), square * r, r)
    cosine = fma(series(cos_term, square, 0, 0.62, 0.25), square, 1.0)
    swapped = (quarter_turns & 1).differs(0)
    top = 8 * r.dtype.itemsize - 1

    def signed(value: Operand, turns: Operand) -> Operand:
        return (value.bits ^ ((turns << (top - 1)) & (1 << top))).view(r.dtype)

    turned_sine = signed(select(swapped, sine, cosine), quarter_turns + 1)
    return (signed(select(swapped, cosine, sine), quarter_turns), turned_sine)


def sincospi(x: Operand) -> tuple[Operand, Operand]:
    square = x * x
    sine = series(sinpi_term, square, 0, 0.25, 2) * x
    # With its zeros factored out, the cosine keeps its relative accuracy next to them.
    cosine = series(cospi_term, square, 0, 0.25, 2) * fma(-x, x, 0.25)
    return sine, cosine


def _circular(name: str, x: Operand, choose: Callable[[Operand, Operand], Operand]) -> Operand:
    if x.dtype == FLOAT32:
        return _circular(name, x.astype(FLOAT64), choose).astype(FLOAT32)
    turns, low_bits = _rounded(x, 2 / math.pi)
    r = x
    for piece in _pieces(PI / 2, 53 - _ANGLE_MULTIPLE_BITS, 3):
        r = fma(turns, -piece, r)
    quick = choose(*_turned_sincos(r, low_bits))
    if name != "cos":
        quick = select(x.equals(0.0), x, quick)
    far = abs(x) > _LARGEST_QUICK_ANGLE
    return select(far, per_lane(name, x, only=far), quick)


VECTOR_FUNCTIONS: dict[str, Callable[..., Operand | tuple[Operand, ...]]] = {
    "exp": exp,
    "exp_near_zero": exp_near_zero,
    "exp2": exp2,
    "expm1": expm1,
    "tanh": tanh,
    "log": log,
    "log_regular": log_regular,
    "log2": log2,
    "log1p": log1p,
    "sin": lambda x: _circular("sin", x, lambda sine, _: sine),
    "cos": lambda x: _circular("cos", x, lambda _, cosine: cosine),
    "tan": lambda x: _circular("tan", x, lambda sine, cosine: sine / cosine),
    "sincospi": sincospi,
    "power": lambda x, y: per_lane("pow", x, y),
}
