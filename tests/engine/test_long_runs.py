"""Memory, progress and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import gpusim as gs
from gpusim.engine import context, executor

from ..support import assert_within_error, python_command, run_python, warns

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and terminals")


@pytest.mark.long
@posix_only
def test_a_billion_samples_take_no_more_memory_than_ten_million():
    code = """
import resource, gpusim as gs
for n in (1e7, 1e9):
    gs.expectation(lambda x: x, gs.dist.Uniform(), n=n, seed=1, backend="cpu")
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(int, run_python(code).stdout.split())
    assert long < 1.03 * short


def test_an_interrupted_estimate_keeps_its_samples(backend, interrupt_at):
    interrupt_at(50_000)
    with warns("interrupted"):
        found = gs.expectation(lambda x: x, gs.dist.Normal(3), n=1e12, seed=1, backend=backend)
    assert found.interrupted
    assert 45_000 < found.n < 55_000
    assert_within_error(found, 3, at_most=0.005)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def chains(backend, **options):
    options = {"chains": 2048, "draws": 40, "warmup": 20, "thin": 3} | options
    return gs.mcmc(lambda x: -0.5 * x * x, 0.0, seed=1, backend=backend, **options)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_interrupted_chains_keep_their_draws(backend, interrupt_at):
    whole = chains(backend)
    interrupt_at(2048 * (20 + 3 * 25 + 1) + 1000)
    part = chains(backend)
    assert part.interrupted
    assert part.warnings[0].code == "interrupted"
    assert " 25 " in part.warnings[0]
    np.testing.assert_array_equal(part.draws, whole.draws[:, :25])
    assert part.mean.value == pytest.approx(part.draws.mean(), abs=1e-12)


def test_an_interrupted_warm_up_keeps_the_positions(interrupt_at):
    interrupt_at(2048 * 12)
    with warns("interrupted", about="warm-up"):
        run = chains("cpu")
    assert run.draws.shape == (2048, 0)
    assert run.last.std() > 0.5
    assert np.isnan(run.mean.value)
    assert "in warm-up" in run.summary()


def test_interrupted_sampling_returns_the_first_draws(interrupt_at):
    whole = gs.sample(gs.dist.Normal(), 9000, seed=1, backend="cpu")
    interrupt_at(3000)
    with warns("interrupted"):
        part = gs.sample(gs.dist.Normal(), 9000, seed=1, backend="cpu")
    assert 3000 <= len(part) < 9000
    np.testing.assert_array_equal(part, whole[: len(part)])


def test_a_second_ctrl_c_raises(interrupt_at):
    interrupt_at(5000, presses=2)
    with pytest.raises(KeyboardInterrupt):
        gs.expectation(lambda x: x, gs.dist.Normal(), seed=1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_runs_work_outside_the_main_thread():
    found = []
    threads = [
        threading.Thread(
            target=lambda: found.append(gs.expectation(np.cos, gs.dist.Normal(), seed=1).value)
        )
        for _ in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == [gs.expectation(np.cos, gs.dist.Normal(), seed=1).value] * 3


@pytest.mark.parametrize("seconds_per_step", [1e-9, 1e-6, 1e-3])
def test_launches_stay_short_whatever_a_step_costs(seconds_per_step, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(executor.time, "perf_counter", lambda: clock[0])
    pacer, lengths = context.RunContext(1, "numpy", "float64", False).launch_sizer(), []
    for part in pacer.lane_ranges(int(5 / seconds_per_step)):
        lengths.append(1e-4 + len(part) * seconds_per_step)
        clock[0] += lengths[-1]
    assert max(lengths) < 0.11
    assert len(lengths) < 70


def test_launches_grow_past_an_overhead_that_is_itself_long(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(executor.time, "perf_counter", lambda: clock[0])
    pacer = context.RunContext(1, "numpy", "float64", False).launch_sizer()
    for part in pacer.lane_ranges(100_000):
        clock[0] += 0.15 + len(part) * 1e-5
    assert clock[0] < 5


ENDLESS = """
import signal, gpusim as gs
signal.signal(signal.SIGINT, signal.default_int_handler)
print(gs.expectation(lambda x: x, gs.dist.Normal(3), n=1e15, seed=1).interrupted)
"""


@posix_only
def test_a_terminal_shows_progress_and_a_real_ctrl_c_returns():
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen(
        python_command(ENDLESS), stderr=theirs, stdout=subprocess.PIPE
    ) as process:
        os.close(theirs)
        shown = b""
        while b"samples/s" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == b"True\n"
    os.close(ours)


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_no_bar_is_shown_off_a_terminal_unless_asked(progress, shown, monkeypatch, capsys):
    monkeypatch.setattr("gpusim.engine.monitor._SECONDS_BEFORE_BAR", 0)
    gs.expectation(lambda x: x, gs.dist.Normal(), n=1000, progress=progress)
    printed = capsys.readouterr()
    assert (printed.out, bool(printed.err)) == ("", shown)
