"""`tail_probability` estimates the chance of a rare event, with no proposal from the user."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.random import Stream
from ..estimators.driver import Stopping
from ..simulators.inputs import DEFAULT_MAX_STEPS
from .cross_entropy import ProposalFit, ThresholdsObjective
from .exceedance import ThresholdGroup, Ties, bounded_group, sample_group
from .limit_state import CountsEvaluations, Outcome, SearchOutgrown, TailProblem
from .multilevel import MultilevelSplitter
from .passage_splitting import PassageSplitting
from .result import TailEstimate, joined_estimate, showing_groups
from .search import TailSearch, why_no_search
from .simulated import limit_state_of
from .splitting import Splitting, cost_of_splitting
from .subset_simulation import Particles, SubsetSimulation

_METHODS = ("auto", "plain", "importance", "cross_entropy", "subset", "splitting")
# Thresholds share a proposal while each keeps this share of the lowest one's probability.
_GROUP_SHARE = 0.1
_LEAST_FOR_A_GROUP, _LEAST_TO_SPLIT = 500, 10**5
_CHEAP_PLAIN_RUN = 10**6
_FEWEST_INFORMATIVE_HITS = 16
# Beyond this relative variance, a round of draws is too short to measure it.
_GREATEST_TRUSTED_VARIANCE = 1000
# A proposal is given up once it has cost this many times what its pilot promised.
_PATIENCE = 30
_NO_SPLITTING = CodedWarning(
    "no_splitting",
    "splitting cannot reach the event, since f gives no slope to climb or n is too small, so "
    "importance sampling was used",
)


@resumable("tail_probability")
def tail_probability(
    f: Callable[..., Any],
    inputs: Any = None,
    *,
    above: Any = None,
    below: Any = None,
    n: int | None = None,
    rtol: float | None = 0.01,
    method: str = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> TailEstimate:
    """Estimate P(f(x, *args) > above) or P(f(x, *args) < below), however small it is.

    It finds the event by subset simulation (Au and Beck, 2001) and fits a defensive mixture to it
    by cross-entropy (Rubinstein, 1997). The estimate comes from fresh draws of that mixture, or,
    where their weights are poor, from independent replicates of splitting.

    A small region of the event that `f` gives no slope towards can be missed.

    Args:
        f: A NumPy function of one draw, which returns a number. It need not be smooth, but the
            search is surest when it says how near the event is, as a boolean does not.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
            For a simulator, which takes `rng` as in `expectation`, it may be None.
        above, below: The threshold, or an array of them for an exceedance curve. Give one of these.
        n: The most evaluations of `f`, with the search's (default 1e9, or 1e6 without `rtol`).
        rtol: Stop once each standard error is this share of its value. With None, spend `n`.
        method: "auto", "plain", "importance" for weighted draws, "cross_entropy" for those after
            refitting the mixture at rising levels, "subset" for subset simulation, or "splitting"
            to split a process's paths in time, if `f` is their running maximum or minimum.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        max_steps: As for `expectation`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, None)
    checks.choice("method", method, _METHODS)
    if (above is None) == (below is None):
        raise ValueError(
            "give exactly one of above and below; for both tails at once, let f return a distance "
            "such as abs(y - centre)"
        )
    name, value, sign = ("above", above, 1) if below is None else ("below", below, -1)
    thresholds = checks.finite_array(name, value)
    problem = limit_state_of(
        context, f, inputs, args, vectorized, max_steps, may_search=method != "plain"
    )
    return estimate_tail(problem, thresholds, sign, stopping, method)


def estimate_tail(
    problem: TailProblem, thresholds: np.ndarray, sign: int, stopping: Stopping, method: str
) -> TailEstimate:
    """Return the estimate at every threshold. Ctrl-C leaves only a bound for the highest."""
    context = problem.context
    problem.begin(stopping.budget, sign)
    levels, places = np.unique(problem.sign * (thresholds - problem.offset), return_inverse=True)
    places = places.reshape(thresholds.shape)
    ties = Ties(problem, levels)
    possible = ties.levels[ties.levels < problem.ceiling]
    groups: list[ThresholdGroup] = []

    with showing_groups(context, groups, thresholds, places):
        try:
            while len(left := possible[sum(len(group.values) for group in groups) :]):
                with contextlib.suppress(SearchOutgrown):
                    for group in _estimate_groups(problem, left, stopping, method, ties):
                        groups.append(group)
        except KeyboardInterrupt:
            if not groups:
                raise
    if undone := len(possible) - sum(len(group.values) for group in groups):
        groups.append(_unknown(undone, groups[-1]))
    if impossible := len(levels) - len(possible):
        text = f"no value can be above {problem.ceiling:g}, so its probability is zero"
        groups.append(
            bounded_group(np.zeros(impossible), 0.0, CodedWarning("impossible_event", text))
        )
    return joined_estimate(problem, groups, thresholds, places, sign, stopping)


