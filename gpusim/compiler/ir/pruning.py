"""Pruning removes annotations, and the carries and stacks of loops that nothing reads."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from . import build, ops
from .graph import Loop, Node, topological_order


def _used_inputs(node: Node) -> tuple[Node, ...]:
    is_flagged_float = node.op == "checked" and node.dtype.kind == "f"
    return node.inputs[:1] if node.op in ops.ANNOTATIONS and not is_flagged_float else node.inputs


def _live(roots: Sequence[Node]) -> tuple[set[Node], dict[Node, set[int]]]:
    """Return the nodes that the roots need, and the places of each loop's needed results."""
    live: set[Node] = set()
    places: dict[Node, set[int]] = defaultdict(set)
    loops: dict[Node, Loop] = {}
    owners: dict[Node, tuple[Node, int]] = {}
    pending = list(roots)

    def need(node: Node, place: int) -> None:
        if node not in loops:
            loops[node] = loop = Loop.of(node)
            owners.update({carry: (node, i) for i, carry in enumerate(loop.carries)})
            live.add(node)
            pending.extend([loop.counter, loop.trips or loop.carries[0], *(loop.record or ())[1:]])
        loop, count = loops[node], len(loops[node].carries)
        places[node].add(place)
        if place < count:
            pending.extend(part[place] for part in (loop.carries, loop.initial, loop.updated))
        else:
            pending.append(loop.stacked[place - count])

    while pending:
        if (node := pending.pop()) not in live:
            live.add(node)
            if node.op == "pick" and node.inputs[0].op == "loop":
                need(node.inputs[0], node.attr)
            elif node in owners:
                need(*owners[node])
            else:
                pending.extend(_used_inputs(node))
    return live, places


def pruned(roots: Sequence[Node]) -> list[Node]:
    """Return the roots again, with only what the back ends must compute."""
    live, places = _live(roots)
    copies: dict[Node, Node] = {}
    picks: dict[tuple[Node, int], Node] = {}
    for node in topological_order(roots):
        if node not in live:
            continue
        if node.op == "loop":
            copies[node] = _narrowed(Loop.of(node), sorted(places[node]), copies)
            continue
        inputs = tuple(copies[source] for source in _used_inputs(node))
        if node.op == "pick" and node.inputs[0].op == "loop":
            place = sorted(places[node.inputs[0]]).index(node.attr)
            copy = Node("pick", inputs, node.shape, node.dtype, place)
            copies[node] = picks.setdefault((inputs[0], place), copy)
        elif node.op == "checked" and len(inputs) == 2:
            nan = build.literal(np.nan, node.dtype)
            copies[node] = build.elementwise("where", inputs[1], nan, inputs[0])
        elif node.op in ops.ANNOTATIONS or _does_nothing(node):
            copies[node] = inputs[0]
        else:
            copies[node] = node.with_inputs(inputs)
    return [copies[root] for root in roots]


def _does_nothing(node: Node) -> bool:
    """A broadcast to the same shape is kept if it has a label, which marks a model's point."""
    return node.op == "broadcast" and node.attr is None and node.inputs[0].shape == node.shape


def _narrowed(loop: Loop, places: list[int], copies: dict[Node, Node]) -> Node:
    count = len(loop.carries)
    carries, initial, updated = (
        tuple(copies[part[place]] for place in places if place < count)
        for part in (loop.carries, loop.initial, loop.updated)
    )
    stacked = tuple(copies[loop.stacked[place - count]] for place in places if place >= count)
    if record := loop.record:
        record = record._replace(entry=copies[record.entry], value=copies[record.value])
    trips = loop.trips and copies[loop.trips]
    parts = (carries, initial, updated, stacked, record, loop.is_parallel and places == [0])
    return Loop(copies[loop.counter], trips, *parts).as_node()
