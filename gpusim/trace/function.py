"""A function of one array, traced once and then set into larger graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import build
from .capture import capturing_model
from .graph import FLOAT32, FLOAT64, Node, Shape, TraceError, topological_order
from .loops import new_counter, open_loop
from .namespace import adapt
from .tracer import Array, Tracer, as_node


class TracedFunction:
    """The graph of `result` as a function of `point`, in float64."""

    def __init__(self, point: Node, result: Node) -> None:
        self.point = point
        self.result = result
        self.nodes = topological_order([result])
        # Shared by all uses, so that a kernel holds the data once.
        self._narrowed: dict[Node, Node] = {}

    @classmethod
    def of(cls, function: Callable[..., Any], shape: Shape, args: Sequence = ()) -> TracedFunction:
        point = Node("parameter", (), shape, FLOAT64, "point")
        with capturing_model():
            result = adapt(function)(Tracer(point), *map(adapt, args))
            if result is None:
                raise TraceError("the function returned None; it must return a number or an array")
            return cls(point, as_node(result))

    def __call__(self, x: Array) -> Array:
        """Apply the function to a traced value, computing in that value's precision."""
        narrow = x.dtype == FLOAT32
        copies = {self.point: x.node}
        for node in self.nodes:
            if node is not self.point:
                copies[node] = self._copy(node, tuple(copies[s] for s in node.inputs), narrow)
        return Tracer(copies[self.result])

    def _copy(self, node: Node, inputs: tuple[Node, ...], narrow: bool) -> Node:
        dtype = FLOAT32 if narrow and node.dtype == FLOAT64 else node.dtype
        if node.op == "constant":
            if dtype != node.dtype and node not in self._narrowed:
                self._narrowed[node] = build.cast(node, dtype)
            return node if dtype == node.dtype else self._narrowed[node]
        if node.op == "counter" and not inputs:
            return new_counter(open_loop())
        if node.op == "cast":
            return build.cast(inputs[0], dtype)
        return Node(node.op, inputs, node.shape, dtype, node.attr)

    def same_as(self, other: TracedFunction) -> bool:
        """Whether both graphs hold the same operations and the same numbers."""
        return len(self.nodes) == len(other.nodes) and all(
            (a.op, a.shape) == (b.op, b.shape)
            and (a.value is None or np.array_equal(a.value, b.value, equal_nan=True))
            for a, b in zip(self.nodes, other.nodes, strict=True)
        )
