"""The past of a model with delays, as the polynomials that the stepper looks back into."""

from collections.abc import Callable

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.system import Inputs, System
from odeml.native.stepper.workspace import NODES

Past = Callable[[Array], Array]  # a row of all states for each time before the start

# The past is cut into so many pieces, which are halved, within these limits, until they follow it this closely.
FIRST_PIECES, MOST_PIECES, MOST_HALVINGS, ACCURACY = 64, 20_000, 36, 1e-9
_PROBES = np.array([0.02, 0.72])
_TO_PROBES = np.vander(_PROBES, len(NODES)) @ np.linalg.inv(np.vander(NODES))


def stated_past(system: System, x0: Array, p: Array, inputs: Inputs) -> Past:
    """Return the model's `history` lines; a state without one has always been at x0."""
    pairs = list(zip(system.model.states, x0))
    return lambda t: np.column_stack(
        [system.value(s.history, p, inputs, t) if s.history else np.full(len(t), x) for s, x in pairs]
    )


def history_rows(past: Past, first: float, last: float) -> Array:
    """Give the past between these times as rows of a stepper's history."""
    cuts = np.linspace(first, last, FIRST_PIECES + 1)
    for _ in range(MOST_HALVINGS):
        ends, times = np.column_stack([cuts[:-1], cuts[1:]]), np.diff(cuts)[:, None] * np.append(NODES, _PROBES)
        values = past((cuts[:-1, None] + times).ravel()).reshape(*times.shape, -1)
        at_nodes, probed = np.split(values, [len(NODES)], axis=1)
        rough = (np.abs(_TO_PROBES @ at_nodes - probed) > ACCURACY * np.abs(values).max(axis=(0, 1))).any(axis=(1, 2))
        if not rough.any() or len(cuts) > MOST_PIECES:
            break
        cuts = np.union1d(cuts, ends[rough].mean(axis=1))
    return np.hstack([ends, at_nodes.reshape(len(ends), -1)])
