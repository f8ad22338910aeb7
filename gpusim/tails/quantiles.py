"""`quantile` estimates the value at risk, and `expected_shortfall` the mean beyond it.

Where many draws share the quantile's value and few go beyond it, the quantile is known exactly, and
all of the shortfall's error is in a rare event of its own.
"""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, argument
from ..engine import checks
from ..engine.accumulators import Term, Weight
from ..engine.averaging import SamplingSchedule
from ..engine.block_tree import Observation, Summary, pooled
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.estimate import ConvergenceTrace, Estimate, plain
from ..engine.results.intervals import ComponentIntervals, ExtendedInterval, StudentInterval
from ..estimators.conclusions import MeanEstimate, effective_size, in_plain_units, mean_of
from ..estimators.driver import Stopping, run_estimator
from ..simulators.inputs import DEFAULT_MAX_STEPS
from .limit_state import Outcome, SearchOutgrown, TailProblem
from .objectives import QUANTILE_MARGIN, ExcessObjective, QuantileObjective
from .plan import Plan
from .ranking import QuantileSampler, RiskMeasure
from .risk_extras import Extras
from .search import TailSearch, why_no_search

_METHODS = ("auto", "plain", "importance")
_NOT_REACHED = RiskMeasure(
    math.nan,
    math.inf,
    StudentInterval(1),
    [CodedWarning("interrupted", "interrupted before all levels were done")],
    False,
    "plain",
    0,
    math.nan,
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileEstimate(Estimate):
    """This is an `Estimate` of a quantile or of a shortfall.

    With several levels, each field is an array.

    Attributes:
        q, upper: As they were given.
        method: What gave it: "plain" or "importance".
        ess: The effective number of draws in the tail.
        pareto_k: The tail index of what was averaged there; NaN for a plain quantile.
        contributions: If they were asked for, an `Estimate` of what each component of the loss
            gives. They add up to the value, along the last axes.
    """

    q: Any
    upper: bool
    method: Any
    ess: Any
    pareto_k: Any
    _is_shortfall: bool
    contributions: Estimate | None = None

    def _remarks(self) -> list[str]:
        return [] if self.contributions is None else [f"Contributions: {self.contributions}"]

    def _keys(self) -> tuple[str, Any]:
        return "upper q" if self.upper else "q", self.q


def is_of_shortfall(estimate: QuantileEstimate) -> bool:
    return estimate._is_shortfall


@resumable("quantile")
def quantile(
    f: Callable[..., Any],
    inputs: Any,
    q: Any,
    *,
    upper: bool = False,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "auto",
    derivatives: Any = None,
    contributions: bool = False,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> QuantileEstimate:
    """Estimate the smallest y with P(f(x, *args) <= y) >= q: the value at risk of a loss `f`.

    Its weighted form follows Glynn (1996), "Importance sampling for Monte Carlo estimation of
    quantiles". `ci` lies between two order statistics.

    Args:
        f: A NumPy function of one draw, which returns a number.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
            For a simulator, which takes `rng` as in `expectation`, it may be None.
        q: The level, between 0 and 1, or an array of levels.
        upper: Whether `q` is the probability above the quantile, which can hold 1e-30 where
            1 - 1e-30 cannot.
        n, rtol, atol: As for `expectation`, for each level.
        method: "plain", "importance", or "auto" for the second in tails under 1e-3.
        derivatives: Paths of settings, as for `expectation`, for first derivatives.
        contributions: Whether `f` returns the components of the loss, which is then their sum. The
            result's `contributions` say how much of it each one gives. The call runs in float64.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        max_steps: As for `expectation`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol)
    extras = Extras.of(context, contributions, derivatives, f, inputs, args, vectorized)
    problem = extras.limit_state(context, stopping, method, f, inputs, args, vectorized, max_steps)
    return estimate_risk(problem, q, upper, stopping, method, extras, wants_mean=False)


@resumable("expected_shortfall")
def expected_shortfall(
    f: Callable[..., Any],
    inputs: Any,
    q: Any,
    *,
    upper: bool = False,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "auto",
    derivatives: Any = None,
    contributions: bool = False,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> QuantileEstimate:
    """Estimate the mean of the largest `1 - q` of the values of a loss `f(x, *args)`.

    It is `y + E[max(f - y, 0)] / (1 - q)` at the quantile y, which is right with ties too:
    Rockafellar and Uryasev (2002), "Conditional value-at-risk for general loss distributions".

    Args:
        f, inputs, q, upper, n, rtol, atol, method: As for `quantile`.
        derivatives, contributions, args, vectorized, max_steps: As for `quantile`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol)
    extras = Extras.of(context, contributions, derivatives, f, inputs, args, vectorized)
    problem = extras.limit_state(context, stopping, method, f, inputs, args, vectorized, max_steps)
    return estimate_risk(problem, q, upper, stopping, method, extras, wants_mean=True)


def estimate_risk(
    problem: TailProblem,
    q: Any,
    upper: Any,
    stopping: Stopping,
    method: str,
    extras: Extras,
    *,
    wants_mean: bool,
) -> QuantileEstimate:
    checks.choice("method", method, _METHODS)
    context, levels = problem.context, checks.finite_array("q", q)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"q must lie strictly between 0 and 1, not {q!r}; for a level nearer to 1 than a "
            "float can hold, give the tail's probability with upper=True"
        )
    is_upper = checks.flag("upper", upper)
    pairs = [(1 - each, each) if is_upper else (each, 1 - each) for each in levels.flat]
    measures: list[RiskMeasure] = []
    owners = np.arange(len(pairs)).reshape(levels.shape)

    def history(latest: ConvergenceTrace | None = None) -> ConvergenceTrace:
        parts = (*(each.history for each in measures), latest)
        return ConvergenceTrace.in_turn([each for each in parts if each], len(pairs)).at(owners)

    shown = context.monitor.showing(
        lambda latest: history(latest).estimate(_at=levels, **context.record())
    )
    with context.running(0, "samples"), shown, one_thread():
        for below, above in pairs:
            request = RiskRequest(below, above, wants_mean, method, extras)
            try:
                with context.phases.labelled(below, above):
                    measures.append(estimate_level(problem, request, stopping))
                problem.set_up_calls = 0
            except KeyboardInterrupt:
                if not measures:
                    raise
                measures.append(_NOT_REACHED)
    context.warn_of(*dict.fromkeys(warning for each in measures for warning in each.warnings))

    def joined(name: str) -> Any:
        return np.reshape([getattr(each, name) for each in measures], levels.shape)

    return QuantileEstimate(
        **{name: plain(joined(name)) for name in ("value", "stderr", "ess", "pareto_k")},
        method=joined("method") if levels.ndim else measures[0].method,
        q=plain(levels),
        upper=bool(upper),
        _is_shortfall=wants_mean,
        _history=history(),
        n=int(joined("evaluations").sum()),
        _pilots=int((joined("evaluations") - joined("samples")).sum()),
        _interval=ComponentIntervals(tuple(each.interval for each in measures), owners),
        **extras.fields(problem, measures, owners, int(joined("evaluations").sum())),
    )


