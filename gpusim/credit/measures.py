"""The tail of a portfolio's loss."""

import os
from typing import Any

from ..engine import checks
from ..engine.context import RunContext
from ..engine.resumable import resumable
from ..estimators.driver import Stopping
from ..tails.probability import TailEstimate, estimate_tail
from ..tails.quantiles import QuantileEstimate, estimate_risk
from .portfolio import Loss, Portfolio, checked_portfolio

_METHODS = ("importance", "plain")
_USUAL_COUNT = 10**5


@resumable("credit.tail_probability")
def tail_probability(
    portfolio: Portfolio,
    above: Any,
    *,
    n: int | None = None,
    rtol: float | None = 0.01,
    method: str = "importance",
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> TailEstimate:
    """Estimate P(loss > above).

    Importance sampling takes the two steps of Glasserman and Li (2005): it shifts the factors, and
    then twists the defaults so that the mean loss is the threshold.

    Args:
        portfolio: A `Portfolio`.
        above: The threshold, or an array of them.
        n: The most scenarios to draw, with the pilots' (default 1e9, or 1e5 without `rtol`).
        rtol: Stop once each standard error is at most this share of its value. With None, spend
            `n`.
        method: "importance" or "plain".
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, None, _USUAL_COUNT)
    chosen = "plain" if checks.choice("method", method, _METHODS) == "plain" else "cross_entropy"
    thresholds = checks.finite_array("above", above)
    return estimate_tail(Loss(job, checked_portfolio(portfolio)), thresholds, 1, stopping, chosen)


@resumable("credit.value_at_risk")
def value_at_risk(
    portfolio: Portfolio,
    q: Any,
    *,
    upper: bool = False,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "importance",
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> QuantileEstimate:
    """Estimate the smallest loss that is not exceeded with probability `q`.

    Glasserman (2005), "Measuring marginal risk contributions in credit portfolios".

    Args:
        portfolio: A `Portfolio`.
        q, upper, n, rtol, atol: As for `gpusim.quantile`, but with 1e5 scenarios by default.
        method: "importance", as in `tail_probability`, or "plain". Levels under 0.5 are plain.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol, _USUAL_COUNT)
    checks.choice("method", method, _METHODS)
    loss = Loss(job, checked_portfolio(portfolio))
    return estimate_risk(loss, q, upper, stopping, method, wants_mean=False)


@resumable("credit.expected_shortfall")
def expected_shortfall(
    portfolio: Portfolio,
    q: Any,
    *,
    upper: bool = False,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "importance",
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> QuantileEstimate:
    """Estimate the mean of the largest `1 - q` of the losses, as `gpusim.expected_shortfall` does.

    Args:
        portfolio, q, upper, n, rtol, atol, method: As for `value_at_risk`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol, _USUAL_COUNT)
    checks.choice("method", method, _METHODS)
    loss = Loss(job, checked_portfolio(portfolio))
    return estimate_risk(loss, q, upper, stopping, method, wants_mean=True)
