"""Runs of equations that are smooth and know no clock, by explicit steps: far cheaper, unless they are stiff."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow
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
    """Up to four runs at a time. Each carries its parameters, its allowed error, and the pace of its time."""

    def __init__(self, model: Model) -> None:
        system = system_of(model)
        floor, tolerance, pace = ca.SX.sym("floor", system.x.numel()), ca.SX.sym("tolerance"), ca.SX.sym("pace")
        z = ca.vertcat(system.x, system.p, floor, tolerance, pace)
        constant = ca.SX.zeros(z.numel() - system.x.numel())
        allowed = ca.vertcat(tolerance * ca.fabs(system.x) + floor, constant)
        self._flow = Flow(z, ca.SX(0, 1), system.t, ca.vertcat(pace * system.rhs, constant), LANES, allowed)

    @staticmethod
    def _run(flow: Flow, firsts: Array, shared: Array, paces: Any, times: Array) -> Array:
        n_runs, n = firsts.shape
        members = np.tile(np.concatenate([firsts[0], shared, [0.0]]), (LANES, 1))
        members[:n_runs, :n] = firsts
        members[:n_runs, -1] = paces
        moved = flow.course(members, times, SPARE_STEPS + STEPS_PER_TIME * len(times))
        states = np.repeat(firsts[:, None], len(times), axis=1)
        states[:, :, flow.moving] = moved[:n_runs]
        return states

    def courses(self, firsts: Array, p: Array, times: Array, tolerance: float) -> Array:
        """Give the states, shape (n_runs, n_times, n_states), of up to four runs. Raises TooManySteps."""
        sizes = np.abs(firsts[0])
        floor = tolerance * USUAL_DEPTH * np.where(sizes > 0, sizes, LEAST_SHARE * sizes.max() or LEAST_SIZE)
        return self._run(self._flow.fresh(), firsts, np.concatenate([p, floor, [tolerance]]), 1.0, times)

    def ends(self, firsts: Array, p: Array, lengths: Array, accuracy: Array) -> Array:
        """Give the states after each of the `lengths`, from its own first states. Raises TooManySteps."""
        flow = self._flow.fresh()
        shared = np.concatenate([p, accuracy, [ROUNDING]])
        unit = np.array([0.0, 1.0])
        parts = (slice(first, first + LANES) for first in range(0, len(firsts), LANES))
        return np.vstack([self._run(flow, firsts[part], shared, lengths[part], unit)[:, 1] for part in parts])


@lru_cache(maxsize=8)
def smooth_runs(model: Model) -> SmoothRuns | None:
    """Give None unless the model is of that kind. Noise on a log scale needs the care of the implicit stepper."""
    equations = [state.equation for state in model.states]
    is_driven = names_in("input", *equations) or names_in("time", *equations)
    if is_driven or model.features - {"other noise", "other priors"} or smooth_form(model).switches:
        return None
    return None if any(o.noise.needs_positive_values for o in model.observables) else SmoothRuns(model)
