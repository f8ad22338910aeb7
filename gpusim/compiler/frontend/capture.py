"""Plain numbers and arrays that meet a traced value are captured as constants.

pandas columns are traced as arrays, and the cases where that would differ are refused.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, Literal, TypeVar

import numpy as np

from ..ir import build
from ..ir.graph import NeedsTracedArrays, Node, TooMuchWork, TraceError
from .inspection import package_of

Traced = TypeVar("Traced")
# Control flow is converted and long loops stay loops; or only those that must do; or the function
# is left as it is, and run once for each path through its branches.
Strategy = Literal["rolled", "unrolled", "re-executed"]
STRATEGIES: tuple[Strategy, ...] = ("rolled", "unrolled", "re-executed")
MAX_OPERATIONS = 100_000
_MOST_PLAIN_TRIPS = 5_000_000
_SMALLEST_SHARED_ARRAY = 17
_MOST_TRACED_SITES = 24
_OUR_PACKAGES = ("gpusim", "numpy")


@dataclass
class Capture:
    """This is the state of one model's trace, over all the runs that its branches take."""

    strategy: Strategy = "rolled"
    # Whether np.zeros and its kin all give traced arrays, which can be assigned traced values.
    traces_new_arrays: bool = False
    # The places in the code whose new arrays are traced in any case.
    traced_sites: frozenset[tuple] = frozenset()
    # What the caller was handling when the trace began. It has no bearing on the model's errors.
    earlier_error: BaseException | None = field(default_factory=sys.exception)
    operations: int = 0
    trips: int = 0
    # Whether some Python loop has stayed a loop, and the loops that could not.
    has_rolled: bool = False
    unrolled_loops: set[tuple] = field(default_factory=set)
    # Snapshots of what the function could reach before it was called.
    surroundings: list[Any] = field(default_factory=list)
    # Each raises TraceError if an assumption that was made on the way has not held.
    final_checks: list[Callable[[], None]] = field(default_factory=list)
    # Whether some stretch has been run more than once, so that the graph may repeat itself.
    has_forked: bool = False
    # The intervals that are known to hold integer nodes.
    bounds: dict[Node, tuple[int, int]] = field(default_factory=dict)
    # A pandas column of each length that has met a traced value.
    columns: dict[int, Any] = field(default_factory=dict)
    # The result of each sort, by what was sorted and how.
    sorts: dict[tuple, Node] = field(default_factory=dict)
    visits: Counter = field(default_factory=Counter)
    # Each value is held, so that its address cannot pass to another during the trace.
    constants: dict[tuple, tuple[Any, Node]] = field(default_factory=dict)


_current: ContextVar[Capture | None] = ContextVar("capture", default=None)
_is_in_formula: ContextVar[bool] = ContextVar("is_in_formula", default=False)


@contextmanager
def capturing(capture: Capture | None) -> Iterator[None]:
    """In a model, Python numbers are data, so that new ones need no new compile.

    With None they are literals, as befits the numbers in a formula.
    """
    token, formula_token = _current.set(capture), _is_in_formula.set(capture is None)
    try:
        yield
    finally:
        _current.reset(token)
        _is_in_formula.reset(formula_token)


def in_formula() -> AbstractContextManager[None]:
    """Return a context in which Python numbers are literals, even inside a user's function."""
    return capturing(None)


def is_in_formula() -> bool:
    return _is_in_formula.get()


def captured(trace: Callable[[], Traced], strategies: Sequence[Strategy] = STRATEGIES) -> Traced:
    """Trace a user's code by the first of these strategies that works.

    If none does, the first one's error is raised, since it tells of the real obstacle.
    """
    errors: list[Exception] = []
    tried: list[Capture] = []
    for strategy in strategies:
        if strategy == "unrolled" and tried and not any(each.has_rolled for each in tried):
            continue
        try:
            return _with_traced_arrays(trace, strategy, tried)
        except Exception as error:
            errors.append(error)
            if isinstance(error, TooMuchWork):
                break
    raise errors[0]


def _with_traced_arrays(
    trace: Callable[[], Traced], strategy: Strategy, tried: list[Capture]
) -> Traced:
    """Trace, and again with each array that the code makes traced if it writes to that.

    Arrays are not traced from the start, since one that stays plain can be used in more ways.
    """
    state = Capture(strategy)
    while True:
        tried.append(state)
        try:
            with capturing(state):
                result = trace()
                for check in state.final_checks:
                    check()
                return result
        except NeedsTracedArrays as need:
            sites, traces_all = state.traced_sites, state.traces_new_arrays
            if need.site is not None and need.site not in sites and len(sites) < _MOST_TRACED_SITES:
                state = Capture(strategy, traces_all, sites | {need.site})
            elif traces_all:
                raise
            else:
                state = Capture(strategy, True, sites)


