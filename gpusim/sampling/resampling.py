"""Sampling-importance-resampling gives approximate draws, and needs no bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import draw_samples
from ..engine.random import Stream, StreamDomain
from ..engine.results.estimate import Estimate
from ..engine.results.result import Result
from ..estimators.conclusions import tail_of
from ..estimators.driver import typical_points
from ..estimators.weights import (
    ImportanceTarget,
    Weights,
    no_mass,
    normalizing_constants,
    support_warnings,
)
from .proposals import moments_of, propose

_PROPOSALS_PER_DRAW = 50
_FEWEST_PROPOSALS = 100_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResampledSamples(Result):
    """These draws approach the target as the proposals grow.

    Attributes:
        draws: An array of shape `(n, ...)`, in which a proposal may appear more than once.
        proposals: How many proposals they were chosen from.
        ess: How many independent draws from the target those proposals are worth.
        pareto_k: The tail index of the weights. Above 0.5 their variance is infinite.
        normalizing_constant: The integral of the target over the proposal's support.
        log_normalizing_constant: Its logarithm, which serves beyond the range of a float.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    draws: np.ndarray
    proposals: int
    ess: float
    pareto_k: float
    normalizing_constant: Estimate
    log_normalizing_constant: Estimate

    def _facts(self) -> str:
        return f"{len(self.draws):,} draws from {self.proposals:,} proposals, ess {self.ess:,.0f}"


@falling_back
def importance_resample(
    target: Any,
    proposal: Any,
    n: int,
    *,
    proposals: int | None = None,
    vectorized: bool = False,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> ResampledSamples:
    """Draw approximately from `target`, by choosing among proposals in proportion to their weights.

    Rubin (1987), "The SIR algorithm". It needs no bound on the weights, and stores all proposals.

    Args:
        target: A log-density `target(x)`, which need not be normalised, or a distribution.
        proposal: A distribution, or a list of independent ones.
        n: The number of draws.
        proposals: How many to choose from: by default 50 times `n`, and at least 100,000.
        vectorized: Whether `target` takes many points at once, along a first axis.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, n = RunContext(seed, backend, dtype, progress), checks.count("n", n)
    default = max(_PROPOSALS_PER_DRAW * n, _FEWEST_PROPOSALS)
    count = default if proposals is None else checks.count("proposals", proposals, least=2)
    source = as_distribution("proposal", proposal)
    needed = count * 8 * (int(np.prod(source.shape)) + 6)
    checks.fits_in_memory(f"{count:,} proposals", needed, "lower n or proposals")
    density = ImportanceTarget(context, target, source, typical_points(context, source), vectorized)
    weights = Weights(density, source)
    # In float64 whatever the run's type, since they must tell millions of proposals apart.
    picker = RunContext(context.seed, context.backend.name, "float64", progress=False)
    picks = draw_samples(picker, Stream.uniform, range(n), StreamDomain.RESAMPLING)
    with context.running(count, "proposals"):
        points, log_weights, _ = propose(context, weights, range(count))
    if len(points) < 2:
        raise KeyboardInterrupt
    context.warn_if_cut_short(len(points), count, "proposals")
    if (top := float(log_weights.max())) == -np.inf:
        raise no_mass(len(points))
    ratios = np.exp(log_weights - top)
    running, ess = np.cumsum(ratios), float(ratios.sum() ** 2 / np.square(ratios).sum())
    if ess < n:
        context.warn(
            "low_ess",
            f"the {len(points):,} proposals count as only {ess:,.0f} draws from the target, fewer "
            f"than n={n:,}, so many draws repeat; raise proposals, or use a closer proposal",
        )
    moments, tail = moments_of(ratios), tail_of(log_weights)
    missed = support_warnings(context, weights, None, moments, top)
    context.warn_of(*tail.warnings, *missed, *weights.target.warnings)
    draws = points[np.searchsorted(running[:-1], picks * running[-1], "right")]
    fields = normalizing_constants(context, moments, len(points), top) | context.record()
    fields |= {"proposals": len(points), "ess": ess, "pareto_k": tail.pareto_k}
    return ResampledSamples(draws=draws, **fields)
