"""Dormand and Prince's explicit steps of orders 5 and 4, for Numba: one step size for all members of an ensemble."""

import math
from typing import Any

import numpy as np
from numba import njit

from odeml.native.lanes import copy, fill, larger, load, smaller, spread, store
from odeml.native.machine import ADD, ASSIGN, FINITE, FMAX, FMIN, MUL, SUB, compute, on_lanes, over_lanes
from odeml.native.primitives import OPTIONS, integers, jit, reals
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
# Widths of one set of lanes and of this get code of their own.
FEW_MEMBERS = 4 * LANES
# The error that all but the outliers keep to is bisected so often, between the inverse of this and this.
N_BISECTIONS, LARGEST_ERROR = 10, 1e12


# Compiled into each of its callers, so that their constant sizes take its loops away.
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


@inlined
def set_signals(w: Any, elapsed: float, stride: int, n: int) -> None:
    for k in range(w.n_signals):
        fill(w.slots + stride * (w.n_components + k), reals(w.base)[k] + reals(w.rate)[k] * elapsed, n)


@inlined
def run_tape(w: Any, n_steps: int, stride: int, n: int) -> None:
    """Do as `compute` does. For a few members, its loops would cost more than their work."""
    slots = w.slots
    if n > FEW_MEMBERS:
        compute(w.rates, n_steps, slots, stride, n)
        return
    for at in range(w.rates, w.rates + 32 * n_steps, 32):
        step = integers(at)
        code = step[0]
        target = slots + stride * step[1]
        a = slots + stride * step[2]
        b = slots + stride * step[3]
        # The commonest operations are named, so that the choice is made once for all lanes.
        if code == MUL:
            over_lanes(MUL, target, a, b, n)
        elif code == ADD:
            over_lanes(ADD, target, a, b, n)
        elif code == SUB:
            over_lanes(SUB, target, a, b, n)
        elif code == ASSIGN:
            copy(target, a, n)
        elif code == FMIN:
            for k in range(0, 8 * n, 32):
                store(target + k, smaller(load(a + k), load(b + k)))
        elif code == FMAX:
            for k in range(0, 8 * n, 32):
                store(target + k, larger(load(a + k), load(b + k)))
        elif code <= FINITE:
            for k in range(0, 8 * n, 32):
                store(target + k, on_lanes(code, load(a + k), load(b + k)))
        else:
            compute(at, np.int64(1), slots, stride, min(n, w.n_members))


@inlined
def combined(weights: Any, n_weights: int, stages: int, stride: int) -> Any:
    """Add up one set of lanes of the first stages, with these weights."""
    total = spread(0.0)
    for stage in range(N_STAGES - 1):
        if stage < n_weights:
            total = total + spread(weights[stage]) * load(stages + stride * stage)
    return total


@inlined
def step_chunk(w: Any, elapsed: float, h: float, first: int, n: int, stride: int) -> None:
    """Step n members, and give each its squared error. The stages lie by component."""
    row = 8 * w.width
    slots = w.slots
    members = w.members + 8 * first
    following = w.following + 8 * first
    n_moving = w.n_moving
    moving = integers(w.moving)
    rate_slots = integers(w.rate_slots)
    all_stages = w.stages
    for i in range(w.n_components):
        copy(slots + stride * i, members + row * i, n)
    for stage in range(N_STAGES):
        set_signals(w, elapsed if w.is_map else elapsed + NODES[stage] * h, stride, n)
        # The steps of the allowed error follow those of the rates, and may use their work.
        run_tape(w, w.n_rate_steps + (0 if stage else w.n_allowed_steps), stride, n)
        if w.is_map:
            for i in range(n_moving):
                copy(following + row * i, slots + stride * rate_slots[i], n)
            return
        if stage == N_STAGES - 1:
            break
        weights = STAGES[stage + 1]
        for i in range(n_moving):
            stages = all_stages + stride * N_STAGES * i
            rate = slots + stride * rate_slots[i]
            start = members + row * moving[i]
            target = slots + stride * moving[i]
            for k in range(0, 8 * n, 32):
                newest = load(rate + k)
                store(stages + stride * stage + k, newest)
                change = combined(weights, stage, stages + k, stride) + spread(weights[stage]) * newest
                store(target + k, load(start + k) + spread(h) * change)
    for i in range(w.n_components):
        copy(following + row * i, slots + stride * i, n)
    for k in range(0, 8 * n, 32):
        squares = spread(0.0)
        for i in range(n_moving):
            error = combined(ERROR, np.int64(N_STAGES - 1), all_stages + stride * N_STAGES * i + k, stride)
            error = error + spread(ERROR[-1]) * load(slots + stride * rate_slots[i] + k)
            error = error * spread(h) / load(slots + stride * integers(w.allowed_slots)[i] + k)
            squares = squares + error * error
        store(w.errors + 8 * first + k, squares)


@jit
def step_all(w: Any, elapsed: float, h: float) -> None:
    # Numba would compile a function anew for each literal number, so these are cast.
    zero = np.int64(0)
    if w.width == LANES:
        step_chunk(w, elapsed, h, zero, np.int64(LANES), 8 * LANES)
    elif w.width == FEW_MEMBERS:
        step_chunk(w, elapsed, h, zero, np.int64(FEW_MEMBERS), 8 * FEW_MEMBERS)
    else:
        for first in range(0, w.n_members, CHUNK):
            step_chunk(w, elapsed, h, first, min(CHUNK, w.n_members - first), 8 * min(CHUNK, w.width))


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
        step_all(w, t - w.start, h)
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
