"""This is reverse-mode differentiation: Griewank and Walther (2008), "Evaluating Derivatives".

A cotangent of zero stays zero whatever it is multiplied by, wherever a branch may have made it
zero. So a NaN or an infinity in a branch that is not taken never reaches the gradient.

Copying a loop's body, for the loops that a gradient adds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .derivative_rules import PARTIALS, TRANSPOSES, positions_of_small_slice, scattered, sum_to
from .frontend import capture, failures
from .frontend.control_flow import masked_loop, new_counter, open_loop, stacking_loop
from .frontend.tracer import Array, Tracer, as_node, literal
from .ir import build
from .ir.graph import BOOL, INT32, Loop, Node, TraceError, enclosing_region, topological_order
from .ir.tree import Tree

_CHOOSING = ("where", "minimum", "maximum", "slice", "take", "loop", "accumulate", "update")
# These have an infinite slope at zero, which a zero in the data then multiplies.
_STEEP = ("sqrt", "cbrt", "power")


def value_and_gradient(result: Node, point: Node) -> tuple[Array, Array]:
    """Return a copy of the scalar `result` that shares the gradient's work, and the gradient."""
    with capture.capturing(None), failures.ignoring_failures():
        (result,) = saving_carries([result], _dependents([result], [point]))
        (gradient,) = _pull_back([result], [np.ones_like(Tracer(result))], [point], is_masked=False)
    if result.op == "checked":
        failures.note_failure(result.inputs[1], None)
    return Tracer(result), gradient


def _dependents(roots: Sequence[Node], sources: Sequence[Node]) -> set[Node]:
    """Return the nodes between the sources and the roots that can carry a derivative."""
    reached = set(sources)
    for node in topological_order(roots, stop=reached):
        carries_floats = node.dtype.kind == "f" or node.op == "loop"
        if carries_floats and not reached.isdisjoint(node.inputs):
            reached.add(node)
    return reached


def _masked_times(cotangent: Array, derivative: Array) -> Array:
    """Only a NaN is replaced, so that the product's own derivative is right where it is zero."""
    product = cotangent * derivative
    return np.where(np.isnan(product) & ((cotangent == 0) | (derivative == 0)), 0, product)


def _pull_back(
    roots: Sequence[Node], seeds: Sequence[Array], sources: Sequence[Node], *, is_masked: bool
) -> list[Array]:
    """Return the cotangent of each source, given those of the roots."""
    backward = _Backward(_dependents(roots, sources))
    for root, seed in zip(roots, seeds, strict=True):
        backward.add(root, seed, is_masked)
    for node in reversed(topological_order(roots, stop=set(sources))):
        if node not in sources and node.size:
            backward.pass_through(node)
    return [np.zeros_like(Tracer(s)) if (c := backward.total(s)) is None else c for s in sources]


