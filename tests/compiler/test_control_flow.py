"""Python's branches and loops, against the same function on plain arrays."""

import functools
import importlib.util
import inspect
import math

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import compiler
from gpusim.compiler.frontend.function import TracedFunction

from ..problems import control_flow
from ..problems.random_programs import compiled
from ..support import assert_within_error, finite_differences, run_plain, run_traced, warns
from .against_scipy import graph_size

POINTS = np.random.default_rng(1).uniform(0.1, 1, (19, 6))
WITH_ROWS = [
    model for model in control_flow.MODELS if "rows" in inspect.signature(model).parameters
]


def each_of(models):
    return pytest.mark.parametrize("model", models, ids=lambda model: model.__name__)


@each_of(control_flow.MODELS)
def test_values_are_pythons(backend, model):
    found = run_traced(backend, model, POINTS)
    np.testing.assert_allclose(found, run_plain(model, POINTS), rtol=1e-11, atol=1e-11)


@pytest.mark.long
@each_of(control_flow.MODELS)
def test_gradients_agree_with_differences(backend, model):
    expected = np.array([finite_differences(model, point, 1e-6) for point in POINTS[:3]])
    found = run_traced(backend, gs.grad(model), POINTS[:3])
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7 * np.abs(expected).max())


@each_of(WITH_ROWS)
def test_ten_times_the_trips_take_the_same_graph(model):
    rows = np.random.default_rng(2).normal(size=600)
    short, long = (
        graph_size(functools.partial(model, rows=rows[:count]), (6,)) for count in (60, 600)
    )
    assert short == long < 1000


def test_a_gradient_through_while_takes_work_in_proportion_to_the_trips(monkeypatch):
    def relax(x):
        level, steps = 0.0, 0
        while steps < x[1]:
            level, steps = np.tanh(level + x[0]), steps + 1
        return level

    def calls_of_tanh(trips):
        calls = []
        counting = lambda a: calls.append(1) or np.tanh(a)  # noqa: E731
        monkeypatch.setitem(compiler.ir.ops.ELEMENTWISE, "tanh", counting)
        run_traced("numpy", gs.grad(relax), np.array([[0.1, trips]]))
        return len(calls)

    assert 400 < calls_of_tanh(400) < 5 * 400
    assert calls_of_tanh(4000) < 5 * 4000


HUBER = inspect.getsource(control_flow.huber)


def test_a_notebooks_function_is_converted():
    model = compiled(HUBER, "huber", ROWS=control_flow.ROWS)
    np.testing.assert_allclose(run_traced("numpy", model, POINTS), run_plain(model, POINTS))


def without_source(rows):
    scope = {"ROWS": control_flow.ROWS[:rows]}
    exec(HUBER, scope)
    return scope["huber"]


def test_code_with_no_source_is_traced_path_by_path_or_falls_back():
    inputs = [st.uniform(0.1, 0.9)] * 2
    few, many = without_source(2), without_source(60)
    assert gs.expectation(few, inputs, n=100, seed=1).route == "traced"
    with warns("compiled_by_numba", "plain_python", about="source"):
        found = gs.expectation(many, inputs, n=100, seed=1)
    fused = gs.expectation(control_flow.huber, inputs, n=100, seed=1)
    assert found.value == pytest.approx(fused.value, rel=1e-12)


def test_a_file_that_was_edited_after_its_import_is_not_believed(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text("def model(x):\n    return x if x < 3 else 10.0\n")
    module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("edited", path))
    module.__spec__.loader.exec_module(module)
    path.write_text("def model(x):\n    return x if x < 3 else 20.0\n")
    np.testing.assert_array_equal(run_traced("numpy", module.model, np.array([1.0, 4.0])), [1, 10])


def test_lambdas_on_one_line_are_told_apart():
    pair = (lambda x: 1.0 if x > 3 else x, lambda x: 2.0 if x > 3 else x)
    found = [run_traced("numpy", each, np.array([4.0]))[0] for each in pair]
    assert found == [1, 2]


def test_a_branch_in_a_loop_keeps_the_gradient_for_hmc():
    rows = np.random.default_rng(3).normal(size=200)

    def logp(x):
        total = 0.0
        for y in rows:
            if y > 0:
                total -= 0.5 * (y - x) ** 2
            elif x < 50:
                total -= (y - x) ** 2
        return total

    run = gs.mcmc(logp, 0.0, chains=64, warmup=200, draws=200, seed=1)
    weights = np.where(rows > 0, 1, 2)
    assert (run.route, run.method) == ("traced", "hmc")
    assert_within_error(run.expectation(lambda x: x), rows @ weights / weights.sum(), at_most=0.01)


