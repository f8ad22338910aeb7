"""These special functions work on whole vectors, by polynomials fitted to SciPy's values."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ...compiler.ir.graph import FLOAT64
from . import avx512, maths
from .ir import Operand, fma, intrinsic, select
from .maths import evaluate

# Many more points than terms, so that SciPy's rounding averages out.
_FITTED_POINTS = 400

_exp, _log = (functools.partial(avx512.quickest, name) for name in ("exp", "log"))


@functools.cache
def _fit(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, terms: int
) -> tuple[float, ...]:
    nodes = chebyshev.chebpts1(_FITTED_POINTS)
    values = function(low + (high - low) * (nodes + 1) / 2)
    # Sums of products, not least squares, whose bits would depend on the BLAS and its threads.
    series, basis = np.zeros(terms), chebyshev.chebvander(nodes, terms - 1).T
    for _ in range(2):
        rest = values - chebyshev.chebval(nodes, series)
        series += (basis * rest).sum(axis=1) / (basis * basis).sum(axis=1)
    return tuple(chebyshev.cheb2poly(series).tolist())


def _fitted(
    function: Callable[..., np.ndarray], x: Operand, low: float, high: float, terms: int
) -> Operand:
    """`terms` suffice for float64, and half as many for float32."""
    count = terms if x.dtype == FLOAT64 else terms // 2 + 1
    scaled = fma(x, 2 / (high - low), -(high + low) / (high - low))
    return evaluate(_fit(function, low, high, count), scaled)


def _erfcx_shape(t: np.ndarray) -> np.ndarray:
    return special.erfcx(4 / t - 4) * (4 / t - 3.5)


def _positive_erfcx(x: Operand) -> Operand:
    """Use a variable that makes the half-line finite, as Shepherd and Laframboise (1981) do."""
    return _fitted(_erfcx_shape, 4.0 / (x + 4.0), 0, 1, 24) / (x + 0.5)


def erfcx(x: Operand) -> Operand:
    positive = _positive_erfcx(abs(x))
    return select(x < 0.0, 2.0 * _exp(x * x) - positive, positive)


def _erf_shape(square: np.ndarray) -> np.ndarray:
    return special.erf(np.sqrt(square)) / np.sqrt(square)


def erf(x: Operand) -> Operand:
    far = intrinsic("copysign", 1.0 - _positive_erfcx(abs(x)) * _exp(-(x * x)), x)
    return select(abs(x) < 1.0, x * _fitted(_erf_shape, x * x, 0, 1, 12), far)


def _central_quantile_shape(w: np.ndarray) -> np.ndarray:
    centred = np.sqrt(-np.expm1(-w))
    tail = np.exp(-w) / (2 + 2 * centred)
    inverse = np.where(centred < 0.5, math.sqrt(2) * special.erfinv(centred), -special.ndtri(tail))
    return inverse / centred


def _tail_quantile_shape(log_depth: np.ndarray) -> np.ndarray:
    return -special.ndtri_exp(-np.exp(log_depth)) * np.exp(-log_depth / 2)


def ndtri(p: Operand) -> Operand:
    """The middle is in the variable of Giles (2011), "Approximating the erfinv function"."""
    nearer = select(p < 0.5, p, 1.0 - p)
    w, depth = -_log(4.0 * p * (1.0 - p)), -_log(nearer)
    central = (2.0 * p - 1.0) * _fitted(_central_quantile_shape, w, 0, 6, 24)
    tail = intrinsic("sqrt", depth) * _fitted(_tail_quantile_shape, _log(depth), 1.99, 6.62, 22)
    far = select(depth < math.inf, tail, depth)
    return select(w < 6.0, central, intrinsic("copysign", far, p - 0.5))


def _gammaln_shape(u: np.ndarray) -> np.ndarray:
    """Return log Gamma(2 + u) / u, from its series, since 2 + u would round."""
    orders = np.arange(2, 40)[:, None]
    series = ((-u) ** (orders - 1) * -special.zeta(orders, 2) / orders).sum(axis=0)
    return 1 - np.euler_gamma + series


def _stirling_shape(inverse_square: np.ndarray) -> Any:
    bernoulli = special.bernoulli(24)
    return sum(
        bernoulli[k] / (k * (k - 1)) * inverse_square ** (k // 2 - 1) for k in range(2, 25, 2)
    )


def gammaln(x: Operand) -> Operand:
    z = abs(x)
    # Below 8, the recurrence leads to 2 + u, next to one of the function's zeros.
    u = z - intrinsic("rint", z)
    whole, product = z - u, select(z - u < 0.5, z * (z + 1.0), select(z - u < 1.5, z, 1.0))
    for k in range(2, 8):
        product = select(whole > float(k), product * (u + float(k)), product)
    is_small = z < 8.0
    logarithm = _log(select(is_small, product, z))
    log_term = select(whole < 1.5, -logarithm, logarithm)
    small = fma(u, _fitted(_gammaln_shape, u, -0.5, 0.5, 20), log_term)
    inverse = 1.0 / z
    tail = _fitted(_stirling_shape, inverse * inverse, 0, 1 / 64, 7)
    series = fma(inverse, tail, 0.5 * math.log(2 * math.pi) - 0.5)
    positive = select(is_small, small, fma(z - 0.5, logarithm - 1.0, series))
    sine, _ = maths.sincospi(u)
    reflected = math.log(math.pi) - _log(abs(sine)) - _log(z) - positive
    return select(z.equals(math.inf), x, select(x < 0.0, reflected, positive))


VECTOR_FUNCTIONS: dict[str, Callable[..., Operand]] = {
    "erf": erf,
    "erfcx": erfcx,
    "gammaln": gammaln,
    "ndtri": ndtri,
}