class _Backward:
    def __init__(self, active: set[Node]) -> None:
        self._active = active
        self._sums: dict[Node, Array] = {}
        self._small_slices: dict[Node, list[tuple[np.ndarray, Array]]] = defaultdict(list)
        self._of_loops: dict[Node, dict[int, Array]] = defaultdict(dict)
        # The nodes whose cotangents a branch may have made zero, or a steep function infinite.
        self._masked: set[Node] = set()

    def add(self, node: Node, cotangent: Array, is_masked: bool) -> None:
        if node in self._active:
            self._sums[node] = self._sums[node] + cotangent if node in self._sums else cotangent
            if is_masked:
                self._masked.add(node)

    def total(self, node: Node) -> Array | None:
        if pieces := self._small_slices.pop(node, None):
            positions, values = map(np.concatenate, zip(*pieces, strict=True))
            flat = scattered(values, build.literal(positions, INT32), (node.size,))
            self.add(node, flat.reshape(node.shape), True)
        return self._sums.get(node)

    def pass_through(self, node: Node) -> None:
        if node in self._of_loops:
            for source, part in _through_loop(node, self._of_loops[node], self._active):
                self.add(source, part, True)
        elif (cotangent := self.total(node)) is None:
            return
        elif node.op == "pick" and node.inputs[0].op == "loop":
            self._of_loops[node.inputs[0]][node.attr] = cotangent
        elif node.op == "with_pullback":
            self._by_own_rule(node, cotangent)
        elif (positions := positions_of_small_slice(node)) is not None:
            self._small_slices[node.inputs[0]].append((positions, cotangent.ravel()))
        else:
            is_extreme = node.op == "reduce" and node.attr[0] in _CHOOSING
            is_masked = node in self._masked or node.op in (*_CHOOSING, *_STEEP) or is_extreme
            for position, source in enumerate(node.inputs):
                if source in self._active:
                    passed = self._of_input(node, cotangent, position)
                    if passed is not None:
                        self.add(source, passed, is_masked)

    def _by_own_rule(self, node: Node, cotangent: Array) -> None:
        sources = node.inputs[1:]
        parts = node.attr(cotangent, Tracer(node), *map(Tracer, sources))
        for source, part in zip(sources, parts, strict=True):
            if part is not None and source in self._active:
                if node in self._masked:
                    part = np.where(np.isnan(part) & ~cotangent.any(), 0, part)
                self.add(source, part.astype(source.dtype), True)

    def _of_input(self, node: Node, cotangent: Array, position: int) -> Array | None:
        times = _masked_times if node in self._masked or node.op in _STEEP else np.multiply
        if node.op in TRANSPOSES:
            return TRANSPOSES[node.op](node, cotangent, position, times)
        inputs = list(map(Tracer, node.inputs))
        if node.op == "with_derivative":
            if position == 0 or node.attr is None:
                return None
            return times(cotangent, node.attr(inputs[1]))
        if node.op not in PARTIALS:
            raise TraceError(
                "a function that is not traced has no gradient; give it one with gs.with_gradient"
            )
        if (rule := PARTIALS[node.op][position]) is None:
            return None
        partial = rule(Tracer(node), *inputs)
        if isinstance(partial, int):
            part = cotangent if partial == 1 else -cotangent
        else:
            is_mask = partial.dtype == BOOL
            part = np.where(partial, cotangent, 0) if is_mask else times(cotangent, partial)
        return sum_to(inputs[position].shape, part)


def _through_loop(
    node: Node, seeds: dict[int, Array], active: set[Node]
) -> list[tuple[Node, Array]]:
    """Run the loop backwards, carrying the cotangents of its carries and of what it captures."""
    loop = Loop.of(node)
    body = LoopBody(loop)
    floats = [i for i, carry in enumerate(loop.carries) if carry.dtype.kind == "f"]
    outputs = [i for i in seeds if i >= len(loop.carries)]
    # A table that is read a row a trip gets its cotangent a row a trip.
    rows = [row for row in body.rows_by_trip() if row.inputs[0] in active]
    captured = [source for source in body.captured(except_by=rows) if source in active]

    def back_one_trip(trip: Array, carried: list[Array], cotangents: Tree) -> tuple[Tree, Tree]:
        # Marks keep this trip's uses of a captured node apart from all others.
        marks = {source: build.identity(source) for source in captured}
        inputs = [build.identity(as_node(value)) for value in carried]
        copies = body.copied(trip, inputs, marks)
        results = [copies[result] for result in (*loop.updated, *loop.stacked)]
        of_outputs = [Tracer(build.take(as_node(seeds[i]), as_node(trip))) for i in outputs]
        sources = [inputs[i] for i in floats] + [*marks.values()] + [copies[row] for row in rows]
        inner = _dependents(results, sources) - {*sources}
        roots = saving_carries([results[i] for i in floats + outputs], inner)
        pulled = iter(_pull_back(roots, [*cotangents[0], *of_outputs], sources, is_masked=True))
        of_carries = tuple(next(pulled) for _ in floats)
        return (of_carries, tuple(total + next(pulled) for total in cotangents[1])), tuple(pulled)

    def zeros(like: Node) -> Array:
        return Tracer(build.broadcast(build.literal(0, like.dtype), like.shape))

    of_seeds = tuple(seeds.get(i, zeros(loop.carries[i])) for i in floats)
    start = (of_seeds, tuple(map(zeros, captured)))
    of_rows: Tree
    if loop.fixed_trips is None:
        (of_initial, of_captured), of_rows = _back_by_replaying(body, back_one_trip, start), ()
    else:
        last = loop.fixed_trips - 1
        saved = loop.results(node)[-len(loop.carries) :] if loop.carries else []

        def step(turn: Array, cotangents: Tree) -> tuple[Tree, Tree]:
            trip = (last - turn).astype(INT32)
            carried_rows: list[Array] = [Tracer(build.take(s, trip.node)) for s in saved]
            return back_one_trip(trip, carried_rows, cotangents)

        (of_initial, of_captured), of_rows = stacking_loop(loop.fixed_trips, step, start)
    return [
        *zip((loop.initial[i] for i in floats), of_initial, strict=True),
        *zip(captured, of_captured, strict=True),
        *((row.inputs[0], stack[::-1]) for row, stack in zip(rows, of_rows, strict=True)),
    ]


