"""`solve_ivp` gives SciPy's own numbers, and `odeint` gives the solution to its tolerances."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate
from scipy.integrate import odeint, solve_ivp

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError

from ..support import assert_within_error, run_traced, warns
from .against_scipy import assert_as_scipy, assert_gradient, graph_size

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0.6, 1.6, (8, 3))
TIMES = np.array([0, 0.01, 0.02, 1, 2.5, 4])
METHODS = ["RK45", "RK23", "DOP853"]


def predation(t, z, birth, death):
    prey, predators = z
    return [(birth + 0.3 * math.sin(t) - predators) * prey, (prey - death) * predators]


def dosed(t, y, rate):
    if t < 1.3:
        return 1 - rate * y
    return -rate * y


@pytest.mark.parametrize("method", METHODS)
def test_solve_ivp_takes_scipys_steps_and_has_its_error(method):
    """SciPy's own error here is some thousands of times the tolerance of the comparison."""

    def solutions(x):
        y0, args = [x[2], 0.5], (x[0], x[1])
        usual = solve_ivp(predation, (0, 4), y0, method, TIMES, args=args)
        options = {"rtol": 1e-2, "atol": [1e-2, 1e-4], "max_step": 0.9, "first_step": 0.3}
        back = solve_ivp(
            predation, [4 + x[0], -x[1]], y0, method, TIMES[::-1], args=args, **options
        )
        jump = solve_ivp(dosed, (0, 3 * x[1]), [0], getattr(integrate, method), args=(x[0],))
        return [usual.y, usual.t, usual.success, usual.status, back["y"], jump.y[0, -1], jump.t[-1]]

    assert_as_scipy("numpy", solutions, POINTS, tolerance=1e-8)


def test_what_is_kept_without_t_eval():
    def parts(x):
        solution = solve_ivp(lambda t, z: predation(t, z, *x[:2]), (0, 6), np.array([2, 0.5]))
        y, (prey, _) = solution.y, solution.y
        ends = [y[:, -1], y[1][-1], y[..., 0], y.T[-1], prey[-1]]
        return [*ends, prey.max(), np.min(y[1]), y.max(axis=1), y.min(), np.max(y.T, axis=0)]

    assert_as_scipy("numpy", parts, POINTS, tolerance=1e-9)


@pytest.mark.parametrize("method", ["RK45", "DOP853"])
def test_dense_output_at_any_times_is_that_of_the_problem_as_it_was(method):
    def values(x):
        birth = x[0]
        span, y0 = (0, 4 * np.sign(x[1] - 1.1)), [x[2], 0.5]
        at = solve_ivp(
            lambda t, z: predation(t, z, birth, 1), span, y0, method, dense_output=True
        ).sol
        birth = 2 * x[0]
        times = np.array([3, -0.01, 1, 4.1, 2]) / 4
        return [at(times * span[1]), at(x[0] * span[1] / 2), at([0.01, -0.01, 0]), birth]

    assert_as_scipy("numpy", values, POINTS, tolerance=1e-8)


def test_a_solution_that_blows_up_is_no_success():
    def solve(x):
        return solve_ivp(lambda t, y: y * y, (0, 1), [x], t_eval=[0.5, 1])

    def checked(x):
        solution = solve(x)
        return [solution.y[0, 1] if solution.success else -1.0, solution.status]

    points = np.array([0.5, 0.9, 1.5, np.nan])
    assert_as_scipy("cpu", checked, points, raises=1)
    assert_as_scipy("cpu", lambda x: [solve(x).y[0] @ np.ones(2)], points, raises=2)


def test_solve_ivp_raises_where_scipy_or_the_rate_does():
    def solution(x):
        def rate(t, y):
            return math.sqrt(x[0] - t)

        return [solve_ivp(rate, (0, x[1]), [0], t_eval=[0.5, x[2]]).y]

    points = np.array([[9, 2, 1], [1.9, 2, 1], [9, 2, 3], [9, 2, 0.2]])
    assert_as_scipy("cpu", solution, points, tolerance=1e-9, raises=3)


