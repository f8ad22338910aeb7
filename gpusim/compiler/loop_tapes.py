"""A gradient runs each loop backwards, and needs the values of each trip again.

A loop of fixed length stacks them on its way forward. Any other is run again from checkpoints, on
two levels: Griewank and Walther (2008), "Evaluating Derivatives", chapter 12.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .frontend.control_flow import is_known_in, masked_loop, new_counter, open_loop, stacking_loop
from .frontend.tracer import Array, Tracer, as_node, literal, quotient
from .ir import build, ops
from .ir.graph import INT32, UNROLLED, Loop, Node, enclosing_region, topological_order
from .ir.tree import Tree

State = tuple[Array, ...]
# From a trip's number, its carries and the cotangents after it, to those before it.
BackOneTrip = Callable[[Array, State, Tree], Tree]

# Each level's tape holds about this many numbers, within these bounds on its entries.
_TAPE_ELEMENTS, _FEWEST_ENTRIES, _MOST_ENTRIES = 4096, 32, 256


@dataclass(eq=False)
class Recall:
    """While this is open, a `recalled` node's cotangent goes to the node that it stands for."""

    is_open: bool = True


def _is_within(node: Node, counter: Node) -> bool:
    return node.region is not None and is_known_in(counter, node.region)


class LoopBody:
    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._results = (*loop.updated, *loop.stacked)
        self._nodes = [n for n in topological_order(self._results) if _is_within(n, loop.counter)]
        self._inside = {*self._nodes, loop.counter, *loop.carries}
        self._inner_loops = {n.inputs[0]: Loop.of(n) for n in self._nodes if n.op == "loop"}
        self._users: dict[Node, list[Node]] = defaultdict(list)
        for node in self._nodes:
            for source in dict.fromkeys(node.inputs):
                self._users[source].append(node)

    def rows_by_trip(self) -> list[Node]:
        """Return the nodes that read row `i` of an outside array on trip `i`."""
        takes = [n for n in self._nodes if n.op == "take" and n.inputs[1] is self.loop.counter]
        of_outside = [node for node in takes if node.inputs[0] not in self._inside]
        return [node for node in of_outside if node.inputs[0].shape[0] == self.loop.fixed_trips]

    def captured(self, except_by: Sequence[Node] = ()) -> list[Node]:
        """Return the outside nodes that the body uses."""
        users = (node for node in self._nodes if node not in except_by and node.op != "counter")
        used = [*self._results, *(source for node in users for source in node.inputs)]
        return [node for node in dict.fromkeys(used) if node not in self._inside]

    def parts_read(self, carry: Node) -> list[Node] | None:
        """Return the parts of a long carry that a trip computes with, if they are far smaller.

        No derivative needs the rest, since views and updates only move elements about.
        """
        if carry.size <= UNROLLED:
            return None
        versions, pending, parts = {carry}, [carry], []
        while pending:
            node = pending.pop()
            for user in self._users[node]:
                onward = self._moved_by(user, node, versions)
                if onward is None:
                    parts.append(node)
                pending += [each for each in onward or () if each not in versions]
                versions.update(onward or ())
        parts = list(dict.fromkeys(parts))
        size = sum(part.size * self._repeats(part) for part in parts)
        return parts if 2 * size <= carry.size else None

    def _moved_by(self, user: Node, node: Node, versions: set[Node]) -> list[Node] | None:
        """Return the nodes that this use moves the elements to, or None if it computes."""
        if user.op in (*ops.VIEWS, "update") and node not in user.inputs[1:]:
            return [user]
        if user.op == "recalled" and node is not user.inputs[0]:
            return []
        if user.op != "loop" or node in (inner := Loop.of(user)).stacked:
            return None
        pairs = zip(inner.carries, inner.updated, strict=True)
        if any(new is node and carry not in versions for carry, new in pairs):
            return None
        places = [place for place, start in enumerate(inner.initial) if start is node]
        picks = [pick for pick in self._users[user] if pick.attr in places]
        return picks + [inner.carries[place] for place in places]

    def _counters_around(self, node: Node) -> list[Node]:
        """Return the counters of the inner loops that hold the node, from the outermost."""
        counters: list[Node] = []
        region = node.region
        while region is not None and region is not self.loop.counter:
            counters.insert(0, region)
            region = enclosing_region(region)
        return counters

    def _repeats(self, node: Node) -> float:
        trips = (self._inner_loops[c].fixed_trips for c in self._counters_around(node))
        return float(np.prod([np.inf if each is None else each for each in trips]))

    def saved(self, node: Node, trip: Array) -> tuple[State, dict[Node, Node]]:
        """Return a trip's carries from the stacks of the loop's node, and rows for their parts.

        A carry of which only parts were stacked is given as zeros.
        """
        stacks = self.loop.results(node)[len(self.loop.carries) :]
        rows = {}
        for each, stack in zip(self.loop.stacked, stacks, strict=True):
            rows[each] = rows[_stacked_in(each)] = build.take(stack, as_node(trip))
        carried: list[Node] = []
        parts: dict[Node, Node] = {}
        for carry in self.loop.carries:
            if carry not in rows:
                parts |= {part: rows[part] for part in self.parts_read(carry) or ()}
            carried.append(rows.get(carry) or build.empty(carry.shape, carry.dtype))
        return tuple(map(Tracer, carried)), parts

    def copied(
        self,
        trip: Array,
        carried: Sequence[Node],
        outside: Mapping[Node, Node],
        saved_parts: tuple[Recall, Mapping[Node, Node]] | None = None,
    ) -> dict[Node, Node]:
        """Return a copy of each node for one trip, inside whichever loop is being traced."""
        copies = {node: node for node in self.captured()} | dict(outside)
        copies |= dict(zip(self.loop.carries, carried, strict=True))
        copies[self.loop.counter] = build.cast(as_node(trip), INT32)
        recall, parts = saved_parts or (None, {})
        for node in self._nodes:
            if node.op == "counter" and node.inputs == (self.loop.counter,):
                copies[node] = new_counter(open_loop())
            elif node not in copies:
                copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
            if node in parts:
                value = parts[node]
                for counter in self._counters_around(node):
                    value = build.take(value, copies[counter])
                copies[node] = Node(
                    "recalled", (value, copies[node]), node.shape, node.dtype, recall
                )
        return copies

    def advanced(self, state: State, first: Array, trips: Array) -> State:
        """Return the carries after so many more trips, of which the first has this number."""

        def step(done: Array, carried: tuple[Array, State]) -> tuple[Tree, None]:
            copies = self.copied(first + done, [as_node(value) for value in carried[1]], {})
            return (done + 1 < trips, tuple(Tracer(copies[n]) for n in self.loop.updated)), None

        return stacking_loop(None, step, (trips > 0, state))[0][1]


