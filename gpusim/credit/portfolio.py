"""The tail of a portfolio's loss is estimated with its defaults twisted towards a level.

Glasserman and Li (2005), "Importance sampling for portfolio credit risk", Management Science 51.
The factors' proposal is fitted by cross-entropy, where the paper shifts them to the mode of a
bound.
"""

import math
import os
from typing import Any, Self

import numpy as np
from scipy import special

from ..compiler import Array, Tree, argument, masked_loop
from ..dist.base import KernelView
from ..dist.convert import as_distribution
from ..dist.normal import Normal
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.storage.identity import RecordsArguments
from ..estimators.driver import Stopping
from ..tails.limit_state import Outcome, TailProblem
from ..tails.probability import estimate_tail
from ..tails.quantiles import QuantileEstimate, estimate_risk
from ..tails.result import TailEstimate
from ..tails.risk_extras import Extras

# An intercept beyond this is certainty, in either link.
_CERTAIN = 1e4


class Portfolio(RecordsArguments):
    """Given the factors `z`, obligor `k` defaults on its own with probability
    `link(intercepts[k] + loadings[k] @ z)`, and then `exposures[k]` is lost.

    Frey and McNeil (2003), "Dependent defaults in models of portfolio credit risk".

    Args:
        exposures: The loss on each obligor's default, which is not negative.
        intercepts: One for each obligor, or one for all. Infinity is a sure default.
        loadings: A row for each obligor and a column for each factor. With one factor, a vector or
            a single number serves.
        factors: Their distribution, given as `inputs` is, such as a list of normal, gamma and
            lognormal ones. By default they are independent standard normals.
        link: "probit" or "logit".
    """

    def __init__(
        self,
        exposures: Any,
        intercepts: Any,
        loadings: Any,
        *,
        factors: Any = None,
        link: str = "probit",
    ) -> None:
        self.exposures = _checked_exposures(exposures)
        checked = checks.real_array("intercepts", intercepts)
        self.intercepts = _for_each("intercepts", checked, len(self))
        self.loadings = _checked_loadings(loadings, len(self))
        self.link, count = checks.choice("link", link, ("probit", "logit")), self.loadings.shape[1]
        self.factors = (
            Normal(np.zeros(count)) if factors is None else as_distribution("factors", factors)
        )
        if np.prod(self.factors.shape) != count:
            raise ValueError(
                f"loadings has columns for {count} factors, and factors draws "
                f"{np.prod(self.factors.shape, dtype=int)}"
            )

    @classmethod
    def gaussian_copula(cls, exposures: Any, default_probabilities: Any, loadings: Any) -> Self:
        """Obligor `k` defaults when `a @ z + sqrt(1 - a @ a) * e` is in the upper tail of this
        probability, where `a` is `loadings[k]`, and `z` and its own `e` are standard normal.

        Li (2000), "On default correlation: a copula function approach".
        """
        count, name = len(_checked_exposures(exposures)), "default_probabilities"
        p = _for_each(name, checks.finite_array(name, default_probabilities), count)
        if (bad := np.flatnonzero((p < 0) | (p > 1))).size:
            raise ValueError(f"{name}[{bad[0]}] must lie between 0 and 1, and is {p[bad[0]]:g}")
        rows = _checked_loadings(loadings, count)
        if (bad := np.flatnonzero((shared := np.square(rows).sum(axis=1)) >= 1)).size:
            raise ValueError(
                f"the squares of loadings[{bad[0]}] must sum to less than 1, and sum to "
                f"{shared[bad[0]]:g}"
            )
        own = np.sqrt(1 - shared)
        return cls(exposures, special.ndtri(p) / own, rows / own[:, None])

    def __len__(self) -> int:
        return len(self.exposures)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} obligors, {self.loadings.shape[1]} factors"
        return f"Portfolio({sizes}, {self.link}, total exposure {self.exposures.sum():,.6g})"

    def _indices(self, factors: Array) -> Array:
        arrays = (np.clip(self.intercepts, -_CERTAIN, _CERTAIN), self.loadings)
        intercepts, loadings = (argument(each, factors.dtype) for each in arrays)
        return intercepts + loadings @ factors.ravel()

    def _probabilities(self, factors: Array) -> Array:
        return (special.ndtr if self.link == "probit" else special.expit)(self._indices(factors))

    def _log_odds(self, factors: Array) -> Array:
        index = self._indices(factors)
        if self.link == "logit":
            return index
        log_tail = special.log_ndtr(-abs(index))
        return np.copysign(np.log1p(-np.exp(log_tail)) - log_tail, index)


def _checked_exposures(exposures: Any) -> np.ndarray:
    amounts = checks.vector("exposures", exposures)
    if (bad := np.flatnonzero(amounts < 0)).size:
        raise ValueError(f"exposures[{bad[0]}] must not be negative, and is {amounts[bad[0]]:g}")
    if not amounts.any():
        raise ValueError("exposures are all zero")
    return amounts


def _for_each(name: str, values: np.ndarray, count: int) -> np.ndarray:
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must hold one number, or one for each of the {count:,} exposures, and has "
            f"shape {values.shape}"
        )
    return np.full(count, values)


def _checked_loadings(loadings: Any, count: int) -> np.ndarray:
    rows = checks.finite_array("loadings", loadings)
    if rows.ndim < 2:
        return _for_each("loadings", rows, count)[:, None]
    if rows.ndim > 2 or len(rows) != count:
        raise ValueError(
            f"loadings must have a row for each of the {count:,} exposures, and has shape "
            f"{rows.shape}"
        )
    return rows