def current() -> Capture | None:
    return _current.get()


def count_operation() -> None:
    capture = _current.get()
    if capture is not None:
        capture.operations += 1
        if capture.operations > MAX_OPERATIONS:
            raise TooMuchWork(
                f"the function takes more than {MAX_OPERATIONS:,} operations; "
                "replace its Python loops over data with array operations or gs.scan"
            )


def forget_operations(count: int) -> None:
    """Go back to an earlier count, since the operations after it have been thrown away."""
    if (capture := _current.get()) is not None:
        capture.operations = count


def count_trip(worth: int = 1) -> None:
    """Count a trip of a loop that runs as Python, or other work that takes as long as so many."""
    if (capture := _current.get()) is not None:
        capture.trips += worth
        if capture.trips > _MOST_PLAIN_TRIPS:
            raise TooMuchWork(f"tracing it takes over {_MOST_PLAIN_TRIPS:,} steps of plain Python")


def check_numeric(array: np.ndarray) -> None:
    if isinstance(array, np.ma.MaskedArray):
        raise TraceError("masked arrays are not supported; use their compressed() or filled()")
    if array.dtype.kind not in "biuf":
        raise TraceError(f"only real numbers are supported, not values of type {array.dtype}")


def is_ours(frame: FrameType) -> bool:
    """Return whether this frame runs gpusim's or NumPy's code, and not a user's."""
    return package_of(frame.f_globals) in _OUR_PACKAGES


def call_site() -> tuple:
    frame = sys._getframe(2)
    while frame.f_back is not None and is_ours(frame):
        frame = frame.f_back
    return frame.f_code, frame.f_lasti


def capture_constant(value: Any, dtype: np.dtype) -> Node:
    """Runs of a model share a constant if it arises at the same place and is equal.

    Equality alone would tie the graph's structure to coincidences in the data.
    """
    capture, is_array = _current.get(), isinstance(value, np.ndarray)
    if capture is None:
        return build.constant(value, dtype, literal=not is_array)
    keys: list[tuple] = []
    if is_array and value.size >= _SMALLEST_SHARED_ARRAY:
        keys.append((value.ctypes.data, value.shape, value.strides, value.dtype, dtype))
    site = (call_site(), dtype)
    capture.visits[site] += 1
    keys.append((site, capture.visits[site]))
    for key in keys:
        if key in capture.constants and _is_same(capture.constants[key][1].value, value):
            return capture.constants[key][1]
    node = build.constant(value, dtype, literal=False)
    capture.constants.update(dict.fromkeys(keys, (value, node)))
    return node


def _is_same(held: np.ndarray, value: Any) -> bool:
    with np.errstate(over="ignore"):
        array = np.asarray(value, held.dtype)
    return array.shape == held.shape and array.tobytes() == held.tobytes()


_CURE = "convert the column with to_numpy()"


def is_column(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") and hasattr(value, "index")


def is_in_order(column: Any) -> bool:
    return bool(np.array_equal(column.index, np.arange(len(column))))


def note_column(column: Any) -> None:
    state = current()
    if np.any(column.isna()):
        raise TraceError(f"pandas would skip a column's missing values; drop them, or {_CURE}")
    if state is None:
        return
    earlier = state.columns.setdefault(len(column), column)
    if not earlier.index.equals(column.index):
        raise TraceError(f"pandas would align columns whose indexes differ; {_CURE}")


def check_not_table(name: str, operands: Sequence[Any]) -> None:
    """Refuse an operation whose result would be a DataFrame, whose reductions go by column."""
    if any(is_column(each) and each.ndim > 1 for each in operands):
        is_by_vector = any(getattr(each, "ndim", 0) == 1 for each in operands)
        if not (name in ("dot", "where") or (name == "matmul" and is_by_vector)):
            raise TraceError("a DataFrame's methods work by column; convert it with to_numpy()")


def _may_be_column(shape: tuple[int, ...]) -> Any:
    state = current()
    return None if state is None or not shape else state.columns.get(shape[0])


def check_method(name: str, shape: tuple[int, ...], options: dict[str, Any]) -> None:
    if name in ("std", "var") and "ddof" not in options and _may_be_column(shape) is not None:
        raise TraceError(f"{name}() takes ddof=1 on a pandas column and 0 on an array; give ddof")
    if name == "argsort" and _may_be_column(shape) is not None:
        raise TraceError(f"argsort() keeps a pandas column's index; {_CURE}")


def check_key(key: Any, shape: tuple[int, ...]) -> None:
    column = _may_be_column(shape) if isinstance(key, int | np.integer) else None
    if column is not None and not is_in_order(column):
        raise TraceError(
            f"an integer is a label on a pandas column and a position on an array; {_CURE}"
        )
