import math
from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array
from .base import Univariate, require

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Normal(Univariate):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    _parameter_names = ("loc", "scale")
    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)
        require(self.scale > 0, f"scale must be positive, not {scale!r}")

    def _draw(self, stream: Stream) -> Array:
        self._check_resolved(self.loc, self.scale, stream.dtype)
        return self.loc + self.scale * stream.normal(self.shape)

    def _logpdf(self, x: Array) -> Array:
        z = (x - self.loc) * (math.sqrt(0.5) / self.scale)
        return -(np.log(self.scale) + LOG_ROOT_TWO_PI) - z * z
