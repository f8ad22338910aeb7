"""These maps apply one traced function in each lane, to a sample or to a row, with no state."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from operator import itemgetter
from typing import Any

import numpy as np

from .. import backends
from ..backends.protocol import Backend, HostMemory, LaneArray
from ..compiler import (
    INT32,
    INT64,
    Array,
    Shape,
    Tree,
    is_slow_to_interpret,
    leaves,
    literal,
    map_leaves,
    routine,
    stacking_loop,
)
from ..compiler.frontend.tracer import Tracer, as_node
from ..compiler.loop_flattening import has_refilled_lanes
from . import checks
from .context import RunContext
from .endless_loops import StoppableKernel
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .random import Stream, StreamDomain, key_for, key_parameter
from .trace_cache import hides_from_traces, traced_once

# The back end writes a row for each element. This much is turned to a row for each draw at a time.
_CHUNK_BYTES = 2**22
# Where trials differ in length a lane takes so many in turn, if it keeps this little of each.
_SAMPLES_IN_TURN, _MOST_REFILLED = 32, 4

_is_redrawing = ContextVar("is_redrawing", default=False)


def is_redrawing() -> bool:
    """Return whether the draw being traced is for the host, to check a few or to explain one."""
    return _is_redrawing.get()


class SampleMap:
    """This brings what `draw` makes of each sample's stream to the host, with the samples last.

    It is compiled once, for parameters of the shapes and types of `examples`.
    """

    def __init__(
        self,
        context: RunContext,
        draw: Callable[[Stream, dict[str, Array]], Tree],
        examples: Mapping[str, np.ndarray] | None = None,
        *,
        is_long: bool | None = False,
    ) -> None:
        """`is_long` is as for `RunContext.executor_for`."""
        self._context = context
        inputs = routine.parameters_like(examples or {})

        def sample(number: Array) -> Tree:
            index = number + routine.parameter("first_index", (), INT64)
            stream = Stream.of_sample(key_parameter(), index, context.dtype)
            token = _is_redrawing.set(context.is_on_host)
            try:
                return map_leaves(lambda leaf: Tracer(as_node(leaf)), draw(stream, inputs))
            finally:
                _is_redrawing.reset(token)

        def trace() -> tuple[routine.Routine, LaneLayout, int]:
            drawn, each = sample(routine.lane()), 1
            nodes = [leaf.node for leaf in leaves(drawn)]
            if sum(node.size for node in nodes) <= _MOST_REFILLED and has_refilled_lanes(nodes):
                each, first = _SAMPLES_IN_TURN, routine.lane() * _SAMPLES_IN_TURN
                trips = literal(each, INT32)
                drawn = stacking_loop(trips, lambda trip, _: (None, sample(first + trip)), None)[1]
            layout = LaneLayout(drawn)
            return routine.Routine("sample", layout.stores("draws", drawn)), layout, each

        traced, self.layout, self.samples_per_lane = traced_once(trace)
        self._kernel = compile_routine(context, traced)
        self._sizer = context.launch_sizer()
        self._executor = context.executor_for(self, is_long=is_long)

    def chunks(
        self, indices: range, domain: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> Iterator[Tree]:
        """Yield the draws in consecutive pieces. Ctrl-C cuts them short."""
        return self._executor.stream(self._chunks, indices, domain, parameters)

    def _chunks(
        self, indices: range, domain: StreamDomain, parameters: Mapping[str, Any] | None
    ) -> Iterator[Tree]:
        size = max(self._context.busy_lanes, _CHUNK_BYTES // self.layout.bytes_per_lane)
        size *= self.samples_per_lane
        for start in range(0, len(indices), size):
            table, done = self.in_table(indices[start : start + size], domain, parameters)
            if not done:
                return
            draws = table.download()
            if self.samples_per_lane > 1:
                draws = map_leaves(_in_order_of_samples, draws)
            yield map_leaves(itemgetter((..., slice(done))), draws)

    def in_table(
        self, indices: range, domain: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> tuple[LaneTable, int]:
        """Return the draws in the back end's memory, and how many were made before any Ctrl-C."""
        context = self._context
        values = {"key": key_for(self._context.seed, domain), **(parameters or {})}
        each, done = self.samples_per_lane, 0
        table = self.layout.empty(context.backend, -(-len(indices) // each))
        for part in self._sizer.lane_ranges(table.lanes, pauses=True):
            first = {"first_index": indices[part.start * each]}
            self._kernel.launch(len(part), table.bind("draws", part.start), values | first)
            earlier, done = done, min(part.stop * each, len(indices))
            context.monitor.advance(done - earlier)
        return table, done

    def take(
        self, indices: range, domain: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> Tree:
        """Return all the draws at once, for a stage that has nothing to show if cut short."""
        chunks = list(self.chunks(indices, domain, parameters))
        if self._context.interrupted:
            raise KeyboardInterrupt
        return map_leaves(lambda *parts: np.concatenate(parts, axis=-1), *chunks)

    def take_rows(
        self, indices: range, domain: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> list[LaneArray]:
        """Return the leaves that `take` would, as lane arrays in the back end's memory."""
        context = self._context
        if context.route == "python" or self.samples_per_lane > 1:
            # Workers may make the draws, or they must be put in order, so they pass the host.
            drawn = leaves(self.take(indices, domain, parameters))
            return [context.backend.upload(each.reshape(-1, len(indices))) for each in drawn]
        table, _ = self.in_table(indices, domain, parameters)
        if context.interrupted:
            raise KeyboardInterrupt
        return [table.arrays[field.dtype][field.rows] for field in leaves(self.layout.fields)]


def _in_order_of_samples(leaf: np.ndarray) -> np.ndarray:
    """Take the axes (turn, ..., lane) to (..., sample)."""
    return np.moveaxis(leaf, 0, -1).reshape(*leaf.shape[1:-1], -1)


def draw_samples(
    context: RunContext,
    draw: Callable[[Stream], Array],
    indices: range,
    domain: StreamDomain = StreamDomain.FINAL,
) -> np.ndarray:
    """Return the samples with these indices, which are the very ones that estimators average.

    After Ctrl-C, only those that were finished are returned.
    """
    sample_map = SampleMap(context, lambda stream, _: draw(stream), is_long=True)
    field, done = sample_map.layout.fields, 0
    shape = field.shape[sample_map.samples_per_lane > 1 :]
    cure = "ask for fewer, or let expectation() average them without storing any"
    size = len(indices) * math.prod(shape) * field.dtype.itemsize
    checks.fits_in_memory(f"n={len(indices):,} draws", size, cure)
    samples = np.empty((len(indices), *shape), field.dtype)
    for chunk in sample_map.chunks(indices, domain):
        samples[done : done + chunk.shape[-1]] = np.moveaxis(chunk, -1, 0)
        done += chunk.shape[-1]
    return samples[:done]


def has_device_memory(context: RunContext) -> bool:
    return not isinstance(context.backend, HostMemory)


def evaluate(
    backend: Backend, function: Callable[[Array], Array], points: np.ndarray
) -> np.ndarray:
    """Return a traced function's value at each of a few points, in one launch."""
    return PointMap(function, points.shape[1:], points.dtype, backend)(points)


def evaluate_on_host(function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """Return what `evaluate` does, without compiling anything but a graph with long loops."""
    return PointMap(function, points.shape[1:], points.dtype)(points)


class PointMap:
    """This is `evaluate` for repeated use, or `evaluate_on_host` if it is given no back end."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: Shape,
        dtype: np.dtype,
        backend: Backend | None = None,
    ) -> None:
        def trace() -> tuple[routine.Routine, Shape, np.dtype]:
            result = as_node(function(routine.load("points", 0, shape, dtype)))
            stores = [routine.Store("values", 0, result)]
            return routine.Routine("evaluate", stores), result.shape, result.dtype

        applied, self._shape, self._dtype = traced_once(trace)
        if backend is None:
            compiling = backends.probe("cpu") if is_slow_to_interpret(applied.nodes) else ""
            backend = backends.reference() if isinstance(compiling, str) else compiling
        self._backend, self._kernel = backend, StoppableKernel(backend, applied)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        backend, count = self._backend, len(points)
        uploaded = backend.upload(points.reshape(count, math.prod(points.shape[1:])).T)
        values = backend.empty(math.prod(self._shape), count, self._dtype)
        self._kernel.launch(count, {"points": uploaded, "values": values}, {})
        return backend.download(values).T.reshape(count, *self._shape)


@hides_from_traces("_kernel", "_sizer")
class RowMap:
    """`function` takes a row and its number, and gives a tree of traced arrays.

    `lanes` is as for `Routine`: those of the run that it serves, whatever the rows of one call.
    """

    def __init__(
        self,
        name: str,
        context: RunContext,
        function: Callable[[Array, Array], Tree],
        size: int,
        dtype: np.dtype,
        lanes: int | None = None,
    ) -> None:

        def trace() -> tuple[routine.Routine, LaneLayout]:
            number = routine.lane() + routine.parameter("first_row", (), INT64)
            result = function(routine.load("rows", 0, (size,), dtype), number)
            layout = LaneLayout(result)
            return routine.Routine(name, layout.stores("out", result), lanes), layout

        traced, self.layout = traced_once(trace)
        self._context, self._dtype, self._sizer = context, dtype, context.launch_sizer()
        self._kernel = compile_routine(context, traced)

    def __call__(self, rows: np.ndarray, first: int = 0, **parameters: Any) -> Tree:
        """Return the results with the rows last. After Ctrl-C they are not to be used."""
        backend = self._context.backend
        uploaded = backend.upload(np.asarray(rows.T, self._dtype))
        results = self.layout.empty(backend, len(rows))
        for part in self._sizer.lane_ranges(len(rows)):
            arrays = {"rows": uploaded[:, part.start :]} | results.bind("out", part.start)
            self._kernel.launch(len(part), arrays, parameters | {"first_row": first + part.start})
        return results.download()
