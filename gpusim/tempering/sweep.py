"""One sweep of a ladder takes a local step on each rung, and then makes the swaps.

A lane holds a whole ladder, so a swap moves nothing between lanes. Rungs are each array's first
axis, from the prior to the posterior.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..chains.posterior import Expect, observed, observed_shapes
from ..chains.program import LaneState, StepOutput
from ..chains.rounds import TunedChain
from ..compiler import INT64, Array, Tree, map_leaves
from ..diagnostics.batch_moments import BatchMoments
from ..engine.accumulators import ErrorRecord, LogSum, Sum
from ..engine.random import Stream
from ..engine.stepper import StepIndex
from ..samplers import statistics as stats
from ..samplers.kernel import Kernel, Point, Tuning, is_usable
from ..samplers.random import Random
from ..samplers.selection import SmoothnessCheck
from ..samplers.statistics import TUNING_PREFIX, KernelStatistics
from . import ladder
from .path import AnnealingPath, LogDensityTerms


class LadderState(NamedTuple):
    position: Array
    terms: LogDensityTerms
    direction: Array


class LadderCounters(NamedTuple):
    # For each rung but the prior's.
    local: KernelStatistics
    # For each pair of neighbours, offered a swap or not.
    chances: Sum
    weights: LogSum
    # The draws from the prior whose likelihood is not zero.
    possible: Array
    round_trips: Array
    # Of a likelihood of NaN or +inf.
    failures: ErrorRecord


class SweepCounts(NamedTuple):
    """This counts what the ladders did in some sweeps. They are each array's last axis."""

    sweeps: int
    counts: LadderCounters

    def by_rung(self) -> list[dict[str, np.ndarray]]:
        """Return the totals of the kernel's statistics, for each rung but the prior's."""
        totals = stats.statistic_totals(self.counts.local)
        rungs = range(totals["accepted"].shape[1])
        return [{name: each[:, rung] for name, each in totals.items()} for rung in rungs]

    def swap_rates(self, *, when_possible: bool = False) -> np.ndarray:
        swaps = self.sweeps * len(self.counts.possible)
        possible = self.counts.possible.sum() if when_possible else swaps
        return rates_of_swaps(self.counts.chances.total().sum(axis=-1), swaps, possible)


def rates_of_swaps(chances: np.ndarray, swaps: int, possible: float) -> np.ndarray:
    """Return each pair's rate, from its total chance in so many swaps.

    No spacing could help a draw of zero likelihood to swap, so the hottest pair may count only the
    `possible` ones.
    """
    tries = np.append(possible, np.full(len(chances) - 1, swaps))
    return np.where(tries > 0, chances / np.maximum(tries, 1), 1)


class RungCounts(NamedTuple):
    """These go with a rung's statistics in warm-up. The last two are those of the whole ladder."""

    # This sums the chances of a swap with the next hotter rung.
    chances: Array
    possible: Array
    failures: Array


def tuned_rungs(lane: LaneState) -> TunedChain:
    """Return what adaptation reads of a ladder, for each rung but the prior's."""
    counters, chances = lane.counters, lane.counters.chances.total()
    whole = (
        np.broadcast_to(n, chances.shape) for n in (counters.possible, counters.failures.number)
    )
    return TunedChain(lane.chain.position[1:], counters.local, RungCounts(chances, *whole))


class Settling(NamedTuple):
    """This is what the latest sweeps showed, while warm-up waits for the ladders to settle."""

    # This share of the replicas had yet to visit the prior after them.
    not_at_prior: float
    counts: SweepCounts | None = None
    moments: BatchMoments | None = None


@dataclass
class TemperingState:
    betas: np.ndarray
    # Each rung but the prior's has a tuning.
    tunings: list[Tuning]
    # Rungs may still be added at these shares of warm-up.
    growth_due: list[float]
    smoothness: SmoothnessCheck | None
    # The fallback kernel took over at this sweep, unless it is zero.
    fallback_from: int = 0
    settling: Settling | None = None
    # Whether warm-up gave up before the ladders stopped drifting.
    is_drifting: bool = False
    # Each batch of draws leaves its counts.
    batches: list[SweepCounts] = field(default_factory=list)
    # After so many draws, this share of the replicas had yet to visit the prior.
    not_at_prior: list[tuple[int, float]] = field(default_factory=list)
    # The likelihood was NaN or +inf here, if the user should know of such a point.
    invalid_values: np.ndarray | None = None


