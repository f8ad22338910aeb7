"""A tail probability's final stage averages independent draws, which may be weighted.

Where the value often equals a threshold, rounding can decide the answer: three in ten is not above
0.3, but the float32 that stands for it is. `Ties` checks for that.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT32, Array, argument
from ..engine.accumulators import Term, Weight
from ..engine.averaging import SamplingSchedule
from ..engine.block_tree import LargestSamples, Observation, Summary, pooled
from ..engine.lane_map import SampleMap, draw_samples
from ..engine.random import Stream, StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import (
    BinomialInterval,
    BoundInterval,
    Interval,
    SkewedInterval,
    StudentInterval,
)
from ..engine.trace_cache import hides_from_traces
from ..estimators import conclusions
from ..estimators.conclusions import MeanEstimate
from ..estimators.driver import Stopping, run_estimator
from .limit_state import Outcome, TailProblem

# A run stops only when no draw gives more of the variance than this, or moves the estimate by
# more than this share of the tolerance.
_SETTLED_SHARE, _TRIFLING = 0.02, 0.2


class ThresholdGroup(NamedTuple):
    """These are the probabilities of neighbouring thresholds, in units of `exp(log_unit)`."""

    values: np.ndarray
    stderrs: np.ndarray
    log_unit: np.ndarray | float
    interval: Interval
    method: str
    # The evaluations of the final stage alone.
    evaluations: int
    warnings: list[CodedWarning]
    is_settled: bool = True
    ess: np.ndarray | float = math.nan
    pareto_k: float = math.nan
    history: ConvergenceTrace | None = None
    largest: LargestSamples | None = None
    # Whether the errors are not those of sampling alone, and so say nothing of how many would do.
    is_widened: bool = False
    # This is a `RepeatedDraws` or a `SplitDraws`, if the method has draws of the event.
    draws: Any = None
    # Any derivatives that were asked for, by their keys.
    derivatives: Any = None


def bounded_group(bounds: np.ndarray, log_unit: float, *warnings: CodedWarning) -> ThresholdGroup:
    """Return estimates of zero for events that were never seen, with these bounds."""
    values = np.zeros(len(bounds))
    return ThresholdGroup(values, bounds, log_unit, BoundInterval(), "bound", 0, list(warnings))


class Weighting(NamedTuple):
    """This is what the final stage should know of weighted draws."""

    # A NaN whose weight has a smaller logarithm than this is not an error.
    log_negligible: float
    # It does not stop with fewer draws than this.
    least_samples: float = 0


@hides_from_traces("_weighting")
class _Exceedance:
    def __init__(
        self,
        problem: TailProblem,
        draw: Callable[[Stream], Outcome],
        thresholds: np.ndarray,
        weighting: Weighting | None,
        rtol: float,
    ) -> None:
        self._rtol, self._weighting = rtol, weighting
        self._problem, self._draw, dtype = problem, draw, problem.context.dtype
        self._log_negligible = weighting and argument(weighting.log_negligible, dtype)
        # Padded to a power of two, so that groups of about one size share a kernel.
        padding = (1 << (len(thresholds) - 1).bit_length()) - len(thresholds)
        with np.errstate(over="ignore"):
            padded = np.pad(thresholds, (0, padding), "edge")
            self._thresholds = argument(padded, dtype)
        self.explain_failure = problem.explain_failure

    def observe(self, stream: Stream) -> Observation:
        value, log_weight = self._draw(stream)[:2]
        # A NaN that is too unlikely to matter counts as the event.
        hits, is_nan = ~(value <= self._thresholds), np.isnan(value)
        if log_weight is None:
            return Observation({"hits": Term(hits.astype(stream.dtype))}, is_nan)
        is_invalid = (is_nan & (log_weight > self._log_negligible)) | np.isnan(log_weight)
        return Observation({"hits": Term(hits, Weight.from_log(log_weight))}, is_invalid)

    def failed_point(self, stream: Stream) -> Array:
        return self._draw(stream).point

    def conclude(self, replicates: Summary) -> MeanEstimate:
        """Return the estimate in the units of the moments, so that nothing underflows."""
        summary, is_weighted = pooled(replicates), self._weighting is not None
        moments, count = summary.moments["hits"], int(summary.count)
        dtype = self._problem.context.dtype
        mean = conclusions.mean_of(moments, count, dtype, is_weighted=is_weighted)
        if self._weighting is not None:
            # Where one draw counts for much, others like it may be still to come.
            jump = moments.largest / count
            is_even = moments.largest**2 < _SETTLED_SHARE * moments.squares
            is_settled = bool(np.all(is_even | (jump < _TRIFLING * self._rtol * moments.mean)))
            is_settled &= count > self._weighting.least_samples
            # The skewness of the mean is at most the largest draw's part in its error.
            skewness = float(np.max(jump / mean.stderr)) / 2
            interval = SkewedInterval(StudentInterval(count - 1, 0.0), skewness)
            return MeanEstimate(mean.value, mean.stderr, interval, mean.warnings, is_settled)
        stderr = np.where(moments.largest == 0, 1 / count, mean.stderr)
        return mean._replace(stderr=stderr, interval=BinomialInterval(count))


def sample_group(
    problem: TailProblem,
    draw: Callable[[Stream], Outcome],
    thresholds: np.ndarray,
    stopping: Stopping,
    budget: int,
    weighting: Weighting | None = None,
) -> ThresholdGroup:
    estimator = _Exceedance(problem, draw, thresholds, weighting, stopping.rtol)
    size = len(thresholds)
    is_weighted = weighting is not None
    watched = ("hits",) if is_weighted else ()
    schedule = SamplingSchedule(
        budget, pilots=problem.pilots if is_weighted else 0, is_costly=problem.is_costly
    )

    def read(replicates: Summary) -> tuple[np.ndarray, np.ndarray]:
        hits = pooled(replicates).moments["hits"]
        unit = np.where(hits.largest == 0, 0, hits.exponent)
        mean = conclusions.in_plain_units(estimator.conclude(replicates), unit)
        return mean.value[:size], mean.stderr[:size]

    with problem.context.phases.labelled(thresholds, is_weighted):
        mean, summary = run_estimator(problem.context, stopping, estimator, schedule, watched, read)
    moments, count = summary.moments["hits"], int(summary.count)
    problem.count_final(count)
    log_unit = np.where(moments.largest == 0, 0, moments.exponent * math.log(2))
    group = ThresholdGroup(
        mean.value[:size], mean.stderr[:size], log_unit[:size], mean.interval, "plain", count, []
    )._replace(history=mean.history())
    if not is_weighted:
        return group._replace(warnings=_count_warnings(group.values, count))
    tail = conclusions.heaviest_tail(mean.top_samples, summary, ["hits"])
    return group._replace(
        method="importance",
        warnings=[] if mean.is_settled else mean.warnings + tail.warnings,
        is_settled=mean.is_settled,
        ess=conclusions.effective_size(moments, count)[:size],
        pareto_k=tail.pareto_k,
        largest=mean.top_samples.largest("hits", moments, size - 1),
    )


def _count_warnings(shares: np.ndarray, count: int) -> list[CodedWarning]:
    """The binomial interval holds however few the hits, so only their absence is worth a word."""
    if shares.all():
        return []
    text = f"the event never happened in {count:,} samples, so ci() gives only an upper bound"
    return [CodedWarning("event_not_seen", text)]


_NEAR = 16 * float(np.finfo(FLOAT32).eps)
_MOST_DRAWS = 2**20
# A value that fewer draws share may be chance, and too small a share of the hits cannot show.
_FEWEST_ALIKE, _NEGLIGIBLE_SHARE = 3, 1e-3


def rounded_levels(levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value of this type is above one of these when the decimal that it stands for is."""
    with np.errstate(over="ignore"):
        near = levels.astype(dtype)
    is_above = (near != levels) & (near.astype(str).astype(float) > levels)
    return np.where(is_above, np.nextafter(near, dtype.type(-np.inf)), near).astype(float)


