"""These estimators differentiate each sample, and so have no bias.

Glasserman (2004), "Monte Carlo Methods in Financial Engineering", chapter 7, has the pathwise
derivative, the likelihood ratio, and the mixed estimator of a second derivative.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...compiler import Array, Breaks, ConstantSlopes, Linearization, NotSmooth, TracedFunction
from ...engine.lane_map import evaluate_on_host
from .family import Family
from .settings import Setting

# A function's value and its slopes at a point, with a row for each of its elements.
Table = Callable[[Array], Array]
Trace = Callable[[np.ndarray, Collection[Setting]], TracedFunction]

# What a constructor or a model raises at a setting that it cannot take.
REFUSALS = (ValueError, TypeError, ArithmeticError, IndexError)
# Central differences over this share of a number are right to about its square.
SMALL_STEP = 1e-4
_FEWEST_TOGETHER = 4
_CHECKED_POINTS, _AGREEMENT = 16, 3e-5
# A score is large if it is this many times the median one.
_LARGE_SCORE, _PILOT_SCORES, _PLAINLY = 30, 4096, 5


def small_steps(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ever smaller steps. The first does not shrink with a number that is nearly zero."""
    sizes = np.abs(numbers)
    yield SMALL_STEP * np.maximum(sizes, 1)
    for share in (1, 1e-2, 1e-4)[int(np.all((sizes >= 1) | (sizes == 0))) :]:
        yield share * SMALL_STEP * np.where(sizes > 0, sizes, 1)


def perturbed(numbers: np.ndarray, elements: ArrayLike, steps: ArrayLike) -> np.ndarray:
    """Return a copy of the numbers, with each step added to its element."""
    moved = numbers.copy()
    np.add.at(moved, np.asarray(elements), steps)
    return moved


class Slopes(NamedTuple):
    """This says how a graph moves with one setting."""

    constants: list[ConstantSlopes]
    breaks: Breaks
    # The steps that found the constants' slopes, for each of its elements.
    steps: np.ndarray


class Differentiated:
    """This is one form of a family's value, with its slopes by those settings that give any."""

    def __init__(self, trace: Trace, numbers: np.ndarray, moving: Sequence[Setting]) -> None:
        self.trace, self._moving = trace, moving
        self.slopes: dict[str, Slopes] = {}
        self._graph = Linearization(lambda at: trace(at, moving), numbers)
        self._breaks: dict[frozenset[int], Breaks] = {}
        for alike in _alike(moving):
            if len(alike) < _FEWEST_TOGETHER or not self._probe(numbers, alike):
                for setting in alike:
                    self._probe(numbers, [setting])

    def _probe(self, numbers: np.ndarray, settings: list[Setting]) -> bool:
        which = elements_of(settings)
        for steps in small_steps(numbers[which]):
            try:
                found = self._graph.slopes(which, steps)
            except NotSmooth as failure:
                if failure.is_structural:
                    break
            except REFUSALS:
                continue
            else:
                for setting in settings:
                    own_steps = steps[np.searchsorted(which, elements_of([setting]))]
                    self.slopes[setting.path] = self._share_of(found, setting, own_steps)
                return True
        return False

    def _share_of(self, found: list[ConstantSlopes], setting: Setting, steps: np.ndarray) -> Slopes:
        own = _restricted(found, setting.which)
        if (places := frozenset(each.place for each in own)) not in self._breaks:
            self._breaks[places] = self._graph.breaks(own)
        return Slopes(own, self._breaks[places], steps)

    def drop_ill_conditioned(self, family: Family) -> None:
        """Forget the slopes by any argument whose terms cancel, as in `(1 - exp(-r)) / r` near 0.

        That magnifies the error in each. A difference of the whole model shows it.
        """
        for setting in self._moving:
            own = self.slopes.get(setting.path)
            if setting.place[0] != "args" or own is None or own.breaks & Breaks.JUMPS:
                continue
            if len(own.constants) > 1 and not _agrees_with_difference(family, setting, own.steps):
                del self.slopes[setting.path]

    def is_without(self, breaks: Breaks, setting: Setting) -> bool:
        """Return whether it has slopes by this setting, and none of these breaks."""
        return setting.path in self.slopes and not self.slopes[setting.path].breaks & breaks

    def moves(self, settings: Sequence[Setting]) -> bool:
        return any(self.slopes[each.path].constants for each in settings)

    def table(self, settings: Sequence[Setting]) -> TracedFunction:
        """Return the function to the value, and its slopes by `elements_of(settings)`."""
        groups, done = [], np.empty(0, int)
        for alike in _alike(settings):
            before, constants = done, []
            for setting in alike:
                # Two paths may name one number.
                own = np.setdiff1d(setting.which, done)
                constants += _restricted(self.slopes[setting.path].constants, own)
                done = np.union1d(done, own)
            groups += [(np.setdiff1d(done, before), constants)] * (len(done) > len(before))
        return self._graph.with_jacobian(groups)

    def table_at(
        self,
        numbers: np.ndarray,
        setting: Setting,
        trace: Trace | None = None,
        *,
        is_checked: bool = True,
    ) -> Table:
        """Return the `table` of one setting at other numbers, or of another form.

        If it `is_checked`, a jump there raises `NotSmooth`.
        """
        graph = Linearization(lambda at: (trace or self.trace)(at, self._moving), numbers)
        which = elements_of([setting])
        slopes = graph.slopes(which, self.slopes[setting.path].steps)
        # A jump may have no size at the given numbers, and open as another setting moves.
        if is_checked and Breaks.JUMPS in graph.breaks(slopes):
            raise NotSmooth(is_structural=True)
        return graph.with_jacobian([(which, slopes)])


