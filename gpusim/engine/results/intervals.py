"""These classes turn an estimate's value and error into a confidence interval."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

# Edgeworth's correction takes the true skewness, and the very runs that need it show only a part,
# since they lack the large terms. What part depends on the tail, so no factor is right for all.
# This is the least whole one that gives 92% for five rare terms of exponential size, and for 32
# lognormal ones with a sigma of 1.3. It lifts the coverage of 32 normal terms only to 96%.
_UNSEEN_SKEWNESS = 3


class Interval(Protocol):
    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]: ...


@dataclass(frozen=True, eq=False)
class StudentInterval:
    # One number, or one for each component.
    degrees_of_freedom: Any
    lowest: float = -math.inf

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        half = special.stdtrit(np.maximum(self.degrees_of_freedom, 1), (1 + level) / 2) * stderr
        return np.maximum(value - half, self.lowest), value + half


@dataclass(frozen=True)
class LogInterval:
    """This is Student's interval for the log of a positive number, or for a weight's log-odds."""

    degrees_of_freedom: float
    of_odds: bool = False

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            spread = np.where(stderr == 0, 0, np.divide(stderr, value * (1 - value * self.of_odds)))
            centre = special.logit(value) if self.of_odds else np.log(value)
            low, high = StudentInterval(self.degrees_of_freedom).bounds(centre, spread, level)
            back = special.expit if self.of_odds else np.exp
            return back(low), back(high)


@dataclass(frozen=True, eq=False)
class SkewedInterval:
    """This is Student's interval, lengthened on the side to which `skewness` points.

    A run that met too few of the rare large terms has a low mean and a small error at once. The
    correction is Edgeworth's, as in Hall (1992), "On the removal of skewness by transformation".
    """

    student: StudentInterval
    skewness: Any

    @np.errstate(invalid="ignore")
    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        t = special.stdtrit(np.maximum(self.student.degrees_of_freedom, 1), (1 + level) / 2)
        shift = _UNSEEN_SKEWNESS * self.skewness * (2 * t * t + 1) / 6 * stderr
        low, _ = self.student.bounds(value + np.where(self.skewness < 0, shift, 0), stderr, level)
        _, high = self.student.bounds(value + np.where(self.skewness > 0, shift, 0), stderr, level)
        return low, high


def skewness_of_mean(terms: np.ndarray) -> np.ndarray:
    """Return the skewness of the mean along the last axis, or 0 for equal or infinite terms."""
    with np.errstate(all="ignore"):
        gaps = terms - terms.mean(axis=-1, keepdims=True)
        gaps = gaps / np.abs(gaps).max(axis=-1, keepdims=True)
        squares = gaps * gaps
        return np.nan_to_num(np.sum(squares * gaps, axis=-1) / squares.sum(axis=-1) ** 1.5)


@dataclass(frozen=True)
class BinomialInterval:
    """The interval of Clopper and Pearson (1934) covers however few hits there are, even none."""

    trials: int

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        hits = np.rint(value * self.trials)
        return _clopper_pearson(hits, self.trials - hits, level)


@dataclass(frozen=True)
class ShareInterval:
    """This is the interval of a binomial share with the same error, which holds near 0 and 1.

    Korn and Graubard (1998), "Confidence intervals for proportions with small expected number of
    positive counts estimated from survey data". At 0 and 1 the error is that of one sighting.
    """

    degrees_of_freedom: float

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        value, tail = np.asarray(value), (1 - level) / 2
        widening = special.stdtrit(max(self.degrees_of_freedom, 1), tail) / special.ndtri(tail)
        with np.errstate(all="ignore"):
            trials = np.where(value % 1, value * (1 - value) / stderr, 1) / stderr / widening**2
        return _clopper_pearson(value * trials, (1 - value) * trials, level)


def _clopper_pearson(hits: Any, misses: Any, level: float) -> tuple[Any, Any]:
    tail = (1 - level) / 2
    low = np.where(hits == 0, 0.0, special.betaincinv(hits, misses + 1, tail))
    return low, np.where(misses == 0, 1.0, special.betainccinv(hits + 1, misses, tail))


@dataclass(frozen=True)
class BoundInterval:
    """This bounds an event that was never seen, where one sighting would have given `stderr`."""

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        return value, np.minimum(value - math.log((1 - level) / 2) * stderr, 1)


@dataclass(frozen=True, eq=False)
class ComponentIntervals:
    """`owners` says which of the intervals holds for each component."""

    intervals: tuple[Interval, ...]
    owners: np.ndarray

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        ends = np.empty((2, *self.owners.shape))
        for number, interval in enumerate(self.intervals):
            own = self.owners == number
            pair = interval.bounds(np.asarray(value)[own], np.asarray(stderr)[own], level)
            ends[:, own] = [np.broadcast_to(end, own.sum()) for end in pair]
        return ends[0], ends[1]


@dataclass(frozen=True, eq=False)
class ExtendedInterval:
    """This is another interval, whose upper end is raised by what its samples could not see.

    If `unseen` is negative, the lower end is lowered instead.
    """

    interval: Interval
    unseen: float

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        low, high = self.interval.bounds(value, stderr, level)
        return low + min(self.unseen, 0), high + max(self.unseen, 0)
