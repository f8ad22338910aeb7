"""The fused search runs on a surrogate, to find its event and how much of that is in doubt.

The bounds are those of Dubourg, Sudret and Bourinet (2011), "Reliability-based design optimization
using kriging surrogates and subset simulation". Points are rows of normal scores.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiler import FLOAT64, TracedFunction, argument, arguments, parameter
from ..dist.normal import Normal
from ..engine.context import RunContext
from ..estimators.driver import Stopping
from ..estimators.weights import log_mean
from .exceedance import ThresholdGroup, Ties
from .final_stage import FinalStage
from .kriging import Kriging, traced_prediction
from .limit_state import LimitState
from .search import TailSearch
from .subset_chains import systematic_resample

# The event is taken to lie between where the mean is this many deviations above zero, and below.
DEVIATIONS = 2.0
_SEARCH_BUDGET, _MOST_SAMPLES = 4 * 10**5, 10**8
_POOL, _DOUBTFUL = 2**13, 512
_LOG_COMMON, _LOG_NO_DOUBT = math.log(0.1), -20


class _SurrogateLimitState(LimitState):
    """The value is a surrogate's mean, plus so many standard deviations."""

    def __init__(self, context: RunContext, model: Kriging, deviations: float | None) -> None:
        added = None if deviations is None else argument(deviations, FLOAT64)
        mean = partial(traced_prediction, arguments(model.tables()), deviations=added)
        super().__init__(context, mean, Normal(np.zeros(model.points.shape[1])), (), False)

    def _compile(self, f: Callable[..., Any], args: Sequence[Any], vectorized: bool) -> None:
        """The function is our own, so it needs none of the checks and routes of a user's."""
        point = parameter("point", (self.dimension,), FLOAT64)
        self.function = self._guarded = TracedFunction.between(point, f(point))

    def component_margins(self, level: float) -> None:
        return None


class EventBounds(NamedTuple):
    """These are the log-probabilities of the least event, the likeliest and the greatest."""

    low: float
    middle: float
    high: float

    @property
    def doubt(self) -> float:
        """Return the surrogate's standard error, as a share of the likeliest probability."""
        if self.middle == -math.inf:
            return math.inf
        below = -math.expm1(self.low - self.middle)
        above = math.expm1(min(self.high - self.middle, 700))
        return max(below, above) / DEVIATIONS


def assessed(
    context: RunContext, model: Kriging, caution: float, is_unseen: bool
) -> tuple[EventBounds, np.ndarray]:
    """Return the bounds, and points that are drawn by how much their doubt matters.

    The surrogate's standard deviations are multiplied by `caution`. If no call has met the event
    and the surrogate has no doubt, the points are drawn from its event, to put it to the test.
    """
    greatest, none = _SurrogateLimitState(context, model, DEVIATIONS * caution), np.empty((0, 0))
    greatest.begin(_SEARCH_BUDGET)
    search = TailSearch(greatest, Stopping(_SEARCH_BUDGET, None, None), "importance")
    plan = search.plan_for(np.zeros(1))
    if plan.proposal is None:
        return EventBounds(-math.inf, -math.inf, plan.rough.log_upper), none
    pool = search.proposer.tabled_batch(plan.proposal, 0.0, _POOL)
    means, deviations = model.predicted(pool.scores.T)
    ratios = means / (caution * deviations)
    events = (ratios > limit for limit in (DEVIATIONS, 0, -DEVIATIONS))
    bounds = EventBounds(*(log_mean(pool.log_weights[each], _POOL) for each in events))
    # The proposal does not cover what lies well outside the greatest event.
    log_chances = np.where(ratios > -DEVIATIONS - 1, special.log_ndtr(-abs(ratios)), -np.inf)
    logs = pool.log_weights + log_chances
    if not logs.max() > bounds.high + _LOG_NO_DOUBT:
        if not is_unseen or bounds.middle == -math.inf:
            return bounds, none
        logs = np.where(ratios > 0, pool.log_weights, -np.inf)
    chosen = systematic_resample(np.exp(logs - logs.max()))[:: _POOL // _DOUBTFUL]
    return bounds, pool.scores.T[chosen]


def likeliest_event(
    context: RunContext, model: Kriging, bounds: EventBounds, rtol: float
) -> ThresholdGroup | None:
    """Return the probability that the surrogate's mean is positive, or None if it never is."""
    problem, zero = _SurrogateLimitState(context, model, None), np.zeros(1)
    stopping = Stopping(_MOST_SAMPLES, rtol, None)
    problem.begin(stopping.budget)
    final = FinalStage(problem, stopping, "auto", Ties(problem, zero))
    if bounds.middle > _LOG_COMMON:
        return final.by_plain_draws(zero, 1)
    search = TailSearch(problem, stopping, "auto")
    group = final.by_plan(search, search.plan_for(zero), 1)
    return group if group is not None and group.values[0] else None
