"""These distributions have elementary quantiles, but for Student's t."""

import abc
import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..compiler import Array, holds_tracer, log_student_cdf
from ..engine.random import Stream
from .batched_tables import Unbounded
from .gamma import log_gamma_variate
from .special_functions import log_exponential_tail, log_laplace_cdf
from .univariate import LocationScale, Symmetric, Univariate


class _OfExponential(Univariate):
    _ends = (0.0, math.inf)
    _is_increasing: ClassVar[bool] = True

    @abc.abstractmethod
    def _of_exponential(self, exponential: Array) -> Array: ...

    @abc.abstractmethod
    def _as_exponential(self, z: Array) -> Array: ...

    def _tail(self, z: Array, upper: bool) -> Array:
        exponential = self._as_exponential(z)
        return np.exp(-exponential) if upper == self._is_increasing else -np.expm1(-exponential)

    def _as_log_exponential(self, z: Array) -> Array:
        return np.log(self._as_exponential(z))

    def _log_tail(self, z: Array, upper: bool) -> Array:
        exponential, logarithm = self._as_exponential(z), self._as_log_exponential(z)
        return log_exponential_tail(exponential, logarithm, upper == self._is_increasing)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        log_tail = np.where(is_upper == self._is_increasing, np.log(p), np.log1p(-p))
        return self._of_exponential(-log_tail)

    def _at_score(self, score: Array) -> Array:
        return self._of_exponential(-special.log_ndtr(-score if self._is_increasing else score))

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        """The end at which the exponential underflows is the only one to give out."""
        return 0.0 if self._is_increasing else super()._unresolved_mass(dtype)


class Exponential(_OfExponential):
    """This is the exponential above `loc`. Name its `scale` (mean excess) or its `rate`."""

    _parameter_names = ("scale", "loc")

    def __init__(self, *, scale: Any = None, rate: Any = None, loc: Any = 0.0) -> None:
        self._set_parameters(scale=self._scale_from(scale, rate), loc=loc)

    def _variate(self, stream: Stream) -> Array:
        return stream.exponential(self.shape)

    def _log_density(self, z: Array) -> Array:
        return -z

    def _of_exponential(self, exponential: Array) -> Array:
        return exponential

    def _as_exponential(self, z: Array) -> Array:
        return z


class Weibull(_OfExponential):
    """This is SciPy's `weibull_min`, with shape `c`: P(X > x) = exp(-((x - loc) / scale)**c)."""

    _parameter_names: tuple[str, ...] = ("c", "scale", "loc")
    c: Array

    def __init__(self, c: Any, *, scale: Any = 1.0, loc: Any = 0.0) -> None:
        self._set_parameters(c=c, scale=scale, loc=loc)
        self._require_positive("c")
        self._bulk = (1.0, 1 / self.c)

    def _log_density(self, z: Array) -> Array:
        return np.log(self.c) + special.xlogy(self.c - 1, z) - self._as_exponential(z)

    def _of_exponential(self, exponential: Array) -> Array:
        return np.exp(np.log(exponential) / self.c)

    def _as_exponential(self, z: Array) -> Array:
        # A kernel has exp and log for whole vectors, but takes powers lane by lane.
        return np.exp(self.c * np.log(z)) if holds_tracer((self.c, z)) else z**self.c

    def _as_log_exponential(self, z: Array) -> Array:
        return self.c * np.log(z)


class Rayleigh(_OfExponential):
    """A draw is `loc` plus the length of a pair of normals with standard deviation `scale`."""

    _parameter_names = ("scale", "loc")

    def __init__(self, *, scale: Any = 1.0, loc: Any = 0.0) -> None:
        self._set_parameters(scale=scale, loc=loc)

    def _log_density(self, z: Array) -> Array:
        return np.log(z) - 0.5 * z * z

    def _of_exponential(self, exponential: Array) -> Array:
        return np.sqrt(2 * exponential)

    def _as_exponential(self, z: Array) -> Array:
        return 0.5 * z * z

    def _as_log_exponential(self, z: Array) -> Array:
        return 2 * np.log(z) - math.log(2)


class Pareto(_OfExponential):
    """This is Pareto's distribution from `loc + scale` up: P(X > x) = ((x - loc) / scale)**-b."""

    _parameter_names = ("b", "scale", "loc")
    _ends = (1.0, math.inf)
    b: Array

    def __init__(self, b: Any, *, scale: Any = 1.0, loc: Any = 0.0) -> None:
        self._set_parameters(b=b, scale=scale, loc=loc)
        self._require_positive("b")
        self._bulk = (1.0, 1 / self.b)

    def _log_density(self, z: Array) -> Array:
        return np.log(self.b) - (self.b + 1) * np.log(z)

    def _of_exponential(self, exponential: Array) -> Array:
        return np.exp(exponential / self.b)

    def _as_exponential(self, z: Array) -> Array:
        return self.b * np.log(z)


