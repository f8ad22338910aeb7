"""Where the inputs are continuous, gradients show where an event lies in few evaluations.

A frugal search puts its proposal at the design points, as in Melchers (1989), "Importance sampling
in structural systems". With many inputs, a thorough search puts it where its particles' tangent
planes are. Either way, a poor fit is tried again in the few directions that the gradients span.
"""

import math

import numpy as np
from scipy import special

from ..dist.base import KernelView
from .clustering import clustered
from .cross_entropy import ProposalFit, refine_proposal
from .descent import ROUGH, DesignPoint
from .design_points import DesignPointSearch, log_masses
from .fitting import ValidationSamples
from .gradients import ScoreFunction, unit_normals
from .half_spaces import HalfSpaceMixture, most_half_spaces
from .limit_state import LimitState
from .normal_mixture import most_components
from .objectives import Objective
from .proposals import Proposal, ProposalSampler
from .scaled_sigma import distance_of
from .subset_chains import systematic_resample
from .subset_simulation import Particles
from .subspace import SubspaceProposal, informed_basis

# A round of fewer draws than this would fit noise, and they are better spent on the estimate.
_FEWEST_TO_REFINE = 100
_GOOD_VARIANCE = 20
_NEWCOMERS_SHARE = 0.3
_MOST_LINEARISED = 1024
# Up to so many inputs, all directions are fitted. Beyond, so many gradients should show which.
_FEW_INPUTS, _FEW_GRADIENTS = 6, 8
_WIDENING, _ROUNDS_IN_AMPLE_BUDGET = 1.5, 16
# Tangent planes share a component if their nearest points are within one of these distances.
_RADII = (math.inf, 2.4, 1.2)
# More components must be this many nats nearer to the best proposal.
_WORTH_MORE = 0.3


def has_slopes(problem: LimitState) -> bool:
    """Return whether the value may be a smooth function of the scores."""
    return not KernelView(problem.source).has_jumps


