"""Runs of equations that are smooth and know no clock, by explicit steps: far cheaper, unless they are stiff."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, stacked
from odeml.dynamics.flow import Flow, allowed_error
from odeml.dynamics.system import system_of
from odeml.language.expressions import names_in
from odeml.language.model import Model
from odeml.language.switches import smooth_form
from odeml.native.records import LANES
from odeml.native.stepper.workspace import LEAST_SHARE, LEAST_SIZE, USUAL_DEPTH

# The first is about as accurate as the implicit stepper usually is. On chaos, more than the second is wasted.
PRECISE, ROUGH = 1e-10, 1e-7
ROUNDING = 1e-13
# Equations that need more steps than these are left to that stepper.
SPARE_STEPS, STEPS_PER_TIME = 1000, 20


class SmoothRuns:
    """Up to four runs at a time. It holds their work space, so it belongs to one thread."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow.fresh()

    def _run(self, firsts: Array, shared: Array, paces: Any, times: Array) -> Array:
        n_runs, n = firsts.shape
        members = self._flow.members
        members[:n_runs, :n] = firsts
        members[:, n:-1] = shared
        members[:n_runs, -1] = paces
        if n_runs < LANES:
            members[n_runs:, :n] = firsts[0]
            members[n_runs:, -1] = 0.0
        moved = self._flow.course(times, SPARE_STEPS + STEPS_PER_TIME * len(times))[:n_runs]
        if len(self._flow.moving) == n:
            return moved
        states = np.repeat(firsts[:, None], len(times), axis=1)
        states[:, :, self._flow.moving] = moved
        return states

    def courses(self, firsts: Array, p: Array, times: Array, tolerance: float) -> Array:
        """Give the states, shape (n_runs, n_times, n_states), of up to four runs. Raises TooManySteps."""
        sizes = [abs(value) for value in firsts[0].tolist()]
        least = LEAST_SHARE * max(sizes) or LEAST_SIZE
        floors = [tolerance * USUAL_DEPTH * (size or least) for size in sizes]
        return self._run(firsts, np.array([*p.tolist(), *floors, tolerance]), 1.0, times)

    def ends(self, firsts: Array, p: Array, lengths: Array, accuracy: Array) -> Array:
        """Give the states after each of the `lengths`, from its own first states. Raises TooManySteps."""
        shared = np.concatenate([p, accuracy, [ROUNDING]])
        unit = np.array([0.0, 1.0])
        parts = (slice(first, first + LANES) for first in range(0, len(firsts), LANES))
        return np.vstack([self._run(firsts[part], shared, lengths[part], unit)[:, 1] for part in parts])


def smooth_runs(model: Model) -> SmoothRuns | None:
    """Give None unless the model is of that kind."""
    flow = _flow_of(model)
    return SmoothRuns(flow) if flow else None


@lru_cache(maxsize=8)
def _flow_of(model: Model) -> Flow | None:
    """Each member carries its states, its parameters, its allowed error, and the pace of its time."""
    equations = [state.equation for state in model.states]
    is_driven = names_in("input", *equations) or names_in("time", *equations)
    if is_driven or model.features - {"other noise", "other priors"} or smooth_form(model).switches:
        return None
    # Noise on a log scale needs the care of the implicit stepper.
    if any(observable.noise.needs_positive_values for observable in model.observables):
        return None
    system = system_of(model)
    floor = ca.SX.sym("floor", len(model.states))
    tolerance = ca.SX.sym("tolerance")
    pace = ca.SX.sym("pace")
    z = stacked([system.x, system.p, floor, tolerance, pace])
    rates = ca.SX.binary(ca.OP_MUL, pace, system.rhs)
    return Flow(z, ca.SX(0, 1), system.t, rates, LANES, allowed_error(system.x, tolerance, floor))
