import math

import numpy as np
import pytest
from scipy import stats

import gpusim as gs
from gpusim.paths.gaussian import GBM, Brownian, OrnsteinUhlenbeck
from gpusim.paths.sde import SDE
from gpusim.paths.square_root import Heston

from ..by_numba import opaque
from ..support import assert_within_error, codes_of, warns
from .references import (
    ASIAN_CALLS,
    HESTON_CALLS,
    assert_within_error_of_bias,
    geometric_asian,
    lognormal_call,
)

STOCK, TIMES = GBM(100, 0.05, 0.3), np.arange(1, 25) / 24
GEOMETRIC = geometric_asian(100, 0.05, 0.3, TIMES, 105)


def geometric(s):
    return np.maximum(np.exp(np.log(s).mean()) - 105, 0)


def arithmetic(s):
    return np.maximum(s.mean() - 105, 0)


def call(s):
    return np.maximum(s[-1] - 105, 0)


def test_black_scholes_and_the_geometric_asian(dtype):
    european = gs.path_expectation(call, STOCK, [1], seed=1, dtype=dtype)
    assert_within_error(european, geometric_asian(100, 0.05, 0.3, [1], 105), at_most=0.03)
    asian = gs.path_expectation(geometric, STOCK, TIMES, seed=1, dtype=dtype)
    assert_within_error(asian, GEOMETRIC, at_most=0.011)
    assert (asian.n, asian.bias.value, asian.bias.stderr, asian.gain) == (10**6, 0, 0, 1)


@pytest.mark.long
@pytest.mark.may_warn("compiled_by_numba")
def test_it_averages_the_paths_that_simulate_gives():
    paths = gs.simulate(STOCK, TIMES, 3000, seed=2)
    for payoff in (arithmetic, np.std, lambda s: math.log(opaque(s[2])) + s.sum()):
        found = gs.path_expectation(payoff, STOCK, TIMES, n=3000, seed=2)
        assert found.value == pytest.approx(np.mean([payoff(path) for path in paths]), rel=1e-12)
    assert found.route == "numba"


def test_args_batches_and_a_tolerance():
    def calls(s, strikes):
        return np.maximum(s[:, -1, None] - strikes, 0)

    strikes = np.array([90.0, 130.0])
    found = gs.path_expectation(
        calls, STOCK, TIMES, args=(strikes,), vectorized=True, rtol=0.005, seed=1
    )
    assert_within_error(found, geometric_asian(100, 0.05, 0.3, [1], strikes))
    assert 0.003 < (found.stderr / found.value).max() <= 0.005


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "least_gain"),
    [
        ({"method": "antithetic"}, 1.2),
        ({"method": "antithetic", "construction": "bridge"}, 1.2),
        ({"method": "stratified"}, 2),
        ({"method": "sobol"}, 200),
        ({"method": "sobol", "construction": "pca"}, 1000),
        ({"method": ["sobol", "antithetic"]}, 100),
        ({"controls": [(np.mean, 100 * np.exp(0.05 * TIMES).mean())]}, 3),
    ],
)
def test_variance_reduction_keeps_the_answer(options, least_gain):
    found = gs.path_expectation(geometric, STOCK, TIMES, n=2**16, seed=1, **options)
    assert_within_error(found, GEOMETRIC, at_most=0.04 / np.sqrt(least_gain) * 1.1)
    assert found.gain > least_gain


def test_the_bridge_is_what_makes_sobol_pay():
    times = np.arange(1, 65) / 64
    bridge, increments = (
        gs.path_expectation(
            arithmetic, STOCK, times, n=2**15, method="sobol", construction=each, seed=1
        )
        for each in ("auto", "increments")
    )
    assert bridge.gain > 5 * increments.gain


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
def test_a_change_of_drift_prices_a_call_far_out_of_the_money(method, dtype):
    exact = geometric_asian(100, 0.05, 0.3, [1], 500)
    options = {"drift_change": 5.6, "method": method, "n": 2**16, "seed": 1, "dtype": dtype}
    found = gs.path_expectation(lambda s: np.maximum(s[-1] - 500, 0), STOCK, TIMES, **options)
    assert_within_error(found, exact, at_most=0.01 * exact)


