"""Symmetric distributions with heavier tails than the normal's."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..compiler.frontend.tracer import Array
from ..engine.random import Stream
from .gamma import log_gamma_variate
from .univariate import LocationScale, Symmetric, Univariate

# Beyond this, a square could overflow even in float32, and adding 1 to it changes nothing.
_HUGE = 1e15


def _log1p_square(z: Array) -> Array:
    return np.where(abs(z) < _HUGE, np.log1p(z * z), 2 * np.log(abs(z)))


class Laplace(LocationScale, Symmetric):
    """The density exp(-|x - loc| / scale) / (2 scale)."""

    def _log_density(self, z: Array) -> Array:
        return -abs(z) - math.log(2)

    def _cdf(self, z: Array) -> Array:
        return np.where(z < 0, 0.5 * np.exp(z), 1 - 0.5 * np.exp(-z))

    def _lower_quantile(self, p: Array) -> Array:
        return np.log(2 * p)


class Logistic(LocationScale, Symmetric):
    """P(X <= x) = expit((x - loc) / scale)."""

    def _log_density(self, z: Array) -> Array:
        return -abs(z) - 2 * np.log1p(np.exp(-abs(z)))

    def _cdf(self, z: Array) -> Array:
        return special.expit(z)

    def _lower_quantile(self, p: Array) -> Array:
        return special.logit(p)


class Cauchy(LocationScale, Symmetric):
    """Cauchy's distribution, with its quartiles at `loc` plus and minus `scale`."""

    def _log_density(self, z: Array) -> Array:
        return -_log1p_square(z) - math.log(math.pi)

    def _cdf(self, z: Array) -> Array:
        return np.arctan2(1, -z) / math.pi

    def _lower_quantile(self, p: Array) -> Array:
        slope = np.tan(math.pi * np.where(p < 0.25, p, 0.5 - p))
        return np.where(p < 0.25, -1 / slope, -slope)


class StudentT(Univariate):
    """Student's t with `df` degrees of freedom."""

    _parameter_names = ("df", "loc", "scale")
    _has_traced_tail = _has_traced_quantile = False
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
        far = np.exp(self._log_density(z) + np.log(abs(z)) - np.log(self.df))
        return np.where(abs(z) < 1e100, special.stdtr(self.df, z), np.where(z < 0, far, 1 - far))
