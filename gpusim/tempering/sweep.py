"""One sweep of one ladder: a local step on each rung, and then the swaps.

A lane holds a whole ladder, so a swap moves nothing between lanes. Rungs are each array's first
axis, from the prior to the posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from ..chains.posterior import Expect
from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import INT64
from ..compiler.ir.tree import Tree, map_leaves
from ..engine.accumulators import ErrorRecord, LogSum, ShiftedSums, Sum
from ..engine.random import Stream
from ..engine.stepper import StepIndex
from ..samplers.kernel import Kernel, Point, Transition, is_usable
from ..samplers.random import Random
from ..samplers.statistics import (
    TUNING_PREFIX,
    KernelStatistics,
    abstract_statistics,
    add_statistics,
    empty_statistics,
    step_statistics,
    with_draw,
    without_prefix,
)
from . import ladder
from .path import AnnealingPath, LogDensityTerms


class LadderState(NamedTuple):
    position: Array
    terms: LogDensityTerms
    heading: Array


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


class TemperingState(NamedTuple):
    replicas: LadderState
    counts: LadderCounters
    # Of the coldest rung's values, of what `expect` gives, and of its log-density.
    sums: tuple[ShiftedSums, ...]


class LadderSweep:
    def __init__(
        self,
        path: AnnealingPath,
        kernel: Kernel,
        expect: Expect | None,
        rungs: int,
        tuning: dict[str, np.ndarray],
        dtype: np.dtype,
    ) -> None:
        """`tuning` is an example of one rung's arguments."""
        self._path, self._kernel, self._expect, self._dtype = path, kernel, expect, dtype
        pairs, zero = rungs - 1, np.zeros((), INT64)
        one = empty_statistics(abstract_statistics(kernel, path.target(1.0), tuning, dtype), dtype)
        self.no_counts = LadderCounters(
            map_leaves(lambda leaf: np.broadcast_to(leaf, (pairs, *leaf.shape)).copy(), one),
            Sum.zero((pairs,), dtype),
            LogSum.empty(pairs, dtype),
            zero,
            zero,
            ErrorRecord(zero, np.zeros(path.space.size, dtype)),
        )

    def restart(self, state: TemperingState) -> TemperingState:
        sums = tuple(map(ShiftedSums.about, self.quantities(state.replicas)))
        return TemperingState(state.replicas, self.no_counts, sums)

    def quantities(self, replicas: LadderState) -> list[Array]:
        values, (base, level) = self._path.values(replicas.position[-1]), replicas.terms
        return [values, *([self._expect(values)] if self._expect else []), base[-1] + level[-1]]

    def step(
        self, state: TemperingState, tick: StepIndex, given: dict[str, Array]
    ) -> tuple[TemperingState, Array]:
        """The record is the coldest rung's values, and then its log-density."""
        stream, old = Stream(given["key"], tick.lane, tick.step, self._dtype), state.counts
        replicas, moves, failures = self._explore(state.replicas, old.failures, stream, given)
        levels, gaps = replicas.terms.level, given["gaps"]
        chances = ladder.swap_chances(gaps, levels)
        swaps = ladder.chosen_swaps(chances, stream.uniform(gaps.shape, coarse=True), tick.step)
        replicas = ladder.exchanged(replicas, swaps)
        heading, has_returned = ladder.updated_directions(replicas.heading)
        counts = LadderCounters(
            add_statistics(old.local, moves),
            old.chances.plus(chances),
            old.weights.plus(gaps * levels[:-1]),
            old.possible + (levels[0] > -math.inf),
            old.round_trips + has_returned,
            failures,
        )
        quantities = self.quantities(replicas)
        sums = with_draw(state.sums, quantities, tick.is_kept)
        record = np.concatenate([quantities[0], quantities[-1].reshape(1)])
        return TemperingState(replicas._replace(heading=heading), counts, sums), record

    def _explore(
        self, replicas: LadderState, failures: ErrorRecord, stream: Stream, given: dict[str, Array]
    ) -> tuple[LadderState, Transition, ErrorRecord]:
        """The hottest rung takes a fresh draw from the prior, and the others the kernel's step."""
        path = self._path
        fresh = path.draw(stream)
        base, level = path.terms(fresh)
        hottest = (fresh, LogDensityTerms(base, np.where(is_usable(level), level, -math.inf)))
        tunings = without_prefix(TUNING_PREFIX, given)

        def move(inner: Stream, trip: Array, failures: ErrorRecord) -> tuple[ErrorRecord, Tree]:
            beta, position, terms = _row((given["betas"], *replicas[:2]), trip + 1)
            point = Point(position, terms.base + beta * terms.level, None, terms)
            found = self._kernel.step(point, path.target(beta), Random(inner), _row(tunings, trip))
            if not isinstance(found.point.extra, LogDensityTerms):
                raise TypeError(
                    f"{type(self._kernel).__name__}.step must return a whole point, either the one "
                    "it was given or one from the target"
                )
            tried = found.point if found.proposal is None else found.proposal
            moved = (found.point.position, found.point.extra)
            return failures.noting(~is_usable(tried.log_density), tried.position), (
                moved,
                step_statistics(found),
            )

        failures, (others, figures) = stream.stacking_loop(
            len(given["gaps"]), move, failures.noting(~is_usable(level), fresh)
        )
        position, terms = map_leaves(lambda a, b: np.concatenate([a[None], b]), hottest, others)
        moves = Transition(Point(position, None), figures.pop("accepted"), None, figures)
        return LadderState(position, terms, replicas.heading), moves, failures


def _row(tree: Tree, index: Array) -> Tree:
    return map_leaves(lambda leaf: np.take(leaf, index, axis=0, mode="clip"), tree)
