"""Quantiles, shortfalls and the planner."""

import math

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import gpusim as gs
from gpusim.tails.order_statistics import OrderStatisticBuffer

from ..support import assert_within_error, warns

NORMALS = [st.norm(0, 0.5)] * 4


def identity(x):
    return x


@pytest.mark.long
@pytest.mark.parametrize("inputs", [st.lognorm(1), st.poisson(30)], ids=["smooth", "ties"])
def test_plain_runs_give_the_order_statistics_of_sample(inputs, backend):
    levels, options = np.array([0.02, 0.5, 0.9]), {"n": 60_000, "seed": 1, "backend": backend}
    draws = np.sort(gs.sample(inputs, **options))
    found = gs.quantile(identity, inputs, levels, **options)
    np.testing.assert_array_equal(found.value, np.quantile(draws, levels, method="inverted_cdf"))
    first, last = st.binom.interval(0.9, len(draws), levels)
    np.testing.assert_array_equal(
        found.ci(0.9), [draws[first.astype(int) - 1], draws[last.astype(int)]]
    )
    shortfall = gs.expected_shortfall(identity, inputs, 0.9, **options)
    assert shortfall.value == pytest.approx(draws[54_000:].mean(), rel=1e-12)


@settings(max_examples=30)
@given(some.integers(0, 99), some.floats(0.001, 0.999), some.sampled_from([0, 1, 9]))
def test_a_window_loses_nothing_that_matters(seed, share, digits):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=20_000).round(digits), rng.uniform(0.5, 1.5, 20_000)
    window = OrderStatisticBuffer(share)
    for part in np.split(np.arange(20_000), [100, 1000, 5000]):
        window.add(len(values[part]), values[part], weights[part])
    order = np.argsort(-values)
    beyond = np.searchsorted(np.cumsum(weights[order]), share * 20_000, "right")
    quantile = values[order[min(beyond, 19_999)]]
    terms = weights * np.maximum(values - quantile, 0)
    assert window.quantile == quantile
    assert window.excess() == pytest.approx((terms.sum(), terms @ terms))
    assert len(window.values) < 4000


@pytest.mark.parametrize(
    ("q", "upper", "exact"),
    [
        (1e-9, False, st.norm.ppf(1e-9)),
        (0.9999, False, st.norm.ppf(0.9999)),
        (1e-30, True, st.norm.isf(1e-30)),
    ],
)
def test_extreme_quantiles(q, upper, exact):
    found = gs.quantile(np.sum, NORMALS, q, upper=upper, seed=1)
    assert_within_error(found, exact, at_most=0.001)
    assert (found.method, found.n) == ("importance", 10**6)
    low, high = found.ci()
    assert low < found.value < high
    assert high - low == pytest.approx(2 * 1.96 * found.stderr, rel=0.3)


def test_an_extreme_quantile_of_a_count_is_exact():
    count = st.binom(1000, 0.01)
    found = gs.quantile(identity, count, [1e-4, 1e-8], upper=True, n=3e5, seed=1)
    np.testing.assert_array_equal(found.value, count.isf([1e-4, 1e-8]))


@pytest.mark.parametrize("tail", [0.8, 0.01, 1e-8])
def test_shortfalls(tail, dtype):
    options = {"upper": True, "seed": 1, "dtype": dtype}
    found = gs.expected_shortfall(lambda x: 1e8 + np.sum(x), NORMALS, tail, **options)
    assert_within_error(found, 1e8 + st.norm.pdf(st.norm.isf(tail)) / tail, at_most=0.005)


def test_a_shortfall_with_a_heavy_tail_and_one_with_ties():
    found = gs.expected_shortfall(identity, st.pareto(1.5), 1e-8, upper=True, seed=1)
    assert_within_error(found, 3 * 1e-8 ** (-1 / 1.5), at_most=0.002 * found.value)
    # The worst 10% are 2% of twos and 8% of ones.
    found = gs.expected_shortfall(identity, gs.dist.Categorical([0.7, 0.28, 0.02]), 0.9, seed=1)
    assert_within_error(found, 1.2, at_most=0.002)


def test_a_shortfall_with_no_variance_gets_a_warning():
    with warns("dominated_variance", "heavy_tails", "few_tail_samples"):
        gs.expected_shortfall(identity, st.pareto(1.2), 0.99, seed=1)


