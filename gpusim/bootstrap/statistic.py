"""A statistic is computed on the rows that a lane draws, or that the jackknife leaves in.

The jackknife gives the acceleration of Efron (1987), "Better bootstrap confidence intervals", JASA
82. Many rows are left out in random groups, after Efron and Narasimhan (2020), "The automatic
construction of bootstrap confidence intervals", so that the work does not grow with their square.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT32, INT64, UINT32, Array, apply_to_rows, literal, routine
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import SampleMap, evaluate_on_host
from ..engine.model import CompiledModel
from ..engine.random import Stream, StreamDomain, derived_seed
from ..engine.unpacking import VectorPart, of_one_vector

# A row is chosen by 32 bits, which beyond this would favour some rows by more than 1 in 64.
_MOST_ROWS = 2**26
# A word is split among several choices only while each outcome keeps this many of its values.
_VALUES_PER_OUTCOME = 2**12
# Beyond this a lane does not keep its words, and makes them again for each pass over the rows.
_MOST_KEPT_WORDS = 2**14


@dataclass(frozen=True)
class Samples:
    """`arrays` are the statistic's arguments. Those with the same `unit` share their rows."""

    arrays: tuple[np.ndarray, ...]
    units: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        """Return the rows in each unit."""
        return list(dict(zip(self.units, map(len, self.arrays), strict=True)).values())

    def at(self, rows: Sequence[Any]) -> "Samples":
        """These rows of each unit."""
        pairs = zip(self.arrays, self.units, strict=True)
        return Samples(tuple(array[rows[unit]] for array, unit in pairs), self.units)

    def point(self) -> np.ndarray:
        """Return all the numbers in one vector, which is what the engine gives a function."""
        return np.concatenate([array.ravel() for array in self.arrays], dtype=float)


def read_samples(data: Any, paired: Any) -> Samples:
    paired = checks.optional_flag("paired", paired)
    if isinstance(data, list) and any(hasattr(item, "shape") and item.shape for item in data):
        raise TypeError(
            "data is a list of arrays, which could mean two things; give a tuple for several "
            "samples, or np.array(data) for one with a row for each observation"
        )
    if isinstance(data, tuple) and any(hasattr(item, "__len__") for item in data):
        arrays = tuple(_read(f"data[{place}]", item) for place, item in enumerate(data))
    else:
        arrays = (_read("data", data),)
    lengths = [len(array) for array in arrays]
    is_even = len(set(lengths)) == 1
    if paired and not is_even:
        raise ValueError(f"paired samples must have one length, and have {lengths}")
    if paired and isinstance(data, tuple):
        labels = [item.index for item in data if hasattr(item, "iloc")]
        if not all(each.equals(labels[0]) for each in labels):
            raise ValueError(
                "the paired samples have different indexes; align them, or pair them by position "
                "with to_numpy()"
            )
    if paired is None and is_even and len(arrays) > 1:
        raise ValueError(
            "the samples have one length, so say whether their rows belong together: paired=True, "
            "as for a correlation, or paired=False, as for independent groups"
        )
    return Samples(arrays, (0,) * len(arrays) if paired else tuple(range(len(arrays))))


def _read(name: str, value: Any) -> np.ndarray:
    array = checks.numeric_array(name, value, "; give several samples as a tuple")
    if not array.ndim or not array.size or not 2 <= len(array) <= _MOST_ROWS:
        raise ValueError(
            f"{name} must have from 2 to {_MOST_ROWS:,} observations along its first axis, and "
            f"has shape {array.shape}"
        )
    is_whole = array.dtype.kind in "iu" and max(-int(array.min()), int(array.max())) <= 2**53
    return array.astype(bool if array.dtype == bool else np.int64 if is_whole else float)


def drawn_rows(stream: Stream, sizes: Sequence[int]) -> list[Array]:
    """Return for each unit as many rows as it has, drawn with replacement."""
    if sum(sizes) > _MOST_KEPT_WORDS:
        return [_scaled(stream.words_by_block(size), size) for size in sizes]
    return [_packed_rows(stream, size) for size in sizes]


