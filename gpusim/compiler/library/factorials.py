"""Factorials, binomial coefficients and their kin are built from the gamma function."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..frontend import capture
from ..frontend.tracer import Array, holds_tracer, implements, promoted
from ..ir.graph import TraceError
from .special import ASYMPTOTIC_START, BERNOULLI_NUMBERS, horner
from .ufuncs import composite, with_derivative


def _is_whole(x: Array) -> Array:
    return x == np.floor(x)


def _is_pole(x: Array) -> Array:
    return (x <= 0) & _is_whole(x)


def _sign_of_gamma(x: Array) -> Array:
    return np.where((x > 0) | _is_whole(0.5 * np.floor(x)), np.ones_like(x), -1)


def _beta(a: Array, b: Array) -> Array:
    low, high = np.where(a < b, a, b), np.where(a < b, b, a)
    # Where a pole of the numerator meets one of the denominator, their ratio has a limit.
    has_limit = _is_pole(low) & _is_whole(high) & (high > 0) & (a + b <= 0)
    size = np.exp(special.betaln(np.where(has_limit, 1 - a - b, low), high))
    sign = _sign_of_gamma(a) * _sign_of_gamma(b) * _sign_of_gamma(a + b)
    value = np.where(has_limit, np.where(_is_whole(0.5 * high), size, -size), sign * size)
    at_pole = np.where(_is_pole(a) & _is_pole(b) & ~_is_whole(0.5 * b), -np.inf, np.inf)
    return np.where((_is_pole(a) | _is_pole(b)) & ~has_limit, at_pole, value)


def _binom(n: Array, k: Array) -> Array:
    size = np.exp(-special.betaln(n - k + 1, k + 1)) / abs(n + 1)
    value = size * _sign_of_gamma(n + 1) * _sign_of_gamma(k + 1) * _sign_of_gamma(n - k + 1)
    # A count is made whole, since it may meet a threshold. That must not flatten its slope.
    whole = with_derivative(np.rint(value), value, np.ones_like)
    value = np.where(_is_whole(n) & _is_whole(k), whole, value)
    return np.where((n < 0) & _is_whole(n), np.nan, value)


def _trigamma(x: Array) -> Array:
    """Return it by the recurrence, asymptotic series and reflection of DLMF 5.15."""
    z = np.where(x < 0, 1 - x, x)
    steps = sum((z + k) ** -2 for k in range(ASYMPTOTIC_START))
    inverse = 1 / (z + ASYMPTOTIC_START)
    series = 0.5 + inverse * horner(BERNOULLI_NUMBERS, inverse * inverse)
    value = steps + inverse * (1 + inverse * series)
    reflected = (math.pi / np.sin(math.pi * (x - np.rint(x)))) ** 2 - value
    return np.where(_is_pole(x), np.inf, np.where(x < 0, reflected, value))


composite("beta", _beta, to_float=True)
composite("binom", _binom, to_float=True)


def _refuse_exact(name: str, exact: bool) -> None:
    if exact:
        raise TraceError(f"{name} with exact=True gives integers of any size; leave that out")


@implements(special.comb)
def _comb(N: Any, k: Any, *, exact: bool = False, repetition: bool = False) -> Array:
    _refuse_exact("comb", exact)
    if repetition:
        raise TraceError("comb with repetition=True is not supported; use comb(N + k - 1, k)")
    N, k = promoted(N, k, to_float=True)
    with capture.in_formula():
        return np.where((k >= 0) & (k <= N), _binom(N, k), 0)


@implements(special.factorial)
def _factorial(n: Any, exact: bool = False) -> Array:
    _refuse_exact("factorial", exact)
    (x,) = promoted(n, to_float=True)
    with capture.in_formula():
        return np.where(x < 0, 0, special.gamma(x + 1))


@implements(special.polygamma)
def _polygamma(n: Any, x: Any) -> Array:
    if holds_tracer(n) or np.ndim(n) or n not in (0, 1):
        raise TraceError("polygamma is supported only for the fixed orders 0 and 1")
    (x,) = promoted(x, to_float=True)
    with capture.in_formula():
        return _trigamma(x) if n else special.psi(x)
