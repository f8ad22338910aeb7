"""Reading the result in a checkpoint."""

import dataclasses
import os
from typing import Any, NamedTuple

from ..history import History
from . import archive
from .files import is_locked, resolved
from .identity import WITHIN

UNFINISHED = "this run has not finished, so these are its figures so far"


class Status(NamedTuple):
    call: str
    is_finished: bool
    is_running: bool
    # The names of the arguments that decide its result, less those left at their defaults.
    arguments: frozenset[str]


def status(path: str | os.PathLike) -> Status:
    is_running = is_locked(resolved(path))
    with archive.reading(resolved(path)) as found:
        manifest = found.manifest
        arguments = frozenset(place.partition(WITHIN)[0] for place in manifest["identity"])
        return Status(manifest["call"], manifest["finished"], is_running, arguments)


def load(path: str | os.PathLike) -> Any:
    with archive.reading(resolved(path)) as found:
        result, manifest = found.result(), found.manifest
        if result is None:
            record = {"seed": manifest["seed"], "backend": "", "route": ""}
            result = History.nothing().estimate(warnings=(), interrupted=True, **record)
        if manifest["finished"]:
            return result
    return dataclasses.replace(result, interrupted=True, warnings=(UNFINISHED, *result.warnings))
