"""The user's data, and which of its rows each lane takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.streams import Stream
from ..trace.graph import INT32, INT64, UINT32
from ..trace.tracer import Array, literal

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
        """The rows in each unit."""
        return list(dict(zip(self.units, map(len, self.arrays), strict=True)).values())

    def at(self, rows: Sequence[Any]) -> "Samples":
        """These rows of each unit."""
        pairs = zip(self.arrays, self.units, strict=True)
        return Samples(tuple(array[rows[unit]] for array, unit in pairs), self.units)

    def point(self) -> np.ndarray:
        """All the numbers in one vector, which is what the engine gives a function."""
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
    """For each unit, as many rows as it has, with replacement."""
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
