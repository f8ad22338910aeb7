"""The matrix exponential is a Pade approximant of a scaled matrix, squared again and again.

Al-Mohy and Higham (2009), "A new scaling and squaring algorithm for the matrix exponential", and
"Computing the Frechet derivative of the matrix exponential", SIAM J. Matrix Anal. Appl. 31 and 30.
"""

import math

import numpy as np

from ...frontend.control_flow import masked_loop
from ...frontend.failures import ignoring_failures
from ...frontend.tracer import Array
from ..ufuncs import with_pullback, without_gradient
from . import general, tiles

_DEGREE = 13
_COEFFICIENTS = [math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]
# The approximant is exact to rounding up to 5.37. SciPy keeps this margin too.
_LARGEST_NORM = 4.25
# Float32 holds the sixth power of the factor that this many halvings make.
_MOST_SPARED = 20


def _norm(matrix: Array) -> Array:
    return without_gradient(abs(matrix).sum(0).max())


def _halvings(norm: Array) -> Array:
    """Return how often a norm must be halved for the approximant. It is zero for a NaN."""
    needed = np.ceil(np.log2(norm / _LARGEST_NORM))
    return np.where(np.isfinite(needed), np.maximum(needed, 0), 0)


def _approximant(matrix: Array, even_powers: list[Array]) -> Array:
    """`even_powers` are the second, the fourth and the sixth."""

    def polynomial(coefficients: list[float]) -> Array:
        low, high = (
            sum(c * power for c, power in zip(part, even_powers, strict=True))
            for part in (coefficients[1:4], coefficients[4:])
        )
        constant = coefficients[0] * tiles.identity(len(matrix), matrix.dtype)
        return even_powers[-1] @ high + low + constant

    even, odd = polynomial(_COEFFICIENTS[0::2]), matrix @ polynomial(_COEFFICIENTS[1::2])
    with ignoring_failures():
        return general.solve(even - odd, (even + odd).T).T


def _squared(matrix: Array, times: Array) -> Array:
    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] - 1, state[1] @ state[1]

    power = masked_loop(lambda state: state[0] > 0, square, (times, without_gradient(matrix)))[1]
    return with_pullback(power, (matrix, times), _pull_back_squares)


def _pull_back_squares(
    cotangent: Array, _: Array, matrix: Array, times: Array
) -> tuple[Array, None]:
    """The gradient of a power is its Frechet derivative at the transpose, which saves no trips."""

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, power, change = state
        return left - 1, power @ power, power @ change + change @ power

    return masked_loop(lambda state: state[0] > 0, square, (times, matrix.T, cotangent))[2], None


def exponential(matrix: Array) -> Array:
    # Scaling by the norm keeps the powers from overflowing.
    most = _halvings(_norm(matrix))
    scaled = matrix * np.exp2(-most)
    second = scaled @ scaled
    fourth = second @ second
    sixth = fourth @ second
    # The powers' norms may show that fewer squarings will do, and those lose fewer digits.
    effective = np.maximum(np.sqrt(np.sqrt(_norm(fourth))), _norm(sixth) ** (1 / 6))
    spared = np.clip(most - _halvings(effective * np.exp2(most)), 0, _MOST_SPARED)
    growth = np.exp2(spared)
    squared_growth = growth * growth
    powers = [second * squared_growth, fourth * squared_growth**2, sixth * squared_growth**3]
    return _squared(_approximant(scaled * growth, powers), most - spared)