class Gumbel(LocationScale, _OfExponential):
    """This is Gumbel's distribution of maxima, SciPy's `gumbel_r`."""

    _ends = (-math.inf, math.inf)
    _is_increasing = False

    def _log_density(self, z: Array) -> Array:
        return -z - np.exp(-z)

    def _of_exponential(self, exponential: Array) -> Array:
        return -np.log(exponential)

    def _as_exponential(self, z: Array) -> Array:
        return np.exp(-z)

    def _as_log_exponential(self, z: Array) -> Array:
        return -z


class Uniform(Univariate):
    """This is the uniform distribution from `low` to `high`."""

    _parameter_names = ("low", "high")
    _is_scaled = False
    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set_parameters(low=low, high=high)
        text = f"low must be below high, and they are {low!r} and {high!r}"
        self._require(self.low < self.high, text)
        self._width = self.high - self.low
        self._ends, self._bulk = (self.low, self.high), (self.low, self._width)

    def _variate(self, stream: Stream) -> Array:
        return self.low + self._width * stream.uniform(self.shape)

    def _log_density(self, z: Array) -> Array:
        return -np.log(self._width)

    def _tail(self, z: Array, upper: bool) -> Array:
        return (self.high - z if upper else z - self.low) / self._width

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return np.where(is_upper, self.high - p * self._width, self.low + p * self._width)


# Beyond this, a square could overflow even in float32, and adding 1 to it changes nothing.
_HUGE = 1e15


def log1p_square(z: Array) -> Array:
    return np.where(abs(z) < _HUGE, np.log1p(z * z), 2 * np.log(abs(z)))


class Laplace(LocationScale, Symmetric):
    """Its density is exp(-|x - loc| / scale) / (2 scale)."""

    _has_smooth_density = False

    def _log_density(self, z: Array) -> Array:
        return -abs(z) - math.log(2)

    def _cdf(self, z: Array) -> Array:
        return np.where(z < 0, 0.5 * np.exp(z), 1 - 0.5 * np.exp(-z))

    def _log_cdf(self, z: Array) -> Array:
        return log_laplace_cdf(z)

    def _lower_quantile(self, p: Array) -> Array:
        return np.log(2 * p)


class Logistic(LocationScale, Symmetric):
    """Its distribution function is P(X <= x) = expit((x - loc) / scale)."""

    def _log_density(self, z: Array) -> Array:
        return -abs(z) - 2 * np.log1p(np.exp(-abs(z)))

    def _cdf(self, z: Array) -> Array:
        return special.expit(z)

    def _log_cdf(self, z: Array) -> Array:
        return special.log_expit(z)

    def _lower_quantile(self, p: Array) -> Array:
        return special.logit(p)


def cauchy_quantile(p: Array) -> Array:
    """Return the standard quantile, for p up to one half."""
    slope = np.tan(math.pi * np.where(p < 0.25, p, 0.5 - p))
    return np.where(p < 0.25, -1 / slope, -slope)


class Cauchy(LocationScale, Symmetric):
    """This is Cauchy's distribution, with its quartiles at `loc` plus and minus `scale`."""

    def _log_density(self, z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    def _cdf(self, z: Array) -> Array:
        return np.arctan2(1, -z) / math.pi

    def _lower_quantile(self, p: Array) -> Array:
        return cauchy_quantile(p)


class StudentT(Univariate):
    """This is Student's t with `df` degrees of freedom."""

    _parameter_names = ("df", "loc", "scale")
    _has_quick_tail = _has_traced_quantile = False
    df: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)
        self._require_positive("df")

    def _variate(self, stream: Stream) -> Array:
        log_gamma = log_gamma_variate(self, stream, self.df / 2)
        return stream.normal(self.shape) * np.exp(0.5 * (np.log(self.df / 2) - log_gamma))

    def _log_density(self, z: Array) -> Array:
        peak = -special.betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df)
        # As two logarithms, since z / sqrt(df) may overflow.
        far = 2 * np.log(abs(z)) - np.log(self.df)
        spread = np.where(abs(z) < _HUGE * np.sqrt(self.df), np.log1p(z * z / self.df), far)
        return peak - (self.df + 1) / 2 * spread

    def _tail(self, z: Array, upper: bool) -> Array:
        z = -z if upper else z
        if holds_tracer((self.df, z)):
            return special.stdtr(self.df, z)
        far = np.exp(self._log_density(z) + np.log(abs(z)) - np.log(self.df))
        return np.where(abs(z) < 1e100, special.stdtr(self.df, z), np.where(z < 0, far, 1 - far))

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return log_student_cdf(self.df, -z if upper else z)

    def _unbounded(self) -> Unbounded:
        def to_draw(y: Array) -> Array:
            return 0.5 * (np.expm1(y) - np.expm1(-y))

        return Unbounded(
            lambda y: log_student_cdf(self.df, np.sinh(y)), to_draw, np.ones(self.shape)
        )
