"""A generator's draws come from random words, or in the search for a tail from normal scores."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..compiler import INT64, Array, Shape, TraceError, counted_loop, masked_loop
from ..dist.base import Distribution, KernelView
from ..dist.elementary import StudentT
from ..dist.univariate import Univariate
from ..engine.random import Stream


class DrawSource(Protocol):
    """Each call gives fresh draws, with as many random bits as the run's precision holds."""

    def uniform(self, shape: Shape) -> Array: ...

    def normal(self, shape: Shape) -> Array: ...

    def exponential(self, shape: Shape) -> Array: ...

    def integers(self, span: Array, shape: Shape) -> Array:
        """Return draws from 0 up to `span`, which is left out and is under 2**31."""

    def sort_keys(self, shape: Shape) -> Array:
        """Return independent numbers that all but never tie."""

    def of(self, law: Distribution) -> Array: ...


class FromWords:
    def __init__(self, stream: Stream, unbounded: Callable[[], Stream]) -> None:
        """`unbounded` gives a stream for a rejection sampler, which takes any number of words."""
        self._stream, self._unbounded = stream, unbounded

    def uniform(self, shape: Shape) -> Array:
        return self._stream.uniform(shape).astype(float)

    def normal(self, shape: Shape) -> Array:
        return self._stream.normal(shape).astype(float)

    def exponential(self, shape: Shape) -> Array:
        return self._stream.exponential(shape).astype(float)

    def integers(self, span: Array, shape: Shape) -> Array:
        return self._stream.integers(span, shape)

    def sort_keys(self, shape: Shape) -> Array:
        upper, lower = self._stream.words(2 * math.prod(shape)).reshape(2, *shape).astype(INT64)
        return (upper >> 1) * 2**31 + (lower >> 1)

    def of(self, law: Distribution) -> Array:
        return KernelView(law).draw(self._unbounded()).astype(float)


class FromScores:
    """Each draw rises with its own score, so a small change of the scores is a small change."""

    def __init__(self, scores: Callable[[int], Array], dtype: np.dtype) -> None:
        """`scores` gives so many fresh ones."""
        self._scores, self._info = scores, np.finfo(dtype)

    def normal(self, shape: Shape) -> Array:
        return self._scores(math.prod(shape)).reshape(shape)

    sort_keys = normal

    def uniform(self, shape: Shape) -> Array:
        ends = float(self._info.tiny), 1 - float(self._info.epsneg)
        return np.clip(special.ndtr(self.normal(shape)), *ends)

    def exponential(self, shape: Shape) -> Array:
        return np.maximum(-special.log_ndtr(-self.normal(shape)), float(self._info.tiny))

    def integers(self, span: Array, shape: Shape) -> Array:
        return np.minimum((self.uniform(shape) * span).astype(INT64), span - 1)

    def of(self, law: Distribution) -> Array:
        scores = self._scores(KernelView(law).score_count)
        try:
            return KernelView(law).from_scores(scores).astype(float)
        except TraceError:
            if not isinstance(law, Univariate):
                raise
        log_share = special.log_ndtr(scores.reshape(law.shape))
        search = _count_by_bisection if law.is_discrete else _value_by_bisection
        return search(law, lambda x: ~(law.logcdf(x) < log_share))


# These halvings take the logarithm of any float to within 3e-13.
_LARGEST_LOGARITHM, _HALVINGS = 700.0, 52


def _value_by_bisection(law: Univariate, is_reached: Callable[[Array], Array]) -> Array:
    """A table of quantiles would serve only parameters that are known beforehand."""
    to_value = np.sinh if isinstance(law, StudentT) else np.exp

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, reach = state
        return middle + np.where(is_reached(to_value(middle)), -reach, reach), reach / 2

    start = np.zeros(law.shape), np.array(_LARGEST_LOGARITHM / 2)
    return to_value(counted_loop(_HALVINGS, halve, start)[0])


def _count_by_bisection(law: Univariate, is_reached: Callable[[Array], Array]) -> Array:
    """The count is above `low` and at most `high`, which doubles until it is known to be."""

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = state
        tried = np.where(np.isinf(high), 2 * low + 3, np.ceil((low + high) / 2))
        is_enough = is_reached(tried) | (tried > 2.0**52)
        return np.where(is_enough, low, tried), np.where(is_enough, tried, high)

    def is_open(state: tuple[Array, Array]) -> Any:
        middle = (state[0] + state[1]) / 2
        return np.any(np.isinf(middle) | (np.ceil(middle) < state[1]) & (middle > state[0]))

    return masked_loop(is_open, narrow, (np.full(law.shape, -1.0), np.full(law.shape, np.inf)))[1]