def checked_portfolio(portfolio: Any) -> Portfolio:
    if not isinstance(portfolio, Portfolio):
        raise TypeError(f"portfolio must be a gpusim.credit.Portfolio, not {portfolio!r}")
    return portfolio


_MOST_NEWTON_STEPS = 24
# Any twist is unbiased, and one this many standard deviations off the best loses next to nothing.
_NEAR_ENOUGH = 0.2


class Loss(TailProblem):
    # A draw costs as much as the portfolio is large.
    usual_round = 2048

    def __init__(self, context: RunContext, portfolio: Portfolio) -> None:
        super().__init__(context, portfolio.factors)
        self._portfolio = portfolio
        self._exposures = argument(portfolio.exposures, context.dtype)
        at_risk = np.where(portfolio.intercepts > -math.inf, portfolio.exposures, 0)
        self.ceiling, self.component_sizes = float(at_risk.sum()), at_risk
        self.may_tie = bool((at_risk % np.spacing(context.dtype.type(self.ceiling))).any())
        # Three losses of 0.1 add up to more than 0.3.
        self.slack = self.may_tie * len(portfolio) * float(np.finfo(float).eps)
        smallest = at_risk[at_risk > 0].min(initial=portfolio.exposures.max())
        # A twist aims just past the level, and can put the mean loss anywhere below the largest.
        self._half_step, self._highest_aim, self._usual_twist = (
            argument(number, context.dtype)
            for number in (smallest / 2, self.ceiling - smallest / 2, 1 / portfolio.exposures.max())
        )

    def plain(self, stream: Stream) -> Outcome:
        factors = KernelView(self.source).draw(stream)
        defaults = stream.uniform((len(self._portfolio),)) < self._portfolio._probabilities(factors)
        return self._outcome(defaults, None, factors)

    def _outcome(self, defaults: Array, log_weight: Array | None, factors: Array) -> Outcome:
        losses = np.where(defaults, self._exposures, 0)
        return Outcome(losses.sum(), log_weight, factors, components=losses)

    def at_scores(self, scores: Array, stream: Stream, level: Array) -> Outcome:
        factors = KernelView(self.source).from_scores(scores)
        odds = self._portfolio._log_odds(factors)
        aim = np.minimum(level + self._half_step, self._highest_aim)
        twisted = odds + self._twist(odds, aim) * self._exposures
        defaults = stream.uniform((len(self._portfolio),)) < special.expit(twisted)
        # Obligor by obligor, since the two sums of the usual formula would cancel.
        sign = 2 * defaults.astype(stream.dtype) - 1
        log_ratio = special.log_expit(sign * odds) - special.log_expit(sign * twisted)
        return self._outcome(defaults, log_ratio.sum(), factors)

    def _twist(self, odds: Array, level: Array) -> Array:
        """Return the exponential twist that brings the mean loss up to `level`, or else 0.

        Newton's method on the log of the mean, kept inside a bracket.
        """

        def improve(state: Tree) -> tuple[Array, ...]:
            twist, low, high, steps, _ = state
            chances = special.expit(odds + twist * self._exposures)
            losses = self._exposures * chances
            mean, variance = losses.sum(), losses @ (self._exposures * (1 - chances))
            is_short = mean < level
            tolerance = _NEAR_ENOUGH * np.sqrt(variance)
            is_near = (abs(mean - level) < tolerance) | (~is_short & (twist == 0))
            low = np.where(is_short, twist, low)
            high = np.where(is_short, high, twist)
            newton = twist + np.log(level / mean) * mean / variance
            further = 4 * low + 16 * self._usual_twist
            fallback = np.where(high < math.inf, 0.5 * (low + high), further)
            highest = np.minimum(high, 4 * low + 64 * self._usual_twist)
            is_inside = (newton > low) & (newton < highest)
            better = np.where(is_inside, newton, fallback)
            return np.where(is_near, twist, better), low, high, steps + 1, is_near

        zero = argument(0, odds.dtype)
        start = (zero, zero, zero + np.inf, np.zeros((), np.int32), np.False_)
        return masked_loop(lambda s: ~s[4] & (s[3] < _MOST_NEWTON_STEPS), improve, start)[0]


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
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, None, _USUAL_COUNT)
    chosen = "plain" if checks.choice("method", method, _METHODS) == "plain" else "cross_entropy"
    thresholds = checks.finite_array("above", above)
    loss = Loss(context, checked_portfolio(portfolio))
    return estimate_tail(loss, thresholds, 1, stopping, chosen)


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
    contributions: bool = False,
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
        contributions: Whether to estimate each obligor's mean loss, given that the whole loss is at
            this level. These add up to the value, and are the result's `contributions`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol, _USUAL_COUNT)
    checks.choice("method", method, _METHODS)
    extras = Extras.of(context, contributions)
    loss = Loss(context, checked_portfolio(portfolio))
    return estimate_risk(loss, q, upper, stopping, method, extras, wants_mean=False)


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
    contributions: bool = False,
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
        contributions: Whether to estimate each obligor's mean loss in those largest losses.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol, _USUAL_COUNT)
    checks.choice("method", method, _METHODS)
    extras = Extras.of(context, contributions)
    loss = Loss(context, checked_portfolio(portfolio))
    return estimate_risk(loss, q, upper, stopping, method, extras, wants_mean=True)
