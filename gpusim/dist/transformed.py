from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.differentiation import grad
from ..engine.streams import Stream
from ..trace.graph import TraceError
from ..trace.namespace import adapt
from ..trace.tracer import Array, holds_tracer
from .convert import as_scalar_distribution
from .elementwise import apply_elementwise
from .univariate import CHECKED_QUANTILES, Univariate

_TOWARDS_END = np.append(np.logspace(-3, -300, 100), 0)
_NEGLIGIBLE = 1e-14


class Transformed(Univariate):
    """`forward(X)`, for a continuous `X` from `base` and a strictly monotone `forward`.

    `forward` and its `inverse` are NumPy functions that act on each element of an array. The
    density's Jacobian is found by differentiating `inverse`.
    """

    _parameter_names = ("base", "forward", "inverse")
    _is_scaled = False
    _family = None
    shape = ()

    def __init__(
        self, base: Any, forward: Callable[[Any], Any], inverse: Callable[[Any], Any]
    ) -> None:
        self.base = as_scalar_distribution("base", base)
        self.forward = checks.function("forward", forward, "an array")
        self.inverse = checks.function("inverse", inverse, "an array")
        if self.base.is_discrete:
            raise ValueError("base must be continuous")
        if holds_tracer(self.base._placed(self.base._bulk[0])) or self.base._is_valid is not None:
            raise TraceError("the base of Transformed must have plain parameters")
        with np.errstate(all="ignore"):
            x = self.base.ppf(CHECKED_QUANTILES)
            y = np.asarray(forward(x), float)
            self._is_increasing = bool(y[0] < y[-1])
            if not (np.diff(y if self._is_increasing else -y) >= 0).all() or y[0] == y[-1]:
                raise ValueError("forward must be monotone wherever base has mass")
            if not np.allclose(inverse(y), x, rtol=1e-6, atol=1e-6 * (x[75] - x[25])):
                raise ValueError("inverse must undo forward")
            ends = [
                self._limit(quantile, rises)
                for quantile, rises in ((self.base.ppf, False), (self.base.isf, True))
            ]
            low, high = ends if self._is_increasing else ends[::-1]
        self._ends, self._bulk = (low, high), (y[50], abs(y[75] - y[25]))

    def _limit(self, quantile: Callable[[Any], Any], rises: bool) -> float:
        """The last value that `forward` gives, on the way to an end, before its formula fails."""
        y = np.asarray(self.forward(quantile(_TOWARDS_END)), float)
        is_onward = (y[1:] >= y[:-1]) if rises == self._is_increasing else (y[1:] <= y[:-1])
        last = len(is_onward) if is_onward.all() else int(is_onward.argmin())
        if _TOWARDS_END[last] > _NEGLIGIBLE:
            raise ValueError("forward must be monotone wherever base has mass")
        return y[last]

    def _variate(self, stream: Stream) -> Array:
        return apply_elementwise("forward", self.forward, self.base._draw(stream))

    def _at_score(self, score: Array) -> Array:
        x = self.base._from_normal(score if self._is_increasing else -score)
        return apply_elementwise("forward", self.forward, x)

    @property
    def _has_jumps(self) -> bool:
        return self.base._has_jumps

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return self.base._unresolved_mass(dtype)

    def _log_density(self, z: Array) -> Array:
        inside = np.where((z > self._ends[0]) & (z < self._ends[1]), z, self._bulk[0])
        slopes = grad(lambda y: np.sum(adapt(self.inverse)(y)))(inside)
        value = self.base.logpdf(self._applied(self.inverse, inside)) + np.log(abs(slopes))
        return np.where(inside == z, value, -np.inf)

    def _tail(self, z: Array, upper: bool) -> Array:
        return self.base._probability(self._applied(self.inverse, z), upper == self._is_increasing)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        x = self.base._placed(self.base._any_quantile(p, is_upper == self._is_increasing))
        return self._applied(self.forward, x)

    @staticmethod
    def _applied(function: Callable[[Any], Any], x: Array) -> Array:
        return adapt(function)(x) if holds_tracer(x) else function(x)
