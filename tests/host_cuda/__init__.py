"""The real `cuda` back end on a stand-in for CuPy, which runs its kernels on the host.

Every kernel that passes through is

1. compiled by NVRTC for each of `ARCHITECTURES`,
2. launched only if the packed arguments match its PTX's parameter list, and
3. run from the same source, compiled by g++, with threads in forward and reverse order by turns.

This shows nothing about loading a module on a device, or about a GPU's rounding or speed.
"""

import functools
import hashlib
import importlib.util
import shutil

from gpusim.backends.cuda import nvrtc
from gpusim.backends.cuda.backend import CudaBackend

from .cupy import StandInCupy

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


def obstacle():
    """Why the host cannot run CUDA source, or None."""
    if shutil.which("g++") is None:
        return "g++ is not installed"
    if importlib.util.find_spec("cuda") is None:
        return "NVRTC is not installed"
    return None


@functools.cache
def compiled(source, architecture):
    return nvrtc.compile_source(source, architecture, "--ptxas-options=-v")


class HostCudaBackend(CudaBackend):
    def __init__(self, cupy=None):
        self.cupy = cupy or StandInCupy()
        super().__init__(self.cupy)

    def _compile(self, source):
        binary = super()._compile(source)
        for architecture in ARCHITECTURES:
            if architecture != self._architecture:
                assert compiled(source, architecture).cubin
        ptx = compiled(source, ARCHITECTURES[0]).ptx.decode()
        self.cupy.sources[hashlib.sha256(binary).hexdigest()] = (source, ptx)
        return binary