def _back_by_replaying(body: LoopBody, back_one_trip: Callable[..., Tree], start: Tree) -> Tree:
    """With no bound on its trips a loop's carries cannot be saved, so each is computed again."""

    def step(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        trip = state[0] - 1
        return trip, back_one_trip(trip, body.replayed(stop=trip)[1], state[1])[0]

    return masked_loop(lambda state: state[0] > 0, step, (body.replayed()[0], start))[1]


def _is_within(node: Node, counter: Node) -> bool:
    region = node.region
    while region is not None and region is not counter:
        region = enclosing_region(region)
    return region is counter


class LoopBody:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._results = (*loop.updated, *loop.stacked)
        self._nodes = [n for n in topological_order(self._results) if _is_within(n, loop.counter)]
        self._inside = {*self._nodes, loop.counter, *loop.carries}

    def rows_by_trip(self) -> list[Node]:
        """Return the nodes that read row `i` of an outside array on trip `i`."""
        takes = [n for n in self._nodes if n.op == "take" and n.inputs[1] is self._loop.counter]
        of_outside = [node for node in takes if node.inputs[0] not in self._inside]
        return [node for node in of_outside if node.inputs[0].shape[0] == self._loop.fixed_trips]

    def captured(self, except_by: Sequence[Node] = ()) -> list[Node]:
        """Return the outside nodes that the body uses."""
        users = (node for node in self._nodes if node not in except_by and node.op != "counter")
        used = [*self._results, *(source for node in users for source in node.inputs)]
        return [node for node in dict.fromkeys(used) if node not in self._inside]

    def copied(
        self, trip: Array, carried: Sequence[Node], outside: Mapping[Node, Node]
    ) -> dict[Node, Node]:
        """Return a copy of each node for one trip, inside whichever loop is being traced."""
        copies = {node: node for node in self.captured()} | dict(outside)
        copies |= dict(zip(self._loop.carries, carried, strict=True))
        copies[self._loop.counter] = build.cast(as_node(trip), INT32)
        for node in self._nodes:
            if node.op == "counter" and node.inputs == (self._loop.counter,):
                copies[node] = new_counter(open_loop())
            elif node not in copies:
                copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
        return copies

    def replayed(self, stop: Array | None = None) -> tuple[Array, list[Array]]:
        """Return the trips and the carries, after `stop` trips or else at the loop's end."""
        loop = self._loop

        def goes_on(state: tuple[Array, tuple[Array, ...]]) -> Array:
            if stop is None and loop.trips is None:
                return state[1][0]
            return state[0] < (Tracer(loop.trips) if stop is None and loop.trips else stop)

        def step(state: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
            copies = self.copied(state[0], [as_node(value) for value in state[1]], {})
            return state[0] + 1, tuple(Tracer(copies[node]) for node in loop.updated)

        first = (literal(0, INT32), tuple(map(Tracer, loop.initial)))
        trips, carried = masked_loop(goes_on, step, first)
        return trips, list(carried)


def saving_carries(roots: Sequence[Node], among: set[Node]) -> list[Node]:
    """Return the roots again, with each of these loops of fixed length stacking its carries.

    Loops inside those are left for when their enclosing loop is run backwards.
    """
    copies: dict[Node, Node] = {}
    nodes = topological_order(roots)
    loops = {node: Loop.of(node) for node in nodes if node.op == "loop" and node in among}
    for node in nodes:
        copy = node.with_inputs(tuple(copies[source] for source in node.inputs))
        is_fixed = node in loops and loops[node].fixed_trips is not None
        if is_fixed and not any(_is_within(node, loop.counter) for loop in loops.values()):
            loop = Loop.of(copy)
            copy = loop._replace(stacked=loop.stacked + loop.carries).as_node()
        copies[node] = copy
    return [copies[root] for root in roots]


def variable(x: Array) -> Array:
    """Return an equal array to differentiate by, which nothing else depends on yet."""
    return Tracer(build.identity(as_node(x)))


def differentiate(y: Array, x: Array) -> tuple[Array, Array]:
    """Return the number `y` and its gradient by `x`, from which it was computed."""
    return value_and_gradient(as_node(y), as_node(x))
