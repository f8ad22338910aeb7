"""An event may have a design point for each way to fail, so descents begin from many starts.

The first starts at the origin. The others start from scaled-sigma draws that fell in the event, but
behind none of the design points so far: compare Der Kiureghian and Dakessian (1998), "Multiple
design points in first and second-order reliability". Points are in rows here.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..engine.lane_map import draw_samples
from ..engine.random import StreamDomain
from . import descent
from .descent import Descent, DesignPoint, OutOfEvaluations, Precision, Slope
from .gradients import ScoreFunction
from .scaled_sigma import could_matter, log_unseen, radius_of_wide_draws

_BLIND_DISTANCES = (3.0, 6.0, 12.0)
# So many wide draws, of which about a tenth fall behind a plane, miss it once in a hundred times.
FEWEST_WIDE_DRAWS = 48
_MOST_LOOKS = 12
# In few dimensions, a wide draw that is moved keeps little of its length, so there are spare ones.
_CANDIDATES_EACH, _MOST_FOR_CANDIDATES = 8, 32
# A descent that aims nearer than this to a known design point would only find it again.
_SAME_POINT = 1.0
_LOG_OWN_SHARE = math.log(0.1)
_SHRINKAGE, _ASIDE = 0.8, 0.2
# A failed call ends the run if it is no farther out than this, beyond the nearest design point.
_NEAR_ENOUGH_TO_MATTER = 0.5
# A wide draw this near to a design point's plane is explained by a slight curvature.
_SLACK = 0.3
# A design point is kept if its plane has this share of the probability. A curved boundary may hold
# far more than its plane does.
_NEGLIGIBLE_SHARE = 1e-4
_MOST_PRUNED_INPUTS = 4
# A proposal that is refitted spreads from one design point to another this far away.
_NEIGHBOURING = 3.5


def log_masses(points: Sequence[DesignPoint]) -> np.ndarray:
    """Return the log of the probability behind each point's tangent plane."""
    return special.log_ndtr(-np.array([each.distance for each in points], float))


