"""A move proposes a new state, which is a flat vector of floats. It needs no detailed balance.

In a box, half of the moves change one coordinate, by any length from the start's own reach up to
the box's width: Corana, Marchesi, Martini and Ridella (1987), "Minimizing multimodal functions of
continuous variables with the simulated annealing algorithm". The others add a multiple of the
difference of two of the start's earlier states, which comes to follow any valley that the
coordinates cut across: ter Braak and Vrugt (2008), "Differential evolution Markov chain with
snooker updater and fewer chains".
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..compiler import FLOAT64, INT32, INT64, Array, External, Shape, Tree, routine
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import Stream, key_parameter
from ..samplers.random import Random, stream_of
from ..samplers.space import Bounds, Space, read_init
from ..samplers.user_proposals import trace_user_code


class Domain(NamedTuple):
    space: Space
    # Flat states in rows: one for all the starts, or one for each. With none they are drawn.
    points: np.ndarray | None


def is_inside(bounds: Bounds, x: Array) -> Array:
    """Return whether each coordinate is within bounds, which are closed, unlike a sampler's."""
    return (x >= bounds.low) & (x <= bounds.high)


def is_fraction(bounds: Bounds, x: Array) -> Array:
    return (x != np.rint(x)) & bounds.is_discrete


def read_domain(bounds: Any, init: Any, discrete: Any, has_move: bool, dtype: np.dtype) -> Domain:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack([bounds.lb, bounds.ub], axis=-1)
        bounds = bounds[0] if len(bounds) == 1 and init is not None else bounds
    if init is None and (has_move or bounds is None):
        raise TypeError("give bounds for a search of a box, or init and move for your own moves")
    if discrete is None:
        discrete = _whole_parts(init) if has_move else False
    if init is None:
        space, points = Space.of(_shapes_in(bounds), bounds, discrete), None
    else:
        free, points, _ = read_init(init, None, None, False)
        space = Space.of(free.shapes if free.is_named else free.shape, bounds, discrete)
    low, high, is_discrete = space.bounds
    low[is_discrete], high[is_discrete] = np.ceil(low[is_discrete]), np.floor(high[is_discrete])
    if not has_move:
        _check_box(space, dtype)
    if points is not None:
        _check_points(space, points, dtype)
    return Domain(space, points)


def _whole_parts(init: Any) -> Any:
    """Return what was given as integers, in the form of `discrete`."""
    if isinstance(init, list | tuple) and init and isinstance(init[0], Mapping):
        init = init[0]
    if isinstance(init, Mapping):
        return [name for name, value in init.items() if _whole_parts(value)]
    try:
        kind = np.asarray(init).dtype.kind
    except ValueError:
        return False
    if kind == "b":
        raise TypeError(
            "init holds booleans, but states are numbers, which `~` and masks would treat wrongly; "
            "give 0 and 1 as integers"
        )
    return kind in "iu"


def _shapes_in(bounds: Any) -> Shape | dict[str, Shape]:
    if not isinstance(bounds, Mapping):
        shape = np.array(bounds, object).shape
        if shape[-1:] != (2,):
            raise ValueError(f"bounds must hold a (low, high) pair for each coordinate: {bounds!r}")
        return shape[:-1]
    if not bounds or not all(isinstance(name, str) for name in bounds):
        raise TypeError(f"bounds must have one or more names, all strings, not {list(bounds)}")
    return {name: np.array(pairs, object).shape[:-1] for name, pairs in bounds.items()}


def _check_box(space: Space, dtype: np.dtype) -> None:
    low, high, is_discrete = space.bounds
    sizes, info = np.maximum(abs(low), abs(high)), np.finfo(dtype)
    faults = {
        "need two finite ends, unless you give a move": ~(sizes < info.max / 64),
        "hold no whole number": low > high,
        f"cannot be resolved in {dtype}; shift it nearer to zero": sizes * info.eps
        > np.where(is_discrete, 0.25, (high - low) / 256),
    }
    for fault, flags in faults.items():
        if flags.any():
            raise ValueError(f"the bounds of {space.labels[flags.argmax()]} {fault}")