def exact_dose(rate, t):
    return -np.expm1(-rate * np.minimum(t, 1.3)) / rate * np.exp(-rate * np.maximum(t - 1.3, 0))


@pytest.mark.parametrize("tolerance", [None, 1e-4, 1e-11])
def test_odeint_meets_its_tolerance_across_a_jump_in_the_rate(tolerance):
    def amounts(rate):
        return odeint(dosed, 0, TIMES, (rate,), rtol=tolerance, atol=tolerance, tfirst=True)[:, 0]

    rates = np.geomspace(0.1, 500, 30)
    found = run_traced("cpu", amounts, rates)
    allowed = tolerance or 1.49e-8
    np.testing.assert_allclose(found, exact_dose(rates[:, None], TIMES), allowed, allowed)


def test_odeint_backwards_with_repeated_times_and_a_limit_on_the_step():
    def solutions(x):
        def rate(z, t):
            return predation(t, z, x[0], x[1])

        def pulse(y, t):
            return x[0] * np.exp(-(((t - 3.1) / 0.01) ** 2))

        times = [x[2], x[2], 0, -1, -1, -2]
        return [odeint(rate, [1, 2], times), odeint(pulse, 0, [0, 10], hmax=0.01)]

    assert_as_scipy("cpu", solutions, POINTS, tolerance=1e-6)


def test_a_stiff_draw_is_solved_or_reported_and_a_rate_of_nan_gives_nan():
    def end(rate):
        y = odeint(lambda y, t: rate * (math.cos(t) - y), 1.0, [0, 1.0])[-1, 0]
        return np.nan_to_num(y, nan=-1)

    found = run_traced("cpu", end, np.array([1e3, 1e9, np.nan]))
    np.testing.assert_allclose(found, [end(1e3), np.nan, -1], rtol=1e-6)


def fit(x):
    y0, args = [x[2], 0.5], (x[0], x[1])
    options = {"rtol": 1e-10, "atol": 1e-10}
    at_times = solve_ivp(predation, (-x[1], 4), y0, t_eval=TIMES, args=args, **options).y
    by_lsoda = odeint(predation, y0, TIMES * x[0], args, tfirst=True, **options)
    return np.sum(np.log(at_times) ** 2) + by_lsoda[:, 0].sum()


@pytest.mark.long
def test_values_and_gradients_on_every_back_end(backend):
    assert_as_scipy(backend, lambda x: [fit(x)], POINTS[:3], tolerance=1e-8)
    assert_gradient(backend, fit, POINTS[:1], tolerance=1e-5, step=2e-3)


def test_the_gradient_of_the_last_value_and_of_a_dense_output():
    def decay(x):
        solution = solve_ivp(
            lambda t, y: -x[0] * y, (0, x[1]), [x[2]], dense_output=True, rtol=1e-9, atol=1e-12
        )
        return solution.y[0, -1] + solution.sol(x[1] / 2)[0]

    assert_gradient("cpu", decay, POINTS[:3], tolerance=1e-6, step=1e-3)


def test_float32_with_tolerances_that_it_cannot_meet():
    def solutions(x):
        by_steps = solve_ivp(dosed, (0, 4), [0], t_eval=TIMES, args=(x[0],), rtol=1e-9, atol=1e-12)
        return [fit(x), by_steps.y, odeint(dosed, 0, TIMES, (x[0],), tfirst=True)]

    assert_as_scipy("cpu", solutions, POINTS.astype(np.float32), tolerance=1e-4)


def test_float32_gives_no_warning_of_the_rounding_in_a_first_step():
    def end(x):
        return odeint(predation, [2, 0.5], (TIMES + 1) * x, (x, 1), tfirst=True)[-1, 0]

    assert not gs.expectation(end, st.uniform(1, 1), n=1000, seed=1, dtype="float32").warnings


