"""From a problem to a proposal for its tail: climb, fit, and look for what the fit missed.

Fitting a proposal that covers all that is known of an event.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..estimators.driver import Stopping
from ..estimators.weights import log_mean, tempered
from .cross_entropy import MultilevelCrossEntropy, Objective, ProposalFit, refine_proposal
from .exploration import ScaledSigmaSampler, distance_of, wide_mixture
from .limit_state import LimitState, TailProblem
from .normal_mixture import Component, NormalMixture, clustered, most_components
from .proposals import ProductProposal, ProposalSampler
from .subset_simulation import Particles, SubsetChains, SubsetSimulation

# A climb goes below 1e-120 only once a scout has shown that the event can happen at all.
_USUAL_DEPTH, _GREATEST_DEPTH = -276, -20_000
# Under this budget a search would leave nothing for an estimate.
_LEAST_BUDGET = 2000


def why_no_search(problem: TailProblem) -> str | None:
    if problem.budget < _LEAST_BUDGET:
        return f"n is under the {_LEAST_BUDGET:,} that a search for the tail needs"
    return problem.obstacle


class TailSearch:
    def __init__(self, problem: TailProblem, stopping: Stopping, *, by_subsets: bool) -> None:
        self._problem = problem
        # The weight, over the probability, under which a NaN could not show in the result.
        self.negligible = min(0.1 * (stopping.rtol or 1e-4), 1e-3)
        self.climb: SubsetSimulation | MultilevelCrossEntropy
        if by_subsets and isinstance(problem, LimitState):
            self.climb = SubsetSimulation(problem)
        else:
            self.climb = MultilevelCrossEntropy(self.proposer, self.negligible)

    @cached_property
    def proposer(self) -> ProposalSampler:
        return ProposalSampler(self._problem)

    @cached_property
    def _scouts(self) -> ScaledSigmaSampler | None:
        problem, climb = self._problem, self.climb
        if not isinstance(problem, LimitState):
            return None
        walkers = cache(
            lambda: climb.walkers if isinstance(climb, SubsetSimulation) else SubsetChains(problem)
        )
        return ScaledSigmaSampler(problem, self.proposer, walkers)

    @property
    def log_bound(self) -> float:
        """What one sighting would have made the probability of an event that was never seen."""
        climb = self.climb
        return min(climb.particles.log_probability, 0) - math.log(climb.chances)

    def climb_to(self, threshold: float, deepest: float) -> bool:
        return self.climb.reach(threshold, deepest, self._problem.remaining // 4)

    def particles_above(self, threshold: float) -> Particles | None:
        """None if no value above it can be found."""
        if self.climb_to(threshold, _USUAL_DEPTH):
            return self.climb.particles
        found = self._scouts and self._scouts.blindly(threshold, self.log_bound)
        if not found or not len(found[1]):
            self._problem.check_rounding(self.climb.particles.scores)
            return None
        if not self.climb.is_stalled and self.climb_to(threshold, _GREATEST_DEPTH):
            return self.climb.particles
        scores, values = found
        # Nothing has measured the probability yet, so it is guessed from the distance.
        guess = -0.5 * max(np.median(np.square(scores).sum(axis=0)) - len(scores), 4)
        return Particles(scores, values, np.full(len(values), 1 / len(values)), guess - 2)

    def proposal(self, particles: Particles, aim: Objective) -> ProposalFit:
        self._problem.check_rounding(particles.scores)
        return MixtureAugmentation(self.proposer, aim, self.negligible).fit(particles, self._scouts)


_MOST_EXTENSIONS = 4
_MOST_VALIDATION_SAMPLES = 1024
# Weights this many times the typical one mark places that a proposal covers badly, or not at all.
_UNCOVERED, _UNREACHED = 30, 1000
_NEWCOMERS_SHARE = 0.3
_POOR_VARIANCE, _HOPELESS = 30, 100
_MOST_IN_A_PRODUCT = 256


class _ValidationSamples(NamedTuple):
    """Points that are known to be in the event: some of the climb's, with weights, and scouts."""

    particles: np.ndarray
    weights: np.ndarray
    scouts: np.ndarray

    def missed_by(self, fit: ProposalFit, margin: float) -> np.ndarray:
        """Those that the proposal would seldom draw."""
        points = np.hstack([self.particles, self.scouts])
        if not points.size:
            return points
        return points[:, fit.proposal.log_weights_at(points) > fit.log_weight_at(margin)]

    def judged(self, fit: ProposalFit) -> ProposalFit:
        """Under the event's own law, the mean weight is the second moment of the estimate."""
        if not len(self.weights):
            return fit
        logs = fit.proposal.log_weights_at(self.particles) + np.log(
            self.weights / self.weights.sum()
        )
        seen = math.expm1(min(log_mean(logs, 1) - fit.log_probability, 700))
        return fit._replace(variance=max(fit.variance, seen))


