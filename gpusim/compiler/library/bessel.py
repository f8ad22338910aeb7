"""The modified Bessel functions of orders 0 and 1 are a power series, and then an asymptotic one.

DLMF 10.25.2 and 10.40.1.
"""

import math

import numpy as np

from ..frontend.tracer import UFUNCS, Array, implements
from .special import horner
from .ufuncs import composite

# With this many terms, each series is right to rounding on its own side of here.
_SWITCH, _POWER_TERMS, _ASYMPTOTIC_TERMS = 20, 36, 24


def _power_series(order: int, x: Array) -> Array:
    # In units of the switch, the coefficients stay within the range of float32.
    coefficients = [
        (_SWITCH // 2) ** (2 * k) / (math.factorial(k) * math.factorial(k + order))
        for k in range(_POWER_TERMS)
    ]
    series = horner(coefficients, (x / _SWITCH) ** 2)
    return 0.5 * x * series if order else series


def _scaled_asymptotic_series(order: int, x: Array) -> Array:
    coefficients = [1 / math.sqrt(2 * math.pi)]
    for k in range(1, _ASYMPTOTIC_TERMS):
        coefficients.append(coefficients[-1] * ((2 * k - 1) ** 2 - 4 * order) / (8 * k * _SWITCH))
    size = horner(coefficients, _SWITCH / abs(x)) / np.sqrt(abs(x))
    return np.sign(x) * size if order else size


def _scaled(order: int, x: Array) -> Array:
    near = np.exp(-abs(x)) * _power_series(order, x)
    return np.where(abs(x) < _SWITCH, near, _scaled_asymptotic_series(order, x))


def _unscaled(order: int, x: Array) -> Array:
    far = np.exp(abs(x)) * _scaled_asymptotic_series(order, x)
    return np.where(abs(x) < _SWITCH, _power_series(order, x), far)


composite("i0", lambda x: _unscaled(0, x), to_float=True)
composite("i1", lambda x: _unscaled(1, x), to_float=True)
composite("i0e", lambda x: _scaled(0, x), to_float=True)
composite("i1e", lambda x: _scaled(1, x), to_float=True)


@implements(np.i0)
def _numpys_i0(x: Array) -> Array:
    return UFUNCS["i0"](x)
