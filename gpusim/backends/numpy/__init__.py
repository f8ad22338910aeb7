"""The `numpy` back end evaluates the graph node by node, and compiles nothing.

Arrays have the lanes as their last axis, which has length one in a value that all lanes share.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...compiler.frontend.external import External
from ...compiler.frontend.stopwatch import STOPWATCH
from ...compiler.ir import ops
from ...compiler.ir.graph import FLOAT32, FLOAT64, INT32, UINT32, Loop, Node
from ...compiler.ir.routine import Routine
from .. import profiling
from ..cache import dump
from ..numba_link import CannotLink, Linked
from ..protocol import MULTIPLIERS, HostMemory, note_stopped_lane

_WORD, _PRODUCT = np.dtype("<u4"), np.dtype("<u8")


def operation(node: Node) -> Callable[..., Any]:
    """Return the function from the values of a node's inputs to its own."""
    if node.op in _OTHERS:
        return functools.partial(_OTHERS[node.op], node)
    # For floats it is the same, and NumPy has vectorised only this one.
    return np.absolute if node.op == "fabs" else ops.ELEMENTWISE[node.op]


def _fma(node: Node, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    product = a * b
    has_room = product.shape[:-1] == node.shape and product.shape[-1] >= c.shape[-1]
    return np.add(product, c, product if has_room else None)


def _where(
    node: Node, condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray
) -> np.ndarray:
    """Most conditions guard against what seldom happens."""
    if if_true.shape == condition.shape and if_true.ndim > node.ndim and condition.all():
        return if_true
    return np.where(condition, if_true, if_false)


def _philox(node: Node, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each word has room for its product, so every pass is in place and over unbroken memory."""
    shape = np.broadcast_shapes(*{each.shape for each in inputs})
    # With one element to spare, a view that starts a word later has the products' upper halves.
    table = np.zeros((4, math.prod(shape) + 1), _PRODUCT)
    rows = [(row[:-1].reshape(shape), row.view(_WORD)) for row in table]
    for (row, _), words in zip(rows, inputs, strict=False):
        row[...] = words
    for keys in zip(inputs[4::2], inputs[5::2], strict=True):
        for (row, _), multiplier in zip(rows[::2], MULTIPLIERS, strict=True):
            row *= multiplier
        for (row, words), (_, product), key in zip(rows[1::2], rows[2::-2], keys, strict=True):
            np.bitwise_xor(words[:-1], product[1:], words[:-1])
            row ^= key.astype(_PRODUCT)
            row &= 0xFFFFFFFF
        rows.append(rows.pop(0))
    return tuple(row.astype(UINT32) for row, _ in rows)


def _sincospi(node: Node, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # One tangent of the half angle is several times quicker than NumPy's sine and cosine.
    half = np.multiply(x, np.pi / 2, dtype=FLOAT64)
    np.tan(half, half)
    cosine, scale = 1 - half, 1 + half
    cosine *= scale
    np.multiply(half, half, scale)
    scale += 1
    np.reciprocal(scale, scale)
    cosine *= scale
    half *= 2
    half *= scale
    return half.astype(node.dtype, copy=False), cosine.astype(node.dtype, copy=False)


def _slice(node: Node, x: np.ndarray) -> np.ndarray:
    slices = (
        slice(r.start, r.stop if r.stop >= 0 else None, r.step) if r else slice(0)
        for r in node.attr
    )
    return x[tuple(slices)]


def _take(node: Node, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if rows.shape == (1,):
        return table[min(max(int(rows[0]), 0), len(table) - 1)]
    if rows.shape[-1] == 1:
        # Not `take`, which would first copy the whole of a table that is a view.
        return table[np.minimum(np.maximum(rows[..., 0], 0), len(table) - 1)]
    rows = rows.reshape(-1, *[1] * (table.ndim - 2), rows.shape[-1]).clip(0, len(table) - 1)
    return np.take_along_axis(table, rows, axis=0).reshape(*node.shape, rows.shape[-1])


def _load_at(node: Node, column: np.ndarray, array: np.ndarray) -> np.ndarray:
    rows = array[node.attr[1] : node.attr[1] + node.size]
    return rows[:, column.clip(0, rows.shape[1] - 1)].reshape(*node.shape, len(column))


def _concatenate(node: Node, *pieces: np.ndarray) -> np.ndarray:
    lanes = max(piece.shape[-1] for piece in pieces)
    full = [p if p.shape[-1] == lanes else p.repeat(lanes, axis=-1) for p in pieces]
    return np.concatenate(full, node.attr)


def _scatter_add(node: Node, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    lanes = max(values.shape[-1], rows.shape[-1])
    total = np.zeros((*node.shape, lanes), _summing_dtype(node))
    values = np.broadcast_to(values, (*values.shape[:-1], lanes))
    rows = np.broadcast_to(rows.clip(0, len(total) - 1), (len(rows), lanes))
    np.add.at(np.moveaxis(total, -1, 1), (rows, np.arange(lanes)), np.moveaxis(values, -1, 1))
    return total.astype(node.dtype, copy=False)


def _update(
    node: Node,
    array: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    when: np.ndarray,
    *,
    in_place: bool = False,
) -> np.ndarray:
    lanes = max(each.shape[-1] for each in (array, positions, values, when))
    if not in_place or array.shape[-1] != lanes:
        array = np.broadcast_to(array, (*node.shape, lanes)).copy()
    flat, values = array.reshape(node.size, lanes), values.reshape(-1, values.shape[-1])
    rows = np.minimum(np.maximum(positions.reshape(len(values), -1), 0), node.size - 1)
    key = rows[:, 0] if rows.shape[-1] == 1 else (rows, np.arange(lanes))
    if node.attr == "add":
        np.add.at(flat, key, values if when.all() else np.where(when, values, 0))
    else:
        flat[key] = values if when.all() else np.where(when, values, flat[key])
    return array


def _call(
    external: External, point: np.ndarray, is_needed: np.ndarray, *_: np.ndarray
) -> np.ndarray:
    lanes = max(point.shape[-1], is_needed.shape[-1])
    points = np.broadcast_to(np.moveaxis(point, -1, 0), (lanes, *point.shape[:-1]))
    return np.moveaxis(external(points, np.broadcast_to(is_needed, lanes)), 0, -1)


def _lanes_innermost(x: np.ndarray) -> np.ndarray:
    """In this layout NumPy adds each lane's terms in order, however many lanes there are."""
    return x if x.shape[-1] == 1 or x.strides[-1] == x.itemsize else np.ascontiguousarray(x)


def _summing_dtype(node: Node) -> np.dtype:
    return FLOAT64 if node.dtype == FLOAT32 else node.dtype


def _reduce(node: Node, x: np.ndarray) -> np.ndarray:
    op, axes = node.attr
    dtype = _summing_dtype(node) if op == "add" else node.dtype
    return getattr(np, op).reduce(_lanes_innermost(x), axes, dtype).astype(node.dtype, copy=False)


def _matmul(node: Node, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Not BLAS, whose order of summation changes with the number of lanes and threads.
    operands = (_lanes_innermost(x.astype(_summing_dtype(node), copy=False)) for x in (left, right))
    return np.einsum("ik...,kj...->ij...", *operands).astype(node.dtype, copy=False)


_OTHERS: dict[str, Callable[..., Any]] = {
    "load_at": _load_at,
    "cast": lambda node, x: x.astype(node.dtype),
    "bitcast": lambda node, x: x.view(node.dtype),
    "fma": _fma,
    "where": _where,
    "philox": _philox,
    "sincospi": _sincospi,
    "pick": lambda node, results: results[node.attr],
    "reshape": lambda node, x: x.reshape(*node.shape, x.shape[-1]),
    "broadcast": lambda node, x: np.broadcast_to(x, (*node.shape, x.shape[-1])),
    "transpose": lambda node, x: x.transpose(*node.attr, node.ndim),
    "slice": _slice,
    "take": _take,
    "concatenate": _concatenate,
    "reduce": _reduce,
    "accumulate": lambda node, x: getattr(np, node.attr[0]).accumulate(x, node.attr[1], node.dtype),
    "sort": lambda node, x: np.sort(x, axis=-2),
    "argsort": lambda node, x: np.argsort(x, axis=-2, stable=True).astype(node.dtype),
    "matmul": _matmul,
    "scatter_add": _scatter_add,
    "update": _update,
    "call": lambda node, *inputs: _call(node.attr, *inputs),
    "linked_call": lambda node, *inputs: _call(node.attr.external, *inputs),
}


_SOURCES = ("constant", "parameter", "lane", "load", "iota", "empty")


class Evaluator:
    def __init__(self, routine: Routine) -> None:
        self.routine = routine
        self.sources = [node for node in routine.nodes if node.op in _SOURCES]
        self.in_place = routine.in_place
        computed = [n for n in self.in_place.order if n.op not in (*_SOURCES, "counter", "carry")]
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
        self._evaluator, self._lanes, self._arrays = evaluator, lanes, arrays
        # These lanes made the latest trip of a `while`.
        self._looping = np.ones(1, bool)
        self._columns = {name: array[:, lanes.start : lanes.stop] for name, array in arrays.items()}
        # A lone lane is run twice over: NumPy would sum its terms in a different order.
        self._copies = 2 if len(lanes) == 1 else 1
        self._values: dict[Node, Any] = {
            node: self._source_value(node, lanes, parameters) for node in evaluator.sources
        }

    def _source_value(self, node: Node, lanes: range, parameters: Mapping) -> np.ndarray:
        if node.op == "constant":
            return node.value[..., None]
        if node.op == "iota":
            return np.arange(node.size, dtype=node.dtype).reshape(*node.shape, 1)
        if node.op == "empty":
            return np.zeros((*node.shape, 1), node.dtype)
        if node.op == "parameter":
            return np.asarray(parameters[node.attr], node.dtype)[..., None]
        if node.op == "lane":
            value = np.arange(lanes.start, lanes.stop, dtype=node.dtype)
        else:
            name, row = node.attr
            value = self._columns[name][row : row + node.size].reshape(*node.shape, len(lanes))
        return value if self._copies == 1 else value.repeat(self._copies, axis=-1)

    def run(self) -> None:
        try:
            with STOPWATCH:
                self._run_region(None, np.ones(1, bool))
        except KeyboardInterrupt as interrupt:
            note_stopped_lane(interrupt, self._lanes[int(self._looping.argmax())])
            raise
        for store in self._evaluator.routine.stores:
            self._write(store.array, store.first_row, store.node)

    def _write(self, name: str, first_row: int, node: Node) -> None:
        rows, value = self._columns[name][first_row : first_row + node.size], self._values[node]
        if rows.size:
            rows[...] = value.reshape(node.size, value.shape[-1])[:, : rows.shape[1]]

    def _run_region(self, region: Node | None, running: np.ndarray) -> None:
        values, in_place = self._values, self._evaluator.in_place
        for node, function, spent in self._evaluator.steps[region]:
            if function is None:
                values[node] = self._run_loop(node, running)
            elif node.op == "update" and (node, node.inputs[0]) in in_place.reused:
                *operands, when = (values[source] for source in node.inputs)
                values[node] = function(*operands, when & running, in_place=True)
            elif node.op == "load_at":
                values[node] = function(values[node.inputs[0]], self._arrays[node.attr[0]])
            elif node.op in ops.CALLS:
                # A lane that has left a loop holds values that its function must not be given.
                point, is_needed, *rest = (values[source] for source in node.inputs)
                values[node] = function(point, is_needed & running, *rest)
            else:
                values[node] = function(*[values[source] for source in node.inputs])
            if node in in_place.stored:
                values[node] = _apart(
                    values[node], [values[a] for a in in_place.stored[node] if a in values]
                )
            for source in spent:
                del values[source]

    def _run_loop(self, node: Node, running: np.ndarray) -> list[np.ndarray]:
        values, trip, loop, in_place = self._values, 0, Loop.of(node), self._evaluator.in_place
        carried = [values[start] for start in loop.initial]
        overwritten = [i for i, carry in enumerate(loop.carries) if carry in in_place.overwritten]
        for place in overwritten:
            if (node, loop.initial[place]) not in in_place.reused:
                carried[place] = carried[place].copy()
        stacks: list[list[np.ndarray]] = [[] for _ in loop.stacked]
        while True:
            if loop.trips is None:
                running = running & carried[0]
            if not (running.any() if loop.trips is None else trip < values[loop.trips][0]):
                return carried + [np.stack(np.broadcast_arrays(*rows)) for rows in stacks]
            if loop.trips is None:
                self._looping = running
            values[loop.counter] = np.array([trip], INT32)
            values.update(zip(loop.carries, carried, strict=True))
            self._run_region(loop.counter, running)
            for each, rows in zip(loop.stacked, stacks, strict=True):
                rows.append(values[each])
            if record := loop.record:
                self._write(record.array, values[record.entry][0] * record.value.size, record.value)
            updated = [values[each] for each in loop.updated]
            for place, (new, old) in enumerate(zip(updated, carried, strict=True)):
                if new is old:
                    continue
                if loop.trips is None:
                    updated[place] = np.where(running, new, old)
                    if place in overwritten:
                        updated[place] = np.ascontiguousarray(updated[place])
                elif place in overwritten:
                    updated[place] = new.copy()
                elif overwritten:
                    updated[place] = _apart(new, [carried[each] for each in overwritten])
            carried, trip = updated, trip + 1


def _apart(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return the value, or a copy if it is a view of one of these arrays, which will change."""
    if isinstance(value, list | tuple):
        return [_apart(each, arrays) for each in value]
    return value.copy() if any(np.may_share_memory(value, each) for each in arrays) else value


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


class ReferenceBackend(NumpyBackend):
    """This evaluates a graph at a few points for the host, so a profile counts it as the host's."""

    def compile(self, routine: Routine) -> "NumpyKernel":
        dump(routine)
        return NumpyKernel(routine, is_timed=False)

    def upload(self, host: np.ndarray) -> np.ndarray:
        with profiling.on_host():
            return super().upload(host)

    def download(self, array: np.ndarray) -> np.ndarray:
        return array.copy()


class NumpyKernel:
    def __init__(self, routine: Routine, *, is_timed: bool = True) -> None:
        self._evaluator, self._is_timed = Evaluator(routine), is_timed
        largest = max((node.size for node in routine.nodes if node.op != "constant"), default=1)
        self._batch = min(_MOST_LANES, max(2, _MOST_ELEMENTS // max(largest, 1)))
        # Once it has freed so large a block, glibc keeps that much from one batch for the next.
        np.empty(_MOST_ELEMENTS)

    def launch(
        self, lanes: int, arrays: Mapping[str, np.ndarray], parameters: Mapping[str, Any]
    ) -> None:
        name = self._evaluator.routine.name
        timing = profiling.launching(name, lanes) if self._is_timed else profiling.on_host()
        with np.errstate(all="ignore"), timing:
            np.setbufsize(_BUFFER_ELEMENTS)
            for first in range(0, lanes, self._batch):
                batch = range(first, min(first + self._batch, lanes))
                self._evaluator.run(batch, arrays, parameters)
