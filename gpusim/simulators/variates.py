"""These are the methods of `numpy.random.Generator`, with its parameters and its conventions.

Each takes a source of draws and the shape that `size` comes to, and then NumPy's own parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import dist
from ..compiler import INT64, Array, Shape, TraceError, fail_where, holds_tracer
from .sources import DrawSource

Variate = Callable[..., Array]
# These give a number for each element of their parameters, and the others a vector for each row.
OF_NUMBERS: dict[str, Variate] = {}
OF_VECTORS: dict[str, Variate] = {}


def _method(table: dict[str, Variate]) -> Callable[[Variate], Variate]:
    return lambda variate: table.setdefault(variate.__name__, variate)


def refuse_where(is_wrong: Any, message: str) -> None:
    """Note where NumPy raises. A user sees its own message, since the sample is run again."""
    fail_where(is_wrong, ValueError(message))


def _spread(name: str, value: Array) -> Array:
    refuse_where(value < 0, f"{name} < 0")
    return value


def _drawn(draws: DrawSource, shape: Shape, family: Any, *parameters: Any) -> Array:
    return draws.of(family(*(np.broadcast_to(each, shape) for each in parameters)))


@_method(OF_NUMBERS)
def random(draws: DrawSource, shape: Shape) -> Array:
    return draws.uniform(shape)


@_method(OF_NUMBERS)
def uniform(draws: DrawSource, shape: Shape, low: Any = 0.0, high: Any = 1.0) -> Array:
    width = high - low
    refuse_where(~((width >= 0) & (width < np.inf)), "high - low is negative or not finite")
    return low + width * draws.uniform(shape)


@_method(OF_NUMBERS)
def standard_normal(draws: DrawSource, shape: Shape) -> Array:
    return draws.normal(shape)


@_method(OF_NUMBERS)
def normal(draws: DrawSource, shape: Shape, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    return loc + _spread("scale", scale) * draws.normal(shape)


@_method(OF_NUMBERS)
def lognormal(draws: DrawSource, shape: Shape, mean: Any = 0.0, sigma: Any = 1.0) -> Array:
    return np.exp(normal(draws, shape, mean, sigma))


@_method(OF_NUMBERS)
def standard_exponential(draws: DrawSource, shape: Shape) -> Array:
    return draws.exponential(shape)


@_method(OF_NUMBERS)
def exponential(draws: DrawSource, shape: Shape, scale: Any = 1.0) -> Array:
    return _spread("scale", scale) * draws.exponential(shape)


@_method(OF_NUMBERS)
def standard_gamma(draws: DrawSource, size: Shape, shape: Any) -> Array:
    """A shape of 0 gives 0, as the sum of no exponentials does."""
    is_zero = shape == 0
    return np.where(is_zero, 0, _drawn(draws, size, dist.Gamma, np.where(is_zero, 1, shape)))


@_method(OF_NUMBERS)
def gamma(draws: DrawSource, size: Shape, shape: Any, scale: Any = 1.0) -> Array:
    return _spread("scale", scale) * standard_gamma(draws, size, shape)


@_method(OF_NUMBERS)
def chisquare(draws: DrawSource, shape: Shape, df: Any) -> Array:
    return _drawn(draws, shape, dist.ChiSquared, df)


@_method(OF_NUMBERS)
def noncentral_chisquare(draws: DrawSource, shape: Shape, df: Any, nonc: Any) -> Array:
    refuse_where(df <= 0, "df <= 0")
    return chisquare(draws, shape, df + 2 * _drawn(draws, shape, dist.Poisson, nonc / 2))


@_method(OF_NUMBERS)
def f(draws: DrawSource, shape: Shape, dfnum: Any, dfden: Any) -> Array:
    return chisquare(draws, shape, dfnum) * dfden / (chisquare(draws, shape, dfden) * dfnum)


@_method(OF_NUMBERS)
def beta(draws: DrawSource, shape: Shape, a: Any, b: Any) -> Array:
    return _drawn(draws, shape, dist.Beta, a, b)


@_method(OF_NUMBERS)
def standard_t(draws: DrawSource, shape: Shape, df: Any) -> Array:
    return _drawn(draws, shape, dist.StudentT, df)


@_method(OF_NUMBERS)
def standard_cauchy(draws: DrawSource, shape: Shape) -> Array:
    return _drawn(draws, shape, dist.Cauchy, 0.0)


def _of_location_and_scale(family: Any) -> Variate:
    def variate(draws: DrawSource, shape: Shape, loc: Any = 0.0, scale: Any = 1.0) -> Array:
        return loc + _spread("scale", scale) * _drawn(draws, shape, family, 0.0)

    return variate


for _family in (dist.Gumbel, dist.Laplace, dist.Logistic):
    OF_NUMBERS[_family.__name__.lower()] = _of_location_and_scale(_family)


@_method(OF_NUMBERS)
def pareto(draws: DrawSource, shape: Shape, a: Any) -> Array:
    """NumPy's is the Lomax distribution, which starts at 0 where Pareto's starts at 1."""
    refuse_where(a <= 0, "a <= 0")
    return np.expm1(draws.exponential(shape) / a)


@_method(OF_NUMBERS)
def power(draws: DrawSource, shape: Shape, a: Any) -> Array:
    refuse_where(a <= 0, "a <= 0")
    return np.exp(np.log(draws.uniform(shape)) / a)


@_method(OF_NUMBERS)
def rayleigh(draws: DrawSource, shape: Shape, scale: Any = 1.0) -> Array:
    return _spread("scale", scale) * np.sqrt(2 * draws.exponential(shape))


@_method(OF_NUMBERS)
def weibull(draws: DrawSource, shape: Shape, a: Any) -> Array:
    return np.where(_spread("a", a) == 0, 0, np.exp(np.log(draws.exponential(shape)) / a))


@_method(OF_NUMBERS)
def triangular(draws: DrawSource, shape: Shape, left: Any, mode: Any, right: Any) -> Array:
    refuse_where((left > mode) | (mode > right) | (left == right), "left, mode, right must rise")
    u, width = draws.uniform(shape), right - left
    rising = left + np.sqrt(u * width * (mode - left))
    return np.where(
        u * width <= mode - left, rising, right - np.sqrt((1 - u) * width * (right - mode))
    )


@_method(OF_NUMBERS)
def wald(draws: DrawSource, shape: Shape, mean: Any, scale: Any) -> Array:
    """Michael, Schucany and Haas (1976), The American Statistician 30."""
    refuse_where((mean <= 0) | (scale <= 0), "mean <= 0 or scale <= 0")
    half = mean * draws.normal(shape) ** 2 / (2 * scale)
    ratio = 1 + half + np.sqrt(half * (half + 2))
    return np.where(draws.uniform(shape) * (1 + ratio) <= ratio, mean / ratio, mean * ratio)


def _counts(draws: DrawSource, shape: Shape, family: Any, *parameters: Any) -> Array:
    counts = _drawn(draws, shape, family, *parameters)
    # A kernel draws a count as a float, which would have lost the last digits of a larger one.
    fail_where(~(counts < 2.0**53), None)
    return counts.astype(INT64)


@_method(OF_NUMBERS)
def poisson(draws: DrawSource, shape: Shape, lam: Any = 1.0) -> Array:
    fail_where(lam > 2.0**52, None)
    return _counts(draws, shape, dist.Poisson, lam)


@_method(OF_NUMBERS)
def binomial(draws: DrawSource, shape: Shape, n: Any, p: Any) -> Array:
    if not holds_tracer(n) and np.all(n == 1):
        return _counts(draws, shape, dist.Bernoulli, p)
    return _counts(draws, shape, dist.Binomial, np.trunc(n), p)


@_method(OF_NUMBERS)
def geometric(draws: DrawSource, shape: Shape, p: Any) -> Array:
    return _counts(draws, shape, dist.Geometric, p)


@_method(OF_NUMBERS)
def negative_binomial(draws: DrawSource, shape: Shape, n: Any, p: Any) -> Array:
    return _counts(draws, shape, dist.NegativeBinomial, n, p)


def _for_each_row(shape: Shape, vector: Array) -> Array:
    return np.broadcast_to(vector, (*shape, vector.shape[-1]))


@_method(OF_VECTORS)
def multivariate_normal(draws: DrawSource, shape: Shape, mean: Any, cov: Any) -> Array:
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise TraceError("multivariate_normal takes a vector and a square matrix of its length")
    return draws.of(dist.MultivariateNormal(_for_each_row(shape, mean), cov))


@_method(OF_VECTORS)
def dirichlet(draws: DrawSource, shape: Shape, alpha: Any) -> Array:
    return draws.of(dist.Dirichlet(_for_each_row(shape, alpha)))


@_method(OF_VECTORS)
def multinomial(draws: DrawSource, shape: Shape, n: Any, pvals: Any) -> Array:
    """The last category gets whatever probability the others leave."""
    rest = 1 - pvals[..., :-1].sum(axis=-1, keepdims=True)
    is_wrong = np.any(~((pvals >= 0) & (pvals <= 1))) | np.any(rest < -1e-12)
    refuse_where(is_wrong, "pvals are not probabilities, or sum(pvals[:-1]) > 1")
    p = np.concatenate([pvals[..., :-1], np.maximum(rest, 0)], axis=-1)
    trials = np.broadcast_to(np.trunc(n), shape or np.shape(n))
    return draws.of(dist.Multinomial(trials[()], p)).astype(INT64)


def integers(draws: DrawSource, shape: Shape, low: Any, high: Any) -> Array:
    refuse_where(low >= high, "low >= high")
    is_too_wide = high - low >= 2**31
    if not holds_tracer(is_too_wide) and np.any(is_too_wide):
        raise TraceError("a kernel draws integers from ranges of under 2**31")
    fail_where(is_too_wide, None)
    return low + draws.integers(high - low, shape)


def by_weights(draws: DrawSource, shape: Shape, p: Array) -> Array:
    """Return indices that have these probabilities."""
    running = np.cumsum(p)
    return np.searchsorted(running[:-1], draws.uniform(shape) * running[-1], "right").astype(INT64)


# Up to so many distinct indices are drawn one by one, and more by sorting them all.
_MOST_ONE_BY_ONE = 16


def distinct_indices(draws: DrawSource, count: int, population: Any, p: Array | None) -> Array:
    """Return a sample without replacement, in the order in which it was drawn.

    With weights it is that of Efraimidis and Spirakis (2006), Information Processing Letters 97.
    """
    refuse_where(population < count, "cannot take a larger sample than the population")
    if p is not None:
        refuse_where(np.count_nonzero(p) < count, "fewer entries of p are above zero than size")
        return np.argsort(draws.exponential(p.shape) / p)[:count].astype(INT64)
    if count > _MOST_ONE_BY_ONE:
        return np.argsort(draws.sort_keys((population,)))[:count].astype(INT64)
    # Each draw is a rank among the items that are left, as in a Lehmer code.
    ranks = list(integers(draws, (count,), 0, population - np.arange(count)))
    for place in reversed(range(count - 1)):
        ranks[place + 1 :] = [each + (each >= ranks[place]) for each in ranks[place + 1 :]]
    return np.stack(ranks)
