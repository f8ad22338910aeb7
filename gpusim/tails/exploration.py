"""Looking for regions of an event that a climb never saw. Points are in columns.

A climb follows the function uphill, so it misses a region that the function gives no hint of. Draws
with an inflated variance fall into such regions whatever the function does on the way (Sun, Li,
Liu, Luo and Gu, 2015, "Fast statistical analysis of rare circuit failure events via scaled-sigma
sampling").

Reading the ways in which a system can fail from the graph of its function.

When `f` is the largest of several margins, a climb follows whichever is largest near the origin.
One in other units, or one that is steep, may hold most of the probability and never be seen. So
each is also followed on its own.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from ..compiler.frontend.function import TracedFunction
from ..compiler.frontend.tracer import Array, Tracer, as_tracer
from ..compiler.ir import build
from ..compiler.ir.graph import BOOL, FLOAT64, Node
from ..compiler.ir.routine import argument
from ..compiler.library.indexing import rows_at
from ..engine.lane_map import evaluate_on_host
from ..estimators.random_search import random_search
from .cross_entropy import ProposalFit
from .limit_state import LimitState
from .normal_mixture import Component, NormalMixture, most_components
from .proposals import ProposalSampler
from .subset_simulation import SubsetChains, SubsetTuning

# Scores, and their values.
Points = tuple[np.ndarray, np.ndarray]

# As multiples of the event's distance from the origin.
_SPREADS = np.array([0.6, 0.35, 1.2])
_BLIND_DISTANCES = (4, 8, 24, 100)
_MOST_SETTLED = 512
_STEPS_AT_ONCE, _MOST_STEPS = 32, 384
_NEGLIGIBLE_SHARE = 1e-4


def distance_of(log_probability: float) -> float:
    """How far from the origin a flat boundary with this probability lies, or at least 2."""
    return max(-float(special.ndtri_exp(min(log_probability, -1))), 2.0)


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
        self, problem: LimitState, proposer: ProposalSampler, walkers: Callable[[], SubsetChains]
    ) -> None:
        self._problem, self._proposer, self._walkers = problem, proposer, walkers

    def _scattered(self, level: float, distance: float) -> Points:
        """Wide draws that are above the level, or NaN."""
        dimension = self._problem.dimension
        size = min(self._proposer.affordable(), 2**22 // dimension + 256)
        batch = self._proposer.batch(wide_mixture(dimension, distance), level, size)
        return _selected(batch[:2], ~(batch.values <= level))

    def by_mode(self, level: float) -> Points:
        """Points of the event that were reached by following each way to fail on its own."""
        scores = search_component_limit_states(self._problem, level)
        if not scores.size:
            return scores, np.empty(0)
        # Steps of no length tell which of them are in the event.
        walkers = self._walkers()
        walkers.start(scores.shape[1], (scores, np.full(scores.shape[1], -np.inf)))
        walkers.walk(4, level, SubsetTuning.even(len(scores), 0), roams=True)
        found = walkers.points
        return _selected(found, found[1] > level)

    def beyond(self, fit: ProposalFit, level: float, also: Points) -> np.ndarray:
        """Points of the event, in regions that could matter, and that the mixture may not know."""
        distance = distance_of(fit.log_probability)
        scattered = self._scattered(level, distance)
        found = np.hstack([also[0], scattered[0]]), np.append(also[1], scattered[1])
        scores, _ = self._settled(
            _selected(found, _is_uncovered(found[0], fit.proposal)), level, distance
        )
        return scores[:, _could_matter(scores, fit.log_probability)]

    def blindly(self, level: float, log_bound: float) -> Points | None:
        """Any points above a level that no climb reached, and which would else get this bound."""
        by_mode = self.by_mode(level)
        for distance in _BLIND_DISTANCES:
            scores, values = self._scattered(level, distance)
            hits = _selected((scores, values), values > level)
            if len(by_mode[1]) or len(hits[1]):
                found = np.hstack([by_mode[0], hits[0]]), np.append(by_mode[1], hits[1])
                return self._settled(found, level, distance)
            scores, values = self._settled((scores, values), level, distance)
            if (is_bad := np.isnan(values) & _could_matter(scores, log_bound)).any():
                raise self._problem.failure_at_scores(scores[:, is_bad.argmax()])
        return None

    def _settled(self, points: Points, level: float, distance: float) -> Points:
        """Let scouts walk to the likeliest part of the regions that they fell in."""
        rounds = math.ceil(min(8 * distance**2, _MOST_STEPS) / _STEPS_AT_ONCE)
        affordable = max(self._problem.remaining, 0) // (8 * rounds * _STEPS_AT_ONCE)
        points = _selected(points, slice(min(affordable, _MOST_SETTLED)))
        tuning = SubsetTuning.even(self._problem.dimension, 2 / distance)
        for _ in range(rounds if len(points[1]) else 0):
            walkers = self._walkers()
            walkers.start(len(points[1]), points)
            walkers.walk(_STEPS_AT_ONCE, level, tuning, roams=True)
            points, tuning = walkers.points, tuning.adapted(walkers.acceptance_rates)
        return points


def _selected(points: Points, chosen: np.ndarray | slice) -> Points:
    return points[0][:, chosen], points[1][chosen]


def _is_uncovered(scores: np.ndarray, mixture: NormalMixture) -> np.ndarray:
    """Which points do not simply lie behind one of the components, as seen from the origin."""
    means = np.array([component.mean for component in mixture.components])
    lengths = np.linalg.norm(means, axis=1)[:, None]
    return ~((lengths > 1.5) & (means @ scores > lengths * (lengths - 1))).any(axis=0)


def _could_matter(scores: np.ndarray, log_probability: float) -> np.ndarray:
    """Whether all that lies as far from the origin has a probability worth counting."""
    half, squares = len(scores) / 2, np.square(scores).sum(axis=0) / 2
    # Chernoff's bound on the chi-squared tail, which does not underflow.
    ratio = np.maximum(squares / half, 1)
    return half * (1 - ratio + np.log(ratio)) > log_probability + math.log(_NEGLIGIBLE_SHARE)


_STEPS = 192
_WALKS_PER_COMPONENT, _MOST_WALKS = 16, 1024
_DEEPEST = 200
# By the end, falling short by a margin's own spread costs this much log-density.
_LOG_FINAL_PRESSURE = 12.0
_GREATER, _LESS = ("greater", "greater_equal"), ("less", "less_equal")


def _margins(node: Node, scale: float, shift: float, depth: int = 0) -> Iterator[Array]:
    """Arrays, of which some element is positive wherever `scale * node + shift` is."""
    sources, op = node.inputs, node.attr[0] if node.op == "reduce" else node.op
    fixed = [
        float(s.value.flat[0]) if s.op == "constant" and s.size == 1 else None for s in sources
    ]
    below: list[tuple[Node, float, float]] = []
    if node.dtype == BOOL and op in _GREATER + _LESS:
        gap: Array = Tracer(build.cast(sources[0], FLOAT64))
        below = [((gap - Tracer(sources[1])).node, scale if op in _GREATER else -scale, 0.0)]
    elif op in ("reshape", "cast", "with_derivative"):
        below = [(sources[0], scale, shift)]
    elif op == "negative" or (op == "invert" and node.dtype == BOOL):
        below = [(sources[0], -scale, shift + scale * (op == "invert"))]
    elif op == "concatenate" or op in _widening(node, scale):
        below = [(source, scale, shift) for source in sources]
    elif op == "where" and set(sources[0].inputs) == set(sources[1:]):
        # Python's own min and max.
        takes_larger = (sources[0].op in _GREATER) == (sources[0].inputs[0] is sources[1])
        if takes_larger == (scale > 0):
            below = [(source, scale, shift) for source in sources[1:]]
    elif len(sources) == 2 and (fixed[0] is None) != (fixed[1] is None):
        is_first = fixed[0] is None
        number, source = fixed[is_first] or 0.0, sources[not is_first]
        if op in ("add", "subtract"):
            own, other = (1, 1) if op == "add" else (1, -1) if is_first else (-1, 1)
            below = [(source, own * scale, shift + other * scale * number)]
        elif number and (op == "multiply" or (op == "divide" and is_first)):
            below = [(source, scale * number if op == "multiply" else scale / number, shift)]
    if below and depth < _DEEPEST:
        for source, *affine in below:
            yield from _margins(source, affine[0], affine[1], depth + 1)
    elif node.op != "constant":
        factor, offset = (as_tracer(np.array(number)) for number in (scale, shift))
        yield (factor * Tracer(build.cast(node, FLOAT64)) + offset).ravel()


def _widening(node: Node, scale: float) -> tuple[str, ...]:
    """The operations whose result is in the event if any one operand is."""
    if node.dtype == BOOL:
        return ("bitwise_or",) if scale > 0 else ("bitwise_and",)
    return ("maximum",) if scale > 0 else ("minimum",)


def search_component_limit_states(problem: LimitState, level: float) -> np.ndarray:
    """Scores, in columns, at the ends of walks that each press one margin above the level.

    They are only candidates, which may not be in the event.
    """
    graph, job = problem.function, problem.job
    parts = list(_margins(graph.result, problem.sign, -level))
    count, is_boolean = sum(part.size for part in parts), graph.result.dtype == BOOL
    walks = min(_WALKS_PER_COMPONENT * count, _MOST_WALKS, problem.remaining // (8 * _STEPS))
    if count < 2 - is_boolean or not walks:
        return np.empty((problem.dimension, 0))
    margins = TracedFunction(graph.point, np.concatenate(parts).node)  # type: ignore[attr-defined]
    spreads = np.nan_to_num(_spreads(evaluate_on_host(margins, problem.typical_points)))
    units = np.where(spreads > 0, spreads, 1)

    def shortfall(scores: Array, walk: Array) -> Array:
        found = margins(problem.source._from_scores(scores))
        return np.minimum(rows_at(found / argument(units, job.dtype), walk % count, job.dtype), 0)

    def log_density(scores: Array, height: Array, progress: Array) -> Array:
        return np.exp(_LOG_FINAL_PRESSURE * progress) * height - 0.5 * (scores @ scores)

    problem.evaluations += walks * _STEPS
    starts, scales = np.zeros((problem.dimension, walks)), np.ones(problem.dimension)
    return random_search(job, shortfall, log_density, starts, scales, _STEPS).point


def _spreads(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ranked = np.sort(values.astype(float), axis=0)
        return ranked[len(ranked) * 5 // 6] - ranked[len(ranked) // 6]
