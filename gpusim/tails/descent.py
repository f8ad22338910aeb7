"""A descent goes from one start to a design point, where an event comes nearest to the origin.

Hasofer and Lind (1974), "Exact and invariant second-moment code format", with the gradient
projection of Liu and Der Kiureghian (1991), "Optimization algorithms for structural reliability".
Each step ends on the boundary, so the scale of the function does not matter. At a corner, as a
parallel system has, a step aims at the nearest point behind all of the tangent planes.

A descent is a generator. It yields a point to get the margin there, which is positive in the event,
or a `Slope` to get the gradient. So many descents can share each batch of evaluations.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import optimize

from .gradients import ScoreFunction, unit_normals

_MOST_STEPS, _MOST_TRIALS = 40, 5
_LONGEST_FIRST_STEP, _FARTHEST = 3.0, 38.0
# A line is left once its slope has fallen to this share of what it was.
_LEVELLING_OFF = 0.2
# Tangent planes whose normals have a larger cosine than this are taken to be of one face.
_SAME_FACE = 0.9
# One that can go no further has still converged, if its gradient points within this of it.
_NEARLY_THERE = 0.75


class Slope(NamedTuple):
    point: np.ndarray
    margin: float


Found = TypeVar("Found")
Descent = Generator[np.ndarray | Slope, Any, Found]


class DesignPoint(NamedTuple):
    scores: np.ndarray
    is_converged: bool
    # Whether several faces meet there.
    is_corner: bool = False

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.scores))


class Precision(NamedTuple):
    """These are tolerances, in standard deviations, along the ray to a design point and across."""

    along: float
    across: float
    # Gradients are taken this share of the radius inside the event. A finite difference that left
    # it could meet another component of a series system, whose margin is in other units.
    depth: float
    # Whether to look for a corner. A sharp bend looks like one, until it is seen from close by.
    takes_corners: bool = True


ROUGH = Precision(0.01, 0.15, 0.008)


class _Plane(NamedTuple):
    """The event is taken to lie where `normal @ scores > offset`."""

    normal: np.ndarray
    offset: float
    # The length of the gradient.
    slope: float


def _tangent(point: np.ndarray, margin: float) -> Descent[_Plane | None]:
    if not math.isfinite(margin):
        return None
    gradient = yield Slope(point, margin)
    is_sound, normals = unit_normals(gradient[None])
    if not is_sound[0]:
        return None
    normal, slope = normals[0], float(normals[0] @ gradient)
    return _Plane(normal, float(normal @ point) - margin / slope, slope)


def _with_face(planes: list[_Plane], new: _Plane) -> list[_Plane]:
    return [*(each for each in planes if each.normal @ new.normal < _SAME_FACE), new]


def _nearest_behind(planes: list[_Plane]) -> np.ndarray:
    """Return the shortest vector behind the planes: Lawson and Hanson (1974), chapter 23."""
    normals, offsets, _ = map(np.array, zip(*planes, strict=True))
    if len(planes) > 1:
        system = np.vstack([normals.T, offsets])
        residual = system @ optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])[0]
        if 1 - residual[-1] > _FARTHEST**-2:
            return residual[:-1] / (1 - residual[-1])
    return normals[-1] * offsets[-1]


def enter(point: np.ndarray, margin: float) -> Descent[Slope | None]:
    """Return a point of the event with its margin, found by going uphill, or else None."""
    planes: list[_Plane] = []
    for _ in range(_MOST_STEPS):
        if margin > 0:
            return Slope(point, margin)
        if (plane := (yield from _tangent(point, margin))) is None:
            return None
        planes = _with_face(planes, plane)
        if (
            better := (yield from _uphill(point, margin, plane, 1.01 * _nearest_behind(planes)))
        ) is None:
            # The nearest point may lie downhill, where the function is far from linear.
            ahead = point + plane.normal * (plane.offset - plane.normal @ point)
            planes, better = [plane], (yield from _uphill(point, margin, plane, ahead))
        if better is None or np.linalg.norm(better.point) > _FARTHEST:
            return None
        point, margin = better
    return None


def _uphill(
    point: np.ndarray, margin: float, plane: _Plane, aim: np.ndarray
) -> Descent[Slope | None]:
    """Go along the line to the aim for as long as the margin rises, or until it is positive."""
    if not 0 < (length := float(np.linalg.norm(aim - point))) < math.inf:
        return None
    direction, distance = (aim - point) / length, min(1.02 * length + 0.02, _LONGEST_FIRST_STEP)
    reached, slope, best = 0.0, plane.slope * float(plane.normal @ direction), None
    for _ in range(_MOST_TRIALS + 3):
        found = yield point + distance * direction
        # Another face of a parallel system may hold the margin level, but for rounding.
        if not found >= margin - 1e-3 * slope:
            if best is not None:
                break
            distance /= 3
            continue
        best, earlier = Slope(point + distance * direction, found), slope
        slope = (found - margin) / (distance - reached)
        if found > 0 or slope <= max(_LEVELLING_OFF * earlier, 0):
            break
        further = min(0.05 - 1.05 * found / slope, distance + 1)
        reached, margin, distance = distance, found, distance + further
    return best


def crossing(
    inside: Slope, at_origin: float, tolerance: float, guess: float | None = None
) -> Descent[Slope]:
    """Return a point of the event just past the boundary, on the ray through this one.

    It is Dekker's (1969) secant method with bisection. A NaN counts as the event.
    """
    high = float(np.linalg.norm(inside.point))
    direction, low, margin = inside.point / high, 0.0, inside.margin
    latest, widths = [(0.0, at_origin), (high, margin)], [math.inf] * 3
    while high - low > tolerance:
        if guess is None:
            (a, at_a), (b, at_b) = latest[-2:]
            guess = b - at_b * (b - a) / (at_b - at_a) if at_a != at_b else math.nan
        if not low - tolerance < guess < high + tolerance or high - low > widths[-3] / 2:
            guess = (low + high) / 2
        widths.append(high - low)
        guess = min(max(guess, low + 0.45 * tolerance), high - 0.45 * tolerance)
        found = yield guess * direction
        latest.append((guess, found))
        low, high, margin = (guess, high, margin) if found <= 0 else (low, guess, found)
        guess = None
    return Slope(high * direction, margin)


def _boundary(
    inside: Slope, at_origin: float, precision: Precision, guess: float | None = None
) -> Descent[Slope]:
    """Return the point on this one's ray at which to take the boundary's gradient."""
    edge = yield from crossing(inside, at_origin, precision.along, guess)
    deeper = edge.point * (1 + precision.depth)
    return Slope(deeper, found) if precision.depth and (found := (yield deeper)) > 0 else edge


def slide(
    inside: Slope, at_origin: float, precision: Precision, is_known: Callable[[np.ndarray], bool]
) -> Descent[DesignPoint | None]:
    """Return the design point that this point of the event leads to, or None if it is known."""
    here = yield from _boundary(inside, at_origin, precision)
    planes: list[_Plane] = []
    step, earlier = 1.0, None
    for _ in range(_MOST_STEPS):
        if (plane := (yield from _tangent(*here))) is None or plane.offset <= 0:
            break
        # A plane that cuts off this point of the event shows that the event is not convex there.
        planes = _with_face([p for p in planes if p.normal @ here.point > p.offset - 0.1], plane)
        planes = planes if precision.takes_corners else [plane]
        radius, better = float(np.linalg.norm(here.point)), None
        for trial in range(_MOST_TRIALS):
            if is_known(aim := _nearest_behind(planes)):
                return None
            gap = aim * (radius / np.linalg.norm(aim)) - here.point
            if not trial:
                step = (
                    _step_length(here.point, gap, *earlier) if earlier and len(planes) == 1 else 1.0
                )
            # Along a flat valley, the gradient points only a little way towards the design point.
            if np.linalg.norm(gap) * max(step, 1) < precision.across:
                return DesignPoint(aim, True, _is_corner(planes, aim))
            tried = here.point + step * gap
            tried *= radius / np.linalg.norm(tried)
            # At a corner, the margin need not rise as fast as the distance falls.
            if (found := (yield tried)) > (here.margin if len(planes) == 1 else 0):
                better = Slope(tried, found)
                break
            other = (
                (yield from _tangent(tried, found))
                if trial % 2 and precision.takes_corners
                else None
            )
            is_new_face = other is not None and other.normal @ plane.normal < _SAME_FACE
            planes = _with_face(planes, other) if other and is_new_face else planes
            step = 1.0 if is_new_face else step / 2.5
        if better is None:
            is_near = bool(np.linalg.norm(gap) < min(_NEARLY_THERE, 50 * precision.across))
            return DesignPoint(aim if is_near else here.point, is_near, _is_corner(planes, aim))
        earlier = here.point, gap
        guess = max(each.offset * radius / max(each.normal @ tried, 1e-9) for each in planes)
        here = yield from _boundary(better, at_origin, precision, guess)
        # Where the tangent planes have foretold a long step so well, the boundary is flat.
        miss = np.linalg.norm(here.point / (1 + precision.depth) - aim)
        if precision == ROUGH and miss < 2 * precision.along:
            return DesignPoint(aim, True, _is_corner(planes, aim))
    return DesignPoint(here.point, False)


def _step_length(point: np.ndarray, gap: np.ndarray, *earlier: np.ndarray) -> float:
    """Return the step of Barzilai and Borwein (1988), which allows for the boundary's curvature."""
    moved, turned = point - earlier[0], earlier[1] - gap
    if moved @ turned <= 0:
        return 2.0
    return float(np.clip(moved @ turned / (turned @ turned), 0.05, 12))


