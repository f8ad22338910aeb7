"""The cross-entropy method fits a proposal to a tail, from the proposal's own weighted draws.

Rubinstein (1997), "Optimization of computer simulation models with rare events"; with mixtures,
Kurtz and Song (2013), Structural Safety 42.
"""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.weights import log_mean, tempered
from .limit_state import TailProblem
from .normal_mixture import NormalMixture, clustered, draws_to_fit, most_components
from .proposals import Proposal, ProposalSampler, WeightedDraws
from .subset_simulation import Particles, surviving_share

# A quantile's proposal covers this many times its tail, so that both sides of it are seen.
QUANTILE_MARGIN = 3


class Objective(abc.ABC):
    # Only values above this matter.
    level: float
    # Whether the last round left the level where it should be.
    is_settled = True

    def revise(self, values: np.ndarray, log_weights: np.ndarray) -> None:  # noqa: B027
        """Learn from a round of draws."""

    @abc.abstractmethod
    def log_objective_weights(self, values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Return how much each value above the level is wanted, beyond its probability."""


class ThresholdsObjective(Objective):
    """The thresholds are in increasing order, and each is wanted to the same relative error."""

    def __init__(self, thresholds: np.ndarray) -> None:
        self._thresholds, self.level = thresholds, float(thresholds[0])

    def log_objective_weights(self, values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        passed = np.searchsorted(self._thresholds, values)
        weights = np.exp(log_weights - log_weights.max())
        masses = np.cumsum(np.bincount(passed, weights, len(self._thresholds) + 1)[::-1])[-2::-1]
        shares = np.maximum(masses / masses[0], 1e-3)
        return 0.5 * np.log(np.cumsum(shares**-2.0))[passed - 1]


class QuantileObjective(Objective):
    def __init__(self, probability: float, least: float, dtype: np.dtype, wants_mean: bool) -> None:
        self._log_wanted = math.log(QUANTILE_MARGIN * probability)
        self._dtype, self._wants_mean = dtype, wants_mean
        self._put_level_under(least)

    def _put_level_under(self, value: float) -> None:
        self.level = float(np.nextafter(self._dtype.type(value), self._dtype.type(-np.inf)))

    def revise(self, values: np.ndarray, log_weights: np.ndarray) -> None:
        order = np.argsort(-np.nan_to_num(values, nan=np.inf), kind="stable")
        masses = np.logaddexp.accumulate(log_weights[order]) - math.log(len(values))
        # A step at a time, so that most draws still count and some lie beyond the level.
        wanted, count = int(np.searchsorted(masses, self._log_wanted)), len(values)
        value = values[order[min(max(wanted, count // 20), count * 9 // 10)]]
        self.is_settled = wanted < count and value == values[order[wanted]]
        if not np.isnan(value):
            self._put_level_under(value)

    def log_objective_weights(self, values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        if self._wants_mean:
            return _by_excess(values - self.level, log_weights)
        return np.zeros(len(values))


class ExcessObjective(Objective):
    """This objective is the mean of what lies beyond a fixed level."""

    def __init__(self, level: float) -> None:
        self.level = level

    def log_objective_weights(self, values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        return _by_excess(values - self.level, log_weights)


def _by_excess(excesses: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    excesses = np.nan_to_num(excesses, posinf=0)
    if not excesses.any():
        return excesses
    with np.errstate(divide="ignore"):
        logs = np.log(excesses)
    log_usual = log_mean(log_weights + logs, 1) - log_mean(log_weights, 1)
    return np.logaddexp(0, logs - log_usual)


_ELITE = 0.1
_MOST_IDLE_ROUNDS = 8
# After the second number of rounds, a frugal search goes on only while the variance falls.
_MOST_ROUNDS, _FRUGAL_ROUNDS = 8, 2
# A proposal with this relative variance needs no more work, and one that gains less has converged.
_GOOD_ENOUGH, _WORTHWHILE_GAIN = 8, 0.7
# Weights are even if none has over this share of their squares, or that of so many of the draws.
_EVEN_SHARE, _EVEN_DRAWS = 0.02, 40
_FEWEST_ELITE, _FEWEST_TO_MEASURE = 4, 10
_LOG_MARGIN = math.log(10)


def _refuse_nan(
    problem: TailProblem, batch: WeightedDraws, level: float, negligible: float
) -> None:
    """A NaN is an error unless its weight is under `negligible` times the level's probability."""
    unusable = np.where(np.isnan(batch.values), batch.log_weights, -np.inf)
    log_probability = log_mean(batch.log_weights[~(batch.values <= level)], len(unusable))
    if unusable.max() > log_probability + math.log(negligible):
        raise problem.failure_at_scores(batch.scores[:, unusable.argmax()])


class MultilevelCrossEntropy:
    """It raises a level, round by round, as far as the best of the last round's draws."""

    _batch: WeightedDraws
    # Its draws are too like those of the final stage to be a check on them.
    log_estimate = -math.inf

    def __init__(self, proposer: ProposalSampler, negligible: float) -> None:
        self._negligible = negligible
        self._proposer, self._problem = proposer, proposer.problem
        self.level: float | None = None
        self.is_stalled, self._idle = False, 0
        # This is of the highest level that enough of the weights have measured.
        self._log_measured = 0.0

    def begin(self) -> None:
        """Make the particles plain draws."""
        self._draw(NormalMixture.standard(self._problem.dimension))
        scores, values = self._batch[:2]
        self.particles = Particles(scores, values, np.full(len(values), 1 / len(values)), 0.0)

    @property
    def log_upper(self) -> float:
        """Return what `SubsetSimulation.log_upper` does."""
        return min(self._log_measured + _LOG_MARGIN, 0)

    @property
    def log_bound(self) -> float:
        """Return what `SubsetSimulation.log_bound` does."""
        is_measured = self.is_stalled and self._log_measured == self.particles.log_probability
        chances = max(len(self.particles.values) / 8, 1) if is_measured else 1
        return min(self._log_measured, 0) - math.log(chances)

    def state(self) -> tuple:
        """Return all that `restore` needs."""
        numbers = self.level, self.is_stalled, self._idle, self._log_measured
        return self.particles, self._batch, numbers

    def restore(self, state: tuple) -> None:
        self.particles, self._batch = Particles(*state[0]), WeightedDraws(*state[1])
        self.level, self.is_stalled, self._idle, self._log_measured = state[2]

    def _draw(self, mixture: NormalMixture, tilt: float = -math.inf) -> None:
        size = self._proposer.affordable(mixture.draws_to_fit)
        level = -math.inf if self.level is None else self.level
        self._batch = self._proposer.batch(mixture, max(level, tilt), size)
        _refuse_nan(self._problem, self._batch, level, self._negligible)

    def is_above(self, threshold: float) -> bool:
        return self.level is not None and self.level >= threshold

    def climb(self, threshold: float, deepest: float, reserve: int) -> Iterator[None]:
        """Raise the level as `SubsetSimulation.climb` does."""
        dtype = self._problem.context.dtype
        while not self.is_above(threshold):
            self.is_stalled = self.is_stalled or self._idle == _MOST_IDLE_ROUNDS
            if self.is_stalled or self.particles.log_probability <= deepest + 0.1:
                return
            if self._problem.remaining * 7 // 8 < reserve + 16:
                return
            self._idle = idle = 0 if self._rise(threshold, deepest) else self._idle + 1
            scores, _, weights, log_probability, _ = self.particles
            self._problem.check_particles(scores)
            room = most_components(len(scores)) // 4
            # A problem that can tilt its own draws may yet get past a value that they all share.
            tilt = min(self._batch.values.min(), threshold) if idle else -math.inf
            self._draw(clustered(scores, weights, log_probability, room, dtype), tilt)
            yield

    def _rise(self, threshold: float, deepest: float) -> bool:
        scores, values, log_weights, _ = self._batch
        share = surviving_share(self.particles.log_probability, deepest, _ELITE)
        ranked = np.sort(np.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=-np.inf))
        kept = min(max(round(share * len(values)), _FEWEST_ELITE), len(values) - 1)
        level = min(float(ranked[-kept - 1]), threshold)
        level = level if self.level is None else max(level, self.level)
        if ranked[-1] <= level:
            # The best values tie, so the level goes just under them.
            level = float(ranked[ranked < ranked[-1]].max(initial=-np.inf))
        is_elite = ~(values <= level)
        if not is_elite.any() or (self.level is not None and level < self.level):
            return False
        is_higher = self.level is None or level > self.level
        has_risen = (is_higher) and not (is_elite.all() and level < threshold)
        logs = log_weights[is_elite]
        weights, _ = tempered(logs, draws_to_fit(len(scores), len(logs)))
        log_probability = log_mean(logs, len(values))
        self.particles = Particles(scores[:, is_elite], values[is_elite], weights, log_probability)
        if 2 * log_mean(logs, 1) - log_mean(2 * logs, 1) > math.log(_FEWEST_TO_MEASURE):
            self._log_measured = log_probability
        self.level = level if has_risen else self.level
        return has_risen


