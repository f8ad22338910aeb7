"""NumPy's own files, which are never unpickled."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...engine import checks
from ...engine.text import listing
from ..spelling import places_of, suggestion
from .files import check_size

MOST_BYTES = 4 * 10**9
_CURE = "use fewer rows"


class ArrayFile:
    """An .npz file's arrays and a structured array's fields serve as columns."""

    def __init__(self, path: Path) -> None:
        check_size(path, MOST_BYTES, _CURE)
        self.path, self._array = path, None
        self._columns: dict[str, np.ndarray] = {}
        with self._reading():
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    self._sizes = {
                        each.filename.removesuffix(".npy"): each.file_size
                        for each in archive.infolist()
                    }
            else:
                # Mapped, so that a header that promises more than the file holds is refused.
                self._array = np.lib.format.open_memmap(path, "r")
                self._sizes = dict.fromkeys(self._array.dtype.names or (), 0)
        self.names = list(self._sizes)

    def column(self, name: str) -> np.ndarray:
        if len(places := places_of(name, self.names)) != 1:
            raise ValueError(f"{self.path} has no array {name!r}; {suggestion(name, self.names)}")
        name = self.names[places[0]]
        if name not in self._columns:
            self._columns[name] = self._checked(self._read(name), f"{self.path}[{name!r}]")
        return self._columns[name]

    def whole(self) -> np.ndarray:
        if self._array is not None and not self.names:
            if "" not in self._columns:
                self._columns[""] = self._checked(self._array, str(self.path))
            return self._columns[""]
        if len(self.names) != 1:
            raise ValueError(f"{self.path} holds {listing(self.names)}; choose one with column")
        return self.column(self.names[0])

    def _read(self, name: str) -> np.ndarray:
        if self._array is not None:
            return self._array[name]
        if (size := self._sizes[name]) > MOST_BYTES:
            raise ValueError(
                f"{name!r} in {self.path} unpacks to {size / 1e6:,.0f} MB, and the limit is "
                f"{MOST_BYTES / 1e6:,.0f} MB; {_CURE}"
            )
        checks.fits_in_memory(f"{name!r} in {self.path}", size, _CURE)
        with self._reading(), np.load(self.path, allow_pickle=False) as archive:
            return np.asarray(archive[name])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{self.path} is damaged, or holds Python objects, which are never loaded "
                f"({error}); save arrays of numbers with np.save or np.savez"
            ) from None

    def _checked(self, array: np.ndarray, what: str) -> np.ndarray:
        if array.dtype.kind not in "biuf" or not array.size:
            raise ValueError(f"{what} must hold real numbers, not {array.size} of {array.dtype}")
        if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
            at = np.argwhere(missing)[0].tolist()
            raise ValueError(f"{what} holds NaN at {at}; fill it in, or leave that row out")
        return np.array(array, array.dtype.newbyteorder("="), order="C")
