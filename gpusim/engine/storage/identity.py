"""A checkpoint tells what has changed in a call, and names it, by digests of its arguments.

A function counts by its bytecode and by what it captures, which outlast a release, and hold on
every route. Each thing that has a name is a place of its own, with a digest that leaves out the
places within it.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import importlib.util
import inspect
import logging
import numbers
import os
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ...compiler import is_installed
from ...compiler.frontend.inspection import LIBRARIES, package_of, with_nested
from .schema import argument_class_name


class RecordsArguments:
    """A checkpoint knows one by its arguments, which outlast the way that a release holds them."""

    _described_by: tuple[tuple, dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_described_by"] = (args, options)
        return made


def is_default(value: Any, default: Any) -> bool:
    if isinstance(value, bool | int | float | str) and isinstance(
        default, bool | int | float | str
    ):
        return value == default and isinstance(value, bool) == isinstance(default, bool)
    return value is default or (default == () and isinstance(value, list | tuple) and not value)


def unusual_arguments(bound: inspect.BoundArguments) -> dict[str, Any]:
    """Defaults are left out, so that a later release may add an option."""
    parameters = bound.signature.parameters
    return {k: v for k, v in bound.arguments.items() if not is_default(v, parameters[k].default)}


def given_arguments(value: RecordsArguments) -> dict[str, Any]:
    args, options = value._described_by
    bound = inspect.signature(type(value).__init__).bind(None, *args, **options)
    return dict(list(unusual_arguments(bound).items())[1:])


# Between the name of a place and that of one within it.
WITHIN = " > "
# Ends the name of a place that may come and go, such as a library's cache.
OPTIONAL = "?"
_LONGEST_SHOWN = 60
_MOST_DEPTH, _MOST_COPIED = 64, 64
_WITHOUT_MEANING = (np.random.Generator, np.random.RandomState, logging.Logger, type(os.environ))


def identity_of(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Return for each place a digest, which begins with "#", or a short setting as it is."""
    digester = _Digester()
    for name, value in arguments.items():
        digester.note(name, value)
    digester.finish_modules()
    return digester.digests


def _hashed(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode(errors="replace") + b"\0" if isinstance(part, str) else part)
    return "#" + digest.hexdigest()[:24]


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SHOWN else _hashed(text)


def _of_text(place: str, text: str) -> str:
    """What a function captures may be a secret, and a checkpoint may be shared."""
    return _hashed(text) if WITHIN in place else _shortened(text)


def _of_number(number: Any) -> str:
    """1e6 and 1000000 are one setting."""
    is_integer = isinstance(number, numbers.Integral)
    is_whole = is_integer or (abs(number) < 2**63 and number == int(number))
    return str(int(number)) if is_whole else repr(float(number))


def _of_array(array: np.ndarray) -> str:
    if array.dtype.kind in "iuf" and array.size <= 8:
        numbers = ", ".join(map(_of_number, array.flat))
        return _shortened(f"{list(array.shape)} " * (array.ndim > 1) + f"[{numbers}]")
    if array.dtype.kind in "iu" and np.abs(array).max() < 2**53:
        array = array.astype(float)
    flat = np.ascontiguousarray(array).reshape(-1)
    return _hashed(f"{array.dtype.str}{array.shape}", flat.view(np.uint8))


class _Seen(NamedTuple):
    # Kept, so that nothing else takes its id.
    value: Any
    place: str
    digest: str = ""
    # The places within it, if they are few.
    parts: list[str] | None = None


