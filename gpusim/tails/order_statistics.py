"""A buffer finds a quantile of more draws than could be stored, and the mean beyond it."""

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

# The window spans this many standard errors each way, so a later quantile cannot leave it.
_REACH = 12
_SLACK_IN_DRAWS = 40
_MOST_KEPT_TERMS = 2**16


@dataclass(eq=False)
class OrderStatisticBuffer:
    """It keeps each distinct value near the quantile, and only sums of those further out.

    Weights are scaled so that those of the tail are expected to add up to `share` for each draw.
    """

    share: float
    count: int = 0
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    # Each value has the sum of its draws' weights, and that of their squares.
    _sums: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    low: float = -math.inf
    high: float = math.inf
    # Over the draws above the buffer, [k, j] sums weight**(k + 1) * (value - origin)**j.
    _beyond: np.ndarray = field(default_factory=lambda: np.zeros((2, 3)))
    _origin: float = 0.0
    # The values and weights of the first draws in the tail show how heavy it is.
    _first: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))

    def add(self, draws: int, values: np.ndarray, weights: np.ndarray) -> None:
        """Of so many draws, any that are under `low` may have been left out."""
        self.count += draws
        counts = values >= self.low
        values, weights = values[counts], weights[counts]
        is_above = values > self.high
        self._retire(values[is_above], np.stack([weights[is_above], weights[is_above] ** 2]))
        inside = weights[~is_above]
        joined = np.append(self.values, values[~is_above])
        self.values, places = np.unique(joined, return_inverse=True)
        sums = np.hstack([self._sums, [inside, inside**2]])
        self._sums = np.array([np.bincount(places, row, len(self.values)) for row in sums])
        self._narrow()
        if (room := _MOST_KEPT_TERMS - self._first.shape[1]) > 0:
            in_tail = np.flatnonzero(values > self.quantile)[:room]
            self._first = np.hstack([self._first, [values[in_tail], weights[in_tail]]])

    def _retire(self, values: np.ndarray, sums: np.ndarray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            self._beyond = self._beyond + sums @ np.power.outer(values - self._origin, [0, 1, 2])

    def _narrow(self) -> None:
        if self.high == math.inf and math.isfinite(self.quantile):
            self._origin = self.quantile
        place = self._place(self.expected)
        usual = self._at_or_above(place)[1] / max(self._at_or_above(place)[0], 1e-300)
        reach = _REACH * self.deviation + _SLACK_IN_DRAWS * usual
        first = max(self._place(self.expected + reach) - 1, 0)
        last = self._place(self.expected - reach) + 1
        if first:
            self.low = self.values[first]
        if last < len(self.values) - 1:
            self.high = self.values[last]
            self._retire(self.values[last + 1 :], self._sums[:, last + 1 :])
        self.values, self._sums = self.values[first : last + 1], self._sums[:, first : last + 1]

    @property
    def expected(self) -> float:
        """Return the weight above the true quantile. Rounding must not lower a whole number."""
        return self.count * (self.share + 2 * np.finfo(float).eps)

    @property
    def above(self) -> np.ndarray:
        """Return the weight above each value."""
        return self._beyond[0, 0] + np.append(np.cumsum(self._sums[0, :0:-1])[::-1], 0)

    def _place(self, weight: float) -> int:
        """Return the place of the smallest value that has no more than this weight above it."""
        return int(np.searchsorted(-self.above, -weight))

    def _at_or_above(self, place: int) -> np.ndarray:
        return self._beyond[:, 0] + self._sums[:, place:].sum(axis=1)

    @property
    def quantile(self) -> float:
        return float(self.values[min(self._place(self.expected), len(self.values) - 1)])

    @property
    def is_inside(self) -> bool:
        """A huge weight can carry the quantile out of the window, and so can too little in all."""
        above = self.above
        return bool(above[-1] <= self.expected < (above[0] + self._sums[0, 0]) * (1 + 1e-12))

    @property
    def deviation(self) -> float:
        """Return the deviation of the weight above the quantile, with a tie's share of it."""
        place = min(self._place(self.expected), len(self.values) - 1)
        total, squares = self._at_or_above(place + 1)
        own, own_squares = self._sums[:, place]
        squares += own_squares * np.clip((self.expected - total) / max(own, 1e-300), 0, 1)
        return math.sqrt(max(squares - self.expected**2 / self.count, 0))

    @property
    def ess(self) -> float:
        total, squares = self._at_or_above(self._place(self.expected))
        return float(total**2 / max(squares, 1e-300))

    @property
    def effective_size_at_quantile(self) -> float:
        """Return how many draws those that equal the quantile are worth."""
        total, squares = self._sums[:, min(self._place(self.expected), len(self.values) - 1)]
        return float(total**2 / max(squares, 1e-300))

    def excess(self) -> tuple[float, float]:
        """Return the sums of `weight * (value - quantile)` above it, and of their squares."""
        shift, is_above = self.quantile - self._origin, self.values > self.quantile
        gaps = self.values[is_above] - self.quantile
        sums = self._sums[:, is_above]
        plain, squared = self._beyond
        with np.errstate(over="ignore", invalid="ignore"):
            total = plain[1] - shift * plain[0] + sums[0] @ gaps
            shifted = squared[2] - 2 * shift * squared[1] + shift * shift * squared[0]
            squares = shifted + sums[1] @ gaps**2
        return float(total), float(squares)

    def log_terms(self, of_excess: bool) -> np.ndarray:
        """Return the log-weights of the first draws above the quantile, or times their excess."""
        values, weights = self._first[:, self._first[0] > self.quantile]
        with np.errstate(divide="ignore"):
            return np.log(weights) + (np.log(values - self.quantile) if of_excess else 0)


@dataclass(frozen=True, eq=False)
class OrderInterval:
    """This interval lies between two order statistics.

    For plain draws the binomial law makes it exact (Thompson, 1936). For weighted ones it inverts
    the normal interval of the tail's probability (Woodruff, 1952).
    """

    window: OrderStatisticBuffer
    is_weighted: bool
    # From the window's values to the user's.
    sign: float
    offset: float

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        window, tail = self.window, (1 - level) / 2
        if self.is_weighted:
            half = -special.ndtri(tail) * window.deviation
            most, least = window.expected + half, window.expected - half
        else:
            most, least = _usual_counts(window.count, window.share, tail)
        above, values = window.above, np.append(window.values, math.inf)
        low, high = values[np.searchsorted(-above, [-most, -least])]
        if not self.is_weighted and most >= window.count:
            low = -math.inf
        low = min(low, window.quantile)
        first, second = sorted(self.sign * end + self.offset for end in (low, high))
        return first, second


def _usual_counts(draws: int, share: float, tail: float) -> tuple[int, int]:
    """A binomial count exceeds the first, or fails to exceed the second, with at most this chance.

    `Binomial.ppf` takes a hundred times as long, which a run with a tolerance pays at every look.
    """
    counts = range(draws)
    most = bisect.bisect(
        counts, False, key=lambda k: special.betainc(k + 1, draws - k, share) <= tail
    )
    least = bisect.bisect(
        counts, False, key=lambda k: special.betaincc(k + 1, draws - k, share) >= tail
    )
    return most, least - 1