class DesignPointSearch:
    """This finds the design points of the event above a level.

    Attributes:
        points: All that have been found, or given.
        has_looked: Whether a last batch of wide draws showed nothing that was notable and new.
        has_unresolved: Whether a region is known whose design point could not be found.
        is_out_of_evaluations: Whether the budget has ended any part of the search.
        is_concave: Whether the event bulges out in front of its design points' tangent planes.
        is_full: Whether there are more design points than the search has room for.
    """

    def __init__(self, function: ScoreFunction, level: float, precision: Precision) -> None:
        self._function, self._problem = function, function.problem
        self._level, self._precision = level, precision
        self.assume([])
        self.has_looked = self.has_unresolved = self.is_out_of_evaluations = False
        self.is_concave = self.is_full = False
        self._latest_draws = self._known, 0, 0.0
        # The log of the probability as far as it has been measured, which planes only suggest.
        self.log_measured: float | None = None
        self._log_added, self._drawn = -math.inf, 0
        # This is the latest point at which a descent has come into the event.
        self._entered: np.ndarray | None = None
        # The search leaves this many evaluations.
        self.reserve = 0

    @cached_property
    def at_origin(self) -> float:
        return float(self._function.values(np.zeros((1, self._problem.dimension)))[0]) - self._level

    @property
    def log_mass(self) -> float:
        if self.log_measured is None:
            return float(np.logaddexp.reduce(special.log_ndtr(-np.sqrt(self._squares))))
        return float(np.logaddexp(self.log_measured, self._log_added))

    def measured(self, log_probability: float) -> None:
        self.log_measured, self._log_added = log_probability, -math.inf

    def notable_points(self, but_for: Sequence[DesignPoint] = ()) -> list[DesignPoint]:
        """Return the points that may hold some of the probability, the nearest first."""
        least = self.log_mass + math.log(_NEGLIGIBLE_SHARE)
        pairs = zip(self.points, log_masses(self.points), strict=True)
        left_out = set(map(id, but_for))
        kept = (each for each, mass in pairs if mass > least and id(each) not in left_out)
        return sorted(kept, key=lambda each: each.distance)

    def from_origin(self, others: Sequence[np.ndarray] = (), *, by_components: bool = True) -> None:
        """Descend from the origin, from these other starts, and up each component's own margin."""
        problem, later_reserve = self._problem, self.reserve
        # At the origin itself, like components tie and symmetric functions have no slope.
        aside = _ASIDE * np.sin(np.arange(1.0, problem.dimension + 1) ** 2)
        aside *= min(1, 1 / np.linalg.norm(aside))
        starts = np.vstack([aside, *others[: problem.remaining // 16]])
        try:
            # Without a first design point nothing can be done, so that may take most of the budget.
            self.reserve = min(later_reserve, problem.remaining // 8)
            for start in map(Slope, starts, self._function.values(starts) - self._level):
                self._descend([start])
                self.reserve = min(later_reserve, problem.remaining // 2)
            if by_components:
                self.follow_up(*self._by_component())
        except OutOfEvaluations:
            self.is_out_of_evaluations = True
            if not self.points and self._entered is not None:
                self._add(DesignPoint(self._entered, False))
        self.reserve = min(later_reserve, problem.remaining // 2)

    def _by_component(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points of the event, which a margin in other units may hide from the function."""
        problem, level = self._problem, self._level
        margins, points = ScoreFunction.of_components(problem, level), []
        if margins is not None and margins.has_graph_gradient:
            count = problem.component_margins(level).result.size  # type: ignore[union-attr]
            if count <= min(problem.effort.regions, (problem.remaining - self.reserve) // 32):
                origins = np.zeros((count, problem.dimension))
                at_origin = margins.values(origins, np.arange(count))
                climbs = [*map(descent.enter, origins, at_origin)]
                entered = descent.run_together(margins, 0, climbs, self.reserve, range(count))
                points = [each.point for each in entered if each]
        return self._in_event(np.reshape(points, (-1, problem.dimension)))

    def _in_event(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those that are in the event or NaN, and their margins."""
        if len(points) > self._problem.remaining - self.reserve:
            raise OutOfEvaluations
        margins = self._function.values(points) - self._level
        return points[~(margins <= 0)], margins[~(margins <= 0)]

    def explore(self) -> None:
        """Make scaled-sigma draws until they find nothing new, or the evaluations are spent."""
        problem, blind = self._problem, iter(_BLIND_DISTANCES)
        self.has_looked = False
        for looks in range(_MOST_LOOKS + 1):
            distance = -special.ndtri_exp(min(self.log_mass, -1)) if self.points else next(blind, 0)
            count = min(problem.effort.wide_draws, (problem.remaining - self.reserve) // 2)
            self.is_out_of_evaluations |= count < FEWEST_WIDE_DRAWS
            if len(self.notable_points()) >= problem.effort.regions or looks == _MOST_LOOKS:
                self.has_looked = self.is_concave = self._is_connected()
                self.is_full = True
                return
            if not distance or count < 4:
                return
            radius = radius_of_wide_draws(float(distance), problem.dimension)
            try:
                hits, margins = self._in_event(self._wide_draws(count, radius))
                self._latest_draws = hits, count, radius
                is_news = self.follow_up(hits, margins)
            except OutOfEvaluations:
                self.is_out_of_evaluations = True
                return
            if self.has_unresolved or (self.points and not is_news):
                self.has_looked = count >= FEWEST_WIDE_DRAWS and not self.has_unresolved
                return

    def unseen(self) -> tuple[float, bool]:
        """Return a bound on the log-probability of a region that no design point stands for.

        With it comes whether the wide draws have met such a region, or have been too few to tell.
        """
        hits, count, radius = self._latest_draws
        unexplained = int(np.count_nonzero(~self._is_explained(hits)))
        is_suspected = bool(unexplained) or count < FEWEST_WIDE_DRAWS / 3
        return log_unseen(unexplained, count, radius, self._problem.dimension), is_suspected

    def _is_connected(self) -> bool:
        """Return whether the latest points lie among the earlier, as on a ring of design points."""
        if len(self.points) < 4:
            return False
        earlier, latest = np.split(self._known, [len(self.points) * 3 // 4])
        return bool(np.quantile(cdist(latest, earlier).min(axis=1), 0.75) < _NEIGHBOURING)

    def _wide_draws(self, count: int, radius: float) -> np.ndarray:
        """Return draws in all directions, at about this radius.

        Those behind a known plane would show nothing, so they are left out, or else moved.
        """
        dimension = self._problem.dimension
        size = count * (_CANDIDATES_EACH if dimension <= _MOST_FOR_CANDIDATES else 1)
        first, self._drawn = self._drawn, self._drawn + size
        noise = draw_samples(
            self._problem.context.on_host(),
            lambda stream: stream.normal((dimension + 1,)),
            range(first, first + size),
            StreamDomain.SCALED_SIGMA,
        ).astype(float)
        radii = radius * (0.85 + 0.4 * special.ndtr(noise[:, -1:]))
        drawn = noise[:, :-1] * radii / np.linalg.norm(noise[:, :-1], axis=1, keepdims=True)
        drawn = drawn[np.argsort(self._is_explained(drawn), kind="stable")[:count]]
        return self._in_front_of_planes(drawn) if self.points else drawn

    def _in_front_of_planes(self, points: np.ndarray) -> np.ndarray:
        """Return the points, each without its parts along the planes that it lies behind."""
        distances = np.sqrt(self._squares)
        normals, rows = self._known / distances[:, None], np.arange(len(points))
        along, cosines = points @ normals.T, normals @ normals.T
        removed = np.zeros_like(along)
        for _ in range(2 * len(normals)):
            worst = np.argmax(along - distances, axis=1)
            parts = along[rows, worst] * (along[rows, worst] > distances[worst] - _SLACK)
            if not parts.any():
                break
            removed[rows, worst] += parts
            along -= parts[:, None] * cosines[worst]
        return points - removed @ normals

    def _is_explained(self, points: np.ndarray) -> np.ndarray:
        distances = np.sqrt(self._squares)
        return (
            points @ self._known.T > distances * np.maximum(distances - _SLACK, distances / 2)
        ).any(axis=1)

    def _gaps(self, point: np.ndarray) -> np.ndarray:
        squares = self._squares - 2 * self._known @ point + point @ point
        return np.sqrt(np.maximum(squares, 0))

    def _is_known(self, point: np.ndarray) -> bool:
        return bool((self._gaps(point) < min(_SAME_POINT, np.linalg.norm(point) / 2)).any())

    def assume(self, points: list[DesignPoint]) -> None:
        """Take these to be all of the design points so far."""
        self.points = list(points)
        self._known = np.reshape([each.scores for each in points], (-1, self._problem.dimension))
        self._squares = np.einsum("ij,ij->i", self._known, self._known)

    def follow_up(self, points: np.ndarray, margins: np.ndarray) -> bool:
        """Descend from points of the event until that is fruitless. Return whether it was not."""
        effort, first = self._problem.effort, self.log_mass
        points, margins = self._deepest_first(points, margins)
        size, fruitless = max(effort.descents // 4, 1), 0
        while fruitless < effort.descents and not self.has_unresolved:
            is_open = ~self._is_explained(points)
            points, margins = points[is_open], margins[is_open]
            if not len(points) or len(self.notable_points()) >= effort.regions:
                break
            before = self.log_mass
            self._descend([*map(Slope, points[:size], margins[:size])])
            fruitless = 0 if self.log_mass > before + effort.notable_share else fruitless + size
            points, margins, size = points[size:], margins[size:], min(2 * size, effort.descents)
        return self.log_mass > first + effort.notable_share

    def _deepest_first(
        self, points: np.ndarray, margins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pull the points towards the origin, and put first those that stay in the event."""
        points, margins, depths = points.copy(), margins.copy(), np.zeros(len(points))
        alive = np.arange(len(points))
        while self._problem.effort.descents < len(alive) <= self._problem.remaining // 8:
            nearer = _SHRINKAGE * points[alive]
            found = self._function.values(nearer) - self._level
            stays = ~(found <= 0) & (np.linalg.norm(nearer, axis=1) > 0.1)
            alive = alive[stays]
            points[alive], margins[alive] = nearer[stays], found[stays]
            depths[alive] += 1
        order = np.argsort(-depths, kind="stable")
        return points[order], margins[order]

    def _descend(self, starts: list[Slope]) -> None:
        descents = [self._descent(each) for each in starts]
        descent.run_together(self._function, self._level, descents, self.reserve)
        nearest = math.sqrt(self._squares.min()) if self.points else _BLIND_DISTANCES[0]
        self._function.refuse_failure_within(nearest + _NEAR_ENOUGH_TO_MATTER)

    def _descent(self, start: Slope) -> Descent[None]:
        inside = (yield from descent.enter(*start)) if start.margin <= 0 else start
        if inside is None:
            return
        self._entered = inside.point
        found = yield from descent.slide(inside, self.at_origin, self._precision, self._is_known)
        self.is_concave |= bool(
            start.margin > 0 and not self._is_explained(start.point[None])[0] and found is None
        )
        if found is not None and not found.is_converged:
            found = yield from self._pruned(found)
        if found is not None:
            self._add(found)

    def _add(self, point: DesignPoint) -> None:
        if not self._is_known(point.scores):
            # Most of what lies behind it is behind such a neighbour too, and was measured with it.
            is_beside = (self._gaps(point.scores) < 2 * _SAME_POINT).any()
            log_mass = log_masses([point])[0] + _LOG_OWN_SHARE * is_beside
            self._log_added = float(np.logaddexp(self._log_added, log_mass))
            self.assume([*self.points, point])
        elif (
            point.distance
            < self.points[at := int(self._gaps(point.scores).argmin())].distance - 0.02
        ):
            self.assume([*self.points[:at], point, *self.points[at + 1 :]])

    def _pruned(self, rough: DesignPoint) -> Descent[DesignPoint | None]:
        """Where the gradient is no guide, zero each score that the event does not need.

        That finds the design point of a jump or a failed call that a few inputs bring about.
        """
        point, is_needed = rough.scores * 1.05, np.ones(len(rough.scores), bool)
        if (margin := (yield point)) <= 0:
            point = 1.001 * rough.scores
            if (margin := (yield point)) <= 0:
                # A call has failed at this one point, which says nothing of the event.
                return None
        # Halves are tried first, so that few needed scores among many cost few evaluations.
        waiting = [np.argsort(np.abs(point))]
        while waiting and is_needed.sum() - sum(map(len, waiting)) <= 2 * _MOST_PRUNED_INPUTS:
            group = waiting.pop()
            tried = point.copy()
            tried[group] = 0
            if tried.any() and not (found := (yield tried)) <= 0:
                point, margin, is_needed[group] = tried, found, False
            elif len(group) > 1:
                waiting += np.array_split(group, 2)[::-1]
        point, _ = yield from descent.crossing(
            Slope(point, margin), self.at_origin, self._precision.along
        )
        if not could_matter(point[is_needed, None], self.log_mass)[0]:
            return DesignPoint(point, False)
        self.has_unresolved |= bool(is_needed.sum() > _MOST_PRUNED_INPUTS)
        return DesignPoint(point, False)
