import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import dist

from ..support import assert_within_error, run_plain, run_traced
from .fit import assert_fits, sample_to_judge

MEAN = np.array([1.0, -2.0, 3.0])
COVARIANCE = np.array([[4.0, -1.9, 0.2], [-1.9, 1.0, 0.0], [0.2, 0.0, 9.0]])
LOADINGS = np.array([[1.0, 2.0], [0.5, -1.0], [1.5, 1.0]])
NORMALS = {
    "dense": (dist.MultivariateNormal(MEAN, COVARIANCE), COVARIANCE),
    "diagonal": (dist.MultivariateNormal(MEAN, [1, 2, 3]), np.diag([1.0, 2.0, 3.0])),
    "precision": (dist.MultivariateNormal(MEAN, precision=np.linalg.inv(COVARIANCE)), COVARIANCE),
    "singular": (dist.MultivariateNormal(MEAN, LOADINGS @ LOADINGS.T), LOADINGS @ LOADINGS.T),
    "constant part": (dist.MultivariateNormal(MEAN, [1, 0, 3]), np.diag([1.0, 0.0, 3.0])),
}


@pytest.mark.parametrize("name", NORMALS)
def test_multivariate_normal(backend, name):
    ours, cov = NORMALS[name]
    draws = gs.sample(ours, 100_000, seed=1, backend=backend)
    for direction in np.random.default_rng(0).normal(size=(6, 3)):
        assert_fits(
            draws @ direction, st.norm(MEAN @ direction, np.sqrt(direction @ cov @ direction))
        )
    points = np.vstack([draws[:5], [0, 0, 0]])
    np.testing.assert_allclose(
        ours.logpdf(points), st.multivariate_normal(MEAN, cov, allow_singular=True).logpdf(points)
    )


def test_a_singular_normal_keeps_to_its_subspace():
    line = dist.MultivariateNormal([1e6, 1e6], np.ones((2, 2)))
    assert line.logpdf([1e6 + 3, 1e6 - 3]) == -np.inf
    with pytest.raises(ValueError, match="singular"):
        gs.importance_sample(lambda x: x[0], dist.MultivariateNormal([1e6, 1e6]), line)


def test_conditionals():
    found = NORMALS["dense"][0].conditional([2], [4.0])
    joint, marginal = st.multivariate_normal(MEAN, COVARIANCE), st.norm(3, 3)
    assert found.logpdf([0.3, -1.5]) == pytest.approx(
        joint.logpdf([0.3, -1.5, 4]) - marginal.logpdf(4)
    )
    determined = NORMALS["singular"][0].conditional([1, 0], [-1.0, 2.0])
    np.testing.assert_allclose(gs.sample(determined, 3, seed=1), [[5.0]] * 3)
    with pytest.raises(ValueError, match="impossible"):
        NORMALS["constant part"][0].conditional(1, 0.0)
    with pytest.raises(ValueError, match="distinct"):
        NORMALS["dense"][0].conditional([0, 0], [1, 1])


@pytest.mark.long
def test_a_gaussian_process_likelihood_inside_a_model(backend):
    t = np.linspace(0, 3, 11)

    def covariance(theta):
        return np.exp(-(np.subtract.outer(t, t) ** 2) / theta[0]) + theta[1] * np.eye(11)

    def ours(theta):
        cov = covariance(theta)
        given = dist.MultivariateNormal(np.zeros(11), cov).conditional(
            np.arange(1, 11), np.sin(t[1:])
        )
        first, second = (
            dist.MultivariateNormal(np.zeros(11), cov),
            dist.MultivariateNormal(np.zeros(11), precision=cov),
        )
        return [first.logpdf(np.sin(t)), second.logpdf(np.sin(t)), given.logpdf([0.0])]

    def theirs(theta):
        cov = covariance(theta)
        first, second = (
            st.multivariate_normal(cov=c).logpdf(np.sin(t)) for c in (cov, np.linalg.inv(cov))
        )
        return [
            first,
            second,
            first - st.multivariate_normal(cov=cov[1:, 1:]).logpdf(np.sin(t[1:])),
        ]

    points = np.array([[1.0, 0.1], [0.3, 2.0]])
    np.testing.assert_allclose(run_traced(backend, ours, points), run_plain(theirs, points))


@pytest.mark.long
@pytest.mark.parametrize("n", [12, 10**10])
def test_multinomial(backend, n):
    p = np.array([0.2, 0, 0.5, 0.299, 0.001, 0])
    draws = sample_to_judge(st.multinomial(n, p), 50_000, backend)
    assert (draws.sum(axis=1) == n).all()
    assert not draws[:, [1, 5]].any()
    for columns in ([0], [2], [3], [4], [0, 3]):
        assert_fits(draws[:, columns].sum(axis=1), st.binom(n, p[columns].sum()))


