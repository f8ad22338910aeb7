"""The device makes the sums of a `RoundSummary`, in four short launches and a fixed order.

1. A lane for each coordinate finds its median over a sample of the chains.
2. A lane for each chain whitens that chain's distance from the medians.
3. A lane for each batch of chains sums over those that are not outliers. The sample is a batch too.
4. A lane for each sum adds up the batches.

Several kernels, such as those of a ladder's rungs, share the launches. Each has a set of chains.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compiler import (
    FLOAT64,
    INT32,
    INT64,
    Array,
    Tree,
    counted_loop,
    literal,
    map_leaves,
    quotient,
    routine,
    rows_at,
    stacking_loop,
)
from ..engine.context import RunContext
from ..engine.host_calls import compile_routine
from ..engine.layout import LaneLayout, LaneTable
from ..engine.trace_cache import traced_once
from ..samplers import summaries
from ..samplers.summaries import CRITERION, OutlierRule, Scatter

# A sample of so many finds a median to a sixth of a standard deviation.
BATCH = 64
# A profile shows all of these kernels as one, with those that pool the chains.
_NAME = "summarize"


class ChainTotals(NamedTuple):
    """These are added up over the chains."""

    # The kernel's statistics, summed over the steps.
    statistics: dict[str, Array]
    # What else the program counts.
    others: Tree
    chains: Array

    def evaluations(self, steps: int) -> int:
        """Return how often the kernel evaluated the density, in so many steps of each chain."""
        return int(self.statistics.get("evaluations", steps * self.chains).sum())


class ChainSums(NamedTuple):
    totals: ChainTotals
    scatter: Scatter
    criterion: Array | None


class _WhitenedChain(NamedTuple):
    # These are zero in a place of the batch that no chain fills.
    totals: ChainTotals
    white: Array
    norms: Array


def _sizes(*names: str) -> list[Array]:
    return [routine.parameter(name, (), INT64) for name in names]


def _divided(count: Array, divisor: Array) -> tuple[Array, Array]:
    """Return `divmod` of numbers that are not negative, without its checks of the signs."""
    whole = quotient(count, divisor)
    return whole, count - whole * divisor


def _chain_at(member: Array, batch: Any, chains: Any) -> tuple[Array, Array]:
    """Return the chain that is this member of this batch, and whether there is one.

    Each batch takes a chain from each of `BATCH` stretches, so that it is a fair sample even of
    starts that were given in order or in turn. Only the last batch has gaps.
    """
    start = member * chains // BATCH
    length = (member + 1) * chains // BATCH - start
    return start + (batch + member) % length, batch < length


def _finding_medians() -> routine.Routine:
    """Each lane has a row of the chains, and the rows lie end to end."""
    first = routine.lane() * routine.parameter("chains", (), INT64)
    sample = routine.parameter("sample", (BATCH,), INT64)

    def member(trip: Array, _: None) -> tuple[None, Array]:
        return None, routine.load("rows", 0, (), FLOAT64, first + rows_at(sample, trip, INT64))

    ranked = np.sort(stacking_loop(literal(BATCH, INT32), member, None)[1])
    middle = 0.5 * (ranked[BATCH // 2 - 1] + ranked[BATCH // 2])
    return routine.Routine(_NAME, [routine.store("out", middle, FLOAT64)])


def _whitening(pooled: LaneLayout, shape: tuple[int, ...]) -> tuple[routine.Routine, LaneLayout]:
    """The lanes have axes (member, set, batch), so that the next kernel finds a batch in a column.

    `shape` is that of all the sets' whitenings.
    """
    (chains, batches), sets = _sizes("chains", "batches"), shape[0]
    member, rest = _divided(routine.lane(), sets * batches)
    number, batch = _divided(rest, batches) if sets > 1 else (literal(0, INT64), rest)
    chain, is_there = _chain_at(member, batch, chains)
    totals, vectors = pooled.load("pooled", number * chains + chain)
    medians = routine.load("medians", 0, vectors.shape, FLOAT64, number)
    whitening = rows_at(routine.parameter("whitening", shape, FLOAT64), number, FLOAT64)
    white, norms = summaries.whitened(whitening, (vectors - medians)[..., None])
    totals = map_leaves(lambda total: np.where(is_there, total, 0), totals)
    result = _WhitenedChain(totals, white[..., 0], norms[..., 0])
    layout = LaneLayout(result)
    return routine.Routine(_NAME, layout.stores("out", result)), layout


def _criterion(totals: ChainTotals) -> Array:
    return np.stack([totals.statistics[name] / totals.chains for name in CRITERION])


def _summing(
    whitened: LaneLayout, rule: OutlierRule, is_dense: bool, lanes: int
) -> tuple[routine.Routine, LaneLayout]:
    (batches,) = _sizes("batches")
    layout = _reshaped(whitened, lambda shape: (*shape, BATCH))
    own: _WhitenedChain = layout.load("whitened")
    sample: _WhitenedChain = layout.load("whitened", quotient(routine.lane(), batches) * batches)
    is_there, criterion = own.totals.chains > 0, None
    is_kept = summaries.is_typical(own.norms, sample.norms, rule) & is_there
    if CRITERION[0] in own.totals.statistics:
        both, of_sample = _criterion(own.totals), _criterion(sample.totals)
        criterion = summaries.capped_criterion(both, of_sample, is_there)
    totals = map_leaves(lambda total: total.sum(axis=-1), own.totals)
    sums = ChainSums(totals, summaries.scatter_of(own.white, is_kept, is_dense=is_dense), criterion)
    layout = LaneLayout(sums)
    return routine.Routine(_NAME, layout.stores("out", sums), lanes), layout


def _adding() -> routine.Routine:
    """Each lane adds `terms` neighbours. Rows lie end to end, and each has `width` lanes."""
    width, stride = _sizes("width", "stride")
    row, place = _divided(routine.lane(), width)

    def add(trip: Array, total: Array) -> Array:
        return total + routine.load("rows", 0, (), FLOAT64, row * stride + place + trip)

    total = counted_loop(routine.parameter("terms", (), INT32), add, np.zeros(()))
    return routine.Routine(_NAME, [routine.store("out", total, FLOAT64)])


def _reshaped(layout: LaneLayout, change: Any) -> LaneLayout:
    return LaneLayout(map_leaves(lambda field: np.empty(change(field.shape)), layout.fields))


class SummedRound(NamedTuple):
    """This holds each set's sums and median position, and perhaps some of the last's positions."""

    sums: list[ChainSums]
    centres: np.ndarray
    # These have a row for each of the first chains.
    positions: np.ndarray | None


class RoundSummer:
    """This sums an unbroken table of `Pooled(ChainTotals, vectors)`, with at least `BATCH` lanes.

    Each of the table's arrays has the sets as its last axis. Its vectors have axes (vector,
    coordinate, set), and the first of them is a position.
    """

    def __init__(
        self, context: RunContext, pooled: LaneTable, rule: OutlierRule, *, is_dense: bool
    ) -> None:
        backend, fields = context.backend, pooled.layout.fields
        (vectors, size, sets), chains = fields.samples.shape, pooled.lanes
        batches, shape = -(-chains // BATCH), (sets, vectors, *(size,) * (1 + is_dense))
        of_one_set, lanes = _reshaped(pooled.layout, lambda shape: shape[:-1]), sets * batches
        whiten, of_chain = traced_once(lambda: _whitening(of_one_set, shape))
        scatter, self._layout = traced_once(lambda: _summing(of_chain, rule, is_dense, lanes))
        self._find_medians = compile_routine(context, traced_once(_finding_medians))
        self._whiten = compile_routine(context, whiten)
        self._scatter = compile_routine(context, scatter)
        self._add = compile_routine(context, traced_once(_adding))
        self._backend, self._sets, self._size = backend, sets, size
        self._sizes = {"chains": chains, "batches": batches}
        self._sample = {"chains": chains, "sample": _chain_at(np.arange(BATCH), 0, chains)[0]}

        # All that crosses lies in one row: the sums, the medians, and then the first positions.
        self._sums_end = self._layout.rows[FLOAT64] * sets
        self._medians_end = self._sums_end + vectors * size * sets
        self._results = backend.empty(1, self._medians_end + size * BATCH, FLOAT64)
        medians = self._results[:, self._sums_end : self._medians_end]
        whitened = of_chain.unbroken(backend, BATCH * lanes)
        by_batch = self._layout.unbroken(backend, lanes)
        rows = pooled.arrays[FLOAT64][fields.samples.rows].reshape(1, -1)
        self._arrays = {
            "medians": {"rows": rows, "out": medians},
            "whiten": pooled.reshaped(sets * chains).bind("pooled")
            | {"medians": medians.reshape(-1, sets)}
            | whitened.bind("out"),
            "scatter": whitened.reshaped(lanes).bind("whitened") | by_batch.bind("out"),
            "add": {"rows": by_batch.arrays[FLOAT64].reshape(1, -1), "out": self._results},
            "positions": {
                "rows": rows[:, (sets - 1) * chains :],
                "out": self._results[:, self._medians_end :],
            },
        }

    def __call__(self, whitenings: np.ndarray, *, with_positions: bool) -> SummedRound:
        """Return the sums of the table as it now stands, in one copy."""
        sets, sizes, arrays = self._sets, self._sizes, self._arrays
        batches, stop = sizes["batches"], self._medians_end
        self._find_medians.launch(stop - self._sums_end, arrays["medians"], self._sample)
        parameters = {"whitening": whitenings, **sizes}
        self._whiten.launch(BATCH * sets * batches, arrays["whiten"], parameters)
        self._scatter.launch(sets * batches, arrays["scatter"], sizes)
        over_batches = {"width": 1, "stride": batches, "terms": batches}
        self._add.launch(self._sums_end, arrays["add"], over_batches)
        if with_positions:
            as_a_copy = {"width": BATCH, "stride": sets * sizes["chains"], "terms": 1}
            self._add.launch(self._size * BATCH, arrays["positions"], as_a_copy)
        (row,) = self._backend.download(self._results[:, : None if with_positions else stop])
        sums = [self._layout.unpacked(each) for each in row[: self._sums_end].reshape(-1, sets).T]
        centres = row[self._sums_end : stop].reshape(-1, sets)[: self._size].T
        return SummedRound(
            sums, centres, row[stop:].reshape(-1, BATCH).T if with_positions else None
        )
