"""The back ends run routines, and know nothing of any algorithm. They are private."""

import functools
import os
from collections.abc import Iterator
from typing import Any

from ..choices import BACKEND_NAMES
from .cpu import open_cpu
from .cuda import open_cuda
from .numpy import NumpyBackend
from .protocol import Backend, BackendUnavailable

_OPENERS = {"cuda": open_cuda, "cpu": open_cpu, "numpy": NumpyBackend}
# In order of preference.
NAMES = BACKEND_NAMES


@functools.cache
def probe(name: str) -> Backend | str:
    """Return the back end, or the reason why it is unavailable."""
    try:
        return _OPENERS[name]()
    except BackendUnavailable as error:
        return str(error)


def requested(name: str | None) -> str:
    return (os.environ.get("GPUSIM_BACKEND", "").strip() or "auto") if name is None else name


def select(name: str | None) -> Backend:
    """A back end asked for by name is used or refused, never swapped for another."""
    source = "GPUSIM_BACKEND" if name is None else "backend"
    name = requested(name)
    if name == "auto":
        return next(backend for backend in map(probe, NAMES) if not isinstance(backend, str))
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
    return NumpyBackend()
