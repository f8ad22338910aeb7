"""The final stage of a tail probability, from independent replicates of splitting.

The levels and the moves are those of an earlier climb and do not adapt, so each replicate is
unbiased (Del Moral, 2004, "Feynman-Kac Formulae") and their spread is an honest error. Every step
of every chain counts towards a level's probability, as in Dau and Chopin (2022), "Waste-free
sequential Monte Carlo".
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.dask_executor import TASK_SECONDS
from ..engine.executor import LaunchSizer
from ..engine.random import StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import SkewedInterval, StudentInterval, skewness_of_mean
from ..estimators.driver import Stopping
from .exceedance import ThresholdGroup
from .limit_state import TailProblem
from .subset_simulation import (
    FailedAt,
    IntermediateThreshold,
    SubsetChains,
    SubsetSimulation,
    SubsetTuning,
    systematic_resample,
)

_STEPS = 16
_MOST_CHAINS, _FEWEST_CHAINS = 1024, 8
_MOST_HELD_SCORES = 2**21
_AT_ONCE = 8
_FEWEST_REPLICATES = 32
# Replicates are skewed, the more so the more they vary. Their mean is near normal once there are
# this many for each unit of relative variance.
_REPLICATES_PER_VARIANCE = 200
_PASSES_ON_A_PLATEAU = 64


def cost_of_splitting(log_probability: float) -> float:
    """Roughly the relative variance that one evaluation buys, to set beside a proposal's."""
    return 10 * log_probability**2


class _Replicator(NamedTuple):
    walkers: SubsetChains
    rungs: list[IntermediateThreshold]
    steps: list[int]
    chains: int
    thresholds: np.ndarray

    def replicates(self, count: int, first_step: int) -> tuple[np.ndarray, int]:
        """The log of each one's estimate for each threshold, and the next unused step."""
        walkers, shape, logs = self.walkers, (count, self.chains), np.zeros(count)
        level, tuning = None, SubsetTuning.even(walkers.dimension, 1)
        walkers.steps_taken = first_step
        walkers.start(count * self.chains)
        for rung, steps in zip(self.rungs, self.steps, strict=True):
            walkers.walk(
                steps, level, tuning, next_level=rung.level, purpose=StreamDomain.SPLITTING
            )
            passes = walkers.passes.reshape(shape)
            with np.errstate(divide="ignore"):
                logs += np.log(passes.mean(axis=1) / steps)
            # A replicate that has died out counts as zero, and its chains idle on.
            passes[~passes.any(axis=1)] = 1
            chosen = systematic_resample(passes, walkers.spares.reshape(shape)[:, :1])
            scores, values = walkers.passed_points
            walkers.start(count * self.chains, (scores[:, chosen], values[chosen]))
            level, tuning = rung.level, rung.tuning
        if len(self.thresholds) == 1:
            return logs[:, None], walkers.steps_taken
        walkers.walk(_STEPS, level, tuning, purpose=StreamDomain.SPLITTING)
        shares = (walkers.values.reshape(*shape, 1) > self.thresholds).mean(axis=1)
        with np.errstate(divide="ignore"):
            return logs[:, None] + np.log(shares), walkers.steps_taken

    def several(self, batches: list[tuple[int, int]]) -> tuple[list, np.ndarray | None]:
        """On a worker: those before any failure, which a run that stops in time never meets."""
        found = []
        try:
            for batch in batches:
                found.append(self.replicates(*batch))
        except FailedAt as failure:
            return found, failure.args[0]
        return found, None


