"""A final stage keeps only sums, but a bounded number of its draws can be made again.

A draw is a function of its index. A kernel gives its value once more, and a model in plain Python
is not called, since its latest values are remembered. Points are in rows here.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import FLOAT64, INT64, UINT32, Array, argument
from ..dist.base import Distribution, KernelView
from ..engine.context import RunContext
from ..engine.lane_map import PointMap, SampleMap
from ..engine.random import Stream, StreamDomain, key_for
from ..estimators.driver import why_no_scores
from .limit_state import LimitState, Outcome, TailProblem
from .splitting import SplittingState

# So many draws are held on each side of a threshold, as far as there is room for their scores.
_MOST_WEIGHTED, _MOST_PLAIN, _FEWEST, _MOST_SCORES = 2**14, 2**12, 2**10, 6 * 2**20
# Plain draws are gone through until enough are in the event. That takes no more than the first of
# these, or else a small share of the run, and never more than the second.
_USUAL_SCAN, _LONGEST_SCAN, _SHARE_SCANNED, _LONGEST_COSTLY_SCAN = 2**20, 2**23, 1 / 16, 2**17
# With more scores than this, making the draws is worth a compiled kernel.
_MOST_INTERPRETED = 128


class NoDraws(Exception):
    """This carries the reason why a run has no draws of its event."""


class EventDraws(NamedTuple):
    """These draws lie on both sides of a threshold, unless splitting gave them."""

    # How far each one's value is past the threshold. It is positive in the event.
    margins: np.ndarray
    # It is minus infinity for a draw that was picked for lying near the threshold.
    log_weights: np.ndarray
    # These are the draws' normal scores if they have any, and else the inputs' own values.
    positions: np.ndarray
    has_scores: bool = True


def room_for(dimension: int, most: int = _MOST_WEIGHTED) -> int:
    """Return how many draws to hold on one side of a threshold."""
    return min(max(_MOST_SCORES // dimension, _FEWEST), most)


class RepeatedDraws:
    """These are the last draws of a final stage of so many. Nothing is done until they are read.

    `draw` is None for plain draws, of which these `shares` were above the levels.
    """

    def __init__(
        self,
        problem: TailProblem,
        draw: Callable[[Stream], Outcome] | None,
        levels: np.ndarray,
        count: int,
        shares: np.ndarray | None = None,
    ) -> None:
        context = problem.context
        # A simulator's problem changes if a later search gives it other scores.
        self._problem, self._given, self._levels = copy.copy(problem), draw, levels
        self._seed = context.seed
        self._calls = problem.costly_calls if isinstance(problem, LimitState) else None
        self._room = room_for(problem.dimension, _MOST_WEIGHTED if shares is None else _MOST_PLAIN)
        wanted = 2.0 * self._room
        if shares is not None:
            rarer = np.minimum(shares, 1 - shares)
            most = min(max(_USUAL_SCAN, _SHARE_SCANNED * count), _LONGEST_SCAN)
            most = most if self._calls is None else _LONGEST_COSTLY_SCAN
            wanted = min(self._room / rarer[rarer > 0].min(initial=0.5), most)
        self._indices = range(max(count - math.ceil(wanted), 0), count)

    def secure(self) -> None:
        """Read the values now, where later work would push them out or change the scores."""
        with contextlib.suppress(NoDraws):
            _ = self._outcomes, self._by_index

    @cached_property
    def _draw(self) -> Callable[[Stream], Outcome]:
        problem = self._problem
        if self._given is not None:
            return self._given
        if self._calls is not None or why_no_scores(problem.source):
            return problem.plain

        # Plain draws come from each law's own generator, and have no scores. These have their law.
        def by_scores(stream: Stream) -> Outcome:
            scores, level = stream.normal((problem.dimension,)), argument(-np.inf, stream.dtype)
            return problem.at_scores(scores, stream, level)._replace(scores=scores)

        return by_scores

    @cached_property
    def _outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the log-weight of each draw."""
        run, draw = self._problem.context, self._draw
        if run.route == "python" and self._calls is None:
            raise NoDraws("an earlier release began the run, and kept no values of the model")
        # The run's own context may be over, with its progress bar, checkpoint and cluster.
        context = RunContext(self._seed, run.backend.name, run.dtype, False).silenced()
        context.took_route(run.route)
        if self._calls is not None:
            context.send_only_calls()
        with contextlib.nullcontext() if self._calls is None else self._calls.recalling():
            sample_map = SampleMap(context, lambda stream, _: draw(stream)[:2])
            values, logs = sample_map.take(self._indices, StreamDomain.FINAL)
        logs = np.broadcast_to(0.0, len(values)) if logs is None else logs.astype(FLOAT64)
        return values, logs

    @cached_property
    def _has_scores(self) -> bool:
        return self._draw != self._problem.plain

    @cached_property
    def _by_index(self) -> PointMap:
        """The model's value is no part of this, and so is not computed."""
        context, draw, has_scores = self._problem.context, self._draw, self._has_scores
        key, dtype = argument(key_for(self._seed, StreamDomain.FINAL), UINT32), context.dtype

        def position(index: Array) -> Array:
            outcome = draw(Stream.of_sample(key, index, dtype))
            return outcome.point if outcome.scores is None or not has_scores else outcome.scores

        is_large = self._problem.dimension > _MOST_INTERPRETED and context.route != "python"
        return PointMap(position, (), INT64, context.backend if is_large else None)

    def at(self, place: int) -> EventDraws:
        """Return the draws for the level at this place, or raise `NoDraws`."""
        values, logs = self._outcomes
        margins, room = values.astype(FLOAT64) - self._levels[place], self._room
        is_sound = np.isfinite(logs) & ~np.isnan(margins)
        sides = [np.flatnonzero(is_sound & side) for side in (margins > 0, margins <= 0)]
        # Few of the draws on the commoner side are near the boundary, which is to be fitted.
        rest = max(sides, key=len)[room:]
        nearest = rest[np.argsort(np.abs(margins[rest]), kind="stable")[: room // 2]]
        rows = np.concatenate([*(side[:room] for side in sides), nearest])
        if not len(rows):
            raise NoDraws("the checkpoint no longer held the model's values at its draws")
        logs = np.where(np.arange(len(rows)) < len(rows) - len(nearest), logs[rows], -np.inf)
        found = self._by_index(rows + self._indices.start).astype(FLOAT64, copy=False)
        return EventDraws(margins[rows], logs, found, self._has_scores)


class SplitDraws:
    """These are the points at which the first replicates of splitting ended."""

    def __init__(self, state: SplittingState, levels: np.ndarray) -> None:
        self._state, self._levels = state, levels

    def at(self, place: int) -> EventDraws:
        if not self._state.ends:
            raise NoDraws("an earlier release began the run, and kept none of its points")
        scores, values = (np.concatenate(each, -2) for each in zip(*self._state.ends, strict=True))
        # A point counts by its replicate's estimate for the level that all of them are above.
        logs = np.repeat(self._state.logs[: len(values), 0], values.shape[1])
        is_alive = logs > -np.inf
        rows = np.ascontiguousarray(scores.reshape(len(scores), -1).T[is_alive], FLOAT64)
        # Resampling makes copies, which become one point with all of their weight.
        whole = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
        _, firsts, copies = np.unique(whole, return_index=True, return_inverse=True)
        weights = np.bincount(copies, special.softmax(logs[is_alive]) if len(rows) else None)
        order = np.argsort(firsts)
        margins = values.ravel()[is_alive][firsts[order]] - self._levels[place]
        with np.errstate(divide="ignore"):
            return EventDraws(margins, np.log(weights[order]), rows[firsts[order]])


class ScoreMap:
    """This turns rows of normal scores into flat rows of inputs, and never calls the model."""

    def __init__(self, source: Distribution) -> None:
        self.source, self.dimension = source, KernelView(source).score_count
        self.size = math.prod(source.shape)

    @cached_property
    def _map(self) -> PointMap:
        return PointMap(KernelView(self.source).from_scores, (self.dimension,), FLOAT64)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self._map(scores).reshape(len(scores), self.size).astype(FLOAT64, copy=False)
