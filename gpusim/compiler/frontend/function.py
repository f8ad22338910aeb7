"""A function of one array is traced once, and then set into larger graphs."""

from __future__ import annotations

import operator
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..ir import build, graph, ops
from ..ir.graph import FLOAT32, FLOAT64, INT32, Node, Shape, TraceError
from ..ir.tree import Tree, leaves, map_leaves
from ..syntax.snapshots import TraceSnapshot
from . import capture, control_flow, effects, failures
from .namespace import adapt
from .tracer import Array, Tracer, as_node, holds_tracer, literal


def trace_call(
    function: Callable[..., Any], x: Node, args: Sequence = (), *, is_alone: bool = False
) -> Node:
    """Return the graph of a user's `function(x, *args)`, over all of its branches.

    Its failures are marked on the result. Unless it `is_alone`, they are the caller's as well.
    """

    def once() -> Array:
        result = adapt(function)(Tracer(x), *map(adapt, args))
        if result is None:
            raise failures.deliberately(TypeError("it returns None, and not a number or an array"))
        return Tracer(as_node(result))

    start, state = next(graph.serials), capture.current()
    if state is not None and not state.surroundings:
        state.surroundings.append(TraceSnapshot([function, *args]))
    with graph.watching_refusals() as refusals, failures.inside(failures.TraceBlock()) as block:
        nodes = [control_flow.over_all_paths(once).node, *block.failures.values()]
    for refusal in refusals:
        # Its handler ran for a reason that would not arise on plain arrays.
        if not all(capture.is_ours(frame) for frame, _ in traceback.walk_tb(refusal.__traceback__)):
            raise refusal
    if not all(control_flow.is_known_in(node, control_flow.open_loop()) for node in nodes):
        raise TraceError("a value leaves gs.scan other than as its result; return it from the step")
    if state is None or state.has_forked:
        # A loop that was copied for the result alone would share its counter with the original.
        shared = control_flow.share_repeats([*nodes, *(a.node for a in effects.arrays())], start)
        nodes = shared[: len(nodes)]
        effects.set_arrays([Tracer(node) for node in shared[len(nodes) :]])
    if not is_alone:
        failures.pass_on(dict(zip(block.failures, nodes[1:], strict=True)))
    return build.checked(nodes[0], failures.any_of(nodes[1:]))


