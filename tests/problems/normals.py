"""Several test modules sample these densities."""

import numpy as np
from scipy import special

MIXING, SHIFT = np.array([[1.0, 0, 0], [2.0, 0.5, 0], [-1.0, 3.0, 0.2]]), np.array([5.0, -3.0, 1.0])
UNMIXING, SHAPES = np.linalg.inv(MIXING), np.array([2.0, 3.0, 5.0])
SKEWED_MEAN = SHIFT + MIXING @ special.digamma(SHAPES)
SKEWED_COVARIANCE = MIXING * special.polygamma(1, SHAPES) @ MIXING.T


def skewed(x):
    """The logs of three gamma variables, mixed and shifted."""
    z = UNMIXING @ (x - SHIFT)
    return np.sum(SHAPES * z - np.exp(z))


def normal(mean, cov):
    whitening = np.linalg.inv(np.linalg.cholesky(cov))
    return lambda x: -0.5 * np.sum((whitening @ (x - mean)) ** 2)


def banded(size, correlation):
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


SCALES = np.geomspace(1e-3, 1e3, 6)
HARD_NORMALS = {
    "correlated": (np.arange(5.0), banded(5, 0.999)),
    "unlike scales": (np.full(6, 100.0), banded(6, 0.5) * np.outer(SCALES, SCALES)),
    "far away": (np.full(10, 1000.0), banded(10, 0.7)),
    "tiny": (np.array([3.0]), np.array([[1e-12]])),
    "twenty dimensions": (np.ones(20), banded(20, 0.9)),
}