def test_a_model_stays_traced_where_scipys_own_error_or_rounding_shows():
    def by_loose_lsoda(x, rtol=1e-7):
        return odeint(predation, [2, 0.5], 5 * TIMES, (x, 1), rtol=rtol, tfirst=True)[-1, 0]

    def by_unstable_steps(x):
        def diffusion(t, u):
            return 5 * x * np.diff(u, 2, prepend=0, append=0)

        return solve_ivp(diffusion, (0, 9), np.sin(np.linspace(0, np.pi, 50)[1:-1])).y[25, -1]

    for model in (by_loose_lsoda, by_unstable_steps):
        assert gs.expectation(model, st.uniform(1, 1), n=100, seed=1).route == "traced"
    # LSODA's own error is then over a thousandth, which no traced solver may differ by.
    with warns("plain_python"):
        gs.expectation(by_loose_lsoda, st.uniform(1, 1), args=(1e-5,), n=100, seed=1)


def test_a_stiff_model_takes_another_route_and_says_why():
    def end(x):
        return odeint(lambda y, t: 1e7 * (math.cos(t) - y), 1.0, [0, x])[-1, 0]

    with warns("plain_python", about="stiff"):
        found = gs.expectation(end, st.uniform(1, 1), n=100, seed=1)
    assert_within_error(found, math.sin(2) - math.sin(1), at_most=0.04)


def test_a_probability_is_that_of_the_closed_form():
    def end(rate):
        return solve_ivp(lambda t, y: -rate * y, (0, 1), [1.0], rtol=1e-6).y[0, -1]

    found = gs.expectation(lambda rate: end(rate) < math.exp(-2), st.expon(), n=1e5, seed=1)
    assert found.route == "traced"
    assert_within_error(found, math.exp(-2), at_most=0.002)


def test_a_graph_does_not_grow_with_the_outputs_and_holds_the_rate_three_times():
    def size(outputs, terms):
        def rate(t, y):
            return np.array([np.sin(y[0] + term) for term in range(terms)]).sum()

        times = np.linspace(0, 1, outputs)
        return graph_size(lambda x: solve_ivp(rate, (0, 1), [x], "DOP853", times).y, ())

    assert size(20, 2) == size(2000, 2)
    one_term = graph_size(lambda y: np.sin(y[0] + 1).reshape(1), (2,))
    assert size(20, 3) - size(20, 2) <= 3 * one_term


def decay(t, y):
    return -y


def clamped(t, y):
    y[0] = max(y[0], 0)
    return -y


def with_memory(x):
    peak = np.zeros(2)

    def rate(t, y):
        peak[:] = np.maximum(peak, y)
        return -peak

    return solve_ivp(rate, (0, 1), x).y[:, -1]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: solve_ivp(decay, (0, 1), x, "BDF").y[:, -1], "not BDF"),
        (lambda x: solve_ivp(decay, (0, 1), x, events=decay).y[:, -1], "events"),
        (lambda x: solve_ivp(decay, (0, 1), x).y[0].mean(), "give t_eval"),
        (lambda x: np.sum(solve_ivp(decay, (0, 1), x).y), "give t_eval"),
        (lambda x: solve_ivp(decay, (0, 1), x).y[0, -2], "give t_eval"),
        (lambda x: solve_ivp(decay, (0, 1), x).nfev, "nfev"),
        (lambda x: "success" in solve_ivp(decay, (0, 1), x).message, "message"),
        (lambda x: solve_ivp(clamped, (0, 1), x).y[:, -1], "changes an array"),
        (with_memory, "from one call to the next"),
        (lambda x: solve_ivp(decay, (0, 1), x + 1j).y[0, -1].real, "(?i)complex"),
        (lambda x: solve_ivp(lambda t, y: [1j * y[0], y[1]], (0, 1), x).y[0, -1], "(?i)complex"),
        (lambda x: odeint(decay, x, [0, 1], tcrit=[0.5], tfirst=True), "tcrit"),
    ],
)
def test_what_is_not_supported_is_refused(function, reason):
    with pytest.raises(TraceError, match=reason):
        graph_size(function, (2,))
