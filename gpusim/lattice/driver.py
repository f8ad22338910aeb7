"""A run of `ising`, or a shard of one: its lattices, and all that is measured of them."""

from typing import Any, NamedTuple

import numpy as np

from ..compiler.ir.tree import Tree, map_leaves
from ..engine.context import RunContext
from ..engine.dask_executor import TASK_SECONDS, Shared
from ..engine.executor import LaunchSizer
from ..engine.random import StreamDomain
from .exchange import Exchange
from .measurements import Binning, LatticeAccumulator, TimeSeries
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


class IsingSimulation:
    def __init__(self, job: RunContext, plan: IsingOptions, numbers: range) -> None:
        """`numbers` are those of its replicas. Their spins have yet to be placed."""
        self._job, self._plan, flat = job, plan, plan.betas.ravel()
        self.lattices = lattices = Replicas(
            job, plan.model, plan.method, len(flat), len(numbers), numbers.start
        )
        self.tally = LatticeAccumulator(job, lattices, flat, plan.model.has_field, plan.replicas)
        if plan.swap_interval:
            lattices.exchange = Exchange(
                job, lattices.sweeper, lattices.storage, flat, numbers, plan.swap_interval
            )
        self.warmed = 0
        self.series: TimeSeries | None = None
        self.binning: Binning | None = None

    def begin_records(self, sweeps: int) -> None:
        plan, count = self._plan, self.lattices.count
        if plan.series_interval:
            self.series = TimeSeries(
                plan.series_interval, sweeps, plan.betas, count, self._job.dtype
            )
        if plan.bins:
            self.binning = Binning(plan.bins, plan.betas, plan.model.sites)

    def state(self) -> dict[str, Any]:
        """All but the records. Each array has the replicas as its first axis."""
        return {
            "lattices": self.lattices.saved(),
            "tally": self.tally.saved(),
            "warmed": self.warmed,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.lattices.restore(state["lattices"])
        self.tally.restore(state["tally"])
        self.warmed = state["warmed"]

    def records(self) -> dict[str, Any]:
        return {
            "series": self.series and self.series.saved(),
            "histogram": self.binning and self.binning.counts.copy(),
        }

    def add_records(self, records: dict[str, Any]) -> None:
        if self.series:
            self.series.extend(records["series"])
        if self.binning:
            self.binning.counts += records["histogram"]

    def run(self, warmup: int, sweeps: int) -> None:
        """Go on to so many of each, or until Ctrl-C."""
        lattices = self.lattices
        lattices.sweeper.set_betas(self._plan.betas.ravel())
        if (shared := self._job.shared(_ShardRunner(self._job, self._plan))) is not None:
            self._run_shared(shared, warmup, sweeps)
            return
        lattices.advance(range(self.warmed, warmup), StreamDomain.WARMUP, self._note_warmup)
        if lattices.exchange and not self.tally.sweeps:
            lattices.exchange.restart_counts()
        lattices.advance(range(self.tally.sweeps, sweeps), StreamDomain.FINAL, self._measure)

    def _note_warmup(self, steps: range) -> None:
        self.warmed = steps.stop

    def _measure(self, steps: range) -> None:
        self.tally.add(len(steps))
        if self.series or self.binning:
            found = self.lattices.storage.units.measure(self.lattices.downloaded_totals(len(steps)))
            if self.series:
                self.series.add(steps, found, self._plan.model.sites)
            if self.binning:
                self.binning.add(found)

    def _run_shared(self, shared: Shared, warmup: int, sweeps: int) -> None:
        pacer, lattices = LaunchSizer(self._job, TASK_SECONDS), self.lattices.lattices
        while (done := self.warmed + self.tally.sweeps) < warmup + sweeps:
            stop = min(warmup + sweeps, done + max(1, pacer.work // lattices))
            state, goal = self.state(), (min(stop, warmup), max(stop - warmup, 0))
            calls = [(each, _of(state, each), *goal) for each in shared.shards(self.lattices.count)]
            with pacer.timing((stop - done) * lattices):
                found = list(shared.in_order("advance", calls))
            if len(found) < len(calls):
                return
            states, records = zip(*found, strict=True)
            self.restore(map_leaves(_joined, *states))
            series, counts = ([each[name] for each in records] for name in ("series", "histogram"))
            self.add_records(
                {"series": _joined(*series), "histogram": self.binning and sum(counts)}
            )
            self._job.advance((stop - done) * lattices)


def _of(state: Tree, replicas: range) -> Tree:
    at = slice(replicas.start, replicas.stop)
    return map_leaves(lambda leaf: leaf[at] if np.ndim(leaf) else leaf, state)


def _joined(*parts: Any) -> Any:
    return np.concatenate(parts) if np.ndim(parts[0]) else parts[0]


class _ShardRunner:
    """On a worker."""

    def __init__(self, job: RunContext, plan: IsingOptions) -> None:
        self._job, self._plan = job, plan
        self._last: IsingSimulation | None = None

    def advance(self, numbers: range, state: Tree, warmup: int, sweeps: int) -> tuple[Tree, Tree]:
        if self._last is None or self._last.lattices.numbers != numbers:
            self._last = IsingSimulation(self._job, self._plan, numbers)
        shard = self._last
        shard.restore(state)
        shard.begin_records(sweeps - shard.tally.sweeps)
        shard.run(warmup, sweeps)
        return shard.state(), shard.records()
