"""Active learning calls a costly model only where its sign is in doubt and matters.

A Kriging surrogate stands in for the limit state, and the fused search for a tail runs on that.
Echard, Gayton and Lemaire (2011), "AK-MCS: an active learning reliability method", with the bounds
of Dubourg, Sudret and Bourinet (2011), "Reliability-based design optimization using kriging
surrogates and subset simulation". Points are rows of normal scores.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64, TracedFunction, argument, arguments, parameter
from ..dist.normal import Normal
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples
from ..engine.random import StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import StudentInterval
from ..estimators.driver import Stopping
from ..estimators.weights import log_mean
from .descent import ROUGH, OutOfEvaluations
from .design_points import DesignPointSearch
from .effort import effort_at
from .exceedance import ThresholdGroup, Ties, bounded_group
from .final_stage import FinalStage, with_unseen
from .gradients import ScoreFunction
from .kriging import Kriging, first_parameters, traced_prediction
from .limit_state import LimitState, TailProblem
from .plan import SearchStep
from .scaled_sigma import distance_of, log_unseen, scouting_radius
from .search import CUT_SHORT, TailSearch
from .subset_chains import systematic_resample

DEFAULT_CALLS = 500
# Kriging's work grows as the cube of the points, and it needs ever more of them for more inputs.
_MOST_POINTS, _MOST_INPUTS = 1000, 100
# The event is taken to lie between where the mean is this many deviations above zero, and below.
_DEVIATIONS = 2.0
_SEARCH_BUDGET, _POOL, _CANDIDATES = 4 * 10**5, 2**13, 512
# A batch is this share of the points so far, so that a cluster has some work to share.
_LEAST_BATCH, _GROWTH = 4, 0.12
_SCOUTS = 32
_GREATEST_DOUBT = 0.3
# Its own sampling error is kept to this share of the tolerance.
_SAMPLING_SHARE = 0.3
_ERRORS_REMEMBERED = 12
_MOST_SAMPLES = 10**8
# A surrogate says nothing of scores that lie farther out than its points do.
_UNSEEN = math.log(1e-30)


class _SurrogateLimitState(LimitState):
    """The value is a surrogate's mean, plus so many standard deviations."""

    def __init__(self, context: RunContext, model: Kriging, deviations: float | None) -> None:
        dimension = model.points.shape[1]
        TailProblem.__init__(self, context, Normal(np.zeros(dimension)))
        point = parameter("point", (dimension,), FLOAT64)
        added = None if deviations is None else argument(deviations, FLOAT64)
        value = traced_prediction(arguments(model.tables()), point, added)
        self.function = self._guarded = TracedFunction.between(point, value)
        self._calls = None

    def component_margins(self, level: float) -> None:
        return None


class _EventBounds(NamedTuple):
    """These are the log-probabilities of the least event, the likeliest and the greatest."""

    low: float
    middle: float
    high: float

    @property
    def doubt(self) -> float:
        """Return the surrogate's standard error, as a share of the likeliest probability."""
        if self.middle == -math.inf:
            return math.inf
        below, above = (
            -math.expm1(self.low - self.middle),
            math.expm1(min(self.high - self.middle, 700)),
        )
        return max(below, above) / _DEVIATIONS


@dataclass
class _Learning:
    """This is all that is known, and so all that a checkpoint needs."""

    points: np.ndarray
    values: np.ndarray
    # These are the surrogate's, from its last fit.
    parameters: np.ndarray
    # These are its latest errors of prediction, in its own standard deviations.
    errors: np.ndarray
    # For each level that has had scouts, this is the log of a bound on what they may have missed.
    unseen: dict[float, float]
    # Each design point that scouts have led to has a row: its level and its distance.
    found: np.ndarray
    # Each fit so far has a row: its level, the evaluations and the three bounds.
    history: np.ndarray


