"""Whole simulators give their exact answers, on every back end, and say when they cannot."""

import math
import re

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.backends import numpy as interpreter
from gpusim.backends.cpu import jit
from gpusim.compiler.ir import routine
from gpusim.engine.trace_cache import forget_traces

from ..problems.simulators import WITH_MEANS, busy_period, immigration_and_death, total_progeny
from ..support import assert_within_error, force_launch_sizes, warns
from .trials import fused_trials

QUICK = ("busy_period", "coupon_collector", "named_outcomes", "draws_in_a_scan", "shuffled_list")


@pytest.mark.may_warn("no_variation")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.long) for n in WITH_MEANS]
)
def test_a_simulator_is_fused_and_has_its_exact_mean(name):
    simulator, exact = WITH_MEANS[name]
    found = gs.expectation(simulator, n=100_000, seed=1)
    assert found.route == "traced"
    assert_within_error(found, np.array(exact), at_most=0.06 * np.abs(exact))


@pytest.mark.parametrize(
    "simulator", [busy_period, pytest.param(total_progeny, marks=pytest.mark.long)]
)
def test_every_back_end_draws_the_same_words(simulator, backend):
    found, wanted = (fused_trials(simulator, 200, each) for each in (backend, "numpy"))
    np.testing.assert_allclose(found, wanted, rtol=1e-12)
    assert len(np.unique(found)) > 5


def test_a_mean_is_the_same_on_every_back_end(backend, dtype):
    found = gs.expectation(immigration_and_death, n=600, seed=1, backend=backend, dtype=dtype)
    values = fused_trials(immigration_and_death, 600, "cpu", dtype=dtype)
    assert found.value == pytest.approx(values.mean(), rel=1e-6)


def settles_after_the_loop(rng):
    """On the state of an unfinished trial, the second loop would never end."""
    path, left = np.zeros(20), 3
    while left > 0:
        left += rng.choice([-1, -1, 1])
        path[min(left, 19)] += 1
    while left != 0:
        left += 2
    return path @ np.arange(20)


@pytest.mark.long
@pytest.mark.parametrize("simulator", [busy_period, settles_after_the_loop])
def test_refilling_lanes_changes_no_bit(simulator, monkeypatch):
    def results():
        mean = gs.expectation(simulator, n=50_001, seed=1)
        return mean.value, mean.stderr, gs.quantile(simulator, None, 0.9, n=20_001, seed=1).value

    refilled = results()
    force_launch_sizes(monkeypatch, [300, 5000])
    assert results() == refilled
    monkeypatch.undo()
    monkeypatch.setattr(routine, "flattened", list)
    forget_traces()
    assert results() == refilled


def test_a_lane_does_not_wait_for_its_neighbours(monkeypatch):
    """NumPy makes each trip for all the lanes, so its blocks of words count the trips."""
    philox, trips = interpreter._OTHERS["philox"], []

    def one_long_trial_in_300(rng):
        left = 200 if rng.random() < 1 / 300 else 1
        while left > 0:
            left -= rng.random() < 2
        return rng.random()

    def counted(*inputs):
        trips.append(None)
        return philox(*inputs)

    monkeypatch.setitem(interpreter._OTHERS, "philox", counted)
    force_launch_sizes(monkeypatch, [10**9])
    gs.expectation(one_long_trial_in_300, n=16 * 4096, seed=1, backend="numpy")
    # Each of 16 samples in turn would take 200 trips, since some lane always has a long trial.
    assert 200 < len(trips) < 16 * 200 * 0.6


def with_inputs_and_args(x, rng, scale, *, shift=1.0):
    return shift + rng.normal(x[0], scale) ** 2 + x[1]


class Shop:
    rate = 3.0

    def customers(self, rng):
        return rng.poisson(self.rate)


