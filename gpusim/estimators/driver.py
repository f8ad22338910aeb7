"""All averaging estimators share this integrand, these steps and this stopping rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .. import compiler
from ..coded_warnings import CodedWarning
from ..compiler import BOOL, FLOAT64, Array, TracedFunction, TraceError
from ..dist.base import Distribution, KernelView
from ..dist.convert import as_distribution
from ..dist.tables import NoTable
from ..engine import checks
from ..engine.averaging import Average, SamplingSchedule
from ..engine.block_tree import Observation, Summary, pooled
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.model import CompiledModel, can_take, describe_point
from ..engine.numerics import is_coarse, rounding_warning, without_offset
from ..engine.random import Stream
from ..simulators.inputs import SeededInputs, checked_max_steps
from ..simulators.model import SimulatorModel
from ..simulators.signature import declared_rng, is_simulator, why_no_simulator
from .conclusions import MeanEstimate


class Integrand:
    """The user's function equals `(what evaluate gives + offset) * 2**exponent`."""

    exponent: Any = 0
    # Zeros give no scale for what was never drawn, so that of an indicator is assumed.
    usual_size = 1.0

    def __init__(
        self,
        model: CompiledModel,
        points: np.ndarray,
        *,
        may_shift: bool,
        errors_as_nan: bool = False,
    ) -> None:
        """`errors_as_nan` is for a search, which goes where the function may not work."""
        self._model = model
        graph = model.graph.with_errors_as_nan() if errors_as_nan else model.graph
        self.is_indicator = graph.result.dtype == BOOL
        self.shape = graph.result.shape
        self.may_jump = compiler.may_jump(graph)
        self.constant_parts = model.constant_parts
        self.is_constant = graph.is_constant
        self.function, self.offset = without_offset(
            model.name, graph, points, model.context.phases, may_shift=may_shift
        )
        self.warnings = [rounding_warning(model.name)] if is_coarse(self.function, points) else []
        if model.has_gradient_of_jump:
            text = (
                f"{model.name} takes gs.grad of a function that may jump, as a payoff with a "
                "barrier does, or the slope of one with a kink. The mean of that gradient leaves "
                "the jumps out, and is not the gradient of the mean; for that, give derivatives="
            )
            self.warnings.append(CodedWarning("gradient_of_jump", text))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the value, a boolean or in the precision of `x`, and whether it is unusable."""
        result = self.function(x)
        is_undecided = compiler.rests_on_nan(result)
        if self.is_indicator:
            return result, is_undecided
        value = result.astype(x.dtype)
        return value, is_undecided | ~np.all(np.isfinite(value))

    def argument(self, x: Array) -> Array:
        """Return what the user's function is given, when `evaluate` is given `x`."""
        return x

    def fails_at(self, point: np.ndarray) -> bool:
        return bool(evaluate_on_host(lambda x: self.evaluate(x)[1], point[None])[0])

    def explain_failure(self, point: np.ndarray) -> str | None:
        """Return what is wrong with `f` at this point, if anything, or raise what `f` raises."""
        name = self._model.name
        own = self._model.value_at_failure(point)
        if not np.isfinite(own).all():
            return f"{name} returned {np.array2string(np.asarray(own), threshold=20)}"
        is_undecided = evaluate_on_host(
            lambda x: compiler.rests_on_nan(self.function(x)), point[None]
        )[0]
        if is_undecided and np.isfinite(evaluate_on_host(self.function, point[None])).all():
            return f"{name} compares a NaN, so its answer is neither true nor false,"
        return f"{name} is finite, but not in {point.dtype} as compiled (see GPUSIM_ROUTE),"


_TYPICAL_POINTS = 64
_MOST_DIMENSIONS = 2**24
# A search holds thousands of points on the host, and fits to them there.
MOST_SEARCHED_DIMENSIONS = 10_000


