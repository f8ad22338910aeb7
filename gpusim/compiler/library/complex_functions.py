"""These are the elementary functions of a complex number, which is given as a pair of real arrays.

The sign of a zero chooses the side of a branch cut, as in Kahan (1987), "Branch cuts for complex
elementary functions". Infinities and NaN follow Annex G of the C standard, as NumPy's do.

No formula takes `abs` of a part that may be zero, since the gradient would then miss a term on the
axes. None has a threshold that depends on the precision, since a graph may be narrowed to float32.
"""

import math
from collections.abc import Callable

import numpy as np

from ..frontend.tracer import Array

# A real part and an imaginary part.
Pair = tuple[Array, Array]

# The inverse functions reach their limits here, and float32 still holds the square.
_FAR = 1e18


def choose(condition: Array, if_true: Pair, if_false: Pair) -> Pair:
    real, imag = (np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True))
    return real, imag


def _sign(x: Array) -> Array:
    """Return 1 or -1, also for a zero."""
    return np.copysign(1, x)


def multiply(z: Pair, w: Pair) -> Pair:
    (a, b), (c, d) = z, w
    return a * c - b * d, a * d + b * c


def divide(z: Pair, w: Pair, *, by_reciprocal: bool = True) -> Pair:
    """Return the quotient by Smith's method (1962), which squares neither part of the divisor.

    NumPy multiplies by the reciprocal of the scaled divisor, and Python divides by it.
    """
    (a, b), (c, d) = z, w
    is_real_larger = abs(c) >= abs(d)
    larger, smaller = choose(is_real_larger, (c, d), (d, c))
    is_zero = (c == 0) & (d == 0)
    ratio = np.where(is_zero, 0, smaller / larger)
    divisor = np.where(is_zero, 0, larger + smaller * ratio)
    scaled = choose(is_real_larger, (a + b * ratio, b - a * ratio), (a * ratio + b, b * ratio - a))
    real, imag = choose(is_zero, z, scaled)
    if not by_reciprocal:
        return real / divisor, imag / divisor
    inverse = 1 / divisor
    return real * inverse, imag * inverse


def divide_real(a: Array, z: Pair) -> Pair:
    """Return a real number divided by a complex one, by Smith's method."""
    x, y = z
    is_real_larger = abs(x) >= abs(y)
    larger, smaller = choose(is_real_larger, (x, y), (y, x))
    ratio = smaller / larger
    divisor = larger + smaller * ratio
    real, imag = choose(is_real_larger, (a, a * ratio), (a * ratio, a))
    return real / divisor, -imag / divisor


def _larger_part_and_ratio(z: Pair) -> Pair:
    """Return the size of the larger part, and the other part as a multiple of it."""
    x, y = z
    larger, smaller = choose((abs(x) >= abs(y)) | np.isinf(x), (x, y), (y, x))
    size = abs(larger)
    return size, np.where(np.isinf(size), 0, smaller / np.where(size == 0, 1, size))


def modulus(z: Pair) -> Array:
    """Return `hypot` of the parts, in operations that a CPU has for whole vectors."""
    size, ratio = _larger_part_and_ratio(z)
    return size * np.sqrt(1 + ratio * ratio)


def argument(z: Pair) -> Array:
    return np.arctan2(z[1], z[0])


def sqrt(z: Pair) -> Pair:
    x, y = z
    is_left, side = x < 0, _sign(y)
    # These powers of two keep the sum from overflowing, and a tiny part from losing digits.
    is_large = (abs(x) > 1) | (abs(y) > 1)
    scale = np.where(is_large, np.full_like(x, 0.125), 2)
    total = np.where(is_left, -x, x) * scale + modulus((x * scale, y * scale))
    larger = np.sqrt(total) * np.where(is_large, np.full_like(x, 2), 0.5)
    smaller = y / np.where(larger == 0, 1, 2 * larger)
    root = choose(is_left, (side * smaller, side * larger), (larger, smaller))
    return choose(np.isinf(y), (abs(y), y), root)


def _times(size: Array, factor: Array) -> Array:
    """Return a product in which an exact zero wins over an infinity or a NaN."""
    product = size * factor
    is_lost = np.isnan(product)
    return np.where(is_lost & (factor == 0), factor, np.where(is_lost & (size == 0), size, product))


def from_polar(size: Array, angle: Array) -> Pair:
    real, imag = _times(size, np.cos(angle)), _times(size, np.sin(angle))
    return np.where(np.isinf(size) & np.isnan(real), size, real), imag


def exp(z: Pair) -> Pair:
    x, y = z
    # A finite x may overflow or underflow, but it is not the limit that wins over an unknown angle.
    return from_polar(np.where(np.isfinite(x) & ~np.isfinite(y), np.nan, np.exp(x)), y)


def expm1(z: Pair) -> Pair:
    x, y = z
    return np.expm1(x) * np.cos(y) - 2 * np.sin(y / 2) ** 2, np.exp(x) * np.sin(y)


def log(z: Pair) -> Pair:
    size, ratio = _larger_part_and_ratio(z)
    return np.log(size) + 0.5 * np.log1p(ratio * ratio), argument(z)


def _scaled(z: Pair, factor: float) -> Pair:
    return z[0] * factor, z[1] * factor


def sinh(z: Pair) -> Pair:
    x, y = z
    real = _times(np.sinh(x), np.cos(y))
    imag = _times(np.cosh(x), np.sin(y))
    return np.where(np.isinf(x) & np.isnan(real), np.inf, real), imag


