"""Accept-reject sampling gives exact draws from a target that a proposal bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning
from ..dist import Mixture
from ..dist.base import Distribution
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.model import describe_point
from ..engine.random import StreamDomain
from ..engine.results.estimate import Estimate
from ..engine.results.result import Result
from ..estimators.driver import typical_points
from ..estimators.weights import ImportanceTarget, Weights, no_mass, normalizing_constants
from .proposals import Proposals, largest_log_ratio, moments_of, propose

_PILOT_DRAWS = 2**14
_POOR_RATE = 1e-3
_LOWEST_RATE = 1e-7
_MOST_FUTILE_PROPOSALS = 1e10
_MOST_SEARCHES = 3
_MOST_CHUNK_ELEMENTS = 2**21


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AcceptedSamples(Result):
    """These are exact independent draws.

    Attributes:
        draws: An array of shape `(n, ...)`.
        proposals: How many proposals they took.
        acceptance_rate: The share of those that were accepted.
        bound: The constant M for which M times the proposal's density lies above the target.
        log_bound: Its logarithm, which serves beyond the range of a float.
        normalizing_constant: The integral of the target over the proposal's support.
        log_normalizing_constant: Its logarithm.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    draws: np.ndarray
    proposals: int
    acceptance_rate: float
    bound: float
    log_bound: float
    normalizing_constant: Estimate
    log_normalizing_constant: Estimate

    def _facts(self) -> str:
        return (
            f"{len(self.draws):,} draws, acceptance rate {self.acceptance_rate:.3g}, bound "
            f"{self.bound:.6g}, normalizing constant {self.normalizing_constant}"
        )


class Breach(Exception):
    def __init__(self, log_ratio: float, point: np.ndarray) -> None:
        self.log_ratio, self.point = log_ratio, point


