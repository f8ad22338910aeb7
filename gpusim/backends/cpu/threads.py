"""These threads share a launch. Nothing here needs LLVM."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_confined = ContextVar("is_confined", default=False)


@contextmanager
def own_thread_only() -> Iterator[None]:
    """Keep kernels that are made in here on one thread, unless GPUSIM_THREADS is set."""
    token = _is_confined.set(True)
    try:
        yield
    finally:
        _is_confined.reset(token)


def thread_count() -> int:
    setting = os.environ.get("GPUSIM_THREADS", "").strip()
    if not setting and _is_confined.get():
        return 1
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"GPUSIM_THREADS must be a positive integer, not {setting!r}")
    return int(setting)


@functools.lru_cache(maxsize=1)
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """The pool is keyed by process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="gpusim")


def run_on_threads(work: Callable[[int, object], None], threads: int, most: int, held: Any) -> None:
    """Call `work(thread, held)` here and on helpers, which are called off if not yet begun."""
    # Each helper holds the arrays, so they outlive it even if this thread is interrupted.
    helpers = [_pool(most - 1, os.getpid()).submit(work, each, held) for each in range(1, threads)]
    work(0, held)
    wait([helper for helper in helpers if not helper.cancel()])
