"""Short kernels sum a table's columns on the device, and their results cross in one copy.

The columns are dealt to a fixed number of lanes, whose sums are then added in order. So the bits
depend on neither the threads nor the device's size, and a summary does not grow with the table.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend, CompiledKernel, LaneArray
from ..compiler import FLOAT64, Array, Flag, Tree, counted_loop, masked_loop, routine
from .context import RunContext

# Each sum is begun by this many lanes.
_LOG_PARTS = 7
PARTS = 1 << _LOG_PARTS
_BUFFER_NUMBERS = 2**13


class KernelInputs:
    """A short kernel's function gets this, which gives its parameters by their names."""

    def __init__(self, arrays: tuple, parameters: tuple) -> None:
        self.lane = routine.lane()
        self._arrays = {name: (rows, dtype) for name, rows, dtype in arrays}
        self._parameters = {each[0]: routine.parameter(*each) for each in parameters}

    def __getitem__(self, name: str) -> Array:
        return self._parameters[name]

    def __contains__(self, name: str) -> bool:
        return name in self._parameters or name in self._arrays

    def load(self, name: str, column: Any = None) -> Array:
        """Return all the rows of a lane array, in this column or else in the lane's own."""
        rows, dtype = self._arrays[name]
        return routine.load(name, 0, (rows,), dtype, column)

    def number(self, name: str, column: Any = None) -> Array:
        """Return the first of those rows, in float64."""
        return self.load(name, column)[0].astype(FLOAT64)


# It is defined at the top of a module, and gives the vector that a lane writes.
ShortFunction = Callable[[KernelInputs], Array]


# A function sees only what its key describes, so one trace serves every call.
@functools.lru_cache(maxsize=256)
def _traced(
    function: ShortFunction, arrays: tuple, parameters: tuple
) -> tuple[routine.Routine, int, np.dtype]:
    result = function(KernelInputs(arrays, parameters))
    stores = [routine.store("out", result, result.dtype)]
    return routine.Routine(function.__name__.lstrip("_"), stores, PARTS), result.size, result.dtype


class _SummaryBuffer:
    """Summaries lie side by side here, so that one copy brings all that have not yet crossed."""

    def __init__(self, backend: Backend, size: int) -> None:
        self._backend, self._host = backend, np.empty(size)
        self.array, self.used, self._copied = backend.empty(1, size, FLOAT64), 0, 0

    def read(self, span: slice) -> np.ndarray:
        if span.stop > self._copied:
            new = slice(self._copied, self.used)
            self._host[new], self._copied = self._backend.download(self.array[:, new])[0], self.used
        return self._host[span]


class DeviceSummary(NamedTuple):
    """Later kernels may load `array` without waiting for the host to read it."""

    array: LaneArray
    buffer: _SummaryBuffer
    span: slice

    def read(self) -> np.ndarray:
        """Return it on the host, with a column for each lane."""
        return self.buffer.read(self.span).reshape(self.array.shape)


