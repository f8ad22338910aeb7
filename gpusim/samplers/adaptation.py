"""Warm-up learns a kernel's scale, covariance or mass matrix from what all the chains did.

A covariance is held as a factor: a lower triangular matrix, or a vector for a diagonal one.

The inverse mass is the geometric mean of the positions' covariance and the inverse of the
gradients', which minimises the Fisher divergence from a standard normal. For a normal target that
is exact wherever the chains are, so it need not wait for them to spread out or to arrive.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from ..compiler import UNROLLED, Array
from ..engine import checks
from ..engine.numerics import one_thread, triangular_product
from .kernel import Round, Tuning
from .schedule import SCHEDULE
from .summaries import OutlierRule, RoundSummary, Scatter, scatter_on_host

# Past this, a full matrix costs more in each step than a random walk could gain from it.
MOST_DENSE_DIMENSIONS = 128
# A random walk's best step is this many standard deviations long in all.
OPTIMAL_SCALE = 2.38
# Keeps a step finite, in float32 too, for a target that is flat or cannot be left.
LARGEST_STEP = 1e30
# A chain this many median distances from the others is left out of the covariance.
POSITION_OUTLIERS = OutlierRule(5, 0)
# More chains than this would tell the shape little better, and slow each round.
_ENOUGH_CHAINS = 1024


def enough_chains(size: int) -> int:
    return max(_ENOUGH_CHAINS, 32 * size)


def unit_factor(size: int) -> np.ndarray:
    return np.eye(size) if 1 < size <= MOST_DENSE_DIMENSIONS else np.ones(size)


def optimal_acceptance_rate(size: int) -> float:
    """Return a random walk's best acceptance rate: 0.44 in one dimension, and 0.234 in many."""
    return 0.234 + 0.206 / size


def checked_scales(name: str, scales: np.ndarray, size: int) -> np.ndarray:
    if scales.shape not in ((), (size,)) or not (scales > 0).all():
        raise ValueError(f"{name} must be a positive number, or {size} of them")
    return np.full(size, scales)


def checked_factor(name: str, matrix: Any, size: int, *, inverted: bool = False) -> np.ndarray:
    """Return the factor of a user's matrix or of its inverse. A vector is a diagonal."""
    array = checks.finite_array(name, matrix)
    if array.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a number, {size} numbers or a {size} by {size} matrix, and has shape "
            f"{array.shape}"
        )
    if array.ndim < 2 and (array > 0).all():
        return np.full(size, array ** (-0.5 if inverted else 0.5))
    if array.ndim == 2 and np.allclose(array, array.T, 1e-6, 1e-12 * np.abs(array).max()):
        try:
            with one_thread():
                return np.linalg.cholesky(np.linalg.inv(array) if inverted else array)
        except np.linalg.LinAlgError:
            pass
    raise ValueError(f"{name} must be symmetric and positive definite")


def factor_times(factor: Array, vector: Array) -> Array:
    return factor * vector if factor.ndim == 1 else triangular_product(factor, vector)


def factor_transposed_times(factor: Array, vector: Array) -> Array:
    if factor.ndim == 1:
        return factor * vector
    if len(vector) > UNROLLED:
        return vector @ factor
    return np.stack([factor[row:, row] @ vector[row:] for row in range(len(vector))])


def covariance_of(factor: np.ndarray) -> np.ndarray:
    """Return the covariance, or its diagonal if that is all of it and memory is short."""
    if factor.ndim == 2:
        return factor @ factor.T
    return np.diag(factor**2) if checks.has_room(8 * factor.size**2) else factor**2


