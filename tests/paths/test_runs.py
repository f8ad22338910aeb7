"""Back ends, delivery, memory, failures and Ctrl-C."""

import re
import signal
import tracemalloc

import numpy as np
import pytest

import gpusim as gs
from gpusim.engine.monitor import Monitor
from gpusim.paths.gaussian import GBM, Brownian
from gpusim.paths.sde import SDE
from gpusim.paths.square_root import Heston

from .. import host_cuda
from ..host_cuda.cupy import DeviceArray
from ..support import assert_within_error, codes_of, warns

STOCK, TIMES = GBM(100, 0.05, 0.3), np.linspace(0, 1, 257)
EULER = SDE(lambda x, t: 0.05 * x, lambda x, t: 0.3 * x, 100)


def asian(s):
    return np.maximum(s.mean() - 100, 0)


@pytest.mark.long
def test_back_ends_give_the_same_paths(backend):
    watched = Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9).with_passage_time(below=95)
    milstein = SDE(lambda x, t: t - x, lambda x, t: 1 / (1 + x * x), [0, 1], scheme="milstein")
    pins = ([0.5], np.arange(40.0)[:, None])
    for call in (
        lambda **on: gs.simulate(watched, [0, 0.5, 1], 40, substeps=5, seed=1, **on),
        lambda **on: gs.simulate(milstein, TIMES[::64], 40, construction="pca", seed=1, **on),
        lambda **on: gs.brownian(TIMES[::8], 40, through=pins, construction="bridge", seed=1, **on),
    ):
        np.testing.assert_allclose(call(backend=backend), call(backend="numpy"), 1e-9, 1e-12)


@pytest.mark.long
def test_back_ends_give_the_same_mean_and_bias(backend):
    found, expected = (
        gs.path_expectation(asian, EULER, [0.5, 1], substeps=8, n=500, seed=1, backend=name)
        for name in (backend, "numpy")
    )
    assert found.value == pytest.approx(expected.value, rel=1e-11)
    assert found.bias.value == pytest.approx(expected.bias.value, rel=1e-8)


@pytest.mark.long
@pytest.mark.usefixtures("cuda_on_host")
@pytest.mark.parametrize(("dtype", "method"), [("float64", "plain"), ("float32", "antithetic")])
def test_a_gpu_thread_holds_no_path(dtype, method, tmp_path, monkeypatch):
    def payoff(s):
        return asian(s) * (s > 70).all() + (s.max() - s.min()) * (s > 120).any() - s[-1]

    options = {"n": 300, "method": method, "seed": 1, "dtype": dtype}
    expected = gs.path_expectation(payoff, STOCK, TIMES, backend="numpy", **options)
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    found = gs.path_expectation(payoff, STOCK, TIMES, backend="cuda", **options)
    assert found.value == pytest.approx(expected.value, rel=1e-5)
    source = next(tmp_path.glob("average-*.cu")).read_text()
    assert max(map(int, re.findall(r" b\d+\[(\d+)\];", source))) <= 16
    for architecture in host_cuda.ARCHITECTURES:
        ptx, _, log = host_cuda.compiled(source, architecture)
        # A path would take a kilobyte. The compiler may spill a word to fit one more block.
        assert int(re.search(r"(\d+) bytes stack frame", log)[1]) <= 16
        assert (b".f64" in ptx) == (dtype == "float64")


