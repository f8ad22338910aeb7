"""These are SciPy's inverse error functions, power transforms and terms of entropies."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..frontend.tracer import Array
from .special import LOG_ROOT_TWO_PI, erf_slope, horner
from .ufuncs import composite

_ROOT_HALF = math.sqrt(0.5)
_EXPREL_SERIES = [1 / math.factorial(k + 1) for k in range(10)]
_LOG1P_SERIES = [(-1) ** k / (k + 1) for k in range(9)]
# Below this logarithm, a probability could underflow in float32.
_DEEP_TAIL = -80.0


def _erfcinv(y: Array) -> Array:
    return -_ROOT_HALF * special.ndtri(0.5 * y)


def _erfinv(y: Array) -> Array:
    x = np.where(y < 0, -1, 1) * _erfcinv(1 - abs(y))
    # Near zero, 1 - y has lost digits, which one step of Newton's method restores.
    return np.where(abs(y) < 0.5, x - (special.erf(x) - y) / erf_slope(x), x)


def _ndtri_exp(y: Array) -> Array:
    is_upper = y > -math.log(2)
    score = special.ndtri(np.where(is_upper, -np.expm1(y), np.exp(y)))
    # Far out, x**2 / 2 + log(-x) + log(2 pi) / 2 = -y nearly holds, and iterating on it converges.
    far = np.sqrt(-y) * math.sqrt(2)
    for _ in range(3):
        inverse_square = 1 / (far * far)
        mills = horner([0, -1, 2.5, -37 / 3, 353 / 4, -4081 / 5], inverse_square)
        gap = 0.5 * far + (y + np.log(far) + LOG_ROOT_TWO_PI - mills) / far
        far = far - gap / (1 + inverse_square)
    near = np.where(is_upper, -score, score)
    return np.where((y < _DEEP_TAIL) & (y > -math.inf), -far, near)


def _exprel(x: Array) -> Array:
    far = np.where(x == math.inf, x, np.expm1(x) / x)
    return np.where(abs(x) < 0.1, horner(_EXPREL_SERIES, x), far)


def expm1_over(x: Array, c: Array) -> Array:
    """Return expm1(c x) / c, whose value and slopes are right as c passes through zero."""
    product = np.where((c == 0) & np.isinf(x), 0, c * x)
    near = x * horner(_EXPREL_SERIES, product)
    return np.where(abs(product) < 0.1, near, np.expm1(product) / c)


def log1p_over(x: Array, c: Array) -> Array:
    """Return log1p(c x) / c, whose value and slopes are right as c passes through zero."""
    product = np.where((c == 0) & np.isinf(x), 0, c * x)
    near = x * horner(_LOG1P_SERIES, product)
    return np.where(abs(product) < 0.01, near, np.log1p(product) / c)


def _entr(x: Array) -> Array:
    return np.where(x < 0, -np.inf, -special.xlogy(x, x))


def _where_defined(x: Array, y: Array, value: Array, at_zero: Array | float) -> Array:
    on_edge = np.where((x == 0) & (y >= 0), at_zero, np.full_like(x, np.inf))
    return np.where(((x > 0) & (y > 0)) | np.isnan(x) | np.isnan(y), value, on_edge)


def _rel_entr(x: Array, y: Array) -> Array:
    is_near = (x < 2 * y) & (y < 2 * x)
    log_ratio = np.where(is_near, np.log1p((x - y) / y), np.log(x) - np.log(y))
    return _where_defined(x, y, x * log_ratio, 0.0)


def _kl_div(x: Array, y: Array) -> Array:
    return _where_defined(x, y, x * np.log(x / y) - x + y, y)


def _huber(delta: Array, r: Array) -> Array:
    value = np.where(abs(r) <= delta, 0.5 * r * r, delta * (abs(r) - 0.5 * delta))
    return np.where(delta < 0, np.inf, value)


_TRANSFORMS: dict[str, Callable[..., Array]] = {
    "erfinv": _erfinv,
    "erfcinv": _erfcinv,
    "ndtri_exp": _ndtri_exp,
    "exprel": _exprel,
    "boxcox": lambda x, power: expm1_over(np.log(x), power),
    "boxcox1p": lambda x, power: expm1_over(np.log1p(x), power),
    "inv_boxcox": lambda y, power: np.exp(log1p_over(y, power)),
    "inv_boxcox1p": lambda y, power: np.expm1(log1p_over(y, power)),
    "entr": _entr,
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    "huber": _huber,
}
for _name, _function in _TRANSFORMS.items():
    composite(_name, _function, to_float=True)
