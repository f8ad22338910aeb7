"""These are the normal, lognormal and truncated normal distributions."""

import math
from typing import Any, Self

import numpy as np
from scipy import special

from ..compiler import LOG_ROOT_TWO_PI, Array, fma
from ..engine import checks
from ..engine.random import Stream
from .base import MassAtBound, in_precision
from .special_functions import refined_log_tail
from .univariate import LocationScale, Symmetric, Univariate, broadcast_shape


class Normal(LocationScale, Symmetric):
    """This is the normal distribution with mean `loc` and standard deviation `scale`.

    `method` is "box_muller", or "polar" for the rejection form of Marsaglia and Bray (1964), which
    is slower on vectors and GPUs.
    """

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0, *, method: str = "box_muller") -> None:
        super().__init__(loc, scale)
        self._is_polar = checks.choice("method", method, ("box_muller", "polar")) == "polar"

    @property
    def _family(self) -> type[Self] | None:
        return None if self._is_polar else type(self)

    def _variate(self, stream: Stream) -> Array:
        if not self._is_polar:
            return stream.normal(self.shape)

        def attempt(inner: Stream) -> tuple[Array, Array]:
            point = 2 * inner.uniform((2, pairs)) - 1
            square = point[0] * point[0] + point[1] * point[1]
            is_rejected = np.broadcast_to((square >= 1) | (square == 0), point.shape)
            return point * np.sqrt(-2 * np.log(square) / square), is_rejected

        size = math.prod(self.shape)
        pairs = -(-size // 2)
        return self._until_accepted(stream, (2, pairs), attempt).ravel()[:size].reshape(self.shape)

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_logpdf(stream)[0]

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        self._check_resolved(self.loc, self.scale, stream.dtype)
        noise = self._variate(stream)
        squares = noise.ravel() @ noise.ravel()
        return self._where_valid(self._placed(noise)), fma(squares, -0.5, self._log_peak())

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        return []

    def _log_peak(self) -> Array:
        return -np.sum(np.broadcast_to(np.log(self.scale) + LOG_ROOT_TWO_PI, self.shape))

    def _log_density(self, z: Array) -> Array:
        return -0.5 * z * z - LOG_ROOT_TWO_PI

    def _logpdf(self, x: Array) -> Array:
        return self._log_density((x - self.loc) * (1 / self.scale)) - np.log(self.scale)

    def _joint_logpdf(self, x: Array) -> Array:
        # This rounds no worse than x itself has been rounded.
        slope = math.sqrt(0.5) / self.scale
        z = np.ravel(fma(x, slope, -self.loc * slope))
        return self._log_peak() - z @ z

    def _cdf(self, z: Array) -> Array:
        return special.ndtr(z)

    def _log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def _lower_quantile(self, p: Array) -> Array:
        return special.ndtri(p)

    def _from_normal(self, score: Array) -> Array:
        return self._placed(score)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0

    def _to_normal(self, x: Array) -> Array:
        return self._standardized(x)


class LogNormal(Univariate):
    """A draw is `loc + exp(Normal(mu, sigma))`. SciPy's `scale = exp(mu)` may replace `mu`."""

    _parameter_names = ("sigma", "scale", "loc")
    _ends = (0.0, math.inf)
    sigma: Array

    def __init__(
        self, *, mu: Any = None, sigma: Any = 1.0, scale: Any = None, loc: Any = 0.0
    ) -> None:
        if mu is not None:
            if scale is not None:
                raise TypeError("give mu or scale, not both: scale is exp(mu)")
            scale = np.exp(checks.finite_array("mu", mu))
        self._set_parameters(sigma=sigma, scale=1.0 if scale is None else scale, loc=loc)
        self._require_positive("sigma")
        self._bulk = (1.0, self.sigma)

    def _variate(self, stream: Stream) -> Array:
        return np.exp(self.sigma * stream.normal(self.shape))

    def _log_density(self, z: Array) -> Array:
        score = np.log(z) / self.sigma
        log_constant = np.log(self.sigma) + LOG_ROOT_TWO_PI
        return np.where(z == 0, -np.inf, -0.5 * score * score - np.log(z) - (log_constant))

    def _tail(self, z: Array, upper: bool) -> Array:
        return special.ndtr(np.log(z) / (-self.sigma if upper else self.sigma))

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return special.log_ndtr(np.log(z) / (-self.sigma if upper else self.sigma))

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return np.exp(np.where(is_upper, -self.sigma, self.sigma) * special.ndtri(p))

    def _at_score(self, score: Array) -> Array:
        return np.exp(self.sigma * score)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return 0.0


_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
# An interval around the mean that is wider than this is best hit with plain normal draws.
_WIDE = math.sqrt(2 * math.pi)


def _log_mass(start: Array, width: Array) -> Array:
    """Return log P(start < Z < start + width) + near**2 / 2, for its point nearest to zero.

    Leaving that square out keeps differences of these exact far into a tail.
    """
    stop = start + width
    near = np.maximum(np.maximum(start, -stop), 0)
    # Over a short way, a difference of tails would cancel.
    steps = [0.5 * (1 + point) * width for point in _GAUSS_POINTS]
    from_near = np.where((start < 0) & (stop > 0), start, near)
    closer = from_near - near
    heights = (np.exp(-0.5 * ((closer) + step) * (from_near + near + step)) for step in steps)
    short = 0.5 * width * sum(w * h for w, h in zip(_GAUSS_WEIGHTS.tolist(), heights, strict=True))
    root_half = math.sqrt(0.5)
    beyond = np.exp(-width * (near + 0.5 * width)) * special.erfcx((near + width) * root_half)
    one_side = 0.5 * (special.erfcx(near * root_half) - np.where(np.isinf(width), 0, beyond))
    across = 0.5 * (special.erf(stop * root_half) - special.erf(start * root_half))
    long = np.log(np.where((start < 0) & (stop > 0), across, one_side))
    return np.where(width * (near + 1) < 1, np.log(short) - LOG_ROOT_TWO_PI, long)


class TruncatedNormal(Univariate):
    """This is `Normal(loc, scale)`, given that it lies between `low` and `high`.

    The bounds are values of x, unlike SciPy's `a` and `b`. Draws follow Robert (1995), "Simulation
    of truncated normal variables", and at least 49% are accepted wherever the interval lies.
    """

    _parameter_names = ("loc", "scale", "low", "high")
    _is_scaled = False
    _has_traced_quantile = False

    def __init__(
        self, loc: Any = 0.0, scale: Any = 1.0, *, low: Any = -math.inf, high: Any = math.inf
    ) -> None:
        self._set_parameters(loc=loc, scale=scale)
        low, high = checks.ends(low, high)
        self.low, self.high = checks.real_array("low", low), checks.real_array("high", high)
        self.shape = broadcast_shape({name: getattr(self, name) for name in self._parameter_names})
        text = f"low must be below high, and they are {low!r} and {high!r}"
        self._require(self.low < self.high, text)
        self._ends = (self.low, self.high)
        self._mode = np.clip(self.loc, self.low, self.high)
        self._mode_score = (self._mode - self.loc) / self.scale
        spread = np.minimum(self.high - self.low, self.scale / (1 + abs(self._mode_score)))
        self._bulk = (self._mode, spread)

    def _log_fall(self, x: Array) -> Array:
        """Return the log-density at x, less that at the mode."""
        step = (x - self._mode) / self.scale
        return -step * (0.5 * step + self._mode_score)

    def _log_mass(self, low: Array, high: Array) -> Array:
        # Measured from a finite end, if it has one.
        start = np.where(np.isinf(low), self.loc - high, low - self.loc) / self.scale
        mass = np.where(np.isinf(start), 0, _log_mass(start, (high - low) / self.scale))
        return mass + self._log_fall(np.clip(self.loc, low, high))

    def _log_density(self, z: Array) -> Array:
        log_total = self._log_mass(self.low, self.high) + np.log(self.scale) + LOG_ROOT_TWO_PI
        return self._log_fall(z) - (log_total)

    def _log_share(self, z: Array, upper: bool) -> Array:
        part = self._log_mass(z, self.high) if upper else self._log_mass(self.low, z)
        # So far out that a square overflows, there is no mass.
        far = np.where((z > self._mode) == upper, -np.inf, np.inf)
        part = np.where(self._log_fall(z) == -np.inf, far, part)
        return np.minimum(part - self._log_mass(self.low, self.high), 0)

    def _tail(self, z: Array, upper: bool) -> Array:
        return np.exp(self._log_share(z, upper))

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return refined_log_tail(self._log_share(z, upper), self._log_share(z, not upper))

    def _variate(self, stream: Stream) -> Array:
        """Draw steps from the mode, in standard deviations, away from `loc`."""
        outward = np.where(self._mode_score < 0, -self.scale, self.scale)
        ends = ((self.low - self._mode) / outward, (self.high - self._mode) / outward)
        mode_score = abs(self._mode_score)
        first, last, near = in_precision(stream, np.minimum(*ends), np.maximum(*ends), mode_score)
        is_across = (first < 0) & (last > 0)
        # The exponential's rate exceeds `near` by this, which is where it fits best.
        best = np.minimum(2 / (near + np.hypot(near, 2)), last - first)
        rate = near + best
        reach = np.expm1(-rate * (last - first))

        def attempt(inner: Stream) -> tuple[Array, Array]:
            u = inner.uniform(self.shape)
            normal = inner.normal(self.shape)
            slack = inner.exponential(self.shape)
            size = -np.where(reach == -1, np.log(u), np.log1p(u * reach)) / rate
            is_wide = is_across & (last - first > _WIDE)
            narrow = np.where(
                is_across, first + u * (last - first), np.where(last > 0, size, -size)
            )
            step = np.where(is_wide, normal, narrow)
            misfit = np.where(is_across, step, size - best)
            is_outside = (step < first) | (step > last)
            return step, np.where(is_wide, is_outside, 0.5 * misfit * misfit > slack)

        return self._mode + outward * self._until_accepted(stream, self.shape, attempt)
