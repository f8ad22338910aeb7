"""A simulator's point holds its inputs and a seed, so a simulator is a function like any other."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn, cast

import numpy as np

from ..compiler import INT64, UINT32, Array
from ..dist.base import Distribution, Drawing, KernelView, MassAtBound
from ..engine import checks
from ..engine.random import Stream, seed_from

DEFAULT_MAX_STEPS = 10**7
# A seed's 64 bits are held in three numbers, each of which float32 holds exactly.
SEED_SIZE, _BITS = 3, 22
_MASK = 2**_BITS - 1


def checked_max_steps(max_steps: Any) -> int:
    """A kernel counts a loop's trips in 32 bits."""
    return checks.count("max_steps", max_steps, most=2 * 10**9)


def seed_as_numbers(words: Sequence[Array], dtype: np.dtype) -> Array:
    low, high = words[0], words[1]
    rest = (low >> _BITS) | (high >> _BITS << (32 - _BITS))
    return np.stack([low & _MASK, high & _MASK, rest]).astype(dtype)


def seed_as_words(numbers: Array) -> list[Array]:
    low, high, rest = numbers.astype(UINT32)
    return [low | (rest << _BITS), high | (rest >> (32 - _BITS) << _BITS)]


def seed_as_integer(numbers: np.ndarray) -> int:
    return sum(int(each) << (_BITS * place) for place, each in enumerate(numbers))


class SeededInputs(Distribution):
    """A draw holds the flattened inputs, if there are any, then a seed, and then normal scores.

    With scores, each place in the simulator's code that draws has its `capacities` of them.
    `max_steps` bounds the trials.
    """

    def __init__(
        self, inputs: Distribution | None, max_steps: int, capacities: Sequence[int] = ()
    ) -> None:
        self.inputs, self.max_steps, self.capacities = inputs, max_steps, tuple(capacities)
        self._views = [] if inputs is None else [KernelView(inputs)]
        self._size = 0 if inputs is None else math.prod(inputs.shape)
        self.shape = (self._size + SEED_SIZE + sum(capacities),)
        self._warnings = tuple(each for view in self._views for each in view.warnings)

    def __repr__(self) -> str:
        return "rng" if self.inputs is None else repr(self.inputs)

    def arguments_in(self, point: Array) -> list[Array]:
        """Return the point that the user's function gets, in a list, or else an empty list."""
        if self.inputs is None:
            return []
        x = point[: self._size].reshape(self.inputs.shape)[()]
        return [x.astype(INT64) if self.inputs.is_discrete else x]

    def seed_in(self, point: Array) -> Array:
        return point[self._size : self._size + SEED_SIZE]

    def scores_in(self, point: Array) -> Array:
        return point[self._size + SEED_SIZE :]

    @property
    def _has_smooth_density(self) -> bool:
        return all(view.has_smooth_density for view in self._views)

    def _has_density_ratio(self, other: Distribution) -> bool:
        inputs, view = cast(SeededInputs, other).inputs, self._views[0]
        return inputs is not None and view.steps is None and view.has_density_ratio(inputs)

    def _log_ratio(self, other: Distribution, draw: Drawing) -> Array:
        inputs = cast(SeededInputs, other).inputs
        assert inputs is not None
        x = draw(self)[: self._size].reshape(inputs.shape)
        return self._views[0].log_ratio(inputs, lambda _: x)

    def is_sound(self, point: Array) -> Any:
        """Return whether the inputs are a draw that `check_draws` would pass."""
        return self.inputs is None or self._views[0].is_sound(*self.arguments_in(point))

    def _logpdf(self, x: Array) -> NoReturn:
        raise TypeError("a simulator's draws have no density")

    def _joined(
        self, drawn: list[Array], seed: Sequence[Array], scores: list[Array], dtype: np.dtype
    ) -> Array:
        return np.concatenate([*(x.ravel() for x in drawn), seed_as_numbers(seed, dtype), *scores])

    def _draw(self, stream: Stream) -> Array:
        drawn, seed = [view.draw(stream) for view in self._views], list(stream.words(2))
        scores = [stream.normal((sum(self.capacities),))] if self.capacities else []
        return self._joined(drawn, seed, scores, stream.dtype)

    @property
    def _score_count(self) -> int:
        return sum(view.score_count for view in self._views) + self.shape[0] - self._size

    def _from_scores(self, scores: Array) -> Array:
        count = sum(view.score_count for view in self._views)
        drawn = [view.from_scores(scores[:count]) for view in self._views]
        seed = seed_from(scores[count : count + SEED_SIZE])
        return self._joined(drawn, seed, [scores[count + SEED_SIZE :]], scores.dtype)

    def _check_draws(self, draws: np.ndarray) -> None:
        if self.inputs is not None:
            self._views[0].check_draws(draws[:, : self._size].reshape(-1, *self.inputs.shape))

    @property
    def _has_jumps(self) -> bool:
        return True

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return sum(view.unresolved_mass(dtype) for view in self._views)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        return [each for view in self._views for each in view.masses_at_bounds(dtype)]
