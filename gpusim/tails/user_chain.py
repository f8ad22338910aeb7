"""A user's step, score and stopping rule become one simulator, of the state as a flat vector."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import INT64, Array, Tree, as_python, holds_tracer, leaves, map_leaves
from ..dist.normal import Normal
from ..engine import checks
from ..engine.context import RunContext
from ..engine.model import can_take
from ..engine.random import Stream
from ..simulators.inputs import SEED_SIZE, SeededInputs, seed_as_numbers
from ..simulators.model import SimulatorModel
from ..simulators.plain import EndlessTrial
from ..simulators.signature import RngParameter, declared_rng, rng_parameter
from .multilevel import ChainPosition, ScoredChain

_TYPICAL_STATES = 64


def _as_tree(name: str, state: Any) -> Tree:
    """Return the state with an array for each number or list."""

    def array(leaf: Any) -> Array:
        return compiler.as_tracer(leaf) if holds_tracer(leaf) else checks.numeric_array(name, leaf)

    if state is None:
        raise TypeError(
            f"{name} is None; it must be a number, an array, or a tuple or dict of them"
        )
    return map_leaves(array, state)


def _outline(tree: Tree) -> Any:
    """Return its shapes, in a form that named tuples and the order of keys do not change."""
    if isinstance(tree, dict):
        return {key: _outline(each) for key, each in tree.items()}
    if isinstance(tree, tuple):
        return tuple(map(_outline, tree))
    return None if tree is None else list(tree.shape)


class StateLayout:
    """This packs a state into a vector of floats, and gives it back with its own types."""

    def __init__(self, start: Any) -> None:
        self.start = start
        self._example = _as_tree("start", start)
        if not leaves(self._example) or not all(each.size for each in leaves(self._example)):
            raise ValueError("start must hold at least one number in each of its parts")
        self._kinds = [each.dtype.kind for each in leaves(self._example)]
        self._ends = np.cumsum([0, *(each.size for each in leaves(self._example))]).tolist()
        self.size = self._ends[-1]

    def _arrays(self, state: Any) -> list[Array]:
        tree, example = _as_tree("what step returns", state), self._example
        if isinstance(example, np.ndarray) and isinstance(tree, tuple):
            tree = _as_tree("what step returns", list(state))
        if isinstance(example, tuple) and not isinstance(tree, tuple) and isinstance(state, list):
            tree = _as_tree("what step returns", tuple(state))
        if _outline(tree) != _outline(example):
            raise ValueError(
                f"step must return a state like start, whose shapes are {_outline(example)}, and "
                f"returns {_outline(tree)}"
            )
        return leaves(map_leaves(lambda _, own: own, example, tree))

    def widen_for(self, state: Any) -> None:
        """A part that starts as 0 may well become a float."""
        found = (each.dtype.kind for each in self._arrays(state))
        self._kinds = [max(pair, key="buif".index) for pair in zip(self._kinds, found, strict=True)]

    def packed(self, state: Any) -> Array:
        arrays = self._arrays(state)
        for array, kind in zip(arrays, self._kinds, strict=True):
            if "buif".index(array.dtype.kind) > "buif".index(kind):
                is_lost = (array != np.floor(array)) if kind != "b" else (array != 0) & (array != 1)
                error = TypeError(
                    "step gives a fraction where start has an integer; write 0.0 for 0"
                )
                if not holds_tracer(is_lost) and is_lost.any():
                    raise error
                compiler.fail_where(is_lost, error)
        return np.concatenate([array.astype(float).ravel() for array in arrays])

    def unpacked(self, vector: Array) -> Any:
        """Return the state, or with a row for each time the states with that axis in front."""
        places = iter(zip(self._ends, self._ends[1:], self._kinds, strict=False))

        def part(like: Any, example: np.ndarray) -> Any:
            first, stop, kind = next(places)
            own = vector[..., first:stop].reshape(vector.shape[:-1] + example.shape)
            own = own.astype({"b": bool, "f": float}.get(kind, INT64))
            if vector.ndim > 1 or isinstance(like, np.ndarray | np.generic):
                return own[()]
            if own.ndim:
                return own
            return as_python(own) if holds_tracer(own) else own.item()

        return map_leaves(part, self.start, self._example)


class UserChain(ScoredChain):
    def __init__(
        self,
        context: RunContext,
        step: Callable[..., Any],
        start: Any,
        score: Callable[..., Any] | None,
        until: Callable[..., Any] | None,
        args: Sequence[Any],
        above: float,
        steps: int | None,
        max_steps: int,
    ) -> None:
        self.horizon, self.has_deadline = steps or max_steps, steps is not None
        self.layout, self._dtype = StateLayout(start), context.dtype
        if score is None and not (self.layout.size == 1 and not isinstance(start, tuple | dict)):
            raise ValueError(
                "the state is not one number, so give a score: a function that takes it to one"
            )
        advance, assess = _with_generator(step, len(args)), _assessing(score, until, len(args))
        states = self._typical_states(advance, assess, args, above)
        layout = self.layout

        def transition(x: Array, *args: Any, rng: Any) -> Array:
            state = advance(
                compiler.adapt if holds_tracer(x) else _itself, layout.unpacked(x), args, rng
            )
            packed = layout.packed(state)
            return np.concatenate([packed, assess(layout.unpacked(packed), args, holds_tracer(x))])

        vectors = np.array([layout.packed(each) for each in states])
        first = assess(layout.unpacked(vectors[0]), args, False)
        if np.isnan(vectors[0]).any() or np.isnan(first[0]):
            raise ValueError("start and its score must not hold nan")
        self.first = ChainPosition(
            vectors[0].astype(self._dtype), first[0].astype(self._dtype), first[1] > 0
        )
        seeds = np.random.default_rng(0).integers(2**20, size=(len(vectors), SEED_SIZE))
        # Only the shape of these inputs counts, since nothing is drawn from them.
        source = SeededInputs(Normal(np.zeros(layout.size)), max_steps)
        points = np.hstack([vectors, seeds]).astype(self._dtype)
        self._model = SimulatorModel(context, "step", transition, source, points, args)

    def _typical_states(
        self, advance: Any, assess: Any, args: Sequence[Any], above: float
    ) -> list[Any]:
        """Return states from which a step is taken, from a few paths in plain Python."""
        generator, time = np.random.default_rng(0), 0
        states: list[Any] = []
        state = start = copy.deepcopy(self.layout.start)
        while len(states) < _TYPICAL_STATES:
            states.append(state)
            with np.errstate(all="ignore"):
                state, time = advance(_itself, copy.deepcopy(state), args, generator), time + 1
            self.layout.widen_for(state)
            state = self.layout.unpacked(self.layout.packed(state))
            score, is_over = assess(state, args, False)
            if is_over or not score <= above or time == self.horizon:
                state, time = start, 0
        return states

    def start(self, stream: Stream) -> ChainPosition:
        return map_leaves(compiler.argument, self.first)

    def advance(self, state: Array, time: Array, seed: Sequence[Array]) -> ChainPosition:
        result = self._model.graph(np.concatenate([state, seed_as_numbers(seed, self._dtype)]))
        score = np.where(np.isnan(result[:-2]).any(), np.nan, result[-2])
        return ChainPosition(result[:-2], score, result[-1] > 0)

    def failure(self, state: np.ndarray, time: int, seed: np.ndarray) -> Exception:
        if time == self.horizon:
            return EndlessTrial.of("the chain", "has been stepped", self.horizon)
        words = seed + np.array([time, 0], seed.dtype)
        self._model.value_at_failure(np.concatenate([state, seed_as_numbers(words, self._dtype)]))
        return ValueError(f"step gives nan in {self._dtype} at {self.layout.unpacked(state)!r}")


def _itself(function: Any) -> Any:
    return function


def _with_generator(step: Any, count: int) -> Callable[..., Any]:
    """Return the call of `step`. Without a parameter named rng, its second takes the generator."""
    rng = rng_parameter(step, 1 + count) if declared_rng(step) else RngParameter(1)
    if rng is None or (not declared_rng(step) and not can_take(step, 2 + count)):
        raise TypeError(
            f"step must take the state, rng and then the {count} in args, as in step(state, rng)"
        )
    return lambda prepare, state, args, generator: rng.call(
        prepare(step), [state, *args], generator
    )


def _assessing(score: Any, until: Any, count: int) -> Callable[..., Array]:
    """Return the function that gives a state's score, and whether `until` holds, as a vector."""
    takes_args = {
        id(each): bool(count) and can_take(each, 1 + count) for each in (score, until) if each
    }

    def assess(state: Any, args: Sequence[Any], is_traced: bool) -> Array:
        def number(name: str, function: Any, otherwise: Any) -> Array:
            if function is not None:
                own = args if takes_args[id(function)] else ()
                otherwise = (compiler.adapt(function) if is_traced else function)(state, *own)
            if (
                value := _as_tree(
                    f"what {name} returns",
                    otherwise if not isinstance(otherwise, tuple) else list(otherwise),
                )
            ).size != 1:
                raise ValueError(f"{name} must return one number, and returns shape {value.shape}")
            return value.reshape(())

        return np.stack(
            [
                number("score", score, state).astype(float),
                (number("until", until, False) != 0).astype(float),
            ]
        )

    return assess
