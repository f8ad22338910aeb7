"""A portfolio's loss, drawn plainly or with its defaults twisted towards a level.

Glasserman and Li (2005), "Importance sampling for portfolio credit risk", Management Science 51.
The factors' proposal is fitted by cross-entropy, where the paper shifts them to the mode of a
bound.
"""

import math

import numpy as np
from scipy import special

from ..engine.job import Job
from ..engine.streams import Stream
from ..tails.problem import Outcome, Problem
from ..trace.loops import masked_loop
from ..trace.routine import argument
from ..trace.tracer import Array
from ..trace.tree import Tree
from .portfolio import Portfolio

_MOST_NEWTON_STEPS = 24
# Any twist is unbiased, and one this many standard deviations off the best loses next to nothing.
_NEAR_ENOUGH = 0.2


class Loss(Problem):
    # A draw costs as much as the portfolio is large.
    usual_round = 2048

    def __init__(self, job: Job, portfolio: Portfolio) -> None:
        super().__init__(job, portfolio.factors)
        self._portfolio = portfolio
        self._exposures = argument(portfolio.exposures, job.dtype)
        at_risk = np.where(portfolio.intercepts > -math.inf, portfolio.exposures, 0)
        self.ceiling = float(at_risk.sum())
        self.may_tie = bool((at_risk % np.spacing(job.dtype.type(self.ceiling))).any())
        # Three losses of 0.1 add up to more than 0.3.
        self.slack = self.may_tie * len(portfolio) * float(np.finfo(float).eps)
        smallest = at_risk[at_risk > 0].min(initial=portfolio.exposures.max())
        # A twist aims just past the level, and can put the mean loss anywhere below the largest.
        self._half_step, self._highest_aim, self._usual_twist = (
            argument(number, job.dtype)
            for number in (smallest / 2, self.ceiling - smallest / 2, 1 / portfolio.exposures.max())
        )

    def plain(self, stream: Stream) -> Outcome:
        factors = self.source._draw(stream)
        defaults = stream.uniform((len(self._portfolio),)) < self._portfolio._probabilities(factors)
        return Outcome(self._total(defaults), None, factors)

    def _total(self, defaults: Array) -> Array:
        return np.where(defaults, self._exposures, 0).sum()

    def at_scores(self, scores: Array, stream: Stream, level: Array) -> Outcome:
        factors = self.source._from_scores(scores)
        odds = self._portfolio._log_odds(factors)
        twisted = (
            odds
            + self._twist(odds, np.minimum(level + self._half_step, self._highest_aim))
            * self._exposures
        )
        defaults = stream.uniform((len(self._portfolio),)) < special.expit(twisted)
        # Obligor by obligor, since the two sums of the usual formula would cancel.
        sign = 2 * defaults.astype(stream.dtype) - 1
        log_ratio = special.log_expit(sign * odds) - special.log_expit(sign * twisted)
        return Outcome(self._total(defaults), log_ratio.sum(), factors)

    def _twist(self, odds: Array, level: Array) -> Array:
        """The exponential twist that brings the mean loss up to `level`, or 0 if it is there.

        Newton's method on the log of the mean, kept inside a bracket.
        """

        def improve(state: Tree) -> tuple[Array, ...]:
            twist, low, high, steps, _ = state
            chances = special.expit(odds + twist * self._exposures)
            losses = self._exposures * chances
            mean, variance = losses.sum(), losses @ (self._exposures * (1 - chances))
            is_short = mean < level
            is_near = (abs(mean - level) < _NEAR_ENOUGH * np.sqrt(variance)) | (
                ~is_short & (twist == 0)
            )
            low = np.where(is_short, twist, low)
            high = np.where(is_short, high, twist)
            newton = twist + np.log(level / mean) * mean / variance
            fallback = np.where(
                high < math.inf, 0.5 * (low + high), 4 * low + 16 * self._usual_twist
            )
            is_inside = (newton > low) & (
                newton < np.minimum(high, 4 * low + 64 * self._usual_twist)
            )
            better = np.where(is_inside, newton, fallback)
            return np.where(is_near, twist, better), low, high, steps + 1, is_near

        zero = argument(0, odds.dtype)
        start = (zero, zero, zero + np.inf, np.zeros((), np.int32), np.False_)
        return masked_loop(lambda s: ~s[4] & (s[3] < _MOST_NEWTON_STEPS), improve, start)[0]
