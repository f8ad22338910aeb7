"""Subset simulation finds a tail: Au and Beck (2001), Probabilistic Engineering Mechanics 16.

It is a search, which picks its levels as it goes. Estimates come later, from fresh samples.

Where values tie, as those of a network or a count of rare failures do, there are no levels to pick.
The scores are then widened until the event is common, and narrowed again step by step: Xian and
Wang (2024), "Relaxation-based importance sampling for structural reliability analysis".
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..engine.lane_summaries import ShortKernels
from .effort import THOROUGH
from .limit_state import LimitState
from .point_tables import PointTable, RunningTotals
from .subset_chains import SubsetChains, SubsetTuning
from .weighted_sums import ComponentFrames, MomentSums

_FEWEST_PARTICLES = 64
_MOST_HELD_SCORES = 2**20
_BUDGET_PER_PARTICLE_STEP = 50
_SURVIVING = 0.2
_COPIES = 6
# Below 1e-40 only importance sampling can finish the job, and it needs no fine ladder.
_STEEP_BELOW, _SURVIVING_WHEN_STEEP = -92, 0.03
_MOST_STEPS_ON_A_PLATEAU, _STEPS_PER_CHANCE = 512, 64
# The scores are widened by the first of these at which this share of the draws is in the event.
_SCALES, _COMMON = (1.25, 1.6, 2.0, 2.6, 3.4, 4.5, 6.0, 9.0), 0.02
# With discrete inputs, they are widened once ties leave less than this share above a level.
_SURVIVING_AMONG_TIES = 0.06
# Each narrowing keeps this share of the effective number of particles.
_KEPT_IN_NARROWING, _PARTICLES_TO_CHOOSE_BY = 0.4, 512
# A weight must be well within the range of float32.
_LEAST_LOG_WEIGHT = -40


class Particles(NamedTuple):
    """These points are above a level, with their scores in columns and weights that sum to 1."""

    scores: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    # Roughly, of a value above the level.
    log_probability: float
    # About how many of them are worth one independent point.
    copies: int = 1


class IntermediateThreshold(NamedTuple):
    level: float
    # Its probability over that of the one before.
    share: float
    # What moves well above it.
    tuning: SubsetTuning


def intermediates_from(plain: list) -> list[IntermediateThreshold]:
    return [IntermediateThreshold(level, share, SubsetTuning(*t)) for level, share, t in plain]


def surviving_share(log_probability: float, deepest: float, usual: float) -> float:
    """Return the share of the points to keep at the next level."""
    share = usual if log_probability > _STEEP_BELOW else _SURVIVING_WHEN_STEEP
    return max(share, math.exp(deepest - log_probability))


class SubsetSimulation:
    """The particles stay in the back end's memory, where each level is chosen and cloned."""

    _table: PointTable
    # This is of the present level.
    log_estimate: float

    def __init__(self, problem: LimitState, kernels: ShortKernels) -> None:
        self._problem, self.subset_chains = problem, SubsetChains(problem, kernels)
        effort = problem.effort
        most = min(effort.particles, max(_MOST_HELD_SCORES // problem.dimension, 256))
        affordable = problem.budget // (_BUDGET_PER_PARTICLE_STEP * effort.steps)
        self._size = min(most, max(affordable, _FEWEST_PARTICLES))
        self._tuning = SubsetTuning.even(problem.dimension, 0.7)
        self.intermediates: list[IntermediateThreshold] = []
        # Whether the values have stopped rising.
        self.is_stalled = False
        # About how many independent points were looked at in vain for a higher value.
        self.chances = 1.0
        # The sum of the levels' relative errors: Au and Beck's bound for correlated levels.
        self._errors = 0.0
        # The scores have been widened for this threshold, and the second is the state before that.
        self._relaxed_for, self._unrelaxed = math.nan, ()
        self._particles: Particles | None = None
        # The next survivors' moments are summed about the mean of the last ones.
        self._centre = np.zeros(problem.dimension)
        # This gives the latest walk's acceptance rates, until the tuning has been adapted to them.
        self._rates: Callable[[], np.ndarray] | None = None

    def begin(self, scale: float = 1.0) -> None:
        """Make the particles plain draws, with scores that are so many times as wide."""
        self._tuning = SubsetTuning.even(self._problem.dimension, 0.7)._replace(scale=scale)
        self.subset_chains.draw_afresh(self._size, self._tuning)
        self._hold(self.subset_chains.table, 0.0)
        self.intermediates, self._errors = [], 0.0
        self._centre = np.zeros(self._problem.dimension)

    def _hold(self, table: PointTable, log_estimate: float) -> None:
        self._table, self.log_estimate = table, log_estimate
        self._particles = self._rates = None

    def values(self) -> np.ndarray:
        """Return the particles' values, on the host."""
        return self._table.read(self._table.values)

    @property
    def particles(self) -> Particles:
        """Return them on the host."""
        if self._particles is None:
            self._adapt()
            even, copies = np.full(self._size, 1 / self._size), _COPIES if self.intermediates else 1
            scores = self._table.read_scores()
            self._particles = Particles(scores, self.values(), even, self.log_estimate, copies)
        return self._particles

    def some_scores(self, most: int) -> np.ndarray:
        """Return those of up to so many of the particles, on the host."""
        return self._table.sample(most)[0]

    def state(self) -> tuple:
        """Return all that `restore` needs."""
        self._adapt()
        numbers = self.is_stalled, self.chances, self._errors, self._relaxed_for
        steps = self._tuning, self._centre, list(self.intermediates)
        return self.particles, *steps, numbers, self._unrelaxed

    def restore(self, state: tuple) -> None:
        plain, tuning, self._centre, intermediates, numbers, self._unrelaxed = state
        particles, self._tuning = Particles(*plain), SubsetTuning(*tuning)
        self._hold(self._uploaded(particles.scores, particles.values), particles.log_probability)
        self._particles = particles
        self.intermediates = intermediates_from(intermediates)
        self.is_stalled, self.chances, self._errors, self._relaxed_for = numbers

    @property
    def level(self) -> float | None:
        return self.intermediates[-1].level if self.intermediates else None

    @property
    def log_upper(self) -> float:
        """Return a log-probability that the level's own is unlikely to exceed."""
        return min(self.log_estimate + max(self._errors, math.log(3)), 0)

    @property
    def log_bound(self) -> float:
        """Return the log-probability that one sighting would have given an unseen event."""
        # Few particles may put a level's probability far too low.
        is_rough = self._size < THOROUGH.particles // 4 and bool(self.intermediates)
        return min(self.log_upper if is_rough else self.log_estimate, 0) - math.log(self.chances)

    def _has_passed(self, threshold: float) -> bool:
        return self.level is not None and self.level >= threshold

    def is_above(self, threshold: float) -> bool:
        return self._has_passed(threshold) and self._tuning.scale == 1

    @property
    def _steps(self) -> int:
        """Return the steps at each level. Narrowing needs more, since it bears on every score."""
        return self._problem.effort.steps * (1 if self._tuning.scale == 1 else 2)

    def climb(self, threshold: float, deepest: float, reserve: int) -> Iterator[None]:
        """Raise the level to `threshold`, or until the log of the probability is `deepest`.

        It yields after each level, and also stops if only `reserve` evaluations are left.
        """
        while not self.is_above(threshold):
            is_spent = self._problem.remaining - reserve < (self._steps + 1) * self._size
            if self.is_stalled or is_spent or self.log_estimate <= deepest + 0.1:
                if self._tuning.scale == 1:
                    break
                self.restore(self._unrelaxed)
            elif self._has_passed(threshold):
                self._narrow()
            else:
                self._rise(threshold, deepest, reserve)
            yield
        self._adapt()

    def _uploaded(self, *arrays: np.ndarray) -> PointTable:
        return PointTable.uploaded(self.subset_chains.kernels, *arrays)

    def _adapt(self) -> None:
        """Adapt the tuning to the latest walk. That waits, to share a copy with the next level."""
        if self._rates is not None:
            self._tuning, self._rates = self._tuning.adapted(self._rates()), None
            self.intermediates[-1] = self.intermediates[-1]._replace(tuning=self._tuning)

    def _summed(self, survivors: PointTable) -> tuple[RunningTotals, MomentSums]:
        axes = self._tuning.axes
        frames = ComponentFrames(self._centre[None], None if axes is None else axes[None])
        return survivors.running_totals(by_weight=True), MomentSums(survivors, frames)

    def _rise(self, threshold: float, deepest: float, reserve: int) -> None:
        share = surviving_share(self.log_estimate, deepest, _SURVIVING)
        ranked = self._table.order_statistics(
            [min(max(round(share * self._size), 4), self._size - 1)]
        )
        survivors, sums = self._summed(self._table._replace(level=threshold, ranked=ranked))
        self._adapt()
        level, passed = float(np.fmin(ranked.read()[0, 0], threshold)), sums.total / self._size
        fewest = _SURVIVING_AMONG_TIES if self._problem.cells else 1 / _FEWEST_PARTICLES
        if passed < min(fewest, share / 2) and self._relax(threshold, reserve):
            return
        if passed < 1 / _FEWEST_PARTICLES:
            passes, steps = self._cross_plateau(level, reserve)
            if not passes.any():
                self.is_stalled = steps >= _MOST_STEPS_ON_A_PLATEAU or self._tuning.scale > 1
                self.chances = max(self._size * steps / _STEPS_PER_CHANCE, self.chances)
                return
            with np.errstate(divide="ignore"):
                logs = np.log(passes / steps)
            survivors, sums = self._summed(self._uploaded(*self.subset_chains.passed_points, logs))
        self._move_on(level, self._tuning.scale, survivors, sums)

    def _move_on(
        self, level: float, scale: float, survivors: RunningTotals, sums: MomentSums
    ) -> None:
        """Resample the survivors, and let them walk at the next level and scale."""
        chains, steps, moments = self.subset_chains, self._steps, sums.moments()
        self._tuning = self._tuning._replace(scale=scale).shaped_like(moments)
        chains.start_at_clones(self._size, survivors)
        rates = chains.begin_walk(steps, level, self._tuning)
        self.chances, self._centre, share = 1.0, moments.mean, sums.total / self._size
        self._errors += math.sqrt(_COPIES * max(1 / moments.size - 1 / self._size, 0))
        self.intermediates.append(IntermediateThreshold(level, share, self._tuning))
        self._hold(chains.table, self.log_estimate + math.log(share))
        self._rates = rates

    def _cross_plateau(self, level: float, reserve: int) -> tuple[np.ndarray, int]:
        """Where values tie, too few lie above the level. So walk on, and collect those that do."""
        self.subset_chains.start(self._size, self.particles[:2])
        steps, passes = 0, np.zeros(self._size)
        most = _MOST_STEPS_ON_A_PLATEAU if self._tuning.scale == 1 else _STEPS_PER_CHANCE
        while steps < most and np.count_nonzero(passes) < self._size / 32:
            spare = (self._problem.remaining - reserve) // self._size - self._steps
            if (more := min(max(steps, self._steps), spare)) < 1:
                break
            self.subset_chains.walk(more, self.level, self._tuning, next_level=level)
            steps, passes = steps + more, self.subset_chains.passes
        return passes, steps

    def _relax(self, threshold: float, reserve: int) -> bool:
        """Begin again with wider scores if those bring the event nearer, and return whether so."""
        problem, least = self._problem, 12 * self._steps * self._size
        is_new = self._tuning.scale == 1 and self._relaxed_for != threshold < math.inf
        if not (is_new and problem.can_relax and problem.remaining - reserve > least):
            return False
        self._relaxed_for, self._unrelaxed = threshold, ()
        before, best = self.state(), (float(np.median(self.values())), ())
        common = max(int(_COMMON * self._size), min(_FEWEST_PARTICLES, self._size // 8))
        for scale in _SCALES:
            self.begin(scale)
            top = np.sort(np.nan_to_num(self.values(), nan=-np.inf, neginf=-np.inf))
            if (reached := float(top[-common])) > best[0] or (top[-4] > threshold > best[0]):
                best = reached, self.state()
            if reached > threshold:
                break
        self.restore(best[1] or before)
        self._unrelaxed = before if best[1] else ()
        return bool(best[1])

    def _narrow(self) -> None:
        self._adapt()
        scale, chains = self._tuning.scale, self.subset_chains
        some = self.some_scores(_PARTICLES_TO_CHOOSE_BY)

        def excess(narrower: float) -> float:
            weights = np.exp((logs := chains.log_ratios(some, scale, narrower)) - logs.max())
            kept = weights.mean() ** 2 / np.square(weights).mean()
            return min(kept - _KEPT_IN_NARROWING, logs.max() - _LEAST_LOG_WEIGHT)

        narrower = 1.0 if excess(1.0) > 0 else optimize.brentq(excess, 1, scale, rtol=1e-3)
        narrower = min(narrower, max(0.998 * scale, 1.0))
        weighted = chains.narrowed(self._table, scale, narrower)
        assert self.level is not None
        self._move_on(self.level, narrower, *self._summed(weighted))