def cosh(z: Pair) -> Pair:
    x, y = z
    real = np.cosh(x) * np.cos(y)
    return np.where(np.isinf(x) & np.isnan(real), np.inf, real), _times(np.sinh(x), np.sin(y))


def tanh(z: Pair) -> Pair:
    """Return the result by the addition formula, in which nothing overflows for a large `x`."""
    x, y = z
    of_real, of_imag = np.tanh(x), np.tan(np.where(np.isinf(x) & ~np.isfinite(y), 0, y))
    decay = np.exp(-2 * _sign(x) * x)
    sech_squared = 4 * decay / (1 + decay) ** 2
    divisor = 1 + (of_real * of_imag) ** 2
    real, imag = of_real * (1 + of_imag**2) / divisor, of_imag * sech_squared / divisor
    is_real_lost, is_imag_lost = np.isnan(real) & (x == 0), np.isnan(imag) & (y == 0)
    return np.where(is_real_lost, x, real), np.where(is_imag_lost, y, imag)


def _nearer(z: Pair) -> tuple[Pair, Array]:
    """Return a finite point in the direction of an infinite one, and whether `z` is infinite."""
    is_infinite = np.isinf(z[0]) | np.isinf(z[1])
    x, y = (np.where(np.isinf(part), _sign(part) * _FAR, 0 * part) for part in z)
    return choose(is_infinite, (x, y), z), is_infinite


def arcsin(z: Pair) -> Pair:
    (x, y), is_infinite = _nearer(z)
    (a, b), (c, d) = sqrt((1 - x, -y)), sqrt((1 + x, y))
    real, imag = np.arctan2(x, a * c - b * d), np.arcsinh(a * d - b * c)
    real = np.where(np.isnan(real) & (z[0] == 0), x, real)
    return real, np.where(is_infinite, _sign(y) * np.inf, imag)


def arccos(z: Pair) -> Pair:
    (x, y), is_infinite = _nearer(z)
    (a, b), (c, d) = sqrt((1 - x, -y)), sqrt((1 + x, y))
    real, imag = 2 * np.arctan2(a, c), np.arcsinh(c * b - d * a)
    real = np.where(np.isnan(real) & (z[0] == 0), math.pi / 2, real)
    return real, np.where(is_infinite, -_sign(y) * np.inf, imag)


def arccosh(z: Pair) -> Pair:
    real, imag = arccos(z)
    side = _sign(z[1])
    return np.where(np.isinf(imag), np.inf, -side * imag), side * real


def arctanh(z: Pair) -> Pair:
    (x, y), is_infinite = _nearer(z)
    # The function is odd, and its formula loses no digits in the right half plane.
    side = _sign(x)
    distance = modulus((1 - side * x, y))
    real = side * np.log1p(4 * (side * x / distance) / distance) / 4
    imag = np.arctan2(y, ((1 - x) * (1 + x) - y * y) / 2) / 2
    real = np.where(is_infinite | (np.isnan(real) & (x == 0)), side * 0, real)
    return real, np.where(np.isinf(z[1]), _sign(y) * (math.pi / 2), imag)


def _turned(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """Return f(iz) / i, which makes a circular function from a hyperbolic one, and back."""

    def apply(z: Pair) -> Pair:
        real, imag = function((-z[1], z[0]))
        return imag, -real

    return apply


def whole_power(z: Pair, exponent: int) -> Pair:
    """Return a power of at least one, by repeated squaring."""
    if exponent == 1:
        return z[0].copy(), z[1].copy()
    power = whole_power(multiply(z, z), exponent // 2)
    return multiply(z, power) if exponent % 2 else power


def _direction(z: Pair) -> Pair:
    (x, y), _ = _nearer(z)
    size = modulus((x, y))
    divisor = np.where(size == 0, 1, size)
    is_x_infinite, is_y_infinite = np.isinf(z[0]), np.isinf(z[1])
    on_axis = np.where(is_x_infinite, _sign(x), 0), np.where(is_y_infinite, _sign(y), 0)
    unit = choose(is_x_infinite | is_y_infinite, on_axis, (x / divisor, y / divisor))
    return choose(is_x_infinite & is_y_infinite, _scaled(z, math.nan), unit)


# The functions from one complex number to another, by the names of NumPy's ufuncs.
OF_ONE_NUMBER: dict[str, Callable[[Pair], Pair]] = {
    "negative": lambda z: (-z[0], -z[1]),
    "positive": lambda z: whole_power(z, 1),
    "conjugate": lambda z: (z[0].copy(), -z[1]),
    "square": lambda z: multiply(z, z),
    "reciprocal": lambda z: divide_real(np.ones_like(z[0]), z),
    "rint": lambda z: (np.rint(z[0]), np.rint(z[1])),
    "sign": _direction,
    "sqrt": sqrt,
    "exp": exp,
    "exp2": lambda z: exp(_scaled(z, math.log(2))),
    "expm1": expm1,
    "log": log,
    "log2": lambda z: _scaled(log(z), 1 / math.log(2)),
    "log10": lambda z: _scaled(log(z), 1 / math.log(10)),
    "log1p": lambda z: log((z[0] + 1, z[1])),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "sin": _turned(sinh),
    "cos": lambda z: cosh((-z[1], z[0])),
    "tan": _turned(tanh),
    "arcsin": arcsin,
    "arccos": arccos,
    "arctan": _turned(arctanh),
    "arcsinh": _turned(arcsin),
    "arccosh": arccosh,
    "arctanh": arctanh,
}
