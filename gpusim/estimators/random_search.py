"""Random search takes short walks from many starts, which end near the peaks of a function.

Each walk tunes its own step size as it goes, so where they end is not a sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compiler import Array, argument, as_tracer
from ..engine.context import RunContext
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.stepper import StepIndex, Stepper

# A stride grows on a move and shrinks on a refusal, which settles at a quarter of moves.
_GROWTH, _SHRINKAGE = 1.4, 1.4 ** (-1 / 3)


class SearchState(NamedTuple):
    point: Array
    objective: Array
    step_size: Array


def random_search(
    context: RunContext,
    objective: Callable[[Array, Array], Array],
    log_density: Callable[[Array, Array, Array], Array],
    starts: np.ndarray,
    scales: np.ndarray,
    steps: int,
) -> SearchState:
    """Run a Metropolis walk from each column of `starts`, with one call of `objective` a step.

    `objective(point, walk)` is the costly part of `log_density(point, objective, progress)`, where
    progress runs from 0 to 1. A stride is in units of `scales`.
    """
    key, dtype = key_for(context.seed, StreamDomain.RANDOM_SEARCH), context.dtype

    def step(walk: SearchState, step_index: StepIndex, _: dict) -> tuple[SearchState, None]:
        stream = Stream(as_tracer(key), step_index.lane, step_index.step, dtype)
        is_first = step_index.step == 0
        noise = stream.normal(walk.point.shape) * argument(scales, dtype)
        point = np.where(is_first, walk.point, walk.point + walk.step_size * noise)
        value = objective(point, step_index.lane)
        progress = step_index.step.astype(dtype) / argument(steps, dtype)
        old = log_density(walk.point, walk.objective, progress)
        gain = log_density(point, value, progress) - np.where(np.isnan(old), -np.inf, old)
        moves = is_first | (gain > -stream.exponential(coarse=True))
        step_size = np.where(moves, _GROWTH * walk.step_size, _SHRINKAGE * walk.step_size)
        objectives = np.where(moves, value, walk.objective)
        return SearchState(np.where(moves, point, walk.point), objectives, step_size), None

    one = np.ones((), dtype)
    example = SearchState(np.zeros(len(starts), dtype), one, one)
    stepper = Stepper("random_search", context, example, {}, step)
    stepper.start(starts.shape[1], SearchState(starts, one, one))
    if stepper.advance(range(steps), {}) < steps:
        raise KeyboardInterrupt
    return SearchState(*(each.astype(float) for each in stepper.state.download()))
