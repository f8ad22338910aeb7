"""numba compiles a function that could not be traced, for either the CPU or the GPU."""

import hashlib
import math
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.frontend import inspection
from ..compiler.frontend.capture import is_column, is_in_order
from ..compiler.frontend.external import External
from ..compiler.ir import build
from ..compiler.ir.graph import BOOL, FLOAT64, INT64, Node
from ..compiler.ir.routine import Routine

_OF_ONE = "sqrt log log2 log10 log1p exp expm1 asin acos acosh atanh sinh cosh gamma lgamma"


def _checked(function: Callable[[float], float]) -> Callable[[float], float]:
    def call(x: float) -> float:
        y = function(x)
        if (math.isnan(y) and not math.isnan(x)) or (math.isinf(y) and not math.isinf(x)):
            raise ValueError("math domain error")
        return y

    return call


def checked_math_replacements(jit: Callable[..., Any]) -> dict[Any, Any]:
    """Return stand-ins for `math` and its functions, which fail where Python's do."""
    functions = {name: jit(_checked(getattr(math, name))) for name in _OF_ONE.split()}
    module = types.ModuleType("checked_math")
    vars(module).update({n: v for n, v in vars(math).items() if not n.startswith("_")} | functions)
    return {math: module} | {getattr(math, name): function for name, function in functions.items()}


_MOST_REMEMBERED = 64
_LONGEST_TUPLE = 128


class CannotLink(Exception):
    """The message says why."""


@dataclass(frozen=True, eq=False)
class Linked:
    """This is a compiled `entry(point, result, *arguments)`. A failure writes no `result`."""

    external: External
    # The same for two functions only if one compiled kernel serves both.
    key: str
    # What the back end needs in order to call it.
    code: Any
    # The address of the code, if it is called through one, and then the data.
    arguments: tuple[Node, ...]

    def __repr__(self) -> str:
        return self.key


class NumbaEntry:
    """This holds a user's function and data, as numba needs them."""

    def __init__(self, external: External) -> None:
        if external.vectorized:
            raise CannotLink("it takes a batch of points")
        self.external = external
        self.data = [_as_numeric(value) for value in external.args]
        if any(value is None for value in self.data):
            raise CannotLink("one of its args is not a number or an array of numbers")
        self.pointer_types = [FLOAT64, FLOAT64, *(value.dtype for value in self.data)]
        digest = hashlib.sha256(self._source().encode() + str(self.pointer_types).encode())
        # numba compiles in what a function captures, so that is part of its identity.
        _Rebuilder(lambda function: function, {}, digest.update).rebuilt(external.function)
        self.identity = digest.hexdigest()

    def arguments(self, address: int) -> tuple[Node, ...]:
        """Return the data as whole words, so that a float32 run leaves them as they are."""
        padded = (value.tobytes() + bytes(8 - value.nbytes % 8) for value in self.data)
        words = [address, *(np.frombuffer(raw, INT64) for raw in padded)]
        return tuple(build.constant(each, INT64, literal=False) for each in words)

    def function(
        self,
        jit: Callable[..., Any],
        carray: Any,
        replacements: dict[Any, Any],
        *,
        keeps_compiled: bool,
    ) -> Callable[..., int]:
        """Return the entry point, for the caller to compile.

        `replacements` stand in for modules and functions that the user's code names. Unless it
        `keeps_compiled` functions, those that numba has compiled are compiled again by `jit`.
        """
        stand_ins = checked_math_replacements(jit) | replacements
        rebuilder = _Rebuilder(jit, stand_ins, keeps_compiled=keeps_compiled)
        scope = {"np": np, "carray": carray, "model": rebuilder.rebuilt(self.external.function)}
        exec(self._source(), scope)
        return scope["entry"]

    def _source(self) -> str:
        def value(pointer: str, shape: tuple) -> str:
            return f"carray({pointer}, {shape})" if shape else f"{pointer}[0]"

        external, names = self.external, [f"data{i}" for i in range(len(self.data))]
        point = value("point", external.point_shape)
        if external.takes_integers:
            point = f"{point}.astype(np.int64)" if external.point_shape else f"int({point})"
        data = (value(name, each.shape) for name, each in zip(names, self.data, strict=True))
        passed = [point, *data]
        signature = f"def entry({', '.join(['point', 'result', *names])}):"
        lines = [signature, f"found = model({', '.join(passed)})"]
        if (size := math.prod(external.result_shape)) <= _LONGEST_TUPLE:
            # numba.cuda cannot index a tuple by a variable here.
            for place, index in enumerate(np.ndindex(external.result_shape)):
                lines.append(f"result[{place}] = found{''.join(f'[{i}]' for i in index)}")
        else:
            lines += [f"for place in range({size}):", "    result[place] = found.flat[place]"]
        lines.append("return 0")
        return "\n    ".join(lines)


