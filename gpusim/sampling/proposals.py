"""Weighted proposals are brought to the host, and searched for their largest weight."""

from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..dist.base import KernelView
from ..dist.univariate import Univariate
from ..engine.accumulators import Moments
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples
from ..engine.random import Stream, StreamDomain
from ..estimators.driver import failure_at
from ..estimators.weights import Weights


class Proposals(NamedTuple):
    """Each array has a row for each proposal."""

    points: np.ndarray
    # With the weights' offset.
    log_weights: np.ndarray
    # A standard exponential draw of its own.
    slack: np.ndarray


def propose(
    context: RunContext, weights: Weights, indices: range, domain: StreamDomain = StreamDomain.FINAL
) -> Proposals:
    """Return the proposals, which are fewer than were asked for only after Ctrl-C."""

    def draw(stream: Stream) -> Array:
        x, log_weight = weights.draw(stream)
        return np.hstack([x.ravel(), log_weight, stream.exponential()])

    rows = draw_samples(context, draw, indices, domain)
    points = rows[:, :-2].reshape(len(rows), *weights.proposal.shape)
    if (bad := np.flatnonzero(~(rows[:, -2] < np.inf))).size:
        raise failure_at(
            context, indices[bad[0]], points[bad[0]], weights.target.explain_failure(points[bad[0]])
        )
    points = points.astype(np.int64) if weights.proposal.is_discrete else points
    return Proposals(points, rows[:, -2].astype(float) + weights.offset, rows[:, -1])


def moments_of(ratios: np.ndarray) -> Moments:
    mean = ratios.mean()
    return Moments(np.array(0.0), ratios.max(), mean, np.square(ratios - mean).sum())


_STARTS = 32
_TRIES = 8
# No draw lies where the proposal's log-density is this far below its usual value. Further out, a
# difference of two huge logarithms would be noise.
_UNREACHABLE_DROP = 100
_TAIL_QUANTILES = np.geomspace(1e-20, 1e-3, 200)


def largest_log_ratio(weights: Weights, draws: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the largest log-ratio that a search from these draws finds, and where."""
    proposal, points = weights.proposal, draws.astype(float)
    floor = np.median(weights.log_densities(points[:256])[1]) - _UNREACHABLE_DROP

    def heights_at(x: np.ndarray) -> np.ndarray:
        of_target, of_proposal = weights.log_densities(x)
        with np.errstate(invalid="ignore"):
            is_usable = (of_proposal > floor) & (of_proposal < np.inf) & ~np.isnan(of_target)
            return np.where(is_usable, of_target - of_proposal + weights.offset, -np.inf)

    spread = np.subtract(*np.quantile(points, [0.9, 0.1], axis=0))
    if not proposal.shape:
        if isinstance(proposal, Univariate):
            lower = proposal.ppf(_TAIL_QUANTILES)
            points = np.concatenate([points, lower, proposal.isf(_TAIL_QUANTILES)])
        points = np.unique(points[np.isfinite(points)])
    heights = heights_at(points)
    ranks = heights
    if not proposal.shape:
        # One start for each peak, since the highest draws may all lie on the second highest.
        padded = np.pad(heights, 1, constant_values=-np.inf)
        ranks = np.where((heights >= padded[:-2]) & (heights >= padded[2:]), heights, -np.inf)
    chosen = np.argsort(-ranks, kind="stable")[:_STARTS]
    points, heights, reach = points[chosen], heights[chosen], np.full(len(chosen), 0.05)
    is_whole = KernelView(proposal).discrete_parts
    # The search is part of the method, and the same for every seed.
    rng = np.random.default_rng(0)
    for _ in range(min(60 + 30 * points[0].size, 600)):
        noise = rng.standard_normal((_TRIES, *points.shape))
        steps = noise * spread * reach.reshape(-1, *[1] * len(proposal.shape))
        tried = points + np.where(is_whole, np.rint(steps + noise), steps)
        ratios = heights_at(tried.reshape(-1, *proposal.shape)).reshape(_TRIES, -1)
        best = (ratios.argmax(axis=0), np.arange(len(points)))
        is_better = ratios[best] > heights
        points[is_better], heights[is_better] = tried[best][is_better], ratios[best][is_better]
        reach *= np.where(is_better, 1.3, 0.5)
    return float(heights.max()), points[heights.argmax()]
