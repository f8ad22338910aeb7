"""Compiling a user's function with numba, for a kernel to call through its address."""

from typing import Any

from ..linking import Entry


def compile_entry(entry: Entry) -> Any:
    # Imported only now, since it takes longer than most runs.
    import numba

    # An index out of range must fail, as it does in Python.
    jit = numba.njit(boundscheck=True)
    checked = jit(entry.function(jit, numba.carray, {}, keeps_compiled=True))
    names = ", ".join(f"p{position}" for position in range(len(entry.pointer_types)))
    scope = {"checked": checked}
    exec(_GUARDED.format(names), scope)
    pointers = [numba.types.CPointer(numba.from_dtype(dtype)) for dtype in entry.pointer_types]
    return numba.cfunc(numba.void(*pointers))(scope["guarded"])


# The engine finds the NaN that is left, and raises the exception by calling the function itself.
_GUARDED = """
def guarded({0}):
    try:
        checked({0})
    except Exception:
        pass
"""
