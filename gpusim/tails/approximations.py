"""FORM and SORM replace an event's boundary by a plane, or a paraboloid, at each design point.

They draw no estimate, so nothing measures their error. Hasofer and Lind (1974), "Exact and
invariant second-moment code format"; Tvedt (1990), "Distribution of quadratic forms in normal
space: application to structural reliability".
"""

import contextlib
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special

from ..coded_warnings import CodedWarning, warn
from ..engine.lane_map import draw_samples
from ..engine.numerics import one_thread
from ..engine.results.estimate import plain
from ..engine.results.intervals import StudentInterval
from ..estimators.driver import Stopping
from . import descent
from .descent import ROUGH, Descent, DesignPoint, OutOfEvaluations, Precision, Slope
from .design_points import FEWEST_WIDE_DRAWS, DesignPointSearch
from .effort import effort_at
from .event_draws import ScoreMap
from .explanation import (
    Explanation,
    Points,
    Regions,
    WeightedPoints,
    failure_region,
    generator_for,
    importance_factors,
    names_of,
    room_for_points,
    thinned,
)
from .gradients import ScoreFunction
from .limit_state import LimitState
from .paraboloids import Paraboloid, draws_of_union, draws_outside
from .regions import ScoredRegion
from .result import TailEstimate
from .search import CUT_SHORT

_COSTLY_EFFORT = effort_at(1)._replace(wide_draws=FEWEST_WIDE_DRAWS + 16, descents=2)
# Second differences need a longer step than first ones, in standard deviations.
_CURVATURE_STEP = 0.1
# The distance times the curvature is -1 on a ring of design points, and less at a saddle.
_SADDLE, _NEARLY_A_RING = -1.05, -0.9
_UNION_DRAWS = 2**16


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ApproximateTail(TailEstimate):
    """This is what FORM or SORM gives. Its error is not known, so `stderr` is infinite.

    With several thresholds, their axes come first, and `design_points` is a flat list.

    Attributes:
        design_point: The likeliest way to the event, in the inputs' own units.
        reliability_index: Its distance from the median inputs in standard normal space. It is
            negative if those are in the event, and the point is then the likeliest way out.
        importance_factors: Each input's share in that distance. They sum to 1.
        design_points: All that were found, along a first axis and the nearest first.
    """

    # These are stored, where any other estimate works them out.
    design_point: Any = field()
    reliability_index: Any = field()
    importance_factors: Any = field()
    design_points: Any = field()

    def samples(self, k: int, *, seed: int | None = None) -> np.ndarray:
        drawn = super().samples(k, seed=seed)
        text = f"these are draws of {self._name}'s approximation, and some may not be in the event"
        warn(CodedWarning("approximation", text))
        return drawn

    def _text(self, at: int, spec: str) -> str:
        return f"{np.ravel(self.value)[at]:{spec or '.4g'}} ({self._name} approximation)"

    @property
    def _name(self) -> str:
        return str(np.ravel(self.method)[0]).upper()

    def _cells(self, at: int, value: float, stderr: float, low: float, high: float) -> list[str]:
        return [self._text(at, ""), "not known"]

    def _remarks(self) -> list[str]:
        """One from an earlier release has no regions to show."""
        if np.ndim(self.value) or self._explanation is not None:
            return []
        shown = np.array2string(np.asarray(self.design_point), precision=5, threshold=12)
        count = len(self.design_points)
        others = f", the nearest of {count}" * (count > 1)
        return [f"reliability index {self.reliability_index:.4f}", f"design point {shown}{others}"]


class _Approximation(NamedTuple):
    log_value: float
    # The nearest comes first, and each has the shape that stands for it.
    regions: list[ScoredRegion]
    shapes: list[Paraboloid]
    # It is -1 if those are the ways out of the event.
    side: int
    warnings: list[CodedWarning]


