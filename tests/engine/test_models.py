"""The three routes by which a user's function can run."""

import math
import random
import types
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from scipy import integrate, linalg, special

import gpusim as gs
from gpusim.backends import cache

from ..by_numba import opaque
from ..support import as_plain, assert_within_error, codes_of, warns

INPUTS = gs.dist.Normal(np.zeros(2))
TABLE = np.array([0.5, 1.5, 2.5])
LISTED = [0.25, -1.0, 3.0]
COLUMN = pd.Series([1.0, 2.0, 4.0], index=[7, 8, 9])


def run(f, backend="cpu", n=300, **options):
    """The estimate, having checked it against calling `f` on the very same draws."""
    options = {"seed": 1, "backend": backend} | options
    with warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning):
        found = gs.expectation(f, INPUTS, n=n, **options)
    draws = gs.sample(
        INPUTS, n, seed=1, backend="numpy", dtype=options.get("dtype", "float64")
    ).astype(float)
    args = options.get("args", ())
    with np.errstate(all="ignore"):
        values = f(draws, *args) if options.get("vectorized") else [f(x, *args) for x in draws]
    np.testing.assert_allclose(
        found.value, np.mean(values, axis=0), rtol=1e-4 if "dtype" in options else 1e-9
    )
    assert codes_of(found.warnings).count("plain_python") == (found.route == "python")
    return found


def log_prior(theta):
    slope, scale = theta
    if not -2 < slope < 2 or scale <= -1:
        return -np.inf
    return -0.5 * slope**2


def emcee_style(theta, observed):
    lp = log_prior(theta)
    if not np.isfinite(lp):
        return -100.0
    return lp + float(np.sum(-((observed - theta[0]) ** 2) / (1 + abs(theta[1]))))


def filled(x):
    out = np.empty(3)
    for i in range(3):
        out[i] = x[0] * i if x[1] > 0 else x[1]
    return out


def updated_by_helper(x):
    def subtract_wall(total):
        total -= np.maximum(x - 1, 0)

    total = np.zeros(2)
    subtract_wall(total)
    return total.sum()


def imports_locally(x):
    import numpy

    return numpy.array([x[0], 1.0], dtype=float).sum()


class Callable:
    table = TABLE

    def helper(self, x):
        return np.exp(np.array([x[0], 1.0])).sum() + self.table[np.argmax(x)]

    def __call__(self, x):
        return self.helper(x) + np.arange(5.0)[np.argmin(x)]


def gaussian_process(x):
    kernel = np.exp(-np.abs(np.subtract.outer(TABLE, TABLE)) * x[0] ** 2)
    kernel[np.diag_indices_from(kernel)] += 0.1
    other, residuals = np.identity(3), TABLE.copy()
    np.fill_diagonal(other, x[1])
    residuals -= x[1]
    whitened = linalg.solve_triangular(linalg.cholesky(kernel, lower=True), residuals, lower=True)
    return whitened @ other @ linalg.cho_solve(linalg.cho_factor(kernel), residuals)


def positive_definite_only(x):
    try:
        np.linalg.cholesky(np.array([[2.5, x[0]], [x[0], 2.5]]))
    except np.linalg.LinAlgError:
        return -100.0
    return x[1]


SETTINGS = types.SimpleNamespace(table=TABLE)

TRACED = {
    "gaussian process": gaussian_process,
    "except": positive_definite_only,
    "type tests": lambda x: (
        isinstance(x, np.ndarray) + np.isscalar(x[0]) * isinstance(x[0], float) * np.float64(x[1])
    ),
    "record": lambda x: (
        SETTINGS.table[np.argmax(x)]
        + np.polyval(x, 2.0)
        + np.trapezoid(x[0] * TABLE, TABLE)
        + np.average(TABLE * x[1], weights=TABLE)
        + np.nansum(np.log(x))
    ),
    "branches": lambda x: emcee_style(x, TABLE),
    "and, or": lambda x: (x[0] > 0 and x[1]) or -1.0,
    "built-ins": lambda x: (
        max(min(x), -1) + abs(sum(x)) + sum(max(x[0], c) for c in np.linspace(0, 1, 90))
    ),
    "assignment": filled,
    "in place": updated_by_helper,
    "lists": lambda x: np.sum(LISTED - x[0]) + np.dot(LISTED[:2], x),
    "pandas": lambda x: (
        np.sum((COLUMN - x[0]) ** 2) + np.mean(x[1] * COLUMN) + np.maximum(COLUMN, x[0]).sum()
    ),
    "object": Callable(),
    "import": imports_locally,
    "special": lambda x: special.logsumexp(x) + special.gammaln(x[0]) + special.ndtr(x[1]),
}