class ShortKernels:
    """This runs functions of whole tables, each in one launch.

    A function is compiled once for the rows and types of its arrays, and the shapes of its
    parameters. The number of columns is no part of that.
    """

    def __init__(self, context: RunContext) -> None:
        self.context, self.backend = context, context.backend
        self._kernels: dict[tuple, tuple[CompiledKernel, int, np.dtype]] = {}
        self._buffer: _SummaryBuffer | None = None
        # This stands for any small array that a launch is told to ignore.
        self.unused = self.backend.empty(2, 1, FLOAT64)

    def __reduce__(self) -> tuple:
        return ShortKernels, (self.context,)

    def _compiled(
        self, function: ShortFunction, arrays: Mapping[str, LaneArray], values: Mapping[str, Any]
    ) -> tuple[CompiledKernel, int, np.dtype]:
        key = (
            function,
            tuple([(name, each.shape[0], each.dtype) for name, each in arrays.items()]),
            tuple(
                [(name, (a := np.asarray(each)).shape, a.dtype) for name, each in values.items()]
            ),
        )
        if key not in self._kernels:
            traced, rows, dtype = _traced(*key)
            self._kernels[key] = self.backend.compile(traced), rows, dtype
        return self._kernels[key]

    def unbroken(self, rows: int, lanes: int, dtype: np.dtype) -> LaneArray:
        """Return an array with no gaps between its rows, which can therefore be reshaped."""
        return self.backend.empty(1, rows * lanes, dtype).reshape(rows, lanes)

    def table(
        self,
        function: ShortFunction,
        lanes: int,
        arrays: Mapping[str, LaneArray],
        parameters: Mapping[str, Any],
        out: LaneArray | None = None,
    ) -> LaneArray:
        """Return what the lanes give, in `out` or else in an unbroken array."""
        kernel, rows, dtype = self._compiled(function, arrays, parameters)
        out = self.unbroken(rows, lanes, dtype) if out is None else out
        kernel.launch(lanes, {**arrays, "out": out}, parameters)
        return out

    def summary(
        self,
        function: ShortFunction,
        lanes: int,
        arrays: Mapping[str, LaneArray],
        parameters: Mapping[str, Any],
        records: LaneArray | None = None,
    ) -> DeviceSummary:
        """Return what the lanes give, in float64, for the host. A loop may write to `records`."""
        kernel, rows, dtype = self._compiled(function, arrays, parameters)
        assert dtype == FLOAT64
        size, buffer = rows * lanes, self._buffer
        if buffer is None or buffer.used + size > buffer.array.shape[1]:
            self._buffer = buffer = _SummaryBuffer(self.backend, max(_BUFFER_NUMBERS, 4 * size))
        span = slice(buffer.used, buffer.used + size)
        out, buffer.used = buffer.array[:, span].reshape(rows, lanes), span.stop
        written = {"out": out} | ({} if records is None else {"records": records})
        kernel.launch(lanes, {**arrays, **written}, parameters)
        return DeviceSummary(out, buffer, span)

    def totals(self, parts: LaneArray) -> DeviceSummary:
        """Return each row's sum for each group of `PARTS` lanes, as one row in that order."""
        flat = parts.reshape(1, -1)
        return self.summary(_add_parts, flat.shape[1] // PARTS, {"parts": flat}, {})


def _add_parts(given: KernelInputs) -> Array:
    def add(part: Array, total: Array) -> Array:
        return total + given.load("parts", given.lane * PARTS + part)

    return over_parts(add, np.zeros(1))


def over_parts(add: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """Return what `add` makes of the number of each part of a sum in turn."""
    return counted_loop(routine.argument(np.int64(PARTS)), add, start)


def group_of(given: KernelInputs) -> Array:
    """Return which of several sums the lane has a part in."""
    return given.lane >> _LOG_PARTS


def over_columns(
    given: KernelInputs,
    add: Callable[[Array, Flag, Tree], Tree],
    start: Tree,
    is_wanted: Callable[[Array], Array] | None = None,
) -> Tree:
    """Return the lane's part of a sum over the columns, of which there are `given["columns"]`.

    `add` gets a column, whether it exists, and the sum so far. Columns that are not wanted are
    passed over with no further work.
    """
    first, columns = given.lane & (PARTS - 1), given["columns"]
    if is_wanted is None:

        def visit(trip: Array, total: Tree) -> Tree:
            return add(column := first + trip * PARTS, column < columns, total)

        return counted_loop((columns + PARTS - 1) >> _LOG_PARTS, visit, start)

    def next_from(column: Array) -> Array:
        return masked_loop(
            lambda at: (at < columns) & ~is_wanted(at), lambda at: at + PARTS, column
        )

    def take(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return next_from(state[0] + PARTS), add(state[0], True, state[1])

    return masked_loop(lambda state: state[0] < columns, take, (next_from(first), start))[1]
