"""The incomplete gamma and beta functions are computed as logarithms, on plain arrays or traced.

In log(x) or logit(x), each density is log-concave. So the tail that leads away from the mode is the
density at x, times the integral of a smooth and falling function, which a fixed Gauss-Legendre rule
takes. Press et al. (2007), "Numerical Recipes", sections 6.2 and 6.4, do so for large shapes. Here
the recurrences DLMF 8.8.5 and 8.17.20 first raise the shape, so that the rule serves small ones.

Unlike a series or a continued fraction, the rule does the same work for all parameters. It is a sum
along a last axis, which fuses with the rows around it and can be differentiated by every argument.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..frontend.tracer import Array, holds_tracer
from .saddle_point import Chance, log_binomial, log_poisson
from .special import log_complement
from .ufuncs import composite, without_gradient

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# The integral stops where the integrand's logarithm has fallen by this much.
_FALL = 31.0
_RECURRENCES = 6
# Below this, a tail is in proportion to the shape, and its complement would round to 1.
_SMALLEST_SHAPE = 1e-8
# Student's t with this many degrees of freedom is normal, to rounding.
_NORMAL_DEGREES = 1e18


def _held(x: Array) -> Array:
    return without_gradient(x) if holds_tracer(x) else x


def _integral(
    sign: Array, shape: Array, mean: Array, share: Array | None = None, total: Any = None
) -> Array:
    """Return the integral of exp(shape u - K(u)), from zero towards the infinity of this sign.

    K is the cumulant function of a Poisson count with this `mean`, or else of a binomial count with
    `total` trials and the probability `share`.
    """

    def fall(u: Array, widen: Callable[[Array], Array]) -> Array:
        if share is None:
            return widen(mean) * np.expm1(u) - widen(shape) * u
        return widen(total) * np.log1p(widen(share) * np.expm1(u)) - widen(shape) * u

    # The end is first put where a parabola would have fallen, and then moved by Newton's method.
    reach = _FALL / (abs(mean - shape) + math.sqrt(_FALL / 2) * np.sqrt(mean))
    end = np.where(sign > 0, np.log1p(reach * (1 + 0.5 * reach)), -reach)
    growth = np.expm1(end)
    tilted = mean * growth if share is None else mean * (1 - share) * growth / (1 + share * growth)
    step = (_FALL - fall(end, lambda value: value)) / (mean - shape + tilted)
    # Rounding can spoil that step for shapes over 1e30. The integral does not depend on its end.
    end = _held(end * np.clip(1 + step / end, 0.5, 4.0))
    falls = fall(end[..., None] * (0.5 + 0.5 * _POINTS), lambda value: value[..., None])
    return abs(end) * (np.exp(-falls) * (0.5 * _WEIGHTS)).sum(axis=-1)


def _either_tail(log_tail: Array, is_wanted: Array) -> Array:
    log_tail = np.minimum(log_tail, 0)
    return np.where(is_wanted, log_tail, log_complement(log_tail))


def _as_array(x: Any) -> Array:
    return x if holds_tracer(x) else np.asarray(x, float)


def log_gamma_tail(a: Any, x: Any, upper: bool) -> Array:
    """Return the logarithm of `gammaincc(a, x)` if `upper`, and otherwise of `gammainc(a, x)`."""
    a, x = _as_array(a), _as_array(x)
    shape = np.maximum(a, _SMALLEST_SHAPE)
    is_above = x > shape + 1
    raised = np.where(is_above, shape, shape + _RECURRENCES)
    integral = _integral(x - (shape + 1), raised, x)
    series = raised * integral
    for k in range(_RECURRENCES, 0, -1):
        series = 1 + x * (1 / (shape + k)) * series
    log_tail = log_poisson(shape, x) + np.log(np.where(is_above, integral, series))
    log_tail = np.where(is_above, log_tail + np.log(a), log_tail * (a / shape))
    value = _either_tail(log_tail, is_above if upper else ~is_above)
    has_none, has_all = (x == 0) | (a == math.inf), (a == 0) | (x == math.inf)
    value = np.where(has_none | has_all, np.where(has_all == upper, -np.inf, 0), value)
    return np.where((a >= 0) & (x >= 0) & ~(has_none & has_all), value, np.nan)


def log_beta_tail(a: Any, b: Any, x: Chance, upper: bool) -> Array:
    """Return the logarithm of `betaincc(a, b, x.p)` if `upper`, and otherwise of `betainc`."""
    a, b = _as_array(a), _as_array(b)
    first = np.maximum(a, _SMALLEST_SHAPE * np.minimum(b, 1))
    second = np.maximum(b, _SMALLEST_SHAPE * np.minimum(a, 1))
    # An upper tail is the lower one of the mirror image.
    is_above = x.p * (second + 1) > x.q * (first + 1)
    near, far = np.where(is_above, second, first), np.where(is_above, first, second)
    p, q = np.where(is_above, x.q, x.p), np.where(is_above, x.p, x.q)
    raised, total = near + _RECURRENCES, first + second
    # The integrand is written in the smaller of p and q, or its two terms would cancel.
    share, trials = np.where(p > q, q, p), total + _RECURRENCES
    series = raised * _integral(p - q, np.where(p > q, far, raised), trials * share, share, trials)
    for k in range(_RECURRENCES, 0, -1):
        series = 1 + p * (total + (k - 1)) / (near + k) * series
    log_factor = np.where(is_above, np.log(a / total), np.log(b / total))
    log_tail = log_binomial(first, second, x) + log_factor + np.log(series)
    log_tail = log_tail * np.where(is_above, b / second, a / first)
    value = _either_tail(log_tail, is_above if upper else ~is_above)
    is_at_zero, is_at_one = (a == 0) | (b == math.inf), (b == 0) | (a == math.inf)
    is_zero, is_one = x.log_p == -math.inf, x.log_q == -math.inf
    has_all = is_one | (is_at_zero & ~is_zero)
    is_sure = is_zero | is_one | is_at_zero | is_at_one
    value = np.where(is_sure, np.where(has_all == upper, -np.inf, 0), value)
    is_valid = (a >= 0) & (b >= 0) & ~(is_at_zero & is_at_one) & (x.p >= 0) & (x.q >= 0)
    return np.where(is_valid, value, np.nan)


def chance_of_odds(log_odds: Array, odds: Array) -> Chance:
    """Return the chance with these odds, which may have overflowed or underflowed."""
    is_likely = log_odds > 0
    small = np.where(is_likely, 1 / odds, odds)
    larger, log_larger = 1 / (1 + small), -np.log1p(small)
    return Chance(
        np.where(is_likely, larger, small * larger),
        np.where(is_likely, small * larger, larger),
        np.where(is_likely, log_larger, log_larger + log_odds),
        np.where(is_likely, log_larger - log_odds, log_larger),
    )


def log_student_cdf(df: Any, t: Any) -> Array:
    """Return the logarithm of `stdtr(df, t)`."""
    df, t = _as_array(df), _as_array(t)
    df = np.where(df == math.inf, _NORMAL_DEGREES, df)
    chance = chance_of_odds(2 * np.log(abs(t)) - np.log(df), t * (t / df))
    log_half = log_beta_tail(0.5, 0.5 * df, chance, upper=True) - math.log(2)
    # At zero the slope would be lost in t squared, so a tangent takes over around it.
    peak = np.exp(-special.betaln(0.5 * df, 0.5)) / np.sqrt(df)
    is_central = t * t < 1e-12 * np.minimum(df, 1)
    value = np.where(is_central, np.log(0.5 + peak * t), _either_tail(log_half, t < 0))
    return np.where(df > 0, value, np.nan)


def _gamma_tail(upper: bool) -> Callable[[Array, Array], Array]:
    return lambda a, x: np.exp(log_gamma_tail(a, x, upper))


def _beta_tail(upper: bool) -> Callable[[Array, Array, Array], Array]:
    return lambda a, b, x: np.exp(log_beta_tail(a, b, Chance.of(x), upper))


def _chi_squared_tail(upper: bool) -> Callable[[Array, Array], Array]:
    return lambda df, x: np.exp(log_gamma_tail(0.5 * df, 0.5 * x, upper))


def _poisson_tail(upper: bool) -> Callable[[Array, Array], Array]:
    def tail(k: Array, mean: Array) -> Array:
        value = np.exp(log_gamma_tail(np.floor(k) + 1, mean, not upper))
        return np.where((k < 0) | (mean < 0), np.nan, np.where(mean == 0, float(not upper), value))

    return tail


_TAILS: dict[tuple[str, str], Callable[[bool], Callable[..., Array]]] = {
    ("gammainc", "gammaincc"): _gamma_tail,
    ("betainc", "betaincc"): _beta_tail,
    ("chdtr", "chdtrc"): _chi_squared_tail,
    ("pdtr", "pdtrc"): _poisson_tail,
}
for (_lower, _upper), _tail in _TAILS.items():
    composite(_lower, _tail(False), to_float=True)
    composite(_upper, _tail(True), to_float=True)
composite("stdtr", lambda df, t: np.exp(log_student_cdf(df, t)), to_float=True)
