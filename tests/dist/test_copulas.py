"""The copulas against their closed forms, in the bulk and far out in both tails."""

import functools
import importlib
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate, optimize, special

import gpusim as gs
from gpusim import dist
from gpusim.compiler import TracedFunction
from gpusim.dist.base import KernelView
from gpusim.dist.compound import support_of
from gpusim.engine.lane_map import evaluate_on_host
from gpusim.engine.storage.identity import identity_of

from ..support import STANDARD_ERRORS, assert_within_error, run_traced
from . import exact_copulas as exact
from .fit import assert_fits

RHO = 0.5
TYPICAL = [("Student", 4), ("Clayton", 2), ("Gumbel", 2), ("Frank", 5)]
# Each runs from near independence to a Kendall's tau of 0.95, or of -0.95.
INVERTED = [
    *(("Clayton", theta, 3) for theta in (1e-9, 2, 38)),
    *(("Frank", theta, 4) for theta in (1e-9, 5, 78)),
    *(("Frank", theta, 2) for theta in (-78, -1e-9, 5)),
]
GUMBELS = [("Gumbel", theta, 3) for theta in (1, 1 + 1e-9, 2, 20)]
# With a low first score, the second marginal of these would round onto the edge of the support.
NEGATIVE_CLAYTONS = [("Clayton", theta, 2) for theta in (-1e-9, -0.3)]


def correlation(count):
    return RHO + (1 - RHO) * np.eye(count)


def copula(family, parameter, marginals):
    """A number of marginals stands for that many standard normals, whose values are scores."""
    marginals = [dist.Normal()] * marginals if isinstance(marginals, int) else marginals
    if family == "Student":
        return dist.StudentCopula(correlation(len(marginals)), parameter, marginals)
    return getattr(dist, f"{family}Copula")(parameter, marginals)


def far_scores(law, lowest=-30):
    levels = np.array([lowest, lowest / 4, -1, 0, 0.5, 8, 30])
    mixed = np.random.default_rng(0).choice(levels, (4, law._score_count))
    return np.vstack([mixed, np.outer([lowest, 0, 30], np.ones(law._score_count))])


def kendalls_tau(family, theta):
    if family == "Frank":
        debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
        return 1 - 4 * (1 - debye) / theta
    taus = {"Clayton": theta / (theta + 2), "Gumbel": 1 - 1 / theta}
    return taus.get(family, 2 / np.pi * np.arcsin(RHO))


@functools.cache
def corner(family, parameter, count, tail, upper=False):
    """Return the chance that all the marginals lie in their own tails of this probability."""
    if family == "Student":
        # Given their shared normal factor and the chi-square, the components are independent.
        factors, weights = special.roots_hermitenorm(80)
        t = st.t.isf(tail, parameter)

        def given(log_size):
            size = np.exp(log_size) / t
            each = special.ndtr((np.sqrt(RHO) * factors - t * size) / np.sqrt(1 - RHO))
            half = parameter * size**2 / 2
            density = 2 * half ** (parameter / 2) * np.exp(-half) / math.gamma(parameter / 2)
            return weights @ each**count / weights.sum() * density

        return integrate.quad(given, -15, 4, epsabs=0)[0]
    with mp.workdps(60):
        if not upper:
            return float(exact.cdf(family, parameter, [tail] * count))
        cdfs = [exact.cdf(family, parameter, [1 - mp.mpf(tail)] * k) for k in range(count + 1)]
        return float(sum((-1) ** k * math.comb(count, k) * each for k, each in enumerate(cdfs)))


def assert_frequency(events, chance):
    assert abs(events.mean() - chance) <= STANDARD_ERRORS * np.sqrt(
        chance * (1 - chance) / len(events)
    )


def assert_has_the_law(u, family, parameter):
    for column in u.T:
        assert_fits(column, st.uniform())
    for tail in (0.03, 0.4):
        assert_frequency((u < tail).all(axis=1), corner(family, parameter, u.shape[1], tail))
        assert_frequency(
            (u > 1 - tail).all(axis=1), corner(family, parameter, u.shape[1], tail, upper=True)
        )
    steps = u[::2] - u[1::2]
    assert_frequency(steps[:, 0] * steps[:, -1] > 0, (1 + kendalls_tau(family, parameter)) / 2)


