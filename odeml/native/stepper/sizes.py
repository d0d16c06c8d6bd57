"""The sizes of the states, which their allowed errors follow. For Numba; `w` is a `Workspace`."""

from typing import Any

from odeml.native.primitives import jit, reals
from odeml.native.stepper.workspace import LEAST_ALGEBRAIC_SHARE, LEAST_SHARE, LEAST_SIZE


@jit
def take_sizes(w: Any) -> None:
    """Let the allowed errors follow y, after it has been set."""
    largest = reals(w.largest)
    most = 0.0
    for i in range(w.n):
        size = abs(reals(w.y)[i * w.width])
        if size > largest[i]:
            largest[i] = size
        most = max(most, largest[i])
    for i in range(w.n):
        is_algebraic = reals(w.mass)[i] == 0
        share = LEAST_ALGEBRAIC_SHARE if is_algebraic else LEAST_SHARE
        least = share * most if most > 1e-300 else LEAST_SIZE
        reals(w.floor)[i] = least if is_algebraic or largest[i] == 0 else 0.0
