"""Each axis of the scores is cut into a few cells, which for a discrete input are its values.

Where a score lies within such a cell changes nothing. Weights that ignore it vary far less,
by the Rao-Blackwell theorem. Points are in columns.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiler import Array
from ..dist.base import Distribution, KernelView

_MOST_EDGES = 7
# An input with more than this beyond its cells has too many values to be taken one by one.
_MOST_LUMPED = 1e-3
_FARTHEST = 12.0


class ScoreCells(NamedTuple):
    # Each axis has a row of edges, which is filled up with infinity.
    edges: np.ndarray
    # Whether each cell is one value of a discrete input.
    is_atom: np.ndarray

    @classmethod
    def of(cls, source: Distribution) -> "ScoreCells | None":
        """Return the values of the inputs that have only a few likely ones, if there are any."""
        jumps = KernelView(source).jumps(_MOST_EDGES + 1)
        distances = np.where(np.isnan(jumps), np.inf, np.abs(jumps))
        last = np.sort(distances, axis=1)[:, _MOST_EDGES, None]
        is_kept = (distances < np.minimum(last, _FARTHEST)) & (special.ndtr(-last) < _MOST_LUMPED)
        if not is_kept.any():
            return None
        edges = np.sort(np.where(is_kept, jumps, np.inf), axis=1)[:, : is_kept.sum(axis=1).max()]
        cells = cls(edges, np.empty(0))
        low, high = (each[..., None] for each in cells.ends())
        has_jump = ((low < jumps[:, None]) & (jumps[:, None] < high)).any(axis=2)
        return cls(edges, ~has_jump & is_kept.any(axis=1)[:, None])

    @property
    def is_discrete(self) -> np.ndarray:
        return np.asarray(self.is_atom.any(axis=1))

    def with_others_cut(self, scores: np.ndarray) -> "ScoreCells":
        """Return the cells with each other axis cut evenly, as far out as these points go."""
        if self.is_discrete.all():
            return self
        padding = ((0, 0), (0, _MOST_EDGES - self.edges.shape[1]))
        edges = np.pad(self.edges, padding, constant_values=np.inf)
        low, high = np.quantile(scores[~self.is_discrete], [0.05, 0.95], axis=1)
        ends = np.clip(low, -_FARTHEST, -1.5), np.clip(high, 1.5, _FARTHEST)
        edges[~self.is_discrete] = np.linspace(*ends, _MOST_EDGES, axis=1)
        return ScoreCells(
            edges, np.pad(self.is_atom, padding, constant_values=True) & self.is_discrete[:, None]
        )

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.pad(self.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return bounds[:, :-1], bounds[:, 1:]

    def tails(self, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the side of each cell, as -1 or 1, and the probability beyond it and in it.

        They are measured from the nearer end, which keeps their digits, for scores of this scale.
        """
        low, high = self.ends()
        sides = np.where(high > -low, 1.0, -1.0)
        near, far = np.where(sides > 0, low, -high), np.where(sides > 0, high, -low)
        beyond = special.ndtr(-far / scale)
        return sides, beyond, special.ndtr(-near / scale) - beyond

    def masses(self, scale: float = 1.0) -> np.ndarray:
        return self.tails(scale)[2]

    def numbers_of(self, scores: np.ndarray) -> np.ndarray:
        """Return the cell that each score is in."""
        numbers = np.zeros(scores.shape, np.uint8)
        for edge in self.edges.T:
            numbers += scores > edge[:, None]
        return numbers

    def log_probabilities_at(self, scores: np.ndarray) -> np.ndarray:
        """Return the log-probability of each point's cells."""
        return np.log(np.take_along_axis(self.masses(), self.numbers_of(scores), 1)).sum(axis=0)

    def log_ratios(self, scale: float, other: float) -> np.ndarray:
        """Return the log of each atom's probability at the other scale over that at this one."""
        with np.errstate(all="ignore"):
            logs = np.log(self.masses(other) / self.masses(scale))
        return np.where(self.is_atom & np.isfinite(logs), logs, 0)

    def rescaling(self, scale: float, other: float) -> np.ndarray:
        """Return the table that `rescaled` needs."""
        return np.stack([*self.tails(scale), *self.tails(other)[1:]])


def in_own_cells(edges: Array, table: Array, rows: Array) -> Array:
    """Return each score's entry of a table of the cells, for a traced point or for rows of them."""
    chosen = table[:, 0]
    for edge in range(edges.shape[1]):
        chosen = np.where(rows > edges[:, edge], table[:, edge + 1], chosen)
    return chosen


def rescaled(tables: Any, rows: Array) -> Array:
    """Return scores of the second scale that are at the same quantiles of the same atoms."""
    (scale, other), edges = tables["scales"], tables["edges"]
    own = (in_own_cells(edges, each, rows) for each in tables["rescaling"])
    sides, beyond, masses, new_beyond, new_masses = own
    within = np.clip((special.ndtr(-sides * rows / scale) - beyond) / masses, 1e-6, 1 - 1e-6)
    moved = -sides * other * special.ndtri(new_beyond + within * new_masses)
    return np.where(in_own_cells(edges, tables["is_atom"], rows) > 0, moved, rows)
