"""These threads share a launch. Nothing here needs LLVM."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from queue import SimpleQueue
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
    if threads == 1:
        work(0, held)
        return
    # Each helper holds the arrays, so they outlive it even if this thread is interrupted.
    helpers = [_pool(most, os.getpid()).submit(work, each, held) for each in range(1, threads)]
    work(0, held)
    wait([helper for helper in helpers if not helper.cancel()])


# Compiled loops read this word, and ask `is_called_off` only if it is set.
SOME_LAUNCH_IS_CALLED_OFF = ctypes.c_int64(0)
# Compiled code that a user brought may not stop at all, and is then left to end by itself.
_SECONDS_TO_STOP = 2.0

_here = threading.local()


def is_called_off() -> bool:
    """Return whether the launch that this thread works on has been interrupted."""
    launch = getattr(_here, "launch", None)
    return launch is not None and launch.is_called_off


def can_hand_over() -> bool:
    """Return whether this thread gets Ctrl-C, and has no helpers waiting for it already."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and getattr(_here, "launch", None) is None


def on_launching_thread(task: Callable[[], None]) -> None:
    """Do a task for a kernel where Ctrl-C can stop it, and wait for that."""
    launch = getattr(_here, "launch", None)
    if launch is None or threading.current_thread() is threading.main_thread():
        task()
    else:
        launch.submit(task)


class WatchedLaunch:
    """Helpers do all of this launch, since a thread that is in a kernel cannot take Ctrl-C."""

    def __init__(self) -> None:
        self.is_called_off = False
        # A helper sends a task and an event to set after it, or None once it has finished.
        self._inbox: SimpleQueue[tuple[Callable[[], None], threading.Event] | None] = SimpleQueue()

    def submit(self, task: Callable[[], None]) -> None:
        self._inbox.put((task, done := threading.Event()))
        while not (self.is_called_off or done.wait(0.05)):
            pass

    def run(
        self, work: Callable[[int], None], threads: int, most: int, call_off: Callable[[], None]
    ) -> None:
        """Call `work(thread)` on each helper. After Ctrl-C, `call_off` must make them return."""

        def help_with(thread: int) -> None:
            _here.launch = self
            try:
                work(thread)
            finally:
                _here.launch = None
                self._inbox.put(None)

        helpers = []
        try:
            _here.launch = self
            for thread in range(threads):
                helpers.append(_pool(most, os.getpid()).submit(help_with, thread))
            for _ in helpers:
                while request := self._inbox.get():
                    task, done = request
                    task()
                    done.set()
        except BaseException:
            call_off()
            self.is_called_off, SOME_LAUNCH_IS_CALLED_OFF.value = True, 1
            if not wait(helpers, _SECONDS_TO_STOP).not_done:
                SOME_LAUNCH_IS_CALLED_OFF.value = 0
            raise
        finally:
            _here.launch = None
        for helper in helpers:
            helper.result()
