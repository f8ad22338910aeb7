"""Converted code prepares whatever it calls, and feeds generator expressions to their consumers."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import namespace
from ..frontend.built_ins import TRACED_BUILTINS, TRACED_TYPES, plain_like
from . import lists
from .branches import not_, truth
from .merging import read
from .tables import as_selection, has_gaps, unknown_length

# From the function that takes each element, to the running of a comprehension's loops.
Producer = Callable[[Any], None]
_REDUCERS = [TRACED_BUILTINS[name] for name in ("sum", "min", "max", "any", "all", "sorted")]


def callee(function: Any) -> Any:
    """Return what to call in place of this function."""
    if function is TRACED_BUILTINS["len"]:
        return lambda items: (
            lists.length(items) if isinstance(items, list | tuple) else function(items)
        )
    if any(function is each for each in _REDUCERS):
        return lambda *args, **options: function(*map(_without_gaps, args), **options)
    if function is type:
        return _type
    if type(function) is types.BuiltinMethodType and type(owner := function.__self__) is list:
        is_special = has_gaps(owner) or lists.is_open(owner)
        if is_special and function.__name__ not in ("append", "extend"):
            raise unknown_length()
        return function
    return namespace.adapt_callee(function)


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
    return callee(function)(listed(produce), *args, **options)
