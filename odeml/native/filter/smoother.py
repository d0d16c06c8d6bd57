"""Rauch, Tung and Striebel's smoother."""

import math
from typing import Any

from odeml.native.lanes import add_multiple, copy, dot, fill
from odeml.native.primitives import jit, reals

# A direction with less than this share of a component's variance is taken as known.
RIDGE = 1e-13


@jit
def factor(matrix: int, lower: int, pivots: int, n: int, row: int) -> None:
    """Write the rows of Cholesky's factor without its diagonal, whose inverse goes to the `pivots`."""
    for i in range(n):
        own, entries = lower + row * i, reals(matrix + row * i)
        fill(own, 0.0, n)
        for j in range(i):
            reals(own)[j] = (entries[j] - dot(own, lower + row * j, j)) * reals(pivots)[j]
        square = entries[i] * (1 + RIDGE) - dot(own, own, i)
        reals(pivots)[i] = 1 / math.sqrt(square) if square > RIDGE / 2 * entries[i] else 0.0


@jit
def solve(lower: int, pivots: int, x: int, n: int, row: int) -> None:
    for i in range(n):
        reals(x)[i] = (reals(x)[i] - dot(lower + row * i, x, i)) * reals(pivots)[i]
    for i in range(n - 1, -1, -1):
        reals(x)[i] *= reals(pivots)[i]
        add_multiple(x, -reals(x)[i], lower + row * i, i)


@jit
def smooth(w: Any) -> None:
    """Go back from the last entry of `smoothed`."""
    n, row = w.n, 8 * w.padded
    lower, gains, pushed = w.scratch, w.scratch + row * n, w.scratch + 2 * row * n
    pivots, change = w.scratch + 3 * row * n, w.scratch + row * (3 * n + 1)
    for k in range(w.n_steps - 1, -1, -1):
        before, result = w.steps + row * (2 + 3 * n) * k, w.smoothed + row * (1 + n) * k
        earlier, cross, predicted, later = (
            before + 2 * row,
            before + row * (2 + n),
            before + row * (2 + 2 * n),
            result + row * (1 + n),
        )
        factor(predicted, lower, pivots, n, row)
        copy(change, later, n)
        add_multiple(change, -1.0, before + row, n)
        for i in range(n):
            gain = gains + row * i
            copy(gain, cross + row * i, n)
            solve(lower, pivots, gain, n, row)
            reals(result)[i] = reals(before)[i] + dot(gain, change, n)
            # In this form an error in the gain changes the covariance only to second order.
            for j in range(n):
                both = dot(gain, predicted + row * j, n) + dot(gain, later + row * (1 + j), n)
                reals(pushed)[j] = both - reals(cross + row * i)[j]
            for j in range(i + 1):
                entry = reals(earlier + row * i)[j] + dot(pushed, gains + row * j, n) - dot(gain, cross + row * j, n)
                reals(result + row * (1 + i))[j] = reals(result + row * (1 + j))[i] = entry
