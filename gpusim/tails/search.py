"""A search finds a tail, fits a proposal to it, and looks for regions that the fit missed.

It tries the cheaper ways first, and the result of each is checked by draws that it did not choose.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine.lane_summaries import ShortKernels
from ..estimators.driver import Stopping
from .cross_entropy import MultilevelCrossEntropy, ProposalFit
from .first_order import FirstOrderFitter, has_slopes
from .fitting import POOR_VARIANCE, ProposalFitter
from .limit_state import LimitState, TailProblem
from .normal_mixture import NormalMixture
from .objectives import Objective, ThresholdsObjective
from .plan import Plan, RoughEstimate, SavedSearch
from .proposals import ProposalSampler, TabledProposal
from .scaled_sigma import ScaledSigmaSampler
from .simulated import SimulatedLimitState
from .subset_chains import SubsetChains
from .subset_simulation import Particles, SubsetSimulation
from .subspace import SubspaceProposal
from .weighted_sums import MOST_ROTATED

# The levels go below 1e-120 only once a wide draw has shown that the event can happen at all.
_USUAL_DEPTH, _GREATEST_DEPTH = -276, -20_000
# Under the first of these budgets, levels would leave nothing for an estimate. A frugal search can
# take fewer, but not under the second.
LEAST_FOR_LEVELS, _LEAST_FOR_DESIGN_POINTS = 2000, 50
# Under the first budget, refitting a proposal is the cheaper way to climb. Discrete inputs suit it
# so badly that they take it only under the second.
_LEAST_FOR_SUBSETS, _LEAST_TO_RELAX = 20_000, 4500
# Thresholds share a proposal while each keeps this share of the lowest one's probability.
_GROUP_SHARE = 0.1
# From this many inputs, a fit that follows the gradients is tried first. It is then taken if its
# variance is under the second number, as is a fit at design points.
_MANY_INPUTS, _USABLE_VARIANCE = 64, 300
# With no more discrete inputs than this among others, normals are tried first.
_FEW_DISCRETE = 3
# Fewer particles than this easily lose one of a network's cuts.
_FEWEST_FOR_CUTS = 512
_CHECKED_PARTICLES = 64
# A first-order probability is seldom too small by more than this factor.
_LOG_FIRST_ORDER_MARGIN = math.log(30)
CUT_SHORT = CodedWarning(
    "search_cut_short",
    "n is too small for a search for other ways to the event, so a whole region of it may be "
    "missing from the value and its error",
)


def may_use_design_points(problem: TailProblem) -> bool:
    return problem.effort.is_frugal and isinstance(problem, LimitState) and has_slopes(problem)


def why_no_search(problem: TailProblem, by_design_points: bool = False) -> str | None:
    is_cheap = by_design_points and may_use_design_points(problem)
    if problem.budget < (least := _LEAST_FOR_DESIGN_POINTS if is_cheap else LEAST_FOR_LEVELS):
        return f"n is under the {least:,} that a search for the tail needs"
    return problem.failure_reason


class TailSearch:
    """`method` is one of `tail_probability`'s, and says which ways the search may take."""

    def __init__(self, problem: TailProblem, stopping: Stopping, method: str) -> None:
        self._problem, self._kernels = problem, ShortKernels(problem.context)
        if isinstance(problem, LimitState):
            problem.check_dimension()
        # The weight, over the probability, under which a NaN could not show in the result.
        self.negligible = min(0.1 * (stopping.rtol or 1e-4), 1e-3)
        is_free = method in ("auto", "importance")
        self.uses_design_points = is_free and may_use_design_points(problem)
        is_short = is_free and problem.effort.is_frugal and problem.budget < _LEAST_FOR_SUBSETS
        if isinstance(problem, LimitState) and problem.cells is not None:
            is_short &= problem.budget < _LEAST_TO_RELAX
        self._levels: SubsetSimulation | MultilevelCrossEntropy
        if isinstance(problem, LimitState) and method != "cross_entropy" and not is_short:
            self._levels = SubsetSimulation(problem, self._kernels)
        else:
            self._levels = MultilevelCrossEntropy(self.proposer, self.negligible)
        self._has_begun = False
        self._design_points: list[np.ndarray] = []
        self._keep: Callable[[], None] = lambda: None
        self._reserve = 0

    @cached_property
    def proposer(self) -> ProposalSampler:
        return ProposalSampler(self._problem, self._kernels)

    @cached_property
    def subset_chains(self) -> SubsetChains:
        if isinstance(self._levels, SubsetSimulation):
            return self._levels.subset_chains
        assert isinstance(self._problem, LimitState)
        return SubsetChains(self._problem, self._kernels)

    @cached_property
    def _explorer(self) -> ScaledSigmaSampler | None:
        if not isinstance(problem := self._problem, LimitState):
            return None
        return ScaledSigmaSampler(problem, self.proposer, lambda: self.subset_chains)

    @cached_property
    def _first_order(self) -> FirstOrderFitter:
        assert isinstance(self._problem, LimitState)
        return FirstOrderFitter(self._problem, self.proposer, self.negligible)

    @property
    def levels(self) -> SubsetSimulation | MultilevelCrossEntropy:
        """Return the search by levels, whose particles begin as plain draws."""
        if not self._has_begun:
            self._levels.begin()
            self._has_begun = True
        return self._levels

    def plain_values(self) -> np.ndarray:
        """Return the values of some plain draws, which show whether the event is rare."""
        if not self.uses_design_points:
            return self.levels.values()
        problem, origin = self._problem, NormalMixture.standard(self._problem.dimension)
        size = max(min(problem.effort.round // 8, problem.remaining // 12), 1)
        if problem.is_costly:
            # The search that follows is then the same under a larger budget.
            size = problem.context.phases.agreed("plain draws", size)
        batch = self.proposer.batch(origin, -math.inf, size)
        if (is_nan := np.isnan(batch.values)).any():
            raise problem.failure_at_scores(batch.scores[:, is_nan.argmax()])
        return batch.values

    def _state(self) -> tuple:
        has_chains = isinstance(self._levels, SubsetSimulation) or "subset_chains" in vars(self)
        steps = self.subset_chains.steps_taken if has_chains else None
        levels = self._levels.state() if self._has_begun else None
        return levels, steps, self.proposer.drawn, self.uses_design_points, self._design_points

    def _restore(self, state: tuple) -> None:
        levels, steps, self.proposer.drawn, self.uses_design_points, self._design_points = state
        if levels is not None:
            self._levels.restore(levels)
            self._has_begun = True
        if steps is not None:
            self.subset_chains.steps_taken = steps

    def _saved(self, label: tuple, search: Callable[[], Plan]) -> Plan:
        """Return the search's plan. A checkpoint keeps that, and each level on the way to it."""
        saved, self._reserve = SavedSearch(self._problem, label), self._problem.remaining // 4
        if (resumed := saved.resumed()) is not None:
            self._restore(resumed[0])
            if resumed[1] is not None:
                return Plan.from_plain(resumed[1])
        self._keep = lambda: saved.keep(lambda: (self._state(), None))
        plan = search()
        is_complete = self.uses_design_points and plan.draws > 0 and not plan.warnings
        saved.keep(lambda: (self._state(), plan), is_complete and self._problem.is_costly)
        return plan

    def plan_for(self, thresholds: np.ndarray) -> Plan:
        """Return a plan for the lowest of these thresholds, and for those that are near it."""

        def search() -> Plan:
            if self.uses_design_points:
                if (plan := self._by_design_points(thresholds)) is not None:
                    return plan
                self.uses_design_points = False
            if (particles := self._particles_above(float(thresholds[0]))) is None:
                return self._never_seen(thresholds)
            group = _neighbours(thresholds, particles)
            return self._by_particles(particles, ThresholdsObjective(group), group)

        return self._saved(("thresholds", thresholds, self.uses_design_points), search)

    def plan_beyond(self, objective: Objective) -> Plan:
        """Return a plan for what lies above the objective's level."""

        def search() -> Plan:
            level = np.array([objective.level])
            if (particles := self._particles_above(objective.level)) is None:
                return self._never_seen(level)
            return self._by_particles(particles, objective, level)

        return self._saved(("beyond", objective.level), search)

    def plan_at_depth(self, depth: float, objective: Callable[[float], Objective]) -> Plan:
        """Return a plan for the tail of this log-probability, whose level is its threshold.

        `objective` gets the least value of the particles there.
        """

        def search() -> Plan:
            self._climb(math.inf, depth)
            particles = self.levels.particles
            aim = objective(particles.values.min())
            plan = self._by_particles(particles, aim, np.empty(0))
            return plan._replace(thresholds=np.array([aim.level]))

        return self._saved(("depth", depth), search)

    def _by_design_points(self, thresholds: np.ndarray) -> Plan | None:
        """Return a plan with a proposal at the design points, unless levels promise better."""
        fitter, group = self._first_order, thresholds[:1]
        fit = fitter.at_design_points(ThresholdsObjective(group), self._design_points)
        search, can_climb = fitter.search, self._problem.remaining >= LEAST_FOR_LEVELS
        if fit is None:
            return None if can_climb else Plan(thresholds, RoughEstimate(-math.inf, 0.0))
        # Only a normal that spreads along a ring of design points covers all of it.
        has_looked = search.has_looked and (
            isinstance(fit.proposal, SubspaceProposal) or not search.is_full
        )
        # Levels would fare no better on a budget that has cut the wide draws short.
        is_best = has_looked or (search.is_out_of_evaluations and not search.has_unresolved)
        if can_climb and not (is_best and fit.variance < _USABLE_VARIANCE):
            return None
        hits = fit.hits() if len(thresholds) > 1 else None
        if hits and len(group := _neighbours(thresholds, hits)) > 1:
            fit = fitter.refined(fit.proposal, ThresholdsObjective(group))
        self._design_points = [each.scores for each in search.notable_points()]
        log_upper = min(max(fit.log_probability, search.log_mass) + _LOG_FIRST_ORDER_MARGIN, 0)
        if has_looked:
            return self._plan(group, RoughEstimate(-math.inf, log_upper), fit)
        rough = RoughEstimate(-math.inf, log_upper, *search.unseen())
        return self._plan(group, rough, fit, warnings=(CUT_SHORT,))

    def _climb(self, threshold: float, deepest: float, *, is_saved: bool = True) -> bool:
        for _ in self.levels.climb(threshold, deepest, self._reserve):
            # Only a simulator can outgrow its scores.
            if isinstance(self._problem, SimulatedLimitState):
                self._problem.check_particles(self.levels.some_scores(_CHECKED_PARTICLES))
            if is_saved:
                self._keep()
        return self.levels.is_above(threshold)

    def _particles_above(self, threshold: float) -> Particles | None:
        """Return particles above the threshold, or None if no value above it can be found."""
        if self._climb(threshold, _USUAL_DEPTH):
            return self.levels.particles
        points = self._explorer and self._explorer.search_without_guide(
            threshold, self.levels.log_bound
        )
        if not points or not len(points[1]):
            self._problem.check_rounding(self.levels.particles.scores)
            return None
        self._reserve = self._problem.remaining // 4
        if not self.levels.is_stalled and self._climb(threshold, _GREATEST_DEPTH, is_saved=False):
            return self.levels.particles
        scores, values = points
        # Nothing has measured the probability yet, so it is guessed from the distance.
        guess = -0.5 * max(np.median(np.square(scores).sum(axis=0)) - len(scores), 4)
        return Particles(scores, values, np.full(len(values), 1 / len(values)), guess - 2)

    def _never_seen(self, thresholds: np.ndarray) -> Plan:
        why = "f rises no further" if self.levels.is_stalled else "the search went no deeper"
        text = (
            f"the event never happened in {self._problem.evaluations:,} evaluations ({why}), so "
            "ci() gives only an upper bound; a small region that f gives no hint of could be missed"
        )
        warnings = (CodedWarning("event_not_seen", text),)
        return Plan(thresholds, RoughEstimate(-math.inf, self.levels.log_bound), warnings=warnings)

    def _by_particles(self, particles: Particles, objective: Objective, group: np.ndarray) -> Plan:
        self._problem.check_rounding(particles.scores)
        fit, levels = self._best_fit(particles, objective), self.levels
        is_cut_short = self._explorer is not None and self._explorer.is_cut_short
        if isinstance(self._problem, LimitState) and self._problem.cells is not None:
            is_cut_short |= (
                self._problem.effort.is_frugal and len(particles.values) < _FEWEST_FOR_CUTS
            )
        warnings = (CUT_SHORT,) * is_cut_short
        if particles is not levels.particles:
            fit = fit._replace(log_probability=max(fit.log_probability, particles.log_probability))
            rough = RoughEstimate(-math.inf, min(levels.log_bound + math.log(3), 0))
            rough = rough._replace(log_unseen=rough.log_upper) if warnings else rough
            return self._plan(group, rough, fit, warnings=warnings)
        steps = list(levels.intermediates) if isinstance(levels, SubsetSimulation) else None
        rough = RoughEstimate(levels.log_estimate, levels.log_upper)
        if warnings:
            # Few particles may all have come from one of many regions.
            rough = rough._replace(log_unseen=min(levels.log_upper + math.log(3), 0))
        return self._plan(group, rough, fit, intermediates=steps, warnings=warnings)

    def _best_fit(self, particles: Particles, objective: Objective) -> ProposalFit:
        """Return the first fit that is good enough, or else the best."""
        fits = []
        for way, good_enough in self._ways_to_fit(particles, objective):
            if (fit := way()) is not None:
                fits.append(fit)
                if fit.variance <= good_enough:
                    break
        return min(fits, key=lambda each: each.variance)

    def _ways_to_fit(
        self, particles: Particles, objective: Objective
    ) -> list[tuple[Callable[[], ProposalFit | None], float]]:
        """Return them in the order to try them, each with a variance that is good enough."""
        problem, explorer = self._problem, self._explorer
        fitter = ProposalFitter(self.proposer, objective, self.negligible)
        by_clusters = (
            lambda: fitter.augmented(fitter.fit(particles), particles, explorer),
            POOR_VARIANCE,
        )
        if not isinstance(problem, LimitState) or explorer is None:
            return [by_clusters]
        if (cells := problem.cells) is not None:
            by_values = partial(fitter.categorical, particles, cells, explorer), _USABLE_VARIANCE
            if cells.is_atom.all():
                return [by_values]
            is_first = cells.is_discrete.sum() > _FEW_DISCRETE
            return [by_values, by_clusters] if is_first else [by_clusters, by_values]
        if problem.dimension <= MOST_ROTATED or not has_slopes(problem):
            return [by_clusters]
        by_slopes = partial(self._first_order.at_particles, particles, objective), _USABLE_VARIANCE
        is_first = problem.dimension >= _MANY_INPUTS
        return [by_slopes, by_clusters] if is_first else [by_clusters, by_slopes]

    def _plan(self, group: np.ndarray, rough: RoughEstimate, fit: ProposalFit, **rest: Any) -> Plan:
        proposal = TabledProposal.of(fit.proposal, self._problem.context.dtype)
        return Plan(group, rough, proposal, fit.log_probability, fit.variance, fit.draws, **rest)


def _neighbours(thresholds: np.ndarray, particles: Particles) -> np.ndarray:
    """Return the lowest threshold, which the particles are above, and those that are near it."""
    shares = (particles.values > thresholds[:, None]) @ particles.weights
    return thresholds[: max(1, int(np.count_nonzero(shares >= _GROUP_SHARE)))]
