"""The search keeps the best optimum of all the starts, with its standard errors and warnings.

The sums of an E-step give the exact gradient of the log-likelihood (Fisher's identity), and its
differences give the observed information: Jamshidian and Jennrich (2000), "Standard errors for EM
estimation".
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64, map_leaves
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import MAX_STEPS
from .em import EmResults, EmRunner, drawn_starts
from .families import Arrays, ComponentFamily
from .posterior import posterior_draws

_STEP = 1e-5


class Curvature(NamedTuple):
    # The standard error of each parameter. All are NaN unless the likelihood has a peak here.
    errors: Arrays
    # How much more log-likelihood a step of Newton's method would gain.
    shortfall: float

    @classmethod
    def unknown(cls, parameters: Arrays) -> "Curvature":
        return cls(map_leaves(lambda leaf: np.full_like(leaf, np.nan), parameters), np.nan)


def directions(family: ComponentFamily, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    """Each weight is traded against the largest."""
    weights = parameters["weights"]
    for unit, weight in zip(np.eye(len(weights)), weights, strict=True):
        if not unit[weights.argmax()]:
            yield "weights", weight * (unit - (np.arange(len(weights)) == weights.argmax()))
    yield from family.directions(parameters)


def curvature(runner: EmRunner, family: ComponentFamily, parameters: Arrays) -> Curvature:
    is_on_edge = family.is_on_edge(parameters)
    moves = [
        _flat({name: np.zeros_like(leaf) for name, leaf in parameters.items()} | {moved: move})
        for moved, move in directions(family, parameters)
        if moved != "means" or not move[is_on_edge].any()
    ]
    if not moves:
        return Curvature.unknown(parameters)._replace(shortfall=0.0)
    basis = np.transpose(moves)
    points = _shaped(_flat(parameters)[:, None] + _STEP * np.hstack([basis, -basis]), parameters)
    if (sums := runner.sums_at(points)) is None:
        return Curvature.unknown(parameters)
    scores = [
        _score(family, *map_leaves(itemgetter((..., lane)), (points, sums)))
        for lane in range(2 * len(moves))
    ]
    ahead, behind = np.split(np.array(scores) @ basis, 2)
    information = (behind - ahead) / (2 * _STEP)
    try:
        factor = scipy.linalg.cholesky((information + information.T) / 2, lower=True)
    except ValueError:
        return Curvature.unknown(parameters)
    roots = scipy.linalg.solve_triangular(factor, basis.T, lower=True)
    errors = _shaped(np.linalg.norm(roots, axis=0), parameters)
    errors["means"][is_on_edge] = np.nan
    slope = scipy.linalg.solve_triangular(factor, (ahead + behind).mean(axis=0) / 2, lower=True)
    return Curvature(errors, float(slope @ slope / 2))


def _score(family: ComponentFamily, parameters: Arrays, sums: Arrays) -> np.ndarray:
    slopes = {"weights": sums["rows"] / parameters["weights"], **family.score(parameters, sums)}
    return _flat({name: slopes[name] for name in parameters})


def _flat(arrays: Arrays) -> np.ndarray:
    return np.concatenate([leaf.ravel() for leaf in arrays.values()])


def _shaped(flat: np.ndarray, like: Arrays) -> Arrays:
    parts = np.split(flat, np.cumsum([leaf.size for leaf in like.values()])[:-1])
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.reshape(leaf.shape + flat.shape[1:]) for (name, leaf), part in pairs}


_MOST_COMPONENTS = 100
# In log-likelihood: what float32 can be asked to resolve, what counts as the same optimum, and what
# would move a parameter by a tenth of its standard error.
_FLOAT32_TOLERANCE, _SAME_OPTIMUM, _TOLERABLE_SHORTFALL = 1e-3, 1e-3, 0.005
# With a smaller share of the rows, a component may be a chance cluster; or half, if none overlap.
_FEWEST_TRUSTED_ROWS = 10
# The likelihood is far from normal in a weight that is within this many standard errors of zero.
# Overlap raises that, by the factor by which it widens the weight's error. Both were set by the
# coverage of simulated fits.
_FEWEST_ERRORS_FROM_ZERO, _ERRORS_PER_WIDENING = 6, 3.5
# With less widening the components lie apart, and a weight is vague only for want of rows.
_SLIGHT_WIDENING = 1.1
# An optimum with less log-likelihood than the best by this much lies within its 95% region.
_CLOSE_RIVAL = 2.0
# A start's parameters and sums are held in several copies, on the host and in the back end.
_BYTES_PER_PARAMETER = 256


class Optimum(NamedTuple):
    """An optimum is in the family's units, with the components in order of their means."""

    parameters: Arrays
    errors: Arrays
    # From the posterior, along a first axis, if the likelihood is far from normal.
    draws: Arrays | None
    # The evaluations of the likelihood that it took.
    evaluations: int
    # The fields that the results of all families share.
    fields: dict[str, Any]


