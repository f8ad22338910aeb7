"""Confidence intervals for the mean of correlated draws."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.results.intervals import StudentInterval
from .effective_size import FEWEST_TIMES, lagged_products, self_consistent_window
from .quantities import FEWEST_TO_SPLIT, Doubtful, each_quantity, plain

# An error from this many independent means is itself known well enough.
ENOUGH_MEANS = 16
# Batches of this many integrated times leave the error about 5% too small.
_SHORTEST_BATCH_IN_TIMES = 5


class MeanInterval(NamedTuple):
    value: Any
    stderr: Any
    low: Any
    high: Any


class VarianceOfMean(NamedTuple):
    """The variance of the mean of all the draws."""

    variance: float
    degrees_of_freedom: float
    doubt: str | None = None


def mean_interval(
    draws: Any, *, level: float = 0.95, method: str = "auto", batches: int | None = None
) -> Any:
    """The mean with a confidence interval, as a named tuple of `value`, `stderr`, `low`, `high`.

    Geyer (1992), "Practical Markov chain Monte Carlo"; Madras and Sokal (1988), "The pivot
    algorithm".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        level: The probability that the interval covers.
        method: Where the error comes from: the means of whole "chains", "batch_means", or a
            "lag_window" with the cut-off of `integrated_time`. "auto" takes the first with 16
            chains or more, and otherwise the last.
        batches: For "batch_means", the batches in each chain. By default, enough for 16 in all.
    """
    checks.choice("method", method, ("auto", "chains", "batch_means", "lag_window"))
    level = checks.fraction("level", level, 0.95)
    if batches is not None and method != "batch_means":
        raise ValueError(f'batches is for method="batch_means", and method is {method!r}')

    def measure(values: np.ndarray) -> Any:
        chains, length = values.shape
        if method == "chains" or (method == "auto" and chains >= ENOUGH_MEANS):
            error = across_chains(values)
        elif method == "batch_means":
            count = min(-(-ENOUGH_MEANS // chains), length) if batches is None else batches
            error = _by_batches(values, checks.count("batches", count, most=length))
        else:
            error = by_lag_window(values)
        mean, stderr = values.mean(), np.sqrt(error.variance)
        ends = StudentInterval(error.degrees_of_freedom).bounds(mean, stderr, level)
        answer = [mean, stderr, *ends]
        return answer if error.doubt is None else Doubtful(answer, error.doubt)

    return each_quantity(
        draws,
        measure,
        fewest_draws=FEWEST_TO_SPLIT if method == "lag_window" else 1,
        finish=lambda answers, _: MeanInterval(*map(plain, answers)),
    )


def across_chains(values: np.ndarray) -> VarianceOfMean:
    if len(values) < 2:
        raise ValueError('method="chains" needs two chains or more; use "lag_window" for one')
    return VarianceOfMean(values.mean(axis=1).var(ddof=1) / len(values), len(values) - 1)


def _by_batches(values: np.ndarray, batches: int) -> VarianceOfMean:
    count = batches * len(values)
    if count < 2:
        raise ValueError("one chain needs at least two draws, and batches of at least 2")
    edges = values.shape[1] * np.arange(batches + 1) // batches
    distances, lengths = values - values.mean(), np.diff(edges)
    spread = np.sum(np.add.reduceat(distances, edges[:-1], axis=1) ** 2 / lengths)
    error = VarianceOfMean(spread / (count - 1) / values.size, count - 1)
    if batches == 1:
        return error
    if lengths.min() >= _SHORTEST_BATCH_IN_TIMES * (
        self_consistent_window(lagged_products(distances)).time
    ):
        return error
    return error._replace(
        doubt="the batches are too short for the autocorrelation of {}, so the interval is too "
        "narrow; take fewer batches, or more draws"
    )


def by_lag_window(values: np.ndarray) -> VarianceOfMean:
    chains, length = values.shape
    products = lagged_products(values - values.mean())
    window = self_consistent_window(products)
    if not window.is_closed and chains > 1:
        # A window over every lag comes to just this.
        return across_chains(values)
    weights = np.append(1, np.full(window.last_lag, 2.0))
    weights[-1] = 1
    # Of the means that the window could hold apart, one is spent on the centre.
    means = values.size / (weights @ (1 - np.arange(len(weights)) / length))
    variance = weights @ products[: len(weights)] / values.size * means / (means - 1)
    error = VarianceOfMean(variance if variance > 0 else math.nan, max(means - 1, 1))
    if variance > 0 and window.is_closed and values.size >= FEWEST_TIMES * window.time:
        return error
    return error._replace(
        doubt="there are too few draws for the autocorrelation of {}, so the interval cannot be "
        "trusted; take more"
    )
