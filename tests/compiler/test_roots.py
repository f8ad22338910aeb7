"""Root finders give SciPy's root or SciPy's exception, and the derivative of the exact root."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import optimize, special
from scipy.optimize import brentq, newton, root_scalar

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError

from ..support import assert_within_error, run_traced
from .against_scipy import assert_as_scipy, assert_gradient, graph_size

RNG = np.random.default_rng(0)
POINTS = RNG.uniform([0.5, -0.8], [3, 0.8], (60, 2))


def wavy(x, frequency, level):
    """It has up to 11 roots between -6 and 6."""
    return np.sin(frequency * x) + 0.35 * x - level


def kepler(angle, mean, eccentricity):
    return angle - eccentricity * np.sin(angle) - mean


def kepler_slope(angle, mean, eccentricity):
    return 1 - eccentricity * np.cos(angle)


def kepler_curvature(angle, mean, eccentricity):
    return eccentricity * np.sin(angle)


DERIVATIVES = [{}, {"fprime": kepler_slope}, {"fprime": kepler_slope, "fprime2": kepler_curvature}]


@pytest.mark.parametrize("name", ["brentq", "brenth", "bisect"])
def test_a_bracket_gives_scipys_root_of_several_and_stops_where_scipy_does(name):
    def roots(x):
        solve, args = getattr(optimize, name), tuple(x)
        loose = [solve(wavy, 6, -6, args, xtol=0.01), solve(wavy, -6, 6, args, rtol=0.1)]
        early, result = solve(wavy, -6, 6, args, 1e-3, maxiter=8, full_output=True, disp=False)
        return [solve(wavy, -6, 6, args), *loose, early, result.root, result.converged]

    assert_as_scipy("numpy", roots, POINTS, tolerance=1e-10)


@pytest.mark.parametrize("name", ["brentq", "bisect"])
def test_a_bracket_with_a_root_at_an_end_one_sign_a_nan_or_too_few_iterations(name):
    solve = getattr(optimize, name)

    def root(x):
        return [solve(lambda r: np.nan if abs(r - x[1]) < 0.3 else r**3 - x[0], 0, 2, maxiter=50)]

    ends, one_sign = [[0, 9], [8, 9], [1, 9]], [[-1, 9], [9, 9]]
    with_nan = [[np.nan, 9], [1, 0], [0, 2], [1, 1]]
    assert_as_scipy("numpy", root, np.array(ends + one_sign + with_nan), raises=6)
    assert_as_scipy("numpy", lambda x: [solve(wavy, -6, 6, (*x,), maxiter=3)], POINTS, raises=60)


@pytest.mark.parametrize("options", DERIVATIVES)
def test_newtons_halleys_and_the_secant_method(options):
    def roots(x):
        args, means = tuple(x), x[0] + np.arange(3)
        early, result = newton(
            kepler, x[0], args=args, maxiter=3, tol=1e-3, full_output=True, disp=False, **options
        )
        return [
            newton(kepler, x[0], args=args, **options),
            newton(kepler, 2, args=args, x1=2.5, tol=1e-3, rtol=0.05, **options),
            newton(kepler, np.array([2.0]), args=args, **options),
            newton(kepler, means, args=(means, x[1]), **options),
            newton(kepler, means, args=(means, x[1]), tol=0.1, **options),
            early,
            result.converged,
        ]

    assert_as_scipy("numpy", roots, POINTS, tolerance=1e-10)


def test_newton_raises_at_a_flat_point_and_without_a_root():
    def by_slope(x):
        return [newton(lambda r: r * r - x[0], x[1], lambda r: 2 * r)]

    def by_secant(x):
        return [newton(lambda r: min(r * r, 9.0) - x[0], x[1], maxiter=20)]

    points = np.array([[2, 1], [2, -1], [0, 0], [2, 0], [-1, 0.7], [np.nan, 1]])
    assert_as_scipy("numpy", by_slope, points, raises=3)
    assert_as_scipy(
        "numpy", by_secant, np.array([[2.0, 1], [2, -1], [2, 5], [np.nan, 1]]), raises=2
    )


def test_root_scalar_chooses_and_reports_as_scipy_does():
    def both(angle, *args):
        return kepler(angle, *args), kepler_slope(angle, *args)

    def roots(x):
        args = tuple(x)
        results = [
            root_scalar(wavy, args, bracket=[-6, 6]),
            root_scalar(wavy, args, "bisect", (-6, 6), maxiter=4),
            root_scalar(lambda r: np.sqrt(r - x[1]) - 1, bracket=[0, 4]),
            root_scalar(kepler, args, x0=2.0),
            root_scalar(kepler, args, x0=2.0, x1=3.0, xtol=0.01),
            root_scalar(both, args, x0=2.0, fprime=True, options={"maxiter": 3}),
            root_scalar(kepler, args, x0=2.0, **DERIVATIVES[2]),
        ]
        return [each[name] for each in results for name in ("root", "converged")]

    assert_as_scipy("numpy", roots, POINTS, tolerance=1e-10)


WEIGHTS = RNG.random(40)


def several_roots(x):
    def balance(r):
        total = np.sum(np.exp(-WEIGHTS * r * x[0]))
        return total - 20 - x[1] if r > 0 else 20 - r

    inner = brentq(lambda r: r - newton(kepler, r, kepler_slope, (r / 3 + x[0], x[1] / 4)), 0, 9)
    each = newton(kepler, np.ones(3), args=(x[0] * WEIGHTS[:3], x[1] / 2))
    return brentq(balance, -1, 50) * newton(kepler, 2.0, args=(*x,)) + inner + each @ WEIGHTS[3:6]


def test_values_and_gradients_on_every_back_end(backend):
    assert_as_scipy(backend, lambda x: [several_roots(x)], POINTS[:20], tolerance=1e-9)
    assert_gradient(backend, several_roots, POINTS[:4], step=1e-3)


def test_float32_converges_with_the_usual_tolerances():
    points = RNG.uniform([0.5, -0.8], [3, 0.8], (200, 2)).astype(np.float32)
    assert_as_scipy("cpu", lambda x: [several_roots(x)], points, tolerance=1e-5)


@pytest.mark.parametrize("method", ["brentq", "bisect", "newton", "secant"])
def test_float32_gives_no_warning_of_the_rounding_in_a_residual(method):
    def root(mean):
        return root_scalar(kepler, (mean, 0.5), method, (0, 9 * mean), x0=2.0, x1=3.0).root

    assert not gs.expectation(root, st.uniform(1, 2), n=1000, seed=1, dtype="float32").warnings


def test_a_second_derivative():
    def lambert(x):
        return brentq(lambda w: w * math.exp(w) - x, 0, 5)

    x = np.array([0.5, 1, 7])
    w = special.lambertw(x).real
    exact = -(w**2) * (w + 2) / (x**2 * (1 + w) ** 3)
    np.testing.assert_allclose(run_traced("numpy", gs.grad(gs.grad(lambert)), x), exact, rtol=1e-9)


def test_a_root_that_a_branch_avoids_neither_raises_nor_spoils_the_gradient():
    def root_or_line(x):
        return brentq(lambda r: np.sqrt(r * x) - 1, 0, 100) if x > 0.01 else 3 * x

    assert_gradient("numpy", root_or_line, np.array([-1, 0.001, 2]))


def test_an_exception_reaches_the_user_from_a_rare_draw_and_a_handler_runs():
    def root(x):
        return brentq(lambda r: r - x, -9, 3.5)

    def has_no_root(x):
        try:
            return 0 * root(x)
        except ValueError:
            return 1.0

    with pytest.raises(ValueError, match="different signs"):
        gs.expectation(lambda x: root(x) > 0, st.norm(), n=1e5, seed=1)
    found = gs.expectation(has_no_root, st.norm(), n=1e6, seed=1)
    assert found.route == "traced"
    assert_within_error(found, st.norm.sf(3.5), at_most=2e-5)


def test_a_problem_that_is_the_same_at_every_point_is_solved_once():
    assert graph_size(lambda x: x * brentq(math.cos, 0, 2), ()) < 5


def test_a_graph_does_not_grow_with_maxiter():
    sizes = {
        graph_size(lambda x, m=m: brentq(wavy, -6, 6, (*x,), maxiter=m), (2,)) for m in (9, 900)
    }
    assert len(sizes) == 1


def reads_the_last_trial(x):
    trials = {}

    def residual(r):
        trials["last"] = r * r
        return r * r - x[0]

    brentq(residual, 0, 9)
    return trials["last"]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (reads_the_last_trial, "leaves"),
        (lambda x: root_scalar(wavy, (*x,), "toms748", (-6, 6)).root, "toms748"),
        (lambda x: root_scalar(wavy, (*x,), bracket=(-6, 6)).iterations, "no iterations"),
        (lambda x: newton(lambda r: r + 0.1 * r[::-1] - x, np.ones(2)), "element-wise"),
    ],
)
def test_what_is_not_supported_is_refused(function, reason):
    with pytest.raises(TraceError, match=reason):
        graph_size(function, (2,))
