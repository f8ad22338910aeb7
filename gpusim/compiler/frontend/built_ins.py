"""These stand in for Python's built-in functions and types, and also take traced values."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..ir.graph import BOOL, UNROLLED, TraceError
from .composite import Composite, claimant
from .control_flow import as_condition, decide
from .python_numbers import as_python, chosen, python_flag, to_int
from .tracer import FUNCTIONS, Array, Tracer, as_tracer, holds_tracer, hook

_PYTHON_TYPES = {"b": bool, "i": int, "u": int, "f": float}


def _for_composites(builtin: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Let a composite, such as a selection by a mask, answer this built-in function itself."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            if args and isinstance(args[0], Composite) and builtin in FUNCTIONS:
                return FUNCTIONS[builtin](*args, **options)
            return function(*args, **options)

        return call

    return decorate


def _are_numbers(items: Any) -> bool:
    if type(items) is Tracer:
        return items.ndim == 1
    kinds = (Tracer, float, int, np.number, np.bool_)
    return all(isinstance(item, kinds) and not getattr(item, "ndim", 0) for item in items)


def _flag_of_all(items: Any) -> bool:
    return type(items) is not Tracer and all(python_flag(item) is True for item in items)


def _extreme(builtin: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def better(best: Any, item: Any) -> Any:
        wins = beats(item, best)
        if type(wins) is Tracer:
            return chosen(as_condition(wins), item, best)
        return item if wins else best

    @_for_composites(builtin)
    def choose(*args: Any, **options: Any) -> Any:
        items = args if len(args) != 1 else args[0] if type(args[0]) is Tracer else list(args[0])
        if options.keys() - {"default"} or not holds_tracer(items) or not len(items):
            return builtin(items, **options)
        if len(items) > UNROLLED and _are_numbers(items):
            return as_python(_extreme_of_array(builtin, as_tracer(items)), _flag_of_all(items))
        if any(isinstance(item, list | tuple) or np.size(item) != 1 for item in items):
            return builtin(items)
        return functools.reduce(better, items)

    return choose


def _extreme_of_array(builtin: Callable[..., Any], values: Array) -> Array:
    """Python passes over a NaN, unless it comes first."""
    if values.dtype.kind == "f":
        is_skipped = np.isnan(values) & (np.arange(len(values)) > 0)
        values = np.where(is_skipped, -np.inf if builtin is max else np.inf, values)
    return values.max() if builtin is max else values.min()


@_for_composites(sum)
def _sum(iterable: Any, /, start: Any = 0) -> Any:
    if type(iterable) is Tracer:
        return start + iterable.sum(axis=0)
    items = list(iterable)
    if len(items) <= UNROLLED or not holds_tracer(items) or isinstance(start, list | tuple):
        return sum(items, start)
    if _are_numbers(items):
        return start + as_python(as_tracer(items).sum(), _flag_of_all(items))
    is_table = len({item.shape if type(item) is Tracer else None for item in items}) == 1
    if is_table and not claimant(items):
        return start + as_tracer(items).sum(axis=0)
    return sum(items, start)


def _any_or_all(builtin: Callable[..., Any]) -> Callable[..., Any]:
    @_for_composites(builtin)
    def reduce(items: Any, /) -> Any:
        is_listed = isinstance(items, list | tuple | Tracer)
        if not (is_listed and holds_tracer(items) and _are_numbers(items)):
            return builtin(items)
        return as_python(getattr(as_tracer(items), builtin.__name__)())

    return reduce


def _sorted(iterable: Any, /, **options: Any) -> Any:
    items: Any = iterable if isinstance(iterable, Tracer | Composite) else list(iterable)
    is_traced = holds_tracer(items) and sorted in FUNCTIONS
    return (FUNCTIONS[sorted] if is_traced else sorted)(items, **options)


def plain_like(value: Any, answer: Callable[[Any], Any]) -> Any:
    """Return the answer to a question about a value's type, as plain arrays would give it."""
    if isinstance(value, Composite) or hasattr(type(value), "__gpusim_refuse__"):
        raise TraceError(f"it asks for the type of a traced {type(value).__name__}")
    if type(value) is not Tracer:
        return answer(value)
    numpys = answer(np.zeros((1,) * value.ndim, value.dtype)[()])
    if value.is_python is False:
        return numpys
    pythons = answer(_PYTHON_TYPES[value.dtype.kind]())
    return (
        pythons
        if pythons == numpys or value.is_python is True or decide(value.is_python)
        else numpys
    )


def _stand_in_type(kind: type, convert: Callable[..., Any]) -> type:
    """Return a stand-in for a type of number, to be called, tested for or used as a dtype."""

    class Like(type):
        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind)

        def __subclasscheck__(cls, other: type) -> bool:
            return other is cls or issubclass(other, kind)

        def __call__(cls, *args: Any, **options: Any) -> Any:
            is_traced = holds_tracer((*args, *options.values()))
            return (convert if is_traced else kind)(*args, **options)

        def __getattr__(cls, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(kind, name)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other == kind

        def __hash__(cls) -> int:
            return hash(kind)

    return Like(kind.__name__, (), {"dtype": np.dtype(kind)})


def _to_bool(value: Any) -> Any:
    if type(value) is not Tracer:
        return bool(value)
    return as_python(Tracer(as_condition(value)))


def _one_number(value: Any) -> Tracer:
    if isinstance(value, list | tuple) or as_tracer(value).size != 1:
        raise TypeError("only a number can be converted to a Python scalar")
    return as_tracer(value).item()


TRACED_TYPES: dict[type, type] = {
    kind: _stand_in_type(kind, convert)
    for kind, convert in {
        float: lambda value: as_python(_one_number(value).astype(float)),
        int: lambda value: to_int(_one_number(value)),
        bool: _to_bool,
        complex: lambda *args, **options: hook(complex)(*args, **options),
        np.float64: lambda value: as_tracer(value).astype(float),
        np.int64: lambda value: as_tracer(value).astype(int),
        np.bool_: lambda value: as_tracer(value).astype(BOOL),
    }.items()
}
TRACED_BUILTINS: dict[str, Any] = {
    "min": _extreme(min, operator.lt),
    "max": _extreme(max, operator.gt),
    "sum": _sum,
    "any": _any_or_all(any),
    "all": _any_or_all(all),
    "len": _for_composites(len)(len),
    "sorted": _sorted,
    "isinstance": lambda value, kinds: plain_like(value, lambda plain: isinstance(plain, kinds)),
    "hasattr": lambda value, name: plain_like(value, lambda plain: hasattr(plain, name)),
    **{kind.__name__: TRACED_TYPES[kind] for kind in (float, int, bool, complex)},
}