def best_of_starts(
    context: RunContext,
    family: ComponentFamily,
    components: Any,
    starts: Any,
    iterations: Any,
    tolerance: Any,
) -> Optimum:
    components = checks.count("components", components, most=_MOST_COMPONENTS)
    count = checks.count("starts", starts)
    iterations = checks.count("iterations", iterations, most=MAX_STEPS)
    tolerance = checks.positive("tolerance", tolerance)
    if (needed := components * math.ceil(family.fewest_rows)) > len(family.table):
        raise ValueError(
            f"{components} components need at least {needed} different observations, and there "
            f"are {len(family.table)}; use fewer components"
        )
    size = count * components * (1 + family.table.shape[1]) ** 2 * _BYTES_PER_PARAMETER
    checks.fits_in_memory(f"{count:,} starts", size, "use fewer")

    # 1. Draw the starts, and run EM from each.
    points = drawn_starts(context, family, components, count)
    # float32 cannot see the last gains, so float64 finishes what it began.
    dtypes = dict.fromkeys([context.dtype, FLOAT64])
    runners = {t: EmRunner(context, family, points, t) for t in dtypes}
    rounds = []
    with context.running(0, "iterations"):
        for dtype, runner in runners.items():
            least = tolerance if dtype == FLOAT64 else max(tolerance, _FLOAT32_TOLERANCE)
            stage = runner.run(points, iterations, least)
            if any(len(values) for _, values in stage.rounds):
                rounds += stage.rounds
                ends, points = EmResults(stage.state, rounds), stage.state.parameters
        if not rounds:
            raise KeyboardInterrupt
        values = np.where(ends.state.has_collapsed, np.nan, ends.state.log_likelihood)
        if np.isnan(values).all():
            raise ValueError(
                f"in every one of {count:,} starts a component collapsed, onto a few points or "
                f"onto none, where the likelihood has no maximum; {family.cure}"
            )

        # 2. Keep the best optimum, with errors from its observed information.
        best = int(np.nanargmax(values))
        parameters = _in_order(map_leaves(itemgetter((..., best)), points))
        information = curvature(runners[FLOAT64], family, parameters)
        gaps = values[best] - values
        is_hit = gaps <= max(_SAME_OPTIMUM, 10 * tolerance)
        rival = gaps[ends.state.has_converged & ~is_hit].min(initial=np.inf)
        warnings = list(_fit_warnings(family, parameters, information, rival))
        history = ends.history(best)

        # 3. Where the likelihood is far from normal, take intervals from posterior draws.
        draws, steps = None, 0
        is_rough = _is_small(family, parameters) | _is_vague(family, parameters, information)
        if not context.interrupted and (warnings or is_rough.any()):
            optima = map_leaves(itemgetter((..., gaps < _CLOSE_RIVAL)), points)
            draws, steps = posterior_draws(context, family, parameters, optima, len(history))
    hits = int(is_hit.sum())
    collapsed, rows = int(np.isnan(values).sum()), family.counts.sum()
    has_converged = bool(ends.state.has_converged[best])
    if context.interrupted:
        text = "interrupted: this is the best fit so far, which may not be an optimum"
        context.warn("interrupted", text)
    else:
        context.warn_of(
            *_search_warnings(family, has_converged, information.shortfall, hits, collapsed, count)
        )
        context.warn_of(*warnings)
    log_likelihood = float(values[best]) + family.constant
    fields = {
        "log_likelihood": log_likelihood,
        "bic": len(list(directions(family, parameters))) * math.log(rows) - 2 * log_likelihood,
        "converged": has_converged,
        "hits": hits,
        "collapsed": collapsed,
        "log_likelihoods": values + family.constant,
        "history": history + family.constant,
    }
    evaluations = steps + sum(int(np.isfinite(values).sum()) for _, values in rounds)
    return Optimum(parameters, information.errors, draws, evaluations, fields)