def _is_corner(planes: list[_Plane], point: np.ndarray) -> bool:
    return sum(abs(each.normal @ point - each.offset) < 1e-6 for each in planes) > 1


class OutOfEvaluations(Exception):
    """The evaluations that a search may have are spent."""


def run_together(
    function: ScoreFunction,
    level: float,
    descents: Sequence[Descent[Found]],
    reserve: int,
    parts: Sequence[int] | None = None,
) -> list[Found]:
    """Return what each descent returns. They leave at least `reserve` evaluations, or raise."""
    results: dict[int, Found] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(descents)))
    own = np.zeros(len(descents), int) if parts is None else np.array(parts, int)
    while answers:
        plain: dict[int, Any] = {}
        sloped: dict[int, Any] = {}
        for number, answer in answers.items():
            try:
                asked = descents[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
            else:
                (sloped if isinstance(asked, Slope) else plain)[number] = asked
        cost = len(plain) + (len(sloped) * function.cost_of_gradient if sloped else 0)
        if cost > function.problem.remaining - reserve:
            raise OutOfEvaluations
        margins = function.values(np.array([*plain.values()]), own[[*plain]]) - level
        answers = dict(zip(plain, margins.tolist(), strict=True))
        points, values = ([each[place] for each in sloped.values()] for place in (0, 1))
        gradients = function.gradients(np.array(points), np.array(values) + level, own[[*sloped]])
        answers |= zip(sloped, gradients, strict=True)
    return [results[number] for number in range(len(descents))]
