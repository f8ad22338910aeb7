"""Weighted draws of an event gather in clusters, one behind each of its design points.

In many dimensions no draw is near another, so a cluster is known only by its direction from the
origin: it is the draws beyond a plane. Points are rows of normal scores.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The plane lies this far in front of the cluster's mean, which takes in all of a half-space.
_DEPTH = 0.75
FEWEST_DRAWS = 6
_MOST_SHIFTS, _POWER_STEPS, _HEAVIEST = 16, 8, 4


class DrawCluster(NamedTuple):
    mean: np.ndarray
    # The variance of each of the mean's elements.
    noise: np.ndarray
    # The mean's distance from the origin, less the part of that which is noise.
    distance: float
    # It holds the draws whose projection on its direction is over this.
    front: float = -math.inf

    @classmethod
    def of(cls, scores: np.ndarray, weights: np.ndarray) -> "DrawCluster":
        shares = weights / weights.sum()
        mean, alike = shares @ scores, shares @ shares
        noise = np.full(len(mean), alike / max(1 - alike, 0.5))
        return cls(mean, noise, math.sqrt(max(mean @ mean - noise.sum(), 0)))

    @property
    def reach(self) -> float:
        """Return the projection beyond which most of its draws lie, even if it has no front."""
        return self.distance - _DEPTH

    @property
    def leading(self) -> np.ndarray:
        """Return the places of the scores that stand out from the noise, the greatest first."""
        ratios = self.mean**2 / self.noise
        order = np.argsort(-ratios, kind="stable")
        return order[ratios[order] > 2 * math.log(20 * len(ratios))]

    @property
    def direction(self) -> np.ndarray:
        """The other scores are shrunk towards their average: James and Stein (1961)."""
        mean, is_usual = self.mean.copy(), np.ones(len(self.mean), bool)
        is_usual[self.leading] = False
        if is_usual.sum() > 3:
            centre = mean[is_usual].mean()
            scatter = np.mean((mean[is_usual] - centre) ** 2 / self.noise[is_usual])
            mean[is_usual] = centre + (1 - 1 / max(scatter, 1)) * (mean[is_usual] - centre)
        size = np.linalg.norm(mean)
        return mean / size if size else np.eye(1, len(mean))[0]


def tightest_cluster(scores: np.ndarray, weights: np.ndarray) -> DrawCluster:
    """Return the cluster that best fills the space behind it, which may be all of the draws.

    Each start is moved by mean shift: Fukunaga and Hostetler (1975), "The estimation of the
    gradient of a density function, with applications in pattern recognition".
    """
    # One heavy draw would pull every start to itself. Clusters need no unbiased weights.
    weights = np.minimum(weights, _HEAVIEST * np.quantile(weights, 0.75))
    best = DrawCluster.of(scores, weights)
    if len(scores) < 2 * FEWEST_DRAWS:
        return best
    # This is the log of its share over the normal density at its mean.
    fullness = best.distance**2 / 2
    # Some draws lie far out in any direction that they chose, so the other half judge it.
    choosers, judges = np.ascontiguousarray(scores[::2]), scores[1::2]
    votes, marks = weights[::2] / weights[::2].sum(), weights[1::2] / weights[1::2].sum()
    for start in _starts(choosers, votes):
        cluster = _shifted(choosers, votes, start)
        along = judges @ cluster.direction
        if np.count_nonzero(is_in := along > cluster.front) < FEWEST_DRAWS / 2:
            continue
        own = math.log(marks @ is_in) + np.average(along, weights=marks * is_in) ** 2 / 2
        if own > fullness:
            best, fullness = (
                _beyond(scores, weights, scores @ cluster.direction > cluster.front),
                own,
            )
    return best


def _beyond(scores: np.ndarray, weights: np.ndarray, is_in: np.ndarray) -> DrawCluster:
    cluster = DrawCluster.of(scores, weights * is_in)
    return cluster._replace(front=cluster.reach)


def _shifted(scores: np.ndarray, weights: np.ndarray, start: np.ndarray) -> DrawCluster:
    """Return the cluster that the farthest draws in this direction lead to."""
    along, count = scores @ start, max(FEWEST_DRAWS, len(scores) // 100)
    is_in = along >= np.partition(along, -count)[-count]
    for _ in range(_MOST_SHIFTS):
        cluster, before = _beyond(scores, weights, is_in), is_in
        is_in = scores @ cluster.direction > cluster.front
        if not is_in.any() or np.sum(is_in != before) <= is_in.sum() / 200:
            break
    return cluster


def _starts(scores: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return the mean, both ends of the principal axis, and the score that is most often large."""
    whole = DrawCluster.of(scores, weights)
    rows, places = np.arange(len(scores)), np.abs(scores).argmax(axis=1)
    largest = scores[rows, places]
    totals = np.bincount(2 * places + (largest < 0), weights * largest**2)
    axis = np.zeros(scores.shape[1])
    axis[totals.argmax() // 2] = 1 - 2 * (totals.argmax() % 2)
    principal = scores[weights.argmax()] - whole.mean + axis
    for _ in range(_POWER_STEPS):
        principal = (weights * (scores @ principal - whole.mean @ principal)) @ scores
        principal /= np.linalg.norm(principal) or 1
    return [whole.direction, principal, -principal, axis]


def _mean_beyond(distance: float) -> float:
    return math.sqrt(2 / math.pi) / special.erfcx(distance / math.sqrt(2))


def plane_with_mean(distance: float) -> float:
    """Return the distance of the plane whose half-space has its mean this far out."""
    low = -8.0
    if distance <= _mean_beyond(low):
        return low
    return float(optimize.brentq(lambda b: _mean_beyond(b) - distance, low, distance))


def soft_edge(along: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return where the chance of the event is one half along a line, and the draws' mode there.

    The draws are taken to be standard normal, thinned by a probit. That is the extended skew-normal
    law of Arnold, Beaver, Groeneveld and Meeker (1993), "The nontruncated marginal of a truncated
    bivariate normal distribution", which is fitted by maximum likelihood.
    """
    weights = weights / weights.sum()

    def loss(parameters: np.ndarray) -> float:
        edge, width = parameters[0], math.exp(np.clip(parameters[1], -7, 5))
        offset = edge * math.hypot(1, width)
        return special.log_ndtr(-edge) - weights @ special.log_ndtr((along - offset) / width)

    start = np.array([plane_with_mean(weights @ along), -1.5])
    simplex = start + np.array([[0, 0], [0.2, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5}
    edge, log_width = optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    width = math.exp(np.clip(log_width, -7, 5))
    offset = edge * math.hypot(1, width)
    found = optimize.minimize_scalar(
        lambda t: t * t / 2 - special.log_ndtr((t - offset) / width),
        bounds=(0, max(along.max(), 0) + 1),
    )
    return float(offset), float(found.x)
