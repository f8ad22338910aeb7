"""The command as a process of its own: killed, signalled, watched, and on a cluster."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import distributed
import pytest

from gpusim import backends
from gpusim.engine import dask_worker

from ..support import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")

JOB = """
kind = "expectation"
function = "model.py:scaled"
inputs = "norm"
backend = "cpu"
args.factor = 3
[sweep]
n = {n}
"""


@pytest.fixture
def start(desk):
    started = []

    def start():
        command = [sys.executable, "-m", "gpusim", "run", desk.job, "--json"]
        setting = {"PYTHONPATH": str(ROOT), "GPUSIM_CHECKPOINT_SECONDS": "0", "GPUSIM_THREADS": "1"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=os.environ | setting, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def samples_saved(desk):
    summary = desk.command("summary", desk.results, "--json")
    return sum(summary.column("n")) if summary.code == 0 else 0


def wait_for_more_than(samples, desk, process):
    deadline = time.monotonic() + 120
    while samples_saved(desk) <= samples:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.long
def test_killed_again_and_again_it_ends_with_the_same_bits(desk, start):
    budgets, moments = [6e7, 7e7, 8e7], random.Random(1)
    # The last case never ends, so that there is a process to kill however quick the machine is.
    desk.write("job.toml", JOB.format(n=[*budgets, 1e15]))
    for least in (0, 3e7, 7e7, 1.4e8):
        saved, process = samples_saved(desk), start()
        wait_for_more_than(max(saved, least), desk, process)
        time.sleep(moments.uniform(0, 0.03))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert samples_saved(desk) > saved
    resumed = desk.run(JOB.format(n=budgets), "--backend", "cpu")
    seeded = f"seed = {resumed.cases[0]['seed']}" + JOB.format(n=budgets)
    assert desk.run(seeded, "--backend", "cpu", "-o", desk.folder / "fresh").out == resumed.out


@pytest.mark.long
def test_a_signal_leaves_a_readable_folder_and_a_second_run_is_refused(desk, start):
    desk.write("job.toml", JOB.format(n=[1e15, 100]))
    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143)):
        before, process = samples_saved(desk), start()
        wait_for_more_than(before, desk, process)
        assert desk.command("summary", desk.job, "--json").statuses == ["running", "pending"]
        assert "another run is using" in desk.run(code=2).err
        process.send_signal(number)
        printed = json.loads(process.communicate(timeout=120)[0])["cases"]
        assert process.returncode == code
        assert [case["status"] for case in printed] == ["interrupted", "pending"]
        assert (
            desk.command("summary", desk.results, "--json").cases[0]["estimates"]
            == printed[0]["estimates"]
        )
        assert "interrupted" in (desk.results / "results.csv").read_text(encoding="utf-8-sig")


@pytest.mark.long
def test_a_scheduler_gives_the_bits_of_one_process(desk):
    desk.write("near.py", "def twice(x): return 2 * float(str(x))")
    desk.write(
        "model.py", "from near import twice\ndef scaled(x, factor): return factor * twice(x)"
    )
    alone = desk.run("seed = 1" + JOB.format(n=[20_000, 30_000]))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        shared = ("--scheduler", cluster.scheduler_address, "-o", desk.folder / "shared")
        if isinstance(backends.probe("cuda"), str):
            assert "unavailable" in desk.run(None, *shared, "--backend", "cuda", code=2).err
        assert desk.run(None, *shared).out == alone.out
        assert (
            cluster.scheduler.task_prefixes[dask_worker.perform.__name__].state_counts["memory"]
            >= 2
        )


@pytest.mark.skipif(not isinstance(backends.probe("cuda"), str), reason="there is a GPU")
def test_gpus_is_refused_without_one(desk):
    assert "no GPU can be used" in desk.refusal(JOB.format(n=[100]), "--gpus")
