"""A phase is a long part of a call, whose state a checkpoint saves and gives back."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ..backends.protocol import DeviceOutOfMemory
from ..coded_warnings import CodedWarning, warn, warn_about_system
from ..compiler import Tree
from .fallback import falling_back
from .layout import DrawBuffer
from .monitor import Monitor, holding_termination
from .storage.checkpoint import BUDGETS, GOALS, AlreadyFinished, Checkpoint
from .storage.codec import encode
from .storage.files import CheckpointError, locked, resolved
from .storage.identity import unusual_arguments

State = TypeVar("State")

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


class Phases:
    """Methods reach their checkpoint through this class, which works alike if there is none."""

    def __init__(self, checkpoint: Checkpoint | None, monitor: Monitor) -> None:
        self.checkpoint = checkpoint
        self._monitor = monitor
        self._labels: list[Any] = []
        self._keep_phase: Callable[[], None] | None = None
        self._cannot_save = False

    def begin(self, warned: Sequence[CodedWarning]) -> None:
        """Check that the checkpoint belongs to this call, just before the work starts."""
        checkpoint = self.checkpoint if self.checkpoint and not self.checkpoint.has_begun else None
        if checkpoint:
            checkpoint.verify()
        if is_only_checking():
            raise _Checked
        if checkpoint:
            checkpoint.begin(warned)

    @contextmanager
    def phase(
        self, labels: list[Any], state: Callable[[], tuple[int, State]], pilots: int
    ) -> Iterator[State | None]:
        """Yield the state that the checkpoint holds for work with these labels, or None.

        `state` returns the work done and all that is needed to go on, as a class that the stored
        format lists. It is called at a pause, and at the end. `pilots` counts the evaluations of
        any search that led to this phase.
        """
        if (checkpoint := self.checkpoint) is None:
            yield None
            return

        def at_pause(is_stopping: bool) -> None:
            if is_stopping or checkpoint.is_due:
                self.save_now()

        key, work, saved = checkpoint.open_phase([*self._labels, *labels], pilots)
        self._keep_phase = lambda: checkpoint.keep_phase(key, pilots, *state())
        try:
            with self._monitor.saving(work, at_pause):
                yield saved
                if not self._monitor.interrupted:
                    self._keep_phase()
        finally:
            self._keep_phase = None

    @contextmanager
    def labelled(self, *labels: Any) -> Iterator[None]:
        """Say what the phases in this block compute. Work is never carried to other labels."""
        self._labels.append(labels)
        try:
            yield
        finally:
            self._labels.pop()

    def agreed(self, label: Any, value: Tree) -> Tree:
        """Return the value that saved work chose for this, or else this value, which is saved."""
        return value if self.checkpoint is None else self.checkpoint.agreed(label, value)

    def saved_state(self, kind: type[State]) -> State | None:
        """Return the saved state of this class, for choices that must suit it, or None."""
        return None if self.checkpoint is None else self.checkpoint.saved_state(kind)

    def slot(self, *label: Any) -> "StepSlot":
        """Return a place for work that is saved between its steps, and not at any pause."""
        return StepSlot(self, [*self._labels, *label])

    def saved_calls(self, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of digests the checkpoint has the model's values for, and those."""
        if self.checkpoint is None:
            return np.zeros(len(digests), bool), np.empty((0, digests.shape[1]))
        return self.checkpoint.journal.look_up(digests)

    def keep_calls(self, digests: np.ndarray, values: np.ndarray) -> None:
        if (checkpoint := self.checkpoint) is not None and checkpoint.has_begun:
            with self._going_on_after_failure():
                checkpoint.journal.add(digests, values)

    def forget_calls(self, digests: np.ndarray) -> None:
        if (checkpoint := self.checkpoint) is not None and checkpoint.has_begun:
            checkpoint.journal.forget(digests)
            self.save_steps()

    def save_steps(self) -> None:
        """Write the checkpoint with the work that it has been given, whatever is under way."""
        if (checkpoint := self.checkpoint) is not None:
            with self._going_on_after_failure():
                checkpoint.save(lambda: None)

    def check_storable(self, value: Any, description: str) -> None:
        """Raise TypeError before any work if a checkpoint could not hold this value."""
        if self.checkpoint is not None:
            encode(value, description, {})

    def draw_buffer(
        self, rows: int, lanes: int, dtype: np.dtype, earlier: np.ndarray | None
    ) -> DrawBuffer:
        """Return a place for draws. With a checkpoint it is on disk, with any earlier draws."""
        if self.checkpoint is None or not lanes:
            return DrawBuffer(rows, lanes, dtype, earlier)
        count = 0 if earlier is None else len(earlier)
        return self.checkpoint.draw_buffer(rows, lanes, dtype, count)

    def save_now(self) -> None:
        """Write the checkpoint. If that fails the run goes on, since its work is worth more."""
        checkpoint, keep_phase = self.checkpoint, self._keep_phase
        if checkpoint is None or keep_phase is None or self._monitor.interrupted:
            return

        def update() -> Any:
            keep_phase()
            return self._monitor.result_so_far()

        with self._going_on_after_failure():
            checkpoint.save(update)

    @contextmanager
    def _going_on_after_failure(self) -> Iterator[None]:
        could_not, self._cannot_save = self._cannot_save, False
        try:
            yield
        except CheckpointError as error:
            self._cannot_save = True
            if not could_not:
                text = f"{error} The run goes on, and will try again."
                warn_about_system(CodedWarning("checkpoint_not_saved", text), RuntimeWarning)


