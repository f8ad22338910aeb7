"""A results folder keeps a job's cases and its `record.json`. Reading it runs none of the job."""

import json
import math
import os
import platform
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..chains.run import Run
from ..coded_warnings import CodedWarning, MonteCarloWarning
from ..engine.storage.checkpoint import checkpoint_status, load_checkpoint
from ..engine.storage.files import CheckpointError, write_whole
from ..engine.storage.migrations import with_code
from ..paths import simulate
from ..reversible_jump.result import JumpRun
from ..version import __version__
from .document import for_json, identity, setting_at, with_parameters

NAME = "record.json"
_FORMAT, _VERSION = "gpusim results", 2
_PACKAGES = ("numpy", "scipy", "numba", "llvmlite")


@dataclass
class CaseEntry:
    number: int
    parameters: dict[str, Any]
    # The place in `runs` of the last one that had this case.
    run: int
    error: str | None = None
    # Those that the result itself does not hold.
    warnings: list[CodedWarning] = field(default_factory=list)
    # Whether its checkpoint dates from before the job last changed, as by a larger budget.
    outdated: bool = False

    def to_stored(self) -> dict[str, Any]:
        return {
            "number": self.number,
            "parameters": self.parameters,
            "run": self.run,
            "error": self.error,
            "warnings": [{"code": each.code, "text": str(each)} for each in self.warnings],
            "outdated": self.outdated,
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        # Version 1 stored a warning as bare text.
        warned = [
            with_code(each) if isinstance(each, str) else CodedWarning(each["code"], each["text"])
            for each in stored["warnings"]
        ]
        return cls(
            stored["number"],
            stored["parameters"],
            stored["run"],
            stored["error"],
            warned,
            stored["outdated"],
        )


@dataclass
class FolderRecord:
    kind: str
    seed: int
    runs: list[dict[str, Any]] = field(default_factory=list)
    cases: list[CaseEntry] = field(default_factory=list)
    # Cases that the sweep no longer has, and may have again.
    earlier_cases: list[CaseEntry] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / NAME
        if not path.exists():
            raise CheckpointError(f"{folder} is not the results folder of a job: it has no {NAME}")
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT:
                raise ValueError("it is of another format")
            if (version := stored["version"]) <= _VERSION:
                return cls._of(stored)
        except (ValueError, LookupError, TypeError) as error:
            raise CheckpointError(
                f"{path} is damaged ({type(error).__name__}: {error}); restore it, or use another "
                "folder. Each checkpoint in cases/ still opens on its own"
            ) from None
        raise CheckpointError(
            f"{path} has format version {version}, and gpusim {__version__} reads up to "
            f"{_VERSION}; upgrade gpusim"
        )

    @classmethod
    def _of(cls, stored: Mapping[str, Any]) -> Self:
        cases, earlier = (
            [CaseEntry.from_stored(each) for each in stored[k]] for k in ("cases", "earlier_cases")
        )
        record = cls(stored["kind"], int(stored["seed"]), stored["runs"], cases, earlier)
        for entry in cases + earlier:
            if not isinstance(entry.number, int):
                raise TypeError("a case's number is not a number")
            record.settings_of(entry)
        return record

    def write(self, folder: Path) -> None:
        stored = for_json(
            {
                "format": _FORMAT,
                "version": _VERSION,
                "kind": self.kind,
                "seed": self.seed,
                "runs": self.runs,
                "cases": [entry.to_stored() for entry in self.cases],
                "earlier_cases": [entry.to_stored() for entry in self.earlier_cases],
            }
        )
        text = json.dumps(stored, indent=1, allow_nan=False) + "\n"
        write_whole(folder / NAME, lambda file: file.write(text.encode()))

    def settings_of(self, entry: CaseEntry) -> dict[str, Any]:
        return with_parameters(self.runs[entry.run]["settings"], entry.parameters)

    def matches(self, cases: Iterable[tuple[Mapping, Mapping]]) -> list[CaseEntry | None]:
        """Return the stored case, if any, that each case's parameters and settings continue.

        They must agree in whatever either swept, so a setting can join or leave the sweep.
        """
        cases = list(cases)
        by_keys: dict[tuple[str, ...], dict[str, CaseEntry]] = defaultdict(dict)
        for entry in self.cases + self.earlier_cases:
            keys = tuple(sorted({*entry.parameters, *cases[0][0]}))
            by_keys[keys].setdefault(_point(self.settings_of(entry), keys), entry)
        matched = []
        for _, settings in cases:
            claims = (stored.pop(_point(settings, keys), None) for keys, stored in by_keys.items())
            matched.append(next(filter(None, claims), None))
        return matched

    def changes(self, entry: CaseEntry, settings: Mapping, digests: Mapping[str, str]) -> list[str]:
        """Return how these settings and files differ from those that the case last ran with."""
        old, new = (dict(_leaves(each)) for each in (self.settings_of(entry), settings))
        changed = [
            f"{key} (was {old.get(key, 'not set')[:40]}, is {new.get(key, 'not set')[:40]})"
            for key in old | new
            if old.get(key) != new.get(key)
        ]
        earlier = self.runs[entry.run]["files"]
        return changed + [name for name, now in digests.items() if earlier.get(name, now) != now]


def _point(settings: Mapping, keys: Iterable[str]) -> str:
    return identity([setting_at(settings, key) for key in keys])


def _leaves(value: Any, key: str = "") -> Iterable[tuple[str, str]]:
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield key, identity(value)
        return
    for name, each in value.items():
        yield from _leaves(each, f"{key}.{name}" if key else name)


def versions() -> dict[str, str]:
    own = {"gpusim": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}


CSV_NAME = "results.csv"
# These warnings are about speed or notation, and cast no doubt on a figure.
_HARMLESS = (
    "compiled_by_numba",
    "no_gradient",
    "on_another_backend",
    "plain_python",
    "approximation",
    "read_log_value",
)


class Case(NamedTuple):
    """A case is one point of a job's sweep.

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
    warnings: tuple[CodedWarning, ...] = ()
    error: str | None = None


def load_folder(path: str | os.PathLike[str]) -> list[Case]:
    """Return the cases of the job that last ran there, in the order of its sweep."""
    return [stored_case(*each) for each in checkpoints_at(Path(path))]


def checkpoint_of(folder: Path, number: int) -> Path:
    return folder / "cases" / f"{number}.npz"


def sample_paths_of(checkpoint: Path) -> Path:
    return checkpoint.with_suffix(".paths.npz")


def checkpoints_at(path: Path) -> list[tuple[Path, CaseEntry]]:
    """Return the checkpoints of a results folder, or else the one that the path names."""
    if path.is_dir():
        cases = FolderRecord.read(path).cases
        return [(checkpoint_of(path, entry.number), entry) for entry in cases]
    if not path.exists():
        raise CheckpointError(f"there is no folder or checkpoint {path}")
    # Alone, a damaged file is an error, and not one failed case among others.
    checkpoint_status(path)
    return [(path, CaseEntry(1, {}, 0))]


def stored_case(checkpoint: Path, entry: CaseEntry) -> Case:
    if not checkpoint.exists():
        status = "failed" if entry.error else "pending"
        return Case(entry.number, entry.parameters, status, error=entry.error)
    try:
        state, result = checkpoint_status(checkpoint), load_checkpoint(checkpoint)
    except CheckpointError as error:
        return Case(entry.number, entry.parameters, "failed", error=str(error))
    # Samples from before a model failed would pass for an answer.
    case = case_with(entry, None if entry.error and result.interrupted else result)
    if entry.error is None and state.is_running and (result.interrupted or entry.outdated):
        return case._replace(status="running")
    if entry.error is None and entry.outdated and not result.interrupted:
        return case._replace(status="pending")
    return case


def case_with(entry: CaseEntry, result: Any) -> Case:
    warnings = (*(result.warnings if result is not None else ()), *entry.warnings)
    if entry.error:
        status = "failed"
    elif result.interrupted:
        status = "interrupted"
    elif isinstance(result, Run | JumpRun):
        status = "done" if result.converged and not entry.warnings else "unconverged"
    else:
        is_sound = all(each.code in _HARMLESS for each in warnings)
        status = "done" if is_sound else "unconverged"
    return Case(entry.number, entry.parameters, status, result, warnings, entry.error)


_PATHS = 256
_MOST_TIMES = 512
_MOST_COMPONENTS = 4
_MOST_NUMBERS = 2**24


def store_sample_paths(path: Path, arguments: Mapping[str, Any]) -> None:
    """`arguments` are those of `path_expectation`."""
    process, times = arguments["process"], np.asarray(arguments["times"], float)
    count = max(1, min(_PATHS, _MOST_NUMBERS // (len(times) * math.prod(process.shape))))
    shared = {k: v for k, v in arguments.items() if k in ("substeps", "seed", "backend", "dtype")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MonteCarloWarning)
        paths = simulate(process, times, count, progress=False, **shared)
    if len(paths) < count:
        raise KeyboardInterrupt
    kept = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    paths = paths[:, kept]
    if process.shape:
        paths = paths.reshape(count, len(kept), -1)[..., :_MOST_COMPONENTS]
    write_whole(path, lambda file: np.savez(file, times=times[kept], paths=paths))


def load_sample_paths(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(path, allow_pickle=False) as stored:
        return stored["paths"], stored["times"]
