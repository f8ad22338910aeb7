import functools
import gc
import os
import signal
import warnings

import hypothesis
import pytest
import threadpoolctl

from gpusim import backends
from gpusim.backends.cpu import jit
from gpusim.coded_warnings import MonteCarloWarning
from gpusim.engine.monitor import Monitor
from gpusim.engine.trace_cache import forget_traces

from . import host_cuda
from .support import codes_of, force_launch_sizes

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    # A shell's background jobs ignore Ctrl-C, and many tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """The collector would otherwise walk all of SciPy and numba, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def clean_environment(request, tmp_path_factory):
    # Idle BLAS threads spin, on the cores that other workers need.
    with pytest.MonkeyPatch.context() as patch, threadpoolctl.threadpool_limits(1, "blas"):
        for name in (
            "GPUSIM_BACKEND",
            "GPUSIM_THREADS",
            "GPUSIM_DUMP",
            "GPUSIM_ROUTE",
            "GPUSIM_CHECKPOINT_SECONDS",
            # Each of the many child processes would compile the package's source again.
            "PYTHONDONTWRITEBYTECODE",
        ):
            patch.delenv(name, raising=False)
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        # The workers' folders lie in one that is new for each run.
        folder = tmp_path_factory.getbasetemp()
        is_worker = hasattr(request.config, "workerinput")
        patch.setenv("GPUSIM_CACHE", str((folder.parent if is_worker else folder) / "cache"))
        yield


@pytest.fixture
def monkeypatch(monkeypatch):
    """A trace that is remembered would miss a patch to gpusim, or outlast it."""
    forget_traces()
    yield monkeypatch
    forget_traces()


@functools.cache
def _shared_host_cuda():
    return host_cuda.HostCudaBackend()


@pytest.fixture
def cuda_on_host(monkeypatch, tmp_path_factory):
    """Makes backend="cuda" mean CUDA source run on the host."""
    if reason := host_cuda.failure_reason():
        # CI must never pass without these checks.
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    # A cache of its own, so that the stand-in sees the source of every binary.
    monkeypatch.setenv("GPUSIM_CACHE", str(tmp_path_factory.getbasetemp() / "host-cuda-cache"))
    real_probe, stand_in = backends.probe, _shared_host_cuda()
    monkeypatch.setattr(
        backends, "probe", lambda name: stand_in if name == "cuda" else real_probe(name)
    )
    return stand_in


@pytest.fixture(
    params=[
        "numpy",
        "cpu",
        "cuda-on-host",
        *(["cuda"] if not isinstance(backends.probe("cuda"), str) else []),
    ]
)
def backend(request):
    """The name of each back end in turn, with a real GPU among them wherever there is one."""
    if request.param == "cuda-on-host":
        request.getfixturevalue("cuda_on_host")
        return "cuda"
    return request.param


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


def _only_to_compile_for(architecture, cpu, features):
    jit.llvm.initialize_all_targets()
    jit.llvm.initialize_all_asmprinters()
    target = jit.CpuTarget(f"{architecture}-unknown-linux-gnu", cpu, features)
    try:
        target.machine()
    except RuntimeError:
        pytest.skip(f"this build of llvmlite cannot target {architecture}")
    return target


@pytest.fixture
def arm():
    return _only_to_compile_for("aarch64", "neoverse-n1", "")


@pytest.fixture
def avx512():
    return _only_to_compile_for("x86_64", "skylake-avx512", "+avx512f")


@pytest.fixture
def interrupt_at(monkeypatch):
    """Presses Ctrl-C once this much work has been launched."""

    def arrange(work, presses=1):
        done = [0]

        def advance(self, more):
            if done[0] < work <= done[0] + more:
                for _ in range(presses):
                    signal.raise_signal(signal.SIGINT)
            done[0] += more

        monkeypatch.setattr(Monitor, "advance", advance)
        force_launch_sizes(monkeypatch, [1024])

    return arrange


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Let a test that is marked `may_warn` raise warnings with those codes, and no others."""
    allowed = {code for mark in item.iter_markers("may_warn") for code in mark.args}
    if not allowed:
        return (yield)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MonteCarloWarning)
        outcome = yield
    assert set(codes_of(caught)) <= allowed, [str(each.message) for each in caught]
    return outcome