def _estimate_groups(
    problem: TailProblem, thresholds: np.ndarray, stopping: Stopping, method: str, ties: Ties
) -> Iterator[ThresholdGroup]:
    """Yield the estimates for each group of neighbouring thresholds, from the lowest upwards.

    The numbered steps are those of docs/tails.md.
    """
    estimator = _GroupEstimator(problem, stopping, method, ties)
    pilot = problem.plain_pilot() if method == "auto" else None
    if pilot is not None and (common := estimator.count_common(pilot, thresholds)):
        yield estimator.by_plain_draws(thresholds[:common], len(thresholds))
        if not len(thresholds := thresholds[common:]):
            return
    if method == "splitting" or (
        method == "auto" and problem.prefers_splitting and problem.remaining > _LEAST_TO_SPLIT
    ):
        for waiting, threshold in zip(range(len(thresholds), 0, -1), thresholds, strict=True):
            yield estimator.by_splitting_in_time(float(threshold), waiting)
        return
    if method == "plain" or why_no_search(problem):
        yield estimator.without_search(thresholds)
        return
    search = TailSearch(problem, stopping, by_subsets=method != "cross_entropy")
    if common := estimator.count_common(search.level_search.particles.values, thresholds):
        yield estimator.by_plain_draws(thresholds[:common], len(thresholds))
        thresholds = thresholds[common:]
    while len(thresholds):
        # 1. Subset simulation carries the particles above the lowest threshold that is left.
        is_spent = problem.remaining < _LEAST_FOR_A_GROUP
        particles = None if is_spent else search.particles_above(float(thresholds[0]))
        if particles is None:
            yield _never_seen(problem, search, len(thresholds))
            return
        shares = (particles.values > thresholds[:, None]) @ particles.weights
        group = thresholds[: max(1, int(np.count_nonzero(shares >= _GROUP_SHARE)))]

        # 2. The cross-entropy method fits a defensive mixture to them.
        fitter = search.proposal_fitter(ThresholdsObjective(group))
        fit = fitter.fit(particles)

        # 3. Scaled-sigma sampling looks for regions that they missed, which join the mixture.
        fit = fitter.augmented(fit, particles, search.explorer)

        # 4. Fresh samples give the estimate, by importance sampling or else by splitting.
        is_poor = fit.variance > _GREATEST_TRUSTED_VARIANCE and problem.remaining > _LEAST_TO_SPLIT
        if method == "auto" and is_poor and problem.path_chain is not None:
            group = group[:1]
            yield estimator.by_splitting_in_time(float(group[0]), len(thresholds))
        else:
            yield estimator.by_search(search, particles, fit, group, len(thresholds))
        thresholds = thresholds[len(group) :]


