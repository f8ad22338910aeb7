"""A pilot sizes the replicates of multilevel splitting, and fresh ones give the estimate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning
from ..engine.random import StreamDomain
from ..estimators.driver import Stopping
from .exceedance import ThresholdGroup, bounded_group
from .limit_state import CountsEvaluations
from .multilevel import MultilevelSplitter, OverBudget, ScoredChain, SplitReplicates, StepFailed
from .replicates import Replication

_BATCH = 16
_FEWEST_PARTICLES, _USUAL_PARTICLES, _MOST_PARTICLES = 32, 128, 2**17
# These are variances of the log of a replicate: the most at which a pilot can measure it, and the
# one that the final replicates are sized for.
_MEASURABLE, _WANTED = 1.0, 0.15
# Each pilot may take this share of what is left of the budget.
_PILOT_SHARE = 1 / 8
# A score is poor if the replicates vary this many times as much as a perfect one would let them.
_POOR = 40
# It is also poor if their variance is this many times what the spread of their logs implies.
_LOPSIDED = 3
# Where each effective arrival stands for more than this many paths, a run needs so many of them.
_MOST_COPIES, _FEWEST_ARRIVALS = 30, 3000
# A score is given up if it looks poor after each so many replicates, with fewer arrivals than
# those.
_PATIENCE = 512
_MOST_TRACED_PARTICLES = 2**17
# In a smaller unit than this, an error near 1 would overflow.
_LOG_SMALLEST_UNIT = -600.0


@dataclass
class PassageState:
    # Each replicate has a row, with the log of its estimate.
    logs: np.ndarray
    # These are as in `SplitReplicates`.
    steps: np.ndarray
    distinct_arrivals: np.ndarray
    arrivals: np.ndarray


def _spread(logs: np.ndarray) -> float:
    """Return the variance of the logs, with a term for dying out. No one estimate can rule it."""
    alive = logs[logs > -np.inf]
    return (
        math.inf
        if len(alive) < 3
        else float(alive.var(ddof=1)) + 4 * math.log(logs.size / len(alive))
    )


class PassageSplitting(Replication[PassageState]):
    """This estimates the chance that a chain's score passes one threshold."""

    method = "splitting"
    # With fewer, a score that hides a way to the event might well show no sign of that.
    fewest_replicates = 64

    def __init__(
        self,
        problem: CountsEvaluations,
        chain: ScoredChain,
        splitter: MultilevelSplitter,
        above: float,
    ) -> None:
        self._problem, self._chain, self._splitter, self._above = problem, chain, splitter, above
        # These are of the last pilot that was small enough to keep them, and got there.
        self.descents: list[Any] = []
        self.traced_size = 0

    def run(self, stopping: Stopping) -> ThresholdGroup:
        problem = self._problem
        try:
            pilot, size = self._pilot()
            if pilot is None or not (pilot.logs > -np.inf).any():
                return self._never_seen(pilot, size)
            self._budget = problem.remaining
            self._plan(pilot, size)
            state = PassageState(np.empty((0, 1)), np.empty(0, int), np.empty(0), np.empty(0))
            label = ("passage", self._above, self._size, self._batch)
            state = self._replicate(problem.context, stopping, state, label, self._budget, 0)
        except StepFailed as failed:
            raise self._chain.failure(*failed.args) from None
        problem.count_final(int(state.steps.sum()))
        return self._judged(state)

    def _pilot(self) -> tuple[SplitReplicates | None, int]:
        """Return the last pilot and its number of particles."""
        problem, pilot, size = self._problem, None, _FEWEST_PARTICLES
        # One small replicate shows what a pilot will cost, and whether the paths end at all.
        count, allowed = 1, problem.remaining / 2
        while True:
            descents: list[Any] = []
            is_traced = count * size <= _MOST_TRACED_PARTICLES
            arguments = (StreamDomain.PILOT, allowed, descents if is_traced else None)
            try:
                latest = self._splitter.replicates(range(count), size, self._above, *arguments)
            except OverBudget as stop:
                problem.evaluations += stop.args[0]
                return pilot, size // 4 if pilot else size
            pilot, cost = latest, int(latest.steps.sum())
            problem.evaluations += cost
            if descents and descents[-1].any():
                self.descents, self.traced_size = descents, size
            larger = (_BATCH, 4 * size)
            allowed = _PILOT_SHARE * problem.remaining
            is_affordable = cost * math.prod(larger) / (count * size) <= allowed
            if _spread(pilot.logs) <= _MEASURABLE or size == _MOST_PARTICLES or not is_affordable:
                return pilot, size
            (count, size), allowed = larger, 3 * allowed

    def _plan(self, pilot: SplitReplicates, size: int) -> None:
        """Size the replicates. The choice must not rest on `n` unless that is too small for it."""
        alive = pilot.logs > -np.inf
        self.log_unit = float(special.logsumexp(pilot.logs) - math.log(len(pilot.logs)))
        self._least_variance = max(float(pilot.least_variances[alive].mean()), 1.0)
        self._cost_of_particle = max(float(pilot.steps[alive].mean()) / size, 1.0)
        wanted = size * min(_spread(pilot.logs), 4 * _MEASURABLE) / _WANTED
        wanted = 2 ** math.ceil(math.log2(np.clip(wanted, _USUAL_PARTICLES, _MOST_PARTICLES)))
        affordable = self._budget / (1.5 * self.fewest_replicates * self._cost_of_particle)
        self._size = min(wanted, 2 ** int(math.log2(max(affordable, _FEWEST_PARTICLES))))
        self._batch = int(np.clip(self._budget / (self._size * self._cost_of_particle), 2, _BATCH))

    def _evaluations(self, state: PassageState, count: int) -> int:
        return int(state.steps[:count].sum())

    def _later_states(self, state: PassageState) -> Iterator[PassageState]:
        # A replicate's steps and its estimate rise together, so to stop when the steps run out
        # would bias the mean. Their number is fixed beforehand.
        cost = math.ceil(self._batch * self._size * self._cost_of_particle)
        batches = self._problem.context.executor_for(self._splitter).stream(
            self._splitter.batches,
            range(len(state.logs) // self._batch, max(int(0.9 * self._budget) // cost, 1)),
            self._batch,
            self._size,
            self._above,
            cost=lambda numbers: len(numbers) * cost,
        )
        for batch in batches:
            if isinstance(batch, StepFailed):
                raise batch
            state = PassageState(
                np.vstack([state.logs, batch.logs[:, None]]),
                np.append(state.steps, batch.steps),
                np.append(state.distinct_arrivals, batch.distinct_arrivals),
                np.append(state.arrivals, batch.arrivals),
            )
            yield state
            if not (count := len(state.logs)) % _PATIENCE and self._sign_of_poor_score(
                state, count
            ):
                return

    def _effective_arrivals(self, state: PassageState, count: int) -> float:
        """Return the effective sample size of Kish (1965), over the separate arrivals."""
        estimates = np.exp(state.logs[:count, 0] - self.log_unit)
        squares = np.sum(estimates**2 / np.maximum(state.distinct_arrivals[:count], 1))
        return float(estimates.sum() ** 2 / squares) if squares else 0.0

    def _rests_on_leaps(
        self, state: PassageState, count: int, fewest: int = _FEWEST_ARRIVALS
    ) -> bool:
        ess = self._effective_arrivals(state, count)
        return bool(
            ess < min(fewest, _FEWEST_ARRIVALS, state.arrivals[:count].sum() / _MOST_COPIES)
        )

    def _group(self, state: PassageState, count: int) -> ThresholdGroup:
        """A few replicates may miss the rare large ones, which the spread of their logs shows."""
        group, logs = super()._group(state, count), state.logs[:count, 0]
        ess, alive = self._effective_arrivals(state, count), logs[logs > -np.inf]
        group = group._replace(
            ess=ess, is_settled=group.is_settled and not self._rests_on_leaps(state, count)
        )
        if len(alive) < 3 or (spread := float(alive.var(ddof=1))) <= _MEASURABLE:
            return group
        least = group.values * math.sqrt(min(math.expm1(min(spread, 50)) / count, 1))
        return group._replace(stderrs=np.maximum(group.stderrs, least))

    def _sign_of_poor_score(
        self, state: PassageState, fewest_arrivals: int = _FEWEST_ARRIVALS
    ) -> str | None:
        """Where a score hides a way to the event, most of the probability may never be drawn.

        Glasserman, Heidelberger, Shahabuddin and Zajic (1998), "A large deviations perspective on
        the efficiency of multilevel splitting".
        """
        spread, estimates = _spread(state.logs[:, 0]), np.exp(state.logs[:, 0] - self.log_unit)
        if math.isinf(spread) and self._size < _USUAL_PARTICLES:
            return None
        if self._rests_on_leaps(state, len(estimates), fewest_arrivals):
            return "the value rests on a few paths that got there in one leap from a low score"
        if estimates.var() > _LOPSIDED * math.expm1(min(spread, 50)) * estimates.mean() ** 2:
            return "a few replicates lie far above the rest"
        is_wasteful = self._size * spread > _POOR * self._least_variance
        return (
            "the replicates vary far more than they would with a good score"
            if is_wasteful
            else None
        )

    def _judged(self, state: PassageState) -> ThresholdGroup:
        group = self._concluded(state)
        if (sign := self._sign_of_poor_score(state)) is None:
            return group
        text = (
            f"{sign}, so the likeliest ways to the event may have been missed, and the value may "
            "be far too small. Give a score that rises with the chance of getting there, and takes "
            "in every part of the state that bears on that. If the event comes of one large jump, "
            "as with heavy tails, no score helps; use tail_probability on the whole path"
        )
        # Whatever the score, the first round's paths are plain draws, which would have shown any
        # way to the event that is likelier than a few in their number.
        log_unit = max(self.log_unit, _LOG_SMALLEST_UNIT)
        values, stderrs = np.exp(self.log_unit - log_unit) * np.array(group[:2])
        unseen = 2 * math.exp(-log_unit) / (len(state.logs) * self._size)
        return group._replace(
            values=values,
            stderrs=np.maximum(np.maximum(stderrs, values), unseen),
            log_unit=log_unit,
            warnings=[CodedWarning("poor_score", text)],
            is_settled=False,
        )

    def _never_seen(self, pilot: SplitReplicates | None, size: int) -> ThresholdGroup:
        why = "n is too small to go further" if pilot is None else "the score rises no further"
        text = (
            f"no path got there in {self._problem.evaluations:,} steps ({why}), so ci() gives "
            "only an upper bound. The score must rise on the way to the event, and `until` must "
            "not hold at the step that gets there"
        )
        # Nothing vouches for a score that led no path there, so only the plain paths count.
        paths = size * (1 if pilot is None else len(pilot.logs))
        return bounded_group(np.ones(1) / paths, 0.0, CodedWarning("event_not_seen", text))
