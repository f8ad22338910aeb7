"""Reading a results folder, finished or not. None of the job's Python is run."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from ..engine import storage
from ..engine.storage import CheckpointError, load
from ..samplers.run import Run
from .record import Entry, Record

CSV_NAME = "results.csv"
# Warnings about speed or notation, which cast no doubt on a figure.
_HARMLESS = ("far slower than a kernel", "below the range of float64")


class Case(NamedTuple):
    """One point of a job's sweep.

    Attributes:
        number: Its number in the folder, which never changes.
        parameters: Its value of each swept key.
        status: "done", "unconverged", "failed", "running", "interrupted" or "pending".
        result: What the call returned, or has so far; None if there is nothing yet.
        warnings: Reasons to doubt the result.
        error: Why it failed, or None.
    """

    number: int
    parameters: dict[str, Any]
    status: str
    result: Any = None
    warnings: tuple[str, ...] = ()
    error: str | None = None


def load_folder(path: str | os.PathLike[str]) -> list[Case]:
    """The cases of the job that last ran there, in the order of its sweep."""
    return [stored_case(*each) for each in checkpoints_at(Path(path))]


def checkpoint_of(folder: Path, number: int) -> Path:
    return folder / "cases" / f"{number}.npz"


def sample_paths_of(checkpoint: Path) -> Path:
    return checkpoint.with_suffix(".paths.npz")


def checkpoints_at(path: Path) -> list[tuple[Path, Entry]]:
    """Those of a results folder, or else the one that the path names."""
    if path.is_dir():
        return [(checkpoint_of(path, entry.number), entry) for entry in Record.read(path).cases]
    if not path.exists():
        raise CheckpointError(f"there is no folder or checkpoint {path}")
    # Alone, a damaged file is an error, and not one failed case among others.
    storage.status(path)
    return [(path, Entry(1, {}, 0))]


def stored_case(checkpoint: Path, entry: Entry) -> Case:
    if not checkpoint.exists():
        status = "failed" if entry.error else "pending"
        return Case(entry.number, entry.parameters, status, error=entry.error)
    try:
        state, result = storage.status(checkpoint), load(checkpoint)
    except CheckpointError as error:
        return Case(entry.number, entry.parameters, "failed", error=str(error))
    # Samples from before a model failed would pass for an answer.
    case = case_with(entry, None if entry.error and result.interrupted else result)
    if entry.error is None and state.is_running and (result.interrupted or entry.outdated):
        return case._replace(status="running")
    if entry.error is None and entry.outdated and not result.interrupted:
        return case._replace(status="pending")
    return case


def case_with(entry: Entry, result: Any) -> Case:
    warnings = (*(result.warnings if result is not None else ()), *entry.warnings)
    if entry.error:
        status = "failed"
    elif result.interrupted:
        status = "interrupted"
    elif isinstance(result, Run):
        status = "done" if result.converged and not entry.warnings else "unconverged"
    else:
        is_sound = all(any(words in each for words in _HARMLESS) for each in warnings)
        status = "done" if is_sound else "unconverged"
    return Case(entry.number, entry.parameters, status, result, warnings, entry.error)
