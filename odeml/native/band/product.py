"""A symmetric band, given by its diagonals, times a vector, for Numba."""

from typing import Any

from odeml.native.lanes import load, store
from odeml.native.primitives import integers, jit, reals
from odeml.native.records import LANES

# All diagonals take so many columns in turn, so that the vectors stay in the nearest cache.
COLUMNS = 512


@jit
def add_entrywise(target: int, a: int, b: int, n: int) -> None:
    """Add the products of exactly n pairs."""
    n_in_lanes = max(n, 0) // LANES * LANES
    for k in range(0, 8 * n_in_lanes, 8 * LANES):
        store(target + k, load(target + k) + load(a + k) * load(b + k))
    for k in range(n_in_lanes, n):
        reals(target)[k] += reals(a)[k] * reals(b)[k]


@jit
def multiply(w: Any) -> None:
    for first in range(0, w.n, COLUMNS):
        for k in range(w.n_offsets):
            offset = integers(w.offsets)[k]
            n = min(COLUMNS, w.n - offset - first)
            entries = w.diagonals + 8 * (k * w.n + first)
            add_entrywise(w.product + 8 * (first + offset), entries, w.right + 8 * first, n)
            if offset:
                add_entrywise(w.product + 8 * first, entries, w.right + 8 * (first + offset), n)