class _GroupEstimator:
    """This makes the final estimate for a group of thresholds, with its share of the budget.

    `waiting` is the number of thresholds that are still to be done, with the group's own.
    """

    def __init__(self, problem: TailProblem, stopping: Stopping, method: str, ties: Ties) -> None:
        self._problem, self._stopping, self._method, self._ties = problem, stopping, method, ties
        self._splitter: MultilevelSplitter | None = None

    def count_common(self, values: np.ndarray, thresholds: np.ndarray) -> int:
        """Return how many thresholds are passed so often that plain draws serve best."""
        hits = len(values) - np.searchsorted(np.sort(values), thresholds, "right")
        shares = hits / len(values)
        if self._method != "auto":
            return int(np.count_nonzero(shares > 0.5))
        cheap_run = min(_CHEAP_PLAIN_RUN, self._problem.budget / 2)
        is_cheap = shares * self._stopping.rtol**2 * cheap_run > 1
        is_informative = hits >= _FEWEST_INFORMATIVE_HITS
        return int(np.count_nonzero((shares > 0.1) | (is_cheap & (is_informative))))

    def without_search(self, thresholds: np.ndarray) -> ThresholdGroup:
        reason = None if self._method == "plain" else why_no_search(self._problem)
        if reason and self._method != "auto":
            raise ValueError(f'{reason}, so only method="plain" can be used')
        group = self._counted(thresholds, self._problem.remaining)
        if reason and self._stopping.shortfall(group.values, group.stderrs) > 1:
            text = f"plain draws were used, since {reason}"
            group.warnings.append(CodedWarning("no_search", text))
        return group

    def by_plain_draws(self, thresholds: np.ndarray, waiting: int) -> ThresholdGroup:
        return self._counted(thresholds, self._share_of_budget(len(thresholds), waiting))

    def by_search(
        self,
        search: TailSearch,
        particles: Particles,
        fit: ProposalFit,
        thresholds: np.ndarray,
        waiting: int,
    ) -> ThresholdGroup:
        budget = self._share_of_budget(len(thresholds), waiting)
        group = self._weighted_or_split(search, particles, fit, thresholds, budget)
        draw = search.proposer.sampler(fit.proposal, float(thresholds[0]))
        return self._with_ties(group, draw, thresholds)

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

    def _counted(self, thresholds: np.ndarray, budget: int) -> ThresholdGroup:
        draw = self._problem.plain
        group = sample_group(self._problem, draw, thresholds, self._stopping, budget)
        return self._with_ties(group, draw, thresholds)

    def _with_ties(
        self, group: ThresholdGroup, draw: Callable[[Stream], Outcome], thresholds: np.ndarray
    ) -> ThresholdGroup:
        warnings = self._ties.warnings(draw, thresholds, group.evaluations // 4)
        return group._replace(warnings=group.warnings + warnings)

    def _weighted_or_split(
        self,
        search: TailSearch,
        particles: Particles,
        fit: ProposalFit,
        thresholds: np.ndarray,
        budget: int,
    ) -> ThresholdGroup:
        problem, stopping, level_search = self._problem, self._stopping, search.level_search

        def splitting() -> Splitting | None:
            if (
                not isinstance(level_search, SubsetSimulation)
                or particles is not level_search.particles
            ):
                return None
            replicates = Splitting(problem, level_search, thresholds, budget)
            return replicates if replicates.is_affordable else None

        def weighted(most: int) -> ThresholdGroup:
            draw = search.proposer.sampler(fit.proposal, float(thresholds[0]))
            rough = max(fit.log_probability, particles.log_probability)
            log_negligible = rough + math.log(search.negligible)
            group = sample_group(problem, draw, thresholds, stopping, most, log_negligible)
            return group._replace(warnings=group.warnings or fit.warnings(group.evaluations))

        replicates = None if self._method == "importance" else splitting()
        if replicates is None:
            group = weighted(budget)
            unmet = [_NO_SPLITTING] * (self._method == "subset")
            return group._replace(warnings=group.warnings + unmet)
        limit = min(cost_of_splitting(particles.log_probability), _GREATEST_TRUSTED_VARIANCE)
        if self._method == "auto" and fit.variance < limit:
            promised = (
                max(fit.variance, 10) / min(stopping.rtol, 0.02) ** 2 if stopping.rtol else budget
            )
            group = weighted(min(int(_PATIENCE * promised), budget))
            budget -= group.evaluations
            is_met = group.is_settled and stopping.shortfall(group.values, group.stderrs) <= 1
            if is_met or problem.context.interrupted or (replicates := splitting()) is None:
                return group
        group = replicates.run(stopping)
        return group._replace(warnings=group.warnings + _missed_region_warnings(fit, group))


def _never_seen(problem: TailProblem, search: TailSearch, count: int) -> ThresholdGroup:
    """Return the bound for thresholds that no value passed, even above a level of known chance."""
    why = "f rises no further" if search.level_search.is_stalled else "the search went no deeper"
    text = (
        f"the event never happened in {problem.evaluations:,} evaluations ({why}), so ci() "
        "gives only an upper bound; a small region that f gives no hint of could be missed"
    )
    return bounded_group(np.ones(count), search.log_bound, CodedWarning("event_not_seen", text))


def _unknown(count: int, last: ThresholdGroup) -> ThresholdGroup:
    """Return a bound for higher thresholds, which are no likelier than the last that was done."""
    return bounded_group(
        np.full(count, last.values[-1] + last.stderrs[-1]), np.ravel(last.log_unit)[-1]
    )


def _missed_region_warnings(fit: ProposalFit, group: ThresholdGroup) -> list[CodedWarning]:
    """Weighted draws seldom overstate a probability, and may reach what the chains miss."""
    error = math.sqrt(fit.variance / fit.draws) if fit.variance < fit.draws else 1
    # However poor the weights, a mean is rarely a thousand times its expectation.
    least = fit.log_probability + math.log(max(1 - 5 * error, 1e-3))
    if least <= math.log(group.values[0] + 4 * group.stderrs[0]) + np.ravel(group.log_unit)[0]:
        return []
    text = (
        f"splitting seems to miss a region of the event: weighted draws put the probability near "
        f"1e{fit.log_probability / math.log(10):.1f}; "
        'try method="cross_entropy"'
    )
    return [CodedWarning("splitting_misses_region", text)]
