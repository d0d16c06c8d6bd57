"""A lock between processes. The operating system holds it, and so frees it when its holder is killed."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_POLL_SECONDS = 0.05


def _try_to_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def file_lock(path: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """Hold the lock on a file, to spare others the same work. Where the file system has no locks, go on without."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            stack.callback(os.close, descriptor)
            if not _try_to_lock(descriptor):
                on_waiting()
                # Windows has no wait for a lock that Ctrl-C can end.
                while not _try_to_lock(descriptor):
                    time.sleep(_POLL_SECONDS)
        yield