def whiten(factor: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """`distances` has a column for each chain."""
    return np.linalg.inv(factor) @ distances if factor.ndim == 2 else distances / factor[:, None]


def scale_change(rate: Any, proposals: float, wanted: float) -> Any:
    """On a normal target a random walk accepts at the rate 2 Phi(-c scale), for some constant c."""
    smoothed = (rate * proposals + wanted) / (proposals + 1)
    change = np.minimum(special.ndtri(wanted / 2) / special.ndtri(smoothed / 2), 10.0)
    return np.where((rate == 0) & (proposals > 20), 0.1, change)


def adaptation_gain(round: Round | RoundSummary, tuning: Tuning) -> tuple[float, Tuning]:
    """Return the share of this round's change to make, and the tuning with the round counted.

    Late in warm-up that is a running average, so that noise in the last rounds is not frozen in.
    """
    proposals = round.steps * (len(round.positions) if isinstance(round, Round) else round.chains)
    earlier = tuning.get("_settling", 0) if round.progress > SCHEDULE.settling_from else 0
    settled = proposals + (earlier)
    counted = {"_settling": settled} if round.progress > SCHEDULE.settling_from else {}
    return proposals / (settled + 20), tuning | counted


def summary_of_positions(round: Round, tuning: Tuning) -> RoundSummary:
    """Return a summary with the scatter that `with_learned_covariance` needs."""
    positions = round.positions[: enough_chains(len(tuning["factor"]))].T
    medians, scatter = scatter_on_host(positions[None], tuning, POSITION_OUTLIERS)
    return RoundSummary.of(round, medians[0], scatter)


def with_learned_covariance(tuning: Tuning, summary: RoundSummary, moves: float) -> Tuning:
    """Move "factor" part of the way to the chains' covariance, and keep its size.

    The update is made in the factor's own coordinates, where it is well conditioned however unlike
    the target's scales are. `moves` counts each chain's random-walk moves, or their worth.
    """
    scatter = summary.scatter
    if summary.progress > SCHEDULE.settling_from or scatter is None or not scatter.count:
        return tuning
    factor, size = tuning["factor"], len(tuning["factor"])
    # A chain forgets where it was after about as many moves as there are dimensions.
    news = float(scatter.count) * min(1.0, moves / size)
    weight = news / (news + (4 * size if factor.ndim == 2 else 20))
    # The centre forgets faster than the shape, or a distant start would pass for a long axis.
    pull = max(weight, moves / (moves + 2 * size))
    with one_thread(), np.errstate(all="ignore"):
        (shift,), (covariance,) = scatter.mean_and_covariance()
        mean = summary.centre + (factor @ shift if factor.ndim == 2 else factor * shift)
        lag = (1 - pull) * (mean - tuning.get("_centre", mean).reshape(size))
        if factor.ndim == 2:
            white = np.linalg.solve(factor, lag)
            about_centre = covariance + white[:, None] * white
            if 0 < (total := about_centre.trace() / size) < math.inf:
                shape = (1 - weight) * np.eye(size) + weight / total * about_centre
                factor = factor @ np.linalg.cholesky(shape)
        else:
            about_centre = np.maximum(covariance, 0) + (lag / factor) ** 2
            if 0 < (total := about_centre.sum() / size) < math.inf:
                factor = factor * np.sqrt(1 - weight + weight / total * about_centre)
        return tuning | {"factor": factor, "_centre": (mean - lag)[:, None]}


_ENOUGH_POINTS = 1024
# Few chains pool their latest rounds, but only this share of those so far: the rest are stale.
_SHARE_REMEMBERED = 0.4
# The metric is learned from these statistics. It leaves out a point that is this many median
# distances from the others, or as much steeper.
METRIC_VECTORS, METRIC_OUTLIERS = ("position_at_end", "gradient_at_end"), OutlierRule(8, math.inf)
# Where the gradient hardly varies, a scale is held to this many times the chains' own spread.
_MOST_SPREADS = 3
# Late in warm-up, a round moves the matrix only this share of the way.
_AVERAGING_WEIGHT = 0.3


def with_latest_points(tuning: Tuning, round: Round) -> tuple[Tuning, Scatter]:
    """Return the tuning with this round's points pooled in, and the scatter of all of those."""
    factor = tuning["factor"]
    room, rounds = max(_ENOUGH_POINTS, 16 * len(factor) * (factor.ndim - 1)), tuning["_rounds"] + 1
    fresh = np.stack([round.statistics[name][:room] for name in METRIC_VECTORS])
    count = min(room, fresh.shape[1] * max(1, int(_SHARE_REMEMBERED * rounds)))
    points = np.concatenate([fresh, tuning.get("_points", fresh[:, :0])], axis=1)[:, :count]
    _, scatter = scatter_on_host(points.swapaxes(1, 2).copy(), tuning, METRIC_OUTLIERS)
    return tuning | {"_points": points, "_rounds": rounds}, scatter


def learned_metric(factor: np.ndarray, scatter: Scatter, progress: float) -> np.ndarray:
    """Return the next Cholesky factor of the inverse mass."""
    if scatter.count < 2:
        return factor
    weight = _AVERAGING_WEIGHT if progress > SCHEDULE.metric_averaging_from else 1.0
    with one_thread(), np.errstate(all="ignore"):
        try:
            learned = _learned(factor, scatter, weight)
        except np.linalg.LinAlgError:
            return factor
    sizes = np.abs(learned if learned.ndim == 1 else learned.diagonal())
    is_sound = np.isfinite(learned).all() and sizes.min() > 1 / LARGEST_STEP
    return learned if is_sound and sizes.max() < LARGEST_STEP else factor


def _learned(factor: np.ndarray, scatter: Scatter, weight: float) -> np.ndarray:
    """Work in the present factor's coordinates, where all is well conditioned."""
    count, size, both = float(scatter.count), len(factor), scatter.mean_and_covariance()[1]
    spread, steepness = np.maximum(both if factor.ndim == 1 else both.diagonal(0, 1, 2), 0)
    steepness = steepness + 1 / (_MOST_SPREADS**4 * spread)
    scales, weight = (spread / steepness) ** 0.25, weight * count / (count + 5)
    if not spread.min() > 0:
        # A coordinate that has not moved may have a step below its floats' spacing.
        return factor * np.where(spread > 0, scales, 10 if spread.any() else 1) ** weight
    if factor.ndim == 1:
        return factor * scales**weight
    # Few points say little about correlations, so those are drawn towards the present ones.
    products, gain = scales[:, None] * scales, count / (count + size)
    of_x, of_g = gain * both[0] / products, gain * both[1] * products
    of_x.flat[:: size + 1] = of_g.flat[:: size + 1] = np.sqrt(spread * steepness)
    root, inverse_root = _powers(of_g, 0.5, -0.5)
    mean = inverse_root @ _powers(root @ of_x @ root, 0.5)[0] @ inverse_root
    return (factor * scales**weight) @ np.linalg.cholesky(_powers(mean, weight)[0])


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-14 * values[-1])
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