@pytest.mark.parametrize(
    ("f", "inputs", "args", "exact"),
    [
        (with_inputs_and_args, [st.norm(), st.poisson(2)], (2.0,), 8),
        (lambda rng, k: rng.binomial(k, 0.5), st.poisson(6), (), 3),
        (lambda low, high, rng=None: rng.uniform(low, high), None, (1, 5), 3),
        (lambda x, rng, scale=1.0: rng.exponential(scale) + x, st.norm(), (2.0,), 2),
        (lambda x, *, rng: x[-1] ** 2 * rng.random(), gs.processes.Brownian().at([1, 4]), (), 2),
        (lambda x, rng=None: x + (x > 2 and rng.random() < 2), st.norm(), (), st.norm.sf(2)),
        (Shop().customers, None, (), 3),
    ],
)
def test_the_generator_goes_wherever_its_parameter_is(f, inputs, args, exact):
    found = gs.expectation(f, inputs, args=args, n=20_000, seed=1, backend="numpy")
    assert_within_error(found, exact, at_most=0.06)


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda x, rng: x * rng, (3.0,)),
        (lambda x, rng, shift=0: x * (rng[1] - rng[0]) + shift, ((1, 4),)),
        (lambda x, rng=(0, 3): x * rng[1], ()),
        (lambda rng: 3 * rng, ()),
    ],
)
def test_a_parameter_named_rng_may_still_be_a_range(f, args):
    found = gs.expectation(f, st.uniform(), args=args, n=20_000, seed=1, backend="numpy")
    assert_within_error(found, 1.5, at_most=0.01)


@pytest.mark.parametrize(
    "f", [lambda x, rng=None: 3 * x, lambda x, rng=None: 3 * x * (rng or (0, 1))[1]]
)
def test_an_optional_rng_that_is_no_generator_leaves_a_model_as_it_is(f):
    found = gs.expectation(f, st.uniform(), vectorized=True, n=20_000, seed=1, backend="numpy")
    assert_within_error(found, 1.5, at_most=0.01)


@pytest.mark.parametrize("method", ["antithetic", "sobol", "latin_hypercube"])
def test_variance_reduction_works_on_the_inputs(method, dtype):
    options = {"n": 2**14, "seed": 1, "backend": "numpy", "dtype": dtype}
    found = gs.expectation(
        lambda x, rng: 10 * x + rng.normal() ** 2, st.norm(), method=method, **options
    )
    assert_within_error(found, 1, at_most=0.02)


def test_a_control_need_not_draw():
    options = {"controls": (lambda x: x, 0), "n": 20_000, "seed": 1, "backend": "numpy"}
    assert_within_error(
        gs.expectation(lambda x, rng: rng.normal(9 * x), st.norm(), **options), 0, at_most=0.01
    )


def test_new_arguments_compile_nothing():
    def queue(rng, arrival):
        steps, length = 0, 1
        while length > 0:
            steps, length = steps + 1, length + (1 if rng.random() < arrival else -1)
        return steps

    gs.expectation(queue, args=(0.1,), n=5000, seed=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "compile_object", None)
        assert_within_error(gs.expectation(queue, args=(0.4,), n=5000, seed=1, max_steps=10**5), 5)


def test_quantiles_and_shortfall():
    def total(rng):
        return sum(rng.exponential() for _ in range(rng.geometric(0.25)))

    level = st.expon(scale=4).ppf(0.99)
    assert_within_error(gs.quantile(total, None, 0.99, n=200_000, seed=1), level, at_most=0.2)
    found = gs.expected_shortfall(total, None, 0.99, n=200_000, seed=1)
    assert_within_error(found, level + 4, at_most=0.2)


def seldom_endless(rng):
    is_stuck, count = rng.random() < 1e-3, 0
    while is_stuck or rng.random() < 0.5:
        count += 1
    return count


def escapes(rng):
    x = 1
    while x > 0:
        x += 1 if rng.random() < 0.7 else -1
    return x


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: gs.expectation(seldom_endless, n=20_000, **options),
        lambda **options: gs.expectation(lambda rng: seldom_endless(rng) > 3, n=20_000, **options),
        lambda **options: gs.quantile(seldom_endless, None, 0.5, n=20_000, **options),
        lambda **options: gs.tail_probability(seldom_endless, below=0.5, **options),
        lambda **options: gs.expectation(escapes, **options),
    ],
)
def test_a_trial_that_never_ends_is_an_error(call):
    with pytest.raises(ValueError, match="max_steps=5,000 times, and may never end"):
        call(max_steps=5000, seed=1)


