"""Sharing sweeps among threads."""

import math

import numpy as np

from ...backends.cpu.render import ALIGNMENT
from ...backends.cpu.threads import run_on_threads, thread_count
from ..packing import Packing
from .cpu_graph import graph_kernel
from .cpu_packed import packed_kernel
from .protocol import CompiledSweeper, in_pieces

# What it costs to wake the other threads and wait for them.
_MEETING_CYCLES = 2**18
# Each thread takes several shares of a phase, so that a slow core does not hold up the others.
_SHARES_PER_THREAD, _FEWEST_SHARES = 64, 4
# Threads that write closer together than this slow each other down.
_BYTES_APART = 4096


class CpuSweeper(CompiledSweeper):
    def _tile_width(self) -> int:
        return self._backend.target.width if isinstance(self._storage, Packing) else 1

    def _address(self, array: np.ndarray) -> int:
        return array.ctypes.data

    def _prepare(self) -> None:
        storage, self._threads = self._storage, thread_count()
        self._code = self._backend.load(
            packed_kernel(storage.neighbours, self._method, self._backend.target)
            if isinstance(storage, Packing)
            else graph_kernel()
        )
        size = -(-max(1, self._code.scratch_bytes) // ALIGNMENT) * ALIGNMENT
        self._scratch = self.empty(self._threads, size, np.int8)
        self._work = storage.work * self._tiles * self._tile // storage.strips
        # So many tiles hold only whole lattices, which a thread can take through many sweeps alone.
        self._closed = math.lcm(storage.strips, self._tile) // self._tile
        self._shares_phases = self._is_sharing_quicker()
        if not self._shares_phases and not isinstance(storage, Packing):
            # One thread takes the sites in order, so a whole sweep can be one phase.
            self._colours, self._tables[0] = 1, self.upload(np.array([0, storage.cells], np.int64))
            few = self._tiles // (self._threads * _FEWEST_SHARES)
            self._closed = max(1, min(_BYTES_APART // storage.cells, few))

    def _is_sharing_quicker(self) -> bool:
        """Threads may keep to their own lattices, or share them and meet after each phase."""
        most_tiles = -(-self._tiles // (self._closed * self._threads)) * self._closed
        apart = self._work * min(1, most_tiles / self._tiles)
        return self._work / self._threads + self._colours * _MEETING_CYCLES < apart

    def sweep(self, key: np.ndarray, steps: range, rungs: np.ndarray, totals: np.ndarray) -> None:
        # A kernel remembers there which thresholds it has spread out.
        self._scratch[:, :ALIGNMENT] = -1
        held = (self, self._chances, rungs, totals)
        if self._shares_phases:
            parts = -(-self._threads * _SHARES_PER_THREAD // self._tiles)
            items = self._tiles * parts
            share = max(1, items // (self._threads * _SHARES_PER_THREAD))
            for arguments in in_pieces(self._arguments(key, steps, rungs, totals, parts), 1):
                self._launch(arguments, items, share, self._threads, held)
        else:
            is_brief = self._work * len(steps) < 2 * _MEETING_CYCLES
            threads = 1 if is_brief else min(self._threads, -(-self._tiles // self._closed))
            arguments = self._arguments(key, steps, rungs, totals, 1)
            self._launch(arguments, self._tiles, self._closed, threads, held)

    def _launch(
        self, arguments: np.ndarray, items: int, share: int, threads: int, held: object
    ) -> None:
        next_item = np.zeros(1, np.int64)

        def work(thread: int, _held: object) -> None:
            scratch = self._scratch[thread].ctypes.data
            self._code.run(items, share, arguments.ctypes.data, 0, scratch, next_item.ctypes.data)

        run_on_threads(work, threads, self._threads, held)
