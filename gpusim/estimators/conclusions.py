"""A sample's moments give a mean, a standard error and any warnings about them.

The largest samples tell whether the variance is finite: Vehtari, Simpson, Gelman, Yao and Gabry
(2024), "Pareto smoothed importance sampling", JMLR 25. Only its diagnostic is used, since smoothing
the weights would bias the estimate.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine.accumulators import Moments
from ..engine.block_tree import Summary, TopSamples
from ..engine.results.estimate import ConvergenceTrace
from ..engine.results.intervals import Interval, StudentInterval

# Rounding in a model's constants and in its draws does not average away.
_ROUNDING_IN_EPS = 4
# One sample may always give the lower of these shares of the variance, and never the higher.
_TOLERATED_SHARES = (0.15, 0.8)
_FEWEST_TO_JUDGE_SHARE = 50


class MeanEstimate(NamedTuple):
    value: Any
    stderr: Any
    interval: Interval
    warnings: list[CodedWarning]
    # Whether the standard error is sound enough for a run to stop on.
    is_settled: bool = True
    # Worked out only if it is called.
    history: Callable[[], ConvergenceTrace | None] = lambda: None
    top_samples: TopSamples = TopSamples.empty()
    # The moments of every term, with the replicates along a last axis.
    replicates: Any = None


def sum_of_squares(moments: Moments, count: int) -> Any:
    return moments.squares + count * moments.mean**2


def effective_size(moments: Moments, count: int) -> Any:
    """Return the square of the sum over the sum of the squares: Kish (1965), "Survey Sampling"."""
    return (count * moments.mean) ** 2 / np.maximum(sum_of_squares(moments, count), 1e-300)


def mean_of(
    moments: Moments,
    count: int,
    dtype: np.dtype,
    *,
    is_weighted: bool = False,
    is_exact: Any = np.False_,
) -> MeanEstimate:
    """Return the mean and its error, in the units of the moments.

    Where all samples were zero, the error is infinite.

    Components that are known not to vary are marked by `is_exact`.
    """
    mean, squares = moments.mean, moments.squares
    rounding = rounding_of(mean, dtype)
    variance = squares / max(count - 1, 1)
    sampling = np.sqrt(variance / count)
    never_varied = (np.sqrt(variance) <= rounding) & ~is_exact
    # As if one more sample had differed from the rest by their own size.
    unseen = np.where(mean == 0, math.inf, np.abs(mean) / count)
    stderr = np.maximum(np.where(never_varied, unseen, sampling), rounding)
    warnings = []
    if never_varied.any():
        text = (
            f"all {count:,} samples gave the same value{which(never_varied)}, so the error is "
            f"only a bound: it allows for an event as rare as {1 / count:.1g} that was never drawn"
        )
        warnings.append(CodedWarning("no_variation", text))
    elif np.any((rounding > sampling) & ~is_exact):
        warnings.append(rounding_limit_warning(dtype))
    largest = np.maximum(moments.largest - np.abs(mean), 0)
    dominated = is_dominated(largest, squares, count, is_weighted) & ~(never_varied | is_exact)
    if dominated.any():
        warnings.append(dominance_warning(dominated))
    return MeanEstimate(mean, stderr, StudentInterval(count - 1), warnings, not dominated.any())


def rounding_of(size: Any, dtype: np.dtype) -> Any:
    return _ROUNDING_IN_EPS * float(np.finfo(dtype).eps) * np.abs(size)


def rounding_limit_warning(dtype: np.dtype) -> CodedWarning:
    return CodedWarning("rounding", f"rounding in {dtype}, and not sampling, limits the error")


def is_dominated(largest: Any, squares: Any, count: int, is_weighted: bool = True) -> np.ndarray:
    """Return whether the largest deviation exceeds what light tails give once in 100 runs.

    Weights get the tails of an exponential, and other values those of a squared normal.
    """
    natural = (1 if is_weighted else 2) * math.log(100 * count * np.size(squares)) ** 2 / count
    share = np.clip(natural, *_TOLERATED_SHARES)
    return np.asarray((count >= _FEWEST_TO_JUDGE_SHARE) & (largest**2 > share * squares))


def dominance_warning(dominated: np.ndarray) -> CodedWarning:
    return CodedWarning(
        "dominated_variance",
        f"a handful of samples decide the variance{which(dominated)}, so the standard error "
        "cannot be trusted: the event is too rare for this n, the tails are heavy, or the "
        "proposal is poor",
    )


def which(flags: np.ndarray) -> str:
    return f" in component {np.argwhere(flags)[0].tolist()}" if flags.ndim else ""


def in_plain_units(conclusion: MeanEstimate, exponent: Any, log_factor: Any = 0.0) -> MeanEstimate:
    """Multiply by `2**exponent * exp(log_factor)`."""
    whole, fraction = divmod(log_factor / math.log(2), 1)
    power = np.clip(exponent + whole, -4000, 4000).astype(np.int32)
    with np.errstate(over="ignore", under="ignore"):
        value, stderr = (np.ldexp(x * 2**fraction, power) for x in conclusion[:2])
    lost = (np.abs(conclusion.value) > 0) & ((stderr == 0) | np.isinf(value))
    if not lost.any():
        return conclusion._replace(value=value, stderr=stderr)
    decades = np.broadcast_to((exponent + whole) * math.log10(2), lost.shape)[lost][0]
    text = f"the value is about 1e{decades:.0f}, which is beyond the range of float64"
    warning = CodedWarning("beyond_float_range", text)
    stderr = np.maximum(stderr, np.finfo(float).smallest_subnormal)
    return conclusion._replace(value=value, stderr=stderr, warnings=[*conclusion.warnings, warning])


_FEWEST_IN_TAIL = 20
FINITE_BELOW = 0.5
# An infinite variance leaves more than this share of the sum of squares to the largest sample. A
# bounded weight may look heavy over a range, but then many samples lie near its bound.
_NOTABLE_SHARE = 0.01


class ParetoTail(NamedTuple):
    # NaN if too few of the largest samples differ.
    pareto_k: float
    looks_infinite: bool

    @property
    def warnings(self) -> list[CodedWarning]:
        if not self.looks_infinite:
            return []
        text = (
            f"the variance looks infinite (Pareto k = {self.pareto_k:.2f}, above {FINITE_BELOW}), "
            "so the standard error cannot be trusted; the draws need heavier tails"
        )
        return [CodedWarning("heavy_tails", text)]


def tail_of(log_sizes: np.ndarray) -> ParetoTail:
    """Return the Pareto tail, from the logs of all the samples' absolute values."""
    squares = np.exp(2 * (log_sizes - log_sizes.max())).sum()
    return _fit_pareto_tail(log_sizes, _tail_length(len(log_sizes), len(log_sizes)), 1 / squares)


