"""A routine that calls Python runs as one kernel up to each call, and one after the last."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .. import backends
from ..backends.numba_link import CannotLink
from ..backends.protocol import Backend, CompiledKernel, LaneArray
from ..compiler import BOOL, FLOAT64
from ..compiler.frontend.tracer import as_node
from ..compiler.ir.graph import Node, Store
from ..compiler.ir.routine import Routine, load
from .context import RunContext
from .endless_loops import StoppableKernel


def calls_python(routine: Routine) -> bool:
    return any(node.op == "call" for node in routine.nodes)


class PortableKernel:
    """This kernel can be sent to a worker, which compiles it again."""

    def __init__(self, context: RunContext, routine: Routine) -> None:
        self._context, self._routine = context, routine
        self.launch = _kernel(context, routine).launch

    def __reduce__(self) -> tuple:
        return _linked_again, (self._context, self._routine)


def compile_routine(context: RunContext, routine: Routine) -> CompiledKernel:
    return PortableKernel(context, routine)


def _linked_again(context: RunContext, routine: Routine) -> PortableKernel:
    """The routine is the worker's own copy, and has come without its users' compiled code."""
    for node in routine.nodes:
        if node.op == "linked_call" and node.attr.code is None:
            try:
                node.attr = context.backend.link(node.attr.external)
            except CannotLink as failure:
                raise ValueError(
                    f"a worker cannot compile the model ({failure}); set GPUSIM_ROUTE=python"
                ) from failure
            node.inputs[-len(node.attr.arguments)].value = node.attr.arguments[0].value
    return PortableKernel(context, routine)


def _kernel(context: RunContext, routine: Routine) -> CompiledKernel:
    if not calls_python(routine):
        return StoppableKernel(context.backend, routine)
    # A model has told the context already; a distribution's function has not.
    if context.route != "python":
        context.took_route("python")
        failure_reason = next(
            node.attr.failure_reason for node in routine.nodes if node.op == "call"
        )
        text = f"draws go through plain Python, which is far slower than a kernel: {failure_reason}"
        context.warn("plain_python", text)
    if any(node.op == "call" and node.region is not None for node in routine.nodes):
        return _HostKernel(context.backend, routine)
    return _PartitionedKernel(context.backend, routine)


class _HostKernel:
    """A loop cannot be cut at a call inside it, so NumPy runs the routine beside the Python.

    Kernels of the back end copy its lane arrays out and in.
    """

    def __init__(self, backend: Backend, routine: Routine) -> None:
        self._backend, self._kernel = backend, backends.reference().compile(routine)
        loads = [
            Store(node.attr[0], node.attr[1], node) for node in routine.nodes if node.op == "load"
        ]
        self._read, self._written = _extents(loads), _extents(routine.stores)
        copies = [each._replace(array=f"host_{each.array}") for each in loads]
        self._fetch = backend.compile(Routine(routine.name, copies))
        stores = []
        for each in routine.stores:
            loaded = load(f"host_{each.array}", each.first_row, each.node.shape, each.node.dtype)
            stores.append(each._replace(node=as_node(loaded)))
        self._deliver = backend.compile(Routine(routine.name, stores))

    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        backend = self._backend
        copies = {f"host_{k}": backend.empty(n, lanes, t) for k, (n, t) in self._read.items()}
        if copies:
            self._fetch.launch(lanes, {**arrays, **copies}, {})
        host = {name: backend.download(copies[f"host_{name}"]) for name in self._read}
        host |= {name: np.zeros((n, lanes), t) for name, (n, t) in self._written.items()}
        self._kernel.launch(lanes, host, parameters)
        copies = {f"host_{name}": backend.upload(host[name]) for name in self._written}
        self._deliver.launch(lanes, {**arrays, **copies}, {})


def _extents(parts: Iterable[Store]) -> dict[str, tuple[int, np.dtype]]:
    """Return the rows and the type of each lane array that these lie in."""
    ordered = sorted(parts, key=lambda part: part.first_row + part.node.size)
    return {part.array: (part.first_row + part.node.size, part.node.dtype) for part in ordered}


class _PartitionedKernel:
    """Each kernel starts from the beginning, which costs nothing beside a call into Python."""

    def __init__(self, backend: Backend, routine: Routine) -> None:
        self._backend = backend
        self._stages: list[tuple[CompiledKernel, Node]] = []
        copies: dict[Node, Node] = {}
        for node in routine.nodes:
            copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
            if node.op == "call":
                point, is_needed = copies[node].inputs
                stores = [Store("points", 0, point), Store("needed", 0, is_needed)]
                copies[node] = as_node(load(f"results{len(self._stages)}", 0, node.shape, FLOAT64))
                self._stages.append((backend.compile(Routine(routine.name, stores)), node))
        stores = [store._replace(node=copies[store.node]) for store in routine.stores]
        self._last = backend.compile(Routine(routine.name, stores))

    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        backend, arrays = self._backend, dict(arrays)
        for number, (kernel, call) in enumerate(self._stages):
            point = call.inputs[0]
            arguments = backend.empty(point.size, lanes, FLOAT64)
            outputs = {"points": arguments, "needed": backend.empty(1, lanes, BOOL)}
            kernel.launch(lanes, arrays | outputs, parameters)
            points, is_needed = (backend.download(array) for array in outputs.values())
            values = call.attr(points.T.reshape(lanes, *point.shape), is_needed[0])
            arrays[f"results{number}"] = backend.upload(np.reshape(values, (lanes, -1)).T)
        self._last.launch(lanes, arrays, parameters)
