"""A traced function that gives the log of a density, up to a constant."""

import numpy as np

from ..trace.function import TracedFunction
from ..trace.graph import FLOAT32
from ..trace.tracer import Array
from .model import float32_error, without_offset

# An error this large in a log-density is as large a relative error in the density.
_TOLERABLE_ROUNDING = 0.01


class LogDensity:
    """The function equals what a call gives plus `offset`."""

    def __init__(self, name: str, traced: TracedFunction, points: np.ndarray) -> None:
        if traced.result.size != 1:
            raise ValueError(
                f"{name} must return one number for a point of shape {traced.point.shape}, and "
                f"returns shape {traced.result.shape}; sum its terms with np.sum"
            )
        self._name = name
        self._function, offset = without_offset(traced, points)
        self.offset = float(np.reshape(offset, ()))

    def __call__(self, x: Array) -> Array:
        return self._function(x).reshape(()).astype(x.dtype)

    def rounding_doubts(self, points: np.ndarray) -> list[str]:
        if points.dtype != FLOAT32:
            return []
        error = float(np.max(float32_error(self._function, points)[0]))
        if error <= _TOLERABLE_ROUNDING:
            return []
        return [
            f"in float32, rounding changes {self._name} by about {error:.1g}, which the standard "
            "error leaves out; use dtype=float64"
        ]
