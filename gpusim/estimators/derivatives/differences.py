"""Differences on common random numbers serve where no sample can be differentiated.

Glasserman (2004), "Monte Carlo Methods in Financial Engineering", section 7.1. Richardson's
extrapolation removes the bias of second order, and doubling the steps measures what is left.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...engine.lane_map import SampleMap
from ...engine.random import Stream, StreamDomain
from .family import Family
from .unbiased import REFUSALS, Table, perturbed, small_steps

# From numbers to the function of a point that is to be differenced.
Shifted = Callable[[np.ndarray], Table]

_PILOT_SAMPLES, _FEW_SAMPLES = 4096, 256
_FIRST_SHARE, _FACTOR, _LEAST_SHARE = 0.02, 3, 1e-10
_SMALL_CHANGE = 1e-4
_MOST_GROWTHS = 16


class StepLimits(NamedTuple):
    # The mean square of the change across a step is between these shares of the variance.
    least_change: float
    most_change: float
    # Four times the step may change the slope by this share.
    curvature: float


# For a digital payoff, the first allows an eighth of a standard deviation. The second is for a run
# that is too short to see a bias of a part in a thousand.
FINE_STEPS, COARSE_STEPS = StepLimits(0.04, 0.2, 0.01), StepLimits(0.15, 0.5, 0.3)


class CannotMove(Exception):
    """No step suits the number at this place. Any refusal by the model is its `__cause__`."""


class Pilot(NamedTuple):
    """This has each sample's values in a column, with the samples' weights."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, family: Family, function: Callable[[Array], Array], count: int) -> "Pilot":
        def draw(stream: Stream, _: dict) -> tuple[Array, Array | None]:
            point, log_weight = family.randomness.of_stream(stream)
            return function(point), log_weight

        values, logs = SampleMap(family.context, draw).take(range(count), StreamDomain.PILOT)
        weights = np.ones(count) if logs is None else np.exp(logs - logs.max())
        if logs is not None:
            # A proposal goes where the model may not work, and such a draw has no say.
            values = np.where(
                np.isfinite(values).all(axis=tuple(range(values.ndim - 1))), values, 0
            )
        return cls(values.reshape(len(values), -1, count), weights)

    def share_changed(self, row: int, is_centred: bool) -> float:
        """Return the mean square of the gap between the first row and this one, over their own."""
        ahead, behind = self.values[[0, row]] * self.weights
        centre = (ahead + behind).mean(axis=-1, keepdims=True) / 2 * is_centred
        own = np.square(ahead - centre).sum(axis=-1) + np.square(behind - centre).sum(axis=-1)
        return float(np.max(np.square(ahead - behind).sum(axis=-1) / np.maximum(own, 1e-300)))


def _stacked(functions: Sequence[Table]) -> Table:
    return lambda point: np.stack([each(point) for each in functions])


def small_difference(family: Family, shifted: Shifted, element: int) -> Table:
    """Return the slope of a smooth function, over a step that is too small to bias it."""
    numbers, refusal = family.settings.numbers, None
    here = shifted(numbers)
    # These are longer than those that gave the slopes, whose noise they magnify.
    steps = [10 * float(each[0]) for each in small_steps(numbers[[element]])]
    for step in (*steps, steps[-1] / 100):
        try:
            ahead, behind = (shifted(perturbed(numbers, [element], [s])) for s in (step, -step))
        except REFUSALS as error:
            refusal = error
            continue
        # A step that is far too long gives no weight to any sample, on either side.
        pilot = Pilot.of(family, _stacked([ahead, here]), _FEW_SAMPLES)
        is_small = pilot.share_changed(1, is_centred=False) < _SMALL_CHANGE
        if family.context.phases.agreed(("small step", int(element), step), is_small):
            return lambda point: (ahead(point) - behind(point)) / (2 * step)
    raise CannotMove(element) from refusal


def wide_step(family: Family, shifted: Shifted, element: int, limits: StepLimits) -> float:
    """Return a step over which many samples change, and their mean is still nearly straight."""
    numbers, refusal = family.settings.numbers, None
    step, growths = _FIRST_SHARE * max(abs(numbers[element]), 1), 0
    here = shifted(numbers)
    while step > _LEAST_SHARE * (abs(numbers[element]) or _FIRST_SHARE):
        try:
            shifts = (perturbed(numbers, [element], [k * step]) for k in (1, -1, 2, -2, 4, -4))
            pilot = Pilot.of(family, _stacked([*map(shifted, shifts), here]), _PILOT_SAMPLES)
        except REFUSALS as error:
            refusal, step, growths = error, step / _FACTOR, _MOST_GROWTHS
            continue
        varies = bool(np.ptp(pilot.values[-1] * pilot.weights, axis=-1).any())
        # Steps that are far too long may end in like values, which are unlike those between them.
        change = max(pilot.share_changed(row, is_centred=varies) for row in (1, -1))
        is_short = change < limits.least_change
        is_sound = np.isfinite(pilot.values).all() and change <= limits.most_change
        if not is_sound or _is_curved(pilot, limits.curvature):
            step, growths = step / _FACTOR, _MOST_GROWTHS
        elif growths < _MOST_GROWTHS and is_short:
            step, growths = step * _FACTOR, growths + 1
        else:
            return float(family.context.phases.agreed(("step", element, *limits), step))
    raise CannotMove(element) from refusal


def _is_curved(pilot: Pilot, tolerance: float) -> bool:
    """Return whether the slope plainly changes with the step, by more than its own error."""
    values = pilot.values * pilot.weights
    near, far = (values[0] - values[1]) / 2, (values[4] - values[5]) / 8
    gap, root = np.abs((far - near).mean(axis=-1)), math.sqrt(len(pilot.weights))
    errors = np.maximum(4 * (far - near).std(axis=-1), 2 * near.std(axis=-1)) / root
    return bool(np.any(gap > np.maximum(errors, tolerance * np.abs(near.mean(axis=-1)))))


def extrapolated(
    numbers: np.ndarray, shifted: Shifted, elements: Sequence[int], steps: Sequence[float]
) -> Table:
    """Return the function to the derivative by these one or two elements, and beside it a check.

    The check is what doubling the steps adds, which is 15 times the bias if the mean is smooth.
    """
    at = functools.cache(lambda shifts: shifted(perturbed(numbers, elements, shifts)))
    is_repeated = len(set(elements)) < len(elements)
    stencils = []
    for size in (1, 2, 4):
        # Two half steps along one axis make a whole one.
        own = [size * step / (1 + is_repeated) for step in steps]
        stencil: dict[Table, float] = {}
        for signs in itertools.product((1, -1), repeat=len(elements)):
            shifts = [sign * step for sign, step in zip(signs, own, strict=True)]
            function = at((sum(shifts), 0.0) if is_repeated else tuple(shifts))
            stencil[function] = stencil.get(function, 0) + 1 / math.prod(2 * s for s in shifts)
        stencils.append(stencil)

    def estimator(point: Array) -> Array:
        values = {each: each(point) for each in dict.fromkeys(itertools.chain(*stencils))}
        # Each is taken from the first, so that equal values cancel exactly.
        first = next(iter(values.values()))
        fine, middle, coarse = (
            sum((values[each] - first) * weight for each, weight in stencil.items())
            for stencil in stencils
        )
        value = (4 * fine - middle) / 3
        return np.stack([value, (4 * middle - coarse) / 3 - value])

    return estimator
