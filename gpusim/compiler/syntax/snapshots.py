"""A snapshot holds whatever a block could change, so that its effects can be found and undone."""

from __future__ import annotations

import collections
import contextlib
import functools
import operator
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..frontend import capture
from ..frontend.composite import Composite
from ..frontend.inspection import LIBRARIES, package_of, with_nested, writes_globals
from ..frontend.tracer import Tracer
from ..ir.graph import NeedsTracedArrays, TraceError


class Marker:
    def __init__(self, meaning: str) -> None:
        self._meaning = meaning

    def __repr__(self) -> str:
        return f"<{self._meaning}>"


UNBOUND = Marker("no value yet")
# The result of a function that has not returned, which may as well be anything.
ANY_VALUE = Marker("any value")
UNKNOWN = Marker("a value that a loop or an exception did not keep")

# A holder is a cell, a list, a dict, a traced array, or another object that changes in place.
Holder = Any
Contents = Any
# For each holder's `id`, the holder and its contents.
Changes = dict[int, tuple[Holder, Contents]]

_SCALARS = frozenset([float, int, bool, str, type(None), np.float64, np.int64, Marker])
_LARGEST_COPIED_ARRAY = 4096


def is_users_object(value: Any) -> bool:
    classes = type(value).__mro__[:-1]
    is_own = all(each.__module__.partition(".")[0] not in FOREIGN for each in classes)
    return type(value) is types.SimpleNamespace or (bool(classes) and is_own)


FOREIGN = LIBRARIES - {"__main__", "abc", "typing"}


def contents(holder: Holder) -> Contents:
    """Return a list or a dict of what it holds now."""
    if type(holder) is types.CellType:
        try:
            return [holder.cell_contents]
        except ValueError:
            return [UNBOUND]
    if type(holder) is Tracer:
        return holder.state()
    if isinstance(holder, dict):
        return dict(holder)
    if isinstance(holder, list | set | collections.deque):
        return list(holder)
    slots = (name for kind in type(holder).__mro__ for name in getattr(kind, "__slots__", ()))
    named = {name: getattr(holder, name) for name in slots if hasattr(holder, name)}
    return {name: value for name, value in named.items() if not name.startswith("__")} | getattr(
        holder, "__dict__", {}
    )


def put(holder: Holder, new: Contents) -> None:
    if type(holder) is types.CellType:
        holder.cell_contents = new[0]
        if new[0] is UNBOUND:
            del holder.cell_contents
    elif type(holder) is Tracer:
        holder.reset(*new)
    elif isinstance(holder, dict | list | set | collections.deque):
        holder.clear()
        if isinstance(holder, dict):
            for key, value in new.items():
                holder[key] = value
        else:
            (holder.update if isinstance(holder, set) else holder.extend)(new)
    else:
        for name in contents(holder).keys() - new.keys():
            object.__delattr__(holder, name)
        for name, value in new.items():
            object.__setattr__(holder, name, value)


def are_same(holder: Holder, old: Contents, new: Contents) -> bool:
    if type(holder) is Tracer:
        return old[-1] == new[-1]
    if isinstance(old, dict):
        return list(old) == list(new) and all(map(operator.is_, old.values(), new.values()))
    return len(old) == len(new) and all(map(operator.is_, old, new))


def _fingerprint(array: np.ndarray) -> Any:
    if array.size <= _LARGEST_COPIED_ARRAY or array.dtype.kind not in "biuf" or array.itemsize > 8:
        return array.tobytes()
    return int(np.asarray(array).view(f"u{array.itemsize}").sum(dtype=np.uint64))


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for part in with_nested(code) for name in part.co_names))


