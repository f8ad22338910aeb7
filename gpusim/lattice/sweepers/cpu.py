"""Threads share the sweeps on `cpu`, where numba compiles the kernel for a general graph.

That goes through the back end's cache, so only the first process ever has to import numba.
"""

import functools
import inspect
import math

import numpy as np

from ...backends import profiling
from ...backends.cpu import jit
from ...backends.cpu.render import ALIGNMENT
from ...backends.cpu.threads import run_on_threads, thread_count
from ...backends.numba_link import HandWritten, failing_as_cannot_link
from ...compiler import INT64
from .. import graph
from ..graph import POINTER_TYPES, SITES_PER_BLOCK, build
from ..packing import Packing
from .cpu_frame import Frame
from .cpu_packed import packed_kernel
from .protocol import KERNEL_NAME, CompiledSweeper, in_pieces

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

        with profiling.launching(KERNEL_NAME, self._live_lanes):
            run_on_threads(work, threads, self._threads, held)


_SYMBOL = "update_sites"


@functools.cache
def graph_kernel() -> HandWritten:
    caller = _caller()
    identity = caller + inspect.getsource(graph) + inspect.getsource(_joined)
    return HandWritten("ising_graph", identity, lambda: _joined(caller))


def _caller() -> str:
    frame = Frame(1)
    function = frame.function
    low, high = (
        function.load(function.offset(frame.table(0), "i64", frame.colour + end), INT64)
        for end in (0, 1)
    )
    start, stop = (low + end for end in frame.piece(high - low))
    task = [
        *(start, stop, start.binary("quotient", SITES_PER_BLOCK), start.like(1)),
        *(frame.number("tile"), frame.about("stream"), frame.step, frame.number("is_metropolis")),
        # The totals.
        *[start.like(0)] * 3,
    ]
    memory = function.allocate("i64", len(task))
    places = [function.offset(memory, "i64", number) for number in range(len(task))]
    for value, place in zip(task, places, strict=True):
        function.store(value, place)
    spins = function.offset(frame.pointer("spins"), "i8", frame.tile * frame.number("cells"))
    rate = function.offset(frame.pointer("chances"), "double", frame.rung)
    # numba's functions take two pointers first, for their result and for an exception.
    passed = [function.allocate("i64"), function.allocate("i64"), memory, frame.key(), spins, rate]
    passed += [*map(frame.table, range(1, 5)), places[-3]]
    function.call(_SYMBOL, "i32", passed, ["ptr"] * len(passed))
    frame.add_totals([function.load(place, INT64) for place in places[-3:]])
    return frame.text()


def _joined(caller: str) -> str:
    import numba

    pointers = [numba.types.CPointer(numba.from_dtype(dtype)) for dtype in POINTER_TYPES]
    with failing_as_cannot_link():
        function = build(numba.njit(forceinline=True))
        compiled = numba.cfunc(numba.int32(*pointers), error_model="numpy")(function)
    llvm, context = jit.llvm, jit.llvm.create_context()
    module = jit.parsed(compiled.inspect_llvm(), context)
    # The C wrapper could report an exception through numba's runtime, which may not be loaded.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = _SYMBOL
    module.link_in(jit.parsed(caller, context))
    for value in [*module.functions, *module.global_variables]:
        if not value.is_declaration and value.name not in ("run", "scratch_bytes"):
            value.linkage = "internal"
    passes, machine = llvm.create_new_module_pass_manager(), jit.host_target().machine()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2)))
    return str(module)
