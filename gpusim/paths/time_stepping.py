"""The time loop is written once for every process, and for two paths that share their noise.

It stacks the path. Loop fusion then removes the stack from kernels that only reduce it.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..compiler import INT32, UNROLLED, Array, Shape, Tree
from ..engine import checks
from ..engine.random import LARGEST_NORMAL, Stream, normal_rows
from ..engine.storage.identity import RecordsArguments

# This is the noise of a start that is not random.
NO_NOISE = np.empty(0)


class Dynamics(RecordsArguments, abc.ABC):
    """Each step moves a state by some independent standard normal draws, which are its noise."""

    # Of a path's value at one time.
    shape: Shape
    _noise_count: int
    # The normal draws that a path takes once, at its start.
    _start_count = 0
    # Whether `_step` is discontinuous in its noise.
    _has_jumps = False
    # Whether two steps are exactly one of twice the size, which the sum of their noise cannot give.
    _is_own_coarse_path = False

    @abc.abstractmethod
    def _coefficients(self, dt: np.ndarray) -> Tree:
        """Return what depends only on a step's size, with a row for each, on the host."""

    @abc.abstractmethod
    def _start(self, noise: Array, dtype: np.dtype) -> Tree: ...

    @abc.abstractmethod
    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        """Step from time `t`. What is not finite must stay so, as only the last is checked."""

    def _value(self, state: Tree) -> Array:
        return state

    @property
    def _has_density(self) -> bool:
        """Return whether a step is one to one in its noise, so that it has the next two methods."""
        return False

    def _noise_between(self, old: Tree, new: Tree, row: Tree) -> Array:
        """Return the noise with which a step goes from one state to another."""
        raise NotImplementedError

    def _log_volumes(self, dt: np.ndarray) -> np.ndarray:
        """Return a row for each step, whose sum is the log of its Jacobian by its noise.

        A term that depends only on the new state is left out.
        """
        raise NotImplementedError

    def _within(self, dt: float, noise: float) -> "Dynamics":
        """Return the same dynamics, perhaps by a quicker formula that holds up to these sizes."""
        return self

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    @property
    def _reversion(self) -> float:
        """Return the fastest rate at which it forgets where it was, near its start."""
        return float(np.max(getattr(self, "kappa", 0.0)))

    @property
    def _trends(self) -> np.ndarray:
        """Return 1 or -1 for each element that is a running maximum or minimum, and else 0."""
        return np.zeros(self._size)

    @property
    def _must_be_finite(self) -> np.ndarray:
        """Return a flag for each element of a flattened value."""
        return np.ones(self._size, bool)


# One launch takes a whole path, and must stay short.
MOST_STEPS = 2**22


def checked_times(name: str, value: Any) -> np.ndarray:
    times = checks.finite_array(name, value)
    if times.ndim != 1:
        raise ValueError(
            f"{name} must be a list of times, such as np.linspace(0, 1, 101) or [1.0], and has "
            f"shape {times.shape}"
        )
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        at = int(wrong[0])
        raise ValueError(
            f"{name} must increase, and entry {at + 1} is {times[at + 1]:g}, after {times[at]:g}; "
            "np.unique sorts times and drops repeats"
        )
    if times[0] < 0:
        raise ValueError(f"{name} must not be negative, since a path starts at time 0")
    return times


class TimeGrid(NamedTuple):
    times: np.ndarray
    # The equal steps from each time to the next.
    substeps: int = 1

    @classmethod
    def of(cls, times: Any, substeps: Any = 1) -> "TimeGrid":
        grid = cls(checked_times("times", times), checks.count("substeps", substeps))
        if not grid.intervals:
            raise ValueError("times must go beyond 0, where a path starts")
        if grid.steps > MOST_STEPS:
            raise ValueError(
                f"times and substeps give {grid.steps:,} steps, and a path can have {MOST_STEPS:,}"
            )
        return grid

    @property
    def shows_start(self) -> bool:
        return bool(self.times[0] == 0)

    @property
    def intervals(self) -> int:
        return len(self.times) - self.shows_start

    @property
    def steps(self) -> int:
        return self.intervals * self.substeps

    @property
    def edges(self) -> np.ndarray:
        """Return the times, with 0."""
        return self.times if self.shows_start else np.append(0.0, self.times)

    @property
    def step_sizes(self) -> np.ndarray:
        """Return the size of the steps in each interval."""
        return np.diff(self.edges) / self.substeps

    def with_more_steps(self, factor: int) -> "TimeGrid":
        return self._replace(substeps=self.substeps * factor)

    def with_more_times(self, factor: int) -> "TimeGrid":
        places = np.arange(not self.shows_start, self.intervals * factor + 1) / factor
        return self._replace(times=np.interp(places, np.arange(self.intervals + 1), self.edges))


