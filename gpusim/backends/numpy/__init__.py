"""The `numpy` back end: evaluates the graph with an axis for the lanes, and compiles nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...trace.external import External
from ...trace.routine import Routine
from ..cache import dump
from ..linking import CannotLink, Linked
from ..protocol import HostMemory
from .evaluate import Evaluator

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
