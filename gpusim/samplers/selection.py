"""A user's `method` becomes a kernel here, and "auto" avoids HMC where the density is rough.

The graph cannot tell of kinks or jumps, since `logaddexp` and every distribution branch without
either. But over a short cell, the trapezoid rule on the gradient misses the change in a smooth
function by the cube of the cell's length, at a kink by its first power, and at a jump by the jump.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .adaptation import MOST_DENSE_DIMENSIONS, enough_chains
from .component_wise import ComponentWise
from .composition import Cycle
from .differential_evolution import DifferentialEvolution
from .hamiltonian import HMC, MALA
from .kernel import Kernel, Point, Round, Tuning
from .random_walk import RandomWalk
from .schedule import SCHEDULE
from .slice import Slice
from .space import Space
from .summaries import SummarizedKernel, SummaryPlan

_BY_NAME: dict[str, Callable[[], Kernel]] = {
    kind.name: kind for kind in (RandomWalk, ComponentWise, Slice, DifferentialEvolution, MALA, HMC)
}
# A shorter warm-up can neither tune HMC nor tell whether the density is smooth.
_LEAST_WARMUP_FOR_HMC = 50
_MOVES_CHECKED = 64
_MOST_BOUNDARY_HITS = 0.02
_MOVES_PER_DIMENSION, _MOST_MOVES = 0.4, 32
# In more dimensions, kinks and edges slow HMC less than the lack of a gradient slows the others.
_MOST_DIMENSIONS_WITHOUT_GRADIENT = 16
# Fewer chains must pool their points over several rounds, and those are hardly larger than sums.
FEWEST_TO_SUMMARIZE, _CHAINS_PER_DIMENSION = 256, 4


def check_method(method: Any) -> None:
    if isinstance(method, type) and issubclass(method, Kernel):
        raise TypeError(f"method is a class; call it, as in {method.__name__}()")
    if not isinstance(method, Kernel) and not (
        isinstance(method, str) and method in ("auto", *_BY_NAME)
    ):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, ('auto', *_BY_NAME)))}, or a kernel from "
            f"gs.samplers, not {method!r}"
        )


def kernel_for(
    method: Any, space: Space, warmup: int, has_gradient: Callable[[], bool], is_cheap: bool = False
) -> Kernel:
    """The density `is_cheap` if "auto" may evaluate it several times in a step."""
    check_method(method)
    if method == "auto":
        if warmup < _LEAST_WARMUP_FOR_HMC or space.bounds.is_discrete.all():
            return _without_gradient(space, is_cheap=False)
        if _can_differentiate(has_gradient):
            return _beside_discrete(HMC(), space)
        return _without_gradient(space, is_cheap)
    kernel = method if isinstance(method, Kernel) else _BY_NAME[method]()
    if not (moves := kernel._moves(space)).all():
        raise ValueError(
            f"method never moves {space.labels[moves.argmin()]}; add a kernel for it, with "
            "gs.samplers.Cycle"
        )
    if kernel._differentiates and not has_gradient():
        raise TypeError(
            f"method {kernel.name!r} needs a gradient, and a function that is not traced has none; "
            "give it one with gs.with_gradient, or use 'auto', 'random_walk' or 'slice'"
        )
    return kernel


def chains_to_adapt(kernel: Kernel, size: int) -> int | None:
    """Return how many chains the kernel learns from, or None if its `adapt` may need them all.

    It is then enough that each of those has the mean statistics of a group of chains.
    """
    return enough_chains(size) if kernel._adapts_to_groups else None


def summary_plan(kernel: Kernel, tuning: Tuning, chains: int) -> SummaryPlan | None:
    """Return how a device should summarise a round of so many chains, or None if it should not."""
    if not isinstance(kernel, SummarizedKernel) or type(kernel) not in (RandomWalk, MALA, HMC):
        return None
    dense_size = len(tuning["factor"]) * (tuning["factor"].ndim - 1)
    is_worthwhile = chains >= max(FEWEST_TO_SUMMARIZE, _CHAINS_PER_DIMENSION * dense_size)
    return SummaryPlan.of(kernel) if is_worthwhile and dense_size <= MOST_DENSE_DIMENSIONS else None


def _can_differentiate(has_gradient: Callable[[], bool]) -> bool:
    """A back end may refuse a gradient as too large for a lane, where the density itself fits."""
    try:
        return has_gradient()
    except ValueError:
        return False


def _without_gradient(space: Space, is_cheap: bool) -> Kernel:
    """A random walk slows in proportion to the dimension, so a step makes that many more moves."""
    size = int(np.sum(~space.bounds.is_discrete))
    moves = max(1, round(size * _MOVES_PER_DIMENSION)) if is_cheap else 1
    return _beside_discrete(RandomWalk(moves=min(moves, _MOST_MOVES)), space)


def _beside_discrete(kernel: Kernel, space: Space) -> Kernel:
    is_discrete = space.bounds.is_discrete
    if is_discrete.all() or not is_discrete.any():
        return ComponentWise() if is_discrete.all() else kernel
    keys = np.array(list(space.shapes) if space.is_named else range(space.size))
    is_whole = np.array(list(map(space.is_whole, space.shapes))) if space.is_named else is_discrete
    return Cycle(kernel.on(keys[~is_whole].tolist()), ComponentWise().on(keys[is_whole].tolist()))


class KernelChoice(NamedTuple):
    """This is the kernel to begin with, and the one that takes over on a rough density, if any."""

    first: Kernel
    fallback: Kernel | None

    @classmethod
    def of(
        cls,
        method: Any,
        space: Space,
        warmup: int,
        has_gradient: Callable[[], bool],
        is_cheap: bool,
    ) -> "KernelChoice":
        """Choose as `kernel_for` does. Only a kernel that "auto" chose may be replaced."""
        first = kernel_for(method, space, warmup, has_gradient, is_cheap)
        may_fall_back = method == "auto" and first._differentiates
        return cls(first, _without_gradient(space, is_cheap) if may_fall_back else None)

    def in_use(self, has_fallen_back: bool) -> Kernel:
        return self.fallback if has_fallen_back and self.fallback else self.first

    def smoothness_check(self, size: int) -> "SmoothnessCheck | None":
        if self.fallback is None:
            return None
        due = list(SCHEDULE.smoothness_checks)
        return SmoothnessCheck(due, None, np.empty((2, 0, size)), np.empty(0))


@dataclass
class SmoothnessCheck:
    """This watches the warm-up of an HMC that "auto" chose, for a density that is not smooth."""

    # It has yet to look at these shares of warm-up.
    due: list[float]
    # These are some chains' positions after the last round, and the two ends of their latest moves.
    last: np.ndarray | None
    moves: np.ndarray
    # This is the share of each round's trajectories that left the density's support.
    boundary_hits: np.ndarray

    def is_rough(self, round: Round, points_at: Callable[[np.ndarray], Point]) -> bool:
        """Take in a round, and return whether a kernel that needs no gradient should take over.

        `points_at` gives the points, with gradients, at rows of float64.
        """
        if not self.due:
            return False
        now, is_discrete = round.positions[:_MOVES_CHECKED], round._space.bounds.is_discrete
        if self.last is not None:
            fresh = np.stack([np.where(is_discrete, now, self.last), now])
            self.moves = np.concatenate([fresh, self.moves], axis=1)[:, :_MOVES_CHECKED]
        self.last = now
        hits = [v.mean() for name, v in round.statistics.items() if name.endswith("walls")]
        self.boundary_hits = np.append(self.boundary_hits, hits)
        if round.progress < self.due[0] or not self.moves.size:
            return False
        is_settled = self.due.pop(0) > SCHEDULE.smoothness_checks[0]
        rough = roughness(points_at, *self.moves)
        latest_hits = self.boundary_hits[len(self.boundary_hits) * 7 // 8 :]
        has_edges = rough.has_kinks or np.mean(latest_hits) > _MOST_BOUNDARY_HITS
        is_small = np.sum(~is_discrete) <= _MOST_DIMENSIONS_WITHOUT_GRADIENT
        if rough.has_jumps or (is_settled and is_small and has_edges):
            self.due.clear()
            return True
        return False


_CELLS, _LEVELS = 32, 4
# A change of slope, over a whole move's length, and a change of value that are worth noticing.
_KINK, _JUMP = 0.05, 0.05
# What lies this far below both ends of a move holds too little mass to matter.
_NEGLIGIBLE_DROP = 5
_ROUNDING = 1e-13


class Roughness(NamedTuple):
    has_kinks: bool
    has_jumps: bool


def roughness(
    points_at: Callable[[np.ndarray], Point], before: np.ndarray, after: np.ndarray
) -> Roughness:
    """Look along these moves, one to a row, and half as far again beyond each end.

    The worst cell of each is cut up again and again, since a smooth bend is sharp only from afar.
    """
    moves, rows = after - before, np.arange(len(before))
    start, length = np.full(len(before), -0.5), 2.0
    has_kink, has_jump = np.ones((2, len(before)), bool)
    with np.errstate(all="ignore"):
        for level in range(_LEVELS):
            length /= _CELLS
            along = start[:, None] + length * np.arange(_CELLS + 1)
            positions = before[:, None] + along[..., None] * moves[:, None]
            points = points_at(positions.reshape(-1, moves.shape[1]))
            assert points.gradient is not None
            values = points.log_density.reshape(along.shape)
            slopes = np.sum(points.gradient.T.reshape(positions.shape) * moves[:, None], axis=-1)
            if level == 0:
                ends = values[:, [_CELLS // 4, 3 * _CELLS // 4]]
            misses = np.abs(np.diff(values) - length * (slopes[:, 1:] + slopes[:, :-1]) / 2)
            misses -= _ROUNDING * (np.abs(values[:, 1:]) + np.abs(values[:, :-1]))
            floor = ends.min(axis=1, keepdims=True) - _NEGLIGIBLE_DROP
            matters = np.isfinite(misses) & (np.maximum(values[:, 1:], values[:, :-1]) > floor)
            misses = np.where(matters, misses, 0)
            start = along[rows, misses.argmax(axis=1)]
            # A chain that is still falling towards the mode sees everything on a larger scale.
            worst = misses.max(axis=1) / np.maximum(1, np.ptp(ends, axis=1) / 10)
            has_kink &= worst > _KINK * length
            has_jump &= worst > _JUMP
            if not has_kink.any():
                break
    return Roughness(bool(has_kink.any()), bool((has_kink & has_jump).any()))
