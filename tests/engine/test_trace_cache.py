"""A repeated call traces its model again and nothing else, and never gives a stale answer."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.cli import default_calls
from gpusim.compiler import FLOAT64, argument, routine
from gpusim.compiler.ir import graph
from gpusim.engine import trace_cache
from gpusim.engine.trace_cache import forget_traces

from ..support import assert_within_error

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")

SHORT = {"chains": 8, "draws": 20, "warmup": 60}


def nodes_made_by(call):
    first = next(graph.serials)
    call()
    return next(graph.serials) - first


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tail, RP8", {}),
        ("importance sampling", {"n": 10_000}),
        ("random walk", SHORT),
        ("HMC", SHORT),
        ("tempering", SHORT | {"temperatures": [1, 3, 10]}),
        ("Asian paths", {"n": 10_000}),
    ],
)
def test_another_seed_needs_no_new_trace_and_gives_what_a_new_trace_would(name, options):
    def call(seed):
        result = default_calls.CALLS[name](seed=seed, backend="cpu", **options)
        found.append(result.draws if hasattr(result, "draws") else result.value)

    found = []
    forget_traces()
    first = nodes_made_by(lambda: call(1))
    assert nodes_made_by(lambda: call(2)) < 0.15 * first
    forget_traces()
    call(2)
    np.testing.assert_array_equal(found[1], found[2])
    assert not np.array_equal(found[0], found[1])


def test_data_that_change_in_place_are_seen(backend, dtype):
    data, settings = np.zeros(40), {"scale": 1.0}

    def estimate():
        def f(x):
            return settings["scale"] * np.mean((x - data) ** 2)

        found = gs.expectation(f, st.norm(), n=20_000, seed=1, backend=backend, dtype=dtype)
        assert_within_error(found, settings["scale"] * (1 + np.mean(data**2)))

    forget_traces()
    first = nodes_made_by(estimate)
    data[:] = 0.5
    again = nodes_made_by(estimate)
    settings["scale"] = 3.0
    estimate()
    data[:], settings["scale"] = 0, 1.0
    estimate()
    # In float32 the trace makes a narrow copy of the data, and so depends on their values.
    assert again < 0.5 * first or dtype == "float32"


def test_changed_inputs_thresholds_and_options_are_seen():
    for scale, level in [(1, 4), (1, 5), (2, 5), (1, 4)]:
        found = gs.tail_probability(np.sum, [st.norm(0, scale)] * 2, above=level, seed=1)
        assert_within_error(found, st.norm.sf(level / scale / np.sqrt(2)))
    for high in (1, 2, 1):
        run = gs.mcmc(lambda x: 0 * x, 0.5, bounds=(0, high), chains=64, draws=200, seed=1)
        assert_within_error(run.mean, high / 2)


def test_a_users_kernel_is_traced_each_time():
    offset = [1.0]

    class Shift(gs.samplers.Kernel):
        def step(self, point, target, random, tuning):
            return gs.samplers.Transition(target.at(point.position + offset[0]), 1.0)

    kernel = Shift()
    for offset[0] in (1.0, 2.0):
        run = gs.mcmc(lambda x: -x * x, 0.0, method=kernel, chains=2, draws=3, warmup=0, seed=1)
        assert run.last.tolist() == [3 * offset[0]] * 2


@pytest.fixture
def as_ours(monkeypatch):
    """Lets this file's functions and classes be described, as gpusim's own are."""
    usual = trace_cache._is_ours
    monkeypatch.setattr(trace_cache, "_is_ours", lambda name: usual(name) or name == __name__)


@trace_cache.hides_from_traces("hidden")
class Holder:
    def __init__(self, hidden=0.0, data=0.0):
        self.hidden, self.data, self.traces = hidden, argument(np.full(3, data)), 0


def stored(value):
    return routine.Routine("test", [routine.store("y", value, FLOAT64)])


@pytest.mark.usefixtures("as_ours")
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda holder: holder.data + routine.lane(), [2, 2, 2]),
        (lambda holder: argument(10 * holder.data.node.value), [20, 20, 20]),
        (lambda holder: argument(np.full(3, holder.hidden)), [7, 7, 7]),
    ],
    ids=["passed on", "read", "hidden"],
)
def test_whatever_a_trace_uses_is_up_to_date(make, expected):
    def traced(holder):
        return trace_cache.traced_once(lambda: stored(make(holder)))

    first, second = traced(Holder(5.0, 1.0)), traced(Holder(7.0, 2.0))
    assert second.arguments[0].value.tolist() == expected
    assert first.arguments[0].value.tolist() != expected


@pytest.mark.usefixtures("as_ours")
def test_a_trace_with_a_side_effect_is_always_run():
    def count_traces(holder):
        def trace():
            holder.traces += 1
            return stored(holder.data)

        trace_cache.traced_once(trace)
        return holder.traces

    assert [count_traces(Holder()) for _ in range(2)] == [1, 1]


@pytest.mark.usefixtures("as_ours")
def test_the_data_that_are_held_are_bounded(monkeypatch):
    monkeypatch.setattr(trace_cache, "_MOST_HELD_BYTES", 80_000)
    for size in range(1000, 1030):
        data = argument(np.zeros(size))
        trace_cache.traced_once(lambda data=data: stored(data))
    assert 5 < len(trace_cache._entries) <= 10