class ActiveLearner:
    def __init__(self, problem: LimitState, stopping: Stopping) -> None:
        problem.require_continuous_inputs("surrogate")
        checks.dimensions("inputs", problem.dimension, _MOST_INPUTS, ' for method="surrogate"')
        self._problem, self._stopping, problem.effort = (
            problem,
            stopping,
            effort_at(1)._replace(descents=2),
        )
        self._function, self._first_size = ScoreFunction.of(problem), 2 * problem.dimension + 8
        if stopping.budget < (least := problem.set_up_calls + self._first_size + _LEAST_BATCH):
            raise ValueError(
                f'method="surrogate" needs n={least} or more for {problem.dimension} inputs'
            )
        # The search on a surrogate is quick, and neither warns nor saves.
        context = problem.context
        self._inner = RunContext(context.seed, context.backend.name, FLOAT64, False).silenced()
        nothing = np.empty((0, problem.dimension))
        start = first_parameters(problem.dimension)
        self._known = _Learning(
            nothing, np.empty(0), start, np.empty(0), {}, np.empty((0, 2)), np.empty((0, 5))
        )

    def groups(self, levels: np.ndarray) -> Iterator[ThresholdGroup]:
        """Yield an estimate for each level. Each uses the calls that were made for the others."""
        problem = self._problem
        for left, level in zip(range(len(levels), 0, -1), levels.tolist(), strict=True):
            before, slot = problem.evaluations, problem.context.phases.slot("surrogate", level)
            reserve = max(problem.remaining - self._first_size, 0) * (left - 1) // left
            if slot.saved is not None:
                problem.evaluations, self._known = (
                    slot.saved.evaluations,
                    _Learning(*slot.saved.state),
                )

            def keep() -> None:
                spent = problem.evaluations
                slot.keep(spent, lambda: SearchStep(problem.budget, spent, astuple(self._known)))  # noqa: B023

            if not len(self._known.values):
                self._call_first_design()
                keep()
            with problem.context.monitor.showing(lambda _, level=level: self._history(level)):  # type: ignore[misc]
                while (result := self._round(level, reserve)) is None:
                    keep()
            yield self._estimate(level, *result)._replace(evaluations=problem.evaluations - before)

    def _directions(self, count: int) -> np.ndarray:
        first = len(self._known.values) << 16
        noise = draw_samples(
            self._inner.on_host(),
            lambda stream: stream.normal((self._problem.dimension,)),
            range(first, first + count),
            StreamDomain.SCOUTING,
        )
        return noise / np.linalg.norm(noise, axis=1, keepdims=True)

    def _call_first_design(self) -> None:
        """It reaches far out, since a surrogate knows nothing of where it has no points."""
        dimension = self._problem.dimension
        radii = max(6, 2.2 * math.sqrt(dimension)) * np.linspace(0.4, 1, _CANDIDATES)
        origin, candidates = (
            np.zeros((1, dimension)),
            self._directions(_CANDIDATES) * radii[:, None],
        )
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
        known.points, known.values = (
            np.vstack([known.points, points]),
            np.append(known.values, values),
        )
        return values

    def _round(self, level: float, reserve: int) -> tuple[Kriging, _EventBounds] | None:
        """Fit the surrogate, and call the model once more; or return the fit, if it is the last."""
        problem, known = self._problem, self._known
        is_sound = ~np.isnan(known.values)
        margins = known.values[is_sound] - level
        largest = np.abs(margins[np.isfinite(margins)]).max()
        model = Kriging.fitted(
            known.points[is_sound], margins.clip(-largest, largest), known.parameters
        )
        # A surrogate whose predictions have been worse than it said is believed less.
        caution = math.sqrt(max(np.mean(known.errors**2), 1)) if len(known.errors) else 1.0
        bounds, doubtful = self._assessed(model, caution)
        distance = distance_of(bounds.middle if bounds.middle > -math.inf else bounds.high)
        radii = np.where(is_sound, np.inf, np.linalg.norm(known.points, axis=1))
        if radii.min() < distance:
            raise problem.failure_at_scores(known.points[radii.argmin()])
        room = min(problem.remaining - reserve, _MOST_POINTS - len(known.values))
        earlier = known.history[known.history[:, 0] == level]
        is_met = (
            self._is_met(bounds)
            and len(earlier)
            and self._is_met(_EventBounds(*earlier[-1, 2:]), 2)
        )
        is_settled, is_clear = is_met or not len(doubtful), known.unseen.get(level) == -math.inf
        if room < 1 or (is_settled and is_clear) or problem.context.interrupted:
            return model, bounds
        # The last calls are scouts, unless some have already found nothing.
        kept = 0 if is_clear else min(_SCOUTS, problem.budget // 4)
        size = min(max(_LEAST_BATCH, int(_GROWTH * len(known.values))), room - kept)
        row = [level, problem.evaluations, *bounds]
        try:
            if not is_clear and (is_settled or size < 1):
                self._scout(model, level, min(distance, 12), min(_SCOUTS, room))
            else:
                self._learn(model, level, _most_telling(model, doubtful, size))
        except KeyboardInterrupt:
            problem.context.monitor.interrupted = True
            return model, bounds
        known.parameters, known.history = model.parameters, np.vstack([known.history, row])
        return None

    def _is_met(self, bounds: _EventBounds, slack: float = 1.0) -> bool:
        return bounds.doubt < slack * self._stopping.rtol * math.sqrt(1 - _SAMPLING_SHARE**2)

    def _learn(self, model: Kriging, level: float, points: np.ndarray) -> None:
        values, (means, deviations) = self._call(points), model.predicted(points)
        if (is_nan := np.isnan(values)).any():
            raise self._problem.failure_at_scores(points[is_nan.argmax()])
        errors = np.clip((model.warped(values - level) - means) / deviations, -10, 10)
        kept = max(_ERRORS_REMEMBERED, len(errors))
        self._known.errors = np.append(self._known.errors, errors)[-kept:]

    def _scout(self, model: Kriging, level: float, distance: float, count: int) -> None:
        """Call the model far out where the surrogate sees no event, in case it is surely wrong."""
        known, dimension = self._known, self._problem.dimension
        candidates = self._directions(4 * _CANDIDATES) * (
            radius := scouting_radius(distance, dimension)
        )
        means, deviations = model.predicted(candidates)
        safe = candidates[np.argsort(means / deviations > -1, kind="stable")]
        safe = safe[: max(np.count_nonzero(means < -deviations), count)]
        is_first, before = level not in known.unseen, len(known.values)
        hits = int(np.count_nonzero(self._call(safe[:count]) > level))
        is_clear = not hits and count >= _SCOUTS / 2
        known.unseen[level] = -math.inf if is_clear else log_unseen(hits, count, radius, dimension)
        is_new = np.arange(len(known.values)) >= before
        is_open = np.where(
            np.isnan(known.values), is_new | is_first, is_new & (known.values > level)
        )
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
        known.found = np.vstack([known.found, np.column_stack([0 * distances + level, distances])])

    def _assessed(self, model: Kriging, caution: float) -> tuple[_EventBounds, np.ndarray]:
        """Return the bounds, and points that are drawn by how much their doubt matters."""
        greatest = _SurrogateLimitState(self._inner, model, _DEVIATIONS * caution)
        greatest.begin(_SEARCH_BUDGET)
        search = TailSearch(greatest, self._stopping, "importance")
        plan = search.plan_for(np.zeros(1))
        if plan.proposal is None:
            return _EventBounds(-math.inf, -math.inf, plan.rough.log_upper), np.empty((0, 0))
        pool = search.proposer.tabled_batch(plan.proposal, 0.0, _POOL)
        means, deviations = model.predicted(points := pool.scores.T)
        ratios = means / (caution * deviations)
        limits = (_DEVIATIONS, 0, -_DEVIATIONS)
        bounds = _EventBounds(
            *(log_mean(pool.log_weights[ratios > each], _POOL) for each in limits)
        )
        # The proposal does not cover what lies outside the greatest event.
        logs = np.where(
            ratios > -_DEVIATIONS - 1, pool.log_weights + special.log_ndtr(-abs(ratios)), -np.inf
        )
        if not logs.max() > bounds.high - 20:
            return bounds, np.empty((0, 0))
        chosen = systematic_resample(np.exp(logs - logs.max()))[:: _POOL // _CANDIDATES]
        return bounds, points[chosen]

    def _history(self, level: float, last: _EventBounds | None = None) -> ConvergenceTrace | None:
        rows = [row[1:] for row in self._known.history if row[0] == level]
        rows += [] if last is None else [np.array([self._problem.evaluations, *last])]
        figures = [(int(n), *np.exp([middle, high])) for n, _, middle, high in rows]
        return (
            ConvergenceTrace.of([(n, p, (most - p) / _DEVIATIONS) for n, p, most in figures])
            if rows
            else None
        )

    def _estimate(self, level: float, model: Kriging, bounds: _EventBounds) -> ThresholdGroup:
        """Return the probability of the surrogate's event, with its doubt added to the error."""
        count, unseen = len(self._known.values), self._known.unseen.get(level, 0.0)
        warnings = [CUT_SHORT] * (unseen > -math.inf)
        likeliest, zero = _SurrogateLimitState(self._inner, model, None), np.zeros(1)
        stopping = Stopping(_MOST_SAMPLES, _SAMPLING_SHARE * (self._stopping.rtol or 0.01), None)
        likeliest.begin(stopping.budget)
        search = TailSearch(likeliest, stopping, "auto")
        final = FinalStage(likeliest, stopping, "auto", Ties(likeliest, zero))
        if bounds.middle > math.log(0.1):
            group: ThresholdGroup | None = final.by_plain_draws(zero, 1)
        else:
            group = (
                final.by_plan(search, search.plan_for(zero), 1) if bounds.high > _UNSEEN else None
            )
        if group is None or not group.values[0]:
            text = (
                f"the surrogate of {count:,} calls shows no such event, so ci() gives only an "
                "upper bound; a region that f gives no hint of could be missed"
            )
            log_bound = max(bounds.high, unseen, _UNSEEN)
            return bounded_group(
                np.ones(1), log_bound, CodedWarning("event_not_seen", text), *warnings
            )
        log_unit = max(
            bounds.high, log_value := math.log(group.values[0]) + float(np.ravel(group.log_unit)[0])
        )
        value = math.exp(log_value - log_unit)
        doubt = value * bounds.doubt if bounds.doubt < 1 else max(1 - value, value) / _DEVIATIONS
        if not (self._known.values > level).any() or not (self._known.values <= level).any():
            text = "no call of f has been on both sides of the threshold, so the value is a guess"
            warnings.append(CodedWarning("surrogate_in_doubt", text))
            doubt = max(doubt, 5 * value)
        elif bounds.doubt > _GREATEST_DOUBT:
            text = f"the surrogate of {count:,} calls is still in much doubt; raise n"
            warnings.append(CodedWarning("surrogate_in_doubt", text))
        # A design point's plane may hold more than the surrogate has learnt of.
        distances = self._known.found[self._known.found[:, 0] == level, 1]
        if unseen > -math.inf:
            unseen = float(np.logaddexp.reduce([unseen, *special.log_ndtr(-distances)]))
        stderr = math.hypot(value * group.stderrs[0] / group.values[0], doubt)
        group = ThresholdGroup(
            np.array([value]),
            np.array([stderr]),
            log_unit,
            StudentInterval(math.inf, lowest=0.0),
            "surrogate",
            0,
            group.warnings + warnings,
            history=self._history(level, bounds),
            is_widened=True,
        )
        return with_unseen(group, unseen, is_suspected=bool(len(distances)) or unseen == 0)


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
