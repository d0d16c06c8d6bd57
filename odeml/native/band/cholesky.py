"""Cholesky's factorisation of a band, and its solves, for Numba.

A strip of rows is finished at a time, from the left, in tiles of 8 by 4 that stay in registers. It starts at its own
first entry, so the steps in the band's outline, as between the elements of a mesh, cost nothing. A strip needs the one
before it only for its last tiles, so two threads can take strips in turn, and the result is the same to the last bit.
"""

import math
from typing import Any

from odeml.native.band.prefetch import prefetch
from odeml.native.band.record import CLAIMED, CROWDED, FAILED, FINISHED, MOST_WAITS, STRIP
from odeml.native.lanes import fill, load, spread, store, total
from odeml.native.primitives import count_at, count_up, integers, jit, reals

COLUMN = 8 * STRIP  # bytes
# A thread that has looked so often for the other one's strip takes it that the other has lost its core.
PATIENCE = 2_000_000
# Each diagonal is asked for so many rows before it is read.
AHEAD = 3 * STRIP


@jit
def origin(w: Any, strip: int) -> int:
    """Give the address at which a strip's column 0 would be."""
    return w.lower + COLUMN * (strip * (w.reach + STRIP) + w.reach - STRIP * strip)


@jit
def subtract_products(tile: int, rows: int, factors: int, n: int) -> None:
    """From column c of a tile of 4, subtract the sum over n columns k of rows[:, k] * factors[c, k]."""
    a0, a1, a2, a3 = load(tile), load(tile + 64), load(tile + 128), load(tile + 192)
    b0, b1, b2, b3 = load(tile + 32), load(tile + 96), load(tile + 160), load(tile + 224)
    for k in range(n):
        upper, lower, own = load(rows + COLUMN * k), load(rows + COLUMN * k + 32), reals(factors + COLUMN * k)
        f0, f1, f2, f3 = spread(own[0]), spread(own[1]), spread(own[2]), spread(own[3])
        a0, a1, a2, a3 = a0 - upper * f0, a1 - upper * f1, a2 - upper * f2, a3 - upper * f3
        b0, b1, b2, b3 = b0 - lower * f0, b1 - lower * f1, b2 - lower * f2, b3 - lower * f3
    store(tile, a0), store(tile + 64, a1), store(tile + 128, a2), store(tile + 192, a3)
    store(tile + 32, b0), store(tile + 96, b1), store(tile + 160, b2), store(tile + 224, b3)


@jit
def divide(tile: int, triangle: int, pivots: int) -> None:
    """Divide four rows of a tile by the transpose of a finished triangle."""
    t, p = reals(triangle), reals(pivots)
    a0 = load(tile) * spread(p[0])
    a1 = (load(tile + 64) - a0 * spread(t[1])) * spread(p[1])
    a2 = (load(tile + 128) - a0 * spread(t[2]) - a1 * spread(t[10])) * spread(p[2])
    a3 = (load(tile + 192) - a0 * spread(t[3]) - a1 * spread(t[11]) - a2 * spread(t[19])) * spread(p[3])
    store(tile, a0), store(tile + 64, a1), store(tile + 128, a2), store(tile + 192, a3)


@jit
def factor_diagonal(tile: int, triangle: int, pivots: int) -> bool:
    """Finish a tile that holds its own triangle, and say whether that is positive definite."""
    t, p = reals(triangle), reals(pivots)
    p[0] = p0 = 1 / math.sqrt(t[0])
    t10, t20, t30 = t[1] * p0, t[2] * p0, t[3] * p0
    p[1] = p1 = 1 / math.sqrt(t[9] - t10 * t10)
    t21, t31 = (t[10] - t20 * t10) * p1, (t[11] - t30 * t10) * p1
    p[2] = p2 = 1 / math.sqrt(t[18] - t20 * t20 - t21 * t21)
    t32 = (t[19] - t30 * t20 - t31 * t21) * p2
    p[3] = p3 = 1 / math.sqrt(t[27] - t30 * t30 - t31 * t31 - t32 * t32)
    t[1], t[2], t[3], t[10], t[11], t[19] = t10, t20, t30, t21, t31, t32
    if triangle == tile:
        divide(tile + 32, triangle, pivots)
    return p0 + p1 + p2 + p3 < math.inf


