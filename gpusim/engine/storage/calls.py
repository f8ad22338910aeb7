"""The calls of a costly model are saved one by one, in a journal beside the checkpoint.

Writing a whole checkpoint after each call would be slow, so a call is appended to the journal as
it returns. Each checkpoint then takes in the journal, and empties it.
"""

import contextlib
import os
import time
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .files import beside, writing

# A model with more calls than this is cheap, and the states of its phases stand for the rest.
_MOST_KEPT = 2**18
_SECONDS_BETWEEN_SYNCS = 1.0
_RECORD = np.dtype([("digest", "<u8"), ("value", "<f8"), ("check", "<u8")])
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class SavedCalls(NamedTuple):
    """Each value has a digest of the point that gave it. The latest come last."""

    digests: np.ndarray
    values: np.ndarray


def _mixed(words: np.ndarray) -> np.ndarray:
    """Return the output function of SplitMix64: Steele, Lea and Flood (2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def digests_of(points: np.ndarray, function: int, size: int) -> np.ndarray:
    """Return a digest for each of the `size` values that a numbered function has at each row."""
    words = np.ascontiguousarray(points.reshape(len(points), -1), float).view(np.uint64)
    places = _GOLDEN * np.arange(1, words.shape[1] + 1, dtype=np.uint64)
    totals = _mixed(_mixed(words) + places).sum(axis=1, dtype=np.uint64)
    elements = _GOLDEN * (np.arange(size, dtype=np.uint64) + np.uint64(function << 32))
    return _mixed(totals[:, None] + elements)


def _checks_of(digests: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _mixed(digests + _GOLDEN) ^ np.ascontiguousarray(values).view(np.uint64)


class CallJournal:
    def __init__(self, checkpoint: Path) -> None:
        self._path = beside(checkpoint, ".calls")
        self._file: BinaryIO | None = None
        self._synced = 0.0
        self._parts = [SavedCalls(np.empty(0, np.uint64), np.empty(0))]
        self._earlier = self._parts[0]

    def read(self, saved: SavedCalls | None) -> None:
        """Take in an earlier run's calls. A record that a crash has torn or spoilt is left out."""
        self._parts += [] if saved is None else [saved]
        if self._path.exists():
            data = self._path.read_bytes()
            records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
            records = records[records["check"] == _checks_of(records["digest"], records["value"])]
            self._parts.append(SavedCalls(records["digest"], records["value"]))
        digests, values = self.calls()
        order = np.argsort(digests)
        self._earlier = SavedCalls(digests[order], values[order])

    def calls(self) -> SavedCalls:
        """Return the calls for a checkpoint to hold."""
        joined = (np.concatenate(each)[-_MOST_KEPT:] for each in zip(*self._parts, strict=True))
        self._parts = [SavedCalls(*joined)]
        return self._parts[0]

    def look_up(self, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of digests an earlier run has all the values of, and those values."""
        known, values = self._earlier
        if not len(known):
            return np.zeros(len(digests), bool), np.empty((0, digests.shape[1]))
        places = np.minimum(np.searchsorted(known, digests), len(known) - 1)
        is_known = (known[places] == digests).all(axis=1)
        return is_known, values[places[is_known]]

    def add(self, digests: np.ndarray, values: np.ndarray) -> None:
        """Once this returns, the calls outlast the process. A power cut may take a second's."""
        records = np.empty(digests.size, _RECORD)
        records["digest"], records["value"] = digests.ravel(), values.ravel()
        records["check"] = _checks_of(records["digest"], records["value"])
        self._parts.append(SavedCalls(records["digest"], records["value"]))
        with writing(self._path):
            self._file = self._file or open(self._path, "ab")  # noqa: SIM115
            self._file.write(records.tobytes())
            self._file.flush()
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def forget(self, digests: np.ndarray) -> None:
        """Leave these out of the next checkpoint, so that a later run calls the model again."""
        calls = self.calls()
        is_kept = ~np.isin(calls.digests, digests)
        self._parts = [SavedCalls(calls.digests[is_kept], calls.values[is_kept])]

    def clear(self) -> None:
        """Remove the file, whose calls a checkpoint now holds."""
        self.close()
        with writing(self._path):
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            # Whatever could not be written has been reported, and is still in memory.
            with contextlib.suppress(OSError):
                file.close()