class _Digester:
    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        self._order: list[str] = []
        self._seen: dict[int, _Seen] = {}
        # The user's own modules, and every name that their code might read from one.
        self._modules: list[tuple[str, dict[str, Any]]] = []
        self._names: set[str] = set()

    def note(self, place: str, value: Any) -> None:
        self._put(place, self._digest(place, value))

    def _put(self, place: str, digest: str) -> None:
        self.digests[place] = digest
        self._order.append(place)

    def _noted(self, place: str, parts: Mapping[str, Any], *own: str) -> str:
        for name, part in parts.items():
            self.note(f"{place}{WITHIN}{name}", part)
        return _hashed(*own)

    def finish_modules(self) -> None:
        """A module may be passed around, so what is read from it is known only at the end."""
        while waiting := [
            (f"{place}{WITHIN}{name}", held[name])
            for place, held in self._modules
            for name in sorted(self._names & held.keys())
            if f"{place}{WITHIN}{name}" not in self.digests and not name.startswith("__")
        ]:
            for place, value in waiting:
                self.note(place, value)

    def _digest(self, place: str, value: Any) -> str:
        if value is None or isinstance(value, bool | np.bool_):
            return str(value)
        if isinstance(value, numbers.Real):
            return _of_number(value)
        if isinstance(value, str | bytes | complex | range | slice | np.dtype):
            return _of_text(place, repr(str(value) if isinstance(value, str) else value))
        if (seen := self._seen.get(id(value))) is not None:
            return self._again(place, seen)
        if place.count(WITHIN) > _MOST_DEPTH:
            return _hashed("deep")
        self._seen[id(value)], start = _Seen(value, place), len(self._order)
        digest = self._of_compound(place, value)
        parts = self._order[start:] if len(self._order) - start <= _MOST_COPIED else None
        self._seen[id(value)] = _Seen(value, place, digest, parts)
        return digest

    def _again(self, place: str, seen: _Seen) -> str:
        """One object in two places is the same as two equal ones, unless it is large."""
        if seen.parts is None:
            return _hashed("the same as", seen.place)
        for part in seen.parts:
            self._put(place + part.removeprefix(seen.place), self.digests[part])
        return seen.digest

    def _of_compound(self, place: str, value: Any) -> str:
        if isinstance(value, _WITHOUT_MEANING):
            return _hashed(type(value).__name__)
        if isinstance(value, np.ma.MaskedArray):
            return self._noted(place, {"data": value.data, "mask": np.ma.getmaskarray(value)})
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value)
            if array.dtype.hasobject or not array.ndim:
                return self._digest(place, array.tolist())
            return _of_array(array)
        if isinstance(value, list | tuple):
            return self._of_sequence(place, value)
        if isinstance(value, set | frozenset):
            members = (identity_of({"": each}).items() for each in value)
            return _hashed(*sorted(map(repr, members)))
        if isinstance(value, Mapping):
            parts = {str(key): part for key, part in value.items()}
            # The order of an argument's names decides which random numbers each gets.
            return self._noted(place, parts, "dict", *(() if WITHIN in place else parts))
        if isinstance(value, types.ModuleType):
            self._modules += [] if is_installed(vars(value)) else [(place, vars(value))]
            return _hashed(value.__name__)
        if isinstance(value, type):
            return self._of_class(place, value)
        return self._of_callable(place, value) or self._of_object(place, value)

    def _of_sequence(self, place: str, items: list | tuple) -> str:
        try:
            if all(isinstance(each, int | float | np.number | list) for each in items):
                array = np.asarray(items)
                if array.dtype.kind in "biuf":
                    return _of_array(array)
        except ValueError:
            pass
        if all(isinstance(each, str) for each in items):
            return _of_text(place, repr(list(items)))
        parts = {f"item {number}": each for number, each in enumerate(items)}
        return self._noted(place, parts, str(len(items)))

    def _of_callable(self, place: str, value: Any) -> str | None:
        if isinstance(value, types.FunctionType):
            if package_of(value.__globals__) in LIBRARIES:
                return self._noted(place, closure_of(value), value.__name__)
            self._names |= names_in(value.__code__)
            return self._noted(place, captured_by(value), *steps_of(value.__code__))
        if isinstance(value, types.MethodType):
            return self._noted(place, {"method": value.__func__, "self": value.__self__})
        if isinstance(value, functools.partial):
            return self._noted(place, {"function": value.func, "args": value.args} | value.keywords)
        if isinstance(value, types.BuiltinFunctionType):
            owner = None if isinstance(value.__self__, types.ModuleType) else value.__self__
            return self._noted(place, {} if owner is None else {"self": owner}, value.__name__)
        if isinstance(value, np.ufunc):
            # Nothing else leads to the function inside one from np.frompyfunc.
            inner = [each for each in gc.get_referents(value) if inspect.isfunction(each)]
            return self._noted(place, {"function": inner[0]} if inner else {}, value.__name__)
        return None

    def _of_class(self, place: str, kind: type) -> str:
        members = {}
        for each in filter(_is_users_class, reversed(kind.__mro__)):
            for name, member in vars(each).items():
                inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
                if inspect.isfunction(inner) or not name.startswith(("__", "_abc_")):
                    members[name] = inner
        return self._noted(place, members, kind.__name__)

    def _of_object(self, place: str, value: Any) -> str:
        kind, held = type(value), getattr(value, "__dict__", {})
        package, is_users = kind.__module__.partition(".")[0], _is_users_class(kind)
        if isinstance(value, RecordsArguments) and package == "gpusim":
            # These may be changed in place, and another release may have more of them.
            public = {k + OPTIONAL: v for k, v in held.items() if k[0] != "_" and _is_numeric(v)}
            return self._noted(place, given_arguments(value) | public, argument_class_name(kind))
        if not is_users and (inner := getattr(value, "py_func", None) or held.get("__wrapped__")):
            return self._digest(place, inner)
        if package == "scipy" and {"dist", "args", "kwds"} <= held.keys():
            parts = {"args": value.args} | value.kwds
            # SciPy's own distributions are known by name, and keep caches that fill with use.
            if not _is_scipys_own(value.dist):
                return self._noted(place, parts | {"law": value.dist})
            self._noted(place, parts)
            return str(value.dist.name)
        if package == "scipy" and hasattr(value, "tocsr"):
            matrix = value.tocsr(copy=True)
            matrix.sum_duplicates()
            arrays = (matrix.data, matrix.indices, matrix.indptr, np.array(matrix.shape))
            return _hashed(*map(_of_array, arrays))
        if package == "pandas" and hasattr(value, "columns"):
            columns = {str(name): column for name, column in value.items()}
            return self._noted(place, columns, *columns)
        if package == "pandas" and hasattr(value, "index"):
            return self._noted(place, {"values": value.to_numpy(), "index": value.index.to_numpy()})
        if hasattr(value, "__array__") and not held:
            return self._digest(place, np.asarray(value))
        slots = (n for each in kind.__mro__ for n in vars(each).get("__slots__", ()))
        held = held | {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
        if not held and package in LIBRARIES and not isinstance(value, types.SimpleNamespace):
            return _of_opaque(value)
        mark = "" if is_users or isinstance(value, types.SimpleNamespace) else OPTIONAL
        attributes = {k + mark: v for k, v in held.items() if k[:2] != "__" or k == "__wrapped__"}
        attributes.pop("_described_by", None)
        return self._noted(place, attributes | {"class": kind})


def _is_users_class(kind: type) -> bool:
    module = inspect.getmodule(kind)
    return module is None or not is_installed(vars(module))


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.ndarray | tuple)


