"""A copula joins marginals into a vector. The base of all is here, with the elliptical ones.

Each makes the normal scores of its marginals' quantiles. On the way a probability `u` is held as
its logit, `log(u / (1 - u))`, which resolves both tails and never underflows.
"""

import abc
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from ..compiler import (
    Array,
    TraceError,
    gather,
    holds_tracer,
    log_complement,
    log_student_cdf,
    traced_as,
    without_gradient,
)
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, MassAtBound, joined_density_jumps
from .batched_tables import Unbounded, quantile_table
from .categories import check_last_axis
from .convert import Independent, as_scalar_distribution
from .gamma import Gamma, log_gamma_variate
from .multivariate_normal import MultivariateNormal
from .normal import Normal

# This stands for the logit at an end of a marginal. It is that of a score of about 40.
_END_LOGIT = 800.0
# Tables stop at this score, whose tail is about the smallest that float64 holds in full.
_LAST_SCORE = 37.0
# Beyond this, sinh and cosh are both half the exponential, to rounding.
_FAR = 20.0
# Float32 holds the exponential of this.
_LARGEST_EXPONENT = 80.0
# Beyond these degrees of freedom, the chi-square is too wide or too narrow to tabulate.
_FEWEST_DEGREES, _MOST_DEGREES = 1e-3, 1e15


class Copula(Distribution):
    """A draw is a vector with these `marginals`, whose dependence a subclass supplies."""

    # How many scores a draw takes beyond one for each marginal. They come last.
    _shared_scores = 0

    def __init__(self, marginals: Any) -> None:
        if not isinstance(marginals, list | tuple):
            raise TypeError("marginals must be a list of distributions")
        if not marginals:
            raise ValueError("marginals is an empty list; it needs at least one distribution")
        numbered = enumerate(marginals)
        self.marginals = [as_scalar_distribution(f"marginals[{i}]", m) for i, m in numbered]
        self.shape = (len(marginals),)
        self.is_discrete = all(marginal.is_discrete for marginal in self.marginals)

    @abc.abstractmethod
    def _dependent_scores(self, scores: Array) -> Array:
        """Return the marginals' normal scores, as a smooth function of independent ones."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """Return the joint log-density, given that all the marginals are continuous."""

    def _draw_scores(self, stream: Stream) -> Array:
        """Return the marginals' normal scores in one draw."""
        return self._dependent_scores(stream.normal((self._score_count,)))

    def _draw(self, stream: Stream) -> Array:
        return self._through_marginals(self._draw_scores(stream))

    @property
    def _score_count(self) -> int:
        return len(self.marginals) + self._shared_scores

    def _from_scores(self, scores: Array) -> Array:
        return self._through_marginals(self._dependent_scores(scores))

    def _through_marginals(self, scores: Array) -> Array:
        return self._where_valid(Independent(list(self.marginals))._from_normal(scores))

    @property
    def _density_jumps(self) -> np.ndarray | None:
        is_continuous = not any(marginal._has_atoms for marginal in self.marginals)
        return joined_density_jumps(self.marginals) if is_continuous else None

    @property
    def _has_jumps(self) -> bool:
        return any(marginal._has_jumps for marginal in self.marginals)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return sum(marginal._unresolved_mass(dtype) for marginal in self.marginals)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        masses = [marginal._masses_at_bounds(dtype) for marginal in self.marginals]
        return [each._replace(element=i) for i, own in enumerate(masses) for each in own]

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        if any(marginal.is_discrete for marginal in self.marginals):
            raise TypeError("a copula with a discrete marginal has no logpdf")
        return self._log_density(x)

    def _marginal_terms(self, x: Array) -> tuple[Array, Array]:
        """Return the logit of each marginal's cdf, and the sum of their log-densities."""
        joined = Independent(list(self.marginals))
        groups: list[tuple[Any, np.ndarray]] = joined._groups
        parts = []
        for group, places in groups:
            own = gather(x, places)
            parts.append(group._log_probability(own, False) - group._log_probability(own, True))
        order = np.argsort(np.concatenate([places for _, places in groups]))
        logits = gather(np.concatenate(parts, axis=-1), order)
        # A marginal's end has an infinite logit, which would turn a density of zero into NaN.
        at_end = np.clip(logits, -_END_LOGIT, _END_LOGIT)
        return np.where(np.isinf(logits), at_end, logits), joined._logpdf(x)


