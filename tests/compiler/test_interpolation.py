"""SciPy's interpolators give in a kernel what they give on plain arrays, in range and out of it."""

import numpy as np
import pytest
import scipy.interpolate as si
import scipy.stats as st
from scipy.interpolate import CubicSpline, interp1d, splev

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError

from ..support import assert_within_error
from .against_scipy import assert_as_scipy, assert_gradient, graph_size

RNG = np.random.default_rng(0)
X = np.cumsum(RNG.integers(1, 5, 24)) / 8
Y = np.sin(X) + RNG.normal(0, 0.1, len(X))
TABLE = RNG.normal(size=(2, len(X), 3))
INSIDE = RNG.uniform(X[0], X[-1], 20)
# Every breakpoint and midpoint, and points beyond both ends.
POINTS = np.concatenate([INSIDE, X, (X[1:] + X[:-1]) / 2, [-1, X[-1] + 1, np.nan]])
WITH_INFINITIES = np.append(POINTS, [np.inf, -np.inf])
KINDS = "linear nearest nearest-up previous next zero slinear quadratic cubic".split()  # noqa: SIM905

GRID = (X[:7], X[:19][::-1], np.array([0, 1, 3, 4, 6, 7]))
CUBE = RNG.normal(size=(7, 19, 6, 2))
IN_GRID = RNG.uniform([X[0], X[0], 0], [X[6], X[18], 7], (12, 3))
ON_GRID = [[X[0], X[0], 0], [X[6], X[18], 7], [X[2], X[5], 2], [X[1], X[3], 3.5]]
OFF_GRID = [[-1, 1, 1], [1, 30, 1], [1, 1, 7.5], [1, np.nan, 1], [-1, np.nan, 1]]
GRID_POINTS = np.concatenate([IN_GRID, ON_GRID, OFF_GRID])


def each_of(interpolators, *args, **options):
    return lambda x: [each(x, *args, **options) for each in interpolators]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_interp1d_with_each_way_to_fill(kind):
    order = RNG.permutation(len(X))
    fills = [np.nan, 2.5, (-1.0, 1.0), "extrapolate"]
    interpolators = [
        interp1d(X[order], Y[order], kind, bounds_error=False, fill_value=fill) for fill in fills
    ]
    by_column = (np.arange(3.0), 7.0)
    interpolators.append(interp1d(X, TABLE, kind, 1, bounds_error=False, fill_value=by_column))
    interpolators.append(interp1d(X, TABLE, kind, 1, fill_value="extrapolate"))
    # A line that is carried on to infinity is NaN or infinite, by SciPy's version.
    points = WITH_INFINITIES[~np.isinf(WITH_INFINITIES)] if kind == "linear" else WITH_INFINITIES
    assert_as_scipy("numpy", each_of(interpolators), points)
    assert_as_scipy("numpy", each_of(interpolators), INSIDE.reshape(-1, 2, 2))
    assert_as_scipy("numpy", each_of([interp1d(X, Y, kind)]), WITH_INFINITIES, raises=4)


@pytest.mark.parametrize("nu", range(4))
def test_piecewise_polynomials_and_b_splines(nu):
    closed = np.append(Y[:-1], Y[0])
    interpolators = [
        CubicSpline(X, Y),
        CubicSpline(X, closed, bc_type="periodic"),
        CubicSpline(X, TABLE, axis=1, extrapolate=False),
        si.PchipInterpolator(X, Y),
        si.Akima1DInterpolator(X, Y),
        si.PPoly(TABLE[:, 1:], X[::-1], extrapolate=False),
        si.PPoly(TABLE[:, :1, 0], X[:2]),
        *(si.make_interp_spline(X, Y, degree) for degree in (0, 1, 2, 5) if degree >= nu - 1),
        si.make_interp_spline(X, closed, bc_type="periodic"),
        si.make_interp_spline(X, TABLE, axis=1),
        si.BSpline(np.sort([*X, X[9], X[9]]), Y, 2, extrapolate=False),
    ]
    assert_as_scipy("numpy", each_of(interpolators, nu), WITH_INFINITIES, tolerance=1e-9)
    assert_as_scipy("numpy", each_of(interpolators, nu, False), POINTS[:-1].reshape(-1, 3))


@pytest.mark.parametrize("der", range(4))
def test_fitpacks_splines_with_each_rule_outside(der):
    tck, (curve, _) = si.splrep(X, Y, s=0.1), si.splprep([Y, Y**2], u=X, s=0)
    smooth, const = (
        si.UnivariateSpline(X, Y, k=4, s=0.2),
        si.InterpolatedUnivariateSpline(X, Y, ext=3),
    )
    fitted = si.LSQUnivariateSpline(X, Y, X[[6, 12]], ext="zeros")

    def values(x):
        by_objects = [smooth(x, der), smooth(x, der, "const"), const(x, der), fitted(x, nu=der)]
        by_knots = [splev(x, tck, der, ext) for ext in (0, 1, 3)]
        return [*by_objects, *by_knots, *splev(x, curve, der), splev(x, si.BSpline(*tck), der)]

    assert_as_scipy("numpy", values, WITH_INFINITIES, tolerance=1e-9)
    assert_as_scipy("numpy", lambda x: [splev(x, tck, der, ext=2)], POINTS, raises=2)


@pytest.mark.parametrize("method", ["linear", "nearest", "slinear", "cubic"])
def test_a_grid_with_each_way_to_fill(method):
    build = si.RegularGridInterpolator
    grids = [build(GRID, CUBE, method, False, fill) for fill in (np.nan, 3.0, None)]
    assert_as_scipy("numpy", each_of(grids), GRID_POINTS)
    assert_as_scipy("numpy", each_of([build(GRID, CUBE, method)]), GRID_POINTS, raises=5)


