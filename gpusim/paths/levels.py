"""The time-step bias is measured by how the mean moves each time that the steps are halved.

This is Richardson's extrapolation, as in Talay and Tubaro (1990), Stochastic Analysis and
Applications 8, but with a rate that is measured: a maximum or a barrier converges more slowly than
a smooth payoff. A multilevel run sums the same corrections: Giles (2008), Operations Research 56.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning, reworded
from ..compiler import map_leaves
from ..dist.base import Distribution
from ..engine.block_tree import Summary
from ..engine.context import RunContext
from ..engine.random import reseeded
from ..engine.results.estimate import ConvergenceTrace, Estimate, plain
from ..engine.results.intervals import StudentInterval
from ..estimators.conclusions import MeanEstimate
from ..estimators.driver import Integrand, Stopping, estimate_fields, run_estimator
from ..estimators.expectation import PlainMean
from ..estimators.reduction.reduced import ReducedEstimate
from .problem import UNRESOLVED, PathProblem
from .time_stepping import MOST_STEPS


class LevelRecord(NamedTuple):
    """A level of a multilevel run has the payoff itself, or what halving the steps added to it."""

    steps: int
    n: int
    mean: Any
    variance: Any


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PathEstimate(ReducedEstimate):
    """This is a `ReducedEstimate` with its time-step bias, which `stderr` does not include.

    Nor does `ci`, unless the run was multilevel.

    Attributes:
        bias: An `Estimate` of how far the steps put `value` above its limit as they shrink. It is
            zero if they are exact, and None if it was not estimated.
        levels: For a multilevel run, each level's `steps`, `n`, `mean` and `variance`.
    """

    bias: Estimate | None
    levels: tuple[LevelRecord, ...] = ()

    def __format__(self, spec: str) -> str:
        is_shown = self.bias is not None and np.any(self.bias.stderr)
        bias = f" (time-step bias {self.bias:{spec}})" if is_shown else ""
        return super().__format__(spec) + bias

    def _remarks(self) -> list[str]:
        if self.bias is not None and not np.any(self.bias.stderr):
            return []
        bias = "not estimated" if self.bias is None else self.bias
        return [f"Time-step bias, which the interval does not include: {bias}"]


class Level:
    """Level 0 averages the payoff, and each later one what halving the steps adds to it."""

    found: MeanEstimate

    def __init__(
        self, problem: PathProblem, number: int, source: Distribution, integrand: Integrand
    ) -> None:
        self._context, self._number = problem.context, number
        self._mean = PlainMean(source, integrand, problem.context.dtype)
        self._batches: list[Summary] = []
        self.count, self.steps = 0, problem.grid_at(number).steps
        # In steps, with those of the coarse path.
        self.cost = self.steps * (1.5 if number else 1)

    @classmethod
    def of_correction(cls, problem: PathProblem, payoff: Any, number: int) -> Level:
        return cls(problem, number, *problem.correction(payoff, number))

    def add(self, count: int) -> None:
        """Ctrl-C leaves it with fewer, or with none."""
        if self._context.interrupted:
            return
        try:
            with reseeded(self._context, self._number, len(self._batches)):
                _, batch = run_estimator(self._context, Stopping(count, None, None), self._mean)
        except KeyboardInterrupt:
            self._context.monitor.interrupted = True
            return
        self._batches.append(batch)
        self.count += int(batch.count)
        with np.errstate(all="ignore"):
            summaries = map_leaves(lambda *parts: np.stack(parts, axis=-1), *self._batches)
            self.estimate = self._mean.conclude(summaries)

    @property
    def deviation(self) -> Any:
        """Return the standard deviation of one sample."""
        return self.estimate.stderr * np.sqrt(self.count)


# What a correction keeps of the one before: one half at weak order 1, which is assumed until the
# run shows otherwise, and within the bounds for orders from 2 down to about 0.4.
_USUAL_RATIO, _WARNING_IN_USUAL_RATIO = 0.5, 0.2
_RATIOS = (0.25, 0.75)
# How far the ratio may still move from one level to the next.
_RATIO_DRIFT = 0.04
_STALLED_RATIO = 0.85
_FIRST_PAIRS = 2**13
# A bias is known well enough once its error is this share of it.
_USEFUL_SHARE = 0.15

STALLED = CodedWarning(
    "bias_not_shrinking",
    "halving the steps does not shrink the changes in the mean, so the bias may be far larger than "
    "stated; the steps are too long, or the payoff has no limit",
)


@dataclass(frozen=True, eq=False)
class IntervalForLimit:
    """This is Student's interval, joined to that of the value less its bias."""

    student: StudentInterval
    bias: Any
    bias_stderr: Any

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        own = self.student.bounds(value, stderr, level)
        moved = self.student.bounds(value - self.bias, np.hypot(stderr, self.bias_stderr), level)
        return np.minimum(own[0], moved[0]), np.maximum(own[1], moved[1])


class Remainder(NamedTuple):
    """This is the sum of all the corrections beyond the last that was measured."""

    value: Any
    stderr: Any
    # Its size, with no credit for a last correction that is small by chance.
    cautious: Any
    is_stalled: Any


