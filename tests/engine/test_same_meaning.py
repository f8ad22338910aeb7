"""Whatever a function does only at rare draws, each route does it as Python would."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import gpusim as gs

from ..support import assert_within_error

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
A, B, TABLE = [1.0, 5.0, 2.0], [4.0, 3.0, 6.0], np.linspace(1, 2, 13)
FRAME = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]})
MASKED = np.ma.masked_equal([1, 2, -999, 3], -999)
NORMAL, PAIR, DRAWS = st.norm(), [st.norm()] * 2, 5000


@pytest.fixture(params=["traced", pytest.param("numba", marks=pytest.mark.long)])
def route(request, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", request.param)


def ratio_of_counts(x):
    try:
        return min(float(x[0]) / float(x[1]), 10.0)
    except ZeroDivisionError:
        return 0.0


def logarithm_or_nothing(x):
    try:
        return math.log(x + 2.5)
    except ValueError:
        return 100.0


def changes_its_own_list(x):
    sizes = [1.0, 2.0]
    alias = sizes
    if x > 2.5:
        alias[0] = 100.0
    return sum(sizes)


VALUES = {
    "negative power of an integer": (lambda x: 2 ** int(x), st.norm(6, 2.5)),
    "joined lists": (lambda x: max(A + B) * math.exp(x) if x > 2.5 else 0.0, NORMAL),
    "sum of NumPy's booleans": (lambda x: math.exp((x[0] > 1.5) + (x[1] > 1.5)), PAIR),
    "sum of Python's booleans": (lambda x: (float(x[0]) > 1.5) + (float(x[1]) > 1.5), PAIR),
    "division by zero": (ratio_of_counts, [st.poisson(5)] * 2),
    "domain error": (logarithm_or_nothing, NORMAL),
    "table": (lambda x: (FRAME * x).sum().max() if x > 2.8 else 0, NORMAL),
    "hasattr": (lambda x: 100.0 * (x > 2.5 and hasattr(x, "__len__")) + x, NORMAL),
    "masked data": (lambda m: gs.dist.Normal(m, 1).logpdf(MASKED).sum(), NORMAL),
    "rounding to even": (lambda k: round(k / 2) + 100 * (k > 11), st.poisson(5)),
    "floored division": (lambda x: int(x) // 2 + int(x) % 3, st.norm(6, 2.5)),
    "negative index": (lambda x: TABLE[int(x)], st.norm(4, 1.8)),
    "second name of a list": (changes_its_own_list, NORMAL),
    "NaN in max": (lambda x: max(1.0, np.sqrt(x + 2.5)), NORMAL),
}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", VALUES)
def test_the_mean_is_that_of_the_function_on_the_same_draws(name):
    function, inputs = VALUES[name]
    with np.errstate(all="ignore"):
        expected = np.mean([function(x) for x in gs.sample(inputs, DRAWS, seed=1)])
    found = gs.expectation(function, inputs, n=DRAWS, seed=1)
    assert found.value == pytest.approx(expected, rel=1e-10)


def sometimes_unset(x):
    if x < 3:
        m = 5 - x
    return m


def unset_after_a_loop(x):
    for i in range(int(x + 4)):
        last = i
    return last


def failed_factorisation(x):
    return max(0.0, np.linalg.cholesky(np.array([[1.0, x / 3], [x / 3, 1.0]]))[1, 1] - 2)


RAISING = {
    "unset variable": (sometimes_unset, NORMAL, UnboundLocalError),
    "empty loop": (unset_after_a_loop, NORMAL, UnboundLocalError),
    "index inside max": (lambda k: max(0.0, TABLE[k] - 1.2), st.poisson(6), IndexError),
    "Cholesky inside max": (failed_factorisation, NORMAL, np.linalg.LinAlgError),
    "int of NaN in a condition": (
        lambda x: 1.0 if int(np.sqrt(x + 3)) else 2.0,
        NORMAL,
        ValueError,
    ),
    "value that is not used": (lambda x: [math.sqrt(x + 3), x][1], NORMAL, ValueError),
    "overflow in math": (lambda x: min(math.exp(240 * x), 1.0), NORMAL, OverflowError),
}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", RAISING)
def test_an_exception_is_not_absorbed(name):
    function, inputs, kind = RAISING[name]
    with pytest.raises(kind, match="raised this at x = "):
        gs.expectation(function, inputs, n=DRAWS, seed=1)


@pytest.mark.long
@pytest.mark.usefixtures("route")
def test_a_tail_that_needs_a_negative_power_of_two():
    found = gs.tail_probability(lambda x: 2 ** int(x), st.norm(6, 2.5), below=0.1, seed=1)
    assert_within_error(found, st.norm.cdf(-4), at_most=1e-6)
