"""Each draw of a simulator has an address: its sample, its place in the code, and its loops' trips.

So a kernel carries no generator from one draw to the next, and a draw in a branch that is not taken
changes nothing. The naming is that of Wingate, Stuhlmuller and Goodman (2011), "Lightweight
implementations of probabilistic programming languages via transformational compilation".
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..compiler import UINT32, Array, Effects
from ..engine.random import SeededStream
from .sources import DrawSource, FromScores, FromWords

_BLOCK = 4
# No place in the code has this slot, which gives an inner loop its seed.
_LAST_SLOT = 2**32 - 1

Place = tuple[str, Any]


class _AddressedStream(SeededStream):
    """Small draws in one loop share a block of words."""

    def __init__(self, seed: Sequence[Array], dtype: np.dtype, effects: Effects) -> None:
        super().__init__(seed, 0, dtype)
        self._seed, self._effects = seed, effects
        self._blocks_by_loop: dict[tuple, Array] = {}

    def _here(self, slot: int) -> SeededStream:
        seed: Any = self._seed
        *outer, trip = compiler.open_trips() or [compiler.literal(0, UINT32)]
        for each in outer:
            seed = SeededStream(seed, each, self.dtype, _LAST_SLOT).block()
        return SeededStream(seed, trip, self.dtype, slot)

    def words(self, count: int) -> Array:
        numbers, loop = self._effects.numbers, compiler.open_loop()
        slot, used = divmod(numbers["words"], _BLOCK)
        if used and used + count <= _BLOCK and numbers[loop, slot]:
            numbers["words"] += count
            return self._blocks_by_loop[loop, slot][used : used + count]
        slot += used > 0
        if count > _BLOCK:
            numbers["words"] = _BLOCK * (slot - count // -_BLOCK)
            return self._here(slot).words(count)
        numbers["words"], numbers[loop, slot] = _BLOCK * slot + count, 1
        self._blocks_by_loop[loop, slot] = self._here(slot).block()
        return self._blocks_by_loop[loop, slot][:count]


class WordSupply:
    """This draws from random words."""

    def __init__(self, seed: Sequence[Array], dtype: np.dtype, effects: Effects) -> None:
        self._stream, self.dtype = _AddressedStream(seed, dtype, effects), dtype

    def source(self) -> DrawSource:
        return FromWords(self._stream, lambda: SeededStream(self._fresh_seed(), 0, self.dtype))

    def sources(
        self, length: Array, trial: Callable[[DrawSource], Any]
    ) -> Callable[[Array], DrawSource]:
        seed = self._fresh_seed()

        def at(position: Array) -> DrawSource:
            stream = SeededStream(seed, position, self.dtype)
            return FromWords(stream, lambda: stream)

        return at

    def _fresh_seed(self) -> list[Array]:
        return list(self._stream.words(2))


class ScorePool(NamedTuple):
    scores: Array
    # How many of them each place in the code has, and how many it has taken so far.
    capacities: Sequence[int]
    taken: Array
    # This numbers the places, and gains any that it lacks.
    places: dict[Place, int]


class ScoreSupply(WordSupply):
    """Each place in the code takes scores in turn from its own part of a vector.

    Once those are used up it draws them from the words. So the law of a sample is right however
    many it needs, and only the search is the worse for having too few.
    """

    def __init__(
        self, seed: Sequence[Array], dtype: np.dtype, effects: Effects, pool: ScorePool
    ) -> None:
        super().__init__(seed, dtype, effects)
        self._scores, self._capacities, self._counts, self._places = pool

    def source(self) -> DrawSource:
        place = self._place()

        def take(count: int) -> Array:
            first = self._reserve(place, count)
            return self._at(place, first + np.arange(count), self._stream.normal((count,)))

        return FromScores(take, self.dtype)

    def sources(
        self, length: Array, trial: Callable[[DrawSource], Any]
    ) -> Callable[[Array], DrawSource]:
        place, seed, each = self._place(), self._fresh_seed(), []

        def counting(count: int) -> Array:
            each.append(count)
            return compiler.parameter("trial", (count,), np.dtype(float))

        with compiler.ignoring_failures():
            trial(FromScores(counting, self.dtype))
        first = self._reserve(place, length * sum(each))

        def at(position: Array) -> DrawSource:
            stream = SeededStream(seed, position, self.dtype)
            starts = itertools.accumulate(each, initial=0)

            def take(count: int) -> Array:
                numbers = first + position * sum(each) + next(starts) + np.arange(count)
                return self._at(place, numbers, stream.normal((count,)))

            return FromScores(take, self.dtype)

        return at

    def _place(self) -> int:
        code, instruction = compiler.call_site()
        span = next(itertools.islice(code.co_positions(), instruction // 2, None))
        number = self._places.setdefault((code.co_filename, span), len(self._places))
        # Further places share the last one's scores.
        return min(number, len(self._capacities) - 1)

    def _reserve(self, place: int, count: Any) -> Array:
        """Return the number of the first of so many more scores at this place."""
        with compiler.ignoring_failures():
            first = self._counts[place]
            self._counts[place] = first + count
        return first

    def _at(self, place: int, numbers: Array, others: Array) -> Array:
        capacity, offset = self._capacities[place], sum(self._capacities[:place])
        own = compiler.rows_at(self._scores, offset + numbers, self._scores.dtype)
        return np.where(numbers < capacity, own, others.astype(float))
