"""Pools of local worker processes. One caller has a pool at a time; between callers it is kept, with its imports."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from odeml.runtime.children import end_with_parent, interrupts_held
from odeml.runtime.imports import import_pyomo

# Without this, Python puts the current folder first on the path of a process that `-m` or `-c` starts.
_SAFE_PATH = {"PYTHONSAFEPATH": "1"}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky would take the imports and a large fit for a leak, and restart the worker with a warning.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_IDLE_SECONDS = 20

_starting = threading.Lock()
_kept: dict[int, Any] = {}  # by their number of workers
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_kept.clear)


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _start_trackers() -> None:
    """Start the processes that free a pool's semaphores. Left to loky, they would import from the current folder."""
    from multiprocessing import resource_tracker as standard_tracker

    from loky.backend import resource_tracker as loky_tracker

    # Cleaning up after workers or a parent that were killed is their job, and needs no warning.
    with _starting, _environment(_SAFE_PATH | {"PYTHONWARNINGS": "ignore"}):
        if os.name == "posix":
            standard_tracker.ensure_running()
        loky_tracker.ensure_running()


def _prepare_worker(parent_id: int) -> None:
    import_pyomo()  # while this is the only thread
    end_with_parent(parent_id)


def _wake(pool: Any) -> None:
    """Start any workers that are missing. Raises RuntimeError if the pool is broken or was killed."""
    with interrupts_held():
        pool.submit(int)


def _kept_or_new(jobs: int) -> Any:
    # Unlike the standard library's pools, loky's needs no `if __name__ == "__main__"` in the user's script.
    from loky import ProcessPoolExecutor

    _start_trackers()
    pool = _kept.pop(jobs, None)
    if pool is not None:
        try:
            _wake(pool)
            return pool
        except RuntimeError:
            kill(pool)
    variables = _ONE_THREAD | _SAFE_PATH | _NO_LEAK_CHECK
    pool = ProcessPoolExecutor(
        jobs, timeout=_IDLE_SECONDS, env=variables, initializer=_prepare_worker, initargs=(os.getpid(),)
    )
    _wake(pool)
    _kill_kept_pools_at_exit()
    return pool


def kill(pool: Any) -> None:
    """End the workers now. No call may have been cancelled, since loky fails each one that is unfinished."""
    pool.shutdown(kill_workers=True)


@cache
def _kill_kept_pools_at_exit() -> None:
    """Keep the exit from waiting for calls whose results nobody wants any more."""

    def kill_all() -> None:
        while _kept:
            kill(_kept.popitem()[1])

    # loky waits in a hook of this kind, which runs before those of `atexit`. The last to be registered runs first.
    threading._register_atexit(kill_all)  # type: ignore[attr-defined]


@contextmanager
def local_pool(jobs: int) -> Iterator[Any]:
    """Lend a pool of so many workers. An exception kills them."""
    pool = _kept_or_new(jobs)
    try:
        yield pool
    except BaseException:
        kill(pool)
        raise
    if _kept.setdefault(jobs, pool) is not pool:
        kill(pool)
