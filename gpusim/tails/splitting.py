"""A tail probability's final stage may average independent replicates of splitting.

The levels and the moves are those of an earlier subset simulation and do not adapt, so each
replicate is unbiased (Del Moral, 2004, "Feynman-Kac Formulae") and their spread is an honest error.
Every step of every chain counts towards a level's probability, as in Dau and Chopin (2022), "Waste-
free sequential Monte Carlo".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine.random import StreamDomain
from ..estimators.driver import Stopping
from .exceedance import ThresholdGroup
from .limit_state import TailProblem
from .replicates import FEWEST_REPLICATES, Replication
from .subset_chains import FailedAt, SubsetChains, SubsetTuning, systematic_resample
from .subset_simulation import IntermediateThreshold

_STEPS = 16
_MOST_CHAINS, _FEWEST_CHAINS = 1024, 8
_MOST_HELD_SCORES = 2**21
_AT_ONCE = 8
_PASSES_ON_A_PLATEAU = 64
_MOST_END_SCORES = 2**20


def cost_of_splitting(log_probability: float) -> float:
    """Return the rough relative variance that one evaluation buys, to set beside a proposal's."""
    return 10 * log_probability**2


class _Replicator(NamedTuple):
    subset_chains: SubsetChains
    intermediates: list[IntermediateThreshold]
    steps: list[int]
    chains: int
    thresholds: np.ndarray

    def replicates(self, count: int, first_step: int) -> tuple[np.ndarray, int]:
        """Return the log of each one's estimate for each threshold, and the next unused step."""
        subset_chains, shape, logs = self.subset_chains, (count, self.chains), np.zeros(count)
        level, scale = None, self.intermediates[0].tuning.scale
        tuning = SubsetTuning.even(subset_chains.dimension, 1)._replace(scale=scale)
        subset_chains.steps_taken = first_step
        subset_chains.start(count * self.chains)
        for intermediate, steps in zip(self.intermediates, self.steps, strict=True):
            subset_chains.walk(
                steps,
                level,
                tuning,
                next_level=intermediate.level,
                next_scale=intermediate.tuning.scale,
                domain=StreamDomain.SPLITTING,
            )
            passes = subset_chains.passes.reshape(shape)
            with np.errstate(divide="ignore"):
                logs += np.log(passes.mean(axis=1) / steps)
            # A replicate that has died out counts as zero, and its chains idle on.
            passes[~passes.any(axis=1)] = 1
            offsets = subset_chains.spares.reshape(shape)[:, :1]
            chosen = systematic_resample(passes, offsets)
            scores, values = subset_chains.passed_points
            scores = subset_chains.rescaled(
                scores[:, chosen], tuning.scale, intermediate.tuning.scale
            )
            subset_chains.start(count * self.chains, (scores, values[chosen]))
            level, tuning = intermediate.level, intermediate.tuning
        if len(self.thresholds) == 1:
            return logs[:, None], subset_chains.steps_taken
        subset_chains.walk(_STEPS, level, tuning, domain=StreamDomain.SPLITTING)
        shares = (subset_chains.values.reshape(*shape, 1) > self.thresholds).mean(axis=1)
        with np.errstate(divide="ignore"):
            return logs[:, None] + np.log(shares), subset_chains.steps_taken

    def _ends(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and values of evenly spaced chains, by (..., replicate, chain)."""
        scores, values = self.subset_chains.points
        most = min(max(_MOST_END_SCORES // (FEWEST_REPLICATES * len(scores)), 8), 256)
        kept = np.arange(len(values)).reshape(count, -1)[:, :: -(-self.chains // most)]
        return scores[:, kept], values[kept]

    def batches(
        self, numbers: range, size: int, total: int, first_step: int, with_ends: int
    ) -> Iterator[Any]:
        """Yield `replicates` for these batches of a size, out of so many replicates in all.

        The batches that hold the first `with_ends` replicates also give their `_ends`.
        """
        steps = sum(self.steps) + _STEPS * (len(self.thresholds) > 1)
        try:
            for number in numbers:
                count = min(size, total - number * size)
                batch = self.replicates(count, first_step + number * steps)
                yield *batch, (self._ends(count),) if number * size < with_ends else ()
        except FailedAt as failure:
            # A worker reports it in turn, since a run that stops in time never meets it.
            yield failure


@dataclass
class SplittingState:
    # Each replicate has a row, with the log of its estimate for each threshold.
    logs: np.ndarray
    # This is the first step whose random numbers are unused.
    next_step: int
    # Each of the first batches has the scores and values at which some of its chains ended.
    ends: tuple[tuple[np.ndarray, np.ndarray], ...] = ()


class Splitting(Replication[SplittingState]):
    method = "subset"

    def __init__(
        self,
        problem: TailProblem,
        subset_chains: SubsetChains,
        intermediates: list[IntermediateThreshold],
        thresholds: np.ndarray,
        budget: int,
    ) -> None:
        """The intermediate thresholds end at the first of the thresholds."""
        self._problem = problem
        self._subset_chains = subset_chains
        self._thresholds = thresholds
        self._intermediates, self._budget = intermediates, budget
        each = budget // (FEWEST_REPLICATES * _STEPS * (len(self._intermediates) + 1))
        most = problem.effort.particles // 4 if problem.is_costly else _MOST_CHAINS
        self._chains = max(min(each, most, _MOST_CHAINS), _FEWEST_CHAINS)
        self._steps, level = [], None
        for step in intermediates:
            # A step that only narrows the scores keeps every chain, however small its share.
            needed = _PASSES_ON_A_PLATEAU / (step.share * _MOST_CHAINS) * (step.level != level)
            self._steps.append(min(max(_STEPS, math.ceil(needed)), 2**14))
            level = step.level
        self.log_unit = sum(math.log(each.share) for each in self._intermediates)
        self._cost = self._chains * (sum(self._steps) + _STEPS * (len(thresholds) > 1))

    @property
    def is_affordable(self) -> bool:
        return 2 * self._cost <= self._budget

    def run(self, stopping: Stopping) -> ThresholdGroup:
        problem, no_logs = self._problem, np.empty((0, len(self._thresholds)))
        state = SplittingState(no_logs, self._subset_chains.steps_taken)
        label, searched = ("splitting", self._thresholds, self._chains), problem.evaluations
        budget = self._budget // self._cost * self._cost
        state = self._replicate(problem.context, stopping, state, label, budget, problem.pilots)
        # Wherever and whenever the replicates ran, a later search goes on from here.
        problem.evaluations, self._subset_chains.steps_taken = searched, state.next_step
        problem.count_final(len(state.logs) * self._cost)
        return self._concluded(state)._replace(draws=state)

    def _evaluations(self, state: SplittingState, count: int) -> int:
        return count * self._cost

    def _resumed(self, fresh: SplittingState, saved: SplittingState) -> SplittingState:
        return SplittingState(saved.logs, max(fresh.next_step, saved.next_step), saved.ends)

    def _later_states(self, state: SplittingState) -> Iterator[SplittingState]:
        problem, replicates = self._problem, self._budget // self._cost - len(state.logs)
        size = min(max(_MOST_HELD_SCORES // (problem.dimension * self._chains), 1), _AT_ONCE)
        work = _Replicator(
            self._subset_chains, self._intermediates, self._steps, self._chains, self._thresholds
        )
        batches = problem.context.executor_for(work).stream(
            work.batches,
            range(-(-replicates // size)),
            size,
            replicates,
            state.next_step,
            FEWEST_REPLICATES - len(state.logs) if state.ends or not len(state.logs) else 0,
            cost=lambda numbers: len(numbers) * size * self._cost,
        )
        for batch in batches:
            if isinstance(batch, FailedAt):
                raise problem.failure_at_scores(batch.args[0])
            state = SplittingState(
                np.vstack([state.logs, batch[0]]), batch[1], state.ends + batch[2]
            )
            yield state
