"""These functions keep their accuracy where SciPy's fail, for huge counts and in far tails.

The Poisson and binomial log-probabilities follow Loader (2000), "Fast and accurate computation of
binomial probabilities". The counts need not be whole, so they give the gamma and beta densities
too.
"""

import numpy as np
from scipy import special

from .. import compiler
from ..compiler import LOG_ROOT_TWO_PI, Array, TraceError


def _deviance(count: Array, mean: Array) -> Array:
    excess = (mean - count) / count
    far = count * (np.log(count) - np.log(mean)) + (mean - count)
    return np.where(abs(excess) < 0.5, -count * compiler.log1p_minus_x(excess), far)


def _log_peak(count: Array) -> Array:
    return -compiler.stirling_remainder(count) - 0.5 * np.log(count) - LOG_ROOT_TWO_PI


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


_LAGUERRE_POINTS, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(40)
# Below this, a step in SciPy's incomplete beta function may have underflowed.
_SUSPECT = 1e-200
_FRACTION_TERMS = 60


def _plain(*values: Array) -> tuple[np.ndarray, ...]:
    if compiler.holds_tracer(values):
        raise TraceError("the tails of this distribution need plain parameters")
    return np.broadcast_arrays(*values)


def gamma_tail(a: Array, z: Array, upper: bool) -> Array:
    """For a large shape, SciPy's series stop before they converge."""
    a, z = _plain(a, z)
    value = np.array((special.gammaincc if upper else special.gammainc)(a, z))
    is_far = (a > 1e4) & (np.abs(z - a) > 4 * np.sqrt(a)) & (np.abs(z - a) < a / 2)
    a, z = a[is_far, None], z[is_far, None]
    # The density falls off almost exponentially from z, so Gauss-Laguerre fits.
    slope = (z - (a - 1)) / z
    curvature = np.exp((a - 1) * compiler.log1p_minus_x(_LAGUERRE_POINTS / (slope * z)))
    integral = (curvature * _LAGUERRE_WEIGHTS).sum(axis=1, keepdims=True)
    beyond = np.exp(log_gamma_density(z, a) + np.log(integral / np.abs(slope)))
    value[is_far] = np.where((slope > 0) == upper, beyond, 1 - beyond)[:, 0]
    return value


def beta_tail(a: Array, b: Array, z: Array, upper: bool) -> np.ndarray:
    """Far out, the continued fraction of DLMF 8.17.22 needs few terms."""
    a, b, z = _plain(a, b, z)
    value = np.array((special.betaincc if upper else special.betainc)(a, b, z))
    is_far = (value < _SUSPECT) & (z > 0) & (z < 1) & (a > 0) & (b > 0)
    if not is_far.any():
        return value
    a, b, z = a[is_far], b[is_far], z[is_far]
    log_front = log_binomial(a, b, z) + np.log((a if upper else b) / (a + b))
    a, b, z = (b, a, 1 - z) if upper else (a, b, z)
    fraction = np.ones_like(z)
    for m in range(_FRACTION_TERMS, 0, -1):
        even = m / (a + 2 * m - 1) * (b - m) / (a + 2 * m) * z
        odd = -(a + m - 1) / (a + 2 * m - 2) * (a + b + m - 1) / (a + 2 * m - 1) * z
        fraction = 1 + odd / (1 + even / fraction)
    mended, scipys = np.exp(log_front - np.log(fraction)), value[is_far]
    # The fraction cancels for huge parameters, where SciPy's own value is the better one.
    is_sound = np.abs(mended - scipys) > mended * 1e-15 / fraction
    value[is_far] = np.where(is_sound & (fraction > 0), mended, scipys)
    return value
