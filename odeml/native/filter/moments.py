"""What a function makes of a normal distribution: a `value`, a part `linear` in the root, and the `rest`.

Unscented deviations are taken from the central sigma point, so that no weight is negative, however large n is. An
extended member is the mean with one row of the root, which is carried along by the exact Jacobian.
"""

from typing import Any

from odeml.native.filter.record import REACH
from odeml.native.lanes import add_multiple, dot, fill
from odeml.native.primitives import jit, reals


@jit
def place_members(w: Any, flow: Any) -> None:
    n, row = w.n, 8 * w.padded
    centre = w.centres + row * w.n_steps if w.centres else w.mean
    root = w.roots + row * n * w.n_steps if w.centres else w.root
    for i in range(n):
        members, column = reals(flow.members + 8 * flow.width * i), reals(root + row * i)
        fill(flow.members + 8 * flow.width * i, reals(centre)[i], flow.width)
        for r in range(n):
            if w.is_extended:
                members[flow.width * n + r] = column[r]
            else:
                members[1 + r] += REACH * column[r]
                members[1 + n + r] -= REACH * column[r]


@jit
def take_moments(w: Any, flow: Any, output: int, n_outputs: int, place: int) -> None:
    """Take the moments of one of the flow's outputs, and put them at a place."""
    n, row, results = w.n, 8 * w.padded, reals(flow.following + 8 * flow.width * output)
    value, linear, rest = results[0], w.linear + row * place, reals(w.rest + row * place)
    explained = w.scratch if w.centres else linear
    for r in range(n):
        if w.is_extended:
            reals(explained)[r] = results[flow.width * n_outputs + r]
        else:
            above, below = results[1 + r] - results[0], results[1 + n + r] - results[0]
            reals(explained)[r] = (above - below) * (0.5 / REACH)
            rest[r] = (above + below) * (0.5 / REACH)
            value += (above + below) * (0.5 / REACH**2)
    if w.centres:
        fill(linear, 0.0, n)
        for i in range(n):
            slope = dot(w.inverses + row * (n * w.n_steps + i), explained, n)
            value += (reals(w.mean)[i] - reals(w.centres + row * w.n_steps)[i]) * slope
            add_multiple(linear, slope, w.root + row * i, n)
    reals(w.value)[place] = value
