"""A search ends in a plan, which is all that the final stage needs. A checkpoint holds it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from .limit_state import TailProblem
from .proposals import TabledProposal
from .subset_simulation import IntermediateThreshold, intermediates_from

# A release whose search keeps other things raises this, and then searches afresh.
_LAYOUT = 2
# No step of a search was held back by a budget that is this many times what all of them spent.
_AMPLE = 64
POOR_PROPOSAL = CodedWarning(
    "poor_proposal",
    "no proposal was found that covers the tail well enough for this many samples, so the value "
    "may be too small",
)


class RoughEstimate(NamedTuple):
    """This is what a search alone says of a probability, in logarithms."""

    # It is minus infinity if the search measured nothing.
    log_value: float
    log_upper: float
    # This bounds any region that a search which was cut short may have missed.
    log_unseen: float = -math.inf
    # Whether it has had a sign of such a region, or has hardly looked.
    suspects_more: bool = False


class Plan(NamedTuple):
    # These share the proposal, in increasing order.
    thresholds: np.ndarray
    rough: RoughEstimate
    # It is None if the event was never seen, and the rough estimate is then a bound.
    proposal: TabledProposal | None = None
    # These are from the proposal's last round of draws, as in `ProposalFit`.
    log_probability: float = -math.inf
    variance: float = math.inf
    draws: int = 0
    # These are the levels of subset simulation, if they reach the lowest threshold.
    intermediates: list[IntermediateThreshold] | None = None
    warnings: tuple[CodedWarning, ...] = ()

    def log_negligible(self, share: float) -> float:
        """Return the log of this share of the probability."""
        log_probability = max(self.log_probability, self.rough.log_value)
        return math.log(share) + (log_probability if log_probability > -math.inf else -1e30)

    @property
    def least_samples(self) -> float:
        """A run too short to meet the heavy weights cannot see that it has missed them."""
        return 20 * self.variance

    def proposal_warnings(self, samples: int) -> list[CodedWarning]:
        return [] if samples > self.least_samples else [POOR_PROPOSAL]

    @classmethod
    def from_plain(cls, plain: tuple) -> "Plan":
        plan = cls(*plain)
        return plan._replace(
            rough=RoughEstimate(*plan.rough),
            proposal=plan.proposal and TabledProposal(*plan.proposal),
            intermediates=plan.intermediates and intermediates_from(plan.intermediates),
        )


class SearchStep(NamedTuple):
    """A checkpoint holds this for each plan. Its state is in plain tuples, lists and arrays."""

    budget: int
    evaluations: int
    state: Any


class SavedSearch:
    """This is the place in any checkpoint of the search for one plan."""

    def __init__(self, problem: TailProblem, label: tuple) -> None:
        self._problem = problem
        self._slot = problem.context.phases.slot(
            "search", _LAYOUT, problem.dimension, problem.effort, problem.evaluations, *label
        )

    def resumed(self) -> Any:
        """Return the saved state and count its evaluations, unless another budget has shaped it."""
        problem, saved = self._problem, self._slot.saved
        if saved is None:
            return None
        if saved.budget != problem.budget and saved.budget < _AMPLE * saved.evaluations:
            return None
        problem.evaluations = saved.evaluations
        return saved.state

    def keep(self, state: Callable[[], Any], serves_any_budget: bool = False) -> None:
        spent = self._problem.evaluations
        budget = _AMPLE * spent if serves_any_budget else self._problem.budget
        self._slot.keep(spent, lambda: SearchStep(budget, spent, _plain(state())))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value