@pytest.mark.long
@pytest.mark.parametrize("call", [gs.quantile, gs.expected_shortfall])
@pytest.mark.parametrize(("tail", "method"), [(0.05, "plain"), (1e-4, "importance")])
def test_errors_are_calibrated(call, tail, method):
    exact = -math.log(tail) + (call is gs.expected_shortfall)
    options = {"upper": True, "method": method, "n": 20_000}
    found = [call(identity, st.expon(), tail, seed=seed, **options) for seed in range(40)]
    scores = np.array([(each.value - exact) / each.stderr for each in found])
    assert abs(scores.mean()) < 4 / math.sqrt(40)
    assert 1e-4 < st.chi2.sf(scores @ scores, 40) < 1 - 1e-4


def test_tolerances_and_short_runs():
    found = gs.quantile(identity, st.expon(), 0.99, rtol=2e-3, seed=1)
    assert_within_error(found, math.log(100), at_most=2e-3 * found.value)
    assert found.n < 3e6
    with warns("few_tail_samples", about="1,000 samples"):
        found = gs.quantile(identity, st.expon(), 0.9999, n=1000, seed=1)
    assert found.ci()[1] == found.stderr == math.inf


@pytest.mark.parametrize("q", [0.5, 1 - 1e-9])
def test_a_nan_is_an_error_with_a_point(q):
    with pytest.raises(ValueError, match="f returned nan at x = "):
        gs.quantile(lambda x: x + 0 * np.sqrt(4 - x), st.norm(), q, seed=1)


@pytest.mark.parametrize("q", [0, 1, 95, 1 - 1e-30, [0.5, -1]])
def test_a_level_outside_the_unit_interval(q):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        gs.quantile(identity, st.norm(), q)


def test_the_planner_for_a_probability():
    assert gs.samples_needed(1e-6, rtol=0.01) == 9_999_990_000
    assert gs.samples_needed(0.5, atol=0.03, level=0.95) == 1068


@pytest.mark.parametrize(
    "run",
    [
        lambda n: gs.expectation(np.exp, st.norm(0, [0.1, 0.5]), n=n, seed=1),
        lambda n: gs.tail_probability(identity, st.norm(), above=5, rtol=None, n=n, seed=1),
    ],
)
def test_a_planned_run_has_the_planned_error(run):
    found = run(gs.samples_needed(run(10**6), rtol=4e-4))
    assert np.max(found.stderr / found.value) == pytest.approx(4e-4, rel=0.1)


def test_the_planner_refuses_what_gives_no_scale():
    with pytest.warns(gs.MonteCarloWarning):
        blind = gs.expectation(lambda x: x > 9, st.norm(), n=100, seed=1)
    for pilot, options, message in [
        (blind, {"rtol": 0.1}, "no scale"),
        (0.1, {}, "give rtol"),
        (2, {"rtol": 0.1}, "probability inside"),
        (0.1, {"rtol": 0.1, "level": 95}, "level must"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.samples_needed(pilot, **options)


@pytest.mark.parametrize(
    ("f", "mean"),
    [
        (lambda x: 1e6 * (x > 4), 1e6 * st.norm.sf(4)),
        (lambda x: np.maximum(x - 5, 0), st.norm.pdf(5) - 5 * st.norm.sf(5)),
    ],
)
@pytest.mark.parametrize("tail", [0.01, 1e-3])
def test_a_shortfall_that_lies_in_a_rare_event_beyond_a_tie(f, mean, tail):
    options = {"upper": True, "rtol": 0.01, "seed": 1}
    found = gs.expected_shortfall(f, st.norm(), tail, **options)
    assert_within_error(found, mean / tail, at_most=0.01 * found.value)
    with warns("few_tail_samples", "tolerance_not_met"):
        assert gs.expected_shortfall(f, st.norm(), tail, method="plain", n=20_000, **options).stderr


def test_a_shortfall_at_a_cap_is_the_cap():
    with warns("event_not_seen", about="above 1 "):
        found = gs.expected_shortfall(lambda x: np.minimum(x, 1), st.norm(), 0.99, seed=1)
    assert found.value == found.ci()[0] == 1 < found.ci()[1] < 1.01
