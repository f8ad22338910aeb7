"""The draws behind the intervals of doubtful fits, against posteriors found in other ways."""

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

from gpusim.mixtures import fit_normal, fit_poisson, posterior

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
CHAINS = 64
COUNTS = np.array([0, 1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 9, 9, 12])


def overlapping(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(3 * (rng.random(60) < 0.4))


def assert_mean_of_draws(draws, expected, error_of_expected=0):
    means = draws.reshape(-1, CHAINS, *draws.shape[1:]).mean(axis=0)
    error = np.hypot(st.sem(means), error_of_expected)
    assert np.all(np.abs(means.mean(axis=0) - expected) <= 4 * error)
    assert np.all(error <= 0.05 * draws.std(axis=0))


@pytest.mark.long
def test_two_poisson_means_against_a_grid():
    means, weights = np.arange(0.05, 30, 0.1), np.arange(0.01, 1, 0.02)[:, None, None]
    masses = st.poisson.pmf(COUNTS[:, None], means)
    logs = sum(np.log(weights * each[:, None] + (1 - weights) * each) for each in masses)
    prior = -np.add.outer(means, means) / (1 + COUNTS.max())
    chances = special.softmax(logs + prior).sum(axis=0)
    expected = [np.sum(chances * end.outer(means, means)) for end in (np.minimum, np.maximum)]
    assert_mean_of_draws(np.sort(fit_poisson(COUNTS, 2, seed=1).means._interval.draws), expected)


@pytest.mark.long
@pytest.mark.parametrize(("covariance", "freedom"), [("full", 3), ("shared", 3), ("diagonal", 2)])
def test_a_covariance_against_weighted_draws_from_scipy(covariance, freedom):
    rng = np.random.default_rng(1)
    rows = rng.multivariate_normal([1, 50], [[1, 6], [6, 100]], 9)
    scatter, count = 8 * np.cov(rows.T), 40_000
    if covariance == "diagonal":
        variances = st.invgamma((freedom + 8) / 2, scale=np.diag(scatter) / 2).rvs((count, 2), rng)
        matrices = variances[..., None] * np.eye(2)
    else:
        matrices = st.invwishart(freedom + 8, scatter).rvs(count, rng)
    # What is left of the prior once its scale is integrated out.
    rates = 5 / np.ptp(rows, axis=0) ** 2 + np.linalg.inv(matrices).diagonal(0, 1, 2) / 2
    weights = special.softmax(-(0.2 + freedom / 2) * np.log(rates).sum(axis=1))[:, None, None]
    expected = np.sum(weights * matrices, axis=0)
    error = np.sqrt(np.sum(np.square(weights * (matrices - expected)), axis=0))
    fit = fit_normal(rows, 1, covariance=covariance, seed=1)
    assert_mean_of_draws(fit.covariances._interval.draws[:, 0], expected, error)
    assert_mean_of_draws(fit.means._interval.draws[:, 0], rows.mean(axis=0))


def test_weights_of_components_that_lie_apart_are_a_beta():
    values = np.append(st.norm.ppf(np.arange(1, 8) / 8), 1000 + st.norm.ppf(np.arange(1, 21) / 21))
    draws = fit_normal(values, 2, seed=1).weights._interval.draws[:, 0]
    assert st.kstest(draws, st.beta(8, 21).cdf).pvalue > 1e-3


@pytest.mark.long
def test_intervals_cover_where_components_overlap():
    fits = [fit_normal(overlapping(seed), 2, starts=16, seed=seed) for seed in range(40)]
    low, high = np.moveaxis([fit.means.ci() for fit in fits], 1, 0)
    misses = np.sum((low > [0, 3]) | (high < [0, 3]), axis=0)
    assert misses.max() <= st.binom.isf(0.01, len(fits), 0.05)
    assert np.median(high - low) < 3


@pytest.mark.long
def test_back_ends_draw_alike(backend, monkeypatch):
    monkeypatch.setattr(posterior, "_STRIDES", 2)
    monkeypatch.setattr(posterior, "_WARMUP_STRIDES", 1)
    for fit, data in ((fit_normal, overlapping(0)[:12]), (fit_poisson, COUNTS)):
        found, expected = (
            fit(data, 2, starts=4, backend=name, seed=1).means._interval.draws
            for name in (backend, "cpu")
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.long
def test_ctrl_c_among_the_draws_keeps_the_fit(interrupt_at):
    whole = fit_poisson(COUNTS, 2, seed=1)
    interrupt_at(whole.means.n - 100 * CHAINS)
    part = fit_poisson(COUNTS, 2, seed=1)
    assert part.interrupted
    assert part.warnings[0].code == "interrupted"
    np.testing.assert_array_equal(part.means.value, whole.means.value)
