from typing import Any

import numpy as np

from ..engine import checks
from ..engine.streams import Stream
from ..trace.tracer import Array
from .base import Univariate, require


class Exponential(Univariate):
    """The exponential distribution above `loc`. Name its `scale` (the mean excess) or its `rate`."""

    _parameter_names = ("scale", "loc")
    scale: Array
    loc: Array

    def __init__(self, *, scale: Any = None, rate: Any = None, loc: Any = 0.0) -> None:
        if rate is not None:
            if scale is not None:
                raise TypeError("give scale or rate, not both: one is the other's reciprocal")
            checked = checks.finite_array("rate", rate)
            require(checked > 0, f"rate must be positive, not {rate!r}")
            scale = 1 / checked
        self._set_parameters(scale=1.0 if scale is None else scale, loc=loc)
        require(self.scale > 0, f"scale must be positive, not {scale!r}")

    def _draw(self, stream: Stream) -> Array:
        self._check_resolved(self.loc, self.scale, stream.dtype)
        return self.loc + self.scale * stream.exponential(self.shape)

    def _logpdf(self, x: Array) -> Array:
        return np.where(x < self.loc, -np.inf, (self.loc - x) * (1 / self.scale) - np.log(self.scale))
