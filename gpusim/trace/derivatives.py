"""The derivative of each element-wise operation."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from .special import LOG_ROOT_TWO_PI, erf_slope
from .tracer import Array

# For each input in turn, from the result y and the inputs to the partial derivative. A boolean says
# where the input passes straight through, and None that the result does not change with it.
Partials = tuple[Callable[..., Array] | None, ...]

_FLAT: Partials = (None,)


def _one(*_: Array) -> Array:
    return 1


def _cosine(side: Array, length: Array) -> Array:
    """Zero at the origin, as for `abs` and `norm`."""
    return side / np.where(length == 0, 1, length)


PARTIALS: dict[str, Partials] = {
    "add": (_one, _one),
    "subtract": (_one, lambda y, a, b: -1),
    "negative": (lambda y, x: -1,),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "fma": (lambda y, a, b, c: b, lambda y, a, b, c: a, _one),
    "where": (None, lambda y, c, a, b: c, lambda y, c, a, b: ~c),
    "minimum": (lambda y, a, b: ~(a > b), lambda y, a, b: a > b),
    "maximum": (lambda y, a, b: ~(a < b), lambda y, a, b: a < b),
    "fabs": (lambda y, x: np.sign(x),),
    "copysign": (lambda y, a, b: np.sign(a) * np.sign(y), None),
    "fmod": (_one, lambda y, a, b: np.rint((y - a) / b)),
    **dict.fromkeys(("floor", "ceil", "trunc", "rint"), _FLAT),
    "sqrt": (lambda y, x: 0.5 / y,),
    "cbrt": (lambda y, x: 1 / (3 * y * y),),
    "hypot": (lambda y, a, b: _cosine(a, y), lambda y, a, b: _cosine(b, y)),
    "power": (
        lambda y, a, b: np.where(b == 0, 0, b * a ** (b - 1)),
        lambda y, a, b: special.xlogy(y, a),
    ),
    "exp": (lambda y, x: y,),
    "exp_near_zero": (lambda y, x: y,),
    "exp2": (lambda y, x: math.log(2) * y,),
    "expm1": (lambda y, x: np.exp(x),),
    "log": (lambda y, x: 1 / x,),
    "log_regular": (lambda y, x: 1 / x,),
    "log2": (lambda y, x: 1 / math.log(2) / x,),
    "log10": (lambda y, x: 1 / math.log(10) / x,),
    "log1p": (lambda y, x: 1 / (1 + x),),
    "sin": (lambda y, x: np.cos(x),),
    "cos": (lambda y, x: -np.sin(x),),
    "tan": (lambda y, x: 1 + y * y,),
    "sinh": (lambda y, x: np.cosh(x),),
    "cosh": (lambda y, x: np.sinh(x),),
    "tanh": (lambda y, x: 1 - y * y,),
    "arcsin": (lambda y, x: 1 / np.sqrt((1 - x) * (1 + x)),),
    "arccos": (lambda y, x: -1 / np.sqrt((1 - x) * (1 + x)),),
    "arctan": (lambda y, x: 1 / (1 + x * x),),
    "arctan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "arcsinh": (lambda y, x: 1 / np.sqrt(1 + x * x),),
    "arccosh": (lambda y, x: 1 / np.sqrt((x - 1) * (x + 1)),),
    "arctanh": (lambda y, x: 1 / ((1 - x) * (1 + x)),),
    "erf": (lambda y, x: erf_slope(x),),
    "erfcx": (lambda y, x: 2 * x * y - 2 / math.sqrt(math.pi),),
    "gammaln": (lambda y, x: special.psi(x),),
    "ndtri": (lambda y, x: np.exp(0.5 * y * y + LOG_ROOT_TWO_PI),),
}
