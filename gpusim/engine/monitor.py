"""The progress bar, with the estimate so far.

Turning Ctrl-C and SIGTERM into requests that a run answers when it safely can.

The stages that a call runs in, between whose launches it is shown, saved and stopped.
"""

import abc
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np
from tqdm import tqdm

from ..compiler.ir.tree import Tree
from .dask_executor import Cluster
from .layout import DrawBuffer
from .results.estimate import ConvergenceTrace
from .storage.checkpoint import Checkpoint
from .storage.files import CheckpointError

_SECONDS_BEFORE_BAR = 1.0
# So that working the estimate out takes half of one percent of a run.
_WAIT_PER_READING = 200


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
        """Work that an earlier run did, which says nothing of this one's speed."""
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
                self._bar.set_postfix_str(result._brief(), refresh=False)
            now = time.monotonic()
            self._due = now + max(_SECONDS_BEFORE_BAR, _WAIT_PER_READING * (now - began))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


_terminations: ContextVar[list[int] | None] = ContextVar("terminations", default=None)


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


@contextmanager
def stopping(request: Callable[[], None]) -> Iterator[None]:
    """The first signal only calls `request`. A second raises KeyboardInterrupt."""
    held, received = _terminations.get(), []

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if number == signal.SIGTERM and held is not None:
            held.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt
        request()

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
        for number, handler in usual.items():
            signal.signal(number, handler)


_only_checking = ContextVar("only_checking", default=False)


class _Checked(Exception):
    pass


@contextmanager
def only_checking() -> Iterator[None]:
    """A call in here checks its arguments and its checkpoint, and then leaves the block."""
    token = _only_checking.set(True)
    try:
        with suppress(_Checked):
            yield
    finally:
        _only_checking.reset(token)


def is_only_checking() -> bool:
    return _only_checking.get()


class Stages(abc.ABC):
    """The part of a `RunContext` that changes as it runs."""

    seed: int
    _given_seed: int
    dtype: np.dtype

    def __init__(self, wants_progress: bool | None, checkpoint: Checkpoint | None) -> None:
        self._wants_progress, self.checkpoint = wants_progress, checkpoint
        self.cluster: Cluster | None = None
        self._warnings: list[str] = []
        self.interrupted = self._is_running = self._is_asked_to_stop = self._cannot_save = False
        self._progress = Progress(False, 0, "")
        self._keep_stage: Callable[[], None] | None = None
        self._views: list[Callable[[Any], Any]] = []
        self._labels: list[Any] = []

    @abc.abstractmethod
    def record(self) -> dict[str, Any]: ...

    @contextmanager
    def running(self, total: int, unit: str) -> Iterator[None]:
        """In here Ctrl-C only sets `interrupted`, so that work stops between launches.

        A second Ctrl-C raises KeyboardInterrupt as usual. A run inside another is a stage of it.
        """
        if self._is_running:
            self._progress.next_stage(total)
            yield
            return
        is_new = self.checkpoint is not None and not self.checkpoint.has_begun
        if self.checkpoint and is_new:
            self.checkpoint.verify()
        if is_only_checking():
            raise _Checked
        if self.checkpoint and is_new:
            self.checkpoint.begin(self._warnings)
        self._progress = Progress(self._wants_progress, total, unit)
        try:
            self._is_running = True
            with stopping(self._request_stop):
                yield
        finally:
            self._is_running = False
            self._progress.close()
            if self.cluster is not None:
                self.cluster.release()

    def _request_stop(self) -> None:
        """A stage that is being saved must first reach a pause, where its state is whole."""
        self._is_asked_to_stop = True
        self.interrupted |= self._keep_stage is None

    def advance(self, work: int) -> None:
        self._progress.advance(work)

    def expect(self, total: int) -> None:
        """Revise how much work there will be in this stage."""
        self._progress.expect(total)

    @contextmanager
    def stage(
        self, label: Any, state: Callable[[], tuple[int, Tree]], pilots: int = 0
    ) -> Iterator[Tree]:
        """Yields what a checkpoint holds for work with this label, or None.

        `state` gives the work done and what it takes to go on, in arrays that will not change. It
        is called at a `pause`, and at the end. `pilots` counts the evaluations of any search.
        """
        if (checkpoint := self.checkpoint) is None:
            yield None
            return
        seed = None if self.seed == self._given_seed else self.seed
        key, work, saved = checkpoint.open_stage([*self._labels, label, seed], pilots)
        self._progress.skip(work)
        self._keep_stage = lambda: checkpoint.keep_stage(key, pilots, *state())
        try:
            yield saved
            if not self.interrupted:
                self._keep_stage()
        finally:
            self._keep_stage = None
            self.interrupted |= self._is_asked_to_stop

    @contextmanager
    def labelled(self, *labels: Any) -> Iterator[None]:
        """These say what the stages in here compute. Work is never carried to other labels."""
        self._labels.append(labels)
        try:
            yield
        finally:
            self._labels.pop()

    def agreed(self, label: Any, value: Tree) -> Tree:
        """A free choice that saved work depends on: the one that it made, if there is any."""
        return value if self.checkpoint is None else self.checkpoint.agreed(label, value)

    def check_offset(self, name: str, offset: Any) -> None:
        if self.checkpoint is not None:
            self.checkpoint.check_offset(name, offset)

    def records(self, rows: int, lanes: int, earlier: np.ndarray | None = None) -> DrawBuffer:
        """With a checkpoint they go to disk, where any earlier ones are already."""
        if self.checkpoint is None or not lanes:
            return DrawBuffer(rows, lanes, self.dtype, earlier)
        count = 0 if earlier is None else len(earlier)
        return self.checkpoint.records(rows, lanes, self.dtype, count)

    @contextmanager
    def showing(self, view: Callable[[Any], Any]) -> Iterator[None]:
        """`view` gives the result so far, as a `ConvergenceTrace`, a `Result` or None.

        It gets what the view inside it gave, or None.
        """
        self._views.append(view)
        try:
            yield
        finally:
            self._views.pop()

    def _so_far(self) -> Any:
        found = None
        with np.errstate(all="ignore"):
            for view in reversed(self._views):
                found = view(found)
        return found.estimate(**self.record()) if isinstance(found, ConvergenceTrace) else found

    def pause(self) -> bool:
        """Between launches: saves and shows the work if that is due. Whether to stop."""
        if self.interrupted:
            return True
        is_stopping = self._is_asked_to_stop
        if self.checkpoint and (is_stopping or self.checkpoint.is_due):
            self.save_now()
        self._progress.show(self._so_far)
        self.interrupted |= is_stopping
        return self.interrupted

    def save_now(self) -> None:
        """The work in memory is worth more than the file, so the run goes on if that fails."""
        checkpoint, keep_stage = self.checkpoint, self._keep_stage
        if checkpoint is None or keep_stage is None or self.interrupted:
            return

        def update() -> Any:
            keep_stage()
            return self._so_far()

        could_not, self._cannot_save = self._cannot_save, False
        try:
            checkpoint.save(update)
        except CheckpointError as error:
            self._cannot_save = True
            if not could_not:
                message = f"{error} The run goes on, and will try again."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
