"""The Python and data files that a job names are each read once."""

import hashlib
import importlib
import os
import re
import sys
import types
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from .data import ArrayFile, Dialect
from .data.files import check_size
from .data.table import DataTable
from .spelling import check_keys, suggestion

DIALECT_KEYS = tuple(each.name for each in fields(Dialect))
_REFERENCE = re.compile(r"(.+\.py)\s*::?\s*(\w+)", re.IGNORECASE)
_ARRAY_SUFFIXES = (".npy", ".npz")
_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", *_ARRAY_SUFFIXES)
_MOST_PYTHON_BYTES = 10**7


def names_python(value: Any) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value.strip()))


def names_data(value: Any) -> bool:
    if isinstance(value, dict):
        return isinstance(value.get("file"), str)
    return isinstance(value, str) and value.strip().lower().endswith(_DATA_SUFFIXES)


class Sources:
    """Paths are relative to `folder`, which holds the job file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # The SHA-256 of each file that has been read, by its path from the folder.
        self.digests: dict[str, str] = {}
        self._modules: dict[Path, types.ModuleType] = {}
        self._data: dict[tuple, DataTable | ArrayFile] = {}
        self._search_path: list[str] = []
        self._earlier_modules = set(sys.modules)

    @classmethod
    @contextmanager
    def beside(cls, job: Path) -> Iterator["Sources"]:
        """In here the job's Python files can import their neighbours, as scripts can."""
        sources, earlier_path = cls(job.parent), list(sys.path)
        # Cached bytecode can miss an edit that is made within a second of the one before.
        earlier_choice, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            yield sources
        finally:
            for module in sources.neighbours():
                del sys.modules[module.__name__]
            sys.path[:], sys.dont_write_bytecode = earlier_path, earlier_choice

    def neighbours(self) -> list[types.ModuleType]:
        """Return the modules that the job's Python files have imported from their own folders."""
        new = [pair for pair in list(sys.modules.items()) if pair[0] not in self._earlier_modules]
        return [module for name, module in new if self._is_neighbour(name, module)]

    def _is_neighbour(self, name: str, module: Any) -> bool:
        if not (file := getattr(module, "__dict__", {}).get("__file__")):
            return False
        stems = (os.path.join(folder, name.partition(".")[0]) for folder in self._search_path)
        is_beside = any(file == stem + ".py" or file.startswith(stem + os.sep) for stem in stems)
        return is_beside and module.__name__ == name and not name.startswith("gpusim.")

    def python(self, reference: str) -> Any:
        """Return what "file.py:name" stands for."""
        parts = _REFERENCE.fullmatch(reference.strip())
        assert parts is not None
        path, name = self._path(parts[1]), parts[2]
        defined = vars(self._module(path))
        if name not in defined:
            own = [key for key, value in defined.items() if _is_defined_here(key, value)]
            raise ValueError(f"{path} has no {name!r}; {suggestion(name, own)}")
        return defined[name]

    def data(
        self, where: str, setting: Any, expected: Collection[str], own_keys: Collection[str] = ()
    ) -> DataTable | ArrayFile:
        """`setting` is a file's name, or a table with its `file`, its dialect and `own_keys`."""
        table: Any = {"file": setting} if isinstance(setting, str) else setting
        if not isinstance(table, Mapping) or not isinstance(table.get("file"), str):
            raise TypeError(
                f'{where} must name a file, as in {{file = "data.csv"}}, not {setting!r}'
            )
        path = self._path(table["file"])
        is_text = path.suffix.lower() not in _ARRAY_SUFFIXES
        check_keys(where, table, ["file", *own_keys, *(DIALECT_KEYS if is_text else ())])
        dialect = Dialect(**{key: table[key] for key in DIALECT_KEYS if key in table})
        key = path, dialect, frozenset(expected if is_text else ())
        if key not in self._data:
            self._data[key] = DataTable(path, dialect, expected) if is_text else ArrayFile(path)
            self._note(path)
        return self._data[key]

    def _path(self, name: str) -> Path:
        # A job that was written on Windows must run on a cluster too.
        return self._folder / Path(name.strip().replace("\\", "/")).expanduser()

    def _note(self, path: Path) -> None:
        whole, folder = path.absolute(), self._folder.absolute()
        name = (whole.relative_to(folder) if whole.is_relative_to(folder) else whole).as_posix()
        if name not in self.digests:
            with path.open("rb") as file:
                self.digests[name] = hashlib.file_digest(file, "sha256").hexdigest()

    def _module(self, path: Path) -> types.ModuleType:
        if path not in self._modules:
            check_size(path, _MOST_PYTHON_BYTES, "move its numbers to data files")
            self._search_path.append(str(path.parent.resolve()))
            sys.path.insert(0, self._search_path[-1])
            importlib.invalidate_caches()
            self._note(path)
            self._modules[path] = _executed(path)
            for neighbour in self.neighbours():
                self._note(Path(str(neighbour.__file__)))
        return self._modules[path]


def _executed(path: Path) -> types.ModuleType:
    """Run a file under a name that nothing can import, so its functions go to workers whole."""
    module = types.ModuleType("job_" + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path.resolve())
    # A dataclass looks for its module while it is being defined.
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except SystemExit:
        raise ValueError(
            f'{path} exits when it is run; put that under if __name__ == "__main__":'
        ) from None
    finally:
        del sys.modules[module.__name__]
    return module


def _is_defined_here(name: str, value: Any) -> bool:
    return not name.startswith("_") and not isinstance(value, types.ModuleType)
