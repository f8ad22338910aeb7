"""Particles are cut into clusters, which give a first mixture a component for each region.

Points are in columns, on the host.
"""

import math

import numpy as np

from .mixture_tables import evened
from .normal_mixture import Component, FittedNormal, NormalMixture, fit_normal_to
from .weighted_sums import MOST_ROTATED, PointMoments

_FEWEST_TO_SPLIT = 6
_STRAY = 3
_POWER_ITERATIONS = 10
_MEANS_ITERATIONS = 4
# A convex region has no variance above 1 (Brascamp and Lieb, 1976), so more means it is not one.
_NOT_CONVEX = 1.25
# The divergence from the best proposal, in nats, that is not worth another component.
_TOLERATED_DIVERGENCE = 1.5


def clustered(
    points: np.ndarray,
    weights: np.ndarray,
    log_probability: float,
    room: int,
    dtype: np.dtype,
    copies: int = 1,
) -> NormalMixture:
    """Return a component for each region of an event of this probability, up to `room`.

    A cluster is cut in two while it is not convex and one normal fits it badly (Boley, 1998,
    "Principal direction divisive partitioning").
    """
    tolerated = _TOLERATED_DIVERGENCE
    if len(points) > MOST_ROTATED:
        # Without axes of its own, a normal cannot be as thin as the layer that a tail is.
        tolerated += 0.5 * math.log(1 - 2 * min(log_probability, 0))
    means: list[np.ndarray] = []
    waiting, owners = [np.arange(len(weights))], np.zeros(len(weights), int)
    while waiting:
        members = waiting.pop(0)
        own, mass = points[:, members], weights[members].sum()
        shares = weights[members] / mass
        moments = PointMoments.of(own, shares)
        normal = fit_normal_to(moments, dtype, copies)
        divergence = -log_probability - math.log(mass) - _mean_log_ratio(normal, moments)
        has_room = len(means) + len(waiting) + 2 <= room
        side = _halves(own, shares, copies) if has_room and divergence > tolerated else None
        if side is None:
            owners[members] = len(means)
            means.append(normal.mean)
        else:
            waiting += [members[side], members[~side]]
    if len(means) == 1:
        return NormalMixture([Component.defended(*normal)], np.ones(1))
    owners = _without_strays(owners, points, np.array(means))
    masses = np.bincount(owners, weights)
    clusters = (
        PointMoments.of(points[:, owners == number], weights[owners == number] / mass)
        for number, mass in enumerate(masses)
        if mass
    )
    components = [Component.defended(*fit_normal_to(each, dtype, copies)) for each in clusters]
    return NormalMixture(components, evened(masses[masses > 0]))


def _without_strays(owners: np.ndarray, points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Give a point that is far nearer to another mean to that one. A few would spoil a variance."""
    squares = np.square(means).sum(axis=1)[:, None] - 2 * means @ points
    is_stray = squares[owners, np.arange(len(owners))] > squares.min(axis=0) + _STRAY**2
    return np.where(is_stray, squares.argmin(axis=0), owners)


def _mean_log_ratio(normal: FittedNormal, points: PointMoments) -> float:
    """Return the mean log-ratio to the standard normal, which at best is -log(probability)."""
    # The normal has the points' own axes, or else is as wide along every axis.
    distance = (np.square(points.mean - normal.mean) + points.variances) @ (1 / normal.variances)
    squares = points.mean @ points.mean + points.variances.sum()
    return 0.5 * float(squares - distance - np.log(normal.variances).sum())


def _halves(points: np.ndarray, weights: np.ndarray, copies: int) -> np.ndarray | None:
    """Return which of two clusters each point is in, or None if all may be in one convex set."""
    size = 1 / (weights @ weights) / copies
    if size < _FEWEST_TO_SPLIT:
        return None
    centred = points - (points @ weights)[:, None]
    axis = centred[:, np.einsum("ij,ij->j", centred, centred).argmax()]
    for _ in range(_POWER_ITERATIONS):
        if not axis.any():
            return None
        axis = centred @ (weights * (axis / np.linalg.norm(axis) @ centred))
    # Noise alone gives this much (Marchenko and Pastur, 1967).
    if np.linalg.norm(axis) < _NOT_CONVEX * (1 + math.sqrt(len(points) / size)) ** 2:
        return None
    side = axis @ centred > 0
    for _ in range(_MEANS_ITERATIONS):
        if not (weights @ side and weights @ ~side):
            return None
        first, second = (centred @ (weights * part) / (weights @ part) for part in (side, ~side))
        side = (first - second) @ centred > 0.5 * (first @ first - second @ second)
    return side if weights @ side and weights @ ~side else None
