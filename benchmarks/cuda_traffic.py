"""What calls ask of a large device, counted on the tests' stand-in for CuPy.

The stand-in's device here has an H100's 132 multiprocessors. Every launch is given all the work
that it can take, as it would be on a device so quick that no call is cut up by the clock.
"""

import contextlib
import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import gpusim as gs
import pages
from cuda_workloads import LARGE
from gpusim import backends
from gpusim.backends.cuda.backend import CudaKernel
from gpusim.cli.default_calls import CALLS
from gpusim.engine.executor import LaunchSizer

sys.path.append(str(Path(__file__).parents[1]))
from tests.host_cuda import HostCudaBackend
from tests.host_cuda.cupy import Kernel, StandInCupy

MULTIPROCESSORS = 132
MAIN_KERNELS = ("walk", "average", "chains", "tempering", "ising")


class _Reached(BaseException):
    """Ends a call as it makes the launch that is wanted."""


@contextlib.contextmanager
def on_large_device(memory=8 * 10**9):
    """Yield the stand-in, which `backend="cuda"` then means."""
    # The stand-in must see the source of each binary, so none may come from an earlier run.
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, GPUSIM_CACHE=cache):
        backend = HostCudaBackend(StandInCupy(multiprocessors=MULTIPROCESSORS, memory=memory))
        probe, unlimited = backends.probe, property(lambda _: 2**60, lambda *_: None)
        with (
            mock.patch.object(backends, "probe", lambda n: backend if n == "cuda" else probe(n)),
            mock.patch.object(LaunchSizer, "work", unlimited, create=True),
            warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning),
        ):
            yield backend.cupy


@contextlib.contextmanager
def computing_on_cpu():
    """Count the stand-in's launches, but let `cpu` do their work, in the device's arrays.

    The stand-in would take many minutes over a default call. Ising's own kernels are not run at
    all, since what is launched and copied for them does not depend on the spins.
    """
    cpu, compile_for_cuda, pending = backends.select("cpu"), HostCudaBackend.compile, []

    def compile_for_both(backend, routine):
        counted, computed = compile_for_cuda(backend, routine), cpu.compile(routine)

        def launch(lanes, arrays, parameters):
            plain = {name: array._values for name, array in arrays.items()}
            pending[:] = [partial(computed.launch, lanes, plain, parameters)] if lanes else []
            counted.launch(lanes, arrays, parameters)

        return SimpleNamespace(launch=launch)

    def compute(*_):
        """The work is done inside the counted launch, since a profile's advice goes by time."""
        if pending:
            pending.pop()()

    with (
        mock.patch.object(HostCudaBackend, "compile", compile_for_both),
        mock.patch.object(Kernel, "__call__", compute),
    ):
        yield


def traffic(name):
    """A default call's profile, and the blocks in the widest grid of its main kernel."""
    with computing_on_cpu(), on_large_device(), gs.profile() as profile:
        CALLS[name](seed=1, backend="cuda", progress=False)
    return profile, next(profile.kernels[n] for n in MAIN_KERNELS if n in profile.kernels).blocks


def memory_needed(workload):
    """The bytes that are allocated when the main kernel is first launched, and its blocks."""
    run = CudaKernel._run

    def stop_at_main_kernel(kernel, lanes, others):
        if kernel._name == workload.routine:
            raise _Reached(-(-len(lanes) * kernel._lane_threads // 32))
        run(kernel, lanes, others)

    with on_large_device() as cupy, mock.patch.object(CudaKernel, "_run", stop_at_main_kernel):
        try:
            workload.call(seed=1, backend="cuda", progress=False)
        except _Reached as reached:
            return cupy.most_allocated, *reached.args
    raise LookupError(f"the call never launched {workload.routine}")


def main():
    rows = []
    for name in CALLS:
        profile, blocks = traffic(name)
        rows.append([name, profile.launches, profile.copies, profile.bytes_copied / 1e6, blocks])
    heads = ["Default call", "Launches", "Copies", "MB copied", "Blocks"]
    needs = {name: memory_needed(workload) for name, workload in LARGE.items()}
    large = [[name, size / 1e9, warps] for name, (size, warps) in needs.items()]
    parts = pages.table(heads, rows), pages.table(["Large call", "GB", "Warps at once"], large)
    print(text := "\n\n".join(parts))
    pages.write(pages.DOCS / "cuda.md", "traffic", text)


if __name__ == "__main__":
    main()
