"""A graph calls a function that could not be traced through these nodes."""

import linecache
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..ir import build
from ..ir.graph import FLOAT64, Node, Shape, TraceError
from .control_flow import is_reached
from .inspection import LIBRARIES, package_of
from .tracer import Array, Tracer, as_node

_SMALLEST_RECHECKED_BATCH = 64


def is_repeat(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two values agree, allowing for sums that were taken in another order."""
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 1e-12, equal_nan=True)


def not_repeatable(name: str) -> ValueError:
    return ValueError(
        f"{name} draws its own random numbers, or gives different results for the same point. "
        "Make every random quantity one of its inputs."
    )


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

    def __call__(self, points: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
        """Return its value at each needed row of `points`, and NaN at the others."""
        values = np.full((len(points), *self.result_shape), np.nan)
        wanted = points[is_needed].astype(int if self.takes_integers else float)
        if len(wanted):
            results = self._on_rows(wanted)
            if results.size != values[is_needed].size:
                raise ValueError(
                    f"the function returned shape {self.result_shape}, and then {results.shape[1:]}"
                )
            self._check_repeatable(wanted, results)
            values[is_needed] = results.reshape(len(wanted), *self.result_shape)
        return values

    def _on_rows(self, points: np.ndarray) -> np.ndarray:
        try:
            return call_on_rows(self.function, self.args, points, self.vectorized)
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
                raise not_repeatable("the function")

    def __repr__(self) -> str:
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def apply(self, x: Array) -> Array:
        inputs = (build.cast(as_node(x), FLOAT64), is_reached())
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
        cure = "gs.dist" if module == "scipy.stats" else "NumPy and scipy.special"
        what = f"it passes a traced value to {module}; for speed, write that with {cure}"
    for frame, line in reversed(frames):
        if package_of(frame.f_globals) not in LIBRARIES:
            name = frame.f_code.co_filename
            return f"{what}\n  at {name}, line {line}: {linecache.getline(name, line).strip()}"
    return what


def call_on_rows(
    function: Callable[..., Any], args: Sequence[Any], points: np.ndarray, vectorized: bool
) -> np.ndarray:
    """Return what a function returns on plain arrays, with a row for each point."""
    with np.errstate(all="ignore"):
        if vectorized:
            values = np.asarray(function(points.copy(), *args))
            if values.shape[:1] != (len(points),):
                raise ValueError(
                    "with vectorized=True the function must return a row for each point; given "
                    f"shape {points.shape}, it returned shape {values.shape}"
                )
        else:
            # Copied at once, since a function may reuse the array that it returns.
            rows = [np.array(function(point.copy(), *args)) for point in points]
            shape = max((row.shape for row in rows), key=len)
            if any(row.shape != shape and row.size * np.prod(shape) != 1 for row in rows):
                raise ValueError(
                    f"the function returned several shapes: {sorted({r.shape for r in rows})}"
                )
            values = np.array([row.reshape(shape) for row in rows])
    if values.dtype.kind not in "biuf" or values.size == 0:
        shown = next((v for v in values.flat if not isinstance(v, int | float)), values[0])
        is_none = np.asarray(shown).tolist() is None
        what = "None; is a `return` missing?" if is_none else repr(shown)
        raise TypeError(f"the function must return a real number or an array of them, not {what}")
    return values
