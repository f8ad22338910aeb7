import math
import pickle

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.engine.results.formatting import with_error
from gpusim.engine.results.intervals import SkewedInterval, StudentInterval, skewness_of_mean


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456789, 0.0123, "1.235 +/- 0.012"),
        (3.39767312e-6, 4.4e-9, "3.3977e-06 +/- 4.4e-09"),
        (100000000.49945, 0.00029, "100000000.49945 +/- 0.00029"),
        (123456.0, 2345.0, "1.235e+05 +/- 2.3e+03"),
        (-0.00001, 0.0996, "0.00 +/- 0.10"),
        (0.0, 1e-6, "0 +/- 1.0e-06"),
        (2.5, 0.0, "2.5 +/- 0"),
        (0.0, math.inf, "0 +/- inf"),
        (math.nan, math.nan, "nan +/- nan"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert with_error(value, error) == text


def test_interval_is_students():
    draws = gs.sample(gs.dist.Normal(), 12, seed=1)
    found = gs.expectation(lambda x: x, gs.dist.Normal(), n=12, seed=1)
    np.testing.assert_allclose(found.ci(0.9), st.ttest_1samp(draws, 0).confidence_interval(0.9))
    with pytest.raises(ValueError, match="level"):
        found.ci(95)


def test_interval_of_a_probability_is_exact():
    found = gs.expectation(lambda x: x > 2.5, gs.dist.Normal(), n=1000, seed=1)
    np.testing.assert_allclose(
        found.ci(), st.binomtest(round(found.value * 1000), 1000).proportion_ci()
    )


def test_array_estimates_print_and_pickle():
    found = gs.expectation(lambda x: x, gs.dist.Normal([0, 100]), n=10_000, seed=1)
    assert str(found).count("+/-") == 2
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_a_format_applies_to_the_value_and_the_error():
    found = gs.expectation(lambda x: x, gs.dist.Normal(), n=100, seed=1)
    assert f"{found:.2e}" == f"{found.value:.2e} +/- {found.stderr:.2e}"
    assert f"{found}" == str(found) == with_error(found.value, found.stderr)
    pair = gs.expectation(lambda x: x, gs.dist.Normal([1, 100]), n=10_000, seed=1)
    assert f"{pair:.1f}" == "[1.0 +/- 0.0, 100.0 +/- 0.0]"


def test_warnings_point_at_the_callers_line():
    with pytest.warns(gs.MonteCarloWarning) as caught:
        found = gs.expectation(lambda x: x > 99, gs.dist.Normal(), n=100, seed=1)
    assert [(str(w.message), w.filename) for w in caught] == [(found.warnings[0], __file__)]


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng: rng.lognormal(sigma=1.3, size=(4000, 32)), np.exp(1.3**2 / 2)),
        (lambda rng: rng.exponential(size=(4000, 500)) * (rng.random((4000, 500)) < 0.01), 0.01),
    ],
    ids=["lognormal", "five rare terms"],
)
def test_a_skewed_interval_mends_the_coverage_of_a_skewed_mean(draw, mean):
    terms = draw(np.random.default_rng(0))
    value, count = terms.mean(axis=1), terms.shape[1]
    stderr, student = terms.std(axis=1, ddof=1) / count**0.5, StudentInterval(count - 1)
    for sign in (1, -1):
        skewed, answer = SkewedInterval(student, skewness_of_mean(sign * terms)), sign * mean
        before, after = (
            np.mean((low < answer) & (answer < high))
            for low, high in (each.bounds(sign * value, stderr, 0.95) for each in (student, skewed))
        )
        assert before < 0.88 < 0.92 < after < 0.98
