import re

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.dist import Exponential, Normal, Uniform

from ..support import assert_within_error, warns


def test_closed_forms(backend, dtype):
    def f(x):
        return np.array([np.exp(x[0]), x[1] ** 2, x[0] > x[2], np.sqrt(x[2])])

    inputs = [st.norm(0, 0.5), st.expon(scale=2), st.uniform()]
    found = gs.expectation(f, inputs, n=200_000, seed=1, backend=backend, dtype=dtype)
    exceeds = st.uniform().expect(st.norm(0, 0.5).sf)
    assert_within_error(
        found, [np.exp(0.125), 8, exceeds, 2 / 3], at_most=[0.002, 0.05, 0.001, 0.001]
    )
    assert (found.n, found.seed, found.backend, found.warnings) == (200_000, 1, backend, ())


@pytest.mark.parametrize("n", [2, 255, 4097, 1_100_003])
def test_value_and_error_are_those_of_the_same_draws(backend, n):
    values = np.cos(gs.sample(Normal(), n, seed=2, backend=backend))
    found = gs.expectation(np.cos, Normal(), n=n, seed=2, backend=backend)
    np.testing.assert_allclose(
        [found.value, found.stderr], [values.mean(), st.sem(values)], rtol=1e-11
    )


@pytest.mark.long
def test_intervals_cover_at_their_stated_rate():
    def covers(seed):
        low, high = gs.expectation(lambda x: x * x, Normal(), rtol=0.01, seed=seed).ci(0.8)
        return low < 1 < high

    assert st.binomtest(sum(map(covers, range(200))), 200, 0.8).pvalue > 1e-3


@pytest.mark.long
def test_a_large_offset_over_a_billion_draws(dtype):
    found = gs.expectation(lambda x: 1e8 + x, Uniform(), n=1e9, seed=1, backend="cpu", dtype=dtype)
    assert_within_error(found, 1e8 + 0.5)
    assert found.stderr == pytest.approx(np.sqrt(1 / 12 / 1e9), rel=1e-3)


def test_a_large_offset_on_every_back_end(backend, dtype):
    found = gs.expectation(
        lambda x: 2 * (x + 1e8) - 3, Uniform(), n=1e5, seed=1, backend=backend, dtype=dtype
    )
    assert_within_error(found, 2e8 - 2)
    assert found.stderr == pytest.approx(np.sqrt(4 / 12 / 1e5), rel=0.01)


def test_float32_rounding_inside_a_model_is_reported():
    with pytest.warns(gs.MonteCarloWarning) as caught:
        gs.expectation(lambda x: np.abs(1e8 + x), Uniform(), n=1e4, seed=1, dtype="float32")
    assert any(w.message.code == "rounding" and " f " in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "f",
    [lambda x: 101325 + x / 100 > 101325.03, lambda x: np.maximum((x + 1e7) - (1e7 + 2), 0)],
    ids=["event", "payoff"],
)
def test_float32_rounding_that_shows_only_near_a_boundary_is_reported(f):
    with warns("rounding", about=" f "):
        gs.expectation(f, Normal(), seed=1, dtype="float32")


def test_values_whose_squares_are_out_of_range(backend, dtype):
    scales = np.array([1e-30, 1e30] if dtype == "float32" else [1e-300, 1e300])
    found = gs.expectation(
        lambda x: x * scales, Exponential(), n=1e5, seed=1, backend=backend, dtype=dtype
    )
    assert_within_error(found, scales)
    np.testing.assert_allclose(found.stderr, scales / np.sqrt(1e5), rtol=0.02)


@pytest.mark.parametrize(
    "tolerance", [{"rtol": 0.001}, {"atol": 0.002}, {"rtol": 1e-9, "atol": 0.002}]
)
def test_stops_soon_after_a_tolerance_is_met(backend, tolerance):
    found = gs.expectation(lambda x: x, Normal(2), seed=1, backend=backend, **tolerance)
    assert_within_error(found, 2, at_most=0.002)
    assert found.n < 1.1 * 250_000


def test_a_tolerance_out_of_reach_gives_the_estimate_and_the_need():
    with warns("tolerance_not_met", about=r"rtol=1e-05.*n=1e\+10"):
        found = gs.expectation(lambda x: x, Normal(1), n=1e5, rtol=1e-5, seed=1)
    assert found.n == 100_000
    assert_within_error(found, 1, at_most=0.004)
    with warns("tolerance_not_met", about="atol"):
        gs.expectation(lambda x: x, Normal(), n=1e5, rtol=0.01, seed=1)


