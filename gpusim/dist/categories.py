"""These distributions are over a fixed set of categories, or over their probabilities."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..compiler import (
    Array,
    Shape,
    TraceError,
    as_tracer,
    holds_tracer,
    log_poisson,
    logsumexp,
    rows_at,
)
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, MassAtBound, in_precision
from .counts import Count, binomial_variate, require_one_of
from .gamma import Beta, Gamma, log_gamma_variate
from .special_functions import log_gamma_density, refined_log_tail

# Probabilities that were printed and read back may miss 1 by this much.
SUM_TOLERANCE = 1e-6
_MOST_SCORED_TRIALS = 2000
_LOG_NEAR_ZERO = -40


def _with_last_axis(name: str, array: Array) -> Array:
    if not array.ndim:
        raise ValueError(f"{name} must be a vector, or rows of vectors, and has shape ()")
    return array


class OverCategories(Distribution):
    """This takes probabilities along a last axis, or else their logarithms up to a constant."""

    # The logarithms are kept if they were given, since the probabilities may have underflowed.
    _given_logs: Array | None = None

    def _checked_probabilities(self, name: str, value: Any, logits: Any) -> Array:
        require_one_of(name, value, logits)
        if logits is not None:
            logits = _with_last_axis("logits", checks.real_array("logits", logits))
            largest = logits.max(axis=-1, keepdims=True)
            if not holds_tracer(logits) and not np.isfinite(largest).all():
                raise ValueError("the largest of each row of logits must be finite")
            shifted = logits - largest
            self._given_logs = shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
            return np.exp(self._given_logs)
        p = _with_last_axis(name, checks.finite_array(name, value))
        self._require(p >= 0, f"{name} must not be negative")
        totals = p.sum(axis=-1, keepdims=True)
        misses = abs(totals - 1)
        worst = totals if holds_tracer(totals) else totals.flat[misses.argmax()]
        self._require(misses < SUM_TOLERANCE, f"{name} must sum to 1, and sums to {worst}")
        return p / totals

    def _logs_of(self, probabilities: Array) -> Array:
        return np.log(probabilities) if self._given_logs is None else self._given_logs


def rows_shape(**rows: Shape) -> Shape:
    """Return the shape that the rows of these parameters broadcast to."""
    try:
        return np.broadcast_shapes(*rows.values())
    except ValueError:
        shapes = " and ".join(f"{name} {shape}" for name, shape in rows.items())
        raise ValueError(f"the rows of {shapes} do not broadcast together") from None


def _sums_from_the_end(p: Array) -> Array:
    return np.cumsum(p[..., ::-1], axis=-1)[..., ::-1]


def check_last_axis(x: Array, shape: tuple[int, ...]) -> None:
    if x.shape[-1:] != shape[-1:]:
        raise ValueError(f"x must have {shape[-1]} components last, and has shape {x.shape}")


class Categorical(Count, OverCategories):
    """A draw is the number `k`, from 0 up, with probability `p[k]`.

    `logits` are the logarithms of `p`, up to a constant. The categories lie along the last axis of
    either, and each row gives an independent component.
    """

    _parameter_names = ("p",)
    _has_quick_tail = True
    _family = None
    shape: Shape = ()

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self.p = self._checked_probabilities("p", p, logits)
        self.shape = self.p.shape[:-1]
        self._ends = (0.0, self.p.shape[-1] - 1.0)

    @property
    def _categories(self) -> np.ndarray:
        return np.arange(float(self.p.shape[-1]))

    def _variate(self, stream: Stream) -> Array:
        u = stream.uniform(self.shape)
        if self.shape:
            running = np.cumsum(in_precision(stream, self.p)[0], axis=-1)
            is_past = running[..., :-1] <= u[..., None] * running[..., -1:]
            return is_past.sum(axis=-1).astype(u.dtype)
        if holds_tracer(self.p):
            running = np.cumsum(*in_precision(stream, self.p))
            return np.searchsorted(running[:-1], u * running[-1], "right").astype(u.dtype)
        # The rarest go first, where uniforms are finest.
        order = np.argsort(self.p, kind="stable")
        return rows_at(order, np.searchsorted(np.cumsum(self.p[order])[:-1], u, "right"), u.dtype)

    def _at_score(self, score: Array) -> Array:
        below, above = np.cumsum(self.p, axis=-1)[..., :-1], _sums_from_the_end(self.p)[..., 1:]
        with np.errstate(all="ignore"):
            edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        edges = as_tracer(edges).astype(score.dtype)
        if self.shape:
            return (edges < score[..., None]).sum(axis=-1).astype(score.dtype)
        return np.searchsorted(edges, score).astype(score.dtype)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0

    def _at(self, table: Array, z: Array) -> Array:
        if self.shape:
            # Unlike an index, a choice lets the gradient of each row fuse with that row.
            return np.where(z[..., None] == self._categories, table, 0).sum(axis=-1)
        return rows_at(table, np.clip(np.nan_to_num(z), *self._ends).astype(int), z.dtype)

    def _log_density(self, z: Array) -> Array:
        return self._at(self._logs_of(self.p), z)

    def _in_tail(self, z: Array, upper: bool) -> Array:
        return self._categories > z[..., None] if upper else self._categories <= z[..., None]

    def _tail(self, z: Array, upper: bool) -> Array:
        if self.shape:
            return np.where(self._in_tail(z, upper), self.p, 0).sum(axis=-1)
        tails = np.append(_sums_from_the_end(self.p)[1:], 0) if upper else np.cumsum(self.p)
        return self._at(tails, z)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        sides = (self._in_tail(z, side) for side in (upper, not upper))
        logs = (
            logsumexp(np.where(side, self._logs_of(self.p), -np.inf), axis=-1) for side in sides
        )
        return refined_log_tail(*logs)


class Multinomial(OverCategories):
    """A draw counts `n` trials in each category, as one binomial after another.

    The categories lie along the last axis of `p`, or of `logits`, its logarithms up to a constant.
    Their rows broadcast with `n`, and give independent vectors.
    """

    is_discrete = True
    _parameter_names = ("n", "p")
    _density_jumps = np.empty(0)

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        is_number = not holds_tracer(n) and not np.ndim(n)
        self.n = checks.finite_array("n", checks.count("n", n, least=0) if is_number else n)
        self._require((self.n >= 0) & (self.n == np.floor(self.n)), "n must hold whole numbers")
        self.p = self._checked_probabilities("p", p, logits)
        self.shape = (*rows_shape(n=self.n.shape, p=self.p.shape[:-1]), self.p.shape[-1])

    def _draw(self, stream: Stream) -> Array:
        self._check_resolved(self.n, 0.0, stream.dtype)
        # The categories go first, since a trip takes one.
        p = np.moveaxis(np.broadcast_to(self.p, self.shape), -1, 0)
        from_here = np.cumsum(p[::-1], axis=0)[::-1]
        # Where nothing is left to share out, any share serves.
        total = np.where(from_here > 0, from_here, 1)
        later = np.concatenate([from_here[1:], np.zeros_like(p[:1])])
        trials = np.broadcast_to(self.n, self.shape[:-1])
        n, shares, rests = in_precision(stream, trials, p / total, later / total)

        def step(inner: Stream, category: Array, left: Array) -> tuple[Array, Array]:
            share, rest = (rows_at(table, category, stream.dtype) for table in (shares, rests))
            count = binomial_variate(self, inner, left, share, rest)
            return left - count, count

        return self._where_valid(np.moveaxis(stream.stacking_loop(len(p), step, n)[1], 0, -1))

    @property
    def _score_count(self) -> int:
        return 1 if holds_tracer(self.n) or self.shape[:-1] else max(int(self.n), 1)

    def _from_scores(self, scores: Array) -> Array:
        """Each trial takes a score, since each binomial would need a table of its own."""
        if holds_tracer(self.n) or self.shape[:-1] or not 0 < self.n <= _MOST_SCORED_TRIALS:
            raise TraceError(
                f"Multinomial needs one row, and a plain n from 1 to {_MOST_SCORED_TRIALS:,}"
            )
        chosen = Categorical(self.p)._at_score(scores)
        counts = np.sum(chosen == np.arange(len(self.p))[:, None], axis=1)
        return self._where_valid(counts.astype(scores.dtype))

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        n = self.n[..., None]
        of_counts = log_poisson(x, n * self.p, np.log(n) + self._logs_of(self.p))
        value = of_counts.sum(axis=-1) - log_poisson(self.n, self.n)
        is_no_count = ((x < 0) | (x > np.floor(x))).any(axis=-1)
        is_impossible = is_no_count | (abs(x.sum(axis=-1) - self.n) > 0)
        return np.where(is_impossible, -np.inf, value)


class Dirichlet(Distribution):
    """This is Dirichlet's distribution of probabilities that sum to 1, along the last axis.

    Each row of `alpha` gives an independent vector.
    """

    _parameter_names = ("alpha",)
    _density_jumps = np.empty(0)

    def __init__(self, alpha: Any) -> None:
        self.alpha = _with_last_axis("alpha", checks.finite_array("alpha", alpha))
        self._require_positive("alpha")
        self.shape = self.alpha.shape

    @property
    def _dimension(self) -> int:
        return self.alpha.size - math.prod(self.shape[:-1])

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        if self.shape[-1] == 1:
            return []
        marginals = Beta(self.alpha, self.alpha.sum(axis=-1, keepdims=True) - self.alpha)
        return [each for each in marginals._masses_at_bounds(dtype) if each.end == 0]

    def _draw(self, stream: Stream) -> Array:
        return self._shares(log_gamma_variate(self, stream, self.alpha))

    def _shares(self, logs: Array) -> Array:
        sizes = np.exp(logs - logs.max(axis=-1, keepdims=True))
        smallest = float(np.finfo(sizes.dtype).smallest_normal)
        return self._where_valid(np.maximum(sizes / sizes.sum(axis=-1, keepdims=True), smallest))

    @cached_property
    def _sizes(self) -> Gamma:
        return Gamma(self.alpha)

    def _from_scores(self, scores: Array) -> Array:
        """With a small `alpha` all the sizes may underflow, but near zero the cdf is a power."""
        scores = scores.reshape(self.shape)
        logs = np.log(self._sizes._from_normal(scores))
        by_power = (special.log_ndtr(scores) + special.gammaln(self.alpha + 1)) / self.alpha
        return self._shares(np.where(logs < _LOG_NEAR_ZERO, by_power, logs).astype(scores.dtype))

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return self._sizes._unresolved_mass(dtype)

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        total = self.alpha.sum(axis=-1)
        constant = (self.shape[-1] - 1) * np.log(total) - log_gamma_density(total, total)
        value = log_gamma_density(total[..., None] * x, self.alpha).sum(axis=-1) + constant
        is_outside = (x < 0).any(axis=-1) | (abs(x.sum(axis=-1) - 1) > 10 * SUM_TOLERANCE)
        return np.where(is_outside, -np.inf, value)