def _is_scipys_own(law: Any) -> bool:
    from scipy import stats

    return type(law) is type(getattr(stats, str(law.name), None))


def _of_opaque(value: Any) -> str:
    try:
        return _hashed(pickle.dumps(value, protocol=5))
    except Exception:  # Each kind of object has its own way to refuse.
        return _hashed(type(value).__name__)


def steps_of(code: types.CodeType) -> Iterator[str]:
    """Yield the instructions, with no docstring, line numbers or names of local variables."""
    yield str(code.co_argcount)
    for each in dis.get_instructions(code):
        value = each.arg if "FAST" in each.opname else each.argval
        if isinstance(value, types.CodeType):
            value = list(steps_of(value))
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        yield f"{each.opname} {value!r}"


def names_in(code: types.CodeType) -> set[str]:
    """Return the names that the code may read as attributes, if only through getattr."""
    parts = list(with_nested(code))
    texts = (each for part in parts for each in part.co_consts if isinstance(each, str))
    return {name for part in parts for name in part.co_names} | set(filter(str.isidentifier, texts))


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            cells[name] = cell.cell_contents
    return cells


def captured_by(function: types.FunctionType) -> dict[str, Any]:
    scope, code = function.__globals__, function.__code__
    defaults = reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ())
    positional = dict(zip(*defaults, strict=False))
    captured = closure_of(function) | positional | (function.__kwdefaults__ or {})
    # The globals of an installed library are its own business.
    if is_installed(scope):
        return captured
    for part in with_nested(code):
        steps = [each for each in dis.get_instructions(part) if each.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
                captured[step.argval] = scope[step.argval]
            elif step.opname == "IMPORT_NAME":
                level, names = (each.argval for each in steps[place - 2 : place])
                captured[f"import {step.argval}"] = _own_module(step.argval, scope, names, level)
    if not {"environ", "getenv"}.isdisjoint(names := names_in(code)):
        read = sorted(names & os.environ.keys())
        captured |= {f"environ[{name}]": os.environ[name] for name in read}
    return captured


def _own_module(name: str, scope: dict[str, Any], names: Any, level: int) -> Any:
    """It is imported, as the function would import it, unless it is a library."""
    # The function may well be ready for its import to fail.
    with contextlib.suppress(Exception):
        root = name.partition(".")[0]
        spec = None if level else importlib.util.find_spec(root)
        if level or (spec and not is_installed({"__name__": root, "__file__": spec.origin})):
            return __import__(name, scope, None, names, level)
    return None