@pytest.mark.usefixtures("cuda_on_host")
def test_bulk_paths_are_written_as_they_are_made():
    """These are longer than a thread could hold."""
    times = np.arange(100_003)
    found, expected = (gs.brownian(times, 2, seed=1, backend=name) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_no_process_brings_double_arithmetic_into_float32(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    options = {"seed": 1, "backend": "numpy", "dtype": "float32"}
    matrix = SDE(lambda x, t: 1, lambda x, t: x * np.ones(2), 1, correlation=0.5, scheme="milstein")
    for process in (
        Heston(1, 0, 0.1, 1, 0.1, 1, 0.2).with_minimum().with_passage_time(above=2),
        gs.processes.OrnsteinUhlenbeck([0, 1], 1, 0, 1, correlation=0.2),
        matrix.with_crossing(below=0.5),
    ):
        for construction in ("increments", "bridge", "pca"):
            gs.simulate(process, [1, 2], 1, substeps=9, construction=construction, **options)
        gs.path_expectation(
            lambda x: x[0, 0], process, [0.1], drift_change=0.1, n=999, bias=True, **options
        )
    gs.brownian([1, 2], 1, end=1, **options)
    graphs = [path.read_text() for path in tmp_path.glob("[sa][av]*.graph")]
    # Those that call the user's own function, or are cut at such a call, only explain a failed
    # draw, on the host.
    marks = ("= call ", "needed[0:] =", "'results0'")
    graphs = [graph for graph in graphs if not any(mark in graph for mark in marks)]
    assert len(graphs) > 15
    assert not any("f64" in graph for graph in graphs)


@pytest.mark.long
@pytest.mark.parametrize(
    "process",
    [
        Brownian(1e4, 0.1, 1e-3),
        SDE(lambda x, t: 1e-3, lambda x, t: 0, 1),
        GBM([1, 1], 1e-3, [1, 0]),
    ],
)
def test_steps_that_float32_would_round_away_are_warned_of(process):
    with warns("rounding"):
        gs.simulate(process, TIMES, 1, dtype="float32", backend="numpy")
    with pytest.warns(gs.MonteCarloWarning) as caught:
        gs.path_expectation(np.sum, process, TIMES, n=9, dtype="float32", backend="numpy")
    assert "steps" in str(caught[0].message)


def test_a_long_path_and_a_constant_component_raise_no_warning_in_float32():
    process, times = Brownian(100, [0.3, 0], [1, 0]), np.arange(1, 10_001) / 10_000
    found = gs.path_expectation(lambda x: x[-1, 0], process, times, n=9999, seed=1, dtype="float32")
    assert_within_error(found, 100.3, at_most=0.011)


def test_a_result_does_not_depend_on_the_threads(monkeypatch):
    found = set()
    for threads in "13":
        monkeypatch.setenv("GPUSIM_THREADS", threads)
        result = gs.path_expectation(asian, EULER, [0.5, 1], method="multilevel", rtol=0.01, seed=1)
        found.add((result.value, result.stderr, result.bias.value, result.levels))
    assert len(found) == 1


def test_new_parameters_and_times_need_no_new_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    for x in (1.0, 2.0):
        process = Heston(x, x / 9, x / 7, x, x / 8, x / 2, -x / 3).with_crossing(above=3 * x)
        gs.simulate(process, [x, 3], 1, substeps=int(8 * x), backend="numpy", seed=1)
    assert len(list(tmp_path.glob("*.graph"))) == 1


@pytest.mark.long
def test_memory_does_not_grow_with_the_paths():
    def peak(n):
        tracemalloc.start()
        gs.path_expectation(asian, STOCK, TIMES[::32], n=n, seed=1, backend="cpu")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1e6)
    # Even one byte a path would be twenty times this allowance.
    assert peak(2e7) < peak(1e6) + 1e6


def test_chunks_and_longer_runs_hold_the_same_paths():
    whole = gs.simulate(STOCK, TIMES, 5000, seed=1)
    pieces = list(gs.simulate(STOCK, TIMES, 5000, chunk=2100, seed=1))
    assert [len(piece) for piece in pieces] == [2100, 2100, 800]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)
    np.testing.assert_array_equal(next(gs.simulate(STOCK, TIMES, 1e14, chunk=7, seed=1)), whole[:7])
    options = {"through": (TIMES[1::64], whole[:, 1::64]), "seed": 1}
    pieces = list(gs.brownian(TIMES, 5000, chunk=2100, **options))
    np.testing.assert_array_equal(np.concatenate(pieces), gs.brownian(TIMES, 5000, **options))


