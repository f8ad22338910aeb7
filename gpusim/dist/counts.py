"""These are the distributions of counts."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array
from ..engine.random import Stream
from .base import Distribution, in_precision
from .gamma import gamma_variate
from .special_functions import beta_tail, gamma_tail, log_binomial, log_poisson
from .univariate import Univariate


def half_width(variance: Array) -> Array:
    """Return the half-width of the rectangle for `_ratio_of_uniforms`."""
    return math.sqrt(2 / math.e) * np.sqrt(variance + 0.5) + (1.5 - math.sqrt(3 / math.e))


def _ratio_of_uniforms(
    owner: Distribution,
    stream: Stream,
    log_probability: Any,
    mean: Array,
    variance: Array,
    mode: Array,
    most: Any,
) -> Array:
    """Draw by the ratio of uniforms: Stadlober (1990), J. Comput. Appl. Math. 31.

    From 23% of attempts succeed at a mean near zero, to 73% at a large one.
    """
    width, log_peak = half_width(variance), log_probability(mode)

    def attempt(inner: Stream) -> tuple[Array, Array]:
        u, v = inner.uniform((2, *mode.shape))
        # Added to the mode last, so that a large mean does not round the fraction.
        count = mode + np.floor((mean - mode + 0.5) + width * (2 * v - 1) / u)
        is_unlikely = 2 * np.log(u) > log_probability(count) - log_peak
        return count, (count < 0) | (count > most) | is_unlikely

    return owner._until_accepted(stream, mode.shape, attempt)


def poisson_variate(owner: Distribution, stream: Stream, mean: Array) -> Array:
    mean = np.broadcast_to(in_precision(stream, mean)[0], owner.shape)
    return _ratio_of_uniforms(
        owner, stream, lambda k: log_poisson(k, mean), mean, mean, np.floor(mean), math.inf
    )


def binomial_variate(owner: Distribution, stream: Stream, n: Array, p: Array, q: Array) -> Array:
    """`q` is 1 - p, which the caller may know better."""
    n, p, q = in_precision(stream, n, p, q)
    rarer = np.minimum(p, q)
    mode = np.floor((n + 1) * rarer)
    count = _ratio_of_uniforms(
        owner, stream, lambda k: log_binomial(k, n - k, rarer), n * rarer, n * p * q, mode, n
    )
    return np.where(p > q, n - count, count)


class Count(Univariate):
    is_discrete = True
    _is_scaled = False
    _has_traced_tail = _has_traced_quantile = False
    _ends: tuple[Any, Any] = (0.0, math.inf)

    def _require_probability(self, p: Array, *, may_be_zero: bool = True) -> None:
        least = "at least 0" if may_be_zero else "above 0"
        is_chance = (p <= 1) & ((p >= 0) if may_be_zero else (p > 0))
        self._require(is_chance, f"p must be {least} and at most 1, not {p}")


class Poisson(Count):
    """This is the Poisson distribution with mean `mu`."""

    _parameter_names = ("mu",)
    mu: Array

    def __init__(self, mu: Any) -> None:
        self._set_parameters(mu=mu)
        self._require(self.mu >= 0, f"mu must not be negative, and is {mu!r}")
        self._bulk = (self.mu, np.sqrt(self.mu))

    def _variate(self, stream: Stream) -> Array:
        return poisson_variate(self, stream, self.mu)

    def _log_density(self, z: Array) -> Array:
        return log_poisson(z, self.mu)

    def _tail(self, z: Array, upper: bool) -> Array:
        return gamma_tail(np.minimum(z + 1, 1e300), self.mu, not upper)


class Binomial(Count):
    """This is the number of successes in `n` trials, each with probability `p`."""

    _parameter_names = ("n", "p")
    n: Array
    p: Array

    def __init__(self, n: Any, p: Any) -> None:
        self._set_parameters(n=n, p=p)
        is_count = (self.n >= 0) & (self.n == np.floor(self.n))
        self._require(is_count, f"n must be a whole number, not {n!r}")
        self._require_probability(self.p)
        self._ends, self._bulk = (0.0, self.n), (self.n * self.p, 0.0)

    def _variate(self, stream: Stream) -> Array:
        return binomial_variate(self, stream, self.n, self.p, 1 - self.p)

    def _log_density(self, z: Array) -> Array:
        return log_binomial(z, self.n - z, self.p)

    def _tail(self, z: Array, upper: bool) -> Array:
        return beta_tail(z + 1, self.n - z, self.p, not upper)


class Bernoulli(Count):
    """A draw is 1 with probability `p`, and otherwise 0."""

    _parameter_names = ("p",)
    _has_traced_tail = _has_traced_quantile = True
    _ends = (0.0, 1.0)
    p: Array

    def __init__(self, p: Any) -> None:
        self._set_parameters(p=p)
        self._require_probability(self.p)

    def _log_density(self, z: Array) -> Array:
        return np.where(z == 1, np.log(self.p), np.log1p(-self.p))

    def _tail(self, z: Array, upper: bool) -> Array:
        return self.p if upper else 1 - self.p

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return np.where(is_upper, p < self.p, p > 1 - self.p).astype(p.dtype)

    def _at_score(self, score: Array) -> Array:
        return score > -special.ndtri(self.p)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0


class Geometric(Count):
    """This is the number of trials up to and including the first success."""

    _parameter_names = ("p",)
    _has_traced_tail = True
    _ends = (1.0, math.inf)
    p: Array

    def __init__(self, p: Any) -> None:
        self._set_parameters(p=p)
        self._require_probability(self.p, may_be_zero=False)
        self._bulk = (1 / self.p, 1 / self.p)

    def _variate(self, stream: Stream) -> Array:
        return self._of_exponential(stream.exponential(self.shape))

    def _at_score(self, score: Array) -> Array:
        return self._of_exponential(-special.log_ndtr(-score))

    def _of_exponential(self, exponential: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.floor(exponential * (-1 / np.log1p(-self.p))) + 1

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0

    def _log_density(self, z: Array) -> Array:
        return np.log(self.p) + special.xlog1py(z - 1, -self.p)

    def _tail(self, z: Array, upper: bool) -> Array:
        log_none = z * np.log1p(-self.p)
        return np.exp(log_none) if upper else -np.expm1(log_none)


class NegativeBinomial(Count):
    """This is the number of failures before the `n`-th success. `n` need not be whole."""

    _parameter_names = ("n", "p")
    n: Array
    p: Array

    def __init__(self, n: Any, p: Any) -> None:
        self._set_parameters(n=n, p=p)
        self._require_positive("n")
        self._require_probability(self.p, may_be_zero=False)
        self._odds = (1 - self.p) / self.p
        self._bulk = (self.n * self._odds, self._odds)

    def _variate(self, stream: Stream) -> Array:
        return poisson_variate(self, stream, gamma_variate(self, stream, self.n) * self._odds)

    def _log_density(self, z: Array) -> Array:
        return log_binomial(self.n, z, self.p) - np.log1p(z / self.n)

    def _tail(self, z: Array, upper: bool) -> Array:
        value = beta_tail(self.n, np.minimum(z + 1, 1e100), self.p, upper)
        return np.where(self.p == 1, float(not upper), value)
