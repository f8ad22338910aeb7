"""The workloads vectorised by hand in NumPy, on one core, with SFC64 and reused buffers."""

import numpy as np

from workloads import DIMENSIONS, SHIFT, THRESHOLD

BATCH = 4096


def random_walk(chains, steps, scale):
    rng = np.random.Generator(np.random.SFC64(1))
    x, proposal, total, squares = np.zeros((4, DIMENSIONS, chains))
    log_density = np.zeros(chains)
    for _ in range(steps):
        rng.standard_normal(out=proposal)
        proposal *= scale
        proposal += x
        proposed = -0.5 * np.einsum("ij,ij->j", proposal, proposal)
        accepted = np.flatnonzero(log_density - proposed < rng.standard_exponential(chains))
        x[:, accepted], log_density[accepted] = proposal[:, accepted], proposed[accepted]
        total += x
        squares += x * x
    return squares.mean() / steps


def importance(samples):
    rng = np.random.Generator(np.random.SFC64(1))
    noise, sums = np.empty((DIMENSIONS, BATCH)), np.zeros(4)
    for _ in range(samples // BATCH):
        x = rng.standard_normal(out=noise) + SHIFT
        weights = np.exp(0.5 * (np.einsum("ij,ij->j", noise, noise) - np.einsum("ij,ij->j", x, x)))
        hits = weights * (x.sum(axis=0) > THRESHOLD)
        sums += hits.sum(), hits @ hits, weights.sum(), weights @ weights
    return sums[0] / (samples // BATCH * BATCH)
