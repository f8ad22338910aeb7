"""A stopwatch tells a model that is stuck from one that is slow, after a first Ctrl-C."""

import threading
import time
from types import TracebackType

# Work is overdue once it has taken this long, and so many times as long as any before it.
_LEAST_PATIENCE_SECONDS, _PATIENCE_FACTOR = 2.0, 5


class Stopwatch:
    """As a context, this times one call of a user's function, or one launch of a kernel.

    It times only the main thread, since no other is sent Ctrl-C.
    """

    def __init__(self) -> None:
        self._began: list[float] = []
        self._longest = 0.0

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            self._began.append(time.monotonic())

    def __exit__(self, kind: type | None, error: object, traceback: TracebackType | None) -> None:
        if self._began and threading.current_thread() is threading.main_thread():
            seconds = time.monotonic() - self._began.pop()
            if kind is None:
                self._longest = max(self._longest, seconds)

    @property
    def is_overdue(self) -> bool:
        """Return whether the work under way has taken far longer than such work has so far."""
        patience = max(_LEAST_PATIENCE_SECONDS, _PATIENCE_FACTOR * self._longest)
        return any(time.monotonic() - began > patience for began in self._began[-1:])

    def reset(self) -> None:
        self._began.clear()
        self._longest = 0.0


STOPWATCH = Stopwatch()
