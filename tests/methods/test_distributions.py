import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.dist import Exponential, MultivariateNormal, Normal, Uniform

from ..support import run_traced

SIGNIFICANCE = 1e-4
COVARIANCE = np.array([[4.0, -1.9, 0.2], [-1.9, 1.0, 0.0], [0.2, 0.0, 9.0]])
PAIRS = [
    (Normal(2, 3), st.norm(2, 3)),
    (Uniform(-8, -1), st.uniform(-8, 7)),
    (Exponential(rate=4, loc=1), st.expon(1, 0.25)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=["normal", "uniform", "exponential"])
def test_draws_fit_scipy(backend, dtype, ours, theirs):
    draws = gs.sample(ours, 200_000, seed=1, backend=backend, dtype=dtype)
    assert (draws.shape, draws.dtype) == ((200_000,), dtype)
    assert st.kstest(draws, theirs.cdf).pvalue > SIGNIFICANCE
    np.testing.assert_array_equal(
        gs.sample(theirs, 1000, seed=1, backend=backend, dtype=dtype), draws[:1000]
    )


@pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=["normal", "uniform", "exponential"])
def test_logpdf_is_scipys_plain_and_traced(ours, theirs):
    x = np.array([-np.inf, -9, -8, -3, -1, 0.99, 1, 1.5, 1e3, np.inf, np.nan])
    np.testing.assert_allclose(ours.logpdf(x), theirs.logpdf(x))
    np.testing.assert_allclose(run_traced("numpy", ours.logpdf, x), theirs.logpdf(x))


def test_parameters_may_be_traced():
    data, points = np.array([0.5, 2.0]), np.array([[1.0, 2.0], [0.0, -1.0]])
    found = run_traced("numpy", lambda x: Normal(x[0], x[1]).logpdf(data), points)
    np.testing.assert_allclose(found, [st.norm(1, 2).logpdf(data), [np.nan] * 2])


def test_normal_tails_have_their_mass(dtype):
    levels = np.array([3.0, 4.0, 5.0])
    found = gs.expectation(
        lambda x: [x > levels, x < -levels], Normal(), n=3e8, seed=1, dtype=dtype
    )
    low, high = found.ci(1 - SIGNIFICANCE)
    assert ((low < st.norm.sf(levels)) & (st.norm.sf(levels) < high)).all()


@pytest.mark.parametrize("cov", [COVARIANCE, np.diag([1.0, 2.0, 3.0])], ids=["dense", "diagonal"])
def test_multivariate_normal(backend, cov):
    theirs = st.multivariate_normal([1, -2, 3], cov)
    draws = gs.sample(theirs, 100_000, seed=1, backend=backend)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - theirs.mean).T)
    for projection in (*white, white.sum(axis=0) / np.sqrt(3)):
        assert st.kstest(projection, "norm").pvalue > SIGNIFICANCE
    np.testing.assert_allclose(
        MultivariateNormal(theirs.mean, cov).logpdf(draws[:5]), theirs.logpdf(draws[:5])
    )


def test_a_list_keeps_its_order(backend):
    members = [st.norm(10), st.uniform(20), st.norm(30), st.expon(40), st.uniform(50)] * 5
    draws = gs.sample(
        [*members, MultivariateNormal([60, 70], [[1, 0.5], [0.5, 1]])],
        5000,
        seed=1,
        backend=backend,
    )
    for column, member in zip(draws.T, [*members, st.norm(60), st.norm(70)], strict=True):
        assert st.kstest(column, member.cdf).pvalue > SIGNIFICANCE / 27


def test_uniform_draws_never_round_onto_an_end():
    draws = gs.sample(Uniform(1000, 1001), 10**6, seed=1, dtype="float32")
    assert 1000 < draws.min() < draws.max() < 1001


def test_shapes_of_samples():
    assert gs.sample(Normal(np.zeros((2, 3))), 4).shape == (4, 2, 3)
    assert gs.sample([Normal()], 0).shape == (0, 1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Normal(0, -1), ValueError, "scale must be positive"),
        (lambda: Normal(np.nan), ValueError, "loc must be finite"),
        (lambda: Normal("a"), TypeError, "loc must be a real number"),
        (lambda: Normal([]), ValueError, "loc is empty"),
        (lambda: Normal([0, 0], [1, 1, 1]), ValueError, "do not broadcast"),
        (lambda: Uniform(1, 1), ValueError, "low must be below high"),
        (lambda: Exponential(2), TypeError, "positional"),
        (lambda: Exponential(rate=0), ValueError, "rate must be positive"),
        (lambda: Exponential(rate=1, scale=1), TypeError, "not both"),
        (lambda: MultivariateNormal([0, 0], [[1, 2], [2, 1]]), ValueError, "eigenvalue -1"),
        (lambda: MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), ValueError, "symmetric"),
        (lambda: MultivariateNormal([0, 0], np.eye(3)), ValueError, "to match mean"),
        (lambda: st.norm, TypeError, "call it with its parameters"),
        (lambda: Normal, TypeError, "call it with its parameters"),
        (lambda: st.uniform(0, -1), ValueError, "scale must be positive"),
        (lambda: st.gamma(2), TypeError, "gamma, which is not supported"),
        (lambda: [Normal(), 3], TypeError, r"dist\[1\]"),
        (list, ValueError, "empty list"),
        (lambda: Normal(1e8, 1), ValueError, "float32 cannot resolve"),
    ],
)
def test_bad_distributions(make, error, message):
    with pytest.raises(error, match=message):
        gs.sample(make(), 1, dtype="float32")


def test_a_sample_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"8,000,000\.0 GB"):
        gs.sample(Normal(), 1e15)
