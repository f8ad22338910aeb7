"""The back end keeps running sums for each rung of each replica. Single sweeps are optional.

The sums are added sweep by sweep, with no operation that a back end could round in its own way, but
for the `imbalance`, of which only a few digits are used. The host keeps their values at evenly
spaced sweeps, and drops every other one when it has too many.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .. import compiler
from ..compiler import BOOL, FLOAT64, INT32, INT64, Array, LoopRecord, routine
from ..diagnostics.effective_size import ENOUGH_MEANS
from ..engine import checks
from ..engine.accumulators import Sum
from ..engine.context import RunContext
from ..engine.layout import LaneLayout
from .model import Measurement, Units
from .replicas import Replicas

# Many replicas give an error by themselves, and need blocks only to show a drift.
_FEWEST_BLOCKS, _BLOCKS_FOR_ONE = 16, 1024
# Of the blocks, while they are analysed.
_COPIES = 4


Total = TypeVar("Total")


class LatticeSums(NamedTuple, Generic[Total]):
    """The energy and the modulus, which is |M|, are taken about their first values."""

    energy: Total
    energy_squared: Total
    modulus: Total
    modulus_squared: Total
    magnetization: Total
    fourth_power: Total
    # 2 M times the chance that the heat bath would turn the whole lattice over. Its mean is zero.
    imbalance: Total
    # The sweeps that changed the energy.
    changes: Total


class RunningSums(NamedTuple):
    sums: LatticeSums[Sum]
    first_energy: Array
    first_modulus: Array
    last_energy: Array


class MeasuredSums(NamedTuple):
    """A `LatticeAccumulator` has this form on the host, with the replicas as the first axis."""

    running: RunningSums
    marks: np.ndarray
    spacing: int
    sweeps: int


class BlockSums(NamedTuple):
    lengths: np.ndarray
    # With axes (field of Sums, rung, replica, block).
    sums: np.ndarray
    # With axes (rung, replica).
    first_energy: np.ndarray
    first_modulus: np.ndarray


class LatticeAccumulator:
    def __init__(
        self,
        context: RunContext,
        replicas: Replicas,
        betas: np.ndarray,
        has_field: bool,
        in_all: int,
    ) -> None:
        """`in_all` counts the run's replicas, of which these may be a shard."""
        self._backend, self._replicas = context.backend, replicas
        real, whole = np.zeros(()), np.zeros((), INT64)
        kinds = (real, real, whole, real, whole, real, real, whole)
        no_sums = LatticeSums(*(Sum.empty((), k.dtype) for k in kinds))
        zeros = RunningSums(no_sums, real, whole, real)
        self._layout, lanes = LaneLayout(zeros), replicas.lattices
        self._kernel = context.backend.compile(self._routine(has_field))
        self._state = self._layout.upload(context.backend, zeros, lanes)
        self._spare = self._layout.empty(context.backend, lanes)
        self._betas = context.backend.upload(betas.repeat(replicas.count)[None])
        is_few = in_all < ENOUGH_MEANS
        self._most_marks = _BLOCKS_FOR_ONE // in_all if is_few else _FEWEST_BLOCKS
        needed = _COPIES * self._most_marks * lanes * self._layout.bytes_per_lane
        checks.fits_in_memory(
            f"the sums for {lanes:,} lattices", needed, "use fewer replicas or betas"
        )
        rows = (self._most_marks + 1) * len(LatticeSums._fields)
        self._records = context.backend.empty(rows, lanes, FLOAT64)
        # The sums after each multiple of the spacing.
        self._marks: list[np.ndarray] = []
        self._spacing, self.sweeps = 1, 0

    def _routine(self, has_field: bool) -> routine.Routine:
        units, beta = Units.as_parameters(), routine.load("betas", 0, (), FLOAT64)
        shape = (self._replicas.most_sweeps, self._replicas.storage.totals)
        totals = routine.load("totals", 0, shape, INT64)
        phase, spacing = (routine.parameter(name, (), INT32) for name in ("phase", "spacing"))
        is_first = routine.parameter("is_first", (), BOOL)
        first, old = units.measure(totals[0]), self._layout.load("state")
        first_energy = np.where(is_first, first.energy, old.first_energy)
        first_modulus = np.where(is_first, abs(first.magnetization), old.first_modulus)

        def add(
            trip: Array, carry: tuple[LatticeSums, Array]
        ) -> tuple[tuple[LatticeSums, Array], LoopRecord]:
            energy, signed, field_term = units.measure(np.take(totals, trip, axis=0, mode="clip"))
            excess, modulus = energy - first_energy, abs(signed) - first_modulus
            real_modulus, real = modulus.astype(FLOAT64), signed.astype(FLOAT64)
            terms = LatticeSums(
                *(excess, excess * excess, modulus, real_modulus * real_modulus, signed),
                fourth_power=(real * real) * (real * real),
                imbalance=2 * real / (1 + np.exp(beta * (2 * field_term))) if has_field else real,
                changes=energy != carry[1],
            )
            pairs = zip(carry[0], terms, strict=True)
            sums = LatticeSums(*(total.add(term) for total, term in pairs))
            # Each sweep writes over its block's entry, so the last of the block is what remains.
            entry = compiler.quotient(phase + trip.astype(INT32), spacing)
            record: Array = np.stack([each.total().astype(FLOAT64) for each in sums])
            return (sums, energy), routine.loop_record("records", entry, record)

        start = (old.sums, np.where(is_first, first.energy, old.last_energy))
        (sums, last), _ = compiler.stacking_loop(routine.parameter("sweeps", (), INT32), add, start)
        new = RunningSums(sums, first_energy, first_modulus, last)
        return routine.Routine("ising_sums", self._layout.stores("next", new))

    def add(self, sweeps: int) -> None:
        """Take in the totals that the last launch left."""
        while (self.sweeps + sweeps) // self._spacing > self._most_marks:
            self._marks, self._spacing = self._marks[1::2], 2 * self._spacing
        # Cut down to the launch's length, so that they fit in 32 bits.
        spacing = min(self._spacing, sweeps + 1)
        wait = min(self._spacing - self.sweeps % self._spacing, spacing)
        timing = {"phase": spacing - wait, "spacing": spacing, "is_first": self.sweeps == 0}
        arrays = {"totals": self._replicas.totals, "betas": self._betas, "records": self._records}
        tables = arrays | self._state.bind("state") | self._spare.bind("next")
        inputs = self._replicas.storage.units._asdict() | timing | {"sweeps": sweeps}
        self._kernel.launch(self._replicas.lattices, tables, inputs)
        self._state, self._spare, self.sweeps = self._spare, self._state, self.sweeps + sweeps
        if count := self.sweeps // self._spacing - len(self._marks):
            records = self._backend.download(self._records[: count * len(LatticeSums._fields)])
            self._marks += [each.copy() for each in np.split(records, count)]

    def download(self) -> MeasuredSums:
        def by_replica(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:-1], self._replicas.rungs, self._replicas.count).T

        marks = np.reshape(self._marks, (-1, len(LatticeSums._fields), self._replicas.lattices))
        running = compiler.map_leaves(by_replica, self._state.download())
        return MeasuredSums(running, by_replica(marks), self._spacing, self.sweeps)

    def upload(self, measured: MeasuredSums) -> None:
        lanes, marks = self._replicas.lattices, measured.marks.T
        running = compiler.map_leaves(np.transpose, measured.running)
        self._state = self._layout.upload(self._backend, running, lanes)
        self._marks = list(marks.reshape(*marks.shape[:2], lanes))
        self._spacing, self.sweeps = measured.spacing, measured.sweeps

    def blocks(self) -> BlockSums:
        state, shape = self._state.download(), (self._replicas.rungs, self._replicas.count)
        # Sweeps that are left over join the last block.
        marks = [*self._marks[:-1], np.array([each.total() for each in state.sums], float)]
        ends = [*range(0, self._spacing * len(marks), self._spacing), self.sweeps]
        sums = np.diff(np.stack(marks, axis=-1), axis=-1, prepend=0)
        by_block = sums.reshape(len(sums), *shape, -1)
        first_energy = state.first_energy.reshape(shape)
        return BlockSums(np.diff(ends), by_block, first_energy, state.first_modulus.reshape(shape))


