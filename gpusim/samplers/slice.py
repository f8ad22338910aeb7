"""Slice sampling goes along each of the target's own axes in turn."""

from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT32, Array, Flag, choose
from ..engine import checks
from . import adaptation, kernel
from .adaptation import LARGEST_STEP
from .kernel import Kernel, Point, Round, Setup, Target, Transition, Tuning
from .random import Random

# In widths: the longest that stepping out makes an interval.
_LONGEST_INTERVAL = 16
# By now an interval has shrunk to nothing, unless the density is a spike. The chain then stays.
_MOST_EVALUATIONS = 200
# A tuned width is this many times the mean move.
_WIDTH_IN_MOVES = 4


class _SliceInterval(NamedTuple):
    """This is an interval around the current point, which lies at 0, in widths."""

    left: Array
    right: Array
    # The steps out that each end may still take.
    left_steps: Array
    right_steps: Array
    evaluations: Array | int
    is_found: Flag
    offset: Array
    point: Point
    tried: Point


class Slice(Kernel):
    """This samples slices by stepping out and shrinking: Neal (2003), "Slice sampling".

    A step samples along d directions in turn. Warm-up turns them from the coordinate axes to those
    in which the chains are uncorrelated, and gives each a width.

    Args:
        width: The first width of an interval: one for all coordinates, or one for each.
        tune: Whether warm-up changes the directions and widths.
    """

    name = "slice"
    _moves_freely = True

    def __init__(self, width: Any = 1.0, *, tune: bool = True) -> None:
        self._width, self._tune = checks.finite_array("width", width), checks.flag("tune", tune)

    def start(self, setup: Setup) -> Tuning:
        setup._space.require_continuous(self.name)
        size = setup._space.size
        width = adaptation.checked_scales("width", self._width, size)
        unit = adaptation.unit_factor(size) if self._tune else np.ones(size)
        return {"factor": unit * width, "width": np.ones(size)}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        size, factor = len(point.position), tuning["factor"]

        def along(inner: Random, index: Array, state: tuple[Point, Point]) -> tuple[Any, Any]:
            if factor.ndim == 2:
                axis = np.take(factor.T, index, axis=0, mode="clip")
            else:
                axis = np.where(np.arange(size) == index, factor, 0)
            direction = axis * np.take(tuning["width"], index, mode="clip")
            ended = _sample_along(direction, *state, target, inner)
            move = np.where(ended.is_found, abs(ended.offset), 0)
            return (ended.point, ended.tried), (move, ended.evaluations)

        (point, tried), (moves, counts) = random._repeat(size, along, (point, kernel.bare(point)))
        share = (moves > 0).astype(moves.dtype).mean()
        return Transition(point, share, tried, {"move": moves, "evaluations": counts.sum()})

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        if not self._tune:
            return tuning
        gain, tuning = adaptation.adaptation_gain(round, tuning)
        change = np.clip(_WIDTH_IN_MOVES * round.statistics["move"].mean(axis=0), 1e-3, None)
        old = tuning["factor"]
        summary = adaptation.summary_of_positions(round, tuning)
        tuning = adaptation.with_learned_covariance(tuning, summary, round.steps * len(old))
        # The widths were measured in the old directions, and keep their length in the new ones.
        kept = old / tuning["factor"] if old.ndim == 1 else np.diag(old) / np.diag(tuning["factor"])
        width = tuning["width"] * change**gain * kept
        return tuning | {"width": np.clip(width, 1 / LARGEST_STEP, LARGEST_STEP)}

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        scaled = tuning["factor"] * tuning["width"]
        return {"directions": scaled.T} if scaled.ndim == 2 else {"width": scaled}


def _sample_along(
    direction: Array, current: Point, tried: Point, target: Target, random: Random
) -> _SliceInterval:
    """Both ends step out, and the interval shrinks, in one loop: the model is in it only once."""
    level = current.log_density - random.exponential()
    left, left_steps = -random.random(), random.integers(_LONGEST_INTERVAL).astype(INT32)

    def probe(inner: Random, search: _SliceInterval) -> _SliceInterval:
        is_left = search.left_steps > 0
        is_right = ~is_left & (search.right_steps > 0)
        is_shrinking = ~(is_left | is_right)
        within = search.left + inner.random() * (search.right - search.left)
        offset = np.where(is_left, search.left, np.where(is_right, search.right, within))
        point = target.at(current.position + offset * direction)
        is_inside = (point.log_density >= level) & kernel.is_usable(point.log_density)
        is_found = is_shrinking & is_inside
        left = np.where(is_shrinking & (offset < 0), offset, search.left)
        right = np.where(is_shrinking & (offset >= 0), offset, search.right)
        return _SliceInterval(
            np.where(is_left & is_inside, left - 1, left),
            np.where(is_right & is_inside, right + 1, right),
            np.where(is_left & is_inside, search.left_steps - 1, 0),
            np.where(is_right, np.where(is_inside, search.right_steps - 1, 0), search.right_steps),
            search.evaluations + 1,
            is_found,
            offset,
            choose(is_found, point, search.point),
            kernel.first_failure(search.tried, point),
        )

    right_steps = _LONGEST_INTERVAL - 1 - left_steps
    start = _SliceInterval(left, left + 1, left_steps, right_steps, 0, False, left, current, tried)
    return random.while_loop(
        lambda search: ~search.is_found & (search.evaluations < _MOST_EVALUATIONS), probe, start
    )