def test_each_way_to_give_a_grid_its_points():
    plane = si.RegularGridInterpolator(GRID[:2], CUBE[..., 0, 0])
    line = si.RegularGridInterpolator(GRID[:1], CUBE[:, 0, 0, 0], "quintic")

    def values(x):
        found = [
            plane((x[0], x[1])),
            plane([x[0], x[1]], method="nearest"),
            plane((x[0], X[:5, None])),
            plane(np.array([[x[0], x[1]], [1.0, x[1]]])),
            line(x[:1], nu=[2]),
            si.interpn(GRID, CUBE, x),
        ]
        return [*found, *(np.array([*each.shape, 0]) for each in found)]

    assert_as_scipy("numpy", values, IN_GRID)


def test_bivariate_splines():
    surface = si.RectBivariateSpline(X[:7], X[:19], CUBE[..., 0, 0], kx=2, ky=4)
    at = surface.ev

    def values(x):
        by_grid = [surface(x[0], x[1]), surface(x[0] + X[:3], [x[1], x[1] + 1], dy=1)]
        return [*by_grid, at(x[0], x[1]), surface.ev(x[0], X[:4], 1, 2), surface(x, x, grid=False)]

    assert_as_scipy("numpy", values, GRID_POINTS, tolerance=1e-9, raises=2)


def test_interpolators_that_a_model_builds_or_derives():
    spline = CubicSpline(X, Y)

    def values(x):
        at, y = x[0], x[1:]
        built = [interp1d(X[:6], y, kind, fill_value="extrapolate") for kind in KINDS]
        built += [
            interp1d(y, Y[:6], bounds_error=False, fill_value=(y[0], 2.0)),
            interp1d(y, y**2, "nearest", fill_value="extrapolate"),
            interp1d(X, Y, fill_value="extrapolate"),
            CubicSpline(X[:6], y, bc_type="natural"),
            si.make_interp_spline(X[:6], np.outer(y[:2], y), 2, axis=1),
            si.BSpline(X[:10], y, 3),
            spline.derivative(),
            si.PPoly.from_spline(si.splrep(X, Y)),
        ]
        table = si.RegularGridInterpolator(
            (X[:2], X[2::-1]), y.reshape(2, 3), "linear", False, None
        )
        others = [table((at, at)), spline.integrate(at, 2), splev(at, (X[:10], y, 3)), spline(1.0)]
        return [*(each(at) for each in built), built[-5](X), *others]

    points = RNG.normal(0.8, 1, (40, 7))
    assert_as_scipy("numpy", values, points, tolerance=1e-9)


SPLINE, LINES = CubicSpline(X, Y), interp1d(X, TABLE, axis=1)
SMOOTH, SURFACE = si.UnivariateSpline(X, Y), si.RectBivariateSpline(X[:7], X[:19], CUBE[..., 0, 0])
VOLUME = si.RegularGridInterpolator(GRID, CUBE)


def mixture(x):
    own = CubicSpline([0, 1, 3], x)(x[0])
    return (
        SPLINE(x).sum() * LINES(x[1]).sum()
        + SMOOTH(x[2]) * SURFACE.ev(*x[:2])
        + VOLUME(x).sum()
        + own
    )


def test_values_and_gradients_on_every_back_end(backend):
    assert_as_scipy(backend, lambda x: [mixture(x)], GRID_POINTS, raises=5)
    assert_gradient(backend, mixture, IN_GRID)


def test_float32():
    assert_as_scipy("cpu", lambda x: [mixture(x)], IN_GRID.astype(np.float32), tolerance=1e-4)


def test_an_exception_reaches_the_user_from_a_rare_draw_and_a_handler_runs():
    curve = interp1d([-3.5, 0, 9], [1, 0, 1])
    with pytest.raises(ValueError, match="below the interpolation range"):
        gs.expectation(lambda x: max(0.0, curve(x)), st.norm(), n=1e5, seed=1)

    def is_outside(x):
        try:
            return 0 * curve(x)
        except ValueError:
            return 1.0

    found = gs.expectation(is_outside, st.norm(), n=1e6, seed=1)
    assert found.route == "traced"
    assert_within_error(found, st.norm.cdf(-3.5), at_most=2e-5)


def test_a_graph_grows_only_with_the_logarithm_of_a_table():
    splines = (CubicSpline(np.arange(rows), np.arange(rows)) for rows in (1000, 100_000))
    short, long = (graph_size(spline, ()) for spline in splines)
    assert short < long < 1.6 * short


PCHIP_GRID = si.RegularGridInterpolator(GRID, CUBE, "pchip")
COMPLEX = CubicSpline(X, Y + 1j)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: PCHIP_GRID(x), "'pchip' is not supported"),
        (lambda x: abs(COMPLEX(x)), "(?i)complex"),
        (lambda x: abs(interp1d(X[:3], 1j * x)(1.0)), "(?i)complex"),
        (lambda x: si.PchipInterpolator(X[:3], x)(1.0), "PchipInterpolator cannot take"),
        (lambda x: CubicSpline(x, Y[:3])(1.0), "x cannot depend on the point"),
        (lambda x: CubicSpline(X[:3], x).derivative()(1.0), "no traced derivative"),
    ],
)
def test_what_is_not_supported_is_refused(function, reason):
    with pytest.raises(TraceError, match=reason):
        graph_size(function, (3,))
