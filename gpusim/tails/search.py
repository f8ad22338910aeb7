"""The search finds a tail, fits a proposal to it, and looks for regions that the fit missed.

Subset simulation follows the function uphill, so it misses a region that the function gives no hint
of. Draws with an inflated variance fall into such regions whatever the function does on the way
(Sun, Li, Liu, Luo and Gu, 2015, "Fast statistical analysis of rare circuit failure events via
scaled-sigma sampling").

When `f` is the largest of several margins, subset simulation follows whichever is largest near the
origin. One in other units, or one that is steep, may hold most of the probability and never be
seen. So each component limit state is also followed on its own. Points are in columns.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from ..compiler import BOOL, Array, argument, branches_of_maximum, rows_at
from ..dist.base import KernelView
from ..engine.lane_map import evaluate_on_host
from ..estimators.driver import Stopping
from ..estimators.random_search import random_search
from ..estimators.weights import log_mean, tempered
from .cross_entropy import MultilevelCrossEntropy, Objective, ProposalFit, refine_proposal
from .limit_state import LimitState, TailProblem
from .normal_mixture import Component, NormalMixture, clustered, most_components
from .proposals import ProductProposal, ProposalSampler
from .subset_simulation import Particles, SubsetChains, SubsetSimulation, SubsetTuning

# Scores, and their values.
Points = tuple[np.ndarray, np.ndarray]

# As multiples of the event's distance from the origin.
_SPREADS = np.array([0.6, 0.35, 1.2])
_BLIND_DISTANCES = (4, 8, 24, 100)
_MOST_SETTLED = 512
_STEPS_AT_ONCE, _MOST_STEPS = 32, 384
_NEGLIGIBLE_SHARE = 1e-4


def distance_of(log_probability: float) -> float:
    """Return how far from the origin a flat boundary with this probability lies, or at least 2."""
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
        self,
        problem: LimitState,
        proposer: ProposalSampler,
        subset_chains: Callable[[], SubsetChains],
    ) -> None:
        self._problem, self._proposer, self._subset_chains = problem, proposer, subset_chains

    def _scattered(self, level: float, distance: float) -> Points:
        """Return wide draws that are above the level, or NaN."""
        dimension = self._problem.dimension
        size = min(self._proposer.affordable(), 2**22 // dimension + 256)
        batch = self._proposer.batch(wide_mixture(dimension, distance), level, size)
        return _selected(batch[:2], ~(batch.values <= level))

    def by_component(self, level: float) -> Points:
        """Return points of the event, found by following each component limit state."""
        scores = search_component_limit_states(self._problem, level)
        if not scores.size:
            return scores, np.empty(0)
        # Steps of no length tell which of them are in the event.
        subset_chains = self._subset_chains()
        subset_chains.start(scores.shape[1], (scores, np.full(scores.shape[1], -np.inf)))
        subset_chains.walk(4, level, SubsetTuning.even(len(scores), 0), accepts_nan=True)
        points = subset_chains.points
        return _selected(points, points[1] > level)

    def beyond(self, fit: ProposalFit, level: float, also: Points) -> np.ndarray:
        """Return points of the event that could matter, and that the mixture may not cover."""
        distance = distance_of(fit.log_probability)
        scattered = self._scattered(level, distance)
        points = np.hstack([also[0], scattered[0]]), np.append(also[1], scattered[1])
        uncovered = _selected(points, _is_uncovered(points[0], fit.proposal))
        scores, _ = self._settled(uncovered, level, distance)
        return scores[:, _could_matter(scores, fit.log_probability)]

    def search_without_guide(self, level: float, log_bound: float) -> Points | None:
        """Return any points above a level that was not reached, and would else get this bound."""
        by_component = self.by_component(level)
        for distance in _BLIND_DISTANCES:
            scores, values = self._scattered(level, distance)
            hits = _selected((scores, values), values > level)
            if len(by_component[1]) or len(hits[1]):
                points = np.hstack([by_component[0], hits[0]]), np.append(by_component[1], hits[1])
                return self._settled(points, level, distance)
            scores, values = self._settled((scores, values), level, distance)
            if (is_bad := np.isnan(values) & _could_matter(scores, log_bound)).any():
                raise self._problem.failure_at_scores(scores[:, is_bad.argmax()])
        return None

    def _settled(self, points: Points, level: float, distance: float) -> Points:
        """Let wide draws walk to the likeliest part of the regions that they fell in."""
        rounds = math.ceil(min(8 * distance**2, _MOST_STEPS) / _STEPS_AT_ONCE)
        affordable = max(self._problem.remaining, 0) // (8 * rounds * _STEPS_AT_ONCE)
        points = _selected(points, slice(min(affordable, _MOST_SETTLED)))
        tuning = SubsetTuning.even(self._problem.dimension, 2 / distance)
        for _ in range(rounds if len(points[1]) else 0):
            subset_chains = self._subset_chains()
            subset_chains.start(len(points[1]), points)
            subset_chains.walk(_STEPS_AT_ONCE, level, tuning, accepts_nan=True)
            points, tuning = subset_chains.points, tuning.adapted(subset_chains.acceptance_rates)
        return points


def _selected(points: Points, chosen: np.ndarray | slice) -> Points:
    return points[0][:, chosen], points[1][chosen]


def _is_uncovered(scores: np.ndarray, mixture: NormalMixture) -> np.ndarray:
    """Return which points do not lie behind one of the components, as seen from the origin."""
    means = np.array([component.mean for component in mixture.components])
    lengths = np.linalg.norm(means, axis=1)[:, None]
    return ~((lengths > 1.5) & (means @ scores > lengths * (lengths - 1))).any(axis=0)


def _could_matter(scores: np.ndarray, log_probability: float) -> np.ndarray:
    """Return whether all that lies as far from the origin has a probability worth counting."""
    half, squares = len(scores) / 2, np.square(scores).sum(axis=0) / 2
    # Chernoff's bound on the chi-squared tail, which does not underflow.
    ratio = np.maximum(squares / half, 1)
    return half * (1 - ratio + np.log(ratio)) > log_probability + math.log(_NEGLIGIBLE_SHARE)


_STEPS = 192
_WALKS_PER_COMPONENT, _MOST_WALKS = 16, 1024
# By the end, falling short by a margin's own spread costs this much log-density.
_LOG_FINAL_PRESSURE = 12.0


def search_component_limit_states(problem: LimitState, level: float) -> np.ndarray:
    """Return the scores at the ends of walks that each press one margin above the level.

    They are only candidates, which may not be in the event.
    """
    graph, context = problem.function, problem.context
    parts = branches_of_maximum(graph, problem.sign, -level)
    count, is_boolean = sum(part.size for part in parts), graph.result.dtype == BOOL
    walks = min(_WALKS_PER_COMPONENT * count, _MOST_WALKS, problem.remaining // (8 * _STEPS))
    if count < 2 - is_boolean or not walks:
        return np.empty((problem.dimension, 0))
    margins = graph.with_output(np.concatenate(parts))
    spreads = np.nan_to_num(_spreads(evaluate_on_host(margins, problem.typical_points)))
    units = np.where(spreads > 0, spreads, 1)

    def shortfall(scores: Array, walk: Array) -> Array:
        values = margins(KernelView(problem.source).from_scores(scores))
        in_units = values / argument(units, context.dtype)
        return np.minimum(rows_at(in_units, walk % count, context.dtype), 0)

    def log_density(scores: Array, margin: Array, progress: Array) -> Array:
        return np.exp(_LOG_FINAL_PRESSURE * progress) * margin - 0.5 * (scores @ scores)

    problem.evaluations += walks * _STEPS
    starts, scales = np.zeros((problem.dimension, walks)), np.ones(problem.dimension)
    return random_search(context, shortfall, log_density, starts, scales, _STEPS).point


def _spreads(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ranked = np.sort(values.astype(float), axis=0)
        return ranked[len(ranked) * 5 // 6] - ranked[len(ranked) // 6]


# The levels go below 1e-120 only once a wide draw has shown that the event can happen at all.
_USUAL_DEPTH, _GREATEST_DEPTH = -276, -20_000
# Under this budget a search would leave nothing for an estimate.
_LEAST_BUDGET = 2000


def why_no_search(problem: TailProblem) -> str | None:
    if problem.budget < _LEAST_BUDGET:
        return f"n is under the {_LEAST_BUDGET:,} that a search for the tail needs"
    return problem.failure_reason


class TailSearch:
    def __init__(self, problem: TailProblem, stopping: Stopping, *, by_subsets: bool) -> None:
        self._problem = problem
        if isinstance(problem, LimitState):
            problem.check_dimension()
        # The weight, over the probability, under which a NaN could not show in the result.
        self.negligible = min(0.1 * (stopping.rtol or 1e-4), 1e-3)
        self.level_search: SubsetSimulation | MultilevelCrossEntropy
        if by_subsets and isinstance(problem, LimitState):
            self.level_search = SubsetSimulation(problem)
        else:
            self.level_search = MultilevelCrossEntropy(self.proposer, self.negligible)

    @cached_property
    def proposer(self) -> ProposalSampler:
        return ProposalSampler(self._problem)

    @cached_property
    def explorer(self) -> ScaledSigmaSampler | None:
        problem, level_search = self._problem, self.level_search
        if not isinstance(problem, LimitState):
            return None
        if isinstance(level_search, SubsetSimulation):
            return ScaledSigmaSampler(problem, self.proposer, lambda: level_search.subset_chains)
        subset_chains = cache(lambda: SubsetChains(problem))
        return ScaledSigmaSampler(problem, self.proposer, subset_chains)

    @property
    def log_bound(self) -> float:
        """Return the log-probability that one sighting would have given an unseen event."""
        level_search = self.level_search
        return min(level_search.particles.log_probability, 0) - math.log(level_search.chances)

    def raise_level_to(self, threshold: float, deepest: float) -> bool:
        return self.level_search.reach(threshold, deepest, self._problem.remaining // 4)

    def particles_above(self, threshold: float) -> Particles | None:
        """Return particles above the threshold, or None if no value above it can be found."""
        if self.raise_level_to(threshold, _USUAL_DEPTH):
            return self.level_search.particles
        points = self.explorer and self.explorer.search_without_guide(threshold, self.log_bound)
        if not points or not len(points[1]):
            self._problem.check_rounding(self.level_search.particles.scores)
            return None
        if not self.level_search.is_stalled and self.raise_level_to(threshold, _GREATEST_DEPTH):
            return self.level_search.particles
        scores, values = points
        # Nothing has measured the probability yet, so it is guessed from the distance.
        guess = -0.5 * max(np.median(np.square(scores).sum(axis=0)) - len(scores), 4)
        return Particles(scores, values, np.full(len(values), 1 / len(values)), guess - 2)

    def proposal_fitter(self, objective: Objective) -> "ProposalFitter":
        return ProposalFitter(self.proposer, objective, self.negligible)

    def proposal(self, particles: Particles, objective: Objective) -> ProposalFit:
        fitter = self.proposal_fitter(objective)
        return fitter.augmented(fitter.fit(particles), particles, self.explorer)


_MOST_EXTENSIONS = 4
_MOST_VALIDATION_SAMPLES = 1024
# Weights this many times the typical one mark places that a proposal covers badly, or not at all.
_UNCOVERED, _UNREACHED = 30, 1000
_NEWCOMERS_SHARE = 0.3
_POOR_VARIANCE, _HOPELESS = 30, 100
_MOST_IN_A_PRODUCT = 256


@dataclass
class _ValidationSamples:
    """These points are in the event: some weighted particles, and some scaled-sigma draws."""

    particles: np.ndarray
    weights: np.ndarray
    explored: np.ndarray

    def __post_init__(self) -> None:
        self._latest: tuple[object, np.ndarray] = None, np.empty(0)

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
        self._problem.check_rounding(scores)
        room = most_components(len(scores)) // 2
        mixture = clustered(scores, weights, log_probability, room, self._dtype, copies)
        return refine_proposal(self._proposer, mixture, self._objective, self._negligible)

    def augmented(
        self, fit: ProposalFit, particles: Particles, explorer: ScaledSigmaSampler | None
    ) -> ProposalFit:
        """Return the fit with components added for the regions that it covers badly.

        Its variance allows for points of the event that its own draws may never have reached.
        """
        (scores, values, weights, *_), objective = particles, self._objective
        if fit.log_probability == -math.inf:
            return fit
        if explorer is None:
            return self._augmented_by_weights(fit)
        chosen = np.flatnonzero(values > objective.level)
        chosen = chosen[:: max(1, len(chosen) // _MOST_VALIDATION_SAMPLES)]
        by_component = explorer.by_component(objective.level)
        explored = explorer.beyond(fit, objective.level, by_component)
        validation = _ValidationSamples(scores[:, chosen], weights[chosen], explored)
        if (other := self._product(fit, particles, validation)) is not None:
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
        wider = refine_proposal(self._proposer, joined, self._objective, self._negligible)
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

    def _product(
        self, fit: ProposalFit, particles: Particles, validation: _ValidationSamples
    ) -> ProposalFit | None:
        """Return a product proposal, if the mixture is poor and that is clearly better."""
        if fit.variance < _POOR_VARIANCE or not 1 < self._problem.dimension <= _MOST_IN_A_PRODUCT:
            return None
        rival = validation.judged(fit).variance
        product = ProductProposal.around(particles, distance_of(fit.log_probability), self._dtype)
        if self._proposer.affordable(product.draws_to_fit) < product.draws_to_fit // 2:
            return None
        refined = refine_proposal(
            self._proposer, product, self._objective, self._negligible, _HOPELESS * rival
        )
        if refined.variance > rival / 2 or validation.missed_by(refined, _UNREACHED).size:
            return None
        refined = validation.judged(refined)
        return refined if refined.variance < rival / 2 else None
