"""These tasks run on a worker. Each is a pure function, so Dask may run it anywhere, or again.

Work is pickled for a worker, which compiles its kernels again for its own hardware. Pickles pass
only between a client and its workers, as all of Dask's tasks do. None is stored.
"""

import contextlib
import functools
import io
import pickle
import signal
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import backends
from ..backends.cpu.threads import own_thread_only
from ..backends.numba_link import Linked
from ..compiler import is_installed
from ..compiler.frontend.inspection import is_users
from ..compiler.ir.graph import Node
from ..compiler.ir.routine import Routine
from .storage.checkpoint import are_close, build_digest


def dask_setup(worker: Any) -> None:
    """Make gpusim's own workers ignore a terminal's Ctrl-C, which is meant for the client."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def backend_of_worker(wanted: str, client_build: str) -> str:
    if client_build != build_digest():
        raise ValueError("a worker has another build of gpusim; install the client's on all")
    try:
        return backends.select(wanted).name
    except ValueError as error:
        raise ValueError(f"on a worker, {error}") from None


def hardware(wanted: str, client_build: str) -> tuple[str, str]:
    """Return a back end's name, and a description that alike machines share."""
    name = backend_of_worker(wanted, client_build)
    with own_thread_only():
        return name, backends.select(name).description


class Payload:
    """This holds each thread's copy of the work, so that Dask frees those when it frees this."""

    def __init__(self, packed: bytes, make_context: Callable[[], Any]) -> None:
        self._packed, self._make_context = packed, make_context
        self._copies: dict[int, Any] = {}

    def __reduce__(self) -> tuple:
        return Payload, (self._packed, self._make_context)

    def __sizeof__(self) -> int:
        return len(self._packed)

    def work(self) -> Any:
        if (thread := threading.get_ident()) not in self._copies:
            work, probes = unpacked(self._packed, self._make_context())
            for name, external, points, expected in probes:
                if not are_close(expected, external(points, np.ones(len(points), bool))):
                    raise ValueError(
                        f"{name} returns other values on a worker; give the workers the same "
                        "packages and files as the client"
                    )
            self._copies[thread] = work
        return self._copies[thread]


def perform(payload: Payload, method: Callable[..., Any], arguments: tuple) -> tuple[Any, float]:
    """Return what a method of the shared work returns or yields, and the seconds that it took."""
    # Dask gives a task one of the worker's threads, and other tasks the rest.
    with own_thread_only(), np.errstate(all="ignore"):
        work, began = payload.work(), time.perf_counter()
        output = method(work, *arguments)
        output = list(output) if isinstance(output, Iterator) else output
        return output, time.perf_counter() - began


# cloudpickle has one list, for all threads, of the modules that it sends whole.
_registry_lock = threading.Lock()


def packed(work: Any, context: Any) -> bytes:
    """Return the pickled work without its context, since each worker has its own."""
    import cloudpickle

    added: list[types.ModuleType] = []

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return "context" if value is context else None

        def reducer_override(self, value: Any) -> Any:
            if (module := _loose_module(value)) and module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                added.append(module)
            return _reduced(value) or super().reducer_override(value)

    file = io.BytesIO()
    with _registry_lock:
        already = cloudpickle.list_registry_pickle_by_value()
        try:
            Packer(file, protocol=5).dump(work)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise ValueError(f"the model cannot be sent to the workers: {error}") from error
        finally:
            for module in added:
                with contextlib.suppress(ValueError):
                    cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def unpacked(payload: bytes, context: Any) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, _: Any) -> Any:
            return context

    return Unpacker(io.BytesIO(payload)).load()


def _loose_module(value: Any) -> types.ModuleType | None:
    """Return a user's own module, which a worker may lack, or hold in another state."""
    if isinstance(value, types.FunctionType | type):
        value = sys.modules.get(value.__module__)
    if not isinstance(value, types.ModuleType) or sys.modules.get(value.__name__) is not value:
        return None
    is_file = str(getattr(value, "__file__", "")).endswith(".py")
    return value if is_file and not is_installed(vars(value)) else None


def _reduced(value: Any) -> tuple | None:
    if isinstance(value, Routine):
        # With the nodes first and in order, pickle never follows a long chain of them.
        kept = {k: v for k, v in vars(value).items() if k not in ("listing", "fingerprint")}
        return object.__new__, (Routine,), {"nodes": value.nodes} | kept
    if hasattr(type(value), "cache_info") and is_users(inner := value.__wrapped__):
        # pickle would send only its name.
        return _cached, (inner, value.cache_parameters())
    if isinstance(value, Linked):
        return Linked, (value.external, "", None, ())
    if isinstance(value, Node) and value.op == "with_derivative":
        # Gradients have all been taken by now.
        return Node, (value.op, value.inputs, value.shape, value.dtype)
    return None


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)