class FirstOrderFitter:
    """`search` is the latest search for design points, which says how well it has looked."""

    search: DesignPointSearch

    def __init__(self, problem: LimitState, proposer: ProposalSampler, negligible: float) -> None:
        self._problem, self._proposer, self._negligible = problem, proposer, negligible
        self.function = ScoreFunction.of(problem)

    def _begin(self, level: float) -> DesignPointSearch:
        self.search = DesignPointSearch(self.function, level, ROUGH)
        self.search.reserve = self._problem.remaining // 2
        return self.search

    def refined(self, proposal: Proposal, objective: Objective) -> ProposalFit:
        return refine_proposal(self._proposer, proposal, objective, self._negligible)

    def at_design_points(
        self, objective: Objective, starts: list[np.ndarray]
    ) -> ProposalFit | None:
        """Return a mixture behind the design points, or None if there are none to be found."""
        search = self._begin(objective.level)
        if not search.at_origin < 0:
            return None
        search.from_origin(starts)
        search.explore()
        if not (points := search.notable_points()):
            return None
        mixture = self._behind(points)
        if search.has_unresolved or self._proposer.affordable() < _FEWEST_TO_REFINE:
            # That of a half-space, about.
            return ProposalFit(mixture, search.log_mass, 1 + points[0].distance, 0)
        fit, planned = self.refined(mixture, objective), distance_of(search.log_mass)
        # An event that is far smaller than its planes' may have rivals farther out than was looked.
        if fit.sums and distance_of(fit.log_probability) > planned + 0.5:
            search.measured(fit.log_probability)
            search.reserve = self._problem.remaining // 2
            search.explore()
            if added := search.notable_points(but_for=points):
                joined = fit.proposal.joined(self._behind(added), _NEWCOMERS_SHARE)
                fit = self.refined(joined, objective)
        return self._or_in_subspace(fit, objective)

    def _behind(self, points: list[DesignPoint]) -> HalfSpaceMixture:
        most = most_half_spaces(self._problem.dimension)
        return HalfSpaceMixture.behind(np.array([each.scores for each in points[:most]]))

    def at_particles(self, particles: Particles, objective: Objective) -> ProposalFit | None:
        """Return a fit that follows the gradients, or None if those say nothing."""
        search = self._begin(objective.level)
        if not (self.function.has_graph_gradient and search.at_origin < 0):
            return None
        count = min(_MOST_LINEARISED, self._problem.remaining // 16)
        points, normals = self._normals(particles, count)
        if len(points) < max(_FEWEST_TO_REFINE, min(count, len(particles.values)) / 2):
            return None
        mixture = _covering(points, normals)
        # An event's mean lies a little behind its boundary.
        centres = np.linalg.norm(mixture.means, axis=1, keepdims=True)
        planes = mixture.means * (1 - 1 / np.maximum(centres, 2) ** 2)
        search.assume(known := [DesignPoint(each, True) for each in planes])
        search.measured(particles.log_probability)
        search.from_origin()
        search.explore()
        if not search.has_looked:
            return None
        if added := search.notable_points(but_for=known):
            share = special.expit(special.logsumexp(log_masses(added)) - particles.log_probability)
            mixture = mixture.joined(self._behind(added), float(np.clip(share, 0.1, 0.9)))
        validation = ValidationSamples.of(particles, objective.level)
        fit = validation.judged(self.refined(mixture, objective))
        return validation.judged(self._or_in_subspace(fit, objective, validation))

    def _normals(self, particles: Particles, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to so many of the particles as rows, with the unit normals that they have."""
        chosen = systematic_resample(particles.weights)
        chosen = np.unique(chosen[:: -(-len(chosen) // max(count, 1))])[:count]
        points = particles.scores[:, chosen].T
        is_sound, normals = unit_normals(self.function.gradients(points, particles.values[chosen]))
        return points[is_sound], normals

    def _or_in_subspace(
        self, fit: ProposalFit, objective: Objective, validation: ValidationSamples | None = None
    ) -> ProposalFit:
        """Return a mixture of full normals in the directions that matter, if that is better.

        A concave boundary has heavy weights that a short round seldom meets, so it is then tried
        whenever the budget is ample.
        """
        is_concave = self.search.is_concave and self._problem.effort.is_frugal
        if is_concave:
            fit = fit._replace(proposal=fit.proposal.widened())
        is_ample = self._problem.remaining > _ROUNDS_IN_AMPLE_BUDGET * self._problem.effort.round
        if fit.variance < _GOOD_VARIANCE and not (is_concave and is_ample):
            return fit
        if self._proposer.affordable() < 2 * _FEWEST_TO_REFINE:
            return fit
        if (hits := fit.hits()) is None or (basis := self._basis(fit, hits)) is None:
            return fit
        room, dtype = most_components(basis.shape[1]) // 4, self._problem.context.dtype
        mixture = clustered(basis.T @ hits.scores, hits.weights, fit.log_probability, room, dtype)
        if is_concave:
            mixture = mixture.widened(_WIDENING)
        rival = self.refined(SubspaceProposal(basis, mixture), objective)
        rival = rival if validation is None else validation.judged(rival)
        # A fit that has missed a region has a small variance, and a smaller probability.
        error = math.sqrt(fit.variance / fit.draws + min(rival.variance / rival.draws, 1))
        if abs(gain := rival.log_probability - fit.log_probability) > 3 * error:
            return rival if gain > 0 else fit
        return rival if rival.variance < fit.variance * (2 if is_concave else 1) else fit

    def _basis(self, fit: ProposalFit, hits: Particles) -> np.ndarray | None:
        problem, function = self._problem, self.function
        if problem.dimension <= _FEW_INPUTS:
            return np.eye(problem.dimension)
        distance, earlier = distance_of(fit.log_probability), np.array(function.seen)
        if function.has_graph_gradient:
            normals = self._normals(hits, min(256, problem.remaining // 16))[1]
        else:
            normals = unit_normals(earlier.reshape(-1, problem.dimension))[1]
            if len(normals) < _FEW_GRADIENTS and fit.variance > _GOOD_VARIANCE:
                count = min(_FEW_GRADIENTS, problem.remaining // (8 * problem.dimension))
                normals = np.vstack([normals, self._normals(hits, count)[1]])
        return informed_basis(normals, distance) if len(normals) else None


def _covering(points: np.ndarray, normals: np.ndarray) -> HalfSpaceMixture:
    """Return components at these rows' tangent planes, which are grouped as coarsely as will do.

    Neighbouring particles have the same ancestors, so one half of them tests a fit to the other.
    """
    half, divergences = len(points) // 2, []
    for radius in _RADII:
        mixture = _grouped(points[:half], normals[:half], radius)
        logs = np.sort(mixture.log_weights_at(points[half:].T))
        # The whole set will cover most of the regions that its first half lacks.
        divergences.append(np.minimum(logs, logs[len(logs) * 3 // 4]).mean())
    best = int(np.argmin(divergences + _WORTH_MORE * np.arange(len(_RADII))))
    return _grouped(points, normals, _RADII[best])


def _grouped(points: np.ndarray, normals: np.ndarray, radius: float) -> HalfSpaceMixture:
    """Return a component for each cluster of the leader algorithm: Hartigan (1975)."""
    nearest = normals * np.einsum("ij,ij->i", normals, points)[:, None]
    products, room = nearest @ nearest.T, most_half_spaces(points.shape[1]) * 3 // 4
    squares = np.diag(products)[:, None] + np.diag(products) - 2 * products
    leaders, gaps = [0], squares[0]
    while gaps.max() > radius**2 and len(leaders) < room:
        leaders.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, squares[leaders[-1]])
    is_member = (squares[leaders].argmin(axis=0) == np.arange(len(leaders))[:, None]).astype(float)
    directions, sizes = is_member @ normals, is_member.sum(axis=1)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    centres = np.einsum("ij,ij->i", directions, is_member @ points) / sizes
    means = directions * np.maximum(centres, 0.01)[:, None]
    means[~means.any(axis=1), 0] = 0.01
    return HalfSpaceMixture.at(means, sizes)
