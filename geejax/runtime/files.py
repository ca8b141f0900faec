"""Files that other processes may want at the same time."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds


def _lock(descriptor: int) -> None:
    """Raises `BlockingIOError` if another has the lock. A file system may have no locks at all."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError) as error:
        raise BlockingIOError from error
    except OSError:
        return


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold a lock beside the file, or raise `BlockingIOError`. It ends with its process."""
    lock = path.with_name(f".{path.name}.lock")
    with lock.open("a") as file:
        _lock(file.fileno())
        try:
            is_current = os.path.samestat(os.fstat(file.fileno()), lock.stat())
        except FileNotFoundError:
            is_current = False
        if not is_current:  # its last holder has just removed it
            raise BlockingIOError
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes no open file
                lock.unlink()


def write_whole(path: Path, text: str) -> None:
    """Replace a file in one step. Windows refuses that while a scanner reads it, so it waits."""
    draft = path.with_name(f".{path.name}.part")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    os.replace(draft, path)
