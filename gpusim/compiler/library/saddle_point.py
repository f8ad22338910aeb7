"""These log-probabilities keep their accuracy for huge counts, on plain arrays or traced.

Loader (2000), "Fast and accurate computation of binomial probabilities". The counts need not be
whole, so they give the gamma and beta densities too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..frontend.tracer import Array
from .special import LOG_ROOT_TWO_PI, log1p_minus_x, stirling_remainder, times_log


class Chance(NamedTuple):
    """This is a probability `p` and its complement `q`, with logarithms that outlast underflow."""

    p: Array
    q: Array
    log_p: Array
    log_q: Array

    @classmethod
    def of(cls, p: Array) -> "Chance":
        with np.errstate(all="ignore"):
            return cls(p, 1 - p, np.log(p), np.log1p(-p))

    @classmethod
    def of_logits(cls, logits: Array) -> "Chance":
        p, q = special.expit(logits), special.expit(-logits)
        return cls(p, q, special.log_expit(logits), special.log_expit(-logits))

    @property
    def opposite(self) -> "Chance":
        return Chance(self.q, self.p, self.log_q, self.log_p)


def _deviance(count: Array, excess: Array, log_mean: Array) -> Array:
    """`excess` is the mean less the count."""
    share = excess / count
    far = count * (np.log(count) - log_mean) + excess
    return np.where(abs(share) < 0.5, -count * log1p_minus_x(share), far)


def _log_peak(count: Array) -> Array:
    return -stirling_remainder(count) - 0.5 * np.log(count) - LOG_ROOT_TWO_PI


def log_poisson(count: Array, mean: Array, log_mean: Array | None = None) -> Array:
    """Return the log-probability of the count. Give `log_mean` if the mean may have underflowed."""
    deviance = _deviance(count, mean - count, np.log(mean) if log_mean is None else log_mean)
    return np.where(count == 0, -mean, _log_peak(count) - deviance)


def log_binomial(successes: Array, failures: Array, chance: Chance) -> Array:
    """Return the log-probability of these counts, in as many trials as they add up to."""
    n = successes + failures
    peak = _log_peak(successes) + _log_peak(failures) - _log_peak(n)
    # This is n p less the successes, but is right even where n has rounded to one of the counts.
    excess = failures * chance.p - successes * chance.q
    of_successes = _deviance(successes, excess, np.log(n) + chance.log_p)
    of_failures = _deviance(failures, -excess, np.log(n) + chance.log_q)
    one_kind = times_log(successes, chance.log_p, chance.p) + times_log(
        failures, chance.log_q, chance.q
    )
    return np.where((successes == 0) | (failures == 0), one_kind, peak - of_successes - of_failures)