def test_multinomial_and_dirichlet_densities():
    tallies, shares = (
        np.array([[3, 0, 2], [1, 1, 1], [5, 0, 0]]),
        np.array([[0.2, 0.3, 0.5], [0.9, 0.05, 0.05]]),
    )
    np.testing.assert_allclose(
        dist.Multinomial(5, shares[0]).logpmf(tallies), st.multinomial(5, shares[0]).logpmf(tallies)
    )
    np.testing.assert_allclose(
        dist.Dirichlet([0.5, 2, 30]).logpdf(shares), st.dirichlet([0.5, 2, 30]).logpdf(shares.T)
    )
    assert dist.Dirichlet([1, 1, 1]).logpdf([0.5, 0.5, 0.5]) == -np.inf


@pytest.mark.parametrize("alpha", [[0.5, 2, 30], [0.003, 0.002, 0.001]])
def test_dirichlet(backend, alpha):
    alpha = np.array(alpha)
    draws = gs.sample(st.dirichlet(alpha), 50_000, seed=1, backend=backend)
    np.testing.assert_allclose(draws.sum(axis=1), 1)
    for column, a in zip(draws.T, alpha, strict=True):
        assert_fits(column, st.beta(a, alpha.sum() - a))


def test_gaussian_copula(backend, dtype):
    marginals = [st.gamma(2), st.lognorm(0.5), st.poisson(4), st.skewnorm(3)]
    correlation = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    draws = gs.sample(
        dist.GaussianCopula(correlation, marginals), 100_000, seed=1, backend=backend, dtype=dtype
    )
    for column, marginal in zip(draws.T, marginals, strict=True):
        assert_fits(column.astype(int) if marginal.dist.name == "poisson" else column, marginal)
    scores = [st.norm.ppf(marginals[i].cdf(draws[:, i])) for i in (0, 1)]
    assert_fits(scores[0] - scores[1], st.norm(0, np.sqrt(2 - 2 * 0.6)))


def test_the_density_of_a_copula_plain_and_traced():
    marginals, correlation = [st.gamma(2), st.t(4, 1)], [[1, -0.7], [-0.7, 1]]
    copula, points = (
        dist.GaussianCopula(correlation, marginals),
        np.array([[0.5, 2.0], [9.0, -3.0], [-1.0, 0.0]]),
    )
    scores = np.column_stack(
        [st.norm.ppf(m.cdf(column)) for m, column in zip(marginals, points[:2].T, strict=True)]
    )
    expected = st.multivariate_normal(cov=correlation).logpdf(scores) - st.norm.logpdf(scores).sum(
        axis=1
    )
    expected = np.append(
        expected + marginals[0].logpdf(points[:2, 0]) + marginals[1].logpdf(points[:2, 1]), -np.inf
    )
    np.testing.assert_allclose(copula.logpdf(points), expected)
    np.testing.assert_allclose(run_traced("numpy", copula.logpdf, points), expected)


def test_a_mixture_of_vectors_as_a_target():
    parts = [
        dist.MultivariateNormal([-2, 0], [[1, 0.5], [0.5, 1]]),
        [dist.Normal(3), dist.Gamma(2)],
    ]
    mixture = dist.Mixture(parts, [0.3, 0.7])
    assert_within_error(gs.expectation(lambda x: x, mixture, seed=1), [1.5, 1.4], at_most=0.003)
    found = gs.importance_sample(lambda x: x, mixture, dist.StudentT(3, [1, 1], 3), seed=1)
    assert_within_error(found, [1.5, 1.4], at_most=0.008)


@pytest.mark.long
def test_composition(backend):
    pair = dist.Composition(st.beta(2, 3), lambda p: dist.Binomial(10, p))
    draws = gs.sample(pair, 100_000, seed=1, backend=backend)
    assert_fits(draws[:, 0], st.beta(2, 3))
    assert_fits(draws[:, 1].astype(int), st.betabinom(10, 2, 3))
    np.testing.assert_allclose(
        pair.logpdf([[0.3, 4], [2, 4]]),
        [st.beta(2, 3).logpdf(0.3) + st.binom(10, 0.3).logpmf(4), -np.inf],
    )


def test_a_composition_with_bad_parameters_ends_in_an_error(backend):
    pair = dist.Composition(dist.Normal(), lambda mean: dist.Poisson(mean))
    with pytest.raises(ValueError, match="nan"):
        gs.expectation(lambda x: x[1], pair, n=1000, seed=1, backend=backend)
    with pytest.raises(ValueError, match="nan"):
        gs.sample(pair, 1000, seed=1, backend=backend)
