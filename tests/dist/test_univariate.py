"""Each distribution of one number against SciPy, and its far tails against mpmath."""

import mpmath as mp
import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import dist
from gpusim.dist import counts

from ..problems.distributions import ORDINARY, name_of
from ..support import finite_differences, run_traced
from .fit import assert_fits, in_groups, sample_to_judge

EXTREME = [
    st.gamma(0.01),
    st.gamma(1e6),
    st.invgamma(0.05),
    st.beta(0.02, 0.03),
    st.beta(1e7, 3),
    st.beta(0.1, 1e9),
    st.t(0.1),
    st.t(1e9),
    st.lognorm(20),
    st.weibull_min(0.05),
    st.pareto(0.05),
    st.truncnorm(50, np.inf),
    st.truncnorm(-np.inf, -8),
    st.truncnorm(-30.001, -30),
    st.truncnorm(-1e-3, 2e-3),
    st.truncnorm(-1, 1.4),
    st.truncnorm(0, 1),
    st.poisson(1e9),
    st.poisson(1e-3),
    st.poisson(0.9),
    st.binom(10**12, 1e-12),
    st.binom(10**12, 0.5),
    st.binom(1000, 0.999),
    st.binom(1, 0.5),
    st.geom(1e-9),
    st.nbinom(0.01, 1e-6),
    st.nbinom(1e8, 0.5),
]
SHAPELESS = (
    st.uniform,
    st.norm,
    st.expon,
    st.laplace,
    st.logistic,
    st.cauchy,
    st.rayleigh,
    st.gumbel_r,
)
EXTREME_SIZES = [
    *(family(*placing) for family in SHAPELESS for placing in ((0, 1e-20), (0, 1e20), (1e8, 1))),
    st.chi2(0.02),
    st.chi2(1e8),
    st.bernoulli(1e-3),
    st.bernoulli(0.999),
]


each_ordinary = pytest.mark.parametrize(
    ("ours", "theirs"), ORDINARY, ids=[name_of(o) for o, _ in ORDINARY]
)


@pytest.mark.long
def test_draws_fit_scipy(backend, dtype):
    for pairs in in_groups(ORDINARY, 3):
        members = [ours for ours, _ in pairs]
        draws = gs.sample(members, 100_000, seed=1, backend=backend, dtype=dtype)
        assert draws.dtype == dtype
        for column, (ours, theirs) in zip(draws.T, pairs, strict=True):
            assert_fits(column.astype(int) if ours.is_discrete else column, theirs)


@pytest.mark.long
@pytest.mark.parametrize(
    "members",
    [*in_groups(EXTREME, 5), EXTREME_SIZES],
    ids=[*(f"shapes{n}" for n in range(5)), "sizes"],
)
def test_draws_fit_scipy_at_extreme_parameters(backend, members):
    draws = sample_to_judge(members, {"cpu": 1_000_000}.get(backend, 100_000), backend)
    assert np.isfinite(draws).all()
    for column, theirs in zip(draws.T, members, strict=True):
        assert_fits(column.astype(int) if hasattr(theirs.dist, "pmf") else column, theirs)


@each_ordinary
def test_scipys_own_form_gives_the_same_draws(ours, theirs):
    found = gs.sample(ours, 1000, seed=1, backend="numpy")
    assert found.dtype == (int if ours.is_discrete else float)
    if not isinstance(ours, dist.Categorical) and ours._family is not None:
        np.testing.assert_allclose(gs.sample(theirs, 500, seed=1, backend="numpy"), found[:500])


def log_density(theirs, x):
    return theirs.logpmf(x) if hasattr(theirs.dist, "pmf") else theirs.logpdf(x)


@each_ordinary
def test_functions_equal_scipys_plain_and_traced(ours, theirs):
    q = np.array([1e-9, 1e-3, 0.25, 0.55, 0.9, 1 - 1e-6])
    x = np.concatenate([theirs.ppf(q), [-1e3, -1, 0, 0.5, 1, 2.5, 30]])
    with np.errstate(all="ignore"):
        expected = {"logpdf": log_density(theirs, x), "cdf": theirs.cdf(x), "sf": theirs.sf(x)}
    expected |= {"ppf": theirs.ppf(q), "isf": theirs.isf(q)}
    for name, values in expected.items():
        function, points = getattr(ours, name), q if name in ("ppf", "isf") else x
        np.testing.assert_allclose(function(points), values, rtol=1e-7, atol=1e-15, err_msg=name)
        traced, plain = run_traced("numpy", function, points), function(points)
        # A table is stated to hold to within 16 floats of x.
        slack = (
            np.abs(function(points + 16 * np.spacing(points)) - plain)
            if name in ("cdf", "sf") and not ours.is_discrete
            else 0
        )
        assert np.isclose(traced, plain, rtol=1e-8, atol=1e-13 + slack).all(), (name, traced, plain)
    np.testing.assert_array_equal(
        ours.logpdf([-np.inf, np.inf, np.nan]), [-np.inf, -np.inf, np.nan]
    )
    np.testing.assert_array_equal(ours.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    np.testing.assert_array_equal(ours.ppf([0, 1, 2, np.nan]), theirs.ppf([0, 1, 2, np.nan]))


def lower_gamma(a, x):
    return mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) * mp.hyp1f1(1, a + 1, x, maxterms=10**7)


