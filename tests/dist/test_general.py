"""Distributions that are made from others, from a user's functions, or from SciPy's density."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim import dist
from gpusim.dist import tabulated
from gpusim.dist.convert import as_distribution
from gpusim.engine.lane_map import evaluate_on_host

from ..support import assert_within_error, run_traced, warns
from .fit import assert_fits

Q = np.array([1e-6, 0.1, 0.5, 0.8, 0.999])


def test_mixture(backend):
    class Reference(st.rv_continuous):
        def _cdf(self, x):
            return 0.2 * st.norm.cdf(x, -5) + 0.8 * st.expon.cdf(x)

    ours = dist.Mixture([st.norm(-5), st.expon()], [0.2, 0.8])
    assert_fits(gs.sample(ours, 100_000, seed=1, backend=backend), Reference()())
    np.testing.assert_allclose(Reference().cdf(ours.ppf(Q)), Q)
    np.testing.assert_allclose(run_traced(backend, ours.ppf, Q), ours.ppf(Q), rtol=1e-8)
    assert ours.logpdf(1.0) == pytest.approx(np.log(0.2 * st.norm.pdf(6) + 0.8 * np.exp(-1)))


def test_a_mixture_with_an_atom_can_be_drawn_but_has_no_density():
    claims = dist.Mixture([dist.Bernoulli(0), dist.Gamma(2)], [0.9, 0.1])
    assert_within_error(gs.expectation(lambda x: x, claims, seed=1), 0.2, at_most=0.001)
    assert (claims.cdf(0.0), claims.ppf(0.1)) == (pytest.approx(0.9), 0)
    with pytest.raises(ValueError, match="no density"):
        claims.logpdf(1.0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Transformed(st.norm(0, 0.5), np.exp, np.log), st.lognorm(0.5)),
        (dist.Transformed(st.gamma(3), lambda x: 2 / x, lambda y: 2 / y), st.invgamma(3, scale=2)),
    ],
    ids=["increasing", "decreasing"],
)
def test_transformed(backend, ours, theirs):
    assert_fits(gs.sample(ours, 100_000, seed=1, backend=backend), theirs)
    x = np.append(theirs.ppf(Q), -1)
    for name, points in (("logpdf", x), ("cdf", x), ("sf", x), ("ppf", Q), ("isf", Q)):
        expected = getattr(theirs, name)(points)
        np.testing.assert_allclose(getattr(ours, name)(points), expected, err_msg=name)
        np.testing.assert_allclose(
            run_traced("numpy", getattr(ours, name), points), expected, err_msg=name
        )


@pytest.mark.parametrize(
    ("base", "forward", "inverse"),
    [
        (st.norm(), lambda x: x / np.sqrt(1 + x * x), lambda y: y / np.sqrt(1 - y * y)),
        (st.norm(), lambda x: np.exp(x) / (1 + np.exp(x)), special.logit),
        (st.norm(10), lambda x: 1 / x, lambda y: 1 / y),
        (st.norm(10), np.square, np.sqrt),
        (st.norm(10), np.log, np.exp),
    ],
)
def test_a_transform_whose_formula_fails_at_infinity(base, forward, inverse):
    ours = dist.Transformed(base, forward, inverse)
    assert_fits(inverse(gs.sample(ours, 100_000, seed=1)), base)
    assert ours.cdf(forward(base.median())) == pytest.approx(0.5)


def triangle_ppf(u):
    if u < 0.25:
        return np.sqrt(u * 0.25)
    return 1 - np.sqrt((1 - u) * 0.75)


HISTOGRAM = st.rv_histogram(([1.0, 0.0, 3.0], [0.0, 1.0, 2.0, 4.0]), density=False)()
INVERSIONS = {
    "ppf": (dist.Inversion(ppf=triangle_ppf), st.triang(0.25), True),
    "cdf": (dist.Inversion(cdf=lambda x: 1 - (1 + x**2) ** -3, low=0), st.burr12(2, 3), True),
    "overflowing cdf": (
        dist.Inversion(cdf=lambda x: np.exp(x) / (1 + np.exp(x))),
        st.logistic(),
        True,
    ),
    "table": (dist.Inversion(table=([0, 1, 2, 4], [0, 0.25, 0.25, 1])), HISTOGRAM, True),
    "ppf by math": (dist.Inversion(ppf=lambda u: -math.log1p(-u)), st.expon(), True),
    "untraceable ppf": (dist.Inversion(ppf=lambda u: special.gdtrix(1, 2, u)), st.gamma(2), False),
    "untraceable cdf": (
        dist.Inversion(cdf=lambda x: special.gdtr(1, 2, x), low=0),
        st.gamma(2),
        False,
    ),
}


@pytest.mark.parametrize("name", INVERSIONS)
def test_inversion(backend, name):
    ours, theirs, is_traced = INVERSIONS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_fits(gs.sample(ours, 50_000, seed=1, backend=backend), theirs)
    assert len(caught) == (not is_traced)
    np.testing.assert_allclose(ours.ppf(Q), theirs.ppf(Q), rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(ours.cdf(theirs.ppf(Q)), Q, rtol=1e-8)


def test_the_density_of_an_inversion():
    x = np.array([-1, 0.5, 1.5, 3, 5])
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(INVERSIONS["table"][0].logpdf(x), HISTOGRAM.logpdf(x))
    assert dist.Inversion(ppf=lambda u: -np.log1p(-u), logpdf=lambda x: -x).logpdf(-3) == -np.inf
    with pytest.raises(TypeError, match="logpdf="):
        INVERSIONS["ppf"][0].logpdf(0.5)


TABULATED = [
    st.skewnorm(4, 1, 2),
    st.genextreme(-0.3),
    st.triang(0.3),
    st.arcsine(),
    st.levy(),
    st.dweibull(2),
    st.f(5, 7),
    st.vonmises(2),
    HISTOGRAM,
    st.rv_histogram(np.histogram(np.random.default_rng(0).normal(size=1000), 100), density=False)(),
    st.pearson3(-2.5),
    st.powerlaw(0.01),
    st.randint(0, 10**6),
    st.hypergeom(500, 80, 60),
    st.skellam(3, 8),
    st.poisson(3, loc=2),
    st.yulesimon(0.7),
]


@pytest.fixture(scope="module")
def through_a_table():
    """The tables are built on the host, and are the same for every back end."""
    return as_distribution("dist", TABULATED)


@pytest.mark.long
def test_tabulated_draws_fit(backend, through_a_table):
    draws = gs.sample(through_a_table, 100_000, seed=1, backend=backend)
    for column, theirs in zip(draws.T, TABULATED, strict=True):
        assert_fits(column.astype(int) if hasattr(theirs.dist, "pmf") else column, theirs)


@pytest.mark.parametrize(
    "theirs",
    [
        st.gumbel_l(),
        st.invweibull(3),
        st.lomax(0.7),
        st.loglaplace(2),
        st.norm(),
        st.t(2),
        st.chi(3),
        st.gamma(0.5),
        # Their first nodes crowd together enough to make a singular matrix.
        st.maxwell(),
        st.gamma(2),
        st.nakagami(1.5),
    ],
    ids=lambda theirs: theirs.dist.name,
)
def test_the_stated_error_holds_in_both_tails(theirs):
    """These are families whose own tails SciPy has in closed form."""
    ours, q = dist.Tabulated(theirs), np.geomspace(1e-100, 0.5, 3001)
    assert ours.error < 1e-9
    assert ours.smallest_tail == 1e-100
    # The error is measured at the nodes, and between them may be a little larger.
    close = {"rtol": 2 * ours.error, "atol": 0}
    for quantile, tail in (("ppf", "cdf"), ("isf", "sf")):
        x = getattr(ours, quantile)(q)
        np.testing.assert_allclose(getattr(theirs, tail)(x), q, **close)
        np.testing.assert_allclose(getattr(ours, tail)(x), getattr(theirs, tail)(x), **close)
        np.testing.assert_allclose(
            run_traced("numpy", ours.logpdf, x), theirs.logpdf(x), rtol=0, atol=1e-8
        )


def test_a_table_is_cut_off_and_does_not_level_off():
    with pytest.raises(ValueError, match="zero density"):
        gs.importance_sample(lambda x: x > 25, st.halfnorm(), st.expon(25, 2), n=1000, seed=1)
    assert run_traced("numpy", dist.Gamma(2).sf, np.array([500.0])) == 0


def test_a_singular_end_inside_the_stated_support():
    ours, theirs = dist.Tabulated(st.pearson3(3)), st.gamma(4 / 9, loc=-2 / 3, scale=1.5)
    np.testing.assert_allclose(ours.sf(theirs.isf(Q[:-1])), Q[:-1], rtol=1e-6)
    np.testing.assert_allclose(ours.cdf(theirs.ppf(1e-3)), 1e-3, rtol=1e-6)


def test_tables_of_very_heavy_and_very_steep_distributions():
    assert dist.Tabulated(st.zipf(1.1)).sf(1e6) == pytest.approx(
        special.zeta(1.1, 1e6 + 1) / special.zeta(1.1)
    )
    steep = dist.GaussianCopula([[1.0]], [dist.Gamma(0.01)])
    assert_fits(gs.sample(steep, 100_000, seed=1)[:, 0], st.gamma(0.01))


@pytest.mark.parametrize(
    "call",
    [
        lambda: gs.importance_sample(
            lambda x: x > 0.5, dist.Beta(0.1, 0.1), dist.Beta(0.05, 0.05), n=1e4, seed=1
        ),
        lambda: gs.expectation(lambda x: np.log(x[1]), [st.norm(), st.gamma(0.001)], n=1e4, seed=1),
        lambda: gs.expectation(
            lambda x: np.log(x[0]), dist.Composition(st.gamma(0.001), dist.Normal), n=1e4, seed=1
        ),
    ],
)
def test_draws_that_pile_up_at_an_end_are_reported_where_that_matters(call):
    with warns("mass_at_bound"):
        call()
    assert_within_error(gs.expectation(lambda x: x, dist.Gamma(0.01), seed=1), 0.01, at_most=2e-4)


@pytest.mark.parametrize(
    "source",
    [
        dist.Inversion(table=([0, 1, 100, 101], [0, 0.250001, 0.250001, 1])),
        st.rv_histogram(([0.250001, 0, 0.749999], [0, 1, 100, 101]), density=False),
    ],
)
def test_placed_points_allow_for_a_gap_in_the_support(source):
    found = gs.expectation(lambda x: x, source, method="sobol", n=2**14, seed=1)
    assert_within_error(found, 100.5 - 100 * 0.250001, at_most=0.01)


def test_a_table_that_runs_beyond_float32_gives_no_nan():
    scores = np.linspace(0, 18, 500, dtype=np.float32)[:, None]
    found = evaluate_on_host(dist.InverseGamma(0.3)._from_scores, scores)
    exact = st.invgamma(0.3).isf(special.ndtr(-scores[:, 0].astype(float)))
    np.testing.assert_allclose(np.minimum(found, 1e37), np.minimum(exact, 1e37), rtol=1e-4)


def test_none_is_an_open_end_and_an_end_may_hold_mass():
    assert dist.TruncatedNormal(low=None, high=0).ppf(0.5) == pytest.approx(st.norm.ppf(0.25))
    capped = dist.Inversion(cdf=lambda x: np.where(x < 1, special.ndtr(x), 1), low=None, high=1)
    assert capped.ppf([0.3, 0.9]) == pytest.approx([st.norm.ppf(0.3), 1])


def test_a_heavy_discrete_tail_goes_on_past_the_listed_values():
    ours, k = (
        dist.Tabulated(st.zipf(1.8)),
        np.array([1, 50, 2**18, 2**18 + 1, 2**18 + 2, 1e7, 1e15]),
    )
    np.testing.assert_allclose(
        ours.sf(k), special.zeta(1.8, k + 1) / special.zeta(1.8), rtol=2 * ours.error
    )
    np.testing.assert_allclose(
        run_traced("numpy", ours.logpdf, k), st.zipf(1.8).logpmf(k), atol=1e-8
    )
    np.testing.assert_array_equal(ours.isf(ours.sf(k[:-1]) * (1 + 1e-8)), k[:-1])


def test_a_density_that_turns_to_noise_says_where():
    """SciPy computes 1 + cos(x), which cancels near the ends."""
    ours = dist.Tabulated(st.cosine())
    assert 1e-30 < ours.smallest_tail < 1e-9
    assert ours.error < 1e-8


def test_a_table_that_holds_only_so_far_warns_unless_it_is_asked_for():
    class Noisy(st.rv_continuous):
        def _pdf(self, x):
            return (np.exp(-x) + 1) - 1

        def _ppf(self, q):
            return -np.log1p(-q)

    with warns("unresolved_tail"):
        draws = gs.sample(Noisy(a=0)(), 10_000, seed=1)
    assert_fits(draws, st.expon())
    np.testing.assert_array_equal(gs.sample(dist.Tabulated(Noisy(a=0)()), 10_000, seed=1), draws)


def test_a_tabulated_target_far_in_its_tail():
    target = st.genextreme(-0.3)
    level = target.isf(1e-20)
    found = gs.importance_sample(
        lambda x: x > level, target, dist.Pareto(3, scale=level), rtol=1e-4, seed=1
    )
    assert_within_error(found, 1e-20, at_most=1e-24)


def test_discrete_draws_reach_the_model_as_integers(backend):
    prizes = np.array([0.0, 10.0, 1000.0])
    found = gs.expectation(
        lambda k: prizes[k], dist.Categorical([0.9, 0.09, 0.01]), n=1e5, seed=1, backend=backend
    )
    assert found.route == "traced"
    assert_within_error(found, 10.9, at_most=0.4)


def test_a_discrete_tail_by_importance_sampling():
    found = gs.importance_sample(lambda k: k >= 90, st.binom(100, 0.5), st.binom(100, 0.9), seed=1)
    assert_within_error(found, st.binom(100, 0.5).sf(89), at_most=0.003 * found.value)
    with pytest.raises(ValueError, match="discrete in the same"):
        gs.importance_sample(lambda k: k, st.norm(), st.poisson(1))


class Unnormalized(st.rv_continuous):
    def _pdf(self, x):
        return 1.5 * np.exp(-x)

    def _ppf(self, q):
        return -np.log1p(-q)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Unnormalized(a=0)(), ValueError, "integrates to 1.5"),
        (lambda: st.poisson(3, loc=0.5), ValueError, "whole loc"),
        (lambda: st.skewnorm([1, 2]), ValueError, "scalar parameters"),
        (lambda: st.f(-1, 2), ValueError, "valid scalar parameters"),
        (lambda: st.wishart(3, np.eye(2)), TypeError, "not supported"),
        (
            lambda: dist.Mixture([dist.Normal()] * 2, [0.5, 0.6]),
            ValueError,
            "weights must sum to 1",
        ),
        (lambda: dist.Mixture([dist.Normal(), dist.Normal([0, 0])]), ValueError, "one shape"),
        (lambda: dist.Transformed(dist.Normal(), np.square, np.sqrt), ValueError, "monotone"),
        (lambda: dist.Transformed(dist.Normal(), np.exp, np.sqrt), ValueError, "must undo"),
        (lambda: dist.Inversion(), TypeError, "exactly one"),
        (lambda: dist.Inversion(ppf=lambda u: -u), ValueError, "must not fall"),
        (lambda: dist.Inversion(cdf=lambda x: 0.5 * special.ndtr(x)), ValueError, "must rise"),
        (lambda: dist.Inversion(cdf=special.ndtr, high=1), ValueError, "1 at high"),
        (lambda: dist.Inversion(ppf=special.ndtri, high=1), ValueError, "between low and high"),
        (lambda: dist.Inversion(ppf=special.ndtri, low="0"), TypeError, "low must be a real"),
        (lambda: dist.Inversion(table=([0, 1], [0, 0.9])), ValueError, "from 0 to 1"),
        (
            lambda: dist.GaussianCopula([[1, 2], [2, 1]], [st.norm()] * 2),
            ValueError,
            "correlation must be positive",
        ),
        (
            lambda: dist.GaussianCopula(np.eye(2) * 2, [st.norm()] * 2),
            ValueError,
            "ones on its diagonal",
        ),
        (lambda: dist.Composition(dist.Normal(), lambda x: x), TypeError, "given must return"),
    ],
)
def test_bad_descriptions(make, error, message):
    with pytest.raises(error, match=message):
        gs.sample(make(), 1)


def test_a_stable_laws_table_is_not_reused_for_its_other_parameterization(monkeypatch):
    # Each real table would take most of a minute.
    monkeypatch.setattr(tabulated, "Tabulated", lambda frozen: frozen)
    monkeypatch.setattr(tabulated, "_known", {})
    first, second = st.levy_stable(1.5, 0.5), st.levy_stable(1.5, 0.5)
    second.parameterization = "S0"
    laws = first, second, st.levy_stable(1.5, 0.5)
    assert [tabulated.tabulated(law) for law in laws] == [first, second, first]
