"""These functions answer questions about a user's code, as opposed to its values."""

import dis
import functools
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

LIBRARIES = sys.stdlib_module_names | {"gpusim", "numba", "numpy", "pandas", "scipy"}


def package_of(scope: dict[str, Any]) -> str:
    return str(scope.get("__name__")).partition(".")[0]


def is_users(function: Any) -> bool:
    is_function = isinstance(function, types.FunctionType)
    return is_function and package_of(function.__globals__) not in LIBRARIES


def is_installed(scope: dict[str, Any]) -> bool:
    """Return whether these are the globals of a library, and not of the user's own files."""
    if package_of(scope) in LIBRARIES and scope.get("__name__") != "__main__":
        return True
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(str(scope.get("__file__"))).parts)


def with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from with_nested(constant)


@functools.lru_cache(maxsize=512)
def _instructions(code: types.CodeType) -> tuple[str, ...]:
    return tuple(each.opname for part in with_nested(code) for each in dis.get_instructions(part))


def writes_globals(code: types.CodeType) -> bool:
    return not {"STORE_GLOBAL", "DELETE_GLOBAL"}.isdisjoint(_instructions(code))


def writes_nonlocals(code: types.CodeType) -> bool:
    stores = (each for each in dis.get_instructions(code) if each.opname == "STORE_DEREF")
    return any(each.argval in code.co_freevars for each in stores)


def handles_exceptions(code: types.CodeType) -> bool:
    """Return whether it has an `except` or a `finally`, which a `with` does not count as."""
    instructions = _instructions(code)
    if any("suppress" in part.co_names for part in with_nested(code)):
        return True
    return instructions.count("PUSH_EXC_INFO") > instructions.count("WITH_EXCEPT_START")


def raises_on_float_errors(code: types.CodeType) -> bool:
    """Return whether it may ask NumPy to raise where a float overflows or is invalid."""
    return any(
        "FloatingPointError" in part.co_names
        or ("raise" in part.co_consts and not {"errstate", "seterr"}.isdisjoint(part.co_names))
        for part in with_nested(code)
    )
