"""Design points, importance factors and shares, against closed forms and SciPy's optimiser."""

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate, optimize

import gpusim as gs

from ..support import STANDARD_ERRORS, as_plain, warns

pytestmark = pytest.mark.may_warn("approximation", "plain_python")
NORMAL = st.norm()
METHODS = ["plain", "importance", "cross_entropy", "subset", "surrogate", "form", "sorm"]
# The weighted draws in these tests are worth at least this many plain ones from the event.
EFFECTIVE = 1000


def tail(f, inputs, **options):
    return gs.tail_probability(f, inputs, **{"seed": 1, "backend": "numpy", "rtol": 0.02} | options)


def marked_long(methods, *slow):
    return [pytest.param(each, marks=[pytest.mark.long] * (each in slow)) for each in methods]


def normals(count):
    return gs.dist.Normal(np.zeros(count))


def unit(count):
    vector = np.random.default_rng(0).normal(size=count)
    return vector / np.linalg.norm(vector)


def assert_shares(found, masses):
    exact = np.divide(masses, np.sum(masses))
    errors = np.sqrt(exact * (1 - exact) / EFFECTIVE)
    shares = [each.share for each in found.regions]
    assert np.all(np.abs(shares - exact) <= STANDARD_ERRORS * errors), shares


def by_scipy(f, laws, threshold):
    """Return the scores of the design point, from the user's own function."""

    def margin(scores):
        pairs = zip(laws, NORMAL.sf(scores), strict=True)
        return f(np.array([law.isf(chance) for law, chance in pairs])) - threshold

    boundary = {"type": "eq", "fun": margin}
    start, options = np.full(len(laws), 0.1), {"ftol": 1e-12, "maxiter": 500}
    found = optimize.minimize(lambda u: u @ u, start, constraints=boundary, options=options)
    assert found.success
    return found.x


@pytest.mark.parametrize("method", marked_long(METHODS, "surrogate"))
def test_every_method_finds_the_design_point_of_a_lognormal_margin(method):
    inputs = [st.lognorm(0.1, scale=100), st.lognorm(0.2, scale=60)]
    found = tail(lambda x: x[0] - x[1], inputs, below=0, method=method, rtol=0.05)
    assert found.reliability_index == pytest.approx(np.log(100 / 60) / np.hypot(0.1, 0.2), abs=2e-3)
    np.testing.assert_allclose(found.design_point, 100 * 0.6**0.2, rtol=2e-3)
    np.testing.assert_allclose(found.importance_factors, [0.2, 0.8], atol=5e-3)
    (region,) = found.regions
    assert (region.share, region.is_rough) == (pytest.approx(1), False)
    np.testing.assert_array_equal(found.design_points, [found.design_point])


@pytest.mark.long
def test_a_plane_on_every_back_end(backend, dtype):
    found = tail(lambda x: 3 * x[0] - 4 * x[2], normals(3), above=20, backend=backend, dtype=dtype)
    np.testing.assert_allclose(found.design_point, [2.4, 0, -3.2], atol=1e-3)
    np.testing.assert_allclose(found.importance_factors, [0.36, 0, 0.64], atol=1e-3)
    assert (found.samples(500) @ [3, 0, -4] > 20 - 1e-4).all()


def test_thresholds_keep_their_shape_and_the_index_has_the_sign_of_the_median():
    indices, direction = np.array([[4.0, -1.5], [0.5, 4.2]]), unit(3)
    found = tail(lambda x: direction @ x, normals(3), below=-indices, rtol=0.05)
    np.testing.assert_allclose(found.reliability_index, indices, atol=1e-6)
    np.testing.assert_allclose(found.design_point, -indices[..., None] * direction, atol=1e-5)
    np.testing.assert_allclose(
        found.importance_factors, np.tile(direction**2, (2, 2, 1)), atol=1e-5
    )
    assert [len(each) for each in found.regions] == [len(each) for each in found.design_points]
    assert (found.samples(100) @ direction < -indices[..., None]).all()


