"""The plan says which arrays a lane stores. Others are computed in the loops that consume them.

Long draws take the four words of each Philox block in turn, and are never stored. A reduction over
them takes four rows in each trip, and so makes each block once. Any other reader makes a block for
each word.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from ..ir import ops
from ..ir.graph import UNROLLED, Node, Shape
from ..ir.routine import Routine


class Interleaving:
    """`draws` holds each such `philox` node, with its counters and its four results.

    `readers` are the reductions over anything long that is computed from them.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.draws: set[Node] = set()
        self.readers: set[Node] = set()
        long: set[Node] = set()
        for node in nodes:
            if picks := _stacked_picks(node):
                draw = picks[0].inputs[0]
                self.draws |= {draw, *draw.inputs, *picks}
                long.add(node)
            elif not long.isdisjoint(node.inputs):
                if node.op in ("reduce", "matmul"):
                    self.readers.add(node)
                if node.size > UNROLLED and node.op not in ("sort", "argsort"):
                    long.add(node)


def _stacked_picks(node: Node) -> list[Node]:
    """Return the node's columns, if they are the four results of one draw."""
    if node.op != "concatenate" or node.shape[1:] != (4,) or node.shape[0] <= UNROLLED:
        return []
    picks = [piece.inputs[0] for piece in node.inputs if piece.op == "reshape"]
    draws = [pick.inputs[0] for pick in picks if pick.op == "pick"]
    is_one_draw = len(draws) == 4 and len(set(draws)) == 1 and draws[0].op == "philox"
    return picks if is_one_draw else []


_ALWAYS_AFFORDABLE = 128
# Past this many loops that would each recompute it, even an array as long as the data is stored.
_MOST_RECOMPUTATIONS = 16
_MOST_SELECTED_PIECES = 4

_ALWAYS_STORED = ("accumulate", "scatter_add", "sort", "argsort", "linked_call", "update")
_NEVER_STORED = (
    "constant",
    "parameter",
    "lane",
    "load",
    "load_at",
    "counter",
    "carry",
    "loop",
    "iota",
    "empty",
)


def reduced_shape(node: Node) -> Shape:
    """Return the extents that a `reduce` or `matmul` node sums over."""
    source = node.inputs[0]
    return source.shape[1:] if node.op == "matmul" else tuple(source.shape[a] for a in node.attr[1])


def is_looped_reduction(node: Node) -> bool:
    return node.op in ("reduce", "matmul") and math.prod(reduced_shape(node)) > UNROLLED


def is_computed(node: Node) -> bool:
    """Return whether reading an element takes work, which storing the node would save."""
    if node.op == "pick":
        return node.inputs[0].op != "loop"
    return node.op not in (*_NEVER_STORED, *ops.VIEWS, *ops.MULTIPLE_RESULTS)


class StoragePlan:
    """This holds the nodes to store, and the reductions that can share a pass over their terms."""

    def __init__(self, routine: Routine) -> None:
        # A lane holds its state and its draws anyway, so arrays of that size cost little more.
        # Longer ones are as long as the data, and a lane's memory must not grow with that.
        held = [n.size for n in routine.nodes if n.op in ("carry", "load", "load_at")]
        self.interleaving = Interleaving(routine.nodes)
        draws = {n for n in routine.nodes if n.op == "philox"} - self.interleaving.draws
        drawn = [4 * n.size for n in draws]
        self._affordable = max([_ALWAYS_AFFORDABLE, *held, *drawn])
        self._in_place = routine.in_place
        self.shared_pass = self._group_reductions(routine)
        self.stored = self._choose_stored(routine)

    def _must_store(self, node: Node) -> bool:
        if node in self._in_place.stored and node.op != "loop":
            return True
        if node.op == "concatenate":
            return node.size <= self._affordable or len(node.inputs) > _MOST_SELECTED_PIECES
        is_always = node.op in _ALWAYS_STORED
        return is_always or (is_looped_reduction(node) and node.size <= self._affordable)

    def _group_reductions(self, routine: Routine) -> dict[Node, list[Node]]:
        """Reductions as many reductions deep as each other cannot depend on each other."""
        depth: dict[Node, int] = {}
        groups: dict[tuple, list[Node]] = defaultdict(list)
        for node in routine.nodes:
            depth[node] = max((depth[source] for source in node.inputs), default=0)
            if is_looped_reduction(node) and self._must_store(node):
                depth[node] += 1
                longest = max(reduced_shape(node))
                if node.size < longest:
                    version = self._in_place.writers_before[node]
                    groups[node.region, depth[node], longest, version].append(node)
        return {node: group for group in groups.values() for node in group}

    def _choose_stored(self, routine: Routine) -> set[Node]:
        """Follow uses back from the results, counting the loops that would compute each node."""
        stored = set()
        uses: dict[Node, set] = defaultdict(set)
        for store in routine.stores:
            uses[store.node].add(store)
        for node in reversed(routine.nodes):
            mine = uses.pop(node, None) or {node}
            allowed = 1 if node.size <= self._affordable else _MOST_RECOMPUTATIONS
            if self._must_store(node) or (is_computed(node) and len(mine) > allowed):
                stored.add(node)
                mine = {self.shared_pass.get(node, [node])[0]}
            for position, source in enumerate(node.inputs):
                if source.size > UNROLLED:
                    uses[source] |= self._uses_through(node, position, mine)
        return stored

    def _uses_through(self, node: Node, position: int, mine: set) -> set:
        if node.op == "loop":
            return {(node, position)}
        if node.op in ops.VIEWS and node.size <= UNROLLED:
            return set()
        same_order = node.op == "reshape" or node in self.shared_pass
        if same_order or (node.op not in ops.VIEWS and node.inputs[position].shape == node.shape):
            return mine
        return {(node, use) for use in list(mine)[: _MOST_RECOMPUTATIONS + 1]}
