"""These are the distributions of counts."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..compiler import (
    Array,
    Chance,
    log_beta_tail,
    log_binomial,
    log_gamma_tail,
    log_poisson,
    times_log,
)
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, in_precision
from .gamma import gamma_variate
from .quadrature import scores_of
from .special_functions import beta_tail, gamma_tail, log_exponential_tail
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
    chance = Chance.of(rarer)
    count = _ratio_of_uniforms(
        owner, stream, lambda k: log_binomial(k, n - k, chance), n * rarer, n * p * q, mode, n
    )
    return np.where(p > q, n - count, count)


class Count(Univariate):
    is_discrete = True
    _is_scaled = False
    _has_quick_tail = _has_traced_quantile = False
    _ends: tuple[Any, Any] = (0.0, math.inf)


def require_one_of(name: str, probabilities: Any, logits: Any) -> None:
    if (probabilities is None) == (logits is None):
        raise TypeError(f"give exactly one of {name} and logits")


class _Trials(Count):
    """This counts among trials that succeed with probability `p`, or with log-odds `logits`."""

    _parameter_names: tuple[str, ...] = ("p",)
    p: Array
    logits: Array

    @cached_property
    def _chance(self) -> Chance:
        return Chance.of(self.p)

    def _set_chance(self, p: Any, logits: Any, *, may_be_zero: bool, **others: Any) -> None:
        require_one_of("p", p, logits)
        self._parameter_names = (*others, "p" if logits is None else "logits")
        if logits is None:
            self._set_parameters(**others, p=p)
            least = "at least 0" if may_be_zero else "above 0"
            is_chance = (self.p <= 1) & ((self.p >= 0) if may_be_zero else (self.p > 0))
            self._require(is_chance, f"p must be {least} and at most 1, not {self.p}")
        else:
            self.logits = (checks.real_array if may_be_zero else checks.finite_array)(
                "logits", logits
            )
            self._chance = Chance.of_logits(self.logits)
            self._set_parameters(**others, p=self._chance.p)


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

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_gamma_tail(z + 1, self.mu, not upper)


class Binomial(_Trials):
    """This is the number of successes in `n` trials, with probability `p` or log-odds `logits`."""

    _parameter_names = ("n", "p")
    n: Array

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, may_be_zero=True, n=n)
        is_count = (self.n >= 0) & (self.n == np.floor(self.n))
        self._require(is_count, f"n must be a whole number, not {n!r}")
        self._ends, self._bulk = (0.0, self.n), (self.n * self.p, 0.0)

    def _variate(self, stream: Stream) -> Array:
        return binomial_variate(self, stream, self.n, self.p, self._chance.q)

    def _log_density(self, z: Array) -> Array:
        return log_binomial(z, self.n - z, self._chance)

    def _tail(self, z: Array, upper: bool) -> Array:
        return beta_tail(z + 1, self.n - z, self._chance, not upper)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_beta_tail(z + 1, self.n - z, self._chance, not upper)


class Bernoulli(_Trials):
    """A draw is 1 with probability `p`, or with log-odds `logits`, and otherwise 0."""

    _has_quick_tail = _has_traced_quantile = True
    _ends = (0.0, 1.0)

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, may_be_zero=True)

    def _log_density(self, z: Array) -> Array:
        if "logits" in self._parameter_names:
            # One logarithm serves both outcomes.
            return special.log_expit((2 * z - 1) * self.logits)
        return np.where(z == 1, self._chance.log_p, self._chance.log_q)

    def _tail(self, z: Array, upper: bool) -> Array:
        return self.p if upper else self._chance.q

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return self._chance.log_p if upper else self._chance.log_q

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return np.where(is_upper, p < self.p, p > self._chance.q).astype(p.dtype)

    def _at_score(self, score: Array) -> Array:
        return score > scores_of(self._chance.q, self.p)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0


class Geometric(_Trials):
    """This is the number of trials up to and including the first success.

    A trial succeeds with probability `p`, or with log-odds `logits`.
    """

    _has_quick_tail = True
    _ends = (1.0, math.inf)

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, may_be_zero=False)
        with np.errstate(all="ignore"):
            self._bulk = (1 / self.p, 1 / self.p)

    def _variate(self, stream: Stream) -> Array:
        return self._of_exponential(stream.exponential(self.shape))

    def _at_score(self, score: Array) -> Array:
        return self._of_exponential(-special.log_ndtr(-score))

    def _of_exponential(self, exponential: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.floor(exponential * (-1 / self._chance.log_q)) + 1

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0

    def _log_density(self, z: Array) -> Array:
        return self._chance.log_p + times_log(z - 1, self._chance.log_q, self.p)

    def _tail(self, z: Array, upper: bool) -> Array:
        log_none = z * self._chance.log_q
        return np.exp(log_none) if upper else -np.expm1(log_none)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        # This is log(-log(1 - p)) wherever p is so small that it is needed.
        log_rate = self._chance.log_p + 0.5 * self.p
        return log_exponential_tail(-z * self._chance.log_q, np.log(z) + log_rate, upper)


class NegativeBinomial(_Trials):
    """This is the number of failures before the `n`-th success. `n` need not be whole.

    A trial succeeds with probability `p`, or with log-odds `logits`. So the mean is
    `n * exp(-logits)`.
    """

    _parameter_names = ("n", "p")
    n: Array

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, may_be_zero=False, n=n)
        self._require_positive("n")
        with np.errstate(all="ignore"):
            self._odds = self._chance.q / self.p
        self._bulk = (self.n * self._odds, self._odds)

    def _variate(self, stream: Stream) -> Array:
        return poisson_variate(self, stream, gamma_variate(self, stream, self.n) * self._odds)

    def _log_density(self, z: Array) -> Array:
        return log_binomial(self.n, z, self._chance) - np.log1p(z / self.n)

    def _tail(self, z: Array, upper: bool) -> Array:
        value = beta_tail(self.n, np.minimum(z + 1, 1e100), self._chance, upper)
        return np.where(self._chance.q == 0, float(not upper), value)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_beta_tail(self.n, z + 1, self._chance, upper)
