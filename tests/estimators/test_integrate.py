"""Integrals against closed forms and SciPy's quadrature."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate

import gpusim as gs

from ..support import assert_within_error, codes_of, warns

LINE, ROOT_PI = (None, None), math.sqrt(math.pi)
COVARIANCE = 0.9 + 0.1 * np.eye(5)
PRECISION = np.linalg.inv(COVARIANCE)


def bell(x):
    return np.exp(-np.sum(x * x))


CASES = {
    "a box": (lambda x: x[0] * x[1] ** 2, [(0, 2), (-1, 2)], 6, 1e-5),
    "a constant": (lambda x: 2.0, [(0, 3), (1, 2)], 6, 1e-14),
    "a ball": (lambda x: x @ x < 1, [(-1, 1)] * 4, math.pi**2 / 2, 1e-3),
    "a line": (bell, (-math.inf, math.inf), ROOT_PI, 1e-4),
    "a half-line": (lambda x: x**3 / (np.exp(x) - 1), (0, None), math.pi**4 / 15, 1e-4),
    "a left half-line": (np.exp, (None, -3), math.exp(-3), 1e-4),
    "a power law": (lambda x: x**-1.5, (1, None), 2, 1e-4),
    "a singular end": (lambda x: (1 - x) ** -0.5, (0, 1), 2, 1e-4),
    "a far overflow": (lambda x: x**20 * np.exp(-x), (0, None), math.factorial(20), 1e-4),
    "a tiny scale": (lambda x: np.exp(-1e15 * x), (0, None), 1e-15, 1e-4),
    "a wide box": (bell, (-1e6, 1e6), ROOT_PI, 1e-4),
    "two far peaks": (lambda x: bell(x) + bell(x - 350), LINE, 2 * ROOT_PI, 1e-4),
    "20 lines": (lambda x: bell(x - 1), [LINE] * 20, math.pi**10, 1e-3),
    "a ridge": (
        lambda x: np.exp(-0.5 * x @ PRECISION @ x),
        [LINE] * 5,
        math.sqrt(np.linalg.det(2 * math.pi * COVARIANCE)),
        1e-3,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_known_integrals(name):
    f, bounds, exact, rtol = CASES[name]
    assert_within_error(gs.integrate(f, bounds, seed=1), exact, at_most=rtol * exact)


@pytest.mark.long
def test_a_vector_over_mixed_bounds_on_every_back_end(backend, dtype):
    def f(x):
        return np.exp(-x[0] - x[1] ** 2) * np.array([1, 1e-20 * x[0] ** 2, x[1]])

    found = gs.integrate(f, [(0, None), LINE], n=50_000, seed=1, backend=backend, dtype=dtype)
    assert_within_error(found, ROOT_PI * np.array([1, 2e-20, 0]), at_most=[0.01, 1e-22, 0.01])
    assert found.n <= 50_000
    assert found.ess[0] > 0.2 * found.n


@pytest.mark.parametrize("seed", range(3))
def test_ten_cauchy_likelihoods_near_350(seed):
    data = st.cauchy.rvs(350, size=10, random_state=seed)

    def likelihood(centre):
        return np.prod(1 / (math.pi * (1 + (data - centre) ** 2)))

    exact = integrate.quad(likelihood, 0, 700, points=data, epsabs=0, limit=200)[0]
    assert_within_error(gs.integrate(likelihood, LINE, seed=seed), exact, at_most=1e-4 * exact)


@pytest.mark.long
@pytest.mark.parametrize("f", [lambda x: x**-0.5, lambda x: x**-0.3 * 1.4], ids=["strong", "mild"])
def test_errors_are_calibrated_at_a_singularity(f):
    found = [gs.integrate(f, (0, 1), n=10**5, seed=seed) for seed in range(30)]
    scores = np.array([(each.value - 2) / each.stderr for each in found])
    assert abs(scores.mean()) < 4 / math.sqrt(30)
    assert st.chi2.sf(scores @ scores, 30) > 1e-4


@pytest.mark.parametrize("method", ["plain", "latin_hypercube", ["halton", "antithetic"]])
def test_other_methods_and_a_tolerance(method):
    found = gs.integrate(
        lambda x, k: bell(k * x), (0, None), args=(2,), method=method, rtol=1e-3, seed=1
    )
    assert_within_error(found, ROOT_PI / 4, at_most=1e-3 * found.value)


def test_a_peak_that_is_never_found_is_no_confident_zero():
    with warns("no_variation"):
        found = gs.integrate(lambda x: bell(x - 1e12), LINE, seed=1)
    assert found.stderr == math.inf


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "bounds"),
    [(lambda x: 1 / x, (1, None)), (lambda x: 1 / x, (0, 1)), (lambda x: (1 - x) ** -0.9, (0, 1))],
)
def test_what_diverges_or_cannot_be_reached_gets_a_warning(f, bounds):
    with warns("may_diverge", "dominated_variance", "heavy_tails"):
        gs.integrate(f, bounds, seed=1)


def test_bounds_that_float32_moves_get_a_warning():
    with warns("rounding", about="bounds"):
        gs.integrate(lambda x: 1.0, (1000.1, 1000.3), n=20_000, dtype="float32", seed=1)


def test_an_overflow_where_f_has_died_out_is_reported_and_passed_over():
    with warns("not_finite_far_out"):
        found = gs.integrate(lambda x: np.exp(x) * bell(x), LINE, seed=1)
    assert_within_error(found, math.exp(0.25) * ROOT_PI, at_most=1e-4)


@pytest.mark.parametrize("n", [200, None])
@pytest.mark.parametrize("bounds", [(0, 3), (0, None)])
def test_any_other_nan_is_an_error_with_its_point(bounds, n):
    with pytest.raises(ValueError, match="f returned nan at x = "):
        gs.integrate(lambda x: np.sqrt(2.9 - x) * np.exp(-x), bounds, n=n, seed=1)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "low below high"),
        ([(0, 1), (2, 2)], r"bounds\[1\] must have low below high"),
        ((0, 1, 2), "must be a pair"),
        ([(0, 1), 2], "must be a pair"),
        ((0, math.nan), "holds nan"),
        ((1e9, 1e9 + 1e-6), "cannot resolve"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        gs.integrate(bell, bounds)


@pytest.mark.long
@pytest.mark.parametrize(("bounds", "offset"), [([LINE] * 3, 8), ([LINE] * 2, 30), ([LINE] * 6, 5)])
def test_a_second_peak_is_found(bounds, offset):
    found = gs.integrate(lambda x: bell(x / 2**0.5) + bell((x - offset) / 2**0.5), bounds, seed=2)
    exact = 2 * (2 * math.pi) ** (len(bounds) / 2)
    assert_within_error(found, exact, at_most=0.02 * exact)


@pytest.mark.long
def test_a_second_peak_that_a_grid_cannot_share_gets_a_warning():
    with pytest.warns(gs.MonteCarloWarning) as raised:
        gs.integrate(lambda x: bell(x / 2**0.5) + bell((x - 5) / 2**0.5), [(-12, 12)] * 6, seed=2)
    assert "missed_peak" in codes_of(raised)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_function_from_math_may_overflow_far_out(seed):
    with warns("not_finite_far_out"):
        found = gs.integrate(lambda x: 1 / math.cosh(x), LINE, seed=seed)
    assert_within_error(found, math.pi, at_most=1e-3)
