"""Compiled code is kept in memory and on disk, by the structure of its graph."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

import platformdirs

from ..coded_warnings import CodedWarning, warn_about_system
from ..compiler.ir.routine import Routine
from ..version import __version__
from . import profiling

Loaded = TypeVar("Loaded")

_PACKAGE = Path(__file__).resolve().parent.parent
_MOST_LOADED = 256
_DIGEST_BYTES = 32

# How many kernels this process has compiled, by back end.
compilations: Counter[str] = Counter()


def directory() -> Path:
    return Path(os.environ.get("GPUSIM_CACHE") or platformdirs.user_cache_path("gpusim"))


@functools.cache
def _compiler_identity() -> str:
    """The version alone would not tell two installs from one git branch apart."""
    digest = hashlib.sha256(__version__.encode())
    for folder in ("backends", "compiler/ir", "compiler/lowering"):
        for path in sorted((_PACKAGE / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class KernelCache(Generic[Loaded]):
    """This turns routines into loaded code, and skips the stages that any process has done.

    `target` names everything else that the binary depends on: the hardware and its compiler.
    """

    def __init__(
        self,
        backend: str,
        target: str,
        suffix: str,
        render: Callable[[Routine], str],
        compile_: Callable[[str, Routine], bytes],
        load: Callable[[bytes], Loaded],
    ) -> None:
        self._backend, self._target, self._suffix = backend, target, suffix
        self._render, self._compile, self._load = render, compile_, load
        self._loaded: OrderedDict[str, Loaded] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, routine: Routine) -> Loaded:
        dump(routine, self._suffix, self._render)
        with self._lock:
            if routine.fingerprint not in self._loaded:
                with profiling.compiling():
                    self._loaded[routine.fingerprint] = self._load(self._binary(routine))
                if len(self._loaded) > _MOST_LOADED:
                    self._loaded.popitem(last=False)
            self._loaded.move_to_end(routine.fingerprint)
            return self._loaded[routine.fingerprint]

    def _binary(self, routine: Routine) -> bytes:
        key = "\n".join((_compiler_identity(), self._target, routine.fingerprint))
        path = directory() / f"{hashlib.sha256(key.encode()).hexdigest()}.{self._backend}"
        binary = _read_entry(path)
        if binary is None:
            binary = self._compile(self._render(routine), routine)
            compilations[self._backend] += 1
            _write_entry(path, binary)
        return binary


def _checksum(path: Path, binary: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + binary).digest()


def _read_entry(path: Path) -> bytes | None:
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    binary = entry[_DIGEST_BYTES:]
    return binary if entry[:_DIGEST_BYTES] == _checksum(path, binary) else None


def _write_entry(path: Path, binary: bytes) -> None:
    """Write the entry whole and then rename it, so that other processes never see a part."""
    temporary = None
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, binary) + binary)
        os.replace(temporary, path)
    except OSError as error:
        if temporary is not None:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
        text = (
            f"compiled kernels cannot be kept in {path.parent} ({error.strerror}), so each process "
            "will compile its own; set GPUSIM_CACHE to a folder that can be written"
        )
        warn_about_system(CodedWarning("cache_not_writable", text), UserWarning)


def dump(
    routine: Routine, suffix: str = "", render: Callable[[Routine], str] | None = None
) -> None:
    """Write the graph, and the source made from it, to the folder that GPUSIM_DUMP names."""
    if folder := os.environ.get("GPUSIM_DUMP"):
        stem = Path(folder) / f"{routine.name}-{routine.fingerprint[:12]}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        stem.with_suffix(".graph").write_text(routine.listing, encoding="utf-8")
        if render is not None:
            stem.with_suffix(suffix).write_text(render(routine), encoding="utf-8")
