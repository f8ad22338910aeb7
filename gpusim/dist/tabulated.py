"""A table serves for any of SciPy's frozen one-dimensional distributions."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, fma, holds_tracer, rows_at
from ..engine.random import Stream
from .base import Distribution, MassAtBound
from .quadrature import SMALLEST_TAIL, scores_of
from .tables import CountTable, DensityTable, PiecewiseByMember
from .univariate import Univariate

_LANDMARKS = np.array([1e-3, 0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98, 0.999])
# Beyond this many values, a heavy tail is smooth enough to treat as a density.
_MOST_LISTED = 2**18
# A light tail is listed to its end, up to here.
_WIDEST = 2**22
_WORST_ERROR = 1e-6


class ScipyStandIn:
    """Inside a model, a subclass of this wraps each distribution of `scipy.stats`."""

    real: Any

    def __init__(self, real: Any) -> None:
        vars(self)["real"] = real


def unwrapped(value: Any) -> Any:
    """Return SciPy's own object for a stand-in, and any other value as it is."""
    return value.real if isinstance(value, ScipyStandIn) else value


def is_frozen_univariate(value: Any) -> bool:
    return hasattr(getattr(value, "dist", None), "shapes")


def parameters_of(frozen: Any) -> dict[str, Any]:
    """Return each argument of a frozen distribution, by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds


class Tabulated(Univariate):
    """This is a frozen `scipy.stats` distribution with scalar parameters, as a table for kernels.

    Such a distribution is tabulated wherever it is given, so this is needed only to see the error
    or to use it inside a model. The table is built from SciPy's `logpdf` or `logpmf` alone.

    Attributes:
        error: The largest relative error that was measured in `cdf` or `sf`, in both tails, beyond
            what 16 units in the last place of x explain.
        smallest_tail: The probability down to which that holds: 1e-100, unless SciPy's density
            turns to noise before. The distribution is cut off soon after 1e-100.
    """

    _has_traced_quantile = False
    _family = None
    shape = ()
    _table: Any

    def __init__(self, frozen: Any) -> None:
        frozen = unwrapped(frozen)
        if not is_frozen_univariate(frozen):
            raise TypeError(
                f"frozen must be a frozen one-dimensional scipy.stats distribution, not {frozen!r}"
            )
        settings = parameters_of(frozen)
        self._name = f"{frozen.dist.name}({', '.join(f'{k}={v}' for k, v in settings.items())})"
        if np.ndim(frozen.support()[0]) or np.isnan(frozen.support()[0]):
            raise ValueError(
                f"{self._name} must have valid scalar parameters; for several components give a "
                "list"
            )
        self._set_parameters(loc=settings.pop("loc", 0.0), scale=settings.pop("scale", 1.0))
        self._standard = frozen.dist(**settings)
        low, high = self._standard.support()
        # SciPy repeats this one's density around the circle.
        is_circular = frozen.dist.name == "vonmises"
        self._ends = (-math.pi, math.pi) if is_circular else (float(low), float(high))
        self.is_discrete = hasattr(frozen.dist, "pmf")
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if self.is_discrete:
                self._require(self.loc == np.floor(self.loc), f"{self._name} must have a whole loc")
                # SciPy may find a quantile by summing, which in a heavy tail never ends.
                start = low if self._standard.pmf(low) > 1e-30 else self._standard.median()
                self._table, self._bulk = _Listed(self._name, self._standard, start), (start, 0)
            else:
                landmarks = self._standard.ppf(_LANDMARKS)
                self._table = DensityTable(self._name, self._standard.logpdf, self._ends, landmarks)
                self._bulk = (landmarks[5], landmarks[7] - landmarks[3])
        self.error, self.smallest_tail = self._table.error, self._table.smallest_tail

    def __repr__(self) -> str:
        return f"Tabulated({self._name})"

    def _variate(self, stream: Stream) -> Array:
        return self._table.at_score(stream.normal())

    def _at_score(self, score: Array) -> Array:
        return self._table.at_score(score)

    @property
    def _has_jumps(self) -> bool:
        return self.is_discrete or self._table.has_gaps

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return self.smallest_tail

    @property
    def _density_jumps(self) -> None:
        """SciPy does not say where a density jumps, as that of a histogram does."""

    def _log_density(self, z: Array) -> Array:
        if holds_tracer(z):
            return self._table.log_density(z)
        return self._standard.logpmf(z) if self.is_discrete else self._standard.logpdf(z)

    def _tail(self, z: Array, upper: bool) -> Array:
        return self._tail_by_table(z, upper)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return self._quantile_by_table(p, is_upper)

    @classmethod
    def _stack(cls, members: list[Any]) -> Distribution:
        return _TabulatedTogether(members)


def can_share_code(member: Distribution) -> bool:
    """Return whether it is a table that one piece of code can read along with others."""
    return isinstance(member, Tabulated) and not member.is_discrete


class _TabulatedTogether(Distribution):
    """A draw is a vector with an independent component from each continuous table."""

    def __init__(self, members: list[Any]) -> None:
        self._members, self.shape = members, (len(members),)
        self._loc, self._scale = np.transpose([(each.loc, each.scale) for each in members])
        # Members may share a table, which is then held once.
        numbers = {id(each._table): each._table for each in members}
        self._tables = list(numbers.values())
        self._which = np.array([list(numbers).index(id(each._table)) for each in members])

    def _from_normal(self, score: Array) -> Array:
        quantiles = PiecewiseByMember.of([table.at_score for table in self._tables])
        x = fma(self._scale, quantiles(score, self._which), self._loc).astype(score.dtype)
        return np.clip(x, *np.stack([each._innermost(x.dtype) for each in self._members], axis=1))

    def _from_scores(self, scores: Array) -> Array:
        for member in self._members:
            member._check_spread(scores.dtype)
        return self._from_normal(scores)

    def _draw(self, stream: Stream) -> Array:
        return self._from_scores(stream.normal(self.shape))

    def _logpdf(self, x: Array) -> Array:
        if not holds_tracer(x):
            return np.stack([m.logpdf(x[..., i]) for i, m in enumerate(self._members)], axis=-1)
        z, (low, high) = (x - self._loc) / self._scale, self._table_ends
        logs = PiecewiseByMember.of([table.log_density_inside for table in self._tables])
        is_outside = (z < low) | (z > high) | np.isinf(z)
        return np.where(is_outside, -np.inf, logs(z, self._which)) - np.log(self._scale)

    def _log_probability(self, x: Array, upper: bool) -> Array:
        """Return the logarithm of each member's tail, at its own element of the last axis."""
        z, (low, high) = (x - self._loc) / self._scale, self._table_ends
        inside = PiecewiseByMember.of([table.score_inside for table in self._tables])
        scores = np.where(z <= low, -np.inf, np.where(z >= high, np.inf, inside(z, self._which)))
        return special.log_ndtr(-scores if upper else scores)

    @property
    def _table_ends(self) -> np.ndarray:
        return np.transpose([each._table.ends for each in self._members])

    @property
    def _has_jumps(self) -> bool:
        return any(member._has_jumps for member in self._members)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return sum(member._unresolved_mass(dtype) for member in self._members)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        masses = [member._masses_at_bounds(dtype) for member in self._members]
        return [each._replace(element=i) for i, own in enumerate(masses) for each in own]