@dataclass
class _Rebuilder:
    """This copies a function and the plain ones that it calls, and notes what they capture."""

    jit: Callable[..., Any]
    replacements: dict[Any, Any]
    note: Callable[[bytes], None] = lambda _: None
    keeps_compiled: bool = True

    def rebuilt(self, function: Any, callers: tuple = ()) -> Any:
        if hasattr(function, "py_func"):
            self.note(f"{id(function)} {function.py_func}".encode())
            if self.keeps_compiled:
                return function
            declared = "" if function._can_compile else str(function.nopython_signatures)
            if "int" in declared or "float32" in declared:
                raise CannotLink("its signature converts numbers, which numba.cuda would not")
            function = function.py_func
        if not inspection.is_users(function) or function in callers:
            raise CannotLink("it is not a plain function, or it calls itself")
        code = function.__code__
        names = sorted({name for part in inspection.with_nested(code) for name in part.co_names})
        has_effects = inspection.writes_nonlocals(code) or "random" in names
        if inspection.handles_exceptions(code) or has_effects:
            raise CannotLink(
                "it has an except clause, rebinds a nonlocal name, or uses random numbers"
            )
        for part in inspection.with_nested(code):
            constants = [c for c in part.co_consts if not isinstance(c, types.CodeType)]
            self.note(part.co_code + repr([part.co_names, constants]).encode())

        def prepared(value: Any) -> Any:
            if hasattr(value, "py_func") or inspection.is_users(value):
                return self.rebuilt(value, (*callers, function))
            self._note_value(value, names, set())
            if isinstance(value, types.ModuleType | types.BuiltinFunctionType):
                return self.replacements.get(value, value)
            array = None if isinstance(value, tuple) or np.isscalar(value) else _as_numeric(value)
            return value if array is None else array

        scope = {"__name__": "gpusim_model", "__builtins__": function.__builtins__}
        scope |= {n: prepared(function.__globals__[n]) for n in names if n in function.__globals__}
        cells = tuple(types.CellType(prepared(c.cell_contents)) for c in function.__closure__ or ())
        defaults = tuple(map(prepared, function.__defaults__ or ()))
        return self.jit(types.FunctionType(code, scope, function.__name__, defaults, cells))

    def _note_value(self, value: Any, names: list[str], seen: set[types.ModuleType]) -> None:
        self.note(_describe(value))
        if isinstance(value, types.ModuleType) and value not in seen:
            for name in names:
                self._note_value(vars(value).get(name), names, seen | {value})


def _describe(value: Any) -> bytes:
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_describe, value)) + b")"
    array = _as_numeric(value)
    if array is None:
        return repr(value).encode()
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _as_numeric(value: Any) -> Any:
    """Return a copy in one of three types, or None."""
    is_data = isinstance(value, int | float | list | tuple) or hasattr(value, "__array__")
    if not (is_data) or isinstance(value, type):
        return None
    if is_column(value) and (np.any(value.isna()) or not is_in_order(value)):
        return None
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError):
        return None
    dtype = {"f": FLOAT64, "i": INT64, "u": INT64, "b": BOOL}.get(array.dtype.kind)
    is_refused = dtype is None or type(array) is not np.ndarray
    return None if is_refused else array.astype(dtype, order="C")


def remembered(
    known: dict[str, Any], entry: NumbaEntry, compile_: Callable[[NumbaEntry], Any]
) -> Any:
    if entry.identity not in known:
        with failing_as_cannot_link():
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
        self.identity = hashlib.sha256(identity.encode()).hexdigest()

    def function(self, jit: Callable[..., Any], *_: Any, **__: Any) -> Callable[..., int]:
        return self._build(jit)
