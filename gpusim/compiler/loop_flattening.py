"""Loop flattening lets a lane that has finished a `while` go on, without waiting for other lanes.

Von Hanxleden and Kennedy (1992), "Relaxing SIMD control flow constraints using loop
transformations", PLDI. A counted loop around a masked one becomes a loop over rounds. In a round
every lane takes a few trips of the inner loop, and those that have finished it move on to their
next outer trip. Each lane does the same operations in the same order, so no bit changes.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from .frontend.function import TracedFunction
from .ir import build
from .ir.graph import BOOL, INT32, Loop, Node, enclosing_region, topological_order
from .ir.pruning import pruned

# In operations: of one block of random words, and of adding a result to running sums.
_COST_OF_PHILOX, _COST_OF_SUMS = 50, 100
_ASSUMED_TRIPS = 2


def best_round(length: float, rest: float) -> int:
    """Return the trips of a round, for a loop of this mean length. The rest is in trips' worth.

    A lane idles for half a round at the end of each trial, and each round repeats the rest.
    """
    return max(math.ceil(math.sqrt(2 * rest * length)), 1)


def with_refilled_lanes(function: TracedFunction, mean_trips: Sequence[float]) -> TracedFunction:
    """Return the function with its costliest `while` marked, for a routine to flatten.

    `mean_trips` has the mean length of each loop that `Effects.on_trip` has numbered.
    """
    live = topological_order(pruned([function.result]))
    loops = {node.inputs[0]: Loop.of(node) for node in live if node.op == "loop"}

    def trips(counter: Node) -> float:
        if counter.attr is None:
            return loops[counter].fixed_trips or _ASSUMED_TRIPS
        return max(mean_trips[counter.attr % len(mean_trips)], 1)

    costs: dict[int | None, float] = defaultdict(float)
    for node in live:
        cost, regions = float(_cost(node)), _regions(node)
        for region in regions:
            cost *= trips(region)
            if region.attr is not None:
                # A numbered loop's trips are those of a whole call, however often it was entered.
                break
        costs[regions[-1].attr if regions else None] += cost
    numbers = [number for number in costs if number is not None]
    if not numbers:
        return function
    chosen = max(numbers, key=costs.__getitem__)
    length = max(mean_trips[chosen % len(mean_trips)], 1)
    rest = (sum(costs.values()) - costs[chosen] + _COST_OF_SUMS) * length / costs[chosen]
    round_trips = build.constant(best_round(length, rest), INT32, literal=False)

    def marked(node: Node, inputs: tuple[Node, ...]) -> Node:
        loop = Loop.of(node.with_inputs(inputs))
        flag = build.refilled(loop.initial[0], round_trips)
        return loop._replace(initial=(flag, *loop.initial[1:])).as_node()

    nodes = (n for n in function.nodes if n.op == "loop" and n.region is None)
    node = next(each for each in nodes if each.inputs[0].attr == chosen)
    return function.replacing({node: lambda inputs: marked(node, inputs)})


def _cost(node: Node) -> int:
    if node.op in ("constant", "parameter", "carry", "pick", "slice", "reshape"):
        return 0
    size = node.inputs[1].size if node.op == "update" else node.size
    return size * (_COST_OF_PHILOX if node.op == "philox" else 1)


def has_refilled_lanes(roots: Sequence[Node]) -> bool:
    return any(node.op == "refilled" for node in topological_order(roots))


def flattened(roots: Sequence[Node]) -> list[Node]:
    """Return the roots, with the first marked loop and the counted one around it flattened."""
    order = topological_order(roots)
    loops = {node.inputs[0]: node for node in order if node.op == "loop"}
    for node in loops.values():
        inner = Loop.of(node)
        if inner.trips is None and inner.initial[0].op == "refilled" and node.region in loops:
            outer = Loop.of(loops[node.region])
            if outer.trips is not None and outer.record is None:
                copies = _Flattening(outer, inner).copies(order)
                return list(roots) if copies is None else [copies[root] for root in roots]
    return list(roots)


def _where(condition: Node, if_true: Node, if_false: Node) -> Node:
    return build.elementwise("where", condition, if_true, if_false)


def _next(number: Node) -> Node:
    return build.elementwise("add", number, build.literal(1, INT32))


def _carry(loop: Loop, like: Node, name: str) -> Node:
    return Node("carry", (loop.counter,), like.shape, like.dtype, name)


class _Flattening:
    """Both counters become carries, since lanes no longer share them."""

    def __init__(self, outer: Loop, inner: Loop) -> None:
        self._outer, self._inner = outer, inner
        self._trips = {each.counter: _carry(each, each.counter, "trip") for each in (outer, inner)}
        self._is_fresh = _carry(outer, inner.carries[0], "is fresh")
        # These hold the inner loop's state from one round to the next.
        state = (inner.counter, *inner.carries[1:])
        self._saved = [_carry(outer, each, f"saved {place}") for place, each in enumerate(state)]
        self._results: dict[Node, list[Node]] = {}

    def copies(self, order: Sequence[Node]) -> dict[Node, Node] | None:
        """Return the new form of each node, or None if some loop needs its lanes to keep step."""
        copies: dict[Node, Node] = {}
        unshared, after_inner = set(self._trips), set[Node]()
        for node in order:
            if node.op in ("counter", "carry"):
                copies[node] = self._trips.get(node, node)
                continue
            inputs = tuple(copies[source] for source in node.inputs)
            unshared.update([node] * (not unshared.isdisjoint(node.inputs)))
            after_inner.update([node] * (not after_inner.isdisjoint(node.inputs)))
            if node.op == "pick" and node.inputs[0] in self._results:
                copies[node] = self._results[node.inputs[0]][node.attr]
            elif node.op != "loop":
                copies[node] = node.with_inputs(inputs)
            elif Loop.of(node).trips in unshared:
                return None
            else:
                loop = Loop.of(node.with_inputs((node.inputs[0], *inputs[1:])))
                copies[node] = self._loop(node, loop, is_after_inner=node in after_inner)
                after_inner.update([node] * (loop.counter is self._inner.counter))
        return copies

    def _loop(self, node: Node, loop: Loop, *, is_after_inner: bool) -> Node:
        if loop.counter is self._inner.counter:
            self._results[node] = self._one_round(loop)
        elif loop.counter is self._outer.counter:
            self._results[node] = self._all_rounds(loop)
        elif is_after_inner and loop.trips is None and self._outer.counter in _regions(node):
            # On the state of an unfinished trial it might never end.
            flag = build.elementwise("bitwise_and", loop.initial[0], self._has_finished)
            loop = loop._replace(initial=(flag, *loop.initial[1:]))
        return loop.as_node()

    def _one_round(self, loop: Loop) -> list[Node]:
        starts, round_trips = loop.initial[0].inputs
        trip = self._trips[loop.counter]
        firsts = zip((build.literal(0, INT32), *loop.initial[1:]), self._saved, strict=True)
        has_time = build.elementwise("less", _next(loop.counter), round_trips)
        goes_on = build.elementwise("bitwise_and", loop.updated[0], has_time)
        _, is_unfinished, *self._state = loop._replace(
            carries=(_carry(loop, starts, "runs"), loop.carries[0], trip, *loop.carries[1:]),
            initial=(starts, starts, *(_where(self._is_fresh, *pair) for pair in firsts)),
            updated=(goes_on, loop.updated[0], _next(trip), *loop.updated[1:]),
        ).results()
        self._has_finished = build.elementwise("invert", is_unfinished)
        return [is_unfinished, *self._state[1:]]

    def _all_rounds(self, loop: Loop) -> list[Node]:
        assert loop.trips is not None
        has_finished, trip, zero = (
            self._has_finished,
            self._trips[loop.counter],
            build.literal(0, INT32),
        )
        next_trip = _where(has_finished, _next(trip), trip)
        runs, goes_on = (build.elementwise("less", each, loop.trips) for each in (zero, next_trip))
        rows = [(_carry(loop, runs, "runs"), runs, goes_on), (trip, zero, next_trip)]
        rows.append((self._is_fresh, build.literal(True, BOOL), has_finished))
        for saved, state in zip(self._saved, self._state, strict=True):
            rows.append((saved, build.broadcast(build.literal(0, saved.dtype), saved.shape), state))
        first_result = len(rows)
        for carry, start, new in zip(loop.carries, loop.initial, loop.updated, strict=True):
            rows.append((carry, start, _where(has_finished, new, carry)))
        for place, value in enumerate(loop.stacked):
            start = build.empty((loop.fixed_trips or 0, *value.shape), value.dtype)
            stack = _carry(loop, start, f"stack {place}")
            first = build.elementwise("multiply", trip, build.literal(value.size, INT32))
            places = build.elementwise("add", first, build.iota(value.shape))
            rows.append(
                (stack, start, build.update("set_distinct", stack, places, value, has_finished))
            )
        carries, initial, updated = zip(*rows, strict=True)
        return Loop(loop.counter, None, carries, initial, updated, (), None).results()[
            first_result:
        ]


def _regions(node: Node) -> list[Node]:
    regions, region = [], node.region
    while region is not None:
        regions.append(region)
        region = enclosing_region(region)
    return regions
