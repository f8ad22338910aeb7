"""The cross-entropy method fits a proposal to a tail, from the proposal's own weighted draws.

Rubinstein (1997), "Optimization of computer simulation models with rare events"; with mixtures,
Kurtz and Song (2013), Structural Safety 42.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.weights import tempered
from .clustering import clustered
from .limit_state import TailProblem
from .normal_mixture import NormalMixture, draws_to_fit, most_components
from .objectives import Objective
from .point_tables import PointTable
from .proposals import Proposal, ProposalSampler
from .subset_simulation import Particles, surviving_share
from .weighted_sums import RoundSums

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
# At most so many of a level's draws cross to the host, to be cut into clusters.
_MOST_CLUSTERED = 8192


def _refuse_nan(problem: TailProblem, sums: RoundSums, negligible: float) -> None:
    """A NaN is an error unless its weight is under `negligible` times the level's probability."""
    if sums.log_heaviest_nan > sums.log_probability + math.log(negligible):
        scores, values, log_weights = sums.hits()
        heaviest = np.where(np.isnan(values), log_weights, -np.inf).argmax()
        raise problem.failure_at_scores(scores[:, heaviest])


class MultilevelCrossEntropy:
    """It raises a level, round by round, as far as the best of the last round's draws."""

    _draws: PointTable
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
        scores, values, _ = self._draws._replace(level=math.nan).sample(_MOST_CLUSTERED)
        self.particles = Particles(scores, values, np.full(len(values), 1 / len(values)), 0.0)

    def values(self) -> np.ndarray:
        """Return the particles' values, on the host."""
        return self.particles.values

    def some_scores(self, most: int) -> np.ndarray:
        """Return those of up to so many of the particles, on the host."""
        return self.particles.scores[:, :: -(-len(self.particles.values) // most)]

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
        return self.particles, self._draws.on_host(), numbers

    def restore(self, state: tuple) -> None:
        self.particles, self._draws = Particles(*state[0]), self._proposer.uploaded(state[1])
        self.level, self.is_stalled, self._idle, self._log_measured = state[2]

    def _draw(self, mixture: NormalMixture, tilt: float = -math.inf) -> None:
        size = self._proposer.affordable(mixture.draws_to_fit)
        level = -math.inf if self.level is None else self.level
        self._draws = self._proposer.table(mixture, max(level, tilt), size)
        _refuse_nan(self._problem, RoundSums(self._draws._replace(level=level)), self._negligible)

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
            room = most_components(len(scores)) // 4
            # A problem that can tilt its own draws may yet get past a value that they all share.
            tilt = min(self._least_value(), threshold) if idle else -math.inf
            self._draw(clustered(scores, weights, log_probability, room, dtype), tilt)
            yield

    def _least_value(self) -> float:
        return float(self._draws.order_statistics([self._draws.size - 1]).read()[0, 0])

    def _rise(self, threshold: float, deepest: float) -> bool:
        size = self._draws.size
        share = surviving_share(self.particles.log_probability, deepest, _ELITE)
        kept = min(max(round(share * size), _FEWEST_ELITE), size - 1)
        ranked = self._draws.order_statistics([kept, 0]).read()[:2]
        (at_share, highest), (_, second) = np.where(np.isnan(ranked), np.inf, ranked).tolist()
        level = min(at_share, threshold)
        level = level if self.level is None else max(level, self.level)
        if highest <= level:
            # The best values tie, so the level goes just under them.
            level = second
        if self.level is not None and level < self.level:
            return False
        sums = RoundSums(self._draws._replace(level=level))
        if not (count := sums.counts.sum()):
            return False
        is_higher = self.level is None or level > self.level
        has_risen = is_higher and not (count == size and level < threshold)
        scores, values, logs = sums.draws.sample(_MOST_CLUSTERED)
        weights, _ = tempered(logs, draws_to_fit(len(scores), len(logs)))
        self.particles = Particles(scores, values, weights, sums.log_probability)
        if sums.log_effective > math.log(_FEWEST_TO_MEASURE):
            self._log_measured = sums.log_probability
        self.level = level if has_risen else self.level
        return has_risen


class ProposalFit(NamedTuple):
    proposal: Any
    # The rest is what the last round of draws showed.
    log_probability: float
    # Of one draw, over the square of its mean.
    variance: float
    draws: int
    # These are of the draws that were in the event, if any were.
    sums: RoundSums | None = None

    def hits(self) -> Particles | None:
        """Return those of the draws that were in the event, on the host, if there were any."""
        if self.sums is None:
            return None
        scores, values, log_weights = self.sums.hits()
        # A few heavy weights would leave later fits nothing to go by.
        weights, _ = tempered(log_weights, len(values) / 8)
        return Particles(scores, values, weights, self.sums.log_probability)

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
        draws = proposer.table(proposal, objective.level, size)
        objective.revise(draws)
        draws = draws._replace(level=objective.level)
        sums = RoundSums(draws, objective.log_wanted(draws), proposal.frames)
        _refuse_nan(problem, sums, negligible)
        if sums.log_probability == -math.inf:
            return ProposalFit(proposal, -math.inf, math.inf, size)
        variance = max(math.expm1(math.log(size) - sums.log_effective), 0.0)
        if variance > hopeless:
            break
        proposal, is_near = proposal.refitted(sums, problem.context.dtype)
        is_near |= problem.effort.is_frugal and number >= _FRUGAL_ROUNDS
        has_converged = is_near and variance > _WORTHWHILE_GAIN * previous > 0
        even_share = max(_EVEN_SHARE, _EVEN_DRAWS / size)
        is_even = 2 * sums.log_largest - sums.log_squares < math.log(even_share)
        is_done = objective.is_settled and (has_converged or (variance < _GOOD_ENOUGH and is_even))
        if is_done or problem.remaining < 4 * size:
            break
        previous = variance
    return ProposalFit(proposal, sums.log_probability, variance, size, sums)