def _check_points(space: Space, points: np.ndarray, dtype: np.dtype) -> None:
    bounds = space.bounds
    is_too_large = (abs(points) * np.finfo(dtype).eps > 1) & bounds.is_discrete
    faults = {"is out of bounds": ~is_inside(bounds, points)}
    faults["must be a whole number"] = is_fraction(bounds, points)
    faults[f"is too large for {dtype}"] = is_too_large
    for fault, flags in faults.items():
        if flags.any():
            row, place = np.argwhere(flags)[0]
            raise ValueError(
                f"init has {space.labels[place]} = {points[row, place]}, which {fault}"
            )


# As many bits as float32 holds, from each of three words, seed a move that runs in Python.
_SEED_WORDS, _SPARE_BITS = 3, 8
_TRIAL_SEEDS = 8


class Move:
    """A move proposes a state. It may keep a memory in each lane, which its outcomes change."""

    def first_memory(self, x: np.ndarray) -> Tree:
        """Return the memory for a state, or for many that have the starts as their last axis."""
        return None

    def at_new_stage(self, memory: Tree, x: Array) -> Tree:
        return memory

    def propose(self, x: Array, memory: Tree, random: Random) -> tuple[Array, Tree]:
        """Return the proposal, and a note for `learn`."""
        raise NotImplementedError

    def learn(self, memory: Tree, note: Tree, accepted: Array) -> Tree:
        return memory


class Rearrangement(Move):
    """This swaps two entries, or reverses all between them, as the 2-opt of Croes (1958) does."""

    def __init__(self, name: str, space: Space) -> None:
        self._reverses = checks.choice("move", name, ("swap", "reverse")) == "reverse"
        if space.is_named or len(space.shape) != 1 or space.size < 2:
            raise ValueError(f"move={name!r} needs an init that is a vector of two or more entries")

    def propose(self, x: Array, memory: Tree, random: Random) -> tuple[Array, Tree]:
        first, second = random.integers(len(x)), random.integers(len(x) - 1)
        second = second + (second >= first)
        low, high, places = np.minimum(first, second), np.maximum(first, second), np.arange(len(x))
        if self._reverses:
            is_moved = (places >= low) & (places <= high)
            return np.take(x, np.where(is_moved, low + high - places, places), mode="clip"), None
        at_low, at_high = (np.take(x, place, mode="clip") for place in (low, high))
        return np.where(places == low, at_high, np.where(places == high, at_low, x)), None


class UserMove(Move):
    """The move is traced if it can be, and else is called on the host with NumPy's generator."""

    def __init__(
        self, context: RunContext, function: Callable[..., Any], space: Space, example: np.ndarray
    ) -> None:
        self._function, self._space, self._external = function, space, None
        stream = Stream(key_parameter(), routine.lane(), routine.lane(), context.dtype)
        try:
            self.propose(routine.parameter("x", example.shape, context.dtype), None, Random(stream))
        except Exception as error:
            failure_reason = compiler.why_tracing_failed(error.__cause__ or error)
        else:
            return
        # A bug in the function now surfaces as itself.
        for seed in range(_TRIAL_SEEDS):
            row = np.append(example, [seed] * _SEED_WORDS)
            if not np.array_equal(self._in_python(row), self._in_python(row), equal_nan=True):
                raise ValueError("move draws its own random numbers; draw from the `random` given")
        self._external = External(self._in_python, (), row.shape, example.shape, failure_reason)
        context.took_route("python")
        context.warn(
            "plain_python",
            f"move runs as plain Python, which is far slower than a kernel. It cannot be traced: "
            f"{failure_reason}",
        )

    def _in_python(self, row: np.ndarray) -> np.ndarray:
        space, random = self._space, np.random.default_rng(row[-_SEED_WORDS:].astype(INT64))
        proposed = _checked(self._function(space.unpack(row[:-_SEED_WORDS].copy()), random))
        by_name = proposed if isinstance(proposed, dict) else {"x": proposed}
        sizes = {name: np.size(value) for name, value in by_name.items()}
        if sizes != {name: at.stop - at.start for name, at in space.slices.items()}:
            raise ValueError(
                f"move must return a state of the form of init, and returns {proposed!r}"
            )
        return np.concatenate([np.ravel(by_name[name]) for name in space.shapes]).astype(FLOAT64)

    def propose(self, x: Array, memory: Tree, random: Random) -> tuple[Array, Tree]:
        if self._external is not None:
            seeds = (stream_of(random).words(_SEED_WORDS) >> _SPARE_BITS).astype(x.dtype)
            return self._external.apply(np.concatenate([x, seeds])).astype(x.dtype), None

        def move(values: Any, inner: Random) -> Array:
            proposed = _checked(compiler.adapt(self._function)(values, inner))
            return self._space.pack("move", proposed, x.dtype)

        return trace_user_code("move", move, self._space.unpack(x), random), None


