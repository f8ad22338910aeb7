"""A splitting estimate is the mean of independent replicates, whose spread gives its error."""

import abc
from collections.abc import Iterator
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine.context import RunContext
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import SkewedInterval, StudentInterval, skewness_of_mean
from ..estimators.driver import Stopping
from .exceedance import ThresholdGroup

FEWEST_REPLICATES = 32
# Replicates are skewed, the more so the more they vary. Their mean is near normal once there are
# this many for each unit of relative variance.
_REPLICATES_PER_VARIANCE = 200


class HasLogs(Protocol):
    # Each replicate has a row, with the log of its estimate for each threshold.
    logs: np.ndarray


Finished = TypeVar("Finished", bound=HasLogs)


class Replication(abc.ABC, Generic[Finished]):
    """This adds replicates until the tolerance is met. A state holds those that are finished."""

    method: str
    fewest_replicates = FEWEST_REPLICATES
    # The estimates are in units of the exponential of this, which is a guess at them.
    log_unit: float

    @abc.abstractmethod
    def _later_states(self, state: Finished) -> Iterator[Finished]:
        """Yield the state after each further batch, for as long as the budget lasts."""

    @abc.abstractmethod
    def _evaluations(self, state: Finished, count: int) -> int:
        """Return the evaluations of the first so many replicates."""

    def _resumed(self, fresh: Finished, saved: Finished) -> Finished:
        return saved

    def _replicate(
        self,
        context: RunContext,
        stopping: Stopping,
        state: Finished,
        label: Any,
        budget: int,
        pilots: int,
    ) -> Finished:
        def spent() -> int:
            return self._evaluations(state, len(state.logs))

        def is_done() -> bool:
            if len(state.logs) < self.fewest_replicates or not stopping.has_tolerance:
                return False
            group = self._group(state, len(state.logs))
            ratio = stopping.shortfall(group.values, group.stderrs)
            context.monitor.expect(int(min(max(ratio**2, 1.1) * spent(), budget)))
            return group.is_settled and ratio <= 1

        with (
            context.running(budget, "samples", lambda _: self._history(state)),
            context.phase(label, lambda: (spent(), state), pilots) as saved,
        ):
            state = state if saved is None else self._resumed(state, saved)
            try:
                for later in () if is_done() else self._later_states(state):
                    state = later
                    if is_done():
                        break
            except KeyboardInterrupt:
                context.monitor.interrupted = True
        if len(state.logs) < 2:
            raise KeyboardInterrupt
        return state

    def _concluded(self, state: Finished) -> ThresholdGroup:
        return self._group(state, len(state.logs))._replace(history=self._history(state))

    def _history(self, state: Finished) -> ConvergenceTrace | None:
        total = len(state.logs)
        counts = [2**each for each in range(2, (total - 1).bit_length())] + [total] * (total > 1)
        groups = [self._group(state, count) for count in counts]
        rows = [(b.evaluations, *np.exp(b.log_unit) * np.array(b[:2])) for b in groups]
        return ConvergenceTrace.of(rows) if rows else None

    def _group(self, state: Finished, count: int) -> ThresholdGroup:
        """Return the estimate from the first so many replicates."""
        estimates = np.exp(state.logs[:count] - self.log_unit)
        means, variances = estimates.mean(axis=0), estimates.var(axis=0, ddof=1)
        # If none got there, the guess stands for what may have been missed.
        stderrs = np.where(means > 0, np.sqrt(variances / count), 1)
        is_settled = count >= self.fewest_replicates and bool(
            np.all(_REPLICATES_PER_VARIANCE * variances < count * means**2)
        )
        text = (
            f"{count:,} replicates of splitting are too few for how much they vary, so the "
            "standard error cannot be trusted; raise n"
        )
        warnings = [] if is_settled else [CodedWarning("few_replicates", text)]
        skewness = float(skewness_of_mean(estimates.T).max())
        interval = SkewedInterval(StudentInterval(count - 1, 0.0), skewness)
        cost = self._evaluations(state, count)
        return ThresholdGroup(
            means, stderrs, self.log_unit, interval, self.method, cost, warnings, is_settled
        )