def _stacked_in(node: Node) -> Node:
    """Return the node itself, or what it holds if it is the stack of an inner loop."""
    if node.op == "pick" and node.inputs[0].op == "loop":
        inner = Loop.of(node.inputs[0])
        if node.attr >= len(inner.carries):
            return _stacked_in(inner.stacked[node.attr - len(inner.carries)])
    return node


def saving_carries(roots: Sequence[Node], among: set[Node]) -> list[Node]:
    """Return the roots again, with each of these loops keeping what its way back will need.

    One of fixed length stacks its carries, and a masked one counts its trips in a last carry.
    Loops inside those are left for when their enclosing loop is run backwards.
    """
    nodes = topological_order(roots)
    loops = {node: Loop.of(node) for node in nodes if node.op == "loop" and node in among}
    outermost = {
        loop.counter: loop
        for node, loop in loops.items()
        if not any(_is_within(node, other.counter) for other in loops.values())
    }
    wanted: dict[Node | None, list[Node]] = defaultdict(list)
    for loop in outermost.values():
        if loop.fixed_trips is not None:
            body = LoopBody(loop)
            for carry in loop.carries:
                parts = body.parts_read(carry)
                for part in [carry] if parts is None else parts:
                    wanted[part.region].append(part)
    copies: dict[Node, Node] = {}
    from_inner: dict[Node | None, list[Node]] = defaultdict(list)
    for node in nodes:
        copy = node.with_inputs(tuple(copies[source] for source in node.inputs))
        if node.op == "loop":
            loop, counter = Loop.of(copy), node.inputs[0]
            if more := (*(copies[part] for part in wanted[counter]), *from_inner[counter]):
                loop = loop._replace(stacked=loop.stacked + more)
                copy = loop.as_node()
                if counter not in outermost:
                    from_inner[node.region] += loop.results(copy)[-len(more) :]
            elif counter in outermost and loop.trips is None:
                copy = _counting(loop).as_node()
        copies[node] = copy
    return [copies[root] for root in roots]


