"""Distributions of one number share their tails, quantiles, location and scale."""

import abc
import contextlib
import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..compiler import Array, TraceError, fma, holds_tracer
from ..engine import checks
from ..engine.numerics import innermost
from ..engine.random import Stream
from .base import Distribution, MassAtBound, as_floats
from .batched_tables import Unbounded, quantile_table
from .quadrature import SMALLEST_TAIL, first_where, scores_of
from .special_functions import log_of_tail
from .tables import CountsByMember, CountTable, DensityTable, NoTable, PiecewiseByMember

_LANDMARKS = np.geomspace(1e-12, 0.5, 25)
# The probabilities at which a function from the user is checked.
CHECKED_QUANTILES = np.linspace(0.001, 0.999, 101)


class Univariate(Distribution):
    """This is a distribution of one number.

    Arrays of parameters give that many independent components.

    A subclass describes `z = (x - loc) / scale`, or `x` itself unless it `_is_scaled`.
    """

    loc: Array
    scale: Array
    _is_scaled: ClassVar[bool] = True
    # A model uses a table for a tail that is slow to compute, if the parameters allow one.
    _has_quick_tail: ClassVar[bool] = True
    # It also uses one for a quantile that has no formula.
    _has_traced_quantile: ClassVar[bool] = True
    _axes_of_one_value = 0
    _ends: tuple[Any, Any] = (-math.inf, math.inf)
    # A typical z, and how far draws lie from it.
    _bulk: tuple[Any, Any] = (0.0, 1.0)

    @abc.abstractmethod
    def _log_density(self, z: Array) -> Array:
        """It need be right only for a finite z between the ends."""

    @abc.abstractmethod
    def _tail(self, z: Array, upper: bool) -> Array:
        """Return P(Z > z) or P(Z <= z), for z between the ends."""

    def _log_tail(self, z: Array, upper: bool) -> Array:
        """Return the logarithm of `_tail`. A family whose tails can underflow has its own."""
        return log_of_tail(self._tail(z, upper), self._tail(z, not upper))

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        """Return the z with this probability above it, or not above. A formula needs p <= 1/2."""

        def is_reached(z: np.ndarray) -> np.ndarray:
            if not np.ndim(is_upper):
                tail = self._tail_anywhere(z, bool(is_upper))
                return tail <= p if is_upper else tail >= p
            below, above = (self._tail_anywhere(z, upper) for upper in (False, True))
            return np.where(is_upper, above <= p, below >= p)

        return first_where(is_reached, np.zeros(np.broadcast_shapes(np.shape(p), self.shape)))

    def _variate(self, stream: Stream) -> Array:
        """Draw by inversion from the nearer end, so that both tails are finely resolved."""
        p = 0.5 * stream.uniform(self.shape)
        return self._any_quantile(p, stream.uniform(self.shape, coarse=True) > 0.5)

    def cdf(self, x: Any) -> Array:
        """Return P(X <= x)."""
        return self._outside_mask(self._probability, x, upper=False)

    def sf(self, x: Any) -> Array:
        """Return P(X > x), which stays accurate where 1 - cdf(x) would be zero."""
        return self._outside_mask(self._probability, x, upper=True)

    def logcdf(self, x: Any) -> Array:
        """Return log P(X <= x), which stays accurate where cdf(x) would be zero or one."""
        return self._outside_mask(self._log_probability, x, upper=False)

    def logsf(self, x: Any) -> Array:
        """Return log P(X > x), which stays accurate where sf(x) would be zero or one."""
        return self._outside_mask(self._log_probability, x, upper=True)

    def ppf(self, q: Any) -> Array:
        """Return the smallest x with cdf(x) >= q."""
        return self._outside_mask(self._point, q, upper=False)

    def isf(self, q: Any) -> Array:
        """Return the smallest x with sf(x) <= q."""
        return self._outside_mask(self._point, q, upper=True)

    def _standardized(self, x: Array) -> Array:
        return (x - self.loc) / self.scale if self._is_scaled else x

    def _placed(self, z: Array) -> Array:
        return fma(self.scale, z, self.loc) if self._is_scaled else z

    def _logpdf(self, x: Array) -> Array:
        z, (low, high) = self._standardized(x), self._ends
        is_outside = (z < low) | (z > high) | np.isinf(z)
        if self.is_discrete:
            is_outside = is_outside | (z > np.floor(z))
        value = np.where(is_outside, -np.inf, np.where(np.isnan(z), z, self._log_density(z)))
        return value - np.log(self.scale) if self._is_scaled else value

    def _check_spread(self, dtype: np.dtype) -> None:
        centre, spread = self._bulk
        width = spread * (self.scale if self._is_scaled else 1)
        self._check_resolved(self._placed(centre), width, dtype)

    def _draw(self, stream: Stream) -> Array:
        self._check_spread(stream.dtype)
        draws = self._placed(self._variate(stream)).astype(stream.dtype)
        return self._where_valid(self._inside(draws))

    def _innermost(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray] | None:
        low, high = map(self._placed, self._ends)
        return None if self._has_atoms or holds_tracer((low, high)) else innermost(low, high, dtype)

    def _inside(self, x: Array) -> Array:
        ends = self._innermost(x.dtype)
        return x if ends is None else np.clip(x, *ends)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        at_bounds = []
        innermost = self._innermost(dtype) or ()
        for drawn, end, upper in zip(innermost, self._ends, (False, True), strict=False):
            columns = np.broadcast_arrays(
                self._probability(drawn, upper), drawn, self._placed(end), np.empty(self.shape)
            )
            masses, *places = (column.ravel() for column in columns[:3])
            at_bounds += [
                MassAtBound(int(i), masses[i], *(each[i] for each in places))
                for i in np.flatnonzero(masses > 0)
            ]
        return at_bounds

    @property
    def _density_jumps(self) -> np.ndarray | None:
        return np.concatenate([np.ravel(self._placed(end)) for end in self._ends])

    @property
    def _has_atoms(self) -> bool:
        return self.is_discrete

    def _tail_anywhere(self, z: Array, upper: bool) -> Array:
        z = np.floor(z) if self.is_discrete else z
        if holds_tracer(z) and not self._has_quick_tail and self._can_be_tabulated:
            inside = self._tail_by_table(z, upper)
        else:
            inside = self._tail(np.clip(z, *self._ends), upper)
        return self._beyond_ends(z, float(upper), inside, float(not upper))

    def _beyond_ends(self, z: Array, below: float, inside: Array, above: float) -> Array:
        low, high = self._ends
        is_below = (z < low) if self._has_atoms else (z <= low)
        value = np.where(is_below, below, np.where(z >= high, above, inside))
        return np.where(np.isnan(z), z, value)

    def _probability(self, x: Any, upper: bool) -> Array:
        with np.errstate(all="ignore"):
            z = self._standardized(as_floats(x))
            return self._where_valid(self._tail_anywhere(z, upper))[()]

    def _log_probability(self, x: Any, upper: bool) -> Array:
        with np.errstate(all="ignore"):
            z = self._standardized(as_floats(x))
            z = np.floor(z) if self.is_discrete else z
            inside = self._log_tail(np.clip(z, *self._ends), upper)
            below, above = (0.0, -math.inf) if upper else (-math.inf, 0.0)
            return self._where_valid(self._beyond_ends(z, below, inside, above))[()]

    def _any_quantile(self, p: Array, is_upper: Array) -> Array:
        if holds_tracer(p) and not self._has_traced_quantile:
            return self._quantile_by_table(p, is_upper)
        return self._quantile(p, is_upper)

    def _point(self, q: Any, upper: bool) -> Array:
        with np.errstate(all="ignore"):
            q, (low, high) = as_floats(q), self._ends
            # 1 - q is exact, but it could land a discrete quantile on the wrong side of a step.
            is_flipped = (q > 0.5) & (not self._has_atoms)
            z = self._any_quantile(np.where(is_flipped, 1 - q, q), is_flipped ^ upper)
            not_low = np.where(q == float(not upper), high, z)
            z = np.where(q == float(upper), low - self.is_discrete, not_low)
            return self._where_valid(np.where((q >= 0) & (q <= 1), self._placed(z), np.nan))[()]

    def _from_normal(self, score: Array) -> Array:
        """Return the value at the same quantile as this standard normal one."""
        return self._inside(self._placed(self._at_score(score)).astype(score.dtype))

    def _at_score(self, score: Array) -> Array:
        if self._has_traced_quantile:
            tail = np.maximum(special.ndtr(-abs(score)), float(np.finfo(score.dtype).tiny))
            return self._quantile(tail, score > 0)
        return self._at_score_by_table(score)

    def _at_score_by_table(self, score: Array) -> Array:
        # Components that differ only in `loc` and `scale` share a table.
        placing = ("loc", "scale") if self._is_scaled else ()
        names = tuple(name for name in self._parameter_names if name not in placing)
        values = [getattr(self, name) for name in names]
        if holds_tracer(values):
            raise TraceError(
                f"the quantiles of {type(self).__name__} come from a table, so its "
                f"{' and '.join(names)} cannot depend on the point"
            )
        rows = np.column_stack([np.broadcast_to(value, self.shape).ravel() for value in values])
        kinds, which = np.unique(rows, axis=0, return_inverse=True)
        quantiles = _quantiles_of(type(self), names, tuple(map(tuple, kinds)))
        score = np.broadcast_to(score, np.broadcast_shapes(score.shape, self.shape))
        return quantiles(score, which.reshape(self.shape))

    def _unbounded(self) -> Unbounded:
        """Return the description by which many members can be tabulated at once."""
        raise NoTable(f"each {type(self).__name__} is tabulated on its own")

    def _from_scores(self, scores: Array) -> Array:
        self._check_spread(scores.dtype)
        return self._where_valid(self._from_normal(scores.reshape(self.shape)))

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        each = float(np.finfo(dtype).tiny) if self._has_traced_quantile else SMALLEST_TAIL
        return each * self._score_count

    def _jumps(self, count: int) -> np.ndarray:
        if not self.is_discrete or self._score_count != math.prod(self.shape):
            return super()._jumps(count)
        low = high = self.ppf(np.full(self.shape, 0.5))
        edges = []
        with np.errstate(all="ignore"):
            for _ in range(count):
                below, above = self.cdf(low - 1), self.sf(high)
                edges += [
                    np.where(below > 0, self._to_normal(low - 1), np.nan),
                    np.where(above > 0, self._to_normal(high), np.nan),
                ]
                if not (np.any(below > 0) or np.any(above > 0)):
                    continue
                low = np.where(below > 0, self.ppf(np.maximum(below, 1e-300) * (1 - 1e-9)), low)
                high = np.where(above > 0, self.isf(np.maximum(above, 1e-300) * (1 - 1e-9)), high)
        return np.reshape(edges, (2 * count, -1)).T

    def _to_normal(self, x: Array) -> Array:
        return scores_of(self.cdf(x), self.sf(x))

    def _tail_by_table(self, z: Array, upper: bool) -> Array:
        return special.ndtr(self._table.score(z) * (-1 if upper else 1))

    def _quantile_by_table(self, p: Array, is_upper: Array) -> Array:
        score = special.ndtri(p)
        return self._at_score(np.where(is_upper, -score, score))

    @property
    def _can_be_tabulated(self) -> bool:
        values = [getattr(self, name) for name in self._parameter_names]
        return not self.shape and not holds_tracer(values)

    @cached_property
    def _table(self) -> CountTable | DensityTable:
        if not self._can_be_tabulated:
            raise TraceError(
                f"inside a model, this function of {type(self).__name__} needs plain scalar "
                "parameters"
            )
        return self._table_around(self._landmarks())

    def _landmarks(self) -> np.ndarray:
        """Return quantiles in both tails along a first axis, for a table to start from."""
        tails = np.array([SMALLEST_TAIL]) if self.is_discrete else _LANDMARKS
        tails = tails.reshape(-1, *(1,) * len(self.shape))
        with np.errstate(all="ignore"):
            return np.concatenate([self._quantile(tails, side) for side in np.array([False, True])])

    def _table_around(self, landmarks: np.ndarray) -> CountTable | DensityTable:
        with np.errstate(all="ignore"):
            if self.is_discrete:
                return CountTable.from_tails(repr(self), self._tail_anywhere, *landmarks)
            return DensityTable(repr(self), self._log_density, self._ends, landmarks)

    def _set_parameters(self, **settings: Any) -> None:
        values = {name: checks.finite_array(name, value) for name, value in settings.items()}
        self.shape = broadcast_shape(values)
        vars(self).update(values)
        if "scale" in settings:
            self._require_positive("scale")

    def _scale_from(self, scale: Any, rate: Any) -> Any:
        if rate is None:
            return 1.0 if scale is None else scale
        if scale is not None:
            raise TypeError("give scale or rate, not both: one is the other's reciprocal")
        checked = checks.finite_array("rate", rate)
        self._require(checked > 0, f"rate must be positive, not {rate!r}")
        return 1 / checked

    @property
    def _family(self) -> type[Self] | None:
        """Return the class that can draw this together with others of its kind, if there is one."""
        return type(self)

    @classmethod
    def _stack(cls, members: list[Any]) -> Distribution:
        """Return one distribution whose components are those of all the members, in order."""
        flat = {
            name: np.concatenate(
                [np.broadcast_to(getattr(m, name), m.shape).ravel() for m in members]
            )
            for name in members[0]._parameter_names
        }
        return cls(**flat)


