"""FORM and SORM draw nothing, so draws of their event come from the shapes that stand for it.

Points are rows of normal scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

# Across a ridge the draws spread without limit, and they are proposed no wider than this.
_WIDEST = 2.5


class Paraboloid(NamedTuple):
    """This is all that lies behind a design point. With no curvatures it is a half-space."""

    normal: np.ndarray
    distance: float
    curvatures: np.ndarray
    # Each curvature has a row, which is at right angles to the normal.
    axes: np.ndarray

    @classmethod
    def plane(cls, normal: np.ndarray, distance: float) -> "Paraboloid":
        return cls(normal, distance, np.empty(0), np.empty((0, len(normal))))

    def _depths(self, scores: np.ndarray) -> np.ndarray:
        return self.distance + np.square(scores @ self.axes.T) @ self.curvatures / 2

    def holds(self, scores: np.ndarray) -> np.ndarray:
        return scores @ self.normal > self._depths(scores)

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points in it, and the logs of weights whose mean is its probability."""
        scores = rng.standard_normal((count, len(self.normal)))
        across = scores @ self.axes.T
        spreads = np.maximum(1 + self.distance * self.curvatures, _WIDEST**-2) ** -0.5
        scores += (across * (spreads - 1)) @ self.axes
        logs = special.log_ndtr(-self._depths(scores))
        along = -special.ndtri_exp(logs - rng.standard_exponential(count))
        scores += np.outer(along - scores @ self.normal, self.normal)
        return scores, logs + np.log(spreads).sum() + np.square(across) @ (1 - spreads**2) / 2


def draws_of_union(
    shapes: Sequence[Paraboloid], shares: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return weighted draws of their union, of which each gives about its share.

    Owen, Maximov and Chertkov (2019), "Importance sampling the union of rare events".
    """
    counts = np.maximum(np.rint(count * shares), 1).astype(int)
    parts = [shape.draws(each, rng) for shape, each in zip(shapes, counts, strict=True)]
    scores, logs = map(np.concatenate, zip(*parts, strict=True))
    holders = np.maximum(sum(shape.holds(scores) for shape in shapes), 1)
    return scores, logs - np.log(np.repeat(counts, counts) * holders)


def draws_outside(
    shapes: Sequence[Paraboloid], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return those of so many plain draws that none of them holds, and their log-weights."""
    scores = rng.standard_normal((count, len(shapes[0].normal)))
    scores = scores[~np.any([shape.holds(scores) for shape in shapes], axis=0)]
    return scores, np.zeros(len(scores))
