"""numba compiles a function that could not be traced, for either the CPU or the GPU."""

import ctypes
import dis
import hashlib
import math
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiler.frontend import inspection
from ..compiler.frontend.external import External
from ..compiler.frontend.watched_integers import watched
from ..compiler.ir import build
from ..compiler.ir.graph import BOOL, FLOAT64, INT64, Node
from ..compiler.ir.routine import Routine
from . import profiling
from .numba_rules import Circumstances

# numba answers these from its own types, or ignores them.
_ASKING_ABOUT_TYPES = {
    "isinstance",
    "hasattr",
    "getattr",
    "type",
    "callable",
    "hash",
    "repr",
    "str",
}
_MOST_REMEMBERED = 64
_LONGEST_TUPLE = 128


class CannotLink(Exception):
    """The message says why."""


@dataclass(frozen=True, eq=False)
class Linked:
    """This is a compiled `entry(point, result, *arguments)`.

    A failure writes no `result`, and returns 1.
    """

    external: External
    # The same for two functions only if one compiled kernel serves both.
    key: str
    # What the back end needs in order to call it.
    code: Any
    # The addresses of the code and of what to call if it fails, where there are such, and the data.
    arguments: tuple[Node, ...]
    # How many points the compiled code has so far left to the function itself.
    calls_to_python: Callable[[], int] = int

    def __repr__(self) -> str:
        return self.key


_DOUBLES = ctypes.POINTER(ctypes.c_double)
PYTHON_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, _DOUBLES, _DOUBLES)