# In float64 this many normal draws use up three Philox blocks exactly.
_NORMALS_WITHOUT_WASTE = 8


def _coefficients_by_interval(
    dynamics: Dynamics, grid: TimeGrid, dtype: np.dtype
) -> Callable[[Array], Tree]:
    """Return the function from an interval to its start, its steps' size and their coefficients."""
    on_host = (grid.edges[:-1], grid.step_sizes, dynamics._coefficients(grid.step_sizes))
    tables = compiler.map_leaves(lambda table: compiler.traced_as(table, dtype), on_host)
    return lambda interval: compiler.map_leaves(
        lambda table: compiler.rows_at(table, interval, dtype), tables
    )


# A path that lasts so many times its memory has many separate chances of an extreme.
_MANY_MEMORIES = 4


class IntervalSteps:
    """These are the `PathSteps` of dynamics on a grid. Each goes from one time to the next."""

    def __init__(self, dynamics: Dynamics, grid: TimeGrid) -> None:
        self._dynamics, self._grid = dynamics, grid
        self.count, self.shows_start, self.trends = (
            grid.intervals,
            grid.shows_start,
            dynamics._trends,
        )

    @property
    def has_many_chances(self) -> bool:
        return bool(self._dynamics._reversion * self._grid.times[-1] >= _MANY_MEMORIES)

    def start(self, stream: Stream) -> Tree:
        count = self._dynamics._start_count
        return self._dynamics._start(stream.normal((count,)) if count else NO_NOISE, stream.dtype)

    def advance(self, state: Tree, interval: Array, stream: Stream) -> Tree:
        dynamics = self._dynamics
        begin, size, row = _coefficients_by_interval(dynamics, self._grid, stream.dtype)(interval)

        def step(inner: Stream, number: Any, state: Tree) -> tuple[Tree, None]:
            t = begin + size * compiler.traced_as(number, stream.dtype)
            return dynamics._step(state, t, row, inner.normal((dynamics._noise_count,))), None

        if self._grid.substeps == 1:
            return step(stream, 0, state)[0]
        return stream.stacking_loop(self._grid.substeps, step, state)[0]

    def value(self, state: Tree) -> Array:
        return self._dynamics._value(state)

    def is_sound(self, value: Array) -> Array:
        return np.isfinite(value.ravel()[np.flatnonzero(self._dynamics._must_be_finite)]).all()


