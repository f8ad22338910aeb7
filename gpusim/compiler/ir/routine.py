"""A routine is all that one lane does in one launch. It is what the back ends compile."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..frontend.tracer import Array, Tracer, as_node
from ..loop_flattening import flattened
from ..loop_fusion import fuse_loops
from . import build
from .graph import INT64, Loop, LoopRecord, Node, Shape, Store
from .in_place import InPlaceUpdates
from .pruning import pruned

_MOST_LISTED = 64


def lane() -> Array:
    """Return the lane's position in its launch."""
    return Tracer(Node("lane", (), (), INT64))


def parameter(name: str, shape: Shape, dtype: np.dtype) -> Array:
    """Return a value that all lanes share, given anew at each launch."""
    return Tracer(Node("parameter", (), shape, dtype, name))


def argument(value: Any, dtype: np.dtype | None = None) -> Array:
    """Return a constant that can change without a new compile. It keeps its type, even float32."""
    kind = np.dtype(value.dtype if dtype is None else dtype)
    return Tracer(build.constant(value, kind, literal=False))


def arguments(values: Mapping[str, np.ndarray]) -> dict[str, Array]:
    return {name: argument(value) for name, value in values.items()}


def parameters_like(examples: Mapping[str, np.ndarray]) -> dict[str, Array]:
    return {name: parameter(name, value.shape, value.dtype) for name, value in examples.items()}


def load(
    array: str, first_row: int, shape: Shape, dtype: np.dtype, column: Array | None = None
) -> Array:
    """Return some rows of a lane array, in this column or else in the lane's own."""
    if column is None:
        return Tracer(Node("load", (), shape, dtype, (array, first_row)))
    return Tracer(Node("load_at", (as_node(column, INT64),), shape, dtype, (array, first_row)))


def store(array: str, value: Array, dtype: np.dtype) -> Store:
    """Return the write of a value to a lane array, from its first row on."""
    return Store(array, 0, as_node(value, dtype))


def loop_record(array: str, entry: Array, value: Array) -> LoopRecord:
    """Return the write of a value to one entry of a lane array, on each trip of a loop."""
    return LoopRecord(array, as_node(entry), as_node(value))


class Routine:
    """A routine is a graph that reads some lane arrays and writes others.

    A lane array has a row for each element and a column for each lane, so neighbouring lanes touch
    neighbouring memory. Lanes beyond an output's last column write nothing to it. No array is both
    read and written, so a launch that is abandoned or repeated does no harm.

    `lanes` is how many the whole run has, if that is fixed. A back end may arrange its work by that
    number, which is the same in every launch and on every worker.
    """

    def __init__(self, name: str, stores: Sequence[Store], lanes: int | None = None) -> None:
        self.name, self.lanes = name, lanes
        roots = [store.node for store in stores]
        roots = pruned(flattened(roots))
        stores = [store._replace(node=root) for store, root in zip(stores, roots, strict=True)]
        self.stores, self.nodes = fuse_loops(stores)
        self.arguments = [node for node in self.nodes if _is_argument(node)]
        loads = (node for node in self.nodes if node.op in ("load", "load_at"))
        self.inputs = {node.attr[0]: node.dtype for node in loads}
        self.outputs = {store.array: store.node.dtype for store in stores}
        for node in self.nodes:
            if node.op == "loop" and (record := Loop.of(node).record):
                self.outputs[record.array] = record.value.dtype
        if self.inputs.keys() & self.outputs.keys():
            raise ValueError("a routine cannot write a lane array that it reads")
        self.arrays = self.inputs | self.outputs

    def with_constants(self, replacements: Mapping[Node, Node]) -> "Routine":
        """Return a copy with other constants of the same shapes and types as its arguments."""
        copies = dict(replacements)
        for node in self.nodes:
            if not copies.keys().isdisjoint(node.inputs):
                copies[node] = node.with_inputs(tuple([copies.get(s, s) for s in node.inputs]))
        other = copy.copy(self)
        vars(other).pop("in_place", None)
        other.nodes = [copies.get(node, node) for node in self.nodes]
        other.arguments = [copies.get(node, node) for node in self.arguments]
        other.stores = tuple(
            each._replace(node=copies.get(each.node, each.node)) for each in self.stores
        )
        return other

    @cached_property
    def in_place(self) -> InPlaceUpdates:
        return InPlaceUpdates(self.nodes, [store.node for store in self.stores])

    @cached_property
    def listing(self) -> str:
        """Return the graph's structure as text. Values that are kernel arguments are left out."""
        number = {node: position for position, node in enumerate(self.nodes)}
        lines = []
        for node in self.nodes:
            inputs = " ".join([f"%{number[source]}" for source in node.inputs])
            detail = _listed(node.value) if node.is_literal else node.attr
            suffix = "" if detail is None else f" {{{detail}}}"
            kind = f"{node.dtype.kind}{8 * node.dtype.itemsize}{list(node.shape)}"
            lines.append(f"%{number[node]}: {kind} = {node.op} {inputs}{suffix}")
        lines += [f"{s.array}[{s.first_row}:] = %{number[s.node]}" for s in self.stores]
        return "\n".join(lines) + "\n"

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.listing.encode()).hexdigest()


def _listed(values: np.ndarray) -> Any:
    """Printing a long array would take longer than all the rest."""
    is_long = values.size > _MOST_LISTED
    return hashlib.sha256(values.tobytes()).hexdigest() if is_long else values.tolist()


def _is_argument(node: Node) -> bool:
    # A literal array is passed as well, for the loops that index it by a variable.
    is_parameter = node.op == "parameter"
    return is_parameter or (node.op == "constant" and not (node.is_literal and node.size == 1))