class TraceSnapshot:
    """This holds the contents of everything that can be reached from some values.

    It `is_complete` unless it has met hidden state, such as an iterator's or a generator's.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.holders: Changes = {}
        self.is_complete = True
        self.seen: dict[int, Any] = {}
        self._arrays: list[tuple[np.ndarray, Any]] = []
        pending = list(roots)
        while pending:
            value = pending.pop()
            is_number = type(value) in _SCALARS or (type(value) is Tracer and not value.ndim)
            if not is_number and id(value) not in self.seen:
                self.seen[id(value)] = value
                pending.extend(self._visit(value))
        held = sum(len(each) for _, each in self.holders.values())
        capture.count_trip(
            len(self.seen) + held // 20 + sum(a.size for a, _ in self._arrays) // 10**4
        )

    def _visit(self, value: Any) -> Iterable[Any]:
        """Note the value's own state, and return the values that it leads to."""
        kind = type(value)
        if kind is Tracer:
            if value.window is None:
                self.holders[id(value)] = (value, contents(value))
            return (value.root,)
        if hasattr(kind, "__gpusim_reachable__"):
            return kind.__gpusim_reachable__(value)
        if isinstance(value, np.ndarray):
            self._arrays.append((value, _fingerprint(value)))
            return value.flat if value.dtype == object else ()
        if kind is types.FunctionType:
            return self._surroundings(value)
        if isinstance(value, tuple):
            return value
        if isinstance(value, Composite):
            return value.parts()
        if kind in (types.MethodType, types.BuiltinMethodType):
            return (value.__self__, getattr(value, "__func__", None))
        if kind is functools.partial:
            return (value.func, *value.args, *value.keywords.values())
        if hasattr(kind, "__next__") or hasattr(kind, "uniform"):
            self.is_complete = False
        elif isinstance(value, _CONTAINERS) or is_users_object(value):
            held = contents(value)
            self.holders[id(value)] = (value, held)
            members = held.values() if isinstance(held, dict) else held
            return () if _SCALARS.issuperset(map(type, members)) else members
        return ()

    def _surroundings(self, function: types.FunctionType) -> Iterable[Any]:
        scope = getattr(function.__globals__, "real", function.__globals__)
        own = (*(function.__closure__ or ()), *(function.__defaults__ or ()))
        if package_of(scope) in LIBRARIES:
            return own if package_of(scope) == "gpusim" else ()
        self.is_complete &= not writes_globals(function.__code__)
        named = (scope[name] for name in _global_names(function.__code__) if name in scope)
        return (*own, *(function.__kwdefaults__ or {}).values(), *named)

    def changed_array(self) -> np.ndarray | None:
        """Return a plain array that has been written to, which cannot be undone."""
        return next((array for array, old in self._arrays if _fingerprint(array) != old), None)

    def check_arrays(self) -> None:
        if (array := self.changed_array()) is not None:
            raise NeedsTracedArrays(array)

    def changes(self, *, of_arrays: bool = True) -> Changes:
        """Return the holders that have changed, which are traced arrays too if `of_arrays`."""
        found = {}
        for key, (holder, old) in self.holders.items():
            is_wanted = of_arrays or type(holder) is not Tracer
            if is_wanted and not are_same(holder, old, new := contents(holder)):
                found[key] = (holder, new)
        return found

    def undo(self, changes: Changes | None = None) -> None:
        for key in self.changes() if changes is None else changes:
            put(*self.holders[key])

    @contextlib.contextmanager
    def spoiled_by_exceptions(self) -> Iterator[None]:
        """A failure inside a block is raised at its end, so a handler must not see its effects."""
        try:
            yield
        except Exception:
            for holder, _ in self.changes().values():
                if type(holder) is Tracer:
                    holder.spoil()
                elif type(holder) is types.CellType:
                    put(holder, [UNKNOWN])
                else:
                    raise TraceError("a block that may raise changes a container") from None
            raise


_CONTAINERS = (types.CellType, list, dict, set, collections.deque)


def apply(changes: Changes) -> None:
    for holder, new in changes.values():
        put(holder, new)


def _outside() -> list[TraceSnapshot]:
    state = capture.current()
    return [] if state is None else state.surroundings


def is_outside(value: Any) -> bool:
    """Return whether it was there before the model was called, so must hold no traced value."""
    return any(id(value) in each.seen for each in _outside())


def watch(value: Any) -> Any:
    """Return a value that stands for another object, and refuse the trace if it is changed."""
    state = capture.current()
    if state is not None and type(value) not in _SCALARS:
        snapshot = TraceSnapshot([value])
        if snapshot.holders or snapshot._arrays:
            state.final_checks.append(functools.partial(_check_unchanged, snapshot))
    return value


def _check_unchanged(snapshot: TraceSnapshot) -> None:
    snapshot.check_arrays()
    if snapshot.changes():
        raise TraceError(
            "it changes a list, an array or an object that a traced index or a branch has chosen; "
            "use one array in its place"
        )
