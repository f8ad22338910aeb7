"""Tail problems whose answers are known. Each function also takes a batch along a last axis."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats as st
from scipy import integrate, special
from threadpoolctl import threadpool_limits

ROOT_HALF = math.sqrt(0.5)


class Problem(NamedTuple):
    """`exact` is P(f(x) > above)."""

    f: Callable[[Any], Any]
    inputs: list
    above: float
    exact: float


def normals(count: int, mean: float = 0.0, deviation: float = 1.0) -> list:
    return [st.norm(mean, deviation)] * count


def lognormal(mean: float, deviation: float) -> Any:
    spread = 1 + (deviation / mean) ** 2
    return st.lognorm(math.sqrt(math.log(spread)), scale=mean / math.sqrt(spread))


def total(x: Any) -> Any:
    return x.sum(axis=0)


def _frame(x: Any) -> Any:
    return 5 * (x[4] + x[5]) - (x[0] + 2 * x[1] + 2 * x[2] + x[3])


def _rp55(x: Any) -> Any:
    gap = abs(x[0] - x[1])
    return np.maximum(ROOT_HALF * gap - 0.6 * gap**4 - 0.2, gap + 2.2 - 5 * ROOT_HALF)


def _rp110(x: Any) -> Any:
    first = np.where(x[0] <= 3.5, 0.1 * x[0] - 0.85, x[0] - 4)
    return np.maximum(first, np.where(x[1] <= 2, x[1] - 2.3, 0.1 * x[1] - 0.5))


def _four_branches(x: Any) -> Any:
    along, across = abs(x[0] + x[1]), abs(x[0] - x[1])
    return np.maximum(ROOT_HALF * along - 0.1 * across**2 - 3, across - 7 * ROOT_HALF)


# From TNO's reliability problem repository. The probabilities are by quadrature or in closed form,
# to about 1e-7 of themselves; several published ones are off by up to 5%.
STANDARD = {
    "RP8": Problem(
        _frame, [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)], 0, 7.8979371e-4
    ),
    "RP22": Problem(
        lambda x: ROOT_HALF * total(x) - 0.1 * (x[1] - x[0]) ** 2, normals(2), 2.5, 4.2073055e-3
    ),
    "RP24": Problem(
        lambda x: 0.2357 * (x[0] - x[1]) - 0.00463 * (total(x) - 20) ** 4,
        normals(2, 10, 3),
        2.5,
        2.8599457e-3,
    ),
    "RP53": Problem(
        lambda x: (4 + x[0] * x[0]) * (x[1] - 1) / 20 - np.sin(2.5 * x[0]),
        [st.norm(1.5), st.norm(2.5)],
        2,
        3.1320486e-2,
    ),
    "RP54": Problem(lambda x: -total(x), [st.expon()] * 20, -8.951, 9.9060307e-4),
    "RP55": Problem(_rp55, [st.uniform(-1, 2)] * 2, 0, 0.56001443),
    "RP63": Problem(lambda x: x[0] - 0.1 * total(x[1:] ** 2), normals(100), -4.5, 3.7694361e-4),
    "RP107": Problem(total, normals(10), 5 * math.sqrt(10), 2.8665157e-7),
    "RP110": Problem(_rp110, normals(2), 0, 3.1957884e-5),
    "RP111": Problem(lambda x: abs(x[0] * x[1]), normals(2), 12.5, 8.0350860e-7),
    "four branches": Problem(_four_branches, normals(2), 0, 2.2227951e-3),
}


def tail_of_sum(one: Any, count: int, level: float, cells: int = 2**14) -> float:
    """P(sum > level) for positive terms, by convolution on a grid and Richardson's extrapolation.

    Tails are added up directly, so nothing is lost by subtracting from 1.
    """

    def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + np.convolve(-np.diff(first, prepend=1), second)[: len(first)]

    def on_grid(cells: int) -> float:
        single = tail = one.sf((np.arange(cells) + 0.5) * level / (cells - 0.5))
        for digit in f"{count:b}"[1:]:
            tail = added(tail, tail)
            tail = added(tail, single) if digit == "1" else tail
        return tail[-1]

    # BLAS threads would spin against any other work, for each of many short products.
    with threadpool_limits(1):
        return (4 * on_grid(cells) - on_grid(cells // 2)) / 3


def _either(*probabilities: float) -> float:
    return -math.expm1(sum(math.log1p(-p) for p in probabilities))


def _over_a_normal(conditional: Callable[[float], float]) -> float:
    found, _ = integrate.quad(
        lambda z: st.norm.pdf(z) * conditional(z),
        -15,
        15,
        points=range(-14, 15),
        epsabs=0,
        limit=500,
    )
    return found


def _ambush(x: Any) -> Any:
    """The slope leads to x[1] > 7, and nearly all of the probability is in x[0] > 5.5."""
    return np.where(x[0] > 5.5, 1.0, x[1] - 7)


@functools.cache
def harder() -> dict[str, Problem]:
    tail = st.norm.sf
    slopes = np.cos(np.arange(1000.0)) * np.linspace(0.2, 1, 1000)
    slopes /= np.linalg.norm(slopes)
    turn = np.linalg.qr(np.sin(np.arange(1.0, 201).reshape(50, 4) ** 2))[0].T
    return {
        "12 sigma": Problem(total, normals(1), 12, tail(12)),
        "12 sigma in 10-d": Problem(total, normals(10), 12 * math.sqrt(10), tail(12)),
        "both tails": Problem(lambda x: abs(total(x)), normals(10), 6 * math.sqrt(10), 2 * tail(6)),
        "10 lognormals": Problem(
            total, [st.lognorm(1)] * 10, 500, tail_of_sum(st.lognorm(1), 10, 500)
        ),
        "10 Paretos": Problem(
            total, [st.pareto(3)] * 10, 1000, tail_of_sum(st.pareto(3), 10, 1000)
        ),
        "200 exponentials": Problem(total, [st.expon()] * 200, 400, special.gammaincc(200, 400)),
        "binomial": Problem(total, [st.binom(1000, 0.01)], 40, st.binom.sf(40, 1000, 0.01)),
        "count of 50": Problem(total, [st.bernoulli(0.1)] * 50, 20, st.binom.sf(20, 50, 0.1)),
        "1,000-d plane": Problem(lambda x: slopes @ x, normals(1000), 5, tail(5)),
        "ambush": Problem(_ambush, normals(2), 0, _either(tail(5.5), tail(7))),
        "ambush in 50-d": Problem(_ambush, normals(50), 0, _either(tail(5.5), tail(7))),
        "boolean": Problem(lambda x: total(x) > 12, normals(4), 0.5, tail(6)),
        "sphere": Problem(lambda x: total(x * x), normals(10), 80, st.chi2.sf(80, 10)),
        "small ball": Problem(
            lambda x: -total((x - 1) ** 2), normals(5), -1e-4, st.ncx2.cdf(1e-4, 5, 5)
        ),
        "thin slab": Problem(
            lambda x: -abs(total(x) - 6), normals(4), -2e-6, 2e-6 * st.norm.pdf(3)
        ),
        "largest of 30": Problem(lambda x: x.max(axis=0), normals(30), 6, _either(*[tail(6)] * 30)),
        "smallest of 8": Problem(lambda x: x.min(axis=0), normals(8), 2.5, tail(2.5) ** 8),
        "8 turned faces": Problem(
            lambda x: abs(turn @ x).max(axis=0), normals(50), 5.5, _either(*[2 * tail(5.5)] * 4)
        ),
        "concave": Problem(
            lambda x: x[0] + 0.3 * x[1] ** 2,
            normals(2),
            8,
            _over_a_normal(lambda z: tail(8 - 0.3 * z * z)),
        ),
        "waves": Problem(
            lambda x: x[0] + 2 * np.sin(4 * x[1]),
            normals(2),
            7,
            _over_a_normal(lambda z: tail(7 - 2 * math.sin(4 * z))),
        ),
        "100 Paretos": Problem(
            total, [st.pareto(3)] * 100, 3000, tail_of_sum(st.pareto(3), 100, 3000)
        ),
        "corner of a cube": Problem(total, [st.uniform()] * 6, 5.99, 0.01**6 / 720),
        "8 gammas": Problem(total, [st.gamma(0.5)] * 8, 50, special.gammaincc(4, 50)),
    }


def grid_links(side: int) -> list[tuple[int, int]]:
    """Return the links of a square grid whose nodes are numbered by rows."""
    across = [(node, node + 1) for node in range(side * side) if (node + 1) % side]
    return across + [(node, node + side) for node in range(side * (side - 1))]


def are_cut_apart(side: int, first: int, second: int) -> Callable[[Any], Any]:
    """Return whether two nodes of a grid are cut apart, as a function of which links fail."""
    links, nodes = grid_links(side), side * side

    def f(has_failed: Any) -> Any:
        is_reached, count, earlier = np.zeros(nodes), 1.0, 0.0
        is_reached[first] = 1
        while count > earlier:
            for link, (a, b) in enumerate(links):
                joined = np.maximum(is_reached[a], is_reached[b]) * (1 - has_failed[link])
                is_reached[a] = np.maximum(is_reached[a], joined)
                is_reached[b] = np.maximum(is_reached[b], joined)
            count, earlier = is_reached.sum(), count
        return is_reached[second] == 0

    return f


def _tail_of_weighted_count(weights: np.ndarray, chances: np.ndarray, level: int) -> float:
    masses = np.ones(1)
    for weight, chance in zip(weights, chances, strict=True):
        masses = (1 - chance) * np.pad(masses, (0, weight)) + chance * np.pad(masses, (weight, 0))
    return masses[level + 1 :].sum()


def _chance_of_a_run(count: int, length: int, chance: float) -> float:
    """Return the probability that so many neighbours in a row all fail."""
    steps = np.eye(length + 1, k=1) * chance
    steps[:length, 0], steps[length, length] = 1 - chance, 1
    return np.linalg.matrix_power(steps, count)[0, length]


@functools.cache
def discrete() -> dict[str, Problem]:
    """These functions take one point at a time."""
    rare, tail = st.bernoulli(0.001), st.binom.sf
    weights, chances = 1 + np.arange(60) % 7, np.geomspace(1e-4, 1e-2, 60)
    return {
        "7 of 100": Problem(np.sum, [rare] * 100, 6.5, tail(6, 100, 0.001)),
        # Four cuts of four links each make up all but 0.5% of it.
        "5 x 5 grid": Problem(are_cut_apart(5, 6, 18), [rare] * 40, 0.5, 4.020056e-12),
        "12 of 1,000": Problem(np.sum, [rare] * 1000, 11.5, tail(11, 1000, 0.001)),
        "3 of 20, in any of 5": Problem(
            lambda x: np.any(x.reshape(5, 20).sum(axis=1) >= 3),
            [st.bernoulli(1e-4)] * 100,
            0.5,
            _either(*[tail(2, 20, 1e-4)] * 5),
        ),
        "3 neighbours of 100": Problem(
            lambda x: np.max(x[2:] * x[1:-1] * x[:-2]),
            [rare] * 100,
            0.5,
            _chance_of_a_run(100, 3, 0.001),
        ),
        "lost capacity": Problem(
            lambda x: weights @ x,
            [*map(st.bernoulli, chances)],
            30.5,
            _tail_of_weighted_count(weights, chances, 30),
        ),
        "30 rare Poissons": Problem(np.sum, [st.poisson(0.01)] * 30, 8.5, st.poisson.sf(8, 0.3)),
    }


def oscillator(steps: int = 1500, dt: float = 0.01) -> Callable[[Any], Any]:
    """Return the largest displacement of a damped linear oscillator, under a load at each step."""
    frequency, damping, force = 2 * math.pi, 0.05, math.sqrt(2 * math.pi / dt)

    def f(loads: Any) -> Any:
        x, v, peak = 0.0, 0.0, 0.0
        for step in range(steps):
            v += dt * (force * loads[step] - 2 * damping * frequency * v - frequency**2 * x)
            x += dt * v
            peak = max(peak, abs(x))
        return peak

    return f


def field_factor(size: int = 1000, length: float = 0.2) -> np.ndarray:
    """Return the Cholesky factor of a field on the unit interval, with exponential correlation."""
    places = np.linspace(0, 1, size)
    return np.linalg.cholesky(np.exp(-abs(places[:, None] - places) / length))


def oscillator_rows(steps: int = 1500, dt: float = 0.01) -> np.ndarray:
    """Return the matrix that takes the loads of `oscillator` to its displacement at each step."""
    x, v, response = 0.0, math.sqrt(2 * math.pi * dt), []
    for _ in range(steps):
        response.append(x := x + dt * v)
        v -= dt * (0.2 * math.pi * v + 4 * math.pi**2 * x)
    gaps = np.subtract.outer(np.arange(steps), np.arange(steps))
    return np.where(gaps >= 0, np.array(response)[gaps], 0)


def tail_of_largest(rows: np.ndarray, level: float, draws: int = 20_000) -> tuple[float, float]:
    """Return P(max(rows @ z) > level) for standard normal z, and its standard error.

    Au and Beck (2001), "First excursion probabilities for linear systems by very efficient
    importance sampling".
    """
    rng, spreads = np.random.default_rng(0), np.linalg.norm(rows, axis=1)
    chances = st.norm.sf(level / spreads)
    chosen = rng.choice(len(rows), draws, p=chances / chances.sum())
    z, units = rng.normal(size=(draws, rows.shape[1])), rows[chosen] / spreads[chosen, None]
    depths = st.norm.isf(rng.random(draws) * chances[chosen])
    z += (depths - np.sum(z * units, axis=1))[:, None] * units
    terms = chances.sum() / np.sum(z @ rows.T > level, axis=1)
    return terms.mean(), st.sem(terms)
