"""An algorithm is traced once, and used again by later calls that would trace the same graph.

A user's model is traced anew in every call, which is how changed data are seen. Its graph is then
among the things that the algorithm's trace can reach, and a description of all of those is the key.
Whatever cannot be described in full, such as a user's own function or class, is not remembered.

The values of the graph's data are no part of the key, unless the trace reads them. New values are
put into a copy of the remembered routine.
"""

import enum
import functools
import threading
import types
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..compiler import TracedFunction
from ..compiler.frontend import capture
from ..compiler.frontend.control_flow import open_loop
from ..compiler.frontend.tracer import Tracer
from ..compiler.ir.graph import Node, topological_order, watching_values
from ..compiler.ir.routine import Routine

Traced = TypeVar("Traced")
Class = TypeVar("Class", bound=type)

_MOST_ENTRIES, _MOST_NODES, _MOST_HELD_BYTES = 256, 2**19, 2**27
_MOST_DESCRIBED_BYTES = 2**22
# These say only that a traced array is older than the trace.
_SERIALS = ("_born", "_version")
_PLAIN = (type(None), bool, int, str, bytes, range, type(...))

# The trace that is under way adds each hidden attribute that it touches to this list.
_touched: ContextVar[list[str] | None] = ContextVar("touched", default=None)