@pytest.mark.parametrize(
    ("family", "parameter", "count"),
    [
        *((*each, 4) for each in TYPICAL),
        ("Student", 0.5, 2),
        ("Clayton", 38, 3),
        ("Clayton", -0.6, 2),
        ("Gumbel", 1, 2),
        ("Gumbel", 20, 3),
        ("Frank", 78, 3),
        ("Frank", -5, 2),
    ],
)
def test_draws_and_scores_give_the_law(family, parameter, count):
    law = copula(family, parameter, [st.uniform()] * count)
    assert_has_the_law(gs.sample(law, 10_000, seed=1, backend="numpy"), family, parameter)
    scores = np.random.default_rng(1).normal(size=(10_000, law._score_count))
    assert_has_the_law(run_traced("numpy", law._from_scores, scores), family, parameter)


@pytest.mark.long
def test_each_back_end_and_precision(backend, dtype):
    laws = [copula(*each, 3 if each[0] == "Frank" else 2) for each in TYPICAL]
    draws = gs.sample(laws, 10_000, seed=1, backend=backend, dtype=dtype)
    assert draws.dtype == dtype
    for scores, each in zip(np.split(draws, [2, 4, 6], axis=1), TYPICAL, strict=True):
        assert_has_the_law(special.ndtr(scores.astype(float)), *each)


@pytest.mark.parametrize(("family", "theta", "count"), INVERTED + NEGATIVE_CLAYTONS)
def test_far_scores_invert_the_conditional_cdf(family, theta, count):
    law = copula(family, theta, count)
    scores = far_scores(law, -4 if (family, theta, count) in NEGATIVE_CLAYTONS else -30)
    found = run_traced("numpy", law._from_scores, scores)
    with mp.workdps(1000):
        points = [[exact.uniform_of(each) for each in row] for row in found]
        last = [exact.score_of(exact.conditional_cdf(family, theta, u)) for u in points]
    # Strong dependence magnifies the rounding of the marginals that are given.
    np.testing.assert_allclose(last, scores[:, -1], atol=1e-9)
    np.testing.assert_allclose(found[:, 0], scores[:, 0], atol=1e-13)


@pytest.mark.parametrize("theta", [1 + 1e-9, 2, 20])
def test_far_scores_follow_kanters_formula(theta):
    law = copula("Gumbel", theta, 2)
    scores, expected = far_scores(law), []
    with mp.workdps(500):
        for row in scores:
            *own, angle, last = map(exact.uniform_of, row)
            angle, index = mp.pi * angle, 1 / mp.mpf(theta)
            stable = mp.sin(index * angle) / mp.sin(angle) ** theta
            stable *= (mp.sin((1 - index) * angle) / -mp.log(last)) ** (1 / index - 1)
            expected += [[exact.score_of(mp.exp(-((-mp.log(u) / stable) ** index))) for u in own]]
    np.testing.assert_allclose(run_traced("numpy", law._from_scores, scores), expected, atol=1e-11)


