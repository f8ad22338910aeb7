"""Bessel functions, factorials, transforms and entropies against SciPy's."""

import itertools

import numpy as np
import pytest
from scipy import special

import gpusim as gs
from gpusim.compiler import TraceError

from ..support import finite_differences, run_plain, run_traced

EDGES = [-np.inf, -3, -2.5, -1, -0.5, 0, 1e-12, 0.05, 0.5, 1, 2, 7, 25.5, np.inf, np.nan]
OF_ONE = [
    *(special.i0, special.i1, special.i0e, special.i1e, special.exprel, special.entr),
    *(special.erfinv, special.erfcinv, special.ndtri_exp, special.log1p, special.expm1),
]
OF_TWO = [
    *(special.beta, special.binom, special.rel_entr, special.kl_div, special.huber),
    *(special.boxcox, special.boxcox1p, special.inv_boxcox, special.inv_boxcox1p),
]


def of_one(x):
    others = [np.i0(x), special.factorial(x), special.polygamma(1, x), special.polygamma(0, x)]
    return [function(x) for function in OF_ONE] + others


def of_two(x):
    return [function(x[0], x[1]) for function in OF_TWO] + [special.comb(x[0], x[1])]


def test_functions_of_one_number(backend, dtype):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([rng.uniform(0, 1, 200), rng.uniform(0, 30, 200), [1e-20, 85]])
    points = np.concatenate([EDGES[1:-2], [np.nan, -300], sizes, -sizes[200:]]).astype(dtype)
    with np.errstate(over="ignore"):
        expected = run_plain(of_one, points.astype(float)).astype(dtype)
    rtol = {"float64": 1e-11, "float32": 2e-4}[dtype]
    np.testing.assert_allclose(run_traced(backend, of_one, points), expected, rtol, rtol / 1e3)


def test_functions_of_two_numbers(backend):
    points = np.array(list(itertools.product([*EDGES[1:-2], np.nan], repeat=2)))
    found, expected = run_traced(backend, of_two, points), run_plain(of_two, points)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-15)


def test_counts_are_exact():
    points = np.array([(n, k) for n in range(41) for k in range(n + 3)], float)
    found = run_traced("numpy", lambda x: special.comb(x[0], x[1]), points)
    assert found.tolist() == [special.comb(n, k, exact=True) for n, k in points]


@pytest.mark.parametrize(
    ("function", "point"),
    [
        *((f, [x]) for f in OF_ONE[:5] for x in (-0.01, 3, 22)),
        *((f, [0.3]) for f in OF_ONE[5:8]),
        (special.erfinv, [0.0]),
        (special.i1, [0.0]),
        (special.ndtri_exp, [-200.0]),
        *((f, [5.0, 2.0]) for f in OF_TWO),
        *((f, [2.0, 0.0]) for f in OF_TWO[5:]),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_gradients(function, point):
    def f(x):
        return function(*x)

    point = np.array(point, float)
    np.testing.assert_allclose(gs.grad(f)(point), finite_differences(f, point, 1e-4), rtol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: special.comb(x, 2, exact=True),
        lambda x: special.comb(x, 2, repetition=True),
        lambda x: special.factorial(x, exact=True),
        lambda x: special.polygamma(3, x),
    ],
)
def test_other_options_are_refused(function):
    with pytest.raises(TraceError):
        run_traced("numpy", function, np.ones(1))
