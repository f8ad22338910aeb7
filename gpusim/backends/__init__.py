"""The back ends run routines, and know nothing of any algorithm. They are private."""

import functools
import os
from collections.abc import Container, Iterator
from typing import Any

from ..choices import BACKEND_NAMES
from ..coded_warnings import CodedWarning, warn_about_system
from .cpu import open_cpu
from .cuda import has_visible_gpu, open_cuda
from .numpy import NumpyBackend, ReferenceBackend
from .protocol import Backend, BackendUnavailable

_OPENERS = {"cuda": open_cuda, "cpu": open_cpu, "numpy": NumpyBackend}
# In order of preference.
NAMES = BACKEND_NAMES
_FORKED = (
    "this process was forked from one that had begun to use the GPU, which CUDA does not allow; "
    "start it by multiprocessing's 'spawn' method"
)

_probed: dict[str, Backend | str] = {}


def probe(name: str) -> Backend | str:
    """Return the back end, or the reason why it is unavailable."""
    if name not in _probed:
        try:
            _probed[name] = _OPENERS[name]()
        except BackendUnavailable as error:
            _probed[name] = str(error)
    return _probed[name]


def _forget_the_gpu() -> None:
    if not isinstance(inherited := _probed.get("cuda", ""), str):
        # Even to free its kernels would be a call into the parent's driver.
        _probed["cuda of the parent"], _probed["cuda"] = inherited, _FORKED


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_gpu)


@functools.cache
def _warn_of_idle_gpu(reason: str) -> None:
    if has_visible_gpu():
        text = (
            f"this machine has an NVIDIA driver, but gpusim cannot use a GPU: {reason}. Set "
            "GPUSIM_BACKEND=cpu to stay on the processor without this warning."
        )
        warn_about_system(CodedWarning("gpu_unusable", text), RuntimeWarning)


def requested(name: str | None) -> str:
    return (os.environ.get("GPUSIM_BACKEND", "").strip() or "auto") if name is None else name


def select(name: str | None, unsuitable: Container[str] = ()) -> Backend:
    """A back end asked for by name is used or refused, never swapped for another.

    "auto" gives the best that works and is not among the `unsuitable`.
    """
    source = "GPUSIM_BACKEND" if name is None else "backend"
    name = requested(name)
    if name == "auto":
        if isinstance(cuda := probe("cuda"), str):
            _warn_of_idle_gpu(cuda)
        found = (probe(each) for each in NAMES if each not in unsuitable)
        return next(backend for backend in found if not isinstance(backend, str))
    if name not in NAMES:
        raise ValueError(f"{source} must be 'auto', 'cuda', 'cpu' or 'numpy', not {name!r}")
    backend = probe(name)
    if isinstance(backend, str):
        raise BackendUnavailable(
            f"{source}={name!r} is unavailable: {backend}. Use 'auto' to take the best one that "
            "works."
        )
    return backend


def survey(only: str | None) -> Iterator[tuple[str, Backend | str]]:
    """Yield each name with what `probe` finds, or only this one, which must be available."""
    if only is None:
        return ((name, probe(name)) for name in NAMES)
    backend = select(only)
    return iter([(backend.name, backend)])


def visible_devices() -> list[str]:
    """Return each GPU that this process may use, as CUDA_VISIBLE_DEVICES would name it."""
    cuda: Any = probe("cuda")
    if isinstance(cuda, str):
        raise BackendUnavailable(f"no GPU can be used: {cuda}")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "")
    names = listed.split(",") if listed else map(str, range(cuda.device_count))
    return list(names)[: cuda.device_count]


def reference() -> Backend:
    """Return the back end that compiles nothing, for evaluating a graph at a few points."""
    return ReferenceBackend()
