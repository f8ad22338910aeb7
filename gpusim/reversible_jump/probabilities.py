"""The share of its time that a chain spends in each model, and means within each."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ..diagnostics.batch_moments import BatchMoments
from .program import JumpCounts

# With fewer visits than this, their spread says too little of the error.
FEWEST_VISITS = 100


class ModelProbabilities(NamedTuple):
    """Each array has an entry for each model."""

    indicators: BatchMoments
    value: np.ndarray
    stderr: np.ndarray
    degrees_of_freedom: int
    # A model that is visited has the label of all those that some chains linked it to.
    groups: np.ndarray

    @classmethod
    def of(
        cls, indicators: BatchMoments, traffic: JumpCounts, warmup: JumpCounts, thin: int
    ) -> "ModelProbabilities":
        _, (means,), _ = indicators.regrouped(1)
        value = means.mean(axis=1)
        with np.errstate(all="ignore"):
            stderr, degrees_of_freedom = indicators.standard_error()
        # Warm-up starts chains in every model, and so shows how long even an unseen visit lasts.
        steps, exits = warmup.steps + traffic.steps, warmup.exits + traffic.exits
        stays = np.where(exits > 0, steps / np.maximum(exits, 1), np.inf)
        # A chain's absences from the usual model are its stays in the others.
        stays[value > 0.5] = stays[value <= 0.5].max()
        one_visit = np.maximum(2 * stays - 1, thin) / (indicators.draws * indicators.chains * thin)
        least = np.where(
            value % 1, np.sqrt(value * (1 - value) * np.minimum(one_visit, 1)), one_visit
        )
        stderr = np.where(traffic.exits < FEWEST_VISITS, np.fmax(stderr, least), stderr)
        groups = csgraph.connected_components(means @ means.T > 0)[1]
        if len(set(groups[value > 0])) > 1:
            stderr = np.full_like(stderr, np.inf)
        return cls(indicators, value, stderr, degrees_of_freedom, groups)

    def log_odds(self, first: int, second: int, is_seldom: np.ndarray) -> tuple[float, float]:
        """With its error."""
        pair, (lengths, means, _) = [first, second], self.indicators
        with np.errstate(all="ignore"):
            value = float(np.log(self.value[first]) - np.log(self.value[second]))
            relative = self.stderr[pair] / self.value[pair]
        if not np.isfinite(relative).all():
            return value, np.inf
        linear = (means[:, [first]] / self.value[first]) - (means[:, [second]] / self.value[second])
        with np.errstate(all="ignore"):
            (stderr,), _ = BatchMoments(lengths, linear, 0 * linear).standard_error()
        return value, max(stderr, *relative[is_seldom[pair]], 0)


def moments_within_model(
    indicator: BatchMoments, distances: BatchMoments, centre: np.ndarray
) -> tuple[BatchMoments, Any]:
    """Segments with the means of a model's values and the errors of those ratios; and the spreads.

    `distances` are those from the centre while a chain is in the model, and zero while it is not.
    """
    lengths, inside, inside_squares = indicator
    weights = lengths[:, None, None] / (indicator.draws * indicator.chains)
    share = np.sum(weights * inside)
    shift = np.sum(weights * distances.means, axis=(0, 2))[:, None] / share
    means = distances.means - shift * inside
    products = lengths[:, None, None] * distances.means * (1 - inside)
    squares = np.maximum(distances.squares - 2 * shift * products + shift**2 * inside_squares, 0)
    variance = np.sum(weights * (squares / lengths[:, None, None] + means**2), axis=(0, 2)) / share
    linear = BatchMoments(lengths, centre[:, None] + shift + means / share, squares / share**2)
    return linear, np.sqrt(variance)