def _checked(state: Any) -> Any:
    if state is None:
        raise TypeError("move must return the new state, and returns None")
    return state


_SHARE_ALONG_AXES = 0.5
_WANTED_RATE, _LEARNING_RATE = 0.25, 0.1
_REMEMBERED_STAGES = 8
_SHORTEST, _LONGEST = 0.1, 2.0


class _Memory(NamedTuple):
    # The log of the shortest move along an axis, in widths of the box.
    log_reach: Array
    # The states at which the last stages began, in rows.
    earlier: Array


class BoxMove(Move):
    def __init__(self, bounds: Bounds, dtype: np.dtype) -> None:
        self._is_discrete = bounds.is_discrete
        # Each whole number owns the stretch that rounds to it.
        low, high = bounds.low - 0.5 * self._is_discrete, bounds.high + 0.5 * self._is_discrete
        edges = (low, high, high - low)
        self._low, self._high, self._width = (compiler.argument(e, dtype) for e in edges)
        inner = (_rounded_towards(a, b, dtype) for a, b in (bounds[:2], bounds[1::-1]))
        self._ends = tuple(map(compiler.argument, inner))
        self._least_log_reach = 2 * math.log(np.finfo(dtype).eps)

    def draw(self, stream: Stream) -> Array:
        return self._settled(self._low + self._width * stream.uniform(self._is_discrete.shape))

    def _settled(self, x: Array) -> Array:
        x = np.where(self._is_discrete, np.rint(x), x) if self._is_discrete.any() else x
        return np.clip(x, *self._ends)

    def first_memory(self, x: np.ndarray) -> _Memory:
        return _Memory(np.zeros((), x.dtype), np.stack([x] * _REMEMBERED_STAGES))

    def at_new_stage(self, memory: _Memory, x: Array) -> _Memory:
        return memory._replace(earlier=np.concatenate([x[None], memory.earlier[:-1]]))

    def propose(self, x: Array, memory: _Memory, random: Random) -> tuple[Array, Array]:
        kind, place, scale, length = stream_of(random).uniform((4,), coarse=True)
        is_along_axis = kind < _SHARE_ALONG_AXES
        # The shortest moves are the likeliest, since most of the others are refused.
        along_axis = (2 * length - 1) * self._width * np.exp((1 - scale * scale) * memory.log_reach)
        if self._is_discrete.any():
            whole = np.copysign(np.ceil(abs(along_axis)), along_axis)
            along_axis = np.where(self._is_discrete, whole, along_axis)
        along_axis = np.where(np.arange(len(x)) == _below(len(x), place), along_axis, 0)
        first, second = _below(_REMEMBERED_STAGES, place), _below(_REMEMBERED_STAGES - 1, length)
        rows = (first, second + (second >= first))
        a, b = (compiler.rows_at(memory.earlier, row, x.dtype) for row in rows)
        multiple = _SHORTEST * np.exp(scale * math.log(_LONGEST / _SHORTEST))
        y = x + np.where(is_along_axis, along_axis, multiple * (a - b))
        from_above = np.where(y > self._high, 2 * self._high - y, y)
        y = np.where(y < self._low, 2 * self._low - y, from_above)
        return self._settled(y), is_along_axis

    def learn(self, memory: _Memory, is_along_axis: Array, accepted: Array) -> _Memory:
        change = _LEARNING_RATE * (accepted.astype(memory.log_reach.dtype) - _WANTED_RATE)
        log_reach = memory.log_reach + np.where(is_along_axis, change, 0)
        return memory._replace(log_reach=np.clip(log_reach, self._least_log_reach, 0))


def _below(count: int, uniform: Array) -> Array:
    return np.minimum((uniform * count).astype(INT32), count - 1)


def _rounded_towards(end: np.ndarray, other: np.ndarray, dtype: np.dtype) -> np.ndarray:
    rounded = end.astype(dtype)
    is_outside = np.sign(rounded - end) * np.sign(other - end) < 0
    return np.where(is_outside, np.nextafter(rounded, other.astype(dtype)), rounded)
