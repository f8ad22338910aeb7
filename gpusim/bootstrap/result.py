"""The replicates give a statistic's error and intervals, and show where the bootstrap fails.

Efron and Tibshirani (1993), "An Introduction to the Bootstrap", chapters 13 and 14. The expanded
interval is BCa at the levels of Hesterberg (2015), "What teachers should know about the bootstrap".
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning, reworded, warn
from ..engine import checks
from ..engine.results.estimate import Estimate
from ..engine.results.intervals import SkewedInterval, StudentInterval, skewness_of_mean

METHODS = ("expanded", "bca", "percentile", "basic")
NEED_JACKKNIFE = ("expanded", "bca")
# With fewer rows, every interval gets a warning.
FEWEST_ROWS = 20
# A variance that rests on this many rows is known well enough, however many others there are.
ENOUGH_EFFECTIVE_ROWS = 15
# The tails are heavy if the variance rests on less than one row in so many.
MOST_KURTOSIS = 20
# Resamples vary less than new samples would, and their spread is itself uncertain. With fewer rows
# than this, that alone costs a 95% interval over 1% of its coverage, unless it is expanded.
_FEWEST_ROWS_UNEXPANDED = 40
# The same holds for more rows if the variance rests on fewer than these: a skewed sample of 40 has
# about so many.
_FEWEST_EFFECTIVE_UNEXPANDED = 7
# In standard errors. An interval that is moved this far, either way, covers 93% of the time.
_MOST_SHIFT = 0.4
# With fewer replicates than this beyond an end, it moves by a good part of the standard error.
_FEWEST_BEYOND = 10
# Twice what the luck of the resamples adds to that, for one of them.
_SHIFT_NOISE = 8
_HUGE = np.finfo(float).max / 4


@dataclass(frozen=True, eq=False)
class Replicates:
    """This is the bootstrap distribution of one component of a statistic."""

    # Sorted, and without NaN.
    values: np.ndarray
    observed: float
    # Values this close differ only by rounding.
    resolution: float
    acceleration: float
    # How many rows of equal influence would leave the variance as uncertain.
    effective_rows: float
    # Of the smallest sample.
    rows: int

    def count_beyond(self) -> tuple[int, int]:
        """Return how many lie below the observed value, and how many above it."""
        below = np.searchsorted(self.values, self.observed - self.resolution, "left")
        not_above = np.searchsorted(self.values, self.observed + self.resolution, "right")
        return int(below), len(self.values) - int(not_above)

    def largest_tie(self) -> int:
        reach = np.searchsorted(self.values, self.values + self.resolution, "right")
        return int(np.max(reach - np.arange(len(reach))))

    def levels(self, level: float, method: str) -> np.ndarray:
        """Return the levels of the two quantiles that the interval is made from."""
        tails = np.array([1 - level, 1 + level]) / 2
        if method not in NEED_JACKKNIFE:
            return tails
        (below, above), count = self.count_beyond(), len(self.values)
        # Ties count half. Half a replicate is kept on each side, so that the score is finite.
        median_bias = special.ndtri(np.clip((count + below - above) / 2, 0.5, count - 0.5) / count)
        freedom = max(self.rows - 1, 1)
        expanded = np.sqrt(1 + 1 / freedom) * special.stdtrit(freedom, tails)
        scores = median_bias + (expanded if method == "expanded" else special.ndtri(tails))
        # Past its pole the correction would turn back on itself.
        stretch = np.maximum(1 - self.acceleration * scores, 1e-9)
        return special.ndtr(median_bias + scores / stretch)

    def ends(self, level: float, method: str) -> np.ndarray:
        # Interpolating towards an infinity would give NaN.
        quantiles = np.quantile(self.values.clip(-_HUGE, _HUGE), self.levels(level, method))
        quantiles = np.where(np.abs(quantiles) >= _HUGE, np.copysign(np.inf, quantiles), quantiles)
        return 2 * self.observed - quantiles[::-1] if method == "basic" else quantiles

    def lengthened(self, ends: np.ndarray, stderr: float, level: float) -> np.ndarray:
        """Where a few rows hold the variance, new data may hold larger ones than any resample."""
        if not self.effective_rows < ENOUGH_EFFECTIVE_ROWS:
            return ends
        skewness = 6 * self.acceleration
        # Near an end of its range a statistic is skewed away from it, whatever its rows suggest.
        if skewness * skewness_of_mean(self.values) <= 0:
            return ends
        student = StudentInterval(min(2 * self.effective_rows, self.rows - 1))
        low, high = SkewedInterval(student, skewness).bounds(self.observed, stderr, level)
        far = [high if skewness > 0 else low]
        if self.rows > MOST_KURTOSIS * self.effective_rows:
            far.append(self.observed + stderr * _far_score(student, skewness, level))
        return np.array([np.fmin.reduce([ends[0], *far]), np.fmax.reduce([ends[1], *far])])

    def is_lopsided(self) -> bool:
        """Return whether the basic 95% interval lies well to one side of the percentile one."""
        low, high = np.quantile(self.values.clip(-_HUGE, _HUGE), [0.025, 0.975])
        shift = abs((high - self.observed) - (self.observed - low)) - 2 * self.resolution
        error = (high - low) / (2 * special.ndtri(0.975))
        return bool(shift > error * (_MOST_SHIFT + _SHIFT_NOISE / np.sqrt(len(self.values))))


def _far_score(student: StudentInterval, skewness: float, level: float) -> float:
    """Return where an interval ends on its long side, in standard errors from the value.

    Edgeworth's correction is linear in the skewness, which falls short if that is large. This
    inverts the whole cubic of Hall (1992), "On the removal of skewness by transformation".
    """
    score = np.copysign(student.bounds(0, 1, level)[1], skewness)
    return 3 / skewness * (1 - np.cbrt(1 - skewness * (score + skewness / 6)))


@dataclass(frozen=True, eq=False)
class BootstrapInterval:
    components: tuple[Replicates, ...]
    method: str

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        ends = [each.ends(level, self.method) for each in self.components]
        if self.method == "expanded":
            triples = zip(self.components, ends, np.ravel(stderr), strict=True)
            ends = [each.lengthened(own, error, level) for each, own, error in triples]
        low, high = np.transpose(ends)
        return low.reshape(np.shape(value)), high.reshape(np.shape(value))

    def warnings(self, level: float) -> list[CodedWarning]:
        warnings = []
        # Only a tiny sample is expanded to its last replicates, and more of them would not help it.
        method = "bca" if self.method == "expanded" else self.method
        levels = [(len(each.values), *each.levels(level, method)) for each in self.components]
        fewest = min(count * min(low, 1 - high) for count, low, high in levels)
        if fewest < _FEWEST_BEYOND * (1 - 1e-9):
            text = (
                f"too few resamples for a {100 * level:g}% interval: only {int(fewest)} lie beyond "
                "one of its ends, so it is rough and may be too short; raise resamples"
            )
            warnings.append(CodedWarning("few_resamples", text))
        rows = self.components[0].rows
        if self.method != "expanded" and FEWEST_ROWS <= rows < _FEWEST_ROWS_UNEXPANDED:
            text = (
                f"with only {rows} rows a {self.method!r} interval tends to be too short; use "
                "method='expanded'"
            )
            warnings.append(CodedWarning("interval_too_short", text))
        elif self.method != "expanded" and any(
            each.effective_rows < _FEWEST_EFFECTIVE_UNEXPANDED for each in self.components
        ):
            text = (
                f"a few rows hold most of the variance, and a {self.method!r} interval then tends "
                "to be too short; use method='expanded'"
            )
            warnings.append(CodedWarning("interval_too_short", text))
        if self.method == "basic" and any(each.is_lopsided() for each in self.components):
            text = (
                "the replicates lie unevenly about the value, as those of a quantile or a skewed "
                "statistic do, and a 'basic' interval then covers too seldom; use method='expanded'"
            )
            warnings.append(CodedWarning("interval_too_short", text))
        return warnings


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BootstrapEstimate(Estimate):
    """This is a statistic of the data, and how far it would move with new data.

    The errors of `bias`, `std` and `mse` are those that more resamples would remove.

    Attributes:
        value: The statistic of the data.
        stderr: Its standard error, which is the standard deviation of the replicates.
        bias: The mean of the replicates less `value`, as an `Estimate`.
        std: `stderr` again, as an `Estimate`.
        mse: The replicates' mean squared distance from `value`, as an `Estimate`.
        replicates: The statistic of each resample, along a first axis.
        method: The kind of interval that `ci` gives unless it is told.
        n: The evaluations of the statistic, with those of the jackknife.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    bias: Estimate
    std: Estimate
    mse: Estimate
    replicates: np.ndarray
    method: str
    _interval: BootstrapInterval

    def ci(self, level: float = 0.95, *, method: str | None = None) -> tuple[Any, Any]:
        """Return the ends of an "expanded", "bca", "percentile" or "basic" interval."""
        method = self.method if method is None else checks.choice("method", method, METHODS)
        if method in NEED_JACKKNIFE and self.method not in NEED_JACKKNIFE:
            raise ValueError(f"a BCa interval needs the jackknife; resample with method={method!r}")
        interval = replace(self._interval, method=method)
        ends = Estimate.ci(replace(self, _interval=interval), level)
        for warning in interval.warnings(level):
            if warning not in self.warnings:
                warn(warning)
        return ends

    def _remarks(self) -> list[str]:
        return [f"Bias: {self.bias}"]