_EXTREME = 1e-3
_LEAST_TO_GO_BEYOND = 2000
_DOUBTS_OF_A_SEARCH = ("search_cut_short", "poor_proposal")
_LOG_LEAST_MARGIN = math.log(4)


class RiskRequest(NamedTuple):
    # The probabilities on each side of the quantile, of which the smaller is exact.
    below: float
    above: float
    wants_mean: bool
    method: str
    extras: Extras


def estimate_level(problem: TailProblem, request: RiskRequest, stopping: Stopping) -> RiskMeasure:
    while True:
        with contextlib.suppress(SearchOutgrown):
            return _attempt_level(problem, request, stopping)


def _attempt_level(problem: TailProblem, request: RiskRequest, stopping: Stopping) -> RiskMeasure:
    is_lower = request.below < request.above and not request.wants_mean
    tail, plan = request.below if is_lower else request.above, None
    problem.begin(stopping.budget)
    if problem.is_spent:
        text = "n was spent on checking f, so nothing is known of the quantile; raise n"
        warnings = [CodedWarning("few_tail_samples", text)]
        return _NOT_REACHED._replace(warnings=warnings, evaluations=problem.evaluations)
    if request.method == "importance" and (failure_reason := why_no_search(problem)):
        raise ValueError(f'{failure_reason}, so only method="plain" can be used')
    may_search = request.method != "plain" and (problem.can_turn or not is_lower)
    is_extreme = tail <= (0.5 if request.method == "importance" else _EXTREME * (1 + 1e-9))
    # Finding out whether there can be a search may take long, so it is asked last.
    if may_search and is_extreme and not why_no_search(problem):
        problem.begin(stopping.budget, -1 if is_lower else 1)
        ranking, plan = _importance_sampler(problem, tail, request.wants_mean, stopping)
    else:
        ranking = QuantileSampler(problem, problem.plain, request.above, request.wants_mean)

    def looks_beyond() -> bool:
        # Contributions must add up to a shortfall from the same samples.
        is_alone = request.wants_mean and not any(request.extras)
        return may_search and is_alone and not why_no_search(problem)

    measure = ranking.until(stopping, stops_at_tie=looks_beyond)
    if plan is not None:
        measure.warnings.extend(_proposal_warnings(problem, tail, plan, measure))
        measure = _with_unseen(measure, plan, tail, problem.sign * ranking.mean_excess)
    tie = ranking.tie if request.wants_mean and not problem.context.interrupted else None
    if tie is not None and problem.remaining > _LEAST_TO_GO_BEYOND and looks_beyond():
        measure = _beyond(problem, tie, tail, stopping, measure)
    if any(request.extras):
        measure = request.extras.added_to(measure, ranking, problem.sign)
    count = problem.evaluations + problem.extra_calls
    warnings = stopping.warnings(measure.value, measure.stderr, count, problem.context.interrupted)
    return measure._replace(warnings=warnings + measure.warnings, evaluations=count)


