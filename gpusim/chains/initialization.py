"""Chains are started where the density is usable, and outliers are reset during warm-up.

Both use coordinate ascent, which needs neither gradients nor scales. An outlier is a chain that a
kernel tuned to the others would take too long to bring in.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..compiler import choose, map_leaves
from ..samplers.kernel import Kernel, LogDensities, Point, Setup, Tuning, started, traits_of
from .posterior import Posterior

# The ascent tries these multiples of its last move along a coordinate.
_TRIALS = np.concatenate([4.0 ** np.arange(-4, 2), -(4.0 ** np.arange(-4, 2))])
# More than the whole neck of a funnel can offer, before its scale underflows.
_LEAST_GAIN_PER_DIMENSION = 1000
_MOST_SWEEPS, _PATIENCE = 100, 10
_MOST_LINES = 2**14


def initial_points(
    posterior: Posterior, kernel: Kernel, positions: np.ndarray, chains: int, may_ascend: bool
) -> tuple[Tuning, Point]:
    """Return the first tuning, and the point of each chain, with the chains as the last axis.

    `positions` has one row for all the chains, or one for each. An ascent tries points at which
    only a traced function is sure not to raise.
    """
    point, traits = posterior.checked_starts(positions, kernel.needs_gradient), traits_of(kernel)
    if may_ascend and traits.uses_gradient and traits.moves_freely:
        is_discrete = posterior.space.bounds.is_discrete
        evaluate = posterior.log_densities
        positions = ascend_from_low_starts(evaluate, positions, point.log_density, is_discrete)
        point = posterior.checked_starts(positions, kernel.needs_gradient)
    everywhere = np.broadcast_to(positions.astype(float), (chains, positions.shape[1]))
    tuning, moved = started(kernel, Setup(everywhere, posterior.log_densities, posterior.space))
    if not np.array_equal(moved, everywhere):
        point = posterior.checked_starts(moved.astype(positions.dtype), kernel.needs_gradient)
    return tuning, map_leaves(lambda leaf: np.broadcast_to(leaf, (*leaf.shape[:-1], chains)), point)


def coordinate_ascent(
    evaluate: LogDensities, starts: np.ndarray, moves: np.ndarray, least_gain: float = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the position and objective from each row, after each pass over the coordinates.

    `moves` has the first move along each coordinate, or 0 to leave it alone.
    """
    x, rows, axes = starts.astype(float), np.arange(len(starts)), np.flatnonzero(moves)
    levels, moves = evaluate(x), np.tile(moves.astype(float), (len(x), 1))
    while True:
        for axis in axes:
            tried = np.repeat(x[:, None], len(_TRIALS), axis=1)
            tried[..., axis] += moves[:, axis, None] * _TRIALS
            tried_levels = evaluate(tried.reshape(-1, x.shape[1])).reshape(len(x), -1)
            tried_levels = np.where(np.isfinite(tried_levels), tried_levels, -np.inf)
            best = tried_levels.argmax(axis=1)
            gains = tried_levels[rows, best] - levels
            # No change at all means that rounding has hidden the move.
            is_flat = (tried_levels == levels[:, None]).all(axis=1)
            change = np.where(is_flat, _TRIALS.max(), _TRIALS[0])
            moves[:, axis] *= np.where(gains > 0, np.abs(_TRIALS[best]), change)
            x = np.where((gains > least_gain)[:, None], tried[rows, best], x)
            levels = np.where(gains > least_gain, tried_levels[rows, best], levels)
        yield x, levels


def ascend_from_low_starts(
    evaluate: LogDensities, starts: np.ndarray, levels: np.ndarray, is_discrete: np.ndarray
) -> np.ndarray:
    """Return the starts, after any moves that raise the log-density by thousands.

    On a slope such as -exp(50), the curvature that gradients reveal says nothing of the way down.
    """
    least_gain, moved = _LEAST_GAIN_PER_DIMENSION * starts.shape[1], starts.copy()
    low = np.flatnonzero(levels < -least_gain)
    if not 0 < low.size * starts.shape[1] <= _MOST_LINES:
        return moved
    idle = 0
    passes = coordinate_ascent(evaluate, starts[low], 1.0 * ~is_discrete, least_gain)
    for x, _ in islice(passes, _MOST_SWEEPS):
        idle = idle + 1 if np.array_equal(moved[low], x.astype(moved.dtype)) else 0
        moved[low] = x
        if idle == _PATIENCE:
            break
    return moved


# A mode this much lower holds no mass that matters, even if it is 100 times wider in every
# direction.
_DEFICIT = 20
_DEFICIT_PER_DIMENSION = 5
_DEFICIT_IN_SPREADS = 10
# The chains that the rest are measured against, if the median is itself far below them.
_LEADING_SHARE = 0.1
_FEWEST_LEADERS = 8
_MOST_ASCENTS, _SWEEPS = 256, 12
# In spreads from the median. From further out in a heavy tail, a chain takes too long to wander in.
_FAR_OUT = 20
# A step inwards divides the distance by the first, and must multiply the mass nearby by the second.
_SHRINKING, _LEAST_GAIN_IN_MASS = 4, 16