@pytest.mark.parametrize("df", [0.3, 4, 200])
def test_far_scores_and_densities_of_students_copula(df):
    law = copula("Student", df, 2)
    scores = np.array([[-30, 8, 0], [30, 30, -30], [1, -2, 30], [-8, 0.5, 8], [-30, -30, 30.0]])
    found = run_traced("numpy", law._from_scores, scores)
    normals = scores[:, :2] @ np.linalg.cholesky(correlation(2)).T
    mixing, densities = [], []
    with mp.workdps(40):
        for row, normal in zip(found, normals, strict=True):
            t = [exact.student_at(df, mp.mpf(each)) for each in row]
            half = df / 2 * (normal[0] / t[0]) ** 2
            below, above = (
                mp.gammainc(df / 2, *ends, regularized=True) for ends in ((0, half), (half,))
            )
            mixing += [-exact.score_of(below) if below < above else exact.score_of(above)]
            each = sum(exact.log_student_density(df, [[1]], [value]) for value in t)
            densities += [float(exact.log_student_density(df, correlation(2).tolist(), t) - each)]
    np.testing.assert_allclose(mixing, scores[:, 2], atol=1e-9)
    densities += st.norm.logpdf(found).sum(axis=1)
    np.testing.assert_allclose(law.logpdf(found), densities, rtol=1e-12)
    is_tabulated = (abs(found) < 37).all(axis=1)
    traced = run_traced("numpy", law.logpdf, found)
    np.testing.assert_allclose(traced[is_tabulated], densities[is_tabulated], rtol=1e-12)
    np.testing.assert_allclose(traced, densities, rtol=1e-5)


@pytest.mark.parametrize(("family", "theta", "count"), INVERTED + GUMBELS + NEGATIVE_CLAYTONS)
def test_the_density_is_the_mixed_difference_of_the_cdf(family, theta, count):
    law = copula(family, theta, count)
    lowest = -4 if (family, theta, count) in NEGATIVE_CLAYTONS else -30
    points = run_traced("numpy", law._from_scores, far_scores(law, lowest))
    with mp.workdps(1000):
        uniforms = [[exact.uniform_of(each) for each in row] for row in points]
        logs = [float(mp.log(exact.mixed_difference(family, theta, u, count))) for u in uniforms]
    expected = logs + st.norm.logpdf(points).sum(axis=1)
    np.testing.assert_allclose(law.logpdf(points), expected, rtol=1e-11)
    np.testing.assert_allclose(run_traced("numpy", law.logpdf, points), expected, rtol=1e-11)


@pytest.mark.parametrize(("family", "theta"), TYPICAL[1:])
def test_the_density_of_many_marginals(family, theta):
    u, count = np.linspace(0.2, 0.9, 25), 25
    with mp.workdps(60):
        psi, inverse = exact.generator(family, theta)
        derivative = mp.diff(psi, sum(inverse(mp.mpf(each)) for each in u), count)
        expected = mp.log(derivative * mp.fprod(mp.diff(inverse, mp.mpf(each)) for each in u))
    found = copula(family, theta, [st.uniform()] * count).logpdf(u)
    assert found == pytest.approx(float(expected), rel=1e-11)


def test_students_copula_with_its_own_marginals_is_the_multivariate_t():
    points = 3 * np.random.default_rng(0).standard_cauchy((2, 5, 3))
    expected = st.multivariate_t(shape=correlation(3), df=2.5).logpdf(points)
    np.testing.assert_allclose(copula("Student", 2.5, [st.t(2.5)] * 3).logpdf(points), expected)


@pytest.mark.parametrize(
    ("family", "parameter", "count"),
    [*INVERTED, *GUMBELS, ("Clayton", -0.97, 2), *(("Student", df, 2) for df in (0.3, 4, 1e6))],
)
def test_float32_keeps_both_tails(family, parameter, count):
    law = copula(family, parameter, count)
    scores = far_scores(law) * 0.4
    narrow = evaluate_on_host(law._from_scores, scores.astype("float32"))
    assert narrow.dtype == "float32"
    # A tail of 1e-33 is then within about a thousandth of itself.
    np.testing.assert_allclose(narrow, run_traced("numpy", law._from_scores, scores), atol=1e-4)