class EllipticalCopula(Copula):
    """Its dependence comes from a normal vector with this `correlation`."""

    def __init__(self, correlation: Any, marginals: Any) -> None:
        super().__init__(marginals)
        self.correlation = checks.finite_array("correlation", correlation)
        if self.correlation.shape != self.shape * 2:
            raise ValueError(
                f"correlation must have shape {self.shape * 2} to match marginals, not "
                f"{self.correlation.shape}"
            )
        is_unit = abs(np.diag(self.correlation) - 1) < 1e-8
        self._require(is_unit, "correlation must have ones on its diagonal")
        try:
            self._scores = MultivariateNormal(np.zeros(self.shape), self.correlation)
        except ValueError as error:
            raise ValueError(str(error).replace("cov", "correlation")) from None

    @property
    def _dimension(self) -> int:
        return self._scores._dimension


class GaussianCopula(EllipticalCopula):
    """A draw is a vector with these `marginals`, whose normal scores have this `correlation`.

    Nataf (1962). With a discrete marginal it can be drawn from, but has no `logpdf`.
    """

    _parameter_names = ("correlation", "marginals")

    def _draw_scores(self, stream: Stream) -> Array:
        return self._scores._draw(stream)

    def _dependent_scores(self, scores: Array) -> Array:
        return self._scores._from_scores(scores)

    def _log_density(self, x: Array) -> Array:
        scores = np.stack([m._to_normal(x[..., i]) for i, m in enumerate(self.marginals)], axis=-1)
        # A marginal's end has an infinite score, which would turn a density of zero into NaN.
        scores = np.where(np.isinf(scores), np.clip(scores, -40, 40), scores)
        dependence = self._scores.logpdf(scores) - Normal().logpdf(scores).sum(axis=-1)
        return dependence + sum(m.logpdf(x[..., i]) for i, m in enumerate(self.marginals))


class StudentCopula(EllipticalCopula):
    """A draw is a vector with these `marginals`, and the dependence of a multivariate Student's t.

    That has this `correlation` and `df` degrees of freedom. The fewer those are, the more often
    extremes come together, in both tails. Demarta and McNeil (2005), "The t copula and related
    copulas". With a discrete marginal it can be drawn from, but has no `logpdf`.
    """

    _parameter_names = ("correlation", "df", "marginals")
    _shared_scores = 1

    def __init__(self, correlation: Any, df: Any, marginals: Any) -> None:
        super().__init__(correlation, marginals)
        self.df = checks.number("df", df, may_be_infinite=True)
        message = f"df must be positive, and at least {_FEWEST_DEGREES:g}; 3 to 10 is usual"
        self._require(self.df >= _FEWEST_DEGREES, message)
        message = f"df must be at most {_MOST_DEGREES:g}; for more, use its limit, GaussianCopula"
        self._require(self.df <= _MOST_DEGREES, message)

    def _draw_scores(self, stream: Stream) -> Array:
        normals, shape = self._scores._draw(stream), self.df / 2
        return self._mixed(normals, log_gamma_variate(Gamma(shape), stream, shape) - np.log(shape))

    def _dependent_scores(self, scores: Array) -> Array:
        """The last score sets the chi-square, and a high one makes all the components extreme."""
        if holds_tracer(self.df):
            raise TraceError(
                "the chi-square of StudentCopula comes from a table, so its df cannot depend on "
                "the point"
            )
        log_mixing = _log_mixing_table(float(self.df))(-scores[-1])
        return self._mixed(self._scores._from_scores(scores[:-1]), log_mixing)

    def _mixed(self, normals: Array, log_mixing: Array) -> Array:
        """Return the scores of `normals / sqrt(mixing)`, where `df * mixing` is chi-squared."""
        side = side_of(normals)
        sizes, log_factor = side * normals, -0.5 * (log_mixing + np.log(self.df))
        ratios = sizes * np.exp(np.minimum(log_factor, _LARGEST_EXPONENT))
        log_tails = _log_student_tail(self.df, ratios, np.log(sizes) + log_factor)
        return -side * special.ndtri_exp(log_tails)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return super()._unresolved_mass(dtype) + float(special.ndtr(-_LAST_SCORE))

    def _log_density(self, x: Array) -> Array:
        df, rank = self.df, self._dimension
        logits, log_marginals = self._marginal_terms(x)
        side = side_of(logits)
        angles = _student_angle(df, special.log_expit(-side * logits))
        # The largest quantile may overflow, so all are divided by `exp(excess)`.
        excess = np.maximum(angles.max(axis=-1) - _FAR, 0)
        shrunk = -0.5 * np.exp(angles - excess[..., None]) * np.expm1(-2 * angles)
        log_peak = self._scores._logpdf(np.zeros(self.shape))
        form = 2 * (log_peak - self._scores._logpdf(side * np.sqrt(df) * shrunk)) / df
        log_spread = 2 * excess + np.log1p(form + np.expm1(-2 * excess))
        log_constant = special.gammaln(rank / 2) - special.betaln(df / 2, rank / 2)
        joint = log_peak + log_constant - rank / 2 * np.log(df / 2) - (df + rank) / 2 * log_spread
        each = -special.betaln(df / 2, 0.5) - 0.5 * np.log(df) - (df + 1) * _log_cosh(angles)
        return joint - each.sum(axis=-1) + log_marginals


