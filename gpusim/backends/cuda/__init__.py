"""The `cuda` back end gives each lane a thread or a warp. NVRTC compiles, and CuPy launches."""

import ctypes
import importlib.util
import os
import sys

from ..protocol import Backend, BackendUnavailable
from .backend import CudaBackend


def open_cuda() -> Backend:
    missing = []
    # Asked first, since importing CuPy takes longer than many whole runs.
    if not _has_driver():
        missing.append("no NVIDIA driver was found")
    if importlib.util.find_spec("cupy") is None:
        missing.append("CuPy is not installed (install gpusim's cuda12 or cuda13 extra)")
    if missing:
        raise BackendUnavailable(", and ".join(missing))
    try:
        import cupy

        return CudaBackend(cupy)
    except Exception as error:  # CuPy, NVRTC and the driver each raise their own kinds.
        raise BackendUnavailable(f"{type(error).__name__}: {str(error).strip()}") from error


def has_visible_gpu() -> bool:
    """Return whether there is a driver, unless the user has hidden every device from it."""
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() not in ("", "-1") and _has_driver()


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
