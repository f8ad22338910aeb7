"""These tables map a distribution's values to the normal scores of the same quantiles.

Scores keep both tails finely resolved, where probabilities would lose the upper one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, holds_tracer, rows_at, traced_as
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
        return _polynomial_at(self._rows, piece, x)


def _polynomial_at(rows: np.ndarray, piece: Array, x: Array) -> Array:
    """A row holds its piece's start, the inverse of its half-width, and then the coefficients."""
    # A piece that would overflow is infinite throughout, or its terms would give NaN.
    rows = rows.copy()
    overflows = np.abs(rows[:, 2:]).sum(axis=1) > np.finfo(x.dtype).max
    rows[overflows, 2:-1], rows[overflows, -1] = 0, np.copysign(np.inf, rows[overflows, -1])
    row = rows_at(rows, piece, x.dtype)
    within = np.clip((x - row[..., 0]) * row[..., 1] - 1, -1, 1)
    total = row[..., 2]
    for column in range(3, rows.shape[1]):
        total = total * within + row[..., column]
    return total


def _last_row_passed(
    starts: np.ndarray,
    counts: np.ndarray,
    x: Array,
    member: np.ndarray,
    passes: Callable[..., Array],
) -> Array:
    """Return the last of the member's rows whose start x passes, or else its first, by bisection.

    The members' rows lie one after another, and `counts` says how many each has.
    """
    stop = np.cumsum(counts, dtype=np.int32)[member]
    row, last = stop - counts[member].astype(np.int32), stop - 1
    if holds_tracer(x):
        starts, last = traced_as(starts, x.dtype), traced_as(last, last.dtype)
    for power in reversed(range(int(counts.max() - 1).bit_length())):
        further = np.minimum(row + 2**power, last)
        row = np.where(passes(x, rows_at(starts, further, x.dtype)), further, row)
    return row


class PiecewiseByMember:
    """These are piecewise polynomials in one table, so that one piece of code reads them all."""

    def __init__(self, rows: np.ndarray, counts: np.ndarray) -> None:
        self._rows, self._counts = _padded(rows, rows[-1]), counts

    @classmethod
    def of(cls, members: list[_Piecewise]) -> "PiecewiseByMember":
        tables = [each._rows[: 1 + np.sum(each._inner_edges < np.inf)] for each in members]
        return cls(np.concatenate(tables), np.array([len(table) for table in tables]))

    def __call__(self, x: Array, member: np.ndarray) -> Array:
        """Return each element of x through the function that `member` numbers there."""
        piece = _last_row_passed(self._rows[:, 0], self._counts, x, member, np.greater_equal)
        return _polynomial_at(self._rows, piece, x)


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

    @property
    def ends(self) -> tuple[float, float]:
        return self._low, self._high

    @property
    def log_density_inside(self) -> _Piecewise:
        return self._log_density

    @property
    def score_inside(self) -> _Piecewise:
        return self._score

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
        cls, name: str, tail: Callable[..., Array], first: float, last: float
    ) -> "CountTable":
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


class CountsByMember:
    """These are the quantiles of several `CountTable`s, which one piece of code reads."""

    def __init__(self, members: list[CountTable]) -> None:
        self._counts = np.array([1 + np.sum(each._scores < np.inf) for each in members])
        pairs = zip(members, self._counts, strict=True)
        rows = [np.column_stack([m._scores_below[:count], m._values[:count]]) for m, count in pairs]
        self._starts, self._values = _padded(np.concatenate(rows), 0.0).T

    def __call__(self, score: Array, member: np.ndarray) -> Array:
        row = _last_row_passed(self._starts, self._counts, score, member, np.greater)
        return rows_at(self._values, row, score.dtype)
