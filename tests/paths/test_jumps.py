"""Processes with jumps, and two barriers at once, are exact however long the steps are."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import optimize

import gpusim as gs
from gpusim.paths import jumps
from gpusim.processes import GBM, Brownian, CompoundPoisson, Merton, PoissonProcess

from ..support import assert_within_error

MERTON = Merton(100, 0.05, 0.2, 1.5, -0.1, 0.15)
INSURER = CompoundPoisson(1, st.expon(), drift=-2)


def paths_of(process, times, count=20_000, **options):
    return gs.sample(process.at(times), count, seed=1, **{"backend": "numpy"} | options)


def mertons_call(strike):
    """This is Merton's series, without discounting."""
    k = np.arange(60)
    centres = math.log(100) + 0.05 - 0.02 - 1.5 * math.expm1(-0.1 + 0.15**2 / 2) - 0.1 * k
    spreads = np.sqrt(0.04 + k * 0.15**2)
    d = (centres - math.log(strike)) / spreads
    calls = np.exp(centres + spreads**2 / 2) * st.norm.cdf(d + spreads) - strike * st.norm.cdf(d)
    return st.poisson.pmf(k, 1.5) @ calls


@pytest.mark.parametrize("scored", [2, 256], ids=["mostly from a seed", "from the noise"])
def test_counts_are_poisson_and_independent(scored, dtype, monkeypatch):
    monkeypatch.setattr(jumps, "_MOST_SCORED", scored)
    counts = np.diff(paths_of(PoissonProcess(4, x0=3), [0, 0.05, 0.5, 3], dtype=dtype), axis=1)
    for own, mean in zip(counts.T, [0.2, 1.8, 10], strict=True):
        wanted = st.poisson(mean).rvs(len(own), np.random.default_rng(1))
        assert st.ks_2samp(own, wanted).pvalue > 1e-4
        assert abs(own.mean() - mean) < 4 * math.sqrt(mean / len(own))
    assert np.abs(np.corrcoef(counts.T) - np.eye(3)).max() < 4 / math.sqrt(len(counts))


def test_every_back_end_draws_the_same_jumps(backend):
    found, wanted = (
        paths_of(MERTON.with_minimum(), [0.5, 2], 50, backend=b) for b in (backend, "numpy")
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-9)


def test_a_compound_process_has_its_cumulants():
    process = CompoundPoisson(3, st.gamma(2), x0=1, drift=-4, volatility=2)
    found = gs.path_expectation(lambda x: (x[-1] - 5) ** np.arange(1, 4), process, [0.1, 2], seed=1)
    assert_within_error(found, np.array([0, 8 + 6 * 6, 6 * 24]), at_most=np.array([0.01, 0.1, 2]))


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([1], {}),
        pytest.param(np.linspace(0, 1, 51), {"n": 200_000}, marks=pytest.mark.long),
        pytest.param([0.5, 1], {"method": "sobol"}, marks=pytest.mark.long),
        pytest.param([0.5, 1], {"method": "antithetic"}, marks=pytest.mark.long),
        pytest.param([0.5, 1], {"drift_change": 0.5}, marks=pytest.mark.long),
    ],
)
def test_mertons_call(times, options):
    found = gs.path_expectation(
        lambda s: np.maximum(s[-1] - 110, 0), MERTON, times, seed=1, **options
    )
    assert_within_error(found, mertons_call(110), at_most=0.05)


@pytest.mark.long
def test_a_continuous_average_of_a_process_with_jumps():
    times = np.linspace(0, 1, 5)
    found = gs.path_expectation(np.mean, MERTON, times, continuous=True, rtol=1e-3, seed=1)
    assert_within_error(found, 100 * math.expm1(0.05) / 0.05, at_most=0.11)


@pytest.mark.long
@pytest.mark.parametrize("times", [[60], np.linspace(0, 60, 13)], ids=["one step", "twelve"])
def test_ruin_between_the_times_is_seen(times):
    """By Lundberg's formula, ruin has the chance exp(-u / 2) / 2, and comes after u / 2 + 1."""
    process = INSURER.with_maximum().with_crossing(above=3).with_passage_time(above=3)
    with np.errstate(invalid="ignore"):
        _, top, chance, time = gs.sample(process.at(times, warn_of_bias=False), 100_000, seed=1)[
            :, -1
        ].T
    np.testing.assert_array_equal(top > 3, chance == 1)
    np.testing.assert_array_equal(top > 3, np.isfinite(time))
    assert abs(chance.mean() - math.exp(-1.5) / 2) < 4 * st.sem(chance)
    assert abs(time[top > 3].mean() - 2.5) < 4 * st.sem(time[top > 3])


