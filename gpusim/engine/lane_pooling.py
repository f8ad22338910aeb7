"""Many lanes are pooled into a few on the device, so that what crosses to the host stays small."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.protocol import CompiledKernel
from ..compiler import BOOL, FLOAT64, Tree, choose, map_leaves, routine
from .context import RunContext
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .trace_cache import traced_once


class LaneHalver:
    """This merges each lane in the first half of a table with its partner in the second."""

    def __init__(
        self, context: RunContext, layout: LaneLayout, merge: Callable[[Tree, Tree], Tree]
    ) -> None:
        def trace() -> routine.Routine:
            left, has_partner = layout.load("left"), routine.parameter("has_partner", (), BOOL)
            merged = choose(has_partner, merge(left, layout.load("right")), left)
            return routine.Routine("merge", layout.stores("out", merged))

        self._kernel = compile_routine(context, traced_once(trace))

    def __call__(self, source: LaneTable, lanes: int, target: LaneTable) -> None:
        """Halve the first `lanes` of the source. Of an odd number, the middle one is copied."""
        pairs = lanes // 2
        arrays = source.bind("left") | source.bind("right", lanes - pairs) | target.bind("out")
        self._kernel.launch(pairs, arrays, {"has_partner": True})
        if lanes % 2:
            arrays = source.bind("left", pairs) | source.bind("right") | target.bind("out", pairs)
            self._kernel.launch(1, arrays, {"has_partner": False})


class Pooled(NamedTuple):
    """This describes groups of lanes, whose first members are the first lanes."""

    # These are added up over each group.
    totals: Tree
    # These are those of each group's first member.
    samples: Tree


def _added(left: Tree, right: Tree) -> Tree:
    return map_leaves(np.add, left, right)


class LanePooler:
    """This halves so many lanes, in a fixed order, for as long as `fewest` of them are left.

    `select` takes a lane's state to what is wanted of it. That goes to `table`, in float64.
    """

    def __init__(
        self,
        context: RunContext,
        state: LaneLayout,
        select: Callable[[Tree], Pooled],
        lanes: int,
        fewest: int,
    ) -> None:
        def compiled(*, with_samples: bool) -> tuple[CompiledKernel, LaneLayout]:
            """The totals come first, so they lie in the same rows with samples or without."""

            def trace() -> tuple[routine.Routine, LaneLayout]:
                totals, samples = select(state.load("state"))
                chosen = Pooled(totals, samples if with_samples else None)
                chosen = map_leaves(lambda leaf: leaf.astype(FLOAT64), chosen)
                layout = LaneLayout(chosen)
                return routine.Routine("summarize", layout.stores("out", chosen)), layout

            traced, layout = traced_once(trace)
            return compile_routine(context, traced), layout

        counts = [lanes]
        while counts[-1] >= 2 * fewest:
            counts.append(-(-counts[-1] // 2))
        self._summarize, layout = compiled(with_samples=True)
        self.table = layout.unbroken(context.backend, counts[-1])
        # There is a table of totals for each halving.
        self._larger: list[LaneTable] = []
        if len(counts) > 1:
            self._total, layout = compiled(with_samples=False)
            self._halve = LaneHalver(context, layout, _added)
            self._larger = [layout.empty(context.backend, count) for count in counts[:-1]]

    def __call__(self, state: LaneTable, first_lane: int = 0) -> LaneTable:
        """Pool the state's lanes from this one on, and return `table`."""
        arrays = state.bind("state", first_lane)
        self._summarize.launch(self.table.lanes, arrays | self.table.bind("out"), {})
        if self._larger:
            self._total.launch(self._larger[0].lanes, arrays | self._larger[0].bind("out"), {})
        for whole, half in itertools.pairwise([*self._larger, self.table]):
            self._halve(whole, whole.lanes, half)
        return self.table
