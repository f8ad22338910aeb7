"""Component-wise Metropolis moves one coordinate at a time."""

from typing import Any

import numpy as np

from ..compiler import Array
from ..engine import checks
from . import kernel
from .adaptation import LARGEST_STEP, adaptation_gain, checked_scales, scale_change
from .kernel import Kernel, Point, Round, Setup, Target, Transition, Tuning
from .random import Random

_BEST_RATE = 0.44
# With two values in equal favour, a chain that always moved would have a period.
_CHANCE_OF_RESTING = 0.05


class ComponentWise(Kernel):
    """A step visits each coordinate in turn, with a normal move whose scale is its own.

    A discrete coordinate moves by a whole number. Roberts and Rosenthal (2009), "Examples of
    adaptive MCMC", section 3.

    Args:
        scale: The first standard deviation of the moves: one for all coordinates, or one for each.
        tune: Whether warm-up tunes each scale to an acceptance rate of 0.44.
    """

    name = "component_wise"
    _moves_freely = True

    def __init__(self, scale: Any = 1.0, *, tune: bool = True) -> None:
        self._scale, self._tune = checks.finite_array("scale", scale), checks.flag("tune", tune)

    def start(self, setup: Setup) -> Tuning:
        return {"scale": checked_scales("scale", self._scale, setup._space.size)}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        size, is_discrete = len(point.position), target._space.bounds.is_discrete

        def visit(
            inner: Random, index: Array, state: tuple[Point, Point]
        ) -> tuple[Any, Array | float]:
            current, tried = state
            noise = inner.standard_normal()
            move = noise * np.take(tuning["scale"], index, mode="clip")
            if is_discrete.any():
                whole = np.copysign(np.ceil(abs(move)), move)
                whole = np.where(inner.random() < _CHANCE_OF_RESTING, 0, whole)
                move = np.where(np.any((np.arange(size) == index) & is_discrete), whole, move)
            position = current.position + np.where(np.arange(size) == index, move, 0)
            outcome = kernel.accept_or_reject(current, target.at(position), inner)
            return (outcome.point, kernel.first_failure(tried, outcome.proposal)), outcome.accepted

        (point, tried), accepted = random._repeat(size, visit, (point, kernel.bare(point)))
        share = accepted.astype(point.position.dtype).mean()
        return Transition(point, share, tried, {"each": accepted, "evaluations": size})

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        if not self._tune:
            return tuning
        gain, tuning = adaptation_gain(round, tuning)
        rates, proposals = round.statistics["each"].mean(axis=0), round.steps * len(round.positions)
        scale = tuning["scale"] * scale_change(rates, proposals, _BEST_RATE) ** gain
        # Some moves of two must remain, in case only every other value is allowed.
        least = np.where(round._space.bounds.is_discrete, 0.7, 1 / LARGEST_STEP)
        return tuning | {"scale": np.clip(scale, least, LARGEST_STEP)}
