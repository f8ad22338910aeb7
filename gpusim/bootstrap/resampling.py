"""`resample` computes a statistic of many resamples, with one in each lane."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..compiler import FLOAT32
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import SampleMap
from ..engine.numerics import rounding_warning
from ..engine.random import StreamDomain
from ..engine.results.intervals import skewness_of_mean
from . import result
from .result import METHODS, NEED_JACKKNIFE, BootstrapEstimate, BootstrapInterval, Replicates
from .statistic import (
    Influence,
    Jackknife,
    Samples,
    Statistic,
    drawn_rows,
    group_count,
    read_samples,
)

# The replicates, their sorted copy and the arrays that their moments pass through.
_BYTES_PER_REPLICATE = 64
# Sums of the same terms in another order differ by a few roundings.
_TIED_ROUNDINGS = 16
_TOLERABLE_SHARE_OF_ERROR = 0.02
# Replicates that are more skewed may come from heavy tails, which only a jackknife can show.
_MOST_SKEWNESS_UNCHECKED = 0.2


@falling_back
def resample(
    statistic: Callable[..., Any],
    data: Any,
    *,
    paired: bool | None = None,
    resamples: int = 10_000,
    method: str = "expanded",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> BootstrapEstimate:
    """Estimate the bias and the error of a statistic, by drawing rows of the data with replacement.

    Efron (1979), "Bootstrap methods: another look at the jackknife", Annals of Statistics 7. The
    rows must be independent, and the statistic must not depend on their order.

    Args:
        statistic: A function with an argument for each sample, that returns a number or an array.
        data: A sample, with its observations along the first axis, or a tuple of samples.
        paired: Whether the samples' rows belong together. Needed if they have one length.
        resamples: How many to draw. For one seed, a larger number only adds to them.
        method: The interval that `ci` gives: "bca", "percentile" or "basic", as SciPy defines them,
            or "expanded", which is BCa widened for few rows as Student's interval is. Only that
            and "bca" need the jackknife, and their results can give all four.
        args: Further arguments for the statistic, which are not resampled.
        vectorized: Whether the statistic takes many resamples at once, along a first axis.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    if callable(data):
        raise TypeError("the statistic comes first, and then the data")
    samples, count = read_samples(data, paired), checks.count("resamples", resamples, least=2)
    checks.choice("method", method, METHODS)
    vectorized = checks.flag("vectorized", vectorized)

    def statistic_of(example: Samples) -> Statistic:
        # Once the context has warned that it calls Python, it need not try the other routes again.
        owner = context.on_host() if context.route == "python" else context
        return Statistic(owner, statistic, example, args, vectorized)

    # 1. Trace the statistic, and evaluate it on the data.
    whole = statistic_of(samples)
    value = _observed(whole, samples)
    size = count * value.size * _BYTES_PER_REPLICATE
    checks.fits_in_memory(f"{count:,} replicates", size, "ask for fewer resamples")

    # 2. Evaluate it with rows left out, and then on a resample in each lane.
    sample_map = SampleMap(
        context, lambda s, _: whole.at_rows(samples, drawn_rows(s, samples.sizes)), is_long=True
    )
    jackknife = Jackknife(context, samples, statistic_of) if method in NEED_JACKKNIFE else None
    groups = sum(map(group_count, samples.sizes))
    pilots = groups if jackknife else 0
    with context.running(pilots + count, "resamples"):
        influence = jackknife.run(value.size) if jackknife else Influence.unknown(value.size)
        drawn = sample_map.chunks(range(count), StreamDomain.FINAL)
        chunks = [c.reshape(value.size, -1).T for c in drawn]
    if sum(map(len, chunks)) < 2:
        raise KeyboardInterrupt
    replicates = np.concatenate(chunks, dtype=float)
    context.warn_if_cut_short(len(replicates), count, "resamples")
    _explain_nan(context, whole, samples, replicates)
    if jackknife is None and not context.interrupted and _is_skewed(replicates):
        # These methods are also for a statistic that fails on fewer rows.
        with suppress(ValueError, KeyboardInterrupt), context.running(groups, "resamples"):
            leaving_out = Jackknife(context, samples, statistic_of)
            effective_rows = leaving_out.run(value.size).effective_rows
            influence, pilots = influence._replace(effective_rows=effective_rows), groups
        if context.interrupted:
            context.warn("interrupted", "interrupted before the tails were checked")

    # 3. Form the intervals, and warn where the bootstrap is known to fail.
    components = _components(context, replicates, value, influence, min(samples.sizes))
    interval = BootstrapInterval(components, method)
    context.warn_of(
        *result.size_warnings(samples.sizes),
        *result.tail_warnings(influence.effective_rows, sum(samples.sizes)),
        *result.distribution_warnings(interval.components, len(replicates), value.shape),
        *interval.warnings(0.95),
    )
    if np.isnan(influence.acceleration).any():
        context.warn(
            "jackknife_not_finite",
            "the statistic is not finite with some row left out, so the BCa interval is corrected "
            "only for bias, and not for skewness",
        )
    if context.dtype == FLOAT32 and _is_blurred(whole, interval.components):
        context.warn_of(rounding_warning("the statistic"))
    return BootstrapEstimate(
        value=value,
        n=pilots + len(replicates),
        replicates=replicates.reshape(-1, *value.shape),
        method=method,
        _interval=interval,
        _pilots=pilots,
        **result.moments(replicates, value, context.record()),
        **context.record(),
    )


