"""When a solver may use a second core."""

import os
from contextlib import AbstractContextManager
from typing import Any

from odeml.runtime.blas import allowed_threads, blas_limit
from odeml.runtime.parallel import n_cores

# Below this bandwidth, waking a second BLAS thread costs more than it saves.
NARROWEST_THREADED_BAND = 300


def _idle_cores() -> int:
    """Count the idle cores, with this process's own.

    A thread that waits for a core holds the others up, to a third of their speed.
    """
    others = os.getloadavg()[0] - 1 if hasattr(os, "getloadavg") else 0
    return max(1, round(n_cores() - others))


def n_threads(jobs: int | None) -> int:
    """Count the threads that the user and the environment allow."""
    return jobs or min(allowed_threads(), n_cores())


def blas_threads(bandwidth: int, jobs: int | None = None) -> AbstractContextManager[Any]:
    if bandwidth < NARROWEST_THREADED_BAND:
        return blas_limit(1)
    return blas_limit(jobs or min(n_threads(None), _idle_cores()))


def one_blas_thread() -> AbstractContextManager[Any]:
    return blas_limit(1)
