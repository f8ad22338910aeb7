"""Many lanes are pooled into a few on the device, so that what crosses to the host stays small."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import CompiledKernel
from ..compiler import BOOL, FLOAT64, Array, Tree, choose, map_leaves, routine
from .context import RunContext
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .trace_cache import traced_once


class Pooled(NamedTuple):
    """This describes groups of lanes, whose first members are the first lanes."""

    # These are added up over each group.
    totals: dict[str, Array]
    # These are those of each group's first member.
    samples: dict[str, Array]
    # The lanes in each group.
    sizes: Any = None


class LanePooler:
    """This halves the lanes, in a fixed order, for as long as `fewest` of them are left.

    `select` takes a lane's state to what is wanted of it. That arrives as float64, in one copy.
    """

    def __init__(
        self, context: RunContext, state: LaneLayout, select: Callable[[Tree], Pooled], fewest: int
    ) -> None:
        self._context, self._state, self._select, self._fewest = context, state, select, fewest
        self._summarize, self._layout = self._compiled(with_samples=True)
        self._tables: list[LaneTable] = []

    def _compiled(self, *, with_samples: bool) -> tuple[CompiledKernel, LaneLayout]:
        """The totals and sizes come first, so they lie in the same rows with samples or without."""
        state, select = self._state, self._select

        def trace() -> tuple[routine.Routine, LaneLayout]:
            totals, samples, _ = select(state.load("state"))
            chosen = (totals, np.ones(()), samples if with_samples else None)
            chosen = map_leaves(lambda leaf: leaf.astype(FLOAT64), chosen)
            layout = LaneLayout(chosen)
            return routine.Routine("summarize", layout.stores("out", chosen)), layout

        traced, layout = traced_once(trace)
        return compile_routine(self._context, traced), layout

    def _make_room(self, lanes: int) -> None:
        """There is a table of totals for each halving, and a last one with the samples too."""
        counts = [lanes]
        while counts[-1] >= 2 * self._fewest:
            counts.append(-(-counts[-1] // 2))
        backend, self._tables = self._context.backend, []
        if len(counts) > 1:
            self._total, layout = self._compiled(with_samples=False)

            def trace() -> routine.Routine:
                left, has_partner = layout.load("left"), routine.parameter("has_partner", (), BOOL)
                merged = choose(has_partner, map_leaves(np.add, left, layout.load("right")), left)
                return routine.Routine("merge", layout.stores("out", merged))

            self._merge = compile_routine(self._context, traced_once(trace))
            self._tables = [layout.empty(backend, count) for count in counts[:-1]]
        self._tables.append(self._layout.empty(backend, counts[-1]))

    def __call__(self, state: LaneTable) -> Pooled:
        """Return the groups on the host, as the last axis of each array."""
        if not self._tables or self._tables[0].lanes != state.lanes:
            self._make_room(state.lanes)
        first, last = self._tables[0], self._tables[-1]
        self._summarize.launch(last.lanes, state.bind("state") | last.bind("out"), {})
        if first is not last:
            self._total.launch(first.lanes, state.bind("state") | first.bind("out"), {})
        for whole, half in itertools.pairwise(self._tables):
            pairs = whole.lanes // 2
            arrays = whole.bind("left") | whole.bind("right", half.lanes) | half.bind("out")
            self._merge.launch(pairs, arrays, {"has_partner": True})
            if half.lanes > pairs:
                arrays = whole.bind("left", pairs) | whole.bind("right") | half.bind("out", pairs)
                self._merge.launch(1, arrays, {"has_partner": False})
        totals, sizes, samples = last.download()
        return Pooled(totals, samples, sizes)
