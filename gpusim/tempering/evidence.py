"""The evidence, as a product of ratios between neighbouring rungs.

Xie, Lewis, Fan, Kuo and Chen (2011), "Improving marginal likelihood estimation for Bayesian
phylogenetic model selection".
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..diagnostics.batch_moments import BatchMoments

_ROUNDINGS_IN_A_RATIO = 16


class SteppingStoneEstimate(NamedTuple):
    log_evidence: float
    stderr: float
    degrees_of_freedom: int
    # The largest relative error of any one ratio.
    worst_error: float
    is_drifting: bool


def stepping_stone_estimate(
    lengths: np.ndarray, log_sums: np.ndarray, dtype: np.dtype
) -> SteppingStoneEstimate:
    """`log_sums` has axes (segment, pair, ladder), and sums each pair's importance weights.

    To first order, the error is that of the mean of each ladder's relative weights summed over its
    pairs. Ladders are independent, so their spread allows for every correlation within one.
    """
    with np.errstate(all="ignore"):
        log_means = special.logsumexp(log_sums, axis=(0, 2)) - np.log(
            lengths.sum() * log_sums.shape[2]
        )
        relative = np.exp(log_sums - log_means[:, None]) / lengths[:, None, None]
        means = np.concatenate([relative.sum(axis=1, keepdims=True), relative], axis=1)
        errors, freedom = BatchMoments(lengths, means, np.zeros_like(means)).standard_error()
        total = BatchMoments(lengths, means[:, :1], np.zeros_like(means[:, :1]))
        # All that is left when the likelihood is flat, or its logarithm is huge.
        rounding = np.finfo(dtype).eps * np.sum(np.abs(log_means) + _ROUNDINGS_IN_A_RATIO)
        is_drifting = bool(errors[0] > rounding and total.drifting()[0])
    stderr = float(np.hypot(errors[0], rounding))
    return SteppingStoneEstimate(
        float(log_means.sum()), stderr, freedom, errors[1:].max(), is_drifting
    )
