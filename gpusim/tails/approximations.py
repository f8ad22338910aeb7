"""FORM and SORM replace an event's boundary by a plane, or a paraboloid, at each design point.

They draw no estimate, so nothing measures their error. Hasofer and Lind (1974), "Exact and
invariant second-moment code format"; Tvedt (1990), "Distribution of quadratic forms in normal
space: application to structural reliability".
"""

import contextlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special

from ..coded_warnings import CodedWarning
from ..dist.base import KernelView
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.numerics import one_thread
from ..engine.results.estimate import plain
from ..engine.results.intervals import StudentInterval
from ..estimators.driver import Stopping
from . import descent
from .descent import ROUGH, Descent, DesignPoint, OutOfEvaluations, Precision, Slope
from .design_points import FEWEST_SCOUTS, DesignPointSearch
from .effort import effort_at
from .gradients import ScoreFunction
from .limit_state import LimitState
from .result import TailEstimate
from .search import CUT_SHORT

_COSTLY_EFFORT = effort_at(1)._replace(scouts=FEWEST_SCOUTS + 16, descents=2)
# Second differences need a longer step than first ones, in standard deviations.
_CURVATURE_STEP = 0.1
# The distance times the curvature is -1 on a ring of design points, and less at a saddle.
_SADDLE, _NEARLY_A_RING = -1.05, -0.9
_UNION_DRAWS = 2**16
_MOST_FOR_A_JACOBIAN = 2048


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

    design_point: Any
    reliability_index: Any
    importance_factors: Any
    design_points: Any

    def _text(self, at: int, spec: str) -> str:
        return f"{np.ravel(self.value)[at]:{spec or '.4g'}} ({self._name} approximation)"

    @property
    def _name(self) -> str:
        return str(np.ravel(self.method)[0]).upper()

    def _cells(self, at: int, value: float, stderr: float, low: float, high: float) -> list[str]:
        return [self._text(at, ""), "not known"]

    def _remarks(self) -> list[str]:
        if np.ndim(self.value):
            return []
        shown = np.array2string(np.asarray(self.design_point), precision=5, threshold=12)
        count = len(self.design_points)
        others = f", the nearest of {count}" * (count > 1)
        return [f"reliability index {self.reliability_index:.4f}", f"design point {shown}{others}"]


class _Approximation(NamedTuple):
    log_value: float
    # These are rows of scores, the nearest first.
    points: np.ndarray
    reliability_index: float
    # This is the unit vector towards the first.
    normal: np.ndarray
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
    inputs = [evaluate_on_host(KernelView(problem.source).from_scores, f.points) for f in found]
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
        reliability_index=shaped([each.reliability_index for each in found]),
        importance_factors=shaped([_importance_factors(problem, each) for each in found]),
        design_points=[inputs[at] for at in places.flat] if places.ndim else inputs[0],
        method=np.full(places.shape, method) if places.ndim else method,
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        **dict.fromkeys(("gain", "ess", "pareto_k"), nothing),
        n=problem.evaluations + problem.extra_calls,
        _pilots=problem.evaluations,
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
        curvatures = _curvatures(fine, origin[0], gradient / size) if method == "sorm" else ()
        log_value = _log_behind_paraboloid(0.0, np.nan_to_num(np.asarray(curvatures), neginf=0))
        return _Approximation(log_value, origin, 0.0, gradient / size, [])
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
    search.scout()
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
    logs = special.log_ndtr(-np.array([each.distance for each in points]))
    if method == "sorm":
        points, logs = _with_curvature(fine, points, logs, warnings)
    scores = np.array([each.scores for each in points])
    normals = scores / np.linalg.norm(scores, axis=1, keepdims=True)
    log_value = _log_of_union(problem, normals, logs)
    log_value = log_value if side > 0 else float(np.log(-np.expm1(min(log_value, -1e-17))))
    return _Approximation(log_value, scores, side * points[0].distance, normals[0], warnings)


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
    fine: ScoreFunction, points: list[DesignPoint], logs: np.ndarray, warnings: list[CodedWarning]
) -> tuple[list[DesignPoint], np.ndarray]:
    """Return the points that are no saddles, and the log-probability behind their paraboloids."""
    logs, lowest = logs.copy(), np.zeros(len(points))
    for at, point in enumerate(points):
        if point.is_converged and not point.is_corner:
            curvatures = _curvatures(fine, point.scores, point.scores / point.distance)
            lowest[at] = point.distance * curvatures.min(initial=0)
            # No paraboloid suits a saddle, or a kink that differences take for one.
            if lowest[at] >= _SADDLE:
                logs[at] = _log_behind_paraboloid(point.distance, curvatures)
    is_kept = (lowest >= _SADDLE) | (lowest.max() < _SADDLE)
    if (lowest[is_kept] < _NEARLY_A_RING).any():
        text = "the boundary has a ridge or a kink at a design point, so SORM may be far out"
        warnings.append(CodedWarning("rough_design_point", text))
    return [each for each, kept in zip(points, is_kept, strict=True) if kept], logs[is_kept]


def _curvatures(function: ScoreFunction, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the boundary's principal curvatures, which are positive where the event is convex."""
    tangents, count = linalg.null_space(normal[None]).T, len(point) - 1
    cost = 2 * count + 1 if function.has_graph_gradient else (count + 1) * count + 3
    if cost > function.problem.remaining:
        raise OutOfEvaluations
    if not count:
        return np.empty(0)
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
        return np.full(count, -np.inf)
    return np.linalg.eigvalsh(-(hessian + hessian.T) / (2 * slope))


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


def _log_of_union(problem: LimitState, normals: np.ndarray, logs: np.ndarray) -> float:
    """Return the log-probability of a union of half-spaces, each with its own given.

    Owen, Maximov and Chertkov (2019), "Importance sampling the union of rare events". It is exact
    for half-spaces that do not meet, and else good to about a part in a thousand.
    """
    if len(logs) == 1:
        return float(logs[0])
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
    return min(float(special.logsumexp(logs, b=shares)), 0.0)


def _importance_factors(problem: LimitState, found: _Approximation) -> np.ndarray:
    """Return the squares of the gradient by the inputs, each in units of its own spread there.

    For independent inputs they are those of the unit normal. Der Kiureghian (2005), "First- and
    second-order reliability methods".
    """
    point, shape, factors = found.points[0], problem.source.shape, found.normal
    if problem.dimension <= _MOST_FOR_A_JACOBIAN:
        steps = 1e-4 * np.eye(problem.dimension)
        from_scores = KernelView(problem.source).from_scores
        ahead, behind = np.split(
            evaluate_on_host(from_scores, point + np.vstack([steps, -steps])), 2
        )
        jacobian = (ahead - behind).reshape(problem.dimension, -1)
        jacobian /= np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        if jacobian.shape[0] != jacobian.shape[1] or np.count_nonzero(jacobian) > len(jacobian):
            factors = np.linalg.lstsq(jacobian, found.normal, rcond=1e-6)[0]
    elif problem.dimension != math.prod(shape):
        return np.full(shape, np.nan)
    return (factors**2 / (factors @ factors)).reshape(shape)
