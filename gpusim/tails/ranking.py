"""Drawing until a quantile or a shortfall is known well enough.

Drawing values in pieces, and keeping only those that could matter to a quantile.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ..engine.context import RunContext
from ..engine.dask_executor import TASK_SECONDS
from ..engine.executor import LaunchSizer
from ..engine.lane_map import SampleMap, draw_samples
from ..engine.random import Stream, StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import Interval, StudentInterval
from ..estimators.conclusions import (
    ParetoTail,
    dominance_warning,
    is_dominated,
    rounding_of,
    tail_of,
)
from ..estimators.driver import Stopping, failure_at
from .limit_state import Outcome, TailProblem
from .order_statistics import OrderInterval, OrderStatisticBuffer

# An error is trusted from this many effective draws in the tail.
_FEWEST_IN_TAIL = 50
# In standard errors.
_WIDE = 4
# Beyond a tie at the quantile, less than this share of the tail is a rare event of its own.
_THIN_SHARE = 0.05


class RiskMeasure(NamedTuple):
    value: float
    stderr: float
    interval: Interval
    doubts: list[str]
    is_settled: bool
    method: str
    ess: float
    pareto_k: float
    # Of the final stage, and of all stages.
    samples: int = 0
    evaluations: int = 0
    history: ConvergenceTrace | None = None


class QuantileSampler:
    def __init__(
        self,
        problem: TailProblem,
        draw: Callable[[Stream], Outcome],
        tail: float,
        wants_mean: bool,
        negligible: float | None = None,
    ) -> None:
        """Weighted draws come with the share of the tail under which a NaN is not an error."""
        self._problem, self._draw, self._tail = problem, draw, tail
        self._wants_mean = wants_mean
        self._sieve = TailFilter(problem.job, draw, tail, wants_mean, negligible)
        # The count, the value and the error, at about each doubling.
        self._rows: list[tuple[int, float, float]] = []
        self._is_weighted = negligible is not None
        self._window = OrderStatisticBuffer(1.0 if self._is_weighted else tail)
        self._order = OrderInterval(self._window, self._is_weighted, problem.sign, problem.offset)

    @property
    def tie(self) -> float | None:
        """The quantile, if it is a value beyond doubt that few of the tail's draws go past."""
        window = self._window
        is_thin = window.above[window.values == window.quantile][0] < _THIN_SHARE * window.expected
        return window.quantile if is_thin and self._error_of_quantile() == 0 else None

    def until(self, stopping: Stopping, stops_at_tie: bool) -> RiskMeasure:
        problem, window, job = self._problem, self._window, self._problem.job
        budget, pilots = max(problem.remaining, 2), problem.pilots * self._is_weighted

        def state() -> tuple[int, dict]:
            return window.count, {"window": window._to_stored(), "history": list(self._rows)}

        def is_done() -> bool:
            if not window.count or (stops_at_tie and self.tie is not None):
                return bool(window.count)
            is_new = not self._rows or window.count >= 2 * self._rows[-1][0]
            if not (is_new or stopping.has_tolerance):
                return False
            found = self._measure()
            self._rows += [(window.count, found.value, found.stderr)] * is_new
            if not stopping.has_tolerance:
                return False
            ratio = stopping.shortfall(found.value, found.stderr)
            job.expect(int(min(window.count * max(ratio * ratio, 2), budget)))
            return found.is_settled and ratio <= 1

        with (
            job.running(budget, "samples"),
            job.showing(lambda _: self._history(self._measure()) if window.count else None),
            job.stage(("ranking", self._is_weighted, problem.sign), state, pilots) as saved,
        ):
            if saved is not None:
                window.restore(saved["window"])
                self._rows = list(saved["history"])
            for piece in () if is_done() else self._sieve.pieces(window, budget):
                self._add(piece)
                if is_done():
                    break
        if not window.count:
            raise KeyboardInterrupt
        problem.count_final(window.count)
        found = self._measure()
        return found._replace(history=self._history(found))

    def _history(self, now: RiskMeasure) -> ConvergenceTrace:
        earlier = [row for row in self._rows if row[0] < now.samples]
        return ConvergenceTrace.of([*earlier, (now.samples, now.value, now.stderr)])

    def _add(self, piece: FilteredDraws) -> None:
        if (index := piece.failure) is not None:
            job = self._problem.job
            point = draw_samples(
                job.on_host(), lambda s: self._draw(s).point, range(index, index + 1)
            )[0]
            raise failure_at(job, index, point, self._problem.explain_failure(point))
        self._window.add(piece.draws, piece.values, piece.weights)

    def _measure(self) -> RiskMeasure:
        problem, window = self._problem, self._window
        value = problem.sign * window.quantile + problem.offset
        stderr, interval = self._error_of_quantile(), cast(Interval, self._order)
        logs = window.log_terms(self._wants_mean)
        if self._wants_mean:
            total, squares = window.excess()
            if total:
                value += total / window.expected
                stderr = math.sqrt(max(squares - total * total / window.count, 0)) / window.expected
            else:
                # As if one more draw had gone beyond by the quantile's own size, or by 1.
                stderr = max(stderr, (abs(value) or 1) / window.count / self._tail)
            interval = StudentInterval(min(window.ess, len(logs)) - 1)
        if math.isnan(stderr) or not window.is_inside:
            stderr = math.inf
        elif stderr > 0:
            stderr = max(stderr, float(rounding_of(value - problem.offset, problem.job.dtype)))
        pareto_k, doubts = self._judged(stderr, logs)
        is_settled = not doubts and window.ess >= _FEWEST_IN_TAIL
        method = "importance" if self._is_weighted else "plain"
        return RiskMeasure(
            value, stderr, interval, doubts, is_settled, method, window.ess, pareto_k, window.count
        )

    def _judged(self, stderr: float, logs: np.ndarray) -> tuple[float, list[str]]:
        """Pareto's k of whatever is averaged, and the reasons to doubt this error."""
        window = self._window
        is_averaged = (self._wants_mean or self._is_weighted) and (logs > -math.inf).any()
        tail = tail_of(logs) if is_averaged else ParetoTail(math.nan, False)
        counted = min(window.ess, len(logs)) if self._wants_mean else window.ess
        is_scarce = (self._wants_mean or self._is_weighted) and counted < _FEWEST_IN_TAIL
        if window.is_inside and (is_scarce or math.isinf(stderr)):
            cure = "raise n" + ("" if self._is_weighted else ', or use method="importance"')
            return tail.pareto_k, [
                f"too few of the {window.count:,} samples lie beyond the quantile for the standard "
                f"error to be trusted; {cure}"
            ]
        squares = np.exp(2 * (logs - logs.max())).sum() if is_averaged else math.inf
        if not tail.doubts and (
            is_dominated(1, squares, len(logs) + 1, False) or not window.is_inside
        ):
            return tail.pareto_k, [dominance_warning(np.array(True))]
        return tail.pareto_k, tail.doubts

    def _error_of_quantile(self) -> float:
        """From the 95% interval's width, unless ties or skew make a far wider one say more."""
        value = self._problem.sign * self._window.quantile + self._problem.offset
        low, high = self._order.bounds(value, None, 0.95)
        if not math.isfinite(value):
            return 0.0 if low == high else math.inf
        wide = self._order.bounds(value, None, special.erf(_WIDE / math.sqrt(2)))
        reach = max((abs(end - value) for end in wide if math.isfinite(end)), default=0)
        return max((high - low) / (2 * special.ndtri(0.975)), reach / _WIDE)


