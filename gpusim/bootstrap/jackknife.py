"""The jackknife, for the acceleration of BCa intervals.

Efron (1987), "Better bootstrap confidence intervals", JASA 82. Many rows are left out in random
groups, after Efron and Narasimhan (2020), "The automatic construction of bootstrap confidence
intervals", so that the work does not grow with their square.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.job import Job
from ..engine.mapping import Drawer
from ..engine.streams import Purpose, Stream
from ..engine.substreams import derived_seed
from ..trace import routine
from ..trace.graph import INT32
from ..trace.tracer import Array
from .samples import Samples
from .statistic import Statistic

_MOST_GROUPS = 2048


class Influence(NamedTuple):
    """For each component of the statistic. Both are NaN where it is not finite without a row."""

    acceleration: np.ndarray
    # How many rows, or groups, of equal influence would leave the variance as uncertain.
    effective_rows: np.ndarray

    @classmethod
    def unknown(cls, components: int) -> "Influence":
        return cls(np.zeros(components), np.full(components, np.inf))


def group_size(rows: int) -> int:
    return -(-rows // _MOST_GROUPS)


def group_count(rows: int) -> int:
    return -(-rows // group_size(rows))


class Jackknife:
    def __init__(
        self, job: Job, samples: Samples, statistic_of: Callable[[Samples], Statistic]
    ) -> None:
        self._sizes = samples.sizes
        rng = np.random.default_rng(derived_seed(job.seed, 0))
        shuffled = samples.at(
            [rng.permutation(n) if group_size(n) > 1 else slice(None) for n in self._sizes]
        )
        self._drawers = [
            _leaving_out(job, shuffled, unit, statistic_of) for unit in range(len(self._sizes))
        ]

    def run(self, components: int) -> Influence:
        pulls = []
        with np.errstate(all="ignore"):
            for drawer, rows in zip(self._drawers, self._sizes, strict=True):
                groups = group_count(rows)
                values = drawer.take(range(groups), Purpose.PILOT).reshape(-1, groups).T
                if values.shape[1] != components:
                    raise _unavailable(f"it gives {values.shape[1]} numbers, not {components}")
                # Equal values then give exact zeros.
                values = values.astype(float) - values[0]
                pulls.append((values.mean(axis=0) - values) * (1 - group_size(rows) / rows))
            joined = np.concatenate(pulls)
            largest = np.abs(joined).max(axis=0)
            scaled = joined / np.where(largest == 0, 1, largest)
            squares = np.maximum(np.sum(scaled**2, axis=0), 1)
            acceleration = np.sum(scaled**2 * scaled, axis=0) / (6 * squares**1.5)
            return Influence(acceleration, squares**2 / np.square(scaled**2).sum(axis=0))


def _unavailable(outcome: str) -> ValueError:
    return ValueError(
        f"a BCa interval needs the statistic on fewer rows, where {outcome}. "
        "Use method='percentile' or 'basic'."
    )


def _leaving_out(
    job: Job, samples: Samples, unit: int, statistic_of: Callable[[Samples], Statistic]
) -> Drawer:
    size = samples.sizes[unit]
    left_out = group_size(size)
    kept = [n - left_out * (each == unit) for each, n in enumerate(samples.sizes)]
    try:
        statistic = statistic_of(samples.at([slice(n) for n in kept]))
    except Exception as error:
        raise _unavailable(f"it fails: {error}") from error

    def draw(stream: Stream, _: dict) -> Array:
        first = np.minimum(stream.sample_index * left_out, size - left_out).astype(INT32)
        rows = [routine.argument(np.arange(n), INT32) for n in kept]
        rows[unit] = np.where(rows[unit] < first, rows[unit], rows[unit] + left_out)
        return statistic.at_rows(samples, rows)

    return Drawer(job, draw)
