"""Active learning calls a costly model only where its sign is in doubt and matters.

A Kriging surrogate stands in for the limit state: Echard, Gayton and Lemaire (2011), "AK-MCS: an
active learning reliability method". Points are rows of normal scores.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples
from ..engine.phases import StepSlot
from ..engine.random import StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import StudentInterval
from ..estimators.driver import Stopping
from .descent import ROUGH, OutOfEvaluations
from .design_points import DesignPointSearch
from .effort import effort_at
from .exceedance import ThresholdGroup, bounded_group
from .final_stage import with_unseen
from .gradients import ScoreFunction
from .kriging import Kriging, first_parameters
from .limit_state import LimitState
from .plan import SearchStep
from .scaled_sigma import distance_of, log_unseen, radius_of_wide_draws
from .search import CUT_SHORT
from .surrogate_event import DEVIATIONS, EventBounds, assessed, likeliest_event

DEFAULT_CALLS = 500
# Kriging's work grows as the cube of the points, and it needs ever more of them for more inputs.
_MOST_POINTS, _MOST_INPUTS = 1000, 100
_CANDIDATES = 512
# A batch is this share of the points so far, so that a cluster has some work to share.
_LEAST_BATCH, _GROWTH = 4, 0.12
_WIDE_DRAWS, _FARTHEST_EXPLORED = 32, 12
_GREATEST_DOUBT = 0.3
# The error of sampling the surrogate is kept to this share of the tolerance.
_SAMPLING_SHARE = 0.3
_ERRORS_REMEMBERED = 12
_FEWEST_TO_SHOW_ROUNDING, _SHORT_OF_BOUNDARY = 6, 0.97
# A surrogate says nothing of scores that lie farther out than its points do.
_LOG_LEAST = math.log(1e-30)


@dataclass
class _Learning:
    """This is all that is known, and so all that a checkpoint needs."""

    points: np.ndarray
    # These are the surrogate's, from its last fit.
    parameters: np.ndarray
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    # These are its latest errors of prediction, in its own standard deviations.
    errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    # The rest are by level. This is the log of a bound on what wide draws may have missed.
    unseen: dict[float, float] = field(default_factory=dict)
    # These are the distances of the design points that wide draws have led to.
    distances: dict[float, list[float]] = field(default_factory=dict)
    # Each fit so far has the evaluations and the three bounds.
    history: dict[float, list[tuple]] = field(default_factory=dict)


class ActiveLearner:
    def __init__(self, problem: LimitState, stopping: Stopping) -> None:
        problem.require_continuous_inputs("surrogate")
        checks.dimensions("inputs", problem.dimension, _MOST_INPUTS, ' for method="surrogate"')
        problem.effort = effort_at(1)._replace(descents=2)
        self._problem, self._rtol = problem, stopping.rtol
        self._function, self._first_size = ScoreFunction.of(problem), 2 * problem.dimension + 8
        if stopping.budget < (least := problem.set_up_calls + self._first_size + _LEAST_BATCH):
            raise ValueError(
                f'method="surrogate" needs n={least} or more for {problem.dimension} inputs'
            )
        # The search on a surrogate is quick, and neither warns nor saves.
        context = problem.context
        self._inner = RunContext(context.seed, context.backend.name, FLOAT64, False).silenced()
        nothing = np.empty((0, problem.dimension))
        self._known = _Learning(nothing, first_parameters(problem.dimension))

    def groups(self, levels: np.ndarray) -> Iterator[ThresholdGroup]:
        """Yield an estimate for each level. Each uses the calls that were made for the others."""
        problem = self._problem
        for left, level in zip(range(len(levels), 0, -1), levels.tolist(), strict=True):
            before, slot = problem.evaluations, problem.context.phases.slot("surrogate", level)
            reserve = max(problem.remaining - self._first_size, 0) * (left - 1) // left
            if slot.saved is not None and slot.saved.evaluations > problem.evaluations:
                problem.evaluations = slot.saved.evaluations
                self._known = _Learning(*slot.saved.state)
            if not len(self._known.values):
                self._call_first_design()
                self._keep(slot)
            with problem.context.monitor.showing(functools.partial(self._history, level)):
                while (result := self._round(level, reserve)) is None:
                    self._keep(slot)
            yield self._estimate(level, *result)._replace(evaluations=problem.evaluations - before)

    def _keep(self, slot: StepSlot) -> None:
        budget, spent = self._problem.budget, self._problem.evaluations
        slot.keep(spent, lambda: SearchStep(budget, spent, astuple(self._known)))

    def _directions(self, count: int) -> np.ndarray:
        first = len(self._known.values) << 16
        noise = draw_samples(
            self._inner.on_host(),
            lambda stream: stream.normal((self._problem.dimension,)),
            range(first, first + count),
            StreamDomain.SCALED_SIGMA,
        )
        return noise / np.linalg.norm(noise, axis=1, keepdims=True)

    def _call_first_design(self) -> None:
        """It reaches far out, since a surrogate knows nothing of where it has no points."""
        dimension = self._problem.dimension
        radii = max(6, 2.2 * math.sqrt(dimension)) * np.linspace(0.4, 1, _CANDIDATES)
        origin = np.zeros((1, dimension))
        candidates = self._directions(_CANDIDATES) * radii[:, None]
        self._call(np.vstack([origin, _spread_out(candidates, origin, self._first_size - 1)]))
        values = self._known.values
        if np.isnan(values[0]):
            raise self._problem.failure_at_scores(origin[0])
        if len(np.unique(values[np.isfinite(values)])) < 3:
            raise ValueError(
                f'method="surrogate" needs an f that says how near the event is, and f took only '
                f'the values {np.unique(values)} at {len(values)} points; use method="auto"'
            )

    def _call(self, points: np.ndarray) -> np.ndarray:
        known, values = self._known, self._function.values(points)
        known.points = np.vstack([known.points, points])
        known.values = np.append(known.values, values)
        return values

    def _round(self, level: float, reserve: int) -> tuple[Kriging, EventBounds] | None:
        """Fit the surrogate, and call the model once more; or return the fit, if it is the last."""
        problem, known = self._problem, self._known
        model = self._fitted(level)
        # A surrogate whose predictions have been worse than it said is believed less.
        caution = math.sqrt(max(np.mean(known.errors**2), 1)) if len(known.errors) else 1.0
        is_unseen = not (known.values > level).any()
        bounds, doubtful = assessed(self._inner, model, caution, is_unseen)
        distance = distance_of(bounds.middle if bounds.middle > -math.inf else bounds.high)
        radii = np.where(np.isnan(known.values), np.linalg.norm(known.points, axis=1), np.inf)
        if radii.min() < distance:
            raise problem.failure_at_scores(known.points[radii.argmin()])
        room = min(problem.remaining - reserve, _MOST_POINTS - len(known.values))
        is_settled = (self._is_met(level, bounds) and not is_unseen) or not len(doubtful)
        is_clear = known.unseen.get(level) == -math.inf
        is_idle = problem.evaluations in [row[0] for row in known.history.get(level, [])[-2:-1]]
        if room < 1 or is_idle or (is_settled and is_clear) or problem.context.interrupted:
            return model, bounds
        # The last calls are wide draws, unless some have already found nothing.
        kept = 0 if is_clear else min(_WIDE_DRAWS, problem.budget // 4)
        size = min(max(_LEAST_BATCH, int(_GROWTH * len(known.values))), room - kept)
        row = (problem.evaluations, *bounds)
        try:
            if not is_clear and (is_settled or size < 1):
                self._explore(
                    model, level, min(distance, _FARTHEST_EXPLORED), min(_WIDE_DRAWS, room)
                )
            else:
                self._learn(model, level, _most_telling(model, doubtful, size))
        except KeyboardInterrupt:
            problem.context.monitor.interrupted = True
            return model, bounds
        known.parameters = model.parameters
        known.history.setdefault(level, []).append(row)
        return None

    def _margins(self, level: float) -> np.ndarray:
        """Return the values over the level. For rounded values, it lies midway between two."""
        values = self._known.values
        distinct = np.unique(values[np.isfinite(values)])
        unit = np.diff(distinct).min()
        steps = (distinct - distinct[0]) / unit
        if len(distinct) >= _FEWEST_TO_SHOW_ROUNDING and np.allclose(
            steps, np.rint(steps), 0, 1e-6
        ):
            is_coarse = steps[-1] < 1e6
            cell = math.floor((level - distinct[0]) / unit + 1e-6)
            level = distinct[0] + unit * (cell + 0.5) if is_coarse else level
        largest = np.abs(distinct - level).max()
        return np.clip(values - level, -largest, largest)

    def _fitted(self, level: float) -> Kriging:
        """A value at which the model is clipped is replaced by what is expected beyond it.

        Schmee and Hahn (1979), "A simple method for regression analysis with censored data".
        """
        known, margins = self._known, self._margins(level)
        is_sound, sides = ~np.isnan(margins), _clipped_sides(margins)
        is_free = is_sound & (sides == 0)
        if sides.any() and np.count_nonzero(is_free) > self._problem.dimension + 2:
            model = Kriging.fitted(known.points[is_free], margins[is_free], known.parameters)
            means, deviations = model.predicted(known.points)
            gaps = sides * (model.warped(margins) - means) / deviations
            mills = np.sqrt(2 / np.pi) / special.erfcx(gaps / math.sqrt(2))
            beyond = model.unwarped(means + sides * deviations * mills)
            margins = np.where(sides == 0, margins, beyond)
        return Kriging.fitted(known.points[is_sound], margins[is_sound], known.parameters)

    def _is_met(self, level: float, bounds: EventBounds) -> bool:
        """One fit may be sure by chance, so the one before must have been nearly so."""
        most = self._rtol * math.sqrt(1 - _SAMPLING_SHARE**2)
        earlier = [EventBounds(*row[1:]) for row in self._known.history.get(level, [])[-1:]]
        return bounds.doubt < most and any(each.doubt < 2 * most for each in earlier)

    def _learn(self, model: Kriging, level: float, points: np.ndarray) -> None:
        margins = self._margins(level)
        if margins[0] < 0 and _clipped_sides(margins).max() > 0:
            # A clipped value does not say how far past the boundary it is, so half stay short.
            points[::2] *= _SHORT_OF_BOUNDARY
        values, (means, deviations) = self._call(points), model.predicted(points)
        if (is_nan := np.isnan(values)).any():
            raise self._problem.failure_at_scores(points[is_nan.argmax()])
        margins, new = self._margins(level), slice(-len(points), None)
        errors = np.clip((model.warped(margins[new]) - means) / deviations, -10, 10)
        errors = errors[_clipped_sides(margins)[new] * errors >= 0]
        kept = max(_ERRORS_REMEMBERED, len(errors))
        self._known.errors = np.append(self._known.errors, errors)[-kept:]

    def _explore(self, model: Kriging, level: float, distance: float, count: int) -> None:
        """Call the model far out where the surrogate sees no event, in case it is surely wrong."""
        known, dimension = self._known, self._problem.dimension
        radius = radius_of_wide_draws(distance, dimension)
        candidates = radius * self._directions(4 * _CANDIDATES)
        means, deviations = model.predicted(candidates)
        safe = candidates[means < -deviations]
        # In one dimension there are only two directions, and the event may lie in both.
        chosen = safe[np.sort(np.unique(safe, axis=0, return_index=True)[1])][:count]
        is_first, before = level not in known.unseen, len(known.values)
        hits = int(np.count_nonzero(self._call(chosen) > level))
        is_clear = not hits and count >= _WIDE_DRAWS / 2
        known.unseen[level] = -math.inf if is_clear else log_unseen(hits, count, radius, dimension)
        is_new = np.arange(len(known.values)) >= before
        is_open = (np.isnan(known.values) & (is_new | is_first)) | (is_new & (known.values > level))
        self._follow_up(level, known.points[is_open], known.values[is_open] - level)

    def _follow_up(self, level: float, points: np.ndarray, margins: np.ndarray) -> None:
        """Call the model at the design points that these surprises and failed calls lead to.

        A surrogate would take each for an island far out, where it could not matter.
        """
        problem, known = self._problem, self._known
        search = DesignPointSearch(self._function, level, ROUGH)
        search.at_origin, search.reserve = known.values[0] - level, problem.remaining // 2
        if search.at_origin < 0:
            with contextlib.suppress(OutOfEvaluations):
                search.follow_up(points, margins)
        found = np.reshape([each.scores for each in search.points], (-1, problem.dimension))
        found = found[: problem.remaining]
        distances = np.linalg.norm(found[self._call(1.02 * found) > level], axis=1)
        known.distances.setdefault(level, []).extend(distances.tolist())

    def _history(self, level: float, last: EventBounds | None) -> ConvergenceTrace | None:
        rows = self._known.history.get(level, [])
        rows = rows if last is None else [*rows, (self._problem.evaluations, *last)]
        figures = [(n, *np.exp([middle, high])) for n, _, middle, high in rows]
        with_errors = [(n, value, (high - value) / DEVIATIONS) for n, value, high in figures]
        return ConvergenceTrace.of(with_errors) if rows else None

    def _estimate(self, level: float, model: Kriging, bounds: EventBounds) -> ThresholdGroup:
        """Return the probability of the surrogate's event, with its doubt added to the error."""
        known, unseen = self._known, self._known.unseen.get(level, 0.0)
        name = f"the surrogate of {len(known.values):,} points"
        warnings = [CUT_SHORT] * (unseen > -math.inf)
        rtol = _SAMPLING_SHARE * (self._rtol or 0.01)
        group = (
            likeliest_event(self._inner, model, bounds, rtol) if bounds.high > _LOG_LEAST else None
        )
        if group is None:
            text = (
                f"{name} shows no such event, so ci() gives only an upper bound; a region that f "
                "gives no hint of could be missed"
            )
            warnings.append(CodedWarning("event_not_seen", text))
            return bounded_group(np.ones(1), max(bounds.high, unseen, _LOG_LEAST), *warnings)
        log_value = math.log(group.values[0]) + float(np.ravel(group.log_unit)[0])
        log_unit = max(bounds.high, log_value)
        value = math.exp(log_value - log_unit)
        doubt = value * bounds.doubt if bounds.doubt < 1 else max(1 - value, value) / DEVIATIONS
        if not ((known.values > level).any() and (known.values <= level).any()):
            text = "all calls of f fell on one side of the threshold, so the value is a guess"
            warnings.append(CodedWarning("surrogate_in_doubt", text))
            doubt = max(doubt, 5 * value)
        elif bounds.doubt > _GREATEST_DOUBT:
            warnings.append(CodedWarning("surrogate_in_doubt", f"{name} is still in much doubt"))
        distances = np.array(known.distances.get(level, []))
        if unseen > -math.inf:
            # A design point's plane may hold more than the surrogate has learnt of.
            unseen = float(np.logaddexp.reduce([unseen, *special.log_ndtr(-distances)]))
        stderr = math.hypot(value * group.stderrs[0] / group.values[0], doubt)
        figures = np.array([value]), np.array([stderr]), log_unit
        interval, history = StudentInterval(math.inf, lowest=0.0), self._history(level, bounds)
        warnings, draws = group.warnings + warnings, group.draws
        group = ThresholdGroup(*figures, interval, "surrogate", 0, warnings)
        group = group._replace(history=history, is_widened=True, draws=draws)
        return with_unseen(group, unseen, is_suspected=bool(len(distances)) or unseen == 0)