class Splitting:
    def __init__(
        self, problem: TailProblem, climb: SubsetSimulation, thresholds: np.ndarray, budget: int
    ) -> None:
        """The climb has just reached the first of the thresholds."""
        self._problem, self._walkers, self._thresholds = problem, climb.walkers, thresholds
        self._rungs, self._budget = list(climb.rungs), budget
        each = budget // (_FEWEST_REPLICATES * _STEPS * (len(self._rungs) + 1))
        self._chains = max(min(each, _MOST_CHAINS), _FEWEST_CHAINS)
        self._steps = [
            min(max(_STEPS, math.ceil(_PASSES_ON_A_PLATEAU / (rung.share * _MOST_CHAINS))), 2**14)
            for rung in self._rungs
        ]
        self._cost = self._chains * (sum(self._steps) + _STEPS * (len(thresholds) > 1))

    @property
    def is_affordable(self) -> bool:
        return 2 * self._cost <= self._budget

    def run(self, stopping: Stopping) -> ThresholdGroup:
        problem, job, most = self._problem, self._problem.job, self._budget // self._cost
        self._logs = np.empty((0, len(self._thresholds)))
        self._next_step = self._walkers.steps_taken
        searched = problem.evaluations

        def state() -> tuple[int, dict]:
            return len(self._logs) * self._cost, {"logs": self._logs, "next_step": self._next_step}

        def is_done() -> bool:
            if len(self._logs) < _FEWEST_REPLICATES or not stopping.has_tolerance:
                return False
            band = self._band(self._logs)
            ratio = stopping.shortfall(band.values, band.stderrs)
            job.expect(int(min(max(ratio**2, 1.1) * len(self._logs), most)) * self._cost)
            return band.is_settled and ratio <= 1

        with (
            job.running(most * self._cost, "samples"),
            job.showing(lambda _: self._history()),
            job.stage(
                ("splitting", self._thresholds, self._chains), state, problem.pilots
            ) as saved,
        ):
            if saved is not None:
                self._logs = saved["logs"]
                self._next_step = max(self._next_step, saved["next_step"])
            for logs, next_step in () if is_done() else self._batches(most - len(self._logs)):
                self._logs, self._next_step = np.vstack([self._logs, logs]), next_step
                if is_done():
                    break
        if len(self._logs) < 2:
            raise KeyboardInterrupt
        # Wherever and whenever the replicates ran, a later search goes on from here.
        problem.evaluations, self._walkers.steps_taken = searched, self._next_step
        problem.count_final(len(self._logs) * self._cost)
        return self._band(self._logs)._replace(history=self._history())

    def _batches(self, replicates: int) -> Iterator[tuple[np.ndarray, int]]:
        """The logs of a few replicates at a time, each with the step that the next begin at."""
        problem, job = self._problem, self._problem.job
        at_once = min(max(_MOST_HELD_SCORES // (problem.dimension * self._chains), 1), _AT_ONCE)
        counts = (min(at_once, replicates - done) for done in range(0, replicates, at_once))
        batches = zip(counts, itertools.count(self._next_step, self._cost // self._chains))
        work = _Replicator(self._walkers, self._rungs, self._steps, self._chains, self._thresholds)
        if (shared := job.shared(work)) is None:
            try:
                yield from itertools.starmap(work.replicates, batches)
            except KeyboardInterrupt:
                job.interrupted = True
            return
        pacer = LaunchSizer(job, TASK_SECONDS)
        calls = (
            ([first, *itertools.islice(batches, pacer.work // (at_once * self._cost))],)
            for first in batches
        )
        for several, failure in shared.in_order("several", calls):
            pacer.took(spent := sum(len(logs) for logs, _ in several) * self._cost, shared.seconds)
            job.advance(spent)
            yield from several
            if failure is not None:
                raise problem.failure_at_scores(failure)

    def _history(self) -> ConvergenceTrace | None:
        total = len(self._logs)
        counts = [2**each for each in range(2, (total - 1).bit_length())] + [total] * (total > 1)
        bands = [self._band(self._logs[:count]) for count in counts]
        rows = [(b.evaluations, *np.exp(b.log_unit) * np.array(b[:2])) for b in bands]
        return ConvergenceTrace.of(rows) if rows else None

    def _band(self, logs: np.ndarray) -> ThresholdGroup:
        count, unit = len(logs), sum(math.log(rung.share) for rung in self._rungs)
        estimates = np.exp(logs - unit)
        means, variances = estimates.mean(axis=0), estimates.var(axis=0, ddof=1)
        # If none got there, the climb's own guess stands for what may have been missed.
        stderrs = np.where(means > 0, np.sqrt(variances / count), 1)
        is_settled = count >= _FEWEST_REPLICATES and bool(
            np.all(_REPLICATES_PER_VARIANCE * variances < count * means**2)
        )
        doubts = [
            f"{count:,} replicates of splitting are too few for how much they vary, so the "
            "standard error cannot be trusted; raise n"
        ]
        skewness = float(skewness_of_mean(estimates.T).max())
        interval = SkewedInterval(StudentInterval(count - 1, 0.0), skewness)
        return ThresholdGroup(
            means,
            stderrs,
            unit,
            interval,
            "subset",
            count * self._cost,
            [] if is_settled else doubts,
            is_settled,
        )
