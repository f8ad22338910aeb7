"""These distributions are over a fixed set of categories, or over their probabilities."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, TraceError, as_tracer, holds_tracer, rows_at
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, MassAtBound, in_precision
from .counts import Count, binomial_variate
from .gamma import Beta, Gamma, log_gamma_variate
from .special_functions import log_gamma_density, log_poisson

# Probabilities that were printed and read back may miss 1 by this much.
SUM_TOLERANCE = 1e-6
_MOST_SCORED_TRIALS = 2000
_LOG_NEAR_ZERO = -40


def checked_probabilities(owner: Distribution, name: str, value: Any) -> Array:
    p = checks.vector(name, value)
    owner._require(p >= 0, f"{name} must not be negative")
    owner._require(abs(p.sum() - 1) < SUM_TOLERANCE, f"{name} must sum to 1, and sums to {p.sum()}")
    return p / p.sum()


def check_last_axis(x: Array, shape: tuple[int, ...]) -> None:
    if x.shape[-1:] != shape:
        raise ValueError(f"x must have {shape[0]} components last, and has shape {x.shape}")


class Categorical(Count):
    """A draw is the number `k`, from 0 up, with probability `p[k]`."""

    _parameter_names = ("p",)
    _has_traced_tail = True
    _family = None
    shape = ()

    def __init__(self, p: Any) -> None:
        self.p = checked_probabilities(self, "p", p)
        self._ends = (0.0, len(self.p) - 1.0)

    def _variate(self, stream: Stream) -> Array:
        u = stream.uniform()
        if holds_tracer(self.p):
            running = np.cumsum(*in_precision(stream, self.p))
            return np.searchsorted(running[:-1], u * running[-1], "right").astype(u.dtype)
        # The rarest go first, where uniforms are finest.
        order = np.argsort(self.p, kind="stable")
        return rows_at(order, np.searchsorted(np.cumsum(self.p[order])[:-1], u, "right"), u.dtype)

    def _at_score(self, score: Array) -> Array:
        below, above = np.cumsum(self.p)[:-1], np.cumsum(self.p[::-1])[::-1][1:]
        with np.errstate(all="ignore"):
            edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return np.searchsorted(as_tracer(edges).astype(score.dtype), score).astype(score.dtype)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0

    def _at(self, table: Array, z: Array) -> Array:
        return rows_at(table, np.clip(np.nan_to_num(z), *self._ends).astype(int), z.dtype)

    def _log_density(self, z: Array) -> Array:
        return self._at(np.log(self.p), z)

    def _tail(self, z: Array, upper: bool) -> Array:
        tails = np.append(np.cumsum(self.p[::-1])[::-1][1:], 0) if upper else np.cumsum(self.p)
        return self._at(tails, z)


class Multinomial(Distribution):
    """A draw counts `n` trials in each category, as one binomial after another."""

    is_discrete = True
    _parameter_names = ("n", "p")

    def __init__(self, n: Any, p: Any) -> None:
        trials = as_tracer(n) if holds_tracer(n) else np.array(checks.count("n", n, least=0))
        self.n = trials.astype(float)
        self.p = checked_probabilities(self, "p", p)
        self.shape = self.p.shape

    def _draw(self, stream: Stream) -> Array:
        self._check_resolved(self.n, 0.0, stream.dtype)
        from_here = np.cumsum(self.p[::-1])[::-1]
        # Where nothing is left to share out, any share serves.
        total = np.where(from_here > 0, from_here, 1)
        later = np.append(from_here[1:], 0)
        n, shares, rests = in_precision(stream, self.n, self.p / total, later / total)

        def step(inner: Stream, category: Array, left: Array) -> tuple[Array, Array]:
            share, rest = (rows_at(table, category, stream.dtype) for table in (shares, rests))
            count = binomial_variate(self, inner, left, share, rest)
            return left - count, count

        return self._where_valid(stream.stacking_loop(len(self.p), step, n)[1])

    @property
    def _score_count(self) -> int:
        return 1 if holds_tracer(self.n) else max(int(self.n), 1)

    def _from_scores(self, scores: Array) -> Array:
        """Each trial takes a score, since each binomial would need a table of its own."""
        if holds_tracer(self.n) or not 0 < self.n <= _MOST_SCORED_TRIALS:
            raise TraceError(f"Multinomial needs a plain n from 1 to {_MOST_SCORED_TRIALS:,}")
        chosen = Categorical(self.p)._at_score(scores)
        counts = np.sum(chosen == np.arange(len(self.p))[:, None], axis=1)
        return self._where_valid(counts.astype(scores.dtype))

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        value = log_poisson(x, self.n * self.p).sum(axis=-1) - log_poisson(self.n, self.n)
        is_no_count = ((x < 0) | (x > np.floor(x))).any(axis=-1)
        is_impossible = is_no_count | (abs(x.sum(axis=-1) - self.n) > 0)
        return np.where(is_impossible, -np.inf, value)


class Dirichlet(Distribution):
    """This is Dirichlet's distribution of probabilities that sum to 1, along the last axis."""

    _parameter_names = ("alpha",)

    def __init__(self, alpha: Any) -> None:
        self.alpha = checks.vector("alpha", alpha)
        self._require_positive("alpha")
        self.shape = self.alpha.shape

    @property
    def _dimension(self) -> int:
        return len(self.alpha) - 1

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        if len(self.alpha) == 1:
            return []
        marginals = Beta(self.alpha, self.alpha.sum() - self.alpha)
        return [each for each in marginals._masses_at_bounds(dtype) if each.end == 0]

    def _draw(self, stream: Stream) -> Array:
        return self._shares(log_gamma_variate(self, stream, self.alpha))

    def _shares(self, logs: Array) -> Array:
        sizes = np.exp(logs - logs.max())
        smallest = float(np.finfo(sizes.dtype).smallest_normal)
        return self._where_valid(np.maximum(sizes / sizes.sum(), smallest))

    @cached_property
    def _sizes(self) -> Gamma:
        return Gamma(self.alpha)

    def _from_scores(self, scores: Array) -> Array:
        """With a small `alpha` all the sizes may underflow, but near zero the cdf is a power."""
        logs = np.log(self._sizes._from_normal(scores))
        by_power = (special.log_ndtr(scores) + special.gammaln(self.alpha + 1)) / self.alpha
        return self._shares(np.where(logs < _LOG_NEAR_ZERO, by_power, logs).astype(scores.dtype))

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return self._sizes._unresolved_mass(dtype)

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        total = self.alpha.sum()
        constant = (len(self.alpha) - 1) * np.log(total) - log_gamma_density(total, total)
        value = log_gamma_density(total * x, self.alpha).sum(axis=-1) + constant
        is_outside = (x < 0).any(axis=-1) | (abs(x.sum(axis=-1) - 1) > 10 * SUM_TOLERANCE)
        return np.where(is_outside, -np.inf, value)
