"""Compiling CUDA C++ with NVRTC, which needs neither a driver nor a toolkit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

# CuPy's own compile calls would flush subnormals to zero. Without --fmad=false, two copies of an
# unrolled loop body could round differently, and results would depend on the length of a launch.
OPTIONS = ("--std=c++17", "--fmad=false", "--ftz=false")


class Compiled(NamedTuple):
    ptx: bytes
    # Empty for a virtual architecture, whose PTX the driver compiles.
    cubin: bytes
    log: str


def _call(name: str, *arguments: Any) -> Any:
    from cuda.bindings import nvrtc

    status, *results = getattr(nvrtc, name)(*arguments)
    if int(status):
        raise RuntimeError(f"{name} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def version() -> str:
    return ".".join(map(str, _call("nvrtcVersion")))


def architecture_for(capability: int) -> str:
    """What to compile for, given a device's compute capability, such as 86."""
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


def compile_source(source: str, architecture: str, *more_options: str) -> Compiled:
    with _compiled(source, architecture, *more_options) as program:
        return Compiled(_output(program, "PTX"), _output(program, "CUBIN"), _log(program))


def compile_to_link(source: str, architecture: str) -> bytes:
    """LTO-IR, for a kernel that calls functions which are compiled apart."""
    with _compiled(source, architecture, "-dlto", "--relocatable-device-code=true") as program:
        return _output(program, "LTOIR")


def _log(program: Any) -> str:
    return _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
