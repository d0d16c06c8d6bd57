"""Following the inputs from corner to corner. For Numba.

A jump of the states comes round again in their delayed values, and that echo is a corner too.
"""

from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals
from odeml.native.walk.access import log_at, route_at, workspace_at

# The first rows of a route's stretches, before those of its corners.
BEFORE_START, AT_START = range(2)


@jit
def stretch_row(route: Any, number: int) -> Any:
    return reals(route.stretches + 8 * number * (1 + 2 * route.n_driven))


@jit
def _next_echo(w: Any, delay: int) -> float:
    s = workspace_at(w.stepper)
    jumps = log_at(w.jumps)
    jump = integers(w.next_echo)[delay]
    lag = reals(s.lags)[delay]
    if jump == jumps.n_rows or integers(s.delayed)[delay] < 0 or lag <= 0:
        return np.inf
    return reals(jumps.rows)[jump * jumps.size] + lag


@jit
def next_corner(w: Any) -> float:
    route = route_at(w.route)
    corner = stretch_row(route, w.stretch + 1)[0] if w.stretch < AT_START + route.n_corners else np.inf
    for delay in range(workspace_at(w.stepper).n_delays):
        corner = min(corner, _next_echo(w, delay))
    return corner


@jit
def begin_stretch(w: Any, number: int, time: float) -> None:
    """Begin at this time, with the signals of the route's stretch of that number."""
    s = workspace_at(w.stepper)
    route = route_at(w.route)
    row = stretch_row(route, number)
    base = reals(s.base)
    for k in range(route.n_driven):
        slot = integers(route.driven)[k]
        rate = row[2 + 2 * k]
        base[slot] = row[1 + 2 * k] + rate * (time - row[0])
        reals(s.rate)[slot] = rate
    base[s.time_slot] = time
    for slot in range(s.first_signal, s.first_mode):
        reals(s.arguments)[slot] = base[slot]
    s.start = time
    s.end = time
    s.elapsed = 0.0


@jit
def enter(w: Any, time: float) -> None:
    """Begin a stretch, with the signals as they are from now to the next corner."""
    route = route_at(w.route)
    while w.stretch + 1 < route.n_stretches and stretch_row(route, w.stretch + 1)[0] <= time:
        w.stretch += 1
    for delay in range(workspace_at(w.stepper).n_delays):
        while _next_echo(w, delay) <= time:
            integers(w.next_echo)[delay] += 1
    begin_stretch(w, w.stretch, time)