@pytest.mark.may_warn("plain_python")
def test_the_limit_holds_in_plain_python_and_can_be_raised(monkeypatch, tmp_path):
    def long_trial(rng):
        t = 0.0
        while t < 3000:
            t += rng.exponential()
        return t - 3000

    for route in ("traced", "python"):
        monkeypatch.setenv("GPUSIM_ROUTE", route)
        options = {"n": 40, "seed": 1, "checkpoint": tmp_path / route}
        with pytest.raises(ValueError, match="max_steps=3,000"):
            gs.expectation(long_trial, max_steps=3000, **options)
        found = gs.expectation(long_trial, max_steps=4000, **options)
        assert found.route == route
        assert_within_error(found, 1)


def past_the_table(rng):
    count = 0
    while rng.random() < 0.5:
        count += 1
    return list(range(12))[count]


def fails_late(rng):
    total = sum(rng.normal() for _ in range(5000))
    if total > 220:
        raise ArithmeticError("too far")
    return total


@pytest.mark.parametrize(
    ("simulator", "error", "text"),
    [
        (past_the_table, IndexError, r"raised this at the last 12 of 1\d draws: random 0\."),
        (fails_late, ArithmeticError, "too far.*\n.*the last 12 of 5,000 draws"),
        (lambda rng: rng.normal(0, rng.normal(3.3)), ValueError, "scale < 0\n.*: normal -0."),
        (lambda rng: np.log(rng.normal(3.3)), ValueError, "returned nan at the draws: normal -0."),
        (lambda rng: rng.choice(2, p=[0.5, min(rng.normal(3.8), 0.5)]), ValueError, "robabilit"),
        (lambda rng: rng.random(rng.poisson(7)).max(), ValueError, "zero-size array"),
    ],
)
def test_a_rare_failure_raises_the_functions_own_error_with_its_draws(simulator, error, text):
    with pytest.raises(error) as caught:
        gs.expectation(simulator, n=20_000, seed=1)
    shown = "\n".join([str(caught.value), *getattr(caught.value, "__notes__", ())])
    assert re.search(text, shown, re.DOTALL), shown


@pytest.mark.may_warn("plain_python")
def test_a_failure_in_plain_python_names_a_generator_that_repeats_it(monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "python")
    with pytest.raises(IndexError) as caught:
        gs.expectation(past_the_table, n=50_000, seed=1, backend="numpy")
    (seed,) = re.findall(r"default_rng\((\d+)\)", caught.value.__notes__[0])
    with pytest.raises(IndexError):
        past_the_table(np.random.default_rng(int(seed)))


@pytest.mark.parametrize(
    "simulator",
    [
        lambda rng: rng.normal(1 if type(rng).__name__ == "TracedGenerator" else 0),
        lambda rng: rng.normal() + (type(rng).__name__ == "TracedGenerator"),
        lambda rng: rng.normal(size=1 + (type(rng).__name__ == "TracedGenerator")).sum(),
    ],
)
def test_a_trace_that_differs_from_the_function_is_not_used(simulator):
    with warns("plain_python", about="when traced"):
        assert_within_error(gs.expectation(simulator, n=1000, seed=1, backend="numpy"), 0)


@pytest.mark.long
def test_a_long_loop_with_no_source_runs_as_python():
    simulator = eval("lambda rng: sum(rng.random() for _ in range(2000))")
    with warns("plain_python", about="code of their own"):
        assert_within_error(gs.expectation(simulator, n=100, seed=1), 1000)


def test_draws_after_a_branch_that_is_followed_path_by_path():
    simulator = eval("lambda rng: rng.gamma(2.0) if rng.random() < 0.5 else rng.gamma(4.0)")
    assert_within_error(gs.expectation(simulator, n=5000, seed=1, backend="numpy"), 3)


