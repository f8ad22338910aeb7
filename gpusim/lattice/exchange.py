"""In replica exchange a lane is one replica's ladder, whose lattices swap betas and stay put.

Hukushima and Nemoto (1996), "Exchange Monte Carlo method and application to spin glass
simulations".
"""

from typing import NamedTuple

import numpy as np

from ..backends.protocol import LaneArray
from ..compiler import FLOAT64, INT32, INT64, Array, routine
from ..engine.context import RunContext
from ..engine.random import Stream, key_parameter
from ..tempering import ladder
from .model import Units
from .sweepers.protocol import ExchangeCall, Storage, Sweeper

# The spins' own random numbers come from the slots below this one.
_FIRST_SLOT = np.uint32(2**31)


class SwapCounts(NamedTuple):
    """The arrays follow the order in which the betas were given."""

    swap_rates: np.ndarray
    round_trips: int
    share_not_at_prior: float


class ExchangeState(NamedTuple):
    """Each array has the replicas as its first axis."""

    places: np.ndarray
    counts: np.ndarray
    attempts: np.ndarray


class Exchange:
    def __init__(
        self,
        context: RunContext,
        sweeper: Sweeper,
        storage: Storage,
        betas: np.ndarray,
        numbers: range,
        interval: int,
    ) -> None:
        self._backend, self._sweeper, self.interval = context.backend, sweeper, interval
        self._size, self._replicas = len(betas), (replicas := len(numbers))
        # The ladder's logic wants betas to increase.
        self._order = slice(None, None, 1 if betas[0] < betas[-1] else -1)
        self._parameters = storage.units._asdict() | {"gaps": np.diff(betas[self._order])}
        self._parameters["first"] = numbers.start
        self._kinds = storage.totals
        self._sweep = sweeper.exchanging_sweep(
            lambda: self._routine(routine.load("number", 0, (), INT64)), interval
        )
        if self._sweep is None:
            number = routine.parameter("number", (), INT64)
            self._kernel = context.backend.compile(self._routine(number))
        self._numbers = sweeper.empty(1, replicas, INT64)
        # Each lattice's rung, and then each rung's direction.
        places = np.append(np.arange(self._size), np.full(self._size, ladder.NOT_YET_AT_PRIOR))
        places = places.astype(INT32)[:, None].repeat(replicas, axis=1)
        self._places, self._next_places = sweeper.upload(places), sweeper.upload(places)
        self._next_counts = sweeper.empty(self._size, replicas, INT64)
        self.restart_counts()

    def _routine(self, number: Array) -> routine.Routine:
        size, order, kinds = self._size, self._order, self._kinds
        totals = routine.load("totals", 0, (kinds, size), INT64)
        rungs, directions = routine.load("places", 0, (2, size), INT32)
        levels = -Units.as_parameters().measure(totals).energy[order]
        chances = ladder.swap_chances(routine.parameter("gaps", (size - 1,), FLOAT64), levels)
        replica = routine.lane() + routine.parameter("first", (), INT64)
        stream = Stream(key_parameter(), replica, number, FLOAT64, _FIRST_SLOT)
        swaps = ladder.chosen_swaps(chances, stream.uniform((size - 1,), coarse=True), number)
        # Swaps undo themselves, so where each rung's lattice came from is also where it went.
        numbers = np.zeros_like(rungs) + np.arange(size, dtype=INT32)[order]
        moves, directions = ladder.exchanged((numbers, directions), swaps)
        directions, has_returned = ladder.updated_directions(directions)
        places = np.concatenate([np.take(moves[order], rungs, mode="clip"), directions])
        counts = routine.load("counts", 0, (size,), INT64)
        counts = counts + np.concatenate([swaps, has_returned.reshape(1)])
        next_counts = routine.store("next_counts", counts, INT64)
        stores = [routine.store("next_places", places, INT32), next_counts]
        return routine.Routine("ising_exchange", stores)

    @property
    def rungs(self) -> LaneArray:
        return self._places[: self._size]

    def restart_counts(self) -> None:
        # Each pair's swaps, and then the round trips.
        self._counts = self._sweeper.upload(np.zeros((self._size, self._replicas), INT64))
        self._attempts = np.zeros(self._size - 1, int)

    def download(self) -> ExchangeState:
        places, counts = (self._backend.download(each).T for each in (self._places, self._counts))
        attempts = np.tile(self._attempts // self._replicas, (self._replicas, 1))
        return ExchangeState(places, counts, attempts)

    def upload(self, state: ExchangeState) -> None:
        self._places = self._sweeper.upload(state.places.T)
        self._counts = self._sweeper.upload(state.counts.T)
        self._attempts = state.attempts.sum(axis=0)

    def sweep(self, key: np.ndarray, steps: range, totals: LaneArray) -> None:
        """Do as `Sweeper.sweep` does, with an attempt to swap after each interval."""
        parameters, interval = self._parameters | {"key": key}, self.interval
        for number in range(steps.start // interval + 1, steps.stop // interval + 1):
            self._attempts[number % 2 :: 2] += self._replicas
        if self._sweep is not None:
            arrays = self._arrays(totals) | {"number": self._numbers}
            self._sweep(key, steps, self.rungs, totals, ExchangeCall(arrays, parameters))
            return
        for first in range(steps.start - steps.start % interval, steps.stop, interval):
            piece = range(max(first, steps.start), min(first + interval, steps.stop))
            start, stop = ((end - steps.start) * self._kinds for end in (piece.start, piece.stop))
            self._sweeper.sweep(key, piece, self.rungs, totals[start:stop])
            if piece.stop % interval == 0:
                arrays = self._arrays(totals[stop - self._kinds : stop])
                number = piece.stop // interval
                self._kernel.launch(self._replicas, arrays, parameters | {"number": number})
                self._places, self._next_places = self._next_places, self._places
                self._counts, self._next_counts = self._next_counts, self._counts

    def _arrays(self, totals: LaneArray) -> dict[str, LaneArray]:
        arrays = {"totals": totals.reshape(-1, self._replicas)}
        arrays |= {"places": self._places, "next_places": self._next_places}
        return arrays | {"counts": self._counts, "next_counts": self._next_counts}

    def swap_counts(self) -> SwapCounts:
        counts = self._backend.download(self._counts).sum(axis=1)
        directions = self._backend.download(self._places)[self._size :]
        with np.errstate(invalid="ignore"):
            rates = counts[:-1] / self._attempts
        not_at_prior = float(np.mean(directions == ladder.NOT_YET_AT_PRIOR))
        return SwapCounts(rates[self._order], int(counts[-1]), not_at_prior)
