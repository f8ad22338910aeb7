"""Stand-ins for Python's built-in functions, with the same meaning and with no branches."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .tracer import Array, as_tracer, holds_tracer
from .ufuncs import where


def _extreme(
    builtin: Callable[..., Any], beats: Callable[[Array, Array], Array]
) -> Callable[..., Any]:
    def choose(*args: Any, **options: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else list(args)
        if (
            options
            or not holds_tracer(items)
            or any(isinstance(i, list | tuple) or np.size(i) != 1 for i in items)
        ):
            return builtin(items, **options)
        return functools.reduce(lambda best, item: where(beats(item, best), item, best), items)

    return choose


def _sum(iterable: Any, /, start: Any = 0) -> Any:
    if isinstance(iterable, list | tuple) or not holds_tracer(iterable):
        return sum(iterable, start)
    return start + as_tracer(iterable).sum(axis=0)


class _LikeFloat(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)


class _Float(float, metaclass=_LikeFloat):
    """`float`, which is also used as a type, and as a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return as_tracer(value).item().astype(float) if holds_tracer(value) else float(value)


TRACED_BUILTINS: dict[str, Any] = {
    "min": _extreme(min, np.less),
    "max": _extreme(max, np.greater),
    "sum": _sum,
    "float": _Float,
}
