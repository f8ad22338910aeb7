"""Removing from a graph what only a gradient, or nothing at all, would use."""

from collections import defaultdict
from collections.abc import Sequence

from .graph import Loop, Node


def pruned(roots: Sequence[Node], order: Sequence[Node]) -> list[Node]:
    """The roots again, with no `with_derivative` nodes and with no unread stacks in loops.

    `order` holds all of their nodes, each after its inputs.
    """
    read: dict[Node, set[int]] = defaultdict(set)
    for node in order:
        if node.op == "pick":
            read[node.inputs[0]].add(node.attr)
    copies: dict[Node, Node] = {}
    for node in order:
        inputs = tuple(copies[source] for source in node.inputs)
        copy = inputs[0] if node.op == "with_derivative" else node.with_inputs(inputs)
        if node.op == "loop" and (loop := Loop.of(copy)).stacked:
            kept = (s for i, s in enumerate(loop.stacked, len(loop.carries)) if i in read[node])
            copy = loop._replace(stacked=tuple(kept)).as_node()
        elif node.op == "pick" and node.inputs[0].op == "loop":
            carries = len(Loop.of(node.inputs[0]).carries)
            unread = sum(i not in read[node.inputs[0]] for i in range(carries, node.attr))
            copy = Node("pick", inputs, node.shape, node.dtype, node.attr - unread)
        copies[node] = copy
    return [copies[root] for root in roots]
