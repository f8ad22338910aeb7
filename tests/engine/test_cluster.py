"""On worker processes over loopback, every kind of work gives the bits of one process."""

import asyncio
import functools
import importlib
import math
import os
import signal
import subprocess
import sys
import warnings

import distributed
import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import backends
from gpusim.engine import dask_executor, dask_worker, executor
from gpusim.engine.context import RunContext
from gpusim.engine.dask_executor import connected

from ..problems.resumable_calls import CASES, NORMALS, assert_same_bits, skewed
from ..support import ROOT, assert_within_error


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=3, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def sending_even_brief_work(monkeypatch):
    monkeypatch.setattr(dask_executor, "ROUND_TRIP_SECONDS", 0)


@pytest.fixture
def workers_used(monkeypatch):
    used, submit = [], dask_executor.Cluster.submit

    def add(cluster, worker, function, *arguments):
        used.extend([worker] * (function is dask_worker.perform))
        return submit(cluster, worker, function, *arguments)

    monkeypatch.setattr(dask_executor.Cluster, "submit", add)
    return used


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_same_bits(name, client, uninterrupted, workers_used):
    # First, so that the workers find its kernels on disk, and do not all compile them at once.
    wanted = uninterrupted(name)
    assert_same_bits(CASES[name].call(seed=1, client=client), wanted)
    assert len(set(workers_used)) == 3


@pytest.mark.long
@pytest.mark.may_warn("plain_python")
@pytest.mark.parametrize(
    ("f", "method"), [(np.sum, "subset"), (lambda x: float(memoryview(x)[0]), "auto")]
)
def test_a_tails_regions_and_draws(f, method, client, workers_used):
    options = {"above": 3, "rtol": 0.1, "method": method, "seed": 1}
    found = [gs.tail_probability(f, NORMALS, client=each, **options) for each in (client, None)]
    np.testing.assert_equal(*((each.regions, each.samples(9)) for each in found))
    assert workers_used


def test_brief_rounds_stay_on_a_client_that_is_like_its_workers(
    client, uninterrupted, workers_used, monkeypatch
):
    monkeypatch.setattr(dask_executor, "ROUND_TRIP_SECONDS", 100)
    assert_same_bits(CASES["mcmc"].call(seed=1, client=client), uninterrupted("mcmc"))
    assert 3 <= len(workers_used) < 30


@pytest.mark.parametrize(
    ("call", "given"),
    [
        (gs.sample, (NORMALS, 1000)),
        (gs.brownian, ([1, 2], 1000)),
        (gs.simulate, (gs.processes.GBM(1, 0, 1), [1, 2], 2)),
    ],
)
def test_bulk_draws(call, given, client, workers_used):
    np.testing.assert_array_equal(call(*given, seed=1, client=client), call(*given, seed=1))
    assert workers_used


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_reversible_jump_and_annealing(client, workers_used):
    models = [gs.reversible_jump.Model(lambda x: -x @ x, np.zeros(size)) for size in (1, 2)]
    jumps, minima = [], []
    for where in (None, client):
        given = {"client": where, "seed": 1}
        jumps.append(gs.reversible_jump.sample(models, chains=50, draws=20, warmup=20, **given))
        sent = len(workers_used)
        minima.append(gs.annealing.minimize(np.cos, [(0, 9)], starts=50, stages=5, **given))
    assert 0 < sent < len(workers_used)
    np.testing.assert_array_equal(*(run.draws[1] for run in jumps))
    np.testing.assert_array_equal(*(found.x for found in minima))


@pytest.mark.parametrize(
    "call",
    [
        lambda data, **given: gs.bootstrap.resample(np.median, data, **given).replicates,
        lambda data, **given: gs.mixtures.fit_normal(data, 2, **given).means.value,
    ],
)
def test_resamples_and_starts_of_em(call, client, workers_used):
    data = np.random.default_rng(1).normal([[0], [8]], size=(2, 200)).ravel()
    np.testing.assert_array_equal(call(data, seed=1, client=client), call(data, seed=1))
    assert len(set(workers_used)) == 3


