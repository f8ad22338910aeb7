"""An Archimedean copula is `psi(sum(t))`, where each marginal's cdf is `psi(t)` for its own `t`.

The densities follow Hofert, Maechler and McNeil (2012), "Likelihood inference for Archimedean
copulas in high dimensions under known margins". Their polynomials have positive coefficients,
which are found here by recurrences in logarithms, so that nothing cancels or overflows.

A probability `u` is held as its logit, or as `log(-log(u))`. Both resolve either tail.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, holds_tracer, log_complement, logsumexp, scan
from ..engine import checks
from ..engine.random import Stream
from .copulas import Copula, newton, side_of
from .special_functions import log_exponential_tail

# Below the exponential of this, two terms of a series are exact to rounding.
_LOG_SMALL = -20.0
# The formulae divide by theta, so this stands for zero.
_NEARLY_ZERO = 1e-25


class ArchimedeanCopula(Copula):
    """Its generator has one parameter, `theta`."""

    _parameter_names = ("theta", "marginals")

    def __init__(self, theta: Any, marginals: Any) -> None:
        super().__init__(marginals)
        self.theta = checks.number("theta", theta)
        is_valid, rule, cure = self._range()
        given = "" if holds_tracer(self.theta) else f", not {float(self.theta)!r}"
        self._require(is_valid, f"theta must be {rule}{given}; {cure}")

    def _range(self) -> tuple[Array, str, str]:
        """Return whether theta is valid, the rule for it, and what to do if it is not."""
        return (
            (self.theta >= 0) | (len(self.marginals) < 3),
            "at least 0 with three or more marginals",
            "for negative dependence among so many, use GaussianCopula or StudentCopula",
        )

    @property
    def _strength(self) -> Array:
        """Return the size of theta, which is never quite zero."""
        return np.maximum(abs(self.theta), _NEARLY_ZERO)

    @abc.abstractmethod
    def _dependent_logits(self, logits: Array) -> Array:
        """Return the logits of two or more marginals, from those of independent uniforms."""

    @abc.abstractmethod
    def _log_dependence(self, logits: Array) -> Array:
        """Return the copula's own log-density, at two or more logits along the last axis."""

    def _dependent_scores(self, scores: Array) -> Array:
        if len(self.marginals) == 1:
            return scores[:1]
        with np.errstate(all="ignore"):
            return _score_of(self._dependent_logits(_logit_of(scores)))

    def _log_density(self, x: Array) -> Array:
        logits, log_marginals = self._marginal_terms(x)
        return log_marginals + (self._log_dependence(logits) if len(self.marginals) > 1 else 0)


