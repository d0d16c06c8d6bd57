"""The entry point of the native code: steps of controlled length, to the end of a stretch or to a switch."""

from typing import Any

import numpy as np

from odeml.native.primitives import jit, reals
from odeml.native.stepper.polynomial import change, move_to, set_basis
from odeml.native.stepper.radau import (
    AT_START,
    N_SYSTEMS,
    POINTS,
    error_of,
    factor_system,
    linearise,
    set_rounding,
    set_weights,
    solve_slopes,
    solve_states,
)
from odeml.native.stepper.scan import NO_SWITCH, UNRESOLVED, first_switch
from odeml.native.stepper.short import cross_if_short
from odeml.native.stepper.sizes import take_sizes
from odeml.native.stepper.workspace import (
    DONE,
    FULL,
    N_STAGES,
    NODES,
    NOT_FINITE,
    PAUSED,
    STUCK,
    SWITCHED,
    TOO_MANY_STEPS,
    Workspace,
)

LEAST_FACTOR, MOST_FACTOR, SAFETY = 0.1, 5.0, 0.85
# A step passes at most so many outputs, so that a smooth pulse which they would show is not missed.
MOST_OUTPUTS_PASSED = 3


@jit
def predict(w: Any, offset: float, ratio: float) -> None:
    """Guess the states' stages of a step `ratio` times as long, which starts a share `offset` through this one."""
    size, z, guess = w.n * w.width, reals(w.z), reals(w.residuals)
    for j in range(N_STAGES):
        set_basis(w, offset + ratio * POINTS[j])
        for i in range(w.n):
            k = i * w.width
            guess[j * size + k] = change(w, k) - offset * z[(N_STAGES - 1) * size + k] if ratio else 0.0
    for i in range(N_STAGES * w.n):
        z[i * w.width] = guess[i * w.width]


@jit
def write_outputs(w: Any, until: float, h: float) -> None:
    """Write y at the outputs up to this elapsed time, but not at the end of the stretch, where events may wait."""
    size = w.n * w.width
    while w.next_output < w.n_outputs:
        time = reals(w.outputs)[w.next_output]
        if time >= w.end or time - w.start > until:
            break
        set_basis(w, (time - w.start - w.elapsed) / h)
        for k in range(size):
            reals(w.out)[w.next_output * size + k] = reals(w.y)[k] + change(w, k)
        w.next_output += 1


@jit
def write_present(w: Any) -> None:
    """Write y at the outputs that lie at the start of the stretch."""
    size = w.n * w.width
    while w.next_output < w.n_outputs and reals(w.outputs)[w.next_output] <= w.start:
        for k in range(size):
            reals(w.out)[w.next_output * size + k] = reals(w.y)[k]
        w.next_output += 1


@jit
def accept(w: Any, s: float, h: float, elapsed: float, time: float) -> None:
    """Move a share s through the step, to this elapsed time and time."""
    n, width, y = w.n, w.width, reals(w.y)
    if w.history_room:
        row = reals(w.history + 8 * w.n_history * (2 + (N_STAGES + 1) * n))
        row[0], row[1] = w.start + w.elapsed, time
        for j in range(N_STAGES + 1):
            set_basis(w, s * NODES[j])
            for i in range(n):
                row[2 + j * n + i] = y[i * width] + change(w, i * width)
    move_to(w, s, h)
    set_basis(w, s)
    for k in range(n * width):
        y[k] += change(w, k)
    for i in range(n):
        reals(w.largest)[i] = max(reals(w.largest)[i], abs(y[i * width]))
    w.elapsed, w.fresh, w.n_history = elapsed, 0, w.n_history + (w.history_room > 0)


@jit
def next_target(w: Any, h: float) -> float:
    """Give the time that a step must not pass. It ends on an output where it can, since it is most accurate there."""
    target, outputs = w.end, reals(w.outputs)
    for k in range(w.next_output, min(w.next_output + (1 if w.lands else MOST_OUTPUTS_PASSED + 1), w.n_outputs)):
        if k == w.next_output or outputs[k] - w.start - w.elapsed <= h:
            target = min(w.end, outputs[k])
    return target


def advance(w: Any) -> int:
    """Step to the end of the stretch or to the first switch. The kernels' arguments are left at that place."""
    span = w.end - w.start
    zero, one = np.int64(0), np.int64(1)
    planned = 1.0
    if w.step == np.inf:
        take_sizes(w)
    if w.elapsed == 0 and span > 0 and w.steps_left > 0:
        write_present(w)
        if cross_if_short(w):
            return DONE
    for k in range(0 if w.guessed else N_STAGES * w.n * w.width):
        reals(w.z)[k] = 0.0
    while w.elapsed < span:
        write_outputs(w, w.elapsed, planned)
        if w.history_room and w.n_history == w.history_room:
            return FULL
        if w.until_pause <= 0:
            return PAUSED
        planned = min(w.step, w.longest)
        target = next_target(w, planned)
        left = target - w.start - w.elapsed
        lands = left <= min(1.05 * planned, w.longest)
        h = planned = left if lands else min(planned, 0.6 * left)
        if not lands and h < 1e-15 * w.elapsed + 1e-60 * span:
            return NOT_FINITE if w.culprit >= 0 else STUCK
        w.until_pause -= 1
        w.steps_left -= 1
        if w.steps_left < 0:
            return TOO_MANY_STEPS
        predict(w, w.offset, h * w.guessed if h * w.guessed < 2 * MOST_FACTOR else 0.0)
        linearise(w, np.int64(AT_START), h)
        set_rounding(w, h)
        set_weights(w, zero, one)
        for system in range(N_SYSTEMS):
            factor_system(w, system, h)
        error = error_of(w, h, zero, one) if solve_states(w, h) else np.inf
        if error <= 1 and w.width > 1:
            solve_slopes(w, h)
            error = max(error, error_of(w, h, one, w.width))
        s = first_switch(w, h) if error <= 1 and w.n_switches else NO_SWITCH
        growth = min(max(SAFETY * (error + 1e-30) ** (-1 / (N_STAGES + 1)), LEAST_FACTOR), MOST_FACTOR)
        if error > 1 or s == UNRESOLVED:
            w.step = h * (growth if 1 < error < np.inf else 0.3)
            w.offset = 0.0
            w.guessed = 1 / h if error < np.inf else 0.0
            continue
        w.step = max(h * growth, w.step) if lands and growth > 1 and w.step < np.inf else h * growth
        ends = lands and s >= 1
        elapsed = target - w.start if ends else w.elapsed + min(s, 1.0) * h
        write_outputs(w, elapsed * (1 - 4e-16), h)
        accept(w, min(s, 1.0), h, elapsed, target if ends else w.start + elapsed)
        if s < NO_SWITCH:
            w.guessed = 0.0
            return SWITCHED
        w.offset = 1.0
        w.guessed = 1 / h
    w.guessed = 0.0
    return DONE


ENTRY = advance, Workspace
