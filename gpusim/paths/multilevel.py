"""This is Giles (2008), "Multilevel Monte Carlo path simulation", Operations Research 56."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning, reworded
from ..engine.results.estimate import ConvergenceTrace, plain
from ..engine.results.intervals import StudentInterval
from ..estimators.conclusions import MeanEstimate
from ..estimators.driver import Stopping, estimate_fields
from .levels import (
    STALLED,
    IntervalForLimit,
    Level,
    LevelRecord,
    PathEstimate,
    bias_estimate,
    no_bias,
    remainder,
)
from .problem import UNRESOLVED, PathProblem
from .time_stepping import MOST_STEPS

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
        return sum(level.found.value for level in self._levels)

    @property
    def _stderr(self) -> Any:
        return functools.reduce(np.hypot, (level.found.stderr for level in self._levels))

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
        return not level.found.is_settled and self._in_tolerances(level.found.stderr) > 0.1

    def _add_level(self) -> bool:
        if self._problem.is_exact:
            return False
        rest, levels = remainder(self._levels[1:]), self._levels
        is_done = self._in_tolerances(rest.cautious) <= _BIAS_SHARE or (
            np.any(rest.is_stalled) and len(levels) >= _LEVELS_TO_STALL
        )
        if (
            (is_done and self._problem.resolves(len(levels) - 1))
            or len(levels) == _MOST_LEVELS
            or 2 * levels[-1].steps > MOST_STEPS
            or self._room < self._first
        ):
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
                context.warn_of(
                    *(
                        reworded(warning, f"at level {number}, {warning}")
                        for warning in level.found.warnings
                    )
                )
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
        mean = levels[0].found if len(levels) == 1 else mean
        return PathEstimate(
            **estimate_fields(context, mean._replace(history=self._history), count),
            gain=gain,
            gains={"multilevel": gain},
            bias=bias,
            levels=tuple(
                LevelRecord(lv.steps, lv.count, plain(lv.found.value), plain(lv.deviation**2))
                for lv in levels
            ),
        )
