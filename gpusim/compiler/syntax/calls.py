"""Converted code prepares whatever it calls, and feeds generator expressions to their consumers."""

import bisect
import functools
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import failures, namespace
from ..frontend.built_ins import TRACED_BUILTINS, TRACED_TYPES, plain_like
from . import lists, searching
from .branches import and_, branch, not_, or_, truth
from .iterables import Numbered, iterable
from .loops import for_each
from .merging import read
from .snapshots import ANY_VALUE, FOREIGN
from .summaries import ListSummary, method_of_summarised, summary_in
from .tables import as_selection, has_gaps, unknown_length

# From the function that takes each element, to the running of a comprehension's loops.
Producer = Callable[[Any], None]
_REDUCERS = [TRACED_BUILTINS[name] for name in ("sum", "any", "all", "sorted")]
_SUMMARISED = {TRACED_BUILTINS[name]: name for name in ("sum", "min", "max")}
_EXHAUSTING = [list, tuple, *(TRACED_BUILTINS[name] for name in ("sum", "min", "max", "sorted"))]


class GeneratorExpression:
    """This runs as one loop if it is used up at once, and otherwise as Python's own generator."""

    def __init__(
        self, source: Any, producer: Callable[[Any], Producer], generator: Callable[[Any], Any]
    ) -> None:
        self._producer: Producer | None = producer(source)
        self._generator = generator(source)

    def __iter__(self) -> "GeneratorExpression":
        return self

    def __next__(self) -> Any:
        self._producer = None
        return next(self._generator)

    def taken_whole(self) -> Producer | None:
        """Return the producer of all its elements, unless one has been taken already."""
        producer, self._producer = self._producer, None
        if producer is not None:
            self._generator = iter(())
        return producer


class _WithProperties:
    def __init__(self, real: Any) -> None:
        object.__setattr__(self, "real", real)

    def __getattribute__(self, name: str) -> Any:
        real = object.__getattribute__(self, "real")
        getter = namespace.users_property(type(real), name)
        return getattr(real, name) if getter is None else getter(real)


def viewed(value: Any) -> Any:
    """Return what to read an attribute from, so that a property is converted like a method."""
    is_foreign = str(type(value).__module__).partition(".")[0] in FOREIGN
    return value if is_foreign else _WithProperties(value)


def callee(function: Any) -> Any:
    """Return what to call in place of this function."""
    if any(function is each for each in _EXHAUSTING):
        return functools.partial(_exhausting, function)
    return _callee(function)


def _exhausting(function: Any, /, *args: Any, **options: Any) -> Any:
    if args and type(args[0]) is GeneratorExpression and (produce := args[0].taken_whole()):
        return consume(function, produce, *args[1:], **options)
    if args and (summary := summary_in(args[0])) is not None:
        if len(args) > 1 or options or function not in _SUMMARISED:
            raise unknown_length()
        return summary.by_builtin(_SUMMARISED[function])
    return _callee(function)(*args, **options)


def _callee(function: Any) -> Any:
    if function is TRACED_BUILTINS["len"]:
        kinds = list | tuple | ListSummary
        return lambda items: (lists.length if isinstance(items, kinds) else function)(items)
    if function is TRACED_BUILTINS["min"] or function is TRACED_BUILTINS["max"]:
        return functools.partial(_extreme, function)
    if any(function is each for each in _REDUCERS):
        return lambda *args, **options: function(*map(_without_gaps, args), **options)
    if function is map:
        return _map
    if function is functools.reduce:
        return _reduce
    if function is type:
        return _type
    if type(function) is types.BuiltinMethodType and type(owner := function.__self__) is list:
        if owner and type(owner[0]) is ListSummary:
            return method_of_summarised(owner, function.__name__)
        is_special = has_gaps(owner) or lists.is_open(owner)
        if is_special and function.__name__ not in ("append", "extend"):
            raise unknown_length()
        if function.__name__ in searching.LIST_METHODS and not is_special:
            return functools.partial(searching.LIST_METHODS[function.__name__], owner)
        return function
    if function is bisect.bisect_left or function is bisect.bisect_right:
        return functools.partial(searching.bisected, function)
    return namespace.adapt_callee(function)


