"""When Ctrl-C stops a kernel inside a loop, the point at which the model was stuck is found here.

A kernel keeps no record of its model's points, and keeping one would slow every run. But a launch
can be repeated bit for bit. So the stuck lane is run again alone, in a copy of the kernel that
reports each point, and the last one to be reported is the answer.
"""

import contextlib
import signal
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backends.numba_link import linked_to_python
from ..backends.protocol import Backend, HostMemory, LaneArray, stopped_lane
from ..compiler import BOOL, FLOAT64, INT64, External, TracedFunction
from ..compiler.frontend.external import Label
from ..compiler.ir import build
from ..compiler.ir.graph import Loop, Node
from ..compiler.ir.routine import Routine
from .monitor import Watchdog

# A launch counts as stuck after so long, and so does a lane that reports no point for so long.
_STUCK_SECONDS = 0.4
_LONGEST_REPLAY_SECONDS = 10.0


def with_marked_point(function: TracedFunction, label: Label) -> TracedFunction:
    """Return the same function, with its point marked if it has a loop that may never end."""
    if not any(node.op == "loop" and Loop.of(node).trips is None for node in function.nodes):
        return function
    point = function.point
    marked = Node("broadcast", (point,), point.shape, point.dtype, label)
    return function.replacing({point: lambda _: marked})


def _label_of(node: Node) -> Label | None:
    """Return the label of the model whose point is this node's first input, if there is one."""
    if node.op == "linked_call":
        return node.attr.external.label
    return node.attr if isinstance(node.attr, Label) else None


class StoppableKernel:
    """This is a compiled routine that adds the model's point to a Ctrl-C which finds it stuck."""

    def __init__(self, backend: Backend, routine: Routine) -> None:
        self._backend, self._routine, self._kernel = backend, routine, backend.compile(routine)

    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        began = time.monotonic()
        try:
            self._kernel.launch(lanes, arrays, parameters)
        except KeyboardInterrupt as interrupt:
            lane, was_long = stopped_lane(interrupt), time.monotonic() - began > _STUCK_SECONDS
            can_replay = isinstance(self._backend, HostMemory) and not hasattr(
                interrupt, "__notes__"
            )
            if lane is not None and was_long and can_replay:
                own = {name: array[:, lane:] for name, array in arrays.items()}
                _Replay(self._backend, self._routine, lane).explain(interrupt, own, parameters)
            raise


class _Replay:
    def __init__(self, backend: Backend, routine: Routine, lane: int) -> None:
        self._backend, self._routine, self._lane = backend, routine, lane
        self._latest: tuple[Label, np.ndarray] | None = None
        self._began = self._reported_at = 0.0

    def explain(
        self, interrupt: KeyboardInterrupt, arrays: Mapping[str, LaneArray], parameters: Mapping
    ) -> None:
        """Add the point as a note. Meanwhile the user's further presses of Ctrl-C are ignored."""
        if not any(map(_label_of, self._routine.nodes)):
            return
        watchdog = Watchdog(lambda: self._is_silent or self._has_taken_too_long)

        def handle(*_: Any) -> None:
            if watchdog.has_pressed:
                raise KeyboardInterrupt

        usual = signal.signal(signal.SIGINT, handle)
        was_stuck = False
        try:
            with contextlib.suppress(KeyboardInterrupt):
                kernel = self._backend.compile(self._reporting_routine())
                self._began = self._reported_at = time.monotonic()
                watchdog.start()
                try:
                    kernel.launch(1, arrays, parameters)
                finally:
                    was_stuck, watchdog.has_pressed = self._is_silent, False
        finally:
            watchdog.dismiss()
            signal.signal(signal.SIGINT, usual)
        if was_stuck and self._latest is not None:
            label, point = self._latest
            label.note_point(interrupt, point)

    @property
    def _is_silent(self) -> bool:
        return time.monotonic() - self._reported_at > _STUCK_SECONDS

    @property
    def _has_taken_too_long(self) -> bool:
        return time.monotonic() - self._began > _LONGEST_REPLAY_SECONDS

    def _reporting_routine(self) -> Routine:
        copies: dict[Node, Node] = {}
        for node in self._routine.nodes:
            inputs = tuple(copies[source] for source in node.inputs)
            if label := _label_of(node):
                is_needed = inputs[1] if len(inputs) > 1 else build.literal(True, BOOL)
                inputs = (self._reported(label, inputs[0], is_needed), *inputs[1:])
            copies[node] = node.with_inputs(inputs)
            if node.op == "lane":
                first = build.constant(self._lane, INT64, literal=False)
                copies[node] = build.elementwise("add", node, first)
        stores = [store._replace(node=copies[store.node]) for store in self._routine.stores]
        return Routine(self._routine.name, stores)

    def _reported(self, label: Label, point: Node, is_needed: Node) -> Node:
        """Return the point plus a zero that is known only once the point has been reported."""

        def report(x: np.ndarray) -> float:
            self._latest, self._reported_at = (label, x.copy()), time.monotonic()
            return 0.0

        linked = linked_to_python(External(report, (), point.shape, (), ""))
        inputs = (build.cast(point, FLOAT64), is_needed, *linked.arguments)
        zero = build.cast(Node("linked_call", inputs, (), FLOAT64, linked), point.dtype)
        return build.elementwise("add", point, build.broadcast(zero, point.shape))
