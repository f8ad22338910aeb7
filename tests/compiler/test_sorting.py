"""Sorts, quantiles and covariances give what NumPy gives on plain arrays."""

import itertools

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError
from gpusim.compiler.library.sorting import MOST_SORTED

from ..support import assert_within_error, finite_differences, run_plain, run_traced, warns

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=50)
METHODS = [
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
    "lower",
    "higher",
    "midpoint",
    "nearest",
]


def joined(function):
    return lambda x: np.concatenate([np.ravel(part) * 1.0 for part in function(x)])


def assert_as_numpy(backend, function, points, rtol=1e-13):
    found, expected = run_traced(backend, function, points), run_plain(function, points)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)


def awkward(size):
    """Points with ties, infinities and NaN, and some without."""
    points = RNG.normal(size=(40, size))
    points[10:] = np.round(2 * points[10:])
    points[20:][RNG.random((20, size)) < 0.1] = np.inf
    points[25:][RNG.random((15, size)) < 0.1] = -np.inf
    points[30:][RNG.random((10, size)) < 0.1] = np.nan
    return points


def test_short_and_long_sorts_on_every_back_end(backend):
    def sorts(x):
        places = [np.argsort(part, stable=True) for part in (x[:4], x.reshape(2, 20))]
        return [np.sort(x), np.sort(x[:4]), *places]

    assert_as_numpy(backend, joined(sorts), awkward(40), rtol=0)


def test_tables_booleans_and_float32():
    def sorts(x):
        parts = (x[:7], x.reshape(3, 20), x.reshape(20, 3), x > 0)
        places = [np.argsort(part, stable=True) for part in parts]
        return [*map(np.sort, parts), *places, np.median(x), np.median(parts[1], axis=0)]

    assert_as_numpy("cpu", joined(sorts), awkward(60).astype(np.float32), rtol=0)


@pytest.mark.long
def test_the_network_sorts_every_size():
    sizes = [*range(1, 35), 63, 64, 65, 127, 129, 1000, 1025]
    points = RNG.normal(size=(64, max(sizes)))
    assert_as_numpy("cpu", joined(lambda x: [np.sort(x[:size]) for size in sizes]), points, rtol=0)


def test_the_looped_network_sorts_all_zeros_and_ones():
    """A network that does so sorts everything."""
    points = np.array(list(itertools.product([0.0, 1.0], repeat=17)))
    np.testing.assert_array_equal(run_traced("cpu", np.sort, points), np.sort(points))


@pytest.mark.parametrize("method", METHODS)
def test_each_of_numpys_quantiles(method):
    def quantiles(x):
        return [
            np.quantile(x, [0, 0.1, 0.25, 0.5, 0.99, 1], method=method),
            np.quantile(x[:1], 0.3, method=method),
            np.quantile(x[:7], 1, method=method),
            np.percentile(x.reshape(4, 6), [[12.5], [50]], axis=0, method=method),
            np.percentile((x > 0) * 3, 40, method=method),
        ]

    points = awkward(24)
    found = run_traced("numpy", joined(quantiles), points)
    expected = run_plain(joined(quantiles), points)
    # NumPy gives NaN for a quantile that falls exactly on a number beside an infinity.
    matters = ~(np.isnan(expected) & np.isinf(points).any(axis=1, keepdims=True))
    np.testing.assert_allclose(found[matters], expected[matters], atol=1e-13)
    points[np.isinf(points)] = 0
    assert_as_numpy("numpy", joined(quantiles), points)


def in_place(x):
    y = x.copy()
    before = np.sort(y)
    before[0] = 9
    y[3:].sort()
    return np.concatenate([y, before, np.sort(x)])