def approximate_tail(
    problem: LimitState, thresholds: np.ndarray, sign: int, stopping: Stopping, method: str
) -> ApproximateTail:
    """Return the approximation of this name, "form" or "sorm", at every threshold."""
    context = problem.context
    problem.require_continuous_inputs(method)
    problem.effort = _COSTLY_EFFORT if problem.is_costly else effort_at(8)
    problem.begin(stopping.budget, sign)
    levels, places = np.unique(sign * (thresholds - problem.offset), return_inverse=True)
    with context.running(0, "calls"), one_thread():
        try:
            found = [_approximation(problem, float(level), method) for level in levels]
        except OutOfEvaluations:
            raise ValueError(
                f'n={stopping.budget:,} is too few for method="{method}" on {problem.dimension} '
                "inputs; raise it, or leave it out"
            ) from None
    text = (
        f"{method.upper()} is an approximation, whose error is not known; for an error bar, "
        'use method="auto" or "surrogate"'
    )
    others = dict.fromkeys(warning for each in found for warning in each.warnings)
    context.warn_of(CodedWarning("approximation", text), *others)
    to_inputs, nearest = ScoreMap(problem.source), [each.regions[0] for each in found]
    inputs = [
        to_inputs(np.array([r.scores for r in each.regions])).reshape(-1, *problem.source.shape)
        for each in found
    ]
    places = places.reshape(thresholds.shape)

    def shaped(each: Any) -> Any:
        return plain(np.array(each, float)[places])

    logs, nothing = shaped([each.log_value for each in found]), shaped(levels * np.nan)
    unknown = shaped(np.full(len(levels), np.inf))
    return ApproximateTail(
        value=np.exp(logs),
        stderr=unknown,
        log_value=logs,
        log_stderr=unknown,
        design_point=shaped([each[0] for each in inputs]),
        reliability_index=shaped([each.side * each.regions[0].distance for each in found]),
        importance_factors=shaped([importance_factors(to_inputs, *each[:2]) for each in nearest]),
        design_points=[inputs[at] for at in places.flat] if places.ndim else inputs[0],
        method=np.full(places.shape, method) if places.ndim else method,
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        **dict.fromkeys(("gain", "ess", "pareto_k"), nothing),
        n=problem.evaluations + problem.extra_calls,
        _pilots=problem.evaluations,
        _explanation=_explanation(problem, found, places),
        _interval=StudentInterval(math.inf, lowest=0.0),
        **context.record(),
    )


def _approximation(problem: LimitState, level: float, method: str) -> _Approximation:
    """Where the origin is in the event, it is the rest that is approximated."""
    search = DesignPointSearch(ScoreFunction.of(problem), level, ROUGH)
    origin, at_origin = np.zeros((1, problem.dimension)), search.at_origin
    if math.isnan(at_origin):
        raise problem.failure_at_scores(origin[0])
    side = -1 if at_origin > 0 else 1
    fine = ScoreFunction.of(problem, side, is_central=True)
    if not at_origin:
        gradient = fine.gradients(origin, np.array([level]))[0]
        if not 0 < (size := np.linalg.norm(gradient)) < math.inf:
            raise _no_design_point(method)
        shape = Paraboloid.plane(gradient / size, 0.0)
        if method == "sorm":
            shape = _curved(fine, shape, origin[0])
            shape = shape._replace(curvatures=np.nan_to_num(shape.curvatures, neginf=0))
        region = ScoredRegion(origin[0], shape.normal, 0.0)
        return _Approximation(
            _log_behind_paraboloid(0.0, shape.curvatures), [region], [shape], 1, []
        )
    if side < 0:
        search = DesignPointSearch(ScoreFunction.of(problem, side), -level, ROUGH)
        search.at_origin = -at_origin
    search.from_origin(by_components=side > 0)
    has_second_differences = method == "sorm" and not fine.has_graph_gradient
    search.reserve = (
        4 * fine.cost_of_gradient
        + 16
        + has_second_differences * problem.dimension * (problem.dimension + 2)
    )
    search.explore()
    if not any(each.is_converged for each in search.notable_points()):
        raise OutOfEvaluations if search.is_out_of_evaluations else _no_design_point(method)
    points = search.notable_points()
    with contextlib.suppress(OutOfEvaluations):
        polishing = [_polished(each, search.at_origin, fine) for each in points]
        points = _distinct(descent.run_together(fine, side * level, polishing, 0))
    fine.refuse_failure_within(points[0].distance + 1)
    warnings = _warnings(points) + [CUT_SHORT] * search.is_out_of_evaluations
    if search.is_full:
        text = "there are more design points than were followed, so the value may be far too small"
        warnings.append(CodedWarning("rough_design_point", text))
    shapes = [Paraboloid.plane(each.scores / each.distance, each.distance) for each in points]
    if method == "sorm":
        points, shapes = _with_curvature(fine, points, shapes, warnings)
    logs = np.array([_log_behind_paraboloid(each.distance, each.curvatures) for each in shapes])
    log_value, shares = _log_of_union(problem, np.array([each.normal for each in shapes]), logs)
    log_value = log_value if side > 0 else float(np.log(-np.expm1(min(log_value, -1e-17))))
    regions = [
        ScoredRegion(p.scores, shape.normal, p.distance, share, p.is_corner or not p.is_converged)
        for p, shape, share in zip(points, shapes, shares, strict=True)
    ]
    return _Approximation(log_value, regions, shapes, side, warnings)


