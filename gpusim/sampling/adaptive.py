"""Adaptive rejection sampling."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.job import Job
from ..engine.model import describe_point
from ..estimators.estimation import typical_points
from ..estimators.weights import Target, Weights
from ..trace.external import call_on_rows
from .hull import Hull, PiecewiseExponential, not_log_concave
from .rejection import AcceptedSamples, Breach, accepted, rounding_allowance


def adaptive_rejection(
    logp: Callable[[Any], Any],
    n: int,
    *,
    low: float | None = -math.inf,
    high: float | None = math.inf,
    init: float | None = None,
    vectorized: bool = False,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> AcceptedSamples:
    """Draw exactly from a log-concave density of one number, with no proposal and no derivative.

    Gilks and Wild (1992), "Adaptive rejection sampling for Gibbs sampling". The envelope adapts
    until 99% of proposals are accepted, and then serves all lanes at once.

    Args:
        logp: The log-density, up to a constant. It must be concave, and is refused if found not to
            be.
        n: The number of draws.
        low, high: The ends of the support.
        init: Any point inside the support; needed only if `low` and `high` do not suggest one.
        vectorized: Whether `logp` takes many points at once, along a first axis.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job, n = Job(seed, backend, dtype, progress), checks.count("n", n)
    checks.function("logp", logp, "one number")
    vectorized = checks.flag("vectorized", vectorized)
    low, high = checks.ends(low, high)
    low = float(checks.number("low", low, may_be_infinite=True))
    high = float(checks.number("high", high, may_be_infinite=True))
    start = _inside(low, high) if init is None else float(checks.number("init", init))
    if not low < start < high:
        raise ValueError(
            f"low, init and high must increase, and are {low:g}, {start:g} and {high:g}"
        )
    hull = Hull(
        lambda x: float(call_on_rows(logp, (), np.array([x]), vectorized).item()), start, low, high
    )
    envelope = hull.refined()
    weights = Weights(
        Target(job, logp, envelope, typical_points(job, envelope), vectorized), envelope
    )
    allowance = rounding_allowance(job, envelope.log_total)
    variance = _variance_of_ratios(weights, envelope) + allowance**2
    try:
        return accepted(job, weights, envelope.log_total + allowance, n, variance)
    except Breach as breach:
        raise not_log_concave(
            f"it rises above its chords at {describe_point(breach.point)}"
        ) from None


def _variance_of_ratios(weights: Weights, envelope: PiecewiseExponential) -> float:
    """Of the density to the envelope. Most of it is in tails that thousands of draws may miss.

    On each piece the ratio falls from one end to the other, so no dip can hide between the points.
    """
    points, masses = envelope.quadrature()
    log_ratios = np.subtract(*weights.log_densities(points)) + (weights.offset - envelope.log_total)
    ratios = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
    return float(masses @ (ratios - masses @ ratios) ** 2)


def _inside(low: float, high: float) -> float:
    if math.isfinite(low) and math.isfinite(high):
        return (low + high) / 2
    if math.isfinite(low):
        return low + max(1, abs(low))
    if math.isfinite(high):
        return high - max(1, abs(high))
    return 0.0
