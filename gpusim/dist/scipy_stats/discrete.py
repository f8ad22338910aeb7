"""These are SciPy's discrete families, by its names, with the shapes in its order."""

import math

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from ...compiler import Array, Chance, log_binomial
from .formulae import StandardForm, Tails, of_beta, of_exponential, of_gamma


def _is_count(n: Array) -> Array:
    return (n >= 0) & (n == np.round(n))


def _log_choose(n: Array, k: Array) -> Array:
    return -np.log1p(n) - betaln(n - k + 1, k + 1)


def _log_binomial(k: Array, n: Array, p: Array) -> Array:
    ways = gammaln(n + 1) - (gammaln(k + 1) + gammaln(n - k + 1))
    return ways + xlogy(k, p) + xlog1py(n - k, -p)


def _log_negative_binomial(k: Array, n: Array, p: Array) -> Array:
    return gammaln(n + k) - gammaln(k + 1) - gammaln(n) + n * np.log(p) + xlog1py(k, -p)


def _log_hypergeometric(k: Array, total: Array, good: Array, drawn: Array) -> Array:
    return _log_choose(good, k) + _log_choose(total - good, drawn - k) - _log_choose(total, drawn)


DISCRETE: dict[str, StandardForm] = {
    "bernoulli": StandardForm(
        lambda k, p: np.where(k == 1, np.log(p), np.log1p(-p)),
        Tails(
            tail=lambda k, upper, p: p if upper else 1 - p,
            quantile=lambda q, upper, p: np.where(q < p if upper else q > 1 - p, 1.0, 0.0),
        ),
        ends=(0.0, 1.0),
        is_valid=lambda p: (p >= 0) & (p <= 1),
        moments=lambda p: (p, p * (1 - p)),
        density=lambda k, p: np.where(k == 1, p, 1 - p),
    ),
    "binom": StandardForm(
        _log_binomial,
        of_beta(lambda k, n, p: (k + 1, n - k, Chance.of(p)), rises=False),
        ends=lambda n, p: (0.0, n),
        is_valid=lambda n, p: _is_count(n) & (p >= 0) & (p <= 1),
        moments=lambda n, p: (n * p, n * p * (1 - p)),
        density=lambda k, n, p: np.exp(log_binomial(k, n - k, Chance.of(p))),
    ),
    "poisson": StandardForm(
        lambda k, mu: xlogy(k, mu) - gammaln(k + 1) - mu,
        of_gamma(lambda k, mu: (k + 1, mu), rises=False),
        is_valid=lambda mu: mu >= 0,
        moments=lambda mu: (mu, mu),
    ),
    "geom": StandardForm(
        lambda k, p: xlog1py(k - 1, -p) + np.log(p),
        of_exponential(
            lambda k, p: -k * np.log1p(-p),
            lambda y, p: np.maximum(np.ceil(-y / np.log1p(-p)), 1),
        ),
        ends=(1.0, math.inf),
        is_valid=lambda p: (p > 0) & (p <= 1),
        moments=lambda p: (1 / p, (1 - p) / (p * p)),
    ),
    "nbinom": StandardForm(
        _log_negative_binomial,
        of_beta(lambda k, n, p: (n, k + 1, Chance.of(p))),
        is_valid=lambda n, p: (n > 0) & (p > 0) & (p <= 1),
        moments=lambda n, p: (n * (1 - p) / p, n * (1 - p) / (p * p)),
        density=lambda k, n, p: np.exp(log_binomial(n, k, Chance.of(p))) * (n / (n + k)),
    ),
    "betabinom": StandardForm(
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
        ends=lambda n, a, b: (0.0, n),
        is_valid=lambda n, a, b: _is_count(n) & (a > 0) & (b > 0),
    ),
    "betanbinom": StandardForm(
        lambda k, n, a, b: -np.log(n + k) - betaln(n, k + 1) + betaln(a + n, b + k) - betaln(a, b),
        is_valid=lambda n, a, b: _is_count(n) & (a > 0) & (b > 0),
    ),
    "hypergeom": StandardForm(
        _log_hypergeometric,
        ends=lambda M, n, N: (np.maximum(N - (M - n), 0), np.minimum(n, N)),
        is_valid=lambda M, n, N: (
            _is_count(M) & _is_count(n) & _is_count(N) & (M > 0) & (n <= M) & (N <= M)
        ),
    ),
    "randint": StandardForm(
        lambda k, low, high: -np.log(high - low),
        Tails(
            tail=lambda k, upper, low, high: (high - 1 - k if upper else k + 1 - low) / (high - low)
        ),
        ends=lambda low, high: (low, high - 1),
        is_valid=lambda low, high: (high > low) & (low == np.round(low)) & (high == np.round(high)),
    ),
    "logser": StandardForm(
        lambda k, p: k * np.log(p) - np.log(k) - np.log(-np.log1p(-p)),
        ends=(1.0, math.inf),
        is_valid=lambda p: (p > 0) & (p < 1),
    ),
}
