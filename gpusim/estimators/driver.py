"""The steps that all averaging estimators share.

When an estimator has done enough.

Warning of draws that lie closer to an end of their support than floats can show.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..compiler.frontend.function import TracedFunction
from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import FLOAT64, TraceError
from ..compiler.ir.routine import parameter
from ..dist.base import Distribution
from ..dist.tables import NoTable
from ..engine import checks
from ..engine.averaging import Average, SamplingSchedule
from ..engine.block_tree import Observation, Summary, TopSamples, pooled
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.model import CompiledModel, describe_point
from ..engine.random import Stream
from .conclusions import MeanEstimate

_TYPICAL_POINTS = 64
_MOST_DIMENSIONS = 2**24
# A search holds thousands of points on the host, and fits to them there.
MOST_SEARCHED_DIMENSIONS = 10_000


def typical_points(job: RunContext, source: Distribution) -> np.ndarray:
    """The run's own first draws, at which to check a model before compiling it."""
    checks.dimensions("one draw", math.prod(source.shape), _MOST_DIMENSIONS)
    points = draw_samples(job.on_host(), source._draw, range(_TYPICAL_POINTS))
    source._check_draws(points)
    if np.isnan(points).any():
        raise invalid_draws(source)
    job.warn(*source._doubts)
    return points


def invalid_draws(source: Distribution) -> ValueError:
    return ValueError(f"{source!r} gives draws of nan; a parameter that it computes is not valid")


def why_no_scores(source: Distribution) -> str | None:
    """Why its draws cannot be made from normal scores, if they cannot."""
    try:
        source._from_scores(parameter("scores", (source._score_count,), FLOAT64))
    except (TraceError, NoTable) as obstacle:
        return f"the inputs have no quantile function that a kernel can run ({obstacle})"
    return None


def model_of_draws(
    job: RunContext,
    name: str,
    function: Any,
    source: Distribution,
    points: np.ndarray,
    args: Any,
    vectorized: Any,
) -> CompiledModel:
    vectorized = checks.flag("vectorized", vectorized)
    model = CompiledModel(
        job, name, function, points, args, vectorized=vectorized, takes_integers=source.is_discrete
    )
    return source._guarded(model)


class Estimator(Protocol):
    def observe(self, stream: Stream) -> Observation: ...

    def conclude(self, replicates: Summary) -> MeanEstimate: ...

    def failed_point(self, stream: Stream) -> Array:
        """The point at which the model failed, from the stream of an invalid sample."""

    def explain_failure(self, point: np.ndarray) -> str | None: ...


def run_estimator(
    job: RunContext,
    stopping: Stopping,
    estimator: Estimator,
    schedule: SamplingSchedule | None = None,
    peaks: TopSamples | None = None,
    read: Callable[[Summary], tuple[Any, Any]] | None = None,
) -> tuple[MeanEstimate, Summary]:
    """The conclusion and the summary of all replicates. By default the whole budget is on offer.

    `read` gives the value and error to show, if those of the conclusion will not do.
    """

    def shortfall(replicates: Summary) -> float:
        found = estimator.conclude(replicates)
        ratio = stopping.shortfall(found.value, found.stderr)
        return ratio if found.is_settled else max(ratio, 2.0)

    schedule = schedule or SamplingSchedule(stopping.budget)
    if stopping.has_tolerance:
        schedule = schedule._replace(shortfall=shortfall)
    read = read or (lambda summary: estimator.conclude(summary)[:2])
    average = Average(job, estimator.observe, schedule, peaks, read)
    replicates = average.run()
    if (index := int(replicates.invalid_index.max())) >= 0:
        point = draw_samples(job.on_host(), estimator.failed_point, range(index, index + 1))[0]
        raise failure_at(job, index, point, estimator.explain_failure(point))
    return estimator.conclude(replicates)._replace(history=average.history), pooled(replicates)


def failure_at(
    job: RunContext, index: int | None, point: np.ndarray, reason: str | None
) -> ValueError:
    draw = "a pilot draw" if index is None else f"draw {index}"
    return ValueError(
        f"{reason or 'the model was not finite'} at {describe_point(point)} ({draw} of seed "
        f"{job.seed}). Dropping such draws would bias the result, so give the model a value there, "
        "with np.where for instance."
    )


def estimate_fields(
    job: RunContext, conclusion: MeanEstimate, count: int, pilots: int = 0
) -> dict[str, Any]:
    return {
        "value": conclusion.value,
        "stderr": conclusion.stderr,
        "n": count,
        "_pilots": pilots,
        "_interval": conclusion.interval,
        "_history": conclusion.history(),
        **job.record(),
    }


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
        """The standard error as a multiple of the tolerance, for the worst component."""
        with np.errstate(all="ignore"):
            ratio = np.where(
                stderr == 0, 0, stderr / np.maximum(self._atol, self.rtol * np.abs(value))
            )
        return float(np.max(np.nan_to_num(ratio, nan=math.inf, posinf=math.inf)))

    def complaints(
        self, value: Any, stderr: Any, count: int, interrupted: bool, may_be_zero: bool = True
    ) -> list[str]:
        found = []
        if interrupted:
            found.append(f"interrupted after {count:,} samples; this is the estimate so far")
        if self.has_tolerance and (ratio := self.shortfall(value, stderr)) > 1:
            asked = " or ".join(f"{name}={v:g}" for name, v in self._given.items() if v is not None)
            near_zero = may_be_zero and not self._atol and np.any(np.abs(value) <= 3 * stderr)
            cure = (
                "the value may be zero, which only atol can settle"
                if near_zero or (may_be_zero and math.isinf(ratio))
                else f"it needs about n={count * ratio * ratio:.2g}"
            )
            found.append(f"the tolerance ({asked}) was not met in {count:,} samples; {cure}")
        return found


_NEGLIGIBLE = 1e-6


def mass_at_bound_warnings(
    source: Distribution, points: np.ndarray, f: TracedFunction | None = None
) -> list[str]:
    """With `f`, only if it tells such a draw from the end. A weight always may."""
    worst = max(source._pile_ups(points.dtype), key=lambda each: each.mass, default=None)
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
    return [
        f"{worst.mass:.2g} of the draws lie too near {worst.end:g} for {points.dtype} to hold, "
        f"and are put at {worst.drawn:.17g}, which biases the result; work with a transform such "
        "as the logarithm"
    ]
