"""A checkpoint is a zip of .npy arrays, as `np.load` reads it, with a JSON manifest."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...version import __version__
from . import draws
from .codec import UnknownType, decode, encode, instantiate
from .files import CheckpointError, write_whole
from .migrations import migrated
from .schema import FORMAT_VERSION

_MANIFEST = "manifest.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, OSError)


def write(path: Path, header: dict[str, Any], parts: dict[str, Any]) -> None:
    """`header` is plain JSON, and each of the `parts` is anything that can be encoded."""
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": "gpusim", "format_version": FORMAT_VERSION, "gpusim": __version__}
    manifest |= header | {name: encode(part, name, arrays) for name, part in parts.items()}

    def write_to(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)

    write_whole(path, write_to)


class Archive:
    def __init__(self, path: Path, contents: zipfile.ZipFile) -> None:
        self._path, self._contents = path, contents
        self.manifest = json.loads(contents.read(_MANIFEST))
        if (version := self.manifest["format_version"]) > FORMAT_VERSION:
            raise CheckpointError(
                f"{path} has format version {version}, and this gpusim reads up to "
                f"{FORMAT_VERSION}; upgrade gpusim"
            )

    def result(self) -> Any:
        return instantiate(self._part("result"), partial(draws.opened, self._path))

    def state(self) -> Any:
        """Return the saved work. Draws stay as references, so that it can be written again."""
        return instantiate(self._part("state"), lambda reference: reference)

    def _part(self, name: str) -> Any:
        decoded = decode(self.manifest[name], self._array)
        return migrated(name, decoded, self.manifest["format_version"])

    def _array(self, name: str) -> np.ndarray:
        with self._contents.open(f"{name}.npy") as entry:
            array = np.lib.format.read_array(entry, allow_pickle=False)
            # Reaching the end is what checks the CRC.
            entry.read()
        return array


@contextmanager
def reading(path: Path) -> Iterator[Archive]:
    """It goes on reading the file that it opened, even if a run replaces that meanwhile."""
    if path.is_dir():
        raise CheckpointError(f"{path} is a folder; a checkpoint is a file, such as run.npz")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as contents:
                yield Archive(path, contents)
        except CheckpointError:
            raise
        except UnknownType as error:
            raise CheckpointError(f"{path} holds {error}; upgrade gpusim") from error
        except _DAMAGE as error:
            raise CheckpointError(
                f"{path} is truncated, damaged or not a gpusim checkpoint ({error}). It has been "
                "left as it is: restore a copy, or move it away to start again."
            ) from error