def test_a_rare_event_may_hold_the_median():
    found = tail(lambda x: abs(x[0] - 0.02), normals(2), below=0.1)
    assert found.reliability_index == pytest.approx(-0.08, abs=1e-3)


def test_a_product_of_lognormals_is_a_plane_in_the_scores():
    sigmas = np.array([0.2, 0.5, 1, 0.3])
    found = tail(np.prod, [st.lognorm(each) for each in sigmas], above=300)
    factors = sigmas**2 / (sigmas @ sigmas)
    np.testing.assert_allclose(found.design_point, 300**factors, rtol=1e-3)
    np.testing.assert_allclose(found.importance_factors, factors, atol=1e-3)


@pytest.mark.long
def test_the_design_point_is_not_the_mean_of_the_event():
    """The draws' scores have a mean that is over four standard deviations out."""
    found = tail(np.sum, gs.dist.Exponential(scale=np.ones(20)), below=6)
    np.testing.assert_allclose(found.design_point, 0.3, rtol=1e-3)
    exact = -NORMAL.ppf(st.expon.cdf(0.3)) * np.sqrt(20)
    assert found.reliability_index == pytest.approx(exact, abs=1e-3)


def oscillator(x):
    mass, first, second, limit, force, time = x
    rate = np.sqrt((first + second) / mass)
    return 3 * limit - np.abs(2 * force / (mass * rate**2) * np.sin(rate * time / 2))


OSCILLATOR = [st.norm(1, 0.05), st.norm(1, 0.1), st.norm(0.1, 0.01), st.norm(0.5, 0.05)]
OSCILLATOR += [st.lognorm(0.17, scale=0.45), st.norm(1, 0.2)]


@pytest.mark.parametrize(
    ("f", "rtol"),
    [(oscillator, 0.02), (lambda x: oscillator(as_plain(x)), 0.1)],
    ids=["traced", "costly"],
)
@pytest.mark.long
def test_a_nonlinear_model_agrees_with_scipy(f, rtol):
    found, exact = tail(f, OSCILLATOR, below=0, rtol=rtol), by_scipy(oscillator, OSCILLATOR, 0)
    assert found.reliability_index == pytest.approx(np.linalg.norm(exact), abs=0.02)
    np.testing.assert_allclose(found.importance_factors, exact**2 / (exact @ exact), atol=0.02)
    scores = [NORMAL.isf(law.sf(x)) for law, x in zip(OSCILLATOR, found.design_point, strict=True)]
    np.testing.assert_allclose(scores, exact, atol=0.1)


@pytest.mark.parametrize("method", marked_long(["auto", "subset", "form"], "subset"))
def test_each_half_space_of_a_union_is_a_region_with_its_share(method):
    limits = np.array([4.0, 4.2, 4.4])
    found = tail(lambda x: np.max(x - limits), normals(3), above=0, method=method, rtol=0.05)
    np.testing.assert_allclose(found.design_points, np.diag(limits), atol=1e-3)
    np.testing.assert_allclose([r.importance_factors for r in found.regions], np.eye(3), atol=1e-3)
    assert_shares(found, NORMAL.sf(limits))


def test_half_spaces_that_overlap_are_told_apart():
    second = np.array([np.cos(0.5), np.sin(0.5)])
    found = tail(lambda x: max(x[0] - 4, second @ x - 4.05), normals(2), above=0)
    np.testing.assert_allclose(found.design_points, [[4, 0], 4.05 * second], atol=1e-3)


def test_one_smooth_boundary_may_have_two_design_points():
    roots = np.sort(np.roots([0.5, 0, -4, 0.1]))[[0, 2]]
    exact = np.column_stack([roots + 0.1, 5 - 0.5 * roots**2])
    found = tail(lambda x: 5 - x[1] - 0.5 * (x[0] - 0.1) ** 2, normals(2), below=0)
    np.testing.assert_allclose(found.design_points, exact, atol=2e-3)


