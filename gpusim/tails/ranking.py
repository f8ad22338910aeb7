"""Values are drawn until a quantile is known well enough, and only those near it are kept."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning
from ..engine.context import RunContext
from ..engine.lane_map import SampleMap, draw_samples
from ..engine.random import Stream, StreamDomain
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import Interval, StudentInterval
from ..estimators import conclusions
from ..estimators.conclusions import ParetoTail
from ..estimators.derivatives.result import FoundDerivative
from ..estimators.driver import Stopping, failure_at
from .limit_state import Outcome, TailProblem
from .order_statistics import OrderInterval, OrderStatisticBuffer
from .risk_derivatives import QuantileWindow, RiskSlopes
from .second_pass import FinalSamples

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
    warnings: list[CodedWarning]
    is_settled: bool
    method: str
    ess: float
    pareto_k: float
    # Of the final stage, and of all stages.
    samples: int = 0
    evaluations: int = 0
    history: ConvergenceTrace | None = None
    derivatives: dict[Any, FoundDerivative] | None = None
    contributions: FoundDerivative | None = None


@dataclass
class QuantileState:
    buffer: OrderStatisticBuffer
    # The count, the value and the error are noted at about each doubling.
    history: list[tuple[int, float, float]] = field(default_factory=list)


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
        self._wants_mean, self._negligible = wants_mean, negligible
        self._filter = TailFilter(problem.context, draw, tail, wants_mean, negligible)
        self._is_weighted = negligible is not None
        self._state = QuantileState(OrderStatisticBuffer(1.0 if self._is_weighted else tail))

    @property
    def _order(self) -> OrderInterval:
        problem = self._problem
        return OrderInterval(self._state.buffer, self._is_weighted, problem.sign, problem.offset)

    @property
    def tie(self) -> float | None:
        """Return the quantile, if it is certain and few of the tail's draws go past it."""
        buffer = self._state.buffer
        is_thin = buffer.above[buffer.values == buffer.quantile][0] < _THIN_SHARE * buffer.expected
        return buffer.quantile if is_thin and self._error_of_quantile() == 0 else None

    @property
    def mean_excess(self) -> float:
        """Return how far the quantile would move, roughly, if its tail were e times as likely."""
        buffer = self._state.buffer
        return buffer.excess()[0] / buffer.expected

    def slopes(self) -> RiskSlopes:
        """Return the estimator of derivatives and contributions, from the samples so far."""
        buffer, tail, share = self._state.buffer, self._tail, self._negligible
        window = QuantileWindow.of(buffer, self._error_of_quantile(), min(tail, 1 - tail) / tail)
        samples = FinalSamples(self._draw, buffer.count, share and math.log(share) + math.log(tail))
        return RiskSlopes(self._problem, samples, window, tail, self._wants_mean)

    def until(self, stopping: Stopping, stops_at_tie: Callable[[], bool]) -> RiskMeasure:
        problem, context = self._problem, self._problem.context
        budget, pilots = max(problem.remaining, 2), problem.pilots * self._is_weighted
        label = ("ranking", self._is_weighted, problem.sign)

        def is_done() -> bool:
            count, history = self._state.buffer.count, self._state.history
            if not count or (self._wants_mean and self.tie is not None and stops_at_tie()):
                return bool(count)
            is_new = not history or count >= 2 * history[-1][0]
            if not (is_new or stopping.has_tolerance):
                return False
            measure = self._measure()
            history += [(count, measure.value, measure.stderr)] * is_new
            if not stopping.has_tolerance:
                return False
            ratio = stopping.shortfall(measure.value, measure.stderr)
            context.monitor.expect(int(min(count * max(ratio * ratio, 2), budget)))
            return measure.is_settled and ratio <= 1

        def so_far(_: None) -> ConvergenceTrace | None:
            return self._history(self._measure()) if self._state.buffer.count else None

        with (
            context.running(budget, "samples", so_far),
            context.phase(label, lambda: (self._state.buffer.count, self._state), pilots) as saved,
        ):
            self._state = saved or self._state
            pieces = self._filter.pieces(self._state.buffer, budget, problem.is_costly)
            for piece in () if is_done() else pieces:
                self._add(piece)
                if is_done():
                    break
        if not self._state.buffer.count:
            raise KeyboardInterrupt
        problem.count_final(self._state.buffer.count)
        measure = self._measure()
        return measure._replace(history=self._history(measure))

    def _history(self, now: RiskMeasure) -> ConvergenceTrace:
        earlier = [row for row in self._state.history if row[0] < now.samples]
        return ConvergenceTrace.of([*earlier, (now.samples, now.value, now.stderr)])

    def _add(self, piece: FilteredDraws) -> None:
        if (index := piece.failure) is not None:
            context = self._problem.context
            indices = range(index, index + 1)
            point = draw_samples(context.on_host(), lambda s: self._draw(s).point, indices)[0]
            raise failure_at(context, index, point, self._problem.explain_failure(point))
        self._state.buffer.add(piece.draws, piece.values, piece.weights)

    def _measure(self) -> RiskMeasure:
        problem, buffer = self._problem, self._state.buffer
        value = problem.sign * buffer.quantile + problem.offset
        stderr, interval = self._error_of_quantile(), cast(Interval, self._order)
        logs = buffer.log_terms(self._wants_mean)
        if self._wants_mean:
            total, squares = buffer.excess()
            if total:
                value += total / buffer.expected
                stderr = math.sqrt(max(squares - total * total / buffer.count, 0)) / buffer.expected
            else:
                # As if one more draw had gone beyond by the quantile's own size, or by 1.
                stderr = max(stderr, (abs(value) or 1) / buffer.count / self._tail)
            interval = StudentInterval(min(buffer.ess, len(logs)) - 1)
        if math.isnan(stderr) or not buffer.is_inside:
            stderr = math.inf
        elif stderr > 0:
            rounding = conclusions.rounding_of(value - problem.offset, problem.context.dtype)
            stderr = max(stderr, float(rounding))
        pareto_k, warnings = self._judged(stderr, logs)
        is_settled = not warnings and buffer.ess >= _FEWEST_IN_TAIL
        method = "importance" if self._is_weighted else "plain"
        diagnostics = buffer.ess, pareto_k, buffer.count
        return RiskMeasure(value, stderr, interval, warnings, is_settled, method, *diagnostics)

    def _judged(self, stderr: float, logs: np.ndarray) -> tuple[float, list[CodedWarning]]:
        """Return Pareto's k of whatever is averaged, and the warnings about this error."""
        buffer = self._state.buffer
        is_averaged = (self._wants_mean or self._is_weighted) and (logs > -math.inf).any()
        tail = conclusions.tail_of(logs) if is_averaged else ParetoTail(math.nan, False)
        counted = min(buffer.ess, len(logs)) if self._wants_mean else buffer.ess
        is_scarce = (self._wants_mean or self._is_weighted) and counted < _FEWEST_IN_TAIL
        if buffer.is_inside and (is_scarce or math.isinf(stderr)):
            cure = "raise n" + ("" if self._is_weighted else ', or use method="importance"')
            text = (
                f"too few of the {buffer.count:,} samples lie beyond the quantile for the standard "
                f"error to be trusted; {cure}"
            )
            return tail.pareto_k, [CodedWarning("few_tail_samples", text)]
        squares = np.exp(2 * (logs - logs.max())).sum() if is_averaged else math.inf
        if not tail.warnings and (
            conclusions.is_dominated(1, squares, len(logs) + 1, False) or not buffer.is_inside
        ):
            return tail.pareto_k, [conclusions.dominance_warning(np.array(True))]
        return tail.pareto_k, tail.warnings

    def _error_of_quantile(self) -> float:
        """Take it from the 95% interval, unless ties or skew make a far wider one say more."""
        value = self._problem.sign * self._state.buffer.quantile + self._problem.offset
        low, high = self._order.bounds(value, None, 0.95)
        if not math.isfinite(value):
            return 0.0 if low == high else math.inf
        wide = self._order.bounds(value, None, special.erf(_WIDE / math.sqrt(2)))
        reach = max((abs(end - value) for end in wide if math.isfinite(end)), default=0)
        return max((high - low) / (2 * special.ndtri(0.975)), reach / _WIDE)


