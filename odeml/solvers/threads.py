"""When a solver may use a second core."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from odeml.runtime.parallel import n_cores

# Below this bandwidth, waking a second BLAS thread costs more than it saves.
NARROWEST_THREADED_BAND = 300


@cache
def _thread_pools() -> tuple[ThreadpoolController, int]:
    """Return the thread pools, with the number of threads that the environment allows."""
    pools = ThreadpoolController()
    return pools, max((pool["num_threads"] for pool in pools.select(user_api="blas").info()), default=1)


def _idle_cores() -> int:
    """Count the idle cores, with this process's own.

    A thread that waits for a core holds the others up, to a third of their speed.
    """
    others = os.getloadavg()[0] - 1 if hasattr(os, "getloadavg") else 0
    return max(1, round(n_cores() - others))


def n_threads(jobs: int | None) -> int:
    """Count the threads that the user and the environment allow."""
    return jobs or min(_thread_pools()[1], n_cores())


def blas_threads(bandwidth: int, jobs: int | None = None) -> AbstractContextManager[Any]:
    return _thread_pools()[0].limit(
        limits=1 if bandwidth < NARROWEST_THREADED_BAND else jobs or min(n_threads(None), _idle_cores()),
        user_api="blas",
    )


def one_blas_thread() -> AbstractContextManager[Any]:
    return _thread_pools()[0].limit(limits=1, user_api="blas")
