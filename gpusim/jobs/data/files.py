"""A file's bytes become text here, or arrays if it is NumPy's, which is never unpickled."""

import codecs
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...engine import checks
from ...engine.results.formatting import listing
from ..spelling import folded, places_of, suggestion

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array whose name does not end in .npy",
}
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)),
    *("cp874", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
]
_SAMPLE_BYTES = 2**16


def check_size(path: Path, most_bytes: int, cure: str) -> None:
    if not path.exists():
        beside = sorted(each.name for each in path.parent.glob("*") if each.is_file())
        hint = suggestion(path.name, beside, {Path(name).stem: name for name in beside})
        raise ValueError(f"there is no file {path}" + (f"; {hint}" if hint.endswith("?") else ""))
    if not path.is_file():
        raise ValueError(f"{path} is not an ordinary file")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(
            f"{path} holds {size / 1e6:,.1f} MB, and the limit is {most_bytes / 1e6:,.0f} MB; "
            + cure
        )


def marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark gives, or that the zeros of UTF-16 do."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = (raw[start:_SAMPLE_BYTES:2] for start in (0, 1))
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return encoding
    return None


def decoded(path: Path, raw: bytes, encoding: str, cure: str) -> str:
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f'encoding {encoding!r} is unknown; give one such as "cp1252"') from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: byte {raw[error.start]:#x} is not {encoding}; {cure}"
        ) from None
    # Old Windows programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def table_text(path: Path, encoding: str | None, names: Collection[str]) -> str:
    """`names` are those that the header should hold."""
    raw = path.read_bytes()
    for start, what in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise ValueError(f"{path} is {what}, not text; save the table as CSV")
    encoding = marked_encoding(raw) or encoding or _unmarked_encoding(raw, names)
    text = decoded(path, raw, encoding, "give the file's encoding, or save it as UTF-8")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: it holds zero bytes, so is damaged or is not text")
    return text


def _unmarked_encoding(raw: bytes, names: Collection[str]) -> str:
    """Digits and delimiters are alike in all code pages, so a wrong one cannot change a number.

    It can only hide a name, and so the names that are wanted are the best evidence.
    """
    if _is_valid(raw, "utf-8"):
        return "utf-8"
    from charset_normalizer import from_bytes

    sample = raw[:_SAMPLE_BYTES]
    likeliest = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]

    def names_found(encoding: str) -> int:
        text = folded(sample.decode(encoding, "replace"))
        return sum(folded(name) in text for name in names)

    # A few accents are too little for statistics, which then pick some far rarer page than this.
    western = ["cp1252"] if "cp1252" in likeliest else []
    candidates = dict.fromkeys([*western, *likeliest, *_CODE_PAGES])
    pages = sorted(candidates, key=names_found, reverse=True)
    return next(page for page in pages if _is_valid(raw, page))


def _is_valid(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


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
