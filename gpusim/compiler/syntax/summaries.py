"""No lane can store a list that a `while` loop makes as long as it likes, so it keeps a summary.

The summary answers what is usually asked of such a list: its length, its ends, its sum, its
extremes and its moments. A part that is never asked for is pruned from the graph.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..frontend import capture
from ..frontend.composite import Composite
from ..frontend.control_flow import as_condition
from ..frontend.failures import fail_where
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Array, Tracer, as_tracer
from ..ir.graph import TraceError
from .merging import Merger
from .snapshots import watch
from .tables import Maybe, is_numeric

_KEPT_AT_END = 3
_REDUCTIONS = ("sum", "mean", "max", "min", "var", "std")


def _refusal() -> TraceError:
    return TraceError(
        "of a list that grows for as long as a while loop lasts, only the length, the first and "
        "the last three items, the sum, the extremes, the mean and the variance can be had; for "
        "more, loop over a range and break"
    )


class _Totals(NamedTuple):
    total: Any
    # As Python's own functions find them, which pass over a NaN unless it comes first.
    lowest: Any
    highest: Any
    # These two are updated as in Welford (1962), Technometrics 4.
    mean: Any
    squares: Any


class ListSummary(Composite):
    """As the only item of a list, this stands for all that the list holds."""

    precedence = 101

    def __init__(self, count: Any, first: Any, latest: tuple, totals: _Totals | None) -> None:
        self.count, self._first, self._latest, self._totals = count, first, latest, totals

    @classmethod
    def of(cls, items: Sequence[Any], blank: Any) -> ListSummary:
        """Return the summary of these items. `blank` is like them, and fills the empty places."""
        zero = as_python(blank * 0, not np.ndim(blank)) if is_numeric(blank) else None
        totals = None if zero is None else _Totals(zero, blank, blank, zero * 1.0, zero * 1.0)
        summary = cls(0, blank, (blank,) * _KEPT_AT_END, totals)
        return functools.reduce(cls.with_item, items, summary)

    def parts(self) -> tuple[Any, ...]:
        return self.count, self._first, self._latest, self._totals

    def with_parts(self, parts: Sequence[Any]) -> ListSummary:
        return ListSummary(*parts)

    def with_item(self, item: Any) -> ListSummary:
        if type(item) is Maybe:
            return _either(item.is_present, self.with_item(item.value), self)
        # A list would show a later change to its item, and a summary would not.
        watch(item)
        if is_numeric(item) and np.ndim(item):
            item = as_tracer(item).copy()
        is_first, count, totals = self.count == 0, self.count + 1, self._totals
        if totals is not None:
            if not is_numeric(item) or np.shape(item) != np.shape(totals.total):
                raise _refusal()
            low, high = totals.lowest, totals.highest
            if not np.ndim(item):
                low = _either(is_first | (item < low), item, low)
                high = _either(is_first | (item > high), item, high)
            with capture.in_formula():
                step = np.subtract(item, totals.mean)
                mean = totals.mean + np.divide(step, count)
                squares = totals.squares + step * (item - mean)
            totals = _Totals(totals.total + item, low, high, mean, squares)
        first = _either(is_first, item, self._first)
        return ListSummary(count, first, (*self._latest[1:], item), totals)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int or not -_KEPT_AT_END <= key <= 0:
            raise _refusal()
        fail_where(self.count < max(-key, 1), IndexError("list index out of range"))
        return self._latest[key] if key else self._first

    def by_builtin(self, name: str) -> Any:
        """Return Python's `sum`, `min` or `max` of the list."""
        if (totals := self._totals) is None or (name != "sum" and np.ndim(totals.total)):
            raise _refusal()
        if name == "sum":
            return totals.total
        fail_where(self.count == 0, ValueError("an empty sequence has no extreme"))
        return {"min": totals.lowest, "max": totals.highest}[name]

    def _by_numpy(self, name: str, axis: int | None = None, *, ddof: int = 0) -> Array:
        if (totals := self._totals) is None or axis not in (0, None):
            raise _refusal()
        if axis is None and np.ndim(totals.total):
            raise _refusal()
        if name in ("min", "max"):
            extreme = as_tracer(self.by_builtin(name))
            # Infinities of both signs also make the sum NaN.
            has_both = (totals.lowest == -np.inf) & (totals.highest == np.inf)
            fail_where(has_both, None)
            is_float = extreme.dtype.kind == "f"
            return np.where(np.isnan(totals.total), np.nan, extreme) if is_float else extreme.copy()
        if name in ("sum", "mean"):
            total = as_tracer(totals.total).copy()
            return total if name == "sum" else np.divide(total, self.count)
        variance = np.divide(totals.squares, np.maximum(self.count - ddof, 0))
        return variance if name == "var" else np.sqrt(variance)

    def __getattr__(self, name: str) -> Any:
        if name not in _REDUCTIONS:
            raise AttributeError(f"{name!r} is not known of a list that a while loop has filled")
        return functools.partial(self._by_numpy, name)

    @classmethod
    def apply_function(cls, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        summary = args[0] if type(args[0]) is cls else summary_in(args[0])
        if summary is not None and function.__name__ in _REDUCTIONS:
            return summary._by_numpy(function.__name__, *args[1:], **options)
        is_conversion = function in (np.array, np.asarray) and len(args) == 1 and not options
        if summary is None or not is_conversion or summary._totals is None:
            raise _refusal()
        # An array's items are NumPy's numbers, and no longer Python's.
        first, *latest = (as_tracer(each).copy() for each in (summary._first, *summary._latest))
        totals = _Totals(*(as_tracer(each).copy() for each in summary._totals))
        return ListSummary(summary.count, first, tuple(latest), totals)

    @classmethod
    def apply_ufunc(cls, name: str, method: str, *inputs: Any, **options: Any) -> Any:
        raise _refusal()

    def __bool__(self) -> bool:
        raise _refusal()

    def __iter__(self) -> Any:
        raise _refusal()


def _either(condition: Any, if_true: Any, if_false: Any) -> Any:
    if type(condition) is not Tracer:
        return if_true if condition else if_false
    return Merger(as_condition(condition)).value(if_true, if_false)


def summary_in(items: Any) -> ListSummary | None:
    """Return the summary for which this list stands, if it does. An array of it is the summary."""
    if type(items) is ListSummary:
        return items
    if not isinstance(items, list | tuple) or ListSummary not in map(type, items):
        return None
    if len(items) > 1 or type(items) is not list:
        raise _refusal()
    return items[0]


def method_of_summarised(items: list[Any], name: str) -> Any:
    """Return what takes the place of one of the list's methods."""

    def extend(more: Any) -> None:
        if summary_in(more) is not None:
            raise _refusal()
        items[0] = functools.reduce(ListSummary.with_item, more, items[0])

    if name not in ("append", "extend"):
        raise _refusal()
    return extend if name == "extend" else lambda item: extend([item])
