"""A simulation holds the lattices of a run or of a shard, and all that is measured of them."""

from typing import Any, NamedTuple

import numpy as np

from ..compiler import Tree, map_leaves
from ..engine.context import RunContext
from ..engine.executor import Executor
from ..engine.random import StreamDomain
from .exchange import Exchange, ExchangeState
from .measurements import Binning, LatticeAccumulator, MeasuredSums, TimeSeries
from .model import IsingModel
from .replicas import Replicas


class IsingOptions(NamedTuple):
    """An option that is off is zero."""

    model: IsingModel
    method: str
    betas: np.ndarray
    replicas: int
    swap_interval: int
    series_interval: int
    bins: int


class IsingState(NamedTuple):
    """Each array but the histogram has the replicas as its first axis."""

    cells: np.ndarray
    exchange: ExchangeState | None
    measured: MeasuredSums
    warmup_sweeps: int
    series: np.ndarray | None = None
    histogram: np.ndarray | None = None


class IsingSimulation:
    def __init__(self, context: RunContext, options: IsingOptions, numbers: range) -> None:
        """`numbers` are those of its replicas. Their spins have yet to be placed."""
        self._context, self._options, flat = context, options, options.betas.ravel()
        self.lattices = lattices = Replicas(
            context, options.model, options.method, len(flat), len(numbers), numbers.start
        )
        has_field = options.model.has_field
        self.accumulator = LatticeAccumulator(context, lattices, flat, has_field, options.replicas)
        if options.swap_interval:
            lattices.exchange = Exchange(
                context, lattices.sweeper, lattices.storage, flat, numbers, options.swap_interval
            )
        self.warmup_sweeps = 0
        self.series: TimeSeries | None = None
        self.binning: Binning | None = None

    def begin_records(self, sweeps: int) -> None:
        options, count = self._options, self.lattices.count
        if options.series_interval:
            interval = options.series_interval
            self.series = TimeSeries(interval, sweeps, options.betas, count, self._context.dtype)
        if options.bins:
            self.binning = Binning(options.bins, options.betas, options.model.sites)

    def download(self) -> IsingState:
        exchange = self.lattices.exchange
        return IsingState(
            self.lattices.download(),
            None if exchange is None else exchange.download(),
            self.accumulator.download(),
            self.warmup_sweeps,
            None if self.series is None else self.series.entries(),
            None if self.binning is None else self.binning.counts,
        )

    def upload(self, state: IsingState) -> None:
        """Go on from this state. Its series and histogram are added to those so far."""
        self.lattices.upload(state.cells)
        if self.lattices.exchange is not None and state.exchange is not None:
            self.lattices.exchange.upload(state.exchange)
        self.accumulator.upload(state.measured)
        self.warmup_sweeps = state.warmup_sweeps
        if self.series is not None and state.series is not None:
            self.series.extend(state.series)
        if self.binning is not None and state.histogram is not None:
            self.binning.counts += state.histogram

    def run(self, warmup: int, sweeps: int) -> None:
        """Go on to so many sweeps of each kind, or until Ctrl-C."""
        lattices, runner = self.lattices, _ShardRunner(self._context, self._options)
        lattices.sweeper.set_betas(self._options.betas.ravel())
        executor = self._context.executor_for(runner)
        while (done := self.warmup_sweeps + self.accumulator.sweeps) < warmup + sweeps:
            remaining = warmup + sweeps - done
            if self._context.interrupted:
                return
            if remote_work := executor.remote_work(remaining * lattices.lattices):
                count = min(remaining, max(1, remote_work // lattices.lattices))
                self._advance_shards(executor, runner, count, warmup)
            else:
                self._advance(warmup, sweeps)

    def _advance(self, warmup: int, sweeps: int) -> None:
        lattices = self.lattices
        lattices.advance(range(self.warmup_sweeps, warmup), StreamDomain.WARMUP, self._note_warmup)
        if lattices.exchange and not self.accumulator.sweeps:
            lattices.exchange.restart_counts()
        lattices.advance(range(self.accumulator.sweeps, sweeps), StreamDomain.FINAL, self._measure)

    def _note_warmup(self, steps: range) -> None:
        self.warmup_sweeps = steps.stop

    def _measure(self, steps: range) -> None:
        self.accumulator.add(len(steps))
        if self.series or self.binning:
            totals = self.lattices.downloaded_totals(len(steps))
            measured = self.lattices.storage.units.measure(totals)
            if self.series:
                self.series.add(steps, measured, self._options.model.sites)
            if self.binning:
                self.binning.add(measured)

    def _advance_shards(
        self, executor: Executor, runner: "_ShardRunner", count: int, warmup: int
    ) -> None:
        """Take so many sweeps on workers, each of which gets some of the replicas."""
        state = self.download()._replace(series=None, histogram=None)
        stop = self.warmup_sweeps + self.accumulator.sweeps + count

        def arguments(shard: range) -> tuple:
            return shard, _of_replicas(state, shard), min(stop, warmup), max(stop - warmup, 0)

        work = count * self.lattices.lattices
        if shards := executor.map_shards(runner.advance, self.lattices.count, arguments, work):
            whole = map_leaves(_joined, *shards.values())
            counts = [each.histogram for each in shards.values() if each.histogram is not None]
            histogram = np.sum(counts, axis=0) if counts else None
            self.upload(whole._replace(histogram=histogram))


def _of_replicas(state: Tree, replicas: range) -> Tree:
    at = slice(replicas.start, replicas.stop)
    return map_leaves(lambda leaf: leaf[at] if np.ndim(leaf) else leaf, state)


def _joined(*parts: Any) -> Any:
    return np.concatenate(parts) if np.ndim(parts[0]) else parts[0]


class _ShardRunner:
    """This advances a shard of the replicas on a worker."""

    def __init__(self, context: RunContext, options: IsingOptions) -> None:
        self._context, self._options = context, options
        self._last: IsingSimulation | None = None

    def advance(self, numbers: range, state: IsingState, warmup: int, sweeps: int) -> IsingState:
        if self._last is None or self._last.lattices.numbers != numbers:
            self._last = IsingSimulation(self._context, self._options, numbers)
        shard = self._last
        shard.upload(state)
        shard.begin_records(sweeps - shard.accumulator.sweeps)
        shard.run(warmup, sweeps)
        return shard.download()
