"""These densities and tails keep their accuracy where SciPy's fail, for huge counts and far out."""

import math

import numpy as np
from scipy import special

from .. import compiler
from ..compiler import Array, Chance, log_complement

# Below this, a step in SciPy's incomplete beta function may have underflowed.
_SUSPECT = 1e-200


def log_gamma_density(z: Array, a: Array) -> Array:
    inside = compiler.log_poisson(a, z) + np.log(a) - np.log(z)
    return np.where(z == 0, special.xlogy(a - 1, z), inside)


def gamma_tail(a: Array, z: Array, upper: bool) -> Array:
    """For a large shape, SciPy's series stop before they converge."""
    function = special.gammaincc if upper else special.gammainc
    if compiler.holds_tracer((a, z)):
        return function(a, z)
    a, z = np.broadcast_arrays(a, z)
    value = np.array(function(a, z))
    is_far = (a > 1e4) & (np.abs(z - a) > 4 * np.sqrt(a)) & (np.abs(z - a) < a / 2)
    if is_far.any():
        value[is_far] = np.exp(compiler.log_gamma_tail(a[is_far], z[is_far], upper))
    return value


def beta_tail(a: Array, b: Array, x: Chance, upper: bool) -> Array:
    """Return SciPy's incomplete beta function, or its complement, wherever that is sound."""
    if compiler.holds_tracer((a, b, x)):
        return np.exp(compiler.log_beta_tail(a, b, x, upper))
    a, b, *parts = np.broadcast_arrays(a, b, *x)
    x = Chance(*parts)
    value = np.array((special.betaincc if upper else special.betainc)(a, b, x.p))
    # A probability that came from logits may have rounded away most of its complement.
    is_rounded = np.abs((1 - x.p) - x.q) > 1e-14 * x.q
    is_far = ((value < _SUSPECT) | is_rounded) & (a > 0) & (b > 0)
    if is_far.any():
        far = Chance(*(part[is_far] for part in x))
        value[is_far] = np.exp(compiler.log_beta_tail(a[is_far], b[is_far], far, upper))
    return value


def log_exponential_tail(z: Array, log_z: Array, upper: bool) -> Array:
    """Return the log of a tail of the standard exponential, at a z that may have underflowed."""
    return -z if upper else np.where(z < 1e-9, log_z - 0.5 * z, log_complement(-z))


def log_of_tail(tail: Array, other_tail: Array) -> Array:
    """Return the logarithm of a tail. Near zero, only the other tail holds its digits."""
    return np.where(tail < 0.5, np.log(tail), np.log1p(-other_tail))


def refined_log_tail(log_tail: Array, log_other_tail: Array) -> Array:
    """Return the same as `log_of_tail`, from the logarithms of the two."""
    return np.where(log_tail < -math.log(2), log_tail, np.log1p(-np.exp(log_other_tail)))


def log_laplace_cdf(z: Array) -> Array:
    return np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-z)))
