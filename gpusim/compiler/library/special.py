"""The functions of `scipy.special` are operations of the graph, or are built from them.

Those without an underscore take plain arrays as well.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from ..frontend.tracer import Array, as_tracer, holds_tracer, implements, literal
from .indexing import rows_at
from .ufuncs import composite, where, with_derivative

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# From here on, these terms of Stirling's series leave an error under 1e-16.
ASYMPTOTIC_START = 10
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
# Float64 holds no later one exactly.
_FACTORIALS = [float(math.factorial(n)) for n in range(23)]


def horner(coefficients: Any, x: Array) -> Array:
    """Return the polynomial with these coefficients, from the constant term up."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _exp_of_square(x: Array, factor: float) -> Array:
    """Return exp(factor x**2) for x >= 0, split so that the square's rounding is not magnified."""
    x = np.minimum(x, 50)
    coarse = np.rint(x * 32) / 32
    return np.exp(factor * coarse * coarse) * np.exp(factor * (x - coarse) * (x + coarse))


def _normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x * x - LOG_ROOT_TWO_PI)


def _erfc(x: Array) -> Array:
    tail = special.erfcx(abs(x)) * _exp_of_square(abs(x), -1.0)
    return with_derivative(np.where(x < 0, 2 - tail, tail), x, _erfc_slope)


