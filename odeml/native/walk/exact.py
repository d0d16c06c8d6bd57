"""The exact solution of linear equations z' = M z over a stretch, with its slopes. For Numba.

Over a short time, in which the states' own part of M has a norm of at most 1, the exponential's series is summed to the
last digit. A longer time is a sum of doublings of that short one, whose propagators come from squaring (Moler and Van
Loan 2003) and are kept for as long as M stays as it is.

Every number is a row like one of y, a value and then its slopes, filled up to whole lanes. A *block* is such a row for
each entry of z, and a propagator has a block for each of its columns. Lengths are in bytes.
"""

from typing import Any

import numpy as np

from odeml.native.lanes import copy, equal, fill, load, spread, store, total
from odeml.native.primitives import integers, jit, reals
from odeml.native.records import LANES
from odeml.native.stepper.workspace import DONE, PAUSED, STUCK, SWITCHED, TOO_MANY_STEPS
from odeml.native.walk.access import (
    clear,
    copy_numbers,
    evaluate,
    linear_at,
    linearise,
    present_time,
    route_at,
    workspace_at,
)
from odeml.native.walk.records import N_DOUBLINGS
from odeml.native.walk.settling import first_due

ROUNDING = 2e-16
# The series is summed until no term counts. With 2 terms for each entry of z, so many more reach the last digit.
MOST_TERMS = 20
OVERFLOWING = 1e290
MOST_BISECTIONS = 120


