"""Stand-ins for Python's built-in functions, with the same meaning and with no branches."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import capture
from .tracer import Array, Tracer, as_tracer, holds_tracer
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
        if any(type(item) in (bool, int, float) for item in items):
            capture.note_python_numbers()
        return functools.reduce(lambda best, item: where(beats(item, best), item, best), items)

    return choose


def _sum(iterable: Any, /, start: Any = 0) -> Any:
    if isinstance(iterable, list | tuple) or not holds_tracer(iterable):
        return sum(iterable, start)
    return start + as_tracer(iterable).sum(axis=0)


def _isinstance(value: Any, kinds: Any) -> bool:
    if type(value) is Tracer:
        plain = np.zeros((1,) * value.ndim, value.dtype)[()]
        return isinstance(plain, kinds)
    return isinstance(value, kinds)


def _converter(kind: type) -> type:
    """A stand-in for a type of float, which is called, but also tested for and used as a dtype."""

    class Like(type):
        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind)

        def __call__(cls, value: Any = 0.0) -> Any:
            if not holds_tracer(value):
                return kind(value)
            return (as_tracer(value).item() if kind is float else as_tracer(value)).astype(float)

    return Like(kind.__name__, (), {"dtype": np.dtype(float)})


TRACED_FLOAT64 = _converter(np.float64)
TRACED_BUILTINS: dict[str, Any] = {
    "min": _extreme(min, np.less),
    "max": _extreme(max, np.greater),
    "sum": _sum,
    "isinstance": _isinstance,
    "float": _converter(float),
}
