"""The number of threads that BLAS uses. It is one setting for the whole process, whichever thread asks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from odeml.runtime.switches import SharedSwitch

_lock = threading.Lock()
# The limits that are in force, by the thread that asked for them, from the outermost to the innermost.
_limits: dict[int, list[int]] = {}


@cache
def _libraries() -> tuple[Any, int]:
    """Find NumPy's and SciPy's BLAS, and the number of threads that they had before any limit."""
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")
    libraries = ThreadpoolController().select(user_api="blas")
    return libraries, max((library["num_threads"] for library in libraries.info()), default=1)


def allowed_threads() -> int:
    """Give the number of threads that the environment allows."""
    with _lock:
        return _libraries()[1]


def _hand_over() -> None:
    """Let other threads set the limit. threadpoolctl 3.8 ignores them until this one has left a `with` block."""
    with _libraries()[0].limit(limits=None):
        pass


def _apply_limits() -> None:
    if _limits:
        _libraries()[0].limit(limits=min(nested[-1] for nested in _limits.values()))
        _hand_over()


@contextmanager
def _restoring() -> Iterator[None]:
    original = _libraries()[0].limit(limits=None)
    try:
        yield
    finally:
        original.restore_original_limits()
        _hand_over()


_restored_at_last = SharedSwitch(_restoring)


@contextmanager
def blas_limit(n_threads: int) -> Iterator[None]:
    """Limit BLAS. Within a thread the innermost limit holds, and among threads the least."""
    thread = threading.get_ident()
    with _restored_at_last():
        try:
            with _lock:
                _limits.setdefault(thread, []).append(n_threads)
                _apply_limits()
            yield
        finally:
            with _lock:
                _limits[thread].pop()
                if not _limits[thread]:
                    del _limits[thread]
                _apply_limits()
