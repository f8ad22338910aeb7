"""Files are written so that a crash, a full disk or a second run does them no harm."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

# Long enough to outlast a reader that is only asking whether the lock is held.
_LOCK_SECONDS = 0.3
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class CheckpointError(ValueError, OSError):
    """A checkpoint cannot be read, written or resumed. What it held before is unharmed.

    Attributes:
        result: The call's result, if it had one and could not store it; otherwise None.
    """

    result: Any = None


def resolved(path: str | os.PathLike) -> Path:
    """Its lock and its draws lie beside the file itself, and not beside a link to it."""
    return Path(path).expanduser().resolve()


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain any failure to write this file."""
    try:
        yield
    except CheckpointError:
        raise
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in _NO_ROOM:
            cause = f"the disk is full ({cause}); make room and run it again"
        raise CheckpointError(
            f"cannot write {path}: {cause}. What was saved before is unharmed."
        ) from error


def write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Readers see the old file or the new one. The caller holds a lock that covers it."""
    part = beside(path, ".part")
    try:
        with writing(path):
            with open(part, "wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(part, path)
    finally:
        with contextlib.suppress(OSError):
            part.unlink()
    # So that the new name outlasts a power cut. Some systems cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, however it ends."""
    import filelock

    lock = filelock.FileLock(beside(path, ".lock"), timeout=_LOCK_SECONDS)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"{path} is in use by another run; wait for that to end, or use another path"
            ) from None
        except NotImplementedError as error:
            raise CheckpointError(f"cannot lock {path}: {error}; use another disk") from error
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    import filelock

    if not beside(path, ".lock").exists():
        return False
    try:
        with filelock.FileLock(beside(path, ".lock"), timeout=0):
            return False
    except (OSError, NotImplementedError) as error:
        return isinstance(error, filelock.Timeout)
