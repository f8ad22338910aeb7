from functools import reduce
from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.special import logsumexp
from ..trace.tracer import Array
from .base import PileUp
from .categories import Categorical, checked_probabilities
from .convert import as_distribution
from .edges import SMALLEST_TAIL
from .univariate import Univariate


class Mixture(Univariate):
    """A draw from one of `components`, chosen with probabilities `weights` (by default equal).

    The components share one shape. `cdf` and its kin are for mixtures of single numbers.
    """

    _parameter_names = ("components", "weights")
    _is_scaled = _has_traced_quantile = False
    _family = None
    _has_jumps = True

    def __init__(self, components: Any, weights: Any = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise TypeError("components must be a list of distributions, with at least one")
        self.components: list[Any] = [
            as_distribution(f"components[{i}]", c) for i, c in enumerate(components)
        ]
        count = len(components)
        self.weights = checked_probabilities(
            self, "weights", np.full(count, 1 / count) if weights is None else weights
        )
        shapes = {component.shape for component in self.components}
        if len(shapes) > 1 or len(self.weights) != count:
            raise ValueError(
                "components must have one shape and a weight each; there are shapes "
                f"{sorted(shapes)} and {len(self.weights)} weights"
            )
        (self.shape,) = shapes
        self._doubts = tuple(dict.fromkeys(d for each in self.components for d in each._doubts))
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
    def _has_atoms(self) -> bool:
        return any(getattr(component, "_has_atoms", False) for component in self.components)

    @property
    def _dimension(self) -> int:
        return min(component._dimension for component in self.components)

    def _pile_ups(self, dtype: np.dtype) -> list[PileUp]:
        pairs = zip(self.weights, self.components, strict=True)
        return [each._replace(mass=w * each.mass) for w, c in pairs for each in c._pile_ups(dtype)]

    def _logpdf(self, x: Array) -> Array:
        leading = x.ndim - self._discrete_parts.ndim
        terms = [component.logpdf(x) for component in self.components]
        terms = [np.sum(term, axis=tuple(range(leading, term.ndim))) for term in terms]
        return logsumexp(np.stack(terms, axis=-1) + np.log(self.weights), axis=-1)

    def _log_density(self, z: Array) -> Array:
        return self._logpdf(z)

    def _tail(self, z: Array, upper: bool) -> Array:
        if not self._is_scalar:
            raise TypeError("only a mixture of single numbers has a cdf and quantiles")
        return sum(
            w * c._probability(z, upper) for w, c in zip(self.weights, self.components, strict=True)
        )