class MixtureAugmentation:
    def __init__(self, proposer: ProposalSampler, aim: Objective, negligible: float) -> None:
        self._proposer, self._problem = proposer, proposer.problem
        self._aim, self._negligible, self._dtype = aim, negligible, proposer.problem.job.dtype

    def fit(self, particles: Particles, scouts: ScaledSigmaSampler | None) -> ProposalFit:
        """Its variance allows for points of the event that its own draws may never have reached."""
        scores, values, weights, log_probability, copies = particles
        room, aim = most_components(len(scores)) // 2, self._aim
        mixture = clustered(scores, weights, log_probability, room, self._dtype, copies)
        fit = refine_proposal(self._proposer, mixture, aim, self._negligible)
        if fit.log_probability == -math.inf:
            return fit
        if scouts is None:
            return self._with_weighed_scouts(fit)
        chosen = np.flatnonzero(values > aim.level)
        chosen = chosen[:: max(1, len(chosen) // _MOST_VALIDATION_SAMPLES)]
        by_mode = scouts.by_mode(aim.level)
        found = scouts.beyond(fit, aim.level, by_mode)
        witnesses = _ValidationSamples(scores[:, chosen], weights[chosen], found)
        if (other := self._product(fit, particles, witnesses)) is not None:
            return other
        for _ in range(_MOST_EXTENSIONS):
            known, missed = len(fit.proposal.components), witnesses.missed_by(fit, _UNCOVERED)
            if not missed.size or known == most_components(len(scores)):
                break
            even = np.full(missed.shape[1], 1 / missed.shape[1])
            room = most_components(len(scores)) - known
            fit = self._joined(fit, clustered(missed, even, fit.log_probability, room, self._dtype))
            if len(fit.proposal.components) <= known:
                break
            witnesses = witnesses._replace(scouts=scouts.beyond(fit, aim.level, by_mode))
        # A region that no component is left for, and as near as the rest, holds a real share.
        left = np.square(witnesses.missed_by(fit, _UNREACHED)).sum(axis=0)
        if np.any(left < np.median(np.square(scores).sum(axis=0))):
            return fit._replace(variance=math.inf)
        return witnesses.judged(fit)

    def _joined(self, fit: ProposalFit, added: NormalMixture) -> ProposalFit:
        joined = fit.proposal.joined(added, _NEWCOMERS_SHARE)
        wider = refine_proposal(self._proposer, joined, self._aim, self._negligible)
        return wider if wider.log_probability > -math.inf else fit

    def _with_weighed_scouts(self, fit: ProposalFit) -> ProposalFit:
        """Where scores do not settle the value, scouts cannot walk, so they are weighed."""
        for _ in range(_MOST_EXTENSIONS):
            wide = wide_mixture(self._problem.dimension, distance_of(fit.log_probability))
            batch = self._proposer.batch(wide, self._aim.level, self._proposer.affordable())
            scores, _, logs, _ = (each[..., batch.values > self._aim.level] for each in batch)
            if not len(logs):
                break
            as_drawn = logs - wide.log_weights_at(scores) + fit.proposal.log_weights_at(scores)
            is_missed = as_drawn > fit.log_weight_at(_UNCOVERED)
            known = len(fit.proposal.components)
            mass = log_mean(logs[is_missed], len(batch.values)) - fit.log_probability
            if mass < math.log(self._negligible) or known == most_components(len(scores)):
                break
            mean = scores[:, is_missed] @ tempered(logs[is_missed], min(is_missed.sum() / 2, 2))[0]
            fit = self._joined(fit, NormalMixture([Component.around(mean, np.ones(1))], np.ones(1)))
        return fit

    def _product(
        self, fit: ProposalFit, particles: Particles, witnesses: _ValidationSamples
    ) -> ProposalFit | None:
        """A proposal of the other family, if the mixture is poor and that one is clearly better."""
        if fit.variance < _POOR_VARIANCE or not 1 < self._problem.dimension <= _MOST_IN_A_PRODUCT:
            return None
        rival = witnesses.judged(fit).variance
        product = ProductProposal.around(particles, distance_of(fit.log_probability), self._dtype)
        if self._proposer.affordable(product.draws_to_fit) < product.draws_to_fit // 2:
            return None
        found = refine_proposal(
            self._proposer, product, self._aim, self._negligible, _HOPELESS * rival
        )
        if found.variance > rival / 2 or witnesses.missed_by(found, _UNREACHED).size:
            return None
        found = witnesses.judged(found)
        return found if found.variance < rival / 2 else None
