"""The final stage estimates a group of thresholds from fresh samples, as a plan says.

Where those samples leave the answer in doubt, the error is widened to take in what the search saw.
"""

import math
from collections.abc import Callable

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine.random import Stream
from ..engine.results.intervals import ExtendedInterval, StudentInterval
from ..estimators.driver import Stopping
from ..simulators.inputs import SeededInputs
from .event_draws import RepeatedDraws, SplitDraws
from .exceedance import ThresholdGroup, Ties, Weighting, bounded_group, sample_group
from .explanation import inputs_of
from .limit_state import CountsEvaluations, LimitState, Outcome, TailProblem
from .multilevel import MultilevelSplitter
from .passage_splitting import PassageSplitting
from .plan import POOR_PROPOSAL, Plan
from .probability_derivatives import derivatives_of_group
from .search import LEAST_FOR_LEVELS, TailSearch
from .second_pass import DerivativeRequests, FinalSamples
from .splitting import Splitting, cost_of_splitting

_CHEAP_PLAIN_RUN = 10**6
_FEWEST_INFORMATIVE_HITS = 16
# Beyond this relative variance, a round of draws is too short to measure it.
GREATEST_TRUSTED_VARIANCE = 1000
# A proposal is given up once it has cost this many times what its pilot promised.
_PATIENCE = 30
# An estimate is in doubt if it is this many times too small for the search's margin of error.
_LOG_DISCORD = math.log(10)
_ENOUGH_EFFECTIVE, _PRECISE = 30, 0.1
_LOG_LEAST_MARGIN, _LOG_FAR_OUT = math.log(4), math.log(10)
_NO_SPLITTING = CodedWarning(
    "no_splitting",
    "splitting cannot reach the event, since f gives no slope to climb or n is too small, so "
    "importance sampling was used",
)
_NOTHING_FOUND = f"no design point was found, and a search by levels needs n={LEAST_FOR_LEVELS:,}"
_DOUBTS = ("poor_proposal", "dominated_variance", "heavy_tails", "few_replicates")