class ClaytonCopula(ArchimedeanCopula):
    """A draw is a vector with these `marginals`, whose low values come together. Clayton (1978).

    Kendall's tau is `theta / (theta + 2)`, and a `theta` of 0 is independence. Two marginals may
    have a `theta` between -1 and 0, and are then never both very low. With a discrete marginal it
    can be drawn from, but has no `logpdf`.
    """

    def _range(self) -> tuple[Array, str, str]:
        if len(self.marginals) > 2:
            return super()._range()
        return self.theta > -1, "above -1", "for a Kendall's tau, give 2 * tau / (1 - tau)"

    @property
    def _density_jumps(self) -> np.ndarray | None:
        """The corner that a negative theta leaves empty moves with it."""
        return super()._density_jumps if self.theta > 0 else None

    def _by_sign(
        self, positive: Callable[[Array], Array], negative: Callable[[Array], Array], logits: Array
    ) -> Array:
        """Return the function for theta's sign, applied to the `log(-log(u))` of these logits."""
        log_logs = _log_log1p_exp(-logits)
        if len(self.marginals) > 2:
            return positive(log_logs)
        if holds_tracer(self.theta):
            return np.where(self.theta < 0, negative(log_logs), positive(log_logs))
        return negative(log_logs) if self.theta < 0 else positive(log_logs)

    def _dependent_logits(self, logits: Array) -> Array:
        """This inverts the transform of Rosenblatt (1952), which here has a closed form."""
        return -_log_expm1_exp(self._by_sign(self._positive_draw, self._negative_draw, logits))

    def _positive_draw(self, log_logs: Array) -> Array:
        theta = self._strength
        # Each marginal raises log(1 + sum(t)) by an exponential variate of its own.
        log_rises = log_logs + np.log(theta / (1 + theta * np.arange(len(self.marginals))))
        before = np.cumsum(np.exp(log_rises[:-1]))
        log_t = before + _log_expm1_exp(log_rises[1:])
        return np.concatenate([log_logs[:1], _log_log1p_exp(log_t) - np.log(theta)])

    def _negative_draw(self, log_logs: Array) -> Array:
        power = self._strength
        first, second = log_logs[:1] + np.log(power), log_logs[1:] + np.log(power / (1 - power))
        # These are the logarithms of 1 - u ** power and of u ** power, for the second marginal.
        log_t = _log_exponential_cdf(second) - np.exp(first)
        log_rest = np.logaddexp(_log_exponential_cdf(first), -np.exp(first) - np.exp(second))
        return np.concatenate([log_logs[:1], _log_log1p_exp(log_t - log_rest) - np.log(power)])

    def _log_dependence(self, logits: Array) -> Array:
        return self._by_sign(self._positive_density, self._negative_density, logits)

    def _positive_density(self, log_logs: Array) -> Array:
        theta, count = self._strength, len(self.marginals)
        log_sum = logsumexp(_log_expm1_exp(log_logs + np.log(theta)), axis=-1)
        minus_log_cdf = np.exp(_log_log1p_exp(log_sum) - np.log(theta))
        slopes = (1 + theta) * np.exp(log_logs).sum(axis=-1)
        constant = np.log1p(theta * np.arange(count)).sum()
        return constant + slopes - (1 + count * theta) * minus_log_cdf

    def _negative_density(self, log_logs: Array) -> Array:
        power = self._strength
        first, second = log_logs[..., 0], log_logs[..., 1]
        is_ordered = first < second
        least, most = np.where(is_ordered, first, second), np.where(is_ordered, second, first)
        # The cdf to this power is the smaller u ** power, less a share of it that is 1 at the edge.
        log_share = _log_exponential_cdf(least + np.log(power)) + power * np.exp(most)
        log_cdf = log_complement(log_share) / power - np.exp(most)
        slopes = (1 - power) * (np.exp(first) + np.exp(second))
        inside = np.log1p(-power) + slopes + (1 - 2 * power) * log_cdf
        return np.where(log_share >= 0, -np.inf, inside)

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        """Below a theta of -1/2 the density is infinite at an edge, and draws round across it."""
        x, log_density = super()._draw_with_logpdf(stream)
        return x, np.where((log_density == -np.inf) & (self.theta < -0.5), np.inf, log_density)


class GumbelCopula(ArchimedeanCopula):
    """A draw is a vector with these `marginals`, whose high values come together. Gumbel (1960).

    Kendall's tau is `1 - 1 / theta`, and a `theta` of 1 is independence. With a discrete marginal
    it can be drawn from, but has no `logpdf`.
    """

    _shared_scores = 2

    def _range(self) -> tuple[Array, str, str]:
        cure = "for a Kendall's tau, give 1 / (1 - tau), and for a negative one use FrankCopula"
        return self.theta >= 1, "at least 1", cure

    def _dependent_logits(self, logits: Array) -> Array:
        """Each `t` is an exponential variate over a stable one that all share.

        Marshall and Olkin (1988), "Families of multivariate distributions". The stable variate
        comes from an angle and an exponential, as in Kanter (1975), "Stable densities under change
        of scale and total variation inequalities".
        """
        index, rest = 1 / self.theta, (self.theta - 1) / self.theta
        log_logs = _log_log1p_exp(-logits)
        log_angle, log_supplement = special.log_expit(logits[-2]), special.log_expit(-logits[-2])

        def log_sine(share: Array, other: Array) -> Array:
            """Return `share` times the log of `sin(share * angle) / angle`."""
            # A share of zero then adds nothing, and has a finite logarithm.
            log_share = np.log(np.maximum(share, _NEARLY_ZERO))
            log_beyond = np.logaddexp(np.log(other), log_share + log_supplement)
            return share * (log_share + _log_sinc(log_share + log_angle, log_beyond))

        sines = log_sine(index, rest) + log_sine(rest, index) - _log_sinc(log_angle, log_supplement)
        return -_log_expm1_exp(index * log_logs[:-2] + rest * log_logs[-1] - sines)

    def _log_dependence(self, logits: Array) -> Array:
        theta, count = self.theta, len(self.marginals)
        log_logs = _log_log1p_exp(-logits)
        # This is log(-log(cdf)), and the polynomial is in -log(cdf).
        log_norm = logsumexp(theta * log_logs, axis=-1, keepdims=True) / theta
        terms = self._log_coefficients() + (np.arange(1, count + 1) - count) * log_norm
        slopes = np.sum((theta - 1) * (log_logs - log_norm) + np.exp(log_logs), axis=-1)
        return slopes + logsumexp(terms, axis=-1) - np.exp(log_norm[..., 0])

    def _log_coefficients(self) -> Array:
        """Return those of the generator's last derivative, scaled so that the highest is 1."""
        powers = np.arange(1.0, len(self.marginals) + 1)

        def differentiate(logs: Array, order: Array) -> tuple[Array, None]:
            factors = np.where(powers > order, 1, (self.theta - 1) * order + (order - powers))
            raised = np.concatenate([np.full(1, -np.inf), logs[:-1]])
            return np.logaddexp(raised, logs + np.log(factors)), None

        first = np.where(powers == 1, 0, -np.inf)
        if holds_tracer(self.theta):
            return scan(differentiate, first, powers[:-1])[0]
        # Inside a model, a scan would repeat this work at every point.
        for order in powers[:-1]:
            first = differentiate(first, order)[0]
        return first


