"""Each back end has a sweeper for Ising lattices. Nothing else in `lattice` names one."""

from ...backends.numba_link import CannotLink
from ...backends.protocol import Backend, UnsuitableBackend
from .protocol import Storage, Sweeper


def open_sweeper(
    backend: Backend, storage: Storage, method: str, rungs: int, replicas: range
) -> Sweeper:
    try:
        return _class_for(backend.name)(backend, storage, method, rungs, replicas)
    except CannotLink as error:
        raise UnsuitableBackend(
            f"on the {backend.name} back end this Ising model needs numba, which failed ({error})"
        ) from error


def _class_for(backend: str) -> type[Sweeper]:
    # Each is imported only once its back end has opened, since its compiler may be missing.
    if backend == "cpu":
        from .cpu import CpuSweeper

        return CpuSweeper
    if backend == "cuda":
        from .cuda import CudaSweeper

        return CudaSweeper
    from .numpy import NumpySweeper

    return NumpySweeper
