"""The bootstrap and mixtures, whose intervals are about new data and not about new draws."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpusim import bootstrap, mixtures

from .cases import Section, data_source, joined, read

BOOTSTRAP = Section(
    "Bootstrap",
    """Each seed draws new data from NumPy, and 2,000 resamples. The answer is the population's
    value. The errors of `bias` and `std` are of resampling alone, and their answers are
    closed forms for the mean of the data at hand.""",
    seeds=400,
)

_METHODS = ("expanded", "bca", "percentile", "basic")


def _correlated(rng: np.random.Generator, rows: int) -> tuple:
    x, noise = rng.standard_normal((2, rows))
    return x, 0.7 * x + math.sqrt(0.51) * noise


def _resampled(statistic: Callable, draw: Callable, exact: float, rows: int, seed: int) -> dict:
    data = draw(data_source(seed), rows)
    is_paired = not isinstance(data, tuple) or len(data[0]) == len(data[1])
    found = bootstrap.resample(statistic, data, paired=is_paired, resamples=2000, seed=seed)
    return {method: read(found, exact, method=method) for method in _METHODS}


def _percentile_alone(seed: int) -> dict:
    data = data_source(seed).lognormal(size=200)
    found = bootstrap.resample(np.var, data, resamples=2000, method="percentile", seed=seed)
    return {"percentile": read(found, math.e * (math.e - 1))}


def _moments(**options: Any) -> dict:
    x = data_source(options["seed"]).standard_exponential(100)
    found = bootstrap.resample(np.mean, x, resamples=2000, method="percentile", **options)
    variance = x.var() / len(x)
    three = (
        read(found.bias, 0),
        read(found.std, variance**0.5),
        read(found.mse, variance),
    )
    return {"`bias`, `std`, `mse`": joined(*three)}


for name, sizes, *problem in (
    ("Mean of a normal", (20, 200), np.mean, lambda rng, n: rng.normal(size=n), 0),
    ("Mean of an exponential", (20, 50, 200), np.mean, lambda rng, n: rng.exponential(size=n), 1),
    (
        "Median of an exponential",
        (20, 200),
        np.median,
        lambda rng, n: rng.exponential(size=n),
        math.log(2),
    ),
    ("Correlation of 0.7", (20, 200), lambda x, y: np.corrcoef(x, y)[0, 1], _correlated, 0.7),
    (
        "Ratio of two gamma means",
        (40,),
        lambda a, b: a.mean() / b.mean(),
        lambda rng, n: (rng.gamma(2, size=n), rng.gamma(4, size=2 * n)),
        0.5,
    ),
    ("Mean of a lognormal", (30,), np.mean, lambda rng, n: rng.lognormal(size=n), math.e**0.5),
    ("Variance of an exponential", (50,), np.var, lambda rng, n: rng.exponential(size=n), 1),
    (
        "Variance of a lognormal",
        (200,),
        np.var,
        lambda rng, n: rng.lognormal(size=n),
        math.e * (math.e - 1),
    ),
):
    for rows in sizes:
        BOOTSTRAP.add(f"{name}, {rows} rows", _resampled, *problem, rows)
BOOTSTRAP.add("Variance of a lognormal, 200 rows, percentile alone", _percentile_alone)
BOOTSTRAP.add("Mean of 100 rows, float32", _moments, dtype="float32")


MIXTURES = Section(
    "Mixtures",
    """Each seed draws new data from NumPy, from two components with weights 0.6 and 0.4, and fits
    them from 16 starts. The answers are the parameters that made the data.""",
)


def _labels(rng: np.random.Generator, rows: int) -> np.ndarray:
    return (rng.random(rows) < 0.4).astype(int)


def _normals(means: list, stds: list, rows: int, seed: int, **options: Any) -> dict:
    rng = data_source(seed)
    labels = _labels(rng, rows)
    data = rng.normal(np.array(means)[labels], np.array(stds)[labels])
    fit = mixtures.fit_normal(data, 2, starts=16, seed=seed, **options)
    found = read(fit.weights, [0.6, 0.4]), read(fit.means, means), read(fit.stds, stds)
    return {"weights, means, stds": joined(*found)}


def _pairs(seed: int) -> dict:
    rng, means = data_source(seed), np.array([[0, 0], [4, 1]])
    matrix = np.array([[1, 0.5], [0.5, 2]])
    data = means[_labels(rng, 300)] + rng.multivariate_normal([0, 0], matrix, 300)
    fit = mixtures.fit_normal(data, 2, starts=16, seed=seed)
    return {"means": read(fit.means, means), "covariances": read(fit.covariances, [matrix] * 2)}


def _counts(means: list, seed: int) -> dict:
    rng = data_source(seed)
    fit = mixtures.fit_poisson(
        rng.poisson(np.array(means)[_labels(rng, 500)]), 2, starts=16, seed=seed
    )
    return {"weights, means": joined(read(fit.weights, [0.6, 0.4]), read(fit.means, means))}


MIXTURES.add("N(0, 1) and N(4, 0.5²), 500 rows", _normals, [0, 4], [1, 0.5], 500)
MIXTURES.add("N(0, 1) and N(9, 1.5²), 30 rows", _normals, [0, 9], [1, 1.5], 30)
MIXTURES.add("N(0, 1) and N(3, 1), 60 rows", _normals, [0, 3], [1, 1], 60)
MIXTURES.add(
    "N(0, 1) and N(3, 1), 300 rows, shared, float32",
    _normals,
    [0, 3],
    [1, 1],
    300,
    covariance="shared",
    dtype="float32",
)
MIXTURES.add(
    "2 columns, diagonal, 300 rows",
    _normals,
    [[0, 0], [4, 1]],
    [[1, 2], [0.7, 1]],
    300,
    covariance="diagonal",
)
MIXTURES.add("2 columns, full, 300 rows", _pairs)
MIXTURES.add("Poisson 2 and 8, 500 rows", _counts, [2, 8])
MIXTURES.add("Poisson 2 and 4.5, 500 rows", _counts, [2, 4.5])