@pytest.mark.long
def test_a_barrier_on_a_diffusion_that_jumps_away_from_it():
    """With no jumps upwards, the top is exponential, at the rate where the exponent is zero."""
    process = CompoundPoisson(2, st.uniform(-1, 1), drift=0.2, volatility=1)
    rate = optimize.brentq(lambda r: 0.2 * r + r * r / 2 + 2 * (-math.expm1(-r) / r - 1), 0.1, 9)
    options = {"n": 200_000, "seed": 1}
    found = gs.path_expectation(lambda x: x[-1, 1], process.with_maximum(), [5, 40], **options)
    assert_within_error(found, 1 / rate, at_most=0.003)
    found = gs.path_expectation(lambda x: x[-1, 1], process.with_crossing(above=2), [40], **options)
    assert_within_error(found, math.exp(-2 * rate), at_most=0.001)


@pytest.mark.long
def test_the_tail_of_a_compound_process():
    k, process = np.arange(1, 200), CompoundPoisson(3, st.expon())
    found = gs.tail_probability(lambda x: x[-1], process.at([1]), above=30, rtol=0.05, seed=1)
    assert_within_error(
        found, st.poisson.pmf(k, 3) @ st.gamma.sf(30, k), at_most=0.06 * found.value
    )


def stays_between(low, high, drift, time):
    """Return the chance for a Brownian motion from 0, by the heat equation's eigenfunctions."""
    width = high - low
    waves = np.arange(1, 2000) * math.pi / width
    weights = waves * (1 - np.cos(waves * width) * math.exp(drift * width)) / (waves**2 + drift**2)
    decays = np.exp(drift * low - (waves**2 + drift**2) * time / 2)
    return 2 / width * np.sum(np.sin(-waves * low) * weights * decays)


def reaches(level, drift, time):
    ahead, behind = (st.norm.sf(level, sign * drift * time, math.sqrt(time)) for sign in (1, -1))
    return ahead + math.exp(2 * drift * level) * behind


CORRIDORS = [
    (-1, 1, 0, [1]),
    (-0.3, 2, 0.7, [0.2, 0.9, 2]),
    (-0.4, 0.5, -0.2, [0.1, 1]),
    (-0.1, 0.1, 0, [1]),
]


@pytest.mark.parametrize(("low", "high", "drift", "times"), CORRIDORS)
def test_either_of_two_barriers(low, high, drift, times):
    process = Brownian(0, drift).with_crossing(above=high, below=low)
    stays = 1 - paths_of(process, times, 100_000)[..., 1]
    exact = [stays_between(low, high, drift, time) for time in times]
    assert np.all(np.abs(stays.mean(axis=0) - exact) <= 4 * st.sem(stays) + 1e-15)


@pytest.mark.parametrize(("low", "high", "drift", "times"), CORRIDORS[:3])
def test_a_column_for_each_barrier_is_right_alone_and_together(low, high, drift, times):
    prices = GBM(100, 0.2 * drift + 0.02, 0.2)
    upper, lower = (100 * math.exp(0.2 * each) for each in (high, low))
    paths = paths_of(prices.with_crossing(below=lower).with_crossing(above=upper), times, 100_000)
    down, up = paths[:, -1, 1:].T
    assert 0 <= paths[..., 1:].min() <= paths[..., 1:].max() <= 1
    for found, exact in (
        ((1 - up) * (1 - down), stays_between(low, high, drift, times[-1])),
        (up, reaches(high, drift, times[-1])),
        (down, reaches(-low, -drift, times[-1])),
    ):
        assert abs(found.mean() - exact) < 4 * st.sem(found)


def test_touching_neither_of_two_barriers_in_one_step(dtype):
    process = Brownian().with_crossing(above=1).with_crossing(below=-1)
    found = gs.path_expectation(lambda p: np.prod(1 - p[-1, 1:]), process, [1], seed=1, dtype=dtype)
    assert_within_error(found, 0.37078, at_most=0.0005)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: PoissonProcess(-1), "rate must not be negative"),
        (lambda: CompoundPoisson(1, [st.norm(), st.norm()]), "one number"),
        (lambda: Merton(0, 0, 0.2, 1, 0, 0.1), "x0 must be positive"),
        (lambda: Merton(1, 0, 0.2, 1, 0, -0.1), "jump_volatility must not be negative"),
        (lambda: PoissonProcess(1e9).at([1]), "take shorter steps"),
        (lambda: Brownian().with_crossing(above=-1, below=1), "below must be less than above"),
        (lambda: Brownian().with_passage_time(above=1, below=-1), "only with_crossing takes both"),
    ],
)
def test_bad_parameters(make, text):
    with pytest.raises(ValueError, match=text):
        make()
