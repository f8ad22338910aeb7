"""Calls of scipy.stats inside a model, against the same calls on plain arrays."""

import functools
import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.stats
import scipy.stats as st
from scipy.stats import norm

import gpusim as gs
from gpusim.compiler import TracedFunction, TraceError
from gpusim.dist.scipy_stats.continuous import CONTINUOUS
from gpusim.dist.scipy_stats.discrete import DISCRETE

from ..support import (
    assert_within_error,
    finite_differences,
    needs_version,
    run_plain,
    run_python,
    run_traced,
)

FORMS = CONTINUOUS | DISCRETE
# The first set of each is an ordinary one. Others are limits, or are invalid.
SHAPES = {
    "truncnorm": [(-1, 2), (8, np.inf), (-np.inf, -3), (-np.inf, np.inf), (2, 1)],
    "genextreme": [(0.2,), (-0.3,), (0,), (1,), (1.5,), (1e-9,), (np.inf,)],
    "genpareto": [(0.2,), (-0.3,), (0,), (-1,), (-2,), (1e-9,), (np.nan,)],
    "skewnorm": [(3,), (0,), (-2,), (np.inf,)],
    "triang": [(0.3,), (0,), (1,), (1.5,)],
    "t": [(3.5,), (0.5,), (1e9,), (np.inf,), (0,)],
    "gengamma": [(2, 1.5), (0.5, -2), (1, 1), (1, 0)],
    **dict.fromkeys(["loguniform", "reciprocal"], ((0.1, 5), (0, 1), (2, 1))),
    **dict.fromkeys(["bernoulli", "geom", "logser"], ((0.3,), (0,), (1,), (1.1,))),
    "binom": [(12, 0.3), (3, 0), (3, 1), (0, 0.5), (2.5, 0.5), (3, -0.1)],
    "nbinom": [(2.5, 0.3), (3, 1), (3, 0), (0, 0.5)],
    **dict.fromkeys(["betabinom", "betanbinom"], ((9, 2.5, 3), (1, 0.5, 1), (2.5, 1, 1))),
    "hypergeom": [(30, 12, 9), (10, 8, 7), (10, 11, 2), (10.5, 3, 2)],
    "randint": [(-2, 7), (3, 3), (0.5, 4)],
}
PLACES = [-np.inf, -30, -1, 0, 0.5, 1, 2, 3, 60, np.inf, np.nan]
LEVELS = [-0.1, 0, 1e-8, 0.02, 0.33, 0.52, 0.95, 1, np.nan]


def shapes_of(name):
    count = getattr(st, name).numargs
    usual = [
        (2.5, 1.7)[:count],
        (1, 1)[:count],
        (0.6, 0.4)[:count],
        (0, 1)[:count],
        (-1, 1)[:count],
    ]
    return list(SHAPES.get(name, dict.fromkeys(usual)))


def methods_of(name):
    """Return the methods that can be traced with every parameter depending on the point."""
    tails = FORMS[name].tails
    density = ["logpmf", "pmf"] if name in DISCRETE else ["logpdf", "pdf"]
    return density + (["cdf", "sf", "logcdf", "logsf"] if tails.log_tail or tails.tail else [])


def quietly(function, *args):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return function(*args)


def assert_as_scipy(method, points, rtol=1e-9):
    found = run_traced("numpy", lambda x: method(*x), points)
    expected = quietly(method, *points.T)
    is_right = np.isclose(found, expected, rtol=rtol, atol=2e-15, equal_nan=True)
    if method.__name__.endswith(("pdf", "pmf")):
        # At an infinite x, many of SciPy's formulae give inf - inf in place of a density of zero.
        is_right |= np.isinf(points[:, 0]) & np.isnan(expected) & np.isin(found, [0, -np.inf])
    if method.__name__ in ("ppf", "isf") and method.__self__ is st.geom:
        # For a sure success, some versions give 0, which is outside the support.
        is_right |= (points[:, 1] == 1) & (found == expected + 1)
    wrong = ~is_right
    assert not wrong.any(), (method.__name__, np.c_[points, found, expected][wrong][:6].tolist())


