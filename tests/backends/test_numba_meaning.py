"""The numba route gives what the function gives in Python, also at rare draws."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import gpusim as gs

NORMAL, COUNT, SEED = gs.dist.Normal(np.zeros(2)), 3000, 1
DRAWS = gs.sample(NORMAL, COUNT, seed=SEED, backend="numpy")
# No point at which a route is checked lies beyond this, and some draws do.
RARE = 2.5
A, B, TABLE = [1.0, 2.0], [3.0, 4.0], np.arange(13.0)
FRAME = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
BYTES = np.array([200, 100], np.uint8)


@pytest.fixture(autouse=True)
def by_numba(monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "numba")


def mean_of(f, backend="cpu", args=()):
    with warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning):
        return gs.expectation(f, NORMAL, n=COUNT, seed=SEED, backend=backend, args=args)


def route_of(f, backend="cpu", args=()):
    """Return the route, having checked the mean against plain calls at the same draws."""
    found = mean_of(f, backend, args)
    with np.errstate(all="ignore"):
        values = np.array([float(f(x.copy(), *args)) for x in DRAWS])
    assert found.value == pytest.approx(values.mean(), rel=1e-11)
    return found.route


def test_the_rare_branches_are_taken_but_not_where_routes_are_checked():
    assert DRAWS[:8].max() < RARE < DRAWS[:, 0].max()


def factorial(x):
    product = 1
    for k in range(1, 26 if x[0] > RARE else 5):
        product *= k
    return product / 1e20


def overlapping(x):
    a = np.ones(4)
    if x[0] > RARE:
        a[1:] += a[:-1]
    return a.sum()


def writes_then_divides(x):
    x[1] += 1
    return min(1 / np.floor(RARE + 1 - x[0]), x[1])


GUARDED = {
    "negative power": lambda x: 2 ** int(RARE - 1 - x[0]),
    "product in a loop": factorial,
    "sum": lambda x: (2**61 + (2**62 + 2**61) * int(x[0] > RARE)) / 1e18,
    "shift": lambda x: (1 << (70 if x[0] > RARE else 3)) / 1e18,
    "huge int": lambda x: int(1e30 if x[0] > RARE else x[1]) / 1e27,
    "numpy divides by zero": writes_then_divides,
    "complex power": lambda x: abs(float(RARE - x[0]) ** 0.5),
    "min and max": lambda x: max(0.5, np.sqrt(RARE - x[0])) + min(1.0, 2.0, np.log(RARE - x[0])),
    "median": lambda x: np.isnan(np.median(np.array([1.0, 2.0, np.sqrt(RARE - x[0])]))),
    "overlap": overlapping,
    "a list by index": lambda x: sum([a * B[i] for i, a in enumerate(A)]) * x[0],
}


@pytest.mark.long
@pytest.mark.parametrize("name", GUARDED)
def test_where_numba_would_differ_python_gives_the_value(name):
    assert route_of(GUARDED[name]) == "numba"


def joined(first, second):
    return first + second


def counts_in_a_list(x):
    counts = [0, 0]
    if x[0] > RARE:
        counts[0] += 0.5
    return counts[0]


def sometimes_boolean(x):
    first = x[0] > RARE if x[1] > -9 else 0
    return first + (x[0] > RARE)


REFUSED = {
    "lists joined": lambda x: max(A + B) if x[0] > RARE else 0.0,
    "lists joined in a helper": lambda x: max(joined(A, B[1:])) if x[0] > RARE else 0.0,
    "list repeated": lambda x: len(A * 2) if x[0] > RARE else 0,
    "booleans added": lambda x: 1.0 * ((x[0] > RARE) + (x[0] > RARE + 0.1)),
    "booleans added later": sometimes_boolean,
    "boolean inverted": lambda x: 1 * ~(float(x[1]) > 0) if x[0] > RARE else 0,
    "float in a list of integers": counts_in_a_list,
    "data frame": lambda x: np.max((FRAME * x[0]).sum()) if x[0] > RARE else 0.0,
    "bytes": lambda x: float(BYTES[0] + BYTES[1]) if x[0] > RARE else 0.0,
    "isinstance": lambda x: isinstance(x[0] > 0, bool) * (x[0] > RARE),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Bitwise inversion")
@pytest.mark.parametrize("name", REFUSED)
def test_what_numbas_types_cannot_tell_runs_as_python(name):
    assert route_of(REFUSED[name]) == "python"


@pytest.mark.long
def test_lists_in_args_stay_lists():
    assert route_of(lambda x, a, b: a[1] * x[0] + b[0], args=(A, TABLE)) == "numba"
    route_of(lambda x, a, b: max(a + b) if x[0] > RARE else 0.0, args=(A, B))
    route_of(lambda x, a, b: max(a + b) if x[0] > RARE else 0.0, args=(tuple(A), tuple(B)))


def unbound(x):
    if x[0] < RARE:
        margin = 5 - x[0]
    return margin


def local_list(x):
    values = [x[0], x[1]]
    return max(0.0, values[2 if x[0] > RARE else 1])


RAISING = {
    "unbound": (unbound, UnboundLocalError),
    "int of nan": (lambda x: max(0, int(np.sqrt(RARE - x[0]))), ValueError),
    "floor of nan": (lambda x: math.floor(np.sqrt(RARE - x[0])) > 0, ValueError),
    "round of inf": (lambda x: min(1, round(np.inf if x[0] > RARE else 0.5)), OverflowError),
    "sine of inf": (lambda x: math.sin(np.inf if x[0] > RARE else 0.5) > 0, ValueError),
    "power": (lambda x: min(1.0, 10.0 ** (400.0 if x[0] > RARE else 0.0)), OverflowError),
    "division": (lambda x: min(1.0, 1 / float(x[0] < RARE)), ZeroDivisionError),
    "index": (lambda x: max(0.0, TABLE[13 if x[0] > RARE else 2]), IndexError),
    "index of a list": (local_list, IndexError),
    "index array": (lambda x: TABLE[np.array([1, 13 if x[0] > RARE else 2])].max(), IndexError),
    "cholesky": (
        lambda x: max(0.0, np.linalg.cholesky(np.eye(2) * (RARE - x[0]))[0, 0]),
        np.linalg.LinAlgError,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RAISING)
def test_an_exception_comes_with_its_point(name):
    f, error = RAISING[name]
    with pytest.raises(error, match=r"f raised this at x = \[ ?(2\.[5-9]|3\.)"):
        mean_of(f)


def newton(x, table):
    """This is ordinary numerical code, in which every guard passes."""
    a, root, steps, total = 1 + x[0] ** 2, 1.0, 0, 0
    while abs(root * root - a) > 1e-12:
        root, steps = 0.5 * (root + a / root), steps + 1
    for i in range(len(table) // 2):
        last = table[2 * i + 1] * math.exp(-abs(x[1]))
        total += last > 1
    return max(root, last) + total + int(x[1]) ** 2 + (steps > 50)


@pytest.mark.long
def test_ordinary_code_stays_compiled(backend):
    assert route_of(newton, backend, (TABLE,)) == ("python" if backend == "numpy" else "numba")


@pytest.mark.long
def test_on_cuda_what_needs_python_at_some_points_runs_as_python(cuda_on_host):
    assert route_of(GUARDED["negative power"], "cuda") == "python"
    assert route_of(REFUSED["booleans added"], "cuda") == "python"
    with pytest.raises(UnboundLocalError):
        mean_of(unbound, "cuda")