def as_array(pointer: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a view of the point or the result that a kernel passes to an entry."""
    return np.ctypeslib.as_array(pointer, (math.prod(shape),)).reshape(shape)


def address_of(entry: Any) -> int:
    return ctypes.cast(entry, ctypes.c_void_p).value or 0


def linked_to_python(external: External) -> Linked:
    """Return a link by which a kernel on the host calls a function of gpusim's own, uncompiled."""

    def call(point: Any, result: Any) -> int:
        value = external.function(as_array(point, external.point_shape))
        as_array(result, external.result_shape)[...] = value
        return 0

    entry = PYTHON_ENTRY(call)
    addresses = build.constant([address_of(entry)] * 2, INT64, literal=False)
    return Linked(external, "by address", entry, (addresses,))


class Toolchain(NamedTuple):
    """These are the parts of numba that differ between the CPU and the GPU."""

    jit: Callable[..., Any]
    # This also sets in the guards that keep Python's meaning.
    guarding_jit: Callable[..., Any]
    carray: Any
    read_only: Any
    # From a function that the user has compiled, and a copy of its source, to what to call. With
    # None, the copy is compiled by `jit`.
    recompiled: Callable[[Any, Callable[..., Any]], Any] | None


class NumbaEntry:
    """This holds a user's function and data, as numba needs them."""

    def __init__(self, external: External) -> None:
        if external.vectorized:
            raise CannotLink("it takes a batch of points")
        self.external, self.circumstances = external, Circumstances()
        # Lists and tuples are compiled in, as captured ones are, since arrays have other operators.
        self._sequences = {
            f"sequence{place}": value
            for place, value in enumerate(external.args)
            if isinstance(value, list | tuple)
        }
        passed = [value for value in external.args if not isinstance(value, list | tuple)]
        self.data = [_as_numeric(value, self.circumstances) for value in passed]
        if any(value is None for value in self.data):
            raise CannotLink("one of its args is not a number or an array of numbers")
        self.pointer_types = [FLOAT64, FLOAT64, *(value.dtype for value in self.data)]
        digest = hashlib.sha256(self._source().encode() + str(self.pointer_types).encode())
        # numba compiles in what a function captures, so that is part of its identity.
        unchanged = Toolchain(_same, _same, None, None, lambda compiled, _: compiled)
        self._scope(_Rebuilder(unchanged, self.circumstances, {}, digest.update))
        digest.update(bytes(self.circumstances.has_narrow_integers))
        self.identity = digest.hexdigest()

    def arguments(self, *addresses: int) -> tuple[Node, ...]:
        """Return the data as whole words, so that a float32 run leaves them as they are."""
        padded = (value.tobytes() + bytes(8 - value.nbytes % 8) for value in self.data)
        words = [addresses, *(np.frombuffer(raw, INT64) for raw in padded)]
        return tuple(build.constant(each, INT64, literal=False) for each in words)

    def function(self, toolchain: Toolchain, replacements: dict[Any, Any]) -> Callable[..., int]:
        """Return the entry point, for the caller to compile.

        `replacements` stand in for modules and functions that the user's code names.
        """
        self.circumstances.lists.clear()
        scope = self._scope(_Rebuilder(toolchain, self.circumstances, replacements))
        scope |= {"np": np, "carray": toolchain.carray, "read_only": toolchain.read_only}
        exec(self._source(), scope)
        return scope["entry"]

    def _scope(self, rebuilder: "_Rebuilder") -> dict[str, Any]:
        sequences = {name: rebuilder.prepared(value) for name, value in self._sequences.items()}
        return sequences | {"model": rebuilder.rebuilt(self.external.function)}

    def _source(self) -> str:
        def value(pointer: str, shape: tuple) -> str:
            return f"carray({pointer}, {shape})" if shape else f"{pointer}[0]"

        external, names = self.external, [f"data{i}" for i in range(len(self.data))]
        point = value("point", external.point_shape)
        if external.takes_integers:
            point = f"{point}.astype(np.int64)" if external.point_shape else f"int({point})"
        # All lanes share one copy of the data.
        data = (
            f"read_only({value(name, each.shape)})" if each.shape else value(name, ())
            for name, each in zip(names, self.data, strict=True)
        )
        in_order = (f"sequence{place}" for place in range(len(external.args)))
        passed = [point, *(name if name in self._sequences else next(data) for name in in_order)]
        signature = f"def entry({', '.join(['point', 'result', *names])}):"
        lines = [signature, f"found = model({', '.join(passed)})"]
        if external.result_shape:
            lines += [f"if len(found) != {external.result_shape[0]}:", "    return 1"]
        if (size := math.prod(external.result_shape)) <= _LONGEST_TUPLE:
            # numba.cuda cannot index a tuple by a variable here.
            for place, index in enumerate(np.ndindex(external.result_shape)):
                lines.append(f"result[{place}] = found{''.join(f'[{i}]' for i in index)}")
        else:
            lines += [f"for place in range({size}):", "    result[place] = found.flat[place]"]
        lines.append("return 0")
        return "\n    ".join(lines)


def _same(value: Any) -> Any:
    return value


@dataclass
class _Rebuilder:
    """This copies a function and the plain ones that it calls, and notes what they capture."""

    toolchain: Toolchain
    circumstances: Circumstances
    replacements: dict[Any, Any]
    note: Callable[[bytes], None] = lambda _: None

    def rebuilt(self, function: Any, callers: tuple = ()) -> Any:
        if hasattr(function, "py_func"):
            return self._of_compiled(function, callers)
        if not inspection.is_users(function) or function in callers:
            raise CannotLink("it is not a plain function, or it calls itself")
        if not _ASKING_ABOUT_TYPES.isdisjoint(_builtins_in(function)):
            raise CannotLink("it asks about the type of a value, which numba would answer wrongly")
        return self.toolchain.guarding_jit(self._copied(function, callers))

    def _of_compiled(self, compiled: Any, callers: tuple) -> Any:
        """A function that the user has compiled keeps numba's meaning."""
        self.note(f"{id(compiled)} {compiled.py_func}".encode())
        function, recompiled = compiled.py_func, self.toolchain.recompiled
        if recompiled is None:
            declared = "" if compiled._can_compile else str(compiled.nopython_signatures)
            if "int" in declared or "float32" in declared:
                raise CannotLink("its signature converts numbers, which numba.cuda would not")
            if not inspection.is_users(function) or function in callers:
                raise CannotLink("it is not a plain function, or it calls itself")
            return self.toolchain.jit(self._copied(function, callers))
        if not _may_never_end(compiled, ()) or function in callers:
            return compiled

        def stoppable(value: Any) -> Any:
            is_compiled = hasattr(value, "py_func")
            return self._of_compiled(value, (*callers, function)) if is_compiled else value

        return recompiled(compiled, _with_captures(function, stoppable))

    def _copied(self, function: Any, callers: tuple) -> Callable[..., Any]:
        code, names = function.__code__, _names_in(function)
        has_effects = inspection.writes_nonlocals(code) or "random" in names
        if inspection.handles_exceptions(code) or has_effects:
            raise CannotLink(
                "it has an except clause, rebinds a nonlocal name, or uses random numbers"
            )
        for part in inspection.with_nested(code):
            constants = [c for c in part.co_consts if not isinstance(c, types.CodeType)]
            self.note(part.co_code + repr([part.co_names, constants]).encode())
        return _with_captures(function, lambda v: self.prepared(v, names, (*callers, function)))

    def prepared(self, value: Any, names: Sequence[str] = (), callers: tuple = ()) -> Any:
        """Return what stands for a captured value. If it is a module, `names` may be read."""
        if hasattr(value, "py_func") or inspection.is_users(value):
            return self.rebuilt(value, callers)
        if value is watched:
            # The guards see to overflow.
            return self.toolchain.jit(_same)
        self._note_value(value, names, set())
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType):
            return self.replacements.get(value, value)
        is_long_tuple = type(value) is tuple and len(value) > _LONGEST_TUPLE
        if (isinstance(value, tuple) and not is_long_tuple) or np.isscalar(value):
            return value
        array = _as_numeric(value, self.circumstances)
        if array is not None and isinstance(value, list | tuple):
            self.circumstances.lists.add(id(array))
        return value if array is None else array

    def _note_value(self, value: Any, names: Sequence[str], seen: set[types.ModuleType]) -> None:
        self.note(_describe(value))
        if isinstance(value, types.ModuleType) and value not in seen:
            for name in names:
                self._note_value(vars(value).get(name), names, seen | {value})


