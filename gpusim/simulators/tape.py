"""A kernel's draws are recorded on a tape, and played to the user's own function.

That is how a trace is checked against the function, and how a sample that failed comes to raise
the function's own exception. Only a kernel that is asked for the tape computes it.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import FLOAT64, INT64, Array, LazyVector, holds_tracer

# A kernel records this many numbers at a time, from the place that this parameter gives.
WINDOW, WINDOW_START = 4096, "window_start"
_AGREEMENT = 1e-6


def checksum(name: str, args: tuple, options: dict[str, Any]) -> Any:
    """Return a number that shows the method and its arguments, or NaN if it cannot."""
    total: Any = zlib.crc32(name.encode()) / 2**32
    for value in (*args, *options.values()):
        if type(value) in (float, int, np.float64, np.int64):
            total = total + value
        elif isinstance(value, LazyVector):
            return math.nan
        elif holds_tracer(value) or isinstance(value, list | tuple | np.ndarray | np.number):
            numbers = compiler.as_tracer(value) if holds_tracer(value) else np.asarray(value)
            if numbers.size:
                # The mean does not change where SciPy has broadcast the parameter.
                total = total + np.mean(numbers.astype(FLOAT64))
    return total


class Tape:
    """Each call of a method leaves its checksum, and then its draws."""

    @staticmethod
    def blank() -> list[Array]:
        """Return the length so far, and the window with a place at each end for all the rest."""
        zero = compiler.literal(0, FLOAT64)
        return [compiler.literal([0], INT64), np.broadcast_to(zero, (WINDOW + 2,))]

    def __init__(self, length: Array, window: Array) -> None:
        self._length, self._window = length, window
        self._start = compiler.parameter(WINDOW_START, (), INT64)

    def _places(self, offsets: Any) -> Array:
        return np.clip(self._length[0] - self._start + 1 + offsets, 0, WINDOW + 1)

    def _append(self, values: Array) -> None:
        self._window[self._places(np.arange(values.size))] = values.ravel().astype(FLOAT64)
        self._length += values.size

    def write(self, checksum: Any, draws: Array) -> None:
        with compiler.ignoring_failures():
            self._append(compiler.as_tracer(checksum))
            if isinstance(draws, LazyVector):
                self._append_lazily(draws)
            else:
                self._append(draws)

    def _append_lazily(self, draws: LazyVector) -> None:
        def append(state: tuple[Array, Array]) -> tuple[Array, Array]:
            position, window = state[0], state[1].copy()
            window[self._places(position)] = draws[position]
            return position + 1, window

        first = np.maximum(self._start - self._length[0], 0)
        end = np.minimum(draws.size, first + WINDOW)
        end = np.where(compiler.is_reached_here(), end, 0)
        start = first, self._window.copy()
        window = compiler.masked_loop(lambda state: state[0] < end, append, start)[1]
        self._window[...] = window
        self._length += draws.size


class OffTheTape(BaseException):
    """The function asks for other draws than the kernel made. No `except Exception` may hide it."""


class EnoughChecked(BaseException):
    """The function has agreed with the kernel for as many draws as were to be checked."""


class ReplayedGenerator(np.random.Generator):
    """This gives the draws of a tape. NumPy still checks each call, and sets its result's type."""

    def __init__(self, window_at: Callable[[int], np.ndarray], length: int, most: float) -> None:
        """`window_at` gives the window that starts at a place. After `most` numbers it stops."""
        super().__init__(np.random.PCG64(0))
        self._real = np.random.default_rng(0)
        self._window_at, self._length, self._most = window_at, length, most
        self._unread: list[float] = []
        self.position = 0
        # Each call's method and result, for a message.
        self.calls: list[tuple[str, Any]] = []

    def _read(self, count: int) -> list[float]:
        if self.position + count > self._length:
            raise OffTheTape
        while len(self._unread) < count:
            fresh = self._window_at(self.position + len(self._unread))[::-1].tolist()
            self._unread = fresh + self._unread
        self.position += count
        return [self._unread.pop() for _ in range(count)]

    def _replayed(self, name: str, args: tuple, options: dict[str, Any], like: Any) -> Any:
        """Return the next call's draws, in the shape and type of NumPy's own."""
        if self.position > self._most:
            raise EnoughChecked
        recorded, *numbers = self._read(1 + getattr(like, "size", 1))
        own = checksum(name, args, options)
        if abs(recorded - own) > _AGREEMENT * (1 + abs(own)):
            raise OffTheTape
        is_array = isinstance(like, np.ndarray)
        result = (
            np.array(numbers, like.dtype).reshape(like.shape) if is_array else type(like)(*numbers)
        )
        self.calls.append((name, result.copy() if is_array else result))
        return result

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        self._real.choice(a, size, replace, p, axis, shuffle)
        population = np.shape(a)[axis] if np.ndim(a) else a
        like = 0 if size is None else np.empty(size, int)
        indices = self._replayed("choice", (population, size, p), {}, like)
        return np.take(np.asarray(a), indices, axis) if np.ndim(a) else indices

    def _order(self, count: int) -> np.ndarray:
        return self._replayed("permutation", (count,), {}, np.empty(count, int))

    def permutation(self, x: Any, axis: int = 0) -> Any:
        shape = self._real.permutation(x, axis).shape
        order = self._order(shape[axis])
        return np.take(np.asarray(x), order, axis) if np.ndim(x) else order

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, np.ndarray):
            x[...] = self.permutation(x, axis)
        else:
            x[:] = [x[place] for place in self._order(len(x))]


def _replaying(name: str) -> Callable[..., Any]:
    def method(self: ReplayedGenerator, *args: Any, **options: Any) -> Any:
        return self._replayed(name, args, options, getattr(self._real, name)(*args, **options))

    return method


METHODS = [
    name
    for name, member in vars(np.random.Generator).items()
    if not name.startswith("_") and callable(member)
]
for _name in set(METHODS) - vars(ReplayedGenerator).keys():
    setattr(ReplayedGenerator, _name, _replaying(_name))