USUAL_BINS = 257


class Histogram(NamedTuple):
    """These are counts and edges, as `np.histogram` gives them."""

    counts: np.ndarray
    edges: np.ndarray


class TimeSeries:
    def __init__(
        self, interval: int, sweeps: int, betas: np.ndarray, replicas: int, dtype: np.dtype
    ) -> None:
        """It has room for what any so many consecutive sweeps leave."""
        shape = (2, replicas, -(-sweeps // interval), betas.size)
        checks.fits_in_memory(
            "the series",
            2 * replicas * (sweeps // interval) * betas.size * dtype.itemsize,
            "give series a whole number, to keep one sweep in so many, or use fewer replicas",
        )
        self._interval, self._rungs, self._length = interval, betas.shape, 0
        self._values = np.empty(shape, dtype)

    def add(self, steps: range, measured: Measurement, sites: int) -> None:
        kept = slice((-1 - steps.start) % self._interval, None, self._interval)
        values = np.array([measured.energy[kept], measured.magnetization[kept]]) / sites
        self.extend(values.transpose(3, 0, 1, 2))

    def extend(self, values: np.ndarray) -> None:
        start, self._length = self._length, self._length + values.shape[2]
        self._values[:, :, start : self._length] = values.swapaxes(0, 1)

    def entries(self) -> np.ndarray:
        """Return those so far, with axes (replica, energy or magnetisation, entry, beta)."""
        view = self._values[:, :, : self._length].swapaxes(0, 1)
        # They will not change, so a checkpoint need not copy them.
        view.flags.writeable = False
        return view

    def finished(self) -> dict[str, np.ndarray]:
        values = self._values[:, :, : self._length]
        energy, magnetization = values.reshape(*values.shape[:3], *self._rungs)
        return {"energy": energy, "magnetization": magnetization}


class Binning:
    """Each bin takes the same number of the values that M can have, so no comb appears."""

    def __init__(self, most_bins: int, betas: np.ndarray, sites: int) -> None:
        self._sites, self._rungs = sites, betas.shape
        # For symmetry about zero, the bins must overhang by an even number of values. With an odd
        # number of values, that takes an odd number of bins and an odd width.
        values = sites + 1
        most_bins -= values % 2 * (1 - most_bins % 2)
        self._width = -(-values // most_bins) | values % 2
        bins = -(-values // self._width) | values % 2
        if (bins * self._width - values) % 2:
            self._width += bins == most_bins
            bins = -(-values // self._width) + (bins < most_bins)
        self._overhang = (bins * self._width - values) // 2
        checks.fits_in_memory("the histogram", 16 * betas.size * bins, "ask for fewer bins")
        self.counts = np.zeros((betas.size, bins), np.int64)

    def add(self, measured: Measurement) -> None:
        bins = ((measured.magnetization + self._sites) // 2 + self._overhang) // self._width
        for counts, own in zip(self.counts, bins.swapaxes(0, 1), strict=True):
            np.add.at(counts, own.ravel(), 1)

    def finished(self) -> Histogram:
        ups = np.arange(self.counts.shape[1] + 1) * self._width - self._overhang - 0.5
        edges = (2 * ups - self._sites) / self._sites
        return Histogram(self.counts.reshape(*self._rungs, -1), edges)
