"""Lowering a routine fills the arrays that the plan stores, and runs the graph's loops."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..ir import ops
from ..ir.graph import BOOL, UNROLLED, Loop, Node, Shape
from ..ir.routine import Routine
from . import elements, reductions
from .coalescing import coalesce
from .elements import Element, Index
from .plan import StoragePlan, is_computed, is_looped_reduction, reduced_shape
from .reductions import WARP, RunningReduction
from .scalar import Buffer, Builder, Position, ScalarCall, Scope, Value, innermost

# It divides a batch of float32 terms, and is a whole number of Philox blocks.
BLOCK_ROWS = 4


class Lowered(NamedTuple):
    body: Scope
    buffers: list[Buffer]


def lower(routine: Routine, *, is_spread: bool = False, blocked: Collection[Node] = ()) -> Lowered:
    """Return the routine as loops over scalars, for a warp if it `is_spread`.

    The loops `for_rows_of` the nodes in `blocked` take several rows in a trip, and those share each
    inner loop. Every total still gets the same terms in the same order.
    """
    return _Lowering(routine, is_spread, blocked).run()


class _Lowering:
    def __init__(self, routine: Routine, is_spread: bool, blocked: Collection[Node]) -> None:
        self._routine, self._is_spread, self._blocked = routine, is_spread, blocked
        # The rows of each block, by its first.
        self._blocks: dict[Position, list[Position]] = {}
        self._plan = StoragePlan(routine)
        self._builder = Builder()
        self._scopes: dict[Node | None, Scope] = {None: self._builder.root}
        self._masks: dict[Node | None, Value] = {}
        self._buffers: dict[Node, Buffer] = {}
        self._loop_results: dict[Node, list[Buffer]] = {}
        self._values: dict[Element, Value] = {}
        self._regions: dict[Node | None, list[Node]] = defaultdict(list)
        # The memory that outlasts a trip of a masked loop, which lanes that have left must keep.
        self._guarded: set[Buffer] = set()
        for node in routine.in_place.order:
            if node.op == "loop" or node in self._plan.stored:
                self._regions[node.region].append(node)

    def run(self) -> Lowered:
        self._masks[None] = self._builder.apply("live", dtype=BOOL)
        self._lower_region(None)
        for store in self._routine.stores:
            self._copy(store.node, store.array, self._builder.root, store.first_row)
        return Lowered(self._builder.root, self._builder.buffers)

    def _lower_region(self, region: Node | None) -> None:
        for node in self._regions[region]:
            if node.op == "loop":
                self._results_of_loop(node)
            else:
                self._buffer_of(node)

    def _each(
        self, shape: Shape, scope: Scope, is_spread: bool = False
    ) -> Iterator[tuple[Index, Scope]]:
        return elements.each_index(self._builder, shape, scope, UNROLLED, is_spread=is_spread)

    def _copy(self, node: Node, memory: Buffer | str, scope: Scope, start: Position = 0) -> None:
        builder = self._builder
        for index, inner in elements.each_apart(builder, node.shape, scope):
            position = builder.add(start, elements.flatten(builder, index, node.shape))
            builder.write(memory, position, self._element(node, index), inner)

    # Elements

    def _element(self, node: Node, index: Index) -> Value:
        # An explicit stack, since chains of operations can be deeper than Python's own.
        stack: list[tuple[Element, list[Element] | None]] = [((node, index), None)]
        while stack:
            element, needed = stack.pop()
            if needed is not None:
                values = [self._values[source] for source in needed]
                self._values[element] = self._combine(*element, values)
            elif element not in self._values:
                if (value := self._look_up(*element)) is not None:
                    self._values[element] = value
                else:
                    needed = self._sources(*element)
                    stack.append((element, needed))
                    stack.extend((source, None) for source in reversed(needed))
        return self._values[node, index]

    def _compute(self, node: Node, index: Index) -> Value:
        """Return an element of a node that is being stored, and so cannot be looked up yet."""
        return self._combine(node, index, [self._element(*s) for s in self._sources(node, index)])

    def _sources(self, node: Node, index: Index) -> list[Element]:
        if is_looped_reduction(node):
            return []
        if node.op == "take":
            table, rows = node.inputs
            row = self._builder.clip(self._element(rows, index[: rows.ndim]), table.shape[0])
            return [(table, (row, *index[rows.ndim :]))]
        return elements.sources(self._builder, node, index)

    def _combine(self, node: Node, index: Index, values: list[Value]) -> Value:
        if is_looped_reduction(node):
            return self._values.get((node, index)) or self._reduce_one(node, index)
        return elements.combine(self._builder, node, index, values)

    def _look_up(self, node: Node, index: Index) -> Value | None:
        """Return the element, if it is read from somewhere and not computed on the spot."""
        builder, scope = self._builder, self._scopes[node.region]
        if node.op == "lane":
            return builder.apply("lane", dtype=node.dtype)
        if node.op == "counter":
            return scope.counter
        if node.op == "iota":
            return builder.position(elements.flatten(builder, index, node.shape))
        if node.op == "empty":
            return builder.literal(0, node.dtype)
        if node.is_literal and (node.size == 1 or all(isinstance(at, int) for at in index)):
            number = node.value.item() if node.size == 1 else node.value[index]
            return builder.literal(number, node.dtype)
        if node.op in ("constant", "parameter"):
            order = -1 if self._is_spread and reductions.is_by_column(node) else 1
            position = elements.flatten(builder, index[::order], node.shape[::order])
            return builder.read(node, position, node.dtype, scope)
        if node.op in ("load", "load_at"):
            row = builder.add(node.attr[1], elements.flatten(builder, index, node.shape))
            column = [self._element(source, ()) for source in node.inputs]
            return builder.read(node.attr[0], row, node.dtype, scope, *column)
        if node.op == "pick" and node.inputs[0].op == "loop":
            buffer = self._results_of_loop(node.inputs[0])[node.attr]
        elif node in self._buffers or node in self._plan.stored or self._is_repeated(node, index):
            buffer = self._buffer_of(node)
        else:
            return None
        return builder.read(buffer, elements.flatten(builder, index, node.shape), node.dtype, scope)

    def _is_repeated(self, node: Node, index: Index) -> bool:
        """Return whether the loops around this element would compute the whole node again."""
        if node in self._plan.interleaving.draws:
            return False
        repeats = innermost(self._builder.root, *index).repeats
        return repeats >= max(2 * node.size, 2) and is_computed(node)

    # Stored arrays

    def _buffer_of(self, node: Node) -> Buffer:
        if node in self._buffers:
            return self._buffers[node]
        builder, scope = self._builder, self._scopes[node.region]
        if node in self._plan.shared_pass:
            self._reduce_together(self._plan.shared_pass[node], scope)
            return self._buffers[node]
        if node.op == "update":
            self._buffers[node] = self._updated(node, scope)
            return self._buffers[node]
        buffer = builder.buffer(node.size, node.dtype)
        if node.op == "concatenate":
            self._fill_pieces(node, buffer, scope)
        elif node.op == "scatter_add":
            self._fill_scattered(node, buffer, scope)
        elif node.op == "linked_call":
            self._fill_by_calling(node, buffer, scope)
        elif node.op == "accumulate":
            self._fill_running_totals(node, buffer, scope)
        elif node.op in ("sort", "argsort"):
            self._fill_in_order(node, buffer, scope)
        elif is_looped_reduction(node):
            self._fill_with_reductions(node, buffer, scope)
        else:
            for index, inner in elements.each_apart(builder, node.shape, scope):
                value = self._compute(node, index)
                builder.write(buffer, elements.flatten(builder, index, node.shape), value, inner)
        self._buffers[node] = buffer
        return buffer

    def _memory_of(self, node: Node) -> Buffer | None:
        """Return the buffer that holds the node, if one does."""
        if node.op == "pick" and node.inputs[0].op == "loop":
            return self._results_of_loop(node.inputs[0])[node.attr]
        return self._buffer_of(node) if node in self._plan.stored else self._buffers.get(node)

    def _to_overwrite(self, writer: Node, array: Node, scope: Scope) -> Buffer:
        """Return a buffer with the array's elements: its own if that is free, and else a copy."""
        if (writer, array) in self._routine.in_place.reused:
            buffer = self._memory_of(array)
            assert buffer is not None
            return buffer
        buffer = self._builder.buffer(array.size, array.dtype)
        buffer.made_in = scope
        # In C++, even to copy a bool that was never set is undefined.
        if array.op != "empty" or array.dtype == BOOL:
            self._copy(array, buffer, scope)
        return buffer

    def _updated(self, node: Node, scope: Scope) -> Buffer:
        builder, (array, positions, values, when) = self._builder, node.inputs
        buffer, is_written = self._to_overwrite(node, array, scope), self._element(when, ())
        if buffer in self._guarded:
            is_written = builder.apply("where", is_written, self._masks[node.region], is_written)
        # Of equal positions the last must win, so they are visited in order.
        shape = (positions.size,) if node.attr == "set" else positions.shape
        for visited, inner in self._each(shape, scope):
            index = elements.before_reshape(builder, visited, shape, positions.shape)
            at = builder.clip(self._element(positions, index), node.size)
            value, old = self._element(values, index), builder.read_now(buffer, at, inner)
            if node.attr == "add":
                value = builder.apply("add", old, value)
            builder.write(buffer, at, builder.apply("where", is_written, value, old), inner)
        builder.forget_reads(buffer)
        return buffer

    def _fill_pieces(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        """Pieces of one shape share a loop, and so share the work that they have in common."""
        builder, axis, start = self._builder, node.attr, 0
        by_shape = defaultdict(list)
        for piece in node.inputs:
            by_shape[piece.shape].append((start, piece))
            start += piece.shape[axis]
        for shape, pieces in by_shape.items():
            unrolled = UNROLLED if node.size <= UNROLLED else 2
            for index, inner in elements.each_apart(builder, shape, scope, unrolled):
                for start, piece in pieces:
                    target = (*index[:axis], builder.add(index[axis], start), *index[axis + 1 :])
                    value = self._element(piece, index)
                    position = elements.flatten(builder, target, node.shape)
                    builder.write(buffer, position, value, inner)

    def _fill_scattered(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        builder, (values, rows) = self._builder, node.inputs
        # A warp waits at each term that goes into an array which it shares, so they must be few.
        elements.fill(builder, 0, buffer, scope, may_share=node.size > WARP * values.size)
        is_spread = self._spreads([node], scope)
        for index, inner in self._each(values.shape, scope, is_spread):
            row = builder.clip(self._element(rows, index[:1]), node.shape[0])
            at = elements.flatten(builder, (row, *index[1:]), node.shape)
            term = self._element(values, index)
            total = builder.apply("add", builder.read_now(buffer, at, inner), term)
            builder.write(buffer, at, total, inner)
        if is_spread:
            reductions.all_reduce(builder, "add", buffer, scope)

    def _fill_by_calling(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        builder, (point, is_reached, *_) = self._builder, node.inputs
        incoming = builder.buffer(point.size, point.dtype)
        incoming.has_variable_position = buffer.has_variable_position = True
        self._copy(point, incoming, scope)
        elements.fill(builder, math.nan, buffer, scope)
        reached = self._element(is_reached, ())
        is_needed = builder.apply("bitwise_and", reached, self._masks[node.region])
        scope.statements.append(ScalarCall(node, incoming, buffer, is_needed))

    def _fill_running_totals(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        builder, (op, axis) = self._builder, node.attr
        total = builder.buffer(1, node.dtype)
        for others, outer in self._each(node.shape[:axis] + node.shape[axis + 1 :], scope):
            identity = builder.literal(ops.identity(op, node.dtype), node.dtype)
            builder.write(total, 0, identity, outer)
            for along, inner in self._each(node.shape[axis : axis + 1], outer):
                index = others[:axis] + along + others[axis:]
                term = self._element(node.inputs[0], index)
                value = builder.apply(op, builder.read_now(total, 0, inner), term)
                builder.write(total, 0, value, inner)
                builder.write(buffer, elements.flatten(builder, index, node.shape), value, inner)

    def _fill_in_order(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        builder, (source,), extent = self._builder, node.inputs, node.shape[-1]
        places = buffer if node.op == "argsort" else None
        keys = buffer if places is None else builder.buffer(node.size, source.dtype)
        self._copy(source, keys, scope)
        unrolled = max(UNROLLED // extent, 1)
        for row, outer in elements.each_index(builder, node.shape[:-1], scope, unrolled):
            start = elements.flatten(builder, (*row, 0), node.shape)
            if places is not None:
                for (at,), inner in self._each((extent,), outer):
                    builder.write(places, builder.add(start, at), builder.position(at), inner)
            reductions.sort_run(builder, keys, places, start, extent, outer)

    # Reductions

    def _each_row(
        self, node: Node, extent: int, scope: Scope, is_spread: bool = False
    ) -> Iterator[tuple[list[Position], Scope]]:
        is_over_words = node in self._plan.interleaving.readers and not is_spread
        size = BLOCK_ROWS if is_over_words or node in self._blocked else 1
        for rows, loop in elements.each_block(self._builder, extent, scope, size):
            self._blocks[rows[0]], loop.is_spread = rows, is_spread
            yield rows, loop

    def _fill_with_reductions(self, node: Node, buffer: Buffer, scope: Scope) -> None:
        builder, longest = self._builder, max(node.shape, default=1)
        if longest == 1:
            builder.write(buffer, 0, self._compute(node, (0,) * node.ndim), scope)
            return
        axis = node.shape.index(longest)
        rest = node.shape[:axis] + node.shape[axis + 1 :]
        for rows, outer in self._each_row(node, longest, scope):
            outer.for_rows_of, outer.has_independent_trips = node, True
            for others, inner in elements.each_apart(builder, rest, outer, 1):
                for index in _along(axis, rows, others):
                    value = self._compute(node, index)
                    position = elements.flatten(builder, index, node.shape)
                    builder.write(buffer, position, value, inner)

    def _reduce_one(self, node: Node, index: Index) -> Value:
        """In the first row of a block, the same loop also serves the other rows."""
        builder, shape, indices = self._builder, reduced_shape(node), [index]
        for axis, at in enumerate(index):
            if len(self._blocks.get(at, ())) > 1:
                indices = _along(axis, self._blocks[at], index[:axis] + index[axis + 1 :])
        scope = innermost(self._scopes[node.region], *index)
        totals = RunningReduction(builder, node, len(indices), scope)
        is_spread = self._spreads([node], scope)
        for summed, inner in self._each(shape, scope, is_spread):
            for place, each in enumerate(indices):
                totals.include(place, [self._term(node, each, summed)], inner)
            totals.end_row(summed[shape.index(max(shape))], inner)
        buffer = self._finished(node, totals, scope, is_spread)
        for place, each in enumerate(indices):
            self._values[node, each] = builder.read_now(buffer, place, scope)
        return self._values[node, index]

    def _reduce_together(self, group: list[Node], scope: Scope) -> None:
        """One pass over the long axis feeds every element of every reduction in the group."""
        builder, shapes = self._builder, {node: reduced_shape(node) for node in group}
        totals = {node: RunningReduction(builder, node, node.size, scope) for node in group}
        longest, is_spread = max(shapes[group[0]]), self._spreads(group, scope)
        # With a second axis, a block would put the terms in another order.
        has_one_axis = all(math.prod(shape) == longest for shape in shapes.values())
        for rows, outer in self._each_row(group[0], longest, scope, is_spread):
            outer.for_rows_of = group[0] if has_one_axis else None
            for node, shape in shapes.items():
                axis = shape.index(longest)
                for both, inner in self._each(node.shape + shape[:axis] + shape[axis + 1 :], outer):
                    index, others = both[: node.ndim], both[node.ndim :]
                    terms = [self._term(node, index, each) for each in _along(axis, rows, others)]
                    totals[node].include(elements.flatten(builder, index, node.shape), terms, inner)
            for node in group:
                totals[node].end_row(rows[-1], outer)
        for node in group:
            self._buffers[node] = self._finished(node, totals[node], scope, is_spread)

    def _spreads(self, group: list[Node], scope: Scope) -> bool:
        is_free = self._is_spread and not reductions.is_in_cooperative_loop(scope)
        return is_free and any(map(reductions.is_long_reduction, group))

    def _term(self, node: Node, index: Index, summed: Index) -> list[Value]:
        return [self._element(*each) for each in elements.term_of_reduction(node, index, summed)]

    def _finished(
        self, node: Node, totals: RunningReduction, scope: Scope, is_spread: bool
    ) -> Buffer:
        totals.finish()
        if is_spread:
            reductions.all_reduce(self._builder, elements.reducing_op(node), totals.values, scope)
        return totals.values

    # The graph's loops

    def _results_of_loop(self, node: Node) -> list[Buffer]:
        if node in self._loop_results:
            return self._loop_results[node]
        builder, loop, outer = self._builder, Loop.of(node), self._scopes[node.region]
        buffers = [self._to_overwrite(node, start, outer) for start in loop.initial]
        mask = self._masks[node.region]
        if loop.trips is None:
            # A lane that is not running must not keep its neighbours in the loop.
            active = builder.apply("bitwise_and", builder.read_now(buffers[0], 0, outer), mask)
            builder.write(buffers[0], 0, active, outer)
            body = builder.open_loop(outer, buffers[0])
            self._guarded.update(buffers)
            mask = builder.read(buffers[0], 0, BOOL, body)
        else:
            body = builder.open_loop(outer, self._element(loop.trips, ()))
            body.has_independent_trips = not (loop.carries or loop.record)
        self._scopes[loop.counter], self._masks[loop.counter] = body, mask
        self._buffers.update(zip(loop.carries, buffers, strict=True))
        self._lower_region(loop.counter)
        stacked = loop.results(node)[len(buffers) :]
        stacks = [builder.buffer(result.size, result.dtype) for result in stacked]
        for each, stack in zip(loop.stacked, stacks, strict=True):
            self._copy(each, stack, body, builder.times(self._element(loop.counter, ()), each.size))
        if record := loop.record:
            first_row = builder.times(self._element(record.entry, ()), record.value.size)
            self._copy(record.value, record.array, body, first_row)
        if loop.is_parallel and [self._memory_of(each) for each in loop.updated] == buffers:
            # The array is written in place, so no trip ends by copying the whole of it.
            body.has_independent_trips = True
        self._update_carries(loop, body, mask)
        builder.close_loop(body)
        for buffer in buffers:
            builder.forget_reads(buffer)
        self._loop_results[node] = buffers + stacks
        return buffers + stacks

    def _update_carries(self, loop: Loop, body: Scope, mask: Value) -> None:
        """Every new value is computed before any old one is overwritten."""
        builder, staged = self._builder, {}
        targets = [self._buffers[carry] for carry in loop.carries]
        for target, updated in zip(targets, loop.updated, strict=True):
            source = self._memory_of(updated)
            if source is None or (source is not target and source in targets):
                source = builder.buffer(updated.size, updated.dtype)
                self._copy(updated, source, body)
            if source is not target:
                staged[target] = source
        guards = {target: mask for target in staged if target in self._guarded}
        for target, source in coalesce(builder, body, staged, guards).items():
            for (at,), inner in elements.each_apart(builder, (target.size,), body):
                value = builder.read_now(source, at, inner)
                if target in guards:
                    value = builder.apply("where", mask, value, builder.read_now(target, at, inner))
                builder.write(target, at, value, inner)


def _along(axis: int, rows: list[Position], others: Index) -> list[Index]:
    return [(*others[:axis], row, *others[axis:]) for row in rows]
