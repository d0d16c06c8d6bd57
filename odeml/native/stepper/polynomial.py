"""The polynomial of a step, whose stages are y + z, and those of earlier steps in the history."""

from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals
from odeml.native.stepper.workspace import N_STAGES, NODES

BASIS_FACTORS = np.array([1 / np.prod(node - NODES[node != NODES]) for node in NODES[1:]])


@jit
def set_basis(w: Any, s: float) -> None:
    for j in range(N_STAGES):
        product = BASIS_FACTORS[j]
        for k in range(N_STAGES + 1):
            product *= 1.0 if k == j + 1 else s - NODES[k]
        reals(w.basis)[j] = product


@jit
def change(w: Any, k: int) -> float:
    """Give how far entry k of y has moved at the place of the basis."""
    total = 0.0
    for j in range(N_STAGES):
        total += reals(w.basis)[j] * reals(w.z)[j * w.n * w.width + k]
    return total


@jit
def recall(w: Any, state: int, time: float, nudge: float) -> float:
    """Read a state off the history. The `nudge` chooses the side of a jump."""
    history, stride, low, high = reals(w.history), 2 + (N_STAGES + 1) * w.n, 0, w.n_history
    while high - low > 1:
        middle = (low + high) // 2
        if history[middle * stride] <= time + nudge:
            low = middle
        else:
            high = middle
    row = low * stride
    length = history[row + 1] - history[row]
    set_basis(w, min(max((time - history[row]) / length, 0.0), 1.0) if length > 0 else 1.0)
    total = first = history[row + 2 + state]
    for j in range(N_STAGES):
        total += reals(w.basis)[j] * (history[row + 2 + (j + 1) * w.n + state] - first)
    return total


@jit
def move_to(w: Any, s: float, h: float) -> None:
    """Set the kernels' arguments to those a share s through the step."""
    arguments, elapsed = reals(w.arguments), w.elapsed + s * h
    set_basis(w, s)
    for i in range(w.n):
        arguments[i] = reals(w.y)[i * w.width] + change(w, i * w.width)
    for k in range(w.first_signal, w.first_mode):
        arguments[k] = reals(w.base)[k] + reals(w.rate)[k] * elapsed
    if elapsed >= (w.end - w.start) * (1 - 4e-16):
        arguments[w.time_slot] = w.end
    for k in range(w.n_delays):
        state, lag, time = integers(w.delayed)[k], reals(w.lags)[k], arguments[w.time_slot]
        if state >= 0:
            nudge = (0.5 - s) * (1e-9 * h + 4e-15 * (abs(time) + lag))
            arguments[w.time_slot + 1 + k] = recall(w, state, time - lag, nudge) if lag > 0 else arguments[state]
