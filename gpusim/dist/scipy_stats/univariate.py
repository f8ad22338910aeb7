"""The methods of SciPy's distributions of one number come from each family's standard form."""

import inspect
import math
from collections.abc import Callable
from functools import partialmethod
from typing import Any

import numpy as np

from ...compiler import Array, TraceError, fail_where, holds_tracer
from ..base import as_floats
from ..convert import from_scipy_family
from ..quadrature import SMALLEST_TAIL
from ..special_functions import log_of_tail
from ..univariate import Univariate
from .continuous import CONTINUOUS
from .discrete import DISCRETE
from .formulae import WHOLE_LINE, StandardForm

# The exponential of anything less is zero in float64.
_LOG_UNDERFLOW = -745.1332191019412
GENERIC_CLASSES = ("rv_continuous", "rv_discrete", "rv_generic")


def form_of(family: Any) -> StandardForm | None:
    """Return the formulae for this family, if it is one of SciPy's own as SciPy made it."""
    from scipy import stats

    name = str(family.name)
    own: Any = getattr(stats, name, None)
    if type(family) is not type(own) or (family.a, family.b) != (own.a, own.b):
        return None
    return (CONTINUOUS | DISCRETE).get(name) if math.isnan(family.badvalue) else None


def _unless(condition: Any, replacement: Any, value: Array) -> Array:
    """Return `np.where(condition, replacement, value)`, for free if a plain condition is false."""
    if holds_tracer(condition) or np.any(condition):
        return np.where(condition, replacement, value)
    shape = np.broadcast_shapes(np.shape(condition), np.shape(value))
    return value if shape == np.shape(value) else np.broadcast_to(value, shape).copy()


def _is_unbounded(end: Any) -> bool:
    return isinstance(end, float) and math.isinf(end)


