"""Mixtures and compositions are built from other distributions."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, cast

import numpy as np

from ..compiler import (
    FLOAT64,
    INT64,
    Array,
    adapt,
    holds_tracer,
    ignoring_failures,
    logsumexp,
    parameter,
)
from ..engine import checks
from ..engine.random import Stream
from .base import Distribution, MassAtBound, joined_density_jumps
from .categories import Categorical, OverCategories
from .convert import Independent, as_distribution

# Released pickles look for GaussianCopula in this module.
from .copulas import Copula, GaussianCopula  # noqa: F401
from .quadrature import SMALLEST_TAIL
from .special_functions import refined_log_tail
from .univariate import Univariate


class Mixture(Univariate, OverCategories):
    """A draw comes from one of `components`, with probabilities `weights` (by default equal).

    `logits` may replace `weights`, as their logarithms up to a constant. The components share one
    shape. `cdf` and its kin are for mixtures of single numbers.
    """

    _parameter_names = ("components", "weights")
    _is_scaled = _has_traced_quantile = False
    _family = None
    _has_jumps = True

    def __init__(self, components: Any, weights: Any = None, *, logits: Any = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise TypeError("components must be a list of distributions, with at least one")
        numbered = enumerate(components)
        self.components: list[Any] = [as_distribution(f"components[{i}]", c) for i, c in numbered]
        count = len(components)
        shares = np.full(count, 1 / count) if weights is None and logits is None else weights
        self.weights = checks.vector(
            "weights", self._checked_probabilities("weights", shares, logits)
        )
        shapes = {component.shape for component in self.components}
        if len(shapes) > 1 or len(self.weights) != count:
            raise ValueError(
                "components must have one shape and a weight each; there are shapes "
                f"{sorted(shapes)} and {len(self.weights)} weights"
            )
        (self.shape,) = shapes
        self._axes_of_one_value = len(self.shape)
        self._warnings = tuple(dict.fromkeys(d for each in self.components for d in each._warnings))
        self.is_discrete = all(component.is_discrete for component in self.components)
        self._is_scalar = not self.shape and all(isinstance(c, Univariate) for c in self.components)
        if self._is_scalar:
            lows, highs = zip(*(map(c._placed, c._ends) for c in self.components), strict=True)
            self._ends = (reduce(np.minimum, lows), reduce(np.maximum, highs))

    def _draw(self, stream: Stream) -> Array:
        """Lanes run in step, so each draws from every component and keeps one."""
        chosen = Categorical(self.weights)._draw(stream)
        return self._one_of([component._draw(stream) for component in self.components], chosen)

    def _one_of(self, draws: list[Array], chosen: Array) -> Array:
        kept = draws[0]
        for number, draw in enumerate(draws[1:], 1):
            kept = np.where(chosen == number, draw, kept)
        return self._where_valid(kept)

    @property
    def _score_count(self) -> int:
        return 1 + max(component._score_count for component in self.components)

    def _from_scores(self, scores: Array) -> Array:
        """The last score chooses the component, and all components share the others."""
        draws = [each._from_scores(scores[: each._score_count]) for each in self.components]
        return self._one_of(draws, Categorical(self.weights)._from_normal(scores[-1]))

    def _at_score(self, score: Array) -> Array:
        return self._table.at_score(score)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return max(SMALLEST_TAIL, *(each._unresolved_mass(dtype) for each in self.components))

    @property
    def _discrete_parts(self) -> np.ndarray:
        first, *others = (component._discrete_parts for component in self.components)
        if any((parts != first).any() for parts in others):
            raise ValueError("a mixture of discrete and continuous components has no density")
        return first

    @property
    def _density_jumps(self) -> np.ndarray | None:
        is_mixed = self._has_atoms and not self.is_discrete
        return None if is_mixed else joined_density_jumps(self.components)

    @property
    def _has_atoms(self) -> bool:
        return any(getattr(component, "_has_atoms", False) for component in self.components)

    @property
    def _dimension(self) -> int:
        return min(component._dimension for component in self.components)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        pairs = zip(self.weights, self.components, strict=True)
        weighted = [(w, each) for w, c in pairs for each in c._masses_at_bounds(dtype)]
        return [each._replace(mass=w * each.mass) for w, each in weighted]

    def _logpdf(self, x: Array) -> Array:
        leading = x.ndim - self._discrete_parts.ndim
        terms = [component.logpdf(x) for component in self.components]
        terms = [np.sum(term, axis=tuple(range(leading, term.ndim))) for term in terms]
        return logsumexp(np.stack(terms, axis=-1) + self._logs_of(self.weights), axis=-1)

    def _log_density(self, z: Array) -> Array:
        return self._logpdf(z)

    def _check_is_scalar(self) -> None:
        if not self._is_scalar:
            raise TypeError("only a mixture of single numbers has a cdf and quantiles")

    def _log_tail(self, z: Array, upper: bool) -> Array:
        def log_share(side: bool) -> Array:
            logs = [each._log_probability(z, side) for each in self.components]
            return logsumexp(np.stack(logs, axis=-1) + self._logs_of(self.weights), axis=-1)

        self._check_is_scalar()
        return refined_log_tail(log_share(upper), log_share(not upper))

    def _tail(self, z: Array, upper: bool) -> Array:
        self._check_is_scalar()
        pairs = zip(self.weights, self.components, strict=True)
        return cast(Array, sum(weight * each._probability(z, upper) for weight, each in pairs))


class Composition(Distribution):
    """Draw `a` from `first`, and then `b` from the distribution `given(a)`.

    A draw is the vector of `a` and then `b`, flattened, and `logpdf` is their joint density.
    `given` is a NumPy function, without branches, that returns one of gpusim's own distributions.
    """

    _parameter_names = ("first", "given")

    def __init__(self, first: Any, given: Callable[[Any], Distribution]) -> None:
        self.first = as_distribution("first", first)
        self.given = checks.function("given", given, "a draw")
        with np.errstate(all="ignore"):
            # A traced stand-in, since no one plain value is sure to be valid.
            example = self._second(parameter("example", self.first.shape, FLOAT64))
        self._parts = (self.first, example)
        self._warnings = tuple(dict.fromkeys(self.first._warnings + example._warnings))
        self.shape = (sum(math.prod(part.shape) for part in self._parts),)
        self.is_discrete = all(part.is_discrete for part in self._parts)

    def _second(self, a: Array) -> Distribution:
        # A density is asked for at values that `first` cannot give, where `given` may fail.
        with ignoring_failures():
            second = adapt(self.given)(a.astype(INT64) if self.first.is_discrete else a)
        if not isinstance(second, Distribution):
            raise TypeError(f"given must return a gpusim.dist distribution, not {second!r}")
        return second

    @property
    def _discrete_parts(self) -> np.ndarray:
        return np.concatenate([part._discrete_parts.ravel() for part in self._parts])

    def _draw(self, stream: Stream) -> Array:
        a = self.first._draw(stream)
        b = self._second(a)._draw(stream).ravel()
        return np.concatenate([a.ravel(), b]).astype(stream.dtype)

    @property
    def _score_count(self) -> int:
        return sum(part._score_count for part in self._parts)

    def _from_scores(self, scores: Array) -> Array:
        a = self.first._from_scores(scores[: self.first._score_count])
        b = self._second(a)._from_scores(scores[self.first._score_count :])
        return np.concatenate([a.ravel(), b.ravel()]).astype(scores.dtype)

    @property
    def _has_jumps(self) -> bool:
        return any(part._has_jumps for part in self._parts)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return sum(part._unresolved_mass(dtype) for part in self._parts)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        return self.first._masses_at_bounds(dtype)

    def _logpdf(self, x: Array) -> Array:
        if x.shape[:-1]:
            return np.stack([self._logpdf(row) for row in x])
        size = math.prod(self.first.shape)
        a = x[:size].reshape(self.first.shape)
        of_first = np.sum(self.first.logpdf(a))
        if isinstance(of_first, float) and not of_first > -np.inf:
            return cast(Array, of_first)
        second = self._second(a)
        of_second = np.sum(second.logpdf(x[size:].reshape(second.shape)))
        return np.where(of_first > -np.inf, of_first + of_second, of_first)


def support_of(law: Distribution) -> np.ndarray:
    """Return a row of low ends and one of high. Where they are not known, they are left open."""
    if isinstance(law, Independent):
        return np.hstack([support_of(each) for each in law._members])
    if isinstance(law, Copula):
        return np.hstack([support_of(each) for each in law.marginals])
    if isinstance(law, Composition):
        return np.hstack([support_of(each) for each in law._parts])
    ends: Any = tuple(map(law._placed, law._ends)) if isinstance(law, Univariate) else None
    if ends is None or holds_tracer(ends):
        ends = (-math.inf, math.inf)
    return np.stack([np.broadcast_to(end, law.shape).ravel() for end in ends])
