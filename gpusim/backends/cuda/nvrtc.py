"""NVRTC compiles CUDA C++ with neither a driver nor a toolkit.

numba.cuda compiles a user's function, which is then linked into the kernel. Every call into numba-
cuda and cuda.core is in this file.
"""

import contextlib
import functools
import importlib.util
import math
import re
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...compiler.ir.ops import C_FUNCTIONS
from ..numba_link import CannotLink, NumbaEntry, Toolchain
from ..numba_passes import Guarding

# CuPy's own compile calls would flush subnormals to zero. Without --fmad=false, two copies of an
# unrolled loop body could round differently, and results would depend on the length of a launch.
OPTIONS = ("--std=c++17", "--fmad=false", "--ftz=false")
# The driver reserves this for every thread that the device can hold, however few are launched.
MOST_LOCAL_BYTES = 4096


class CudaBinary(NamedTuple):
    ptx: bytes
    # Empty for a virtual architecture, whose PTX the driver compiles.
    cubin: bytes
    log: str

    @property
    def local_bytes(self) -> int:
        """Return a thread's local memory, or 0 if the assembler has not reported it."""
        return max(map(int, re.findall(r"(\d+) bytes stack frame", self.log)), default=0)


def _call(name: str, *arguments: Any) -> Any:
    from cuda.bindings import nvrtc

    status, *results = getattr(nvrtc, name)(*arguments)
    if int(status):
        raise RuntimeError(f"{name} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def version() -> str:
    return ".".join(map(str, _call("nvrtcVersion")))


def architecture_for(capability: int) -> str:
    """Return what to compile for, given a device's compute capability, such as 86."""
    supported = _call("nvrtcGetSupportedArchs")
    if capability in supported:
        return f"sm_{capability}"
    if capability < min(supported):
        raise RuntimeError(
            f"NVRTC {version()} does not support compute capability {capability / 10}; "
            "install the cuda12 extra in place of cuda13"
        )
    return f"compute_{max(known for known in supported if known < capability)}"


def _output(program: Any, kind: str) -> bytes:
    buffer = bytes(bytearray(_call(f"nvrtcGet{kind}Size", program)))
    if buffer:
        _call(f"nvrtcGet{kind}", program, buffer)
    return buffer


@contextmanager
def _compiled(source: str, architecture: str, *more_options: str) -> Iterator[Any]:
    options = [o.encode() for o in (f"--gpu-architecture={architecture}", *OPTIONS, *more_options)]
    program = _call("nvrtcCreateProgram", source.encode(), b"gpusim.cu", 0, [], [])
    try:
        try:
            _call("nvrtcCompileProgram", program, len(options), options)
        except RuntimeError as error:
            raise RuntimeError(f"{error}:\n{_log(program)}") from None
        yield program
    finally:
        _call("nvrtcDestroyProgram", program)


def compile_source(source: str, architecture: str, *more_options: str) -> CudaBinary:
    with _compiled(source, architecture, *more_options) as program:
        return CudaBinary(_output(program, "PTX"), _output(program, "CUBIN"), _log(program))


def compile_kernel(source: str, architecture: str) -> CudaBinary:
    """Compile, and again with long loops left rolled if unrolling them has spilled too much."""
    binary = compile_source(source, architecture, "--ptxas-options=-v")
    if binary.local_bytes > MOST_LOCAL_BYTES:
        return compile_source(source, architecture, "--ptxas-options=-v", "-DGPUSIM_KEEP_ROLLED")
    return binary


def compile_to_link(source: str, architecture: str) -> bytes:
    """Return LTO-IR, for a kernel that calls functions which are compiled apart."""
    with _compiled(source, architecture, "-dlto", "--relocatable-device-code=true") as program:
        return _output(program, "LTOIR")


def _log(program: Any) -> str:
    return _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")


class DeviceFunction(NamedTuple):
    symbol: str
    pointer_types: list[np.dtype]
    ltoir: bytes


def _numpy_of_scalars() -> types.ModuleType:
    """numba.cuda has math.exp for one number, but not np.exp."""
    module = types.ModuleType("numpy_of_scalars")
    public = {name: value for name, value in vars(np).items() if not name.startswith("_")}
    vars(module).update(public)
    scalar = {name: getattr(math, c) for name, c in C_FUNCTIONS.items() if hasattr(math, c)}
    vars(module).update(scalar)
    vars(module).update(abs=abs, absolute=abs)
    return module


@functools.cache
def _device_jit() -> Any:
    """There is one, so that each guard is compiled once."""
    from numba import cuda

    return cuda.jit(device=True)


def compile_entry(entry: NumbaEntry, architecture: str) -> DeviceFunction:
    if importlib.util.find_spec("numba_cuda") is None:
        raise CannotLink(
            "numba-cuda is not installed; gpusim's CUDA extras bring it up to Python 3.14"
        )
    from numba import cuda
    from numba.cuda.compiler import CUDACompiler
    from numba.cuda.dispatcher import CUDADispatcher
    from numba.cuda.np.numpy_support import carray, from_dtype

    symbol = f"model_{entry.identity[:16]}"
    pointers = [cuda.types.CPointer(from_dtype(dtype)) for dtype in entry.pointer_types]

    entry.circumstances.is_on_device = True
    jit = _device_jit()
    pipeline = Guarding("numba.cuda", jit, entry.circumstances).pipeline(CUDACompiler)

    def guarding_jit(function: Any) -> Any:
        return CUDADispatcher(function, jit(function).targetoptions, pipeline)

    toolchain = Toolchain(jit, guarding_jit, carray, jit(lambda array: array), None)

    def compiled(modules: dict[Any, Any]) -> DeviceFunction:
        ltoir, _ = cuda.compile(
            entry.function(toolchain, modules),
            cuda.types.int32(*pointers),
            device=True,
            cc=divmod(int(architecture.partition("_")[2]), 10),
            abi="c",
            abi_info={"abi_name": symbol},
            output="ltoir",
        )
        return DeviceFunction(symbol, entry.pointer_types, bytes(ltoir))

    with contextlib.suppress(Exception):
        return compiled({})
    return compiled({np: _numpy_of_scalars()})


def link(kernel: bytes, functions: Sequence[DeviceFunction], architecture: str) -> bytes:
    """Return one cubin from pieces of LTO-IR, with the functions inlined."""
    from cuda.core import Linker, LinkerOptions, ObjectCode

    pieces = [ObjectCode.from_ltoir(code) for code in (kernel, *(f.ltoir for f in functions))]
    options = LinkerOptions(arch=architecture, link_time_optimization=True, fma=False, ftz=False)
    return bytes(Linker(*pieces, options=options).link("cubin").code)
