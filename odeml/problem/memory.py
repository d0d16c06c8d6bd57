"""Refusing a problem that cannot fit in memory, before anything large is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from odeml.errors import OptionError
from odeml.problem.task import Task

MOST_UNKNOWNS = 30_000_000
# Measured: a Pyomo variable with its share of the tables and of the solver's vectors.
BYTES_PER_UNKNOWN = 600
# Of more unknowns than this, most belong to single experiments, and take room only there.
MOST_SHARED = 40
ASSUMED_MEMORY = 16e9


@cache
def memory() -> float:
    """Return the bytes that this process may use: the least of the machine's, its container's and its own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=ASSUMED_MEMORY)


def require_bytes(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > memory():
        raise OptionError(f"{what} needs about {n_bytes / 1e9:.3g} GB, but there are {memory() / 1e9:.3g} GB; {remedy}")


def require_room(task: Task, n_points: float, reach: int) -> None:
    """Check the memory for a grid on which each equation couples points up to `reach` apart."""
    n_states = len(task.model.states)
    n_unknowns = n_points * n_states
    what = f"a grid of {n_points:.3g} points with {n_unknowns:.3g} unknowns"
    remedy = "raise 'dt', or fit a shorter stretch of the data or fewer states"
    columns = (reach + 1) * n_states + 5 * min(len(task.unknowns), MOST_SHARED + task.slots.shape[1])
    require_bytes(n_unknowns * (BYTES_PER_UNKNOWN + 8 * columns), what, remedy)
    if n_unknowns > MOST_UNKNOWNS:
        raise OptionError(f"{what} is past the limit of {MOST_UNKNOWNS:,}; {remedy}")
