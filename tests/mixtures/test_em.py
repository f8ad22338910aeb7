"""EM against direct maximisation, closed forms and a published fit."""

import numpy as np
import pytest
import scipy.stats as st
from scipy import optimize, special

import gpusim as gs
from gpusim.mixtures import fit_normal, fit_poisson

from ..support import codes_of, force_launch_sizes, warns

RNG = np.random.default_rng(0)
VALUES = np.concatenate([RNG.normal(0, 1, 300), RNG.normal(3, 0.5, 150), RNG.normal(9, 2, 100)])
COUNTS = RNG.poisson(np.repeat([0.7, 5, 14], [300, 200, 100]))
ROWS = np.vstack(
    [
        RNG.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 200),
        RNG.multivariate_normal([3, -1], [[0.5, -0.2], [-0.2, 2]], 120),
    ]
)


# Two components can leave either end to itself, and one way is barely better.
THREE_CLUSTERS = np.add.outer([-10, 0, 10.02], st.norm.ppf(np.arange(1, 100) / 100)).ravel()


def mixed(weights, log_densities):
    """All weights but the last are given."""
    return special.logsumexp(log_densities, b=[*weights, 1 - sum(weights)], axis=1).sum()


def assert_is_the_maximum(fit, log_likelihood, truth, rows, pick):
    """Climb from the truth with SciPy, and compare the optimum and its curvature."""
    found, errors = (pick(lambda e, part=part: getattr(e, part)) for part in ("value", "stderr"))
    direct = optimize.minimize(lambda z: -log_likelihood(truth + z * errors), 0 * errors, tol=1e-5)
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(log_likelihood(found), abs=1e-9)
    assert np.abs((truth - found) / errors + direct.x).max() < 2e-3
    steps = 0.01 * np.diag(errors)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * log_likelihood(found + s * a + t * b) for s, t in corners) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(np.divide(hessian, -4e-4))), 1, rtol=2e-3)
    assert fit.bic == pytest.approx(len(found) * np.log(rows) - 2 * fit.log_likelihood)
    assert fit.history[-1] == fit.log_likelihood


def test_normal_optimum_and_errors(dtype):
    fit = fit_normal(VALUES, 3, seed=1, dtype=dtype)
    assert_is_the_maximum(
        fit,
        lambda p: mixed(p[:2], st.norm.logpdf(VALUES[:, None], p[2:5], p[5:])),
        np.array([0.55, 0.27, 0, 3, 9, 1, 0.5, 2]),
        550,
        lambda of: np.hstack([of(fit.weights)[:2], of(fit.means), of(fit.stds)]),
    )
    assert fit.distribution.logpdf(VALUES).sum() == pytest.approx(fit.log_likelihood)
    shares = fit.responsibilities(VALUES).mean(axis=0)
    np.testing.assert_allclose(shares, fit.weights.value, atol=1e-5)


def test_poisson_optimum_and_errors(dtype):
    fit = fit_poisson(COUNTS, 3, seed=1, dtype=dtype)
    assert_is_the_maximum(
        fit,
        lambda p: mixed(p[:2], st.poisson.logpmf(COUNTS[:, None], p[2:])),
        np.array([0.5, 0.33, 0.7, 5, 14]),
        600,
        lambda of: np.hstack([of(fit.weights)[:2], of(fit.means)]),
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("covariance", "free", "places"),
    [
        ("full", [0, 1, 3, 4, 5, 7], [0, 1, 1, 2, 3, 4, 4, 5]),
        ("diagonal", [0, 3, 4, 7], [0, -1, -1, 1, 2, -1, -1, 3]),
        ("shared", [0, 1, 3], [0, 1, 1, 2] * 2),
    ],
)
def test_optimum_and_errors_in_two_dimensions(covariance, free, places):
    def log_likelihood(p):
        matrices = np.append(p[5:], 0)[places].reshape(2, 2, 2)
        parts = map(st.multivariate_normal, p[1:5].reshape(2, 2), matrices)
        return mixed(p[:1], np.transpose([part.logpdf(ROWS) for part in parts]))

    def pick(of):
        return np.hstack([of(fit.weights)[0], of(fit.means).flat, of(fit.covariances).flat[free]])

    fit = fit_normal(ROWS, 2, covariance=covariance, seed=1)
    truth = np.hstack([0.6, 0, 0, 3, -1, np.array([1, 0.5, 0.5, 1, 0.5, -0.2, -0.2, 2])[free]])
    assert_is_the_maximum(fit, log_likelihood, truth, 320, pick)
    assert fit.distribution.logpdf(ROWS).sum() == pytest.approx(fit.log_likelihood)


