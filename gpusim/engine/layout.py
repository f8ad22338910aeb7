"""A lane's nested values are packed into one lane array for each type."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Arrival, Backend, LaneArray, host_array
from ..compiler import Array, Shape, Tree, leaves, map_leaves, routine
from ..compiler.frontend.tracer import as_node
from ..compiler.ir.tree import with_leaves


@dataclass(frozen=True)
class _Field:
    first_row: int
    shape: Shape
    dtype: np.dtype

    @functools.cached_property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + math.prod(self.shape))


@functools.cache
def _name(role: str, dtype: np.dtype) -> str:
    return f"{role}_{dtype.kind}{8 * dtype.itemsize}"


class LaneLayout:
    """This says where each leaf lies. Only the shapes and types of `example` count."""

    def __init__(self, example: Tree) -> None:
        self.rows: dict[np.dtype, int] = {}
        self.fields = map_leaves(self._place, example)

    def _place(self, leaf: np.ndarray) -> _Field:
        field = _Field(self.rows.get(leaf.dtype, 0), leaf.shape, leaf.dtype)
        self.rows[leaf.dtype] = field.rows.stop
        return field

    @property
    def bytes_per_lane(self) -> int:
        return sum(dtype.itemsize * rows for dtype, rows in self.rows.items())

    def load(self, role: str, column: Array | None = None) -> Tree:
        """Return the values of the lane in this column, or else the lane's own."""

        def load(field: _Field) -> Array:
            name = _name(role, field.dtype)
            return routine.load(name, field.first_row, field.shape, field.dtype, column)

        return map_leaves(load, self.fields)

    def stores(self, role: str, values: Tree) -> list[routine.Store]:
        return [
            routine.Store(_name(role, field.dtype), field.first_row, as_node(value, field.dtype))
            for field, value in zip(leaves(self.fields), leaves(values), strict=True)
        ]

    def unpacked(self, column: np.ndarray) -> Tree:
        """Return the leaves in one lane's column on the host, if they are all of its type."""
        return map_leaves(lambda field: column[field.rows].reshape(field.shape), self.fields)

    def empty(self, backend: Backend, lanes: int) -> LaneTable:
        arrays = {dtype: backend.empty(rows, lanes, dtype) for dtype, rows in self.rows.items()}
        return LaneTable(self, backend, arrays, lanes)

    def unbroken(self, backend: Backend, lanes: int) -> LaneTable:
        """Return an empty table with no gaps between its rows, whose arrays can be reshaped."""
        arrays = {
            dtype: backend.empty(1, rows * lanes, dtype).reshape(rows, lanes)
            for dtype, rows in self.rows.items()
        }
        return LaneTable(self, backend, arrays, lanes)

    def upload(self, backend: Backend, values: Tree, lanes: int) -> LaneTable:
        """The leaves have the lanes as their last axis, which may have length one."""
        hosts = {dtype: np.empty((rows, lanes), dtype) for dtype, rows in self.rows.items()}
        for field, value in zip(leaves(self.fields), leaves(values), strict=True):
            hosts[field.dtype][field.rows] = np.reshape(value, (math.prod(field.shape), -1))
        return LaneTable.from_host(self, backend, hosts)


