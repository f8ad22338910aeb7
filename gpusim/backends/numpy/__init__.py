"""Running a routine's nodes in order, on arrays that have the lanes as their last axis.

That axis has length one in a value that all lanes share.

The `numpy` back end: evaluates the graph with an axis for the lanes, and compiles nothing.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.ir import ops
from ...compiler.ir.graph import INT32, Loop, Node
from ...compiler.ir.routine import Routine
from ..cache import dump
from ..numba_link import CannotLink, Linked
from ..protocol import HostMemory
from .operations import operation

_GIVEN = ("constant", "parameter", "lane", "load")


class Evaluator:
    def __init__(self, routine: Routine) -> None:
        self.routine = routine
        self.given = [node for node in routine.nodes if node.op in _GIVEN]
        computed = [node for node in routine.nodes if node.op not in (*_GIVEN, "counter", "carry")]
        # An array is dropped after its last use, so that NumPy reuses memory that is still in
        # cache.
        last_user = {source: node for node in computed for source in node.inputs}
        kept = {store.node for store in routine.stores}
        kept |= {s for node in computed for s in node.inputs if s.region is not node.region}
        self.steps: dict[Node | None, list] = defaultdict(list)
        for node in computed:
            spent = {s for s in node.inputs if last_user[s] is node and s not in kept}
            if node.op == "loop":
                self.steps[node.region].append((node, None, ()))
            else:
                self.steps[node.region].append((node, operation(node), spent))

    def run(self, lanes: range, arrays: Mapping[str, np.ndarray], parameters: Mapping) -> None:
        _LaneBatch(self, lanes, arrays, parameters).run()


class _LaneBatch:
    def __init__(
        self,
        evaluator: Evaluator,
        lanes: range,
        arrays: Mapping[str, np.ndarray],
        parameters: Mapping,
    ) -> None:
        self._evaluator = evaluator
        self._columns = {name: array[:, lanes.start : lanes.stop] for name, array in arrays.items()}
        # A lone lane is run twice over: NumPy would sum its terms in a different order.
        self._copies = 2 if len(lanes) == 1 else 1
        self._values: dict[Node, Any] = {
            node: self._given(node, lanes, parameters) for node in evaluator.given
        }

    def _given(self, node: Node, lanes: range, parameters: Mapping) -> np.ndarray:
        if node.op == "constant":
            return node.value[..., None]
        if node.op == "parameter":
            return np.asarray(parameters[node.attr], node.dtype)[..., None]
        if node.op == "lane":
            value = np.arange(lanes.start, lanes.stop, dtype=node.dtype)
        else:
            name, row = node.attr
            value = self._columns[name][row : row + node.size].reshape(*node.shape, len(lanes))
        return value if self._copies == 1 else value.repeat(self._copies, axis=-1)

    def run(self) -> None:
        self._run_region(None, np.ones(1, bool))
        for store in self._evaluator.routine.stores:
            self._write(store.array, store.first_row, store.node)

    def _write(self, name: str, first_row: int, node: Node) -> None:
        rows, value = self._columns[name][first_row : first_row + node.size], self._values[node]
        if rows.size:
            rows[...] = value.reshape(node.size, value.shape[-1])[:, : rows.shape[1]]

    def _run_region(self, region: Node | None, running: np.ndarray) -> None:
        values = self._values
        for node, function, spent in self._evaluator.steps[region]:
            if function is None:
                values[node] = self._run_loop(Loop.of(node), running)
            elif node.op in ops.CALLS:
                # A lane that has left a loop holds values that its function must not be given.
                point, is_needed, *rest = (values[source] for source in node.inputs)
                values[node] = function(point, is_needed & running, *rest)
            else:
                values[node] = function(*[values[source] for source in node.inputs])
            for source in spent:
                del values[source]

    def _run_loop(self, loop: Loop, running: np.ndarray) -> list[np.ndarray]:
        values, trip = self._values, 0
        carried = [values[node] for node in loop.initial]
        stacks: list[list[np.ndarray]] = [[] for _ in loop.stacked]
        while True:
            if loop.trips is None:
                running = running & carried[0]
            if not (running.any() if loop.trips is None else trip < values[loop.trips][0]):
                return carried + [np.stack(np.broadcast_arrays(*rows)) for rows in stacks]
            values[loop.counter] = np.array([trip], INT32)
            values.update(zip(loop.carries, carried, strict=True))
            self._run_region(loop.counter, running)
            for each, rows in zip(loop.stacked, stacks, strict=True):
                rows.append(values[each])
            if record := loop.record:
                self._write(record.array, values[record.entry][0] * record.value.size, record.value)
            updated = [values[node] for node in loop.updated]
            if loop.trips is None:
                updated = [np.where(running, *pair) for pair in zip(updated, carried, strict=True)]
            carried, trip = updated, trip + 1


# Lanes are evaluated in batches whose arrays stay within the processor's caches.
_MOST_LANES = 4096
_MOST_ELEMENTS = 2**21
# NumPy copies rows that are shorter than its buffer, which only short ones repay.
_BUFFER_ELEMENTS = 1024


class NumpyBackend(HostMemory):
    name = "numpy"
    description = f"NumPy {np.__version__}, one thread"
    busy_lanes = _MOST_LANES
    fewest_lanes = 16

    def compile(self, routine: Routine) -> "NumpyKernel":
        dump(routine)
        return NumpyKernel(routine)

    def link(self, external: External) -> Linked:
        raise CannotLink("the numpy back end compiles nothing")


class NumpyKernel:
    def __init__(self, routine: Routine) -> None:
        self._evaluator = Evaluator(routine)
        largest = max((node.size for node in routine.nodes if node.op != "constant"), default=1)
        self._batch = min(_MOST_LANES, max(2, _MOST_ELEMENTS // max(largest, 1)))
        # Once it has freed so large a block, glibc keeps that much from one batch for the next.
        np.empty(_MOST_ELEMENTS)

    def launch(
        self, lanes: int, arrays: Mapping[str, np.ndarray], parameters: Mapping[str, Any]
    ) -> None:
        with np.errstate(all="ignore"):
            np.setbufsize(_BUFFER_ELEMENTS)
            for first in range(0, lanes, self._batch):
                self._evaluator.run(
                    range(first, min(first + self._batch, lanes)), arrays, parameters
                )
