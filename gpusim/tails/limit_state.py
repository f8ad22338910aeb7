"""A tail problem is a random value, as a function of standard normal scores."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import (
    BOOL,
    FLOAT32,
    FLOAT64,
    Array,
    TracedFunction,
    branches_of_maximum,
    may_be_capped,
    parameter,
    rests_on_nan,
    tallying_calls,
)
from ..dist.base import Distribution, KernelView
from ..engine import checks
from ..engine.context import RunContext
from ..engine.costly_calls import CALLS_OF_A_CHECK, CostlyCalls
from ..engine.lane_map import PointMap, SampleMap, evaluate_on_host
from ..engine.model import CompiledModel
from ..engine.numerics import rounding_warning
from ..engine.random import Stream, StreamDomain
from ..engine.trace_cache import hides_from_traces
from ..estimators import driver
from ..estimators.driver import MOST_SEARCHED_DIMENSIONS, Integrand
from .cells import ScoreCells
from .effort import THOROUGH, effort_at, frugal_scale
from .path_chain import PathChain

_CHECKED_POINTS, _PILOT_DRAWS = 256, 2**14
_TOLERABLE_ROUNDING = 0.01
_MOST_RELAXED = 256
# With more inputs than this, even a few evaluations are worth compiling for.
_MOST_INTERPRETED = 128


class Outcome(NamedTuple):
    # NaN where the model failed.
    value: Array
    # The log of its likelihood ratio, or None if it was drawn from the model's own law.
    log_weight: Array | None
    # The draw of the inputs.
    point: Array
    # The normal scores that a proposal made it from.
    scores: Array | None = None
    # The parts that the value is the sum of, if it has any.
    components: Array | None = None


class SearchOutgrown(Exception):
    """The problem has changed its scores, or given them up, so its search must start again."""


@hides_from_traces("budget", "evaluations", "_finals", "set_up_calls")
class CountsEvaluations:
    """This keeps one estimate's count of its model's evaluations."""

    # This is the probability of inputs that are too far out to be drawn rightly.
    unresolved_mass = 0.0
    # These real calls were not asked for by the algorithm, but come out of its budget.
    extra_calls = 0
    sign = 1

    def __init__(self, context: RunContext) -> None:
        # The calls that went on checking a costly model count too.
        self.context, self.set_up_calls = context, 0

    def begin(self, budget: int, sign: int = 1) -> None:
        """Start counting evaluations for one estimate."""
        self.budget, self.evaluations, self.sign = budget, min(self.set_up_calls, budget), sign
        self._finals = 0

    @property
    def is_spent(self) -> bool:
        """Return whether the budget has no room for the two draws that an error needs."""
        return self.remaining < 2

    def count_final(self, evaluations: int) -> None:
        self.evaluations, self._finals = self.evaluations + evaluations, self._finals + evaluations

    @property
    def pilots(self) -> int:
        """Return the evaluations that went on searching."""
        return self.evaluations - self._finals

    @property
    def remaining(self) -> int:
        return self.budget - self.evaluations - self.extra_calls

    def advice(self) -> list[CodedWarning]:
        """Return what else to try, after a search that has left the answer in doubt."""
        return []


@hides_from_traces("typical_points", "effort")
class TailProblem(CountsEvaluations, abc.ABC):
    """What the user calls the value is `sign * value + offset`."""

    offset = 0.0
    # Whether its lower tail can be treated as an upper one.
    can_turn = False
    # No value is above this.
    ceiling = math.inf
    # The draws in a round of fitting.
    usual_round = 8192
    # Whether one value may have a probability of its own, and be rounded.
    may_tie = False
    # A value that passes a threshold by only this share of it is taken to equal it.
    slack = 0.0
    # Whether its calls go into plain Python, to be counted and saved one by one.
    is_costly = False
    # The most that each component of the value can be, or zero where that is not known.
    component_sizes: np.ndarray

    def __init__(self, context: RunContext, source: Distribution) -> None:
        super().__init__(context)
        self.source, self.dimension = source, KernelView(source).score_count
        self.effort = THOROUGH

    @property
    def unresolved_mass(self) -> float:  # type: ignore[override]
        return KernelView(self.source).unresolved_mass(self.context.dtype)

    @cached_property
    def failure_reason(self) -> str | None:
        """Return why there can be no search. Finding out may build tables that it would use."""
        return driver.why_no_scores(self.source)

    @abc.abstractmethod
    def plain(self, stream: Stream) -> Outcome: ...

    @abc.abstractmethod
    def at_scores(self, scores: Array, stream: Stream, level: Array) -> Outcome:
        """Any randomness beyond the scores may be tilted towards values above `level`."""

    @property
    def costly_calls(self) -> CostlyCalls | None:
        return None

    def explain_failure(self, point: np.ndarray) -> str | None:
        return None

    def in_float64(self, point: np.ndarray) -> float:
        """Return the value at this draw of the inputs, or NaN if they alone do not decide it."""
        return math.nan

    @cached_property
    def path_chain(self) -> PathChain | None:
        """Return the chain whose highest score is the value, if that is a path's extreme."""
        return None

    @property
    def prefers_splitting(self) -> bool:
        """Return whether to split that chain, without trying a search first."""
        return False

    def plain_pilot(self) -> np.ndarray | None:
        """Return the values of some plain draws, if those are worth making before any search."""
        return None

    def check_particles(self, scores: np.ndarray) -> None:
        """Raise `SearchOutgrown` if the scores cannot describe points like these, in columns."""

    def check_rounding(self, scores: np.ndarray) -> None:
        """Warn if float32 blurs the values at these points in the tail, which are in columns."""

    def check_dimension(self) -> None:
        cure = ' for a search; use method="plain"'
        checks.dimensions("inputs", self.dimension, MOST_SEARCHED_DIMENSIONS, cure)

    def failure_at_scores(self, scores: np.ndarray) -> ValueError:
        rows = scores[None].astype(self.context.dtype)
        point = evaluate_on_host(KernelView(self.source).from_scores, rows)[0]
        return driver.failure_at(self.context, None, point, self.explain_failure(point))


