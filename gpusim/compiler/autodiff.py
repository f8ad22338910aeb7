"""This is reverse-mode differentiation: Griewank and Walther (2008), "Evaluating Derivatives".

A cotangent of zero stays zero whatever it is multiplied by, wherever a branch may have made it
zero. So a NaN or an infinity in a branch that is not taken never reaches the gradient.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from .derivative_rules import PARTIALS, TRANSPOSES, positions_of_small_slice, scattered, sum_to
from .frontend import capture, failures
from .frontend.control_flow import stacking_loop
from .frontend.tracer import Array, Tracer, as_node
from .ir import build, ops
from .ir.graph import BOOL, INT32, UNROLLED, Loop, Node, TraceError, topological_order
from .ir.tree import Tree, leaves, with_leaves
from .loop_tapes import LoopBody, Recall, State, back_from_checkpoints, saving_carries

_CHOOSING = ("where", "minimum", "maximum", "slice", "take", "loop", "accumulate", "update")
# These have an infinite slope at zero, which a zero in the data then multiplies.
_STEEP = ("sqrt", "cbrt", "power")


def value_and_gradient(result: Node, point: Node) -> tuple[Array, Array]:
    """Return a copy of the scalar `result` that shares the gradient's work, and the gradient."""
    value, (gradient,), _ = _with_gradients(result, [point], [])
    return value, gradient


def _with_gradients(
    result: Node, points: list[Node], others: list[Node]
) -> tuple[Array, list[Array], list[Node]]:
    with capture.capturing(None), failures.ignoring_failures():
        result, *others = saving_carries([result, *others], _dependents([result], points))
        gradients = _pull_back([result], [np.ones_like(Tracer(result))], points)
    if result.op == "checked":
        failures.note_failure(result.inputs[1], None)
    return Tracer(result), gradients, others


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
    roots: Sequence[Node],
    seeds: Sequence[Array],
    sources: Sequence[Node],
    *,
    is_in_loop: bool = False,
) -> list[Array]:
    """Return the cotangent of each source, given those of the roots."""
    backward = _Backward(_dependents(roots, sources), set(sources), is_in_loop)
    for root, seed in zip(roots, seeds, strict=True):
        backward.add(root, seed, is_in_loop)
    for node in reversed(topological_order(roots, stop=set(sources))):
        if node not in sources and node.size:
            backward.pass_through(node)
    return [np.zeros_like(Tracer(s)) if (c := backward.total(s)) is None else c for s in sources]