@lru_cache(maxsize=64)
def _quantiles_of(
    family: Any, names: tuple[str, ...], kinds: tuple[tuple[float, ...], ...]
) -> Callable[[Array, np.ndarray], Array]:
    """Return the function from normal scores, and the number of each one's kind, to quantiles."""
    columns = dict(zip(names, np.transpose(kinds), strict=True))

    def members(numbers: Any) -> Any:
        return family(**{name: column[numbers] for name, column in columns.items()})

    if len(kinds) == 1:
        table = members(0)._table
        return lambda score, _: table.at_score(score)
    with contextlib.suppress(NoTable):
        together = quantile_table(lambda numbers: members(numbers)._unbounded(), len(kinds))
        return lambda score, which: members(which)._unbounded().to_draw(together(score, which))
    landmarks = members(slice(None))._landmarks()
    tables = [members(number)._table_around(own) for number, own in enumerate(landmarks.T)]
    if family.is_discrete:
        return CountsByMember(tables)
    return PiecewiseByMember.of([table.at_score for table in tables])


def broadcast_shape(values: dict[str, Array]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(value.shape for value in values.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {value.shape}" for name, value in values.items())
        raise ValueError(f"the shapes of {shapes} do not broadcast together") from None


class LocationScale(Univariate):
    """This is a family with no other parameters."""

    _parameter_names = ("loc", "scale")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)


class Symmetric(Univariate):
    """This family is symmetric about `loc`, and so is described by its lower half."""

    @abc.abstractmethod
    def _cdf(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _lower_quantile(self, p: Array) -> Array: ...

    def _log_cdf(self, z: Array) -> Array:
        return log_of_tail(self._cdf(z), self._cdf(-z))

    def _log_tail(self, z: Array, upper: bool) -> Array:
        return self._log_cdf(-z if upper else z)

    def _tail(self, z: Array, upper: bool) -> Array:
        return self._cdf(-z if upper else z)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        z = self._lower_quantile(p)
        return np.where(is_upper, -z, z)
