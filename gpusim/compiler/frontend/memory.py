"""Nodes never change, so this gives traced arrays NumPy's views and its writes in place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np

from ..ir import build, graph
from ..ir.graph import NeedsTracedArrays, Node, Shape, TraceError
from . import capture, failures

# A tracer has an array's interface, so a type checker is told that it is one.
# mypy: disable-error-code="override, misc"
if TYPE_CHECKING:
    _DuckArray = np.ndarray
else:
    _DuckArray = object


@dataclass(eq=False, slots=True)
class Window:
    """This says how a view is taken from its base."""

    base: ArrayMemory
    base_node: Node
    select: Callable[[Node], Node]
    may_be_copy: bool
    read_only: bool

    def check_is_view(self) -> None:
        if self.may_be_copy:
            raise TraceError(
                "it changes an array in place after reshaping it, and NumPy may or may not have "
                "copied it; call copy() on the reshaped array"
            )


def _refuse_alias() -> NoReturn:
    raise TraceError(
        "it changes an array in place that a branch or a loop may have given a second name; "
        "call copy() where the name is given"
    )


@dataclass(frozen=True, slots=True)
class TableRow:
    """This makes the node for one row of a table, if that is ever wanted by itself."""

    table: Node
    place: int

    def __call__(self) -> Node:
        kept = [range(self.place, self.place + 1), *map(range, self.table.shape[1:])]
        return build.reshape(build.slice_(self.table, kept), self.table.shape[1:])


# An array's node, what will make its true node, and a number that each write changes.
ArrayState = tuple[Node, Callable[[], Node] | None, int]


def joined_states(condition: Node, if_true: ArrayState, if_false: ArrayState) -> ArrayState:
    """Return the state of an array in which two paths have left it, as one."""
    if _refuse_alias in (if_true[1], if_false[1]):
        return if_true[0], _refuse_alias, next(graph.serials)
    nodes = (node if pending is None else pending() for node, pending, _ in (if_true, if_false))
    return build.elementwise("where", condition, *nodes), None, next(graph.serials)


class ArrayMemory(_DuckArray):
    """As in NumPy, a view follows later changes to its base, and writing to it changes the base."""

    __slots__ = ("_born", "_node", "_version", "aliases", "is_python", "pending", "window")

    def __init__(self, node: Node, pending: Callable[[], Node] | None = None) -> None:
        """With `pending`, the node gives only the shape and type until the value is wanted."""
        if pending is None:
            capture.count_operation()
        self._node, self.pending, self._born = node, pending, next(graph.serials)
        self._version = self._born
        self.window: Window | None = None
        # Whether it stands for a Python number: always, never, or in the lanes that a node marks.
        self.is_python: bool | Node = False
        # The arrays that are this very one in some lanes, since a branch chose between them.
        self.aliases: tuple[Any, ...] = ()

    def derive_view(
        self, select: Callable[[Node], Node], *, may_be_copy: bool = False, read_only: bool = False
    ) -> Self:
        """`may_be_copy` is for where NumPy's choice depends on how the base lies in memory."""
        view = type(self)(select(self.node))
        if view.ndim and self.ndim:
            may_be_copy &= self.ndim > 1 or self.window is not None
            view.window = Window(self, self.node, select, may_be_copy, read_only)
        return view

    @property
    def node(self) -> Node:
        if self.pending is not None:
            self._node, self.pending = self.pending(), None
        if (window := self.window) is not None and window.base.node is not window.base_node:
            window.check_is_view()
            window.base_node = window.base.node
            self._node = window.select(window.base_node)
        return self._node

    @property
    def root(self) -> Self:
        """Return the array whose memory this one shows."""
        return self if self.window is None else cast(Self, self.window.base.root)

    def positions(self) -> Node:
        """Return the flat position in the root of each element, in order to write there."""
        if self.window is None:
            return build.iota(self.shape)
        self.window.check_is_view()
        if self.window.read_only:
            raise ValueError("a broadcast array or a diagonal is read-only")
        return self.window.select(self.window.base.positions())

    @property
    def is_written(self) -> Node | None:
        """Return the lanes in which a write takes effect, if those are not all that see it."""
        return failures.taken_since(self.root._born)

    def overwrite(self, node: Node) -> None:
        if self.window is not None:
            self.write_at("set_distinct", self.positions(), node)
        elif (when := self.is_written) is not None:
            self._change_to(build.elementwise("where", when, node, self.node))
        else:
            self._change_to(node)

    def write_at(self, how: str, positions: Node, values: Node) -> None:
        """Update the root at these flat positions of its own."""
        root = self.root
        root._change_to(build.update(how, root.node, positions, values, self.is_written))

    def _change_to(self, node: Node) -> None:
        for other in self.aliases:
            if not isinstance(other, ArrayMemory):
                raise NeedsTracedArrays(other)
            other.spoil()
        self.reset(node)

    def may_be(self, other: Any, *, is_transitive: bool = True) -> None:
        """Note that this array is the other in some lanes, so that a write to one spoils both."""
        root = other.root if isinstance(other, ArrayMemory) else other
        for each in (root, *(getattr(root, "aliases", ()) if is_transitive else ())):
            if each is not self and not any(each is known for known in self.aliases):
                self.aliases += (each,)
                if isinstance(each, ArrayMemory):
                    each.aliases += (self,)

    def spoil(self) -> None:
        """Make any later use of the array's value a failure to trace."""
        self.reset(self._node, _refuse_alias)

    @property
    def is_spoiled(self) -> bool:
        return self.pending is _refuse_alias

    def state(self) -> ArrayState:
        return self._node, self.pending, self._version

    def reset(
        self, node: Node, pending: Callable[[], Node] | None = None, version: int | None = None
    ) -> None:
        """Set the value in all lanes, to undo or to merge the writes of a stretch of the trace."""
        self._node, self.pending = node, pending
        self._version = next(graph.serials) if version is None else version

    @property
    def shape(self) -> Shape:
        return self._node.shape

    @property
    def dtype(self) -> np.dtype:
        return self._node.dtype

    @property
    def ndim(self) -> int:
        return self._node.ndim

    @property
    def size(self) -> int:
        return self._node.size
