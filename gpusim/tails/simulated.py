"""The tail of a simulator is searched over normal scores that stand for its draws.

Plain draws need no scores, and so come from the simulator's own, quicker kernel.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import TraceError
from ..engine.context import RunContext
from ..engine.model import CompiledModel
from ..engine.random import Stream
from ..engine.trace_cache import hides_from_traces
from ..estimators import driver
from ..simulators.inputs import SeededInputs
from ..simulators.model import SimulatorModel
from .limit_state import LimitState, Outcome, SearchOutgrown

# A search starts with at most the first of these many scores, and grows to at most the second.
_MOST_SCORES, _MOST_GROWN = 2000, 1000
_CHECKED_PARTICLES = 64
_CURE = "for an event that builds up over many steps, use gs.passage_probability"


def limit_state_of(
    context: RunContext,
    f: Callable[..., Any],
    inputs: Any,
    args: Sequence[Any],
    vectorized: bool,
    max_steps: Any,
    *,
    may_search: bool,
    has_components: bool = False,
) -> LimitState:
    source = driver.source_of(context, f, inputs, args, max_steps)
    kind = SimulatedLimitState if isinstance(source, SeededInputs) else LimitState
    return kind(
        context, f, source, args, vectorized, may_search=may_search, has_components=has_components
    )


@hides_from_traces("_reason")
class SimulatedLimitState(LimitState):
    """Until `failure_reason` is asked for, it has no scores for the simulator's draws."""

    model: SimulatorModel
    # Trials would outgrow their scores.
    can_relax = False

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._unscored = copy.copy(self)
        self._reason: str | None = None

    def for_plain_draws(self) -> LimitState:
        unscored = copy.copy(self._unscored)
        unscored.sign, unscored._unscored = self.sign, self._unscored
        return unscored

    def with_model(self, model: CompiledModel) -> LimitState:
        if self.model is not self._unscored.model:
            model = cast(SimulatorModel, model).with_scores(self.model.source.capacities)[0]
        return super().with_model(model)

    def plain(self, stream: Stream) -> Outcome:
        return LimitState.plain(self.for_plain_draws(), stream)

    def explain_failure(self, point: np.ndarray) -> str | None:
        is_unscored = point.shape == self._unscored.source.shape
        return LimitState.explain_failure(self._unscored if is_unscored else self, point)

    @property
    def _is_search_costly(self) -> bool:
        return self.context.route != "python"

    @property
    def failure_reason(self) -> str | None:
        if self._reason is None and self.model is self._unscored.model:
            self._reason = self._why_no_scores()
        return self._reason

    def _why_no_scores(self) -> str | None:
        if self.model.trace is None:
            return (
                f"a simulator that runs as plain Python has draws that no search can move; {_CURE}"
            )
        if reason := driver.why_no_scores(self.source):
            return reason
        try:
            taken = self.model.scores_needed()
        except TraceError as error:
            return f"no search can move one of the simulator's draws ({error}); {_CURE}"
        # In a tail a trial may take several times as many more as any typical one has.
        usual, most = taken.mean(axis=0), taken.max(axis=0)
        is_fixed = (most == usual) & (most > 0)
        return self._take_scores(np.where(is_fixed, most, 6 * most - 5 * usual + 8), _MOST_SCORES)

    def _take_scores(self, capacities: np.ndarray, most: int) -> str | None:
        """Search over so many scores for each place that draws, or return why not."""
        if capacities.sum() > most:
            return f"trials in the tail make too many draws for a search over them; {_CURE}"
        try:
            model, points = self._unscored.model.with_scores(capacities.astype(int).tolist())
        except TraceError as error:
            return f"no search can move the simulator's draws ({error}); {_CURE}"
        self._use(model.source, model, points)
        return None

    def check_particles(self, scores: np.ndarray) -> None:
        some = scores.T[:: -(-scores.shape[1] // _CHECKED_PARTICLES)]
        taken, capacities = self.model.scores_taken(some), np.array(self.model.source.capacities)
        if (is_short := (taken > capacities).any(axis=0)).any():
            grown = np.where(
                is_short, 2 * np.maximum(capacities, np.median(taken, axis=0)), capacities
            )
            self._reason = self._take_scores(grown, _MOST_GROWN)
            raise SearchOutgrown

    def advice(self) -> list[CodedWarning]:
        if any(_CURE in each for each in self.context.warnings):
            return []
        text = f"the search over the simulator's draws did not settle the answer; {_CURE}"
        return [CodedWarning("no_search", text)]
