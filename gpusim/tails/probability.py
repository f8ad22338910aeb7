"""`tail_probability` estimates the chance of a rare event, with no proposal from the user."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.results.formatting import listing
from ..estimators.derivatives.result import derivative_fields
from ..estimators.driver import Stopping
from ..simulators.inputs import DEFAULT_MAX_STEPS
from .approximations import approximate_tail
from .exceedance import ThresholdGroup, Ties, bounded_group
from .final_stage import GREATEST_TRUSTED_VARIANCE, FinalStage
from .limit_state import LimitState, SearchOutgrown, TailProblem
from .probability_derivatives import joined_derivatives
from .result import TailEstimate, joined_estimate, showing_groups
from .search import TailSearch, why_no_search
from .second_pass import DerivativeRequests
from .simulated import limit_state_of
from .surrogate import DEFAULT_CALLS, ActiveLearner

_BY_INDEPENDENT_DRAWS = ("auto", "plain", "importance", "cross_entropy")
_METHODS = (*_BY_INDEPENDENT_DRAWS, "subset", "splitting", "form", "sorm", "surrogate")
# A group of thresholds is not begun with fewer evaluations left than these.
_LEAST_LEFT_FOR_DESIGN_POINTS, _LEAST_LEFT_FOR_LEVELS = 16, 500
_LEAST_TO_SPLIT = 10**5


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
    derivatives: Any = None,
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

    A model in plain Python is taken to be costly. It gets a frugal search that follows gradients to
    its design points, and each of its calls is saved in any checkpoint as it returns.

    A small region of the event that `f` gives no slope towards can be missed.

    Args:
        f: A NumPy function of one draw, which returns a number. It need not be smooth, but the
            search is surest when it says how near the event is, as a boolean does not.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
            For a simulator, which takes `rng` as in `expectation`, it may be None.
        above, below: The threshold, or an array of them for an exceedance curve. Give one of these.
        n: The most evaluations of `f`, with the search's (default 1e9, or 1e6 without `rtol`,
            or 500 for a surrogate).
        rtol: Stop once each standard error is this share of its value. With None, spend `n`.
        method: "auto", "plain", "importance" for weighted draws, "cross_entropy" for those after
            refitting the mixture at rising levels, "subset" for subset simulation, or "splitting"
            to split a process's paths in time, if `f` is their running maximum or minimum. For a
            very costly `f`, "surrogate" learns a Kriging model of it, and "form" and "sorm" give an
            `ApproximateTail`, which has design points and no error bar.
        derivatives: Paths of settings, as for `expectation`, for first derivatives. They need
            independent draws, so "auto" then never splits.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        max_steps: As for `expectation`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    checks.choice("method", method, _METHODS)
    stopping = Stopping(DEFAULT_CALLS if method == "surrogate" and n is None else n, rtol, None)
    if (above is None) == (below is None):
        raise ValueError(
            "give exactly one of above and below; for both tails at once, let f return a distance "
            "such as abs(y - centre)"
        )
    name, value, sign = ("above", above, 1) if below is None else ("below", below, -1)
    thresholds = checks.finite_array(name, value)
    requests = DerivativeRequests.of(context, derivatives, f, inputs, args, vectorized)
    if requests and method not in _BY_INDEPENDENT_DRAWS:
        raise ValueError(
            f'method="{method}" gives no derivatives; use one of {listing(_BY_INDEPENDENT_DRAWS)}'
        )
    problem = limit_state_of(
        context, f, inputs, args, vectorized, max_steps, may_search=method != "plain"
    )
    if method in ("form", "sorm"):
        return approximate_tail(problem, thresholds, sign, stopping, method)
    problem.choose_effort(stopping.budget, stopping.rtol)
    if requests:
        requests.prepare(problem)
        problem.keep_all_calls()
    return estimate_tail(problem, thresholds, sign, stopping, method, requests)


def estimate_tail(
    problem: TailProblem,
    thresholds: np.ndarray,
    sign: int,
    stopping: Stopping,
    method: str,
    requests: DerivativeRequests | None = None,
) -> TailEstimate:
    """Return the estimate at every threshold. Ctrl-C leaves only a bound for the highest."""
    context = problem.context
    problem.begin(stopping.budget, sign)
    if requests and method == "auto":
        method = "plain" if why_no_search(problem, True) else "importance"
    levels, places = np.unique(problem.sign * (thresholds - problem.offset), return_inverse=True)
    places = places.reshape(thresholds.shape)
    ties = Ties(problem, levels)
    possible = ties.levels[ties.levels < problem.ceiling]
    groups: list[ThresholdGroup] = []

    with showing_groups(context, groups, thresholds, places):
        try:
            while len(left := possible[sum(len(group.values) for group in groups) :]):
                with contextlib.suppress(SearchOutgrown):
                    for group in _estimate_groups(problem, left, stopping, method, ties, requests):
                        groups.append(group)
                    break
        except KeyboardInterrupt:
            if not groups:
                raise
    if undone := len(possible) - sum(len(group.values) for group in groups):
        groups.append(_unknown(undone, groups, is_spent=not context.interrupted))
    if impossible := len(levels) - len(possible):
        text = f"no value can be above {problem.ceiling:g}, so its probability is zero"
        groups.append(
            bounded_group(np.zeros(impossible), 0.0, CodedWarning("impossible_event", text))
        )
    estimate = joined_estimate(problem, groups, thresholds, places, sign, stopping)
    if requests is None:
        return estimate
    found = joined_derivatives(requests, groups, places)
    return dataclasses.replace(estimate, **derivative_fields(context, found, estimate.n))


def _estimate_groups(
    problem: TailProblem,
    thresholds: np.ndarray,
    stopping: Stopping,
    method: str,
    ties: Ties,
    requests: DerivativeRequests | None,
) -> Iterator[ThresholdGroup]:
    """Yield the estimates for each group of neighbouring thresholds, from the lowest upwards."""
    if problem.is_spent:
        return
    if method == "surrogate":
        assert isinstance(problem, LimitState)
        yield from ActiveLearner(problem, stopping).groups(thresholds)
        return
    final = FinalStage(problem, stopping, method, ties, requests)
    reason = functools.partial(why_no_search, problem, method in ("auto", "importance"))

    # 1. Events that plain draws often meet need no search.
    pilot = problem.plain_pilot() if method == "auto" else None
    if pilot is not None and (common := final.count_common(pilot, thresholds)):
        yield final.by_plain_draws(thresholds[:common], len(thresholds))
        if not len(thresholds := thresholds[common:]):
            return
    if method == "splitting" or (
        method == "auto" and problem.prefers_splitting and problem.remaining > _LEAST_TO_SPLIT
    ):
        for waiting, threshold in zip(range(len(thresholds), 0, -1), thresholds, strict=True):
            yield final.by_splitting_in_time(float(threshold), waiting)
        return
    if method == "plain" or reason():
        yield final.without_search(thresholds, None if method == "plain" else reason())
        return
    search = TailSearch(problem, stopping, method)
    if common := final.count_common(search.plain_values(), thresholds):
        yield final.by_plain_draws(thresholds[:common], len(thresholds))
        thresholds = thresholds[common:]

    while waiting := len(thresholds):
        if problem.remaining < (
            _LEAST_LEFT_FOR_DESIGN_POINTS if search.uses_design_points else _LEAST_LEFT_FOR_LEVELS
        ):
            return
        # 2. A search finds the event above the lowest threshold that is left, and fits a proposal.
        plan = search.plan_for(thresholds)

        # 3. Fresh samples give the estimate, by importance sampling or else by splitting.
        is_poor = plan.proposal is not None and plan.variance > GREATEST_TRUSTED_VARIANCE
        may_split = method == "auto" and problem.remaining > _LEAST_TO_SPLIT
        if is_poor and may_split and problem.path_chain is not None:
            group: ThresholdGroup | None = final.by_splitting_in_time(float(thresholds[0]), waiting)
        else:
            group = final.by_plan(search, plan, waiting)
        if group is None:
            search.uses_design_points = False
        else:
            yield group
            thresholds = thresholds[len(group.values) :]


def _unknown(count: int, done: list[ThresholdGroup], is_spent: bool) -> ThresholdGroup:
    """Return a bound for higher thresholds, which are no likelier than the last that was done."""
    when = "before the highest thresholds were reached" if done else "before any sampling"
    text = f"n was spent {when}, so ci() gives only a bound"
    warnings = [CodedWarning("event_not_seen", text)] * is_spent
    if not done:
        return bounded_group(np.ones(count), 0.0, *warnings)
    bounds = np.full(count, done[-1].values[-1] + done[-1].stderrs[-1])
    return bounded_group(bounds, np.ravel(done[-1].log_unit)[-1], *warnings)