@falling_back
def accept_reject(
    target: Any,
    proposal: Any,
    n: int,
    *,
    bound: Any = None,
    piecewise: bool = False,
    vectorized: bool = False,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> AcceptedSamples:
    """Draw exactly from `target`, as far as it lies within the support of `proposal`.

    Von Neumann (1951), "Various techniques used in connection with random digits". Every proposal
    is checked against the envelope, and a breach is an error.

    Args:
        target: A log-density `target(x)`, which need not be normalised, or a distribution.
        proposal: A distribution, continuous or discrete, or a list of independent ones.
        n: The number of draws.
        bound: An M for which the target never exceeds M times the proposal's density. By default
            the smallest is searched for.
        piecewise: Whether `proposal` is instead a list of pieces, each of which covers the target
            on its own support with a bound of its own. `bound` is then a list too.
        vectorized: Whether `target` takes many points at once, along a first axis.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, n = RunContext(seed, backend, dtype, progress), checks.count("n", n)
    source: Distribution
    if checks.flag("piecewise", piecewise):
        source = Mixture(proposal)
        pieces, bounds = source.components, bound
    else:
        source = as_distribution("proposal", proposal)
        pieces, bounds = [source], [bound]
    if bound is not None and np.shape(bounds) != (len(pieces),):
        raise ValueError("bound must be one number, or with piecewise=True one for each piece")

    # 1. Weigh some pilot draws of the proposal.
    density = ImportanceTarget(context, target, source, typical_points(context, source), vectorized)
    parts = [Weights(density, piece) for piece in pieces]
    pilots = [_pilot(context, part) for part in parts]
    starts = [pilot.points for pilot in pilots]

    # 2. Search from them for the largest weight, and accept proposals under that bound.
    for _ in range(_MOST_SEARCHES):
        largest = [largest_log_ratio(*each) for each in zip(parts, starts, strict=True)]
        log_bounds = np.array([log_ratio for log_ratio, _ in largest])
        if log_bounds.max() == -math.inf:
            raise no_mass(_PILOT_DRAWS)
        if bound is None:
            log_bounds += rounding_allowance(context, log_bounds.max()) / 2
        else:
            log_bounds = np.log([checks.positive("bound", each) for each in bounds])
            for log_bound, (log_ratio, point) in zip(log_bounds, largest, strict=True):
                if log_ratio > log_bound + rounding_allowance(context, log_bound):
                    raise _breached(Breach(log_ratio, point), log_bound)
        log_total, weights, pilot = float(special.logsumexp(log_bounds)), parts[0], pilots[0]
        if piecewise and log_total < math.inf:
            weights = Weights(density, Mixture(pieces, np.exp(log_bounds - log_total)))
            pilot = _pilot(context, weights)
        _check_rate(context, pilot, log_total, largest[log_bounds.argmax()][1], n)
        try:
            return accepted(context, weights, log_total, n)
        except Breach as breach:
            failure = _breached(breach, log_total)
            if bound is not None:
                break
            # The search missed a peak, and what was drawn under the old envelope is dropped.
            starts = [np.concatenate([points, breach.point[None]]) for points in starts]
    raise failure


def rounding_allowance(context: RunContext, log_bound: float) -> float:
    """Return how far a log-ratio may pass its bound, as computed in the run's precision."""
    return 1e-9 + 1e3 * float(np.finfo(context.dtype).eps) + 1e-13 * min(abs(log_bound), 1e12)


def _breached(breach: Breach, log_bound: float) -> ValueError:
    return ValueError(
        f"the envelope is breached: at {describe_point(breach.point)} the target is "
        f"{_shown(breach.log_ratio)} times the proposal's density, and the bound is "
        f"{_shown(log_bound)}. Raise the bound, or use a proposal with heavier tails."
    )


def _shown(logarithm: float) -> str:
    return f"{math.exp(logarithm):.9g}" if abs(logarithm) < 700 else f"exp({logarithm:.9g})"


def _pilot(context: RunContext, weights: Weights) -> Proposals:
    return propose(context, weights, range(_PILOT_DRAWS), StreamDomain.PILOT)


def _check_rate(
    context: RunContext, pilot: Proposals, log_bound: float, peak: np.ndarray, n: int
) -> None:
    rate = np.exp(pilot.log_weights - log_bound).mean()
    message = CodedWarning(
        "low_acceptance",
        f"with a bound of {_shown(log_bound)}, only {rate:.1g} of the proposals are accepted. The "
        f"ratio of target to proposal is largest at {describe_point(peak)}, and may be unbounded; "
        "use a proposal that is closer to the target there.",
    )
    if rate < _LOWEST_RATE or (rate < _POOR_RATE and n / rate > _MOST_FUTILE_PROPOSALS):
        raise ValueError(message)
    if rate < _POOR_RATE:
        context.warn_of(message)


def accepted(
    context: RunContext, weights: Weights, log_bound: float, n: int, variance: float | None = None
) -> AcceptedSamples:
    """Return the first `n` proposals to be accepted, so a larger `n` only adds rows.

    `variance` is that of a proposal's chance of acceptance, if it is known.
    """
    size = math.prod(weights.proposal.shape)
    checks.fits_in_memory(f"n={n:,} draws", 2 * n * size * context.dtype.itemsize, "ask for fewer")
    kept, count, used, moments = [], 0, 0, None
    with context.running(n, "proposals"):
        while count < n and not context.interrupted:
            wanted = math.ceil(1.02 * (n - count) * (used + 1) / (count + 1)) + 256
            context.monitor.expect(used + wanted)
            size_now = min(wanted, _MOST_CHUNK_ELEMENTS // size + 1)
            batch = propose(context, weights, range(used, used + size_now))
            excess = batch.log_weights - log_bound
            if not excess.size:
                break
            if excess.max() > rounding_allowance(context, log_bound):
                raise Breach(batch.log_weights.max(), batch.points[excess.argmax()])
            chosen = np.flatnonzero(-excess < batch.slack)[: n - count]
            kept.append(batch.points[chosen])
            count += len(chosen)
            ratios = np.exp(excess[: chosen[-1] + 1] if count == n else excess)
            new = moments_of(ratios)
            moments = new if moments is None else moments.merge(used, new, len(ratios))
            used += len(ratios)
    if moments is None:
        raise KeyboardInterrupt
    context.warn_if_cut_short(count, n, "draws")
    context.warn_of(*weights.target.warnings)
    if variance is None:
        # Under a close envelope, the variance may be in rare ratios near zero: allow for one more.
        squares = moments.squares + moments.mean**2
    else:
        squares = np.maximum(moments.squares, max(used - 1, 1) * variance)
    moments = moments._replace(squares=squares)
    with np.errstate(over="ignore"):
        return AcceptedSamples(
            draws=np.concatenate(kept),
            proposals=used,
            acceptance_rate=count / used,
            bound=float(np.exp(log_bound)),
            log_bound=log_bound,
            **normalizing_constants(context, moments, used, log_bound),
            **context.record(),
        )