class FrankCopula(ArchimedeanCopula):
    """A draw is a vector with these `marginals`, whose extremes come apart. Frank (1979).

    Dependence grows with `theta`, and a `theta` of 0 is independence. Two marginals may have a
    negative one. With a discrete marginal it can be drawn from, but has no `logpdf`.
    """

    # The generator's derivatives are polylogarithms of x = (1 - exp(-theta)) * exp(-sum(t)), and so
    # polynomials in the odds of x. A marginal's factor is its exp(-t).

    def _draw_scores(self, stream: Stream) -> Array:
        """A shared logarithmic variate is far quicker than inversion, though it has jumps.

        Kemp (1981), "Efficient generation of logarithmically distributed pseudo-random variables".
        """
        if len(self.marginals) < 3:
            return super()._draw_scores(stream)
        logits = _logit_of(stream.normal((len(self.marginals) + 2,)))
        log_logs = _log_log1p_exp(-logits)
        log_rate = _log_log1p_exp(-self._first_log_odds(logits[-2]))
        log_wait = log_logs[-1] - log_rate
        # Far out, the rounding to a whole number is lost, and the wait may overflow.
        log_count = np.where(log_wait > 40, log_wait, np.log1p(np.floor(np.exp(log_wait))))
        return _score_of(self._from_factors(-_log_expm1_exp(log_logs[:-2] - log_count)))

    def _reflected(self, logits: Array) -> Array:
        """A negative theta is a positive one with the first marginal reversed."""
        is_first = np.arange(len(self.marginals)) == 0
        return np.where(is_first & (self.theta < 0), -logits, logits)

    def _first_log_odds(self, logit: Array) -> Array:
        """Return the logit of x for one marginal alone, which is `log(expm1(theta * u))`."""
        return _log_expm1_exp(np.log(self._strength) + special.log_expit(logit))

    def _from_factors(self, logits: Array) -> Array:
        """Return the logits of the marginals, from those of their factors."""
        theta = self._strength
        log_whole = log_complement(-theta)
        below = _log_log1p_exp(log_whole - np.logaddexp(-logits, -theta))
        return below - _log_log1p_exp(log_whole + theta + special.log_expit(-logits))

    def _dependent_logits(self, logits: Array) -> Array:
        """This inverts the transform of Rosenblatt (1952). Each marginal lowers the odds of x."""
        log_odds = self._first_log_odds(self._reflected(logits)[0])
        log_falls = _log_log1p_exp(-logits[1:])
        if len(self.marginals) > 2:
            rows = (log_falls, _log_polylogarithms(len(log_falls)), np.arange(len(log_falls)) + 1.0)
            log_odds, log_falls = scan(_lower_odds, log_odds, rows)[1]
        factors = np.logaddexp(0, log_odds) - _log_expm1_exp(log_falls)
        return np.concatenate([logits[:1], self._from_factors(factors)])

    def _log_dependence(self, logits: Array) -> Array:
        theta, count, logits = self._strength, len(self.marginals), self._reflected(logits)
        log_theta, log_whole = np.log(theta), log_complement(-theta)
        above = _log_exponential_cdf(log_theta + special.log_expit(-logits))
        log_t = _log_log1p_exp(above - self._first_log_odds(logits))
        log_sum = np.logaddexp(logsumexp(log_t, axis=-1), _log_log1p_exp(-theta - log_whole))
        log_odds = -_log_expm1_exp(log_sum)
        terms = _log_polylogarithms(count)[-1] + np.arange(count) * log_odds[..., None]
        slopes = (count - 1) * (log_theta - log_whole) - theta * special.expit(logits).sum(axis=-1)
        return slopes + np.logaddexp(0, log_odds) + logsumexp(terms, axis=-1)