class _Hidden:
    """This attribute is left out of keys, so a trace that touches it is not remembered."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: Any, _: Any = None) -> Any:
        if holder is None:
            return self
        if (touched := _touched.get()) is not None:
            touched.append(self._name)
        try:
            return holder.__dict__[self._name]
        except KeyError:
            raise AttributeError(self._name) from None

    def __set__(self, holder: Any, value: Any) -> None:
        if (touched := _touched.get()) is not None:
            touched.append(self._name)
        holder.__dict__[self._name] = value

    def __delete__(self, holder: Any) -> None:
        del holder.__dict__[self._name]


def hides_from_traces(*names: str) -> Callable[[Class], Class]:
    """Mark the attributes of a class that differ from call to call, and that no kernel needs."""

    def mark(kind: Class) -> Class:
        for name in names:
            setattr(kind, name, _Hidden(name))
        return kind

    return mark


class _CannotDescribe(Exception):
    pass


def _is_ours(module: str | None) -> bool:
    return (module or "").startswith("gpusim.")


class _Description:
    """This lists all that an object or a function can reach, but for the package's constants.

    With an `earlier` one, it leaves out the cached properties that have been computed since.
    """

    def __init__(self, root: Any, earlier: "_Description | None" = None) -> None:
        self.data: list[Node] = []
        self._earlier, self.array_bytes = earlier, 0
        self._parts: list[Any] = []
        # Each object is held, so that its address cannot pass to another.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._numbers: dict[Node, int] = {}
        self._cached: set[tuple[int, str]] = set()
        self._add(root)
        self.key = tuple(self._parts)

    def _add(self, value: Any) -> None:
        kind, parts = type(value), self._parts
        if kind in _PLAIN or isinstance(value, np.dtype | enum.Enum):
            parts += kind, value
        elif kind is float:
            parts.append(value.hex())
        elif kind is np.ndarray or isinstance(value, np.generic):
            self.array_bytes += value.nbytes
            if value.dtype.hasobject or self.array_bytes > _MOST_DESCRIBED_BYTES:
                raise _CannotDescribe(value)
            parts += kind, value.dtype, value.shape, value.tobytes()
        elif kind is Node:
            self._add_graph(value)
        elif isinstance(value, tuple) and (kind is tuple or _is_ours(kind.__module__)):
            self._add_all(kind, value)
        elif kind is slice:
            self._add_all(kind, (value.start, value.stop, value.step))
        elif id(value) in self._seen:
            parts.append(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value)

    def _add_all(self, label: Any, values: Any) -> None:
        self._parts += label, len(values)
        for value in values:
            self._add(value)

    def _add_object(self, value: Any) -> None:
        kind = type(value)
        if kind in (list, set, frozenset):
            self._add_all(kind, value)
        elif kind is dict:
            self._add_all(kind, [each for item in value.items() for each in item])
        elif kind is types.FunctionType and _is_ours(value.__globals__.get("__name__")):
            self._add_all(value.__code__, [value.__defaults__, value.__kwdefaults__])
            self._add_all(kind, [_contents(cell) for cell in value.__closure__ or ()])
        elif kind is types.MethodType:
            self._add_all(kind, (value.__func__, value.__self__))
        elif kind is functools.partial:
            self._add_all(kind, (value.func, value.args, value.keywords))
        elif kind is TracedFunction:
            self._add_all(kind, (value.point, value.result))
        elif isinstance(value, type) and (_is_ours(value.__module__) or value in (int, float)):
            self._parts.append(value)
        elif _is_ours(kind.__module__) and not isinstance(value, list | dict | np.ndarray):
            self._add_attributes(value)
        else:
            raise _CannotDescribe(value)

    def _add_attributes(self, holder: Any) -> None:
        kind: Any = type(holder)
        self._parts.append(kind)
        for name in (*_slots(kind), *getattr(holder, "__dict__", ())):
            declared = getattr(kind, name, None)
            if type(declared) is functools.cached_property:
                self._cached.add((id(holder), name))
                if self._earlier and (id(holder), name) not in self._earlier._cached:
                    continue
            if type(declared) is not _Hidden and not (kind is Tracer and name in _SERIALS):
                self._parts.append(name)
                self._add(getattr(holder, name, ...))
        self._parts.append(None)

    def _add_graph(self, root: Node) -> None:
        numbers = self._numbers
        for node in () if root in numbers else topological_order([root], numbers):
            if node not in numbers:
                numbers[node] = len(numbers)
                inputs = tuple([numbers[source] for source in node.inputs])
                self._parts += node.op, node.shape, node.dtype, inputs
                self._add(node.attr)
                if node.is_literal:
                    self._add(node.value)
                elif node.op == "constant":
                    self.data.append(node)
        self._parts += Node, numbers[root]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        # The variable has not been given a value.
        return ...


@functools.cache
def _slots(kind: type) -> list[str]:
    names = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    return [name for name in names if not name.startswith("__")]


def _described(root: Any, earlier: _Description | None = None) -> _Description | None:
    try:
        return _Description(root, earlier)
    except (_CannotDescribe, RecursionError):
        return None


class _Entry(NamedTuple):
    traced: Any
    data: list[Node]
    # The trace read the values of these, so it may depend on them in any way.
    read: set[Node]
    # This is its share of the room for all entries.
    size: float

    def with_data(self, data: list[Node]) -> Any:
        """Return what the trace would give for these data, or None if only tracing can tell."""
        pairs = zip(self.data, data, strict=True)
        changed = {old: new for old, new in pairs if old.value.tobytes() != new.value.tobytes()}
        if not changed or not self.read.isdisjoint(changed):
            return None if changed else self.traced
        routine, rest = _parts(self.traced)
        if routine is None:
            return self.traced
        return (routine.with_constants(changed), *rest) if rest else routine.with_constants(changed)


def _parts(traced: Any) -> tuple[Routine | None, Any]:
    """Return the routine in what a trace gave, if there is one, and all the rest."""
    if type(traced) is tuple and isinstance(traced[0], Routine):
        return traced[0], traced[1:]
    return (traced, ()) if isinstance(traced, Routine) else (None, traced)


# The one that was used longest ago comes first.
_entries: dict[tuple, _Entry] = {}
_lock = threading.Lock()


def traced_once(trace: Callable[[], Traced]) -> Traced:
    """Return `trace()`, or what an earlier call gave if that must be the same.

    It gives a routine, or a tuple that begins with one, or else something that holds no graph. Its
    result is shared between calls, and must not be changed.
    """
    is_nested = any(each is not None for each in (_touched.get(), capture.current(), open_loop()))
    if is_nested or (before := _described(trace)) is None:
        return trace()
    with _lock:
        if (entry := _entries.pop(before.key, None)) is not None:
            _entries[before.key] = entry
    if entry is not None and (known := entry.with_data(before.data)) is not None:
        return known
    token = _touched.set(touched := list[str]())
    try:
        with watching_values() as read:
            traced = trace()
    finally:
        _touched.reset(token)
    # A trace that changes what it can reach has an effect beyond its result.
    after = None if touched else _described(trace, before)
    if after is not None and after.key == before.key:
        _remember(before, traced, read)
    return traced


def _remember(description: _Description, traced: Any, read: set[Node]) -> None:
    routine, rest = _parts(traced)
    if (others := _described(rest)) is None or others.data:
        return
    nodes = [] if routine is None else routine.nodes
    constants = {*description.data, *(node for node in nodes if node.op == "constant")}
    held = sum(node.value.nbytes for node in constants) + description.array_bytes
    size = max(1 / _MOST_ENTRIES, len(nodes) / _MOST_NODES, held / _MOST_HELD_BYTES)
    if size < 0.25:
        with _lock:
            _entries[description.key] = _Entry(traced, description.data, read, size)
            while sum(entry.size for entry in _entries.values()) > 1:
                del _entries[next(iter(_entries))]


def forget_traces() -> None:
    with _lock:
        _entries.clear()
