"""The part of CuPy that gpusim calls, as strict as the real one or stricter."""

import atexit
import concurrent.futures
import ctypes
import functools
import gc
import hashlib
import itertools
import mmap
import re
import shutil
import subprocess
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from . import watch

_MOST_PARAMETER_BYTES = 4096
_COMPILE = [
    *("g++", "-std=c++17", "-fPIC", "-ffp-contract=off", "-w", "-pipe"),
    # A fortified longjmp refuses to change stacks.
    "-U_FORTIFY_SOURCE",
    # Kernels would otherwise have one array between them for each name in shared memory.
    "-fno-gnu-unique",
]
# Most kernels take far longer to compile than to run.
_CHECKS = ["-Og", "-fsanitize=undefined,bounds-strict", "-fno-sanitize-recover=all"]
# The C library is already in the process, and reading it would slow each link.
_LINK = ["-shared", "-nostdlib", "-lubsan", "-lm"]
_LINK += ["-fuse-ld=gold"] if shutil.which("ld.gold") else []
_LAUNCHER = """
extern "C" int launch(unsigned blocks, unsigned threads, int reverse, void** arguments) {
    return shim_launch<%d>(%s, blocks, threads, reverse, arguments);
}
"""


@functools.cache
def _precompiled_shim():
    """Parsing the standard headers would take g++ longer than most kernels do."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    header, shim = f"{folder}/shim.h", Path(__file__).with_name("shim.h")
    command = [*_COMPILE, *_CHECKS, "-x", "c++-header", shim, "-o", f"{header}.gch"]
    subprocess.run(command, check=True)
    return header


def _guarded_memory(size):
    """Bytes full of junk, such that touching the page before or the byte after them is fatal."""
    page = mmap.PAGESIZE
    inner = -(-size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    memory[:] = 0xFF
    for start in (0, page + inner):
        guard = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(page), 0) == 0
    return memory[page + inner - size : page + inner]


def _setter(values):
    def memset(value, size):
        assert values.flags.c_contiguous
        assert 0 <= size <= values.nbytes
        ctypes.memset(values.ctypes.data, value, size)

    return memset


class PinnedMemory(bytearray):
    pass


def _owner(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return getattr(array, "obj", array)


class DeviceArray:
    """Has no arithmetic and no conversion to NumPy, as neither may be used on device memory."""

    def __init__(self, cupy, values):
        self._cupy, self._values = cupy, values
        self.shape, self.strides = values.shape, values.strides
        self.dtype, self.itemsize, self.nbytes = values.dtype, values.itemsize, values.nbytes
        self.data = SimpleNamespace(ptr=values.ctypes.data, memset_async=_setter(values))

    def __getitem__(self, key):
        assert all(isinstance(part, slice) for part in np.index_exp[key])
        return DeviceArray(self._cupy, self._values[key])

    def reshape(self, *shape):
        # Otherwise CuPy would make a copy.
        assert self._values.flags.c_contiguous
        return DeviceArray(self._cupy, self._values.reshape(*shape))

    def _check_copy(self, host):
        # For a strided array CuPy refuses, or has to compile a kernel of its own.
        assert self._values.flags.c_contiguous
        assert host.flags.c_contiguous
        assert (host.shape, host.dtype) == (self.shape, self.dtype)

    def get(self, *, out, stream=None, blocking=True):
        self._check_copy(out)
        self._cupy.note("download", self.nbytes)
        if blocking:
            out[...] = self._values
        else:
            assert isinstance(_owner(out), PinnedMemory), "only such memory is copied to meanwhile"
            stream.enqueue(lambda: np.copyto(out, self._values))
        return out

    def set(self, host):
        self._check_copy(host)
        self._cupy.note("upload", self.nbytes)
        self._values[...] = host


def parameter_sizes(ptx, name):
    declared = re.search(rf"\.entry {name}\((.*?)\)", ptx, re.DOTALL)[1]
    pattern = r"\.param .*?\.[bsuf](\d+) [^\[,]*(?:\[(\d+)\])?"
    return [int(bits) // 8 * int(count or 1) for bits, count in re.findall(pattern, declared)]


def _packed(argument):
    if isinstance(argument, DeviceArray):
        return np.array(argument.data.ptr, np.uint64)
    # CuPy would take a Python number too, but as a type of its own choosing.
    assert isinstance(argument, np.generic | np.ndarray)
    assert argument.size == 1
    return np.array(argument)


def _library(source, *options):
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder) / "kernel.so")
        command = [*_COMPILE, *options, "-x", "c++", "-", *_LINK, "-o", library]
        subprocess.run(command, input=source.encode(), check=True)
        return ctypes.CDLL(library)


class Kernel:
    _launches = itertools.count()

    def __init__(self, cupy, source, ptx, name):
        waits = bool(re.search(r"\b(bar|bar\.warp|shfl)\.sync", ptx))
        self._cupy, self._source = cupy, source + _LAUNCHER % (waits, name)
        self._sizes = parameter_sizes(ptx, name)
        self._most_threads = int(re.search(r"\.maxntid (\d+)", ptx)[1])

    @functools.cached_property
    def _checked(self):
        return _library(self._source, *_CHECKS, "-include", _precompiled_shim())

    @functools.cached_property
    def _watched(self):
        return _library(self._source, *watch.OPTIONS)

    def __call__(self, grid, block, arguments):
        assert (type(grid), type(block), type(arguments)) == (tuple, tuple, tuple)
        (blocks,), (threads,) = grid, block
        assert 1 <= blocks < 2**31
        assert 1 <= threads <= self._most_threads
        packed = [_packed(argument) for argument in arguments]
        assert [each.nbytes for each in packed] == self._sizes
        assert sum(self._sizes) <= _MOST_PARAMETER_BYTES
        cupy = self._cupy
        library = self._checked if cupy.accesses is None else self._watched

        def launch():
            # This may run after the call has returned, so it must hold the arguments themselves.
            pointers = (ctypes.c_void_p * len(packed))(*(each.ctypes.data for each in packed))
            met = library.launch(blocks, threads, next(self._launches) % 2, pointers)
            assert met, "a barrier or shuffle that only some threads reach is undefined"

        assert cupy.in_device
        cupy.note("launch", threads)
        cupy.widest_grid = max(cupy.widest_grid, blocks)
        if cupy.accesses is None and "// stop_address" in self._source:
            cupy.stream.start(launch)
        elif cupy.accesses is None:
            launch()
        else:
            cupy.accesses.append(watch.accesses_of(launch, library, cupy.allocations))


class StandInStream:
    """A kernel that the host can stop runs beside the host, as all do on a device."""

    def __init__(self):
        self._pool, self._running = concurrent.futures.ThreadPoolExecutor(1), None

    def start(self, launch):
        self._running = self._pool.submit(launch)

    @property
    def done(self):
        return self._running is None or self._running.done()

    def record(self):
        return self

    def synchronize(self):
        running, self._running = self._running, None
        if running is not None:
            running.result(timeout=120)


class CopyStream:
    """A copy is made as late as it may be, so that a host which does not wait for it reads junk."""

    def __init__(self, *, non_blocking):
        assert non_blocking
        self._copies, self._follows_launches = [], False

    def wait_event(self, event):
        self._follows_launches = isinstance(event, StandInStream)

    def enqueue(self, copy):
        assert self._follows_launches, "the copy could overtake the launch that it is for"
        self._copies.append(copy)
        self._follows_launches = False

    def record(self):
        return self

    def synchronize(self):
        while self._copies:
            self._copies.pop(0)()


class StandInDevice:
    def __init__(self, cupy, number):
        assert number == 0
        self._cupy = cupy
        self.attributes = {"SingleToDoublePrecisionPerfRatio": cupy.double_ratio}

    @property
    def mem_info(self):
        return self._cupy.memory - self._cupy.allocated, self._cupy.memory

    def __enter__(self):
        self._cupy.in_device += 1

    def __exit__(self, *_):
        self._cupy.in_device -= 1


class StandInModule:
    # As in CuPy, a module stays loaded for as long as one of its functions is held.
    loaded: ClassVar = weakref.WeakSet()

    def __init__(self, cupy):
        self._cupy = cupy

    def load(self, binary):
        assert self._cupy.in_device
        assert type(binary) is bytes
        self._code = self._cupy.sources[hashlib.sha256(binary).hexdigest()]

    def get_function(self, name):
        self.loaded.add(function := Kernel(self._cupy, *self._code, name))
        return function


class StandInCupy:
    def __init__(self, major=7, minor=5, multiprocessors=2, memory=8 * 2**30, double_ratio=2):
        # The source and PTX of each binary, by its digest.
        self.sources = {}
        self.in_device, self.stream = 0, StandInStream()
        self.memory, self.double_ratio = memory, double_ratio
        self.allocated = self.most_allocated = self.widest_grid = 0
        # If a test makes these lists, the first gets each launch and copy, with its threads or its
        # bytes, and the second gets each launch's accesses to the arrays made from then on.
        self.events = self.accesses = None
        self.allocations = []
        properties = {"name": b"host", "major": major, "minor": minor, "totalGlobalMem": memory}
        properties["multiProcessorCount"] = multiprocessors
        self.cuda = SimpleNamespace(
            Device=functools.partial(StandInDevice, self),
            Module=functools.partial(StandInModule, self),
            Stream=CopyStream,
            runtime=SimpleNamespace(
                getDevice=lambda: 0, getDeviceProperties=[properties].__getitem__
            ),
            get_current_stream=lambda: self.stream,
            alloc_pinned_memory=lambda size: PinnedMemory(b"\xff" * size),
        )

    def empty(self, shape, dtype):
        assert self.in_device
        size = int(np.prod(shape)) * dtype.itemsize
        if self.allocated + size > self.memory:
            # CuPy does this too before it gives up.
            gc.collect()
        if self.allocated + size > self.memory:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        memory = _guarded_memory(size)
        self._count(size)
        weakref.finalize(memory.base, self._count, -size)
        if dtype == np.bool_:
            memory[:] = 1
        if self.accesses is not None:
            self.allocations.append(memory)
        return DeviceArray(self, memory.view(dtype).reshape(shape))

    def _count(self, size):
        self.allocated += size
        self.most_allocated = max(self.most_allocated, self.allocated)

    def note(self, *event):
        if self.events is not None:
            self.events.append(event)
