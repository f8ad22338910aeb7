"""These are the densities, tails and moments that are too long for the table of families."""

import math

import numpy as np
from scipy import special
from scipy.special import betaln, gammaln, log_ndtr, xlog1py, xlogy

from ...compiler import (
    LOG_ROOT_TWO_PI,
    Array,
    Chance,
    chance_of_odds,
    log1p_over,
    log_complement,
    log_gamma_tail,
)
from ..special_functions import refined_log_tail

LOG_2, LOG_PI = math.log(2), math.log(math.pi)


def same(z: Array) -> Array:
    return z


def power(z: Array, c: Array) -> Array:
    """A kernel has exp and log for whole vectors, but takes powers lane by lane."""
    return np.exp(c * np.log(z))


def log_normal(z: Array) -> Array:
    return -0.5 * z * z - LOG_ROOT_TWO_PI


def log_gamma(z: Array, a: Array) -> Array:
    return xlogy(a - 1, z) - z - gammaln(a)


def log_student(z: Array, df: Array) -> Array:
    # With this many degrees of freedom it is normal to rounding, for any z under 1e7.
    df = np.where(df == math.inf, 1e30, df)
    peak = -betaln(0.5 * df, 0.5) - 0.5 * np.log(df)
    return peak - 0.5 * (df + 1) * np.log1p(z * z * (1 / df))


def log_normal_mass(low: Array, high: Array) -> Array:
    """Return log P(low < Z < high), from the side on which its tails are small."""
    is_mirrored = low > -high
    inner = log_ndtr(np.where(is_mirrored, -low, high))
    return inner + log_complement(log_ndtr(np.where(is_mirrored, -high, low)) - inner)


def truncated_log_tail(z: Array, upper: bool, a: Array, b: Array) -> Array:
    shares = [log_normal_mass(*ends) - log_normal_mass(a, b) for ends in ((a, z), (z, b))]
    return refined_log_tail(shares[upper], shares[not upper])


def truncated_tail(z: Array, upper: bool, a: Array, b: Array) -> Array:
    part = log_normal_mass(z, b) if upper else log_normal_mass(a, z)
    return np.exp(part - log_normal_mass(a, b))


def truncated_quantile(p: Array, upper: bool, a: Array, b: Array) -> Array:
    is_mirrored = a > -b
    log_share = np.where(is_mirrored == upper, np.log(p), np.log1p(-p))
    before = log_ndtr(np.where(is_mirrored, -b, a))
    z = special.ndtri_exp(np.logaddexp(before, log_share + log_normal_mass(a, b)))
    return np.clip(np.where(is_mirrored, -z, z), a, b)


def log_extreme_value(z: Array, c: Array) -> Array:
    log_exponential = -log1p_over(z, -c)
    inside = (1 - c) * log_exponential - np.exp(log_exponential)
    at_end = np.where((c == 1) & (z == 1), 0, -np.inf)
    return np.where((c * z >= 1) | np.isinf(z), at_end, inside)


def inverse_gaussian_log_tail(z: Array, upper: bool, mu: Array) -> Array:
    score, root = (z / mu - 1) / np.sqrt(z), np.sqrt(z)
    first = log_ndtr(-score if upper else score)
    gap = 2 / mu + log_ndtr(-(z / mu + 1) / root) - first
    return first + (log_complement(gap) if upper else np.log1p(np.exp(gap)))


def log_inverse_gaussian(z: Array, mu: Array) -> Array:
    return -LOG_ROOT_TWO_PI - 1.5 * np.log(z) - (z / mu - 1) ** 2 / (2 * z)


def triangle_density(z: Array, c: Array) -> Array:
    return np.where((z < c) | (c == 1), 2 * z / c, 2 * (1 - z) / (1 - c))


def triangle_tail(z: Array, upper: bool, c: Array) -> Array:
    below, above = z * z / c, (1 - z) ** 2 / (1 - c)
    if upper:
        return np.where(z < c, 1 - below, above)
    return np.where(z < c, below, (z * (2 - z) - c) / (1 - c))


def triangle_quantile(p: Array, upper: bool, c: Array) -> Array:
    below, above = (1 - p, p) if upper else (p, 1 - p)
    return np.where(below < c, np.sqrt(c * below), 1 - np.sqrt((1 - c) * above))


def log_beta_prime(z: Array, a: Array, b: Array) -> Array:
    return xlogy(a - 1, z) - xlog1py(a + b, z) - betaln(a, b)


def with_odds(odds: Array) -> Chance:
    return chance_of_odds(np.log(odds), odds)


def log_burr12(z: Array, c: Array, d: Array | float) -> Array:
    inside = np.log(c * d) + xlogy(c - 1, z) - (d + 1) * np.logaddexp(0, c * np.log(z))
    return np.where(z == math.inf, -np.inf, inside)


def log_exponential_normal(z: Array, k: Array) -> Array:
    value = (0.5 / k - z) / k + log_ndtr(z - 1 / k) - np.log(k)
    return np.where(z == -np.inf, -np.inf, value)


def exponential_normal_tail(z: Array, upper: bool, k: Array) -> Array:
    shifted = k * np.exp(log_exponential_normal(z, k))
    return special.ndtr(-z) + shifted if upper else special.ndtr(z) - shifted


def generalized_normal_log_tail(z: Array, upper: bool, beta: Array) -> Array:
    z = -z if upper else z
    log_half = log_gamma_tail(1 / beta, power(abs(z), beta), upper=True) - LOG_2
    # At zero the slope would be lost in the power, so a tangent takes over there.
    tangent = np.log(0.5 + 0.5 * z / special.gamma(1 + 1 / beta))
    return np.where(z == 0, tangent, np.where(z < 0, log_half, log_complement(log_half)))


def generalized_gamma_log_tail(z: Array, upper: bool, a: Array, c: Array) -> Array:
    log_tail = log_gamma_tail(a, power(z, c), upper)
    return np.where(c > 0, log_tail, log_gamma_tail(a, power(z, c), not upper))


def asymmetric_laplace_tail(z: Array, upper: bool, kappa: Array) -> Array:
    z, kappa = (-z, 1 / kappa) if upper else (z, kappa)
    beyond = np.exp(np.where(z < 0, z / kappa, -z * kappa)) / (1 + kappa * kappa)
    return np.where(z < 0, kappa * kappa * beyond, 1 - beyond)


def weibull_moments(c: Array) -> tuple[Array, Array]:
    mean = special.gamma(1 + 1 / c)
    return mean, special.gamma(1 + 2 / c) - mean * mean
