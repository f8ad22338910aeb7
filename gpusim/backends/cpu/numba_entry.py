"""numba compiles a user's function for the CPU, with guards, and so that Ctrl-C can stop it.

This is imported only when it is needed, since importing numba takes longer than most runs.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from ..numba_link import NumbaEntry, Toolchain
from ..numba_passes import Guarding
from . import threads

_STOP_ADDRESS = ctypes.addressof(threads.SOME_LAUNCH_IS_CALLED_OFF)
_is_called_off = ctypes.CFUNCTYPE(ctypes.c_int)(threads.is_called_off)


@intrinsic
def _stop_flag(_: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        word = ir.IntType(64)
        pointer = builder.inttoptr(word(_STOP_ADDRESS), word.as_pointer())
        # Unless it is atomic, the load is moved out of the loop.
        return builder.load_atomic(pointer, "monotonic", 8)

    return numba.int64(), generate


@numba.njit
def _poll() -> None:
    if _stop_flag() and _is_called_off():
        raise ArithmeticError


@intrinsic
def _read_only(_: Any, array: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        context.nrt.incref(builder, array, operands[0])
        return operands[0]

    return array.copy(readonly=True)(array), generate


# An index out of range must fail, as it does in Python.
_jit = numba.njit(boundscheck=True)

# A failure returns 1, and the kernel then calls the function itself at that point.
_GUARDED = """
def guarded({0}):
    try:
        return checked({0})
    except Exception:
        return 1
"""


def _stoppable_copy(compiled: Any, function: Callable[..., Any]) -> Any:
    """Return `function` compiled with a user's own options, but with loops that can be stopped."""
    pipeline = Guarding("numba", _jit, None, _poll).pipeline(Compiler)
    signatures = None if compiled._can_compile else compiled.nopython_signatures
    options = compiled.targetoptions | {"locals": compiled.locals, "pipeline_class": pipeline}
    return numba.jit(signatures, **options)(function)


def compile_entry(entry: NumbaEntry) -> Any:
    pipeline = Guarding("numba", _jit, entry.circumstances, _poll).pipeline(Compiler)
    guarding_jit = numba.njit(boundscheck=True, pipeline_class=pipeline)
    toolchain = Toolchain(_jit, guarding_jit, numba.carray, _read_only, _stoppable_copy)
    names = ", ".join(f"p{position}" for position in range(len(entry.pointer_types)))
    scope = {"checked": _jit(entry.function(toolchain, {}))}
    exec(_GUARDED.format(names), scope)
    pointers = [numba.types.CPointer(numba.from_dtype(dtype)) for dtype in entry.pointer_types]
    return numba.cfunc(numba.int32(*pointers))(scope["guarded"])
