"""The gamma distribution is here, with those that are built from it."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..compiler import (
    Array,
    Chance,
    log1p_minus_x,
    log_beta_tail,
    log_binomial,
    log_complement,
    log_gamma_tail,
)
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, in_precision
from .batched_tables import Unbounded
from .special_functions import beta_tail, gamma_tail, log_gamma_density
from .univariate import Univariate


def _gamma_factors(owner: Distribution, stream: Stream, a: Array) -> tuple[Array, Array]:
    """Return a gamma draw as `first * exp(second)`, since for a small shape it may underflow.

    Marsaglia and Tsang (2000), "A simple method for generating gamma variables". At least 95% of
    attempts succeed.
    """
    (a,) = in_precision(stream, a)
    d = np.where(a < 1, a + 1, a) - 1 / 3
    c = 1 / np.sqrt(9 * d)

    def attempt(inner: Stream) -> tuple[Array, Array]:
        z = inner.normal(owner.shape)
        t = c * z
        log_ratio = 0.5 * z * z + d * (3 * log1p_minus_x(t) - t * t * (3 + t))
        slack = inner.exponential(owner.shape, coarse=True)
        return d * (1 + t) ** 3, (t <= -1) | (-log_ratio > slack)

    first = owner._until_accepted(stream, owner.shape, attempt)
    return first, np.where(a < 1, -stream.exponential(owner.shape) / a, 0)


def gamma_variate(owner: Distribution, stream: Stream, a: Array) -> Array:
    first, second = _gamma_factors(owner, stream, a)
    return first * np.exp(second)


def log_gamma_variate(owner: Distribution, stream: Stream, a: Array) -> Array:
    first, second = _gamma_factors(owner, stream, a)
    return np.log(first) + second


def _log_tail_of_logarithm(a: Array, y: Array, upper: bool) -> Array:
    """Return the log of a tail of `log(Gamma(a) / a)`, even where the draw itself underflows."""
    z = a * np.exp(y)
    log_lower = a * (y + np.log(a)) - special.gammaln(a + 1)
    near_zero = log_complement(log_lower) if upper else log_lower
    return np.where(z < 1e-100, near_zero, log_gamma_tail(a, z, upper))


def _spread_of_logarithm(a: Array) -> Array:
    return np.sqrt(1 + a) / a


class Gamma(Univariate):
    """This is the gamma distribution with shape `a`, above `loc`, by its `scale` or its `rate`."""

    _parameter_names: tuple[str, ...] = ("a", "scale", "loc")
    _has_quick_tail = _has_traced_quantile = False
    _ends = (0.0, math.inf)
    a: Array

    def __init__(self, a: Any, *, scale: Any = None, rate: Any = None, loc: Any = 0.0) -> None:
        self._set_parameters(a=a, scale=self._scale_from(scale, rate), loc=loc)
        self._require_positive("a")
        self._bulk = (self.a, np.sqrt(self.a))

    def _variate(self, stream: Stream) -> Array:
        return gamma_variate(self, stream, self.a)

    def _log_density(self, z: Array) -> Array:
        return log_gamma_density(z, self.a)

    def _tail(self, z: Array, upper: bool) -> Array:
        return gamma_tail(self.a, z, upper)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_gamma_tail(self.a, z, upper)

    def _unbounded(self) -> Unbounded:
        return Unbounded(
            lambda y: _log_tail_of_logarithm(self.a, y, upper=False),
            lambda y: self.a * np.exp(y),
            _spread_of_logarithm(self.a),
        )


class ChiSquared(Gamma):
    """This is the chi-squared distribution with `df` degrees of freedom."""

    _parameter_names = ("df",)

    def __init__(self, df: Any) -> None:
        self.df = checks.finite_array("df", df)
        self._require_positive("df")
        super().__init__(self.df / 2, scale=2.0)


class InverseGamma(Univariate):
    """A draw is `loc + scale / Gamma(a)`."""

    _parameter_names = ("a", "scale", "loc")
    _has_quick_tail = _has_traced_quantile = False
    _ends = (0.0, math.inf)
    a: Array

    def __init__(self, a: Any, *, scale: Any = 1.0, loc: Any = 0.0) -> None:
        self._set_parameters(a=a, scale=scale, loc=loc)
        self._require_positive("a")
        self._bulk = (1 / self.a, self.a**-1.5)

    def _variate(self, stream: Stream) -> Array:
        return 1 / gamma_variate(self, stream, self.a)

    def _log_density(self, z: Array) -> Array:
        return np.where(np.isinf(1 / z), -np.inf, log_gamma_density(1 / z, self.a) - 2 * np.log(z))

    def _tail(self, z: Array, upper: bool) -> Array:
        return gamma_tail(self.a, 1 / z, not upper)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_gamma_tail(self.a, 1 / z, not upper)

    def _unbounded(self) -> Unbounded:
        return Unbounded(
            lambda y: _log_tail_of_logarithm(self.a, -y, upper=True),
            lambda y: np.exp(y) / self.a,
            _spread_of_logarithm(self.a),
        )


class Beta(Univariate):
    """This is the beta distribution, from `loc` to `loc + scale`."""

    _parameter_names = ("a", "b", "loc", "scale")
    _has_quick_tail = _has_traced_quantile = False
    _ends = (0.0, 1.0)
    a: Array
    b: Array

    def __init__(self, a: Any, b: Any, *, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set_parameters(a=a, b=b, loc=loc, scale=scale)
        self._require_positive("a", "b")
        total = self.a + self.b
        self._bulk = (self.a / total, np.sqrt(self.a * self.b / (total + 1)) / total)

    def _variate(self, stream: Stream) -> Array:
        first = log_gamma_variate(self, stream, self.a)
        return special.expit(first - log_gamma_variate(self, stream, self.b))

    def _log_density(self, z: Array) -> Array:
        a, b, x = self.a, self.b, Chance.of(z)
        inside = log_binomial(a, b, x) + np.log(a * b / (a + b)) - x.log_p - x.log_q
        at_end = special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z) - special.betaln(a, b)
        return np.where((z == 0) | (z == 1), at_end, inside)

    def _tail(self, z: Array, upper: bool) -> Array:
        return beta_tail(self.a, self.b, Chance.of(z), upper)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_beta_tail(self.a, self.b, Chance.of(z), upper)

    def _unbounded(self) -> Unbounded:
        centre = np.log(self.a / self.b)
        return Unbounded(
            lambda y: log_beta_tail(self.a, self.b, Chance.of_logits(y + centre), upper=False),
            lambda y: special.expit(y + centre),
            _spread_of_logarithm(self.a) + _spread_of_logarithm(self.b),
        )
