"""Every back end follows this protocol, and packs a kernel's arguments in the same way.

Philox4x32-10 is from Salmon et al. (2011), "Parallel random numbers: as easy as 1, 2, 3", SC11.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..compiler.frontend.external import External
from ..compiler.ir.graph import Node
from ..compiler.ir.routine import Routine
from . import profiling
from .numba_link import Linked

# A back end's own two-dimensional array, with a column for each lane. Slicing it gives a view.
LaneArray = Any
# Calling this waits for a copy to the host that is under way, and completes it.
Arrival = Callable[[], None]
_LINE_PAIR = 128


class BackendUnavailable(ValueError):
    """A back end cannot run on this machine. The message says why."""


class UnsuitableBackend(BackendUnavailable):
    """A back end works, but cannot run this call. The message says why."""


class DeviceOutOfMemory(MemoryError):
    """A GPU has too little memory for this call."""


def note_stopped_lane(interrupt: KeyboardInterrupt, lane: int) -> None:
    """Say that Ctrl-C found this lane of the launch in a loop. The first to say so is kept."""
    vars(interrupt).setdefault("stopped_lane", lane)


def stopped_lane(interrupt: KeyboardInterrupt) -> int | None:
    """Return that lane, once, since an enclosing launch has other lanes."""
    return vars(interrupt).pop("stopped_lane", None)


class CompiledKernel(Protocol):
    def launch(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> None:
        """Run the routine in this many lanes. A GPU may still be at it when this returns.

        Launches and copies take effect in order. What a lane computes does not depend on the other
        lanes in its launch.
        """


class Backend(Protocol):
    name: str

    @property
    def description(self) -> str:
        """Return the hardware and compiler, in one line."""

    @property
    def busy_lanes(self) -> int:
        """With fewer lanes than this in a launch, some of the hardware stands idle."""

    @property
    def fewest_lanes(self) -> int:
        """A launch of fewer lanes than this takes just as long."""

    @property
    def has_slow_doubles(self) -> bool:
        """Return whether float64 arithmetic is many times slower than float32."""

    def compile(self, routine: Routine) -> CompiledKernel: ...

    def wait(self) -> None:
        """Return once every launch so far has finished."""

    def link(self, external: External) -> Linked:
        """Compile a function for kernels to call, or raise CannotLink."""

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> LaneArray: ...

    def upload(self, host: np.ndarray) -> LaneArray: ...

    def download(self, array: LaneArray) -> np.ndarray:
        """Return a copy of an array, or of some whole rows of one."""

    def stage(self, host: np.ndarray) -> LaneArray:
        """Return where kernels should write what is bound for this host array."""

    def deliver(self, staged: LaneArray, host: np.ndarray) -> Arrival | None:
        """Send what was staged to the host array, and return None if it is there already."""


def host_array(rows: int, lanes: int, dtype: np.dtype) -> np.ndarray:
    """Return a lane array that vectors load quickly, at the cost of a gap after each long row."""
    pitch = lanes * dtype.itemsize
    if pitch >= 16 * _LINE_PAIR:
        # Rows a power of two apart would all compete for one set of the cache.
        pitch = (-(-pitch // _LINE_PAIR) | 1) * _LINE_PAIR
    memory = np.zeros(rows * pitch + _LINE_PAIR, np.uint8)
    start = -memory.ctypes.data % _LINE_PAIR
    return np.ndarray((rows, lanes), dtype, memory.data, start, (pitch, dtype.itemsize))


class HostMemory:
    """This is the memory half of the protocol, for back ends whose arrays are NumPy's."""

    has_slow_doubles = False

    def wait(self) -> None:
        """A launch on the host returns only when it has finished."""

    def empty(self, rows: int, lanes: int, dtype: np.dtype) -> np.ndarray:
        return host_array(rows, lanes, dtype)

    def upload(self, host: np.ndarray) -> np.ndarray:
        array = host_array(host.shape[0], host.shape[1], host.dtype)
        array[...] = host
        profiling.note_copy(host.nbytes)
        return array

    def download(self, array: np.ndarray) -> np.ndarray:
        profiling.note_copy(array.nbytes)
        return array.copy()

    def stage(self, host: np.ndarray) -> np.ndarray:
        return host

    def deliver(self, staged: np.ndarray, host: np.ndarray) -> None:
        """Kernels have written to the host array itself."""


def layout(arguments: Sequence[Node]) -> tuple[dict[Node, int], int]:
    """Return each argument's offset, and the total size, in bytes.

    The widest types go first, so this is also how a C struct with fields in this order lies.
    """
    offsets, end = {}, 0
    for node in sorted(arguments, key=lambda node: -node.dtype.itemsize):
        if node.size:
            offsets[node] = end
            end += node.size * node.dtype.itemsize
    return offsets, max(8, -(-end // 8) * 8)


class ArgumentBlock:
    """This holds the values of some constants and parameters, side by side."""

    def __init__(self, arguments: Sequence[Node], by_column: Container[Node] = ()) -> None:
        offsets, size = layout(arguments)
        self.words = np.zeros(size // 8, np.uint64)
        self._parameters = []
        # These are the runs of words in which parameters lie side by side.
        self.parameter_words: list[slice] = []
        for node, offset in offsets.items():
            order: Any = "F" if node in by_column else "C"
            field = np.ndarray(node.shape, node.dtype, self.words.data, offset, order=order)
            if node.op == "constant":
                field[...] = node.value
            else:
                self._parameters.append((node.attr, field))
                runs, start = self.parameter_words, offset // 8
                start = runs.pop().start if runs and runs[-1].stop >= start else start
                runs.append(slice(start, -(-(offset + field.nbytes) // 8)))

    def update(self, parameters: Mapping[str, Any]) -> None:
        for name, field in self._parameters:
            field[...] = parameters[name]


def describe_arrays(
    names: Sequence[str], arrays: Mapping[str, LaneArray], address: Callable[[LaneArray], int]
) -> np.ndarray:
    """Return three words for each lane array: its address, its row stride and its columns."""
    bound = [arrays[name] for name in names]
    rows = [(address(a), a.strides[0] // a.itemsize, a.shape[1]) for a in bound]
    return np.array(rows, np.uint64)


MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10


def round_keys(key: np.ndarray) -> np.ndarray:
    """Return two words for each round. As kernel arguments they cost a kernel no arithmetic."""
    return (key + np.outer(np.arange(ROUNDS), _KEY_STEPS)).astype(np.uint32).ravel()
