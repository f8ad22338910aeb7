"""A mixture with a component behind each design point needs few draws to fit, in any dimension.

Each component is a normal with one spread along its mean and another across it: Masri, Morio and
Simatos (2021), "Improvement of the cross-entropy method in high dimension for failure probability
estimation through a one-dimensional projection". Points are in columns.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import INT32, Array, rows_at
from ..engine.random import Stream
from ..estimators.weights import tempered
from .mixture_tables import LAYER_SHARES, evened, layer_edges, log_sum_over, padded
from .weighted_sums import RoundSums

_FIRST_SPREAD, _LEAST_SPREAD = 0.6, 0.3
_DRAWS_FOR_EACH = 48
_FEWEST_FOR_EACH, _FEWEST_TO_REFIT = 5, 32
# The old shares count for this much of the new, since a round has few draws of each component.
_MEMORY = 0.25


def most_half_spaces(dimension: int) -> int:
    return max(64, min(512, 2**20 // dimension))


class HalfSpaceMixture(NamedTuple):
    # Each component has a row, or an element, of each of these.
    means: np.ndarray
    along: np.ndarray
    across: np.ndarray
    shares: np.ndarray

    @classmethod
    def behind(cls, design_points: np.ndarray) -> "HalfSpaceMixture":
        """Return a component for the half-space behind each of these rows."""
        distances = np.linalg.norm(design_points, axis=1)
        logs = special.log_ndtr(-distances)
        # The mean of a truncated normal.
        centres = np.exp(-0.5 * distances**2 - logs) / math.sqrt(2 * math.pi)
        means = design_points * (centres / distances)[:, None]
        return cls.at(means, np.exp(logs - logs.max()))

    @classmethod
    def at(cls, means: np.ndarray, masses: np.ndarray) -> "HalfSpaceMixture":
        return cls(means, np.full(len(means), _FIRST_SPREAD), np.ones(len(means)), evened(masses))

    def joined(self, other: "HalfSpaceMixture", share: float) -> "HalfSpaceMixture":
        """Return both, as far as there is room."""
        room = most_half_spaces(self.means.shape[1])
        pairs = zip(
            self._replace(shares=(1 - share) * self.shares),
            other._replace(shares=share * other.shares),
            strict=True,
        )
        whole = HalfSpaceMixture(*(np.concatenate(pair)[:room] for pair in pairs))
        return whole._replace(shares=whole.shares / whole.shares.sum())

    def widened(self) -> "HalfSpaceMixture":
        """Return it wider across its means, by as much as adds about a sixth to its variance."""
        return self._replace(across=self.across * (1 + 0.35 / math.sqrt(self.means.shape[1])))

    @property
    def draws_to_fit(self) -> int:
        return _DRAWS_FOR_EACH * len(self.means)

    @property
    def frames(self) -> None:
        return None

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple["HalfSpaceMixture", bool]:
        """Refit each component to its own draws, as far as they show more than noise."""
        scores, log_weights, sources = sums.wanted_hits()
        ratios = np.exp(log_weights - log_weights.max())
        masses = np.bincount(sources, ratios, len(self.means)) / ratios.sum()
        means, along, across = (each.copy() for each in self[:3])
        unsettled = 0.0
        # Few draws in the event show a poor fit, unless they are shared among many components.
        fewest = min(_FEWEST_FOR_EACH * len(self.means), _FEWEST_TO_REFIT)
        for number in np.flatnonzero(np.bincount(sources) >= fewest):
            own = np.flatnonzero(sources == number)
            weights, power = tempered(log_weights[own], min(len(own) / 3, 40))
            fitted = _fitted(scores[:, own], weights, means[number], along[number])
            means[number], along[number], across[number] = fitted
            unsettled += (power < 1) * masses[number]
        shares = _MEMORY * self.shares + (1 - _MEMORY) * evened(masses)
        return HalfSpaceMixture(means, along, across, shares), unsettled < 0.5

    def _rows(self) -> dict[str, np.ndarray]:
        """Return what describes each component, with a column for each layer where they differ."""
        centres, others = np.linalg.norm(self.means, axis=1), self.means.shape[1] - 1
        along = np.stack([self.along, np.maximum(self.along, 1), 1.3 * self.along.clip(1)], 1)
        widest = np.maximum(self.across, 1) * (1 + 0.8 / math.sqrt(others + 1))
        across = np.stack([self.across, self.across, widest], 1)
        log_peaks = np.log(np.outer(self.shares, LAYER_SHARES) / along) - others * np.log(across)
        return {
            "directions": self.means / centres[:, None],
            "centres": centres,
            "along": along,
            "across": across,
            "log_peaks": log_peaks,
        }

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        rows, squares = self._rows(), np.square(scores).sum(axis=0)
        projections = (rows.pop("directions") @ scores).T[..., None]
        rows["centres"] = rows["centres"][:, None]
        terms = _log_terms(rows, projections, squares[:, None, None])
        return -special.logsumexp(terms, axis=(1, 2))

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        room = most_half_spaces(self.means.shape[1])
        tables = padded(self._rows(), room, dtype, 1)
        edges = layer_edges(np.outer(self.shares, LAYER_SHARES), room, dtype)
        return tables | {"edges": edges, "count": np.array(len(self.means), INT32)}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension, dtype = tables["directions"].shape[1], stream.dtype
        noise = stream.normal((dimension,))
        layer = np.searchsorted(tables["edges"], stream.uniform())
        source = layer // len(LAYER_SHARES)
        along, across = (rows_at(tables[n].ravel(), layer, dtype) for n in ("along", "across"))
        direction = rows_at(tables["directions"], source, dtype)
        shift = rows_at(tables["centres"], source, dtype) + (along - across) * (direction @ noise)
        scores = across * noise + shift * direction
        squares = scores @ scores

        def log_terms(number: Array) -> Array:
            row = {name: rows_at(tables[name], number, dtype) for name in _OF_EACH}
            return _log_terms(row, row["directions"] @ scores, squares)

        return scores, -log_sum_over(tables["count"], log_terms, dtype), source


_OF_EACH = ("directions", "centres", "along", "across", "log_peaks")


def _log_terms(rows: dict[str, Array], projection: Array, squares: Array) -> Array:
    """Return the log of each layer's density over the standard normal's, times its share."""
    step = (projection - rows["centres"]) / rows["along"]
    # Written so that nothing large cancels where the spread across is 1.
    beside = (squares - projection * projection) * (1 - 1 / (rows["across"] * rows["across"]))
    return rows["log_peaks"] + 0.5 * (projection * projection - step * step + beside)


def _fitted(
    points: np.ndarray, weights: np.ndarray, old_mean: np.ndarray, old_along: float
) -> tuple[np.ndarray, float, float]:
    """Return a mean and two spreads. Changes are shrunk by their noise: James and Stein (1961)."""
    size, others = 1 / (weights @ weights), len(points) - 1
    mean, direction = points @ weights, old_mean / np.linalg.norm(old_mean)
    squares = float(np.square(points).sum(axis=0) @ weights)
    aside = mean - (mean @ direction) * direction
    noise = (squares - np.square(direction @ points) @ weights - aside @ aside) / size
    mean = mean - aside * min(2 * noise / max(aside @ aside, 1e-300), 1)
    if (centre := np.linalg.norm(mean)) < 1e-3:
        return old_mean, old_along, 1.0
    projections = (mean / centre) @ points
    variance = (1.2 * size * np.square(projections - centre) @ weights + 4 * old_along**2) / (
        size + 4
    )
    across = 1.0
    if others:
        log_variance = math.log(max((squares - np.square(projections) @ weights) / others, 1e-12))
        kept = 1 - 4 / (others * size) / max(log_variance**2, 1e-300)
        across = math.exp(0.5 * max(kept, 0) * log_variance)
    return mean, max(math.sqrt(variance), _LEAST_SPREAD), across