def remainder(corrections: Sequence[Level]) -> Remainder:
    """Return the remainder, from at least two corrections."""
    weight = _WARNING_IN_USUAL_RATIO**-2
    total = weight * _USUAL_RATIO
    pairs = list(itertools.pairwise(level.estimate for level in corrections))
    with np.errstate(all="ignore"):
        for distance, (before, after) in zip(range(len(pairs), 0, -1), pairs, strict=True):
            ratio = np.divide(after.value, before.value)
            noise = np.hypot(after.stderr, np.maximum(abs(ratio), 0.5) * before.stderr)
            noise = noise / np.abs(before.value)
            precision = np.nan_to_num(1 / (noise**2 + (distance * _RATIO_DRIFT) ** 2))
            weight, total = weight + precision, total + precision * np.clip(ratio, *_RATIOS)
            total = np.where(np.isnan(total), weight * _USUAL_RATIO, total)
        is_stalled = abs(ratio) - 3 * noise > _STALLED_RATIO
    kept = total / weight
    factor = kept / (1 - kept)
    size = np.maximum(np.abs(after.value), kept * np.abs(before.value))
    # Coarse steps may be far from the limit's rate, and their corrections may even change sign.
    surprise = np.maximum(np.abs(after.value - kept * before.value), after.stderr)
    stderr = np.hypot(factor * surprise, size / (1 - kept) ** 2 / np.sqrt(weight))
    return Remainder(factor * after.value, stderr, factor * size, is_stalled)


def bias_estimate(
    context: RunContext, value: Any, stderr: Any, levels: Sequence[Level] = ()
) -> Estimate:
    """Warnings about the levels are kept in the estimate, and not raised."""
    warnings = dict.fromkeys(warning for level in levels for warning in level.estimate.warnings)
    record: dict[str, Any] = context.record() | {"warnings": tuple(warnings)}
    count = sum(level.count for level in levels)
    return Estimate(
        value=value, stderr=stderr, n=count, _interval=StudentInterval(math.inf), **record
    )


def no_bias(context: RunContext, like: Any) -> Estimate:
    return bias_estimate(context, np.zeros_like(like), np.zeros_like(like))


def measured_bias(
    context: RunContext, corrections: Sequence[Level], most: int, scale: Any
) -> Estimate | None:
    """Return the bias of the level below these corrections, whose standard error is `scale`.

    Each takes up to `most` samples, until the bias is clear or is known as well as the mean is.
    Ctrl-C may leave None.
    """
    count = min(most, _FIRST_PAIRS)
    while True:
        for level in corrections:
            level.add(count - level.count)
        if not all(level.count for level in corrections):
            return None
        rest, (*earlier, last) = remainder(corrections), (level.estimate for level in corrections)
        value = sum(each.value for each in (*earlier, last)) + rest.value
        # The last correction and the remainder err together.
        variance = sum(each.stderr**2 for each in earlier) + (last.stderr + rest.stderr) ** 2
        is_clear = np.sqrt(variance) <= np.maximum(scale, _USEFUL_SHARE * np.abs(value))
        if context.interrupted or 2 * count > most or (is_clear.all() and last.is_settled):
            break
        count = min(4 * count, most)
    if np.any(rest.is_stalled & (rest.cautious > scale)):
        context.warn_of(STALLED)
    return bias_estimate(context, -value, np.sqrt(variance), corrections)


# Of the tolerance: these two make up the whole root-mean-square error.
_BIAS_SHARE, _SAMPLING_SHARE = 0.5, math.sqrt(0.75)
_FIRST_LEVELS, _MOST_LEVELS = 3, 17
# Coarse levels may be far from the asymptotic rate, so it takes this many to give up on one.
_LEVELS_TO_STALL = 7
_FIRST_SAMPLES, _LEAST_BUDGET = 2**13, 2**10
# An early variance is rough, so a level grows by at most this factor between looks at it.
_MOST_GROWTH = 16
# Each round aims a little beyond the need, so that the last is not followed by many tiny ones.
_SURPLUS = 1.05


