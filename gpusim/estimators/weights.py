"""An importance weight is the ratio of a target's density to a proposal's.

Probes look for mass that a proposal can never reach, which no draw from it could show.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning
from ..compiler import Array, TracedFunction
from ..dist import MultivariateNormal, Normal, StudentT
from ..dist.base import Distribution, KernelView
from ..dist.convert import as_distribution, describes_distribution
from ..engine.accumulators import Moments
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.model import describe_point
from ..engine.numerics import LogDensity
from ..engine.random import Stream, StreamDomain
from ..engine.results.estimate import Estimate
from .conclusions import in_plain_units, mean_of
from .driver import Integrand, estimate_fields, mass_at_bound_warnings, model_of_draws


class ImportanceTarget:
    """This is a distribution or a user's log-density, for draws like the proposal's `points`."""

    def __init__(
        self,
        context: RunContext,
        target: Any,
        proposal: Distribution,
        points: np.ndarray,
        vectorized: bool,
    ) -> None:
        self.is_normalized = describes_distribution(target)
        self._model = self.distribution = None
        if self.is_normalized:
            self.distribution = distribution = as_distribution("target", target)
            if distribution.shape != proposal.shape:
                raise ValueError(
                    f"target draws have shape {distribution.shape} and proposal draws have shape "
                    f"{proposal.shape}; they must be the same"
                )
            is_discrete = KernelView(distribution).discrete_parts
            if (is_discrete != KernelView(proposal).discrete_parts).any():
                raise ValueError("target and proposal must be discrete in the same components")
            if KernelView(distribution).dimension != KernelView(proposal).dimension:
                raise ValueError(
                    "target and proposal must fill sets of one dimension; one of them is singular"
                )
            graph = TracedFunction.of(KernelView(distribution).joint_logpdf, proposal.shape)
        else:
            self._model = model_of_draws(
                context, "target", target, proposal, points, (), vectorized
            )
            graph = self._model.graph
        self.log_density_or_nan = lambda x: graph.with_errors_as_nan()(x).reshape(())
        self.log_density = LogDensity("target", graph, points, context.phases)
        at_bounds = mass_at_bound_warnings(proposal, points)
        self.warnings = self.log_density.rounding_warnings(points) + at_bounds

    def explain_failure(self, point: np.ndarray) -> str | None:
        """If the target raises an exception at this point, so does this."""
        if self._model is not None:
            self._model.value_at_failure(point)
        log_density = evaluate_on_host(self.log_density, point[None])[0]
        return None if log_density < np.inf else f"the log of target's density is {log_density}"


class Weights:
    """The log of a weight is what `draw` gives plus `offset`."""

    def __init__(self, target: ImportanceTarget, proposal: Distribution) -> None:
        self.target, self.proposal = target, proposal
        self.offset = target.log_density.offset

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        """Return a draw from the proposal, and the log of its weight."""
        x, log_proposal = KernelView(self.proposal).draw_with_logpdf(stream)
        return x, self.target.log_density(x) - log_proposal

    @cached_property
    def log_proposal(self) -> TracedFunction:
        return TracedFunction.of(KernelView(self.proposal).joint_logpdf, self.proposal.shape)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return the target's log-density less `offset`, and the proposal's, at a few points."""
        both = (self.target.log_density, self.log_proposal)
        return evaluate_on_host(lambda x: np.stack([each(x) for each in both]), points).T

    def heaviest(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            log_weights = np.subtract(*self.log_densities(points))
        return points[np.argmax(np.nan_to_num(log_weights, nan=-np.inf))]


def normalizing_constants(
    context: RunContext, weights: Moments, count: int, offset: float
) -> dict[str, Any]:
    """Return the mean weight and its logarithm as fields, whose warnings are not raised."""
    mean = mean_of(weights, count, context.dtype, is_weighted=True)
    log_value = np.log(mean.value) + weights.exponent * math.log(2) + offset
    logarithm = mean._replace(value=log_value, stderr=mean.stderr / mean.value)
    constant = in_plain_units(mean, weights.exponent, offset)
    constants = {"normalizing_constant": constant, "log_normalizing_constant": logarithm}
    return {
        name: replace(
            Estimate(**estimate_fields(context, each, count)), warnings=tuple(each.warnings)
        )
        for name, each in constants.items()
    }


def no_mass(count: int) -> ValueError:
    return ValueError(
        f"all {count:,} draws from proposal have zero density under target; "
        "move the proposal to where the target is"
    )


_PROBES_EACH = 256
_STRETCHES = (1.25, 2.0, 5.0, 30.0, 300.0)
_TARGET_STRETCHES = (1.0, 3.0, 9.0)
# Less than this share of the answer could not change it.
_NEGLIGIBLE = 8 * np.finfo(float).eps


def support_warnings(
    context: RunContext,
    weights: Weights,
    integrand: Integrand | None,
    moments: Moments,
    log_unit: float | None = None,
) -> list[CodedWarning]:
    """Probe the target, times `integrand` if there is one, where the proposal's density is zero.

    `moments` are the moments of the run's own terms, in units of `exp(log_unit)`: by default, the
    weights' offset.
    """
    if _reaches_everywhere(weights.proposal):
        return []
    with np.errstate(all="ignore"):
        probes, log_shares = _unreachable_probes(context, weights)
        if not len(probes):
            return []
        log_target = evaluate_on_host(weights.target.log_density_or_nan, probes)
        has_mass = log_target > -np.inf
        probes, terms = probes[has_mass], (log_target + log_shares)[has_mass, None]
        if integrand is not None and len(probes):
            values = evaluate_on_host(integrand.function.with_errors_as_nan(), probes).astype(float)
            terms = terms + np.log(np.abs(values)).reshape(len(probes), -1)
        if not len(probes):
            return []
        scale = np.maximum(np.abs(moments.mean), moments.largest * _NEGLIGIBLE)
        seen = np.log(scale) + moments.exponent * math.log(2)
        seen += weights.offset if log_unit is None else log_unit
        terms = np.nan_to_num(terms - np.ravel(seen), nan=-np.inf, posinf=700, neginf=-np.inf)
        share = float(np.exp(special.logsumexp(terms, axis=0).max()))
    if not share > _NEGLIGIBLE:
        return []
    size = f"roughly {share:.0g} times" if share < 1e3 else "far more than"
    text = (
        f"the proposal misses part of the target's support, such as "
        f"{describe_point(probes[terms.max(axis=1).argmax()])}; what is left out is {size} what "
        "was counted, and the standard error does not allow for it"
    )
    return [CodedWarning("missed_support", text)]


def _reaches_everywhere(proposal: Distribution) -> bool:
    """Return True for the commonest proposals, whose probes would be much of a short run's time."""
    is_singular = KernelView(proposal).dimension < math.prod(proposal.shape)
    return type(proposal) in (Normal, StudentT, MultivariateNormal) and not is_singular


def _unreachable_probes(context: RunContext, weights: Weights) -> tuple[np.ndarray, ...]:
    """Return points that the proposal cannot draw, and the log-volume that each stands for.

    They are draws of the proposal, and of the target if it has any, stretched about their centre.
    """
    proposal, target = weights.proposal, weights.target
    of_proposal = (proposal, weights.log_proposal, _STRETCHES)
    sources: list[tuple[Distribution, Callable, tuple[float, ...]]] = [of_proposal]
    if target.distribution is not None:
        sources.append((target.distribution, target.log_density_or_nan, _TARGET_STRETCHES))
    probes, parts = [], []
    for source, log_density, factors in sources:
        own = draw_samples(
            context.on_host(), KernelView(source).draw, range(_PROBES_EACH), StreamDomain.PILOT
        ).astype(float)
        # Inside the set that the draws fill, as a median may not be, and not lost in a heavy tail.
        sizes = np.abs(own - np.median(own, axis=0)).reshape(len(own), -1).max(axis=1)
        centre = own[sizes <= np.median(sizes)].mean(axis=0)
        probes += [_stretched(own, centre, factor, proposal) for factor in factors]
        parts += [(log_density, centre, factor) for factor in factors]
    points = np.concatenate(probes)
    points = points[evaluate_on_host(weights.log_proposal, points) == -np.inf]
    if not len(points):
        return points, points
    densities = [
        evaluate_on_host(log_density, _stretched(points, centre, 1 / factor, proposal))
        - KernelView(proposal).dimension * math.log(factor)
        for log_density, centre, factor in parts
    ]
    log_total = special.logsumexp(densities, axis=0)
    is_sound = np.isfinite(log_total)
    return points[is_sound], -log_total[is_sound] - math.log(_PROBES_EACH)


def _stretched(x: np.ndarray, centre: np.ndarray, factor: float, like: Distribution) -> np.ndarray:
    moved = centre + factor * (x - centre)
    return np.where(KernelView(like).discrete_parts, np.rint(moved), moved)


def log_mean(logs: np.ndarray, count: int) -> float:
    """Return the log of the mean of `count` numbers, from the logs of those that are not zero."""
    top = logs.max(initial=-math.inf)
    return float(top + np.log(np.exp(logs - top).sum() / count)) if top > -math.inf else -math.inf


def tempered(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, float]:
    """Return weights that sum to 1, and the power that flattened them to an ESS of `wanted`.

    Koblents and Miguez (2015), Statistics and Computing 25. A fit to them moves part of the way to
    its target, where a fit to a few heavy draws would collapse on them.
    """
    logs, power = log_weights - log_weights.max(), 1.0
    while True:
        weights = np.exp(power * logs)
        weights /= weights.sum()
        if weights @ weights * wanted <= 1 or power < 1e-12:
            return weights, power
        power *= 0.7
