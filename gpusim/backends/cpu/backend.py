"""This back end compiles kernels with LLVM, and launches them over all threads.

A kernel that has run for a while is compiled again, and its results keep their bits. A short loop
body is one long chain of dependent instructions, and vectors twice as wide fill the waits in it. A
long body has other work for them, and would only spill more registers. A loop over rows with inner
loops does better by blocks of rows, which also share their loads and stores.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.frontend.stopwatch import STOPWATCH
from ...compiler.ir.graph import FLOAT64, Node
from ...compiler.ir.routine import Routine
from ...compiler.lowering.lower import lower
from ...compiler.lowering.scalar import Scope
from .. import profiling
from ..cache import KernelCache
from ..numba_link import (
    PYTHON_ENTRY,
    HandWritten,
    Linked,
    NumbaEntry,
    address_of,
    as_array,
    remembered,
)
from ..protocol import (
    ArgumentBlock,
    BackendUnavailable,
    HostMemory,
    describe_arrays,
    note_stopped_lane,
)
from . import jit, operations
from .render import ALIGNMENT, may_never_end, render
from .threads import (
    WatchedLaunch,
    can_hand_over,
    is_called_off,
    on_launching_thread,
    run_on_threads,
    thread_count,
)

# Each thread takes its lanes in several shares, so that a slow core does not hold up the others.
_SHARES_PER_THREAD = 128
# Fewer operations than this take less time than waking another thread.
_LEAST_SHARED_WORK = 2**20

_gains: weakref.WeakKeyDictionary[jit.MachineCode, TuningOptions] = weakref.WeakKeyDictionary()


class CpuBackend(HostMemory):
    name = "cpu"

    def __init__(self) -> None:
        try:
            self.target = target = jit.host_target()
            jit.c_library()
            jit.llvm.check_jit_execution()
        except (OSError, RuntimeError) as error:
            raise BackendUnavailable(f"LLVM cannot run code here ({error})") from error
        self._linked: dict[str, Any] = {}
        self._cache = self._cache_for(target.width, "")
        variants = {target.width: ".blocked", 2 * target.width: ".wide"}
        self._tuned_caches = {n: self._cache_for(n, variant) for n, variant in variants.items()}

    def _cache_for(self, width: int, variant: str) -> KernelCache[jit.MachineCode]:
        target = self.target

        def source(routine: Routine) -> str:
            if isinstance(routine, HandWritten):
                return routine.source()
            blocked = to_block(routine) if variant else ()
            return render(routine, width, target.extension, blocked)

        return KernelCache(
            self.name,
            f"{target.identity} width {width}{variant}",
            f"{variant}.ll",
            source,
            lambda text, _: jit.compile_object(text, target),
            lambda binary: jit.MachineCode(binary, target),
        )

    @property
    def description(self) -> str:
        return f"{self.target.cpu}, {thread_count()} threads, {self.target.width} lanes a vector"

    @property
    def fewest_lanes(self) -> int:
        return thread_count() * self.target.width

    busy_lanes = fewest_lanes

    def compile(self, routine: Routine) -> CpuKernel:
        return CpuKernel(routine, self._cache.get(routine), self.target, self._tuned_caches)

    def load(self, code: HandWritten) -> jit.MachineCode:
        return self._cache.get(code)

    def link(self, external: External) -> Linked:
        entry = NumbaEntry(external)
        function = remembered(self._linked, entry, compile_entry)
        plain = _PlainCalls(external)
        arguments = entry.arguments(function.address, address_of(plain.entry))
        return Linked(external, "by address", (function, plain), arguments, lambda: plain.count)


class CpuKernel:
    """`tuned` has the code for a kernel that has run for a while, by the lanes in its vectors."""

    def __init__(
        self,
        routine: Routine,
        code: jit.MachineCode,
        target: jit.CpuTarget,
        tuned: Mapping[int, KernelCache[jit.MachineCode]],
    ) -> None:
        # The routine holds any linked functions, which must outlive this kernel.
        self._routine, self._code, self._target, self._tuned = routine, code, target, tuned
        self._tuned_code: dict[int, jit.MachineCode] = {}
        self._names = list(routine.arrays)
        self._arguments = ArgumentBlock(routine.arguments)
        self._threads = thread_count()
        has_loop = any(node.op in ("loop", "linked_call") for node in routine.nodes)
        self._work_per_lane = math.inf if has_loop else sum(node.size for node in routine.nodes)
        self._scratch = np.empty(0, np.uint8)
        self._may_never_end = may_never_end(routine)

    def _code_for(self, lanes: int) -> tuple[jit.MachineCode, int]:
        code, width = self._code, self._target.width
        if code.seconds < SECONDS_BEFORE_TUNING:
            return code, width
        if code not in _gains:
            with profiling.compiling():
                _gains[code] = tuning_options(self._routine, self._target.registers)
        fills_wide_vectors = lanes >= FEWEST_WIDE_VECTORS * 2 * width * self._threads
        if _gains[code].from_width and fills_wide_vectors:
            width *= 2
        elif not _gains[code].from_blocks:
            return code, width
        if width not in self._tuned_code:
            self._tuned_code[width] = self._tuned[width].get(self._routine)
        return self._tuned_code[width], width

    def launch(
        self, lanes: int, arrays: Mapping[str, np.ndarray], parameters: Mapping[str, Any]
    ) -> None:
        self._arguments.update(parameters)
        described = describe_arrays(self._names, arrays, lambda array: _address(array[:1]))
        code, width = self._code_for(lanes)
        if len(self._scratch) < (needed := self._threads * code.scratch_bytes + ALIGNMENT):
            self._scratch = np.empty(needed, np.uint8)
        vectors, scratch = -(-lanes // width), self._scratch
        is_brief = self._work_per_lane * lanes < _LEAST_SHARED_WORK
        threads = 1 if is_brief else min(self._threads, vectors)
        share = width * max(1, vectors // (self._threads * _SHARES_PER_THREAD))
        next_lane = np.zeros(1, np.int64)
        first_byte = -_address(scratch) % ALIGNMENT

        def work(thread: int, _held: object) -> None:
            start = _address(scratch) + first_byte + thread * code.scratch_bytes
            words = _address(self._arguments.words)
            code.run(lanes, share, words, _address(described), start, _address(next_lane))

        began = time.perf_counter()
        with profiling.launching(self._routine.name, lanes):
            if self._may_never_end:
                strides = (code.scratch_bytes, 8)
                headers = np.ndarray((threads, 2), np.int64, scratch.data, first_byte, strides)
                self._run_stoppably(work, arrays, headers, next_lane)
            else:
                run_on_threads(work, threads, self._threads, arrays)
        code.seconds += time.perf_counter() - began

    def _run_stoppably(
        self,
        work: Callable[[int, object], None],
        arrays: object,
        headers: np.ndarray,
        next_lane: np.ndarray,
    ) -> None:
        """Each thread's header is a flag that tells it to stop, and the lane that it stopped in."""
        headers[:] = 0, -1
        if not can_hand_over():
            run_on_threads(work, len(headers), self._threads, arrays)
            return

        def call_off() -> None:
            next_lane[0], headers[:, 0] = 2**62, 1
            # A helper that is slow to stop must not share its memory with a later launch.
            self._scratch = np.empty(0, np.uint8)

        try:
            with STOPWATCH:
                WatchedLaunch().run(
                    lambda n: work(n, arrays), len(headers), self._threads, call_off
                )
        except KeyboardInterrupt as interrupt:
            if lanes := [lane for lane in headers[:, 1].tolist() if lane >= 0]:
                note_stopped_lane(interrupt, min(lanes))
            raise


