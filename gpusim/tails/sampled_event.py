"""The draws of a run explain its event, with no further call of the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..dist.base import KernelView
from .clusters import FEWEST_DRAWS
from .discrete_regions import discrete_regions
from .event_draws import EventDraws, NoDraws, ScoreMap
from .exceedance import ThresholdGroup
from .explanation import (
    MOST_FOR_A_JACOBIAN,
    Explanation,
    Points,
    Regions,
    WeightedPoints,
    failure_region,
    generator_for,
    inputs_of,
    names_of,
    room_for_points,
    thinned,
)
from .inverse_scores import scores_of
from .limit_state import CountsEvaluations, LimitState, TailProblem
from .regions import RegionSearch, ScoredRegion

_NO_STEPS = "a chain of steps has no inputs; its paths show how it got there"
_NO_INPUTS = (
    "the simulator has no inputs; pass as inputs the quantities that you want to know about"
)
_UNFINISHED = "the run was interrupted; resume it"
_NEVER_SEEN = "the event was never seen"
_SPLIT_IN_TIME = (
    "its paths were split in time, and so are not whole draws of the inputs; use "
    'method="importance", or read the paths of gs.passage_probability'
)
_NO_SCORES = (
    "its plain draws cannot be taken back to standard normal space; read samples(), or try "
    'method="importance"'
)


def explanation_of(
    problem: CountsEvaluations, groups: list[ThresholdGroup], places: np.ndarray, values: np.ndarray
) -> Explanation:
    """Return the explanation of the groups' events, which have these probabilities."""
    context = problem.context
    is_stored = context.phases.checkpoint is not None
    if not isinstance(problem, TailProblem):
        return Explanation.lacking(_NO_STEPS, places.shape)
    if (source := inputs_of(problem)) is None:
        return Explanation.lacking(_NO_INPUTS, places.shape)
    if is_stored and context.interrupted:
        return Explanation.lacking(_UNFINISHED, places.shape)
    inputs, events = ScoreMap(source), list[Any]()
    for group in groups:
        for place, estimate in enumerate(group.values):
            if group.draws is None or not estimate:
                events.append(_SPLIT_IN_TIME if estimate else _NEVER_SEEN)
                continue
            event = SampledEvent(
                partial(group.draws.at, place),
                inputs,
                context.seed,
                room_for_points(inputs.size, len(values)),
                is_common=values[len(events)] > 0.5,
                is_random=source is not problem.source or not isinstance(problem, LimitState),
                is_doubtful=group.is_widened and bool(group.warnings),
            )
            events.append(event)
    explanation = Explanation(
        [each if isinstance(each, str) else each.regions for each in events],
        [each if isinstance(each, str) else each.points for each in events],
        places,
        names_of(problem),
    )
    if is_stored:
        # Ctrl-C here still saves the run, as it would not once the result is being written.
        explanation.to_stored()
    return explanation


@dataclass
class SampledEvent:
    """This explains the event at one threshold."""

    supply: Callable[[], EventDraws]
    inputs: ScoreMap
    seed: int
    # The most draws to keep.
    room: int
    # Whether it is likelier than not.
    is_common: bool
    # Whether the inputs leave the outcome to chance, so that the event has no boundary among them.
    is_random: bool
    # Whether the estimate is in doubt, so that its draws may be far from their law.
    is_doubtful: bool

    def _draws(self) -> tuple[EventDraws, np.ndarray]:
        """Return them with their scores or else their points, less any of a simulator's own."""
        draws = self.supply()
        if draws.has_scores:
            return draws, draws.positions[:, : self.inputs.dimension]
        return draws, draws.positions.reshape(len(draws.margins), -1)[:, : self.inputs.size]

    def points(self) -> Points:
        draws, positions = self._draws()
        if not len(rows := np.flatnonzero((draws.margins > 0) & (draws.log_weights > -np.inf))):
            return _too_few(0, 1)
        kept, weights = thinned(draws.log_weights[rows], self.room, generator_for(self.seed, 1))
        points = self.inputs(positions[rows[kept]]) if draws.has_scores else positions[rows[kept]]
        return WeightedPoints.of(points, weights, self.inputs.source)

    def regions(self) -> Regions:
        draws, positions = self._draws()
        rng = generator_for(self.seed, 2)
        scores = positions if draws.has_scores else scores_of(positions, self.inputs, rng)
        if scores is None:
            return _NO_SCORES
        # The rarer side has the clusters, and the boundary is the same.
        side = -1 if self.is_common and not self.is_random else 1
        regions = self._on_side(side, scores, draws)
        if not regions[0].normal.any():
            # The median values of discrete inputs are on that side.
            regions = self._on_side(side := -side, scores, draws)
        return [failure_region(self.inputs, each, side, self.is_doubtful) for each in regions]

    def _on_side(self, side: int, scores: np.ndarray, draws: EventDraws) -> list[ScoredRegion]:
        inputs, margins, logs = self.inputs, draws.margins, draws.log_weights
        if side < 0:
            # A value that equals the threshold is not in the event.
            margins = np.where(margins == 0, np.finfo(float).tiny, -margins)
        if (count := int(np.count_nonzero((margins > 0) & (logs > -np.inf)))) < FEWEST_DRAWS:
            raise NoDraws(_too_few(count, side))
        if self.is_random:
            return RegionSearch(scores, margins, logs, inputs, is_random=True).regions()
        has_jumps = KernelView(inputs.source).has_jumps
        if has_jumps and (regions := discrete_regions(scores, margins, logs, inputs)):
            return regions
        is_bare = has_jumps or inputs.dimension > MOST_FOR_A_JACOBIAN or _is_linear(inputs, scores)
        search = RegionSearch(scores, margins, logs, inputs, None if is_bare else inputs(scores))
        return [each._replace(is_rough=each.is_rough or has_jumps) for each in search.regions()]


def _too_few(count: int, side: int) -> str:
    if side < 0:
        return f"{count} of the draws that it holds are outside the event; ask for the other tail"
    return f'{count} of the draws that it holds are in the event; raise n, or use method="auto"'


def _is_linear(inputs: ScoreMap, scores: np.ndarray) -> bool:
    first, last, middle = inputs(np.array([scores[0], scores[-1], (scores[0] + scores[-1]) / 2]))
    return bool(np.all(np.abs(first + last - 2 * middle) <= 1e-6 * np.abs(first - last)))