class LadderSweep:
    """This is the `LaneTransition` of tempering. It observes and records the coldest rung."""

    def __init__(
        self,
        path: AnnealingPath,
        kernel: Kernel,
        expect: Expect | None,
        tunings: list[Tuning],
        dtype: np.dtype,
    ) -> None:
        self._path = path
        self._kernel = kernel
        self._expect = expect
        pairs, size, zero = len(tunings), path.space.size, np.zeros((), INT64)
        one = stats.empty_statistics(kernel, path.target(1.0), tunings[0], dtype)
        local = map_leaves(lambda leaf: np.broadcast_to(leaf, (pairs, *leaf.shape)).copy(), one)
        chances, weights = Sum.empty((pairs,), dtype), LogSum.empty(pairs, dtype)
        failures = ErrorRecord.empty(np.zeros(size, dtype))
        self.empty_counters = LadderCounters(local, chances, weights, zero, zero, failures)
        self.observed_shapes = observed_shapes(size, expect)
        # A record holds the values, and then the log-density.
        self.record_size = size + 1

    def shifts(self, chain: LadderState) -> list[Array]:
        base, level = chain.terms
        return observed(self._path.values(chain.position[-1]), self._expect, base[-1] + level[-1])

    def step(
        self,
        chain: LadderState,
        counters: LadderCounters,
        stream: Stream,
        index: StepIndex,
        parameters: dict[str, Array],
    ) -> StepOutput:
        chain, statistics, failures = self._explore(chain, counters.failures, stream, parameters)
        levels, gaps = chain.terms.level, parameters["gaps"]
        chances = ladder.swap_chances(gaps, levels)
        swaps = ladder.chosen_swaps(chances, stream.uniform(gaps.shape, coarse=True), index.step)
        chain = ladder.exchanged(chain, swaps)
        direction, has_returned = ladder.updated_directions(chain.direction)
        if self._expect is not None:
            coldest = chain.position[-1]
            failures = failures.add(self._expect.fails(self._path.values(coldest)), coldest)
        counters = LadderCounters(
            stats.add_statistics(counters.local, statistics),
            counters.chances.add(chances),
            counters.weights.add(gaps * levels[:-1]),
            counters.possible + (levels[0] > -math.inf),
            counters.round_trips + has_returned,
            failures,
        )
        quantities = self.shifts(chain)
        record = np.concatenate([quantities[0], quantities[-1].reshape(1)])
        return StepOutput(chain._replace(direction=direction), counters, quantities, record)

    def _explore(
        self,
        replicas: LadderState,
        failures: ErrorRecord,
        stream: Stream,
        parameters: dict[str, Array],
    ) -> tuple[LadderState, dict[str, Array], ErrorRecord]:
        """The hottest rung takes a fresh draw from the prior, and the others the kernel's step."""
        path = self._path
        fresh = path.draw(stream)
        base, level = path.terms(fresh)
        hottest = (fresh, LogDensityTerms(base, np.where(is_usable(level), level, -math.inf)))
        tunings = stats.without_prefix(TUNING_PREFIX, parameters)

        def move(inner: Stream, trip: Array) -> Tree:
            beta, position, terms = _row((parameters["betas"], *replicas[:2]), trip + 1)
            point = Point(position, terms.base + beta * terms.level, None, terms)
            tuning = _row(tunings, trip)
            outcome = self._kernel.step(point, path.target(beta), Random(inner), tuning)
            if not isinstance(outcome.point.extra, LogDensityTerms):
                raise TypeError(
                    f"{type(self._kernel).__name__}.step must return a whole point, either the one "
                    "it was given or one from the target"
                )
            tried = outcome.point if outcome.proposal is None else outcome.proposal
            moved = (outcome.point.position, outcome.point.extra)
            attempt = ~is_usable(tried.log_density), tried.position
            return moved, stats.step_statistics(outcome), attempt

        others, statistics, attempts = stream.mapping_loop(len(parameters["gaps"]), move)
        failures = failures.add(~is_usable(level), fresh).add_rows(*attempts)
        position, terms = map_leaves(lambda a, b: np.concatenate([a[None], b]), hottest, others)
        return LadderState(position, terms, replicas.direction), statistics, failures


def _row(tree: Tree, index: Array) -> Tree:
    return map_leaves(lambda leaf: np.take(leaf, index, axis=0, mode="clip"), tree)