class Ties:
    def __init__(self, problem: TailProblem, levels: np.ndarray) -> None:
        self._problem, self._exact = problem, levels + problem.slack * np.abs(levels)
        self.levels = rounded_levels(self._exact, problem.context.dtype)

    def warnings(
        self, draw: Callable[[Stream], Outcome], group: np.ndarray, count: int
    ) -> list[CodedWarning]:
        """Warn if `count` draws show that float64 may take another side of these levels."""
        problem, context = self._problem, self._problem.context
        if context.dtype != FLOAT32 or not problem.may_tie:
            return []
        sample_map = SampleMap(context, lambda stream, _: draw(stream).value)
        chunks = sample_map.chunks(range(min(count, _MOST_DRAWS)), StreamDomain.FINAL)
        drawn = np.concatenate([np.empty(0), *chunks])
        values, firsts, counts = np.unique(drawn, return_index=True, return_counts=True)
        # A margin near zero is rounded as the terms that it is the difference of.
        sizes = np.abs(values[np.isfinite(values)])
        usual = np.median(sizes) if sizes.size else 0
        in_group = np.isin(self.levels, group)
        for exact, level in zip(self._exact[in_group], self.levels[in_group], strict=True):
            is_near = abs(values - level) <= _NEAR * max(abs(level), usual)
            fewest = max(_FEWEST_ALIKE, _NEGLIGIBLE_SHARE * counts[values > level].sum())
            for place in np.flatnonzero(is_near & (counts >= fewest)):
                first = range(firsts[place], firsts[place] + 1)
                point = draw_samples(context.on_host(), lambda stream: draw(stream).point, first)
                wide = problem.in_float64(point[0])
                is_unknown = np.isnan(wide) and values[place] != 0
                if is_unknown or (wide > exact) != (values[place] > level):
                    threshold = problem.sign * exact + problem.offset
                    text = (
                        f"a common value is so near the threshold {threshold:.9g} that float32 may "
                        "put it on the wrong side; move the threshold between two values, or use "
                        "dtype=float64"
                    )
                    return [CodedWarning("threshold_tie", text)]
        return []
