"""A family is one sample's value, as a traced function of its random numbers, at any settings."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...compiler import FLOAT64, INT64, Array, TracedFunction, nan_where, parameter
from ...dist.base import Distribution, KernelView
from ...engine.context import RunContext
from ...engine.lane_map import SampleMap
from ...engine.random import Stream, StreamDomain, key_parameter
from ..driver import Integrand
from .settings import ModelWithArguments, Setting, Settings

# From a draw to the value, in float64, which is NaN where the model has failed.
Payoff = Callable[[Array], Array]


class Randomness(NamedTuple):
    """A sample is fixed by a point: its index in the run, or else its normal scores."""

    point: Array
    # From a pilot's stream to a point, and the log of its weight if it has one.
    of_stream: Callable[[Stream], tuple[Array, Array | None]]

    @classmethod
    def by_index(cls) -> "Randomness":
        return cls(parameter("sample", (), INT64), lambda stream: (stream.sample_index, None))

    @classmethod
    def by_scores(cls, count: int) -> "Randomness":
        scores = parameter("scores", (count,), FLOAT64)
        return cls(scores, lambda stream: (stream.normal((count,)), None))

    def plain_point(self, stream: Stream) -> Array:
        """Return a point whose draw follows the inputs' own law."""
        return stream.normal(self.point.shape) if self.point.shape else stream.sample_index

    def draw(self, source: Distribution) -> Array:
        """Return the draw of this source at the point."""
        if self.point.dtype == FLOAT64:
            return KernelView(source).from_scores(self.point)
        return KernelView(source).draw(Stream.of_sample(key_parameter(), self.point, FLOAT64))


def payoff_of(integrand: Integrand) -> Payoff:
    def payoff(x: Array) -> Array:
        value, is_invalid = integrand.evaluate(x)
        return nan_where(is_invalid, value.astype(FLOAT64))

    return payoff


class Movable(Protocol):
    """A call's random inputs and its function can be made again, at other settings."""

    settings: Settings

    def source_at(self, arguments: Mapping[str, Any]) -> Distribution: ...

    def payoff_at(self, model: ModelWithArguments) -> Payoff: ...


class Family:
    """Each method traces the value with `moving` set from `numbers`, and the rest as given."""

    def __init__(
        self,
        context: RunContext,
        movable: Movable,
        randomness: Randomness,
        source: Distribution,
        payoff: Payoff,
        points: np.ndarray,
    ) -> None:
        """`points` are typical draws of the source."""
        self.points = points
        self.context, self.settings, self.randomness = context, movable.settings, randomness
        self._movable, self._source, self._payoff = movable, source, payoff
        self._payoffs: dict[tuple, Payoff] = {}

    def _moved_source(self, numbers: np.ndarray, moving: Collection[Setting]) -> Distribution:
        own = [each for each in moving if each.place[0] != "args"]
        return self._movable.source_at(self.settings.at(numbers, own)) if own else self._source

    def _moved_payoff(self, numbers: np.ndarray, moving: Collection[Setting]) -> Payoff:
        """Equal args give the same payoff, since a call that is not traced is known by identity."""
        if not (own := [each for each in moving if each.place[0] == "args"]):
            return self._payoff
        key = tuple((each.path, numbers[each.which].tobytes()) for each in own)
        if key not in self._payoffs:
            self._payoffs[key] = self._movable.payoff_at(self.settings.at(numbers, own)["args"])
        return self._payoffs[key]

    def check(self, numbers: np.ndarray, setting: Setting) -> None:
        """Raise whatever the inputs or the model raise when they are given this setting anew."""
        self._moved_source(numbers, [setting])
        self._moved_payoff(numbers, [setting])

    def _traced(self, value: Array) -> TracedFunction:
        return TracedFunction.between(self.randomness.point, value)

    def pathwise(self, numbers: np.ndarray, moving: Collection[Setting]) -> TracedFunction:
        """Return the value with the random numbers held fixed, so that the draw moves."""
        x = self.randomness.draw(self._moved_source(numbers, moving))
        return self._traced(self._moved_payoff(numbers, moving)(x))

    def of_draw(self, numbers: np.ndarray, moving: Collection[Setting]) -> TracedFunction:
        """Return the value as a function of the draw itself."""
        x = parameter("point", self.points.shape[1:], FLOAT64)
        return TracedFunction.between(x, self._moved_payoff(numbers, moving)(x))

    def has_density_ratio(self, numbers: np.ndarray, setting: Setting) -> bool:
        """Return whether the draws at these numbers are the given ones, weighted."""
        other = self._moved_source(numbers, [setting])
        return other is self._source or KernelView(self._source).has_density_ratio(other)

    @property
    def has_smooth_density(self) -> bool:
        return KernelView(self._source).has_smooth_density

    @property
    def has_discrete_draws(self) -> bool:
        return KernelView(self._source).has_jumps

    def plain_pilot(self, function: Callable[[Array], Array], count: int) -> np.ndarray:
        """Return the function's values at so many plain points, along a last axis."""
        draws = SampleMap(self.context, lambda s, _: function(self.randomness.plain_point(s)))
        return draws.take(range(count), StreamDomain.PILOT)

    def at_fixed_draw(self, numbers: np.ndarray, moving: Collection[Setting]) -> TracedFunction:
        """Return the value with the draw held fixed, so that only its weight need move."""
        other = self._moved_source(numbers, moving)
        x = KernelView(self._source).held_draw(other, self.randomness.draw)
        return self._traced(self._moved_payoff(numbers, moving)(x))

    def log_ratio(self, numbers: np.ndarray, moving: Collection[Setting]) -> TracedFunction:
        """Return the log of that weight."""
        other = self._moved_source(numbers, moving)
        if other is self._source:
            return self._traced(np.zeros_like(self.randomness.point, FLOAT64, shape=()))
        return self._traced(KernelView(self._source).log_ratio(other, self.randomness.draw))

    def can_match(self, moving: Collection[Setting]) -> bool:
        """Return whether `matched` can be traced."""
        other = self._moved_source(self.settings.numbers, moving)
        return KernelView(self._source).can_match_draw(other)

    def matched(
        self, anchor: np.ndarray, numbers: np.ndarray, moving: Collection[Setting]
    ) -> TracedFunction:
        """Return the value from those random numbers that would give the fixed draw at `anchor`."""
        anchored, moved = (self._moved_source(each, moving) for each in (anchor, numbers))
        x = KernelView(self._source).matched_draw(anchored, moved, self.randomness.draw)
        return self._traced(self._moved_payoff(numbers, moving)(x))