def _clipped_sides(values: np.ndarray) -> np.ndarray:
    """Return 1 where several values share the greatest, -1 for the least, and otherwise 0."""
    is_greatest, is_least = values == np.nanmax(values), values == np.nanmin(values)
    return is_greatest * int(is_greatest.sum() > 1) - is_least * int(is_least.sum() > 1)


def _spread_out(candidates: np.ndarray, others: np.ndarray, count: int) -> np.ndarray:
    """Return so many of the candidates, each the farthest from the others and those before it."""
    gaps, chosen = cdist(candidates, others).min(axis=1), []
    for _ in range(count):
        chosen.append(point := candidates[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(candidates - point, axis=1))
    return np.array(chosen)


def _most_telling(model: Kriging, doubtful: np.ndarray, count: int) -> np.ndarray:
    """Return those of the points whose values would take most from the variances of them all.

    Each is chosen as if the earlier ones were known: Ginsbourger, Le Riche and Carraro (2010),
    "Kriging is well-suited to parallelize optimization".
    """
    points, counts = np.unique(doubtful, axis=0, return_counts=True)
    covariance = model.covariance_at(points)
    first = np.maximum(covariance.diagonal(), 1e-300)
    chosen: list[int] = []
    for _ in range(min(count, len(points))):
        own = np.maximum(covariance.diagonal(), 1e-6 * first)
        gains = (counts / first) @ np.square(covariance) / own
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / own[best]
    return points[chosen]