def _importance_sampler(
    problem: TailProblem, tail: float, wants_mean: bool, stopping: Stopping
) -> tuple[QuantileSampler, Plan]:
    search, dtype = TailSearch(problem, stopping, "importance"), problem.context.dtype
    plan = search.plan_at_depth(
        math.log(min(QUANTILE_MARGIN * tail, 0.5)),
        lambda least: QuantileObjective(tail, least, dtype, wants_mean),
    )
    assert plan.proposal is not None
    draw = search.proposer.sampler(plan.proposal, float(plan.thresholds[0]))
    return QuantileSampler(problem, draw, tail, wants_mean, search.negligible), plan


def _proposal_warnings(
    problem: TailProblem, tail: float, plan: Plan, measure: RiskMeasure
) -> list[CodedWarning]:
    warnings = [] if measure.warnings else plan.proposal_warnings(measure.samples)
    warnings += plan.warnings
    if (unresolved := problem.unresolved_mass) > 1e-3 * tail:
        text = (
            f"an input is not resolved in {problem.context.dtype} beyond a tail of "
            f"{unresolved:.1g}, so the result may be cut short"
        )
        warnings.append(CodedWarning("unresolved_tail", text))
    return warnings


def _with_unseen(measure: RiskMeasure, plan: Plan, tail: float, mean_excess: float) -> RiskMeasure:
    """Return the measure, with an interval that allows for what a doubtful search has missed."""
    if all(each.code not in _DOUBTS_OF_A_SEARCH for each in measure.warnings):
        return measure
    log_most = max(plan.rough.log_upper, plan.rough.log_unseen)
    log_ratio = max(log_most - math.log(QUANTILE_MARGIN * tail), _LOG_LEAST_MARGIN)
    unseen = float(np.nan_to_num(mean_excess * log_ratio))
    return measure._replace(interval=ExtendedInterval(measure.interval, unseen))


