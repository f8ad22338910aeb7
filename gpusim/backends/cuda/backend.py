"""CuPy loads and launches the kernels. Every call into CuPy is in this file."""

import contextlib
import hashlib
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.frontend.stopwatch import STOPWATCH
from ...compiler.ir.graph import Store
from ...compiler.ir.routine import Routine, lane
from ...compiler.lowering.reductions import WARP, is_by_column
from .. import numba_link, profiling
from ..cache import KernelCache
from ..numba_link import CannotLink, HandWritten, Linked, NumbaEntry
from ..protocol import ArgumentBlock, Arrival, DeviceOutOfMemory, LaneArray, describe_arrays
from . import nvrtc
from . import render as cuda_source
from .arrangement import WarpLayout, arranged
from .nvrtc import DeviceFunction, compile_entry, link
from .render import BLOCK_THREADS, ENTRY_POINT, kernel_file

_BUSY_THREADS_PER_PROCESSOR = 1024
# A launch is seen to have ended within this share of its time, or this many seconds.
_SHARE_ASLEEP, _LONGEST_SLEEP = 0.01, 0.05
# The lanes' large arrays may take this share of the device's memory. More lanes then take turns.
_WORKSPACE_SHARE = 0.25
# Floats are twice as quick as doubles on cards for data centres, and 32 or 64 times on others.
_SLOW_DOUBLES = 8
_HEADER_BYTES = 8
_NO_ADDRESS: Any = np.uint64(0)


class LoadedKernel(NamedTuple):
    # CuPy unloads its module once nothing holds this.
    function: Any
    # Each warp needs this much global memory.
    workspace_bytes: int


class LaunchShape(NamedTuple):
    name: str
    lanes: int
    blocks: int
    threads: int


