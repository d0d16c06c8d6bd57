"""One explicit step, for a stretch that is far shorter than the implicit stepper's steps could be. For Numba.

An input with a corner at every sample cuts a run into such stretches. Dormand and Prince's step then costs a third as
much. Its slopes are its exact derivative too. `w` is a `Workspace`.
"""

from typing import Any

import numpy as np

from odeml.native.explicit import ERROR, STAGES
from odeml.native.primitives import call, integers, jit, reals
from odeml.native.stepper.radau import set_weights
from odeml.native.stepper.workspace import N_STAGES

# A stretch is short if the next implicit step could be so many times as long.
SHORT = 3.0
# The implicit step would be far better than is asked, so this one is held to a share of the allowed error.
SHARE_OF_ERROR = 0.01
# After each failure in a row, twice as many stretches pass before the next try, up to this many.
LONGEST_WAIT = 64
TIMES = STAGES.sum(axis=1)


@jit
def _is_short(w: Any, h: float) -> bool:
    """Say whether the stretch is short, and has nothing that needs the implicit step's polynomial."""
    has_output = w.next_output < w.n_outputs and reals(w.outputs)[w.next_output] < w.end
    is_plain = not (w.n_switches or w.history_room or w.n_delays or w.has_algebraic or has_output)
    return is_plain and SHORT * h <= w.step < np.inf


@jit
def _find_rates(w: Any, stage: int, h: float) -> None:
    """Work out y' at one stage, from those before it. The stage's y is left in `w.point`."""
    n = w.n
    width = w.width
    size = n * width
    here = reals(w.point)
    rates = reals(w.residuals)
    found = reals(w.residuals + 8 * stage * size)
    for k in range(size):
        change = 0.0
        for earlier in range(stage):
            change += STAGES[stage, earlier] * rates[earlier * size + k]
        here[k] = reals(w.y)[k] + h * change
        found[k] = reals(w.feed)[k]
    for i in range(n):
        reals(w.arguments)[i] = here[i * width]
    for slot in range(w.first_signal, w.first_mode):
        reals(w.arguments)[slot] = reals(w.base)[slot] + reals(w.rate)[slot] * TIMES[stage] * h
    call(w.rhs_kernel, w.arguments, w.slopes)
    for i in range(n):
        found[i * width] += reals(w.slopes)[i]
    if width == 1:
        return
    call(w.slope_kernel, w.arguments, w.entries)
    for e in range(w.n_entries):
        row = integers(w.rows)[e] * width
        column = integers(w.columns)[e]
        entry = reals(w.entries)[e]
        if column < n:
            for c in range(1, width):
                found[row + c] += entry * here[column * width + c]
        elif column < n + w.n_parameters:
            found[row + width - w.n_parameters + column - n] += entry


@jit
def _is_accurate(w: Any, h: float) -> bool:
    size = w.n * w.width
    # The weights read the step's change where the implicit step has its last stage.
    for k in range(size):
        reals(w.z)[(N_STAGES - 1) * size + k] = reals(w.point)[k] - reals(w.y)[k]
    for i in range(w.n):
        reals(w.rounding)[i] = 0.0
    set_weights(w, np.int64(0), w.width)
    is_accurate = True
    for k in range(size):
        error = 0.0
        for stage in range(len(ERROR)):
            error += ERROR[stage] * reals(w.residuals)[stage * size + k]
        is_accurate &= abs(h * error) * reals(w.weights)[k] <= SHARE_OF_ERROR
    return is_accurate


@jit
def cross_if_short(w: Any) -> bool:
    """Take y to the end of a stretch that has just begun, if it is short and the step accurate. Say whether it was."""
    h = w.end - w.start
    if not _is_short(w, h):
        return False
    if w.short_wait:
        w.short_wait -= 1
        return False
    for stage in range(len(TIMES)):
        _find_rates(w, stage, h)
    if not _is_accurate(w, h):
        w.short_wait = w.last_short_wait = min(2 * w.last_short_wait + 1, LONGEST_WAIT)
        return False
    for k in range(w.n * w.width):
        reals(w.y)[k] = reals(w.point)[k]
    for i in range(w.n):
        reals(w.largest)[i] = max(reals(w.largest)[i], abs(reals(w.y)[i * w.width]))
    reals(w.arguments)[w.time_slot] = w.end
    w.elapsed = h
    w.last_short_wait = 0
    w.until_pause -= 1
    w.steps_left -= 1
    return True