def test_a_change_of_drift_moves_each_correlated_motion_by_its_own_amount():
    """Only then does this ratio cancel the payoff, which leaves no variance."""
    correlation, rates = np.array([[1, 0.6], [0.6, 1]]), np.array([1.0, -2.0])
    slopes = np.linalg.solve(correlation, rates)
    with warns("no_variation", "rounding"):
        found = gs.path_expectation(
            lambda w: np.exp(slopes @ w[-1]),
            Brownian(correlation=correlation),
            [0.4, 1],
            drift_change=rates,
            n=1000,
            seed=1,
        )
    assert found.value == pytest.approx(np.exp(slopes @ rates / 2), rel=1e-12)


def test_controls_are_weighted_too():
    found = gs.path_expectation(
        geometric,
        STOCK,
        TIMES,
        drift_change=lambda x, t: 1 - t,
        controls=[(call, geometric_asian(100, 0.05, 0.3, [1], 105))],
        n=10**5,
        seed=1,
    )
    assert_within_error(found, GEOMETRIC, at_most=0.02)


def test_a_change_of_drift_that_goes_too_far_gets_a_warning():
    with warns("dominated_variance", "heavy_tails", "few_tail_samples"):
        gs.path_expectation(call, STOCK, [1], drift_change=7, n=10**5, seed=1)


@pytest.mark.long
def test_paths_are_inputs_to_the_other_estimators():
    paths = STOCK.at(TIMES)
    spread = 0.3 * np.sqrt(np.minimum.outer(TIMES, TIMES).mean())
    law = stats.norm(np.log(100) + 0.005 * TIMES.mean(), spread)

    def mean_log(s):
        return np.log(s).mean()

    assert_within_error(gs.expectation(geometric, paths, seed=1), GEOMETRIC, at_most=0.011)
    tail = gs.tail_probability(mean_log, paths, below=law.ppf(1e-12), rtol=0.02, seed=1)
    assert_within_error(tail, 1e-12, at_most=3e-14)
    assert_within_error(gs.quantile(mean_log, paths, 0.999, seed=1), law.ppf(0.999), at_most=0.06)


@pytest.mark.parametrize(("spot", "rate", "volatility", "years", "price"), ASIAN_CALLS)
def test_continuous_asian_calls_differ_by_the_stated_bias(spot, rate, volatility, years, price):
    found = gs.path_expectation(
        lambda s, discount: discount * np.maximum(s.mean() - 2, 0),
        GBM(spot, rate, volatility),
        np.arange(1, 17) * years / 16,
        args=(np.exp(-rate * years),),
        method="sobol",
        n=2**16,
        continuous=True,
        bias=True,
        seed=1,
    )
    assert_within_error_of_bias(found, price, at_most=0.2 * abs(found.value - price))


@pytest.mark.long
@pytest.mark.parametrize(("years", "rate", "dividend", "variance", "price"), HESTON_CALLS)
def test_heston_calls(years, rate, dividend, variance, price):
    found = gs.path_expectation(
        lambda s, discount: discount * np.maximum(s[-1] - 100, 0),
        Heston(100, rate - dividend, *variance),
        [years],
        args=(np.exp(-rate * years),),
        substeps=40,
        n=200_000,
        bias=True,
        seed=1,
    )
    assert_within_error_of_bias(found, price, at_most=0.01 * price)
    assert found.value == pytest.approx(price, rel=0.012)


EULER = SDE(lambda x, t: x, lambda x, t: 0.2 * x, 1)


def test_eulers_bias_is_measured_and_warned_of_and_kept_out_of_the_error():
    options = {"substeps": 16, "n": 10**5, "seed": 1}
    with warns("time_step_bias"):
        found = gs.path_expectation(lambda x: x[-1], EULER, [0, 1], **options)
    stepped = (1 + 1 / 16) ** 16
    assert_within_error(found, stepped, at_most=0.002)
    assert_within_error(found.bias, stepped - np.e, at_most=0.005)
    assert "time-step bias -0.0" in str(found)
    unmeasured = gs.path_expectation(lambda x: x[-1], EULER, [0, 1], bias=False, **options)
    assert (unmeasured.value, unmeasured.stderr, unmeasured.bias) == (
        found.value,
        found.stderr,
        None,
    )


def test_the_slow_bias_of_a_maximum_on_a_grid_is_not_understated():
    """Spitzer's identity gives the mean of a random walk's maximum."""
    found = gs.path_expectation(
        np.max, Brownian(), np.linspace(0, 1, 33), continuous=True, bias=True, n=10**5, seed=1
    )
    on_grid = np.sum(1 / np.sqrt(2 * np.pi * 32 * np.arange(1, 33)))
    assert_within_error(found, on_grid, at_most=0.002)
    assert_within_error(found.bias, on_grid - np.sqrt(2 / np.pi), at_most=0.02)


