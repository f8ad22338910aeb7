import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.streams import Stream
from ..trace.graph import FLOAT64, INT64
from ..trace.namespace import adapt
from ..trace.routine import parameter
from ..trace.tracer import Array
from .base import Distribution, PileUp
from .convert import as_distribution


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
        self._doubts = tuple(dict.fromkeys(self.first._doubts + example._doubts))
        self.shape = (sum(math.prod(part.shape) for part in self._parts),)
        self.is_discrete = all(part.is_discrete for part in self._parts)

    def _second(self, a: Array) -> Distribution:
        second = adapt(self.given)(a.astype(INT64) if self.first.is_discrete else a)
        if not isinstance(second, Distribution):
            raise TypeError(f"given must return a gpusim.dist distribution, not {second!r}")
        return second

    @property
    def _discrete_parts(self) -> np.ndarray:
        return np.concatenate([part._discrete_parts.ravel() for part in self._parts])

    def _draw(self, stream: Stream) -> Array:
        a = self.first._draw(stream)
        return np.concatenate([a.ravel(), self._second(a)._draw(stream).ravel()]).astype(
            stream.dtype
        )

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

    def _pile_ups(self, dtype: np.dtype) -> list[PileUp]:
        return self.first._pile_ups(dtype)

    def _logpdf(self, x: Array) -> Array:
        if x.shape[:-1]:
            return np.stack([self._logpdf(row) for row in x])
        size = math.prod(self.first.shape)
        a = x[:size].reshape(self.first.shape)
        of_first = np.sum(self.first.logpdf(a))
        if isinstance(of_first, float) and not of_first > -np.inf:
            return of_first
        second = self._second(a)
        return np.where(
            of_first > -np.inf,
            of_first + np.sum(second.logpdf(x[size:].reshape(second.shape))),
            of_first,
        )
