"""Every back end's sweeper follows this protocol, and arranges its lanes in the same way."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...backends.protocol import LaneArray
from ...compiler.ir.routine import Routine
from ..graph import Graph
from ..packing import Packing

Storage = Packing | Graph
MOST_TABLES = 5
# A profile lists the sweeps under this name.
KERNEL_NAME = "ising"


class Lanes(NamedTuple):
    """Each array has an element for each lane. Lanes that only fill a tile have replica -1."""

    lattice: np.ndarray
    replica: np.ndarray
    # The lane's part of Philox's counter, which does not depend on the number of replicas.
    stream: np.ndarray
    # Where the strips before and after it begin, among all the spins.
    above: np.ndarray
    below: np.ndarray


class Launch(NamedTuple):
    """These are a compiled kernel's arguments, as 64-bit words.

    Its tables and then its key follow them.

    A phase updates one colour, and `parts` workers share each tile's cells. Several phases can run
    in one launch only if no lattice is shared between workers that cannot wait for each other.
    """

    spins: int
    totals: int
    rungs: int
    chances: int
    lanes: int
    lane_count: int
    lattices: int
    replicas: int
    tile: int
    cells: int
    colours: int
    edge: int
    is_metropolis: int
    first_step: int
    first_phase: int
    phases: int
    parts: int


class ExchangeCall(NamedTuple):
    """The routine of an exchange runs on these."""

    arrays: Mapping[str, LaneArray]
    parameters: Mapping[str, Any]


class Sweeper(abc.ABC):
    """A sweeper holds the spins, with axes (tile, cell, lane in the tile), and updates them.

    Lattices are numbered by the rung that they start on, and then by replica.
    """

    def __init__(
        self, backend: Any, storage: Storage, method: str, rungs: int, replicas: range
    ) -> None:
        """`replicas` are the numbers of those that it holds, on each rung."""
        self._backend, self._storage, self._method = backend, storage, method
        self._replicas, self._lattices = len(replicas), rungs * len(replicas)
        self._live_lanes, self._colours = self._lattices * storage.strips, storage.colours
        self._tile = self._tile_width()
        self._tiles = -(-self._live_lanes // self._tile)
        self._lanes = self.upload(np.array(self._arranged(rungs, replicas.start), np.int64))
        # A graph with no bonds has empty tables, which a device cannot hold.
        self._tables = [self.upload(t if t.size else np.zeros(1, t.dtype)) for t in storage.tables]
        self._prepare()

    @abc.abstractmethod
    def _tile_width(self) -> int: ...

    @abc.abstractmethod
    def _prepare(self) -> None: ...

    @abc.abstractmethod
    def sweep(self, key: np.ndarray, steps: range, rungs: LaneArray, totals: LaneArray) -> None:
        """Sweep every lattice once for each step, at the beta of its element of `rungs`.

        It adds to `totals`, whose rows are (step, kind) and whose columns are (rung, replica).
        """

    def exchanging_sweep(
        self, make_routine: Callable[[], Routine], interval: int
    ) -> Callable[[np.ndarray, range, LaneArray, LaneArray, ExchangeCall], None] | None:
        """Return a `sweep` that makes the exchanges too, or None if that would be no quicker."""
        return None

    def clear(self, array: LaneArray) -> None:
        array[...] = 0

    def empty(self, rows: int, columns: int, dtype: Any) -> LaneArray:
        """Return a lane array with no gaps between its rows, so that it can be reshaped."""
        return self._backend.empty(1, rows * columns, np.dtype(dtype)).reshape(rows, columns)

    def upload(self, host: np.ndarray) -> LaneArray:
        return self._backend.upload(host.reshape(1, -1)).reshape(*host.shape)

    def set_betas(self, betas: np.ndarray) -> None:
        self._chances = self.upload(self._storage.chances(betas, self._method))

    def place(self, cells: np.ndarray) -> None:
        """`cells` has axes (lane, cell)."""
        if spare := self._tiles * self._tile - len(cells):
            cells = np.pad(cells, [(0, spare), (0, 0)])
        self._spins = self.upload(cells.reshape(self._tiles, self._tile, -1).swapaxes(1, 2))

    def cells(self) -> np.ndarray:
        tiles = self._backend.download(self._spins)
        return tiles.swapaxes(1, 2).reshape(-1, self._storage.cells)[: self._live_lanes]

    def _arranged(self, rungs: int, first: int) -> Lanes:
        strips, lanes = self._storage.strips, np.arange(self._tiles * self._tile)
        is_live, (lattice, strip) = lanes < self._live_lanes, np.divmod(lanes, strips)
        rung, replica = np.divmod(lattice, self._replicas)

        def start(way: int) -> np.ndarray:
            lane = np.where(is_live, lattice * strips + (strip + way) % strips, lanes)
            return lane // self._tile * self._tile * self._storage.cells + lane % self._tile

        stream = ((first + replica) * rungs + rung) * strips + strip
        return Lanes(lattice * is_live, np.where(is_live, replica, -1), stream, start(-1), start(1))


class CompiledSweeper(Sweeper):
    @abc.abstractmethod
    def _address(self, array: LaneArray) -> int: ...

    def _arguments(
        self, key: np.ndarray, steps: range, rungs: LaneArray, totals: LaneArray, parts: int
    ) -> np.ndarray:
        """Return the words of a launch of every phase of these steps."""
        storage = self._storage
        launch = Launch(
            spins=self._address(self._spins),
            totals=self._address(totals),
            rungs=self._address(rungs),
            chances=self._address(self._chances),
            lanes=self._address(self._lanes),
            lane_count=self._tiles * self._tile,
            lattices=self._lattices,
            replicas=self._replicas,
            tile=self._tile,
            cells=storage.cells,
            colours=self._colours,
            edge=storage.edge,
            is_metropolis=self._method == "metropolis",
            first_step=steps.start,
            first_phase=0,
            phases=len(steps) * self._colours,
            parts=parts,
        )
        tables = [*map(self._address, self._tables), *[0] * (MOST_TABLES - len(self._tables))]
        return np.concatenate([np.array([*launch, *tables], np.uint64), key.view(np.uint64)])


_FIRST_PHASE, _PHASES = map(Launch._fields.index, ("first_phase", "phases"))


def in_pieces(arguments: np.ndarray, most_phases: int) -> Iterator[np.ndarray]:
    """Yield the same work, as launches of at most so many phases."""
    phases = int(arguments[_PHASES])
    for first in range(0, phases, most_phases):
        piece = arguments.copy()
        piece[_FIRST_PHASE], piece[_PHASES] = first, min(most_phases, phases - first)
        yield piece