class _Listed:
    """This lists a discrete distribution by value, and a heavy upper tail as a density."""

    def __init__(self, name: str, standard: Any, start: float) -> None:
        self._tail: Any = None
        values, self._tail_mass = self._values_around(standard, start), 0.0
        if (values != np.floor(values)).any():
            raise ValueError(
                f"{name} must take whole numbers; use Categorical to index a table of its values"
            )
        logs = np.nan_to_num(standard.logpmf(values), nan=-np.inf, neginf=-np.inf)
        self._last = values[-1]
        if self._last - start == _MOST_LISTED and not hasattr(standard.dist, "xk"):
            self._add_tail(name, standard)
        self.smallest_tail = SMALLEST_TAIL if self._tail is None else self._tail.smallest_tail
        masses = np.exp(logs)
        total = masses.sum() + self._tail_mass
        tail_error = 0 if self._tail is None else 10 * self._tail.error
        self.error = max(abs(total - 1), len(values) ** 0.5 * 1e-15, tail_error)
        if not self.error <= _WORST_ERROR:
            raise ValueError(
                f"{name} cannot be tabulated: {len(values):,} of its values hold a mass of "
                f"{total:.9g}"
            )
        above = np.cumsum(np.append(self._tail_mass, masses[:0:-1]))[::-1]
        self._last_score = float(-special.ndtri(self._tail_mass / total))
        self._counts = CountTable(values, scores_of(np.cumsum(masses) / total, above / total))
        self._values, self._logs = values, logs

    @staticmethod
    def _values_around(standard: Any, start: float) -> np.ndarray:
        if hasattr(standard.dist, "xk"):
            return standard.dist.xk.astype(float)
        ends = []
        for direction, end in zip((-1, 1), standard.support(), strict=True):
            reaches = 2 ** np.arange(4, _WIDEST.bit_length())
            is_past = standard.logpmf(start + direction * reaches) < np.log(1e-15 * SMALLEST_TAIL)
            reach = reaches[is_past.argmax()] if is_past.any() else _MOST_LISTED
            ends.append(start + direction * min(reach, abs(end - start)))
        return np.arange(ends[0], ends[1] + 1.0)

    def _add_tail(self, name: str, standard: Any) -> None:
        def log_density(x: np.ndarray) -> np.ndarray:
            whole = np.floor(x)
            before, after = standard.logpmf(whole), standard.logpmf(whole + 1)
            return before + (x - whole) * (after - before)

        start = self._last + 0.5
        landmarks = start + _MOST_LISTED * np.array([0.1, 0.5, 1])
        if log_density(landmarks[:1])[0] > np.log(1e-15 * SMALLEST_TAIL):
            ends = (start, standard.support()[1] + 0.5)
            self._tail = DensityTable(name, log_density, ends, landmarks, is_whole=False)
            self._tail_mass = self._tail.mass

    def at_score(self, score: Array) -> Array:
        listed = self._counts.at_score(score)
        if self._tail is None:
            return listed
        share = special.ndtr(-score) / self._tail_mass
        tail_score = -special.ndtri(np.minimum(share, 1))
        far = np.maximum(np.rint(self._tail.at_score(tail_score)), self._last + 1)
        return np.where(score > self._last_score, far, listed)

    def score(self, x: Array) -> Array:
        if self._tail is None:
            return self._counts.score(x)
        far = -special.ndtri(self._tail_mass * special.ndtr(-self._tail.score(x + 0.5)))
        return np.where(x >= self._last, far, self._counts.score(x))

    def log_density(self, x: Array) -> Array:
        at = np.minimum(np.searchsorted(self._values, x), len(self._values) - 1)
        value, log = (rows_at(table, at, x.dtype) for table in (self._values, self._logs))
        elsewhere = -np.inf if self._tail is None else self._tail.log_density(x)
        return np.where(value == x, log, elsewhere)


_known: dict[Any, Tabulated] = {}
_MOST_KNOWN = 32


def tabulated(frozen: Any) -> Tabulated:
    """A table takes a moment to build, so those of SciPy's own families are remembered."""
    family = type(frozen.dist)
    if not family.__module__.startswith("scipy") or not family.__name__.endswith("_gen"):
        return Tabulated(frozen)
    key = (
        family,
        frozen.dist.name,
        # Of levy_stable, which keeps it apart from its parameters.
        getattr(frozen.dist, "parameterization", None),
        repr({name: np.asarray(v).tolist() for name, v in parameters_of(frozen).items()}),
    )
    if key not in _known:
        _known[key] = Tabulated(frozen)
        if len(_known) > _MOST_KNOWN:
            del _known[next(iter(_known))]
    return _known[key]
