"""Climbing a density one coordinate at a time, which needs neither gradients nor scales.

Finding chains that a kernel tuned to the rest would take too long to bring in.

What the warm-up of every kind of chain shares: its rounds, and pulling in stragglers.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..compiler.ir.tree import choose
from ..samplers.kernel import Kernel, LogDensities, Point
from .posterior import Posterior

# A climber tries these multiples of its last move along a coordinate.
_TRIALS = np.concatenate([4.0 ** np.arange(-4, 2), -(4.0 ** np.arange(-4, 2))])
# More than the whole neck of a funnel can offer, before its scale underflows.
_CLIFF_PER_DIMENSION = 1000
_MOST_SWEEPS, _PATIENCE = 100, 10
_MOST_LINES = 2**14


def coordinate_ascent(
    evaluate: LogDensities, starts: np.ndarray, moves: np.ndarray, least_gain: float = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The position and height of a climber from each row, after each pass over the coordinates.

    `moves` has the first move along each coordinate, or 0 to leave it alone.
    """
    x, rows, axes = starts.astype(float), np.arange(len(starts)), np.flatnonzero(moves)
    heights, moves = evaluate(x), np.tile(moves.astype(float), (len(x), 1))
    while True:
        for axis in axes:
            tried = np.repeat(x[:, None], len(_TRIALS), axis=1)
            tried[..., axis] += moves[:, axis, None] * _TRIALS
            found = evaluate(tried.reshape(-1, x.shape[1])).reshape(len(x), -1)
            found = np.where(np.isfinite(found), found, -np.inf)
            best = found.argmax(axis=1)
            gains = found[rows, best] - heights
            # No change at all means that rounding has hidden the move.
            change = np.where((found == heights[:, None]).all(axis=1), _TRIALS.max(), _TRIALS[0])
            moves[:, axis] *= np.where(gains > 0, np.abs(_TRIALS[best]), change)
            x = np.where((gains > least_gain)[:, None], tried[rows, best], x)
            heights = np.where(gains > least_gain, found[rows, best], heights)
        yield x, heights


def ascend_from_low_starts(
    evaluate: LogDensities, starts: np.ndarray, heights: np.ndarray, is_discrete: np.ndarray
) -> np.ndarray:
    """The starts, after any moves that raise the log-density by thousands.

    On a wall such as -exp(50), the curvature that gradients reveal says nothing of the way down.
    """
    cliff, found = _CLIFF_PER_DIMENSION * starts.shape[1], starts.copy()
    low = np.flatnonzero(heights < -cliff)
    if not 0 < low.size * starts.shape[1] <= _MOST_LINES:
        return found
    idle = 0
    for x, _ in islice(
        coordinate_ascent(evaluate, starts[low], 1.0 * ~is_discrete, cliff), _MOST_SWEEPS
    ):
        idle = idle + 1 if np.array_equal(found[low], x.astype(found.dtype)) else 0
        found[low] = x
        if idle == _PATIENCE:
            break
    return found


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


def reset_positions(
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
        climb = coordinate_ascent(evaluate, positions[stuck], np.where(is_free, spread, 0))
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


_SHORTEST_ROUND = 5
# Each round shows the tuner one position of each chain, so few chains need more rounds.
_ROUNDS = range(100, 1000)
_POSITIONS_WANTED = 4000
# Before this share of warm-up, an untuned trajectory may overflow in a model that has no fault.
_TRAJECTORIES_SETTLE = 0.3
_MEMORY_OF_ACCEPTANCE = 0.9


def warmup_rounds(warmup: int, chains: int) -> list[range]:
    """The steps of each round."""
    count = min(max(_POSITIONS_WANTED // chains, _ROUNDS.start), _ROUNDS.stop)
    count = min(count, -(-warmup // _SHORTEST_ROUND))
    return [range(warmup * each // count, warmup * (each + 1) // count) for each in range(count)]


def failures_count(progress: float, has_trajectories: bool) -> bool:
    return progress > _TRAJECTORIES_SETTLE or not has_trajectories


def is_time_to_pull_in(done: int, rounds: int) -> bool:
    """After so many of the rounds."""
    return 0 < done < rounds and done in {round(share * rounds) for share in CHECKS}


def recently(accepted: np.ndarray, in_this_round: np.ndarray) -> np.ndarray:
    return accepted * _MEMORY_OF_ACCEPTANCE + in_this_round


def with_outliers_reset(
    posterior: Posterior, kernel: Kernel, point: Point, accepted: np.ndarray
) -> tuple[Point, list[int]]:
    """The chains' point, which is the same object if none moves, and those that were restarted."""
    before = point.position.T
    is_free = ~posterior.space.bounds.is_discrete & kernel._moves_freely
    positions, restarted = reset_positions(
        before, point.log_density, accepted, posterior.log_densities, is_free
    )
    if np.array_equal(positions, before):
        return point, []
    found = posterior.points(positions, point.gradient is not None)
    # A climb is made in float64, and may end where float32 has no density.
    return choose(np.isfinite(found.log_density), found, point), restarted
