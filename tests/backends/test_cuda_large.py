"""Lanes with more state than a thread can hold, and what whole calls ask of a large device."""

import re

import numpy as np
import pytest

import cuda_traffic
import gpusim as gs
from cuda_workloads import LARGE, Workload
from gpusim.backends.cuda import backend as cuda_backend
from gpusim.backends.cuda import render
from gpusim.cli.default_calls import CALLS

from ..support import run_plain, run_traced

pytestmark = [
    pytest.mark.usefixtures("cuda_on_host"),
    pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning"),
]


def running_maximum(x):
    return np.cumsum(x[0] * np.sin(np.arange(100_000))).max() + np.sort(np.cos(x[1] * STEPS))[7]


def factorised(x):
    root = np.linalg.cholesky(np.exp(-((STEPS[:40, None] - STEPS[:40]) ** 2)) + np.diag(x**2))
    return np.linalg.solve(root, x)


STEPS = np.arange(500.0)


@pytest.mark.parametrize(("function", "size"), [(running_maximum, 2), (factorised, 40)])
def test_large_arrays_give_numpys_values_however_many_lanes_fit(
    function, size, monkeypatch, events
):
    points = np.random.default_rng(0).normal(size=(70, size))
    found = run_traced("cuda", function, points)
    np.testing.assert_allclose(found, run_plain(function, points), rtol=1e-9)
    monkeypatch.setattr(cuda_backend, "_WORKSPACE_SHARE", 0)
    events.clear()
    np.testing.assert_array_equal(run_traced("cuda", function, points), found)
    assert sum(kind == "launch" for kind, _ in events) >= 3


def wide_hmc(size=3000, **options):
    scales = np.linspace(1, 2, size)
    options |= {"chains": 3, "draws": 4, "warmup": 10, "method": "hmc"}
    return gs.mcmc(lambda x: -0.5 * np.sum((x / scales) ** 2), np.zeros(size), **options)


def dense_walk(**options):
    options |= {"chains": 5, "draws": 8, "warmup": 10, "method": "random_walk"}
    return gs.mcmc(lambda x: -0.05 * np.sum(np.diff(x) ** 2 + x[1:] ** 2), np.zeros(100), **options)


def ladder(**options):
    options |= {"chains": 3, "draws": 6, "warmup": 10, "temperatures": 37, "method": "hmc"}
    prior = gs.dist.Normal(np.zeros(20), 3.0)
    return gs.parallel_tempering(lambda x: -0.5 * np.sum((x - 1) ** 2), prior, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("call", "name"), [(wide_hmc, "chains"), (dense_walk, "chains"), (ladder, "tempering")]
)
def test_a_warp_shares_the_state_and_agrees_with_cpu(call, name):
    source = Workload(call, name, "").source("float64")
    assert "#define GPUSIM_LANE_THREADS 32" in source
    assert "__syncwarp" in source
    found, expected = (call(seed=1, backend=each).draws for each in ("cuda", "cpu"))
    assert len(np.unique(expected)) > expected.size / 6
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.long
def test_a_missing_barrier_would_be_caught(monkeypatch):
    monkeypatch.setattr(render, "barriers", lambda *_: set())
    # Another size, or the kernel would come from the cache.
    found, expected = (wide_hmc(301, seed=1, backend=each).draws for each in ("cuda", "cpu"))
    assert not np.allclose(found, expected)


@pytest.mark.long
@pytest.mark.parametrize("name", LARGE)
def test_large_calls_fit_a_card_of_8_gb(name):
    needed, warps = cuda_traffic.memory_needed(LARGE[name])
    assert warps >= cuda_traffic.MULTIPROCESSORS
    # The driver may also reserve 4 kB for each thread that the device can hold.
    assert needed + 4096 * 2048 * cuda_traffic.MULTIPROCESSORS < 8e9


# The most launches, copies and megabytes, and the fewest blocks.
BUDGETS = {
    "tail, RP8": (75, 30, 0.75, 128),
    "importance sampling": (28, 8, 0.55, 488),
    "random walk": (610, 130, 101, 32),
    "HMC": (665, 140, 129, 32),
    "tempering": (700, 450, 52, 256),
    "Asian paths": (28, 7, 0.15, 488),
    "Ising": (2510, 13, 0.35, 256),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_default_call_keeps_its_budgets_and_fills_the_device_or_says_how(name):
    profile, blocks = cuda_traffic.traffic(name)
    launches, copies, megabytes, fewest_blocks = BUDGETS[name]
    assert profile.launches <= launches
    assert profile.copies <= copies
    assert profile.bytes_copied <= 1e6 * megabytes
    assert blocks >= fewest_blocks
    is_full = 2 * blocks >= cuda_traffic.MULTIPROCESSORS
    assert is_full or re.search(r"(chains|replicas)=\d+ would fill", " ".join(profile.advice))