def _observed(statistic: Statistic, samples: Samples) -> np.ndarray:
    value = statistic.on_host(samples)
    if not np.isfinite(value).all():
        cause = "" if np.isfinite(samples.point()).all() else "; drop the rows that are not finite"
        raise ValueError(f"the statistic must be finite on the data, and is {value}{cause}")
    return value


def _explain_nan(
    context: RunContext, statistic: Statistic, samples: Samples, replicates: np.ndarray
) -> None:
    """A kernel leaves NaN where the function raises, so it is called on a few such resamples."""
    is_nan = np.isnan(replicates)
    if not is_nan.any():
        return
    rows = SampleMap(context.on_host(), lambda stream, _: tuple(drawn_rows(stream, samples.sizes)))
    # An exception spoils every component, so those resamples come first.
    for index in np.argsort(-is_nan.sum(axis=1), stable=True)[: min(is_nan.any(axis=1).sum(), 32)]:
        drawn = rows.take(range(index, index + 1), StreamDomain.FINAL)
        statistic.explain_nan(samples.at([each[:, 0] for each in drawn]))
    if (~is_nan).sum(axis=0).min() < 2:
        is_narrow = context.dtype == FLOAT32
        cure = "use dtype=float64" if is_narrow else "it must allow for repeated rows"
        raise ValueError(f"the statistic is NaN on the resamples, though not on the data; {cure}")


def _components(
    context: RunContext, replicates: np.ndarray, value: np.ndarray, influence: Influence, rows: int
) -> tuple[Replicates, ...]:
    components = []
    influences = zip(np.nan_to_num(influence.acceleration), influence.effective_rows, strict=True)
    columns = zip(replicates.T, value.flat, influences, strict=True)
    for column, observed, (acceleration, effective) in columns:
        values = np.sort(column[~np.isnan(column)])
        sizes = np.abs([observed, values[len(values) // 4], values[3 * len(values) // 4]])
        largest = sizes[sizes < np.inf].max()
        resolution = _TIED_ROUNDINGS * float(np.finfo(context.dtype).eps) * largest
        components.append(Replicates(values, observed, resolution, acceleration, effective, rows))
    return tuple(components)


def _is_skewed(replicates: np.ndarray) -> bool:
    skewness = np.sqrt(len(replicates)) * np.abs(skewness_of_mean(replicates.T))
    return bool(np.any(skewness > _MOST_SKEWNESS_UNCHECKED))


def _is_blurred(statistic: Statistic, components: Sequence[Replicates]) -> bool:
    with np.errstate(invalid="ignore"):
        spreads = np.ravel([np.diff(each.ends(0.68, "percentile")) / 2 for each in components])
    return bool(np.any(statistic.rounding() > _TOLERABLE_SHARE_OF_ERROR * spreads))
