"""Rauch, Tung and Striebel's smoother."""

import math
from typing import Any

import numpy as np

from odeml.native.lanes import load, spread, store
from odeml.native.primitives import jit, reals

# A direction with less than this share of a component's variance is taken as known.
RIDGE = 1e-13


@jit
def factor(matrix: int, lower: int, pivots: int, n: int, row: int) -> None:
    """Write the rows of Cholesky's factor without its diagonal, whose inverse goes to the `pivots`."""
    for i in range(n):
        own = reals(lower + row * i)
        entries = reals(matrix + row * i)
        square = entries[i] * (1 + RIDGE)
        for j in range(i):
            entry = entries[j]
            for earlier in range(j):
                entry -= own[earlier] * reals(lower + row * j)[earlier]
            own[j] = entry * reals(pivots)[j]
            square -= own[j] ** 2
        reals(pivots)[i] = 1 / math.sqrt(square) if square > RIDGE / 2 * entries[i] else 0.0


@jit
def solve(lower: int, pivots: int, target: int, source: int, n: int, row: int) -> None:
    """Solve with the factor and with its transpose, for all columns of the source at once."""
    for k in range(0, row, 32):
        for i in range(n):
            rest = load(source + row * i + k)
            for j in range(i):
                rest = rest - spread(reals(lower + row * i)[j]) * load(target + row * j + k)
            store(target + row * i + k, rest * spread(reals(pivots)[i]))
        for i in range(n - 1, -1, -1):
            rest = load(target + row * i + k)
            for j in range(i + 1, n):
                rest = rest - spread(reals(lower + row * j)[i]) * load(target + row * j + k)
            store(target + row * i + k, rest * spread(reals(pivots)[i]))


@jit
def weighted_rows(weights: int, stride: int, lanes: int, n: int, row: int) -> Any:
    """Add up one set of lanes of n rows, with weights that lie `stride` numbers apart."""
    sums = spread(0.0)
    for j in range(n):
        sums = sums + spread(reals(weights)[stride * j]) * load(lanes + row * j)
    return sums


@jit
def smooth(w: Any) -> None:
    """Go back from the last entry of `smoothed`.

    The cross covariance and the gain are held transposed, so that every product runs along whole lanes.
    """
    n = w.n
    row = 8 * w.padded
    size = row * n
    lower = w.scratch
    cross = lower + size
    gain = cross + size
    both = gain + size
    pushed = both + size
    pivots = pushed + size
    change = pivots + row
    adjacent = np.int64(1)  # for a literal, Numba would compile `weighted_rows` again
    for number in range(w.n_steps - 1, -1, -1):
        before = w.steps + (2 * row + 3 * size) * number
        earlier = before + 2 * row
        predicted = earlier + 2 * size
        result = w.smoothed + (row + size) * number
        later = result + row + size
        for i in range(n):
            for j in range(n):
                reals(cross + row * j)[i] = reals(earlier + size + row * i)[j]
        factor(predicted, lower, pivots, n, row)
        solve(lower, pivots, gain, cross, n, row)
        for k in range(0, row, 32):
            store(change + k, load(later + k) - load(before + row + k))
        for k in range(0, size, 32):
            store(both + k, load(predicted + k) + load(later + row + k))
        for k in range(0, row, 32):
            store(result + k, load(before + k) + weighted_rows(change, adjacent, gain + k, n, row))
            for i in range(n):
                product = weighted_rows(both + row * i, adjacent, gain + k, n, row)
                store(pushed + row * i + k, product - load(cross + row * i + k))
        # In this form an error in the gain changes the covariance only to second order.
        for i in range(n):
            for k in range(0, 8 * (i + 1), 32):
                added = weighted_rows(pushed + 8 * i, w.padded, gain + k, n, row)
                taken = weighted_rows(gain + 8 * i, w.padded, cross + k, n, row)
                store(result + row * (1 + i) + k, load(earlier + row * i + k) + added - taken)
        for i in range(n):
            for j in range(i):
                reals(result + row * (1 + j))[i] = reals(result + row * (1 + i))[j]
