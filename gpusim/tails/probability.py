"""`tail_probability` estimates the chance of a rare event, with no proposal from the user."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..dist.base import KernelView
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.estimate import ConvergenceTrace, Estimate, plain
from ..engine.results.formatting import with_error
from ..engine.results.intervals import BoundInterval, ComponentIntervals, StudentInterval
from ..estimators.driver import Stopping
from .cross_entropy import ProposalFit, ThresholdsObjective
from .exceedance import ThresholdGroup, Ties, sample_group
from .limit_state import LimitState, Outcome, TailProblem
from .search import TailSearch, why_no_search
from .splitting import Splitting, cost_of_splitting
from .subset_simulation import Particles, SubsetSimulation

_METHODS = ("auto", "plain", "importance", "cross_entropy", "subset")
_SMALLEST = float(np.finfo(float).smallest_subnormal)
_LOG_SMALLEST_NORMAL = math.log(np.finfo(float).tiny)
# Thresholds share a proposal while each keeps this share of the lowest one's probability.
_GROUP_SHARE = 0.1
_LEAST_FOR_A_GROUP = 500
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


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(Estimate):
    """This is an `Estimate` of a tail probability. With several thresholds, each field is an array.

    Attributes:
        thresholds: The threshold, as it was given.
        side: "above" or "below".
        log_value: Its natural logarithm, which serves below the range of a float.
        log_stderr: The standard error of that logarithm, which is the relative error.
        method: What gave it: "plain", "importance", "subset", or "bound" if it was never seen.
        gain: How many plain draws each evaluation of the final stage was worth.
        ess: With importance sampling, the effective number of draws in the event; otherwise NaN.
        pareto_k: With importance sampling, the tail index of their weights; otherwise NaN.
    """

    thresholds: Any
    side: str
    log_value: Any
    log_stderr: Any
    method: Any
    gain: Any
    ess: Any
    pareto_k: Any

    def _keys(self) -> tuple[str, Any]:
        return self.side, self.thresholds

    def _text(self, at: int, spec: str) -> str:
        if (tiny := self._in_decades(at)) is None:
            return super()._text(at, spec)
        value, stderr, decade = tiny
        return f"({with_error(value, stderr, spec)})e{decade}"

    def _cells(self, at: int, value: float, stderr: float, low: float, high: float) -> list[str]:
        if (tiny := self._in_decades(at)) is None:
            return super()._cells(at, value, stderr, low, high)
        value, stderr, decade = tiny
        low, high = StudentInterval(math.inf, lowest=0.0).bounds(value, stderr, 0.95)
        return [f"({text})e{decade}" for text in super()._cells(at, value, stderr, low, high)]

    def _in_decades(self, at: int) -> tuple[float, float, int] | None:
        """Return a value below the range of a float, and its error, over a power of ten."""
        if not -math.inf < (log_value := np.ravel(self.log_value)[at]) < _LOG_SMALLEST_NORMAL:
            return None
        decade, rest = divmod(log_value / math.log(10), 1)
        return 10**rest, 10**rest * np.ravel(self.log_stderr)[at], int(decade)


@resumable("tail_probability")
def tail_probability(
    f: Callable[..., Any],
    inputs: Any,
    *,
    above: Any = None,
    below: Any = None,
    n: int | None = None,
    rtol: float | None = 0.01,
    method: str = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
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
        above, below: The threshold, or an array of them for an exceedance curve. Give one of these.
        n: The most evaluations of `f`, with the search's (default 1e9, or 1e6 without `rtol`).
        rtol: Stop once each standard error is this share of its value. With None, spend `n`.
        method: "auto", "plain", "importance" for weighted draws, "cross_entropy" for those after
            refitting the mixture at rising levels, or "subset" for splitting.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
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
    source = as_distribution("inputs", inputs)
    problem = LimitState(context, f, source, args, vectorized, may_search=method != "plain")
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

    def so_far(latest: ConvergenceTrace) -> Estimate:
        trace = _joined_trace(groups, len(levels), latest)
        return trace.at(places).estimate(_at=thresholds, **context.record())

    with context.monitor.showing(so_far), context.running(0, "samples"), one_thread():
        try:
            for group in _estimate_groups(problem, possible, stopping, method, ties):
                groups.append(group)
        except KeyboardInterrupt:
            if not groups:
                raise
    if undone := len(possible) - sum(len(group.values) for group in groups):
        groups.append(_unknown(undone, groups[-1]))
    if impossible := len(levels) - len(possible):
        text = f"no value can be above {problem.ceiling:g}, so its probability is zero"
        groups.append(_bounded(np.zeros(impossible), 0.0, CodedWarning("impossible_event", text)))
    return _joined_estimate(problem, groups, thresholds, places, sign, stopping)


def _estimate_groups(
    problem: TailProblem, thresholds: np.ndarray, stopping: Stopping, method: str, ties: Ties
) -> Iterator[ThresholdGroup]:
    """Yield the estimates for each group of neighbouring thresholds, from the lowest upwards.

    The numbered steps are those of docs/tails.md.
    """
    if not len(thresholds):
        return
    estimator = _GroupEstimator(problem, stopping, method, ties)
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
        yield estimator.by_search(search, particles, fit, group, len(thresholds))
        thresholds = thresholds[len(group) :]


def _joined_estimate(
    problem: TailProblem,
    groups: list[ThresholdGroup],
    thresholds: np.ndarray,
    places: np.ndarray,
    sign: int,
    stopping: Stopping,
) -> TailEstimate:
    """Return the groups as one result, in the order of the user's thresholds, and warn."""
    context = problem.context
    owners = np.repeat(np.arange(len(groups)), [len(group.values) for group in groups])

    def joined(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(g, name), len(g.values)) for g in groups])

    values, stderrs, units = joined("values"), joined("stderrs"), joined("log_unit")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
        logs, log_errors = np.log(values) + units, np.log(stderrs) + units
        # Groups are estimated apart, and noise must not make a higher threshold the likelier.
        falling = np.minimum.accumulate(np.minimum(logs, 0))
        value = np.where(falling == logs, values * np.exp(units), np.exp(falling))
        unresolved = np.log(KernelView(problem.source).unresolved_mass(context.dtype))
        is_unresolved = (unresolved > log_errors - math.log(10)) & (joined("method") != "plain")
        log_errors = np.where(is_unresolved, np.logaddexp(log_errors, unresolved), log_errors)
        relative = np.exp(log_errors - falling)
        gains = np.exp(falling + np.log1p(-value) - 2 * log_errors) / joined("evaluations")
        stderr = np.maximum(np.exp(log_errors), _SMALLEST)
    final = sum(group.evaluations for group in groups)
    is_seen = values > 0
    # That the tolerance is unmet goes without saying for an event that was never seen.
    worst = relative[is_seen].max(initial=0)
    of_groups = dict.fromkeys(warning for group in groups for warning in group.warnings)
    context.warn_of(
        *stopping.warnings(1.0, worst, problem.evaluations, context.interrupted, may_be_zero=False),
        *of_groups,
    )
    if (is_unresolved & is_seen).any():
        context.warn(
            "unresolved_tail",
            f"an input is not resolved in {context.dtype} beyond a tail of "
            f"{math.exp(unresolved):.1g}, so that much has been added to the error",
        )
    if (is_seen & (falling < _LOG_SMALLEST_NORMAL)).any():
        text = "the probability is below the range of float64; read log_value and log_stderr"
        context.warn("read_log_value", text)
    numbers = {"value": value, "stderr": stderr, "log_value": falling, "log_stderr": relative}
    numbers["gain"] = np.where(is_seen, gains, np.nan)
    numbers |= {name: joined(name) for name in ("ess", "pareto_k")}
    methods = joined("method")[places]
    return TailEstimate(
        **{name: plain(each[places]) for name, each in numbers.items()},
        method=methods if methods.ndim else str(methods),
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        n=problem.evaluations,
        _history=_joined_trace(groups, len(owners)).at(places),
        _largest=next((group.largest for group in groups[::-1] if group.largest), None),
        _pilots=problem.evaluations - final,
        _interval=ComponentIntervals(tuple(group.interval for group in groups), owners[places]),
        **context.record(),
    )


