from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array
from .univariate import Univariate


class Uniform(Univariate):
    """The uniform distribution from `low` to `high`."""

    _parameter_names = ("low", "high")
    _is_scaled = False
    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set_parameters(low=low, high=high)
        self._require(
            self.low < self.high, f"low must be below high, and they are {low!r} and {high!r}"
        )
        self._width = self.high - self.low
        self._ends, self._bulk = (self.low, self.high), (self.low, self._width)

    def _variate(self, stream: Stream) -> Array:
        return self.low + self._width * stream.uniform(self.shape)

    def _log_density(self, z: Array) -> Array:
        return -np.log(self._width)

    def _tail(self, z: Array, upper: bool) -> Array:
        return (self.high - z if upper else z - self.low) / self._width

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return np.where(is_upper, self.high - p * self._width, self.low + p * self._width)
