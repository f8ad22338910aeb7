"""Parameters as logits, vector families with parameters by row, and masked data."""

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim import dist
from gpusim.compiler import TracedFunction, TraceError
from gpusim.engine.storage.identity import given_arguments

from ..problems.distributions import ORDINARY, name_of
from ..support import assert_within_error, finite_differences, run_plain, run_traced

RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(2, 3))
P = special.softmax(LOGITS, axis=-1)
MEANS = np.array([[0.0, 1], [2, -1]])
COVS = np.array([[[2, 0.5], [0.5, 1]], [[1, -0.8], [-0.8, 3]]])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Bernoulli(logits=0.7), st.bernoulli(special.expit(0.7))),
        (dist.Binomial(9, logits=0.7), st.binom(9, special.expit(0.7))),
        (dist.Geometric(logits=-1), st.geom(special.expit(-1))),
        (dist.NegativeBinomial(2.5, logits=-1), st.nbinom(2.5, special.expit(-1))),
        (dist.Categorical(logits=LOGITS[0] + 500), st.rv_discrete(values=(range(3), P[0]))),
    ],
    ids=lambda each: type(each).__name__,
)
def test_logits_give_the_same_distribution(ours, theirs):
    k = np.arange(-1, 11)
    for name in ("logpmf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(ours, name)(k), getattr(theirs, name)(k), atol=1e-15)
    for method in ("plain", "sobol"):
        found = gs.expectation(
            lambda k: k, [ours, ours], n=2**14, method=method, seed=1, backend="numpy"
        )
        assert_within_error(found, theirs.mean(), at_most=0.04)


def test_large_logits_and_their_gradients(backend, dtype):
    def total(x):
        scalars = dist.Bernoulli(logits=x).logpmf(0) + dist.Binomial(4, logits=x).logpmf(1)
        vectors = dist.Categorical(logits=[x, 0]).logpmf(1)
        return scalars + vectors + dist.Multinomial(3, logits=[0, x]).logpmf([2, 1])

    both = gs.grad(total, with_value=True)
    found = run_traced(backend, lambda x: np.append(*both(x)), np.array([900, -900], dtype))
    expected = [[np.log(12) - 7 * 900, -7], [np.log(12) - 2 * 900, 2]]
    np.testing.assert_allclose(found, expected, rtol={"float64": 1e-12, "float32": 1e-5}[dtype])


def test_a_checkpoint_sees_the_same_arguments_as_before_there_were_logits():
    assert given_arguments(dist.Binomial(3, 0.5)) == {"n": 3, "p": 0.5}


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dist.Bernoulli(), TypeError, "exactly one of p and logits"),
        (lambda: dist.Categorical([1.0], logits=[0.0]), TypeError, "exactly one"),
        (lambda: dist.Categorical(logits=[-np.inf, -np.inf]), ValueError, "must be finite"),
        (lambda: dist.Categorical([[0.5, 0.5], [0.5, 0.7]]), ValueError, "sums to 1.2"),
        (lambda: dist.Multinomial([1, 2, 3], P), ValueError, "do not broadcast"),
        (lambda: dist.Multinomial([1, 2.5], P), ValueError, "whole numbers"),
        (
            lambda: dist.MultivariateNormal(MEANS, [np.eye(2), np.ones((2, 2))]),
            ValueError,
            "definite",
        ),
    ],
)
def test_bad_descriptions(make, error, message):
    with pytest.raises(error, match=message):
        make()


# Each is a function of one number, with SciPy's form of its rows, and a value for each row.
BY_ROW = {
    "categorical": (
        lambda s: dist.Categorical(logits=s * LOGITS),
        [st.rv_discrete(values=(range(3), p))() for p in P],
        [2, 0],
    ),
    "multinomial": (
        lambda s: dist.Multinomial([4, 9], logits=s * LOGITS),
        [st.multinomial(4, P[0]), st.multinomial(9, P[1])],
        [[1, 0, 3], [2, 3, 4]],
    ),
    "dirichlet": (lambda s: dist.Dirichlet(5 * s * P), [st.dirichlet(5 * p) for p in P], P[::-1]),
    "means": (
        lambda s: dist.MultivariateNormal(s * MEANS, s * COVS[0]),
        [st.multivariate_normal(mean, COVS[0]) for mean in MEANS],
        MEANS[::-1],
    ),
    "variances": (
        lambda s: dist.MultivariateNormal(MEANS, [s, 2]),
        [st.multivariate_normal(mean, [1, 2]) for mean in MEANS],
        MEANS[::-1],
    ),
    "covariances": (
        lambda s: dist.MultivariateNormal(MEANS, s * COVS),
        list(map(st.multivariate_normal, MEANS, COVS)),
        MEANS[::-1],
    ),
    "precisions": (
        lambda s: dist.MultivariateNormal(MEANS[0], precision=s * np.linalg.inv(COVS)),
        [st.multivariate_normal(MEANS[0], cov) for cov in COVS],
        MEANS[::-1],
    ),
}