def source_of(context: RunContext, f: Any, inputs: Any, args: Any, max_steps: Any) -> Distribution:
    """Return the distribution of the model's points, which for a simulator hold a seed too."""
    most, args = checked_max_steps(max_steps), checks.further_arguments(args)
    source = None if inputs is None else as_distribution("inputs", inputs)

    def point() -> list[Any]:
        if source is None:
            return []
        return [
            typical_points(context.on_host(), source)[0].astype(
                int if source.is_discrete else float
            )
        ]

    if is_simulator(checks.function("f", f), point, int(source is not None), args):
        return SeededInputs(source, most)
    if source is None or (declared_rng(f) and not can_take(f, 1 + len(args))):
        raise TypeError(why_no_simulator(f, has_inputs=source is not None, count=len(args)))
    return source


def typical_points(context: RunContext, source: Distribution) -> np.ndarray:
    """Return the run's own first draws, at which to check a model before compiling it."""
    checks.dimensions("one draw", math.prod(source.shape), _MOST_DIMENSIONS)
    points = draw_samples(context.on_host(), KernelView(source).draw, range(_TYPICAL_POINTS))
    KernelView(source).check_draws(points)
    if np.isnan(points).any():
        raise invalid_draws(source)
    context.warn_of(*KernelView(source).warnings)
    return points


def invalid_draws(source: Distribution) -> ValueError:
    return ValueError(f"{source!r} gives draws of nan; a parameter that it computes is not valid")


def why_no_scores(source: Distribution) -> str | None:
    """Return why its draws cannot be made from normal scores, if they cannot."""
    try:
        scores = compiler.parameter("scores", (KernelView(source).score_count,), FLOAT64)
        KernelView(source).from_scores(scores)
    except (TraceError, NoTable) as failure_reason:
        return f"the inputs have no quantile function that a kernel can run ({failure_reason})"
    return None


def model_of_draws(
    context: RunContext,
    name: str,
    function: Any,
    source: Distribution,
    points: np.ndarray,
    args: Any,
    vectorized: Any,
    *,
    is_sparing: bool = False,
) -> CompiledModel:
    vectorized = checks.flag("vectorized", vectorized)
    if isinstance(source, SeededInputs):
        if vectorized:
            raise ValueError(f"{name} takes rng, and so runs one trial; leave out vectorized=True")
        return SimulatorModel(context, name, function, source, points, args)
    model = CompiledModel(
        context,
        name,
        function,
        points,
        args,
        vectorized=vectorized,
        takes_integers=source.is_discrete,
        is_sparing=is_sparing,
    )
    return KernelView(source).guarded(model)


class Estimator(Protocol):
    def observe(self, stream: Stream) -> Observation: ...

    def conclude(self, replicates: Summary) -> MeanEstimate: ...

    def failed_point(self, stream: Stream) -> Array:
        """Return the point at which the model failed, from the stream of an invalid sample."""

    def explain_failure(self, point: np.ndarray) -> str | None: ...


def run_estimator(
    context: RunContext,
    stopping: Stopping,
    estimator: Estimator,
    schedule: SamplingSchedule | None = None,
    watched: tuple[str, ...] = (),
    read: Callable[[Summary], tuple[Any, Any]] | None = None,
) -> tuple[MeanEstimate, Summary]:
    """Return the estimate and the summary of all replicates.

    By default the whole budget is on offer.

    `read` gives the value and error to show, if those of the estimate will not do. The largest
    samples are kept for the terms that are `watched`.
    """

    def shortfall(replicates: Summary) -> float:
        mean = estimator.conclude(replicates)
        ratio = stopping.shortfall(mean.value, mean.stderr)
        return ratio if mean.is_settled else max(ratio, 2.0)

    schedule = schedule or SamplingSchedule(stopping.budget)
    if stopping.has_tolerance:
        schedule = schedule._replace(shortfall=shortfall)
    read = read or (lambda summary: estimator.conclude(summary)[:2])
    average = Average(context, estimator.observe, schedule, watched, read)
    replicates = average.run()
    if (index := int(replicates.invalid_index.max())) >= 0:
        point = draw_samples(context.on_host(), estimator.failed_point, range(index, index + 1))[0]
        raise failure_at(context, index, point, estimator.explain_failure(point))
    concluded = estimator.conclude(replicates)
    estimate = concluded._replace(
        history=average.history, top_samples=average.state.top_samples, replicates=replicates
    )
    return estimate, pooled(replicates)