class LimitState(TailProblem):
    """A limit state is a user's function of the inputs, which the scores determine."""

    can_turn = True

    def __init__(
        self,
        context: RunContext,
        f: Callable[..., Any],
        source: Distribution,
        args: Sequence[Any],
        vectorized: bool,
        *,
        may_search: bool = True,
        has_components: bool = False,
    ) -> None:
        """A model in plain Python is taken to be costly. One that `has_components` is summed."""
        super().__init__(context, source)
        self._may_search, self._has_components = may_search, has_components
        self._calls: CostlyCalls | None = None
        # A path may yet turn out to need no search.
        if may_search and KernelView(source).steps is None:
            self.check_dimension()
        self._compile(f, args, vectorized)

    def _compile(self, f: Callable[..., Any], args: Sequence[Any], vectorized: bool) -> None:
        """Make the value that of a user's function, which takes the best route that it can."""
        context, source = self.context, self.source
        points = driver.typical_points(context, source)
        # A run that an earlier release began goes on as it was.
        checkpoint = context.phases.checkpoint
        is_new = checkpoint is None or not checkpoint.is_resumed
        self.spares_calls = context.phases.agreed("spares calls", is_new)
        with tallying_calls() as tally:
            model = driver.model_of_draws(
                context, "f", f, source, points, args, vectorized, is_sparing=self.spares_calls
            )
            self._take(source, model, points)
        if self.is_costly:
            # One more may check a worker's copy of the model.
            count = tally.count + 1 + CALLS_OF_A_CHECK * source.is_discrete
            self.set_up_calls = context.phases.agreed("set-up calls", count)

    def choose_effort(self, budget: int, rtol: float) -> None:
        """Size the search for this budget, and for this tolerance on a probability."""
        is_discrete = self.is_costly and self._may_search and self.cells is not None
        scale = frugal_scale(budget, rtol, self.is_costly, is_discrete) * self.spares_calls
        # A costly run that resumes with a tighter tolerance keeps its search, and so its calls.
        self.effort = effort_at(
            self.context.phases.agreed("effort", scale) if self.is_costly else scale
        )

    def _take(self, source: Distribution, model: CompiledModel, points: np.ndarray) -> None:
        context = self.context
        if self.spares_calls and context.planned_route == "python":
            self.is_costly = True
            # Python computes in float64, and checks of float32 would only cost calls.
            context.dtype, points = FLOAT64, points.astype(float)
            if context.route == "python" and context.probes:
                self._calls = CostlyCalls(context, context.probes[-1])
        if model.graph.result.size != 1 and not self._has_components:
            raise ValueError(
                f"f must return one number, and returns shape {model.graph.result.shape}; for "
                "several ways to fail, take their np.max or np.min"
            )
        self._use(source, model, points)
        at_bounds = driver.mass_at_bound_warnings(source, points, self.function)
        context.warn_of(*self._integrand.warnings, *at_bounds)

    def _use(self, source: Distribution, model: CompiledModel, points: np.ndarray) -> None:
        """Make the value this model's, at the draws of this source."""
        self.source, self.model, self.dimension = source, model, KernelView(source).score_count
        self._integrand = integrand = Integrand(model, points, may_shift=True, errors_as_nan=True)
        self.function, self.typical_points = integrand.function, points
        if self._has_components:
            parts = integrand.function.output.astype(float)
            self._components = self._through_calls(self.function.with_output(parts))
            self.function = self.function.with_output(parts.sum())
            self.component_sizes = np.zeros(parts.shape)
        result: Array = self.function.output
        value: Array = np.where(rests_on_nan(result), np.nan, result.reshape(()).astype(float))
        self._guarded = self._through_calls(integrand.function.with_output(value))
        is_capped = may_be_capped(self.function)
        self.may_tie = is_capped or integrand.may_jump or KernelView(source).has_jumps
        self.offset = float(np.reshape(integrand.offset, ()))

    def with_model(self, model: CompiledModel) -> "LimitState":
        """Return a copy whose value is that of a model like the one for `for_plain_draws`."""
        other = copy.copy(self)
        other._use(self.source, model, self.typical_points)
        return other

    def for_plain_draws(self) -> "LimitState":
        """Return the limit state whose source and model make the plain draws."""
        return self

    @property
    def extra_calls(self) -> int:  # type: ignore[override]
        return 0 if self._calls is None else self._calls.extra_calls

    @property
    def costly_calls(self) -> CostlyCalls | None:
        return self._calls

    def keep_all_calls(self) -> None:
        """Remember every value of a costly model, for a second pass over its samples."""
        if self._calls is not None:
            self._calls.most_recalled = math.inf

    def _through_calls(self, graph: TracedFunction) -> TracedFunction:
        return graph if self._calls is None else self._calls.through(graph)

    def point_map(self, function: Callable[[Array], Array], extra: int = 0) -> PointMap:
        """Return a function of the scores and so many more numbers, to be run in float64."""
        shape = (self.dimension + extra,)
        if self._calls is not None:
            # A gradient that the user gave is a call as well.
            row = parameter("row", shape, FLOAT64)
            function = self._through_calls(TracedFunction.between(row, function(row)))
        is_large = self.dimension > _MOST_INTERPRETED and self.context.route != "python"
        return PointMap(function, shape, FLOAT64, self.context.backend if is_large else None)

    @cached_property
    def cells(self) -> ScoreCells | None:
        """Return the values of the discrete inputs that have only a few likely ones, or None."""
        return ScoreCells.of(self.source) if KernelView(self.source).has_jumps else None

    @property
    def can_relax(self) -> bool:
        """Return whether to widen the scores at a plateau. Narrowing many again takes long."""
        cells = self.cells
        return self.dimension - (0 if cells is None else cells.is_discrete.sum()) <= _MOST_RELAXED

    def require_continuous_inputs(self, method: str) -> None:
        if KernelView(self.source).has_jumps:
            raise ValueError(
                f'method="{method}" needs inputs that are continuous, and no mixture or simulator; '
                'use method="auto"'
            )
        if self.failure_reason:
            raise ValueError(f'{self.failure_reason}, so only method="plain" can be used')
        self.check_dimension()

    def component_margins(self, level: float) -> TracedFunction | None:
        """Return a series system's margins, of which one is positive above this level, or None."""
        graph = self.function
        parts = [] if self.is_costly else branches_of_maximum(graph, self.sign, -level)
        if sum(part.size for part in parts) < 2 - (graph.result.dtype == BOOL):
            return None
        return graph.with_output(np.concatenate(parts))

    def plain(self, stream: Stream) -> Outcome:
        return self._outcome(KernelView(self.source).draw(stream))

    def at_scores(self, scores: Array, stream: Stream, level: Array) -> Outcome:
        return self._outcome(KernelView(self.source).from_scores(scores))

    def _outcome(self, x: Array) -> Outcome:
        components = self.sign * self._components(x) if self._has_components else None
        return Outcome(self.at_draw(x), None, x, components=components)

    def value(self, scores: Array) -> Array:
        return self.at_draw(KernelView(self.source).from_scores(scores))

    def at_draw(self, x: Array) -> Array:
        """Return the value at a draw of the inputs, or NaN where the model fails."""
        return self._guarded(x) if self.sign > 0 else -self._guarded(x)

    def explain_failure(self, point: np.ndarray) -> str | None:
        if self._calls is None:
            return self._integrand.explain_failure(point)
        self._calls.raise_failure_near(point)
        return "f returned nan, or failed in an earlier run,"

    @cached_property
    def path_chain(self) -> PathChain | None:
        if (steps := KernelView(self.source).steps) is None:
            return None
        return PathChain.of(
            steps, self.model.unguarded, self.sign, self.offset, self.typical_points
        )

    @property
    def prefers_splitting(self) -> bool:
        """A proposal would need a component for each time at which the path could peak."""
        if self.path_chain is None:
            return False
        return self.path_chain.has_many_chances or self.dimension > MOST_SEARCHED_DIMENSIONS

    @property
    def _is_search_costly(self) -> bool:
        return self.prefers_splitting

    def plain_pilot(self) -> np.ndarray | None:
        """Where a search takes long to set up, an event that is not rare should need none."""
        if not self._is_search_costly or self.budget < 8 * _PILOT_DRAWS:
            return None
        self.evaluations += _PILOT_DRAWS
        draws = SampleMap(self.context, lambda stream, _: self.plain(stream).value)
        return draws.take(range(_PILOT_DRAWS), StreamDomain.PLAIN_PILOT)

    def in_float64(self, point: np.ndarray) -> float:
        return float(evaluate_on_host(self.at_draw, point[None].astype(float))[0])

    def check_rounding(self, scores: np.ndarray) -> None:
        is_known = any(each.code == "rounding" for each in self.context.warnings)
        if self.context.dtype != FLOAT32 or is_known:
            return
        points = scores.T[:: -(-scores.shape[1] // _CHECKED_POINTS)]
        narrow, wide = (evaluate_on_host(self.value, points.astype(t)) for t in (FLOAT32, float))
        with np.errstate(invalid="ignore"):
            errors, spread = np.abs(narrow - wide), np.median(wide) - wide.min()
        if spread > 0 and np.median(errors) > _TOLERABLE_ROUNDING * spread:
            self.context.warn_of(rounding_warning("f"))