@jit
def load_strip(w: Any, strip: int) -> int:
    """Copy the matrix's entries into a strip, and give the first tile that holds any."""
    top, free, entries = STRIP * strip, reals(w.free), reals(origin(w, strip))
    first, n_rows = top, min(STRIP, w.n - top)
    fill(origin(w, strip) + COLUMN * (top - w.reach), 0.0, STRIP * (w.reach + STRIP))
    is_plain = (
        n_rows == STRIP and top >= w.reach and total(load(w.free + 8 * top) + load(w.free + 8 * top + 32)) == STRIP
    )
    for k in range(w.n_offsets - 1, 0, -1):
        left, diagonal = top - integers(w.offsets)[k], reals(w.diagonals + 8 * k * w.n)
        prefetch(w.diagonals + 8 * (k * w.n + left + AHEAD))
        if is_plain and left >= first:
            for r in range(STRIP):
                entries[STRIP * (left + r) + r] = diagonal[left + r] * free[left + r]
            continue
        for r in range(max(-left, 0), n_rows):
            entries[STRIP * (left + r) + r] = value = diagonal[left + r] * free[left + r] * free[top + r]
            first = min(first, left + r if value != 0 else top)
    for r in range(STRIP):
        is_free = r < n_rows and free[top + r] != 0
        entries[STRIP * (top + r) + r] = reals(w.diagonals)[top + r] + reals(w.shift)[top + r] if is_free else 1.0
    return first - first % 4


@jit
def wait_for(w: Any, strip: int) -> int:
    """Wait until a strip is finished, and give the number of those that are."""
    looks, finished = 0, 0
    while finished <= strip:
        looks, finished = looks + 1, count_at(w.counters + 8 * FINISHED)
    if looks > PATIENCE:
        count_up(w.counters + 8 * CROWDED, 1)
    return finished


@jit
def factor_strip(w: Any, strip: int) -> None:
    top, own, finished = STRIP * strip, origin(w, strip), 0
    integers(w.firsts)[strip] = first = load_strip(w, strip)
    for column in range(first, top + STRIP, 4):
        above = column // STRIP
        # The next strip's room is fetched while this one is worked on.
        for k in range(4):
            prefetch(origin(w, strip + 1) + COLUMN * (column + STRIP + k))
        if finished <= above < strip:
            finished = wait_for(w, above)
        factors, tile = origin(w, above) + 8 * (column % STRIP), own + COLUMN * column
        begin = max(first, integers(w.firsts)[above])
        subtract_products(tile, own + COLUMN * begin, factors + COLUMN * begin, column - begin)
        if above < strip:
            divide(tile, factors + COLUMN * column, w.pivots + 8 * column)
            divide(tile + 32, factors + COLUMN * column, w.pivots + 8 * column)
        elif not factor_diagonal(tile, factors + COLUMN * column, w.pivots + 8 * column):
            count_up(w.counters + 8 * FAILED, 1)
    if finished < strip:
        wait_for(w, strip - 1)
    count_up(w.counters + 8 * FINISHED, 1)


@jit
def factor(w: Any, is_helper: bool) -> None:
    while not count_at(w.counters + 8 * FAILED):
        if is_helper and count_at(w.counters + 8 * CROWDED) > MOST_WAITS:
            return
        strip = count_up(w.counters + 8 * CLAIMED, 1)
        if strip >= w.n_strips:
            return
        factor_strip(w, strip)


@jit
def forward(w: Any) -> None:
    """Solve L y = b for every right side in one pass over L."""
    for strip in range(w.n_strips):
        top, own = STRIP * strip, origin(w, strip)
        for side in range(w.n_right):
            right = w.right + COLUMN * w.n_strips * side
            y, zero = reals(right), spread(0.0)
            a0, b0, a1, b1 = load(right + 8 * top), load(right + 8 * top + 32), zero, zero
            for k in range(integers(w.firsts)[strip], top, 2):
                at, f0, f1 = own + COLUMN * k, spread(y[k]), spread(y[k + 1])
                a0, b0 = a0 - f0 * load(at), b0 - f0 * load(at + 32)
                a1, b1 = a1 - f1 * load(at + 64), b1 - f1 * load(at + 96)
            store(right + 8 * top, a0 + a1), store(right + 8 * top + 32, b0 + b1)
            triangle, y, pivots = reals(own + COLUMN * top), reals(right + 8 * top), reals(w.pivots + 8 * top)
            for r in range(STRIP):
                value = y[r]
                for c in range(r):
                    value -= triangle[STRIP * c + r] * y[c]
                y[r] = value * pivots[r]


@jit
def backward(w: Any) -> None:
    """Solve L' x = y for every right side in one pass over L."""
    for strip in range(w.n_strips - 1, -1, -1):
        top, own = STRIP * strip, origin(w, strip)
        for side in range(w.n_right):
            right = w.right + COLUMN * w.n_strips * side
            triangle, x, pivots = reals(own + COLUMN * top), reals(right + 8 * top), reals(w.pivots + 8 * top)
            for c in range(STRIP - 1, -1, -1):
                value = x[c]
                for r in range(STRIP - 1, c, -1):
                    value -= triangle[STRIP * c + r] * x[r]
                x[c] = value * pivots[c]
            upper, lower = load(right + 8 * top), load(right + 8 * top + 32)
            for k in range(top - 1, integers(w.firsts)[strip] - 1, -1):
                reals(right)[k] -= total(upper * load(own + COLUMN * k) + lower * load(own + COLUMN * k + 32))
