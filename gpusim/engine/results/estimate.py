"""An estimate is a Monte Carlo answer with its error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from .formatting import Report, ReportRows, span, with_error
from .intervals import BinomialInterval, Interval, StudentInterval
from .result import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Result):
    """An estimate has a value and its standard error, which are floats or arrays of one shape.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        n: The model evaluations that it took, with any warm-up.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    value: Any
    stderr: Any
    n: int
    _interval: Interval = field(compare=False)
    # How many of `n` went on finding a way to sample, and did not shrink the error.
    _pilots: int = 0
    # For plots: a `ConvergenceTrace`, and the `LargestSamples` of any weights.
    _history: Any = None
    _largest: Any = None
    # For the figures so far of a tail or a quantile: the thresholds or levels.
    _at: Any = None
    _derivatives: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", plain(self.value))
        object.__setattr__(self, "stderr", plain(self.stderr))

    @property
    def derivatives(self) -> dict[Any, "Estimate"]:
        """Return an `Estimate` of each derivative that was asked for, under its path or pair."""
        return dict(self._derivatives or {})

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the low and high ends of a confidence interval."""
        level = checks.fraction("level", level, 0.95)
        low, high = self._interval.bounds(self.value, self.stderr, level)
        return plain(low), plain(high)

    def _brief(self) -> str:
        """Return the last component that has a figure, for a progress bar."""
        known = np.flatnonzero(~np.isnan(self.value))[-1:]
        return "".join(map(with_error, np.ravel(self.value)[known], np.ravel(self.stderr)[known]))

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """A spec such as `.2e` applies to each value and to each error."""
        if np.ndim(self.value) == 0:
            return self._text(0, spec)
        positions = np.arange(self.value.size).reshape(self.value.shape)
        formatter: Any = {"int": lambda at: self._text(at, spec)}
        return np.array2string(positions, separator=", ", threshold=50, formatter=formatter)

    def _text(self, at: int, spec: str) -> str:
        """Return the component at this flat place."""
        return with_error(np.ravel(self.value)[at], np.ravel(self.stderr)[at], spec)

    def _facts(self) -> str:
        return f"{self}, n={self.n:,}"

    def _report(self) -> Report:
        return report_of(self)

    def _keys(self) -> tuple[str, Any]:
        """Return a heading, and the number that each component was asked for at; or no heading."""
        return "", None

    def _cells(self, at: int, value: float, stderr: float, low: float, high: float) -> list[str]:
        """Return the value and the interval of the component at this flat place."""
        return [with_error(value, stderr), span(low, high, stderr)]

    def _remarks(self) -> list[str]:
        return []


class EstimateDetails(NamedTuple):
    """Plots and other methods may read these, which users are not offered."""

    pilots: int
    history: Any
    largest: Any
    at: Any

    @classmethod
    def of(cls, estimate: Estimate) -> "EstimateDetails":
        return cls(estimate._pilots, estimate._history, estimate._largest, estimate._at)


def plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else np.asarray(value, float)


def share_of_trials(share: Any, trials: int, **fields: Any) -> Estimate:
    """Where none or all of the trials hit, the error is as if one had differed."""
    stderr = np.maximum(np.sqrt(share * (1 - share) / trials), 1 / trials)
    return Estimate(value=share, stderr=stderr, _interval=BinomialInterval(trials), **fields)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NamedEstimate(Estimate):
    """`value`, `stderr` and each end of `ci` are dicts. Indexing by a name gives its `Estimate`."""

    def __post_init__(self) -> None:
        """The dicts already hold floats and arrays."""

    def __getitem__(self, name: str) -> Estimate:
        shared = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        return Estimate(**shared | {"value": self.value[name], "stderr": self.stderr[name]})

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        ends = zip(*(self[name].ci(level) for name in self.value), strict=True)
        low, high = (dict(zip(self.value, end, strict=True)) for end in ends)
        return low, high

    def __format__(self, spec: str) -> str:
        return "{" + ", ".join(f"{name!r}: {self[name]:{spec}}" for name in self.value) + "}"


# What an estimate may have beside its value, for the whole or for each component.
_EXTRAS = {"method": "", "ess": ",.0f", "pareto_k": ".2f", "gain": ".3g"}


def report_of(estimate: Any) -> Report:
    is_named = isinstance(estimate.value, Mapping)
    parts = {name: estimate[name] for name in estimate.value} if is_named else {"": estimate}
    shapes = [np.shape(part.value) for part in parts.values()]
    starts = np.cumsum([0, *map(math.prod, shapes)])
    columns = zip(*((p.value, p.stderr, *p.ci()) for p in parts.values()), strict=True)
    figures = np.array([np.concatenate([np.ravel(each) for each in column]) for column in columns])
    size = int(starts[-1])
    extras = {name: getattr(estimate, name) for name in _EXTRAS if hasattr(estimate, name)}
    extras = {name: each for name, each in extras.items() if not _is_missing(each)}
    own = {name: each for name, each in extras.items() if np.ndim(each) and np.size(each) == size}
    key, keys = estimate._keys()

    def label(at: int) -> str:
        if key:
            return f"{np.ravel(keys)[at]:.12g}"
        part = int(np.searchsorted(starts, at, "right")) - 1
        index = [int(each) for each in np.unravel_index(at - starts[part], shapes[part])]
        return str(list(parts)[part]) + (str(index) if index else "")

    def row(at: int) -> list[str]:
        others = (format(own[name].flat[at], _EXTRAS[name]) for name in own)
        return [label(at), *estimate._cells(at, *figures[:, at]), *others]

    facts = [f"{name} {each:{_EXTRAS[name]}}" for name, each in extras.items() if not np.ndim(each)]
    remarks = [", ".join([f"{estimate.n:,} evaluations", *facts]), *estimate._remarks()]
    remarks += [
        f"The {name_of_derivative(key)}: {each} ({each.method.replace('_', ' ')})"
        for key, each in estimate.derivatives.items()
    ]
    if shapes == [()] and not is_named:
        where, answer, interval = row(0)
        headline = f"{key} {where}: {answer}" if key else answer
        return Report(headline, None, [f"95% interval: {interval}", *remarks])
    return Report("", ReportRows([key, "value", "95% interval", *own], size, row), remarks)


def name_of_derivative(key: Any) -> str:
    """Return what to call the derivative by a path or a pair, or one that the user has named."""
    name = " and ".join(map(str, key)) if isinstance(key, tuple) else str(key)
    return f"derivative by {name}" if "." in name else f"derivative {name}"


def _is_missing(figure: Any) -> bool:
    array = np.asarray(figure)
    return array.dtype.kind != "U" and bool(np.isnan(array.astype(float)).all())


class ConvergenceTrace(NamedTuple):
    """This has a row for each sample count. A component is NaN while it is not being estimated."""

    n: np.ndarray
    value: np.ndarray
    stderr: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple]) -> "ConvergenceTrace":
        """Return the trace of these rows, each of which is a count, a value and its error."""
        counts, values, errors = zip(*rows, strict=True)
        return cls(np.array(counts), np.array(values, float), np.array(errors, float))

    @classmethod
    def nothing(cls) -> "ConvergenceTrace":
        return cls.of([(0, math.nan, math.nan)])

    @classmethod
    def in_turn(cls, parts: Sequence["ConvergenceTrace"], size: int) -> "ConvergenceTrace":
        """Return the trace of a vector whose components were estimated group by group."""
        rows, first, spent = [(0, *np.full((2, size), math.nan))], 0, 0
        for part in parts:
            width = part.value[0].size
            for count, *figures in zip(*part, strict=True):
                row = np.full((2, size), math.nan)
                row[:, first : first + width] = np.reshape(figures, (2, width))
                rows.append((spent + count, *row))
            first, spent = first + width, spent + part.n[-1]
        return cls.of(rows[1:] or rows)

    def at(self, places: np.ndarray) -> "ConvergenceTrace":
        return ConvergenceTrace(self.n, self.value[:, places], self.stderr[:, places])

    def estimate(self, **record: Any) -> Estimate:
        """Return the latest figures of each component."""
        last = len(self.n) - 1 - np.isnan(self.value[::-1]).argmin(axis=0)
        value, stderr = (np.take_along_axis(each, np.array([last]), 0)[0] for each in self[1:])
        errors = np.where(np.isnan(stderr), math.inf, stderr)
        record |= {"n": int(self.n[-1]), "_interval": StudentInterval(math.inf), "_history": self}
        return Estimate(value=value, stderr=errors, **record)