def _packed_rows(stream: Stream, size: int) -> Array:
    """Read as a fraction, a word gives a row with each of its first few digits in base `size`."""
    digits = max(1, int(math.log2(2**32 / _VALUES_PER_OUTCOME) / math.log2(size)))
    words = stream.words(4 * -(-size // (4 * digits)))
    shifts = literal(size ** np.arange(digits)[:, None], UINT32)
    return _scaled((words * shifts).ravel()[:size], size)


def _scaled(words: Array, size: int) -> Array:
    return (words.astype(INT64) * size >> 32).astype(INT32)


# A route is checked at the data and at a few resamples, but not at more numbers than this.
_CHECKED_RESAMPLES, _MOST_CHECKED_NUMBERS = 7, 2**17
# So few stay in the nearest caches anyway, where columns would only add to the arithmetic.
_MOST_NUMBERS_APART = 2**13


class Statistic:
    """This is `function(*arrays, *args)`, for arrays like those in `example`."""

    def __init__(
        self,
        context: RunContext,
        function: Callable[..., Any],
        example: Samples,
        args: Sequence[Any],
        vectorized: bool,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"statistic must be a function, such as np.mean, not a {type(function).__name__}; "
                "it comes before the data"
            )
        self._dtype = context.dtype
        self._ends = np.cumsum([0, *(array.size for array in example.arrays)]).tolist()
        rng, sizes = np.random.default_rng(0), example.sizes
        count = np.clip(_MOST_CHECKED_NUMBERS // self._ends[-1], 1, _CHECKED_RESAMPLES)
        checked = (example.at([rng.integers(n, size=n) for n in sizes]) for _ in range(count))
        self._points = np.array([each.point() for each in (example, *checked)])
        parts = [VectorPart(array.shape, array.dtype.kind) for array in example.arrays]
        of_point = of_one_vector(function, parts, args, vectorized)
        try:
            self._model = CompiledModel(
                context, "statistic", of_point, self._points, args, vectorized=vectorized
            )
        except TypeError as error:
            if (arguments := len(example.arrays)) > 1:
                error.add_note(
                    f"The statistic gets an argument for each of the {arguments} samples."
                )
            raise
        except (IndexError, AttributeError) as error:
            error.add_note("The statistic gets NumPy arrays, so a table's columns go by position.")
            raise

    def on_host(self, samples: Samples) -> np.ndarray:
        """Return the statistic, by the user's own function."""
        return self._model.call(samples.point()[None])[0].astype(float)

    def explain_nan(self, samples: Samples) -> None:
        """Raise what the user's function raises on samples for which a kernel gave NaN."""
        self._model.value_at_failure(samples.point())

    def rounding(self) -> np.ndarray:
        """Return how far the run's precision typically moves each component."""
        with np.errstate(all="ignore"):
            narrow = evaluate_on_host(self._model.graph, self._points.astype(self._dtype))
            wide = self._model.call(self._points).astype(float).reshape(narrow.shape)
            errors = np.nan_to_num(np.abs(narrow - wide), nan=np.inf, posinf=np.inf)
        return np.median(np.where(np.isfinite(wide), errors, 0), axis=0).ravel()

    def at_rows(self, samples: Samples, rows: Sequence[Array]) -> Array:
        """Return the traced statistic of these rows of each unit."""
        own_rows = [rows[unit] for unit in samples.units]
        return apply_to_rows(self._model.graph, self._tables(samples), own_rows).astype(self._dtype)

    def _tables(self, samples: Samples) -> list[Array]:
        """Large paired arrays are views of one table, so that a row is one fetch from memory."""
        is_paired = len(samples.sizes) == 1 < len(samples.arrays)
        if not is_paired or self._ends[-1] <= _MOST_NUMBERS_APART:
            return [routine.argument(array, self._dtype) for array in samples.arrays]
        columns = [array.reshape(len(array), -1) for array in samples.arrays]
        table = routine.argument(np.hstack(columns, dtype=self._dtype))
        cuts = np.cumsum([each.shape[1] for each in columns[:-1]]).tolist()
        parts = np.split(table, cuts, axis=1)
        return [part.reshape(a.shape) for part, a in zip(parts, samples.arrays, strict=True)]


_MOST_GROUPS, _MOST_EXPLAINED = 2048, 32


class Influence(NamedTuple):
    """Each field has an entry for each component, which is NaN if the jackknife is not finite."""

    acceleration: np.ndarray
    # How many rows, or groups, of equal influence would leave the variance as uncertain.
    effective_rows: np.ndarray

    @classmethod
    def unknown(cls, components: int) -> "Influence":
        return cls(np.zeros(components), np.full(components, np.inf))


def group_size(rows: int) -> int:
    return -(-rows // _MOST_GROUPS)


def group_count(rows: int) -> int:
    return -(-rows // group_size(rows))


class Jackknife:
    def __init__(
        self, context: RunContext, samples: Samples, statistic_of: Callable[[Samples], Statistic]
    ) -> None:
        self._sizes = samples.sizes
        rng = np.random.default_rng(derived_seed(context.seed, 0))
        orders = [rng.permutation(n) if group_size(n) > 1 else slice(None) for n in self._sizes]
        shuffled = samples.at(orders)
        units = range(len(self._sizes))
        self._units = [_LeavingOut(context, shuffled, unit, statistic_of) for unit in units]

    def run(self, components: int) -> Influence:
        pulls = []
        with np.errstate(all="ignore"):
            for unit, rows in zip(self._units, self._sizes, strict=True):
                groups = group_count(rows)
                values = unit.values(groups)
                if values.shape[1] != components:
                    raise _unavailable(f"it gives {values.shape[1]} numbers, not {components}")
                # Equal values then give exact zeros.
                values = values.astype(float) - values[0]
                pulls.append((values.mean(axis=0) - values) * (1 - group_size(rows) / rows))
            joined = np.concatenate(pulls)
            largest = np.abs(joined).max(axis=0)
            scaled = joined / np.where(largest == 0, 1, largest)
            squares = np.maximum(np.sum(scaled**2, axis=0), 1)
            acceleration = np.sum(scaled**2 * scaled, axis=0) / (6 * squares**1.5)
            return Influence(acceleration, squares**2 / np.square(scaled**2).sum(axis=0))


def _unavailable(outcome: str) -> ValueError:
    return ValueError(
        f"a BCa interval needs the statistic on fewer rows, where {outcome}. "
        "Use method='percentile' or 'basic'."
    )


class _LeavingOut:
    """This evaluates the statistic with each group of one unit's rows left out in turn."""

    def __init__(
        self,
        context: RunContext,
        samples: Samples,
        unit: int,
        statistic_of: Callable[[Samples], Statistic],
    ) -> None:
        self._samples, self._unit = samples, unit
        self._left_out = group_size(samples.sizes[unit])
        self._kept = [n - self._left_out * (each == unit) for each, n in enumerate(samples.sizes)]
        try:
            self._statistic = statistic_of(samples.at([slice(n) for n in self._kept]))
        except Exception as error:
            raise _unavailable(f"it fails: {error}") from error

        def draw(stream: Stream, _: dict) -> Array:
            rows = [routine.argument(np.arange(n), INT32) for n in self._kept]
            return self._statistic.at_rows(samples, self._without(stream.sample_index, rows))

        self._sample_map = SampleMap(context, draw)

    def _without(self, group: Array, rows: list[Any]) -> list[Any]:
        unit, left_out = self._unit, self._left_out
        first = np.minimum(group * left_out, self._kept[unit]).astype(INT32)
        rows[unit] = np.where(rows[unit] < first, rows[unit], rows[unit] + left_out)
        return rows

    def values(self, groups: int) -> np.ndarray:
        """Return a row for each group, or raise what the user's function raises for one."""
        values = self._sample_map.take(range(groups), StreamDomain.PILOT).reshape(-1, groups).T
        for group in np.flatnonzero(np.isnan(values).all(axis=1))[:_MOST_EXPLAINED]:
            rows = self._without(group, [np.arange(n) for n in self._kept])
            self._statistic.explain_nan(self._samples.at(rows))
        return values