def heaviest_tail(
    top_samples: TopSamples, summary: Summary, names: Sequence[str], crowding: int = 1
) -> ParetoTail:
    """Return the heaviest tail of the components that lean most on their largest sample.

    The largest samples may all lie in one lane of every `crowding`, as those of a design do.
    """
    length, tails = _tail_length(top_samples.samples, top_samples.lanes // crowding), []
    for name in names:
        moments = summary.moments[name]
        squares = np.maximum(sum_of_squares(moments, int(summary.count)), 1e-300)
        shares = np.ravel(moments.largest**2 / squares)
        log_sizes = top_samples.log_sizes(name, int(shares.argmax()))
        tails.append(_fit_pareto_tail(log_sizes, length, shares.max()))
    return max(tails, key=lambda tail: (tail.looks_infinite, np.nan_to_num(tail.pareto_k, nan=-9)))


def _tail_length(samples: int, candidates: int) -> int:
    return int(min(3 * math.sqrt(samples), candidates / 5))


def _fit_pareto_tail(log_sizes: np.ndarray, length: int, largest_share: float) -> ParetoTail:
    # Zeros, which an event's misses are, say nothing of the tail.
    present = np.sort(log_sizes[log_sizes > -np.inf])[-length - 1 :]
    if len(present) <= length:
        present = present[len(present) // 2 :]
    sizes = np.exp(present - present[-1]) if len(present) else present
    excesses = sizes[1:] - sizes[:1]
    if len(np.unique(excesses)) < _FEWEST_IN_TAIL:
        return ParetoTail(math.nan, False)
    k = pareto_shape(excesses[excesses > 0])
    # A warning is raised only once k is clear of the limit by its own standard error.
    is_heavy = k > FINITE_BELOW + (1 + FINITE_BELOW) / math.sqrt(len(excesses))
    # Sizes that crowd just above the cut-off inflate k, and Hill's (1975) estimate shows them up.
    is_spread = np.mean(present[1:] - present[0]) > FINITE_BELOW / 2
    return ParetoTail(k, bool(is_heavy and is_spread and largest_share > _NOTABLE_SHARE))


def pareto_shape(excesses: np.ndarray) -> float:
    """Return the shape of a generalised Pareto distribution, from sorted positive draws.

    Zhang and Stephens (2009), Technometrics 51: the mean of its rate over a grid, weighted by the
    profile likelihood.
    """
    count, points = len(excesses), 20 + math.isqrt(len(excesses))
    quartile = max(excesses[(count + 2) // 4 - 1], 1e-290 * excesses[-1])
    spread = np.sqrt(points / (np.arange(points) + 0.5)) - 1
    rates = spread / (3 * quartile) - 1 / excesses[-1]
    shapes = np.log1p(rates[:, None] * excesses).mean(axis=1)
    log_likelihoods = count * (np.log(rates / shapes) - shapes)
    rate = np.average(rates, weights=np.exp(log_likelihoods - log_likelihoods.max()))
    return float(np.log1p(rate * excesses).mean())