def log_density(law, x):
    return law.logpmf(x) if hasattr(law, "pmf") else law.logpdf(x)


@pytest.mark.parametrize("name", BY_ROW)
def test_densities_by_row(name):
    make, rows, x = BY_ROW[name]
    expected = list(map(log_density, rows, x))
    np.testing.assert_allclose(make(1.0).logpdf([x, x]), [expected, expected])
    np.testing.assert_allclose(
        run_traced("numpy", lambda s: make(s).logpdf(x), np.ones(1)), [expected]
    )

    def total(s):
        return make(s[0]).logpdf(x).sum()

    np.testing.assert_allclose(gs.grad(total)([1.0]), finite_differences(total, np.ones(1)), 1e-7)


@pytest.mark.parametrize("name", BY_ROW)
def test_draws_by_row(name):
    make, rows, _ = BY_ROW[name]
    means = [row.mean() if callable(row.mean) else row.mean for row in rows]
    spreads = [np.diag(row.cov) if hasattr(row, "cov_object") else None for row in rows]
    for method in ("plain", "sobol")[: 1 if name == "multinomial" else 2]:
        options = {"n": 2**14, "method": method, "seed": 1}
        assert_within_error(gs.expectation(lambda x: x, make(1.0), **options), means, at_most=0.02)
        if spreads[0] is not None:
            found = gs.expectation(lambda x: (x - np.array(means)) ** 2, make(1.0), **options)
            assert_within_error(found, spreads, at_most=0.04)


def test_the_tails_and_quantiles_of_categories_by_row():
    law, rows = BY_ROW["categorical"][0](1.0), BY_ROW["categorical"][1]
    for name, x in (("cdf", 1), ("logsf", 0), ("ppf", 0.6)):
        np.testing.assert_allclose(getattr(law, name)(x), [getattr(row, name)(x) for row in rows])


def test_the_graph_of_a_softmax_regression_does_not_grow_with_its_rows():
    def size(rows):
        design, labels = RNG.normal(size=(rows, 4)), RNG.integers(3, size=rows)
        slope = gs.grad(lambda w: dist.Categorical(logits=design @ w).logpmf(labels).sum())
        return len(TracedFunction.of(slope, (4, 3)).nodes)

    assert size(50) == size(5000)


DATA = np.ma.masked_equal([1, 2, -999, 3], -999)


def test_a_posterior_leaves_out_masked_data():
    run = gs.mcmc(lambda m: dist.Normal(m, 1).logpdf(DATA).sum(), 0.0, chains=16, seed=1)
    assert run.route == "traced"
    assert_within_error(run.mean, 2, at_most=0.02)


@pytest.mark.parametrize("law", [ours for ours, _ in ORDINARY], ids=name_of)
def test_every_method_keeps_the_mask(law):
    for name in ("logpdf", "cdf", "sf", "logcdf", "logsf", "ppf", "isf"):
        x = DATA / 4 if name in ("ppf", "isf") else DATA
        found = getattr(law, name)(x)
        assert found.mask.tolist() == [False, False, True, False]
        np.testing.assert_array_equal(found.compressed(), getattr(law, name)(x.compressed()))


TABLE = np.ma.masked_invalid([[0.5, np.nan], [1, 2], [np.nan, np.nan]])
USES = {
    "mean": lambda m: np.mean(dist.Gamma(m).logsf(DATA)),
    "arithmetic": lambda m: np.sum(-(2 * dist.Normal(m).logpdf(DATA) + [1, 2, 3, 4]) - m),
    "two masks": lambda m: (dist.Normal(m).cdf(DATA) * dist.Poisson(m).sf(DATA[::-1])).prod(),
    "weights": lambda m: (np.exp(dist.Normal(m).logpdf(DATA)) * DATA[::-1]).sum(),
    "axis": lambda m: dist.Normal([m, 0]).logpdf(TABLE).sum(axis=1).filled(7).sum(),
    "index": lambda m: dist.Normal(m).logpdf(DATA)[1:].compressed().min(),
    "vectors": lambda m: dist.MultivariateNormal([m, 0], COVS[0]).logpdf(TABLE).sum(),
    "selection": lambda m: dist.Gamma(m).logsf(P[0][P[0] < m / 4]).sum(),
}


@pytest.mark.parametrize("use", USES)
def test_masked_results_inside_a_model(use):
    points = np.array([1.5, 3.0])
    np.testing.assert_allclose(run_traced("numpy", USES[use], points), run_plain(USES[use], points))
    slopes = [finite_differences(USES[use], np.array(point)) for point in points]
    np.testing.assert_allclose(run_traced("numpy", gs.grad(USES[use]), points), slopes, 1e-6)


@pytest.mark.parametrize("function", [np.log, np.cumsum, sum, lambda x: np.where(x > 0, x, 0)])
def test_what_would_treat_the_mask_otherwise_is_refused(function):
    with pytest.raises(TraceError):
        TracedFunction.of(lambda m: function(dist.Normal(m).sf(DATA)), ())
