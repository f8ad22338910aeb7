"""Weighted proposals, brought to the host to be chosen among."""

from typing import NamedTuple

import numpy as np

from ..engine.job import Job
from ..engine.mapping import draw_samples
from ..engine.moments import Moments
from ..engine.streams import Purpose, Stream
from ..estimators.estimation import failure_at
from ..estimators.weights import Weights
from ..trace.tracer import Array


class Proposals(NamedTuple):
    """Each has a row for each proposal."""

    points: np.ndarray
    # With the weights' offset.
    log_weights: np.ndarray
    # A standard exponential draw of its own.
    slack: np.ndarray


def propose(
    job: Job, weights: Weights, indices: range, purpose: Purpose = Purpose.FINAL
) -> Proposals:
    """Fewer than asked only after Ctrl-C."""

    def draw(stream: Stream) -> Array:
        x, log_weight = weights.draw(stream)
        return np.hstack([x.ravel(), log_weight, stream.exponential()])

    rows = draw_samples(job, draw, indices, purpose)
    points = rows[:, :-2].reshape(len(rows), *weights.proposal.shape)
    if (bad := np.flatnonzero(~(rows[:, -2] < np.inf))).size:
        raise failure_at(
            job, indices[bad[0]], points[bad[0]], weights.target.explain_failure(points[bad[0]])
        )
    points = points.astype(np.int64) if weights.proposal.is_discrete else points
    return Proposals(points, rows[:, -2].astype(float) + weights.offset, rows[:, -1])


def moments_of(ratios: np.ndarray) -> Moments:
    mean = ratios.mean()
    return Moments(np.array(0.0), ratios.max(), mean, np.square(ratios - mean).sum())
