"""One Ctrl-C stops a model whose loop never ends, and shows the point."""

import re
import signal
import threading

import numba
import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.compiler.frontend import stopwatch

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")]


def newton(a):
    """Its loop never ends for a negative number."""
    r = 1.0
    while abs(r * r - a) > 1e-9:
        r = 0.5 * (r + a / r)
    return r


def growing(a):
    """Where its integer overflows, numba leaves the point to Python."""
    k = 3
    while a < 0:
        k = k * k % (2**61 - 1)
    return k


@pytest.fixture(autouse=True)
def pressing_once_stuck(monkeypatch):
    """Press Ctrl-C once, as soon as some work has taken too long."""
    monkeypatch.setattr(stopwatch, "_LEAST_PATIENCE_SECONDS", 1.0)
    stopwatch.STOPWATCH.reset()
    ended = threading.Event()

    def watch():
        while not ended.wait(0.05):
            if stopwatch.STOPWATCH.is_overdue:
                return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    (thread := threading.Thread(target=watch)).start()
    yield
    ended.set()
    thread.join()


def stuck_at(call):
    with pytest.raises(KeyboardInterrupt) as caught:
        call()
    (note,) = caught.value.__notes__
    return float(re.fullmatch(r"\w+ was still running at x = (.*)", note)[1])


@pytest.mark.parametrize(
    ("f", "route", "backend"),
    [
        (newton, "traced", "cpu"),
        (newton, "traced", "numpy"),
        (newton, "numba", "cpu"),
        (numba.njit(newton), "numba", "cpu"),
        (growing, "numba", "cpu"),
        (newton, "python", "cpu"),
    ],
)
def test_a_mean(f, route, backend, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    monkeypatch.setenv("GPUSIM_THREADS", "2")
    options = {"seed": 1, "backend": backend}
    point = stuck_at(lambda: gs.expectation(f, st.norm(3), n=10_000, **options))
    draws = gs.sample(st.norm(3), 10_000, **options)
    assert point in draws[draws < 0]
    assert gs.expectation(f, st.uniform(1), n=100, **options).n == 100


def test_a_chain_that_has_gone_far():
    def logp(x):
        return -8 * (x - 1) ** 2 - 0.1 * newton(x)

    assert stuck_at(lambda: gs.mcmc(logp, 3.0, chains=32, seed=1, backend="cpu")) < 0


def test_a_point_at_which_the_model_is_first_tried():
    assert stuck_at(lambda: gs.expectation(newton, st.norm(), seed=1)) < 0


ROWS = np.linspace(0, 1, 5000)


@pytest.mark.usefixtures("cuda_on_host")
def test_a_cuda_kernel_stops_too():
    with pytest.raises(KeyboardInterrupt):
        gs.expectation(newton, st.norm(3), n=10_000, seed=1, backend="cuda")
    found = gs.expectation(newton, st.uniform(1), n=100, seed=1, backend="cuda")
    assert abs(found.value - (2**1.5 - 1) / 1.5) < 4 * found.stderr


@pytest.mark.usefixtures("cuda_on_host")
def test_so_does_one_in_which_a_warp_shares_each_lane(tmp_path, monkeypatch):
    def logp(x):
        return -8 * np.mean((x - 0.5 - ROWS) ** 2) - 0.1 * newton(x)

    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        gs.mcmc(logp, 3.0, chains=4, method="random_walk", seed=1, backend="cuda")
    assert any("&& __shfl_sync" in path.read_text() for path in tmp_path.glob("*.cu"))