class ScipyUnivariate:
    """This is a member of one of SciPy's families, whose parameters and arguments may be traced."""

    def __init__(self, family: Any, form: StandardForm, /, *args: Any, **options: Any) -> None:
        self._family, self._form, self._is_discrete = family, form, hasattr(family, "pmf")
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = (family.shapes or "").replace(",", " ").split()
        placing = {"loc": 0.0} if self._is_discrete else {"loc": 0.0, "scale": 1.0}
        parameters = [inspect.Parameter(name, kind) for name in names]
        parameters += [inspect.Parameter(name, kind, default=placing[name]) for name in placing]
        given = inspect.Signature(parameters).bind(*args, **options).arguments
        self._shapes = [as_floats(given[name]) for name in names]
        # One that was left out costs nothing.
        self._loc, self._scale = (
            as_floats(given[n]) if n in given else None for n in ("loc", "scale")
        )
        self._is_invalid = ~form.is_valid(*self._shapes)
        if self._scale is not None:
            self._is_invalid = self._is_invalid | ~(self._scale > 0)
        self._low, self._high = form.ends(*self._shapes) if callable(form.ends) else form.ends

    def _standardized(self, x: Any) -> Array:
        z = as_floats(x) if self._loc is None else as_floats(x) - self._loc
        if self._scale is None:
            return z
        # A product is quicker, but at an end of the support only the quotient rounds as SciPy's.
        is_scalar = self._form.ends is WHOLE_LINE and self._scale.size < z.size
        return z * (1 / self._scale) if is_scalar else z / self._scale

    def _placed(self, z: Array) -> Array:
        z = z if self._scale is None else z * self._scale
        return _unless(self._is_invalid, np.nan, z if self._loc is None else z + self._loc)

    def _as_scipy_underflows(self, method: str, value: Array) -> Array:
        """A family with no logarithmic form of its own takes the logarithm of a number."""
        own = [kind for kind in type(self._family).__mro__ if kind.__name__ not in GENERIC_CLASSES]
        if any(f"_{method}" in vars(kind) for kind in own):
            return value
        return np.where(value < _LOG_UNDERFLOW, -np.inf, value)

    def _within_support(self, z: Array, value: Array, outside: float) -> Array:
        is_past: Callable[..., Array] = np.less_equal if self._form.is_open else np.less
        if self._form.is_open or not _is_unbounded(self._low):
            value = _unless(is_past(z, self._low), outside, value)
        if self._form.is_open or not _is_unbounded(self._high):
            value = _unless(is_past(self._high, z), outside, value)
        if self._is_discrete:
            value = _unless(np.isnan(z), np.nan, _unless(z > np.floor(z), outside, value))
        return value

    def _log_density(self, method: str, x: Any) -> Array:
        z = self._standardized(x)
        value = self._as_scipy_underflows(method, self._form.log_density(z, *self._shapes))
        value = self._within_support(z, value, -math.inf)
        if self._scale is None:
            return _unless(self._is_invalid, np.nan, value)
        return value - _unless(self._is_invalid, np.nan, np.log(self._scale))

    def _density(self, x: Any) -> Array:
        z, form = self._standardized(x), self._form
        if form.density is None:
            value = np.exp(form.log_density(z, *self._shapes))
        else:
            value = form.density(z, *self._shapes)
        value = self._within_support(z, value, 0.0)
        return _unless(
            self._is_invalid, np.nan, value if self._scale is None else value / self._scale
        )

    def logpdf(self, x: Any) -> Array:
        return self._log_density("logpdf", x)

    def logpmf(self, k: Any) -> Array:
        return self._log_density("logpmf", k)

    def pdf(self, x: Any) -> Array:
        return self._density(x)

    def pmf(self, k: Any) -> Array:
        return self._density(k)

    def _tail(self, z: Array, upper: bool, is_log: bool) -> Array:
        log_tail, tail, _ = self._form.tails
        if log_tail is not None and (is_log or tail is None):
            value = log_tail(z, upper, *self._shapes)
            return value if is_log else np.exp(value)
        if tail is None:
            return self._tail_by_table(z, upper, is_log)
        value = tail(z, upper, *self._shapes)
        return log_of_tail(value, tail(z, not upper, *self._shapes)) if is_log else value

    def _tail_by_table(self, z: Array, upper: bool, is_log: bool) -> Array:
        table, smallest_tail = self._tabulated("tails")
        tail, other = (table.sf(z), table.cdf(z)) if upper else (table.cdf(z), table.sf(z))
        if not is_log:
            return tail
        fail_where((tail < smallest_tail) & (z > self._low) & (z < self._high), None)
        return log_of_tail(tail, other)

    def _tabulated(self, what: str) -> tuple[Univariate, float]:
        """Return gpusim's own standard form, and the probability down to which it holds."""
        name = self._family.name
        if holds_tracer(self._shapes):
            raise TraceError(
                f"the {what} of scipy.stats.{name} come from a table, so its "
                f"{self._family.shapes} cannot depend on the point"
            )
        if name == "vonmises":
            raise TraceError(f"the {what} of scipy.stats.vonmises are not supported")
        try:
            table: Any = from_scipy_family(self._family(*self._shapes))
        except ValueError as error:
            raise TraceError(f"the {what} of scipy.stats.{name} need a table: {error}") from None
        return table, getattr(table, "smallest_tail", SMALLEST_TAIL)

    def _probability(self, x: Any, /, *, upper: bool, is_log: bool) -> Array:
        z = self._standardized(x)
        z = np.floor(z) if self._is_discrete else z
        value = self._tail(z, upper, is_log)
        if is_log:
            value = self._as_scipy_underflows("logsf" if upper else "logcdf", value)
        none, whole = (-math.inf, 0.0) if is_log else (0.0, 1.0)
        is_below = z < self._low if self._is_discrete else z <= self._low
        value = _unless(is_below, whole if upper else none, value)
        value = _unless(z >= self._high, none if upper else whole, value)
        if self._is_discrete:
            value = _unless(np.isnan(z), np.nan, value)
        value = _unless(self._is_invalid, np.nan, value)
        # This one method of SciPy's looks at the upper end before it looks at the parameters.
        is_discrete_logcdf = self._is_discrete and is_log and not upper
        return _unless(z >= self._high, 0.0, value) if is_discrete_logcdf else value

    cdf = partialmethod(_probability, upper=False, is_log=False)
    sf = partialmethod(_probability, upper=True, is_log=False)
    logcdf = partialmethod(_probability, upper=False, is_log=True)
    logsf = partialmethod(_probability, upper=True, is_log=True)

    def _point(self, q: Any, /, *, upper: bool) -> Array:
        q = as_floats(q)
        if not holds_tracer((q, self._shapes)):
            return self._placed((self._family.isf if upper else self._family.ppf)(q, *self._shapes))
        if self._form.tails.quantile is not None:
            z = self._form.tails.quantile(q, upper, *self._shapes)
        else:
            table, smallest_tail = self._tabulated("quantiles")
            fail_where(((q > 0) & (q < smallest_tail)) | ((q < 1) & (1 - q < smallest_tail)), None)
            z = table.isf(q) if upper else table.ppf(q)
        z = _unless(q == float(upper), self._low - float(self._is_discrete), z)
        z = _unless(q == float(not upper), self._high, z)
        return self._placed(_unless(~((q >= 0) & (q <= 1)), np.nan, z))

    ppf = partialmethod(_point, upper=False)
    isf = partialmethod(_point, upper=True)

    def median(self) -> Array:
        return self.ppf(0.5)

    def interval(self, confidence: Any) -> tuple[Array, Array]:
        level = as_floats(confidence)
        fail_where((level < 0) | (level > 1), ValueError("alpha must be between 0 and 1 inclusive"))
        return self.ppf((1 - level) / 2), self.ppf((1 + level) / 2)

    def support(self) -> tuple[Array, Array]:
        return self._placed(as_floats(self._low)), self._placed(as_floats(self._high))

    def _moments(self) -> tuple[Array, Array]:
        if not holds_tracer(self._shapes):
            return self._family.stats(*self._shapes, moments="mv")
        if self._form.moments is None:
            raise TraceError(
                f"the moments of scipy.stats.{self._family.name} are supported only where its "
                f"{self._family.shapes} do not depend on the point"
            )
        return self._form.moments(*self._shapes)

    def mean(self) -> Array:
        return self._placed(self._moments()[0])

    def var(self) -> Array:
        variance = self._moments()[1] * (1.0 if self._scale is None else self._scale**2)
        is_invalid = (
            self._is_invalid if self._loc is None else self._is_invalid | np.isnan(self._loc)
        )
        return _unless(is_invalid, np.nan, variance)

    def std(self) -> Array:
        return np.sqrt(self.var())
