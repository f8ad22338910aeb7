"""A design is a set of points that is spread more evenly than chance would, as strata are.

Independent randomisations of it, its replicates, give the error. Each point on its own is uniform,
so a run that stops anywhere is unbiased.
"""

import abc
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...compiler import INT64, UINT32, Array, argument, as_tracer, quotient, rows_at
from ...engine import checks
from ...engine.averaging import SamplingSchedule
from ...engine.context import RunContext
from ...engine.random import Stream, StreamDomain, key_for
from .options import Stratified

FEWEST_REPLICATES = 8
_FIRST_CHECK = 2**14


class Placed(NamedTuple):
    # A standard normal score for each input.
    scores: Array | None
    # What the point counts for, if points are not all alike.
    weight: Array | None = None


class Design(abc.ABC):
    """Each replicate is a row of sets of `set_size` points, randomised afresh for each set."""

    def __init__(
        self, context: RunContext, dimension: int, schedule: SamplingSchedule, set_size: int
    ) -> None:
        self.dimension, self.schedule, self.set_size = dimension, schedule, set_size
        self._key = key_for(context.seed, StreamDomain.SCRAMBLING)

    def place(self, stream: Stream) -> Placed:
        position, replicate = _divided(stream.sample_index, self.schedule.replicates)
        number, member = _divided(position, self.set_size)
        shared = Stream(as_tracer(self._key), replicate, number, stream.dtype)
        return self._place(member.astype(UINT32), shared, stream)

    @abc.abstractmethod
    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        """`shared` gives the same numbers to all members of a set."""


def _divided(index: Array, size: int) -> tuple[Array, Array]:
    if size & (size - 1) == 0:
        return index >> argument(size.bit_length() - 1, INT64), index & argument(size - 1, INT64)
    return quotient_and_rest(index, argument(size, INT64))


def quotient_and_rest(dividend: Array, divisor: Array) -> tuple[Array, Array]:
    whole = quotient(dividend, divisor)
    return whole, dividend - whole * divisor


def schedule_of(budget: int, replicates: int, fewest_each: int, name: str) -> SamplingSchedule:
    """Return whole rounds of the replicates, checked where sets of a power of two are complete."""
    if budget < replicates * fewest_each:
        raise ValueError(
            f"n is too small for {name}, which needs {replicates} replicates of at least "
            f"{fewest_each:,} points, and has {budget:,} points left to place"
        )
    first = max(_FIRST_CHECK, replicates << (fewest_each - 1).bit_length())
    return SamplingSchedule(budget - budget % replicates, replicates=replicates, doubles_from=first)


def score_in_cell(cell: Array, cells: Array, stream: Stream) -> Array:
    """Return the normal score of a uniform point in one of `cells` equal parts of (0, 1).

    It is measured from the nearer end, so that both tails are finely resolved.
    """
    from_top = cells - 1 - cell
    nearer = np.minimum(cell, from_top).astype(stream.dtype) + stream.uniform(cell.shape)
    score = special.ndtri(nearer / cells.astype(stream.dtype))
    return np.where(from_top < cell, -score, score)


def mixed(word: Array) -> Array:
    """Return MurmurHash3's finaliser of 32-bit words, in which each bit moves all others."""
    word = (word ^ (word >> 16)) * 0x85EBCA6B
    word = (word ^ (word >> 13)) * 0xC2B2AE35
    return word ^ (word >> 16)


def below(word: Array, bound: Array) -> Array:
    """Return a uniform word as a uniform whole number under `bound`."""
    return (word.astype(INT64) * bound.astype(INT64) >> 32).astype(UINT32)


_MOST_REPLICATES = 128
_LARGEST_SET = 2**30
_SHUFFLE_ROUNDS = 3
# Neyman's rule needs points to spare, and a pilot may wrongly find a stratum flat.
_POINTS_PER_NEYMAN_STRATUM = 8
_PROPORTIONAL_SHARE = 0.1