class FinalStage:
    """This makes the estimate for each group of thresholds, with its share of the budget.

    `waiting` is the number of thresholds that are still to be done, with the group's own.
    """

    def __init__(
        self,
        problem: TailProblem,
        stopping: Stopping,
        method: str,
        ties: Ties,
        requests: DerivativeRequests | None = None,
    ) -> None:
        self._requests = requests
        self._problem, self._stopping, self._method, self._ties = problem, stopping, method, ties
        self._splitter: MultilevelSplitter | None = None

    def count_common(self, values: np.ndarray, thresholds: np.ndarray) -> int:
        """Return how many thresholds are passed so often that plain draws serve best."""
        hits = len(values) - np.searchsorted(np.sort(values), thresholds, "right")
        shares = hits / len(values)
        if self._method != "auto":
            return int(np.count_nonzero(shares > 0.5))
        cheap_run = (
            0 if self._problem.is_costly else min(_CHEAP_PLAIN_RUN, self._problem.budget / 2)
        )
        is_cheap = shares * self._stopping.rtol**2 * cheap_run > 1
        is_informative = hits >= _FEWEST_INFORMATIVE_HITS
        return int(np.count_nonzero(((shares > 0.1) & (hits > 3)) | (is_cheap & is_informative)))

    def without_search(self, thresholds: np.ndarray, reason: str | None) -> ThresholdGroup:
        if reason and reason != _NOTHING_FOUND and self._method != "auto":
            raise ValueError(f'{reason}, so only method="plain" can be used')
        group = self.by_plain_draws(thresholds, len(thresholds))
        if reason and self._stopping.shortfall(group.values, group.stderrs) > 1:
            text = f"plain draws were used, since {reason}"
            group.warnings.append(CodedWarning("no_search", text))
        return group

    def by_plain_draws(self, thresholds: np.ndarray, waiting: int) -> ThresholdGroup:
        draw, budget = self._problem.plain, self._share_of_budget(len(thresholds), waiting)
        group = sample_group(self._problem, draw, thresholds, self._stopping, budget)
        group = self._with_derivatives(group, FinalSamples(draw, group.evaluations), thresholds)
        shares = group.values * np.exp(group.log_unit)
        draws = RepeatedDraws(self._problem, None, thresholds, group.evaluations, shares)
        return self._with_ties(self._with_draws(group, draws), draw, thresholds)

    def by_plan(self, search: TailSearch, plan: Plan, waiting: int) -> ThresholdGroup | None:
        """Return the estimate, or None if design points have misled, and levels should be tried."""
        if plan.proposal is None:
            if not plan.warnings:
                return self.without_search(plan.thresholds, _NOTHING_FOUND)
            return bounded_group(np.ones(waiting), plan.rough.log_upper, *plan.warnings)
        draw = search.proposer.sampler(plan.proposal, float(plan.thresholds[0]))
        budget = self._share_of_budget(len(plan.thresholds), waiting)
        if (group := self._weighted_or_split(search, plan, draw, budget)) is None:
            return None
        if group.method == "subset":
            group = group._replace(draws=SplitDraws(group.draws, plan.thresholds))
        else:
            samples = FinalSamples(draw, group.evaluations, plan.log_negligible(search.negligible))
            group = self._with_derivatives(group, samples, plan.thresholds)
            draws = RepeatedDraws(self._problem, draw, plan.thresholds, group.evaluations)
            has_more = waiting > len(plan.thresholds)
            may_change = has_more and isinstance(self._problem.source, SeededInputs)
            group = self._with_draws(group, draws, may_change)
        group = _with_doubt(group, plan)
        group = group._replace(warnings=[*group.warnings, *plan.warnings])
        return self._with_ties(group, draw, plan.thresholds)

    def by_splitting_in_time(self, threshold: float, waiting: int) -> ThresholdGroup:
        """Its steps are counted as the whole paths that they add up to."""
        problem = self._problem
        if (chain := problem.path_chain) is None:
            raise ValueError(
                'method="splitting" needs a process at 32 times or more as inputs, and an f that '
                "is the running maximum of its path, with above, or its minimum, with below"
            )
        steps = CountsEvaluations(problem.context)
        steps.begin(self._share_of_budget(1, waiting) * chain.horizon)
        self._splitter = self._splitter or MultilevelSplitter(problem.context, chain)
        group = PassageSplitting(steps, chain, self._splitter, threshold).run(self._stopping)
        final, history = -(-group.evaluations // chain.horizon), group.history
        problem.evaluations += steps.pilots // chain.horizon
        problem.count_final(final)
        return group._replace(
            evaluations=final,
            history=history and history._replace(n=-(-history.n // chain.horizon)),
        )

    def _share_of_budget(self, count: int, waiting: int) -> int:
        return max(self._problem.remaining * count // waiting, 2)

    def _with_draws(
        self, group: ThresholdGroup, draws: RepeatedDraws, may_change: bool = False
    ) -> ThresholdGroup:
        """Draws are made again only when they are read, unless they could not be by then."""
        problem = self._problem
        is_urgent = (may_change or problem.is_costly) and not problem.context.interrupted
        if is_urgent and inputs_of(problem) is not None:
            draws.secure()
        return group._replace(draws=draws)

    def _with_derivatives(
        self, group: ThresholdGroup, samples: FinalSamples, thresholds: np.ndarray
    ) -> ThresholdGroup:
        if self._requests is None:
            return group
        assert isinstance(self._problem, LimitState)
        found = derivatives_of_group(self._problem, self._requests, samples, thresholds)
        return group._replace(derivatives=found)

    def _with_ties(
        self, group: ThresholdGroup, draw: Callable[[Stream], Outcome], thresholds: np.ndarray
    ) -> ThresholdGroup:
        warnings = self._ties.warnings(draw, thresholds, group.evaluations // 4)
        return group._replace(warnings=group.warnings + warnings)

    def _weighted_or_split(
        self, search: TailSearch, plan: Plan, draw: Callable[[Stream], Outcome], budget: int
    ) -> ThresholdGroup | None:
        problem, stopping, thresholds = self._problem, self._stopping, plan.thresholds

        def splitting() -> Splitting | None:
            if plan.intermediates is None:
                return None
            chains = search.subset_chains
            replicates = Splitting(problem, chains, plan.intermediates, thresholds, budget)
            return replicates if replicates.is_affordable else None

        def weighted(most: int) -> ThresholdGroup:
            negligible = plan.log_negligible(search.negligible)
            least = plan.least_samples if plan.variance < GREATEST_TRUSTED_VARIANCE else 0
            group = sample_group(
                problem, draw, thresholds, stopping, most, Weighting(negligible, least)
            )
            doubts = group.warnings or plan.proposal_warnings(group.evaluations)
            return group._replace(warnings=doubts)

        def is_met(group: ThresholdGroup) -> bool:
            is_near = stopping.shortfall(group.values, group.stderrs) <= 1
            return (group.is_settled and is_near) or problem.context.interrupted

        tolerance = min(stopping.rtol, 0.1 if problem.effort.is_frugal else 0.02)
        promised = max(plan.variance, 10) / tolerance**2 if tolerance else budget
        if search.uses_design_points and _PATIENCE * promised < budget - 10 * LEAST_FOR_LEVELS:
            return group if is_met(group := weighted(int(_PATIENCE * promised))) else None
        if self._method == "importance" or (replicates := splitting()) is None:
            group = weighted(budget)
            unmet = [_NO_SPLITTING] * (self._method == "subset")
            return group._replace(warnings=group.warnings + unmet)
        limit = min(cost_of_splitting(plan.rough.log_value), GREATEST_TRUSTED_VARIANCE)
        if self._method == "auto" and plan.variance < limit:
            group = weighted(min(int(_PATIENCE * promised), budget))
            budget -= group.evaluations
            if is_met(group) or (replicates := splitting()) is None:
                return group
        group = replicates.run(stopping)
        return group._replace(warnings=group.warnings + _missed_region_warnings(plan, group))


def _missed_region_warnings(plan: Plan, group: ThresholdGroup) -> list[CodedWarning]:
    """Weighted draws seldom overstate a probability, and may reach what the chains miss."""
    error = math.sqrt(plan.variance / plan.draws) if plan.variance < plan.draws else 1
    # However poor the weights, a mean is rarely a thousand times its expectation.
    least = plan.log_probability + math.log(max(1 - 5 * error, 1e-3))
    if least <= math.log(group.values[0] + 4 * group.stderrs[0]) + np.ravel(group.log_unit)[0]:
        return []
    text = (
        f"splitting seems to miss a region of the event: weighted draws put the probability near "
        f"1e{plan.log_probability / math.log(10):.1f}; "
        'try method="cross_entropy"'
    )
    return [CodedWarning("splitting_misses_region", text)]


def _with_doubt(group: ThresholdGroup, plan: Plan) -> ThresholdGroup:
    """Return the group, with errors that reach the search's upper limit if it has not converged.

    Poor weights give a value that is far too small with an error to match, since the draws that
    would show it are the ones that are missing. The search's own estimate is then the better one.
    """
    log_rough, log_upper, log_unseen, suspects_more = plan.rough
    with np.errstate(divide="ignore"):
        logs, log_errors = np.log([group.values, group.stderrs]) + group.log_unit
    warnings = [each for each in group.warnings if each.code != "no_variation"]
    codes = {each.code for each in warnings}
    if "splitting_misses_region" in codes:
        log_rough, log_upper = -math.inf, max(log_upper, plan.log_probability + _LOG_DISCORD)
    elif logs[0] < 2 * log_rough - log_upper - _LOG_DISCORD or logs[0] == -math.inf:
        warnings = warnings or [POOR_PROPOSAL]
    elif not codes.intersection(_DOUBTS) or _is_near_anyway(group, plan, logs[0]):
        return with_unseen(group, log_unseen, suspects_more)
    if math.isfinite(gap := abs(float(logs[0]) - float(log_rough))):
        # Two independent estimates that agree are unlikely to be far out together.
        log_upper = max(logs[0], log_rough) + min(log_upper - log_rough, gap) + _LOG_LEAST_MARGIN
    log_errors = np.where(logs > -math.inf, log_errors, -math.inf)
    if logs[0] < log_rough - _LOG_DISCORD:
        logs[0], group = log_rough, group._replace(method="subset")
    log_upper = min(max(log_upper, log_unseen, logs[0] + _LOG_LEAST_MARGIN), 0)
    return _reaching(group._replace(warnings=warnings), logs, log_errors, log_upper)


def _is_near_anyway(group: ThresholdGroup, plan: Plan, log_value: float) -> bool:
    """Return whether a value whose error is in doubt can still not be far out."""
    if group.method == "subset":
        is_precise = group.stderrs[0] < _PRECISE * group.values[0]
        return bool(is_precise and abs(log_value - plan.rough.log_value) < math.log(2))
    # Many of the weights count, and the search has foreseen none that is far heavier.
    is_long = group.evaluations > plan.least_samples / 2
    return bool(is_long and np.ravel(group.ess)[0] > _ENOUGH_EFFECTIVE)


def with_unseen(group: ThresholdGroup, log_unseen: float, is_suspected: bool) -> ThresholdGroup:
    """Return the group, allowing for a region of up to this log-probability that it never met.

    That raises the interval's upper end. It raises the error too, if the region is suspected and
    could be many times the value.
    """
    with np.errstate(divide="ignore"):
        logs, log_errors = np.log([group.values, group.stderrs]) + group.log_unit
    if is_suspected and log_unseen > logs[0] + _LOG_FAR_OUT:
        return _reaching(group, logs, log_errors, log_unseen)
    if unseen := math.exp(log_unseen):
        return group._replace(interval=ExtendedInterval(group.interval, unseen))
    return group


def _reaching(
    group: ThresholdGroup, logs: np.ndarray, log_errors: np.ndarray, log_upper: float
) -> ThresholdGroup:
    """Return the group with these values, and with errors whose 95% intervals reach so high."""
    values = np.exp(logs - log_upper)
    stderrs = np.maximum(np.exp(log_errors - log_upper), (1 - values) / 1.96)
    interval = StudentInterval(math.inf, lowest=0.0)
    return group._replace(
        values=values, stderrs=stderrs, log_unit=log_upper, interval=interval, is_widened=True
    )
