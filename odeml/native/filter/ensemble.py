"""The ensemble filter's way from stop to stop, with perturbed observations.

It takes its normal numbers member by member: n for each step, and then one for each value that the stop holds.
"""

import math
from typing import Any

from odeml.native.filter.flows import advance_to, crossing, observe_at
from odeml.native.filter.record import LOST_IN_STEP, LOST_IN_UPDATE, STIFF, THROUGH
from odeml.native.lanes import add_multiple, copy, dot, fill, load, spread, store, total
from odeml.native.primitives import jit, reals
from odeml.native.records import LANES


@jit
def replace_lost(w: Any, table: int, n_rows: int) -> bool:
    """Replace each member that is not finite in the table, there and in `members`. Say whether any was left to copy.

    The members are in no order, so taking the others in turn is as fair as drawing them.
    """
    marks = reals(w.marks)
    # Zero times a number is zero unless that is infinite or NaN.
    fill(w.marks, 0.0, w.width)
    for i in range(n_rows):
        add_multiple(w.marks, 0.0, table + 8 * w.width * i, w.width)
    n_lost = 0
    for member in range(w.n_members):
        n_lost += marks[member] != 0
    if n_lost == w.n_members:
        return False
    for member in range(w.n_members if n_lost else 0):
        if marks[member] == 0:
            continue
        w.donor = (w.donor + 1) % w.n_members
        while marks[w.donor] != 0:
            w.donor = (w.donor + 1) % w.n_members
        for i in range(n_rows):
            reals(table)[w.width * i + member] = reals(table)[w.width * i + w.donor]
        for i in range(w.n):
            reals(w.members)[w.width * i + member] = reals(w.members)[w.width * i + w.donor]
    return True


@jit
def place(w: Any, table: int) -> None:
    """Take the members from a table, cut off at the bounds, and take their mean. A NaN stays one."""
    for i in range(w.n):
        row = w.members + 8 * w.width * i
        copy(row, table + 8 * w.width * i, w.width)
        lower = reals(w.lower)[i]
        upper = reals(w.upper)[i]
        for member in range(w.n_members):
            value = reals(row)[member]
            reals(row)[member] = lower if value < lower else upper if value > upper else value
        clear_padding(w, row)
        reals(w.mean)[i] = dot(row, w.weights, w.width)


@jit
def clear_padding(w: Any, row: int) -> None:
    for member in range(w.n_members, w.width):
        reals(row)[member] = 0.0


@jit
def take_deviations(w: Any, target: int, table: int, n_rows: int) -> None:
    """Write each row's deviations from its mean, scaled so that their products are covariances."""
    scale = spread(1 / math.sqrt(w.n_members - 1))
    for i in range(n_rows):
        row = table + 8 * w.width * i
        deviations = target + 8 * w.width * i
        mean = spread(dot(row, w.weights, w.width))
        for k in range(0, 8 * w.width, 32):
            store(deviations + k, (load(row + k) - mean) * scale)
        clear_padding(w, deviations)


@jit
def write_products(w: Any, target: int, stride: int, left: int, n_left: int, right: int, n_right: int) -> None:
    """Multiply each row of one table with each of another. The latter's rows are rounded up to whole lanes.

    Four sums at a time keep the processor busy, where one would wait for each of its additions.
    """
    row = 8 * w.width
    is_symmetric = left == right
    for i in range(n_left):
        products = reals(target + 8 * stride * i)
        for j in range(0, i + 1 if is_symmetric else n_right, LANES):
            others = right + row * j
            first = second = third = fourth = spread(0.0)
            for k in range(0, row, 32):
                own = load(left + row * i + k)
                first = first + own * load(others + k)
                second = second + own * load(others + row + k)
                third = third + own * load(others + 2 * row + k)
                fourth = fourth + own * load(others + 3 * row + k)
            products[j] = total(first)
            products[j + 1] = total(second)
            products[j + 2] = total(third)
            products[j + 3] = total(fourth)
        for j in range(i if is_symmetric else 0):
            reals(target)[stride * j + i] = products[j]


@jit
def add_normals(w: Any, row: int, size: float, place_in_draw: int, n_drawn: int) -> None:
    """Add noise to a row, from a draw of so many numbers for each member."""
    for member in range(w.n_members):
        reals(row)[member] += size * reals(w.normals)[n_drawn * member + place_in_draw]


@jit
def move(w: Any, k: int) -> int:
    """Fill the flow's `following` with the members at stop k, none of them lost."""
    flow = crossing(w.flow)
    copy(flow.members, w.members, w.n * w.width)
    if not advance_to(w, k):
        return STIFF
    return THROUGH if replace_lost(w, flow.following, w.n) else LOST_IN_STEP


@jit
def observe(w: Any, k: int) -> None:
    copy(crossing(w.observer).members, w.members, w.n * w.width)
    observe_at(w, k)


