from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array
from .base import Univariate, require


class Uniform(Univariate):
    """The uniform distribution from `low` to `high`. Draws lie strictly between the two."""

    _parameter_names = ("low", "high")
    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set_parameters(low=low, high=high)
        require(self.low < self.high, f"low must be below high, and they are {low!r} and {high!r}")

    def _draw(self, stream: Stream) -> Array:
        width = self.high - self.low
        self._check_resolved(self.low, width, stream.dtype)
        low, high = self.low.astype(stream.dtype), self.high.astype(stream.dtype)
        x = self.low + width * stream.uniform(self.shape)
        # Rounding could land on an end, where models such as log(x - low) are not finite.
        return np.clip(x, np.nextafter(low, high), np.nextafter(high, low))

    def _logpdf(self, x: Array) -> Array:
        inside = np.where(np.isnan(x), np.nan, -np.log(self.high - self.low))
        return np.where((x < self.low) | (x > self.high), -np.inf, inside)