def test_the_best_of_several_by_a_key(backend):
    def model(x):
        nearest = min(range(30), key=lambda i: abs(control_flow.ROWS[i] - x[0]))
        size, place = max((value * value, i) for i, value in enumerate(np.sin(9 * x)))
        return nearest + size * place + max(x, key=lambda value: math.cos(7 * value))

    np.testing.assert_allclose(run_traced(backend, model, POINTS), run_plain(model, POINTS))


def weakest_link(x):
    weakest = math.inf
    for i in range(40):
        weakest = min(weakest, (4.5 + 0.01 * i - x[i]) * 10.0 ** (i % 5))
    return weakest


def weakest_link_by_if(x):
    weakest = 100.0
    for i, load in enumerate(x):
        margin = (4.5 + 0.01 * i - load) * 10.0 ** (i % 5)
        if margin < weakest:
            weakest = margin
    return weakest


def weakest_link_by_list(x):
    return min([(4.5 + 0.01 * i - x[i]) * 10.0 ** (i % 5) for i in range(40)])


def weakest_link_by_generator(x):
    return 0.5 - any(x[i] > 4.5 + 0.01 * i for i in range(40))


def weakest_link_by_return(x):
    for i in range(40):
        if x[i] > 4.5 + 0.01 * i:
            return -1.0
    return 1.0


SERIES_SYSTEMS = [weakest_link, weakest_link_by_if, weakest_link_by_list]


@each_of(SERIES_SYSTEMS)
def test_a_search_sees_each_member_of_a_series_system_in_a_loop(model):
    function = TracedFunction.of(model, (40,))
    margins = function.with_output(np.concatenate(compiler.branches_of_maximum(function, -1, 0)))
    found = run_traced("numpy", margins, 5 * np.eye(40))
    assert len({tuple(np.flatnonzero(row > 0)) for row in found} - {()}) == 40


@pytest.mark.long
@each_of([*SERIES_SYSTEMS, weakest_link_by_generator, weakest_link_by_return])
def test_the_failure_probability_of_a_series_system_in_a_loop(model):
    exact = -np.expm1(st.norm.logcdf(4.5 + 0.01 * np.arange(40)).sum())
    found = gs.tail_probability(model, [st.norm()] * 40, below=0, rtol=0.03, seed=1)
    assert_within_error(found, exact, at_most=0.04 * exact)


def changed_after_append(x):
    state, states = x[:2].copy(), []
    for y in control_flow.ROWS:
        if y > 1.5 + x[2]:
            state[0] = 0
        state = 0.9 * state + y
        states.append(state)
    return np.sum(states)


def changed_after_the_loop(x):
    state, states = x[:2], []
    for y in control_flow.ROWS:
        state = 0.9 * state + y
        states.append(state)
    if x[2] > 0.9:
        state[0] = 0
    return np.sum(states)


@each_of([changed_after_append, changed_after_the_loop])
def test_a_list_shows_later_changes_to_its_items(model):
    np.testing.assert_allclose(run_traced("numpy", model, POINTS), run_plain(model, POINTS))


def test_what_a_summary_of_a_list_cannot_answer_takes_another_route():
    def model(x):
        levels = [1.0]
        while levels[-1] > x:
            levels.append(0.9 * levels[-1])
        return levels[len(levels) // 2]

    with warns("compiled_by_numba", "plain_python", about="while loop"):
        found = gs.expectation(model, st.uniform(0.1, 0.5), n=100, seed=1)
    draws = gs.sample(st.uniform(0.1, 0.5), 100, seed=1)
    assert found.value == pytest.approx(run_plain(model, draws).mean())


def test_a_model_that_raises_is_traced_while_its_caller_handles_an_exception():
    def root(x):
        if x[0] < 0:
            raise ValueError("negative")
        return np.sqrt(x[0])

    try:
        importlib.import_module("a_package_that_is_not_installed")
    except ImportError:
        found = run_traced("numpy", root, np.array([[4.0], [-1.0]]))
    np.testing.assert_array_equal(found, [2, np.nan])