def test_a_payoff_with_no_limit_gets_a_warning():
    with warns("bias_not_shrinking"):
        gs.path_expectation(np.sum, STOCK, [0.5, 1], continuous=True, bias=True, n=999, seed=1)


def test_a_payoff_that_is_tied_to_its_grid_cannot_be_continuous():
    with pytest.raises(ValueError, match="also given paths on finer grids"):
        gs.path_expectation(lambda s: s @ TIMES, STOCK, TIMES, continuous=True)


def assert_meets(found, exact, tolerance):
    assert np.all(np.hypot(found.stderr, found.bias.value) <= tolerance)
    assert_within_error_of_bias(found, exact, at_most=tolerance)
    assert found.n == sum(level.n for level in found.levels)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "decay"), [("euler", 2), ("milstein", 4)])
def test_multilevel_meets_its_target_with_the_variances_of_its_scheme(scheme, decay):
    process = SDE(lambda x, t: 0.5 * x, lambda x, t: 0.4 * x, 100, scheme=scheme)
    found = gs.path_expectation(call, process, [1], method="multilevel", rtol=1e-3, seed=1)
    assert_meets(found, lognormal_call(np.log(100) + 0.42, 0.16, 105), 1e-3 * found.value)
    before, last = found.levels[-2:]
    assert before.variance / last.variance == pytest.approx(decay, rel=0.25)
    assert last.steps >= 128
    assert last.n < found.levels[0].n / 30
    assert found.gain > 10


@pytest.mark.long
def test_multilevel_finds_the_continuous_asian(dtype):
    found = gs.path_expectation(
        lambda s: np.exp(-0.05) * np.maximum(s.mean() - 2, 0),
        GBM(2, 0.05, 0.5),
        [0, 0.5, 1],
        continuous=True,
        method="multilevel",
        atol=1e-3,
        seed=1,
        dtype=dtype,
    )
    assert_meets(found, ASIAN_CALLS[4][-1], 1e-3)


@pytest.mark.long
def test_multilevel_takes_an_array_and_a_change_of_drift():
    process, exact = SDE(lambda x, t: -x, lambda x, t: 1, 0), OrnsteinUhlenbeck(0, 1, 0, 1)
    levels = np.array([2.0, 2.5])
    truth = stats.norm.sf(levels, scale=np.sqrt(-np.expm1(-2) / 2))
    options = {"method": "multilevel", "rtol": 0.02, "drift_change": 3.2, "seed": 1}
    for each in (process, exact):
        found = gs.path_expectation(lambda x: x[-1] > levels, each, [1], substeps=8, **options)
        assert np.all(abs(found.value - truth) < 4 * 0.02 * truth)
    assert len(found.levels) == 1


def test_multilevel_says_when_its_budget_is_too_small():
    with pytest.warns(gs.MonteCarloWarning) as caught:
        found = gs.path_expectation(
            lambda x: x[-1], EULER, [1], method="multilevel", atol=1e-5, n=50_000, seed=1
        )
    assert found.n <= 50_000
    assert codes_of(caught)[:2] == ["tolerance_not_met"] * 2
    assert "bias" in str(caught[1].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mlmc"}, "'plain', 'multilevel'"),
        ({"method": "multilevel"}, "give rtol or atol"),
        ({"method": ["multilevel", "sobol"], "rtol": 0.1}, "cannot be combined"),
        ({"method": "multilevel", "controls": (call, 1), "rtol": 0.1}, "cannot be combined"),
        ({"method": "multilevel", "bias": False, "rtol": 0.1}, "must estimate the bias"),
        ({"continuous": True, "substeps": 2}, "more times in place of substeps"),
        ({"drift_change": TIMES}, "drift_change must give one number"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        gs.path_expectation(call, STOCK, TIMES, **options)


def test_a_multilevel_interval_is_for_the_limit():
    """With no noise, the bias is all of the error."""
    process = SDE(lambda x, t: x, lambda x, t: 1e-6, 1.0)
    found = gs.path_expectation(
        lambda x: x[-1], process, [1], method="multilevel", atol=0.05, seed=1
    )
    low, high = found.ci()
    assert low < found.value < np.e - 100 * found.stderr < np.e < high < np.e + 0.05
