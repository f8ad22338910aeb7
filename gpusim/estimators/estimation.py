"""The steps that all averaging estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..dist.base import Distribution
from ..engine import checks
from ..engine.averaging import average
from ..engine.job import Job
from ..engine.mapping import draw_samples
from ..engine.model import Model, describe_point
from ..engine.streams import Stream
from ..engine.summary import Observation, Summary
from .conclusions import Conclusion
from .stopping import Stopping

_TYPICAL_POINTS = 64


def typical_points(job: Job, source: Distribution) -> np.ndarray:
    """The run's own first draws, at which to check a model before compiling it."""
    points = draw_samples(job.on_host(), source._draw, range(_TYPICAL_POINTS))
    if np.isnan(points).any():
        raise invalid_draws(source)
    return points


def invalid_draws(source: Distribution) -> ValueError:
    return ValueError(f"{source!r} gives draws of nan; a parameter that it computes is not valid")


def model_of_draws(
    job: Job,
    name: str,
    function: Any,
    source: Distribution,
    points: np.ndarray,
    args: Any,
    vectorized: Any,
) -> Model:
    vectorized = bool(checks.flag("vectorized", vectorized))
    return Model(
        job, name, function, points, args, vectorized=vectorized, takes_integers=source.is_discrete
    )


def run_estimator(
    job: Job,
    source: Distribution,
    stopping: Stopping,
    observe: Callable[[Stream], Observation],
    conclude: Callable[[Summary], Conclusion],
    explain_failure: Callable[[np.ndarray], str | None],
) -> tuple[Conclusion, Summary]:
    """Average what `observe` makes of each stream, from which it must first draw `source`."""

    def shortfall(summary: Summary) -> float:
        found = conclude(summary)
        ratio = stopping.shortfall(found.value, found.stderr)
        return ratio if found.is_settled else max(ratio, 2.0)

    summary = average(
        job,
        observe,
        stopping.budget,
        shortfall if stopping.has_tolerance else None,
    )
    if (index := int(summary.invalid_index)) >= 0:
        point = draw_samples(job.on_host(), source._draw, range(index, index + 1))[0]
        raise failure_at(job, index, point, explain_failure(point))
    found, count = conclude(summary), int(summary.count)
    complaints = stopping.complaints(found.value, found.stderr, count, job.interrupted)
    return found._replace(doubts=complaints + found.doubts), summary


def failure_at(job: Job, index: int, point: np.ndarray, reason: str | None) -> ValueError:
    return ValueError(
        f"{reason or 'the model was not finite'} at {describe_point(point)} (draw {index} of seed "
        f"{job.seed}). Dropping such draws would bias the result, so give the model a value there, "
        "with np.where for instance."
    )


def estimate_fields(job: Job, conclusion: Conclusion, count: int) -> dict[str, Any]:
    return {
        "value": conclusion.value,
        "stderr": conclusion.stderr,
        "n": count,
        "_interval": conclusion.interval,
        **job.record(),
    }