def _address(contiguous: np.ndarray) -> int:
    """Return what `.ctypes.data` does, in a third of the time."""
    if contiguous.size and contiguous.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(contiguous.data))
    return contiguous.ctypes.data


def compile_entry(entry: NumbaEntry) -> Any:
    # Imported only now, since numba takes longer to import than most runs take.
    from . import numba_entry

    return numba_entry.compile_entry(entry)


class _PlainCalls:
    """Where compiled code fails, or might differ from Python, the function itself is called."""

    def __init__(self, external: External) -> None:
        self._external, self.count = external, 0
        self.entry = PYTHON_ENTRY(self._call)

    def _call(self, point: Any, result: Any) -> int:
        external, values = self._external, []
        points = as_array(point, (1, *external.point_shape)).copy()

        def task() -> None:
            self.count += 1
            # The engine finds the NaN that is left, and raises the exception by calling it again.
            with contextlib.suppress(Exception):
                values.append(external(points, np.ones(1, bool))[0])

        if not is_called_off():
            on_launching_thread(task)
        if values:
            as_array(result, external.result_shape)[...] = values[0]
        return 0


# The second compilation takes about this long, so a kernel first has to run for as much.
SECONDS_BEFORE_TUNING = 0.2
# With fewer wide vectors for each thread, the last would leave too many lanes or threads idle.
FEWEST_WIDE_VECTORS = 4
# In operations on doubles, with 32 registers, and in bytes for a lane; from timing many models.
_LONGEST_BODY, _LONG_OPERATION, _MOST_MEMORY = 440, 20, 2**14


class TuningOptions(NamedTuple):
    from_width: bool
    from_blocks: bool


def tuning_options(routine: Routine, registers: int) -> TuningOptions:
    if any(node.op == "linked_call" for node in routine.nodes):
        return TuningOptions(False, False)
    body, buffers = lower(routine)
    memory = sum(buffer.size * buffer.dtype.itemsize for buffer in buffers)
    longest = max(map(_length, body.loops()), default=_length(body))
    blocked = _to_block(body)
    # A block of doubles has no registers to spare.
    is_crowded = any(node.dtype == FLOAT64 for node in blocked)
    is_small = longest <= _LONGEST_BODY * registers / 32 and memory <= _MOST_MEMORY
    return TuningOptions(is_small and not is_crowded, bool(blocked))


def to_block(routine: Routine) -> set[Node]:
    return _to_block(lower(routine).body)


def _to_block(body: Scope) -> set[Node]:
    def is_worthwhile(loop: Scope) -> bool:
        inner = list(loop.loops())
        is_short = sum(map(_length, [loop, *inner])) <= _LONGEST_BODY
        return is_short and any(each.repeats > loop.repeats for each in inner)

    return {loop.for_rows_of for loop in body.loops() if loop.for_rows_of and is_worthwhile(loop)}


def _length(scope: Scope) -> float:
    computed = [v for v in scope.values if v.varying and v.op not in ("read", "pick")]
    lengths = [_LONG_OPERATION if operations.is_long(v.op) else 1 for v in computed]
    return sum(n * v.dtype.itemsize / 8 for n, v in zip(lengths, computed, strict=True))
