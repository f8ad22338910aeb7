"""These distributions apply a user's function of one number while drawing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import Array, External, TracedFunction, TraceError
from ..engine import checks
from ..engine.differentiation import grad
from ..engine.random import Stream
from .convert import as_scalar_distribution
from .quadrature import first_where
from .univariate import CHECKED_QUANTILES, Univariate


def on_each(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """Apply a function to plain arrays, whether or not it takes a whole array at once."""
    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(function(x), float), np.shape(x))
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(x)


def in_python(
    name: str, function: Callable[[np.ndarray], np.ndarray], x: Array, error: Exception
) -> Array:
    """Call a function of many numbers from the kernel, since `error` stopped a trace."""
    failure_reason = f"{name} cannot be traced: {compiler.why_tracing_failed(error)}"
    return External(function, (), (), (), failure_reason, vectorized=True).apply(x).astype(x.dtype)


def apply_elementwise(name: str, function: Callable[[Any], Any], x: Array) -> Array:
    try:
        traced = TracedFunction.of(function, ())
    except Exception as error:
        return in_python(name, lambda values: on_each(function, values), x, error)
    return traced(x).astype(x.dtype)


_TOWARDS_END = np.append(np.logspace(-3, -300, 100), 0)
_NEGLIGIBLE = 1e-14


class Transformed(Univariate):
    """A draw is `forward(X)`, for a continuous `X` from `base` and a strictly monotone `forward`.

    `forward` and its `inverse` are NumPy functions that act on each element of an array. The
    density's Jacobian is found by differentiating `inverse`.
    """

    _parameter_names = ("base", "forward", "inverse")
    _is_scaled = False
    _family = None
    shape = ()
    # The user's function may make the density jump anywhere.
    _density_jumps = None

    def __init__(
        self, base: Any, forward: Callable[[Any], Any], inverse: Callable[[Any], Any]
    ) -> None:
        self.base = as_scalar_distribution("base", base)
        self.forward = checks.function("forward", forward, "an array")
        self.inverse = checks.function("inverse", inverse, "an array")
        if self.base.is_discrete:
            raise ValueError("base must be continuous")
        centre = self.base._placed(self.base._bulk[0])
        if compiler.holds_tracer(centre) or self.base._is_valid is not None:
            raise TraceError("the base of Transformed must have plain parameters")
        with np.errstate(all="ignore"):
            x = self.base.ppf(CHECKED_QUANTILES)
            y = np.asarray(forward(x), float)
            self._is_increasing = bool(y[0] < y[-1])
            if not (np.diff(y if self._is_increasing else -y) >= 0).all() or y[0] == y[-1]:
                raise ValueError("forward must be monotone wherever base has mass")
            if not np.allclose(inverse(y), x, rtol=1e-6, atol=1e-6 * (x[75] - x[25])):
                raise ValueError("inverse must undo forward")
            sides = ((self.base.ppf, False), (self.base.isf, True))
            ends = [self._limit(quantile, rises) for quantile, rises in sides]
            low, high = ends if self._is_increasing else ends[::-1]
        self._ends, self._bulk = (low, high), (y[50], abs(y[75] - y[25]))

    def _limit(self, quantile: Callable[[Any], Any], rises: bool) -> float:
        """Return the last value that `forward` gives towards an end, before its formula fails."""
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
        slopes = grad(lambda y: np.sum(compiler.adapt(self.inverse)(y)))(inside)
        value = self.base.logpdf(self._applied(self.inverse, inside)) + np.log(abs(slopes))
        return np.where(inside == z, value, -np.inf)

    def _tail(self, z: Array, upper: bool) -> Array:
        return self.base._probability(self._applied(self.inverse, z), upper == self._is_increasing)

    def _log_tail(self, z: Array, upper: bool) -> Array:
        x = self._applied(self.inverse, z)
        return self.base._log_probability(x, upper == self._is_increasing)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        x = self.base._placed(self.base._any_quantile(p, is_upper == self._is_increasing))
        return self._applied(self.forward, x)

    @staticmethod
    def _applied(function: Callable[[Any], Any], x: Array) -> Array:
        return compiler.adapt(function)(x) if compiler.holds_tracer(x) else function(x)


class Inversion(Univariate):
    """This distribution is drawn by inversion, from exactly one of `ppf`, `cdf` and `table`.

    Devroye (1986), "Non-Uniform Random Variate Generation", chapter 2. The upper tail is resolved
    only as finely as a probability near 1 can be.

    Args:
        ppf: The quantile function.
        cdf: The distribution function, which is inverted by bisection, to the last bit.
        table: A pair of increasing arrays: points, and the cdf at each, from 0 to 1. The cdf is
            linear between them.
        low, high: The ends of the support, which truncate nothing; `cdf` is called only
            between them.
        logpdf: The log-density, for use as a target or a proposal. A table implies its own.
    """

    _is_scaled = False
    _family = None
    # As it does wherever the cdf is flat.
    _has_jumps = True
    _density_jumps = None
    shape = ()

    def __init__(
        self,
        *,
        ppf: Callable[[Any], Any] | None = None,
        cdf: Callable[[Any], Any] | None = None,
        table: Any = None,
        low: float | None = -math.inf,
        high: float | None = math.inf,
        logpdf: Callable[[Any], Any] | None = None,
    ) -> None:
        if sum(option is not None for option in (ppf, cdf, table)) != 1:
            raise TypeError("give exactly one of ppf, cdf and table")
        for name, function in {"ppf": ppf, "cdf": cdf, "logpdf": logpdf}.items():
            if function is not None:
                checks.function(name, function, "one number")
        low, high = checks.ends(low, high)
        low = float(checks.number("low", low, may_be_infinite=True))
        high = float(checks.number("high", high, may_be_infinite=True))
        if not low < high:
            raise ValueError(f"low must be below high, and they are {low!r} and {high!r}")
        if table is not None and (low, high) != (-math.inf, math.inf):
            raise ValueError("a table has its own ends; leave out low and high")
        self._given_ppf = ppf
        self._given_cdf = cdf
        self._given_logpdf = logpdf
        self._ends = (low, high)
        if table is not None:
            self._use_table(table)
        with np.errstate(all="ignore"):
            x = self._at(CHECKED_QUANTILES)
            is_cut = x[-1] > high
            if cdf is not None and x[-1] == high < math.inf:
                is_cut = on_each(cdf, x[-1:])[0] < CHECKED_QUANTILES[-1]
        if is_cut or not (np.isfinite(x).all() and (np.diff(x) >= 0).all() and (x > low).all()):
            what = (
                "ppf must be finite, must not fall, and must stay between low and high"
                if cdf is None
                else "cdf must rise from 0 at low to 1 at high"
            )
            raise ValueError(what)
        if ppf is not None:
            self._ends = (max(low, self._end_of(ppf, 0.0)), min(high, self._end_of(ppf, 1.0)))
        self._bulk = (x[50], x[75] - x[25])

    @staticmethod
    def _end_of(ppf: Callable[[Any], Any], u: float) -> float:
        unbounded = math.inf if u else -math.inf
        try:
            end = float(on_each(ppf, np.array(u)))
        except (ArithmeticError, ValueError):
            return unbounded
        return unbounded if math.isnan(end) else end

    def _use_table(self, table: Any) -> None:
        pair = checks.finite_array("table", table)
        is_pair = pair.ndim == 2 and len(pair) == 2
        if not is_pair or (np.diff(pair[0]) <= 0).any() or (np.diff(pair[1]) < 0).any():
            raise ValueError(
                "table must be a pair of increasing arrays of one length: points, and the cdf at "
                "each"
            )
        x, p = pair
        if abs(p[0]) > 1e-9 or abs(p[-1] - 1) > 1e-9:
            raise ValueError(
                f"the table's cdf must run from 0 to 1, and runs from {p[0]:g} to {p[-1]:g}"
            )
        with np.errstate(divide="ignore"):
            heights = np.log(np.diff(p) / np.diff(x))
        self._given_ppf = lambda u: np.interp(u, p, x)
        self._given_cdf = lambda z: np.interp(z, x, p)
        self._given_logpdf = self._given_logpdf or (
            lambda z: compiler.rows_at(heights, np.searchsorted(x[1:-1], z, "right"), z.dtype)
        )
        self._ends = (x[0], x[-1])

    def _at(self, u: Array) -> Array:
        ppf, cdf = self._given_ppf, self._given_cdf
        if ppf is not None:
            return apply_elementwise("ppf", ppf, u) if compiler.holds_tracer(u) else on_each(ppf, u)
        assert cdf is not None
        if not compiler.holds_tracer(u):
            return self._inverted(lambda x: on_each(cdf, x), u)
        try:
            traced = TracedFunction.of(cdf, ())
        except Exception as error:
            return in_python("cdf", self._at, u, error)
        return self._inverted(traced, u)

    def _inverted(self, cdf: Callable[[Array], Array], u: Array) -> Array:
        # Bisection would otherwise try numbers so large that the function's own formula overflows.
        reach = float(np.finfo(u.dtype).max) ** 0.25
        low, high = np.clip(self._ends, -reach, reach).tolist()

        def is_reached(x: Array) -> Array:
            value = cdf(np.clip(x, low, high))
            # A formula such as exp(x) / (1 + exp(x)) gives NaN far out.
            return (x > high) | ((x >= low) & ((value >= u) | (np.isnan(value) & (x > 0))))

        inverse = first_where(is_reached, u)
        not_above = np.where(inverse <= low, self._ends[0], inverse)
        return np.where(inverse > high, self._ends[1], not_above)

    def _variate(self, stream: Stream) -> Array:
        return self._at(stream.uniform())

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        below_one = 1 - float(np.finfo(p.dtype).epsneg)
        return self._at(np.where(is_upper, np.minimum(1 - p, below_one), p))

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return float(np.finfo(dtype).epsneg)

    def _tail(self, z: Array, upper: bool) -> Array:
        if self._given_cdf is None:
            inside = (1e-300, 1 - 2.0**-53)
            below = np.clip(
                first_where(
                    lambda u: (u >= 1) | ((u > 0) & (self._at(np.clip(u, *inside)) > z)), z
                ),
                0,
                1,
            )
        else:
            cdf = self._given_cdf
            below = compiler.adapt(cdf)(z) if compiler.holds_tracer(z) else on_each(cdf, z)
        return 1 - below if upper else below

    def _log_density(self, z: Array) -> Array:
        if self._given_logpdf is None:
            raise TypeError("this Inversion has no density; give it one with logpdf=")
        logpdf = self._given_logpdf
        return compiler.adapt(logpdf)(z) if compiler.holds_tracer(z) else on_each(logpdf, z)