def _in_order(parameters: Arrays) -> Arrays:
    means = parameters["means"]
    order = np.argsort(means.reshape(len(means), -1)[:, 0], stable=True)
    return map_leaves(lambda leaf: leaf[order if len(leaf) > 1 else [0]].astype(float), parameters)


def _search_warnings(
    family: ComponentFamily,
    has_converged: bool,
    shortfall: float,
    hits: int,
    collapsed: int,
    starts: int,
) -> Iterator[CodedWarning]:
    if not has_converged:
        text = "the best start was still climbing when it stopped; raise iterations"
        yield CodedWarning("not_converged", text)
    elif shortfall > _TOLERABLE_SHORTFALL:
        text = f"EM stopped {shortfall:.2g} below the peak of the log-likelihood; lower tolerance"
        yield CodedWarning("not_converged", text)
    elif hits < 2:
        yield CodedWarning(
            "optimum_reached_once",
            "only one start reached this optimum, so there may well be a higher one; raise starts",
        )
    if 2 * collapsed > starts:
        text = (
            f"in {collapsed:,} of {starts:,} starts a component collapsed, so the data may have "
            f"outliers or repeated values that this fit does not describe; {family.cure}"
        )
        yield (CodedWarning("collapsed_component", text))


def _fit_warnings(
    family: ComponentFamily, parameters: Arrays, information: Curvature, rival: float
) -> Iterator[CodedWarning]:
    rows = parameters["weights"] * family.counts.sum()
    if_labelled = _if_labelled(family, parameters)
    is_overlapping = information.errors["weights"] > _SLIGHT_WIDENING * if_labelled
    if family.is_on_edge(parameters).any():
        text = "a component's mean is zero, at the end of its range, where it has no standard error"
        yield CodedWarning("no_standard_errors", text)
    if np.isnan(information.shortfall):
        text = (
            "the likelihood has no peak at this fit, so there are no standard errors; the data may "
            "need fewer components"
        )
        yield (CodedWarning("no_standard_errors", text))
    elif _is_small(family, parameters, 1 if is_overlapping.any() else 0.5).any():
        text = (
            f"component {rows.argmin()} rests on only {rows.min():.3g} rows, so it may be a chance "
            "cluster, and its standard errors are too small; compare the bic of fewer components"
        )
        yield (CodedWarning("weak_component", text))
    elif np.any(is_vague := _is_vague(family, parameters, information) & is_overlapping):
        text = (
            f"the data hardly fix the weight of component {is_vague.argmax()}, so the standard "
            "errors may be too small; read ci(), and compare the bic of fewer components"
        )
        yield (CodedWarning("weak_component", text))
    elif rival < _CLOSE_RIVAL:
        text = (
            f"another optimum has a log-likelihood only {rival:.2g} lower, which the standard "
            "errors do not allow for; read ci()"
        )
        yield (CodedWarning("rival_optimum", text))


def _is_small(family: ComponentFamily, parameters: Arrays, share: float = 1) -> np.ndarray:
    rows = parameters["weights"] * family.counts.sum()
    return rows < share * _FEWEST_TRUSTED_ROWS * max(family.fewest_rows, 1)


def _if_labelled(family: ComponentFamily, parameters: Arrays) -> np.ndarray:
    """Return the errors that the weights would have if each row's component were known."""
    weights = parameters["weights"]
    return np.sqrt(weights * np.maximum(1 - weights, 0) / family.counts.sum())


def _is_vague(family: ComponentFamily, parameters: Arrays, information: Curvature) -> np.ndarray:
    weights, errors = parameters["weights"], information.errors["weights"]
    is_blurred = weights * _if_labelled(family, parameters) < _ERRORS_PER_WIDENING * errors**2
    return is_blurred | (weights < _FEWEST_ERRORS_FROM_ZERO * errors)