@pytest.mark.long
def test_any_one_of_several_heavy_tailed_claims_may_be_the_large_one():
    found = tail(np.sum, [st.pareto(3)] * 6, above=1000, backend="cpu")
    assert sorted(found.design_points.argmax(axis=1)) == list(range(6))
    np.testing.assert_allclose(found.design_points.sum(axis=1), 1000, rtol=1e-4)
    assert_shares(found, np.ones(6))


@pytest.mark.long
def test_regions_among_many_inputs():
    rows = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 4)))[0].T
    limits = np.array([4.5, 4.6, 4.7, 4.8])
    found = tail(lambda x: np.max(rows @ x - limits), normals(200), above=0, backend="cpu")
    np.testing.assert_allclose(found.design_points, limits[:, None] * rows, atol=1e-3)
    assert_shares(found, NORMAL.sf(limits))


@pytest.mark.long
def test_thirty_regions_are_each_fitted_apart_from_their_neighbours():
    limits = 4.5 + 0.01 * np.arange(30)
    found = tail(lambda x: np.max(x - limits), normals(30), above=0, backend="cpu", rtol=0.01)
    np.testing.assert_allclose(found.design_point, 4.5 * np.eye(30)[0], atol=1e-3)
    inputs = found.design_points.argmax(axis=1)
    np.testing.assert_allclose(found.design_points, np.diag(limits)[inputs], atol=0.05)
    assert sorted(inputs) == list(range(30))


@pytest.mark.long
def test_more_inputs_than_a_surface_can_have_give_a_rough_point_and_say_so():
    direction = unit(2500)
    found = tail(lambda x: direction @ x, normals(2500), above=4, backend="cpu")
    with warns("rough_design_point"):
        assert found.reliability_index == pytest.approx(4, abs=0.3)


def test_a_corner_is_rough_and_says_so():
    found = tail(lambda x: min(x[0] - 2.5, x[1] - 3), normals(2), above=0)
    with warns("rough_design_point"):
        np.testing.assert_allclose(found.design_point, [2.5, 3], atol=0.1)
    assert "(rough)" in found.summary()


def test_a_model_that_says_only_yes_or_no():
    (region,) = tail(lambda x: 0.6 * x[0] + 0.8 * x[1] > 3, normals(2), above=0.5).regions
    assert region.reliability_index == pytest.approx(3, abs=0.03)
    np.testing.assert_allclose(region.design_point, [1.8, 2.4], atol=0.15)


@pytest.mark.parametrize("is_costly", [False, True])
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_dependent_inputs_have_the_factors_of_their_own_spreads(method, is_costly):
    cov, weights = np.array([[1, 1.2, 0], [1.2, 4, -1], [0, -1, 1]]), np.array([1, 0.5, 0])
    spread, wrap = np.sqrt(weights @ cov @ weights), as_plain if is_costly else np.asarray
    index = 1.5 if method == "plain" else 4
    inputs = st.multivariate_normal(np.zeros(3), cov)
    found = tail(lambda x: weights @ wrap(x), inputs, above=index * spread, method=method, rtol=0.1)
    np.testing.assert_allclose(found.design_point, index * cov @ weights / spread, atol=1e-3)
    np.testing.assert_allclose(found.importance_factors, [0.5, 0.5, 0], atol=1e-3)


@pytest.mark.long
def test_a_process_has_a_likeliest_path():
    times = np.linspace(0, 1, 17)
    stock = gs.processes.GBM(100, 0.02, 0.2).at(times)
    found = tail(lambda path: path[-1], stock, above=100 * np.exp(0.8), rtol=0.05)
    np.testing.assert_allclose(found.design_point, 100 * np.exp(0.8 * times), rtol=1e-3)
    assert found.reliability_index == pytest.approx(4, abs=1e-3)
    assert found.importance_factors[-1] == pytest.approx(1, abs=1e-3)
    assert found.samples(5).shape == (5, 17)


