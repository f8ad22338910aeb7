"""This finds the updates that may overwrite their array, and an order of work that allows it.

An array may be overwritten once everything that reads it is done: Hudak and Bloss (1985), "The
aggregate update problem in functional programming systems", POPL. Elements are computed only when
they are needed, so what is read from the array and wanted later must be stored first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from . import ops
from .graph import UNROLLED, Loop, Node, enclosing_region

_ELEMENT_BY_ELEMENT = (*ops.VIEWS, *ops.ELEMENTWISE, "cast", "bitcast")


class InPlaceUpdates:
    """A writer is an `update`, or a loop that updates one of its carries in place.

    Attributes:
        order: The routine's nodes, with the readers of each array before its writer.
        reused: The pairs of a writer and an array whose memory it takes over.
        overwritten: The carries whose memory some writer takes over.
        stored: For each node that must be stored before an array is overwritten, those arrays.
        writers_before: For each node, the writers that it depends on, as the bits of a number.
    """

    def __init__(self, nodes: Sequence[Node], roots: Sequence[Node]) -> None:
        self.order = list(nodes)
        self.reused: set[tuple[Node, Node]] = set()
        self.overwritten: set[Node] = set()
        self.stored: dict[Node, list[Node]] = defaultdict(list)
        self.writers_before: dict[Node, int] = defaultdict(int)
        if not any(node.op == "update" for node in nodes):
            return
        self._roots = set(roots)
        self._loops = {node.inputs[0]: node for node in nodes if node.op == "loop"}
        self._users: dict[Node, list[Node]] = defaultdict(list)
        self._bits: dict[Node, int] = {}
        for node in nodes:
            for source in _read_by(node):
                self._users[source].append(node)
                self.writers_before[node] |= self.writers_before[source]
            if node.op in ("update", "loop"):
                self._bits[node] = 1 << len(self._bits)
                self.writers_before[node] |= self._bits[node]
        # For each writer that has readers to wait for, all the writers that must then precede it.
        self._waits: dict[int, int] = {}
        self._readers: dict[Node, list[Node]] = defaultdict(list)
        for writer in self._bits:
            for array in self._written_by(writer):
                self._try_to_reuse(writer, array)
        self.order = self._ordered(nodes)

    def _written_by(self, writer: Node) -> list[Node]:
        if writer.op == "update":
            return [writer.inputs[0]]
        loop = Loop.of(writer)
        pairs = zip(loop.carries, loop.initial, strict=True)
        return [start for carry, start in pairs if carry in self.overwritten]

    def _has_own_memory(self, array: Node) -> bool:
        if array.op == "pick" and array.inputs[0].op == "loop":
            carries = Loop.of(array.inputs[0]).carries
            return array.attr < len(carries) and carries[array.attr] in self.overwritten
        return array.op in ("update", "carry")

    def _try_to_reuse(self, writer: Node, array: Node) -> None:
        if array.region is not writer.region or not self._has_own_memory(array):
            return
        if _read_by(writer).count(array) > 1 or array in self._roots:
            return
        users = [self._within(user, array) for user in self._users[array] if user is not writer]
        if not all(self._can_precede(user, writer) for user in users):
            return
        pending = [user for user in users if user is not None]
        readers: dict[Node, None] = {}
        while pending:
            if (node := pending.pop()) in readers:
                continue
            readers[node] = None
            later = [self._within(user, array) for user in self._users[node]]
            is_passed_on = (
                node.op in _ELEMENT_BY_ELEMENT
                and node.size > UNROLLED
                and node not in self._roots
                and all(self._can_precede(user, writer) for user in later)
            )
            if is_passed_on:
                pending += [user for user in later if user is not None]
            else:
                self.stored[node].append(array)
        self._add_wait(writer, list(readers))
        self.reused.add((writer, array))
        if array.op == "carry":
            self.overwritten.add(array)

    def _within(self, user: Node, array: Node) -> Node | None:
        """Return the user, or its loop in the array's region. None is for the end of the trip."""
        while user.region is not array.region:
            if user.region is None or not _encloses(array.region, user.region):
                return None
            user = self._loops[user.region]
        return user

    def _needs(self, node: Node) -> int:
        needed = self.writers_before[node]
        for bit, others in self._waits.items():
            if needed & bit:
                needed |= others
        return needed

    def _can_precede(self, user: Node | None, writer: Node) -> bool:
        return user is not None and not self._needs(user) & self._bits[writer]

    def _add_wait(self, writer: Node, readers: list[Node]) -> None:
        self._readers[writer] += readers
        bit, needed = self._bits[writer], 0
        for reader in readers:
            needed |= self._needs(reader)
        if needed & ~self.writers_before[writer]:
            self._waits[bit] = self._waits.get(bit, 0) | needed
            for other, theirs in self._waits.items():
                if theirs & bit:
                    self._waits[other] |= needed

    def _ordered(self, nodes: Sequence[Node]) -> list[Node]:
        order: list[Node] = []
        seen: set[Node] = set()
        stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(nodes))]
        while stack:
            for source in stack[-1][1]:
                if source not in seen:
                    seen.add(source)
                    stack.append((source, iter((*source.inputs, *self._readers.get(source, ())))))
                    break
            else:
                if (finished := stack.pop()[0]) is not None:
                    order.append(finished)
        return order


def _read_by(node: Node) -> tuple[Node, ...]:
    """Return the inputs whose values it uses. A loop only names its carries."""
    return node.inputs[1 + node.attr[0] :] if node.op == "loop" else node.inputs


def _encloses(outer: Node | None, region: Node | None) -> bool:
    while region is not None and region is not outer:
        region = enclosing_region(region)
    return region is outer