class _Shuffled(Design):
    """This design deals the members of a set out to as many cells, in a random order."""

    def __init__(
        self,
        context: RunContext,
        dimension: int,
        budget: int,
        may_stop: bool,
        fewest: int,
        name: str,
    ) -> None:
        # A set is rounded down to a rectangle, which must still hold the fewest points.
        fewest += 1 << fewest.bit_length() // 2 if fewest & (fewest - 1) else 0
        affordable = 1 << max(budget // max(fewest, 64), 1).bit_length() - 1
        replicates = min(max(affordable, FEWEST_REPLICATES), _MOST_REPLICATES)
        schedule = schedule_of(budget, replicates, fewest, name)
        most = min(budget, schedule.doubles_from or budget) if may_stop else budget
        size = min(most // replicates, _LARGEST_SET)
        self._low_bits = (size.bit_length() - 1) // 2
        size = size >> self._low_bits << self._low_bits
        whole = budget - budget % (size * replicates)
        super().__init__(context, dimension, schedule._replace(budget=whole), size)

    def _cells(self, member: Array, shared: Stream, count: int) -> Array:
        """Return the member's cell under each of `count` independent permutations of the set.

        A Feistel network on the sides of a rectangle: Black and Rogaway (2002), "Ciphers with
        arbitrary finite domains".
        """
        sizes = (self._low_bits, self.set_size >> self._low_bits)
        bits, rows = (argument(n, UINT32) for n in sizes)
        mask = argument(2**self._low_bits - 1, UINT32)
        low, high = member & mask, member >> bits
        for first, second in shared.words(2 * _SHUFFLE_ROUNDS * count).reshape(-1, 2, count):
            low = (low + mixed(high ^ first)) & mask
            high = high + below(mixed(low ^ second), rows)
            high = np.where(high >= rows, high - rows, high)
        return (high << bits | low).astype(INT64)


class LatinHypercubeDesign(_Shuffled):
    def __init__(self, context: RunContext, dimension: int, budget: int, may_stop: bool) -> None:
        super().__init__(context, dimension, budget, may_stop, 2, "latin_hypercube")

    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        cells = self._cells(member, shared, self.dimension)
        return Placed(score_in_cell(cells, argument(self.set_size, INT64), own))


class Strata:
    """These are slices of equal probability through the space of scores."""

    def __init__(self, options: Stratified, dimension: int) -> None:
        self._counts, self._dimension = options._counts, dimension
        self.count, self.is_neyman = math.prod(self._counts), options.allocation == "neyman"
        if len(self._counts) > dimension:
            raise ValueError(f"strata has {len(self._counts)} counts, for {dimension} inputs")
        self._axes = None
        if options.direction is not None:
            rows = np.atleast_2d(checks.finite_array("direction", options.direction))
            if rows.shape != (len(self._counts), dimension):
                raise ValueError(
                    f"direction must have a row of {dimension} numbers for each count in strata, "
                    f"and has shape {rows.shape}"
                )
            if np.linalg.matrix_rank(rows) < len(rows):
                raise ValueError("the rows of direction must be independent, and not zero")
            self._axes = np.linalg.qr(rows.T)[0].T

    def scores_in(self, stratum: Array, stream: Stream) -> Array:
        cut = []
        for count in (argument(count, INT64) for count in self._counts):
            stratum, cell = quotient_and_rest(stratum, count)
            cut.append(score_in_cell(cell, count, stream))
        if self._axes is None:
            rest = self._dimension - len(cut)
            return np.hstack([*cut, stream.normal((rest,))]) if rest else np.stack(cut)
        free, axes = stream.normal((self._dimension,)), argument(self._axes, stream.dtype)
        return free + (np.stack(cut) - axes @ free) @ axes


class StratifiedDesign(_Shuffled):
    def __init__(
        self, context: RunContext, dimension: int, budget: int, may_stop: bool, strata: Strata
    ) -> None:
        fewest = strata.count * (_POINTS_PER_NEYMAN_STRATUM if strata.is_neyman else 1)
        super().__init__(context, dimension, budget, may_stop, fewest, f"{strata.count:,} strata")
        self._strata = strata
        self.allocate(np.ones(strata.count))

    def allocate(self, spreads: np.ndarray) -> None:
        """Give each stratum one point of a set, and share the rest out by these deviations."""
        count = self._strata.count
        shares = spreads / spreads.sum() if spreads.any() else np.full(count, 1 / count)
        shares = (1 - _PROPORTIONAL_SHARE) * shares + _PROPORTIONAL_SHARE / count
        spare = np.rint(np.cumsum(shares) * (self.set_size - count))
        self._ends = spare.astype(INT64) + np.arange(1, count + 1)

    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        stratum = np.searchsorted(self._ends, self._cells(member, shared, 1)[0], "right")
        weights = self.set_size / (self._strata.count * np.diff(self._ends, prepend=0))
        return Placed(self._strata.scores_in(stratum, own), rows_at(weights, stratum, own.dtype))