def _counting(loop: Loop) -> Loop:
    count = Node("carry", (loop.counter,), (), INT32, len(loop.carries))
    return loop._replace(
        carries=(*loop.carries, count),
        initial=(*loop.initial, build.literal(0, INT32)),
        updated=(*loop.updated, build.elementwise("add", count, build.literal(1, INT32))),
    )


def back_from_checkpoints(body: LoopBody, trips: Array, back: BackOneTrip, start: Tree) -> Tree:
    """Return the cotangents before the first trip, in time that goes with the number of trips.

    That holds up to the square of a tape's entries. Beyond it, each trip is replayed from the
    entry before it, so memory stays bounded.
    """
    size = sum(carry.size for carry in body.loop.carries if body.parts_read(carry) != [])
    entries = int(np.clip(_TAPE_ELEMENTS // max(size, 1), _FEWEST_ENTRIES, _MOST_ENTRIES))
    fine = quotient(np.maximum(trips - 1, 0), literal(entries**2, INT32)) + 1
    coarse = fine * entries
    initial = tuple(map(Tracer, body.loop.initial))
    checkpoints = _taped(body, initial, literal(0, INT32), trips, coarse, entries)

    def back_one_stretch(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        place = quotient(state[0] - 1, coarse)
        first = place * coarse
        tape = _taped(body, _entry(checkpoints, place), first, state[0] - first, fine, entries)

        def step(inner: tuple[Array, Tree]) -> tuple[Array, Tree]:
            trip = inner[0] - 1
            entry = quotient(trip - first, fine)
            taped_trip = first + entry * fine
            carried = body.advanced(_entry(tape, entry), taped_trip, trip - taped_trip)
            return trip, back(trip, carried, inner[1])

        return masked_loop(lambda inner: inner[0] > first, step, state)

    return masked_loop(lambda state: state[0] > 0, back_one_stretch, (trips, start))[1]


def _taped(
    body: LoopBody, state: State, first: Array, trips: Array, stride: Array, entries: int
) -> State:
    """Return a table for each carry, with its values at every `stride`-th of these trips."""

    def step(entry: Array, carried: tuple[Array, State, State]) -> tuple[Tree, None]:
        (_, values, tapes), done = carried, entry.astype(INT32) * stride
        for tape, value in zip(tapes, values, strict=True):
            tape[entry] = value
        goes_on = trips - done > stride
        return (goes_on, body.advanced(values, first + done, stride * goes_on), tapes), None

    blank = tuple(Tracer(build.empty((entries, *each.shape), each.dtype)) for each in state)
    return stacking_loop(None, step, (trips > 0, state, blank))[0][2]


def _entry(tapes: State, place: Array) -> State:
    return tuple(Tracer(build.take(as_node(tape), as_node(place))) for tape in tapes)
