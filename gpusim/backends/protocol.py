"""What a back end provides."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ..trace.external import External
from ..trace.routine import Routine
from .linking import Linked

# A back end's own two-dimensional array, with a column for each lane. Slicing it gives a view.
LaneArray = Any
_LINE_PAIR = 128


class BackendUnavailable(ValueError):
    """A back end cannot run on this machine. The message says why."""


class Kernel(Protocol):
    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        """Run the routine in this many lanes, and return once it has finished.

        What a lane computes does not depend on the other lanes in its launch.
        """


class Backend(Protocol):
    name: str

    @property
    def description(self) -> str:
        """The hardware and compiler, in one line."""

    @property
    def busy_lanes(self) -> int:
        """With fewer lanes than this in a launch, some of the hardware stands idle."""

    @property
    def fewest_lanes(self) -> int:
        """A launch of fewer lanes than this takes just as long."""

    def compile(self, routine: Routine) -> Kernel: ...

    def link(self, external: External) -> Linked:
        """Compile a function for kernels to call, or raise CannotLink."""

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> LaneArray: ...

    def upload(self, host: np.ndarray) -> LaneArray: ...

    def download(self, array: LaneArray) -> np.ndarray:
        """A copy of an array, or of some whole rows of one."""

    def stage(self, host: np.ndarray) -> LaneArray:
        """Where kernels should write what is bound for this host array."""

    def deliver(self, staged: LaneArray, host: np.ndarray) -> None:
        """Complete what `stage` began."""


def host_array(rows: int, lanes: int, dtype: np.dtype) -> np.ndarray:
    """A lane array that vectors load quickly, at the cost of a gap after each long row."""
    pitch = lanes * dtype.itemsize
    if pitch >= 16 * _LINE_PAIR:
        # Rows a power of two apart would all compete for one set of the cache.
        pitch = (-(-pitch // _LINE_PAIR) | 1) * _LINE_PAIR
    memory = np.zeros(rows * pitch + _LINE_PAIR, np.uint8)
    start = -memory.ctypes.data % _LINE_PAIR
    return np.ndarray((rows, lanes), dtype, memory.data, start, (pitch, dtype.itemsize))


class HostMemory:
    """The memory half of the protocol, for back ends whose arrays are NumPy's."""

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> np.ndarray:
        return host_array(rows, lanes, dtype)

    def upload(self, host: np.ndarray) -> np.ndarray:
        array = host_array(host.shape[0], host.shape[1], host.dtype)
        array[...] = host
        return array

    def download(self, array: np.ndarray) -> np.ndarray:
        return array.copy()

    def stage(self, host: np.ndarray) -> np.ndarray:
        return host

    def deliver(self, staged: np.ndarray, host: np.ndarray) -> None:
        """Kernels have written to the host array itself."""
