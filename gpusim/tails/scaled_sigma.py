"""Wide draws look for the regions of an event that a search has missed.

Subset simulation follows the function uphill, so it misses a region that the function gives no hint
of. Draws with an inflated variance fall into such regions whatever the function does on the way
(Sun, Li, Liu, Luo and Gu, 2015, "Fast statistical analysis of rare circuit failure events via
scaled-sigma sampling").

When `f` is the largest of several margins, subset simulation follows whichever is largest near the
origin. One in other units, or one that is steep, may hold most of the probability and never be
seen. So each component limit state is also followed on its own. Points are in columns.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..compiler import FLOAT64, Array, argument, rows_at
from ..dist.base import KernelView
from ..engine.lane_map import evaluate_on_host
from ..engine.lane_summaries import KernelInputs
from ..estimators.random_search import random_search
from .cross_entropy import ProposalFit
from .limit_state import LimitState
from .mixture_tables import padded
from .normal_mixture import Component, NormalMixture, most_components
from .point_tables import PointTable
from .proposals import ProposalSampler
from .subset_chains import SubsetChains, SubsetTuning

# Scores, and their values.
Points = tuple[np.ndarray, np.ndarray]

# As multiples of the event's distance from the origin.
_SPREADS = np.array([0.6, 0.35, 1.2])
_BLIND_DISTANCES = (4, 8, 24, 100)
_STEPS_AT_ONCE, _MOST_STEPS = 32, 384
_NEGLIGIBLE_SHARE = 1e-4
# With fewer wide draws than this, or fewer that are followed up, a region is easily missed.
_FEWEST_SCATTERED, _FEWEST_SETTLED = 128, 8


def distance_of(log_probability: float) -> float:
    """Return how far from the origin a flat boundary with this probability lies, or at least 2."""
    return max(-float(special.ndtri_exp(min(log_probability, -1))), 2.0)


def radius_of_wide_draws(distance: float, dimension: int) -> float:
    """Return the radius of a sphere of which a tenth or more is behind a plane at this distance."""
    return max(distance + 1.5, 0.8 * distance * math.sqrt(dimension))


def log_unseen(hits: int, draws: int, radius: float, dimension: int) -> float:
    """Return a bound on the log-probability of a half-space that took so many of these draws.

    It is at 90%, for draws in all directions at this radius.
    """
    if hits >= draws or (share := special.betaincinv(hits + 1, draws - hits, 0.9)) >= 0.5:
        return 0.0
    square = special.betaincinv(0.5, (dimension - 1) / 2, 1 - 2 * share) if dimension > 1 else 1
    return float(special.log_ndtr(-radius * math.sqrt(square)))


def wide_mixture(dimension: int, distance: float) -> NormalMixture:
    """Half is wide in all inputs. The rest is wide in few, as when one heavy tail is the cause."""
    spreads, origin = np.maximum(distance * _SPREADS, 1.3)[:, None], np.zeros(dimension)
    groups = min(dimension, most_components(dimension) - 1)
    in_group = np.arange(dimension) % groups == np.arange(groups)[:, None]
    components = [Component.around(origin, spreads)]
    components += [Component.around(origin, np.where(row, 2 * spreads, 1)) for row in in_group]
    return NormalMixture(components, np.append(0.5, np.full(groups, 0.5 / groups)))


class ScaledSigmaSampler:
    def __init__(
        self,
        problem: LimitState,
        proposer: ProposalSampler,
        subset_chains: Callable[[], SubsetChains],
    ) -> None:
        self._problem, self._proposer, self._subset_chains = problem, proposer, subset_chains
        # Whether the budget has been too small for a look that can be trusted.
        self.is_cut_short = False

    def _scattered(self, level: float, distance: float) -> PointTable:
        """Return wide draws, whose members are above the level, or NaN."""
        dimension = self._problem.dimension
        size = min(self._proposer.affordable(), 2**22 // dimension + 256)
        self.is_cut_short |= size < _FEWEST_SCATTERED
        return self._proposer.table(wide_mixture(dimension, distance), level, size)

    def _some_of(self, draws: PointTable) -> Points:
        """Return as many of the members as could be followed up, on the host."""
        return draws.sample(max(self._settling(0)[1:]))[:2]

    def by_component(self, level: float) -> Points:
        """Return points of the event, found by following each component limit state."""
        scores = search_component_limit_states(self._problem, level)
        if not scores.size:
            return scores, np.empty(0)
        # Steps of no length tell which of them are in the event.
        subset_chains = self._subset_chains()
        subset_chains.start(scores.shape[1], (scores, np.full(scores.shape[1], -np.inf)))
        subset_chains.walk(4, level, SubsetTuning.even(len(scores), 0), accepts_nan=True)
        points = subset_chains.points
        return _selected(points, points[1] > level)

    def beyond(self, fit: ProposalFit, level: float, also: Points) -> np.ndarray:
        """Return points of the event that could matter, and that the mixture may not cover."""
        distance = distance_of(fit.log_probability)
        planes = _planes_before(fit.proposal)
        scattered = self._some_of(_uncovered(self._scattered(level, distance), planes))
        also = _selected(also, _is_uncovered(also[0].T, planes))
        uncovered = np.hstack([also[0], scattered[0]]), np.append(also[1], scattered[1])
        scores, _ = self._settled(uncovered, level, distance)
        return scores[:, could_matter(scores, fit.log_probability)]

    def settled_in_event(self, level: float, distance: float) -> np.ndarray:
        """Return points of the event that wide draws have led to."""
        return self._settled(self._some_of(self._scattered(level, distance)), level, distance)[0]

    def search_without_guide(self, level: float, log_bound: float) -> Points | None:
        """Return any points above a level that was not reached, and would else get this bound."""
        by_component = self.by_component(level)
        for distance in _BLIND_DISTANCES:
            # A few hits may lie among many a NaN, so all of these draws are looked at.
            scores, values, _, _ = self._scattered(level, distance).on_host()
            scores, values = _selected((scores, values), ~(values <= level))
            hits = _selected((scores, values), values > level)
            if len(by_component[1]) or len(hits[1]):
                points = np.hstack([by_component[0], hits[0]]), np.append(by_component[1], hits[1])
                return self._settled(points, level, distance)
            scores, values = self._settled((scores, values), level, distance)
            if (is_bad := np.isnan(values) & could_matter(scores, log_bound)).any():
                raise self._problem.failure_at_scores(scores[:, is_bad.argmax()])
        return None

    def _settling(self, distance: float) -> tuple[float, int, int]:
        """Return the steps that wide draws take, the most that may, and the fewest to trust."""
        problem, steps = self._problem, min(8 * distance**2, _MOST_STEPS)
        most, fewest = problem.effort.settled, _FEWEST_SETTLED
        if problem.effort.is_frugal and problem.cells is not None and problem.cells.is_atom.all():
            # Discrete inputs settle sooner, and have more regions.
            return min(steps, _MOST_STEPS / 4), 2 * most, 6 * fewest
        return steps, most, fewest

    def _settled(self, points: Points, level: float, distance: float) -> Points:
        """Let wide draws walk to the likeliest part of the regions that they fell in."""
        problem, (steps, most, fewest) = self._problem, self._settling(distance)
        rounds = math.ceil(steps / _STEPS_AT_ONCE)
        affordable = max(problem.remaining, 0) // (8 * rounds * _STEPS_AT_ONCE)
        self.is_cut_short |= affordable < min(len(points[1]), fewest)
        points = _selected(points, slice(min(affordable, most)))
        if not len(points[1]):
            return points
        chains, tuning = self._subset_chains(), SubsetTuning.even(problem.dimension, 2 / distance)
        chains.start(len(points[1]), points)
        for _ in range(rounds):
            tuning = tuning.adapted(chains.walk(_STEPS_AT_ONCE, level, tuning, accepts_nan=True))
        return chains.points


def _selected(points: Points, chosen: np.ndarray | slice) -> Points:
    return points[0][:, chosen], points[1][chosen]


def _planes_before(mixture: NormalMixture) -> dict[str, np.ndarray]:
    """Return a plane a little way before each component, as seen from the origin."""
    means = np.array([component.mean for component in mixture.components])
    lengths = np.linalg.norm(means, axis=1)
    planes = {"normals": means, "offsets": np.where(lengths > 1.5, lengths * (lengths - 1), np.inf)}
    room = most_components(means.shape[1]) if len(means) > 1 else 1
    # No point is behind a plane whose normal is zero.
    return padded(planes, room, FLOAT64)


def _is_uncovered(rows: Array, planes: Any) -> Array:
    return ~(rows @ planes["normals"].T > planes["offsets"]).any(axis=-1)


def _uncovered(draws: PointTable, planes: dict[str, np.ndarray]) -> PointTable:
    """Return the draws, with only those as members that lie behind none of the planes."""
    arrays = {"scores": draws.scores, "values": draws.values}
    values = draws.kernels.table(_hide_covered, draws.size, arrays, planes)
    return draws._replace(values=values)


def _hide_covered(given: KernelInputs) -> Array:
    return np.where(_is_uncovered(given.load("scores"), given), given.load("values"), -np.inf)


def could_matter(scores: np.ndarray, log_probability: float) -> np.ndarray:
    """Return whether all that lies as far from the origin has a probability worth counting."""
    half, squares = len(scores) / 2, np.square(scores).sum(axis=0) / 2
    # Chernoff's bound on the chi-squared tail, which does not underflow.
    ratio = np.maximum(squares / half, 1)
    return half * (1 - ratio + np.log(ratio)) > log_probability + math.log(_NEGLIGIBLE_SHARE)


_STEPS = 192
_WALKS_PER_COMPONENT, _MOST_WALKS = 16, 1024
# By the end, falling short by a margin's own spread costs this much log-density.
_LOG_FINAL_PRESSURE = 12.0


def search_component_limit_states(problem: LimitState, level: float) -> np.ndarray:
    """Return the scores at the ends of walks that each press one margin above the level.

    They are only candidates, which may not be in the event.
    """
    context, margins = problem.context, problem.component_margins(level)
    count = 0 if margins is None else margins.result.size
    walks = min(_WALKS_PER_COMPONENT * count, _MOST_WALKS, problem.remaining // (8 * _STEPS))
    if margins is None or walks < 1:
        return np.empty((problem.dimension, 0))
    spreads = np.nan_to_num(_spreads(evaluate_on_host(margins, problem.typical_points)))
    units = np.where(spreads > 0, spreads, 1)

    def shortfall(scores: Array, walk: Array) -> Array:
        values = margins(KernelView(problem.source).from_scores(scores))
        in_units = values / argument(units, context.dtype)
        return np.minimum(rows_at(in_units, walk % count, context.dtype), 0)

    def log_density(scores: Array, margin: Array, progress: Array) -> Array:
        return np.exp(_LOG_FINAL_PRESSURE * progress) * margin - 0.5 * (scores @ scores)

    problem.evaluations += walks * _STEPS
    starts, scales = np.zeros((problem.dimension, walks)), np.ones(problem.dimension)
    return random_search(context, shortfall, log_density, starts, scales, _STEPS).point


def _spreads(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ranked = np.sort(values.astype(float), axis=0)
        return ranked[len(ranked) * 5 // 6] - ranked[len(ranked) // 6]
