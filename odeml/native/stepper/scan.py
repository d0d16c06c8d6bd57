"""Finding the first switch in a step."""

from typing import Any

import numpy as np

from odeml.native.primitives import call, jit, reals
from odeml.native.stepper.polynomial import move_to
from odeml.native.stepper.workspace import N_SCANNED

NO_SWITCH, UNRESOLVED = 2.0, -1.0
# After a switch, so many more scans look ever closer to the start, since it may switch back at once.
N_EARLY, MOST_BISECTIONS = 16, 80


@jit
def has_switched(w: Any, s: float, h: float) -> bool:
    move_to(w, s, h)
    call(w.switch_kernel, w.arguments, w.switched)
    found = False
    for k in range(w.n_switches):
        found |= reals(w.switched)[w.n_switches + k] != reals(w.arguments)[w.first_mode + k]
    return found


@jit
def scanned(j: float) -> float:
    """Give the share of a step at which scan j looks. The spacing is uneven, so that no period can hide in it."""
    even = j / (N_SCANNED - 1)
    return even + 0.31 * even * (even - 1)


@jit
def first_switch(w: Any, h: float) -> float:
    """Give the share of the step just past its first switch, or NO_SWITCH, or UNRESOLVED if one could hide in it."""
    margins, m, high = reals(w.margins), w.n_switches, NO_SWITCH
    for j in range(N_SCANNED - 1, -1, -1):
        if has_switched(w, scanned(float(j)), h) and j:
            high = scanned(float(j))
        for k in range(m):
            margins[k * N_SCANNED + j] = reals(w.switched)[k]
    for k in range(m):
        g, least, most, rough = reals(w.margins + 8 * k * N_SCANNED), np.inf, -np.inf, 0.0
        for j in range(N_SCANNED):
            least, most = min(least, g[j]), max(most, g[j])
            if j >= 4:
                rough = max(rough, abs(g[j] - 4 * g[j - 1] + 6 * g[j - 2] - 4 * g[j - 3] + g[j - 4]))
        if rough > 0.01 * (most - least) + 0.1 * max(least, -most, 0.0) and h > 1e-7 * (w.end - w.start):
            return UNRESOLVED
        for j in range(1, N_SCANNED - 1):
            # A margin may cross and come back between two scans, so its turning points are looked at too.
            offset = (g[j - 1] - g[j + 1]) / (2 * (g[j - 1] - 2 * g[j] + g[j + 1]))
            s = scanned(j + offset)
            if abs(offset) < 1 and s < high and has_switched(w, s, h):
                high = s
    s = scanned(1.0)
    for _ in range(N_EARLY * w.fresh):
        s /= 3
        if s < high and has_switched(w, s, h):
            high = s
    low = 0.0
    for _ in range(MOST_BISECTIONS if high < NO_SWITCH else 0):
        middle = (low + high) / 2
        if not low < middle < high:
            break
        if has_switched(w, middle, h):
            high = middle
        else:
            low = middle
    return high
