"""Gradients against finite differences and closed forms."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.compiler.derivative_rules import PARTIALS
from gpusim.compiler.frontend.control_flow import masked_loop
from gpusim.compiler.ir import ops

from ..by_numba import opaque
from ..problems.numpy_functions import CASES, MATRIX, ROWS
from ..support import as_plain, assert_within_error, finite_differences, run_traced, warns

POINTS = np.random.default_rng(3).normal(size=(3, 6))
_CASES_AT_ONCE = 3


def assert_gradient_is_right(backend, f, points=POINTS, plain=None):
    expected = [finite_differences(plain or f, point) for point in points]
    np.testing.assert_allclose(
        run_traced(backend, gs.grad(f), points), expected, rtol=2e-6, atol=2e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("family", CASES)
def test_everything_that_can_be_traced(backend, family):
    # A few at a time, since the time to compile a kernel grows faster than its length.
    for first in range(0, len(CASES[family]), _CASES_AT_ONCE):
        cases = CASES[family][first : first + _CASES_AT_ONCE]
        assert_gradient_is_right(backend, weighted_sum_of(cases))


def weighted_sum_of(cases):
    def weighted(x):
        values = np.concatenate([np.ravel(np.array(case(x))) for case in cases]) * 1.0
        # Some cases take roots and logarithms of negative numbers, and this branch drops them.
        return np.where(np.isfinite(values), values, 0) @ np.cos(np.arange(len(values)))

    return weighted


def test_every_function_of_floats(backend):
    names = [*ops.C_FUNCTIONS, *ops.SPECIAL_FUNCTIONS]
    assert set(names) <= set(PARTIALS)
    functions = [ops.ELEMENTWISE[name] for name in names if name != "arccosh"]
    functions += [
        getattr(special, name)
        for name in ("erfc", "ndtr", "log_ndtr", "expit", "logit", "psi", "gamma")
    ]
    functions += [special.xlogy, special.xlog1py, special.betaln, special.log_expit, np.logaddexp]

    def f(x):
        return np.arccosh(1 + x[0]) + sum((i + 1) * g(*x[: g.nin]) for i, g in enumerate(functions))

    assert_gradient_is_right(backend, f, np.array([[0.3, 0.8], [0.9, 0.25], [0.55, 14.0]]))


@pytest.mark.parametrize(
    ("f", "x", "expected"),
    [
        (lambda x: np.where(x > 0, np.sqrt(x), x), -4.0, 1),
        (lambda x: np.where(x > 0, np.log(x) * x, 0), 0.0, 0),
        (lambda x: np.exp(x) if x < 700 else 3 * x, 1e4, 3),
        (lambda x: np.maximum(np.log(x), x), 0.0, 1),
        (lambda x: np.max(np.array([np.log(x), 2 * x])), 0.0, 2),
        (lambda x: np.sqrt(np.array([x, -x]))[0], 4.0, 0.25),
        (
            lambda x: np.where(x > 0, np.sqrt(x * np.ones(3)) @ np.sqrt(x * np.ones(3)), -x),
            -1.0,
            -1,
        ),
        (
            lambda x: np.where([1, 0], np.array([[1.0], [np.nan]]) @ (x * np.ones(1)), 0).sum(),
            1.0,
            1,
        ),
        (
            lambda x: np.where(x > 0, gs.scan(lambda c, _: (np.log(c), None), x, length=3)[0], x),
            -1.0,
            1,
        ),
        (lambda x: gs.logsumexp([x, x, -np.inf]), 1.0, 1),
        (lambda x: np.logaddexp(x, 0), 0.0, 0.5),
        (lambda x: special.betaln(x, 20), 20.0, special.psi(20) - special.psi(40)),
        (lambda x: special.logsumexp([0, 1], b=[x, 1]), 0.0, np.exp(-1)),
        (lambda x: np.exp(-np.sqrt((np.array([0, 2]) / x) ** 2)).sum(), 1.0, 2 * np.exp(-2)),
        (lambda x: np.sum((np.array([0, 4]) / x) ** 0.5), 1.0, -1),
        (lambda x: gs.logsumexp(np.log(np.array([0, 3]) * x)), 2.0, 0.5),
        (lambda x: np.linalg.norm(x * np.ones(2)) ** 2, 0.0, 0),
        (gs.grad(lambda x: -np.inf if x < -9 else -0.5 * (2 * x - 2) ** 2), 1.0, -4),
        (lambda x: special.ndtr(x) + special.expit(x), 0.0, st.norm.pdf(0) + 0.25),
        (special.log_ndtr, -1e5, 1e5 + 1e-5),
        (lambda x: special.xlogy(0, x) + x**2.5, 0.0, 0),
        (lambda x: np.prod(np.array([x, 2, 3])) + np.cumprod(np.array([2, x, 5])).sum(), 0.0, 18),
    ],
)
def test_awkward_points(f, x, expected):
    assert gs.grad(f)(x) == pytest.approx(expected, rel=1e-12)


def garch(theta):
    def step(carry, y):
        variance, total = carry
        total = total - 0.5 * (np.log(variance) + y**2 / variance)
        if y < theta[4]:
            variance = variance * 1.1
        return (
            0.1 + np.exp(theta[1]) * 0.1 * y**2 + 0.5 * special.expit(theta[2]) * variance,
            total,
        ), None

    return gs.scan(step, (1 + theta[3] ** 2, 0), ROWS[:40] - theta[0])[0][1]


def nested(x):
    def outer(state, row):
        inner, history = gs.scan(lambda c, v: (np.sin(c + v * x[1]), c * v), state["sum"], row)
        return {"sum": inner, "vector": np.tanh(MATRIX @ state["vector"])}, (
            history,
            state["vector"],
        )

    last, (histories, vectors) = gs.scan(outer, {"sum": x[0], "vector": x}, MATRIX * x)
    return last["sum"] + np.sum(histories * MATRIX) + np.sum(vectors**2)


@pytest.mark.parametrize("f", [garch, nested])
def test_through_scan(backend, f):
    np.testing.assert_allclose(run_traced(backend, f, POINTS), [f(point) for point in POINTS])
    assert_gradient_is_right(backend, f)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_the_determinant_of_singular_matrices(backend):
    matrices = np.array(
        [
            [[0.0, 1, 2], [0, 3, 4], [0, 5, 7]],
            [[1, 2, 5], [2, 4, 3], [4, 8, 1]],
            [[1, 2, 3], [2, 4, 6], [4, 1, 2]],
            [[1, 2, 4], [2, 4, 8], [4, 8, 16]],
        ]
    )
    assert_gradient_is_right(backend, np.linalg.det, matrices)
    np.testing.assert_array_equal(run_traced(backend, np.linalg.det, matrices), 0)
    cofactors = gs.expectation(
        lambda x: gs.grad(np.linalg.det)(matrices[0] * np.sign(x))[:, 0],
        gs.dist.Uniform(1, 2),
        n=100,
        seed=1,
        backend=backend,
        dtype="float32",
    )
    np.testing.assert_allclose(cofactors.value, [1, 3, -2], rtol=1e-5)


def test_through_a_masked_loop(backend):
    def step(y, x):
        return 0.6 * y + 0.1 * np.sin(x[1] * y)

    def plain(x):
        y = 9 * x[0] ** 2
        while y > 0.2:
            y = step(y, x)
        return y

    assert_gradient_is_right(
        backend,
        lambda x: masked_loop(lambda y: y > 0.2, lambda y: step(y, x), 9 * x[0] ** 2),
        plain=plain,
    )


@pytest.mark.parametrize("f", [garch, lambda x: special.gammaln(x**2 + 1) @ np.sin(x[::-1])])
def test_second_derivatives(f):
    assert_gradient_is_right("numpy", lambda x: gs.grad(f)(x) @ MATRIX[0], POINTS[:1])


def test_plain_arrays_args_and_value():
    value, slope = gs.grad(lambda x, a: np.sum(a * x**2), with_value=True)([[1, 2], [3, 4]], 0.5)
    assert value == 15
    np.testing.assert_array_equal(slope, [[1, 2], [3, 4]])
    assert gs.grad(lambda x: 2.0)(1.0) == 0


def by_math(x, scale):
    return scale * math.exp(opaque(x[0])) * x[1]


def by_math_gradient(x, scale):
    return scale * math.exp(x[0]) * x[1], scale * math.exp(x[0])


def by_scipy(x, scale):
    return st.norm.logpdf(as_plain(x), scale=scale).sum()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("f", "gradient", "route"),
    [
        (by_math, by_math_gradient, "numba"),
        (by_scipy, lambda x, scale: -x / scale**2, "python"),
    ],
)
def test_a_users_gradient_inside_a_model(backend, f, gradient, route):
    wrapped = gs.with_gradient(f, gradient)
    slope = gs.grad(lambda x: wrapped(2 * x, 2.0), with_value=True)
    found = gs.expectation(
        lambda x: np.append(*slope(x)[::-1]),
        gs.dist.Normal([0, 1], 1),
        n=2000,
        seed=1,
        backend=backend,
    )
    assert found.route == ("python" if backend == "numpy" else route)
    draws = 2 * gs.sample(gs.dist.Normal([0, 1], 1), 2000, seed=1, backend="numpy")
    np.testing.assert_allclose(
        found.value[:2], 2 * np.mean([gradient(x, 2.0) for x in draws], axis=0)
    )
    np.testing.assert_allclose(
        gs.grad(wrapped)(draws[0], 2.0),
        finite_differences(lambda x: f(x, 2.0), draws[0]),
        rtol=1e-6,
    )


def test_a_call_is_made_only_on_the_branch_that_reaches_it():
    logarithm = gs.with_gradient(lambda x: math.log(float(str(x))), lambda x: 1 / x)
    with warns("plain_python"):
        found = gs.expectation(
            lambda x: logarithm(x) if x > 0 else 0.0, gs.dist.Uniform(-1, 1), n=4000, seed=1
        )
    assert_within_error(found, -0.5, at_most=0.02)


def test_a_function_with_no_gradient_says_what_to_do():
    with pytest.raises(TypeError, match=r"(?s)np\.unique.*with_gradient"):
        gs.grad(lambda x: np.unique(x).sum())(np.ones(2))
    with pytest.raises(ValueError, match="one number"):
        gs.grad(np.sin)(np.ones(2))


def test_smooth_functions_at_zeros_and_whole_numbers(backend):
    def f(x):
        return np.hypot(x[0], x[1]) ** 2 + np.sin(x[2] % (2 * np.pi)) + special.gamma(x[3])

    assert_gradient_is_right(backend, f, np.array([[0, 0, 0, 1], [0, 1, -2 * np.pi, 4]]))
