"""A user's function, traced and checked against the function itself."""

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..trace.function import TracedFunction
from ..trace.graph import FLOAT32, TraceError
from ..trace.rewrites import split_offset
from .mapping import evaluate_on_host

_CHECKED_POINTS = 3
_LIBRARY_FOLDERS = (Path(__file__).parents[1], Path(np.__file__).parent)


def trace_model(
    name: str, function: Callable[..., Any], args: Sequence[Any], points: np.ndarray
) -> TracedFunction:
    """Trace `function(x, *args)`. `points` are typical values of x, one to a row."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of one point, not {function!r}")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for one argument write args=(data,)")
    points = points[:_CHECKED_POINTS].astype(float)
    # Called first on plain arrays, so that a bug surfaces as itself, with the user's traceback.
    with np.errstate(all="ignore"):
        expected = [np.array(function(point.copy(), *args)) for point in points]
    if expected[0].dtype.kind not in "biuf" or expected[0].size == 0:
        raise TypeError(
            f"{name} must return a real number or an array of them, not {expected[0].tolist()!r}"
        )
    try:
        traced, again = (TracedFunction.of(function, points.shape[1:], args) for _ in range(2))
    except Exception as error:
        raise TraceError(f"{name} cannot be compiled: {error}{_user_line(error)}") from error
    if not traced.same_as(again):
        raise ValueError(
            f"{name} gives different results each time it is called: it draws its own random "
            "numbers, or keeps state. Make every random quantity one of its inputs."
        )
    _compare(
        name, points, np.array(expected, float), evaluate_on_host(traced, points).astype(float)
    )
    return traced


def _user_line(error: Exception) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not any(Path(frame.filename).is_relative_to(folder) for folder in _LIBRARY_FOLDERS):
            return f"\n  at {frame.filename}, line {frame.lineno}: {frame.line}"
    return ""


def _compare(name: str, points: np.ndarray, expected: np.ndarray, actual: np.ndarray) -> None:
    if actual.shape != expected.shape:
        raise TraceError(
            f"{name} returns shape {expected.shape[1:]}, but {actual.shape[1:]} when traced"
        )
    # Sums in another order differ by rounding, which is relative to the terms and not to the
    # result.
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    slack = 1e-6 * size + 1e-11 * (1 + np.abs(points).max())
    for point, wanted, got in zip(points, expected, actual, strict=True):
        if not np.allclose(got, wanted, rtol=1e-6, atol=slack, equal_nan=True):
            raise TraceError(
                f"{name} returns {wanted} at {describe_point(point)}, but {got} when traced. It "
                "may draw its own random numbers, test the type of its argument, or change a plain "
                "array in place; make it a pure NumPy function of its argument."
            )


def describe_point(point: np.ndarray) -> str:
    return "x = " + np.array2string(
        np.asarray(point), separator=", ", threshold=50, floatmode="unique"
    )


def without_offset(function: TracedFunction, points: np.ndarray) -> tuple[TracedFunction, Any]:
    """`rest` and `offset` such that `function(x) = rest(x) + offset`.

    In float32, 1e8 + x has lost x. So a large added constant is left for the host to add in
    float64.
    """
    if points.dtype != FLOAT32:
        return function, 0.0
    rest, offset = split_offset(function)
    if not offset.any():
        return function, 0.0
    values = evaluate_on_host(rest, points.astype(float))
    usable = np.isfinite(values)
    offsets = np.broadcast_to(offset, values.shape)[usable]
    if np.abs(values[usable]).sum() < np.abs(values[usable] + offsets).sum():
        return rest, offset
    return function, 0.0


def float32_error(function: TracedFunction, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The typical error of float32 at these points, and the spread of the values."""
    narrow, wide = (
        evaluate_on_host(function, p).astype(float) for p in (points, points.astype(float))
    )
    usable = np.isfinite(wide).reshape(len(points), -1).all(axis=1)
    if not usable.any():
        return np.zeros(()), np.zeros(())
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(narrow - wide)[usable], nan=np.inf)
        return np.median(errors, axis=0), wide[usable].std(axis=0)