@np.errstate(all="ignore")
def moments(replicates: np.ndarray, value: np.ndarray, record: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a result that are averages, each over the finite replicates."""
    gaps = np.ascontiguousarray((replicates - value.ravel()).T)
    is_finite = np.isfinite(gaps)
    gaps[~is_finite], count = 0, is_finite.sum(axis=1)
    # Fourth powers would leave the range of a float long before the statistic does.
    unit = np.abs(gaps).max(axis=1)
    gaps /= np.where(unit > 0, unit, 1)[:, None]

    def averaged(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return their mean, its error, and their squared distances from it."""
        mean = terms.sum(axis=1) / count
        squares = np.square(terms - mean[:, None]) * is_finite
        return mean, np.sqrt(squares.sum(axis=1) / (count * (count - 1))), squares

    def estimate(figure: np.ndarray, error: np.ndarray, scale: Any, lowest: float) -> Estimate:
        scaled, scaled_error = (np.reshape(each * scale, value.shape) for each in (figure, error))
        details: dict = {
            "n": len(replicates),
            "_interval": StudentInterval(len(replicates) - 1, lowest),
        }
        return Estimate(value=scaled, stderr=scaled_error, **details | record)

    bias, of_bias, squares = averaged(gaps)
    spread = of_bias * np.sqrt(count)
    of_spread = averaged(squares)[1] / np.where(spread > 0, 2 * spread, 1)
    std = estimate(spread, of_spread, unit, 0)
    of_mean = estimate(bias, of_bias, unit, -np.inf)
    of_square = estimate(*averaged(gaps * gaps)[:2], unit * unit, 0)
    return {"stderr": std.value, "std": std, "bias": of_mean, "mse": of_square}


_MOST_TIED = 0.25
# However small the sample, its variance should rest on so many rows.
_FEWEST_EFFECTIVE = 3.5
# The share of the replicates that should lie on each side of the observed value, or at it.
_LEAST_ON_A_SIDE = 0.16


def size_warnings(sizes: Sequence[int]) -> list[CodedWarning]:
    if min(sizes) >= FEWEST_ROWS:
        return []
    text = (
        f"a sample has only {min(sizes)} rows, and with fewer than {FEWEST_ROWS} the bootstrap's "
        "errors and intervals tend to be too small"
    )
    return [CodedWarning("few_rows", text)]


def tail_warnings(effective_rows: np.ndarray, rows: int) -> list[CodedWarning]:
    needed = np.clip(rows / MOST_KURTOSIS, _FEWEST_EFFECTIVE, ENOUGH_EFFECTIVE_ROWS)
    if not (effective_rows < needed).any():
        return []
    text = (
        f"the variance of the statistic rests on about {np.nanmin(effective_rows):.0f} of the "
        f"{rows:,} rows; with tails so heavy the error and the intervals tend to be too small"
    )
    return [CodedWarning("few_rows", text)]


def distribution_warnings(
    components: Sequence[Replicates], resamples: int, shape: tuple[int, ...]
) -> list[CodedWarning]:
    """Return each kind of warning once, at the first component that raises it."""
    by_kind = defaultdict(list)
    for place, component in zip(np.ndindex(shape), components, strict=True):
        name = f"statistic{list(place)}" if len(components) > 1 else "the statistic"
        for kind, text in _warnings(name, component, resamples):
            by_kind[kind].append(text)
    return [
        reworded(first, f"{first} (and likewise for {len(rest)} more of its components)")
        if rest
        else first
        for first, *rest in by_kind.values()
    ]


def _warnings(
    name: str, component: Replicates, resamples: int
) -> Iterator[tuple[str, CodedWarning]]:
    count, (below, above) = len(component.values), component.count_beyond()
    if count < resamples:
        text = (
            f"{name} is NaN on {resamples - count:,} of {resamples:,} resamples; the errors and "
            "intervals describe only the others, and may be too small"
        )
        yield ("nan", CodedWarning("invalid_values", text))
    if infinite := int(np.isinf(component.values).sum()):
        text = (
            f"{name} is infinite on {infinite:,} of {resamples:,} resamples; the intervals allow "
            "for those, but the bias, standard error and MSE leave them out"
        )
        yield ("infinite", CodedWarning("invalid_values", text))
    tied = component.largest_tie()
    if tied == count:
        text = (
            f"the bootstrap distribution is degenerate: {name} is the same on every resample, so "
            "its error of zero says nothing about new data"
        )
        yield ("constant", CodedWarning("degenerate_bootstrap", text))
    elif tied > _MOST_TIED * count + 3 * np.sqrt(count):
        text = (
            f"the bootstrap distribution is nearly degenerate: {name} has one value on "
            f"{tied / count:.0%} of the resamples, as an extreme or a quantile of tied data does, "
            "so its intervals may not cover"
        )
        yield ("tied", CodedWarning("degenerate_bootstrap", text))
    elif max(below, above) > (1 - _LEAST_ON_A_SIDE) * count + np.sqrt(count):
        text = (
            f"{name} is {'lower' if below > above else 'higher'} on {max(below, above) / count:.0%}"
            " of the resamples than on the data, so it is badly biased or is upset by repeated "
            "rows, and its intervals may not cover"
        )
        yield ("one-sided", CodedWarning("biased_bootstrap", text))
