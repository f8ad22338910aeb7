"""The replicas are all the lattices of a run, with their starts and the loop that sweeps them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..backends.protocol import LaneArray
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import StreamDomain, key_for
from .exchange import Exchange
from .graph import Graph, philox
from .model import IsingModel
from .packing import packing_for
from .sweepers import open_sweeper
from .sweepers.protocol import KERNEL_NAME, Storage

# A lane's number is one word of Philox's counter.
_MOST_LANES = 2**31
# A launch leaves totals for each sweep of each lattice, which bounds its length.
_LEAST_ROOM, _MOST_SWEEPS, _MOST_MEASUREMENTS = 4**2, 4**6, 2**20
# The spins are copied on their way to and from a back end. Each lattice has tables and sums too.
_COPIES, _OTHER_BYTES = 4, 1024


class Bits(NamedTuple):
    """These are spins in C order, eight to a byte, which any tool can read."""

    shape: tuple[int, ...]

    def unpack(self, octets: np.ndarray) -> np.ndarray:
        ups = np.unpackbits(octets, axis=-1, count=math.prod(self.shape)).view(np.int8)
        return (2 * ups - 1).reshape(-1, *self.shape)


class Snapshot(NamedTuple):
    """These are the spins on the host, as a back end stores them."""

    storage: Storage | Bits
    # With axes (lattice, strip, cell).
    cells: np.ndarray
    # The lattice at each (rung, replica).
    lattices: np.ndarray

    def to_stored(self) -> dict[str, Any]:
        numbers, sites = self.lattices.T, math.prod(self.storage.shape)
        count = min(numbers.size, -(-numbers.size * sites // 2**24))
        groups = np.array_split(numbers.ravel(), count)
        bits = [np.packbits(self.spins(each).reshape(-1, sites) > 0, axis=-1) for each in groups]
        shape = tuple(map(int, self.storage.shape))
        return {"shape": shape, "bits": np.concatenate(bits).reshape(*numbers.shape, -1)}

    @classmethod
    def from_stored(cls, shape: tuple[int, ...], bits: np.ndarray) -> "Snapshot":
        numbers = np.arange(bits[..., 0].size).reshape(bits.shape[:2])
        return cls(Bits(shape), bits.reshape(numbers.size, 1, -1), numbers.T)

    def spins(self, lattices: np.ndarray) -> np.ndarray:
        spins = np.empty((lattices.size, *self.storage.shape), np.int8)
        # A few at a time, since unpacking makes copies.
        count = max(1, 2**24 // spins[0].size)
        for first in range(0, lattices.size, count):
            cells = self.cells[lattices.ravel()[first : first + count]]
            spins[first : first + count] = self.storage.unpack(cells.reshape(-1, cells.shape[-1]))
        return spins.reshape(*lattices.shape, *self.storage.shape)


class Replicas:
    """This holds so many lattices on each rung, where a rung is one beta.

    What passes from launch to launch is the spins and the state of the `Exchange`. Step numbers are
    absolute, so the work can be cut between any two sweeps without changing a bit.
    """

    def __init__(
        self,
        context: RunContext,
        model: IsingModel,
        method: str,
        rungs: int,
        count: int,
        first: int = 0,
    ) -> None:
        """`first` is the number of the first replica, if these are a shard of a run."""
        self.numbers = range(first, first + count)
        self._context, self.rungs, self.count, self.lattices = context, rungs, count, rungs * count
        self.storage = storage = packing_for(model) or Graph(model)
        checks.fits_in_memory(
            f"{self.lattices:,} lattices of shape {model.shape}",
            self.lattices
            * (_COPIES * storage.strips * storage.cells * storage.dtype.itemsize + _OTHER_BYTES),
            "use fewer replicas or betas, or a smaller shape",
        )
        checks.count("replicas", count, most=_MOST_LANES // (rungs * storage.strips))
        self.sweeper = open_sweeper(context.backend, storage, method, rungs, self.numbers)
        context.note_option(KERNEL_NAME, "replicas", count)
        self.exchange: Exchange | None = None
        self._own_rungs = self.sweeper.upload(self._unswapped().astype(np.int32))
        # Powers of four, so that few kernels are compiled to read the totals.
        fitting = max(_LEAST_ROOM, _MOST_MEASUREMENTS // self.lattices)
        self.most_sweeps = min(_MOST_SWEEPS, 4 ** ((fitting.bit_length() - 1) // 2))
        self.totals = self.sweeper.empty(self.most_sweeps * storage.totals, self.lattices, np.int64)
        self._sizer = context.launch_sizer()

    def _unswapped(self) -> np.ndarray:
        return np.arange(self.rungs).repeat(self.count).reshape(self.rungs, self.count)

    def randomize(self) -> None:
        """One sweep at beta = 0 gives each spin a fair toss, by either rule."""
        self.sweeper.set_betas(np.zeros(self.rungs))
        key = key_for(self._context.seed, StreamDomain.PILOT)
        self.sweeper.sweep(key, range(1), self._own_rungs, self.totals)

    def advance(
        self, steps: range, domain: StreamDomain, watch: Callable[[range], None] | None = None
    ) -> int:
        """Take these sweeps, and return how many were taken, which is fewer only after Ctrl-C.

        `watch` is told which steps' totals begin `totals`, each time that there are new ones.
        """
        key, work = key_for(self._context.seed, domain), self.storage.work * self.lattices
        done = 0
        while done < len(steps) and not self._context.interrupted:
            taken = steps[done : done + min(self.most_sweeps, max(1, self._sizer.work // work))]
            # The lattices always move together, so the launch sizer sees them as one lane.
            for _ in self._sizer.lane_ranges(1, len(taken) * work, pauses=True):
                self._launch(key, taken)
                if watch is not None:
                    watch(taken)
                self._context.monitor.advance(len(taken) * self.lattices)
                done += len(taken)
        return done

    def _launch(self, key: np.ndarray, steps: range) -> None:
        self.sweeper.clear(self._totals_of(0, len(steps)))
        if self.exchange is None:
            self.sweeper.sweep(key, steps, self._own_rungs, self.totals)
        else:
            self.exchange.sweep(key, steps, self.totals)

    def _totals_of(self, start: int, stop: int) -> LaneArray:
        return self.totals[start * self.storage.totals : stop * self.storage.totals]

    def downloaded_totals(self, sweeps: int) -> np.ndarray:
        """Return the last launch's totals, with axes (kind, sweep, rung, replica)."""
        totals = self._context.backend.download(self._totals_of(0, sweeps))
        return totals.reshape(sweeps, -1, self.rungs, self.count).swapaxes(0, 1)

    def download(self) -> np.ndarray:
        """Return the spins as they are stored, with axes (replica, rung, strip, cell)."""
        cells = self.sweeper.cells()
        return cells.reshape(self.rungs, self.count, self.storage.strips, -1).swapaxes(0, 1)

    def upload(self, cells: np.ndarray) -> None:
        self.sweeper.place(cells.swapaxes(0, 1).reshape(-1, self.storage.cells))

    def snapshot(self) -> Snapshot:
        backend, storage = self._context.backend, self.storage
        rungs = backend.download(self.exchange.rungs) if self.exchange else self._unswapped()
        lattices = np.argsort(rungs, axis=0) * self.count + np.arange(self.count)
        cells = self.sweeper.cells().reshape(self.lattices, storage.strips, storage.cells)
        return Snapshot(storage, cells, lattices)


