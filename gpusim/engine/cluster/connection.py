"""From what a user gave as `client` to a Dask client."""

import atexit
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ... import backends
from . import tasks

_LOOPBACK = "127.0.0.1"
_kept: dict[str, tuple[Any, ExitStack]] = {}


class MissingDask(ImportError, ValueError):
    """An `ImportError` as for the other extras, and a `ValueError` for callers that catch that."""


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MissingDask(
            "client needs Dask; install gpusim with its `dask` extra, or `pip install distributed`"
        ) from error
    return distributed


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A client, or None for None. Whatever is opened here is closed at the end."""
    if client is None:
        yield None
        return
    distributed = _distributed()
    with ExitStack() as opened:
        if isinstance(client, str):
            target = opened.enter_context(_on_each_gpu()) if client == "gpus" else client
            try:
                client = opened.enter_context(distributed.Client(target, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"client={client!r} is no Dask scheduler: {error}") from error
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise TypeError(
                'client must be a distributed.Client, the address of a scheduler, or "gpus", not '
                f"{client!r}"
            )
        if client.status == "closed":
            raise ValueError("client has been closed")
        yield client


def lasting(client: Any) -> Any:
    """Like `connected`, but what it opens serves later calls too, until the process ends."""
    if isinstance(client, str) and client in _kept:
        found, opened = _kept[client]
        if found.status == "running" and (client != "gpus" or found.nthreads()):
            return found
        opened.close()
    opened = ExitStack()
    found = opened.enter_context(connected(client))
    if isinstance(client, str):
        _kept[client] = found, opened
        atexit.register(opened.close)
    return found


def _on_each_gpu() -> Any:
    """A process that sees one device, as dask-cuda sets them up, with no need for dask-cuda."""
    distributed = _distributed()
    shared = {"host": _LOOPBACK, "nthreads": 1, "memory_limit": 0, "preload": [tasks.__name__]}
    shared["silence_logs"] = logging.WARNING
    workers = {
        f"gpu-{device}": {
            "cls": distributed.Nanny,
            "options": shared | {"env": {"CUDA_VISIBLE_DEVICES": device}},
        }
        for device in backends.visible_devices()
    }
    options = {"host": _LOOPBACK, "port": 0, "dashboard_address": f"{_LOOPBACK}:0"}
    scheduler = {"cls": distributed.Scheduler, "options": options | {"dashboard": False}}
    before = dict(os.environ)
    try:
        return distributed.SpecCluster(workers, scheduler, silence_logs=logging.WARNING)
    finally:
        # Dask sets its workers' variables, such as OMP_NUM_THREADS, in this process too.
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