def failure_at(
    context: RunContext, index: int | None, point: np.ndarray, reason: str | None
) -> ValueError:
    draw = "a pilot draw" if index is None else f"draw {index}"
    return ValueError(
        f"{reason or 'the model was not finite'} at {describe_point(point)} ({draw} of seed "
        f"{context.seed}). Dropping such draws would bias the result, so give the model a value "
        "there, with np.where for instance."
    )


def estimate_fields(
    context: RunContext, conclusion: MeanEstimate, count: int, pilots: int = 0
) -> dict[str, Any]:
    figures = {"value": conclusion.value, "stderr": conclusion.stderr, "n": count}
    details = {
        "_pilots": pilots,
        "_interval": conclusion.interval,
        "_history": conclusion.history(),
    }
    return figures | details | context.record()


DEFAULT_SAMPLES = 10**6
DEFAULT_BUDGET = 10**9


class Stopping:
    """Stop at `n` samples, or before that once the standard error meets either tolerance."""

    def __init__(self, n: Any, rtol: Any, atol: Any, usual: int = DEFAULT_SAMPLES) -> None:
        """`usual` is the count when nothing is given."""
        self._given = {"rtol": rtol, "atol": atol}
        self.rtol = 0.0 if rtol is None else checks.positive("rtol", rtol)
        self._atol = 0.0 if atol is None else checks.positive("atol", atol)
        self.has_tolerance = bool(self.rtol or self._atol)
        default = DEFAULT_BUDGET if self.has_tolerance else usual
        self.budget = default if n is None else checks.count("n", n, least=2)

    def shortfall(self, value: Any, stderr: Any) -> float:
        """Return the standard error as a multiple of the tolerance, for the worst component."""
        with np.errstate(all="ignore"):
            tolerance = np.maximum(self._atol, self.rtol * np.abs(value))
            ratio = np.where(stderr == 0, 0, stderr / tolerance)
        return float(np.max(np.nan_to_num(ratio, nan=math.inf, posinf=math.inf)))

    def warnings(
        self,
        value: Any,
        stderr: Any,
        count: int,
        interrupted: bool,
        may_be_zero: bool = True,
        cure: str | None = None,
    ) -> list[CodedWarning]:
        """`cure` is what to say in place of the samples that the tolerance would need."""
        warnings = []
        if interrupted:
            text = f"interrupted after {count:,} samples; this is the estimate so far"
            warnings.append(CodedWarning("interrupted", text))
        if self.has_tolerance and (ratio := self.shortfall(value, stderr)) > 1:
            asked = " or ".join(f"{name}={v:g}" for name, v in self._given.items() if v is not None)
            near_zero = may_be_zero and not self._atol and np.any(np.abs(value) <= 3 * stderr)
            cure = cure or (
                "the value may be zero, which only atol can settle"
                if near_zero or (may_be_zero and math.isinf(ratio))
                else f"it needs about n={count * ratio * ratio:.2g}"
            )
            text = f"the tolerance ({asked}) was not met in {count:,} samples; {cure}"
            warnings.append(CodedWarning("tolerance_not_met", text))
        return warnings


_NEGLIGIBLE = 1e-6


def mass_at_bound_warnings(
    source: Distribution, points: np.ndarray, f: TracedFunction | None = None
) -> list[CodedWarning]:
    """Warn of draws too near an end of the support, if `f` tells them from the end or is None."""
    masses = KernelView(source).masses_at_bounds(points.dtype)
    worst = max(masses, key=lambda each: each.mass, default=None)
    if worst is None or worst.mass < _NEGLIGIBLE:
        return []
    if f is not None:
        pair = points[[0, 0]].astype(float)
        pair.reshape(2, -1)[:, worst.element] = worst.drawn, worst.end
        try:
            if np.allclose(*evaluate_on_host(f, pair)):
                return []
        except (ArithmeticError, ValueError):
            pass
    text = (
        f"{worst.mass:.2g} of the draws lie too near {worst.end:g} for {points.dtype} to hold, "
        f"and are put at {worst.drawn:.17g}, which biases the result; work with a transform such "
        "as the logarithm"
    )
    return [CodedWarning("mass_at_bound", text)]
