"""Finding chains that a kernel tuned to the rest would take too long to bring in."""

from itertools import islice

import numpy as np

from .climb import LogDensities, sweeps

# The fractions of warm-up at which to look: late enough for chains to have found their own modes,
# and early enough for a restarted chain to forget the one that it was copied from.
CHECKS = (0.3, 0.4, 0.55, 0.7)

# A mode this much lower holds no mass that matters, even if it is 100 times wider in every
# direction.
_DEFICIT = 20
_DEFICIT_PER_DIMENSION = 5
_DEFICIT_IN_SPREADS = 10
# The chains that the rest are measured against, if the median is itself far below them.
_LEADING_SHARE = 0.1
_FEWEST_LEADERS = 8
_MOST_CLIMBERS, _SWEEPS = 256, 12
# In spreads from the median. From further out in a heavy tail, a chain takes too long to wander in.
_FAR_OUT = 20
# A step inwards divides the distance by the first, and must multiply the mass nearby by the second.
_SHRINKING, _LEAST_GAIN_IN_MASS = 4, 16


def pulled_in(
    positions: np.ndarray,
    log_densities: np.ndarray,
    accepted: np.ndarray,
    evaluate: LogDensities,
    is_free: np.ndarray,
) -> tuple[np.ndarray, list[int]]:
    """Where the chains should go on from, and those of them that have taken another's position.

    `positions` has a row for each chain, and `evaluate` gives the log-densities of such rows.
    `is_free` marks the coordinates that may be given any value.
    """
    chains, size = positions.shape
    least = _DEFICIT + _DEFICIT_PER_DIMENSION * size
    floor = _floor(log_densities, least)
    if (leaders := int(_LEADING_SHARE * chains)) >= _FEWEST_LEADERS:
        floor = max(floor, _floor(np.sort(log_densities)[-leaders:], least))
    is_low = log_densities < floor
    is_doubtful = ~is_low & (log_densities < np.median(log_densities) - _DEFICIT)
    positions = _out_of_tails(positions, log_densities, is_doubtful, evaluate, is_free)
    if not is_low.any():
        return positions, []
    spread = _spread(positions[~is_low])
    with np.errstate(all="ignore"):
        # Low chains that are seen to fill a far larger volume may hold the mass all the same.
        volume = np.nan_to_num(
            np.log(_spread(positions[is_low]) / spread), posinf=0, neginf=0
        ).sum()
    is_straggler = log_densities < floor - max(0, volume - (least - _DEFICIT))
    # A chain that hardly moves may be on the side of a peak that is too narrow for its steps.
    # So it is carried uphill, and is restarted only if the climb levels off too low.
    is_stuck = is_straggler & (accepted <= np.median(accepted[~is_low]) / 4)
    is_straggler &= ~is_stuck
    if (stuck := np.flatnonzero(is_stuck)[:_MOST_CLIMBERS]).size and is_free.any():
        climb = sweeps(evaluate, positions[stuck], np.where(is_free, spread, 0))
        *_, (_, before), (positions[stuck], heights) = islice(climb, _SWEEPS)
        is_straggler[stuck] = heights + 10 * _SWEEPS * (heights - before) < floor
    positions[is_straggler] = positions[np.resize(np.flatnonzero(~is_low), is_straggler.sum())]
    return positions, np.flatnonzero(is_straggler).tolist()


def _out_of_tails(
    positions: np.ndarray,
    log_densities: np.ndarray,
    is_chosen: np.ndarray,
    evaluate: LogDensities,
    is_free: np.ndarray,
) -> np.ndarray:
    """A copy, with the chosen chains moved inwards along any axis where they lie far out.

    A heavy tail is too flat to count as low, or to lead a chain in. Each step must gain mass, and
    not just density, so no chain leaves a wide mode or the mouth of a funnel.
    """
    positions, heights = positions.copy(), log_densities.astype(float)
    if not is_chosen.any():
        return positions
    centre, reach = np.median(positions, axis=0), _FAR_OUT * _spread(positions)
    is_far = (np.abs(positions - centre) > reach) & is_chosen[:, None] & is_free
    for axis in np.flatnonzero(is_far.any(axis=0))[:_MOST_CLIMBERS]:
        going = np.flatnonzero(is_far[:, axis])
        while going.size:
            tried = positions[going]
            tried[:, axis] = centre[axis] + (tried[:, axis] - centre[axis]) / _SHRINKING
            found = evaluate(tried)
            needed = heights[going] + np.log(_SHRINKING * _LEAST_GAIN_IN_MASS)
            is_better = np.isfinite(found) & (found > needed)
            going = going[is_better]
            positions[going], heights[going] = tried[is_better], found[is_better]
    return positions


def _floor(log_densities: np.ndarray, least: float) -> float:
    median, upper = np.quantile(log_densities.astype(float), [0.5, 0.75])
    return median - max(least, _DEFICIT_IN_SPREADS * (upper - median))


def _spread(positions: np.ndarray) -> np.ndarray:
    return np.median(np.abs(positions - np.median(positions, axis=0)), axis=0)
