"""The `cpu` back end runs LLVM vectors of lanes on every core."""

from ..protocol import Backend, BackendUnavailable

# Imported here, with the package, so that a call with a cached kernel starts at once.
try:
    from .backend import CpuBackend
except (ImportError, OSError) as error:
    _import_failure: str | None = str(error)
else:
    _import_failure = None


def open_cpu() -> Backend:
    if _import_failure is not None:
        raise BackendUnavailable(f"llvmlite did not load ({_import_failure}); reinstall numba")
    return CpuBackend()