class _Backward:
    def __init__(self, active: set[Node], sources: set[Node], is_in_loop: bool) -> None:
        self._active, self._sources, self._is_in_loop = active, sources, is_in_loop
        # The flat positions and the cotangents of the parts that were read from each long array.
        self._parts: dict[Node, list[tuple[Node, Node]]] = defaultdict(list)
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
        for places, part in self._parts.pop(node, ()):
            before = as_node(self._sums[node] if node in self._sums else _zeros(node))
            self._sums[node] = Tracer(build.update("add", before, places, part))
            self._masked.add(node)
        return self._sums.get(node)

    def _add_in_place(self, node: Node, cotangent: Array) -> bool:
        """Return whether the node is a small part of an array that changes in place, and if so add.

        A cotangent of the whole array for each such part would make a loop's gradient quadratic.
        """
        views, array = [], node
        while array.op in ops.VIEWS and array.op != "broadcast" and array not in self._sources:
            views.append(array)
            array = array.inputs[0]
        is_carried = array.op == "pick" and array.inputs[0].op == "loop"
        is_carried = is_carried and array.attr < len(Loop.of(array.inputs[0]).carries)
        changes = (
            array.op == "update" or is_carried or (self._is_in_loop and array in self._sources)
        )
        if not changes or array.size <= UNROLLED or 2 * node.size > array.size:
            return False
        positions = build.iota(array.shape)
        for view in reversed(views):
            positions = Node(view.op, (positions, *view.inputs[1:]), view.shape, INT32, view.attr)
        self._parts[array].append((positions, as_node(cotangent)))
        return True

    def pass_through(self, node: Node) -> None:
        if node in self._of_loops:
            for source, part in _through_loop(node, self._of_loops[node], self._active, self._sums):
                self.add(source, part, True)
        elif (cotangent := self.total(node)) is None or self._add_in_place(node, cotangent):
            return
        elif node.op == "pick" and node.inputs[0].op == "loop":
            self._of_loops[node.inputs[0]][node.attr] = cotangent
        elif node.op == "recalled":
            self.add(node.inputs[node.attr.is_open], cotangent, True)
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
    node: Node, seeds: dict[int, Array], active: set[Node], sums: dict[Node, Array]
) -> list[tuple[Node, Array]]:
    """Run the loop backwards, carrying the cotangents of its carries and of what it captures.

    A long array's cotangent so far is taken out of `sums`, so that the loop adds to it in place.
    """
    loop = Loop.of(node)
    body = LoopBody(loop)
    floats = [i for i, carry in enumerate(loop.carries) if carry.dtype.kind == "f"]
    outputs = [i for i in seeds if i >= len(loop.carries)]
    # A table that is read a row a trip gets its cotangent a row a trip.
    rows = [row for row in body.rows_by_trip() if row.inputs[0] in active]
    captured = [source for source in body.captured(except_by=rows) if source in active]

    def back_one_trip(
        trip: Array, carried: State, cotangents: Tree, parts: Mapping[Node, Node]
    ) -> tuple[Tree, Tree]:
        # Marks keep this trip's uses of a captured node apart from all others.
        marks = {source: build.identity(source) for source in captured}
        inputs = [build.identity(as_node(value)) for value in carried]
        copies = body.copied(trip, inputs, marks, (recall := Recall(), parts))
        results = [copies[result] for result in (*loop.updated, *loop.stacked)]
        of_outputs = [Tracer(build.take(as_node(seeds[i]), as_node(trip))) for i in outputs]
        sources = [inputs[i] for i in floats] + [*marks.values()] + [copies[row] for row in rows]
        inner = _dependents(results, sources) - {*sources}
        roots = [*saving_carries([results[i] for i in floats + outputs], inner), *marks.values()]
        given = [*cotangents[0], *of_outputs, *cotangents[1]]
        pulled = iter(_pull_back(roots, given, sources, is_in_loop=True))
        recall.is_open = False
        return tuple(tuple(next(pulled) for _ in each) for each in (floats, marks)), tuple(pulled)

    of_seeds = tuple(seeds[i] if i in seeds else _zeros(loop.carries[i]) for i in floats)
    totals = (sums.pop(s) if s.size > UNROLLED and s in sums else _zeros(s) for s in captured)
    start = (of_seeds, tuple(totals))
    of_rows: Tree = ()
    if loop.fixed_trips is None:
        trips = Tracer(loop.trips or loop.results(node)[-1])
        of_initial, of_captured = back_from_checkpoints(
            body, trips, lambda *trip: back_one_trip(trip[0], trip[1], trip[2], {})[0], start
        )
    else:
        last = loop.fixed_trips - 1

        def step(turn: Array, cotangents: Tree) -> tuple[Tree, Tree]:
            trip = (last - turn).astype(INT32)
            carried, parts = body.saved(node, trip)
            return back_one_trip(trip, carried, cotangents, parts)

        (of_initial, of_captured), of_rows = stacking_loop(loop.fixed_trips, step, start)
    return [
        *zip((loop.initial[i] for i in floats), of_initial, strict=True),
        *zip(captured, of_captured, strict=True),
        *((row.inputs[0], stack[::-1]) for row, stack in zip(rows, of_rows, strict=True)),
    ]


def _zeros(like: Node) -> Array:
    return Tracer(build.broadcast(build.literal(0, like.dtype), like.shape))


def variable(x: Array) -> Array:
    """Return an equal array to differentiate by, which nothing else depends on yet."""
    return Tracer(build.identity(as_node(x)))


def differentiate(y: Array, x: Array) -> tuple[Array, Array]:
    """Return the number `y` and its gradient by `x`, from which it was computed."""
    return value_and_gradient(as_node(y), as_node(x))


def differentiate_by_each(y: Array, xs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return the number `y` and its gradient by each of several arrays, from one pass."""
    return _with_gradients(as_node(y), [*map(as_node, xs)], [])[:2]


def differentiate_beside(y: Array, x: Array, others: Tree) -> tuple[Array, Array, Tree]:
    """Return what `differentiate` does, and copies of other values that came from the same work.

    A loop is rewritten to keep what its gradient needs, and a graph cannot hold both versions.
    """
    beside = [*map(as_node, leaves(others))]
    value, (gradient,), nodes = _with_gradients(as_node(y), [as_node(x)], beside)
    return value, gradient, with_leaves(others, map(Tracer, nodes))