@needs_version(scipy, "1.17.0")
@pytest.mark.parametrize("name", FORMS)
def test_every_family_means_what_it_does_in_scipy(name):
    family = getattr(st, name)
    placings = [(0,), (2,)] if name in DISCRETE else [(0, 1), (-1, 2), (0, 0), (0, -1), (np.nan, 1)]
    settings = [(*shapes, *placing) for shapes in shapes_of(name) for placing in placings]
    points = np.array([(x, *setting) for x in PLACES for setting in settings], float)
    for method in methods_of(name):
        assert_as_scipy(getattr(family, method), points)
    if FORMS[name].tails.quantile:
        points = np.array([(q, *setting) for q in LEVELS for setting in settings], float)
        assert_as_scipy(family.ppf, points, 1e-7)
        assert_as_scipy(family.isf, points, 1e-7)
    if FORMS[name].moments:
        for method in (family.mean, family.var, family.std):
            assert_as_scipy(method, np.array(settings, float))


def likelihood_of(name):
    """Return a function of all the parameters that are not whole, and a point to try it at."""
    family, shapes = getattr(st, name), np.array(shapes_of(name)[0], float)
    is_free = shapes != np.round(shapes) if name in DISCRETE else np.ones(len(shapes), bool)
    placing = [] if name in DISCRETE else [0.1, 1.3]
    data = quietly(family.ppf, [0.07, 0.4, 0.9], *shapes, *placing)
    # At the last value of a discrete family, logsf is -inf.
    data = data[data < family.support(*shapes, *placing)[1]]

    def likelihood(x):
        given = [x[i] if is_free[i] else shapes[i] for i in range(len(shapes))]
        member = family(*given, *x[len(shapes) :])
        return sum(getattr(member, method)(data).sum() for method in methods_of(name))

    return likelihood, np.append(shapes, placing)


@pytest.mark.filterwarnings("ignore:The shape parameter of the erlang")
@pytest.mark.parametrize("name", sorted(set(FORMS) - {"hypergeom", "randint"}))
def test_gradients_by_every_parameter(name):
    likelihood, point = likelihood_of(name)
    expected = quietly(finite_differences, likelihood, point, 1e-4)
    found = run_traced("numpy", gs.grad(likelihood), point[None])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("family", [st.genextreme, st.genpareto])
def test_the_gradient_by_a_shape_of_zero(family):
    def likelihood(c):
        return family.logpdf([0.3, 2.0], c[0]).sum() + family.logsf(1.5, c[0])

    expected = finite_differences(likelihood, np.zeros(1))
    np.testing.assert_allclose(gs.grad(likelihood)(np.zeros(1)), expected, rtol=1e-7)


def test_a_censored_regression_on_each_back_end(backend, dtype):
    rng = np.random.default_rng(0)
    dose, times = rng.normal(size=40), rng.gamma(2, size=40)

    def likelihood(x):
        law = st.gamma(x[0], scale=np.exp(x[1] * dose))
        terms = np.where(times < 3, law.logpdf(times), law.logsf(3))
        return terms.sum() + st.halfnorm.logpdf(x[0], scale=3)

    points = np.array([[2.0, 0.1], [0.7, -0.5]])
    both = gs.grad(likelihood, with_value=True)
    found = run_traced(backend, lambda x: np.append(*both(x)), points.astype(dtype))
    expected = [[likelihood(x), *finite_differences(likelihood, x)] for x in points]
    np.testing.assert_allclose(found, expected, rtol={"float64": 1e-8, "float32": 1e-3}[dtype])


DATA, FROZEN, BOUND = np.array([0.5, 1.5, 4.0]), st.gamma(2, scale=3), st.t(4).logsf
PRIORS = {"a": st.expon(scale=2), "b": st.beta(2, 3)}
MASKED = np.ma.masked_equal([1.0, -999.0], -999.0)


def imported_inside(x):
    from scipy import stats

    return stats.norm.cdf(x[0])