@pytest.mark.parametrize(
    "function",
    [
        in_place,
        lambda x: np.sort([x[0], x[1], 0.5])[::-1],
        lambda x: np.sort(x.reshape(2, 3, 4), axis=None),
        lambda x: np.sort(x.reshape(2, 3, 4), 1, "mergesort"),
        lambda x: np.append(np.sort(x[:0]), x[0]),
        lambda x: DATA[x.argsort()],
        lambda x: np.argsort(np.argsort(x)),
        lambda x: np.take_along_axis(x.reshape(4, 6), np.argsort(-x.reshape(4, 6), 0), 0),
        lambda x: np.median(x[0]),
        lambda x: np.median((x * 3).astype(int)),
        lambda x: np.median(x.reshape(2, 3, 4), axis=(2, 0), keepdims=True),
        lambda x: np.median(abs(DATA - x[0])),
        lambda x: np.quantile(x.reshape(2, 3, 4), [0.2, 0.7], axis=-2, keepdims=True),
        lambda x: np.quantile(DATA, 1 / (1 + x**2)),
        lambda x: np.percentile(x.reshape(4, 6), [100 / (1 + x[0] ** 2), 100, 0], axis=1),
        lambda x: np.ptp(x.reshape(4, 6), axis=1),
        lambda x: np.cov(x),
        lambda x: np.cov(x + 1e6, DATA[:24], bias=True),
        lambda x: np.cov(x.reshape(8, 3), rowvar=False, ddof=2),
        lambda x: np.corrcoef(x[:12], x[12:]),
        lambda x: np.corrcoef(x.reshape(3, 8), DATA[:8]),
    ],
)
def test_axes_and_options(function):
    assert_as_numpy("numpy", function, RNG.normal(size=(5, 24)), rtol=1e-12)


def robust(x):
    spread = np.median(abs(DATA - x[0])) * np.quantile(DATA, 1 / (1 + x[1] ** 2))
    return spread + np.sum(np.sort(x.reshape(2, 3), 1) ** 3 * DATA[:3]) + np.percentile(x, 30) ** 2


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_gradients(backend):
    points = RNG.normal(size=(4, 6))
    expected = [finite_differences(robust, point, 1e-6) for point in points]
    np.testing.assert_allclose(run_traced(backend, gs.grad(robust), points), expected, atol=1e-7)


def test_second_derivatives_and_unused_infinities():
    def slope(x):
        return gs.grad(robust)(x) @ DATA[:6]

    point = RNG.normal(size=6)
    expected = finite_differences(slope, point, 1e-6)
    np.testing.assert_allclose(gs.grad(slope)(point), expected, atol=1e-6)
    found = gs.grad(lambda x: np.median(np.log(x)))(np.array([0.0, 4.0, 2.0]))
    np.testing.assert_array_equal(found, [0, 0, 0.5])


def test_sorts_inside_and_after_a_scan():
    def running(x):
        def step(window, y):
            window = np.append(window[1:], y * x[0])
            return window, np.median(window)

        return np.sort(gs.scan(step, x, DATA)[1])

    assert_as_numpy("cpu", running, RNG.normal(size=(5, 21)))


def test_order_statistics_of_uniforms_are_traced():
    found = gs.expectation(lambda x: np.sort(x), [st.uniform()] * 5, n=100_000, seed=1)
    assert found.route == "traced"
    assert_within_error(found, np.arange(1, 6) / 6, at_most=1e-3)


def test_a_level_out_of_range_raises_numpys_error():
    with pytest.raises(ValueError, match="Quantiles must be in the range"):
        gs.expectation(lambda u: np.quantile(DATA, 1.001 * u), st.uniform(), n=100_000, seed=1)


def test_a_sort_too_long_for_a_lane_takes_another_route():
    data = RNG.normal(size=MOST_SORTED + 1)

    def model(x):
        return np.median(data + x)

    with pytest.raises(TraceError, match="sorts more than"):
        run_traced("numpy", model, np.zeros(1))
    with warns("plain_python"):
        found = gs.expectation(model, st.norm(), n=300, seed=1, backend="numpy")
    draws = gs.sample(st.norm(), 300, seed=1, backend="numpy")
    assert found.value == pytest.approx(np.median(data) + draws.mean())


def test_several_quantiles_of_an_array_sort_it_once():
    def spread(x):
        return (np.quantile(x, 0.75) - np.percentile(x, 25)) / np.median(x)

    assert_as_numpy("numpy", spread, RNG.random((2, MOST_SORTED)))
