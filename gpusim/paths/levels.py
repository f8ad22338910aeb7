"""The time-step bias is measured by how the mean moves each time that the steps are halved.

This is Richardson's extrapolation, as in Talay and Tubaro (1990), Stochastic Analysis and
Applications 8, but with a rate that is measured: a maximum or a barrier converges more slowly than
a smooth payoff.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import map_leaves
from ..dist.base import Distribution
from ..engine.block_tree import Summary
from ..engine.context import RunContext
from ..engine.random import reseeded
from ..engine.results.estimate import Estimate
from ..engine.results.intervals import StudentInterval
from ..estimators.conclusions import MeanEstimate
from ..estimators.driver import Integrand, Stopping, run_estimator
from ..estimators.expectation import PlainMean
from ..estimators.reduction.reduced import ReducedEstimate
from .problem import PathProblem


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
            self.found = self._mean.conclude(
                map_leaves(lambda *parts: np.stack(parts, axis=-1), *self._batches)
            )

    @property
    def deviation(self) -> Any:
        """Return the standard deviation of one sample."""
        return self.found.stderr * np.sqrt(self.count)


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
    pairs = list(itertools.pairwise(level.found for level in corrections))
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
    warnings = dict.fromkeys(warning for level in levels for warning in level.found.warnings)
    record: dict[str, Any] = context.record() | {"warnings": tuple(warnings)}
    return Estimate(
        value=value,
        stderr=stderr,
        n=sum(level.count for level in levels),
        _interval=StudentInterval(math.inf),
        **record,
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
        rest, (*earlier, last) = remainder(corrections), (level.found for level in corrections)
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