WAYS = {
    "from import": lambda x: norm.logpdf(DATA, x[0], x[1]),
    "full name": lambda x: scipy.stats.norm.logpdf(x=DATA, scale=x[1], loc=x[0]),
    "imported inside": imported_inside,
    "frozen outside": lambda x: FROZEN.logcdf(x),
    "bound method": lambda x: BOUND(x),
    "in a dict": lambda x: sum(law.logpdf(x[1]) for law in PRIORS.values()),
    "frozen inside": lambda x: st.norm(loc=x[0], scale=2).sf(DATA),
    "frozen inside, plain": lambda x: st.lognorm(s=0.5).pdf([x[0], x[1]]),
    "partial": lambda x: functools.partial(st.poisson.logpmf, mu=x[0])(k=[0, 3]),
    "broadcast": lambda x: st.weibull_min.logpdf(DATA[:, None], x, scale=[1, 2]),
    "plain call": lambda x: x[0] * st.levy_l.cdf(-1.0) + st.zipf(2.5).mean(),
    "plain level": lambda x: st.t.ppf([0.1, 0.975], 5, x[0], x[1]),
    "interval": lambda x: st.gamma(3, scale=x[0]).interval(0.9),
    "moments": lambda x: [st.t(5, *x).std(), st.skewnorm.mean(2, *x), st.expon(*x).median()],
    "support": lambda x: st.uniform(*x).support(),
    "quantile by table": lambda x: [st.gamma.ppf(x[1], 2.5, scale=x[0]), st.poisson.isf(x[1], 9)],
    "tail by table": lambda x: [st.skewnorm.cdf(1, 3, *x), st.betabinom.logsf(x[0], 9, 2, 3)],
    "selection": lambda x: st.norm.logpdf(DATA[x[0] < DATA], (DATA / 2)[x[0] < DATA]).sum(),
    "mask is dropped": lambda x: st.norm.logpdf(MASKED, x[0]).sum(),
    "underflow": lambda x: [st.gamma.logsf(900 * x[0], 2), st.laplace.logpdf(900 * x[0])],
    "isinstance": lambda x: x * isinstance(FROZEN.dist, st.rv_continuous),
    "in gs.dist": lambda x: gs.dist.Mixture([st.norm(0, 1), FROZEN]).logpdf(x),
    "numbers": lambda x: st.norm.logpdf(float(x[0]), 1.0, float(x[1]) - float(x[1])),
}
POINTS = np.array([[1.2, 0.3], [2.0, 0.8]])


