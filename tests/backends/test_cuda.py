"""What can be checked about the `cuda` back end besides its results."""

import math
import sys
import types

import numpy as np
import pytest

import gpusim as gs
from gpusim.backends import cuda
from gpusim.backends.cuda import nvrtc
from gpusim.backends.protocol import BackendUnavailable

from .. import host_cuda
from ..by_numba import opaque
from ..host_cuda.cupy import StandInCupy, parameter_sizes
from ..problems.distributions import ORDINARY
from ..support import assert_within_error, warns

pytestmark = pytest.mark.usefixtures("cuda_on_host")


def test_no_distribution_brings_double_arithmetic_into_float32(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    gs.sample([ours for ours, _ in ORDINARY], 1, seed=1, backend="numpy", dtype="float32")
    graph = next(tmp_path.glob("sample-*.graph")).read_text()
    assert "f32" in graph
    assert "f64" not in graph


def test_the_stand_in_refuses_arguments_that_do_not_match(cuda_on_host):
    _, ptx = next(iter(cuda_on_host.cupy.sources.values()))
    assert parameter_sizes(ptx, "run_lanes") == [8, 8, 24, 8, 8, 8]
    function = next(iter(cuda_on_host._cache._loaded.values())).function
    with pytest.raises(AssertionError):
        function((1,), (128,), (np.int32(1),))


def test_data_beyond_the_parameter_limit_goes_to_device_memory():
    data = np.linspace(0, 1, 5000)
    found = gs.expectation(
        lambda x: np.mean((x - data) ** 2), gs.dist.Normal(), n=2000, seed=1, backend="cuda"
    )
    assert_within_error(found, 1 + np.mean(data**2), at_most=0.1)


def test_tuning_beyond_the_parameter_limit_is_updated_on_the_device():
    scales = np.geomspace(0.5, 2, 24)

    def run(backend):
        with pytest.warns(gs.MonteCarloWarning):
            return gs.mcmc(
                lambda x: -0.5 * np.sum((x / scales) ** 2),
                np.zeros(24), chains=50, draws=20, warmup=40, seed=1, backend=backend,
            )  # fmt: skip

    np.testing.assert_allclose(run("cuda").draws, run("numpy").draws, atol=1e-8)


def test_a_device_newer_than_the_compiler_gets_ptx():
    newer = host_cuda.HostCudaBackend(StandInCupy(major=99, minor=0))
    assert "compute_" in newer.description


def test_a_device_older_than_the_compiler_is_told_which_extra_to_use():
    with pytest.raises(RuntimeError, match="cuda12"):
        nvrtc.architecture_for(30)


def test_without_numba_cuda_a_model_runs_as_python_and_a_graph_is_refused(
    cuda_on_host, monkeypatch
):
    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    monkeypatch.setattr(host_cuda, "compile_entry", nvrtc.compile_entry)
    monkeypatch.setattr(cuda_on_host, "_linked", {})
    options = {"backend": "cuda", "seed": 1}
    with warns("plain_python", about="numba-cuda is not installed"):
        found = gs.expectation(
            lambda x: math.floor(3 * opaque(x)), gs.dist.Uniform(), n=2000, **options
        )
    assert found.route == "python"
    assert_within_error(found, 1)
    with pytest.raises(BackendUnavailable, match="numba-cuda is not installed"):
        gs.ising((3, 3), 0.2, **options)


def test_a_compile_error_comes_with_its_log():
    with pytest.raises(RuntimeError, match="undeclared_name"):
        nvrtc.compile_source("__global__ void f() { undeclared_name(); }", "sm_80")


def test_a_device_that_fails_to_open_gives_the_reason(monkeypatch):

    def no_device():
        raise RuntimeError("cudaErrorNoDevice")

    broken = types.ModuleType("cupy")
    broken.__spec__ = types.SimpleNamespace(name="cupy")
    broken.cuda = types.SimpleNamespace(runtime=types.SimpleNamespace(getDevice=no_device))
    monkeypatch.setitem(sys.modules, "cupy", broken)
    monkeypatch.setattr(cuda, "_has_driver", lambda: True)
    with pytest.raises(BackendUnavailable, match="cudaErrorNoDevice"):
        cuda.open_cuda()
