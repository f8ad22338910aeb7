"""A search for design points reads a limit state's values and gradients, in batches.

Points are in rows here, as normal scores. The work is done in float64.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..compiler import INT32, Array, TraceError, differentiate, rows_at, variable
from ..dist.base import KernelView
from ..engine.lane_map import PointMap
from .limit_state import LimitState

# In standard deviations. It is long enough for a solver that prints six digits, and the error that
# it makes in a gradient's direction moves the reliability index only to second order.
_STEP = 0.01
_MOST_SEEN = 256


class ScoreFunction:
    """This evaluates a function of the scores and of a part's number, at the problem's expense.

    A gradient comes from the graph if it has one, and else from finite differences.
    """

    def __init__(
        self,
        problem: LimitState,
        function: Callable[[Array, Array], Array],
        *,
        is_central: bool = False,
    ) -> None:
        self.problem, self._function, self._is_central = problem, function, is_central
        self._nearest_failure: np.ndarray | None = None
        self._failure_distance = math.inf
        # The latest gradients, which show the directions that matter.
        self.seen: deque[np.ndarray] = deque(maxlen=_MOST_SEEN)

    @classmethod
    def of(cls, problem: LimitState, sign: int = 1, *, is_central: bool = False) -> "ScoreFunction":
        """Return the problem's own value, times this sign."""
        return cls(problem, lambda scores, _: sign * problem.value(scores), is_central=is_central)

    @classmethod
    def of_components(cls, problem: LimitState, level: float) -> "ScoreFunction | None":
        """Return the margins of a series system, of which one is positive above the level."""
        if (margins := problem.component_margins(level)) is None:
            return None

        def margin(scores: Array, part: Array) -> Array:
            values = margins(KernelView(problem.source).from_scores(scores))
            return rows_at(values, part.astype(INT32), scores.dtype)

        return cls(problem, margin)

    def _mapped(self, function: Callable[[Array, Array], Array]) -> PointMap:
        return self.problem.point_map(lambda row: function(row[:-1], row[-1]), extra=1)

    @cached_property
    def _values(self) -> PointMap:
        return self._mapped(self._function)

    @cached_property
    def _gradients(self) -> PointMap | None:
        def gradient(scores: Array, part: Array) -> Array:
            marked = variable(scores)
            return differentiate(self._function(marked, part), marked)[1]

        try:
            return self._mapped(gradient)
        except TraceError:
            return None

    @property
    def has_graph_gradient(self) -> bool:
        return self._gradients is not None

    @property
    def cost_of_gradient(self) -> int:
        return 1 if self.has_graph_gradient else self.problem.dimension * (1 + self._is_central)

    def _apply(self, mapping: PointMap, points: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
        context = self.problem.context
        if context.monitor.pause():
            raise KeyboardInterrupt
        self.problem.evaluations += len(points)
        found = mapping(np.column_stack([points, np.broadcast_to(parts, len(points))]))
        context.monitor.advance(len(points))
        return found

    def values(self, points: np.ndarray, parts: np.ndarray | int = 0) -> np.ndarray:
        values = self._apply(self._values, points, parts) if len(points) else np.empty(0)
        for point in points[np.isnan(values)]:
            if point @ point < self._failure_distance**2:
                self._nearest_failure, self._failure_distance = point, float(np.linalg.norm(point))
        return values

    def refuse_failure_within(self, distance: float) -> None:
        """Raise the model's error, if it has failed at a point nearer than this to the origin."""
        if self._nearest_failure is not None and self._failure_distance < distance:
            raise self.problem.failure_at_scores(self._nearest_failure)

    def gradients(
        self, points: np.ndarray, values: np.ndarray, parts: np.ndarray | int = 0
    ) -> np.ndarray:
        """Return a row for each point. `values` are the function's own there."""
        if not len(points):
            return points
        if self._gradients is None:
            found = self._differences(points, values, parts)
        else:
            found = self._apply(self._gradients, points, parts)
        self.seen.extend(found[-_MOST_SEEN:])
        return found

    def _differences(
        self, points: np.ndarray, values: np.ndarray, parts: np.ndarray | int
    ) -> np.ndarray:
        steps = _STEP * np.eye(dimension := points.shape[1])
        steps = np.vstack([steps, -steps]) if self._is_central else steps
        moved = (points[:, None] + steps).reshape(-1, dimension)
        each = np.repeat(np.broadcast_to(parts, len(points)), len(steps))
        found = self.values(moved, each).reshape(len(points), -1)
        with np.errstate(invalid="ignore", over="ignore"):
            if self._is_central:
                return (found[:, :dimension] - found[:, dimension:]) / (2 * _STEP)
            return (found - values[:, None]) / _STEP


def unit_normals(gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which of these rows have a direction, and those directions."""
    sizes = np.abs(gradients).max(axis=1, keepdims=True, initial=0)
    is_sound = ((sizes > 0) & (sizes < np.inf))[:, 0]
    scaled = gradients[is_sound] / sizes[is_sound]
    return is_sound, scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
