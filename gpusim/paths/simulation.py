"""`simulate` and `brownian` return paths, whole or in chunks, on the host or on the device.

To pass through given points, a free Brownian path is drawn, and its misses there are interpolated
and taken away. What such a path does between two times, less that straight line, is independent of
its values at them.
"""

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..compiler import Array, Shape, as_tracer, rows_at
from ..dist.base import KernelView
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import SampleMap, draw_samples, has_device_memory
from ..engine.random import Stream, StreamDomain, derived_seed
from .distribution import Paths
from .gaussian import Brownian
from .problem import step_rounding_warnings
from .process import Process, checked_process
from .time_stepping import TimeGrid, checked_times


@falling_back
def simulate(
    process: Process,
    times: Any,
    paths: int,
    *,
    substeps: int = 1,
    construction: str = "increments",
    chunk: int | None = None,
    on_device: bool = False,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Any:
    """Draw paths of a process, as an array of shape `(paths, len(times), *process.shape)`.

    For one seed, more paths only add rows, and they are those that `path_expectation` averages.
    A path that blows up raises an error that gives its time.

    Args:
        process: An object from `gpusim.processes`.
        times: Increasing times. A path starts at time 0, which need not be among them.
        paths: How many to draw.
        substeps: How many equal steps to take from each time to the next.
        construction: How the noise is built: "increments", "bridge" or "pca". All give one law.
        chunk: Return an iterator of arrays, each with at most this many of the paths.
        on_device: Leave the paths on the GPU, as a CuPy array.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    grid = TimeGrid.of(times, substeps)
    shape = (len(grid.times), *checked_process(process).shape)
    delivery = Delivery(context, paths, shape, chunk, on_device)
    process = process._compiled(context, grid)
    context.warn_of(*step_rounding_warnings(context, process, grid))
    return delivery.of(Paths(process, grid, construction))


@falling_back
def brownian(
    times: Any,
    paths: int,
    *,
    dimensions: int | None = None,
    correlation: Any = None,
    end: Any = None,
    through: Any = None,
    construction: str = "increments",
    chunk: int | None = None,
    on_device: bool = False,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Any:
    """Draw standard Brownian paths from 0, as an array of shape `(paths, len(times))`.

    With `dimensions` or `correlation`, there is a last axis for the components. Wiener (1923),
    "Differential space"; Levy (1948), "Processus stochastiques et mouvement brownien".

    Args:
        times: Increasing times. A path starts at time 0, which need not be among them.
        paths: How many to draw.
        dimensions: The number of components, which a correlation matrix also gives.
        correlation: A matrix, or one number for every pair of components.
        end: The value at the last time, which makes each path a Brownian bridge.
        through: A pair `(times, values)` that paths must pass through. The values are shared, or
            have a row for each path. Given coarse paths, this fills in the finer `times`.
        construction: "increments", "bridge" (by midpoints) or "pca". All give one law.
        chunk: Return an iterator of arrays, each with at most this many of the paths.
        on_device: Leave the paths on the GPU, as a CuPy array.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, grid = RunContext(seed, backend, dtype, progress, client=client), TimeGrid.of(times)
    shape = () if dimensions is None else checks.count("dimensions", dimensions, most=2**20)
    process = Brownian(np.zeros(shape), correlation=correlation)
    delivery = Delivery(context, paths, (len(grid.times), *process.shape), chunk, on_device)
    if end is not None:
        if through is not None:
            raise ValueError("give end or through, not both; through can hold the last time too")
        if (value := checks.finite_array("end", end)).shape not in ((), process.shape):
            raise ValueError(
                f"end must be one number or have shape {process.shape}, not {value.shape}; to give "
                "each path its own, use through"
            )
        through = grid.times[-1:], np.broadcast_to(value, (1, *process.shape))
    if through is None:
        return delivery.of(Paths(process, grid, construction))
    pins = Pins(grid, through, process.shape, delivery.count)
    context.seed = derived_seed(context.seed, *pins.labels)
    return delivery.of(Paths(process, pins.grid, construction), pins.applied)


_CURES = "take them in pieces with chunk=, or let path_expectation() average them and store none"


class Delivery:
    """It refuses what cannot be delivered before any work is done."""

    def __init__(
        self, context: RunContext, count: Any, shape: Shape, chunk: Any, on_device: Any
    ) -> None:
        self._context = context
        self.count = checks.count("paths", count, least=0)
        self._shape = shape
        self._chunk = None if chunk is None else checks.count("chunk", chunk)
        self._on_device = checks.flag("on_device", on_device)
        if self._on_device and context.cluster is not None:
            raise ValueError("on_device=True leaves paths on this process's GPU; leave out client")
        if self._on_device and not has_device_memory(context):
            raise ValueError(
                f"on_device=True needs a GPU, and the back end is {context.backend.name!r}, whose "
                "arrays are NumPy's; leave it out"
            )
        held = min(self.count, self._chunk or self.count)
        self._what = f"{held:,} paths of shape {shape}"
        if not self._on_device:
            cure = _CURES if chunk is None else "make chunk smaller"
            needed = held * math.prod(shape) * context.dtype.itemsize
            checks.fits_in_memory(self._what, needed, cure)

    def of(self, source: Paths, finish: Callable[[Array, Stream], Array] | None = None) -> Any:
        """Return an array or an iterator of them. `finish` turns a path into the one wanted."""

        def draw(stream: Stream, _: dict) -> tuple[Array, Array]:
            path = KernelView(source).draw(stream)
            return path if finish is None else finish(path, stream), source._sound_times(path)

        self._source, self._sample_map = source, SampleMap(self._context, draw, is_long=True)
        return self._piece(range(self.count)) if self._chunk is None else self._pieces(self._chunk)

    def _pieces(self, size: int) -> Iterator[Any]:
        for start in range(0, self.count, size):
            if (piece := self._piece(range(start, min(start + size, self.count)))).shape[0]:
                yield piece
            if self._context.interrupted:
                return

    def _piece(self, indices: range) -> Any:
        with self._context.running(len(indices), "paths"):
            paths = self._left_on_device(indices) if self._on_device else self._on_host(indices)
        if self._context.interrupted:
            self._context.warn_if_cut_short(indices.start + paths.shape[0], self.count, "paths")
        return paths

    def _on_host(self, indices: range) -> np.ndarray:
        paths, done = np.empty((len(indices), *self._shape), self._context.dtype), 0
        for values, sound_times in self._sample_map.chunks(indices, StreamDomain.FINAL):
            self._check(indices.start + done, sound_times)
            paths[done : done + len(sound_times)] = np.moveaxis(values, -1, 0)
            done += len(sound_times)
        return paths[:done]

    def _left_on_device(self, indices: range) -> Any:
        """Return a view of the lanes' own array, in which neighbouring paths lie side by side."""
        try:
            table, done = self._sample_map.in_table(indices, StreamDomain.FINAL)
        except MemoryError as error:
            raise ValueError(f"the device has no room for {self._what}; {_CURES}") from error
        self._check(indices.start, table.download(lambda fields: fields[1])[:done])
        lanes_last = table.arrays[self._context.dtype].reshape(*self._shape, table.lanes)
        return lanes_last.transpose(len(self._shape), *range(len(self._shape)))[:done]

    def _check(self, first: int, sound_times: np.ndarray) -> None:
        if len(broken := np.flatnonzero(sound_times < self._source.shape[0])):
            index = first + int(broken[0])
            # Drawn again on the host, it raises any exception that a user's function met in it.
            draw = KernelView(self._source).draw
            draw_samples(self._context.on_host(), draw, range(index, index + 1))
            which = f"path {index} of seed {self._context.seed}"
            raise self._source._blow_up(which, sound_times[broken[0]], self._context.dtype)


# Times this near, for their size, are one time that two grids have rounded differently.
_SAME_TIME = 1e-13


class Pins:
    def __init__(self, grid: TimeGrid, through: Any, shape: Shape, count: int) -> None:
        """There are `count` paths, whose values have this shape."""
        if not isinstance(through, tuple | list) or len(through) != 2:
            raise TypeError("through must be a pair: some times, and the values at those times")
        pinned = _snapped(checked_times("the times in through", through[0]), grid.times)
        values = checks.finite_array("the values in through", through[1])
        if values.shape not in (shared := (len(pinned), *shape), (count, *shared)):
            raise ValueError(
                f"the values in through must have shape {shared}, or {(count, *shared)} to give "
                f"each path its own, not {values.shape}; check paths and dimensions"
            )
        values = values.reshape(-1, *shared)
        if pinned[0] == 0 and values[:, 0].any():
            raise ValueError("the values in through must be 0 at time 0, where a path starts")
        if pinned[0] > 0:
            pinned, values = np.append(0.0, pinned), np.insert(values, 0, 0.0, axis=1)
        self._times, self._pinned, self._values = grid.times, pinned, values
        self.grid = TimeGrid.of(np.union1d(grid.times, pinned))

    @property
    def labels(self) -> tuple[int, ...]:
        """Return labels for a seed, since refining a path must not reuse its own numbers."""
        return zlib.crc32(self._times.tobytes()), zlib.crc32(self._pinned.tobytes())

    def applied(self, free: Array, stream: Stream) -> Array:
        """Return the pinned path at the wanted times, from a free one on `self.grid`."""
        times, pinned = self._times, self._pinned
        if len(self._values) > 1:
            values = rows_at(self._values, stream.sample_index, stream.dtype)
        else:
            values = as_tracer(self._values[0]).astype(stream.dtype)
        left = np.searchsorted(pinned, times, "right") - 1
        right = np.minimum(left + 1, len(pinned) - 1)
        gaps = np.where(right > left, pinned[right] - pinned[left], np.inf)
        shares = ((times - pinned[left]) / gaps).reshape(-1, *[1] * (free.ndim - 1))
        wanted = (times, pinned[left], pinned[right])
        here, before, after = (free[np.searchsorted(self.grid.times, each)] for each in wanted)
        # At a pin the bracket is exactly zero, so the given value comes through to the bit.
        miss = (values[right] - values[left]) - (after - before)
        return values[left] + ((here - before) + shares * miss)


def _snapped(pinned: np.ndarray, times: np.ndarray) -> np.ndarray:
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, pinned)]
    return np.where(np.abs(nearest - pinned) <= _SAME_TIME * pinned, nearest, pinned)
