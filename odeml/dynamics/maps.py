"""Iterating a map."""

import numpy as np

from odeml.basics.vectorized import Array, on_numbers
from odeml.dynamics.past import Past
from odeml.dynamics.system import Inputs, System
from odeml.errors import NumericalError


@np.errstate(all="ignore")
def iterate(system: System, x0: Array, p: Array, inputs: Inputs, times: Array, past: Past) -> Array:
    """Take one step from each time to the next."""
    model, step, states = system.model, on_numbers(system.arguments, system.rhs), np.empty((len(times), len(x0)))
    arguments = np.column_stack([states, np.tile(p, (len(times), 1)), *system.inputs_at(inputs, times), times])
    n, looked_up = arguments.shape[1], []
    half = (times[min(1, len(times) - 1)] - times[0]) / 2
    arguments = np.column_stack([arguments, *system.delayed_at(p, inputs, times, past)])
    for slot, (delay, lag) in enumerate(zip(model.delays, system.lags(p)), n):
        if delay.symbol.kind == "state":
            rows = np.where(times - lag < times[0] - half, -1, np.interp(times - lag, times, range(len(times))).round())
            looked_up.append((slot, model.state_names.index(delay.symbol.name), rows.astype(int)))
    states[0] = x0
    for k, row in enumerate(arguments[:-1]):
        row[: len(x0)] = states[k]
        for slot, column, rows in looked_up:
            if rows[k] >= 0:
                row[slot] = states[rows[k], column]
        states[k + 1] = step(row)[:, 0]
        if not np.isfinite(states[k + 1].sum()):
            state = model.states[int(np.isfinite(states[k + 1]).argmin())]
            raise NumericalError(f"{model.place(state)} gives NaN or overflows at t = {times[k]:.6g}")
    return states
