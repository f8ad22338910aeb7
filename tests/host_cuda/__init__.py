"""The real `cuda` back end on a stand-in for CuPy, which runs its kernels on the host.

Every kernel that passes through is

1. compiled by NVRTC, in its quickest mode, and kept for `architectures.py` to compile in full,
2. launched only if the packed arguments match its PTX's parameter list, and
3. run from the same source, compiled by g++, with threads in forward and reverse order by turns.

A function that numba.cuda compiles is linked for each architecture. On the host, its place is
taken by the same function as numba compiles it for the processor.

This shows nothing about loading a module on a device, or about a GPU's rounding or speed.
"""

import atexit
import functools
import hashlib
import importlib.util
import multiprocessing
import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from cuda_machine_code import ARCHITECTURES
from gpusim.backends.cpu import backend
from gpusim.backends.cuda import nvrtc
from gpusim.backends.cuda.backend import CudaBackend
from gpusim.backends.cuda.nvrtc import compile_source
from gpusim.backends.cuda.render import device_functions

from .cupy import StandInCupy


def failure_reason():
    """Why the host cannot run CUDA source, or None."""
    if shutil.which("g++") is None:
        return "g++ is not installed"
    if importlib.util.find_spec("cuda") is None:
        return "NVRTC is not installed"
    return None


@functools.cache
def compiled(source, architecture, *options):
    return compile_source(source, architecture, "--ptxas-options=-v", *options)


@functools.cache
def _process_apart():
    pool = multiprocessing.get_context("spawn").Pool(1)
    atexit.register(pool.terminate)
    return pool


def _compile_unoptimised(*arguments):
    return compile_source(*arguments, "--Ofast-compile=max")


@functools.cache
def _compiled_quickly(source, architecture, *options):
    """The host runs none of this code, so optimising it would only take time.

    NVRTC stays partly in that mode for the rest of a process, which would falsify `compiled`.
    """
    return _process_apart().apply(_compile_unoptimised, (source, architecture, *options))


def compile_entry(entry, architecture):
    if sys.version_info >= (3, 15) and importlib.util.find_spec("numba_cuda") is None:
        pytest.skip("numba-cuda is not built for this Python")
    # The one question that numba.cuda asks of the driver.
    device = SimpleNamespace(compute_capability=divmod(int(architecture[3:]), 10))
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device):
        return nvrtc.compile_entry(entry, architecture)


class HostCudaBackend(CudaBackend):
    def __init__(self, cupy=None):
        self.cupy = cupy or StandInCupy()
        # For each symbol: the function for each architecture, and for the host.
        self._functions = {}
        self.linked_cubins = []
        super().__init__(self.cupy)

    def _compile_entry(self, entry):
        found = {architecture: compile_entry(entry, architecture) for architecture in ARCHITECTURES}
        function = found[self._architecture]
        self._functions[function.symbol] = (found, backend.compile_entry(entry))
        return function

    def _machine_code(self, source, routine):
        # Remembered, since the PTX below comes from the very same compilation.
        with mock.patch.object(nvrtc, "compile_kernel", _compiled_quickly):
            binary = super()._machine_code(source, routine)
        functions = [self._functions[function.symbol] for function in device_functions(routine)]
        if functions:
            self.linked_cubins.append(binary)
            for architecture in (each for each in ARCHITECTURES if each != self._architecture):
                kernel = nvrtc.compile_to_link(source, architecture)
                cubin = nvrtc.link(
                    kernel, [found[architecture] for found, _ in functions], architecture
                )
                self.linked_cubins.append(cubin)
        elif folder := os.environ.get("GPUSIM_TEST_KERNELS"):
            name = f"{routine.name}-{hashlib.sha256(source.encode()).hexdigest()[:16]}.cu"
            Path(folder, name).write_text(source)
        options = ["--relocatable-device-code=true"] if functions else []
        ptx = _compiled_quickly(source, ARCHITECTURES[0], *options).ptx.decode()
        for found, on_host in functions:
            source = _calling_host(source, found[self._architecture].symbol, on_host.address)
        self.cupy.sources[hashlib.sha256(binary).hexdigest()] = (source, ptx)
        return binary


def _calling_host(source, symbol, address):
    pattern = rf'extern "C" __device__ int {symbol}\((.*)\);'
    return re.sub(pattern, rf"static void (*{symbol})(\1) = (void (*)(\1)){address}ull;", source)