@pytest.mark.parametrize("way", WAYS)
def test_ways_to_reach_a_distribution(way):
    found, expected = run_traced("numpy", WAYS[way], POINTS), run_plain(WAYS[way], POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_distributions_in_args():
    def model(x, family, frozen):
        return family.logpdf(x[0], x[1]) + frozen.cdf(x[0])

    args = (st.cauchy, FROZEN)
    found = run_traced("numpy", model, POINTS, args)
    np.testing.assert_allclose(found, run_plain(model, POINTS, args))


class Steeper(type(st.expon)):
    def _logpdf(self, x):
        return np.log(2) - 2 * x


STEEPER = Steeper(a=0, name="expon")()


@pytest.mark.parametrize(
    "model",
    [
        lambda x: st.levy_l.logpdf(x[0]),
        lambda x: st.gamma.ppf(0.3, x[0]),
        lambda x: st.norm.rvs(x[0]),
        lambda x: st.norm(x[0]).entropy(),
        lambda x: STEEPER.logpdf(x[0]),
        lambda x: st.multivariate_normal.cdf(x),
        lambda x: st.multivariate_normal.logpdf(x, [0, 0], np.diag(x), allow_singular=True),
    ],
)
def test_what_is_not_supported_is_refused(model):
    with pytest.raises(TraceError):
        TracedFunction.of(model, (2,))


COV, ROWS = np.array([[2.0, 0.5], [0.5, 1]]), np.array([[0.1, 0.2], [-1, 0.5], [2, 2]])
NORMAL, STUDENT = st.multivariate_normal([1, 0], COV), st.multivariate_t([1, 0], COV, df=3)
DIRICHLET, MULTINOMIAL = st.dirichlet([2, 3]), st.multinomial(3, [0.2, 0.8])
VECTORS = {
    "mean": lambda x: st.multivariate_normal.logpdf(ROWS, x, COV),
    "one row": lambda x: st.multivariate_normal.pdf(ROWS[:1], mean=x),
    "lower triangle": lambda x: st.multivariate_normal(cov=[[x[0], 9], [x[1], 2]]).logpdf(ROWS),
    "variances": lambda x: st.multivariate_normal.logpdf(ROWS[0], [0, 1], x),
    "one variance": lambda x: st.multivariate_normal.logpdf(ROWS, [0, 1], x[0]),
    "one dimension": lambda x: st.multivariate_normal.logpdf(DATA, x[0], x[1]),
    "frozen normal": lambda x: NORMAL.logpdf(x) + NORMAL.mean[0],
    "student": lambda x: st.multivariate_t.logpdf(ROWS, x, COV * x[0], df=1 + x[1]),
    "frozen student": lambda x: STUDENT.pdf(x),
    "dirichlet": lambda x: st.dirichlet.logpdf([[0.2, 0.5, 0.9], [0.8, 0.5, 0.1]], x),
    "dirichlet less one": lambda x: DIRICHLET.pdf(x[1:]),
    "multinomial": lambda x: st.multinomial.logpmf([[1, 2], [4, 0]], [3, 4], [x[1], 1 - x[1]]),
    "frozen multinomial": lambda x: MULTINOMIAL.pmf([np.round(x[0]), 2]),
}


@pytest.mark.parametrize("way", VECTORS)
def test_vectors_and_their_gradients(way):
    def total(x):
        return np.sum(VECTORS[way](x))

    found, expected = run_traced("numpy", VECTORS[way], POINTS), run_plain(VECTORS[way], POINTS)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    slopes = [finite_differences(total, point) for point in POINTS]
    np.testing.assert_allclose(run_traced("numpy", gs.grad(total), POINTS), slopes, 1e-6, 1e-9)


def test_a_simplex_is_not_refused_for_the_rounding_of_float32():
    def model(x):
        return DIRICHLET.logpdf(x / x.sum())

    points = np.random.default_rng(0).uniform(0.1, 1, (200, 2))
    found = run_traced("numpy", model, points.astype("float32"))
    np.testing.assert_allclose(found, run_plain(model, points), atol=1e-5)


def test_scipys_errors_reach_a_handler():
    def model(x):
        try:
            normal = st.multivariate_normal.logpdf([0, 0], cov=[[1, x[0]], [x[0], 1]])
            return normal + st.dirichlet.logpdf([x[1], 0.5], [2, 2])
        except np.linalg.LinAlgError:
            return 100.0
        except ValueError:
            return 200.0

    points = np.array(list(itertools.product([0.5, 1 - 1e-8, 1 - 1e-11, 1.5], [0.5, 0.6])))
    expected = run_plain(model, points)
    assert {100, 200} < set(expected)
    np.testing.assert_allclose(run_traced("numpy", model, points), expected, rtol=1e-8)


def test_scipys_error_at_a_rare_draw_is_not_absorbed():
    def model(x):
        return max(-5.0, st.dirichlet.logpdf([0.4, 0.6], [3.2 + x, 2]))

    with pytest.raises(ValueError, match="greater than 0"):
        gs.expectation(model, st.norm(), n=100_000, seed=1)


def test_a_model_is_fused(backend):
    found = gs.expectation(lambda x: st.norm.cdf(1, x), st.norm(), n=2e4, seed=1, backend=backend)
    assert found.route == "traced"
    assert_within_error(found, st.norm.cdf(0.5**0.5), at_most=0.003)


def test_a_gradient_needs_no_earlier_use_of_gs_dist():
    code = "import gpusim as gs, scipy.stats as st\n"
    code += "print(gs.grad(lambda m: st.norm.logpdf(1, m))(0))"
    assert float(run_python(code).stdout) == 1


def test_parameters_may_be_pythons_own_numbers():
    def model(x):
        scale, chance = math.exp(x), 1 / (1 + math.exp(x))
        theirs = st.norm.logpdf(1, 0, scale) + st.gamma(scale).logsf(2) + st.geom.logpmf(2, chance)
        ours = gs.dist.Gamma(scale, scale=scale).logpdf(2) + gs.dist.Binomial(5, chance).cdf(2)
        return theirs + ours

    points = np.array([-1.0, 0.5])
    np.testing.assert_allclose(run_traced("numpy", model, points), run_plain(model, points))
