"""Finding the largest ratio of a target's density to a proposal's."""

import numpy as np

from ..dist.univariate import Univariate
from ..estimators.weights import Weights

_CLIMBERS = 32
_TRIES = 8
# No draw lies where the proposal's log-density is this far below its usual value. Further out, a
# difference of two huge logarithms would be noise.
_UNREACHABLE_DROP = 100
_TAIL_QUANTILES = np.geomspace(1e-20, 1e-3, 200)


def largest_log_ratio(weights: Weights, draws: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest that a search from these draws of the proposal finds, and where."""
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
            points = np.concatenate(
                [points, proposal.ppf(_TAIL_QUANTILES), proposal.isf(_TAIL_QUANTILES)]
            )
        points = np.unique(points[np.isfinite(points)])
    heights = heights_at(points)
    ranks = heights
    if not proposal.shape:
        # One climber for each peak, since the highest draws may all lie on the second highest.
        padded = np.pad(heights, 1, constant_values=-np.inf)
        ranks = np.where((heights >= padded[:-2]) & (heights >= padded[2:]), heights, -np.inf)
    chosen = np.argsort(-ranks, kind="stable")[:_CLIMBERS]
    points, heights, reach = points[chosen], heights[chosen], np.full(len(chosen), 0.05)
    is_whole = proposal._discrete_parts
    # The search is part of the method, and the same for every seed.
    rng = np.random.default_rng(0)
    for _ in range(min(60 + 30 * points[0].size, 600)):
        noise = rng.standard_normal((_TRIES, *points.shape))
        steps = noise * spread * reach.reshape(-1, *[1] * len(proposal.shape))
        tried = points + np.where(is_whole, np.rint(steps + noise), steps)
        found = heights_at(tried.reshape(-1, *proposal.shape)).reshape(_TRIES, -1)
        best = (found.argmax(axis=0), np.arange(len(points)))
        is_better = found[best] > heights
        points[is_better], heights[is_better] = tried[best][is_better], found[best][is_better]
        reach *= np.where(is_better, 1.3, 0.5)
    return float(heights.max()), points[heights.argmax()]
