"""The probability of a rare event, with no proposal or tuning from the user.

Estimating the probability of each threshold, a band of neighbours at a time.
"""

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


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(Estimate):
    """An `Estimate` of a tail probability. With several thresholds, each field is an array.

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
        """Below the range of a float: the value and its error over a power of ten, and that."""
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
        method: "auto", "plain", "importance" for weighted draws, "cross_entropy" for those after a
            climb that refits the mixture at each level, or "subset" for splitting.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, stopping = (
        RunContext(seed, backend, dtype, progress, checkpoint, client),
        Stopping(n, rtol, None),
    )
    checks.choice("method", method, _METHODS)
    if (above is None) == (below is None):
        raise ValueError(
            "give exactly one of above and below; for both tails at once, let f return a distance "
            "such as abs(y - centre)"
        )
    name, given, sign = ("above", above, 1) if below is None else ("below", below, -1)
    thresholds, source = checks.finite_array(name, given), as_distribution("inputs", inputs)
    problem = LimitState(context, f, source, args, vectorized, may_search=method != "plain")
    return estimate_tail(problem, thresholds, sign, stopping, method)


def estimate_tail(
    problem: TailProblem, thresholds: np.ndarray, sign: int, stopping: Stopping, method: str
) -> TailEstimate:
    context = problem.context
    problem.begin(stopping.budget, sign)
    levels, places = np.unique(problem.sign * (thresholds - problem.offset), return_inverse=True)
    places = places.reshape(thresholds.shape)
    with context.monitor.showing(
        lambda found: found.at(places).estimate(_at=thresholds, **context.record())
    ):
        groups = Curve(problem, stopping, method, levels).groups()
    owners = np.repeat(np.arange(len(groups)), [len(group.values) for group in groups])

    def joined(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(b, name), len(b.values)) for b in groups])

    values, stderrs, units = joined("values"), joined("stderrs"), joined("log_unit")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
        logs, log_errors = np.log(values) + units, np.log(stderrs) + units
        # Bands are estimated apart, and noise must not make a higher threshold the likelier.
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
    context.warn(
        *stopping.warnings(
            1.0,
            relative[is_seen].max(initial=0),
            problem.evaluations,
            context.interrupted,
            may_be_zero=False,
        ),
        *dict.fromkeys(warning for group in groups for warning in group.warnings),
    )
    if (is_unresolved & is_seen).any():
        context.warn(
            CodedWarning(
                "unresolved_tail",
                f"an input is not resolved in {context.dtype} beyond a tail of {math.exp(unresolved):.1g}, "
                "so that much has been added to the error",
            )
        )
    if (is_seen & (falling < _LOG_SMALLEST_NORMAL)).any():
        context.warn(
            CodedWarning(
                "read_log_value",
                "the probability is below the range of float64; read log_value and log_stderr",
            )
        )
    numbers = {
        "value": value,
        "stderr": stderr,
        "log_value": falling,
        "log_stderr": relative,
        "gain": np.where(is_seen, gains, np.nan),
        "ess": joined("ess"),
        "pareto_k": joined("pareto_k"),
    }
    methods = joined("method")[places]
    return TailEstimate(
        **{name: plain(each[places]) for name, each in numbers.items()},
        method=methods if methods.ndim else str(methods),
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        n=problem.evaluations,
        _history=history_of(groups, len(levels)).at(places),
        _largest=next((group.largest for group in groups[::-1] if group.largest), None),
        _pilots=problem.evaluations - final,
        _interval=ComponentIntervals(tuple(group.interval for group in groups), owners[places]),
        **context.record(),
    )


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


class Curve:
    def __init__(
        self, problem: TailProblem, stopping: Stopping, method: str, levels: np.ndarray
    ) -> None:
        """`levels` are the distinct thresholds, in increasing order."""
        self._problem, self._stopping, self._method = problem, stopping, method
        self._ties = Ties(problem, levels)

    def groups(self) -> list[ThresholdGroup]:
        """Ctrl-C leaves the highest thresholds undone."""
        found: list[ThresholdGroup] = []
        thresholds = self._ties.levels
        possible = thresholds[thresholds < self._problem.ceiling]
        context = self._problem.context
        shown = context.monitor.showing(lambda latest: history_of(found, len(thresholds), latest))
        with context.running(0, "samples"), shown, one_thread():
            try:
                for group in self._groups(possible) if len(possible) else []:
                    found.append(group)
            except KeyboardInterrupt:
                if not found:
                    raise
        if undone := len(possible) - sum(len(group.values) for group in found):
            found.append(_unknown(undone, found[-1]))
        if impossible := len(thresholds) - len(possible):
            warning = CodedWarning(
                "impossible_event",
                f"no value can be above {self._problem.ceiling:g}, so its probability is zero",
            )
            zeros = np.zeros(impossible)
            found.append(ThresholdGroup(zeros, zeros, 0.0, BoundInterval(), "bound", 0, [warning]))
        return found

    def _groups(self, waiting: np.ndarray) -> Iterator[ThresholdGroup]:
        problem = self._problem
        if self._method == "plain" or self._must_be_plain():
            group = self._plain_group(waiting, problem.remaining)
            if (
                self._method != "plain"
                and self._stopping.shortfall(group.values, group.stderrs) > 1
            ):
                group.warnings.append(
                    CodedWarning(
                        "no_search", f"plain draws were used, since {why_no_search(problem)}"
                    )
                )
            yield group
            return
        search = TailSearch(problem, self._stopping, by_subsets=self._method != "cross_entropy")
        if common := self._common_count(search.level_search.particles.values, waiting):
            budget = self._share_of_budget(common, len(waiting))
            yield self._plain_group(waiting[:common], budget)
            waiting = waiting[common:]
        while len(waiting):
            is_spent = problem.remaining < _LEAST_FOR_A_GROUP
            particles = None if is_spent else search.particles_above(float(waiting[0]))
            if particles is None:
                yield self._bound(search, len(waiting))
                return
            shares = (particles.values > waiting[:, None]) @ particles.weights
            count = max(1, int(np.count_nonzero(shares >= _GROUP_SHARE)))
            fit = search.proposal(particles, ThresholdsObjective(waiting[:count]))
            group = self._rare_group(search, particles, fit, waiting[:count], len(waiting))
            draw = search.proposer.sampler(fit.proposal, float(waiting[0]))
            yield self._with_ties(group, draw, waiting[:count])
            waiting = waiting[count:]

    def _plain_group(self, thresholds: np.ndarray, budget: int) -> ThresholdGroup:
        draw = self._problem.plain
        group = sample_group(self._problem, draw, thresholds, self._stopping, budget)
        return self._with_ties(group, draw, thresholds)

    def _with_ties(
        self, group: ThresholdGroup, draw: Callable[[Stream], Outcome], thresholds: np.ndarray
    ) -> ThresholdGroup:
        warnings = self._ties.warnings(draw, thresholds, group.evaluations // 4)
        return group._replace(warnings=group.warnings + warnings)

    def _must_be_plain(self) -> bool:
        failure_reason = why_no_search(self._problem)
        if failure_reason and self._method != "auto":
            raise ValueError(f'{failure_reason}, so only method="plain" can be used')
        return failure_reason is not None

    def _common_count(self, values: np.ndarray, thresholds: np.ndarray) -> int:
        """How many of the thresholds are passed so often that plain draws serve best."""
        hits = len(values) - np.searchsorted(np.sort(values), thresholds, "right")
        shares = hits / len(values)
        if self._method != "auto":
            return int(np.count_nonzero(shares > 0.5))
        is_cheap = (
            shares * self._stopping.rtol**2 * min(_CHEAP_PLAIN_RUN, self._problem.budget / 2) > 1
        )
        return int(
            np.count_nonzero((shares > 0.1) | (is_cheap & (hits >= _FEWEST_INFORMATIVE_HITS)))
        )

    def _share_of_budget(self, count: int, waiting: int) -> int:
        return max(self._problem.remaining * count // waiting, 2)

    def _rare_group(
        self,
        search: TailSearch,
        particles: Particles,
        fit: ProposalFit,
        thresholds: np.ndarray,
        waiting: int,
    ) -> ThresholdGroup:
        problem, stopping, level_search = self._problem, self._stopping, search.level_search
        budget = self._share_of_budget(len(thresholds), waiting)

        def splitting() -> Splitting | None:
            if (
                not isinstance(level_search, SubsetSimulation)
                or particles is not level_search.particles
            ):
                return None
            found = Splitting(problem, level_search, thresholds, budget)
            return found if found.is_affordable else None

        def weighted(most: int) -> ThresholdGroup:
            draw = search.proposer.sampler(fit.proposal, float(thresholds[0]))
            rough = max(fit.log_probability, particles.log_probability)
            group = sample_group(
                problem, draw, thresholds, stopping, most, rough + math.log(search.negligible)
            )
            return group._replace(warnings=group.warnings or fit.warnings(group.evaluations))

        replicates = None if self._method == "importance" else splitting()
        if replicates is None:
            group = weighted(budget)
            return group._replace(
                warnings=group.warnings + [_NO_SPLITTING] * (self._method == "subset")
            )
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
        return group._replace(warnings=group.warnings + _dispute(fit, group))

    def _bound(self, search: TailSearch, count: int) -> ThresholdGroup:
        """No value passed the threshold, even among points above a level of known probability."""
        problem, level_search = self._problem, search.level_search
        why = "f rises no further" if level_search.is_stalled else "the search went no deeper"
        warning = CodedWarning(
            "event_not_seen",
            f"the event never happened in {problem.evaluations:,} evaluations ({why}), so ci() "
            "gives only an upper bound; a small region that f gives no hint of could be missed",
        )
        return ThresholdGroup(
            np.zeros(count),
            np.ones(count),
            search.log_bound,
            BoundInterval(),
            "bound",
            0,
            [warning],
        )


def history_of(
    groups: list[ThresholdGroup], size: int, latest: ConvergenceTrace | None = None
) -> ConvergenceTrace:
    """`latest` is that of the band under way. Only the last bands can lack one."""
    parts = (*(group.history for group in groups), latest)
    return ConvergenceTrace.in_turn([each for each in parts if each is not None], size)


def _unknown(count: int, last: ThresholdGroup) -> ThresholdGroup:
    """Higher thresholds are no likelier than the last that was done."""
    unit, most = np.ravel(last.log_unit)[-1], last.values[-1] + last.stderrs[-1]
    return ThresholdGroup(
        np.zeros(count), np.full(count, most), unit, BoundInterval(), "bound", 0, []
    )


def _dispute(fit: ProposalFit, group: ThresholdGroup) -> list[CodedWarning]:
    """Weighted draws seldom overstate a probability, and scouts may have found what chains miss."""
    error = math.sqrt(fit.variance / fit.draws) if fit.variance < fit.draws else 1
    # However poor the weights, a mean is rarely a thousand times its expectation.
    least = fit.log_probability + math.log(max(1 - 5 * error, 1e-3))
    if least <= math.log(group.values[0] + 4 * group.stderrs[0]) + np.ravel(group.log_unit)[0]:
        return []
    return [
        CodedWarning(
            "splitting_misses_region",
            f"splitting seems to miss a region of the event: weighted draws put the probability near "
            f"1e{fit.log_probability / math.log(10):.1f}; "
            'try method="cross_entropy"',
        )
    ]
