"""The usual kernels adapt to a few sums over the chains, which a device can make for them.

The functions that make those sums take plain or traced arrays, with the chains as the last axis.
The host gives them all of a few chains at once, and a device gives each lane some of many.

No sum may be ruled by a chain that is far from the rest, so each leaves out or caps the chains that
are outliers by the standard of a sample. On the host that sample is all of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler import FLOAT64, Array, Flag
from ..engine.numerics import median, one_thread
from .kernel import Kernel, Round, Tuning


class OutlierRule(NamedTuple):
    # A chain is left out if it is this many times as far from the median as is typical.
    distance: float
    # This is the limit instead, if most chains coincide.
    when_still: float


class Scatter(NamedTuple):
    """These are the sums and the products of the chains' vectors, whitened about their medians.

    The first axis of each array lists the vectors, such as the position and the gradient.
    """

    # The chains that are not outliers.
    count: Array  # type: ignore[assignment]
    first: Array
    # These are matrices for a dense factor, and else their diagonals.
    second: Array

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.first / self.count
        squared = mean[:, None] * mean[..., None] if self.second.ndim == 3 else mean * mean
        return mean, self.second / self.count - squared


def whitening_of(tuning: Tuning, vectors: int) -> np.ndarray:
    """Return what takes a position, and perhaps a gradient, to the coordinates of "factor"."""
    factor = tuning["factor"]
    # HMC keeps the inverse for its own steps.
    if (inverse := tuning.get("whitening")) is None:
        inverse = np.linalg.inv(factor) if factor.ndim == 2 else 1 / factor
    return np.array([inverse, factor.T][:vectors])


def whitened(whitening: Array, distances: Array) -> tuple[Array, Array]:
    """Return distances with axes (vector, coordinate, chain), whitened, and their norms."""
    white = whitening @ distances if whitening.ndim == 3 else whitening[..., None] * distances
    return white, np.sqrt((white * white).sum(axis=1))


def is_typical(norms: Array, of_sample: Array, rule: OutlierRule) -> Array:
    """Return which chains have no vector that is an outlier."""
    ranked, count = np.sort(of_sample), of_sample.shape[-1]
    limit = 0.5 * rule.distance * (ranked[:, (count - 1) // 2] + ranked[:, count // 2])
    is_near: Any = norms <= np.where(limit == 0, rule.when_still, limit)[:, None]
    return is_near.all(axis=0)


def scatter_of(white: Array, is_kept: Array, *, is_dense: bool) -> Scatter:
    kept: Array = np.where(is_kept, white, 0)
    second = kept @ np.swapaxes(kept, 1, 2) if is_dense else (kept * kept).sum(axis=-1)
    return Scatter(is_kept.astype(FLOAT64).sum(), kept.sum(axis=-1), second)


def scatter_on_host(
    vectors: np.ndarray, tuning: Tuning, rule: OutlierRule
) -> tuple[np.ndarray, Scatter]:
    """Return the medians and the scatter of vectors with axes (vector, coordinate, chain)."""
    with one_thread(), np.errstate(all="ignore"):
        medians, whitening = median(vectors), whitening_of(tuning, len(vectors))
        white, norms = whitened(whitening, vectors - medians[..., None])
        return medians, scatter_of(
            white, is_typical(norms, norms, rule), is_dense=whitening.ndim == 3
        )


# HMC's criterion for a trajectory's length, and its derivative, are these statistics.
CRITERION = ("chees", "slope")
_CAPPED_FROM = 0.98


def capped_criterion(both: Array, of_sample: Array, is_counted: Flag = True) -> Array:
    """Return the sums of the `CRITERION`, with no chain above the sample's 98th percentile.

    It is a fourth power, which one distant chain would otherwise rule.
    """
    both, of_sample = np.nan_to_num(both), np.nan_to_num(of_sample[0])
    weights = np.sort(of_sample)[int(_CAPPED_FROM * (len(of_sample) - 1))] / both[0]
    weights = np.where(np.isnan(weights), 0, np.minimum(1, weights))
    return np.where(is_counted, weights * both, 0).sum(axis=-1)


class RoundSummary(NamedTuple):
    """This is what a `SummarizedKernel` needs of a `Round`."""

    progress: float
    steps: int
    chains: int
    # Each statistic of one number has a mean over the steps and the chains, as has "accepted".
    means: dict[str, float]
    # This is the median position, about which the scatter is taken.
    centre: np.ndarray
    # These may be absent if the kernel has no use for them in this round.
    scatter: Scatter | None
    criterion: np.ndarray | None

    @classmethod
    def of(cls, round: Round, centre: np.ndarray, scatter: Scatter | None) -> "RoundSummary":
        named, criterion = round.statistics | {"accepted": round.acceptance}, None
        with np.errstate(all="ignore"):
            means = {name: float(v.sum()) / len(v) for name, v in named.items() if v.ndim == 1}
            if named.keys() >= set(CRITERION):
                both = np.array([named[name] for name in CRITERION])
                criterion = capped_criterion(both, both)
        chains = len(round.positions)
        return cls(round.progress, round.steps, chains, means, centre, scatter, criterion)


class SummarizedKernel(Kernel):
    """This kernel adapts to a `RoundSummary`, in the coordinates of its tuning's "factor"."""

    # The scatter is of these statistics, or else of the position.
    _vectors: tuple[str, ...] = ()
    _outliers = OutlierRule(math.inf, math.inf)

    def _adapted(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        """Return the next round's tuning, as `adapt` does."""
        raise NotImplementedError


class SummaryPlan(NamedTuple):
    """This is what the chains need to know in order to summarise a round for a kernel."""

    vectors: tuple[str, ...]
    outliers: OutlierRule

    @classmethod
    def of(cls, kernel: SummarizedKernel) -> "SummaryPlan":
        return cls(kernel._vectors, kernel._outliers)


def adapted(kernel: Kernel, tuning: Tuning, seen: Round | RoundSummary) -> Tuning:
    """Return the next round's tuning. Only a `SummarizedKernel` may be given a summary."""
    if isinstance(seen, Round):
        return kernel.adapt(tuning, seen)
    assert isinstance(kernel, SummarizedKernel)
    return kernel._adapted(tuning, seen)
