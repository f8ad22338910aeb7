"""Loop fusion moves the work on a loop's stacked outputs into it, so that no lane stores them.

The outputs are followed through views, element-wise work and running totals, to the reductions,
single rows and stores that end them. If any use needs more than that, the loop is left as it is.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .frontend import capture
from .frontend.tracer import Array, Tracer, as_node, literal, quotient
from .ir import build, graph, ops
from .ir.graph import Loop, LoopRecord, Node, Store

# Makes a node from the results of the loop, once that has all its carries.
Final = Callable[[Sequence[Node]], Node]


class StackedRows(NamedTuple):
    """This is an array with an axis along which a loop advances.

    Row `b` of `block` has, on trip `i`, the tick `i * len(block) + b`. The array's rows are those
    at `ticks`, and all others hold junk.
    """

    # That axis comes first in it, and the others keep their order.
    block: Node
    axis: int
    ticks: range

    @property
    def rows(self) -> int:
        return self.block.shape[0]


def _filled(value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Node:
    return build.broadcast(build.literal(value, dtype), shape)


def _by_row(flags: Array, block: Node) -> Node:
    return build.reshape(as_node(flags), (-1,) + (1,) * (block.ndim - 1))


def _kahan(term: Array, held: Array) -> Array:
    """Return a total, and what rounding has dropped from it (Kahan, 1965)."""
    term = term + held[1]
    total = held[0] + term
    return np.stack([total, np.where(np.isfinite(total), held[0] - total + term, 0)])


class GrowingLoop:
    """This loop trades its stacks for more carries."""

    def __init__(self, loop: Loop) -> None:
        assert loop.fixed_trips is not None
        self._loop, self.trips = loop._replace(stacked=()), loop.fixed_trips
        self._counter: Array = Tracer(loop.counter)

    def results(self) -> list[Node]:
        return self._loop.results()

    def _carry(self, initial: Node, update: Callable[[Array], Array]) -> int:
        """Add a carry, and return its place among the results."""
        loop, place = self._loop, len(self._loop.carries)
        carry = Node("carry", (loop.counter,), initial.shape, initial.dtype, place)
        carries, starts = (*loop.carries, carry), (*loop.initial, initial)
        updated = (*loop.updated, as_node(update(Tracer(carry))))
        self._loop = loop._replace(carries=carries, initial=starts, updated=updated)
        return place

    def _since_start(self, series: StackedRows) -> Array:
        offsets = build.literal(np.arange(series.rows) - series.ticks.start, graph.INT32)
        return self._counter * series.rows + Tracer(offsets)

    def places(self, series: StackedRows) -> Array:
        """Return where in the array each row of the block belongs, if it does."""
        since, step = self._since_start(series), series.ticks.step
        if step == 1:
            return since
        return quotient(np.maximum(since, 0), literal(step, graph.INT32))

    def _terms(self, series: StackedRows, op: str) -> Node:
        """Return the block, with junk replaced by what leaves a reduction as it is."""
        block, ticks = series.block, series.ticks
        if len(ticks) == self.trips * series.rows:
            return block
        since = self._since_start(series)
        belongs = (since >= 0) & (since <= ticks[-1] - ticks[0])
        if ticks.step > 1:
            belongs = belongs & (self.places(series) * ticks.step == since)
        neutral = build.literal(ops.identity(op, block.dtype), block.dtype)
        return build.elementwise("where", _by_row(belongs, block), block, neutral)

    def delayed(self, series: StackedRows, start: int) -> Node:
        """Return the block of the same array, with its first row at this later tick."""
        block, lag = series.block, start - series.ticks.start
        if lag == 0:
            return block
        joined: Array = Tracer(block)

        def update(recent: Array) -> Array:
            nonlocal joined
            joined = np.concatenate([recent, Tracer(block)])
            return joined[-lag:]

        self._carry(_filled(0, (lag, *block.shape[1:]), block.dtype), update)
        return as_node(joined[: series.rows])

    def accumulated(self, series: StackedRows, op: str) -> Node:
        """Return the block of the running totals."""
        terms = self._terms(series, op)
        totals: Array = Tracer(terms)

        def update(before: Array) -> Array:
            nonlocal totals
            totals = Tracer(build.accumulate(op, build.concatenate([as_node(before), terms], 0), 0))
            return totals[-1:]

        start = _filled(ops.identity(op, terms.dtype), (1, *terms.shape[1:]), terms.dtype)
        self._carry(start, update)
        return as_node(totals[1:])

    def reduced(self, series: StackedRows, op: str, other_axes: Sequence[int]) -> Final:
        """Return the reduction along the loop, and along these axes of the block."""
        part = build.reduce(op, self._terms(series, op), [0, *other_axes])
        count = len(series.ticks) * math.prod(series.block.shape[a] for a in other_axes)
        if op == "add" and part.dtype == graph.FLOAT32 and count > graph.LONGEST_PLAIN_FLOAT32_SUM:
            both = _filled(0, (2, *part.shape), part.dtype)
            place = self._carry(both, partial(_kahan, Tracer(part)))
            return lambda results: Tracer(results[place])[0].node
        start = _filled(ops.identity(op, part.dtype), part.shape, part.dtype)
        place = self._carry(start, lambda old: Tracer(build.elementwise(op, as_node(old), part)))
        return lambda results: results[place]

    @property
    def has_record(self) -> bool:
        return self._loop.record is not None

    def record(self, series: StackedRows, array: str, blocks: int) -> None:
        """Write the first so many blocks to a lane array. Later trips write the last one again."""
        place = self._carry(
            _filled(0, series.block.shape, series.block.dtype),
            lambda last: np.where(self._counter < blocks, Tracer(series.block), last),
        )
        entry = np.minimum(self._counter, blocks - 1).node
        self._loop = self._loop._replace(record=LoopRecord(array, entry, self._loop.updated[place]))

    def collected(self, series: StackedRows, ticks: Sequence[int]) -> Final:
        """Return the rows at a few ticks, along a first axis."""
        trips, rows = (build.literal(each, graph.INT32) for each in np.divmod(ticks, series.rows))
        taken = build.take(series.block, rows)
        is_due = _by_row(self._counter == Tracer(trips), taken)
        place = self._carry(
            _filled(0, taken.shape, taken.dtype),
            lambda held: Tracer(build.elementwise("where", is_due, taken, as_node(held))),
        )
        return lambda results: results[place]


# Each collected row costs a choice on every trip.
_MOST_COLLECTED = 2 * graph.UNROLLED
_ELEMENTWISE = (*ops.ELEMENTWISE, "cast", "bitcast", "broadcast")


class _MustBeStored(Exception):
    pass


def fuse_loops(stores: Sequence[Store]) -> tuple[tuple[Store, ...], list[Node]]:
    """Return stores to the same effect, and all of their nodes in order."""
    order, tried = graph.topological_order(store.node for store in stores), set()
    while True:
        loops = (node for node in order if node.op == "loop" and node.inputs[0] not in tried)
        if (loop := next((node for node in loops if Loop.of(node).stacked), None)) is None:
            return tuple(stores), order
        tried.add(loop.inputs[0])
        try:
            with capture.capturing(None):
                stores = _LoopFusion(loop).rewritten(stores, order)
        except _MustBeStored:
            continue
        order = graph.topological_order(store.node for store in stores)


def _moved(node: Node, source: int, target: int) -> Node:
    axes = [axis for axis in range(node.ndim) if axis != source]
    return build.transpose(node, [*axes[:target], source, *axes[target:]])


def _without(shape: Sequence, axis: int) -> tuple:
    return (*shape[:axis], *shape[axis + 1 :])


def _in_block(axis: int, series: StackedRows) -> int:
    return axis + (axis < series.axis)


class _LoopFusion:
    def __init__(self, node: Node) -> None:
        self._node, self._original = node, Loop.of(node)
        self._loop = GrowingLoop(self._original)
        self._series: dict[Node, StackedRows] = {}
        self._finals: dict[Node, Final] = {}
        self._dependent = {node}
        self._collected = 0

    def rewritten(self, stores: Sequence[Store], order: Sequence[Node]) -> list[Store]:
        for node in order:
            self._visit(node)
        # A routine that calls Python is cut up by its stores, which must then be whole.
        may_record = not any(node.op == "call" for node in order)
        stores = [self._recorded(store) if may_record else store for store in stores]
        roots = [store.node for store in stores]
        self._settle(roots)
        results = self._loop.results()
        copies: dict[Node, Node] = {}
        for node in dict.fromkeys([*order, *roots]):
            if node in self._finals:
                copies[node] = self._finals[node](results)
            elif node not in self._series and node is not self._node:
                copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
        return [store._replace(node=copies[store.node]) for store in stores]

    def _recorded(self, store: Store) -> Store:
        """Have the loop write the rows as it makes them, if it can, and store only the last few."""
        series = self._series.get(store.node)
        if series is None or series.axis or store.first_row or self._loop.has_record:
            return store
        blocks = (len(series.ticks) - 1) // series.rows
        if series.ticks != range(len(series.ticks)) or not blocks:
            return store
        self._loop.record(series, store.array, blocks)
        kept = [series.ticks[blocks * series.rows :], *map(range, store.node.shape[1:])]
        rest = build.slice_(store.node, kept)
        self._finals[rest] = self._rows(series, kept[0])
        return Store(store.array, blocks * series.block.size, rest)

    def _visit(self, node: Node) -> None:
        if self._dependent.isdisjoint(node.inputs):
            return
        self._dependent.add(node)
        fused: StackedRows | Final | None = None
        if node.inputs[0] is self._node:
            fused = self._result(node.attr)
        elif node.size and node.region is self._node.region:
            name = "elementwise" if node.op in _ELEMENTWISE else node.op
            if name in _RULES and self._is_known_in_time(node):
                fused = _RULES[name](self, node)
        if fused is None:
            self._settle(node.inputs)
        elif isinstance(fused, StackedRows):
            self._series[node] = fused
        else:
            self._finals[node] = fused

    def _is_known_in_time(self, node: Node) -> bool:
        """Return whether none of its inputs has to wait for the end of the loop."""
        return all(s in self._series or s not in self._dependent for s in node.inputs)

    def _result(self, place: int) -> StackedRows | Final:
        if place < len(self._original.carries):
            return lambda results: results[place]
        row = self._original.stacked[place - len(self._original.carries)]
        return StackedRows(build.reshape(row, (1, *row.shape)), 0, range(self._loop.trips))

    def _settle(self, nodes: Sequence[Node]) -> None:
        """These are needed whole, after the loop."""
        for node in nodes:
            if node in self._series and node not in self._finals:
                self._finals[node] = self._whole(self._series[node])

    def _whole(self, series: StackedRows) -> Final:
        rows = self._rows(series, series.ticks)
        return lambda results: _moved(rows(results), 0, series.axis)

    def _rows(self, series: StackedRows, ticks: Sequence[int]) -> Final:
        self._collected += len(ticks)
        most = min(graph.UNROLLED, max(self._loop.trips * series.rows // 2, 1))
        if self._collected > _MOST_COLLECTED or len(ticks) > most:
            raise _MustBeStored
        return self._loop.collected(series, ticks)

    # Views

    def _slice(self, node: Node) -> StackedRows | Final | None:
        series = self._series[node.inputs[0]]
        kept, (first, step) = node.attr[series.axis], (series.ticks.start, series.ticks.step)
        if kept.step < 0 and len(kept) > 1:
            return None
        ticks = range(first + step * kept.start, first + step * kept.stop, step * kept.step)
        block = build.slice_(series.block, [range(series.rows), *_without(node.attr, series.axis)])
        sliced = StackedRows(block, series.axis, ticks)
        # Work on one row is better done once, after the loop.
        return self._whole(sliced) if len(ticks) == 1 else sliced

    def _transpose(self, node: Node) -> StackedRows:
        series = self._series[node.inputs[0]]
        others = [_in_block(axis, series) for axis in node.attr if axis != series.axis]
        block = build.transpose(series.block, [0, *others])
        return StackedRows(block, node.attr.index(series.axis), series.ticks)

    def _reshape(self, node: Node) -> StackedRows | None:
        """The loop's axis may stay as it is, or take in what follows it."""
        series, source = self._series[node.inputs[0]], node.inputs[0]
        before, ticks = math.prod(source.shape[: series.axis]), series.ticks
        for axis, extent in enumerate(node.shape):
            each, rest = divmod(extent, len(ticks))
            if math.prod(node.shape[:axis]) != before or rest or (each > 1 and ticks.step > 1):
                continue
            block = _moved(build.reshape(series.block, (series.rows, before, each, -1)), 2, 1)
            block = build.reshape(block, (series.rows * each, *_without(node.shape, axis)))
            if each > 1:
                ticks = range(ticks.start * each, (ticks.start + len(ticks)) * each)
            return StackedRows(block, axis, ticks)
        return None

    def _take(self, node: Node) -> StackedRows | Final | None:
        table, rows = node.inputs
        if table not in self._series:
            series = self._series[rows]
            return series._replace(block=build.take(table, series.block))
        series = self._series[table]
        if series.axis and rows not in self._series:
            block = _moved(build.take(_moved(series.block, 1, 0), rows), rows.ndim, 0)
            return StackedRows(block, series.axis + rows.ndim - 1, series.ticks)
        if not rows.is_literal:
            return None
        places = np.clip(rows.value.ravel(), 0, len(series.ticks) - 1)
        taken = self._rows(series, [series.ticks[place] for place in places])
        return lambda results: build.reshape(taken(results), node.shape)

    # Work on several arrays

    def _leader(self, node: Node) -> StackedRows | None:
        """Return the input that comes last, with the node's axis for it, if all keep in step."""
        inputs = [
            series._replace(axis=series.axis + node.ndim - source.ndim)
            for source in node.inputs
            if (series := self._series.get(source)) is not None
        ]
        leader = max(inputs, key=lambda series: series.ticks.start)
        pace = (leader.axis, leader.rows, leader.ticks.step, node.shape[leader.axis])
        keep_up = (
            (each.axis, each.rows, each.ticks.step, len(each.ticks)) == pace
            and leader.ticks.start - each.ticks.start <= graph.UNROLLED
            for each in inputs
        )
        return leader if all(keep_up) else None

    def _block_beside(self, leader: StackedRows, source: Node, ndim: int) -> Node:
        """Return the rows of an input that go with the leader's on each trip."""
        shape = (1,) * (ndim - source.ndim) + source.shape
        if (series := self._series.get(source)) is not None:
            block = self._loop.delayed(series, leader.ticks.start)
            return build.reshape(block, (series.rows, *_without(shape, leader.axis)))
        table = _moved(build.reshape(source, shape), leader.axis, 0)
        is_shared = table.shape[0] == 1 < len(leader.ticks)
        return table if is_shared else build.take(table, as_node(self._loop.places(leader)))

    def _elementwise(self, node: Node) -> StackedRows | None:
        if (leader := self._leader(node)) is None:
            return None
        inputs = tuple(self._block_beside(leader, source, node.ndim) for source in node.inputs)
        shape = (leader.rows, *_without(node.shape, leader.axis))
        return leader._replace(block=Node(node.op, inputs, shape, node.dtype, node.attr))

    def _concatenate(self, node: Node) -> StackedRows | None:
        if (leader := self._leader(node)) is None or leader.axis == node.attr:
            return None
        pieces = [self._block_beside(leader, source, node.ndim) for source in node.inputs]
        return leader._replace(block=build.concatenate(pieces, _in_block(node.attr, leader)))

    # Reductions

    def _reduce(self, node: Node) -> StackedRows | Final:
        series, (op, axes) = self._series[node.inputs[0]], node.attr
        others = [_in_block(axis, series) for axis in axes if axis != series.axis]
        if series.axis in axes:
            return self._loop.reduced(series, op, others)
        axis = series.axis - sum(each < series.axis for each in axes)
        return StackedRows(build.reduce(op, series.block, others), axis, series.ticks)

    def _accumulate(self, node: Node) -> StackedRows:
        series, (op, axis) = self._series[node.inputs[0]], node.attr
        if axis == series.axis:
            return series._replace(block=self._loop.accumulated(series, op))
        return series._replace(block=build.accumulate(op, series.block, _in_block(axis, series)))

    def _matmul(self, node: Node) -> StackedRows | Final | None:
        """Fuse a matrix product as the sum of products that it is."""
        left, right = node.inputs
        if left.size * right.shape[1] > graph.MAX_ELEMENTS:
            return None
        columns = Node("reshape", (left,), (*left.shape, 1), left.dtype)
        products = build.elementwise("multiply", columns, right)
        for each in (columns, products):
            self._visit(each)
        is_known = products in self._series
        return self._reduce(build.reduce("add", products, [1])) if is_known else None


_RULES: dict[str, Callable[[_LoopFusion, Node], StackedRows | Final | None]] = {
    "slice": _LoopFusion._slice,
    "transpose": _LoopFusion._transpose,
    "reshape": _LoopFusion._reshape,
    "take": _LoopFusion._take,
    "elementwise": _LoopFusion._elementwise,
    "concatenate": _LoopFusion._concatenate,
    "reduce": _LoopFusion._reduce,
    "accumulate": _LoopFusion._accumulate,
    "matmul": _LoopFusion._matmul,
}
