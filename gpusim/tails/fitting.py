"""A proposal is fitted to the particles of a search, and then extended to cover what they missed.

Points are in columns.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..estimators.weights import log_mean, tempered
from .categorical_mixture import CategoricalMixture
from .cells import ScoreCells
from .clustering import clustered
from .cross_entropy import ProposalFit, refine_proposal
from .normal_mixture import Component, NormalMixture, most_components
from .objectives import Objective
from .product import ProductProposal
from .proposals import Proposal, ProposalSampler
from .scaled_sigma import ScaledSigmaSampler, distance_of, wide_mixture
from .subset_simulation import Particles

_MOST_EXTENSIONS = 4
_MOST_VALIDATION_SAMPLES = 1024
# Weights this many times the typical one mark places that a proposal covers badly, or not at all.
_UNCOVERED, _UNREACHED = 30, 1000
_NEWCOMERS_SHARE = 0.3
_LOG_UNLIKELY = math.log(1e-4)
POOR_VARIANCE, _HOPELESS = 30, 100
_MOST_IN_A_PRODUCT, _FEWEST_FOR_A_PRODUCT = 4096, 1024


@dataclass
class ValidationSamples:
    """These points are in the event: some weighted particles, and some scaled-sigma draws."""

    particles: np.ndarray
    weights: np.ndarray
    explored: np.ndarray

    def __post_init__(self) -> None:
        self._latest: tuple[object, np.ndarray] = None, np.empty(0)

    @classmethod
    def of(cls, particles: Particles, level: float) -> "ValidationSamples":
        chosen = np.flatnonzero(particles.values > level)
        chosen = chosen[:: max(1, len(chosen) // _MOST_VALIDATION_SAMPLES)]
        return cls(particles.scores[:, chosen], particles.weights[chosen], particles.scores[:, :0])

    def _log_weights(self, fit: ProposalFit) -> np.ndarray:
        """Return each point's log-weight. The latest are kept, since several checks need them."""
        if self._latest[0] is not fit.proposal:
            points = np.hstack([self.particles, self.explored])
            self._latest = fit.proposal, fit.proposal.log_weights_at(points)
        return self._latest[1]

    def missed_by(self, fit: ProposalFit, margin: float) -> np.ndarray:
        """Return the points that the proposal would seldom draw."""
        points = np.hstack([self.particles, self.explored])
        if not points.size:
            return points
        return points[:, self._log_weights(fit) > fit.log_weight_at(margin)]

    def judged(self, fit: ProposalFit) -> ProposalFit:
        """Under the event's own law, the mean weight is the second moment of the estimate."""
        if not len(self.weights):
            return fit
        log_shares = np.log(self.weights / self.weights.sum())
        logs = self._log_weights(fit)[: len(log_shares)] + log_shares
        seen = math.expm1(min(log_mean(logs, 1) - fit.log_probability, 700))
        return fit._replace(variance=max(fit.variance, seen))


