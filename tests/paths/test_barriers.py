"""What happens between the steps."""

import numpy as np
import pytest
from scipy import stats

import gpusim as gs
from gpusim.paths.gaussian import GBM, Brownian
from gpusim.paths.sde import SDE
from gpusim.paths.square_root import Heston

from ..support import assert_within_error
from .references import (
    assert_within_error_of_bias,
    geometric_asian,
    passage_probability,
)

TIMES = np.array([0.3, 1.0, 2.5])
SIX_SIGMA = 2 * stats.norm.sf(6)


@pytest.mark.long
@pytest.mark.parametrize("steps", [1, 16])
def test_the_maximum_of_brownian_motion_passes_six(steps):
    paths = Brownian().with_maximum().at(np.arange(1, steps + 1) / steps)
    found = gs.tail_probability(lambda path: path[-1, 1], paths, above=6, rtol=0.004, seed=1)
    assert found.value == pytest.approx(1.973e-9, rel=0.02)
    assert_within_error(found, SIX_SIGMA, at_most=0.004 * 1.02 * SIX_SIGMA)


def test_a_drift_that_stops_at_the_barrier_finds_the_same_probability():
    found = gs.path_expectation(
        lambda path: path[-1, 1],
        Brownian().with_crossing(above=6),
        np.linspace(0, 1, 33),
        drift_change=lambda x, t: 6.0 if x[1] < 1 else 0.0,
        rtol=0.004,
        seed=1,
    )
    assert_within_error(found, SIX_SIGMA, at_most=0.004 * 1.02 * SIX_SIGMA)
    assert found.n < 10**6


@pytest.mark.long
@pytest.mark.parametrize("side", ["above", "below"])
def test_each_monitor_gives_the_chance_of_a_crossing_on_a_coarse_grid(side, dtype):
    sign, process = (
        (1 if side == "above" else -1),
        GBM([1, 5], [0, 0.3], [0.1, 0.4], correlation=0.7),
    )
    level, options = 5 * np.exp(sign * 0.5), {"n": 200_000, "seed": 1, "dtype": dtype}
    exact = passage_probability(0.5, sign * (0.3 - 0.08), 0.4, TIMES)
    extreme = (process.with_maximum if sign > 0 else process.with_minimum)(component=1)
    for watched, payoff in [
        (extreme, lambda path: sign * path[:, 2] > sign * level),
        (process.with_crossing(**{side: level}, component=1), lambda path: path[:, 2]),
        (process.with_passage_time(**{side: level}, component=1), lambda p: p[:, 2] < np.inf),
    ]:
        found = gs.path_expectation(payoff, watched, TIMES, **options)
        assert_within_error(found, exact, at_most=0.0012)
        assert not found.bias.stderr.any()


@pytest.mark.parametrize("substeps", [1, 20])
def test_passage_times_are_inverse_gaussian_however_long_the_steps(substeps):
    process = Brownian(1, 0.8, 1.5).with_passage_time(above=3)
    times = gs.simulate(process, [0, 1, 400], 50_000, substeps=substeps, seed=1)[..., 1]
    shape = (2 / 1.5) ** 2
    assert stats.kstest(times[:, 2], stats.invgauss(2.5 / shape, scale=shape).cdf).pvalue > 1e-4
    assert np.isinf(times[:, 0]).all()
    np.testing.assert_array_equal(times[:, 1], np.where(times[:, 2] <= 1, times[:, 2], np.inf))


def test_a_path_that_starts_beyond_its_barrier_or_has_no_noise():
    process = Brownian(2).with_crossing(above=2).with_passage_time(above=1)
    assert (gs.simulate(process, [0, 1], 50, seed=1)[..., 1:] == [1, 0]).all()
    line = Brownian(0, 2, 0).with_passage_time(above=1).with_maximum()
    np.testing.assert_allclose(gs.simulate(line, [3], 4, seed=1)[:, 0], [[6, 0.5, 6]] * 4)


def knocked_out_call(path):
    price, crossed = path[-1]
    return (1 - crossed) * np.maximum(price - 100, 0)


def down_and_out_price():
    """By reflection in the barrier at 90, for rate 0.05 and volatility 0.3."""
    direct, mirrored = (geometric_asian(spot, 0.05, 0.3, [1], 100) for spot in (100, 81))
    return direct - 0.9 ** (2 * 0.05 / 0.09 - 1) * mirrored


def test_a_knock_out_call_is_exact_in_one_step():
    process = GBM(100, 0.05, 0.3).with_crossing(below=90)
    found = gs.path_expectation(knocked_out_call, process, [1], method="sobol", n=2**16, seed=1)
    assert_within_error(found, down_and_out_price(), at_most=0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    "process",
    [
        SDE(lambda x, t: 0.05 * x, lambda x, t: 0.3 * x, 100),
        SDE(lambda x, t: 0.05 * x, lambda x, t: x * np.full(2, 0.3 / 3**0.5), 100, correlation=0.5),
        Heston(100, 0.05, 0.09, 1, 0.09, 1e-4, 0),
    ],
)
def test_other_schemes_get_the_correction_too(process):
    """Without it, 32 steps are 1.4 too high."""
    watched = process.with_crossing(below=90)
    found = gs.path_expectation(
        knocked_out_call, watched, [1], substeps=32, n=200_000, bias=True, seed=1
    )
    assert_within_error_of_bias(found, down_and_out_price(), at_most=0.07)
    assert abs(found.bias.value) < 0.1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_path_that_starts_on_its_barrier_has_reached_it(dtype):
    for x0 in (0.7, 1.1):
        process = GBM(x0, 0.05, 0.3).with_crossing(below=x0).with_passage_time(above=x0)
        paths = gs.simulate(process, [0, 1], 4, seed=1, dtype=dtype)
        assert (paths[..., 1:] == [1, 0]).all()
