"""CuPy loads and launches the kernels. Every call into CuPy is in this file."""

import hashlib
import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.frontend.stopwatch import STOPWATCH
from ...compiler.ir.graph import Store
from ...compiler.ir.routine import Routine, lane
from ...compiler.lowering.reductions import is_by_column
from .. import numba_link
from ..cache import KernelCache
from ..numba_link import CannotLink, HandWritten, Linked, NumbaEntry
from ..protocol import ArgumentBlock, LaneArray, describe_arrays
from . import nvrtc
from . import render as cuda_source
from .nvrtc import DeviceFunction, compile_entry, link
from .render import BLOCK_THREADS, ENTRY_POINT, WarpLayout

_BUSY_THREADS_PER_PROCESSOR = 1024
# A launch is seen to have ended within this share of its time, or this many seconds.
_SHARE_ASLEEP, _LONGEST_SLEEP = 0.01, 0.05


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
        self.fewest_lanes = properties["multiProcessorCount"] * BLOCK_THREADS
        self.busy_lanes = properties["multiProcessorCount"] * _BUSY_THREADS_PER_PROCESSOR
        target = "\n".join((compiler, *cuda_source.hand_written()))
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
        if functions := cuda_source.device_functions(routine):
            with numba_link.failing_as_cannot_link():
                kernel = nvrtc.compile_to_link(source, self._architecture)
                return link(kernel, functions, self._architecture)
        compiled = nvrtc.compile_source(source, self._architecture)
        return compiled.cubin or compiled.ptx

    def _load(self, binary: bytes) -> Any:
        with tempfile.TemporaryDirectory() as folder, self._device():
            # CuPy remembers modules by their path, so a file is named by its content.
            suffix = "cubin" if self._architecture.startswith("sm_") else "ptx"
            path = Path(folder) / f"{hashlib.sha256(binary).hexdigest()}.{suffix}"
            path.write_bytes(binary)
            # This reads the file, which is not needed again on the same device.
            return self._cupy.RawModule(path=str(path)).get_function(ENTRY_POINT)

    def compile(self, routine: Routine) -> "CudaKernel":
        routine = cuda_source.arranged(routine)
        return CudaKernel(self, routine, self._cache.get(routine))

    def load(self, code: HandWritten) -> Any:
        return self._cache.get(code)

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> LaneArray:
        with self._device():
            return self._cupy.empty((rows, lanes), dtype)

    def upload(self, host: np.ndarray) -> LaneArray:
        array = self.stage(host)
        self.overwrite(array, host)
        return array

    def overwrite(self, array: LaneArray, host: np.ndarray) -> None:
        with self._device():
            array.set(np.ascontiguousarray(host))
            self._cupy.cuda.get_current_stream().synchronize()

    def clear(self, array: LaneArray) -> None:
        """Set a contiguous array to zero, ahead of later launches."""
        with self._device():
            array.data.memset_async(0, array.nbytes)

    def download(self, array: LaneArray) -> np.ndarray:
        # Without `out`, a machine with unified memory gives a view and not a copy.
        with self._device():
            return array.get(out=np.empty(array.shape, array.dtype))

    def stage(self, host: np.ndarray) -> LaneArray:
        return self.empty(host.shape[0], host.shape[1], host.dtype)

    def deliver(self, staged: LaneArray, host: np.ndarray) -> None:
        host[...] = self.download(staged)

    def run_blocks(self, function: Any, blocks: int, threads: int, calls: Iterable[tuple]) -> None:
        """Launch once for each tuple of arguments, in order, and wait only for the last."""
        with self._device():
            for arguments in calls:
                function((blocks,), (threads,), arguments)
            self._cupy.cuda.get_current_stream().synchronize()

    def stop_word(self) -> np.ndarray:
        """Return a word of pinned memory, which a kernel reads at the host's own address."""
        with self._device():
            word = np.frombuffer(self._cupy.cuda.alloc_pinned_memory(8), np.int32, 1)
        word[0] = 0
        return word

    def run_until_stopped(
        self, function: Any, blocks: int, threads: int, arguments: tuple, stop: np.ndarray
    ) -> None:
        """Launch, and poll in place of a wait, during which Python would handle no signal."""
        with self._device(), STOPWATCH:
            stream, began = self._cupy.cuda.get_current_stream(), time.monotonic()
            try:
                stop[0] = 0
                function((blocks,), (threads,), arguments)
                while not stream.done:
                    time.sleep(min(_SHARE_ASLEEP * (time.monotonic() - began), _LONGEST_SLEEP))
            finally:
                stop[0] = 1
                stream.synchronize()


class CudaKernel:
    def __init__(self, backend: CudaBackend, routine: Routine, function: Any) -> None:
        self._backend, self._function = backend, function
        self._names = list(routine.arrays)
        self._block_lanes, self._lane_threads = cuda_source.block_shape(routine)
        small, bulk = cuda_source.split_arguments(routine)
        by_column = set(filter(is_by_column, bulk)) if isinstance(routine, WarpLayout) else ()
        self._small, self._bulk = ArgumentBlock(small), ArgumentBlock(bulk, by_column)
        self._bulk_on_device = backend.upload(self._bulk.words[None])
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
        blocks, threads = -(-lanes // self._block_lanes), self._block_lanes * self._lane_threads
        arguments = (np.int64(lanes), *by_value, self._bulk_on_device)
        if self._stop is None:
            self._backend.run_blocks(self._function, blocks, threads, [arguments])
        else:
            self._backend.run_until_stopped(self._function, blocks, threads, arguments, self._stop)

    def _update_bulk(self, parameters: Mapping[str, Any]) -> None:
        """Send only the parameters that have changed, and none of the data between them."""
        words = self._bulk.words
        sent = [(at, words[at].copy()) for at in self._bulk.parameter_words]
        self._bulk.update(parameters)
        for at, old in sent:
            if not np.array_equal(words[at], old):
                self._backend.overwrite(self._bulk_on_device[:, at], words[None, at])


def as_struct(words: np.ndarray) -> np.ndarray:
    """CuPy passes a host array of one element by value, whatever that element's size."""
    return words.reshape(-1).view([("words", words.dtype, (words.size,))])
