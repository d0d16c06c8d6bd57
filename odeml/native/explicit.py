"""Dormand and Prince's explicit steps of orders 5 and 4, for Numba: one step size for all members of an ensemble."""

import math
from typing import Any

import numpy as np

from odeml.native.lanes import copy, fill, load, spread, store
from odeml.native.machine import FINITE, compute, on_lanes
from odeml.native.primitives import integers, jit, reals
from odeml.native.records import ARRIVED, CHUNK, LANES, TOO_STIFF, Crossing

# The last stage is at the step's end.
STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Just inside the step, so that a jump at either end is taken from the right side.
NODES = STAGES.sum(axis=1).clip(1e-10, 1 - 1e-10)
N_STAGES = len(NODES)
# The error that all but the outliers keep to is bisected so often, between the inverse of this and this.
N_BISECTIONS, LARGEST_ERROR = 10, 1e12


@jit
def set_signals(w: Any, elapsed: float, stride: int, n: int) -> None:
    for k in range(w.n_signals):
        fill(w.slots + stride * (w.n_components + k), reals(w.base)[k] + reals(w.rate)[k] * elapsed, n)


@jit
def run_tape(steps: int, n_steps: int, slots: int, stride: int, n: int) -> None:
    """Do as `compute` does. For members that fit into one set of lanes, its loops would cost more than their work."""
    s = 0
    while s < n_steps:
        step = integers(steps + 32 * s)
        if n <= LANES and step[0] <= FINITE:
            result = on_lanes(step[0], load(slots + stride * step[2]), load(slots + stride * step[3]))
            store(slots + stride * step[1], result)
            s += 1
        else:
            n_taken = 1 if n <= LANES else n_steps
            compute(steps + 32 * s, n_taken, slots, stride, n)
            s += n_taken


@jit
def step_chunk(w: Any, elapsed: float, h: float, first: int, n: int) -> None:
    """Step n members, and give each its squared error. The stages lie by component, after the allowed error."""
    stride, row, slots = 8 * min(CHUNK, w.width), 8 * w.width, w.slots
    members, following, errors = w.members + 8 * first, w.following + 8 * first, w.errors + 8 * first
    for i in range(w.n_components):
        copy(slots + stride * i, members + row * i, n)
    set_signals(w, elapsed, stride, n)
    if w.is_map:
        run_tape(w.rates, w.n_rate_steps, slots, stride, n)
        for i in range(w.n_moving):
            copy(following + row * i, slots + stride * integers(w.rate_slots)[i], n)
        return
    for stage in range(N_STAGES):
        for i in range(w.n_moving if stage else 0):
            component, stages = integers(w.moving)[i], w.stages + stride * 8 * i
            for k in range(0, 8 * n, 32):
                change = spread(0.0)
                for earlier in range(stage):
                    change = change + spread(STAGES[stage, earlier]) * load(stages + stride * earlier + k)
                store(slots + stride * component + k, load(members + row * component + k) + spread(h) * change)
        set_signals(w, elapsed + NODES[stage] * h, stride, n)
        run_tape(w.rates, w.n_rate_steps, slots, stride, n)
        for i in range(w.n_moving):
            copy(w.stages + stride * (8 * i + stage), slots + stride * integers(w.rate_slots)[i], n)
        if stage == 0:
            # These steps go on from those of the rates, and may use their work.
            run_tape(w.allowed, w.n_allowed_steps, slots, stride, n)
            for i in range(w.n_moving):
                copy(w.stages + stride * (8 * i + N_STAGES), slots + stride * integers(w.allowed_slots)[i], n)
    for i in range(w.n_components):
        copy(following + row * i, slots + stride * i, n)
    for k in range(0, 8 * n, 32):
        squares = spread(0.0)
        for i in range(w.n_moving):
            error, stages = spread(0.0), w.stages + stride * 8 * i + k
            for stage in range(N_STAGES):
                error = error + spread(ERROR[stage]) * load(stages + stride * stage)
            error = error * spread(h) / load(stages + stride * N_STAGES)
            squares = squares + error * error
        store(errors + k, squares)


@jit
def counted_error(w: Any) -> float:
    errors, low, high = reals(w.errors), 1 / LARGEST_ERROR, LARGEST_ERROR
    if w.rank == w.n_members - 1:
        for k in range(w.n_members):
            low = max(low, errors[k]) if errors[k] == errors[k] else np.inf
        return low
    for _ in range(N_BISECTIONS):
        middle, n_within = math.sqrt(low * high), 0
        for k in range(w.n_members):
            n_within += errors[k] <= middle
        low, high = (low, middle) if n_within > w.rank else (middle, high)
    return high


@jit
def cross(w: Any, start: float, end: float) -> int:
    """Fill `following` with the members at `end`, in at most `most_steps` more than `n_taken`."""
    t, most = start, w.n_taken + w.most_steps
    while w.n_taken < most:
        n_steps = max(1.0, np.floor((end - t) / w.step + 0.9))
        h = (end - t) / n_steps
        for first in range(0, w.n_members, CHUNK):
            step_chunk(w, t - w.start, h, first, min(CHUNK, w.n_members - first))
        w.n_taken += 1
        if w.is_map:
            return ARRIVED
        error = counted_error(w)
        w.step = h * min(max(0.9 * error**-0.1, 0.2), 5.0) if h else w.step
        if error <= 1:
            if n_steps == 1:
                return ARRIVED
            copy(w.members, w.following, w.n_components * w.width)
            t += h
        elif h <= 1e-12 * (end - start):
            break
    w.step = np.inf
    return TOO_STIFF


def advance(w: Any) -> int:
    if not w.n_times:
        return cross(w, w.start, w.end)
    times, size, allowed = reals(w.times), w.n_components * w.width, w.most_steps
    for k in range(w.n_times):
        if k:
            taken = w.n_taken
            if cross(w, times[k - 1], times[k]) != ARRIVED:
                return TOO_STIFF
            w.most_steps = allowed = allowed - (w.n_taken - taken)
            copy(w.members, w.following, size)
        for i in range(w.n_moving):
            copy(w.out + 8 * w.width * (k * w.n_moving + i), w.members + 8 * w.width * integers(w.moving)[i], w.width)
    return ARRIVED


ENTRY = advance, Crossing