def side_of(x: Array) -> Array:
    """Return the sign, and 1 at zero, so that `side * x` keeps the slope that `abs` loses there."""
    return np.where(x < 0, -np.ones_like(x), 1)


def newton(correction: Callable[[Array], Array], start: Array) -> Array:
    """Return the root, after four of Newton's corrections from a close start.

    The first two leave an error of about 1e-6, and need no gradient. The other two make the value
    and its first three derivatives exact, to rounding.
    """
    x = start
    for _ in range(2):
        x = x + correction(x)
    x = without_gradient(x) if holds_tracer(x) else x
    for _ in range(2):
        x = x + correction(x)
    return x


def _table_of(variable: Unbounded) -> Callable[[Array], Array]:
    table = quantile_table(lambda _: variable, 1, _LAST_SCORE)
    return lambda score: table(score[..., None], np.zeros(1, int))[..., 0]


@lru_cache(maxsize=16)
def _log_mixing_table(df: float) -> Callable[[Array], Array]:
    """Return the function from a normal score to the logarithm of a chi-square over its `df`."""
    return _table_of(Gamma([df / 2])._unbounded())


def _log_cosh(y: Array) -> Array:
    near = 0.5 * np.log1p(np.sinh(np.minimum(y, _FAR)) ** 2)
    return np.where(y > _FAR, y - math.log(2), near)


def _log_student_tail(df: Array, ratio: Array, log_ratio: Array) -> Array:
    """Return log P(T > ratio * sqrt(df)). Far out it reads only `log_ratio`, and else `ratio`."""
    power_law = -df * log_ratio - np.log(df) - special.betaln(df / 2, 0.5)
    if holds_tracer(ratio):
        # A choice between plain numbers in the incomplete beta function would be in float64.
        df = traced_as(df, ratio.dtype)
    near = log_student_cdf(df, -np.sqrt(df) * np.minimum(ratio, math.exp(_FAR)))
    return np.where(log_ratio > _FAR - 1, power_law, near.astype(ratio.dtype))


def _log_angle_tail(df: Array, y: Array) -> Array:
    """Return log P(T > sqrt(df) * sinh(y)), for a `y` that is not far below zero."""
    return _log_student_tail(df, np.sinh(np.minimum(y, _FAR)), _log_cosh(y))


@lru_cache(maxsize=16)
def _angle_table(df: float) -> Callable[[Array], Array]:
    """Return the function from a normal score to the `y` of `_log_angle_tail`."""

    def log_cdf(y: np.ndarray) -> np.ndarray:
        log_tail = _log_angle_tail(np.array(df), abs(y))
        return np.where(y < 0, log_tail, log_complement(log_tail))

    return _table_of(Unbounded(log_cdf, np.sinh, np.array([df**-0.5 + 1 / df])))


def _student_angle(df: Array, log_tail: Array) -> Array:
    """Return the `y` at which `_log_angle_tail` is `log_tail`, which is at most log(1/2).

    The density of `y` is in proportion to `cosh(y) ** -df`, which is log-concave, so Newton's
    method converges. Where there is no table, it starts from the bound of Wallace (1959), "Bounds
    on normal approximations to Student's and the chi-square distributions".
    """

    def correction(y: Array) -> Array:
        found = _log_angle_tail(df, y)
        return (found - log_tail) * np.exp(found + df * _log_cosh(y) + special.betaln(df / 2, 0.5))

    score = -special.ndtri_exp(log_tail)
    log_cosh = score * score / (2 * df)
    start = log_cosh + np.log1p(np.sqrt(-np.expm1(-2 * log_cosh)))
    if holds_tracer(df) or not holds_tracer(log_tail):
        return newton(correction, start)
    # Each correction takes an incomplete beta function, and four of those are slow to compile.
    start = np.where(score < _LAST_SCORE, _angle_table(float(df))(score), start)
    return start + correction(start)
