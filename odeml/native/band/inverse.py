"""The entries of a band's inverse Z that lie within the band, by Takahashi's recurrence, for Numba.

With D a strip's diagonal block of L, B what stands below it, and M = B / D, the inverse has -Z M below that block and
1 / (D D') + M' Z M in it. Only a window of strips is kept, each with its columns on both sides of the diagonal.
"""

from typing import Any

from odeml.native.band.cholesky import COLUMN, origin, subtract_products
from odeml.native.band.record import STRIP
from odeml.native.lanes import add_multiple, fill
from odeml.native.primitives import integers, jit, reals


@jit
def window_origin(w: Any, strip: int, depth: int) -> int:
    return w.window + COLUMN * STRIP * (strip % (depth + 1) * (2 * depth + 1) + depth - strip)


@jit
def invert_triangle(w: Any, strip: int, rows: int) -> None:
    """Write the rows of -1 / D."""
    triangle = reals(origin(w, strip) + COLUMN * STRIP * strip)
    for r in range(STRIP):
        row, pivot = rows + COLUMN * r, reals(w.pivots)[STRIP * strip + r]
        fill(row, 0.0, STRIP)
        for c in range(r):
            add_multiple(row, -pivot * triangle[STRIP * c + r], rows + COLUMN * c, STRIP)
        reals(row)[r] = -pivot


@jit
def subtract_block(block: int, rows: int, factors: int, n: int) -> None:
    subtract_products(block, rows, factors, n)
    subtract_products(block + 4 * COLUMN, rows, factors + 32, n)


@jit
def couple(w: Any, strip: int, last: int, inverse: int, coupling: int) -> None:
    """Write the rows of M, down to the strip `last`."""
    fill(coupling, 0.0, STRIP * STRIP * (last - strip))
    for later in range(strip + 1, last + 1):
        first = max(STRIP * strip, integers(w.firsts)[later])
        block = coupling + COLUMN * STRIP * (later - strip - 1)
        entries = origin(w, later) + COLUMN * first
        subtract_block(block, inverse + COLUMN * (first - STRIP * strip), entries, STRIP * (strip + 1) - first)


@jit
def invert(w: Any) -> None:
    depth, inverse, coupling = (w.reach + STRIP - 1) // STRIP, w.scratch, w.scratch + COLUMN * STRIP
    chosen = w.n_chosen - 1
    for strip in range(w.n_strips - 1, -1, -1):
        top, own, last = STRIP * strip, window_origin(w, strip, depth), min(strip + depth, w.n_strips - 1)
        coupled = last
        while coupled > strip and integers(w.firsts)[coupled] >= top + STRIP:
            coupled -= 1
        invert_triangle(w, strip, inverse)
        couple(w, strip, coupled, inverse, coupling)
        for later in range(strip + 1, last + 1):
            block = window_origin(w, later, depth) + COLUMN * top
            fill(block, 0.0, STRIP * STRIP)
            subtract_block(block, block + COLUMN * STRIP, coupling, STRIP * (coupled - strip))
            for r in range(STRIP):
                for c in range(STRIP):
                    reals(own + COLUMN * (STRIP * later + r))[c] = reals(block + COLUMN * c)[r]
        block = own + COLUMN * top
        fill(block, 0.0, STRIP * STRIP)
        subtract_block(block, block + COLUMN * STRIP, coupling, STRIP * (coupled - strip))
        for c in range(STRIP):
            for r in range(c, STRIP):
                add_multiple(block + COLUMN * c, reals(inverse)[STRIP * r + c], inverse + COLUMN * r, STRIP)
        entries = reals(block)
        for c in range(STRIP):
            reals(w.variances)[top + c] = entries[STRIP * c + c]
            # Rounding that is not symmetric would grow from strip to strip.
            for r in range(c):
                entries[STRIP * c + r] = entries[STRIP * r + c] = (entries[STRIP * c + r] + entries[STRIP * r + c]) / 2
        while chosen >= 0 and integers(w.chosen)[chosen] >= top:
            row = integers(w.chosen)[chosen]
            for k in range(min(w.reach + 1, STRIP * (last + 1) - row)):
                reals(w.columns)[chosen * (w.reach + 1) + k] = reals(own + COLUMN * (row + k))[row - top]
            chosen -= 1
