"""Both bootstrap test modules resample these data."""

import numpy as np

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=61)
Y, OTHER = X + RNG.uniform(0, 6, 61), RNG.gamma(4, size=37)


def correlation(x, y):
    return np.corrcoef(x, y)[0, 1]
