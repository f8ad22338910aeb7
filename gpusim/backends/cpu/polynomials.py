"""Polynomials for the vector maths, derived from Taylor series in exact arithmetic."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

from .ir import Extension, Operand, fma

PI = Fraction("3.14159265358979323846264338327950288419716939937510582")
_TAYLOR_TERMS = 18
# Terms are rounded to this grid, far below any tolerance, to keep the fractions short.
_GRID = 2**128


@functools.cache
def economized(
    term: Callable[[int], Fraction], low: float, high: float, tolerance: float
) -> tuple[float, ...]:
    """Coefficients of a short polynomial that is within `tolerance` of a series on an interval.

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
        chebyshev.append(
            [2 * shift * same + 2 * scale * raised - old for same, raised, old in rows]
        )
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
    """AVX2 reads a whole vector within an fma, but spreads a number by an instruction of its own,
    into one of its few registers.
    """
    function, vector = x.function, x.like(number).widen(x.width)
    if function.module.extension != Extension.AVX2:
        return vector
    return function.load(function.module.in_memory(vector.type, vector.name), x.dtype, x.width)


def exp_term(k: int) -> Fraction:
    """(exp(r) - 1 - r) / r**2, in powers of r."""
    return Fraction(1, math.factorial(k + 2))


def atanh_term(k: int) -> Fraction:
    """(2 atanh(s) - 2 s) / s**3, in powers of s**2."""
    return Fraction(2, 2 * k + 3)


def log1p_term(k: int) -> Fraction:
    """(log(1 + r) - r) / r**2, in powers of r."""
    return Fraction((-1) ** (k + 1), k + 2)


def log1p_cubic_term(k: int) -> Fraction:
    """(log(1 + r) - r + r**2 / 2) / r**3, in powers of r."""
    return log1p_term(k + 1)


def sin_term(k: int) -> Fraction:
    """(sin(r) - r) / r**3, in powers of r**2."""
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def cos_term(k: int) -> Fraction:
    """(cos(r) - 1) / r**2, in powers of r**2."""
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 2))


def sinpi_term(k: int) -> Fraction:
    """sin(pi x) / x, in powers of x**2."""
    return (-1) ** k * PI ** (2 * k + 1) / math.factorial(2 * k + 1)


def cospi_term(k: int) -> Fraction:
    """cos(pi x) / (1/4 - x**2), in powers of x**2."""
    before = cospi_term(k - 1) if k else 0
    return 4 * (before + (-1) ** k * PI ** (2 * k) / math.factorial(2 * k))