@pytest.mark.parametrize(
    ("family", "parameter", "count"),
    [*((*each, 3) for each in TYPICAL), ("Clayton", -0.5, 2), ("Frank", -5, 2), ("Gumbel", 1, 2)],
)
def test_the_slopes_by_the_scores_are_right_at_the_origin_and_far_out(family, parameter, count):
    law = copula(family, parameter, count)
    assert not KernelView(law).has_jumps
    scores = far_scores(law)

    def total(z):
        return law._from_scores(z) @ np.arange(1, count + 1)

    steps = 1e-6 * np.eye(law._score_count)
    around = np.stack([scores[:, None] + steps, scores[:, None] - steps])
    above, below = run_traced("numpy", total, around.reshape(-1, len(steps))).reshape(2, -1)
    slopes = run_traced("numpy", gs.grad(total), scores).ravel()
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "parameter", "count"),
    [*((*each, 3) for each in TYPICAL), ("Clayton", -0.2, 2), ("Frank", -5, 2)],
)
def test_a_model_can_fit_the_parameter(family, parameter, count):
    data = np.vstack([np.zeros(count), np.random.default_rng(0).normal(size=(5, count))])

    def likelihood(x):
        return copula(family, x[0], count).logpdf(data).sum()

    point = np.array([[float(parameter)]])
    assert run_traced("numpy", likelihood, point) == pytest.approx(likelihood(point[0]))
    slope = (likelihood(point[0] + 1e-5) - likelihood(point[0] - 1e-5)) / 2e-5
    assert run_traced("numpy", gs.grad(likelihood), point) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(("family", "parameter"), TYPICAL)
def test_any_marginals_have_the_density_of_their_uniforms(family, parameter):
    table = dist.Tabulated(st.fisk(3))
    theirs = [st.gamma(2), *[st.fisk(3)] * 3, st.norm(1), *[st.fisk(3)] * 2, st.gamma(5)]
    law = copula(family, parameter, [table if m.dist.name == "fisk" else m for m in theirs])
    u = np.random.default_rng(0).uniform(0.2, 0.8, (3, len(theirs)))
    points = np.column_stack([m.ppf(column) for m, column in zip(theirs, u.T, strict=True)])
    expected = copula(family, parameter, [st.uniform()] * len(theirs)).logpdf(u)
    expected += sum(m.logpdf(column) for m, column in zip(theirs, points.T, strict=True))
    points[-1, 0], expected[-1] = -1, -np.inf
    np.testing.assert_allclose(law.logpdf(points), expected)
    np.testing.assert_allclose(run_traced("numpy", law.logpdf, points), expected)
    assert support_of(law)[0].tolist() == [m.support()[0] for m in theirs]


@pytest.mark.parametrize(("family", "parameter"), TYPICAL)
def test_a_discrete_marginal_and_a_single_one(family, parameter):
    law = copula(family, parameter, [st.poisson(4), st.norm()])
    assert KernelView(law).has_jumps
    assert_fits(gs.sample(law, 10_000, seed=1, backend="numpy")[:, 0].astype(int), st.poisson(4))
    with pytest.raises(TypeError, match="discrete marginal"):
        law.logpdf([1, 0])
    alone = copula(family, parameter, [st.expon()])
    assert_fits(gs.sample(alone, 10_000, seed=1, backend="numpy")[:, 0], st.expon())
    assert alone.logpdf([3.0]) == pytest.approx(-3)


@pytest.mark.parametrize(("family", "theta"), [("Clayton", 0), ("Gumbel", 1), ("Frank", 0)])
def test_independence(family, theta):
    law = copula(family, theta, 3)
    scores = far_scores(law)
    points = run_traced("numpy", law._from_scores, scores)
    np.testing.assert_allclose(points, scores[:, :3], atol=1e-12)
    np.testing.assert_allclose(law.logpdf(points), st.norm.logpdf(points).sum(axis=1))


@pytest.mark.parametrize(("family", "parameter"), TYPICAL)
def test_the_graph_does_not_grow_with_the_marginals(family, parameter):
    def sizes(count):
        law = copula(family, parameter, [dist.Weibull(c) for c in np.linspace(1, 9, count)])
        traces = [(law._from_scores, (law._score_count,)), (law.logpdf, law.shape)]
        return [len(TracedFunction.of(*each).nodes) for each in traces]

    assert sizes(100) == sizes(20)


