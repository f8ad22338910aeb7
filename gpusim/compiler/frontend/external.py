"""A graph calls a function that could not be traced through these nodes."""

import linecache
import math
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..ir import build
from ..ir.graph import FLOAT64, Node, Shape, TraceError
from .control_flow import is_reached
from .inspection import LIBRARIES, package_of
from .stopwatch import STOPWATCH
from .tracer import Array, Tracer, as_node
from .watched_integers import Wrapped, overflow_error, watched, wraps_unwatched

_SMALLEST_RECHECKED_BATCH = 64


@dataclass
class CallTally:
    count: int = 0


_tally: ContextVar[CallTally | None] = ContextVar("tally", default=None)


@contextmanager
def tallying_calls() -> Iterator[CallTally]:
    """Count the points at which users' functions are called in this block."""
    token = _tally.set(tally := CallTally())
    try:
        yield tally
    finally:
        _tally.reset(token)


def note_calls(count: int = 1) -> None:
    if (tally := _tally.get()) is not None:
        tally.count += count


def is_repeat(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two values agree, allowing for sums that were taken in another order."""
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 1e-12, equal_nan=True)


def not_repeatable(name: str, where: str | None = None) -> ValueError:
    what = f", at {where}" if where else ", or gives different results for the same point"
    return ValueError(
        f"{name} draws its own random numbers{what}. A generator of your own is outside the run's "
        "seed and error bar. Make every random quantity one of its inputs. Or, in expectation, "
        "quantile, expected_shortfall or tail_probability, give it a parameter named `rng`, leave "
        "that out of args, and draw only from it."
    )


def describe_point(point: np.ndarray) -> str:
    return "x = " + np.array2string(
        np.asarray(point), separator=", ", threshold=50, floatmode="unique", max_line_width=10**6
    )


@dataclass(frozen=True, eq=False)
class Label:
    """This is how messages name a user's function, and show a point of it."""

    name: str = "the function"
    describe: Callable[[np.ndarray], str] = describe_point

    def note_point(self, error: BaseException, point: np.ndarray) -> None:
        """Add to an exception, or to a Ctrl-C, the point at which the function met it."""
        what = "was still running" if isinstance(error, KeyboardInterrupt) else "raised this"
        note = f"{self.name} {what} at {self.describe(point)}"
        if note not in getattr(error, "__notes__", ()):
            error.add_note(note)

    def __repr__(self) -> str:
        return "point"


UNNAMED = Label()


class CallOutcomes(NamedTuple):
    # Each point has a flat row, which is NaN if the function raised.
    values: np.ndarray
    errors: dict[int, Exception]


@dataclass(frozen=True, eq=False)
class External:
    """This calls `function(x, *args)` in float64, whatever the run's precision."""

    function: Callable[..., Any]
    args: Sequence[Any]
    point_shape: Shape
    result_shape: Shape
    # Why it was not traced.
    failure_reason: str
    # Whether it takes many points at once, along a first axis.
    vectorized: bool = False
    takes_integers: bool = False
    # Whether an exception counts as NaN, for points that the user may never have meant it to see.
    errors_as_nan: bool = False
    label: Label = UNNAMED

    def __call__(self, points: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
        """Return its value at each needed row of `points`, and NaN at the others."""
        values = np.full((len(points), *self.result_shape), np.nan)
        wanted = points[is_needed].astype(int if self.takes_integers else float)
        if len(wanted):
            results = self._on_rows(wanted)
            self._check_size(results)
            self._check_repeatable(wanted, results)
            values[is_needed] = results.reshape(len(wanted), *self.result_shape)
        return values

    def _check_size(self, results: np.ndarray) -> None:
        if results[0].size != math.prod(self.result_shape):
            raise ValueError(
                f"the function returned shape {self.result_shape}, and then {results.shape[1:]}"
            )

    def attempts(self, points: np.ndarray) -> CallOutcomes:
        """Call the function once at each row and no more, and return its values and exceptions.

        Only a vectorized function that raises is called again, on each half of its batch.
        """
        points = points.astype(int if self.takes_integers else float)
        found = CallOutcomes(np.full((len(points), math.prod(self.result_shape)), np.nan), {})
        rows = range(len(points))
        waiting = [rows] if self.vectorized else [range(row, row + 1) for row in reversed(rows)]
        with np.errstate(all="ignore"):
            while waiting:
                some = slice((rows := waiting.pop()).start, rows.stop)
                try:
                    results = _checked_numbers(self._attempt(points[some]))
                except (Exception, KeyboardInterrupt) as error:
                    if len(rows) == 1:
                        self.label.note_point(error, points[rows.start])
                    if isinstance(error, KeyboardInterrupt):
                        raise
                    if len(rows) == 1:
                        found.errors[rows.start] = error
                    else:
                        waiting += rows[len(rows) // 2 :], rows[: len(rows) // 2]
                else:
                    self._check_size(results)
                    found.values[some] = results.reshape(len(rows), -1)
        return found

    def _attempt(self, points: np.ndarray) -> np.ndarray:
        if not self.vectorized:
            return _call_once(self.function, points[0], self.args)[None]
        return _checked_rows(_call_once(self.function, points, self.args), points)

    def check_for_overflow(self, points: np.ndarray, values: np.ndarray) -> None:
        """Raise an error if these values, at points of integers, seem to rest on an overflow."""
        with np.errstate(all="ignore"):
            _check_extremes_for_overflow(
                self.function, self.args, points.astype(int), values, self.vectorized, self.label
            )

    def on_rows(self, points: np.ndarray, *, checks_overflow: bool = True) -> np.ndarray:
        """Return what the function returns at each row, or raise what it raises."""
        points = points.astype(int if self.takes_integers else float)
        return call_on_rows(
            self.function, self.args, points, self.vectorized, self.label, checks_overflow
        )

    def _on_rows(self, points: np.ndarray) -> np.ndarray:
        try:
            return self.on_rows(points)
        except Exception:
            if not self.errors_as_nan:
                raise
        if len(points) == 1:
            return np.full((1, *self.result_shape), np.nan)
        halves = (self._on_rows(half) for half in np.array_split(points, 2))
        return np.concatenate([half.reshape(-1, *self.result_shape) for half in halves])

    def _check_repeatable(self, points: np.ndarray, values: np.ndarray) -> None:
        """Check a batch's extremes, where a rare branch that draws its own numbers shows."""
        if len(points) >= _SMALLEST_RECHECKED_BATCH:
            sizes = np.nan_to_num(values.reshape(len(points), -1)[:, 0].astype(float))
            rows = [sizes.argmin(), sizes.argmax()]
            if not is_repeat(values[rows], self._on_rows(points[rows]).reshape(values[rows].shape)):
                raise not_repeatable(self.label.name)

    def __repr__(self) -> str:
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def apply(self, x: Array, is_needed: Array | None = None) -> Array:
        """Return its traced value, which is NaN in a lane that does not need it."""
        condition = is_reached() if is_needed is None else as_node(is_needed)
        inputs = (build.cast(as_node(x), FLOAT64), condition)
        return Tracer(Node("call", inputs, self.result_shape, FLOAT64, self))


def why_tracing_failed(error: BaseException) -> str:
    """Return what stopped a trace, with the user's line at which it did."""
    cause = error.__cause__ if isinstance(error.__cause__, TraceError) else error
    frames = list(traceback.walk_tb(error.__traceback__))
    what = str(cause)
    libraries = [package_of(frame.f_globals) for frame, _ in frames]
    if "numba" in libraries:
        what = "it calls a function that numba has compiled"
    elif foreign := [f for f, _ in frames if package_of(f.f_globals) in ("scipy", "pandas")]:
        module = foreign[0].f_globals["__name__"].partition("._")[0]
        cure = "gs.dist" if module == "scipy.stats" else "NumPy and loops"
        what = f"it passes a traced value to {module}; for speed, write that with {cure}"
    for frame, line in reversed(frames):
        if package_of(frame.f_globals) not in LIBRARIES and "\n  at " not in what:
            name = frame.f_code.co_filename
            return f"{what}\n  at {name}, line {line}: {linecache.getline(name, line).strip()}"
    return what


_hook_lock = threading.Lock()
# The threads that are in `quiet_callbacks`, and the hook that was there before the first of them.
_quiet_threads: list[int] = []
_usual_hook = [sys.excepthook]


def _hook_unless_quiet(*exception: Any) -> None:
    if threading.get_ident() not in _quiet_threads:
        _usual_hook[0](*exception)


@contextmanager
def quiet_callbacks() -> Iterator[None]:
    """Keep compiled code, such as `fsolve`, from printing why its callback could not be traced.

    It prints through `sys.excepthook`, which goes on working for other threads.
    """
    with _hook_lock:
        if sys.excepthook is not _hook_unless_quiet:
            _usual_hook[0], sys.excepthook = sys.excepthook, _hook_unless_quiet
        _quiet_threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _hook_lock:
            _quiet_threads.remove(threading.get_ident())
            if not _quiet_threads and sys.excepthook is _hook_unless_quiet:
                sys.excepthook = _usual_hook[0]


def _call_once(function: Callable[..., Any], x: Any, args: Sequence[Any]) -> np.ndarray:
    """The result is a copy, since a function may reuse the array that it returns."""
    try:
        with STOPWATCH:
            if x.dtype.kind == "i" and not hasattr(function, "py_func"):
                try:
                    return np.array(function(watched(x.copy()), *args))
                except Exception:
                    # Only what it raises for NumPy's own types counts.
                    pass
            return np.array(function(x.copy(), *args))
    except Wrapped as wrapped:
        raise overflow_error().with_traceback(wrapped.__traceback__) from None


def _on_each(
    function: Callable[..., Any], args: Sequence[Any], points: np.ndarray, label: Label
) -> np.ndarray:
    rows = []
    for point in points:
        try:
            rows.append(_call_once(function, point, args))
        except (Exception, KeyboardInterrupt) as error:
            label.note_point(error, point)
            raise
    shape = max((row.shape for row in rows), key=len)
    if any(row.shape != shape and row.size * np.prod(shape) != 1 for row in rows):
        raise ValueError(f"the function returned several shapes: {sorted({r.shape for r in rows})}")
    return np.array([row.reshape(shape) for row in rows])


def _on_batch(
    function: Callable[..., Any], args: Sequence[Any], points: np.ndarray, label: Label
) -> np.ndarray:
    try:
        values = _call_once(function, points, args)
    except KeyboardInterrupt as error:
        error.add_note(f"{label.name} was still running on the batch {describe_point(points)}")
        raise
    except Exception as error:
        if (point := _failing_row(function, args, points, type(error))) is not None:
            label.note_point(error, point)
        raise
    return _checked_rows(values, points)


def _checked_rows(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    if values.shape[:1] != (len(points),):
        raise ValueError(
            "with vectorized=True the function must return a row for each point; given "
            f"shape {points.shape}, it returned shape {values.shape}"
        )
    return values


def _failing_row(
    function: Callable[..., Any], args: Sequence[Any], points: np.ndarray, kind: type
) -> np.ndarray | None:
    """Return a point that raises this kind of exception by itself, found by bisection."""

    def fails(batch: np.ndarray) -> bool:
        try:
            _call_once(function, batch, args)
        except Exception as error:
            return type(error) is kind
        return False

    while len(points) > 1:
        if (half := next(filter(fails, np.array_split(points, 2)), None)) is None:
            return None
        points = half
    return points[0]


def _check_extremes_for_overflow(
    function: Callable[..., Any],
    args: Sequence[Any],
    points: np.ndarray,
    values: np.ndarray,
    vectorized: bool,
    label: Label,
) -> None:
    """Repeat in floats the points that are likeliest to have overflowed, which costs little."""

    def call(x: np.ndarray) -> Any:
        note_calls()
        return function(x[None], *args)[0] if vectorized else function(x, *args)

    sizes = np.log1p(np.abs(points.reshape(len(points), -1).astype(float)))
    results = np.nan_to_num(values.reshape(len(points), -1)[:, 0].astype(float), nan=-np.inf)
    largest = {sizes.sum(axis=1).argmax(), sizes.max(axis=1).argmax()}
    for row in sorted(largest | {results.argmin(), results.argmax()}):
        if wraps_unwatched(call, points[row], values[row]):
            label.note_point(error := overflow_error(), points[row])
            raise error


def call_on_rows(
    function: Callable[..., Any],
    args: Sequence[Any],
    points: np.ndarray,
    vectorized: bool,
    label: Label = UNNAMED,
    checks_overflow: bool = True,
) -> np.ndarray:
    """Return what a function returns on plain arrays, with a row for each point.

    An exception gains a note of the point that raised it.
    """
    note_calls(len(points))
    with np.errstate(all="ignore"):
        values = (_on_batch if vectorized else _on_each)(function, args, points, label)
        values = _checked_numbers(values)
        if checks_overflow and points.dtype.kind == "i":
            _check_extremes_for_overflow(function, args, points, values, vectorized, label)
    return values


def _checked_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype == object and all(isinstance(v, int | float) for v in values.flat):
        # Python's integers have grown past 64 bits.
        values = values.astype(float)
    if values.dtype.kind not in "biuf" or values.size == 0:
        shown = next((v for v in values.flat if not isinstance(v, int | float)), values[0])
        is_none = np.asarray(shown).tolist() is None
        what = "None; is a `return` missing?" if is_none else repr(shown)
        raise TypeError(f"the function must return a real number or an array of them, not {what}")
    return values