class Multilevel:
    def __init__(self, problem: PathProblem, payoff: Any, stopping: Stopping) -> None:
        if not stopping.has_tolerance:
            raise ValueError('method="multilevel" runs to a target error; give rtol or atol')
        if stopping.budget < _LEAST_BUDGET:
            raise ValueError(f'method="multilevel" needs n of at least {_LEAST_BUDGET:,}')
        self._problem, self._payoff, self._stopping = problem, payoff, stopping
        self._context, mean = problem.context, problem.mean
        # The count, the value and the error after each round.
        self._rows: list[tuple[int, Any, Any]] = []
        self._first = min(_FIRST_SAMPLES, stopping.budget // 8)
        self._levels = [Level(problem, 0, mean.source, mean.integrand("payoff", payoff))]
        while not problem.is_exact and len(self._levels) < _FIRST_LEVELS:
            self._deepen()

    def _deepen(self) -> None:
        self._levels.append(Level.of_correction(self._problem, self._payoff, len(self._levels)))

    @property
    def _value(self) -> Any:
        return sum(level.estimate.value for level in self._levels)

    @property
    def _stderr(self) -> Any:
        return functools.reduce(np.hypot, (level.estimate.stderr for level in self._levels))

    @property
    def _room(self) -> int:
        return self._stopping.budget - sum(level.count for level in self._levels)

    def _in_tolerances(self, error: Any) -> float:
        return self._stopping.shortfall(self._value, np.asarray(error))

    def run(self) -> PathEstimate:
        context = self._context
        with context.running(0, "samples"), context.monitor.showing(lambda _: self._history()):
            for level in self._levels:
                level.add(self._first)
            while not context.interrupted:
                self._rows.append(self._row())
                if not (self._sample_more() or self._add_level()):
                    break
        self._levels = [level for level in self._levels if level.count]
        if not self._levels:
            raise KeyboardInterrupt
        return self._result()

    def _row(self) -> tuple[int, Any, Any]:
        return sum(level.count for level in self._levels), self._value, self._stderr

    def _history(self) -> ConvergenceTrace | None:
        return ConvergenceTrace.of(self._rows) if self._rows else None

    def _sample_more(self) -> bool:
        """Each level's count goes as its deviation over the root of its cost."""
        levels = self._levels
        shortfall = self._in_tolerances(self._stderr) / _SAMPLING_SHARE
        spreads = np.minimum([self._in_tolerances(level.deviation) for level in levels], 1e100)
        roots, counts = np.sqrt([lv.cost for lv in levels]), np.array([lv.count for lv in levels])
        wanted = spreads / roots * (spreads @ roots) / _SAMPLING_SHARE**2 * (shortfall > 1)
        # What the budget cannot meet is still shared in the best proportions.
        wanted *= min(_SURPLUS, self._stopping.budget / max(wanted.sum(), 1))
        doubled = 2 * counts * [self._is_unreliable(level) for level in levels]
        extra = np.clip(np.maximum(wanted, doubled), counts, _MOST_GROWTH * counts) - counts
        extra = (extra * min(1, self._room / max(extra.sum(), 1))).astype(int)
        for level, count in zip(levels, extra, strict=True):
            if count > 1:
                level.add(int(count))
        return bool(np.any(extra > 1))

    def _is_unreliable(self, level: Level) -> bool:
        """Whether a few samples decide its variance, and that variance could matter."""
        return not level.estimate.is_settled and self._in_tolerances(level.estimate.stderr) > 0.1

    def _add_level(self) -> bool:
        if self._problem.is_exact:
            return False
        rest, levels = remainder(self._levels[1:]), self._levels
        is_small = self._in_tolerances(rest.cautious) <= _BIAS_SHARE
        is_done = is_small or (np.any(rest.is_stalled) and len(levels) >= _LEVELS_TO_STALL)
        is_at_limit = len(levels) == _MOST_LEVELS or 2 * levels[-1].steps > MOST_STEPS
        is_resolved = is_done and self._problem.resolves(len(levels) - 1)
        if is_resolved or is_at_limit or self._room < self._first:
            return False
        self._deepen()
        levels[-1].add(self._first)
        return True

    def _result(self) -> PathEstimate:
        context, levels, value, stderr = self._context, self._levels, self._value, self._stderr
        count = sum(level.count for level in levels)
        context.warn_of(*self._stopping.warnings(value, stderr, count, context.interrupted))
        for number, level in enumerate(levels):
            if number == 0 or self._is_unreliable(level):
                at_level = (
                    reworded(warning, f"at level {number}, {warning}")
                    for warning in level.estimate.warnings
                )
                context.warn_of(*at_level)
        bias = no_bias(context, value) if self._problem.is_exact else None
        if len(levels) >= _FIRST_LEVELS:
            rest = remainder(levels[1:])
            bias = bias_estimate(context, -rest.value, rest.stderr, levels[1:])
            if self._in_tolerances(rest.cautious) > _BIAS_SHARE:
                steps = levels[-1].steps
                text = f"the bias is still beyond its share of the tolerance at {steps:,} steps"
                unmet = CodedWarning("tolerance_not_met", text)
                context.warn_of(STALLED if np.any(rest.is_stalled) else unmet)
            elif not self._problem.resolves(len(levels) - 1):
                context.warn_of(UNRESOLVED)
        with np.errstate(all="ignore"):
            plain_cost = np.square(levels[0].deviation / stderr) * levels[-1].steps
        gain = plain(np.nan_to_num(plain_cost / sum(lv.count * lv.cost for lv in levels), nan=1))
        student = StudentInterval(min(lv.count for lv in levels) - 1)
        # The run chose its own last level, and left a bias there of up to half its tolerance.
        interval = student if bias is None else IntervalForLimit(student, bias.value, bias.stderr)
        mean = MeanEstimate(value, stderr, interval, [])
        mean = levels[0].estimate if len(levels) == 1 else mean
        records = tuple(
            LevelRecord(lv.steps, lv.count, plain(lv.estimate.value), plain(lv.deviation**2))
            for lv in levels
        )
        fields = estimate_fields(context, mean._replace(history=self._history), count)
        return PathEstimate(
            **fields, gain=gain, gains={"multilevel": gain}, bias=bias, levels=records
        )