@pytest.mark.parametrize(
    ("scale", "wrap", "method"), [(1, np.asarray, "auto"), (8, as_plain, "plain")]
)
def test_the_regions_of_a_network_are_its_minimal_cuts(scale, wrap, method):
    chances = np.array([0.004 * scale, 0.01 * scale, 0.002 * scale, 0.3])

    def fails(x):
        x = wrap(x)
        return x[1] * max(x[0], x[2])

    found = tail(
        fails, [st.bernoulli(each) for each in chances], above=0.5, method=method, rtol=0.03
    )
    np.testing.assert_array_equal(found.design_points, [[1, 1, 0, 0], [0, 1, 1, 0]])
    squares = NORMAL.isf(chances) ** 2 * [1, 1, 0, 0]
    assert found.reliability_index == pytest.approx(np.sqrt(squares.sum()), abs=1e-5)
    np.testing.assert_allclose(found.importance_factors, squares / squares.sum(), atol=1e-5)
    assert_shares(found, chances[[0, 2]] * (1 - chances[[2, 0]] / 2))
    assert found.samples(3).dtype == np.int64


def test_discrete_inputs_whose_medians_are_in_the_event_give_the_way_out():
    found = tail(np.sum, [st.bernoulli(0.2), st.bernoulli(0.4)], below=0.5)
    np.testing.assert_array_equal(found.design_point, [0, 1])
    assert found.reliability_index == pytest.approx(NORMAL.ppf(0.4), abs=1e-5)


def test_a_flaw_that_is_there_or_not_gives_two_regions():
    inputs = [NORMAL, st.bernoulli(0.001), st.bernoulli(0.3)]
    found = tail(lambda x: x[0] + 2 * x[1], inputs, above=4.5)
    np.testing.assert_allclose(found.design_points, [[2.5, 1, 0], [4.5, 0, 0]], atol=1e-3)
    assert_shares(found, [0.001 * NORMAL.sf(2.5), 0.999 * NORMAL.sf(4.5)])


def test_a_mixture_counts_the_choice_of_its_component():
    load = gs.dist.Mixture([NORMAL, st.norm(3, 1)], [0.99, 0.01])
    found = tail(np.sum, [load, NORMAL], above=7)
    np.testing.assert_allclose(found.design_point, [5, 2], atol=1e-3)
    assert found.importance_factors[1] == pytest.approx(4 / (8 + NORMAL.isf(0.01) ** 2), abs=1e-3)


def test_a_simulator_has_the_likeliest_inputs_given_its_event():
    found = tail(lambda x, rng: 0.8 * x[0] + 0.6 * x[1] + rng.normal(), normals(2), above=5)
    mode = optimize.minimize_scalar(lambda t: t * t / 2 - NORMAL.logsf(5 - t)).x
    # The mode of a nearly normal law is known about as well as its mean.
    error = STANDARD_ERRORS / np.sqrt(EFFECTIVE)
    np.testing.assert_allclose(found.design_point, mode * np.array([0.8, 0.6]), atol=error)
    assert found.samples(4).shape == (4, 2)


def test_a_portfolio_has_the_likeliest_factor_given_its_loss():
    portfolio = gs.credit.Portfolio.gaussian_copula(np.ones(50), 0.02, 0.5)
    found = gs.credit.tail_probability(portfolio, 15.5, rtol=0.02, seed=1, backend="numpy")
    # The sign of the factor is a convention.
    side = np.sign(found.design_point[0])

    def density(z):
        chance = NORMAL.cdf((NORMAL.ppf(0.02) + 0.5 * z) / np.sqrt(0.75))
        return NORMAL.pdf(z) * st.binom.sf(15, 50, chance)

    mode = optimize.minimize_scalar(lambda z: -np.log(density(z)), bounds=(1, 6)).x
    mean = integrate.quad(lambda z: z * density(z), -8, 8)[0] / integrate.quad(density, -8, 8)[0]
    error = STANDARD_ERRORS * 0.5 / np.sqrt(EFFECTIVE)
    assert found.reliability_index == pytest.approx(mode, abs=error)
    assert side * found.samples(EFFECTIVE).mean() == pytest.approx(mean, abs=error)
    assert "factors[0]" in found.summary()
