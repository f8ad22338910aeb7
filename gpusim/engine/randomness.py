"""A model that draws its own random numbers is recognised by its code and by what it captures.

A few trial calls would miss a draw that seldom changes the result. So names and attributes are
followed from the function to the objects that they stand for, without running any of it.
"""

import dis
import functools
import inspect
import linecache
import os
import random
import re
import secrets
import sys
import types
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler.frontend.inspection import is_installed, with_nested
from .storage.identity import closure_of

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_SEEDED = (*_GENERATORS, np.random.SeedSequence)
_FROM_THE_SYSTEM = (os.urandom, uuid.uuid4, random.SystemRandom, secrets.randbelow)
_NOT_DRAWS = {"seed", "state", "get_state", "set_state", "getstate", "setstate", "bit_generator"}
_DRAWS = {name for kind in _GENERATORS for name in dir(kind) if name[0] != "_"} - _NOT_DRAWS
_SEED_OPTIONS = {"random_state", "rng", "seed"}
_SEED_PARAMETER = re.compile("rng|seed|random_state|generator")
# These instructions come and go between versions of Python, and move no value that matters here.
_PADDING = ("PUSH_NULL", "PRECALL", "KW_NAMES", "EXTENDED_ARG", "NOP", "NOT_TAKEN")
# A longer list or dict holds data.
_LONGEST_SEARCHED = 1024
_UNKNOWN: Any = object()

Options = dict[str, Any] | None


class Draw(NamedTuple):
    """This is a place in the user's code that draws random numbers."""

    where: str
    # Whether it takes its seed from the system, so that no generator's state would show it.
    is_unseeded: bool = False


class _Read(NamedTuple):
    """The code reads a variable, and then a chain of attributes, as in `self.rng.normal`."""

    variable: str | None
    attributes: list[str]
    line: int
    following: dis.Instruction | None = None
    # How many arguments it is called with, if it is called there.
    arguments: int | None = None


def _variable_of(step: dis.Instruction) -> list[str]:
    """Return the variables that an instruction loads, of which newer Pythons take two at once."""
    if step.opname == "IMPORT_NAME":
        return [f"import {step.argval}"]
    is_load = step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF") or (
        "LOAD_FAST" in step.opname and "CLEAR" not in step.opname
    )
    if not is_load:
        return []
    return list(step.argval) if isinstance(step.argval, tuple) else [step.argval]


@functools.lru_cache(maxsize=512)
def _reads(code: types.CodeType) -> list[_Read]:
    reads = []
    for part in with_nested(code):
        steps = [each for each in dis.get_instructions(part) if each.opname not in _PADDING]
        calls = {_start_of(s): s.arg for s in steps[::-1] if s.opname in ("CALL", "CALL_KW")}
        place = 0
        while place < len(steps):
            line = getattr(steps[place].positions, "lineno", None) or part.co_firstlineno
            variables, attributes = _variable_of(steps[place]), []
            start, place = place, place + bool(variables)
            while place < len(steps) and steps[place].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.append(steps[place].argval)
                place += 1
            if place == start:
                place += 1
                if steps[start].opname == "IMPORT_FROM":
                    module = next(s for s in steps[start::-1] if s.opname == "IMPORT_NAME")
                    variables, attributes = [f"from {module.argval}"], [steps[start].argval]
                else:
                    continue
            reads += [_Read(each, [], line) for each in variables[:-1]]
            last = variables[-1] if variables else None
            count = calls.get(_start_of(steps[start]))
            reads.append(_Read(last, attributes, line, steps[place], count))
    return reads


def _start_of(step: dis.Instruction) -> tuple:
    """Return the line and column at which its expression begins, as a call's does with its name."""
    return () if step.positions is None else (step.positions.lineno, step.positions.col_offset)


def _attribute(owner: Any, name: str) -> Any:
    """Return an attribute without running a property, for which its function stands."""
    if isinstance(owner, _GENERATORS) or owner is np:
        return getattr(owner, name, _UNKNOWN)
    found = inspect.getattr_static(owner, name, _UNKNOWN)
    if isinstance(found, types.MemberDescriptorType) or type(found).__name__ == "_tuplegetter":
        return getattr(owner, name, _UNKNOWN)
    if isinstance(found, staticmethod):
        return found.__func__
    if isinstance(found, classmethod):
        return types.MethodType(found.__func__, owner if isinstance(owner, type) else type(owner))
    found = found.fget if isinstance(found, property) else found
    is_own = isinstance(owner, type | types.ModuleType) or name in getattr(owner, "__dict__", ())
    return types.MethodType(found, owner) if inspect.isfunction(found) and not is_own else found


def _makes_generators(value: Any) -> bool:
    return value is np.random.default_rng or (
        isinstance(value, type) and issubclass(value, _SEEDED)
    )