def erf_slope(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * np.exp(-x * x)


def _erfc_slope(x: Array) -> Array:
    return -erf_slope(x)


def _log_ndtr_slope(x: Array) -> Array:
    return math.sqrt(2 / math.pi) / special.erfcx(x * -math.sqrt(0.5))


def _expit_slope(x: Array) -> Array:
    return special.expit(x) * special.expit(-x)


def _scaled_normal_tail(x: Array) -> Array:
    return 0.5 * special.erfcx(abs(x) * math.sqrt(0.5))


def _ndtr(x: Array) -> Array:
    tail = _scaled_normal_tail(x) * _exp_of_square(abs(x), -0.5)
    return with_derivative(np.where(x < 0, tail, 1 - tail), x, _normal_density)


def _log_ndtr(x: Array) -> Array:
    scaled = _scaled_normal_tail(x)
    upper = np.log1p(-scaled * _exp_of_square(abs(x), -0.5))
    value = np.where(x < 0, np.log(scaled) - 0.5 * x * x, upper)
    return with_derivative(value, x, _log_ndtr_slope)


def _expit(x: Array) -> Array:
    small = np.exp(-abs(x))
    value = np.where(x < 0, small, 1) / (1 + small)
    return with_derivative(value, x, _expit_slope)


def _logit(p: Array) -> Array:
    # Near one half, the quotient would round away what sets the result.
    near_half = np.log1p((2 * p - 1) / (1 - p))
    return np.where(abs(p - 0.5) < 0.25, near_half, np.log(p / (1 - p)))


def times_log(x: Array, logarithm: Array, y: Array) -> Array:
    """Return x times a logarithm that was taken from y, or zero if x is zero and y is a number."""
    return np.where((x == 0) & ~np.isfinite(logarithm) & ~np.isnan(y), 0, x * logarithm)


def _digamma(x: Array) -> Array:
    z = np.where(x < 0, 1 - x, x)
    steps = sum(1 / (z + k) for k in range(ASYMPTOTIC_START))
    z = z + ASYMPTOTIC_START
    series = horner([b / (2 * k + 2) for k, b in enumerate(BERNOULLI_NUMBERS)], 1 / (z * z)) / (
        z * z
    )
    value = np.log(z) - 0.5 / z - series - steps
    fraction = x - np.rint(x)
    reflection = np.where(fraction == 0, np.nan, math.pi / np.tan(math.pi * fraction))
    return np.where(x < 0, value - reflection, value)


def _gamma(x: Array) -> Array:
    size = np.exp(special.gammaln(x))
    signed = np.where(np.floor(0.5 * x) == 0.5 * np.floor(x), size, -size)
    negative = np.where(x == np.floor(x), np.nan, signed)
    value = np.where(x < 0, negative, np.copysign(size, x))
    # Factorials are exact, as SciPy's are, since a count that is made of them may meet a threshold.
    is_whole = (x == np.floor(x)) & (x >= 1) & (x <= len(_FACTORIALS))
    place = np.where(is_whole, x - 1, 0).astype(np.int32)
    factorial = rows_at(literal(_FACTORIALS, x.dtype), place, x.dtype)
    return with_derivative(np.where(is_whole, factorial, value), x, _gamma_slope)


def _gamma_slope(x: Array) -> Array:
    return special.gamma(x) * special.psi(x)


def stirling_remainder(x: Array) -> Array:
    """Return log Gamma(x) less Stirling's formula, which is small where each of the two is huge."""
    terms = [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(BERNOULLI_NUMBERS)]
    direct = special.gammaln(x) - ((x - 0.5) * np.log(x) - x + LOG_ROOT_TWO_PI)
    return np.where(x < ASYMPTOTIC_START, direct, horner(terms, 1 / (x * x)) / x)


def _betaln(a: Array, b: Array) -> Array:
    low, high = where(a < b, a, b), where(a < b, b, a)
    share = low / (a + b)
    remainders = stirling_remainder(a) + stirling_remainder(b) - stirling_remainder(a + b)
    main = (low - 0.5) * np.log(share) + high * np.log1p(-share) - 0.5 * np.log(high)
    direct = special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
    return np.where(
        (low > 0) & (high > ASYMPTOTIC_START), main + LOG_ROOT_TWO_PI + remainders, direct
    )


def log1p_minus_x(x: Array) -> Array:
    """Return log(1 + x) - x, without cancellation near zero."""
    s = x / (2 + x)
    series = s * (s * s * horner([2 / (2 * k + 3) for k in range(9)], s * s) - x)
    return np.where(abs(x) < 0.25, series, np.log1p(x) - x)


def log_complement(log_p: Array) -> Array:
    """Return log(1 - p) from log(p). Machler (2012), "Accurately computing log(1 - exp(-|a|))"."""
    return np.where(log_p > -math.log(2), np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


composite("erfc", _erfc, to_float=True)
composite("ndtr", _ndtr, to_float=True)
composite("log_ndtr", _log_ndtr, to_float=True)
composite("expit", _expit, to_float=True)
composite("logit", _logit, to_float=True)
composite("psi", _digamma, to_float=True)
composite("gamma", _gamma, to_float=True)
composite("betaln", _betaln, to_float=True)
composite("log_expit", lambda x: -np.logaddexp(0, -x), to_float=True)
composite("xlogy", lambda x, y: times_log(x, np.log(y), y), to_float=True)
composite("xlog1py", lambda x, y: times_log(x, np.log1p(y), y), to_float=True)


@implements(special.logsumexp)
def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Array:
    """Return `log(sum(b * exp(a)))` without overflow, for plain arrays or inside a model.

    Args:
        a: The logarithms of the terms.
        axis: The axis or axes to sum over; by default all.
        b: Weights for the terms.
        keepdims: Whether the summed axes stay, with length one.
    """
    if not holds_tracer((a, b)):
        return special.logsumexp(a, axis, b, keepdims)
    a = as_tracer(a).astype(float) if as_tracer(a).dtype.kind != "f" else as_tracer(a)
    largest = (a if b is None else np.where(np.equal(b, 0), -np.inf, a)).max(axis, keepdims=True)
    # The shift cancels exactly, so a gradient need not pass through it.
    shift = with_derivative(np.where(np.isfinite(largest), largest, 0), largest, None)
    # The cap matters only to a term with no weight. The choice also keeps a term of zero from
    # sending its own NaN back to the gradient.
    terms = np.exp(np.minimum(a - shift, np.where(np.isfinite(largest), 80, np.inf)))
    terms = terms if b is None else np.where(np.isinf(terms) & np.equal(b, 0), 0, terms * b)
    total = np.log(terms.sum(axis, keepdims=True)) + shift
    return total if keepdims else total.squeeze(axis)
