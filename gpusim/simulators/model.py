"""A simulator is fused if its trace agrees with the function on the same draws."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import External, TracedFunction, TraceError
from ..dist.base import KernelView
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import KernelHasNoValue
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.model import CompiledModel
from ..engine.trace_cache import hides_from_traces
from .inputs import SeededInputs
from .plain import EndlessTrial, PlainSimulator
from .signature import rng_parameter
from .supplies import Place
from .tape import EnoughChecked, OffTheTape, ReplayedGenerator
from .tracing import SimulatorTrace, TrialRecords

# A trial may be endless, so its first calls in plain Python are given up after so many draws.
_FIRST_DRAWS = 2000
# A trace is checked on this many numbers of its tapes, which Python takes about 20 ms to replay.
_CHECKED_NUMBERS = 16_000
_SHOWN_DRAWS = 12
# Further places in the code share the scores of the last.
_MOST_PLACES = 32


@hides_from_traces("_simulator", "_typical", "_places", "trace")
class SimulatorModel(CompiledModel):
    """`graph` computes the simulator at a point of a `SeededInputs`."""

    _why_not_numba = "it gets a generator of NumPy's own for each sample"

    def __init__(
        self,
        context: RunContext,
        name: str,
        function: Callable[..., Any],
        source: SeededInputs,
        points: np.ndarray,
        args: Sequence[Any] = (),
    ) -> None:
        """The function need not take a generator, as a simulator's control variate may not."""
        function, args = checks.function(name, function), checks.further_arguments(args)
        rng = rng_parameter(function, (source.inputs is not None) + len(args))
        self._simulator = PlainSimulator(name, function, rng, source, source.max_steps)
        self.source, self._typical = source, points
        self._places: dict[Place, int] = {}
        self.trace: SimulatorTrace | None = None
        super().__init__(context, name, function, points, args, describe=self._simulator.describe)

    def _over(self, capacities: Sequence[int]) -> "SimulatorModel":
        """Return a copy that is yet to be traced, whose draws are made from so many scores."""
        other = copy.copy(self)
        other._draw_from(SeededInputs(self.source.inputs, self.source.max_steps, capacities))
        return other

    def _draw_from(self, source: SeededInputs) -> None:
        self.source, self._simulator = source, replace(self._simulator, source=source)
        self._whole = replace(self._whole, function=self._simulator, point_shape=source.shape)
        typical = range(len(self._typical))
        self._typical = draw_samples(self.context.on_host(), KernelView(source).draw, typical)
        self._points = self._typical[: len(self._points)].astype(float)

    def scores_needed(self) -> np.ndarray:
        """Return the scores that some typical samples take, at each place in the code."""
        other = self._over([1] * _MOST_PLACES)
        taken = other._pilot(other._repeatable_trace(compiler.STRATEGIES)).scores_taken
        return taken[:, : max(len(self._places), 1)]

    def with_scores(self, capacities: Sequence[int]) -> tuple["SimulatorModel", np.ndarray]:
        """Return the model whose places in the code have so many scores, and its typical points."""
        other = self._over(capacities)
        other.graph = other._traced()
        return other, other._typical

    def scores_taken(self, scores: np.ndarray) -> np.ndarray:
        """Return what `scores_needed` does, for the samples at these rows of scores."""
        assert self.trace is not None
        rows = scores.astype(self.context.dtype)
        return self.trace.records(
            evaluate_on_host(KernelView(self.source).from_scores, rows)
        ).scores_taken

    def _as_external(self, whole: External) -> External:
        return replace(whole, function=self._simulator)

    def _values_at_first(self, points: np.ndarray) -> np.ndarray:
        """A trial that is given up counts as NaN. If all are, even their shape is unknown."""
        brief = replace(self._whole, function=replace(self._simulator, most_draws=_FIRST_DRAWS))
        rows: list[Any] = []
        for point in points:
            try:
                rows.append(brief.on_rows(point[None])[0])
            except EndlessTrial:
                rows.append(np.nan)
        return np.array(np.broadcast_arrays(*rows))

    def _own_arguments(self) -> Sequence[Any]:
        rng, args = self._simulator.rng, self._whole.args
        others = [...] * (self._simulator.source.inputs is not None) + list(args)
        return others if rng is None else rng.call(lambda *given, **_: given, others, ...)

    def _traced(self) -> TracedFunction:
        self._check_may_trace()
        strategies: Any = compiler.STRATEGIES
        first_difference = None
        while strategies:
            trace = self._repeatable_trace(strategies)
            records = self._pilot(trace)
            if (difference := self._replay_difference(trace, records)) is None:
                self.trace, self._identity = trace, trace.graph
                return compiler.with_refilled_lanes(
                    trace.limited, records.trips.mean(axis=0).tolist()
                )
            first_difference = first_difference or difference
            strategies = trace.graph.other_strategies
        raise TraceError(f"{first_difference} when traced")

    def _repeatable_trace(self, strategies: Any) -> SimulatorTrace:
        traces: list[SimulatorTrace] = []

        def graph() -> TracedFunction:
            compiler.note_calls()
            args, dtype = self._whole.args, self.context.dtype
            traces.append(SimulatorTrace(self._simulator, args, dtype, self._places, strategies))
            return traces[-1].graph

        if self._checked_twice(graph).has_calls:
            raise TraceError("it calls a function that cannot be traced")
        return traces[0]

    def _pilot(self, trace: SimulatorTrace) -> TrialRecords:
        """Return the records of the typical points. A few go first, in case none of them ends."""
        for points in (self._points, self._typical):
            if (records := trace.records(points)).is_endless.any():
                raise self._endless()
        return records

    def _endless(self) -> EndlessTrial:
        return EndlessTrial.of(self.name, "has gone round one loop", self._simulator.most_draws)

    def _generator(
        self, trace: SimulatorTrace, point: np.ndarray, records: TrialRecords, row: int, most: float
    ) -> ReplayedGenerator:
        def window_at(start: int) -> np.ndarray:
            return trace.records(point[None], start).window[0] if start else records.window[row]

        return ReplayedGenerator(window_at, records.tape_length[row], most)

    def _replayed(self, point: np.ndarray, generator: ReplayedGenerator) -> np.ndarray:
        """Return the function's own value on the kernel's draws, or raise what it raises."""
        simulator = self._simulator

        def call(x: np.ndarray, *args: Any) -> Any:
            return simulator.with_generator(simulator.function, x, args, generator)

        label = replace(self._whole.label, describe=lambda x: self._describe(x, generator))
        return replace(self._whole, function=call, label=label).on_rows(point[None])[0]

    def _describe(self, point: np.ndarray, generator: ReplayedGenerator) -> str:
        calls = generator.calls
        shown = [
            f"{name} {np.array2string(np.asarray(value), threshold=8)}"
            for name, value in calls[-_SHOWN_DRAWS:]
        ]
        which = (
            f"the last {len(shown)} of {len(calls):,} draws"
            if len(calls) > len(shown)
            else "the draws"
        )
        return " and ".join(
            [*self._simulator.describe_inputs(point), f"{which}: {', '.join(shown) or 'none'}"]
        )

    def _replay_difference(self, trace: SimulatorTrace, records: TrialRecords) -> str | None:
        left = _CHECKED_NUMBERS
        for row, point in enumerate(self._points):
            generator = self._generator(trace, point, records, row, left)
            try:
                own = self._replayed(point, generator)
            except EnoughChecked:
                break
            except OffTheTape:
                return f"it makes other draws after {self._describe(point, generator)}"
            shown = self._describe(point, generator)
            if generator.position < records.tape_length[row]:
                return f"it stops after {shown}, but draws on"
            # Rounding goes with the size of the inputs, and not with that of the seed.
            inputs = np.ravel(self._simulator.source.arguments_in(point))[None]
            values = own[None], records.values[row, None]
            if difference := self._differences(inputs, *values, lambda _, text=shown: text):
                return difference
            left -= generator.position
        return None

    def _called_whole(self, failure_reason: str) -> TracedFunction:
        if np.isnan(self._expected.astype(float)).any():
            self._expected = self.call(self._points)
        return super()._called_whole(failure_reason)

    def value_at_failure(self, point: np.ndarray) -> np.ndarray:
        trace, simulator = self.trace, self._simulator
        KernelView(simulator.source).check_draws(point[None])
        if trace is None:
            own, shown = self.call(point[None])[0], simulator.describe(point)
        else:
            own, shown = self._explained(trace, point.astype(float))
        if not np.isfinite(own).all():
            raise ValueError(
                f"{self.name} returned {np.array2string(own, threshold=20)} at {shown}. Dropping "
                "such trials would bias the result, so give the simulator a value there."
            )
        return own

    def _explained(self, trace: SimulatorTrace, point: np.ndarray) -> tuple[np.ndarray, str]:
        if (records := trace.records(point[None])).is_endless[0]:
            raise self._endless()
        generator = self._generator(trace, point, records, 0, math.inf)
        try:
            own = self._replayed(point, generator)
            if not np.isfinite(own).all() or np.isfinite(records.values).all():
                return own, self._describe(point, generator)
        except OffTheTape:
            pass
        raise KernelHasNoValue(
            self.name,
            f"its kernel has no value after {self._describe(point, generator)}, where the function "
            "goes on. A count may need over 53 bits there",
        )