def _beyond(
    problem: TailProblem, tie: float, tail: float, stopping: Stopping, first: RiskMeasure
) -> RiskMeasure:
    value = tie + problem.offset
    beyond = 0.0 if tie >= problem.ceiling else shortfall_beyond(problem, tie, tail, stopping)
    if not isinstance(beyond, float):
        mean, ess, samples = beyond
        fields = (float(mean.value), float(mean.stderr), mean.interval, mean.warnings)
        history = mean.history()
        return RiskMeasure(*fields, True, "importance", ess, math.nan, samples, history=history)
    if first.value > value:
        return first
    warning = CodedWarning(
        "event_not_seen",
        f"no value above {value:g} was found, so the error is only a bound: it allows for one that "
        f"is as large again, with probability {beyond:.1g}",
    )
    stderr = (abs(value) or 1) * beyond / tail
    interval = StudentInterval(math.inf, value)
    return first._replace(stderr=stderr, interval=interval, warnings=[warning] if beyond else [])


class _MeanExcess:
    def __init__(
        self,
        problem: TailProblem,
        draw: Callable[[Stream], Outcome],
        quantile: float,
        tail: float,
        log_negligible: float,
    ) -> None:
        self._problem, self._draw, self._quantile, self._tail = problem, draw, quantile, tail
        self._limits = np.array([quantile, log_negligible], problem.context.dtype)

    def observe(self, stream: Stream) -> Observation:
        value, log_weight = self._draw(stream)[:2]
        quantile, negligible = argument(self._limits)
        assert log_weight is not None
        is_usable = value < math.inf
        excess = np.where(is_usable & (value > quantile), value - quantile, 0)
        term = Term(excess, Weight.from_log(log_weight))
        return Observation({"excess": term}, ~is_usable & (log_weight > negligible))

    def failed_point(self, stream: Stream) -> Array:
        return self._draw(stream).point

    def explain_failure(self, point: np.ndarray) -> str | None:
        return self._problem.explain_failure(point)

    def conclude(self, replicates: Summary) -> MeanEstimate:
        summary = pooled(replicates)
        moments, dtype = summary.moments["excess"], self._problem.context.dtype
        mean = mean_of(moments, int(summary.count), dtype, is_weighted=True)
        mean = in_plain_units(mean, moments.exponent, -math.log(self._tail))
        return mean._replace(value=mean.value + self._quantile + self._problem.offset)


def shortfall_beyond(
    problem: TailProblem, quantile: float, tail: float, stopping: Stopping
) -> tuple[MeanEstimate, float, int] | float:
    """Return the shortfall, its effective samples and its samples.

    If no value above the quantile can be found, a bound on the probability of one instead.
    """
    search = TailSearch(problem, stopping, "subset")
    if (plan := search.plan_beyond(ExcessObjective(quantile))).proposal is None:
        return math.exp(plan.rough.log_upper)
    draw = search.proposer.sampler(plan.proposal, quantile)
    estimator = _MeanExcess(problem, draw, quantile, tail, plan.log_negligible(search.negligible))
    budget = max(problem.remaining, 2)
    schedule = SamplingSchedule(budget, pilots=problem.pilots, is_costly=problem.is_costly)
    with problem.context.phases.labelled(quantile):
        mean, summary = run_estimator(problem.context, stopping, estimator, schedule)
    count = int(summary.count)
    problem.count_final(count)
    mean = mean._replace(warnings=mean.warnings or plan.proposal_warnings(count))
    return mean, float(effective_size(summary.moments["excess"], count)), count