_FIRST_PIECE, _LARGEST_PIECE = 2**14, 2**20
_MOST_VALUES_IN_A_TASK = 2**21


class FilteredDraws(NamedTuple):
    draws: int
    values: np.ndarray
    weights: np.ndarray
    # The index of a draw at which the model failed.
    failure: int | None


class TailFilter:
    def __init__(
        self,
        job: RunContext,
        draw: Callable[[Stream], Outcome],
        tail: float,
        wants_mean: bool,
        negligible: float | None,
    ) -> None:
        self._job, self._tail = job, tail
        self._wants_mean, self._negligible = wants_mean, negligible
        self._drawer = SampleMap(job, lambda stream, _: draw(stream)[:2], is_long=None)
        self._shared = None
        self._shared = job.shared(self)

    def pieces(self, window: OrderStatisticBuffer, budget: int) -> Iterator[FilteredDraws]:
        """Those that follow the window's draws. Ctrl-C may cut the last one short."""
        pieces = self._ranges(window.count, budget)
        if (shared := self._shared) is None:
            for piece in pieces:
                if (found := self._sifted(piece, window.low)) is None:
                    return
                yield found
            return
        pacer, kept = LaunchSizer(self._job, TASK_SECONDS), _LARGEST_PIECE

        def calls() -> Iterator[tuple]:
            for first in pieces:
                count = min(pacer.work // len(first), _MOST_VALUES_IN_A_TASK // max(kept, 1))
                yield [first, *itertools.islice(pieces, max(count - 1, 0))], window.low

        for several in shared.in_order("sift", calls()):
            pacer.took(draws := sum(each.draws for each in several), shared.seconds)
            kept = len(several[-1].values)
            self._job.advance(draws)
            yield from several

    def _ranges(self, start: int, stop: int) -> Iterator[range]:
        """They decide the order of the window's sums, so nothing but the route may size them."""
        largest = _FIRST_PIECE if self._job.route == "python" else _LARGEST_PIECE
        while start < stop:
            size = min(max(start // 2, _FIRST_PIECE), largest)
            yield range(start, min(start + size, stop))
            start += size

    def sift(self, pieces: list[range], low: float) -> list[FilteredDraws | None]:
        return [self._sifted(piece, low) for piece in pieces]

    def _sifted(self, piece: range, low: float) -> FilteredDraws | None:
        parts, done, failure = [], 0, None
        for values, log_weights in self._drawer.chunks(piece, StreamDomain.FINAL):
            values, weights = values.astype(float, copy=False), np.ones(len(values))
            is_bad = ~(values < math.inf) if self._wants_mean else np.isnan(values)
            if log_weights is not None:
                weights = np.exp(np.minimum(log_weights - np.float64(math.log(self._tail)), 300))
                is_excused = is_bad & (weights < self._negligible)
                values, is_bad = np.where(is_excused, -math.inf, values), is_bad & ~is_excused
            if failure is None and is_bad.any():
                failure = piece[done + int(is_bad.argmax())]
            counts = values >= low
            parts.append((values[counts], weights[counts]))
            done += len(values)
        if not parts:
            return None
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        return FilteredDraws(done, values, weights, failure)
