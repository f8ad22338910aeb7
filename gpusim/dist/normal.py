import math
from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array
from ..trace.ufuncs import fma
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
        return self._draw_with_logpdf(stream)[0]

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        self._check_resolved(self.loc, self.scale, stream.dtype)
        noise = stream.normal(self.shape)
        squares = noise.ravel() @ noise.ravel()
        return fma(self.scale, noise, self.loc), fma(squares, -0.5, self._log_peak())

    def _log_peak(self) -> Array:
        return -np.sum(np.broadcast_to(np.log(self.scale) + LOG_ROOT_TWO_PI, self.shape))

    def _logpdf(self, x: Array) -> Array:
        z = (x - self.loc) * (math.sqrt(0.5) / self.scale)
        return -(np.log(self.scale) + LOG_ROOT_TWO_PI) - z * z

    def _joint_logpdf(self, x: Array) -> Array:
        # This rounds no worse than x itself has been rounded.
        slope = math.sqrt(0.5) / self.scale
        z = np.ravel(fma(x, slope, -self.loc * slope))
        return self._log_peak() - z @ z
