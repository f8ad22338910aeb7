"""Draws are kept in a .npy file beside the checkpoint, which only grows.

The checkpoint says how many of its entries count, so whatever a crash left after those is harmless.
"""

import io
import math
import os
import shutil
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...backends.protocol import Arrival
from .. import checks
from ..layout import DrawBuffer, empty_entries
from .files import CheckpointError, beside, writing

# NumPy leaves room in a header for the first axis to grow, and pads it to this.
_HEADER_BYTES = 128
_BUFFER_BYTES = 2**26


class OnDisk(NamedTuple):
    """This stands for draws that are in a file of their own."""

    shape: list[int]
    dtype: str
    # Of the last entry, to tell that file from another run's.
    checksum: int


def file_of(checkpoint: Path) -> Path:
    return beside(checkpoint, ".draws.npy")


def reference(entries: np.ndarray) -> OnDisk | np.ndarray:
    """Return what a checkpoint stores in place of the entries of its `DiskDrawBuffer`."""
    if not entries.size:
        return entries
    return OnDisk(list(entries.shape), entries.dtype.str, zlib.crc32(entries[-1].tobytes()))


def opened(checkpoint: Path, wanted: OnDisk) -> np.ndarray:
    path, dtype = file_of(checkpoint), np.dtype(wanted.dtype)
    size = _HEADER_BYTES + math.prod(wanted.shape) * dtype.itemsize
    if not path.exists():
        fault = "is missing"
    elif dtype.kind != "f" or path.stat().st_size < size:
        fault = "is truncated"
    elif reference(entries := _mapped(path, tuple(wanted.shape), dtype)) != wanted:
        fault = "is damaged, or is another run's"
    else:
        return entries
    raise CheckpointError(
        f"{path}, which holds the draws of {checkpoint.name}, {fault}; restore it, or move the "
        "checkpoint away to start again"
    )


def _mapped(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Changes to it never reach the file, and so are allowed only if memory could hold them."""
    may_change = checks.has_room(4 * math.prod(shape) * dtype.itemsize)
    return np.asarray(np.memmap(path, dtype, "c" if may_change else "r", _HEADER_BYTES, shape))


def check_room(checkpoint: Path, what: str, size: int, cure: str) -> None:
    path = file_of(checkpoint)
    folder = next(each for each in path.absolute().parents if each.exists())
    free = shutil.disk_usage(folder).free + (path.stat().st_size if path.exists() else 0)
    if size > free:
        raise CheckpointError(
            f"{what} would need {size / 1e9:,.1f} GB, and the disk of {checkpoint} has "
            f"{free / 1e9:,.1f} GB free; {cure}"
        )


class DiskDrawBuffer(DrawBuffer):
    """This uses plain writes, since a full disk kills a process that writes to a memory map."""

    def __init__(
        self, checkpoint: Path, rows: int, lanes: int, dtype: np.dtype, count: int
    ) -> None:
        super().__init__(rows, lanes, dtype)
        self._path, self.count = file_of(checkpoint), count
        self.most_at_once = max(1, _BUFFER_BYTES // self._entry_bytes)
        self._buffer = empty_entries(0, rows, lanes, dtype)
        with writing(self._path):
            if not count:
                # A new file, since an earlier result may still have the old one mapped.
                self._path.unlink(missing_ok=True)
            self._file = open(self._path, "r+b" if count else "wb", buffering=0)  # noqa: SIM115

    def reserve(self, entries: int) -> None:
        """The disk's room was checked with the call's arguments."""

    def room(self, entries: int) -> np.ndarray:
        if entries > len(self._buffer):
            self._buffer = empty_entries(entries, self.rows, self.lanes, self.dtype)
        return self._buffer[:entries]

    def keep(self, entries: int, arrival: Arrival | None = None) -> None:
        self.settle()
        new, offset = self._buffer[:entries], _HEADER_BYTES + self.count * self._entry_bytes

        def write() -> None:
            if arrival is not None:
                arrival()
            self._write(offset, np.ascontiguousarray(new).reshape(-1).view(np.uint8).data)

        if arrival is None:
            write()
        else:
            self._arrival = write
        self.count += entries

    def _write(self, offset: int, data: memoryview) -> None:
        with writing(self._path):
            self._file.seek(offset)
            while data:
                data = data[self._file.write(data) :]

    def whole(self) -> np.ndarray:
        self.settle()
        if not self.count:
            return self._buffer[:0]
        return _mapped(self._path, (self.count, self.rows, self.lanes), self.dtype)

    def to_stored(self) -> OnDisk | np.ndarray:
        return reference(self.whole())

    def sync(self) -> None:
        """Flush the entries, before a checkpoint that counts them is written."""
        self.settle()
        header, shape = io.BytesIO(), (self.count, self.rows, self.lanes)
        described = {"descr": self.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, described)
        assert header.tell() == _HEADER_BYTES
        self._write(0, header.getbuffer())
        with writing(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
