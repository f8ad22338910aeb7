"""After a round of warm-up, what the chains did comes to the host in one copy.

The usual kernels get sums that the device has made, whose size does not depend on the chains. A few
chains are no larger than those sums, and come as they are. The other kernels get a bounded number
of groups of chains, and only a user's own `adapt` gets every chain.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Tree, map_leaves
from ..engine.context import RunContext
from ..engine.lane_pooling import LanePooler, Pooled
from ..engine.layout import LaneTable
from ..engine.numerics import one_thread
from ..engine.stepper import Stepper
from ..samplers import statistics as stats
from ..samplers.kernel import Kernel, Round, Tuning
from ..samplers.selection import chains_to_adapt, summary_plan
from ..samplers.space import Space
from ..samplers.statistics import KernelStatistics
from ..samplers.summaries import RoundSummary, SummaryPlan, whitening_of
from .round_sums import ChainTotals, RoundSummer


class TunedChain(NamedTuple):
    """This is the part of a lane's state that adaptation reads.

    A lane with a chain for each of several tunings has those as the first axis of each array.
    """

    position: Array
    statistics: KernelStatistics
    # These further counts are added up over the chains.
    others: Tree


class RoundReport(NamedTuple):
    """This says what the chains of one tuning did in a round."""

    # These are summed over the chains.
    totals: ChainTotals
    seen: Round | RoundSummary
    # This has the first chains' positions and the mean statistics, if it was asked for.
    glimpse: Round | None
    # Each chain accepted so many proposals, if the chains came as they are.
    accepted: np.ndarray | None


def _split(statistics: KernelStatistics) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the statistics that are sums over the steps, and those that are last values."""
    named = {name: each.total() for name, each in statistics.items()}
    sums = {name: value for name, value in named.items() if not stats.is_last_value(name)}
    return sums, {name: value for name, value in named.items() if name not in sums}


def _selected(select: Callable[[Tree], TunedChain], plan: SummaryPlan | None, lane: Tree) -> Pooled:
    """Return a chain's totals and its last values, with the tunings as each array's last axis."""
    position, statistics, others = select(lane)
    sums, last_values = _split(statistics)
    totals = ChainTotals(sums, others, np.ones(position.shape[:-1]))
    samples: Tree = position, last_values
    if plan is not None:
        samples = np.stack([last_values[name] for name in plan.vectors] or [position], axis=-2)
    if position.ndim == 1:
        return map_leaves(lambda leaf: leaf[..., None], Pooled(totals, samples))
    return map_leaves(lambda leaf: np.moveaxis(leaf, 0, -1), Pooled(totals, samples))


def _report_of_groups(groups: Pooled, space: Space, progress: float, steps: int) -> RoundReport:
    """A group of chains is shown as its first member, with the group's mean statistics."""
    totals, (positions, last_values) = groups
    of_one_chain = {name: total / totals.chains for name, total in totals.statistics.items()}
    sums = stats.with_lanes_first(of_one_chain | last_values)
    seen = stats.round_of(space, progress, steps, positions.T, sums)
    accepted = sums["accepted"] if totals.chains.max() == 1 else None
    return RoundReport(map_leaves(lambda leaf: leaf.sum(axis=-1), totals), seen, seen, accepted)


def report_on_host(chains: TunedChain, space: Space, progress: float, steps: int) -> RoundReport:
    """Return the report of chains that have been downloaded, as each array's last axis."""
    sums, last_values = map_leaves(lambda leaf: leaf.astype(float), _split(chains.statistics))
    totals = ChainTotals(sums, chains.others, np.ones(chains.position.shape[-1]))
    return _report_of_groups(Pooled(totals, (chains.position, last_values)), space, progress, steps)


class RoundReader:
    """This reads the chains of one kernel, which lie in some of a stepper's lanes."""

    def __init__(
        self,
        context: RunContext,
        stepper: Stepper,
        lanes: range,
        select: Callable[[Tree], TunedChain],
        kernel: Kernel,
        tuning: Tuning,
        space: Space,
    ) -> None:
        """Only the shapes of `tuning` count."""
        self._context, self._stepper, self._space = context, stepper, space
        self._first_lane, self._chains = lanes.start, (chains := len(lanes))
        self._plan = plan = summary_plan(kernel, tuning, chains)
        fewest = chains_to_adapt(kernel, space.size) or chains
        wanted = partial(_selected, select, plan)
        self._pooler = LanePooler(context, stepper.layout, wanted, chains, fewest)
        self._summer: RoundSummer | None = None

    def _pooled(self) -> LaneTable:
        return self._pooler(self._stepper.state, self._first_lane)

    def totals(self) -> ChainTotals:
        """Return the sums over the chains of a lane's only tuning."""
        groups = self._pooled().download(lambda pooled: pooled.totals)
        return map_leaves(lambda leaf: leaf.sum(axis=(-2, -1)), groups)

    def reports(
        self,
        tunings: Sequence[Tuning],
        progress: float,
        steps: int,
        *,
        with_glimpse: bool = False,
    ) -> list[RoundReport]:
        """Return a report for each tuning. A glimpse is only sure to come with the last."""
        pooled, plan = self._pooled(), self._plan
        if plan is None:
            groups, places = pooled.download(), range(len(tunings))
            apart = (map_leaves(itemgetter((..., i, slice(None))), groups) for i in places)
            with np.errstate(all="ignore"):
                return [_report_of_groups(each, self._space, progress, steps) for each in apart]
        with one_thread(), np.errstate(all="ignore"):
            whitenings = np.array([whitening_of(each, len(plan.vectors) or 1) for each in tunings])
        if self._summer is None:
            is_dense = tunings[0]["factor"].ndim == 2
            self._summer = RoundSummer(self._context, pooled, plan.outliers, is_dense=is_dense)
        sums, centres, positions = self._summer(whitenings, with_positions=with_glimpse)
        reports, chains = [], self._chains
        for (totals, scatter, criterion), centre in zip(sums, centres, strict=True):
            means = {name: float(v) / (steps * chains) for name, v in totals.statistics.items()}
            seen = RoundSummary(progress, steps, chains, means, centre, scatter, criterion)
            reports.append(RoundReport(totals, seen, None, None))
        if positions is not None:
            as_one_chain = {name: np.array([mean]) for name, mean in means.items()}
            glimpse = Round(
                progress, steps, positions, as_one_chain.pop("accepted"), as_one_chain, self._space
            )
            reports[-1] = reports[-1]._replace(glimpse=glimpse)
        return reports
