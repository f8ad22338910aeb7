"""The laws of the paths that `simulate` gives."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import gpusim as gs
from gpusim.paths.gaussian import GBM, Brownian, OrnsteinUhlenbeck
from gpusim.paths.sde import SDE
from gpusim.paths.square_root import CIR, Heston

from ..by_numba import opaque
from ..support import assert_within_error, warns
from .references import assert_normal_moments

TIMES = np.array([0.2, 0.5, 2.0])


def strong_order(process, exact, **noise):
    """One seed gives both calls the same Brownian motion. `exact` is of its value at time 1."""
    counts, errors = [16, 64, 256], []
    for count in counts:
        times = np.arange(1, count + 1) / count
        found = gs.simulate(process, times, 20_000, seed=1)[:, -1]
        motion = gs.brownian(times, 20_000, seed=1, **noise)[:, -1]
        errors.append(np.mean(abs(found - exact(motion))))
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


ORDERS = pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1)])


@pytest.mark.long
@ORDERS
def test_strong_order_with_scalar_noise(scheme, order):
    process = SDE(lambda x, t: 0.5 * x, lambda x, t: np.sqrt(1 + x * x), 0.3, scheme=scheme)
    assert strong_order(process, lambda w: np.sinh(np.arcsinh(0.3) + w)) == pytest.approx(
        order, abs=0.08
    )


@pytest.mark.long
@ORDERS
def test_strong_order_with_correlated_diagonal_noise_and_a_drift_in_time(scheme, order):
    sigma = np.array([0.8, 0.5])
    process = SDE(
        lambda x, t: 0.2 * t * x, lambda x, t: sigma * x, [1, 2], correlation=0.6, scheme=scheme
    )

    def exact(w):
        return [1, 2] * np.exp(0.1 - sigma**2 / 2 + sigma * w)

    found = strong_order(process, exact, dimensions=2, correlation=0.6)
    assert found == pytest.approx(order, abs=0.08)


@pytest.mark.long
@ORDERS
def test_strong_order_with_matrix_noise_that_commutes(scheme, order):
    loadings, correlation = np.array([[0.6, 0.3], [-0.2, 0.7]]), np.array([[1, -0.4], [-0.4, 1]])
    process = SDE(
        lambda x, t: 0,
        lambda x, t: x[:, None] * loadings,
        [1, 2],
        correlation=correlation,
        scheme=scheme,
    )

    def exact(w):
        return [1, 2] * np.exp(w @ loadings.T - np.diag(loadings @ correlation @ loadings.T) / 2)

    assert strong_order(process, exact, correlation=correlation) == pytest.approx(order, abs=0.08)


@pytest.mark.parametrize("steps", [3, 500])
def test_geometric_brownian_motion_is_the_exponential_of_the_same_motion(steps):
    times, sigma = np.linspace(0, 2, steps + 1), np.array([0.3, 0.1])
    paths = gs.simulate(GBM([5, 7], 0.04, sigma, correlation=0.5), times, 300, seed=1)
    motion = gs.brownian(times, 300, dimensions=2, correlation=0.5, seed=1)
    exact = [5, 7] * np.exp(np.outer(times, 0.04 - sigma**2 / 2) + sigma * motion)
    np.testing.assert_allclose(paths, exact, rtol=1e-13)


@pytest.mark.parametrize("substeps", [1, 3, 11, 24])
@pytest.mark.parametrize("first", [[], [0.0]])
def test_substeps_take_every_step_at_its_time(substeps, first):
    times = np.append(first, TIMES)
    process = SDE(lambda x, t: np.array([t, 0]), lambda x, t: np.array([[0], [2.0]]), [1, 0])
    paths = gs.simulate(process, times, 20_000, substeps=substeps, seed=1)
    left_sums = (times**2 - np.cumsum(np.diff(times, prepend=0) ** 2) / substeps) / 2
    np.testing.assert_allclose(paths[0, :, 0], 1 + left_sums)
    assert_normal_moments(paths[..., 1], 0, 4 * np.minimum.outer(times, times))


@pytest.mark.parametrize("correlation", [None, 0.8])
def test_ornstein_uhlenbeck_is_exact_over_long_steps(correlation):
    x0, kappa, theta, sigma = np.array([[1, -2], [3, 0.2], [0.5, 1], [0.7, 0.4]])
    process = OrnsteinUhlenbeck(x0, kappa, theta, sigma, correlation=correlation)
    paths = gs.simulate(process, TIMES, 100_000, seed=1)
    noise = np.outer(sigma, sigma) * np.where(np.eye(2), 1, correlation or 0)
    steady = linalg.solve_continuous_lyapunov(np.diag(kappa), noise)
    for values, t in zip(paths.swapaxes(0, 1), TIMES, strict=True):
        decay = np.exp(-kappa * t)
        covariance = steady * (1 - np.outer(decay, decay))
        assert_normal_moments(values, theta + (x0 - theta) * decay, covariance)


def test_ornstein_uhlenbeck_without_reversion_is_a_brownian_motion():
    np.testing.assert_allclose(
        gs.simulate(OrnsteinUhlenbeck(1, 0, 9, 2), TIMES, 5, seed=1),
        gs.simulate(Brownian(1, 0, 2), TIMES, 5, seed=1),
    )


@pytest.mark.parametrize("volatility", [0.1, 1.0])
def test_cir_has_the_noncentral_chi_squared_law_with_or_without_feller(volatility, dtype):
    process, scale = CIR(0.09, 0.5, 0.04, volatility), volatility**2 * -np.expm1(-1) / 2
    law = stats.ncx2(0.08 / volatility**2, 0.09 * np.exp(-1) / scale, scale=scale)
    options = {"seed": 1, "dtype": dtype}
    assert gs.simulate(process, np.linspace(0, 2, 50), 2000, **options).min() >= 0
    moments = gs.path_expectation(
        lambda v: v[-1] ** np.array([1.0, 2.0]), process, [2], bias=False, n=200_000, **options
    )
    assert_within_error(moments, [law.moment(1), law.moment(2)], at_most=0.002)
    levels = law.ppf([0.85, 0.9, 0.99])
    shares = gs.path_expectation(
        lambda v: v[-1] < levels, process, [2], substeps=64, n=50_000, bias=False, **options
    )
    assert_within_error(shares, [0.85, 0.9, 0.99], at_most=0.002)


def test_the_heston_price_is_a_martingale_even_over_long_steps():
    process = Heston(100, 0.03, 0.09, 0.5, 0.04, 1, -0.9)
    found = gs.path_expectation(
        lambda x: x[-1], process.with_variance(), [2, 4], bias=False, seed=1
    )
    assert_within_error(found, [100 * np.exp(0.12), 0.04 + 0.05 * np.exp(-2)], at_most=0.1)
    both = gs.simulate(process.with_variance(), TIMES, 9, seed=1)
    np.testing.assert_array_equal(both[..., 0], gs.simulate(process, TIMES, 9, seed=1))


def test_drift_and_diffusion_take_every_route():
    def paths(drift, **options):
        process = SDE(drift, lambda x, t, rate: 0.3 if x > 0 else 0.1, 0.2, args=(2.0,))
        return gs.simulate(process, np.linspace(0, 1, 12), 20, seed=1, **options)

    traced = paths(lambda x, t, rate: np.sin(t) - rate * x)
    with warns("compiled_by_numba", about="^drift"):
        np.testing.assert_allclose(paths(lambda x, t, rate: math.sin(opaque(t)) - rate * x), traced)
    with warns("plain_python", about="^drift"):
        slow = paths(lambda x, t, rate: math.sin(opaque(t)) - rate * x, backend="numpy")
    np.testing.assert_allclose(slow, traced)


def test_milstein_steps_from_a_point_where_the_noise_vanishes():
    for diffusion in (lambda x, t: np.sqrt(abs(x)), lambda x, t: np.sqrt(abs(x)) * np.ones(2)):
        process = SDE(lambda x, t: 1, diffusion, 0, scheme="milstein")
        assert (gs.simulate(process, [0.1, 0.2], 5, seed=1)[:, 0] == 0.1).all()


@pytest.mark.may_warn("compiled_by_numba")
@pytest.mark.parametrize(
    ("diffusion", "error", "message"),
    [
        (lambda x, t: x[::-1], ValueError, "does not commute"),
        (lambda x, t: np.array([[1, 0], [0, x[0]]]), ValueError, "does not commute"),
        (lambda x, t: math.exp(opaque(x[0])), TypeError, "needs the derivative of diffusion"),
    ],
)
def test_milstein_is_refused_where_it_is_not_valid(diffusion, error, message):
    with pytest.raises(error, match=message):
        gs.simulate(SDE(lambda x, t: 0, diffusion, [0, 0], scheme="milstein"), [1], 1)


def zero(x, t):
    return 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GBM(0, 0.1, 0.2), "x0 must be positive"),
        (lambda: GBM(1, 0.1, -0.2), "volatility must not be negative"),
        (lambda: GBM([1, 2], 0.1, [0.1, 0.2, 0.3]), "vectors of one length"),
        (lambda: OrnsteinUhlenbeck(0, -1, 0, 1), "kappa must not be negative"),
        (lambda: CIR([1, 2], 1, 1, 1), "x0 must be one number"),
        (lambda: Heston(1, 0, 0.1, 1, 0, 1, 0), "theta must be positive"),
        (lambda: Heston(1, 0, 0.1, 1, 0.1, 1, -2), "rho must lie between"),
        (lambda: SDE(0.1, zero, 1), "drift must be a function"),
        (lambda: SDE(lambda x, t: [1, 2], zero, 1), "drift must return the shape of x0"),
        (lambda: SDE(zero, lambda x, t: np.ones(3), [1, 2]), "diffusion must return the shape"),
        (lambda: SDE(zero, lambda x: x, 1), r"called as diffusion\(x0, 0.0"),
        (lambda: SDE(zero, zero, 1, scheme="heun"), "scheme must be one of"),
        (lambda: gs.simulate(GBM, [1], 1), "call it with its parameters"),
        (lambda: gs.simulate(Brownian(), [1], 1, substeps=1e7), "a path can have 4,194,304"),
        (lambda: Brownian([0, 0]).with_maximum(), "say which with component="),
        (lambda: Brownian().with_maximum().with_minimum(component=1), "component must be"),
        (lambda: Brownian().with_crossing(), "exactly one of above and below"),
        (lambda: GBM(1, 0, 1).with_passage_time(below=0), "below must be positive"),
        (lambda: gs.sample([Brownian().at([1]), stats.norm()], 1), "cannot be one of a list"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("xi", "dtype"), [(1e-6, "float32"), (1e-16, "float64")])
def test_heston_with_a_steady_variance_is_black_and_scholes(xi, dtype):
    process = Heston(100, 0, 0.04, 1.5, 0.04, xi, -0.7)
    options = {"substeps": 50, "n": 20_000, "bias": False, "seed": 1, "dtype": dtype}
    found = gs.path_expectation(lambda s: np.maximum(s[-1] - 100, 0), process, [1], **options)
    assert_within_error(found, 100 * (2 * stats.norm.cdf(0.1) - 1), at_most=0.1)
