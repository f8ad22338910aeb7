"""Applying one traced function in each lane, with no state.

Applying one traced function to each row of a host array, by whatever route it takes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from .. import backends
from ..backends.protocol import Backend, HostMemory
from ..compiler.frontend.tracer import Array, Tracer, as_node
from ..compiler.ir import routine
from ..compiler.ir.graph import INT64
from ..compiler.ir.tree import Tree, map_leaves
from . import checks
from .context import RunContext
from .executor import LaunchSizer
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .random import Stream, StreamDomain, key_for, key_parameter

# The back end writes a row for each element; this much is turned to a row for each draw at a time.
_CHUNK_BYTES, _CHUNKS_IN_A_TASK = 2**22, 4


class SampleMap:
    """Brings what `draw` makes of each sample's stream to the host, with the samples last.

    It is compiled once, for parameters of the shapes and types of `examples`.
    """

    def __init__(
        self,
        job: RunContext,
        draw: Callable[[Stream, dict[str, Array]], Tree],
        examples: Mapping[str, np.ndarray] | None = None,
        *,
        is_long: bool | None = False,
    ) -> None:
        """`is_long` is as for `RunContext.shared`."""
        self._job = job
        index = routine.lane() + routine.parameter("first_index", (), INT64)
        stream = Stream.of_sample(key_parameter(), index, job.dtype)
        drawn = map_leaves(as_node, draw(stream, routine.parameters_like(examples or {})))
        self.layout = LaneLayout(drawn)
        stores = self.layout.stores("draws", map_leaves(Tracer, drawn))
        self._kernel = compile_routine(job, routine.Routine("sample", stores))
        self._pacer, self._shared = LaunchSizer(job), None
        self._shared = job.shared(self, is_long=is_long)

    def chunks(
        self, indices: range, purpose: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> Iterator[Tree]:
        """Consecutive pieces. Ctrl-C cuts them short."""
        size = max(self._job.busy_lanes, _CHUNK_BYTES // self.layout.bytes_per_lane)
        if (shared := self._shared) is not None:
            size = min(_CHUNKS_IN_A_TASK * size, -(-len(indices) // shared.width))
            pieces = [indices[start : start + size] for start in range(0, len(indices), size or 1)]
            calls = ((piece, purpose, parameters) for piece in pieces)
            for piece, found in zip(pieces, shared.in_order("take", calls), strict=False):
                self._job.advance(len(piece))
                yield found
            return
        for start in range(0, len(indices), size):
            table, done = self.in_table(indices[start : start + size], purpose, parameters)
            if not done:
                return
            yield map_leaves(itemgetter((..., slice(done))), table.download())

    def in_table(
        self, indices: range, purpose: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> tuple[LaneTable, int]:
        """The draws in the back end's memory, and how many were made before any Ctrl-C."""
        job, given = self._job, {"key": key_for(self._job.seed, purpose), **(parameters or {})}
        table, done = self.layout.empty(job.backend, len(indices)), 0
        for part in self._pacer.lane_ranges(table.lanes, pauses=True):
            first = {"first_index": indices[part.start]}
            self._kernel.launch(len(part), table.bind("draws", part.start), given | first)
            job.advance(len(part))
            done = part.stop
        return table, done

    def take(
        self, indices: range, purpose: StreamDomain, parameters: Mapping[str, Any] | None = None
    ) -> Tree:
        """All of them at once, for a stage that has nothing to show if it is cut short."""
        chunks = list(self.chunks(indices, purpose, parameters))
        if self._job.interrupted:
            raise KeyboardInterrupt
        return map_leaves(lambda *parts: np.concatenate(parts, axis=-1), *chunks)


def draw_samples(
    job: RunContext,
    draw: Callable[[Stream], Array],
    indices: range,
    purpose: StreamDomain = StreamDomain.FINAL,
) -> np.ndarray:
    """The samples with these indices, which are the very ones that the estimators average.

    After Ctrl-C, those that were finished.
    """
    drawer = SampleMap(job, lambda stream, _: draw(stream), is_long=True)
    field, done = drawer.layout.fields, 0
    cure = "ask for fewer, or let expectation() average them without storing any"
    size = len(indices) * drawer.layout.bytes_per_lane
    checks.fits_in_memory(f"n={len(indices):,} draws", size, cure)
    samples = np.empty((len(indices), *field.shape), field.dtype)
    for chunk in drawer.chunks(indices, purpose):
        samples[done : done + chunk.shape[-1]] = np.moveaxis(chunk, -1, 0)
        done += chunk.shape[-1]
    return samples[:done]


def has_device_memory(job: RunContext) -> bool:
    return not isinstance(job.backend, HostMemory)


def evaluate(
    backend: Backend, function: Callable[[Array], Array], points: np.ndarray
) -> np.ndarray:
    """A traced function's value at each of a few points, in one launch."""
    shape = points.shape[1:]
    node = as_node(function(routine.load("points", 0, shape, points.dtype)))
    kernel = backend.compile(routine.Routine("evaluate", [routine.Store("values", 0, node)]))
    arrays = {
        "points": backend.upload(points.reshape(len(points), math.prod(shape)).T),
        "values": backend.empty(node.size, len(points), node.dtype),
    }
    kernel.launch(len(points), arrays, {})
    return backend.download(arrays["values"]).T.reshape(len(points), *node.shape)


def evaluate_on_host(function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """Like `evaluate`, without compiling anything."""
    return evaluate(backends.reference(), function, points)


class RowMap:
    """`function` takes a row and its number, and gives a tree of traced arrays.

    `lanes` is as for `Routine`: those of the run that it serves, whatever the rows of one call.
    """

    def __init__(
        self,
        name: str,
        job: RunContext,
        function: Callable[[Array, Array], Tree],
        size: int,
        dtype: np.dtype,
        lanes: int | None = None,
    ) -> None:
        number = routine.lane() + routine.parameter("first_row", (), INT64)
        result = function(routine.load("rows", 0, (size,), dtype), number)
        self._job, self._dtype, self._pacer = job, dtype, LaunchSizer(job)
        self.layout = LaneLayout(result)
        self._kernel = compile_routine(
            job, routine.Routine(name, self.layout.stores("out", result), lanes)
        )

    def __call__(self, rows: np.ndarray, first: int = 0, **parameters: Any) -> Tree:
        """The results, with the rows as their last axis. After Ctrl-C they are not to be used."""
        backend = self._job.backend
        given = backend.upload(np.asarray(rows.T, self._dtype))
        results = self.layout.empty(backend, len(rows))
        for part in self._pacer.lane_ranges(len(rows)):
            arrays = {"rows": given[:, part.start :]} | results.bind("out", part.start)
            self._kernel.launch(len(part), arrays, parameters | {"first_row": first + part.start})
        return results.download()