class StepSlot:
    """`saved` is what an earlier run kept here, or None."""

    def __init__(self, phases: Phases, label: list[Any]) -> None:
        self._phases, self._key, self.saved = phases, "", None
        if phases.checkpoint is not None:
            self._key, _, self.saved = phases.checkpoint.open_phase(label, 0)

    def keep(self, work: int, state: Callable[[], Any]) -> None:
        """Keep this state, which took so much work, in place of the last."""
        if (checkpoint := self._phases.checkpoint) is not None:
            checkpoint.keep_phase(self._key, 0, work, state())
            if checkpoint.is_due:
                self._phases.save_steps()


Options = ParamSpec("Options")
Returned = TypeVar("Returned")

# The context compares the first two itself, and the rest may change.
_APART = (
    "seed",
    "dtype",
    "backend",
    "progress",
    "checkpoint",
    "client",
    "max_steps",
    *BUDGETS,
    *GOALS,
)


class UnlessTargeted(int):
    """This is a default budget that gives way to a larger one if the call has a target."""


def resumable(name: str) -> Callable[[Callable[Options, Returned]], Callable[Options, Returned]]:
    """The call gets an open `Checkpoint` in place of the path, to give to its `RunContext`."""

    def decorate(call: Callable[Options, Returned]) -> Callable[Options, Returned]:
        signature = inspect.signature(call)

        @functools.wraps(call)
        def resuming(*args: Options.args, **options: Options.kwargs) -> Returned:
            if options.get("checkpoint") is None:
                return call(*args, **options)
            path, bound = _checked_path(options["checkpoint"]), signature.bind(*args, **options)
            arguments = {k: v for k, v in unusual_arguments(bound).items() if k not in _APART}
            bound.apply_defaults()
            effort = {k: v for k, v in bound.arguments.items() if k in BUDGETS + GOALS}
            if any(effort.get(name) is not None for name in GOALS):
                effort = {
                    k: None if isinstance(v, UnlessTargeted) else v for k, v in effort.items()
                }
            lock = contextlib.nullcontext() if is_only_checking() else locked(path)
            with holding_termination(), lock:
                checkpoint = Checkpoint(path, name, arguments, effort)
                with contextlib.closing(checkpoint):
                    options["checkpoint"] = checkpoint
                    return _saved(checkpoint, functools.partial(call, *args, **options))

        return falling_back(resuming)

    return decorate


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint must be the path of a file, such as 'run.npz', not {path!r}")
    return resolved(path)


def _saved(checkpoint: Checkpoint, call: Callable[[], Any]) -> Any:
    try:
        result = call()
    except AlreadyFinished as finished:
        for message in checkpoint.result.warnings:
            if message not in finished.args:
                warn(message)
        return checkpoint.result
    except (KeyboardInterrupt, Warning, DeviceOutOfMemory):
        # Finished stages are worth keeping, also if a filter has made a warning an error.
        if checkpoint.has_begun:
            checkpoint.save(lambda: None)
        raise
    if checkpoint.is_unchanged:
        return dataclasses.replace(checkpoint.result, _extend=result._extend)
    try:
        checkpoint.save(lambda: result, is_finished=not result.interrupted)
    except CheckpointError as error:
        error.result = result
        raise
    return result
