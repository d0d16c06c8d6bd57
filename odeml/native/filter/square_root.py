"""A square-root filter's way from stop to stop. It carries a triangular root, which cannot lose its sign."""

import math
from typing import Any

from odeml.native.filter.flows import advance_to, crossing, observe_at
from odeml.native.filter.moments import place_members, take_moments
from odeml.native.filter.record import LOST_IN_UPDATE, STIFF, THROUGH
from odeml.native.lanes import add_multiple, copy, dot, fill
from odeml.native.primitives import integers, jit, reals
from odeml.native.records import LANES


@jit
def stack_column(w: Any, column: int, height: int, linear: int, rest: int) -> int:
    """Begin a column of the stack with these vectors, and give the address of its zeros after them."""
    at = w.stack + 8 * height * column
    fill(at, 0.0, height)
    copy(at, linear, w.n)
    if rest:
        copy(at + 8 * w.padded, rest, w.n)
    return at + 16 * w.padded


@jit
def triangulate(w: Any, n_columns: int, height: int) -> None:
    """Write the rows of R in stack = QR, by the modified method of Gram and Schmidt, which gets R to full accuracy."""
    for j in range(n_columns):
        own, entries = w.stack + 8 * height * j, reals(w.triangle + 8 * n_columns * j)
        entries[j] = norm = math.sqrt(dot(own, own, height))
        inverse = 1 / norm if norm else 0.0
        for i in range(j + 1, n_columns):
            entries[i] = dot(own, w.stack + 8 * height * i, height) * inverse
            add_multiple(w.stack + 8 * height * i, -entries[i] * inverse, own, height)


@jit
def take_root(w: Any, first: int) -> None:
    for i in range(w.n):
        for r in range(w.n):
            reals(w.root)[w.padded * i + r] = (
                reals(w.triangle)[(first + w.n) * (first + r) + first + i] if r <= i else 0.0
            )


@jit
def write_products(w: Any, target: int, a: int, b: int) -> None:
    """Multiply each of n vectors with each of n others, which may be the same."""
    n = w.n
    padded = w.padded
    for i in range(n):
        for j in range(i + 1 if a == b else n):
            product = dot(a + 8 * padded * i, b + 8 * padded * j, n)
            reals(target)[padded * i + j] = product
            if a == b:
                reals(target)[padded * j + i] = product


@jit
def predict(w: Any, k: int) -> bool:
    n, row, flow, times, height = w.n, 8 * w.padded, crossing(w.flow), reals(w.times), 3 * w.padded
    if not w.is_moved:
        place_members(w, flow)
        if not advance_to(w, k):
            place_members(w, flow)
            return False
    w.is_moved = 0
    for i in range(n):
        take_moments(w, flow, i, n, i)
        below = stack_column(w, i, height, w.linear + row * i, w.rest + row * i)
        reals(below)[i] = reals(w.diffusion)[i] * math.sqrt(times[k] - times[k - 1])
    step = w.steps + row * (2 + 3 * n) * w.n_steps
    copy(step, w.mean, n)
    for i in range(n):
        reals(w.mean)[i] = reals(step + row)[i] = reals(w.value)[i]
    write_products(w, step + 2 * row, w.root, w.root)
    write_products(w, step + row * (2 + n), w.root, w.linear)
    triangulate(w, n, height)
    take_root(w, 0)
    write_products(w, step + row * (2 + 2 * n), w.root, w.root)
    w.n_steps += 1
    return True


@jit
def update(w: Any, k: int) -> None:
    n, row, m, observer = w.n, 8 * w.padded, 0, crossing(w.observer)
    values, noise = reals(w.values + 8 * w.n_observables * k), reals(w.noise + 8 * w.n_observables * k)
    height, gaps = 2 * w.padded + (w.n_observables + LANES - 1) // LANES * LANES, reals(w.value)
    for j in range(w.n_observables):
        if values[j] != values[j]:
            continue
        if w.read_off:
            place = integers(w.read_off)[j]
            gaps[m], below = reals(w.mean)[place], stack_column(w, m, height, w.root + row * place, 0)
        else:
            if not m:
                place_members(w, observer)
                observe_at(w, k)
            take_moments(w, observer, j, w.n_observables, m)
            below = stack_column(w, m, height, w.linear + row * m, w.rest + row * m)
        gaps[m], reals(below)[m] = values[j] - gaps[m], noise[j]
        m += 1
    if not m:
        return
    for i in range(n):
        stack_column(w, m + i, height, w.root + row * i, 0)
    triangulate(w, m + n, height)
    for j in range(m):
        entries = reals(w.triangle + 8 * (m + n) * j)
        surprise = gaps[j] / entries[j]
        w.misfit += surprise**2 + 2 * math.log(entries[j])
        for i in range(j + 1, m):
            gaps[i] -= surprise * entries[i]
        for i in range(n):
            reals(w.mean)[i] += surprise * entries[m + i]
    for i in range(n):
        reals(w.mean)[i] = min(max(reals(w.mean)[i], reals(w.lower)[i]), reals(w.upper)[i])
    take_root(w, m)


@jit
def filter_square_root(w: Any) -> int:
    while w.position < w.stop:
        if w.position and not predict(w, w.position):
            return STIFF
        update(w, w.position)
        if not w.misfit < math.inf:
            return LOST_IN_UPDATE
        w.position += 1
    return THROUGH