@jit
def _row_length(w: Any) -> int:
    return 8 * LANES * ((workspace_at(w.stepper).width + LANES - 1) // LANES)


@jit
def _add_product(target: int, a: int, b: int, length: int, slope_lanes: Any) -> None:
    """Add the product of two rows to a third, with the slopes of the product rule."""
    value_a = spread(reals(a)[0])
    value_b = spread(reals(b)[0])
    store(target, load(target) + value_a * load(b) + load(a) * (value_b * slope_lanes))
    for k in range(8 * LANES, length, 8 * LANES):
        store(target + k, load(target + k) + value_a * load(b + k) + load(a + k) * value_b)


@jit
def _sum_series(w: Any, block: int, h: float) -> None:
    """Take a block over a short time."""
    linear = linear_at(route_at(w.route).linear)
    rows = integers(linear.rows)
    columns = integers(linear.columns)
    matrix = w.matrix
    row = _row_length(w)
    size = linear.size * row
    term = w.blocks + size
    following = term + size
    slope_lanes = load(w.slope_lanes)
    copy(term, block, size // 8)
    fill(following, 0.0, size // 8)
    for order in range(1, 2 * linear.size + MOST_TERMS):
        for e in range(linear.n_entries):
            _add_product(following + row * rows[e], matrix + row * e, term + row * columns[e], row, slope_lanes)
        factor = spread(h / order)
        unchanged = spread(0.0)
        for k in range(0, size, 8 * LANES):
            change = factor * load(following + k)
            before = load(block + k)
            store(term + k, change)
            store(following + k, spread(0.0))
            store(block + k, before + change)
            unchanged = unchanged + equal(before + change, before)
        if total(unchanged) == size // 8:
            return


@jit
def _propagate(w: Any, level: int, block: int) -> None:
    """Take a block over the short time, doubled `level` times."""
    m = linear_at(route_at(w.route).linear).size
    row = _row_length(w)
    source = w.blocks + m * row
    slope_lanes = load(w.slope_lanes)
    copy(source, block, m * row // 8)
    fill(block, 0.0, m * row // 8)
    for j in range(m):
        column = w.ladder + m * row * (level * m + j)
        for i in range(m):
            _add_product(block + row * i, column + row * i, source + row * j, row, slope_lanes)


@jit
def _make_propagator(w: Any, level: int) -> None:
    """Make the columns of one propagator that are out of date. The one below it must be up to date."""
    s = workspace_at(w.stepper)
    m = linear_at(route_at(w.route).linear).size
    row = _row_length(w)
    for j in range(s.n if level < w.n_own_levels else 0, m):
        column = w.ladder + m * row * (level * m + j)
        if level:
            copy(column, column - m * m * row, m * row // 8)
            _propagate(w, level - 1, column)
        else:
            fill(column, 0.0, m * row // 8)
            reals(column + row * j)[0] = 1.0
            _sum_series(w, column, 1 / w.norm)
    w.n_own_levels = max(w.n_own_levels, level + 1)
    w.n_driven_levels = level + 1
    s.until_pause -= m


@jit
def _go_on(w: Any, h: float) -> None:
    """Take z, which is the first block of the work space, over any time."""
    n_short = int(h * w.norm)
    _sum_series(w, w.blocks, h - n_short / w.norm if n_short else h)
    level = 0
    while n_short >> level:
        if level == w.n_driven_levels:
            _make_propagator(w, level)
        if (n_short >> level) & 1:
            _propagate(w, level, w.blocks)
        level += 1


@jit
def _find_origin(w: Any) -> None:
    """Give a state its present value as its origin if nothing will move it, and else 0.

    Counted from there, such a state stays at exactly 0, even where its rest is unstable. Counted from 0, a decay keeps
    its relative accuracy.
    """
    s = workspace_at(w.stepper)
    linear = linear_at(route_at(w.route).linear)
    table = reals(w.table)
    rests = integers(w.rests)
    evaluate(w, linear.formula, s.rate)
    for i in range(linear.size):
        # The 1 rests, and the time does not.
        rests[i] = table[(linear.n_own + i) * s.width] + reals(s.feed)[i * s.width] == 0 if i < s.n else i == s.n
    has_changed = True
    while has_changed:
        has_changed = False
        for e in range(linear.n_entries):
            row = integers(linear.rows)[e]
            if rests[row] and not rests[integers(linear.columns)[e]] and table[e * s.width] != 0:
                rests[row] = False
                has_changed = True
    for i in range(s.n):
        reals(w.origin)[i] = reals(s.y)[i * s.width] if rests[i] else 0.0


@jit
def _swap_with_origin(w: Any) -> None:
    s = workspace_at(w.stepper)
    for i in range(s.n):
        state = reals(s.y)[i * s.width]
        reals(s.y)[i * s.width] = reals(w.origin)[i]
        reals(w.origin)[i] = state


@jit
def _take_matrix(w: Any) -> None:
    """Work out M at the origin and the present time. Forget the propagators' columns that it makes out of date."""
    s = workspace_at(w.stepper)
    linear = linear_at(route_at(w.route).linear)
    table = reals(w.table)
    row = _row_length(w)
    _swap_with_origin(w)
    linearise(w, linear.formula, s.rate)
    _swap_with_origin(w)
    for k in range(s.n * s.width):
        table[linear.n_own * s.width + k] += reals(s.feed)[k]
    for e in range(linear.n_entries):
        kept = reals(w.matrix + row * e)
        for c in range(row // 8):
            entry = table[e * s.width + c] if c < s.width else 0.0
            if entry != kept[c]:
                kept[c] = entry
                w.n_driven_levels = 0
                if e < linear.n_own:
                    w.n_own_levels = 0


@jit
def _norm(w: Any) -> float:
    """Give the largest sum of the sizes in a row of the states' own part of M; inf if one is NaN."""
    n = workspace_at(w.stepper).n
    linear = linear_at(route_at(w.route).linear)
    sums = reals(w.row_sums)
    clear(w.row_sums, n)
    for e in range(linear.n_own):
        sums[integers(linear.rows)[e]] += abs(reals(w.matrix + _row_length(w) * e)[0])
    norm = 0.0
    for i in range(n):
        norm = max(norm, sums[i]) if sums[i] < np.inf else np.inf
    return norm


@jit
def _take_y(w: Any) -> None:
    """Make z from y less the origin, a 1, and a time of 0."""
    s = workspace_at(w.stepper)
    row = _row_length(w)
    fill(w.blocks, 0.0, linear_at(route_at(w.route).linear).size * row // 8)
    for i in range(s.n):
        copy_numbers(w.blocks + row * i, s.y + 8 * s.width * i, s.width)
        reals(w.blocks + row * i)[0] -= reals(w.origin)[i]
    reals(w.blocks + row * s.n)[0] = 1.0


@jit
def _give_y(w: Any) -> bool:
    """Make y from z, unless that has overflowed."""
    s = workspace_at(w.stepper)
    row = _row_length(w)
    for k in range(s.n * row // 8):
        if not abs(reals(w.blocks)[k]) < OVERFLOWING:
            return False
    for i in range(s.n):
        copy_numbers(s.y + 8 * s.width * i, w.blocks + row * i, s.width)
        reals(s.y)[s.width * i] += reals(w.origin)[i]
    return True


@jit
def _set_time(s: Any, time: float) -> None:
    for slot in range(s.first_signal, s.first_mode):
        reals(s.arguments)[slot] = reals(s.base)[slot] + reals(s.rate)[slot] * (time - s.start)
    reals(s.arguments)[s.time_slot] = time


@jit
def _first_switch(s: Any) -> float:
    """Give the time just past the first switch of the stretch, or inf. No state moves a switch of a linear form."""
    now = present_time(s)
    low = now
    high = np.inf
    middle = s.end
    for _ in range(MOST_BISECTIONS if s.n_switches else 0):
        _set_time(s, middle)
        if first_due(s) >= 0:
            high = middle
        else:
            low = middle
        middle = (low + high) / 2
        if not low < middle < high:
            break
    _set_time(s, now)
    return high


@jit
def cross_exactly(w: Any) -> int:
    """Go to the end of the stretch or to the first switch. Give STUCK where the implicit stepper must take over.

    It does so if the solution overflows, or the equations are so stiff that squaring would lose more than the
    tolerance.
    """
    s = workspace_at(w.stepper)
    size = s.n * s.width
    time = present_time(s)
    if time >= s.end:
        return DONE
    _find_origin(w)
    _take_matrix(w)
    w.norm = _norm(w)
    if not w.norm * (s.end - s.start) < min(s.tolerance / ROUNDING, 2.0 ** (N_DOUBLINGS - 1)):
        return STUCK
    _take_y(w)
    switch_time = _first_switch(s)
    end = min(s.end, switch_time)
    while time < end:
        # Nothing is written at the end, where events may wait.
        while s.next_output < s.n_outputs and reals(s.outputs)[s.next_output] <= time:
            copy_numbers(s.out + 8 * size * s.next_output, s.y, size)
            s.next_output += 1
        if s.until_pause <= 0:
            return PAUSED
        if s.steps_left <= 0:
            return TOO_MANY_STEPS
        target = min(end, reals(s.outputs)[s.next_output]) if s.next_output < s.n_outputs else end
        _go_on(w, target - time)
        if not _give_y(w):
            return STUCK
        time = target
        _set_time(s, time)
        s.elapsed = time - s.start
        s.until_pause -= 1
        s.steps_left -= 1
        for i in range(s.n):
            reals(s.largest)[i] = max(reals(s.largest)[i], abs(reals(s.y)[i * s.width]))
    return SWITCHED if switch_time <= s.end else DONE