_WORDS = ("auto", "hot", "cold")


def read_start(start: Any, model: IsingModel, betas: np.ndarray, replicas: int) -> str | np.ndarray:
    """Return a word, or spins with axes (replica, rung, ...)."""
    if isinstance(start, str):
        return checks.choice("start", start, _WORDS)
    spins = checks.numeric_array("start", start)
    if spins.dtype.kind not in "iuf":
        raise TypeError(f"start must be one of {_WORDS} or an array of -1 and 1, not {start!r}")
    if not (np.abs(spins) == 1).all():
        raise ValueError(
            f"start must hold only -1 and 1, and holds {spins[np.abs(spins) != 1].flat[0]}"
        )
    whole = (replicas, *betas.shape, *model.shape)
    pairs = zip(spins.shape[::-1], whole[::-1], strict=False)
    is_other_shape = spins.shape[-len(model.shape) :] != model.shape or spins.ndim > len(whole)
    if is_other_shape or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"start must have shape {model.shape}, or {whole} for each replica's own spins, and "
            f"has shape {spins.shape}"
        )
    spins = np.broadcast_to(spins.astype(np.int8, copy=False), whole)
    return spins if betas.ndim else spins[:, None]


def is_weighted(start: str | np.ndarray, model: IsingModel) -> bool:
    """Return whether lattices start in the two ordered states, by their Boltzmann weights."""
    return isinstance(start, str) and start == "auto" and model.orders_simply


def is_ordered(start: str | np.ndarray, model: IsingModel) -> bool:
    is_cold = isinstance(start, str) and start == "cold"
    return is_weighted(start, model) or (is_cold and model.orders_simply and model.coupling > 0)


def place_spins(
    replicas: Replicas, start: str | np.ndarray, model: IsingModel, betas: np.ndarray, seed: int
) -> None:
    storage = replicas.storage
    if not isinstance(start, str):
        replicas.sweeper.place(np.concatenate([storage.pack(s) for s in start.swapaxes(0, 1)]))
        return
    ups = np.ones((replicas.lattices, storage.colours), bool)
    # Order melts quickly if it should, while a hot lattice may take an age to lose its domains.
    if is_weighted(start, model):
        ups[:] = _signs(model, betas, replicas.count, seed)[:, None]
        if model.coupling < 0:
            ups[:, 1] ^= True
    replicas.sweeper.place(storage.ordered(ups))
    if not is_weighted(start, model) and start != "cold":
        replicas.randomize()


def _signs(model: IsingModel, betas: np.ndarray, replicas: int, seed: int) -> np.ndarray:
    """Return whether each lattice starts with its first site up, by Boltzmann's weights."""
    surplus = model.sites if model.coupling > 0 else model.sites % 2
    with np.errstate(over="ignore"):
        chances = special.expit(betas * (2 * model.field * surplus))
    streams = np.arange(replicas * len(betas), dtype=np.uint64).reshape(replicas, -1)
    zero = np.uint64(0)
    words = philox(streams, zero, zero, zero, key_for(seed, StreamDomain.PILOT))[0]
    return ((words + 0.5) / 2**32 < chances).T.ravel()
