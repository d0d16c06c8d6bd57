"""What Python and the native stepper share: one record of sizes, times and the addresses of arrays."""

import ctypes

import numpy as np

N_STAGES = 5
# The stepper ends at the end of the stretch, at a switch, with its history full, for a pause, or in a failure.
DONE, SWITCHED, FULL, PAUSED, NOT_FINITE, STUCK, TOO_MANY_STEPS = range(7)
# The switches are looked at this many times in a step.
N_SCANNED = 17
# The band of a matrix that is sparse instead.
SPARSE = -1
# A state's allowed error stops shrinking with it at this share of its largest value so far.
USUAL_DEPTH = 1e-3
# A state that starts at zero is taken to be at least this share of the largest: an algebraic one more, since it may be
# a difference of others. If all start at zero, the last is its size.
LEAST_SHARE, LEAST_ALGEBRAIC_SHARE, LEAST_SIZE = 1e-6, 1e-4, 1e-9
# Slopes are not followed below this, in units of the typical sizes.
LEAST_SLOPE = 1e-5


def radau_nodes(n_stages: int) -> np.ndarray:
    """Give 0, then the Radau points of the unit interval."""
    # The roots are real, but from NumPy 2.5 on their type is complex.
    roots = np.polynomial.legendre.legroots([0] * (n_stages - 1) + [-1, 1]).real
    return np.concatenate([[0.0], (roots[:-1] + 1) / 2, [1.0]])


NODES = radau_nodes(N_STAGES)

# `y` has a row for each of n states and `width` columns: the state, then its slopes, the parameters' last. Of the
# Jacobian's entries, the first are by the states. `single` and `stages` are the records of the two `layout.Matrix`.
_SIZES = "n width n_parameters n_entries n_by_states n_switches n_delays n_outputs next_output steps_left culprit"
# A kernel's arguments are the states, the parameters, the signals (inputs, time, delayed values) and the modes.
_SLOTS = "first_signal time_slot first_mode"
# With `lands`, steps end at the outputs. A `fresh` start follows a switch. The history keeps each step, if it has room.
# The stepper pauses after `until_pause` more steps, and tries an explicit step after `short_wait` more short stretches.
_MARKS = "lands fresh n_history history_room until_pause has_algebraic short_wait last_short_wait"
_KERNELS = "rhs_kernel slope_kernel switch_kernel"
_ARRAYS = (
    "single stages arguments base rate y z feed mass rows columns place entries residuals point slopes factors coupled "
    "pivots work weights basis largest depth floor rounding typical least switched margins outputs out history lags "
    "delayed"
)
# Time is counted from the start of the stretch, so that a fast transient late in a run keeps its digits.
_TIMES = "start end elapsed step longest tolerance"
# The next step's stages are guessed from the last polynomial: where in that they start, and one over its length.
_GUESS = "offset guessed"


class Workspace(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in f"{_SIZES} {_SLOTS} {_MARKS} {_KERNELS} {_ARRAYS}".split()),
        *((name, ctypes.c_double) for name in f"{_TIMES} {_GUESS}".split()),
    ]