def _log_polylogarithms(count: int) -> np.ndarray:
    """Return in row n the log-coefficients of Li(-n, x), by powers of x / (1 - x) from 1 up."""
    rows, log_powers = np.full((count, count), -np.inf), np.log(np.arange(1, count + 1))
    rows[0, 0] = 0
    for n in range(1, count):
        weighted = rows[n - 1] + log_powers
        rows[n] = np.logaddexp(weighted, np.append(-np.inf, weighted[:-1]))
    return rows


def _lower_odds(log_odds: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
    """Return the log-odds at which a polynomial is lower by a factor of `exp(-exp(log_drop))`.

    With them come the former log-odds and the logarithm of the fall. The drop is a concave function
    of the fall, so Newton's method rises to the root from a lower bound.
    """
    log_drop, log_coefficients, degree = (each.astype(log_odds.dtype) for each in row)
    powers = np.arange(1.0, len(log_coefficients) + 1)
    # Powers count from the leading term's, or the large products would round away the rest.
    terms = log_coefficients + (powers - np.where(log_odds > 0, degree, 1)) * log_odds
    log_shares = terms - np.logaddexp.reduce(terms)
    shares = np.exp(log_shares)
    # A smaller drop could underflow, and its fall is in proportion to it.
    log_solved = np.maximum(log_drop, 2 * _LOG_SMALL)
    drop = np.exp(log_solved)

    def correction(fall: Array) -> Array:
        # Each is at most `exp(drop - found)`, which the start keeps below the number of terms.
        scaled = np.exp(log_shares - powers * fall + drop)
        near = drop + np.log1p(np.sum(shares * np.expm1(-powers * fall)))
        miss = np.where(drop < 0.5, near, np.log(scaled.sum()))
        return miss * scaled.sum() / np.sum(powers * scaled)

    start = np.maximum(drop / np.sum(powers * shares), np.max((drop + log_shares) / powers))
    log_fall = np.log(newton(correction, start)) + (log_drop - log_solved)
    return log_odds - np.exp(log_fall), (log_odds, log_fall)


def _logit_of(score: Array) -> Array:
    return special.log_ndtr(score) - special.log_ndtr(-score)


def _score_of(logit: Array) -> Array:
    side = side_of(logit)
    return -side * special.ndtri_exp(special.log_expit(-side * logit))


def _log_exponential_cdf(y: Array) -> Array:
    """Return `log(1 - exp(-exp(y)))`."""
    return log_exponential_tail(np.exp(y), y, upper=False)


def _log_expm1_exp(y: Array) -> Array:
    """Return `log(expm1(exp(y)))`, which takes `log(-log(u))` to minus the logit of `u`."""
    return np.exp(y) + _log_exponential_cdf(y)


def _log_log1p_exp(y: Array) -> Array:
    """Return `log(log1p(exp(y)))`, which is the inverse of `_log_expm1_exp`."""
    return np.where(y < _LOG_SMALL, y - 0.5 * np.exp(y), np.log(np.logaddexp(0, y)))


def _log_sinc(log_x: Array, log_rest: Array) -> Array:
    """Return `log(sin(pi x) / (pi x))`, from the logarithms of x and of 1 - x."""
    is_low = log_x < log_rest
    angle = math.pi * np.exp(np.maximum(np.where(is_low, log_x, log_rest), _LOG_SMALL))
    return np.log(np.sin(angle) / angle) + np.where(is_low, 0, log_rest - log_x)
