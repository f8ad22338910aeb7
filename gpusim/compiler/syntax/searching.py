"""These search and sort lists of traced numbers, where Python would branch at each comparison."""

import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import failures
from ..frontend.built_ins import TRACED_BUILTINS
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Tracer, holds_tracer
from .tables import is_numeric


def _index(items: list[Any], value: Any, *ends: Any) -> Any:
    if ends or not holds_tracer((items, value)) or not all(map(_is_number, (value, *items))):
        return items.index(value, *ends)
    # Python finds even a NaN, if it is the very object. A kernel cannot tell, so it has no answer.
    failures.fail_where(value != value, None)
    matches = np.equal(items, value)
    failures.fail_where(~matches.any(), ValueError("the value is not in the list"))
    return as_python(matches.argmax())


def _is_number(value: Any) -> bool:
    return is_numeric(value) and not np.ndim(value)


def _sort(items: list[Any], **options: Any) -> None:
    items[:] = TRACED_BUILTINS["sorted"](items, **options)


LIST_METHODS: dict[str, Callable[..., Any]] = {"index": _index, "sort": _sort}


def bisected(function: Any, items: Any, value: Any, *ends: Any, **options: Any) -> Any:
    """Return what `bisect_left` or `bisect_right` does."""
    is_table = not (ends or options or holds_tracer(items)) and all(map(_is_number, items))
    if not (is_table and type(value) is Tracer and np.all(np.diff(items) >= 0)):
        return function(items, value, *ends, **options)
    is_left = function is bisect.bisect_left
    return as_python(np.sum(np.less(items, value) if is_left else ~np.less(value, items)))