def test_paths_can_stay_on_the_device(cuda_on_host, monkeypatch):
    # CuPy makes views for these, as NumPy does.
    for name in ("reshape", "transpose"):

        def view(self, *sizes, name=name):
            values = getattr(self._values, name)(*sizes)
            assert np.shares_memory(values, self._values)
            return DeviceArray(self._cupy, values)

        monkeypatch.setattr(DeviceArray, name, view, raising=False)
    options = {"times": [1, 2, 3], "paths": 300, "dimensions": 2, "seed": 1, "backend": "cuda"}
    expected, found = gs.brownian(**options), gs.brownian(on_device=True, **options)
    assert isinstance(found, DeviceArray)
    np.testing.assert_array_equal(found._values, expected)
    pieces = [piece._values for piece in gs.brownian(on_device=True, chunk=200, **options)]
    np.testing.assert_array_equal(np.concatenate(pieces), expected)

    def full(rows, lanes, dtype, empty=cuda_on_host.empty):
        if lanes >= 300:
            raise MemoryError
        return empty(rows, lanes, dtype)

    monkeypatch.setattr(cuda_on_host, "empty", full)
    with pytest.raises(ValueError, match=r"the device has no room for 300 paths.*chunk="):
        gs.brownian(on_device=True, **options)


# About one path in 4,000 is thrown to infinity by the step from 0.5, and no other is touched.
RARELY_INFINITE = SDE(lambda x, t: np.inf if x > 2.5 and t == 0.5 else 0, lambda x, t: 1, 0)
QUARTERS = [0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda f: gs.simulate(RARELY_INFINITE, QUARTERS, 10**5, seed=1),
        lambda f: gs.sample(RARELY_INFINITE.at(QUARTERS, warn_of_bias=False), 10**5, seed=1),
        lambda f: gs.path_expectation(f, RARELY_INFINITE, QUARTERS, seed=1),
        lambda f: gs.path_expectation(lambda x: x[0] > 0, RARELY_INFINITE, QUARTERS, seed=1),
        lambda f: gs.path_expectation(f, RARELY_INFINITE, QUARTERS, method="antithetic", seed=1),
        lambda f: gs.path_expectation(f, RARELY_INFINITE, QUARTERS, method="sobol", seed=1),
        lambda f: gs.path_expectation(
            f, RARELY_INFINITE, QUARTERS, controls=(lambda x: x[0], 0), drift_change=1, seed=1
        ),
        lambda f: gs.path_expectation(
            f, RARELY_INFINITE, QUARTERS, method="multilevel", atol=1e-3, seed=1
        ),
        lambda f: gs.expectation(f, RARELY_INFINITE.at(QUARTERS, warn_of_bias=False), seed=1),
        lambda f: gs.tail_probability(
            lambda x: x[-1], RARELY_INFINITE.at(QUARTERS, warn_of_bias=False), above=4, seed=1
        ),
    ],
)
def test_a_blow_up_is_reported_with_its_time_even_if_the_payoff_hides_it(call):
    with pytest.raises(ValueError, match=r"blew up at t = 0\.75: it was finite at t = 0\.5,"):
        call(lambda x: np.where(x[-1] < 1, x[-1], 0))


def test_a_step_out_of_the_diffusions_domain_is_a_blow_up():
    process = SDE(lambda x, t: -x, lambda x, t: np.sqrt(x), 0.1)
    with pytest.raises(ValueError, match=r"blew up at t = .*np\.maximum"):
        gs.path_expectation(np.max, process, TIMES, seed=1)


def test_a_payoff_that_fails_is_blamed_and_not_the_path():
    with pytest.raises(ValueError, match="payoff returned inf"):
        gs.path_expectation(lambda p: p[-1, 1], Brownian().with_passage_time(above=1), [1], seed=1)


@pytest.fixture
def interrupt_after(monkeypatch):
    def arrange(work):
        advance, done = Monitor.advance, [0]

        def advancing(monitor, more):
            advance(monitor, more)
            done[0] += more * monitor.is_running
            if done[0] >= work and monitor.is_running and not monitor.interrupted:
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(Monitor, "advance", advancing)

    return arrange


