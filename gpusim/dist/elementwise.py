"""Applying a user's function of one number while drawing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..trace.external import External, describe_obstacle
from ..trace.function import TracedFunction
from ..trace.tracer import Array


def on_each(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """On plain arrays, whether or not the function takes a whole array at once."""
    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(function(x), float), np.shape(x))
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(x)


def in_python(
    name: str, function: Callable[[np.ndarray], np.ndarray], x: Array, error: Exception
) -> Array:
    """A call from the kernel to a function of many numbers, since `error` stopped a trace."""
    obstacle = f"{name} cannot be traced: {describe_obstacle(error)}"
    return External(function, (), (), (), obstacle, vectorized=True).apply(x).astype(x.dtype)


def apply_elementwise(name: str, function: Callable[[Any], Any], x: Array) -> Array:
    try:
        traced = TracedFunction.of(function, ())
    except Exception as error:
        return in_python(name, lambda values: on_each(function, values), x, error)
    return traced(x).astype(x.dtype)
