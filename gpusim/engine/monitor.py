"""The monitor shows a run's progress, and turns Ctrl-C and SIGTERM into requests to stop."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np
from tqdm import tqdm

from ..compiler.frontend.stopwatch import STOPWATCH
from .results.estimate import ConvergenceTrace
from .results.result import brief

_SECONDS_BEFORE_BAR = 1.0
# So that working the estimate out takes half of one percent of a run.
_WAIT_PER_READING = 200
_SECONDS_BETWEEN_LOOKS = 0.1

# From the result so far of the work inside, or None, a view gives a `ConvergenceTrace`, a `Result`
# or None.
View = Callable[[Any], Any]

_terminations: ContextVar[list[int] | None] = ContextVar("terminations", default=None)


class Monitor:
    """A run reports its work here, and asks before each launch whether it should stop."""

    def __init__(self, wants_progress: bool | None, record: Callable[[], dict[str, Any]]) -> None:
        """Start idle. `record` gives the fields that all results share."""
        self._wants_progress = wants_progress
        self._record = record
        self.interrupted = False
        self.is_running = False
        self._is_asked_to_stop = False
        self._progress = Progress(False, 0, "")
        self._views: list[View] = []
        self._at_pause: Callable[[bool], None] | None = None

    @contextmanager
    def running(self, total: int, unit: str) -> Iterator[None]:
        """Show a progress bar, and let the first Ctrl-C only set `interrupted`.

        A second Ctrl-C raises KeyboardInterrupt as usual. So does the first, if the model is stuck.
        """
        if self.is_running:
            self._progress.next_stage(total)
            yield
            return
        self._progress = Progress(self._wants_progress, total, unit)
        try:
            self.is_running = True
            with stopping(self._request_stop):
                yield
        finally:
            self.is_running = False
            self._progress.close()

    def _request_stop(self) -> None:
        # Work that is being saved must first reach a pause, where its state is whole.
        self._is_asked_to_stop = True
        self.interrupted |= self._at_pause is None

    def advance(self, work: int) -> None:
        self._progress.advance(work)

    def expect(self, total: int) -> None:
        """Revise how much work there will be in this stage."""
        self._progress.expect(total)

    @contextmanager
    def showing(self, view: View | None) -> Iterator[None]:
        """Use `view` for the result so far, on the progress bar and in a checkpoint."""
        self._views.append(view or (lambda inner: inner))
        try:
            yield
        finally:
            self._views.pop()

    @contextmanager
    def saving(self, work_done: int, at_pause: Callable[[bool], None]) -> Iterator[None]:
        """Call `at_pause` at each pause, with whether the run is about to stop.

        `work_done` is the work that an earlier run has saved.
        """
        self._progress.skip(work_done)
        self._at_pause = at_pause
        try:
            yield
        finally:
            self._at_pause = None
            self.interrupted |= self._is_asked_to_stop

    def result_so_far(self) -> Any:
        result = None
        with np.errstate(all="ignore"):
            for view in reversed(self._views):
                result = view(result)
        return result.estimate(**self._record()) if isinstance(result, ConvergenceTrace) else result

    def pause(self) -> bool:
        """Save and show the work if that is due, and return whether to stop."""
        if self.interrupted:
            return True
        is_stopping = self._is_asked_to_stop
        if self._at_pause is not None:
            self._at_pause(is_stopping)
        self._progress.show(self.result_so_far)
        self.interrupted |= is_stopping
        return self.interrupted


class Progress:
    def __init__(self, is_wanted: bool | None, total: int, unit: str) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._bar: Any = None
        if on_terminal if is_wanted is None else is_wanted:
            self._bar = tqdm(
                total=total,
                unit=f" {unit}",
                unit_scale=True,
                delay=_SECONDS_BEFORE_BAR,
                leave=False,
                # A log file keeps every line.
                mininterval=0.1 if on_terminal else _SECONDS_BEFORE_BAR,
            )
        # What the bar showed when the present stage began, and what the whole run promised.
        self._earlier_work, self._least_work, self._whole_work = 0, 0, total
        self._due = time.monotonic() + _SECONDS_BEFORE_BAR / 2

    def next_stage(self, total: int) -> None:
        self._earlier_work = 0 if self._bar is None else self._bar.n
        self._least_work = self._whole_work
        self.expect(total)

    def advance(self, work: int) -> None:
        if self._bar is not None:
            self._bar.update(min(work, self._bar.total - self._bar.n) if self._bar.total else work)

    def skip(self, work: int) -> None:
        """Count work that an earlier run did, which says nothing of this one's speed."""
        if self._bar is not None:
            self._bar.n += work
            self._bar.initial += work
            self._bar.last_print_n += work
            self._bar.total = max(self._bar.total or 0, self._bar.n)

    def expect(self, total: int) -> None:
        if self._bar is not None:
            self._bar.total = max(self._earlier_work + total, self._least_work)

    def show(self, so_far: Callable[[], Any]) -> None:
        if self._bar is not None and (began := time.monotonic()) >= self._due:
            if (result := so_far()) is not None:
                self._bar.set_postfix_str(brief(result), refresh=False)
            now = time.monotonic()
            self._due = now + max(_SECONDS_BEFORE_BAR, _WAIT_PER_READING * (now - began))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@contextmanager
def holding_termination() -> Iterator[None]:
    """A SIGTERM that `stopping` takes in here is raised again at the end, for its usual handler."""
    held: list[int] = []
    token = _terminations.set(held)
    try:
        yield
    finally:
        _terminations.reset(token)
        if held:
            signal.raise_signal(signal.SIGTERM)


class Watchdog(threading.Thread):
    """Once started, this presses Ctrl-C whenever `is_stuck` holds, until it is dismissed."""

    def __init__(self, is_stuck: Callable[[], bool]) -> None:
        super().__init__(name="gpusim-watchdog", daemon=True)
        self._is_stuck = is_stuck
        self._dismissed = threading.Event()
        self.has_pressed = False

    def run(self) -> None:
        wait = _SECONDS_BETWEEN_LOOKS
        while not self._dismissed.wait(wait):
            if self._is_stuck():
                self.has_pressed = True
                # The exception needs time to unwind, unless the model swallows it.
                wait = 1.0
                if hasattr(signal, "pthread_kill"):
                    # A real signal also ends a wait in the system, such as a sleep.
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
                else:
                    _thread.interrupt_main()

    def dismiss(self) -> None:
        self._dismissed.set()
        if self.is_alive():
            self.join()


@contextmanager
def stopping(request: Callable[[], None]) -> Iterator[None]:
    """The first signal only calls `request`. A second raises KeyboardInterrupt.

    A model that is stuck never reaches the pause that would honour the request, so the second
    signal is then sent for the user.
    """
    held, received = _terminations.get(), []
    watchdog = Watchdog(lambda: STOPWATCH.is_overdue)

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if number == signal.SIGTERM and held is not None:
            held.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt
        request()
        if signal.SIGINT in usual:
            watchdog.start()

    usual: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            usual[signal.SIGINT] = signal.default_int_handler
        if held is not None and signal.getsignal(signal.SIGTERM) not in (None, signal.SIG_IGN):
            usual[signal.SIGTERM] = signal.getsignal(signal.SIGTERM)
    try:
        for number in usual:
            signal.signal(number, handle)
        yield
    finally:
        try:
            watchdog.dismiss()
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)
            if usual:
                STOPWATCH.reset()