class ProposalFitter:
    """This fits a proposal that covers all that is known of an event."""

    def __init__(self, proposer: ProposalSampler, objective: Objective, negligible: float) -> None:
        self._proposer, self._problem = proposer, proposer.problem
        self._objective = objective
        self._negligible = negligible
        self._dtype = proposer.problem.context.dtype

    def fit(self, particles: Particles) -> ProposalFit:
        """Return a mixture with a component for each cluster of particles, once refined."""
        scores, _, weights, log_probability, copies = particles
        room = most_components(len(scores)) // 2
        mixture = clustered(scores, weights, log_probability, room, self._dtype, copies)
        return self._refined(mixture)

    def augmented(
        self, fit: ProposalFit, particles: Particles, explorer: ScaledSigmaSampler | None
    ) -> ProposalFit:
        """Return the fit with components added for the regions that it covers badly.

        Its variance allows for points of the event that its own draws may never have reached.
        """
        scores, objective = particles.scores, self._objective
        if fit.log_probability == -math.inf:
            return fit
        if explorer is None:
            return self._augmented_by_weights(fit)
        by_component = explorer.by_component(objective.level)
        explored = explorer.beyond(fit, objective.level, by_component)
        validation = replace(ValidationSamples.of(particles, objective.level), explored=explored)
        if (other := self._better_product(fit, particles, validation)) is not None:
            return other
        for _ in range(_MOST_EXTENSIONS):
            known, missed = len(fit.proposal.components), validation.missed_by(fit, _UNCOVERED)
            if not missed.size or known == most_components(len(scores)):
                break
            even = np.full(missed.shape[1], 1 / missed.shape[1])
            room = most_components(len(scores)) - known
            fit = self._joined(fit, clustered(missed, even, fit.log_probability, room, self._dtype))
            if len(fit.proposal.components) <= known:
                break
            further = explorer.beyond(fit, objective.level, by_component)
            validation = replace(validation, explored=further)
        # A region that no component is left for, and as near as the rest, holds a real share.
        left = np.square(validation.missed_by(fit, _UNREACHED)).sum(axis=0)
        if np.any(left < np.median(np.square(scores).sum(axis=0))):
            return fit._replace(variance=math.inf)
        return validation.judged(fit)

    def _joined(self, fit: ProposalFit, added: NormalMixture) -> ProposalFit:
        joined = fit.proposal.joined(added, _NEWCOMERS_SHARE)
        wider = self._refined(joined)
        return wider if wider.log_probability > -math.inf else fit

    def _augmented_by_weights(self, fit: ProposalFit) -> ProposalFit:
        """Where scores do not settle the value, wide draws cannot walk, so they are weighed."""
        for _ in range(_MOST_EXTENSIONS):
            wide = wide_mixture(self._problem.dimension, distance_of(fit.log_probability))
            batch = self._proposer.batch(wide, self._objective.level, self._proposer.affordable())
            scores, _, logs, _ = (each[..., batch.values > self._objective.level] for each in batch)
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

    def categorical(
        self, particles: Particles, cells: ScoreCells, explorer: ScaledSigmaSampler
    ) -> ProposalFit:
        """Return a mixture over the inputs' values, with parts added for what wide draws find."""
        level, is_discrete = self._objective.level, cells.is_discrete
        fit = self._refined(CategoricalMixture.around(particles, cells))
        validation = ValidationSamples.of(particles, level)
        values = fit.proposal.of_discrete_axes().cells
        usual = np.median(values.log_probabilities_at(validation.particles[is_discrete]))
        for left in reversed(range(_MOST_EXTENSIONS + 1)):
            if fit.log_probability == -math.inf:
                break
            points = explorer.settled_in_event(level, distance_of(fit.log_probability))
            _, firsts = np.unique(values.numbers_of(points[is_discrete]), axis=1, return_index=True)
            points = points[:, firsts]
            # Continuous scores may not have settled, and would then only seem to be missed.
            log_ratios = -fit.log_probability + np.minimum(
                fit.proposal.log_weights_at(points),
                fit.proposal.of_discrete_axes().log_weights_at(points[is_discrete]),
            )
            logs = values.log_probabilities_at(points[is_discrete])
            log_shares = np.minimum(logs - fit.log_probability, 0)
            # A point may matter for its own probability, or as one of many like the usual ones.
            is_missed = (log_ratios > math.log(_UNCOVERED)) & (log_shares > _LOG_UNLIKELY)
            is_missed |= (log_ratios > math.log(_UNREACHED)) & (logs > usual + _LOG_UNLIKELY)
            if not is_discrete.all():
                # Likelier values may seldom lead to the event, so only a plain gap is a miss.
                is_missed &= (log_ratios > 2 * math.log(_UNREACHED)) & (logs < usual + 1)
            if not (left and is_missed.any()):
                is_notable = is_missed & (logs > usual + _LOG_UNLIKELY / 2)
                parts = np.minimum(np.maximum(log_shares, _LOG_UNLIKELY) + log_ratios, 700)
                fit = fit._replace(variance=fit.variance + float(np.exp(parts[is_notable]).sum()))
                break
            fit = self._refined(fit.proposal.extended(points[:, is_missed], _NEWCOMERS_SHARE))
        return validation.judged(fit)

    def _refined(self, proposal: Proposal, hopeless: float = math.inf) -> ProposalFit:
        return refine_proposal(
            self._proposer, proposal, self._objective, self._negligible, hopeless
        )

    def _can_fit_product(self) -> bool:
        is_affordable = self._problem.remaining // 8 >= _FEWEST_FOR_A_PRODUCT
        return is_affordable and 1 < self._problem.dimension <= _MOST_IN_A_PRODUCT

    def _better_product(
        self, fit: ProposalFit, particles: Particles, validation: ValidationSamples
    ) -> ProposalFit | None:
        """Return a product proposal, if the mixture is poor and that is clearly better."""
        if fit.variance < POOR_VARIANCE or not self._can_fit_product():
            return None
        rival = validation.judged(fit).variance
        refined = self._refined(ProductProposal.around(particles, self._dtype), _HOPELESS * rival)
        if refined.variance > rival / 2 or validation.missed_by(refined, _UNREACHED).size:
            return None
        refined = validation.judged(refined)
        return refined if refined.variance < rival / 2 else None
