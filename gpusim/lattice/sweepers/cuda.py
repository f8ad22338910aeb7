"""These sweepers launch the Ising kernels in `kernels/`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends.cuda.backend import LaunchShape, as_struct
from ...backends.cuda.render import (
    BLOCK_THREADS,
    declaration,
    kernel_file,
    lane_function,
    split_arguments,
)
from ...backends.numba_link import HandWritten, OwnEntry
from ...backends.protocol import ArgumentBlock, LaneArray, describe_arrays
from ...compiler.ir.routine import Routine
from .. import graph
from ..graph import POINTER_TYPES, SITES_PER_BLOCK, build
from ..packing import PLANES, Packing
from .protocol import KERNEL_NAME, CompiledSweeper, ExchangeCall, in_pieces

_WARP, _MOST_THREADS = 32, 512
# With no more cells than this for each thread, a phase is too brief for a launch of its own.
_FEW_CELLS = 8
# The work that one block may do in one launch, which a display's watchdog would otherwise end.
_MOST_SERIAL_WORK = 2**23
# With more cells of each colour for a thread from one exchange to the next, it is better to have a
# block for each tile and a launch for each exchange.
_MOST_CELLS_BETWEEN_EXCHANGES = 32


def packed_kernel(neighbours: int, method: str, preamble: str = "") -> HandWritten:
    lines = [
        preamble,
        f"#define GPUSIM_NEIGHBOURS {neighbours}",
        f"#define GPUSIM_METROPOLIS {int(method == 'metropolis')}",
    ]
    source = "\n".join([*lines, kernel_file("ising.cuh"), kernel_file("ising_packed.cu")])
    return HandWritten("ising_packed", source, lambda: source)


class CudaSweeper(CompiledSweeper):
    def _tile_width(self) -> int:
        if isinstance(self._storage, Packing):
            return _WARP
        return min(_WARP, 1 << (self._lattices - 1).bit_length())

    def _address(self, array: LaneArray) -> int:
        return array.data.ptr

    def _prepare(self) -> None:
        storage = self._storage
        if isinstance(storage, Packing):
            pieces = storage.cells // 2
        else:
            pieces = int(np.diff(storage.tables[0]).max()) // SITES_PER_BLOCK + 1
        self._function = self._loaded()
        self._threads = min(_MOST_THREADS, -(-pieces * self._tile // _WARP) * _WARP)
        each = -(-pieces * self._tile // self._threads)
        # How many blocks it would take on each tile to keep the device busy.
        wanted = -(-self._backend.busy_lanes // (self._tiles * self._threads))
        is_closed = self._tile % storage.strips == 0 and (each <= _FEW_CELLS or wanted <= 2)
        if not is_closed and self._tiles * each * BLOCK_THREADS < self._backend.fewest_lanes:
            # Smaller blocks put the same threads on more multiprocessors.
            self._threads = self._backend.block_threads(self._tiles * pieces * self._tile)
            each = wanted = -(-pieces * self._tile // self._threads)
        self._parts = 1 if is_closed else min(each, 2 * wanted)
        serial_work = storage.work // storage.strips * each // (storage.colours * pieces)
        self._most_phases = max(1, _MOST_SERIAL_WORK // max(1, serial_work)) if is_closed else 1
        self._cells_each = each if is_closed else math.inf

    def _loaded(self, preamble: str = "") -> Any:
        if isinstance(self._storage, Packing):
            code = packed_kernel(self._storage.neighbours, self._method, preamble)
        else:
            code = self._graph_kernel(preamble)
        return self._backend.load(code).function

    def _graph_kernel(self, preamble: str) -> HandWritten:
        entry = OwnEntry(build, POINTER_TYPES, inspect.getsource(graph))
        function = self._backend.device_function(entry)
        lines = [preamble, declaration(function), f"#define GPUSIM_UPDATE_SITES {function.symbol}"]
        source = "\n".join([*lines, kernel_file("ising.cuh"), kernel_file("ising_graph.cu")])
        return HandWritten("ising_graph", source, lambda: source, [function])

    def clear(self, array: LaneArray) -> None:
        self._backend.clear(array)

    def set_betas(self, betas: np.ndarray) -> None:
        if not isinstance(self._storage, Packing):
            return super().set_betas(betas)
        # Each bit of a term becomes a word of ones or zeros, with axes (beta, block, term, plane).
        chances = self._storage.chances(betas, self._method).reshape(len(betas), 2, -1, 1)
        bits = np.arange(PLANES, dtype=np.uint32)[::-1].reshape(-1, 1, 4)
        planes, rests = -(chances[:, :1] >> bits & 1), chances[:, 1:].repeat(4, axis=-1)
        self._chances = self.upload(np.concatenate([planes, rests], axis=1))

    def sweep(self, key: np.ndarray, steps: range, rungs: LaneArray, totals: LaneArray) -> None:
        arguments = self._arguments(key, steps, rungs, totals, self._parts)
        calls = [
            (as_struct(piece), np.int64(0)) for piece in in_pieces(arguments, self._most_phases)
        ]
        shape = LaunchShape(KERNEL_NAME, self._live_lanes, self._tiles * self._parts, self._threads)
        self._backend.run_blocks(self._function, shape, calls)

    def exchanging_sweep(
        self, make_routine: Callable[[], Routine], interval: int
    ) -> Callable[[np.ndarray, range, LaneArray, LaneArray, ExchangeCall], None] | None:
        # Tiles that are a whole rung apart hold the same replicas.
        blocks, rest = divmod(self._replicas * self._storage.strips, self._tile)
        blocks = 1 if rest else blocks
        turns = self._tiles // blocks
        most_phases = self._most_phases // turns // self._colours * self._colours
        if turns * self._cells_each * interval > _MOST_CELLS_BETWEEN_EXCHANGES or not most_phases:
            return None
        if (source := lane_function(routine := make_routine())) is None:
            return None
        function = self._loaded(f"#define GPUSIM_EXCHANGES\n{source}")
        small = ArgumentBlock(split_arguments(routine)[0])
        shape = LaunchShape(KERNEL_NAME, self._live_lanes, blocks, self._threads)

        def sweep(
            key: np.ndarray, steps: range, rungs: LaneArray, totals: LaneArray, call: ExchangeCall
        ) -> None:
            small.update(call.parameters)
            arrays = describe_arrays(list(routine.arrays), call.arrays, self._address).ravel()
            sizes = np.array([interval, blocks], np.uint64)
            exchanges = as_struct(np.concatenate([sizes, arrays, small.words]))
            pieces = in_pieces(self._arguments(key, steps, rungs, totals, 1), most_phases)
            self._backend.run_blocks(function, shape, [(as_struct(p), exchanges) for p in pieces])

        return sweep