class TracedFunction:
    """This is the graph of `result` as a function of `point`, in float64."""

    def __init__(self, point: Node, result: Node) -> None:
        self.point = point
        self.result = result
        self.nodes = graph.topological_order([result])
        # Those that are left to try, should this graph not give the function's own values.
        self.other_strategies: Sequence[capture.Strategy] = ()
        # Shared by all uses, so that a kernel holds the data once.
        self._narrowed: dict[Node, Node] = {}

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        shape: Shape,
        args: Sequence = (),
        strategies: Sequence[capture.Strategy] = capture.STRATEGIES,
    ) -> TracedFunction:
        point = Node("parameter", (), shape, FLOAT64, "point")

        def trace() -> TracedFunction:
            traced, state = cls(point, trace_call(function, point, args)), capture.current()
            assert state is not None
            later = strategies[strategies.index(state.strategy) + 1 :]
            traced.other_strategies = [s for s in later if state.has_rolled or s != "unrolled"]
            return traced

        # Its loops are set inside those of the caller only when it is applied.
        is_apart = capture.current() is None
        with failures.inside(None), control_flow.outside_loops() if is_apart else nullcontext():
            return capture.captured(trace, strategies)

    @classmethod
    def between(cls, point: Array, result: Array) -> TracedFunction:
        """Return the function that takes one traced array to another that was computed from it."""
        return cls(as_node(point), as_node(result))

    @property
    def input(self) -> Array:
        return Tracer(self.point)

    @property
    def output(self) -> Array:
        return Tracer(self.result)

    def with_output(self, result: Array) -> TracedFunction:
        """Return the function from the same input to a value that was computed from it."""
        return TracedFunction(self.point, as_node(result))

    @property
    def is_constant(self) -> bool:
        return self.point not in self.nodes

    @property
    def has_calls(self) -> bool:
        """Return whether it calls a function that could not be traced."""
        return any(node.op in ops.CALLS for node in self.nodes)

    def __call__(self, x: Array) -> Array:
        """Apply the function to a traced value, computing in that value's precision."""
        narrow = x.dtype == FLOAT32
        copies = {self.point: as_node(x)}
        for node in self.nodes:
            if node is not self.point:
                copies[node] = self._copy(node, tuple(copies[s] for s in node.inputs), narrow)
        return Tracer(copies[self.result])

    def _copy(self, node: Node, inputs: tuple[Node, ...], narrow: bool) -> Node:
        dtype = FLOAT32 if narrow and node.dtype == FLOAT64 else node.dtype
        if node.op == "constant":
            if dtype == node.dtype:
                return node
            # The value is read on every use, since `watching_values` must see that it matters.
            value = node.value
            if node not in self._narrowed:
                self._narrowed[node] = build.constant(value, dtype, literal=node.is_literal)
            return self._narrowed[node]
        if node.op == "counter" and not inputs:
            return control_flow.new_counter(control_flow.open_loop(), node.attr)
        if node.op == "cast":
            return build.cast(inputs[0], dtype)
        if node.op in ops.CALLS:
            wide = build.cast(inputs[0], FLOAT64)
            return build.cast(node.with_inputs((wide, *inputs[1:])), dtype)
        return Node(node.op, inputs, node.shape, dtype, node.attr)

    def replacing(
        self, makers: Mapping[Node, Callable[[tuple[Node, ...]], Node]]
    ) -> TracedFunction:
        """Return a copy in which each of these nodes is made anew from its inputs."""
        copies: dict[Node, Node] = {}
        for node in self.nodes:
            copies[node] = makers.get(node, node.with_inputs)(tuple(copies[s] for s in node.inputs))
        return TracedFunction(self.point, copies[self.result])

    def given(self, **values: Any) -> TracedFunction:
        """Return a copy in which the parameters of these names are constants."""

        def constant(node: Node) -> Callable[[Any], Node]:
            return lambda _: build.constant(values[node.attr], node.dtype, literal=False)

        named = (node for node in self.nodes if node.op == "parameter" and node.attr in values)
        return self.replacing({node: constant(node) for node in named})

    def with_errors_as_nan(self) -> TracedFunction:
        """Return a copy in which a call into Python gives NaN where it would raise."""

        def forgive(call: Node) -> Callable[[tuple[Node, ...]], Node]:
            if call.op == "call":
                attr = replace(call.attr, errors_as_nan=True)
            else:
                # Compiled code never raises, but the host runs the function that it came from.
                attr = replace(call.attr, external=replace(call.attr.external, errors_as_nan=True))
            return lambda inputs: Node(call.op, inputs, call.shape, call.dtype, attr)

        calls = [node for node in self.nodes if node.op in ops.CALLS]
        return self.replacing({call: forgive(call) for call in calls}) if calls else self

    def same_as(self, other: TracedFunction) -> bool:
        """Return whether both graphs hold the same operations and the same numbers."""
        return len(self.nodes) == len(other.nodes) and all(
            (a.op, a.shape) == (b.op, b.shape)
            and (a.value is None or np.array_equal(a.value, b.value, equal_nan=True))
            for a, b in zip(self.nodes, other.nodes, strict=True)
        )


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any = None,
    *,
    length: int | None = None,
) -> tuple[Any, Any]:
    """Run `carry, y = step(carry, x)` for each row `x` of `xs`; return the last carry and all `y`.

    In a model this compiles as quickly for 100,000 steps as for 10, where a Python loop is
    unrolled. On plain arrays it is that Python loop. A lane stores the `y` only if more is done
    with them than to reduce them or to pick a few.

    Args:
        step: Returns the next carry, which keeps its shapes, and an output or None.
        init: The first carry: a number, an array, or a tuple or dict of them.
        xs: An array, or a tuple or dict of arrays of one length. With None, `x` is None.
        length: The number of steps, needed only without `xs`.
    """
    xs = map_leaves(lambda x: x if holds_tracer(x) else np.asarray(x), xs)
    lengths = {len(x) for x in leaves(xs)} | (set() if length is None else {operator.index(length)})
    if len(lengths) != 1 or min(lengths) < 0:
        raise ValueError(f"xs and length must give one number of steps, and give {sorted(lengths)}")
    (count,) = lengths
    if capture.current() is not None or holds_tracer(tuple(leaves((init, xs)))):
        return _traced(adapt(step), init, xs, count)
    carry, outputs = map_leaves(lambda leaf: np.array(leaf)[()], init), []
    for row in range(count):
        carry, output = _pair(step(carry, map_leaves(operator.itemgetter(row), xs)))
        outputs.append(map_leaves(np.array, output))
    return carry, map_leaves(lambda *rows: np.array(rows), *outputs) if outputs else np.empty(0)


def _pair(result: Any) -> tuple[Tree, Tree]:
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError("step must return a pair: the next carry, and an output or None")
    return result


def _traced(step: Callable[..., Any], init: Tree, xs: Tree, count: int) -> tuple[Tree, Tree]:
    if count == 0:
        return init, np.empty(0)
    tables = map_leaves(as_node, xs)

    def body(_: Array, carries: Tree) -> tuple[Tree, Tree]:
        counter, (carry, arrays) = control_flow.open_loop(), carries
        assert counter is not None
        if (tracked := effects.current()) is not None:
            tracked.loops.add(counter)
        effects.set_arrays(arrays)

        def once() -> tuple[Tree, Tree]:
            row = map_leaves(lambda table: Tracer(build.take(table, counter)), tables)
            return _pair(step(map_leaves(Tracer.copy, carry), row))

        new, output = control_flow.over_all_paths(once)
        return (new, tuple(effects.arrays())), output

    start = init, tuple(effects.arrays())
    (last, arrays), outputs = control_flow.stacking_loop(literal(count, INT32), body, start)
    effects.set_arrays(arrays)
    return last, outputs
