"""Running a routine that calls Python, as one kernel up to each call and one after the last."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backends.protocol import Backend, Kernel, LaneArray
from ..trace.graph import BOOL, FLOAT64, Node
from ..trace.routine import Routine, Store, load
from .job import Job


def calls_python(routine: Routine) -> bool:
    return any(node.op == "call" for node in routine.nodes)


def compile_routine(job: Job, routine: Routine) -> Kernel:
    if not calls_python(routine):
        return job.backend.compile(routine)
    # A model has told the job already; a distribution's function has not.
    if job.route != "python":
        job.took_route("python")
        obstacle = next(node.attr.obstacle for node in routine.nodes if node.op == "call")
        job.warn(f"draws go through plain Python, which is far slower than a kernel: {obstacle}")
    return _StagedKernel(job.backend, routine)


class _StagedKernel:
    """Each kernel starts from the beginning, which costs nothing beside a call into Python."""

    def __init__(self, backend: Backend, routine: Routine) -> None:
        self._backend = backend
        self._stages: list[tuple[Kernel, Node]] = []
        copies: dict[Node, Node] = {}
        for node in routine.nodes:
            copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
            if node.op == "call":
                assert node.region is None, "a call inside a loop cannot be staged"
                point, is_needed = copies[node].inputs
                stores = [Store("points", 0, point), Store("needed", 0, is_needed)]
                copies[node] = load(f"results{len(self._stages)}", 0, node.shape, FLOAT64).node
                self._stages.append((backend.compile(Routine(routine.name, stores)), node))
        stores = [store._replace(node=copies[store.node]) for store in routine.stores]
        self._last = backend.compile(Routine(routine.name, stores))

    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        backend, arrays = self._backend, dict(arrays)
        for number, (kernel, call) in enumerate(self._stages):
            point = call.inputs[0]
            outputs = {
                "points": backend.empty(point.size, lanes, FLOAT64),
                "needed": backend.empty(1, lanes, BOOL),
            }
            kernel.launch(lanes, arrays | outputs, parameters)
            points, is_needed = (backend.download(array) for array in outputs.values())
            values = call.attr(points.T.reshape(lanes, *point.shape), is_needed[0])
            arrays[f"results{number}"] = backend.upload(np.reshape(values, (lanes, -1)).T)
        self._last.launch(lanes, arrays, parameters)
