"""Runs of equations that are smooth and know no clock, by explicit steps: far cheaper, unless they are stiff."""

from functools import lru_cache

import casadi as ca
import numpy as np

from odeml.dynamics.flow import Flow
from odeml.dynamics.native.stepper import LEAST_SHARE, LEAST_SIZE, USUAL_DEPTH
from odeml.dynamics.system import system_of
from odeml.language.expressions import names_in
from odeml.language.model import Model
from odeml.language.switches import smooth_form
from odeml.native.records import LANES
from odeml.vectorized import Array

# This gives about the accuracy that the implicit stepper has at its usual tolerance.
TOLERANCE = 1e-10
# Equations that need more steps than these are left to that stepper.
SPARE_STEPS, STEPS_PER_TIME = 1000, 20


class SmoothRuns:
    def __init__(self, model: Model) -> None:
        system = system_of(model)
        floor, n = ca.SX.sym("floor", system.x.numel()), system.x.numel()
        z, n_constant = ca.vertcat(system.x, system.p, floor), system.p.numel() + n
        allowed = ca.vertcat(TOLERANCE * (ca.fabs(system.x) + floor), ca.SX.zeros(n_constant))
        self._flow = Flow(z, ca.SX(0, 1), system.t, ca.vertcat(system.rhs, ca.SX.zeros(n_constant)), LANES, allowed)

    def courses(self, firsts: Array, p: Array, times: Array) -> Array:
        """Give the states, shape (n_runs, n_times, n_states), of up to four runs. Raises TooManySteps."""
        sizes = np.abs(firsts[0])
        floor = USUAL_DEPTH * np.where(sizes > 0, sizes, LEAST_SHARE * sizes.max() or LEAST_SIZE)
        members = np.tile(np.concatenate([firsts[0], p, floor]), (LANES, 1))
        members[: len(firsts), : len(sizes)] = firsts
        moved = self._flow.course(members, times, SPARE_STEPS + STEPS_PER_TIME * len(times))
        states = np.repeat(firsts[:, None], len(times), axis=1)
        states[:, :, self._flow.moving] = moved[: len(firsts)]
        return states


@lru_cache(maxsize=8)
def smooth_runs(model: Model) -> SmoothRuns | None:
    """Give None unless the model is of that kind. Noise on a log scale needs the care of the implicit stepper."""
    equations = [state.equation for state in model.states]
    is_driven = model.inputs or names_in("time", *equations)
    if is_driven or model.features - {"other noise", "other priors"} or smooth_form(model).switches:
        return None
    return None if any(o.noise.needs_positive_values for o in model.observables) else SmoothRuns(model)