class _GroupEstimator:
    """This makes the final estimate for a group of thresholds, with its share of the budget.

    `waiting` is the number of thresholds that are still to be done, with the group's own.
    """

    def __init__(self, problem: TailProblem, stopping: Stopping, method: str, ties: Ties) -> None:
        self._problem, self._stopping, self._method, self._ties = problem, stopping, method, ties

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
    return _bounded(np.ones(count), search.log_bound, CodedWarning("event_not_seen", text))


def _bounded(bounds: np.ndarray, log_unit: float, *warnings: CodedWarning) -> ThresholdGroup:
    values = np.zeros(len(bounds))
    return ThresholdGroup(values, bounds, log_unit, BoundInterval(), "bound", 0, list(warnings))


def _joined_trace(
    groups: list[ThresholdGroup], size: int, latest: ConvergenceTrace | None = None
) -> ConvergenceTrace:
    """Return the groups' traces in turn. `latest` is that of the group under way."""
    parts = (*(group.history for group in groups), latest)
    return ConvergenceTrace.in_turn([each for each in parts if each is not None], size)


def _unknown(count: int, last: ThresholdGroup) -> ThresholdGroup:
    """Return a bound for higher thresholds, which are no likelier than the last that was done."""
    return _bounded(np.full(count, last.values[-1] + last.stderrs[-1]), np.ravel(last.log_unit)[-1])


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
