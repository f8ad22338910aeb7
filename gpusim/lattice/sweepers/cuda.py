"""These sweepers launch the Ising kernels in `kernels/`."""

import inspect

import numpy as np

from ...backends.cuda.backend import as_struct
from ...backends.cuda.render import declaration, kernel_file
from ...backends.numba_link import HandWritten, OwnEntry
from ...backends.protocol import LaneArray
from .. import graph
from ..graph import POINTER_TYPES, SITES_PER_BLOCK, build
from ..packing import PLANES, Packing
from .protocol import CompiledSweeper, in_pieces

_WARP, _MOST_THREADS = 32, 512
# With no more cells than this for each thread, a phase is too brief for a launch of its own.
_FEW_CELLS = 8
# The work that one block may do in one launch, which a display's watchdog would otherwise end.
_MOST_SERIAL_WORK = 2**23


def packed_kernel(neighbours: int, method: str) -> HandWritten:
    lines = [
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
            code, pieces = packed_kernel(storage.neighbours, self._method), storage.cells // 2
        else:
            code = self._graph_kernel()
            pieces = int(np.diff(storage.tables[0]).max()) // SITES_PER_BLOCK + 1
        self._function = self._backend.load(code)
        self._threads = min(_MOST_THREADS, -(-pieces * self._tile // _WARP) * _WARP)
        each = -(-pieces * self._tile // self._threads)
        # How many blocks it would take on each tile to keep the device busy.
        wanted = -(-self._backend.busy_lanes // (self._tiles * self._threads))
        is_closed = self._tile % storage.strips == 0 and (each <= _FEW_CELLS or wanted <= 2)
        self._parts = 1 if is_closed else min(each, 2 * wanted)
        serial_work = storage.work // storage.strips * each // (storage.colours * pieces)
        self._most_phases = max(1, _MOST_SERIAL_WORK // max(1, serial_work)) if is_closed else 1

    def _graph_kernel(self) -> HandWritten:
        entry = OwnEntry(build, POINTER_TYPES, inspect.getsource(graph))
        function = self._backend.device_function(entry)
        lines = [declaration(function), f"#define GPUSIM_UPDATE_SITES {function.symbol}"]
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
        calls = ((as_struct(piece),) for piece in in_pieces(arguments, self._most_phases))
        self._backend.run_blocks(self._function, self._tiles * self._parts, self._threads, calls)
