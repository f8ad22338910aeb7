"""Choosing the draws for one quantile or shortfall."""

import math
from typing import NamedTuple

from ..engine.intervals import StudentInterval
from ..estimators.stopping import Stopping
from .aims import QUANTILE_MARGIN, TailOfProbability
from .cross_entropy import Fit
from .excess import shortfall_beyond
from .problem import Problem
from .ranking import Measure, Ranking
from .search import Search, why_no_search

_EXTREME = 1e-3
_LEAST_TO_GO_BEYOND = 2000


class Request(NamedTuple):
    # The probabilities on each side of the quantile, of which the smaller is exact.
    below: float
    above: float
    wants_mean: bool
    method: str


def measured(problem: Problem, request: Request, stopping: Stopping) -> Measure:
    is_lower = request.below < request.above and not request.wants_mean
    tail, fit = request.below if is_lower else request.above, None
    problem.begin(stopping.budget)
    obstacle = None if request.method == "plain" else why_no_search(problem)
    if obstacle and request.method == "importance":
        raise ValueError(f'{obstacle}, so only method="plain" can be used')
    may_aim = not obstacle and request.method != "plain" and (problem.can_turn or not is_lower)
    if may_aim and tail <= (0.5 if request.method == "importance" else _EXTREME * (1 + 1e-9)):
        problem.begin(stopping.budget, -1 if is_lower else 1)
        ranking, fit = _aimed(problem, tail, request.wants_mean, stopping)
    else:
        ranking = Ranking(problem, problem.plain, request.above, request.wants_mean)
    looks_beyond = may_aim and request.wants_mean
    found = ranking.until(stopping, stops_at_tie=looks_beyond)
    if fit is not None:
        found.doubts.extend(_doubts_of_aim(problem, tail, fit, found))
    tie = ranking.tie if looks_beyond and not problem.job.interrupted else None
    if tie is not None and problem.remaining > _LEAST_TO_GO_BEYOND:
        found = _beyond(problem, tie, tail, stopping, found)
    count = problem.evaluations
    complaints = stopping.complaints(found.value, found.stderr, count, problem.job.interrupted)
    return found._replace(doubts=complaints + found.doubts, evaluations=count)


def _aimed(
    problem: Problem, tail: float, wants_mean: bool, stopping: Stopping
) -> tuple[Ranking, Fit]:
    search = Search(problem, stopping, by_subsets=True)
    search.climb_to(math.inf, math.log(min(QUANTILE_MARGIN * tail, 0.5)))
    particles = search.climb.particles
    aim = TailOfProbability(tail, particles.values.min(), problem.job.dtype, wants_mean)
    fit = search.proposal(particles, aim)
    draw = search.proposer.sampler(fit.proposal, aim.level)
    return Ranking(problem, draw, tail, wants_mean, search.negligible), fit


def _doubts_of_aim(problem: Problem, tail: float, fit: Fit, found: Measure) -> list[str]:
    doubts = [] if found.doubts else fit.doubts(found.samples)
    if (unresolved := problem.source._unresolved_mass(problem.job.dtype)) > 1e-3 * tail:
        doubts.append(
            f"an input is not resolved in {problem.job.dtype} beyond a tail of {unresolved:.1g}, "
            "so the result may be cut short"
        )
    return doubts


def _beyond(
    problem: Problem, tie: float, tail: float, stopping: Stopping, first: Measure
) -> Measure:
    value = tie + problem.offset
    found = 0.0 if tie >= problem.ceiling else shortfall_beyond(problem, tie, tail, stopping)
    if not isinstance(found, float):
        mean, ess, samples = found
        fields = (float(mean.value), float(mean.stderr), mean.interval, mean.doubts)
        return Measure(*fields, True, "importance", ess, math.nan, samples, history=mean.history())
    if first.value > value:
        return first
    doubt = (
        f"no value above {value:g} was found, so the error is only a bound: it allows for one that "
        f"is as large again, with probability {found:.1g}"
    )
    return first._replace(
        stderr=(abs(value) or 1) * found / tail,
        interval=StudentInterval(math.inf, value),
        doubts=[doubt] if found else [],
    )