class ProposalFit(NamedTuple):
    proposal: Any
    # The rest is what the last round of draws showed.
    log_probability: float
    # Of one draw, over the square of its mean.
    variance: float
    draws: int
    # Those of the draws that were in the event.
    hits: Particles | None = None

    def log_weight_at(self, multiple: float) -> float:
        """Return the log of this multiple of a typical weight under the event's own law."""
        return self.log_probability + math.log(multiple * (1 + self.variance))


def refine_proposal(
    proposer: ProposalSampler,
    proposal: Proposal,
    objective: Objective,
    negligible: float,
    hopeless: float = math.inf,
) -> ProposalFit:
    """Refit a proposal to its own draws until the weights stop improving.

    One whose variance is above `hopeless` is given up.
    """
    problem, previous = proposer.problem, 0.0
    for number in range(_MOST_ROUNDS):
        size = proposer.affordable(proposal.draws_to_fit, previous)
        batch = proposer.batch(proposal, objective.level, size)
        objective.revise(batch.values, batch.log_weights)
        _refuse_nan(problem, batch, objective.level, negligible)
        hits = np.flatnonzero(~(batch.values <= objective.level))
        if not len(hits):
            return ProposalFit(proposal, -math.inf, math.inf, size)
        scores, values, log_weights, sources = (each[..., hits] for each in batch)
        log_probability = log_mean(log_weights, size)
        logs = log_weights + objective.log_objective_weights(values, log_weights)
        variance = math.expm1(log_mean(2 * logs, size) - 2 * log_mean(logs, size))
        # A few heavy weights would leave later fits nothing to go by.
        found = Particles(scores, values, tempered(log_weights, len(hits) / 8)[0], log_probability)
        if variance > hopeless:
            break
        proposal, is_near = proposal.refitted(scores, logs, sources, problem.context.dtype)
        is_near |= problem.effort.is_frugal and number >= _FRUGAL_ROUNDS
        has_converged = is_near and variance > _WORTHWHILE_GAIN * previous > 0
        even_share = max(_EVEN_SHARE, _EVEN_DRAWS / size)
        is_even = 2 * logs.max() - log_mean(2 * logs, 1) < math.log(even_share)
        is_done = objective.is_settled and (has_converged or (variance < _GOOD_ENOUGH and is_even))
        if is_done or problem.remaining < 4 * size:
            break
        previous = variance
    return ProposalFit(proposal, log_probability, variance, size, found)
