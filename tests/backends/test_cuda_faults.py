"""What a user meets when a GPU is broken, too small, slow at doubles, or inherited by a fork."""

import gc
import sys

import numpy as np
import pytest

import gpusim as gs
from gpusim import backends
from gpusim.backends import cache
from gpusim.backends.cuda import nvrtc
from gpusim.backends.cuda.backend import CudaBackend
from gpusim.backends.protocol import DeviceOutOfMemory
from gpusim.engine import context, stepper

from .. import host_cuda
from ..host_cuda.cupy import StandInModule
from ..support import assert_within_error, run_python, warns

WALK = {"chains": 200, "draws": 400, "warmup": 200, "method": "random_walk", "seed": 1}


def walk(**options):
    return gs.mcmc(lambda x: -0.5 * (x - 1) ** 2, 0.0, **WALK, **options)


def mean(**options):
    return gs.expectation(np.square, gs.dist.Normal(), n=1000, seed=1, **options)


@pytest.fixture
def leave_room(cuda_on_host, monkeypatch):
    def leave(size):
        gc.collect()
        monkeypatch.setattr(cuda_on_host.cupy, "memory", cuda_on_host.cupy.allocated + size)

    return leave


def test_auto_says_once_why_it_leaves_a_gpu_idle(monkeypatch):
    real = backends.probe
    monkeypatch.setattr(backends, "probe", lambda n: "it is too old" if n == "cuda" else real(n))
    monkeypatch.setattr(backends, "has_visible_gpu", lambda: True)
    assert mean(backend="cpu").backend == "cpu"
    with pytest.warns(RuntimeWarning, match="cannot use a GPU: it is too old"):
        assert mean().backend == "cpu"
    assert mean().backend == "cpu"


def test_a_call_that_does_not_fit_runs_on_cpu_unless_cuda_was_named(leave_room):
    leave_room(10_000)
    with warns("on_another_backend", about="out of memory"):
        run = walk()
    assert run.backend == "cpu"
    np.testing.assert_array_equal(run.draws, walk(backend="cpu").draws)
    with pytest.raises(MemoryError, match="the GPU is out of memory") as caught:
        walk(backend="cuda")
    assert "fewer chains" in caught.value.__notes__[-1]


def test_work_is_saved_when_memory_runs_out(cuda_on_host, monkeypatch, tmp_path):
    expected, path, launches = walk(backend="cuda"), tmp_path / "run.npz", []
    launch = stepper.Stepper._launch

    def counted(self, lanes, part, *rest):
        launches.append(len(part.steps) - part.done)
        return launch(self, lanes, part, *rest)

    def stage(host):
        if sum(launches) > 400:
            raise DeviceOutOfMemory("the GPU is out of memory")
        return type(cuda_on_host).stage(cuda_on_host, host)

    monkeypatch.setattr(stepper.Stepper, "_launch", counted)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):  # noqa: PT012
        patch.setattr(cuda_on_host, "stage", stage)
        walk(backend="cuda", checkpoint=path)
    launches.clear()
    np.testing.assert_array_equal(walk(backend="cuda", checkpoint=path).draws, expected.draws)
    assert sum(launches) < 300


def test_without_numba_cuda_only_what_needs_it_leaves_the_gpu(cuda_on_host, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    monkeypatch.setattr(host_cuda, "compile_entry", nvrtc.compile_entry)
    monkeypatch.setattr(cuda_on_host, "_linked", {})
    assert mean().backend == gs.ising((4, 4), 0.2, seed=1).backend == "cuda"
    with warns("on_another_backend", about="numba-cuda is not installed"):
        assert gs.ising((3, 3), 0.2, seed=1).backend == "cpu"


def test_float32_is_suggested_once_for_a_long_run_on_slow_doubles(cuda_on_host, monkeypatch):
    context._suggest_float32.cache_clear()
    assert not cuda_on_host.has_slow_doubles
    monkeypatch.setattr(cuda_on_host.cupy, "double_ratio", 64)
    workstation = CudaBackend(cuda_on_host.cupy)
    monkeypatch.setattr(cuda_on_host, "has_slow_doubles", workstation.has_slow_doubles)
    assert_within_error(mean(), 1)
    monkeypatch.setattr(context, "_LONG_SECONDS", 0)
    mean(dtype="float32")
    with pytest.warns(RuntimeWarning, match="dtype='float32'") as caught:
        mean(), mean()
    assert len(caught) == 1


@pytest.mark.parametrize(("ratio", "is_slow"), [(2, False), (3, False), (32, True), (None, False)])
def test_slow_doubles_are_read_under_the_runtimes_own_name(
    cuda_on_host, monkeypatch, ratio, is_slow
):
    """CuPy names each attribute as the runtime does, and leaves out any that the driver refuses."""
    from cuda.bindings.runtime import cudaDeviceAttr

    name = cudaDeviceAttr.cudaDevAttrSingleToDoublePrecisionPerfRatio.name
    device = cuda_on_host.cupy.cuda.Device(0)
    device.attributes = {name.removeprefix("cudaDevAttr"): ratio} if ratio else {}
    monkeypatch.setattr(cuda_on_host.cupy.cuda, "Device", lambda _: device)
    assert CudaBackend(cuda_on_host.cupy).has_slow_doubles == is_slow


def test_a_kernel_that_leaves_the_cache_is_unloaded(cuda_on_host, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_LOADED", 2)
    monkeypatch.setattr(cuda_on_host._cache, "_loaded", type(cuda_on_host._cache._loaded)())
    gc.collect()
    before = len(StandInModule.loaded)
    for size in range(1, 6):
        gs.sample(gs.dist.Uniform(np.zeros(size)), 2, backend="cuda")
    gc.collect()
    assert len(StandInModule.loaded) == before + 2


def test_a_forked_child_does_not_use_its_parents_gpu():
    code = """
import os
from gpusim import backends
backends._probed["cuda"] = object()
if os.fork():
    os.wait()
else:
    print(backends.probe("cuda"), backends.select("auto").name)
"""
    assert run_python(code).stdout.endswith("'spawn' method cpu\n")
