"""Which arrays a lane stores. All others are computed inside the loops that consume them."""

import math
from collections import defaultdict

from .. import ops
from ..graph import UNROLLED, Node, Shape
from ..routine import Routine
from .interleaving import Interleaving

_ALWAYS_AFFORDABLE = 128
# Past this many loops that would each recompute it, even an array as long as the data is stored.
_MOST_RECOMPUTATIONS = 16
_MOST_SELECTED_PIECES = 4

_ALWAYS_STORED = ("accumulate", "scatter_add", "sort", "argsort", "linked_call")
_NEVER_STORED = ("constant", "parameter", "lane", "load", "counter", "carry", "loop")


def reduced_shape(node: Node) -> Shape:
    """The extents that a `reduce` or `matmul` node sums over."""
    source = node.inputs[0]
    return source.shape[1:] if node.op == "matmul" else tuple(source.shape[a] for a in node.attr[1])


def is_looped_reduction(node: Node) -> bool:
    return node.op in ("reduce", "matmul") and math.prod(reduced_shape(node)) > UNROLLED


def is_computed(node: Node) -> bool:
    """Whether reading an element takes work, which storing the node would save."""
    if node.op == "pick":
        return node.inputs[0].op != "loop"
    return node.op not in (*_NEVER_STORED, *ops.VIEWS, *ops.MULTIPLE_RESULTS)


class Plan:
    """The nodes to store, and the reductions that can share one pass over their terms."""

    def __init__(self, routine: Routine) -> None:
        # A lane holds its state and its draws anyway, so arrays of that size cost little more.
        # Longer ones are as long as the data, and a lane's memory must not grow with that.
        held = [n.size for n in routine.nodes if n.op in ("carry", "load")]
        self.interleaving = Interleaving(routine.nodes)
        draws = {n for n in routine.nodes if n.op == "philox"} - self.interleaving.draws
        drawn = [4 * n.size for n in draws]
        self._affordable = max([_ALWAYS_AFFORDABLE, *held, *drawn])
        self.shared_pass = self._group_reductions(routine)
        self.stored = self._choose_stored(routine)

    def _must_store(self, node: Node) -> bool:
        if node.op == "concatenate":
            return node.size <= self._affordable or len(node.inputs) > _MOST_SELECTED_PIECES
        return node.op in _ALWAYS_STORED or (
            is_looped_reduction(node) and node.size <= self._affordable
        )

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
                    groups[node.region, depth[node], longest].append(node)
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
