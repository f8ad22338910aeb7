"""A `while` on a clock or a counter has the same length in every lane, which is found here."""

from typing import Any

import numpy as np

from ..ir import ops
from ..ir.graph import Node, topological_order

_MOST_COUNTED_TRIPS = 1_000_000


def counted_trips(carried: list[Node], starts: list[Node], ends: list[Node]) -> int | None:
    """Return how often a masked loop runs, if plain arithmetic on constants settles that."""
    places, order = [0], []
    while True:
        order = topological_order([each[p] for p in places for each in (starts, ends)], carried)
        if not (
            more := [p for p, carry in enumerate(carried) if carry in order and p not in places]
        ):
            break
        places += more
    known = (*ops.ELEMENTWISE, "constant", "cast")
    if any(node.op not in known and node not in carried for node in order):
        return None
    values: dict[Node, Any] = {}

    def evaluate(nodes: list[Node]) -> None:
        for node in nodes:
            inputs = [values[source] for source in node.inputs]
            if node.op in ops.ELEMENTWISE:
                values[node] = ops.ELEMENTWISE[node.op](*inputs)
            else:
                values[node] = np.asarray(inputs[0] if inputs else node.value, node.dtype)

    in_body = [node for node in order if node.region is carried[0].region and node not in carried]
    with np.errstate(all="ignore"):
        evaluate([node for node in order if node.region is not carried[0].region])
        state = [values[starts[place]] for place in places]
        for trips in range(_MOST_COUNTED_TRIPS):
            if not state[0]:
                return trips
            values.update(zip((carried[place] for place in places), state, strict=True))
            evaluate(in_body)
            state = [values[ends[place]] for place in places]
    return None
