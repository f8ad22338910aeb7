"""The steps that all averaging estimators share."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..dist.base import Distribution
from ..dist.tables import NoTable
from ..engine import checks
from ..engine.averaging import Average, Schedule
from ..engine.job import Job
from ..engine.mapping import draw_samples
from ..engine.model import Model, describe_point
from ..engine.peaks import Peaks
from ..engine.streams import Stream
from ..engine.summary import Observation, Summary, pooled
from ..trace.graph import FLOAT64, TraceError
from ..trace.routine import parameter
from ..trace.tracer import Array
from .conclusions import Conclusion
from .stopping import Stopping

_TYPICAL_POINTS = 64
_MOST_DIMENSIONS = 2**24
# A search holds thousands of points on the host, and fits to them there.
MOST_SEARCHED_DIMENSIONS = 10_000


def typical_points(job: Job, source: Distribution) -> np.ndarray:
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
    job: Job,
    name: str,
    function: Any,
    source: Distribution,
    points: np.ndarray,
    args: Any,
    vectorized: Any,
) -> Model:
    vectorized = checks.flag("vectorized", vectorized)
    model = Model(
        job, name, function, points, args, vectorized=vectorized, takes_integers=source.is_discrete
    )
    return source._guarded(model)


class Estimator(Protocol):
    def observe(self, stream: Stream) -> Observation: ...

    def conclude(self, replicates: Summary) -> Conclusion: ...

    def failed_point(self, stream: Stream) -> Array:
        """The point at which the model failed, from the stream of an invalid sample."""

    def explain_failure(self, point: np.ndarray) -> str | None: ...


def run_estimator(
    job: Job,
    stopping: Stopping,
    estimator: Estimator,
    schedule: Schedule | None = None,
    peaks: Peaks | None = None,
    read: Callable[[Summary], tuple[Any, Any]] | None = None,
) -> tuple[Conclusion, Summary]:
    """The conclusion and the summary of all replicates. By default the whole budget is on offer.

    `read` gives the value and error to show, if those of the conclusion will not do.
    """

    def shortfall(replicates: Summary) -> float:
        found = estimator.conclude(replicates)
        ratio = stopping.shortfall(found.value, found.stderr)
        return ratio if found.is_settled else max(ratio, 2.0)

    schedule = schedule or Schedule(stopping.budget)
    if stopping.has_tolerance:
        schedule = schedule._replace(shortfall=shortfall)
    read = read or (lambda summary: estimator.conclude(summary)[:2])
    average = Average(job, estimator.observe, schedule, peaks, read)
    replicates = average.run()
    if (index := int(replicates.invalid_index.max())) >= 0:
        point = draw_samples(job.on_host(), estimator.failed_point, range(index, index + 1))[0]
        raise failure_at(job, index, point, estimator.explain_failure(point))
    return estimator.conclude(replicates)._replace(history=average.history), pooled(replicates)


def failure_at(job: Job, index: int | None, point: np.ndarray, reason: str | None) -> ValueError:
    draw = "a pilot draw" if index is None else f"draw {index}"
    return ValueError(
        f"{reason or 'the model was not finite'} at {describe_point(point)} ({draw} of seed "
        f"{job.seed}). Dropping such draws would bias the result, so give the model a value there, "
        "with np.where for instance."
    )


def estimate_fields(
    job: Job, conclusion: Conclusion, count: int, pilots: int = 0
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
