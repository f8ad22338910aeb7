"""Compiling a user's function with numba.cuda, and linking it into a kernel.

Every call into numba-cuda and cuda.core is in this file.
"""

import contextlib
import importlib.util
import math
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...trace.ops import C_FUNCTIONS
from ..linking import CannotLink, Entry


class DeviceFunction(NamedTuple):
    symbol: str
    pointer_types: list[np.dtype]
    ltoir: bytes


def _numpy_of_scalars() -> types.ModuleType:
    """numba.cuda has math.exp for one number, but not np.exp."""
    module = types.ModuleType("numpy_of_scalars")
    vars(module).update(
        {name: value for name, value in vars(np).items() if not name.startswith("_")}
    )
    vars(module).update(
        {name: getattr(math, c) for name, c in C_FUNCTIONS.items() if hasattr(math, c)}
    )
    vars(module).update(abs=abs, absolute=abs)
    return module


def compile_entry(entry: Entry, architecture: str) -> DeviceFunction:
    if importlib.util.find_spec("numba_cuda") is None:
        raise CannotLink(
            "numba-cuda is not installed; gpusim's CUDA extras bring it up to Python 3.14"
        )
    from numba import cuda
    from numba.cuda.np.numpy_support import carray, from_dtype

    symbol = f"model_{entry.identity[:16]}"
    pointers = [cuda.types.CPointer(from_dtype(dtype)) for dtype in entry.pointer_types]

    def compiled(modules: dict[Any, Any]) -> DeviceFunction:
        ltoir, _ = cuda.compile(
            entry.function(cuda.jit(device=True), carray, modules, keeps_compiled=False),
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
    """One cubin from pieces of LTO-IR, with the functions inlined."""
    from cuda.core import Linker, LinkerOptions, ObjectCode

    pieces = [ObjectCode.from_ltoir(code) for code in (kernel, *(f.ltoir for f in functions))]
    options = LinkerOptions(arch=architecture, link_time_optimization=True, fma=False, ftz=False)
    return bytes(Linker(*pieces, options=options).link("cubin").code)