@pytest.fixture
def fourth_worker(client):
    """Its address and process. Dask does not always replace one of the cluster's own."""
    start = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    options = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
    with subprocess.Popen([*start, *options], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        try:
            client.wait_for_workers(4, timeout=120)
            addresses = {pid: address for address, pid in client.run(os.getpid).items()}
            yield addresses[process.pid], process
        finally:
            process.kill()


@pytest.mark.long
@pytest.mark.parametrize("name", ["expectation", "mcmc", "ising"])
def test_a_worker_is_killed_in_the_middle(name, client, fourth_worker, uninterrupted, monkeypatch):
    (victim, process), wanted = fourth_worker, uninterrupted(name)
    submit, sent = dask_executor.Cluster.submit, []

    def killing(cluster, worker, function, *arguments):
        future = submit(cluster, worker, function, *arguments)
        if function is dask_worker.perform and worker == victim:
            sent.append(future.key)
            if len(sent) == 2:
                process.kill()
        return future

    monkeypatch.setattr(dask_executor.Cluster, "submit", killing)
    assert_same_bits(CASES[name].call(seed=1, client=client), wanted)
    assert victim not in client.nthreads()


@pytest.mark.long
@pytest.mark.parametrize("name", ["tail", "mcmc", "ising"])
def test_a_checkpoint_passes_to_a_cluster_and_back(
    name, client, path, meter, uninterrupted, monkeypatch
):
    monkeypatch.setattr(executor, "LAUNCH_SECONDS", 0.002)
    call, wanted = CASES[name].call, uninterrupted(name)
    meter.stop_after(np.inf)
    call(seed=1)
    total = meter.work
    for where in (None, client):
        meter.stop_after(0.3 * total)
        with warnings.catch_warnings(action="ignore"):
            call(seed=1, checkpoint=path, client=where)
    meter.stop_after(np.inf)
    assert_same_bits(call(checkpoint=path), wanted)


def by_numba(x, scale):
    total = 0.0
    while total < 1:
        total += scale * math.exp(x)
    return total


@pytest.mark.long
@pytest.mark.may_warn("plain_python")
@pytest.mark.parametrize("route", ["numba", "python"])
def test_models_that_are_not_traced(route, client, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    options = {"n": 20_000, "args": (0.5,), "seed": 1}
    found = gs.expectation(by_numba, st.uniform(), client=client, **options)
    assert found.route == route
    assert_same_bits(found, gs.expectation(by_numba, st.uniform(), **options))


@pytest.mark.long
@pytest.mark.may_warn("plain_python")
def test_a_model_from_a_file_that_the_workers_lack(client, tmp_path, monkeypatch):
    source = "import numpy as np\ndef helper(x): return np.sum(x, -1)\ndef f(x): return helper(x)"
    (tmp_path / "only_on_the_client.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("GPUSIM_ROUTE", "python")
    given = (importlib.import_module("only_on_the_client").f, NORMALS)
    options = {"above": 5, "rtol": 0.05, "vectorized": True, "seed": 1}
    found = gs.tail_probability(*given, client=client, **options)
    assert_same_bits(found, gs.tail_probability(*given, **options))


# Changed on the client alone, in a module that the workers could import.
SHIFT = 0.0


@functools.lru_cache
def shift():
    return SHIFT


def shifted(x):
    return float(repr(float(x))) + shift()


@pytest.mark.may_warn("plain_python")
def test_workers_run_the_model_as_the_client_has_it(client, monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 100.0)
    assert_within_error(gs.expectation(shifted, st.norm(), n=9000, client=client, seed=1), 100)
    here = os.getpid()
    with pytest.raises(ValueError, match="f returns other values on a worker"):
        gs.expectation(
            lambda x: float(repr(float(x))) + (os.getpid() == here), st.norm(), client=client
        )


def test_workers_are_left_holding_nothing_and_serve_an_extension(client, workers_used):
    options = {"chains": 64, "warmup": 5, "draws": 4, "method": "random_walk", "seed": 1}
    with warnings.catch_warnings(action="ignore"):
        run = gs.mcmc(skewed, np.zeros(2), client=client, **options)
        sent = len(workers_used)
        run.extend(4)
    assert len(workers_used) > sent
    # Dask lets go on its own thread, in the order in which it is asked.
    client.sync(asyncio.sleep, 0)
    assert not [key for key in client.futures if "Payload" in str(key)]


def test_a_cluster_that_fails_leaves_the_work_saved(client, path, meter, uninterrupted):
    call = CASES["expectation"].call
    with connected(client.scheduler.address) as other:
        meter.stop_after(600_000)
        meter.action = other.close
        with pytest.raises(ConnectionError, match=r"the cluster failed.*the same call will resume"):
            call(seed=1, client=other, checkpoint=path)
    assert gs.load(path).n >= 600_000
    assert_same_bits(call(checkpoint=path), uninterrupted("expectation"))


@pytest.mark.long
def test_a_long_graph_and_float32_on_numpy(client):
    def long(x):
        for _ in range(3000):
            x = np.sin(x)
        return x

    options = {"n": 9000, "seed": 1, "dtype": "float32", "backend": "numpy"}
    found = gs.expectation(long, st.norm(), client=client, **options)
    assert_same_bits(found, gs.expectation(long, st.norm(), **options))


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_fewer_chains_than_workers_and_a_gradient_of_ones_own(client):
    logp = gs.with_gradient(
        skewed, lambda x: np.array([3 - np.exp(x[0]) + x[1] - x[0], x[0] - x[1]])
    )
    options = {"chains": 2, "warmup": 10, "draws": 8, "method": "hmc", "seed": 1}
    found = gs.mcmc(logp, np.zeros(2), client=client, **options)
    assert_same_bits(found, gs.mcmc(logp, np.zeros(2), **options))


@pytest.mark.parametrize(
    "call",
    [
        lambda f, **given: gs.expectation(f, st.norm(), **given),
        lambda f, **given: gs.quantile(f, st.norm(), 0.5, **given),
    ],
)
def test_a_nan_on_a_worker_shows_its_point(call, client):
    with pytest.raises(ValueError, match=r"at x = -[45]\.\d+ \(draw \d+ of seed 1\)"):
        call(lambda x: np.sqrt(x + 4), seed=1, client=client)


def test_an_address_serves_as_a_client(client, uninterrupted):
    with connected(client.scheduler.address) as other:
        assert_same_bits(CASES["sobol"].call(seed=1, client=other), uninterrupted("sobol"))
    with pytest.raises(ValueError, match="client has been closed"):
        CASES["sobol"].call(client=other)


def test_bad_clients_and_workers(client, monkeypatch):
    call = CASES["expectation"].call
    with pytest.raises(TypeError, match=r"client must be a distributed\.Client"):
        call(client=3)
    if isinstance(backends.probe("cuda"), str):
        with pytest.raises(ValueError, match="on a worker, backend='cuda' is unavailable"):
            call(client=client, backend="cuda")
        with pytest.raises(ValueError, match="no GPU can be used"):
            call(client="gpus")
    monkeypatch.setattr(dask_executor, "build_digest", lambda: "another")
    with pytest.raises(ValueError, match="another build of gpusim"):
        call(client=client)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="`dask` extra") as raised:
        CASES["expectation"].call(client="gpus")
    assert isinstance(raised.value, ValueError)


@pytest.mark.long
def test_each_gpu_gets_a_worker_that_sees_it_alone(cuda_on_host, monkeypatch):
    monkeypatch.setattr(type(cuda_on_host), "device_count", 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 1")
    environment = dict(os.environ)
    with connected("gpus") as client:
        seen = client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
        assert sorted(seen.values()) == ["1", "3"]
        assert set(client.run(signal.getsignal, signal.SIGINT).values()) == {signal.SIG_IGN}
        assert dict(os.environ) == environment
        assert set(client.nthreads().values()) == {1}
        assert all("127.0.0.1" in address for address in seen)


@pytest.mark.long
def test_a_workers_share_runs_on_every_back_end(backend):
    """Workers in this process, so that they have the stand-in for CUDA too."""
    options = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp://"}
    calls = [
        lambda **more: gs.expectation(by_numba, st.uniform(), n=9000, args=(0.5,), **more),
        lambda **more: gs.mcmc(
            skewed, np.zeros(2), chains=40, warmup=5, draws=4, method="random_walk", **more
        ),
        lambda **more: gs.ising((8, 8), [0.1, 0.15], replicas=3, sweeps=9, exchange=True, **more),
    ]
    with (
        warnings.catch_warnings(action="ignore"),
        distributed.Client(processes=False, n_workers=1, threads_per_worker=1, **options) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        # Two shards, which the one thread takes in turn.
        patch.setattr(dask_executor.Cluster, "slots", lambda _: [*client.nthreads()] * 2)
        for call in calls:
            given = {"seed": 1, "backend": backend}
            assert_same_bits(call(client=client, **given), call(**given))


def in_this_process(workers):
    options = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "silence_logs": 50}
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp://", **options
    )


def test_an_adaptive_cluster_with_no_workers_is_woken(monkeypatch):
    monkeypatch.setattr(dask_executor, "_SECONDS_FOR_A_WORKER", 10)
    options = {"n": 9000, "seed": 1, "backend": "numpy"}
    with in_this_process(0) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        found = gs.expectation(np.sin, st.norm(), client=client, **options)
    assert_same_bits(found, gs.expectation(np.sin, st.norm(), **options))


def test_ctrl_c_is_heard_while_a_result_that_was_lost_waits_for_a_worker():
    with in_this_process(1) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        job = RunContext(1, "numpy", "float64", False, client=client)
        shared, future = job.executor_for(None), client.submit(int)
        future.result()
        cluster.sync(cluster.workers[0].close)
        while future.status != "lost":
            client.nthreads()
        job.monitor.pause = iter([False, False, False, True]).__next__
        assert not shared._has_finished(future)


@pytest.mark.may_warn("plain_python")
@pytest.mark.parametrize("options", [{}, {"method": "surrogate"}])
def test_a_costly_models_calls_are_shared_out_and_counted(options, client, tmp_path):
    def solver(x):
        x = np.array(memoryview(x))
        with open(tmp_path / str(os.getpid()), "ab") as log:
            log.write(b".")
        return x.sum()

    options |= {"above": 7, "rtol": 0.1, "seed": 1}
    found = gs.tail_probability(
        solver, [st.norm()] * 3, client=client, checkpoint=tmp_path / "a" / "run.npz", **options
    )
    calls = {int(log.name): log.stat().st_size for log in tmp_path.iterdir() if log.is_file()}
    assert calls[os.getpid()] == 2
    assert len(calls) == 4
    assert sum(calls.values()) <= found.n
    alone = gs.tail_probability(solver, [st.norm()] * 3, **options)
    assert (found.value, found.stderr, found.n) == (alone.value, alone.stderr, alone.n)
