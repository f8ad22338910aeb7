import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.streams import Stream
from ..trace.function import TracedFunction
from ..trace.namespace import adapt
from ..trace.searching import rows_at
from ..trace.tracer import Array, holds_tracer
from .bisection import first_where
from .elementwise import apply_elementwise, in_python, on_each
from .univariate import CHECKED_QUANTILES, Univariate


class Inversion(Univariate):
    """A distribution that is drawn by inversion, from exactly one of `ppf`, `cdf` and `table`.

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
        if sum(given is not None for given in (ppf, cdf, table)) != 1:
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
        if (
            pair.ndim != 2
            or len(pair) != 2
            or (np.diff(pair[0]) <= 0).any()
            or (np.diff(pair[1]) < 0).any()
        ):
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
            lambda z: rows_at(heights, np.searchsorted(x[1:-1], z, "right"), z.dtype)
        )
        self._ends = (x[0], x[-1])

    def _at(self, u: Array) -> Array:
        ppf, cdf = self._given_ppf, self._given_cdf
        if ppf is not None:
            return apply_elementwise("ppf", ppf, u) if holds_tracer(u) else on_each(ppf, u)
        assert cdf is not None
        if not holds_tracer(u):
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

        found = first_where(is_reached, u)
        return np.where(found > high, self._ends[1], np.where(found <= low, self._ends[0], found))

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
            below = adapt(self._given_cdf)(z) if holds_tracer(z) else on_each(self._given_cdf, z)
        return 1 - below if upper else below

    def _log_density(self, z: Array) -> Array:
        if self._given_logpdf is None:
            raise TypeError("this Inversion has no density; give it one with logpdf=")
        return adapt(self._given_logpdf)(z) if holds_tracer(z) else on_each(self._given_logpdf, z)