def _is_shared(generator: Any) -> bool:
    """Return whether this is the generator behind `np.random.normal` or `random.random`."""
    return any(generator is getattr(f, "__self__", None) for f in (np.random.rand, random.random))


class RandomnessSearch:
    """This finds the draws in `function(*args)`, and the generators that it can reach.

    An argument that varies from call to call is given as `...`.
    """

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self._draws: list[Draw] = []
        self._shared_draws: list[Draw] = []
        self._reseeds = False
        # Each is held by its id, with the line that reached it.
        self._generators: dict[int, tuple[Any, str]] = {}
        self._objects: list[tuple[Any, str]] = []
        self._seen: dict[Any, Any] = {}
        # The attributes and keys that are read from values which only a run would tell.
        self._loose_names: dict[str, str] = {}
        self._keywords: set[str] = set()
        self._visit(function, "", [_UNKNOWN if each is ... else each for each in args], {})
        self._follow_loose_names()

    @property
    def draws(self) -> list[Draw]:
        """Return the places that draw. One that is never reached counts too."""
        # After `np.random.seed`, numba's own generator repeats itself.
        found = self._draws + ([] if self._reseeds else self._shared_draws)
        used = sorted(self._loose_names.keys() & (_DRAWS | {"rvs"}))
        if self._generators and used:
            found.append(Draw(self._loose_names[used[0]]))
        elif self._generators and not _SEED_OPTIONS.isdisjoint(self._keywords):
            found.append(Draw(next(iter(self._generators.values()))[1]))
        return found

    def states(self) -> list[str]:
        """Return the states of the generators that it reaches, which any draw changes."""
        with np.printoptions(threshold=sys.maxsize):
            return [repr(_state(each)) for each, _ in self._generators.values()]

    def _visit(
        self, value: Any, where: str, args: Sequence[Any] = (), options: Options = None
    ) -> None:
        """Look into a value that the code uses.

        `args` are those that it is known to be given, and `options` its keywords if all are known.
        """
        owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
        if isinstance(owner, _GENERATORS):
            self._note_method(owner, value.__name__, where)
        elif isinstance(value, _GENERATORS):
            self._generators.setdefault(id(value), (value, where))
        elif any(value is each for each in _FROM_THE_SYSTEM):
            self._draws.append(Draw(where, is_unseeded=True))
        elif isinstance(value, types.MethodType):
            self._visit(value.__func__, where, (value.__self__, *args), options)
        elif isinstance(value, functools.partial):
            self._visit(value.func, where, (*value.args, *args), value.keywords | (options or {}))
        elif isinstance(value, types.FunctionType):
            self._visit_function(value, where, args, options)
        elif not isinstance(value, int | float | str | np.ndarray | np.generic | None):
            self._visit_object(value, where, args)

    def _note_method(self, generator: Any, name: str, where: str) -> None:
        self._reseeds |= name == "seed"
        if name in _DRAWS and _is_shared(generator):
            self._shared_draws.append(Draw(where))
        elif name in _DRAWS:
            self._generators.setdefault(id(generator), (generator, where))
            self._draws.append(Draw(where, isinstance(generator, random.SystemRandom)))

    def _is_new(self, *values: Any) -> bool:
        key = tuple(map(id, values))
        is_new = key not in self._seen
        self._seen[key] = values
        return is_new

    def _visit_object(self, value: Any, where: str, args: Sequence[Any]) -> None:
        is_library = isinstance(value, types.ModuleType) and is_installed(vars(value))
        if value is _UNKNOWN or is_library or not self._is_new(value):
            return
        if isinstance(value, list | tuple | set | dict) and not hasattr(value, "_fields"):
            members = value.values() if isinstance(value, dict) else value
            for member in members if len(value) <= _LONGEST_SEARCHED else ():
                self._visit(member, where)
            return
        held = getattr(value, "__dict__", {})
        if "py_func" in held or "pyfunc" in held:
            self._visit(held.get("py_func") or held["pyfunc"], where, args)
        elif type(value).__module__.startswith("gpusim.") and callable(value):
            for member in filter(callable, held.values()):
                self._visit(member, where, args)
        elif type(value).__module__.partition(".")[0] not in ("scipy", "pandas", "gpusim"):
            self._objects.append((value, where))
            special = "__init__" if isinstance(value, type) else "__call__"
            if inspect.isfunction(
                getattr(method := _attribute(value, special), "__func__", method)
            ):
                self._visit(method, where, args)

    def _follow_loose_names(self) -> None:
        """An object that is passed on may have any of these names read from it."""
        done: set[tuple[int, str]] = set()
        while waiting := [
            (value, where, name)
            for value, where in self._objects
            for name in self._loose_names
            if (id(value), name) not in done
        ]:
            for value, where, name in waiting:
                done.add((id(value), name))
                self._visit(_attribute(value, name), self._loose_names[name] or where)

    def _visit_function(
        self, function: Any, where: str, args: Sequence[Any], options: Options
    ) -> None:
        if not self._is_new(function, options is None, *args):
            return
        if is_installed(function.__globals__):
            if function.__name__ == "rvs" and _SEED_OPTIONS.isdisjoint(self._keywords):
                self._draws.append(Draw(where))
            # A wrapper holds the user's function in its closure.
            for each in filter(inspect.isfunction, closure_of(function).values()):
                self._visit(each, where)
            return
        code = function.__code__
        keywords = set(_keywords_in(code))
        self._keywords |= keywords
        known = _known_variables(function, args, options)
        assigned = {n for step in dis.get_instructions(code) for n in _stored_names(step)}
        nothing = {name for name, value in known.items() if value is None} - assigned
        # `if rng is None: rng = default_rng()` is for other callers than one that gives it.
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        seeds = [known.get(name, _UNKNOWN) for name in parameters if _SEED_PARAMETER.search(name)]
        is_given_a_seed = any(each is not None for each in seeds)
        for read in _reads(code):
            text = linecache.getline(code.co_filename, read.line).strip()
            here = f"{code.co_filename}, line {read.line}" + f": {text}" * bool(text)
            value = self._resolved(read, known, here)
            if isinstance(value, types.ModuleType) or _makes_generators(value):
                known |= dict.fromkeys(_stored_names(read.following), value)
            if _makes_generators(value) and _has_no_seed(read, nothing) and not is_given_a_seed:
                self._draws.append(Draw(here, is_unseeded=True))
            if read.attributes[-1:] == ["rvs"] and _SEED_OPTIONS.isdisjoint(keywords):
                self._draws.append(Draw(here))
            if read.arguments is None:
                self._visit(value, here)
            else:
                # Which of its arguments go by keyword is not known, so each may be either.
                given = dict.fromkeys(keywords, _UNKNOWN)
                self._visit(value, here, (_UNKNOWN,) * read.arguments, given)

    def _resolved(self, read: _Read, known: Mapping[str, Any], where: str) -> Any:
        value = known.get(read.variable or "", _UNKNOWN)
        keyword, _, module = (read.variable or "").partition(" ")
        if module:
            is_whole = keyword == "from" or not _stored_names(read.following)
            value = sys.modules.get(module if is_whole else module.partition(".")[0], _UNKNOWN)
        for place, name in enumerate(read.attributes):
            found = _UNKNOWN if value is _UNKNOWN else _attribute(value, name)
            is_last = place == len(read.attributes) - 1
            if name == "rvs" or found is _UNKNOWN or (inspect.ismethod(found) and not is_last):
                self._visit(found if name != "rvs" else _UNKNOWN, where)
                for loose in read.attributes[place:]:
                    self._loose_names.setdefault(loose, where)
                return _UNKNOWN
            value = found
        return value