def _agrees_with_difference(family: Family, setting: Setting, steps: np.ndarray) -> bool:
    """Return whether the slopes at typical draws predict how the model changes over the steps."""
    numbers, which = family.settings.numbers, elements_of([setting])
    graph = Linearization(lambda at: family.of_draw(at, [setting]), numbers)
    points = family.points[:_CHECKED_POINTS]
    try:
        table = graph.with_jacobian([(which, graph.slopes(which, steps))])
    except NotSmooth:
        return False
    predicted = evaluate_on_host(table, points)[..., 1:] @ steps
    ahead, behind = (
        evaluate_on_host(family.of_draw(perturbed(numbers, which, side * steps), [setting]), points)
        for side in (1, -1)
    )
    with np.errstate(invalid="ignore"):
        change, size = (each.reshape(predicted.shape) for each in ((ahead - behind) / 2, ahead))
        misfit = abs(change - predicted) - _AGREEMENT * abs(predicted) - 1e-13 * abs(size)
    # One of the draws may lie within a step of a kink.
    return bool(np.count_nonzero((misfit > 0).any(axis=-1)) <= 1)


def elements_of(settings: Sequence[Setting]) -> np.ndarray:
    """Return the places of all their elements among the numbers, in order."""
    return np.unique(np.concatenate([each.which.ravel() for each in settings]))


def _restricted(found: list[ConstantSlopes], which: np.ndarray) -> list[ConstantSlopes]:
    masked = (each._replace(rates=each.rates * np.isin(each.owners, which)) for each in found)
    return [each for each in masked if each.rates.any()]


def _alike(settings: Sequence[Setting]) -> list[list[Setting]]:
    """Return groups such as the `loc` of every input, which the same few probes can serve."""
    groups = defaultdict(list)
    for each in settings:
        groups[re.sub(r"\d+", "", each.path)].append(each)
    return list(groups.values())


class LikelihoodRatio:
    """This weights a fixed draw, for the settings that leave the draws' support as it is.

    `baseline` is a typical value. Taking it off changes no mean, and lowers the variance.
    """

    def __init__(self, family: Family, settings: Sequence[Setting], baseline: np.ndarray) -> None:
        numbers, self._baseline = family.settings.numbers, baseline.reshape(-1, 1)
        moving = [each for each in settings if has_density_ratio(family, each)]
        self.value = Differentiated(family.at_fixed_draw, numbers, moving)
        self.value.drop_ill_conditioned(family)
        self.weight = Differentiated(family.log_ratio, numbers, moving)
        self._family, self._moving = family, moving

    def applies_to(self, setting: Setting) -> bool:
        return self.value.is_without(Breaks.JUMPS, setting) and setting.path in self.weight.slopes

    def is_smooth_in(self, setting: Setting) -> bool:
        """The graph of a log-density has choices that are no breaks, so it is not asked."""
        is_smooth = self.value.is_without(Breaks.JUMPS | Breaks.KINKS, setting)
        return is_smooth and self.applies_to(setting) and self._family.has_smooth_density

    def slopes(self, settings: Sequence[Setting]) -> Callable[[Array, Array], Array]:
        """Return the function from a point and its value to the slopes by all their elements."""
        weight = self.weight.table(settings)
        own = self.value.table(settings) if self.value.moves(settings) else None

        def estimator(point: Array, value: Array) -> Array:
            weighted = (value.reshape(-1, 1) - self._baseline) * weight(point)[:, 1:]
            return weighted if own is None else weighted + own(point)[:, 1:]

        return estimator

    def rare_scores(self, settings: Sequence[Setting]) -> Table | None:
        """Return the function that flags a sample's large scores, if those settle any slope.

        A score has a mean of zero. If the usual ones have not, as for a part that seldom fails,
        then rare ones make up the rest, and a run that draws none of them knows nothing. A column
        that needs none is always flagged.
        """
        if not self._family.has_discrete_draws:
            return None
        table = self.weight.table(settings)
        scores = self._family.plain_pilot(lambda point: table(point)[0, 1:], _PILOT_SCORES)
        limits = _LARGE_SCORE * np.median(np.abs(scores), axis=-1)
        usual = np.where(abs(scores) <= limits[:, None], scores, 0)
        is_needed = abs(usual.mean(axis=-1)) > _PLAINLY * usual.std(axis=-1) / _PILOT_SCORES**0.5
        least = self._family.context.phases.agreed("large scores", np.where(is_needed, limits, -1))
        if (least < 0).all():
            return None
        return lambda point: (abs(table(point)[:, 1:]) > least).astype(float)

    def slopes_at(self, numbers: np.ndarray, setting: Setting) -> Table:
        """Return the estimator of the slopes at other numbers, from the same draws."""
        value = self.value.table_at(numbers, setting)
        weight = self.weight.table_at(numbers, setting, is_checked=False)

        def estimator(point: Array) -> Array:
            own, logs = value(point), weight(point)
            return np.exp(logs[0, 0]) * (own[:, 1:] + (own[:, :1] - self._baseline) * logs[:, 1:])

        return estimator

    def mixed_at(self, numbers: np.ndarray, pathwise: Differentiated, setting: Setting) -> Table:
        """Return the pathwise slopes at other numbers, from the same draws with their weights."""
        table = pathwise.table_at(
            numbers, setting, functools.partial(self._family.matched, numbers)
        )
        log_weight = self._family.log_ratio(numbers, self._moving)
        return lambda point: np.exp(log_weight(point)) * table(point)[:, 1:]


def has_density_ratio(family: Family, setting: Setting) -> bool:
    which, numbers = elements_of([setting]), family.settings.numbers
    for steps in small_steps(numbers[which]):
        try:
            return family.has_density_ratio(perturbed(numbers, which, steps), setting)
        except REFUSALS:
            continue
    return False