def _distinct(points: list[DesignPoint]) -> list[DesignPoint]:
    """Return them the nearest first, without those that have come to the same place."""
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda each: each.distance):
        if all(np.linalg.norm(point.scores - each.scores) > point.distance / 10 for each in kept):
            kept.append(point)
    return kept


def _no_design_point(method: str) -> ValueError:
    return ValueError(
        f'method="{method}" found no design point, since f has no slope that leads to the '
        'threshold; let f say how near the event is, or use method="auto"'
    )


def _polished(rough: DesignPoint, at_origin: float, fine: ScoreFunction) -> Descent[DesignPoint]:
    """Return the design point to more digits, or else as it was."""
    precision = Precision(
        1e-4, 2e-3, 0.0 if fine.has_graph_gradient else 0.004, takes_corners=False
    )
    for factor in (1.01, 1.1) if rough.is_converged else ():
        if (margin := (yield (start := factor * rough.scores))) > 0:
            break
    else:
        return rough
    found = yield from descent.slide(Slope(start, margin), at_origin, precision, lambda _: False)
    if found is None or not found.is_converged or found.distance > factor * rough.distance:
        return rough
    # A plane from inside the event is a little out, where the function is not linear.
    if precision.depth and (margin := (yield (start := 1.002 * found.scores))) > 0:
        edge = yield from descent.crossing(Slope(start, margin), at_origin, 2e-4, found.distance)
        return found._replace(scores=edge.point)
    return found


def _warnings(points: list[DesignPoint]) -> list[CodedWarning]:
    texts = []
    if any(each.is_corner for each in points):
        texts.append("the event has a corner at a design point, so the value may be far too large")
    if not all(each.is_converged for each in points):
        texts.append("f is not smooth at a design point, so that point is only roughly known")
    return [CodedWarning("rough_design_point", text) for text in texts]


def _with_curvature(
    fine: ScoreFunction,
    points: list[DesignPoint],
    planes: list[Paraboloid],
    warnings: list[CodedWarning],
) -> tuple[list[DesignPoint], list[Paraboloid]]:
    """Return the points that are no saddles, and their paraboloids."""
    shapes, lowest = list(planes), np.zeros(len(points))
    for at, point in enumerate(points):
        if point.is_converged and not point.is_corner:
            curved = _curved(fine, planes[at], point.scores)
            lowest[at] = point.distance * curved.curvatures.min(initial=0)
            # No paraboloid suits a saddle, or a kink that differences take for one.
            if lowest[at] >= _SADDLE:
                shapes[at] = curved
    is_kept = (lowest >= _SADDLE) | (lowest.max() < _SADDLE)
    if (lowest[is_kept] < _NEARLY_A_RING).any():
        text = "the boundary has a ridge or a kink at a design point, so SORM may be far out"
        warnings.append(CodedWarning("rough_design_point", text))
    kept = np.flatnonzero(is_kept)
    return [points[at] for at in kept], [shapes[at] for at in kept]