def _known_variables(function: Any, args: Sequence[Any], options: Options) -> dict[str, Any]:
    code = function.__code__
    names = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    defaults |= function.__kwdefaults__ or {}
    if options is None:
        defaults = {name: value for name, value in defaults.items() if value is not None}
    given = {n: v for n, v in (options or {}).items() if n in code.co_varnames}
    scope = {n: function.__globals__[n] for n in _global_names(code) if n in function.__globals__}
    known = scope | closure_of(function) | defaults | dict(zip(names, args, strict=False)) | given
    if code.co_flags & inspect.CO_VARARGS:
        known[code.co_varnames[code.co_argcount + code.co_kwonlyargcount]] = args[len(names) :]
    return known


def _global_names(code: types.CodeType) -> set[str]:
    return {name for part in with_nested(code) for name in part.co_names} - set(code.co_varnames)


def _stored_names(step: dis.Instruction | None) -> list[str]:
    if step is None or not step.opname.startswith(("STORE_FAST", "STORE_DEREF")):
        return []
    return [step.argval[0] if isinstance(step.argval, tuple) else step.argval]


def _keywords_in(code: types.CodeType) -> Iterator[str]:
    """Yield the names of the keywords that the code passes in its calls."""
    for part in with_nested(code):
        for constant in part.co_consts:
            if isinstance(constant, tuple):
                yield from (each for each in constant if isinstance(each, str))


def _has_no_seed(read: _Read, nothing: set[str]) -> bool:
    """Return whether what is read is called with no argument, or with one that is None."""
    if read.arguments != 1 or read.following is None:
        return read.arguments == 0
    is_none = read.following.opname == "LOAD_CONST" and read.following.argval is None
    return is_none or not nothing.isdisjoint(_variable_of(read.following))


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def shared_generator_states() -> tuple:
    """Return the states of the generators behind `random` and `np.random`."""
    _, key, *position = np.random.get_state(legacy=True)
    return random.getstate(), np.asarray(key).tobytes(), position
