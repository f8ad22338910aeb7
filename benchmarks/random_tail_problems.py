"""Tail problems with exact answers are drawn at random, so that no search can be tuned to them.

Each is a function of a few orthonormal directions in the space of the inputs' normal scores, or a
sum of gammas. The inputs and the margins have random units.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats as st
from scipy import integrate, optimize, special

from tail_problems import Problem

_DIMENSIONS = (2, 3, 5, 8, 12, 20, 35, 60)


def _inputs(rng: np.random.Generator, count: int) -> tuple[list, Callable[[Any], Any]]:
    """Return normal or lognormal inputs, and the function that gives their normal scores."""
    if rng.random() < 0.5:
        scales = 10 ** rng.uniform(-3, 3, count)
        centres = scales * rng.normal(0, 5, count)
        return [*map(st.norm, centres, scales)], lambda x: (x - centres) / scales
    spreads, logs = rng.uniform(0.05, 0.8, count), rng.normal(0, 3, count)
    inputs = [st.lognorm(s, scale=math.exp(m)) for s, m in zip(spreads, logs, strict=True)]
    return inputs, lambda x: (np.log(x) - logs) / spreads


def _directions(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(dimension, count)))[0].T


def _rescaled(rng: np.random.Generator, margin: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a rising function of the margin, which is zero where the margin is."""
    unit, rate = 10 ** rng.uniform(-4, 6), rng.uniform(0.2, 1)
    return [
        lambda x: unit * margin(x),
        lambda x: unit * margin(x),
        lambda x: unit * np.expm1(rate * margin(x)),
        lambda x: unit * np.arctan(rate * margin(x)),
    ][rng.integers(4)]


def half_space(rng: np.random.Generator, dimension: int, index: float) -> Problem:
    inputs, scores = _inputs(rng, dimension)
    (normal,) = _directions(rng, 1, dimension)
    f = _rescaled(rng, lambda x: normal @ scores(x) - index)
    return Problem(f, inputs, 0, special.ndtr(-index))


def union(rng: np.random.Generator, dimension: int, index: float) -> Problem:
    """A series system has up to six faces, which are at right angles or opposite."""
    inputs, scores = _inputs(rng, dimension)
    count = int(rng.integers(1, min(dimension, 4) + 1))
    opposite = int(rng.integers(count == 1, min(count, 2) + 1))
    normals = _directions(rng, count, dimension)
    normals = np.vstack([normals, -normals[:opposite]])
    indices = index + rng.uniform(0, 0.8, len(normals))
    units = 10 ** (rng.uniform(-3, 3, len(normals)) * rng.integers(2))
    along_axes = np.bincount(np.arange(len(normals)) % count, special.ndtr(-indices))
    exact = -math.expm1(np.log1p(-along_axes).sum())
    return Problem(lambda x: np.max(units * (normals @ scores(x) - indices)), inputs, 0, exact)


def intersection(rng: np.random.Generator, dimension: int, index: float) -> Problem:
    """A parallel system has two or three faces at right angles."""
    inputs, scores = _inputs(rng, dimension)
    normals = _directions(rng, int(rng.integers(2, min(dimension, 3) + 1)), dimension)
    chances = special.ndtr(-index) ** rng.dirichlet(np.full(len(normals), 4.0))
    indices, units = -special.ndtri(chances), 10 ** rng.uniform(-1, 1, len(normals))
    return Problem(
        lambda x: np.min(units * (normals @ scores(x) - indices)), inputs, 0, chances.prod()
    )


def quadratic(rng: np.random.Generator, dimension: int, index: float) -> Problem:
    """A paraboloid curves towards the origin or away from it, in up to five directions."""
    inputs, scores = _inputs(rng, dimension)
    curved = int(rng.integers(1, min(dimension - 1, 5) + 1))
    axes, bend = _directions(rng, curved + 1, dimension), rng.uniform(-0.5, 0.25)

    def exact(level: float) -> float:
        def term(radius: float) -> float:
            log_tail = special.log_ndtr(bend * radius**2 - level)
            return math.exp(log_tail + special.xlogy(curved - 1, radius) - radius**2 / 2)

        total, _ = integrate.quad(term, 0, 16, points=range(1, 16), epsabs=0, limit=200)
        return total / (2 ** (curved / 2 - 1) * math.gamma(curved / 2))

    wanted = special.log_ndtr(-index)
    level = optimize.brentq(lambda t: math.log(exact(t)) - wanted, -5, 25, xtol=0.01)

    def margin(x: Any) -> Any:
        along = axes @ scores(x)
        return along[0] + bend * np.sum(along[1:] ** 2) - level

    return Problem(_rescaled(rng, margin), inputs, 0, exact(level))


def gamma_sum(rng: np.random.Generator, dimension: int, index: float) -> Problem:
    """It is in the upper tail or the lower. Gammas of up to three shapes share their tables."""
    shapes = rng.choice(rng.choice([0.5, 1.0, 2.0, 5.0], 3), dimension)
    scales = 10 ** rng.uniform(-2, 2, dimension)
    inputs = [st.gamma(a, scale=s) for a, s in zip(shapes, scales, strict=True)]
    chance, total, sign = special.ndtr(-index), st.gamma(shapes.sum()), rng.choice([1, 1, -1])
    level = total.isf(chance) if sign > 0 else -total.ppf(chance)
    return Problem(lambda x: sign * np.sum(x / scales), inputs, level, chance)


KINDS = {
    "half-spaces": half_space,
    "unions": union,
    "intersections": intersection,
    "quadratics": quadratic,
    "sums": gamma_sum,
}


def random_problem(kind: str, number: int, most_inputs: int = max(_DIMENSIONS)) -> Problem:
    """Return the problem of this number. Its probability is between about 1e-2 and 1e-10."""
    rng = np.random.default_rng([list(KINDS).index(kind), number])
    dimension = int(rng.choice([each for each in _DIMENSIONS if each <= most_inputs]))
    return KINDS[kind](rng, dimension, rng.uniform(2.4, 6.3))