def incomplete_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def student_cdf(df, x):
    tail = incomplete_beta(mp.mpf(df) / 2, 0.5, df / (df + x * x)) / 2
    return tail if x < 0 else 1 - tail


def truncated_cdf(low, high, x):
    return (mp.ncdf(-low) - mp.ncdf(-x)) / (mp.ncdf(-low) - mp.ncdf(-high))


# Each with its cdf, which is computed to 400 digits, so that 1 - cdf is exact too.
TAILS = [
    (dist.Uniform(0, 3), lambda x: x / 3),
    (dist.Normal(), mp.ncdf),
    (dist.LogNormal(sigma=2), lambda x: mp.ncdf(mp.log(x) / 2)),
    (dist.TruncatedNormal(low=0), lambda x: truncated_cdf(0, mp.inf, x)),
    (dist.TruncatedNormal(-100, 1, low=0), lambda x: truncated_cdf(100, mp.inf, x + 100)),
    (dist.TruncatedNormal(1, 1, high=0), lambda x: mp.ncdf(x - 1) / mp.ncdf(-1)),
    (dist.Exponential(), lambda x: 1 - mp.exp(-x)),
    (dist.Laplace(), lambda x: mp.exp(x) / 2 if x < 0 else 1 - mp.exp(-x) / 2),
    (dist.Logistic(), lambda x: 1 / (1 + mp.exp(-x))),
    (dist.Gamma(2.5), lambda x: lower_gamma(2.5, x)),
    (dist.Gamma(1e7), lambda x: lower_gamma(mp.mpf(10**7), x)),
    (dist.InverseGamma(3), lambda x: 1 - lower_gamma(3, 1 / x)),
    (dist.ChiSquared(4), lambda x: lower_gamma(2, x / 2)),
    (dist.Beta(2, 500), lambda x: incomplete_beta(2, 500, x)),
    (dist.StudentT(1), lambda x: student_cdf(1, x)),
    (dist.StudentT(30), lambda x: student_cdf(30, x)),
    (dist.Cauchy(), lambda x: 0.5 + mp.atan(x) / mp.pi),
    (dist.Weibull(1.5), lambda x: 1 - mp.exp(-(x**1.5))),
    (dist.Rayleigh(), lambda x: 1 - mp.exp(-x * x / 2)),
    (dist.Gumbel(), lambda x: mp.exp(-mp.exp(-x))),
    (dist.Pareto(2), lambda x: 1 - x**-2),
    (
        dist.Mixture([dist.Normal(), dist.Normal(3, 2)]),
        lambda x: (mp.ncdf(x) + mp.ncdf((x - 3) / 2)) / 2,
    ),
    (dist.Poisson(2000), lambda k: 1 - lower_gamma(k + 1, mp.mpf(2000))),
    (dist.Poisson(1e7), lambda k: 1 - lower_gamma(k + 1, mp.mpf(10**7))),
    (dist.Binomial(3000, 0.5), lambda k: incomplete_beta(3000 - k, k + 1, 0.5)),
    (dist.Binomial(1100, 0.5), lambda k: incomplete_beta(1100 - k, k + 1, 0.5)),
    (dist.Beta(1000, 38), lambda x: incomplete_beta(1000, 38, x)),
    (dist.Geometric(0.25), lambda k: 1 - mp.mpf(0.75) ** k),
    (dist.NegativeBinomial(1200, 0.5), lambda k: incomplete_beta(1200, k + 1, 0.5)),
]


@pytest.mark.parametrize(("ours", "cdf"), TAILS, ids=[repr(ours)[:40] for ours, _ in TAILS])
def test_tails_at_1e_minus_300(ours, cdf):
    checked = 0
    for quantile, probability, is_upper in ((ours.ppf, ours.cdf, False), (ours.isf, ours.sf, True)):
        x = float(quantile(1e-300))
        # Floats cannot come that close to an end other than zero.
        if any(end and np.isclose(x, end) for end in ours._ends) and np.isfinite(x):
            continue
        with mp.workdps(400):
            exact = float(abs(is_upper - cdf(mp.mpf(x))))
            before = float(abs(is_upper - cdf(mp.mpf(x - 1)))) if ours.is_discrete else None
        assert probability(x) == pytest.approx(exact, rel=1e-9, abs=0)
        if ours.is_discrete:
            assert min(exact, before) <= 1e-300 <= max(exact, before)
        else:
            assert exact == pytest.approx(1e-300, rel=1e-9, abs=0)
        checked += 1
    assert checked


