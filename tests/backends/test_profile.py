import json

import numpy as np
import pytest

import gpusim as gs
from gpusim.backends import profiling

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


def walk(backend, chains=70):
    options = {"chains": chains, "draws": 16, "warmup": 10, "method": "random_walk", "seed": 1}
    return gs.mcmc(lambda x: -0.5 * x @ x, np.zeros(3), backend=backend, **options)


def test_the_parts_are_counted_once_and_the_result_is_unchanged(backend):
    expected = walk(backend).draws
    with gs.profile() as outer:
        with gs.profile() as inner:
            np.testing.assert_array_equal(walk(backend).draws, expected)
        gs.ising((8, 8), 0.3, sweeps=10, seed=1, backend=backend)
    assert min(inner.kernel_seconds, inner.host_seconds) > 0
    assert inner.kernels["chains"].lanes == 70
    assert outer.kernels["chains"].launches == inner.kernels["chains"].launches
    assert "ising" in outer.kernels.keys() - inner.kernels.keys()
    assert json.loads(json.dumps(outer.to_dict()))["launches"] == outer.launches > inner.launches
    before = outer.to_dict()
    walk(backend)
    assert outer.to_dict() == before


def test_the_counts_are_those_that_the_device_sees(events):
    with gs.profile() as profile:
        walk("cuda")
    copies = [size for kind, size in events if kind != "launch"]
    assert (profile.copies, profile.bytes_copied) == (len(copies), sum(copies))
    assert profile.launches == len(events) - len(copies)


def test_only_a_new_kernel_counts_as_compiling():
    profiles = []
    for _ in range(2):
        with gs.profile() as profile:
            gs.expectation(
                lambda x: np.cos(x[:13]).prod(), gs.dist.Normal(np.zeros(29)), n=100, backend="cpu"
            )
        profiles.append(profile)
    assert profiles[0].compile_seconds > profiles[1].compile_seconds == 0


def test_following_the_advice_fills_the_device(cuda_on_host, monkeypatch, allow_work):
    monkeypatch.setattr(cuda_on_host, "_multiprocessors", 12)
    allow_work(10**9)
    with gs.profile() as profile:
        walk("cuda", 64)
    advice = "The kernel 'chains' had work for 2 of 12 multiprocessors. chains=384 would fill them"
    assert advice in str(profile)
    with gs.profile() as profile:
        walk("cuda", 384)
    assert profile.kernels["chains"].blocks == 12
    assert "'chains'" not in "".join(profile.advice)


def test_a_profile_ends_with_an_exception():
    with pytest.raises(ZeroDivisionError), gs.profile():
        gs.expectation(lambda x: 1 // 0, gs.dist.Normal())
    assert not profiling.is_profiling()
