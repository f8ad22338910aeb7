"""Giving a public call its `checkpoint` option.

Reading the result in a checkpoint.
"""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from .arguments import unusual_arguments
from .context import warn
from .monitor import holding_termination, is_only_checking
from .storage.checkpoint import BUDGETS, GOALS, AlreadyFinished, Checkpoint
from .storage.files import CheckpointError, locked, resolved

Options = ParamSpec("Options")
Found = TypeVar("Found")

# The job compares the first two itself, and the rest may change.
_APART = ("seed", "dtype", "backend", "progress", "checkpoint", "client", *BUDGETS, *GOALS)


def resumable(name: str) -> Callable[[Callable[Options, Found]], Callable[Options, Found]]:
    """The call gets an open `Checkpoint` in place of the path, to give to its `RunContext`."""

    def decorate(call: Callable[Options, Found]) -> Callable[Options, Found]:
        signature = inspect.signature(call)

        @functools.wraps(call)
        def resuming(*args: Options.args, **options: Options.kwargs) -> Found:
            if options.get("checkpoint") is None:
                return call(*args, **options)
            path, bound = _checked_path(options["checkpoint"]), signature.bind(*args, **options)
            arguments = {k: v for k, v in unusual_arguments(bound).items() if k not in _APART}
            bound.apply_defaults()
            effort = {k: v for k, v in bound.arguments.items() if k in BUDGETS + GOALS}
            lock = contextlib.nullcontext() if is_only_checking() else locked(path)
            with holding_termination(), lock:
                checkpoint = Checkpoint(path, name, arguments, effort)
                with contextlib.closing(checkpoint):
                    options["checkpoint"] = checkpoint
                    return _saved(checkpoint, functools.partial(call, *args, **options))

        return resuming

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
    except (KeyboardInterrupt, Warning):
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