@pytest.mark.long
@pytest.mark.parametrize(("family", "parameter"), TYPICAL)
@pytest.mark.parametrize("upper", [False, True])
def test_a_joint_tail_of_one_in_a_hundred_million(family, parameter, upper):
    def chance(score):
        return corner(family, parameter, 3, special.ndtr(-score), upper)

    score = optimize.brentq(lambda z: np.log(chance(z) / 1e-8), 2, 6, xtol=0.01)
    # The two corners share their kernels, since the signs are data.
    law, signs = copula(family, parameter, 3), np.full(3, 1.0 if upper else -1.0)
    found = gs.tail_probability(
        lambda x, signs: np.min(signs * x), law, above=score, args=(signs,), rtol=0.02, seed=1
    )
    assert_within_error(found, chance(score), at_most=3e-10)


@pytest.mark.long
@pytest.mark.parametrize(("family", "parameter"), TYPICAL)
def test_the_estimators(family, parameter):
    law, options = copula(family, parameter, [st.uniform()] * 3), {"seed": 1, "backend": "numpy"}

    def is_low(u):
        return np.max(u) < 0.4

    chance, options["n"] = corner(family, parameter, 3, 0.4), 2**12
    weaker = copula(family, parameter * 0.7, law.marginals)
    methods = ("antithetic", "sobol", "latin_hypercube")
    for found in [
        *(gs.expectation(is_low, law, method=method, **options) for method in methods),
        gs.expectation(is_low, law, controls=[(np.sum, 1.5)], **options),
        gs.importance_sample(is_low, law, weaker, **options),
    ]:
        assert_within_error(found, chance, at_most=0.015)


def test_a_proposal_whose_draws_round_across_the_edge_of_its_support():
    law = copula("Clayton", -0.95, [st.uniform()] * 2)
    found = gs.importance_sample(
        np.mean, [st.uniform(0.5, 0.5)] * 2, law, n=1e5, seed=1, backend="numpy"
    )
    assert_within_error(found, 0.75, at_most=0.05)
    assert law.logpdf([0.1, 0.1]) == -np.inf


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: copula("Clayton", -1, 2), ValueError, "theta must be above -1, not -1.0; for"),
        (lambda: copula("Clayton", -0.1, 3), ValueError, "theta must be at least 0 with three"),
        (lambda: copula("Frank", -2, 3), ValueError, "use GaussianCopula or StudentCopula"),
        (lambda: copula("Gumbel", 0.5, 2), ValueError, "theta must be at least 1, not 0.5"),
        (lambda: copula("Gumbel", [2, 3], 2), ValueError, "theta must be one number"),
        (lambda: copula("Frank", np.inf, 2), ValueError, "theta must be finite"),
        (lambda: copula("Frank", "2", 2), TypeError, "theta must be a real number"),
        (lambda: copula("Student", 0, 2), ValueError, "df must be positive"),
        (lambda: copula("Student", np.inf, 2), ValueError, "use its limit, GaussianCopula"),
        (lambda: copula("Student", [3, 4], 2), ValueError, "df must be one number"),
        (lambda: dist.StudentCopula(np.eye(3), 4, [st.norm()]), ValueError, "correlation must"),
        (lambda: copula("Clayton", 2, []), ValueError, "marginals is an empty list"),
        (lambda: copula("Clayton", 2, st.norm()), TypeError, "marginals must be a list"),
        (lambda: copula("Clayton", 2, 2).logpdf([1, 2, 3]), ValueError, "2 components"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_copula_is_shown_pickled_and_known_by_its_arguments():
    law = copula("Frank", 2, 1)
    assert repr(law) == f"FrankCopula(theta=2., marginals=[{dist.Normal()!r}])"
    laws = [copula(family, parameter, 2) for family, _ in TYPICAL for parameter in (2, 3)]
    known = [identity_of({"inputs": each}) for each in laws]
    assert len(set(map(repr, known))) == len(laws)
    assert [identity_of({"inputs": each}) for each in pickle.loads(pickle.dumps(laws))] == known
    for former in ("gpusim.dist.copula", "gpusim.dist.compound"):
        assert importlib.import_module(former).GaussianCopula is dist.GaussianCopula