def _extreme(function: Any, *args: Any, **options: Any) -> Any:
    """Return Python's `min` or `max`. With a key, or over tuples, it is a loop with a branch."""
    items, key = args[0] if len(args) == 1 else args, options.get("key")
    has_tuples = isinstance(items, list | tuple) and tuple in map(type, items)
    if (key is None and not has_tuples) or options.keys() - {"key", "default"}:
        return function(*map(_without_gaps, args), **options)
    compare = operator.lt if function is TRACED_BUILTINS["min"] else operator.gt
    best: Any = ANY_VALUE
    best_rank: Any = ANY_VALUE
    is_empty = True

    def look(item: Any) -> None:
        rank = item if key is None else callee(key)(item)

        def keep() -> None:
            nonlocal best, best_rank, is_empty
            best, best_rank, is_empty = item, rank, False

        branch(or_(is_empty, lambda: _beats(compare, rank, read(best_rank))), keep, None)

    def take_default() -> None:
        nonlocal best
        if "default" not in options:
            raise failures.deliberately(ValueError("min() or max() of an empty sequence"))
        best = options["default"]

    for_each(items, look, None)
    branch(is_empty, take_default, None)
    return read(best)


def _beats(compare: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Return the truth of a strict comparison, which takes tuples in lexicographic order."""
    if type(a) is not tuple or type(b) is not tuple or not (a and b):
        return truth(compare(a, b))
    return or_(
        _beats(compare, a[0], b[0]),
        lambda: and_(truth(a[0] == b[0]), lambda: _beats(compare, a[1:], b[1:])),
    )


def _map(function: Any, /, *sources: Any, **options: Any) -> Any:
    adapted, rows = callee(function), iterable(zip, *sources, **options)
    if not isinstance(rows, Numbered):
        return (adapted(*row) for row in rows)

    def producer(_: Any) -> Producer:
        return lambda emit: for_each(rows, lambda row: emit(adapted(*row)), emit.is_done)

    return GeneratorExpression(rows, producer, lambda _: (adapted(*row) for row in rows))


def _reduce(function: Any, items: Any, /, *initial: Any) -> Any:
    if not initial:
        if has_gaps(items := items if isinstance(items, np.ndarray) else callee(list)(items)):
            raise unknown_length()
        if len(items) == 0:
            return functools.reduce(function, items)
        initial, items = (items[0],), items[1:]
    (value,) = initial

    def step(item: Any) -> None:
        nonlocal value
        value = callee(function)(read(value), item)

    for_each(items, step, None)
    return read(value)


def _without_gaps(items: Any) -> Any:
    return as_selection(items) if has_gaps(items) else items


def _type(*args: Any) -> Any:
    kind = plain_like(args[0], type) if len(args) == 1 else type(*args)
    return np.ndarray if hasattr(kind, "made_at") else TRACED_TYPES.get(kind, kind)


def _emitter(emit: Any, is_done: Callable[[], Any] | None = None) -> Any:
    emit.is_done = is_done
    return emit


def listed(produce: Producer) -> list[Any]:
    """Return the list of a comprehension."""
    items: list[Any] = []
    produce(_emitter(lambda item: items.append(item)))
    return items


def consume(function: Any, produce: Producer, /, *args: Any, **options: Any) -> Any:
    """Return `function(generator, *args)`. A sum keeps only its total, and `any` stops early."""
    if function is TRACED_BUILTINS["sum"]:
        total = args[0] if args else options.get("start", 0)

        def add(item: Any) -> None:
            nonlocal total
            total = read(total) + item

        produce(_emitter(add))
        return read(total)
    if function is TRACED_BUILTINS["any"] or function is TRACED_BUILTINS["all"]:
        is_any, is_found = function is TRACED_BUILTINS["any"], False

        def look(item: Any) -> None:
            nonlocal is_found
            is_found = truth(item) if is_any else not_(item)

        produce(_emitter(look, lambda: is_found))
        return is_found if is_any else not_(is_found)
    if function is next:
        return _first(produce, *args)
    return callee(function)(listed(produce), *args, **options)


def _first(produce: Producer, *default: Any) -> Any:
    found: Any = default[0] if default else ANY_VALUE
    is_found = False

    def keep(item: Any) -> None:
        nonlocal found, is_found
        found, is_found = item, True

    produce(_emitter(keep, lambda: is_found))
    if not default:
        failures.fail_where(not_(is_found), StopIteration())
    return read(found)