_FIRST_PIECE, _FIRST_COSTLY_PIECE, _LARGEST_PIECE = 2**14, 2**7, 2**20


class FilteredDraws(NamedTuple):
    draws: int
    values: np.ndarray
    weights: np.ndarray
    # The index of a draw at which the model failed.
    failure: int | None


class _PiecePlan:
    """This cuts the draws into pieces, which grow up to a largest size.

    They decide the order of the buffer's sums, so nothing but the route may size them.
    """

    def __init__(self, start: int, stop: int, first: int, largest: int, low: float) -> None:
        self._stop = stop
        self._largest = largest
        self._edges = [start]
        while (size := max(self._edges[-1] // 2, first)) < largest:
            self._edges.append(self._edges[-1] + size)
        # Values under this cannot matter. It rises as the pieces come in.
        self.low = low

    def _edge(self, number: int) -> int:
        last = len(self._edges) - 1
        return self._edges[min(number, last)] + max(number - last, 0) * self._largest

    @property
    def numbers(self) -> range:
        return range(bisect.bisect_left(range(2**49), self._stop, key=self._edge))

    def indices(self, number: int) -> range:
        return range(self._edge(number), min(self._edge(number + 1), self._stop))

    def draws_in(self, numbers: range) -> int:
        return self._edge(numbers.stop) - self._edge(numbers.start)


class TailFilter:
    def __init__(
        self,
        context: RunContext,
        draw: Callable[[Stream], Outcome],
        tail: float,
        wants_mean: bool,
        negligible: float | None,
    ) -> None:
        self._context, self._tail = context, tail
        self._wants_mean, self._negligible = wants_mean, negligible
        self._sample_map = SampleMap(context, lambda stream, _: draw(stream)[:2], is_long=None)
        self._executor = context.executor_for(self)

    def pieces(
        self, buffer: OrderStatisticBuffer, budget: int, is_costly: bool
    ) -> Iterator[FilteredDraws]:
        """Yield those that follow the buffer's draws. Ctrl-C may cut the last one short."""
        largest = _FIRST_PIECE if self._context.route == "python" else _LARGEST_PIECE
        first = _FIRST_COSTLY_PIECE if is_costly else _FIRST_PIECE
        plan = _PiecePlan(buffer.count, budget, first, largest, buffer.low)
        pieces = self._executor.stream(self._pieces, plan.numbers, plan, cost=plan.draws_in)
        try:
            for piece in pieces:
                yield piece
                plan.low = buffer.low
        except KeyboardInterrupt:
            # A costly model stops between two calls, and the pieces so far still give a result.
            self._context.monitor.interrupted = True

    def _pieces(self, numbers: range, plan: _PiecePlan) -> Iterator[FilteredDraws]:
        for number in numbers:
            if (piece := self._filtered(plan.indices(number), plan.low)) is None:
                return
            yield piece

    def _filtered(self, piece: range, low: float) -> FilteredDraws | None:
        parts, done, failure = [], 0, None
        for values, log_weights in self._sample_map.chunks(piece, StreamDomain.FINAL):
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