def test_log_densities_do_not_cancel_at_huge_parameters():
    with mp.workdps(60):
        k, mean = mp.mpf(10**12 + 10**6), mp.mpf(10**12)
        poisson = float(k * mp.log(mean) - mean - mp.loggamma(k + 1))
        binomial = float(mp.log(mp.binomial(2 * mean, k)) - 2 * mean * mp.log(2))
    assert dist.Poisson(1e12).logpmf(float(k)) == pytest.approx(poisson, rel=1e-13)
    assert dist.Gamma(float(k + 1)).logpdf(1e12) == pytest.approx(poisson, rel=1e-13)
    assert dist.Binomial(2e12, 0.5).logpmf(float(k)) == pytest.approx(binomial, rel=1e-13)


def test_the_rectangle_of_the_count_sampler_encloses_every_distribution():
    means = np.concatenate([np.geomspace(1e-9, 1, 100), np.linspace(1, 30, 1500), [1e2, 1e3, 1e4]])
    cases = [st.poisson(mean) for mean in means[::3]]
    cases += [
        st.binom(n, p) for n in (1, 2, 3, 5, 10, 40, 1000) for p in np.linspace(0.001, 0.5, 60)
    ]
    for case in cases:
        mean, variance = case.stats()
        k = np.arange(2 * mean + 50)
        heights = np.sqrt(case.pmf(k) / case.pmf(k).max())
        reach = np.maximum(np.abs(k - mean - 0.5), np.abs(k + 1 - mean - 0.5)) * heights
        assert reach.max() <= counts.half_width(variance) * (1 + 1e-12), case.args


def test_degenerate_parameters():
    members = [dist.Poisson(0), dist.Binomial(7, 1), dist.Binomial(7, 0), dist.Binomial(0, 0.5)]
    members += [
        dist.Bernoulli(1),
        dist.Bernoulli(0),
        dist.Geometric(1),
        dist.NegativeBinomial(3, 1),
        dist.Categorical([0, 1]),
    ]
    expected = [0, 7, 0, 0, 1, 0, 1, 0, 1]
    np.testing.assert_array_equal(gs.sample(members, 2000, seed=1), [expected] * 2000)
    assert [member.logpmf(k) for member, k in zip(members, expected, strict=True)] == [0] * 9
    assert [member.ppf(0.5) for member in members] == expected


# In groups, since the time to compile a kernel grows faster than its length.
OF_TRACED_PARAMETERS = {
    "normal": lambda a, b: [
        dist.Normal(a, b),
        dist.LogNormal(mu=a, sigma=b),
        dist.TruncatedNormal(a, b, low=0),
    ],
    "gamma": lambda a, b: [dist.Gamma(a, rate=b), dist.InverseGamma(a, scale=b)],
    "beta": lambda a, b: [dist.Beta(a, b)],
    "heavy": lambda a, b: [dist.StudentT(a, b), dist.Pareto(a, scale=b / 10)],
    "other": lambda a, b: [
        dist.Weibull(a, scale=b),
        dist.Uniform(-a, a + b),
        dist.Mixture([dist.Laplace(a), dist.Cauchy(b)], [b, 1 - b]),
    ],
    "poisson": lambda a, b: [dist.Poisson(a), dist.Categorical([b, 0, 0, 1 - b])],
    "binomial": lambda a, b: [dist.Binomial(5, b)],
    "negative binomial": lambda a, b: [dist.NegativeBinomial(a, b)],
}


@pytest.mark.parametrize("group", OF_TRACED_PARAMETERS)
def test_log_densities_with_traced_parameters_and_their_gradients(backend, group):
    data, whole = np.array([0.2, 0.6]), np.array([0, 3])
    families = OF_TRACED_PARAMETERS[group]

    def likelihood(theta):
        return sum(
            (f.logpmf(whole) if f.is_discrete else f.logpdf(data)).sum() for f in families(*theta)
        )

    points = np.array([[1.3, 0.4], [14.0, 0.9]])
    found = run_traced(
        backend, lambda x: np.append(*gs.grad(likelihood, with_value=True)(x)), points
    )
    np.testing.assert_allclose(
        found, [[likelihood(x), *finite_differences(likelihood, x)] for x in points], rtol=1e-7
    )


def test_bad_traced_parameters_give_nan():
    found = run_traced(
        "numpy", lambda a: [dist.Gamma(a).logpdf(1.0), dist.Poisson(a).logpmf(0)], np.array([-0.5])
    )
    assert np.isnan(found).all()


@pytest.mark.long
def test_rare_events_are_drawn_at_their_rate(dtype):
    members = [dist.Bernoulli(1e-7), dist.Categorical([0.5, 1e-7, 0.5 - 1e-7]), dist.Poisson(1)]
    found = gs.expectation(
        lambda k: [k[0] == 1, k[1] == 1, k[2] > 8], members, n=1e8, seed=1, dtype=dtype
    )
    low, high = found.ci(1 - 1e-5)
    exact = np.array([1e-7, 1e-7, st.poisson(1).sf(8)])
    assert ((low < exact) & (exact < high)).all()