def test_ctrl_c_keeps_the_finished_paths(interrupt_after):
    whole = gs.simulate(STOCK, TIMES, 9000, seed=1)
    interrupt_after(3000)
    with warns("interrupted"):
        found = np.concatenate(list(gs.simulate(STOCK, TIMES, 10**6, chunk=2500, seed=1)))
    np.testing.assert_array_equal(found, whole[: max(len(found), 3000)])


@pytest.mark.parametrize("method", ["plain", "multilevel"])
def test_ctrl_c_keeps_the_estimate_so_far(method, interrupt_after):
    interrupt_after(10**6)
    with pytest.warns(gs.MonteCarloWarning) as caught:
        found = gs.path_expectation(lambda s: s[-1], EULER, [1], method=method, rtol=1e-7, seed=1)
    assert codes_of(caught)[0] == "interrupted"
    assert found.interrupted
    assert (found.bias is None) == (method == "plain")
    assert abs(found.value - 105.1) < 0.1 + 4 * found.stderr


STEPPED_OVER = [
    (SDE(lambda x, t: 0, lambda x, t: 0.2 if t < 0.8 else 0.4, 0.0), 1, 0.064),
    (SDE(lambda x, t: 0, lambda x, t: 0.2 + 0.1 * np.sin(2 * np.pi * t), 0.0), 2, 0.09),
    (SDE(lambda x, t: -5 * x, lambda x, t: 1, 1.0), 2, 0.1),
]


@pytest.mark.long
@pytest.mark.parametrize(("process", "end", "exact"), STEPPED_OVER)
def test_what_the_first_steps_pass_over_is_not_taken_for_convergence(process, end, exact):
    def square(s):
        return s[-1] ** 2

    found = gs.path_expectation(square, process, [end], method="multilevel", atol=1e-3, seed=1)
    assert abs(found.value - exact) < 4 * 1e-3
    assert found.n < 10**7
    with warns("bias_not_shrinking", "steps_too_long"):
        gs.path_expectation(square, process, [end], n=10**4, bias=True, seed=1)


def test_a_barrier_on_steps_that_outlast_the_reversion_gets_a_warning():
    watched = gs.processes.OrnsteinUhlenbeck(0, 20, 0, 1).with_crossing(above=0.7)
    with warns("bias_not_shrinking", "steps_too_long"):
        gs.path_expectation(lambda p: p[-1, 1], watched, [5], n=10**4, bias=True, seed=1)


def test_other_estimators_own_up_to_approximate_steps():
    process = SDE(lambda x, t: 0, lambda x, t: 0.4 * x, 1.0)
    with warns("time_step_bias"):
        gs.tail_probability(lambda s: s[-1], process.at([1]), above=1.5, seed=1)
    with warns("time_step_bias"):
        gs.expectation(
            np.sum, gs.dist.Mixture([GBM(1, 0, 1).at([1]), process.at([1])]), n=100, seed=1
        )
    assert not gs.expectation(np.sum, process.at([1], warn_of_bias=False), n=100, seed=1).warnings


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_the_value_at_time_zero_is_known_and_holds_no_run_up(method):
    times = np.linspace(0, 1, 4)
    found = gs.path_expectation(
        lambda s: s**2, gs.processes.Brownian(), times, rtol=0.01, method=method, seed=1
    )
    assert_within_error(found, times, at_most=0.01 * found.value)
    assert found.n < 10**5


def test_square_root_processes_stay_in_their_range():
    lows = gs.simulate(gs.processes.CIR(0.04, 0.5, 0.04, 1).with_minimum(), QUARTERS, 1000, seed=1)
    assert lows.min() == 0
    heston = gs.processes.Heston(100, 0, 0.04, 0.5, 0.04, 1, 0.9)
    assert np.isfinite(gs.simulate(heston, [5, 10], 10**5, seed=1)).all()
