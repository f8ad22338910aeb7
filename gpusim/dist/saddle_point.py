"""Poisson and binomial log-probabilities in a form whose terms do not cancel, however large.

Loader (2000), "Fast and accurate computation of binomial probabilities". The counts need not be
whole, so the gamma and beta densities follow from these too.
"""

import numpy as np
from scipy import special

from ..trace.special import LOG_ROOT_TWO_PI, log1p_minus_x, stirling_remainder
from ..trace.tracer import Array


def _deviance(count: Array, mean: Array) -> Array:
    excess = (mean - count) / count
    far = count * (np.log(count) - np.log(mean)) + (mean - count)
    return np.where(abs(excess) < 0.5, -count * log1p_minus_x(excess), far)


def _log_peak(count: Array) -> Array:
    return -stirling_remainder(count) - 0.5 * np.log(count) - LOG_ROOT_TWO_PI


def log_poisson(count: Array, mean: Array) -> Array:
    return np.where(count == 0, -mean, _log_peak(count) - _deviance(count, mean))


def log_binomial(successes: Array, failures: Array, p: Array) -> Array:
    n = successes + failures
    peak = _log_peak(successes) + _log_peak(failures) - _log_peak(n)
    both = peak - _deviance(successes, n * p) - _deviance(failures, n * (1 - p))
    one_kind = special.xlogy(successes, p) + special.xlog1py(failures, -p)
    return np.where((successes == 0) | (failures == 0), one_kind, both)


def log_gamma_density(z: Array, a: Array) -> Array:
    return np.where(z == 0, special.xlogy(a - 1, z), log_poisson(a, z) + np.log(a) - np.log(z))
