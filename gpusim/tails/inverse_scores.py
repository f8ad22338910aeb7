"""The plain draws of a costly model have no normal scores, so those are found by bisection.

That inverts any law in which each score moves its own input and only later ones, as in Rosenblatt
(1952), "Remarks on a multivariate transformation". Points are in rows.
"""

import numpy as np
from scipy import special

from ..estimators.driver import why_no_scores
from .event_draws import ScoreMap

_FARTHEST, _HALVINGS = 8.0, 30
# Dependent inputs are taken one by one, and the work grows as the square of their number.
_MOST_DEPENDENT = 50
_TRIAL_POINTS = 16


def scores_of(points: np.ndarray, inputs: ScoreMap, rng: np.random.Generator) -> np.ndarray | None:
    """Return scores that give these points, or None. Those of a discrete value are drawn."""
    if inputs.dimension != inputs.size or why_no_scores(inputs.source):
        return None
    every, spread = np.arange(inputs.size), points.std(axis=0)
    orders = [[every], list(every[:, None])][: 1 + (inputs.size <= _MOST_DEPENDENT)]
    for order in orders:
        trial = points[:_TRIAL_POINTS]
        errors = np.abs(inputs(_inverted(trial, inputs, order, rng)) - trial)
        if np.all(errors <= 1e-4 * spread + 1e-9 * np.abs(trial)):
            return _inverted(points, inputs, order, rng)
    return None


def _inverted(
    points: np.ndarray, inputs: ScoreMap, order: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    scores = np.zeros(points.shape)

    def edge(columns: np.ndarray, is_past: np.ufunc) -> np.ndarray:
        scores[:, columns] = 0
        for halving in range(1, _HALVINGS + 1):
            is_high = is_past(inputs(scores)[:, columns], points[:, columns])
            scores[:, columns] += np.where(is_high, -1, 1) * _FARTHEST / 2**halving
        return scores[:, columns]

    for columns in order:
        low, high = (special.ndtr(edge(columns, each)) for each in (np.greater_equal, np.greater))
        scores[:, columns] = special.ndtri(low + (high - low) * rng.random(low.shape))
    return scores
