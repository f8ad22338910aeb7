"""The running maximum of a process's path passes a threshold when a chain's score does."""

from collections.abc import Callable, Sequence

import numpy as np

from .. import compiler
from ..compiler import INT32, Array, TracedFunction, Tree
from ..dist.base import PathSteps
from ..engine.lane_map import evaluate_on_host
from ..engine.random import SeededStream, Stream
from .multilevel import ChainPosition, ScoredChain

# With fewer steps than this, one step covers too much of the way for splitting to gain.
_FEWEST_STEPS = 32
_CHECKED_PATHS = 8


class PathChain(ScoredChain):
    has_deadline = True

    def __init__(
        self, steps: PathSteps, score: Callable[[Array, Array], Array], dtype: np.dtype
    ) -> None:
        self._steps, self._score, self._dtype = steps, score, dtype
        self.horizon, self.has_many_chances = steps.count, steps.has_many_chances

    @classmethod
    def of(
        cls, steps: PathSteps, function: TracedFunction, sign: int, offset: float, paths: np.ndarray
    ) -> "PathChain | None":
        """Return the chain whose highest score is `sign * (function - offset)`, if there is one."""
        is_numeric = function.result.dtype.kind == "f" and not function.has_calls
        if steps.count < _FEWEST_STEPS or not is_numeric:
            return None
        if (score := compiler.running_score(function, sign, steps.trends)) is None:
            return None
        some = paths[:_CHECKED_PATHS].astype(float)
        rows = some.reshape(len(some) * some.shape[1], -1)
        numbered = np.column_stack([rows, np.arange(len(rows)) % some.shape[1]])
        scores = evaluate_on_host(lambda row: score(row[:-1], row[-1]), numbered)
        highest, own = scores.reshape(len(some), -1).max(axis=1), evaluate_on_host(function, some)
        if not np.allclose(highest, sign * own.ravel(), 1e-9, 0):
            return None
        shift = compiler.argument(sign * offset, paths.dtype)
        return cls(steps, lambda row, number: score(row, number) - shift, paths.dtype)

    def _position(self, state: Tree, time: Array) -> ChainPosition:
        row, number = self._steps.value(state), time - (not self._steps.shows_start)
        score = np.where(self._steps.is_sound(row), self._score(row, number), np.nan)
        return ChainPosition(state, score, np.zeros((), bool))

    def start(self, stream: Stream) -> ChainPosition:
        return self._position(self._steps.start(stream), compiler.literal(0, INT32))

    def advance(self, state: Tree, time: Array, seed: Sequence[Array]) -> ChainPosition:
        return self._position(
            self._steps.advance(state, time, SeededStream(seed, 0, self._dtype)), time + 1
        )

    def failure(self, state: Tree, time: int, seed: np.ndarray) -> Exception:
        return ValueError(
            f"a path, or f of it, is inf or nan after {time + 1:,} of its times. Leaving it out "
            "would bias the result. If the process itself stays finite, take smaller steps with "
            "substeps, and define its drift, its diffusion and f wherever a step may land."
        )
