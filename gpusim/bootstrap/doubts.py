"""Signs that the bootstrap does not work for this statistic on these data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from .intervals import ENOUGH_EFFECTIVE_ROWS, FEWEST_ROWS, MOST_KURTOSIS, Replicates

_MOST_TIED = 0.25
# However small the sample, its variance should rest on so many rows.
_FEWEST_EFFECTIVE = 3.5
# The share of the replicates that should lie on each side of the observed value, or at it.
_LEAST_ON_A_SIDE = 0.16


def size_doubts(sizes: Sequence[int]) -> list[str]:
    if min(sizes) >= FEWEST_ROWS:
        return []
    return [
        f"a sample has only {min(sizes)} rows, and with fewer than {FEWEST_ROWS} the bootstrap's "
        "errors and intervals tend to be too small"
    ]


def tail_doubts(effective_rows: np.ndarray, rows: int) -> list[str]:
    needed = np.clip(rows / MOST_KURTOSIS, _FEWEST_EFFECTIVE, ENOUGH_EFFECTIVE_ROWS)
    if not (effective_rows < needed).any():
        return []
    return [
        f"the variance of the statistic rests on about {np.nanmin(effective_rows):.0f} of the "
        f"{rows:,} rows; with tails so heavy the error and the intervals tend to be too small"
    ]


def distribution_doubts(
    components: Sequence[Replicates], resamples: int, shape: tuple[int, ...]
) -> list[str]:
    """Each kind of doubt once, at the first component that raises it."""
    found = defaultdict(list)
    for place, component in zip(np.ndindex(shape), components, strict=True):
        name = f"statistic{list(place)}" if len(components) > 1 else "the statistic"
        for kind, text in _doubts(name, component, resamples):
            found[kind].append(text)
    return [
        first + (f" (and likewise for {len(rest)} more of its components)" if rest else "")
        for first, *rest in found.values()
    ]


def _doubts(name: str, component: Replicates, resamples: int) -> Iterator[tuple[str, str]]:
    count, (below, above) = len(component.values), component.count_beyond()
    if count < resamples:
        yield (
            "nan",
            f"{name} is NaN on {resamples - count:,} of {resamples:,} resamples; the errors and "
            "intervals describe only the others, and may be too small",
        )
    if infinite := int(np.isinf(component.values).sum()):
        yield (
            "infinite",
            f"{name} is infinite on {infinite:,} of {resamples:,} resamples; the intervals allow "
            "for those, but the bias, standard error and MSE leave them out",
        )
    tied = component.largest_tie()
    if tied == count:
        yield (
            "constant",
            f"the bootstrap distribution is degenerate: {name} is the same on every resample, so "
            "its error of zero says nothing about new data",
        )
    elif tied > _MOST_TIED * count + 3 * np.sqrt(count):
        yield (
            "tied",
            f"the bootstrap distribution is nearly degenerate: {name} has one value on "
            f"{tied / count:.0%} of the resamples, as an extreme or a quantile of tied data does, "
            "so its intervals may not cover",
        )
    elif max(below, above) > (1 - _LEAST_ON_A_SIDE) * count + np.sqrt(count):
        yield (
            "one-sided",
            f"{name} is {'lower' if below > above else 'higher'} on {max(below, above) / count:.0%}"
            " of the resamples than on the data, so it is badly biased or is upset by repeated "
            "rows, and its intervals may not cover",
        )