class CudaBackend:
    """This back end runs on the device that was current when it was opened.

    It only allocates, slices and copies whole arrays, so CuPy never has to compile anything.
    """

    name = "cuda"

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._device_number = cupy.cuda.runtime.getDevice()
        properties = cupy.cuda.runtime.getDeviceProperties(self._device_number)
        self._architecture = nvrtc.architecture_for(10 * properties["major"] + properties["minor"])
        compiler = f"{self._architecture}, NVRTC {nvrtc.version()}"
        self.description = f"{properties['name'].decode(errors='replace')}, {compiler}"
        self._multiprocessors = properties["multiProcessorCount"]
        self._memory_bytes = properties["totalGlobalMem"]
        self.fewest_lanes = self._multiprocessors * BLOCK_THREADS
        self.busy_lanes = self._multiprocessors * _BUSY_THREADS_PER_PROCESSOR
        ratio = self._device().attributes.get("SingleToDoublePrecisionPerfRatio", 1)
        self.has_slow_doubles = ratio >= _SLOW_DOUBLES
        with self._device():
            self._copying = cupy.cuda.Stream(non_blocking=True)
        target = "\n".join((compiler, *cuda_source.hand_written(), kernel_file("draws.cuh")))
        self._linked: dict[str, Any] = {}
        self._cache = KernelCache(
            self.name, target, ".cu", cuda_source.render, self._compile, self._load
        )
        self._try_a_launch()

    def _try_a_launch(self) -> None:
        """A driver that is too old for the compiler shows only when a kernel is loaded."""
        numbers = self.empty(1, 2, np.dtype(np.int64))
        routine = Routine("probe", [Store("numbers", 0, (lane() + 1).node)])
        self.compile(routine).launch(2, {"numbers": numbers}, {})
        if self.download(numbers).tolist() != [[1, 2]]:
            raise RuntimeError("a trial kernel gave the wrong result")

    @property
    def device_count(self) -> int:
        return self._cupy.cuda.runtime.getDeviceCount()

    def _device(self) -> Any:
        return self._cupy.cuda.Device(self._device_number)

    def device_function(self, entry: NumbaEntry) -> DeviceFunction:
        if not self._architecture.startswith("sm_"):
            raise CannotLink("the device is newer than the compiler")
        with self._device():
            return numba_link.remembered(self._linked, entry, self._compile_entry)

    def link(self, external: External) -> Linked:
        entry = NumbaEntry(external)
        function = self.device_function(entry)
        key = hashlib.sha256(function.ltoir).hexdigest()
        return Linked(external, key, function, entry.arguments(0, 0))

    def _compile_entry(self, entry: NumbaEntry) -> DeviceFunction:
        return compile_entry(entry, self._architecture)

    def _compile(self, source: str, routine: Routine) -> bytes:
        header = cuda_source.workspace_bytes(source).to_bytes(_HEADER_BYTES, "little")
        return header + self._machine_code(source, routine)

    def _machine_code(self, source: str, routine: Routine) -> bytes:
        if functions := cuda_source.device_functions(routine):
            with numba_link.failing_as_cannot_link():
                kernel = nvrtc.compile_to_link(source, self._architecture)
                return link(kernel, functions, self._architecture)
        compiled = nvrtc.compile_kernel(source, self._architecture)
        return compiled.cubin or compiled.ptx

    def _load(self, binary: bytes) -> LoadedKernel:
        # A `RawModule` would never be unloaded, since CuPy remembers each of those.
        with self._device():
            module = self._cupy.cuda.Module()
            module.load(binary[_HEADER_BYTES:])
            function = module.get_function(ENTRY_POINT)
        return LoadedKernel(function, int.from_bytes(binary[:_HEADER_BYTES], "little"))

    def compile(self, routine: Routine) -> "CudaKernel":
        routine = arranged(routine)
        return CudaKernel(self, routine, self._cache.get(routine))

    def load(self, code: HandWritten) -> LoadedKernel:
        return self._cache.get(code)

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> LaneArray:
        with self._device():
            try:
                return self._cupy.empty((rows, lanes), dtype)
            except MemoryError:
                free, whole = self._device().mem_info
        wanted = rows * lanes * dtype.itemsize
        raise DeviceOutOfMemory(
            f"the GPU is out of memory: it was asked for {wanted / 1e6:,.1f} MB more, and has "
            f"{free / 1e6:,.1f} MB free of {whole / 1e6:,.0f}"
        )

    def workspace(self, warps: int, each: int) -> LaneArray:
        """Return a row of so many bytes for each of these warps, or for as many as fit."""
        warps = max(1, min(warps, int(_WORKSPACE_SHARE * self._memory_bytes) // each))
        while warps > 1:
            with contextlib.suppress(DeviceOutOfMemory):
                return self.empty(warps, each, np.dtype(np.uint8))
            warps //= 2
        return self.empty(1, each, np.dtype(np.uint8))

    def upload(self, host: np.ndarray) -> LaneArray:
        array = self.stage(host)
        self.overwrite(array, host)
        return array

    def overwrite(self, array: LaneArray, host: np.ndarray) -> None:
        # The driver has read memory that is not pinned by the time that it returns.
        with self._device():
            array.set(np.ascontiguousarray(host))
        profiling.note_copy(host.nbytes)

    def clear(self, array: LaneArray) -> None:
        """Set a contiguous array to zero, ahead of later launches."""
        with self._device():
            array.data.memset_async(0, array.nbytes)

    def download(self, array: LaneArray) -> np.ndarray:
        profiling.note_copy(array.nbytes)
        # Without `out`, a machine with unified memory gives a view and not a copy.
        with self._device():
            return array.get(out=np.empty(array.shape, array.dtype))

    def stage(self, host: np.ndarray) -> LaneArray:
        return self.empty(host.shape[0], host.shape[1], host.dtype)

    def deliver(self, staged: LaneArray, host: np.ndarray) -> Arrival:
        """Copy to pinned memory on a stream of its own, so that later launches run meanwhile."""
        profiling.note_copy(host.nbytes)
        with self._device():
            memory = self._cupy.cuda.alloc_pinned_memory(host.nbytes)
            pinned = np.frombuffer(memory, host.dtype, host.size).reshape(host.shape)
            self._copying.wait_event(self._cupy.cuda.get_current_stream().record())
            staged.get(stream=self._copying, out=pinned, blocking=False)
            copied = self._copying.record()

        def arrive() -> None:
            copied.synchronize()
            host[...] = pinned

        # Even if the call is abandoned, neither end may go to other work until the copy is over.
        weakref.finalize(arrive, _release, copied, staged, pinned).atexit = False
        return arrive

    def wait(self) -> None:
        with self._device():
            self._cupy.cuda.get_current_stream().synchronize()

    def block_threads(self, threads: int) -> int:
        """Return the size of block that puts these threads on the most multiprocessors."""
        size = BLOCK_THREADS
        while size > WARP and threads < size * self._multiprocessors:
            size //= 2
        return size

    @contextlib.contextmanager
    def _launching(self, shape: LaunchShape, launches: int) -> Iterator[None]:
        grid, is_timed = (
            profiling.Grid(shape.blocks, self._multiprocessors),
            profiling.is_profiling(),
        )
        with self._device(), profiling.launching(shape.name, shape.lanes, launches, grid):
            yield
            if is_timed:
                self.wait()

    def run_blocks(self, function: Any, shape: LaunchShape, calls: Sequence[tuple]) -> None:
        """Launch once for each tuple of arguments, in order."""
        with self._launching(shape, len(calls)):
            for arguments in calls:
                function((shape.blocks,), (shape.threads,), arguments)

    def stop_word(self) -> np.ndarray:
        """Return a word of pinned memory, which a kernel reads at the host's own address."""
        with self._device():
            word = np.frombuffer(self._cupy.cuda.alloc_pinned_memory(8), np.int32, 1)
        word[0] = 0
        return word

    def run_until_stopped(
        self, function: Any, shape: LaunchShape, arguments: tuple, stop: np.ndarray
    ) -> None:
        """Launch, and poll in place of a wait, during which Python would handle no signal."""
        with self._launching(shape, 1), STOPWATCH:
            stream, began = self._cupy.cuda.get_current_stream(), time.monotonic()
            try:
                stop[0] = 0
                function((shape.blocks,), (shape.threads,), arguments)
                while not stream.done:
                    time.sleep(min(_SHARE_ASLEEP * (time.monotonic() - began), _LONGEST_SLEEP))
            finally:
                stop[0] = 1
                stream.synchronize()


def _release(copied: Any, *_ends: Any) -> None:
    copied.synchronize()


class CudaKernel:
    def __init__(self, backend: CudaBackend, routine: Routine, loaded: LoadedKernel) -> None:
        self._backend, self._loaded, self._name = backend, loaded, routine.name
        self._names = list(routine.arrays)
        self._lane_threads = WARP if isinstance(routine, WarpLayout) else 1
        small, bulk = cuda_source.split_arguments(routine)
        by_column = set(filter(is_by_column, bulk)) if isinstance(routine, WarpLayout) else ()
        self._small, self._bulk = ArgumentBlock(small), ArgumentBlock(bulk, by_column)
        self._bulk_on_device = backend.upload(self._bulk.words[None]) if bulk else _NO_ADDRESS
        self._stop = backend.stop_word() if cuda_source.may_never_end(routine) else None

    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        # CuPy would run a grid of no blocks as one block.
        if lanes == 0:
            return
        if self._stop is not None:
            parameters = {**parameters, cuda_source.STOP_ADDRESS.attr: self._stop.ctypes.data}
        self._small.update(parameters)
        self._update_bulk(parameters)
        described = describe_arrays(self._names, arrays, lambda array: array.data.ptr)
        by_value = (as_struct(described), as_struct(self._small.words))
        workspace, at_once = _NO_ADDRESS, lanes
        if each := self._loaded.workspace_bytes:
            workspace = self._backend.workspace(-(-lanes * self._lane_threads // WARP), each)
            at_once = workspace.shape[0] * WARP // self._lane_threads
        for first in range(0, lanes, at_once):
            some = range(first, min(first + at_once, lanes))
            self._run(some, (*by_value, self._bulk_on_device, workspace))

    def _run(self, lanes: range, others: tuple) -> None:
        backend, function = self._backend, self._loaded.function
        threads = len(lanes) * self._lane_threads
        size = WARP if self._lane_threads > 1 else backend.block_threads(threads)
        shape = LaunchShape(self._name, len(lanes), -(-threads // size), size)
        arguments = (np.int64(lanes.start), np.int64(lanes.stop), *others)
        if self._stop is None:
            backend.run_blocks(function, shape, [arguments])
        else:
            backend.run_until_stopped(function, shape, arguments, self._stop)

    def _update_bulk(self, parameters: Mapping[str, Any]) -> None:
        """Send the parameters that have changed, and none of the data between them.

        Those that lie side by side go in one copy.
        """
        words = self._bulk.words
        sent = [(at, words[at].copy()) for at in self._bulk.parameter_words]
        self._bulk.update(parameters)
        for at, old in sent:
            if len(changed := np.flatnonzero(words[at] != old)):
                span = slice(at.start + changed[0], at.start + changed[-1] + 1)
                self._backend.overwrite(self._bulk_on_device[:, span], words[None, span])


def as_struct(words: np.ndarray) -> np.ndarray:
    """CuPy passes a host array of one element by value, whatever that element's size."""
    return words.reshape(-1).view([("words", words.dtype, (words.size,))])