@pytest.mark.parametrize("name", TRACED)
def test_traced(backend, name):
    assert run(TRACED[name], backend).route == "traced"


@pytest.fixture
def by_numba(monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "numba")


def halvings(x, data, rate):
    size, count = abs(x[0]) * 100, 0
    while size > 1:
        size, count = size * rate, count + 1
    return count + math.sin(x[1]) * data[1]


def scaled(value):
    return math.exp(value) * TABLE[2]


@numba.njit
def jitted(x):
    return np.exp(x[0]) - x[1]


BY_NUMBA = {
    "math": lambda x: scaled(x[0]) + math.erf(x[1]) + LISTED[0],
    "njit": jitted,
    "event": lambda x: math.hypot(x[0], x[1]) > 1,
    "pair": lambda x: (math.cos(x[0]), jitted(x)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", BY_NUMBA)
def test_compiled_by_numba(backend, name, by_numba):
    assert run(BY_NUMBA[name], backend).route == ("python" if backend == "numpy" else "numba")


@pytest.mark.long
def test_a_while_loop_with_args(backend, dtype, by_numba):
    found = run(halvings, backend, args=(TABLE, 0.5), dtype=dtype)
    assert found.route == ("python" if backend == "numpy" else "numba")


@pytest.mark.long
def test_numba_functions_are_inlined_on_every_architecture(cuda_on_host, by_numba):
    run(lambda x: math.tanh(x[0]), "cuda")
    assert len(cuda_on_host.linked_cubins) >= 4
    assert not any(b".text.model_" in cubin for cubin in cuda_on_host.linked_cubins[-4:])


def test_numba_sees_new_data_and_compiles_no_new_kernel(by_numba):
    captured = np.ones(3)

    def f(x, data):
        return math.exp(x[0]) * captured[1] + data[2]

    run(f, args=(TABLE,))
    before = cache.compilations.copy()
    captured[1] = 5
    assert run(f, args=(2 * TABLE,)).route == "numba"
    assert cache.compilations == before


def decay(x):
    x = as_plain(x)
    return integrate.solve_ivp(lambda t, y: -abs(x[0]) * y, (0, 0.1), [x[1]]).y[0, -1]


def scratching(x, scratch):
    scratch[0] = math.exp(x[0])
    return scratch[0]


def swallowing(x):
    try:
        return x[0] if x[1] < 2 else math.exp(as_plain(x[0]))
    except Exception:
        return 0.0


def reshaped_in_place(x):
    square = np.outer(x, [1.0, 2.0])
    flat = square.T.ravel()
    flat[flat > 2] = 0
    return square.sum()


def swallowing_scipys_error(x):
    try:
        return st.kstwo.cdf(x[0], 3) > 0.98
    except Exception:
        return False


OPTIONS = {"weights": np.ones(2), "factor": 1.0}
REVERSED = pd.Series([1.0, 2.0, 3.0], index=[2, 1, 0])


def changing_a_dict(x):
    OPTIONS["factor"] = 5.0 if x[0] > 2 else 1.0
    return OPTIONS["factor"] * x[0]


def rebinding():
    weights = np.ones(2)

    def choose(new):
        nonlocal weights
        weights = new

    def f(x):
        choose(np.full(2, 9.0 if x[0] > 2 else 1.0))
        return weights @ x

    return f


def raising_on_invalid(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(x[0] + 2)
    except FloatingPointError:
        return 0.0


@numba.njit("i8(f8[:])")
def truncating(x):
    return max(x[0] - 1.5, 0.0)


def test_the_environment_can_rule_out_the_quicker_routes(monkeypatch):
    for route in ("numba", "python"):
        monkeypatch.setenv("GPUSIM_ROUTE", route)
        assert run(lambda x: x[0] * x[1]).route == route


def test_numba_sees_a_change_inside_a_submodule(by_numba):
    package, inner = types.ModuleType("package"), types.ModuleType("inner")
    package.inner = inner
    for inner.level in (1.0, 50.0):
        assert (
            run(lambda x: math.exp(x[0]) + (package.inner.level if x[0] > 2 else 0)).route
            == "numba"
        )


def test_plain_python(backend):
    assert run(decay, backend).route == "python"


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (scratching, (np.zeros(1),)),
        (swallowing, ()),
        (reshaped_in_place, ()),
        (lambda x: x[0] + (type(x) is np.ndarray), ()),
        (swallowing_scipys_error, ()),
        (changing_a_dict, ()),
        (rebinding(), ()),
        (raising_on_invalid, ()),
        (lambda x: (float(x[0]) > 2) + (float(x[0]) > 2.2), ()),
        (lambda x: (COLUMN * x[0]).std() > 3, ()),
        (lambda x: ((COLUMN * x[0]) * COLUMN[::-1]).sum() > 40, ()),
        (lambda x: (pd.Series([1, np.nan]) * x[0]).sum(), ()),
        (lambda x: math.exp(x[0]) + (REVERSED[0] if x[0] > 2 else 0), ()),
        (truncating, ()),
        (lambda x: np.sum(np.array([200, 100], np.uint8) * (1 + (x > 2)).astype(np.uint8)), ()),
        (lambda x: (COLUMN * x[0]).std(), ()),
        (lambda x: sum(1.0 for level in np.linspace(-2, 2, 20) if x[0] > level), ()),
    ],
)
def test_what_is_easy_to_trace_wrongly_has_its_own_value(f, args):
    """`run` compares it with plain calls, whichever route it takes."""
    run(f, args=args)


def test_the_one_warning_names_the_line_and_the_cost():
    def logp(x):
        return st.norm.logpdf(as_plain(x), 1, 2)

    with warns(
        "plain_python", about=r"(?s)without a gradient.*line \d+: return np\.array"
    ) as caught:
        run = gs.mcmc(logp, 0.0, chains=256, draws=200, warmup=100, vectorized=True, seed=1)
    assert (len(caught), run.route, run.warnings) == (1, "python", (str(caught[0].message),))
    assert_within_error(run.mean, 1, at_most=0.03)


def test_vectorized_functions_are_traced_or_get_batches(backend):
    assert run(lambda x: np.sum(x**2, axis=1), backend, vectorized=True).route == "traced"
    sizes = []

    def batched(x):
        sizes.append(len(x))
        return st.norm.cdf(as_plain(x)[:, 0])

    assert run(batched, backend, n=20_000, vectorized=True).route == "python"
    assert np.mean(sizes) > 100


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_chains_are_the_same_by_every_route(backend):
    routes = [
        lambda x: 2 * x - np.exp(x),
        lambda x: 2 * x - math.exp(opaque(x)),
        lambda x: st.loggamma._logpdf(float(str(x)), 2),
    ]
    runs = [
        gs.mcmc(f, 0.0, chains=20, draws=15, warmup=20, thin=2, seed=1, backend=backend)
        for f in routes
    ]
    assert [run.route for run in runs] == [
        "traced",
        "python" if backend == "numpy" else "numba",
        "python",
    ]
    for other in runs[1:]:
        np.testing.assert_allclose(other.draws, runs[0].draws, atol=1e-9)


def rarely_raising(x):
    if x[0] > 3.5:
        raise KeyError("too far")
    return x[0]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("f", "error"),
    [
        (lambda x: {}["missing"], KeyError),
        (rarely_raising, KeyError),
        (lambda x: math.sqrt(3.5 - x[0]), ValueError),
        (lambda x: TABLE[int(abs(x[0]))], IndexError),
        (lambda x: 1.0 if math.sqrt(3.5 - x[0]) > 1 else 0.0, ValueError),
        (lambda x: 1.0 if 1 / math.floor(4.5 - x[0]) > 0.3 else 0.0, ZeroDivisionError),
        (lambda x: x[0] if x[0] < 3.5 else undefined_name, NameError),  # noqa: F821
    ],
    ids=["at once", "raise", "domain", "index", "domain in a test", "division", "name"],
)
@pytest.mark.parametrize("route", ["traced", "numba"])
def test_a_bug_surfaces_as_itself(f, error, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    for call in (
        lambda: gs.expectation(f, INPUTS, seed=1, backend="cpu"),
        lambda: gs.mcmc(lambda x: f(x) - x @ x / 2, np.zeros(2), seed=1, backend="cpu"),
    ):
        with pytest.raises(error, match="raised this at x = ") as caught:
            call()
        assert caught.traceback[-1].path == caught.traceback[0].path


def test_an_exception_that_logp_handles_itself_is_no_cause_for_warning():
    def logp(x):
        try:
            return 4 * np.log(np.linalg.cholesky(np.array([[x]]))[0, 0]) - x
        except np.linalg.LinAlgError:
            return -np.inf

    found = gs.mcmc(logp, 0.01, seed=1)
    assert found.route == "traced"
    assert_within_error(found.mean, 3, at_most=0.005)


@numba.njit
def jitted_noise(x):
    return x[0] + np.random.normal()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] + np.random.default_rng().normal(),
        lambda x: x[0] + np.random.default_rng().normal(size=50).mean() > 9,
        lambda x: math.exp(x[0]) + np.random.normal() > 999,
        lambda x: random.random() < 1e-9,
        lambda x: st.norm.rvs(x[0]),
        jitted_noise,
        lambda x: x[0] if x[0] < 2 else math.exp(x[0]) + np.random.normal(),
    ],
)
def test_a_model_that_draws_its_own_numbers_is_refused(f):
    with pytest.raises(ValueError, match="its own random numbers"):
        run(f)


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (3, {}, TypeError, "f must be a function"),
        (lambda x: None, {}, TypeError, "must return a real number"),
        (lambda x: "a", {}, TypeError, "must return a real number"),
        (lambda x, data: x, {"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
        (lambda x: x[x > 0], {}, ValueError, "several shapes"),
        (lambda x: x.sum(), {"vectorized": True}, ValueError, "a row for each point"),
    ],
)
def test_bad_models(f, options, error, message):
    with pytest.raises(error, match=message):
        run(f, **options)


