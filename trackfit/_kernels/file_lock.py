"""A lock between processes, which the system releases if its holder dies."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_POLL_SECONDS = 0.02


def _try_lock(file: IO[bytes]) -> bool:
    """Lock an open file until it is closed. Returns False if another process has locked it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def file_lock(path: Path, timeout: float) -> Iterator[None]:
    """Hold a lock on the file `path`, which is made for the purpose and removed afterwards.

    The lock serves only to avoid doing work twice. So the block runs without it after `timeout`
    seconds, or if the file system has no locks.
    """
    deadline = time.monotonic() + timeout
    with ExitStack() as stack:
        stack.callback(_remove, path)
        with suppress(OSError):
            file = stack.enter_context(path.open("ab"))
            while not _try_lock(file) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        yield