@pytest.mark.long
def test_the_death_notices_of_hasselblad():
    days = np.repeat(np.arange(10), [162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    with warns("weak_component"):
        fit = fit_poisson(days, 2, seed=1)
    found = [fit.weights.value[0], *fit.means.value, fit.log_likelihood]
    assert found == pytest.approx([0.3599, 1.2561, 2.6634, -1989.9459], abs=2e-4)


def test_one_component_has_closed_forms():
    normal, poisson = fit_normal(VALUES, 1, seed=1), fit_poisson(COUNTS, 1, seed=1)
    found = [normal.means.value, normal.stds.value, normal.means.stderr, normal.stds.stderr]
    spread = VALUES.std() / np.sqrt([1, 550, 1100])
    np.testing.assert_allclose(np.ravel(found), [VALUES.mean(), *spread], rtol=1e-7)
    np.testing.assert_allclose(poisson.means.stderr, np.sqrt(COUNTS.mean() / 600), rtol=1e-7)
    np.testing.assert_array_equal(normal.weights.ci(), [[1], [1]])


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("fit", "data"), [(fit_normal, VALUES), (fit_normal, ROWS), (fit_poisson, COUNTS)]
)
def test_the_likelihood_never_falls(fit, data):
    components = 2 if data is ROWS else 3
    for seed in range(8):
        history = fit(data, components, starts=1, iterations=300, seed=seed).history
        assert len(history) > 5
        assert np.diff(history).min() > -1e-10


@pytest.mark.may_warn("not_converged")
def test_back_ends_agree(backend):
    for fit, data in ((fit_normal, ROWS), (fit_poisson, COUNTS)):
        options = {"starts": 5, "iterations": 12, "seed": 1}
        found, expected = (fit(data, 2, backend=name, **options) for name in (backend, "numpy"))
        np.testing.assert_allclose(found.log_likelihoods, expected.log_likelihoods, rtol=1e-12)
        np.testing.assert_allclose(found.means.stderr, expected.means.stderr, rtol=1e-6)


def test_bits_do_not_depend_on_launch_sizes(monkeypatch):
    expected = fit_normal(VALUES, 3, seed=1)
    force_launch_sizes(monkeypatch, [16, 100, 700])
    found = fit_normal(VALUES, 3, seed=1)
    np.testing.assert_array_equal(found.log_likelihoods, expected.log_likelihoods)


def test_location_scale_and_distance_do_not_matter(dtype):
    expected = fit_normal(VALUES, 3, seed=1)
    moved = fit_normal(1e-30 * (VALUES + 1e8), 3, seed=1, dtype=dtype)
    np.testing.assert_allclose(moved.stds.value * 1e30, expected.stds.value, rtol=1e-4)
    # Each row's density under the far component underflows.
    apart = fit_normal(np.append(VALUES[:450], VALUES[450:] + 1e5), 3, seed=1, dtype=dtype)
    assert apart.stds.value[2] == pytest.approx(VALUES[450:].std())
    large = np.random.default_rng(1).poisson(np.repeat([1e9, 1.001e9], 50))
    found = fit_poisson(large, 2, seed=1, dtype=dtype).means.value
    np.testing.assert_allclose(found, large.reshape(2, 50).mean(axis=1), rtol=1e-12)


@pytest.mark.long
def test_a_collapsing_start_is_given_up():
    data = np.append(VALUES[:450], np.full(15, -3.0))
    with pytest.warns(gs.MonteCarloWarning):
        fit = fit_normal(data, 4, iterations=500, seed=1)
    assert "outliers or repeated values" in str(fit)
    assert 0 < fit.collapsed == np.isnan(fit.log_likelihoods).sum() < 64
    assert fit.stds.value.min() > 0.01


def test_when_every_start_collapses_the_cure_works():
    data = np.append(VALUES[:300], 1e4)
    with pytest.raises(ValueError, match=r"in every one of 64 starts .* covariance='shared'"):
        fit_normal(data, 2, seed=1)
    with warns("weak_component", about="component 1 .* 1 row"):
        fit = fit_normal(data, 2, covariance="shared", seed=1)
    assert fit.means.value == pytest.approx([VALUES[:300].mean(), 1e4])


def test_zero_inflation_is_a_mean_on_the_edge():
    counts = np.append(np.zeros(100), COUNTS[300:500].clip(2))
    with warns("no_standard_errors"):
        fit = fit_poisson(counts, 2, seed=1)
    mean = optimize.brentq(lambda m: m / -np.expm1(-m) - counts[100:].mean(), 1, 10)
    assert fit.means.value == pytest.approx([0, mean], abs=1e-5)
    assert np.isnan(fit.means.stderr).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: fit_normal(VALUES, 3, starts=1, seed=1), "optimum_reached_once"),
        (lambda: fit_normal(VALUES, 3, iterations=3, seed=1), "not_converged"),
        (lambda: fit_normal(VALUES, 3, tolerance=5, seed=1), "not_converged"),
        (lambda: fit_normal(THREE_CLUSTERS, 2, seed=1), "rival_optimum"),
        (lambda: fit_poisson(np.repeat([4, 5, 6], 50), 2, seed=1), "no_standard_errors"),
    ],
)
def test_warnings_are_raised(call, code):
    with pytest.warns(gs.MonteCarloWarning) as caught:
        fit = call()
    assert fit.warnings == tuple(str(each.message) for each in caught)
    assert fit.warnings[codes_of(fit.warnings).index(code)] in str(fit)


def test_ctrl_c_keeps_the_best_so_far(interrupt_at):
    expected = fit_normal(VALUES, 3, seed=1)
    interrupt_at(64 * 16)
    with warns("interrupted"):
        fit = fit_normal(VALUES, 3, seed=1)
    assert fit.interrupted
    assert len(fit.history) == 16
    assert fit.distribution.logpdf(VALUES).sum() == pytest.approx(fit.log_likelihood)
    assert fit.log_likelihood < expected.log_likelihood


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_normal([1.0, np.nan, 2.0], 1), "holds nan"),
        (lambda: fit_normal(np.ones(9), 1), "only one value"),
        (lambda: fit_normal(VALUES[:5], 3), "need at least 6"),
        (lambda: fit_normal(VALUES, 0), "components must be"),
        (lambda: fit_normal(ROWS.T, 2), "each row must be one observation"),
        (lambda: fit_normal(ROWS @ [[1, 0, 1], [0, 1, 2]], 2), "combination of the others"),
        (lambda: fit_normal(ROWS, 2, covariance="tied"), "covariance must be one of"),
        (lambda: fit_poisson([1, 2, 2.5], 2), r"data\[2\] is 2.5"),
        (lambda: fit_poisson([1, -2], 1), r"data\[1\] is -2"),
        (lambda: fit_poisson([1, 1, 2], 3), "3 different observations"),
        (lambda: fit_poisson(ROWS, 2), "a number for each"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