def test_tracing_leaves_numpy_and_the_users_data_alone():
    data, calls, original = np.arange(40.0), [], np.array

    def f(x):
        calls.append(x.__class__)
        return np.array([x[0], 1.0]).sum() * data.sum()

    run(f)
    assert np.array is original
    assert type(data) is np.ndarray
    assert len(set(calls)) == 2


@pytest.mark.parametrize(
    ("f", "inputs", "cure"),
    [
        (lambda a, b: a - b, [gs.dist.Normal()] * 2, "whole point as its first argument"),
        (lambda x: x["a"], {"a": gs.dist.Normal(), "b": gs.dist.Normal()}, "as in `a, b = x`"),
        (lambda x: None, gs.dist.Normal(), "not None; is a `return` missing"),
    ],
)
def test_a_first_attempt_at_a_model_is_told_its_cure(f, inputs, cure):
    with pytest.raises(TypeError, match=cure):
        gs.expectation(f, inputs, backend="numpy")


def test_a_function_written_for_another_library_is_told_what_differs():
    with pytest.raises(IndexError, match=r"one point, of shape \(2,\), and no table"):
        gs.expectation(lambda x: x[:, 0] - x[:, 1], [gs.dist.Normal()] * 2)
    with pytest.raises(ValueError, match="return nothing else"):
        gs.mcmc(lambda x: (-x @ x, x[0]), np.zeros(2))
