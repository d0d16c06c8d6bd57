"""What holds for the processes that odeml starts: Ctrl-C is for their parent to act on, and they end when it does."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_POLL_SECONDS = 0.2


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off in this thread. A process that is started meanwhile never gets it, not even while it starts."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _wait_for_end(parent_id: int) -> None:
    if sys.platform == "win32":
        import _winapi

        with suppress(OSError):  # it has ended already
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent_id)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        # An orphan gets another parent. Linux could send a signal, but would when the parent's starting thread ends.
        while os.getppid() == parent_id:
            time.sleep(_POLL_SECONDS)


def end_with_parent(parent_id: int) -> None:
    """Make this process ignore Ctrl-C, and end when its parent does, even if that is killed."""

    def watch() -> None:
        _wait_for_end(parent_id)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, name="end with parent", daemon=True).start()