@dataclass(frozen=True)
class LaneTable:
    """This holds a value for each lane, in a back end's memory."""

    layout: LaneLayout
    backend: Backend
    arrays: dict[np.dtype, LaneArray]
    lanes: int

    @classmethod
    def from_host(
        cls, layout: LaneLayout, backend: Backend, hosts: dict[np.dtype, np.ndarray]
    ) -> LaneTable:
        lanes = next(iter(hosts.values())).shape[1]
        return cls(layout, backend, {dtype: backend.upload(h) for dtype, h in hosts.items()}, lanes)

    def on_host(self) -> dict[np.dtype, np.ndarray]:
        return {dtype: self.backend.download(array) for dtype, array in self.arrays.items()}

    def reshaped(self, lanes: int) -> LaneTable:
        """Return an unbroken table's memory cut into so many lanes, to be bound but not read."""
        arrays = {dtype: array.reshape(-1, lanes) for dtype, array in self.arrays.items()}
        return LaneTable(self.layout, self.backend, arrays, lanes)

    def bind(self, role: str, first_lane: int = 0) -> dict[str, LaneArray]:
        """Return the arrays for a launch that starts at this lane."""
        return {
            _name(role, dtype): array[:, first_lane:] if first_lane else array
            for dtype, array in self.arrays.items()
        }

    def download(self, part: Callable[[Tree], Tree] = lambda whole: whole) -> Tree:
        """Return the leaves, or a part of them, with the lanes as their last axis."""
        wanted = part(self.layout.fields)
        fields = tuple(leaves(wanted))
        found: list[Any] = [None] * len(fields)
        for dtype, span, members in _adjacent_runs(fields):
            rows = self.backend.download(self.arrays[dtype][span])
            for place, own in members:
                found[place] = rows[own].reshape(*fields[place].shape, self.lanes)
        return with_leaves(wanted, found)


class _AdjacentFields(NamedTuple):
    """These fields lie side by side, and so take one copy."""

    dtype: np.dtype
    rows: slice
    # Each field's place among those that are wanted, and its rows within the run.
    members: list[tuple[int, slice]]


@functools.lru_cache(maxsize=256)
def _adjacent_runs(fields: tuple[_Field, ...]) -> list[_AdjacentFields]:
    runs: list[_AdjacentFields] = []
    for place, field in sorted(enumerate(fields), key=lambda f: (f[1].dtype.str, f[1].first_row)):
        if not runs or runs[-1].dtype != field.dtype or runs[-1].rows.stop < field.first_row:
            runs.append(_AdjacentFields(field.dtype, field.rows, []))
        first, stop = runs[-1].rows.start, max(runs[-1].rows.stop, field.rows.stop)
        runs[-1] = runs[-1]._replace(rows=slice(first, stop))
        runs[-1].members.append((place, slice(field.first_row - first, field.rows.stop - first)))
    return runs


# A device holds one launch's entries before they go to the host.
_MOST_BYTES_AT_ONCE = 2**28


def empty_entries(entries: int, rows: int, lanes: int, dtype: np.dtype) -> np.ndarray:
    return host_array(entries * rows, lanes, dtype).reshape(entries, rows, lanes)


class DrawBuffer:
    """This keeps the stored steps of some of a run's lanes, with axes (entry, row, lane)."""

    def __init__(
        self, rows: int, lanes: int, dtype: np.dtype, earlier: np.ndarray | None = None
    ) -> None:
        self.rows, self.lanes, self.dtype = rows, lanes, np.dtype(dtype)
        self._entry_bytes = rows * lanes * self.dtype.itemsize
        self.most_at_once = max(1, _MOST_BYTES_AT_ONCE // max(self._entry_bytes, 1))
        self._full = [] if earlier is None else [earlier]
        self._latest, self._used = empty_entries(0, rows, lanes, self.dtype), 0
        self.count = sum(map(len, self._full))
        self._arrival: Arrival | None = None

    def reserve(self, entries: int) -> None:
        """Make room for so many more."""
        if self._used:
            self._full.append(self._latest[: self._used])
        self._latest, self._used = empty_entries(entries, self.rows, self.lanes, self.dtype), 0

    def room(self, entries: int) -> np.ndarray:
        """Return where to write the next ones, which count only once they are kept."""
        return self._latest[self._used : self._used + entries]

    def keep(self, entries: int, arrival: Arrival | None = None) -> None:
        """Count these entries. With `arrival` they are still on their way from a device."""
        self.settle()
        self._used += entries
        self.count += entries
        self._arrival = arrival

    def settle(self) -> None:
        """Wait for any entries that are on their way."""
        if self._arrival is not None:
            self._arrival()
            self._arrival = None

    def to_stored(self) -> Any:
        """Return what a checkpoint stores, which it gives back as an array."""
        return self.whole()

    def whole(self) -> np.ndarray:
        self.settle()
        parts = [part for part in (*self._full, self._latest[: self._used]) if len(part)]
        return np.concatenate(parts) if len(parts) > 1 else (parts or [self._latest[:0]])[0]