@jit
def predict(w: Any, k: int) -> int:
    status = move(w, k)
    if status != THROUGH:
        return status
    n = w.n
    vector = 8 * w.padded
    step = w.steps + vector * (2 + 3 * n) * w.n_steps
    copy(step, w.mean, n)
    take_deviations(w, w.earlier, w.members, n)
    moved = crossing(w.flow).following
    root_of_length = math.sqrt(reals(w.times)[k] - reals(w.times)[k - 1])
    for i in range(n):
        add_normals(w, moved + 8 * w.width * i, reals(w.diffusion)[i] * root_of_length, i, n)
    w.normals += 8 * n * w.n_members
    place(w, moved)
    copy(step + vector, w.mean, n)
    take_deviations(w, w.deviations, w.members, n)
    write_products(w, step + vector * 2, w.padded, w.earlier, n, w.earlier, n)
    write_products(w, step + vector * (2 + n), w.padded, w.earlier, n, w.deviations, n)
    write_products(w, step + vector * (2 + 2 * n), w.padded, w.deviations, n, w.deviations, n)
    w.n_steps += 1
    return THROUGH


@jit
def take_seen(w: Any, k: int) -> int:
    """Fill `seen` with the observables that have a value at stop k, in units of their noise, and count them.

    The values go to `scratch`, in the same units.
    """
    m = 0
    for j in range(w.n_observables):
        value = reals(w.values)[w.n_observables * k + j]
        if value != value:
            continue
        if not m:
            observe(w, k)
        noise = reals(w.noise)[w.n_observables * k + j]
        row = w.seen + 8 * w.width * m
        fill(row, 0.0, w.width)
        add_multiple(row, 1 / noise, crossing(w.observer).following + 8 * w.width * j, w.width)
        clear_padding(w, row)
        reals(w.scratch)[m] = value / noise
        w.misfit += 2 * math.log(noise)
        m += 1
    return m


@jit
def whiten(w: Any, m: int) -> bool:
    """Divide the `innovations`, the `gains` and the mean gaps by Cholesky's factor of the values' covariance.

    That is the products of the rows of `seen`, plus one for the noise. Say whether it has such a factor.
    """
    stride = (m + LANES - 1) // LANES * LANES
    write_products(w, w.triangle, stride, w.seen, m, w.seen, m)
    gaps = reals(w.scratch)
    for i in range(m):
        own = reals(w.triangle + 8 * stride * i)
        innovations = w.innovations + 8 * w.width * i
        gains = w.gains + 8 * w.padded * i
        square = own[i] + 1
        for j in range(i):
            other = reals(w.triangle + 8 * stride * j)
            entry = own[j]
            for earlier in range(j):
                entry -= own[earlier] * other[earlier]
            entry /= other[j]
            own[j] = entry
            square -= entry * entry
            gaps[i] -= entry * gaps[j]
            add_multiple(innovations, -entry, w.innovations + 8 * w.width * j, w.width)
            add_multiple(gains, -entry, w.gains + 8 * w.padded * j, w.n)
        if not square > 0:
            return False
        own[i] = math.sqrt(square)
        gaps[i] /= own[i]
        divide(innovations, own[i], w.width)
        divide(gains, own[i], w.n)
        w.misfit += gaps[i] ** 2 + math.log(square)
    return True


@jit
def divide(target: int, divisor: float, n: int) -> None:
    for k in range(0, 8 * n, 32):
        store(target + k, load(target + k) * spread(1 / divisor))


@jit
def update(w: Any, k: int) -> int:
    m = take_seen(w, k)
    if not m:
        return THROUGH
    if not replace_lost(w, w.seen, m):
        return LOST_IN_UPDATE
    row = 8 * w.width
    for j in range(m):
        # A member's innovation is the value, with a perturbation whose mean is zero, less what the member shows.
        innovations = w.innovations + row * j
        value = reals(w.scratch)[j]
        fill(innovations, 0.0, w.width)
        add_normals(w, innovations, 1.0, j, m)
        shift = spread(value - dot(innovations, w.weights, w.width))
        for at in range(0, row, 32):
            store(innovations + at, load(innovations + at) + shift - load(w.seen + row * j + at))
        reals(w.scratch)[j] = value - dot(w.seen + row * j, w.weights, w.width)
    w.normals += 8 * m * w.n_members
    take_deviations(w, w.seen, w.seen, m)
    take_deviations(w, w.deviations, w.members, w.n)
    write_products(w, w.gains, w.padded, w.seen, m, w.deviations, w.n)
    if not whiten(w, m):
        return LOST_IN_UPDATE
    for i in range(w.n):
        for j in range(m):
            add_multiple(w.members + row * i, reals(w.gains)[w.padded * j + i], w.innovations + row * j, w.width)
    place(w, w.members)
    return THROUGH


@jit
def filter_ensemble(w: Any) -> int:
    while w.position < w.stop:
        status = predict(w, w.position) if w.position else THROUGH
        if status == THROUGH:
            status = update(w, w.position)
        if status != THROUGH:
            return status
        w.position += 1
    return THROUGH


@jit
def step_freely(w: Any) -> int:
    """Step to the stop at `position` without noise or data, and leave the observables there with the `observer`."""
    status = move(w, w.position)
    if status == THROUGH:
        place(w, crossing(w.flow).following)
        observe(w, w.position)
    return status