def test_a_second_generator_is_refused():
    other = np.random.default_rng(0)
    with pytest.raises(ValueError, match="draws its own random numbers"):
        gs.expectation(lambda rng: rng.random() + 1000 * (other.random() < 1e-3), n=100, seed=1)
    with pytest.raises(ValueError, match="leave that out of args"):
        gs.expectation(lambda x, rng: rng.normal(x), st.norm(), args=(other,), n=100, seed=1)


@pytest.mark.parametrize(
    ("f", "options", "error", "text"),
    [
        (np.square, {}, TypeError, "only for a simulator"),
        (with_inputs_and_args, {}, TypeError, "no inputs and 0 in args"),
        (busy_period, {"args": (1,)}, TypeError, "no inputs and 1 in args"),
        (busy_period, {"vectorized": True}, ValueError, "leave out vectorized"),
        (busy_period, {"max_steps": 0}, ValueError, "max_steps must be"),
    ],
)
def test_bad_calls(f, options, error, text):
    with pytest.raises(error, match=text):
        gs.expectation(f, **options)


def claims_beyond(counts, shape, level):
    """Return the chance that so many gamma claims come to more than the level."""
    k = np.arange(1, 400)
    return counts.pmf(k) @ st.gamma.sf(level, shape * k)


def claims_in_a_loop(rng):
    total = 0.0
    for _ in range(rng.poisson(3)):
        total += rng.gamma(2.0)
    return total


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "inputs", "level", "counts", "shape"),
    [
        (lambda rng: rng.exponential(size=rng.poisson(10)).sum(), None, 50, st.poisson(10), 1),
        (claims_in_a_loop, None, 50, st.poisson(3), 2),
        (lambda x, rng: rng.gamma(rng.poisson(x)), st.gamma(5), 52, st.nbinom(5, 0.5), 1),
    ],
)
def test_the_tail_of_a_compound_poisson_sum(f, inputs, level, counts, shape):
    exact = claims_beyond(counts, shape, level)
    assert exact < 2e-8
    found = gs.tail_probability(f, inputs, above=level, rtol=0.05, seed=1)
    assert_within_error(found, exact, at_most=0.06 * exact)


@pytest.mark.long
def test_a_search_takes_more_scores_when_the_tail_needs_them():
    def total(rng):
        return rng.normal(1, 0.1, size=6 * rng.poisson(1e-4)).sum()

    k = np.arange(1, 60)
    exact = st.poisson.pmf(k, 1e-4) @ st.norm.sf(12.3, 6 * k, 0.1 * np.sqrt(6 * k))
    assert_within_error(
        gs.tail_probability(total, above=12.3, rtol=0.1, seed=1), exact, at_most=0.12 * exact
    )


def test_an_event_that_is_not_rare_needs_no_search():
    found = gs.tail_probability(lambda rng: rng.geometric(0.1), above=9.5, seed=1, backend="numpy")
    assert found.method == "plain"
    assert_within_error(found, 0.9**9)


def lasts_long(rng):
    t = 0.0
    while rng.random() > 0.002:
        t += rng.exponential()
    return t


@pytest.mark.may_warn("plain_python", "event_not_seen")
@pytest.mark.parametrize(
    ("simulator", "n"),
    [
        (lasts_long, 10**4),
        (lambda rng: rng.zipf(9.0), 2000),
        (lambda rng: rng.multinomial(rng.poisson(3), [0.5, 0.5])[0], 10**4),
    ],
)
def test_a_tail_that_cannot_be_searched_points_to_passage_probability(simulator, n):
    with warns("no_search", about="gs.passage_probability"):
        found = gs.tail_probability(simulator, above=2e4, n=n, seed=1)
    assert found.value == 0
    assert found.ci()[1] > math.exp(-40)
    with pytest.raises(ValueError, match="passage_probability"):
        gs.tail_probability(simulator, above=2e4, n=n, seed=1, method="importance")