def reset_positions(
    positions: np.ndarray,
    log_densities: np.ndarray,
    accepted: np.ndarray,
    evaluate: LogDensities,
    is_free: np.ndarray,
) -> tuple[np.ndarray, list[int]]:
    """Return where the chains should go on from, and those that took another's position.

    `positions` has a row for each chain, and `evaluate` gives the log-densities of such rows.
    `is_free` marks the coordinates that may be given any value.
    """
    chains, size = positions.shape
    least = _DEFICIT + _DEFICIT_PER_DIMENSION * size
    floor = _floor(log_densities, least)
    if (leaders := int(_LEADING_SHARE * chains)) >= _FEWEST_LEADERS:
        floor = max(floor, _floor(np.sort(log_densities)[-leaders:], least))
    is_low = log_densities < floor
    is_unreliable = ~is_low & (log_densities < np.median(log_densities) - _DEFICIT)
    positions = _out_of_tails(positions, log_densities, is_unreliable, evaluate, is_free)
    if not is_low.any():
        return positions, []
    spread = _spread(positions[~is_low])
    with np.errstate(all="ignore"):
        # Low chains that are seen to fill a far larger volume may hold the mass all the same.
        log_ratios = np.log(_spread(positions[is_low]) / spread)
        volume = np.nan_to_num(log_ratios, posinf=0, neginf=0).sum()
    is_outlier = log_densities < floor - max(0, volume - (least - _DEFICIT))
    # A chain that hardly moves may be on the side of a peak that is too narrow for its steps.
    # So it is carried uphill, and is restarted only if the ascent levels off too low.
    is_stuck = is_outlier & (accepted <= np.median(accepted[~is_low]) / 4)
    is_outlier &= ~is_stuck
    if (stuck := np.flatnonzero(is_stuck)[:_MOST_ASCENTS]).size and is_free.any():
        ascent = coordinate_ascent(evaluate, positions[stuck], np.where(is_free, spread, 0))
        *_, (_, before), (positions[stuck], levels) = islice(ascent, _SWEEPS)
        is_outlier[stuck] = levels + 10 * _SWEEPS * (levels - before) < floor
    positions[is_outlier] = positions[np.resize(np.flatnonzero(~is_low), is_outlier.sum())]
    return positions, np.flatnonzero(is_outlier).tolist()


def _out_of_tails(
    positions: np.ndarray,
    log_densities: np.ndarray,
    is_chosen: np.ndarray,
    evaluate: LogDensities,
    is_free: np.ndarray,
) -> np.ndarray:
    """Return a copy, with the chosen chains moved inwards along any axis where they lie far out.

    A heavy tail is too flat to count as low, or to lead a chain in. Each step must gain mass, and
    not just density, so no chain leaves a wide mode or the mouth of a funnel.
    """
    positions, levels = positions.copy(), log_densities.astype(float)
    if not is_chosen.any():
        return positions
    centre, reach = np.median(positions, axis=0), _FAR_OUT * _spread(positions)
    is_far = (np.abs(positions - centre) > reach) & is_chosen[:, None] & is_free
    for axis in np.flatnonzero(is_far.any(axis=0))[:_MOST_ASCENTS]:
        going = np.flatnonzero(is_far[:, axis])
        while going.size:
            tried = positions[going]
            tried[:, axis] = centre[axis] + (tried[:, axis] - centre[axis]) / _SHRINKING
            tried_levels = evaluate(tried)
            needed = levels[going] + np.log(_SHRINKING * _LEAST_GAIN_IN_MASS)
            is_better = np.isfinite(tried_levels) & (tried_levels > needed)
            going = going[is_better]
            positions[going], levels[going] = tried[is_better], tried_levels[is_better]
    return positions


def _floor(log_densities: np.ndarray, least: float) -> float:
    median, upper = np.quantile(log_densities.astype(float), [0.5, 0.75])
    return median - max(least, _DEFICIT_IN_SPREADS * (upper - median))


def _spread(positions: np.ndarray) -> np.ndarray:
    return np.median(np.abs(positions - np.median(positions, axis=0)), axis=0)


_MEMORY_OF_ACCEPTANCE = 0.9


def recent_acceptances(accepted: np.ndarray, in_this_round: np.ndarray) -> np.ndarray:
    return accepted * _MEMORY_OF_ACCEPTANCE + in_this_round


def with_outliers_reset(
    posterior: Posterior, kernel: Kernel, point: Point, accepted: np.ndarray
) -> tuple[Point, list[int]]:
    """Return the chains' point, the same object if none moves, and those that were restarted."""
    before = point.position.T
    is_free = ~posterior.space.bounds.is_discrete & traits_of(kernel).moves_freely
    evaluate = posterior.log_densities
    positions, restarted = reset_positions(before, point.log_density, accepted, evaluate, is_free)
    if np.array_equal(positions, before):
        return point, []
    evaluated = posterior.points(positions, point.gradient is not None)
    # The ascent is made in float64, and may end where float32 has no density.
    return choose(np.isfinite(evaluated.log_density), evaluated, point), restarted