@pytest.mark.parametrize(
    "f",
    [lambda x: x > 40, lambda x: np.where(x > 40, 1.0, 0.0), lambda x: np.maximum(x - 40, 0)],
    ids=["boolean", "indicator", "payoff"],
)
def test_an_event_never_seen_gives_a_bound(f):
    with warns("no_variation"):
        found = gs.expectation(f, Normal(), n=1e5, seed=1)
    assert found.value == 0
    assert found.stderr > 0
    assert 1e-5 < found.ci()[1] < 4e-5


def test_a_certain_event_gives_one():
    with warns("no_variation"):
        found = gs.expectation(lambda x: x < 40, Normal(), rtol=0.01, seed=1)
    assert found.value == found.ci()[1] == 1
    assert 0.999 < found.ci()[0] < 1


def test_a_tolerance_is_not_met_by_seeing_nothing():
    found = gs.expectation(lambda x: x > 4.5, Normal(), rtol=0.1, seed=1)
    assert_within_error(found, st.norm.sf(4.5), at_most=0.1 * found.value)


def test_atol_is_not_met_by_a_payoff_that_has_only_been_zero():
    found = gs.expectation(lambda x: 1e9 * np.maximum(x - 4.5, 0), Normal(), atol=100, seed=1)
    assert_within_error(found, 1e9 * (st.norm.pdf(4.5) - 4.5 * st.norm.sf(4.5)), at_most=100)


def test_light_tails_in_many_components_raise_no_alarm():
    for seed in range(20):
        assert not gs.expectation(np.square, Normal(np.zeros(100)), n=2000, seed=seed).warnings


def test_a_constant_is_exact():
    found = gs.expectation(lambda x: 2.5, Normal(), n=100, seed=1)
    assert (found.value, found.stderr, found.warnings) == (2.5, 0, ())


def test_infinite_variance_is_reported():
    with warns("dominated_variance"):
        gs.expectation(lambda x: x[0] / x[1], Normal([0, 0]), seed=1)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.sqrt(x + 2.326), "f returned nan"),
        (lambda x: np.where(x < -2.326, np.inf, x), "f returned inf"),
        (lambda x: np.sqrt(x + 2.326) > 2, "compares a NaN"),
    ],
)
def test_a_model_that_fails_on_some_draws_is_an_error(backend, f, message):
    with pytest.raises(ValueError, match=message) as caught:
        gs.expectation(f, Normal(), n=1e12, seed=1, backend=backend)
    assert float(re.search(r"at x = (\S+)", str(caught.value))[1]) < -2.326


@pytest.mark.parametrize(
    ("f", "is_decided"),
    [
        (lambda x: (x[0] > 0) & (np.log(x[0]) > 0), True),
        (lambda x: ~((x[0] <= 0) | (np.log(x[0]) <= 0)), True),
        (lambda x: np.where(x[0] > 0, np.log(x[0]) > 0, False), True),
        (lambda x: np.all(np.array([x[0], np.log(x[0])]) > 0), True),
        (lambda x: np.isfinite(np.log(x[0])) & (x[0] > 1), True),
        (lambda x: (x[1] > 0) & (np.log(x[0]) > 0), False),
        (lambda x: np.any(np.log(x) > 0), False),
        (lambda x: 1.0 * (np.log(x) > 0)[0], False),
        (lambda x: np.where(np.log(x[0]) > 0, 1, 0), False),
        (lambda x: np.sum(np.log(x) > 0) >= 2, False),
        (lambda x: 1 - np.mean(np.log(x) > 0), False),
        (lambda x: [np.log(x[0]) > 0, x[1]], False),
        (lambda x: 1.0 if np.log(x[0]) > 0 else 0.0, False),
    ],
)
def test_an_event_may_guard_its_own_nan(f, is_decided):
    def run():
        return gs.expectation(f, Normal([0, 0]), n=10_000, seed=1, backend="numpy")

    if is_decided:
        assert_within_error(run(), st.norm.sf(1), at_most=0.004)
    else:
        with pytest.raises(ValueError, match="compares a NaN"):
            run()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        *[({"n": n}, ValueError) for n in (0, 1, -5, 10.5, np.nan, np.inf, 2**63)],
        *[({"n": n}, TypeError) for n in ("10", True)],
        *[({"rtol": rtol}, ValueError) for rtol in (0, -1, np.nan)],
        ({"atol": "small"}, TypeError),
        ({"method": "magic"}, ValueError),
        ({"seed": -1}, ValueError),
        ({"seed": 1.5}, TypeError),
        ({"dtype": "int32"}, ValueError),
        ({"dtype": "quadruple"}, ValueError),
        ({"backend": "tpu"}, ValueError),
        ({"progress": "yes"}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=f"^{next(iter(options))} must"):
        gs.expectation(lambda x: x, Normal(), **options)
