"""The lanes of a launch are merged on the device, first into blocks and then into subtrees.

A merge is a few sums, products and a quotient, none of them fused. So the device and the host give
it the same bits, and it does not matter which of them makes a node of the `BlockTree`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import INT64, choose, map_leaves, routine
from .block_tree import BLOCK_LANES, Subtrees, Summary
from .context import RunContext
from .host_calls import compile_routine
from .lane_pooling import LaneHalver
from .layout import LaneLayout, LaneTable
from .trace_cache import traced_once

_SIZES = "log2_sizes"


class _Pairing(NamedTuple):
    """Of a row of nodes, so many pairs of neighbours are merged, from this node on."""

    first: int
    pairs: int


def _pairings(blocks: range) -> tuple[list[_Pairing], tuple[int, ...]]:
    """Return what to merge at each level, and the levels of the subtrees that are then left.

    The tree's first node at each level is left for the host, which keeps those as the history.
    """
    pairings, levels = [], [0] * len(blocks)
    place, start, stop = 0, blocks.start, blocks.stop
    while parents := range(max(1, -(-start // 2)), stop // 2):
        place += 2 * parents.start - start
        pairings.append(_Pairing(place, len(parents)))
        levels[place : place + 2 * len(parents)] = [len(pairings)] * len(parents)
        start, stop = parents.start, parents.stop
    return pairings, tuple(levels)


def _summarizing(
    running_sums: LaneLayout, watched: Sequence[str]
) -> tuple[routine.Routine, LaneLayout, LaneLayout]:
    summary = running_sums.load("sums").summary()
    sizes = {
        name: (summary.moments[name].exponent + np.log2(summary.moments[name].largest)).ravel()
        for name in watched
    }
    layout, of_sizes = LaneLayout(summary), LaneLayout(sizes)
    stores = layout.stores("out", summary) + of_sizes.stores(_SIZES, sizes)
    return routine.Routine("summarize", stores), layout, of_sizes


def _pairing(layout: LaneLayout) -> routine.Routine:
    """Each replicate has a row of nodes. Those on either side of the pairs are copied."""
    first, pairs, nodes = (routine.parameter(k, (), INT64) for k in ("first", "pairs", "nodes"))
    replicate, place = divmod(routine.lane(), nodes - pairs)
    column = replicate * nodes + place + np.clip(place - first, 0, pairs)
    left, right = layout.load("nodes", column), layout.load("nodes", column + 1)
    merged = choose((first <= place) & (place < first + pairs), left.merge(right), left)
    return routine.Routine("merge", layout.stores("out", merged))


class BlockReducer:
    """This merges a table of `LaneSummary` pairwise, in a fixed order.

    Of `b` blocks side by side, lane `i` belongs to block `i % b`.
    """

    def __init__(
        self, context: RunContext, running_sums: LaneLayout, watched: tuple[str, ...]
    ) -> None:
        """The largest sample of each lane can be read for the terms that are `watched`."""
        summarize, layout, self._of_sizes = traced_once(lambda: _summarizing(running_sums, watched))
        self._context, self.layout = context, layout
        self._summarize = compile_routine(context, summarize)
        self._halve = LaneHalver(context, layout, Summary.merge)
        self._pair = compile_routine(context, traced_once(lambda: _pairing(layout)))

    def start(self, lanes: int) -> None:
        sizes = (lanes, lanes // 2)
        self._tables = tuple(self.layout.empty(self._context.backend, n) for n in sizes)
        self._no_sizes = self._of_sizes.empty(self._context.backend, 1).bind(_SIZES, 1)

    def reduce(
        self, running_sums: LaneTable, blocks: range, replicates: int, *, with_sizes: bool
    ) -> tuple[Subtrees, dict[str, np.ndarray]]:
        """Return the blocks' subtrees by replicate, and perhaps each lane's `log2_sizes`.

        Halving merges lanes whose places in a block are equal modulo a power of two. So stopping
        early leaves the samples apart by their index modulo `replicates`.
        """
        backend, (source, target) = self._context.backend, self._tables
        nodes, lanes = len(blocks), len(blocks) * BLOCK_LANES
        sizes = self._of_sizes.empty(backend, lanes) if with_sizes else None
        arrays = self._no_sizes if sizes is None else sizes.bind(_SIZES)
        self._summarize.launch(lanes, arrays | running_sums.bind("sums") | source.bind("out"), {})
        pairings, levels = _pairings(blocks)
        # Only whole rows can be copied, so the last launch writes to a table of just its own size.
        last = self.layout.empty(backend, len(levels) * replicates)
        while lanes > nodes * replicates:
            target = last if lanes // 2 == last.lanes else target
            self._halve(source, lanes, target)
            source, target, lanes = target, source, lanes // 2
        for first, pairs in pairings:
            lanes -= pairs * replicates
            target = last if lanes == last.lanes else target
            parameters = {"first": first, "pairs": pairs, "nodes": nodes}
            self._pair.launch(lanes, source.bind("nodes") | target.bind("out"), parameters)
            source, target, nodes = target, source, nodes - pairs
        summaries = map_leaves(
            lambda leaf: leaf.reshape(*leaf.shape[:-1], replicates, nodes), last.download()
        )
        return Subtrees(summaries, levels), {} if sizes is None else sizes.download()
