import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.dist import Exponential, MultivariateNormal, Normal, Uniform

from ..support import run_traced

SIGNIFICANCE = 1e-4


def test_parameters_may_be_traced():
    data, points = np.array([0.5, 2.0]), np.array([[1.0, 2.0], [0.0, -1.0]])
    found = run_traced("numpy", lambda x: Normal(x[0], x[1]).logpdf(data), points)
    np.testing.assert_allclose(found, [st.norm(1, 2).logpdf(data), [np.nan] * 2])


@pytest.mark.long
def test_normal_tails_have_their_mass(dtype):
    levels = np.array([3.0, 4.0, 5.0])
    found = gs.expectation(
        lambda x: [x > levels, x < -levels], Normal(), n=3e8, seed=1, dtype=dtype
    )
    low, high = found.ci(1 - SIGNIFICANCE)
    assert ((low < st.norm.sf(levels)) & (st.norm.sf(levels) < high)).all()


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
        (lambda: gs.dist.Gamma(0), ValueError, "a must be positive"),
        (lambda: gs.dist.Gamma(2, 3), TypeError, "positional"),
        (lambda: gs.dist.LogNormal(mu=0, scale=1), TypeError, "not both"),
        (lambda: gs.dist.TruncatedNormal(low=1, high=0), ValueError, "low must be below high"),
        (lambda: gs.dist.Binomial(2.5, 0.5), ValueError, "n must be a whole number"),
        (lambda: gs.dist.Binomial(2, 1.5), ValueError, "p must be at least 0 and at most 1"),
        (lambda: gs.dist.Geometric(0), ValueError, "p must be above 0"),
        (lambda: gs.dist.Poisson(-1), ValueError, "mu must not be negative"),
        (lambda: gs.dist.Poisson(1e9), ValueError, "float32 cannot resolve"),
        (lambda: gs.dist.Categorical([1, 2]), ValueError, "p must sum to 1"),
        (lambda: gs.dist.Dirichlet([1, -1]), ValueError, "alpha must be positive"),
        (
            lambda: MultivariateNormal([0, 0], precision=np.ones((2, 2))),
            ValueError,
            "positive definite",
        ),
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