class TimeLoop:
    """Steps are taken in groups of straight-line code, each of which draws its noise at once."""

    def __init__(self, dynamics: Dynamics, grid: TimeGrid) -> None:
        self._dynamics, self._grid = dynamics, grid
        noises, substeps, count = dynamics._noise_count, grid.substeps, len(grid.times)
        ideal = _NORMALS_WITHOUT_WASTE // math.gcd(_NORMALS_WITHOUT_WASTE, noises)
        most = max(1, min(ideal, UNROLLED // max(noises, dynamics._size)))
        # A group holds several intervals, or else an inner loop takes an interval's groups.
        self._is_nested = substeps > most
        self._trips = -(-count // max(1, most // substeps))
        self._rows = -(-count // self._trips)
        if self._is_nested:
            self._group = next(size for size in range(most, 0, -1) if substeps % size == 0)
        else:
            self._group = self._rows * substeps

    def drawn(self, stream: Stream) -> Array:
        """Return a path whose noise is made as it goes."""
        dynamics = self._dynamics._within(self._grid.step_sizes.max(), LARGEST_NORMAL)
        start = stream.normal((dynamics._start_count,)) if dynamics._start_count else NO_NOISE
        groups = self._trips * self._rows * self._grid.substeps // self._group
        noise = normal_rows(stream, groups, (self._group, dynamics._noise_count))
        return self._path(dynamics, start, noise, stream.dtype)

    def driven(self, start: Array, noise: Array) -> Array:
        """Return the path for this noise, which has a row for each step."""
        offsets: Array = compiler.literal(np.arange(self._group), INT32)

        def noise_of(group: Array) -> Array:
            return compiler.rows_at(noise, group * self._group + offsets, noise.dtype)

        return self._path(self._dynamics, start, noise_of, noise.dtype)

    def _path(
        self, dynamics: Dynamics, start: Array, noise_of: Callable[[Array], Array], dtype: np.dtype
    ) -> Array:
        grid, at_interval = self._grid, _coefficients_by_interval(dynamics, self._grid, dtype)

        def advance(state: Tree, interval: Array, taken: Array | int, noise: Array) -> Tree:
            """Take a step for each row of the noise, after those taken in this interval."""
            begin, size, row = at_interval(interval)
            for number, each in enumerate(noise):
                state = dynamics._step(state, begin + size * (taken + number), row, each)
            return state

        def by_groups(state: Tree, interval: Array) -> Tree:
            groups = compiler.as_tracer(np.array(grid.substeps // self._group, INT32))

            def one(group: Array, state: Tree) -> Tree:
                group = group.astype(INT32)
                noise = noise_of(interval * groups + group)
                return advance(state, interval, (group * self._group).astype(dtype), noise)

            return compiler.counted_loop(groups * (interval < grid.intervals), one, state)

        def body(trip: Array, state: Tree) -> tuple[Tree, Array]:
            trip = trip.astype(INT32)
            values = [dynamics._value(state)]
            if self._is_nested:
                state = by_groups(state, trip)
                values.append(dynamics._value(state))
            else:
                for row, noise in enumerate(np.split(noise_of(trip), self._rows)):
                    state = advance(state, trip * self._rows + row, 0, noise)
                    values.append(dynamics._value(state))
            return state, np.stack(values[:-1] if grid.shows_start else values[1:])

        first = dynamics._start(start, dtype)
        if self._trips == 1:
            # The gradient of a loop takes each step again, and that of plain code need not.
            stack = body(compiler.literal(0, INT32), first)[1]
        else:
            stack = compiler.stacking_loop(compiler.literal(self._trips, INT32), body, first)[1]
        # The last trip may run past the end, where it repeats the last interval.
        return stack.reshape(-1, *dynamics.shape)[: len(grid.times)]


class _Together(Dynamics):
    def __init__(self, inner: Dynamics, values: int, steps: int) -> None:
        self._inner, self.shape = inner, (values, *inner.shape)
        self._noise_count, self._start_count = steps * inner._noise_count, inner._start_count

    @property
    def _must_be_finite(self) -> np.ndarray:
        return np.tile(self._inner._must_be_finite, self.shape[0])


class Mirrored(_Together):
    """This steps a path, and the one whose noise is opposite."""

    def __init__(self, inner: Dynamics) -> None:
        super().__init__(inner, values=2, steps=1)

    def _within(self, dt: float, noise: float) -> Dynamics:
        return Mirrored(self._inner._within(dt, noise))

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._inner._coefficients(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        opposite = -noise
        return self._inner._start(noise, dtype), self._inner._start(opposite, dtype)

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        step = self._inner._step
        return step(state[0], t, row, noise), step(state[1], t, row, -noise)

    def _value(self, state: Tree) -> Array:
        return np.stack([self._inner._value(each) for each in state])


class Halved(_Together):
    """A fine path takes two steps for each step of a coarse one, whose noise is the sum of theirs.

    Its value holds the fine path at the middle and at the end of a step, and then the coarse one.
    """

    def __init__(self, inner: Dynamics) -> None:
        super().__init__(inner, values=3, steps=2)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return dt / 2, self._inner._coefficients(dt / 2), self._inner._coefficients(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        state = self._inner._start(noise, dtype)
        return self._inner._value(state), state, state

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        (_, fine, coarse), (half, fine_row, coarse_row) = state, row
        inner, (first, second) = self._inner, noise.reshape(2, -1)
        middle = inner._step(fine, t, fine_row, first)
        end = inner._step(middle, t + half, fine_row, second)
        if inner._is_own_coarse_path:
            return inner._value(middle), end, end
        whole = inner._step(coarse, t, coarse_row, (first + second) * math.sqrt(0.5))
        return (inner._value(middle), end, whole)

    def _value(self, state: Tree) -> Array:
        return np.stack([state[0], *map(self._inner._value, state[1:])])