def _names_in(function: Any) -> list[str]:
    parts = inspection.with_nested(function.__code__)
    return sorted({name for part in parts for name in part.co_names})


def _builtins_in(function: Any) -> set[str]:
    parts = inspection.with_nested(function.__code__)
    steps = (step for part in parts for step in dis.get_instructions(part))
    return {s.argval for s in steps if s.opname == "LOAD_GLOBAL"} - function.__globals__.keys()


def _with_captures(function: Any, prepare: Callable[[Any], Any]) -> Callable[..., Any]:
    """Return a copy of a function in which `prepare` has replaced each value that it captures."""
    scope = {"__name__": "gpusim_model", "__builtins__": function.__builtins__}
    captured = [name for name in _names_in(function) if name in function.__globals__]
    scope |= {name: prepare(function.__globals__[name]) for name in captured}
    cells = tuple(types.CellType(prepare(c.cell_contents)) for c in function.__closure__ or ())
    defaults = tuple(map(prepare, function.__defaults__ or ()))
    return types.FunctionType(function.__code__, scope, function.__name__, defaults, cells)


def _may_never_end(compiled: Any, callers: tuple) -> bool:
    """Return whether a compiled function has a `while` loop, or calls one that has."""
    function = compiled.py_func
    if compiled in callers or compiled.targetoptions.get("parallel"):
        return False
    for part in inspection.with_nested(function.__code__):
        steps = [each for each in dis.get_instructions(part) if each.opname != "EXTENDED_ARG"]
        for back in (each.argval for each in steps if "BACKWARD" in each.opname):
            if next(each for each in steps if each.offset >= back).opname != "FOR_ITER":
                return True
    captured: list[Any] = []
    _with_captures(function, captured.append)
    helpers = (each for each in captured if hasattr(each, "py_func"))
    return any(_may_never_end(each, (*callers, compiled)) for each in helpers)


def _describe(value: Any) -> bytes:
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_describe, value)) + b")"
    array = _as_numeric(value, Circumstances())
    if array is None:
        return repr(value).encode()
    return f"{type(value).__name__}{array.dtype}{array.shape}".encode() + array.tobytes()


def _as_numeric(value: Any, circumstances: Circumstances) -> Any:
    """Return a copy in one of three types, or None.

    A pandas object gives None, since its labels and its methods mean what an array's do not.
    """
    is_list = isinstance(value, list | tuple)
    if not (is_list or isinstance(value, int | float | np.generic | np.ndarray)):
        return None
    if is_list and any(hasattr(each, "iloc") or np.ma.isMaskedArray(each) for each in value):
        return None
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError):
        return None
    dtype = {"f": FLOAT64, "i": INT64, "u": INT64, "b": BOOL}.get(array.dtype.kind)
    if dtype is None or type(array) is not np.ndarray:
        return None
    # Indices often come as int32, and wrap round only in sums that no index would reach.
    is_index = array.dtype == np.int32 and np.abs(array).max(initial=0) < 2**15
    circumstances.has_narrow_integers |= dtype == INT64 and array.dtype != INT64 and not is_index
    return array.astype(dtype, order="C")


def remembered(
    known: dict[str, Any], entry: NumbaEntry, compile_: Callable[[NumbaEntry], Any]
) -> Any:
    if entry.identity not in known:
        with failing_as_cannot_link(), profiling.compiling():
            known[entry.identity] = compile_(entry)
        if len(known) > _MOST_REMEMBERED:
            del known[next(iter(known))]
    return known[entry.identity]


@contextmanager
def failing_as_cannot_link() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # numba reports what it cannot compile in many ways.
        all_lines = str(error).splitlines()
        lines = [line for line in all_lines if line.strip() and "Failed in" not in line]
        raise CannotLink(lines[0].strip() if lines else type(error).__name__) from error


class HandWritten(Routine):
    """This routine comes as source code and has no graph, so it is cached by `identity`.

    `source` gives the back end's own language, and is not called if the cache has the binary.
    `functions` are those that the source calls, as the back end compiled them.
    """

    def __init__(
        self, name: str, identity: str, source: Callable[[], str], functions: Sequence[Any] = ()
    ) -> None:
        super().__init__(name, [])
        self.listing = f"written by hand: {hashlib.sha256(identity.encode()).hexdigest()}\n"
        self.source, self.functions = source, list(functions)


class OwnEntry(NumbaEntry):
    """This is one of gpusim's own functions of pointers, which `build` makes from a decorator."""

    def __init__(
        self,
        build: Callable[[Callable[..., Any]], Callable[..., int]],
        pointer_types: Sequence[np.dtype],
        identity: str,
    ) -> None:
        self._build, self.pointer_types = build, list(pointer_types)
        self.circumstances = Circumstances()
        self.identity = hashlib.sha256(identity.encode()).hexdigest()

    def function(self, toolchain: Toolchain, replacements: dict[Any, Any]) -> Callable[..., int]:
        return self._build(toolchain.jit)