def _curved(function: ScoreFunction, plane: Paraboloid, point: np.ndarray) -> Paraboloid:
    """Return the plane with the boundary's curvatures, which are positive where it is convex."""
    normal = plane.normal
    tangents, count = linalg.null_space(normal[None]).T, len(point) - 1
    cost = 2 * count + 1 if function.has_graph_gradient else (count + 1) * count + 3
    if cost > function.problem.remaining:
        raise OutOfEvaluations
    if not count:
        return plane
    if function.has_graph_gradient:
        steps = 1e-3 * tangents
        points = point + np.vstack([0 * normal, steps, -steps])
        gradients = function.gradients(points, np.empty(len(points)))
        slope = gradients[0] @ normal
        hessian = (gradients[1 : count + 1] - gradients[count + 1 :]) @ tangents.T / 2e-3
    else:
        rows, columns = np.triu_indices(count, 1)
        steps = _CURVATURE_STEP * np.vstack(
            [0.1 * normal, tangents, tangents[rows] + tangents[columns]]
        )
        values = function.values(point + np.vstack([0 * normal, steps, -steps]))
        ahead, behind = np.split(values[1:], 2)
        slope = (ahead[0] - behind[0]) / (0.2 * _CURVATURE_STEP)
        second = (ahead + behind - 2 * values[0])[1:] / _CURVATURE_STEP**2
        hessian = np.diag(second[:count])
        hessian[rows, columns] = second[count:] - second[rows] - second[columns]
    function.refuse_failure_within(float(np.linalg.norm(point)) + 1)
    if not (np.isfinite(hessian).all() and slope > 0):
        return plane._replace(curvatures=np.full(count, -np.inf), axes=tangents)
    curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / (2 * slope))
    return plane._replace(curvatures=curvatures, axes=axes.T @ tangents)


def _log_behind_paraboloid(distance: float, curvatures: np.ndarray) -> float:
    """Return log P(z > distance + sum(curvatures * y**2) / 2), for standard normal z and y.

    The moment generating function is inverted along a line through its saddle point.
    """
    if not curvatures.any():
        return float(special.log_ndtr(-distance))

    def exponent(s: complex) -> Any:
        return s * s / 2 - s * distance - np.log(1 + s * curvatures).sum() / 2 - np.log(s)

    pole = -1 / min(curvatures.min(), -1e-300)
    most = min(distance + np.sqrt(len(curvatures)) + 2, pole * (1 - 1e-9))
    saddle = optimize.minimize_scalar(exponent, bounds=(1e-9, most)).x
    total, _ = integrate.quad(
        lambda t: np.exp(exponent(saddle + 1j * t) - exponent(saddle)).real, 0, 12, limit=200
    )
    return min(float(exponent(saddle)) + math.log(total / math.pi), 0.0)


def _log_of_union(
    problem: LimitState, normals: np.ndarray, logs: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the log-probability of a union of half-spaces with these, and the share of each.

    Owen, Maximov and Chertkov (2019), "Importance sampling the union of rare events". It is exact
    for half-spaces that do not meet, and else good to about a part in a thousand.
    """
    if len(logs) == 1:
        return float(logs[0]), np.ones(1)
    cosines, offsets = normals @ normals.T, -special.ndtri_exp(logs)
    sizes, axes = np.linalg.eigh(cosines)
    count = max(_UNION_DRAWS // len(logs), 256)
    noise = draw_samples(
        problem.context.on_host(), lambda stream: stream.normal((len(logs),)), range(count)
    )
    along = noise @ (axes * np.sqrt(sizes.clip(0))).T
    log_ranks, shares = np.log((np.arange(count) + 0.5) / count), []
    for at, log_own in enumerate(logs):
        depths = -special.ndtri_exp(log_own + log_ranks)
        moved = along + (depths - along[:, at])[:, None] * cosines[at]
        shares.append(np.mean(1 / np.maximum((moved > offsets).sum(axis=1), 1)))
    return min(float(special.logsumexp(logs, b=shares)), 0.0), special.softmax(
        logs + np.log(shares)
    )


def _explanation(
    problem: LimitState, found: list[_Approximation], places: np.ndarray
) -> Explanation:
    inputs, seed = ScoreMap(problem.source), problem.context.seed
    room = room_for_points(max(inputs.size, inputs.dimension), len(found))

    def regions(of: _Approximation) -> Regions:
        return [failure_region(inputs, each, of.side) for each in of.regions]

    def draws(of: _Approximation) -> Points:
        rng, shares = generator_for(seed, 1), np.array([each.share for each in of.regions])
        if of.side > 0:
            scores, logs = draws_of_union(of.shapes, shares, 2 * room, rng)
        else:
            scores, logs = draws_outside(of.shapes, 2 * room, rng)
        if not len(logs):
            return "hardly anything is left between the planes at its design points"
        kept, weights = thinned(logs, room, rng)
        return WeightedPoints.of(inputs(scores[kept]), weights, problem.source)

    return Explanation(
        [partial(regions, each) for each in found],
        [partial(draws, each) for each in found],
        places,
        names_of(problem),
    )
