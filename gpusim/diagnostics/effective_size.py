"""Autocorrelation gives effective sample sizes, standard errors and intervals for the mean.

The sums are cut off just as Stan and ArviZ cut them, so that the figures can be compared.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine import checks
from ..engine.results.intervals import StudentInterval
from . import quantities
from .quantities import FEWEST_TO_SPLIT, AnswerWithWarning

_WINDOW_IN_TIMES = 5
# With fewer effective draws than this, an integrated time is mostly noise, and too small.
FEWEST_TIMES = 50
# Chains are transformed this many draws at a time, which stay in the cache.
_DRAWS_AT_ONCE = 2**15


class LagWindow(NamedTuple):
    last_lag: int
    time: float
    # Whether the correlation had died out by half of the chains' length.
    is_closed: bool


def autocorrelation(draws: Any, *, max_lag: int | None = None) -> Any:
    """Return the correlation of draws 0, 1, ... `max_lag` apart, with axes (lag, ...).

    It is taken about the mean of all the chains, over all the pairs at each lag. So short chains do
    not bias it towards zero, and it does not fall to zero if the chains disagree.

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        max_lag: The last lag; by default, half of the chains' length.
    """

    def measure(values: np.ndarray) -> np.ndarray:
        length = values.shape[1]
        last = length // 2 if max_lag is None else checks.count("max_lag", max_lag, 0, length - 1)
        return correlations(lagged_products(values - values.mean()))[: last + 1]

    return quantities.each_quantity(draws, measure, fewest_draws=2)


def integrated_time(draws: Any) -> Any:
    """Return how many draws are worth one independent draw: 1 + 2 (the autocorrelations' sum).

    The sum stops at a lag that is five times the answer: Madras and Sokal (1988), "The pivot
    algorithm". Some authors give half of this number.

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
    """

    def measure(values: np.ndarray) -> float | AnswerWithWarning:
        window = self_consistent_window(lagged_products(values - values.mean()))
        if not window.time > 0:
            text = "the integrated time of {} is lost in noise; take more draws"
            return AnswerWithWarning(math.nan, CodedWarning("autocorrelation_too_long", text))
        if window.is_closed and values.size >= FEWEST_TIMES * window.time:
            return window.time
        text = (
            "the chains are too short for the autocorrelation of {}, or disagree, so its "
            "integrated time is likely to be longer than this; take more draws"
        )
        return AnswerWithWarning(window.time, CodedWarning("autocorrelation_too_long", text))

    return quantities.each_quantity(draws, measure)


def lagged_products(distances: np.ndarray) -> np.ndarray:
    """Return the sum of products of draws at each lag, over the number of all draws."""
    # Not at the top, since it would slow `import gpusim`.
    from scipy import fft

    chains, length = distances.shape
    padded = fft.next_fast_len(2 * length, real=True)
    power, together = np.zeros(padded // 2 + 1), max(1, _DRAWS_AT_ONCE // length)
    for first in range(0, chains, together):
        spectra = fft.rfft(distances[first : first + together], padded)
        power += (spectra.real**2 + spectra.imag**2).sum(axis=0)
    return fft.irfft(power, padded)[:length] / distances.size


def correlations(products: np.ndarray) -> np.ndarray:
    return products / products[0] * len(products) / np.arange(len(products), 0, -1)


def positive_pairs(rho: np.ndarray) -> np.ndarray:
    """Return the sums at lags 0 and 1, 2 and 3, and so on, for as long as they are positive.

    For a reversible chain only noise ends them: Geyer (1992), "Practical Markov chain Monte Carlo".
    """
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return pairs[: np.argmin(np.append(pairs > 0, False))]


def self_consistent_window(products: np.ndarray) -> LagWindow:
    rho = correlations(products)[: len(products) // 2 + 1]
    # The last lag has half weight, which cancels what is left of an alternating correlation.
    times = 2 * np.cumsum(rho) - 1 - rho
    # Correlations of both signs have a small sum and a long reach, which the negative ones show.
    reach = np.maximum(times, 1 + 8 * np.cumsum(np.minimum(rho, 0) ** 2))
    lags = np.arange(len(rho))
    is_long_enough = lags >= _WINDOW_IN_TIMES * reach
    # A weak, slow part would pass that test long before it had been summed.
    is_past_signal = lags >= min(2 * len(positive_pairs(rho)), lags[-1])
    fitting = np.flatnonzero(is_long_enough & is_past_signal)
    if fitting.size:
        return LagWindow(int(fitting[0]), float(times[fitting[0]]), True)
    return LagWindow(int(lags[-1]), float(times.max()), False)


_TAILS = (0.05, 0.95)


def ess(draws: Any, *, method: str = "bulk") -> Any:
    """Return the effective sample size: how many independent draws would be as informative.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        method: What they are to inform about: "bulk" (the centre, from ranks), "tail" (the worse of
            the 5% and 95% quantiles), "mean" or "sd".
    """
    methods = {"bulk": bulk_ess, "tail": tail_ess, "mean": mean_ess, "sd": _sd_ess}
    return quantities.each_quantity(draws, methods[checks.choice("method", method, tuple(methods))])


def mcse(draws: Any, *, method: str = "mean") -> Any:
    """Return the Monte Carlo standard error, from the ESS of Vehtari and others (2021).

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        method: Whose error it is: that of the draws' "mean" or of their "sd".
    """
    methods = {"mean": mean_mcse, "sd": _sd_mcse}
    return quantities.each_quantity(draws, methods[checks.choice("method", method, tuple(methods))])


def bulk_ess(values: np.ndarray) -> float:
    return _effective_size(quantities.normal_scores(quantities.halves(values)))


def tail_ess(values: np.ndarray) -> float:
    # In discrete draws a quantile may be the largest value, which divides nothing.
    highest = values.max()
    events = [values <= level for level in np.quantile(values, _TAILS) if level < highest]
    return float(np.fmin.reduce([mean_ess(1.0 * event) for event in events or [values < highest]]))


def mean_ess(values: np.ndarray) -> float:
    return _effective_size(quantities.halves(values))


def mean_mcse(values: np.ndarray) -> float:
    return math.sqrt(values.var(ddof=1) / mean_ess(values))


def _sd_ess(values: np.ndarray) -> float:
    return mean_ess((values - values.mean()) ** 2)


def _sd_mcse(values: np.ndarray) -> float:
    """Return the error of the variance, carried through the square root."""
    squares = (values - values.mean()) ** 2
    return float(np.sqrt(squares.var() / mean_ess(squares) / (4 * squares.mean())))


def _effective_size(values: np.ndarray) -> float:
    length = values.shape[1]
    if length < 2 or quantities.is_still(values):
        return math.nan
    means = values.mean(axis=1, keepdims=True)
    products = lagged_products(values - means)
    rho = 1 - (products[0] * length / (length - 1) - products) / (products[0] + means.var(ddof=1))
    rho[0] = 1
    pairs = positive_pairs(rho[: max(0, length - 3)])
    # Half of the next pair counts too, which steadies the sum for an antithetic chain.
    even, odd = rho[2 * len(pairs) : 2 * len(pairs) + 2]
    time = 2 * np.minimum.accumulate(pairs).sum() - 1 + (even if even > 0 or even + odd >= 0 else 0)
    return float(values.size / max(time, 1 / math.log10(values.size)))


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
    """This is the variance of the mean of all the draws."""

    variance: float
    degrees_of_freedom: float
    warning: CodedWarning | None = None


def mean_interval(
    draws: Any, *, level: float = 0.95, method: str = "auto", batches: int | None = None
) -> Any:
    """Return the mean with its interval, as a named tuple of `value`, `stderr`, `low`, `high`.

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
        return answer if error.warning is None else AnswerWithWarning(answer, error.warning)

    return quantities.each_quantity(
        draws,
        measure,
        fewest_draws=FEWEST_TO_SPLIT if method == "lag_window" else 1,
        finish=lambda answers, _: MeanInterval(*map(quantities.plain, answers)),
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
    time = self_consistent_window(lagged_products(distances)).time
    if lengths.min() >= _SHORTEST_BATCH_IN_TIMES * (time):
        return error
    text = (
        "the batches are too short for the autocorrelation of {}, so the interval is too "
        "narrow; take fewer batches, or more draws"
    )
    return error._replace(warning=CodedWarning("autocorrelation_too_long", text))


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
    text = (
        "there are too few draws for the autocorrelation of {}, so the interval cannot be "
        "trusted; take more"
    )
    return error._replace(warning=CodedWarning("autocorrelation_too_long", text))
