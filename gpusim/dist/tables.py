"""These tables map a distribution's values to the normal scores of the same quantiles.

Scores keep both tails finely resolved, where probabilities would lose the upper one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, rows_at
from ..engine.numerics import one_thread
from .quadrature import SMALLEST_TAIL, LogDensity, Pieces, scores_of

_MOST_COUNTS = 2**22
_WORST_ERROR = 1e-5
_USUAL_SCORES = 6


class NoTable(ValueError):
    """A distribution cannot be tabulated, though it may have another way to be drawn."""


def _padded(rows: np.ndarray, filler: Any) -> np.ndarray:
    """Pad to a power of two, so that tables of about one size share a compiled kernel."""
    padding = np.full((2 ** len(rows).bit_length() - 1 - len(rows), *rows.shape[1:]), filler)
    return np.concatenate([rows, padding])


class _Piecewise:
    """These are polynomials between edges, held at their last values beyond."""

    def __init__(self, edges: np.ndarray, coefficients: np.ndarray) -> None:
        halves = np.diff(edges) / 2
        slopes = np.where(halves > 0, 1 / halves, 0)
        self._inner_edges = _padded(edges[1:-1], np.inf)
        rows = np.column_stack([edges[:-1], slopes, coefficients])
        self._rows = np.concatenate([rows[:1], _padded(rows[1:], rows[-1])])

    def __call__(self, x: Array) -> Array:
        piece = np.searchsorted(self._inner_edges, x, "right")
        row = rows_at(self._rows_for(x.dtype), piece, x.dtype)
        within = np.clip((x - row[..., 0]) * row[..., 1] - 1, -1, 1)
        total = row[..., 2]
        for column in range(3, self._rows.shape[1]):
            total = total * within + row[..., column]
        return total

    def _rows_for(self, dtype: np.dtype) -> np.ndarray:
        """A piece that would overflow is infinite throughout, or its terms would give NaN."""
        rows = self._rows.copy()
        overflows = np.abs(rows[:, 2:]).sum(axis=1) > np.finfo(dtype).max
        rows[overflows, 2:-1], rows[overflows, -1] = 0, np.copysign(np.inf, rows[overflows, -1])
        return rows


class DensityTable:
    """This tabulates a continuous distribution from its density, which is accurate in the tails.

    Derflinger, Hormann and Leydold (2010), "Random variate generation by numerical inversion when
    only the density is known".
    """

    def __init__(
        self,
        name: str,
        log_density: LogDensity,
        ends: tuple[Any, Any],
        landmarks: np.ndarray,
        *,
        is_whole: bool = True,
    ) -> None:
        """Unless it `is_whole`, the density is only a part of one, and need not integrate to 1."""
        with one_thread(), np.errstate(all="ignore"):
            pieces = Pieces(log_density, tuple(map(float, ends)), landmarks)
            fits = pieces.refined()
            self.mass, self.smallest_tail = pieces.total, fits.smallest_tail
            self.error = max(fits.error, abs(self.mass - 1) if is_whole else 0)
            if not self.error <= _WORST_ERROR:
                raise NoTable(
                    f"{name} cannot be tabulated: its density integrates to {self.mass:.9g}, and "
                    f"the table's probabilities would be off by {self.error:.1g} of themselves"
                )
            # The table stops where the tail is negligible, or else where floats give out.
            is_negligible = np.abs(fits.score_edges[[0, -1]]) > -special.ndtri(SMALLEST_TAIL)
            self._low, self._high = np.where(is_negligible, fits.edges[[0, -1]], pieces.ends)
            inner = fits.score_edges[np.abs(fits.score_edges) < _USUAL_SCORES]
            self.has_gaps = bool((np.diff(inner) == 0).any())
            self.at_score = _Piecewise(fits.score_edges, fits.values)
            self._score = _Piecewise(fits.edges, fits.scores)
            self._log_density = _Piecewise(fits.edges, fits.log_densities)

    def score(self, x: Array) -> Array:
        return np.where(x <= self._low, -np.inf, np.where(x >= self._high, np.inf, self._score(x)))

    def log_density(self, x: Array) -> Array:
        return np.where((x < self._low) | (x > self._high), -np.inf, self._log_density(x))


class CountTable:
    """This tabulates increasing values, where `scores[i]` is the score of P(X <= values[i])."""

    def __init__(self, values: np.ndarray, scores: np.ndarray) -> None:
        self._values = np.append(_padded(values[:-1].astype(float), values[-1]), values[-1])
        self._scores = _padded(scores[:-1], np.inf)
        self._scores_below = np.concatenate([[-np.inf], self._scores, [np.inf]])

    @classmethod
    def from_tails(
        cls, name: str, tail: Callable[..., Array], quantile: Callable[..., Array]
    ) -> "CountTable":
        first, last = (
            float(quantile(np.array(SMALLEST_TAIL), is_upper)) for is_upper in (False, True)
        )
        if not last - first < _MOST_COUNTS:
            raise NoTable(
                f"{name} cannot be tabulated: it spreads over more than {_MOST_COUNTS:,} values"
            )
        values = np.arange(first, last + 1)
        return cls(values, scores_of(tail(values, False), tail(values, True)))

    def at_score(self, score: Array) -> Array:
        return rows_at(self._values, np.searchsorted(self._scores, score), score.dtype)

    def score(self, x: Array) -> Array:
        return rows_at(self._scores_below, np.searchsorted(self._values, x, "right"), x.dtype)
