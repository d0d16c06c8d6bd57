"""Integrating across many short intervals at once, each from a state of its own: the check on a mesh."""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import TooManySteps
from odeml.dynamics.smooth import smooth_runs
from odeml.dynamics.system import Inputs, System
from odeml.runtime.switches import warnings_ignored

MOST_AT_ONCE = 20_000
# In older releases of SciPy, LSODA keeps its state in global variables.
_lsoda = threading.Lock()


def integrate_each(
    system: System,
    p: Array,
    inputs: Inputs,
    cuts: Array,
    first: Array,
    states_at: Callable[[Array], Array],
    accuracy: Array,
) -> Array:
    """Integrate from the row `first[e]` at `cuts[e]` to the states at `cuts[e + 1]`; NaN where that fails.

    Delayed states are read from `states_at`. Unless explicit steps will do, the intervals are scaled to one length and
    handed to LSODA as one system, whose Jacobian is a narrow band.
    """
    if smooth := smooth_runs(system.model):
        with suppress(TooManySteps):
            return smooth.ends(first, p, np.diff(cuts), accuracy)
    from scipy.integrate import odeint

    def cross(rows: slice) -> Array:
        starts, lengths, n = cuts[:-1][rows], np.diff(cuts)[rows], first.shape[1]
        u0 = np.reshape(system.inputs_at(inputs, starts), (-1, len(starts)))
        rise = np.reshape(system.inputs_at(inputs, starts + lengths, from_left=True), u0.shape) - u0

        def slopes(flat: Array, s: float) -> Array:
            t = starts + min(max(s, 1e-9), 1 - 1e-9) * lengths
            delayed = system.delayed_at(p, inputs, t, states_at, from_left=s > 0.5)
            values = system.rhs_at(flat.reshape(-1, n).T, p, u0 + s * rise, t, delayed) * lengths
            # An interval that leaves the equations' domain stops there, and does not take the others with it.
            return np.where(np.isfinite(values), values, 0.0).T.ravel()

        tolerances = {"rtol": 1e-13, "atol": np.tile(accuracy, len(starts)), "mxstep": 3000}
        with _lsoda, warnings_ignored(), np.errstate(all="ignore"):
            ends, info = odeint(
                slopes, first[rows].ravel(), [0, 1], ml=n - 1, mu=n - 1, tcrit=[1], full_output=True, **tolerances
            )
        if info["tcur"][0] > 1 - 1e-9:
            return ends[1].reshape(-1, n)
        if len(starts) == 1:
            return np.full((1, n), np.nan)
        # Many kinks, each at its own moment, can use up the steps.
        middle = rows.start + len(starts) // 2
        return np.vstack([cross(slice(rows.start, middle)), cross(slice(middle, rows.start + len(starts)))])

    return np.vstack([cross(slice(k, k + MOST_AT_ONCE)) for k in range(0, len(first), MOST_AT_ONCE)])
