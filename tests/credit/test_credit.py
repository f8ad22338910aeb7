"""Credit portfolios against quadrature over the factors, and against a published one."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from benchmarks.credit import PAPERS_GAINS, RECOMPUTED, RECOMPUTED_ERRORS, THRESHOLDS, portfolio

from ..support import assert_within_error, warns

EXPOSURES = 2 * (1 + np.arange(30) % 4)
INTERCEPTS = np.linspace(-3.5, -2.5, 30)
LOADINGS = np.linspace(0.2, 0.6, 30)
LOSSES = np.arange(EXPOSURES.sum() + 1)
MODELS = {
    "normal, probit": (st.norm(), "probit"),
    "gamma, logit": (st.gamma(2, scale=0.5), "logit"),
    "lognormal, probit": (st.lognorm(0.3), "probit"),
}


def exact_masses(factor, link):
    """Convolution obligor by obligor, at each point of a fine grid for the one factor."""
    scores = np.linspace(-9, 9, 721)
    z = np.where(scores < 0, factor.ppf(st.norm.cdf(scores)), factor.isf(st.norm.sf(scores)))
    chances = {"probit": special.ndtr, "logit": special.expit}[link](
        INTERCEPTS + np.outer(z, LOADINGS)
    )
    masses = np.tile(LOSSES == 0, (len(z), 1)).astype(float)
    for p, exposure in zip(chances.T[..., None], EXPOSURES, strict=True):
        masses = (1 - p) * masses + p * np.roll(masses, exposure, axis=1)
    return np.average(masses, axis=0, weights=st.norm.pdf(scores))


def model(name):
    factor, link = MODELS[name]
    masses = exact_masses(factor, link)
    tails = np.append(np.cumsum(masses[:0:-1])[::-1], 0)
    return (
        gs.credit.Portfolio(EXPOSURES, INTERCEPTS, LOADINGS, factors=factor, link=link),
        masses,
        tails,
    )


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_tails_quantiles_and_shortfalls(name):
    loans, masses, tails = model(name)
    for method, thresholds, tail in [("plain", [0, 10], 0.01), ("importance", [10, 40, 90], 1e-6)]:
        found = gs.credit.tail_probability(loans, thresholds, method=method, rtol=0.02, seed=1)
        assert_within_error(found, tails[thresholds], at_most=0.02 * found.value)
        options = {"upper": True, "method": method, "seed": 1}
        risk = LOSSES[np.argmax(tails <= tail)]
        assert_within_error(gs.credit.value_at_risk(loans, tail, **options), risk, at_most=1.1)
        shortfall = risk + masses @ np.maximum(LOSSES - risk, 0) / tail
        found = gs.credit.expected_shortfall(loans, tail, **options)
        assert_within_error(found, shortfall, at_most=0.02 * shortfall)


@pytest.mark.parametrize("name", MODELS)
def test_the_whole_distribution(name):
    loans, masses, tails = model(name)
    found = gs.credit.loss_distribution(loans, seed=1)
    np.testing.assert_array_equal(found.losses, LOSSES[::2])
    assert_within_error(found.pmf, masses[::2], at_most=2e-4)
    assert_within_error(found.tail, tails[::2], at_most=2e-4)


def test_the_error_allows_for_a_jump_in_a_factor_that_every_scrambling_misses():
    # Just over 16 of each scrambling's 256 points.
    bad_year, losses = 0.0626, np.arange(21)
    loans = gs.credit.Portfolio(np.ones(20), -2, 1.5, factors=st.bernoulli(bad_year))
    usual, bad = (st.binom.pmf(losses, 20, special.ndtr(index)) for index in (-2, -0.5))
    found = gs.credit.loss_distribution(loans, seed=1)
    assert_within_error(found.pmf, usual + bad_year * (bad - usual), at_most=3e-4)


def test_independent_defaults_are_binomial_at_every_frequency():
    found = gs.credit.loss_distribution(
        gs.credit.Portfolio.gaussian_copula(np.ones(300), 0.1, 0), n=32
    )
    assert_within_error(found.pmf, st.binom.pmf(found.losses, 300, 0.1), at_most=1e-13)


@pytest.mark.long
def test_every_kernel_on_every_back_end(backend, dtype):
    loans, _, tails = model("normal, probit")
    options = {"seed": 1, "backend": backend, "dtype": dtype}
    found = gs.credit.tail_probability(loans, 30, rtol=0.1, **options)
    assert_within_error(found, tails[30], at_most=0.1 * found.value)
    assert_within_error(
        gs.credit.loss_distribution(loans, n=256, **options).tail, tails[::2], at_most=0.01
    )


@pytest.mark.long
def test_the_portfolio_of_glasserman_and_li():
    found = gs.credit.tail_probability(portfolio(), THRESHOLDS, seed=1)
    assert (abs(found.value - RECOMPUTED) < 4 * np.hypot(found.stderr, RECOMPUTED_ERRORS)).all()
    assert (found.gain >= PAPERS_GAINS).all()


@pytest.mark.long
def test_sectors_that_can_each_cause_the_loss_are_all_found():
    sector = np.arange(120) // 40
    loans = gs.credit.Portfolio.gaussian_copula(np.ones(120), 0.002, 0.7 * np.eye(3)[sector])
    scores = np.linspace(-9, 9, 721)
    chances = special.ndtr((special.ndtri(0.002) + 0.7 * scores) / 0.51**0.5)
    one = np.average(st.binom.pmf(np.arange(41), 40, chances[:, None]), 0, st.norm.pdf(scores))
    exact = np.convolve(np.convolve(one, one), one)[26:].sum()
    assert_within_error(
        gs.credit.tail_probability(loans, 25, seed=1), exact, at_most=0.0105 * exact
    )


def test_a_sum_of_decimal_exposures_that_equals_the_threshold_is_not_above_it():
    loans = gs.credit.Portfolio.gaussian_copula([0.1] * 10, 0.2, 0)
    found = gs.credit.tail_probability(loans, 0.3, method="plain", seed=1)
    assert_within_error(found, st.binom.sf(3, 10, 0.2), at_most=0.002)


def test_sums_that_float32_rounds_at_the_threshold_are_reported():
    loans = gs.credit.Portfolio.gaussian_copula([1234567] * 40, 0.3, 0)
    options = {"method": "plain", "dtype": "float32", "seed": 1}
    with warns("threshold_tie"):
        gs.credit.tail_probability(loans, 15 * 1234567, **options)
    found = gs.credit.tail_probability(loans, [0, 15.5 * 1234567], **options)
    assert_within_error(found, st.binom.sf([0, 15], 40, 0.3), at_most=0.002)


def test_sure_and_impossible_defaults():
    loans = gs.credit.Portfolio.gaussian_copula([5, 7, 1, 1], [1, 0, 1e-3, 1e-4], 0)
    with warns("impossible_event", about=" 7,"):
        found = gs.credit.tail_probability(loans, [4, 6, 7], seed=1)
    assert_within_error(found, [1, 1e-7, 0], at_most=[1e-4, 1e-9, 1e-300])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda new: new([1, -1], 0, 0), r"exposures\[1\] must not be negative"),
        (lambda new: new([1, 1], [0, 0, 0], 0), "intercepts must hold one number"),
        (lambda new: new([1, 1], 0, np.zeros((3, 2))), "a row for each of the 2"),
        (lambda new: new([1, 1], 0, np.zeros((2, 2)), factors=st.norm()), "columns for 2 factors"),
        (lambda new: new([1, 1], 0, 0, link="cloglog"), "link must be one of"),
        (lambda new: new.gaussian_copula([1, 1], [0.1, 2], 0), r"default_probabilities\[1\]"),
        (lambda new: new.gaussian_copula([1], 0.1, [[0.8, 0.7]]), r"squares of loadings\[0\]"),
        (lambda new: gs.credit.loss_distribution(new([1, 1.5], 0, 0)), "whole numbers"),
        (lambda new: gs.credit.loss_distribution(new([1, 1e9], 0, 0)), "larger unit"),
    ],
)
def test_bad_portfolios(make, message):
    with pytest.raises(ValueError, match=message):
        make(gs.credit.Portfolio)


def test_a_shortfall_from_defaults_rarer_than_its_level():
    found = gs.credit.expected_shortfall(gs.credit.Portfolio([1e6] * 3, -4.8, 0.1), 0.99, seed=0)
    assert_within_error(
        found, 3e8 * special.ndtr(-4.8 / math.sqrt(1.01)), at_most=0.02 * found.value
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_loadings_of_both_signs(seed):
    loans = gs.credit.Portfolio([1] * 100, -3, [0.6] * 70 + [-1.5] * 30)
    scores, counts = np.linspace(-9, 9, 721), np.arange(101)
    each = [
        np.convolve(
            *(st.binom.pmf(counts, n, special.ndtr(a * z - 3)) for n, a in [(70, 0.6), (30, -1.5)])
        )
        for z in scores
    ]
    masses = np.average(each, 0, st.norm.pdf(scores))[:101]
    options = {"upper": True, "seed": seed, "n": 50_000}
    assert masses[31:].sum() < 1e-5 < masses[30:].sum()
    assert gs.credit.value_at_risk(loans, 1e-5, **options).value == 30
    shortfall = 30 + masses @ np.maximum(counts - 30, 0) / 1e-5
    assert_within_error(
        gs.credit.expected_shortfall(loans, 1e-5, **options), shortfall, at_most=0.03
    )
