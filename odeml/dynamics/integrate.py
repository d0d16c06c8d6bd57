"""Integrating the equations, stiff or not, from a known state."""

import warnings
from itertools import pairwise

import casadi as ca
import numpy as np

from odeml.dynamics.system import Inputs, System
from odeml.errors import NumericalError
from odeml.vectorized import Array

MOST_STEPS = 2_000_000


def integrate(
    system: System,
    x0: Array,
    p: Array,
    inputs: Inputs,
    times: Array,
    tolerance: float = 1e-10,
    most_steps: int = MOST_STEPS,
) -> Array:
    """The states, shape (n_times, n_states), at sorted `times`, from x0 at the first.

    LSODA switches between stiff and non-stiff formulas by itself. It is restarted wherever the
    equations are known to jump, so that it cannot step over a pulse.
    """
    from scipy.integrate import LSODA

    run = _Run(system, p, inputs)
    states = np.empty((len(times), len(x0)))
    done = int(np.searchsorted(times, times[0], side="right"))
    states[:done] = x = np.array(x0, float)
    sizes = np.abs(x)
    least_error = 1e-3 * tolerance * np.where(sizes > 0, sizes, 1e-3 * (sizes.max() or 1.0))
    edges = [times[0], *system.corners(p, inputs, times[0], times[-1]), times[-1]]
    for start, end in pairwise(edges if times[-1] > times[0] else []):
        run.enter(start, end)
        stepper = LSODA(run.slopes, start, x, end, rtol=tolerance, atol=least_error, jac=run.jacobian)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            while stepper.status == "running":
                before, x = stepper.t, stepper.y.copy()
                stepper.step()
                most_steps -= 1
                if stepper.status == "failed" or stepper.t == before or not np.isfinite(stepper.y).all():
                    raise run.failure(before, x)
                if most_steps < 0:
                    raise NumericalError(f"the integration needs too many steps to get past t = {stepper.t:.6g}")
                if done < len(times) and times[done] <= stepper.t:
                    reached = int(np.searchsorted(times, stepper.t, side="right"))
                    states[done:reached] = stepper.dense_output()(times[done:reached]).T
                    done = reached
        x = stepper.y
    return states


class _Run:
    """The right-hand side over one smooth stretch of time."""

    def __init__(self, system: System, p: Array, inputs: Inputs) -> None:
        self._system, self._inputs = system, inputs
        self._rhs = system.on_numbers(system.rhs)
        self._jacobian = system.on_numbers(ca.jacobian(system.rhs, system.x))
        self._n = n = system.x.numel()
        self._arguments = np.zeros(system.arguments.numel())
        self._arguments[n : n + len(p)] = p
        self._u = slice(n + len(p), n + len(p) + system.u.numel())
        self._not_finite: tuple[float, int] | None = None

    def enter(self, start: float, end: float) -> None:
        # Staying just inside the stretch takes the right side of a jump at either end.
        inset = min(1e-13 * max(abs(start), abs(end)), (end - start) / 4)
        self._start, self._inside = start, (start + inset, end - inset)
        self._first = np.array(self._system.inputs_at(self._inputs, start))
        self._rate = (self._system.inputs_at(self._inputs, end, from_left=True) - self._first) / (end - start)

    def _fill(self, t: float, x: Array) -> Array:
        self._arguments[: self._n] = x
        if len(self._first):
            self._arguments[self._u] = self._first + self._rate * (t - self._start)
        self._arguments[self._u.stop] = min(max(t, self._inside[0]), self._inside[1])
        return self._arguments

    def slopes(self, t: float, x: Array) -> Array:
        slopes = self._rhs(self._fill(t, x))
        if not np.isfinite(slopes.sum()) and np.isfinite(x).all():
            self._not_finite = t, int(np.argmin(np.isfinite(slopes)))
        return slopes.copy()

    def jacobian(self, t: float, x: Array) -> Array:
        return np.nan_to_num(self._jacobian(self._fill(t, x)), posinf=0, neginf=0).reshape(self._n, self._n).T

    def failure(self, t: float, x: Array) -> NumericalError:
        model = self._system.model
        if self._not_finite:
            t, equation = self._not_finite
            return NumericalError(f"{model.place(model.states[equation])} gives NaN or overflows at t = {t:.6g}")
        fastest = int(np.argmax(np.abs(self.slopes(t, x))))
        return NumericalError(
            f"{model.place(model.states[fastest])} cannot be integrated past t = {t:.6g}, "
            f"where {model.states[fastest].name} = {x[fastest]:.3g}: the solution blows up or is not smooth"
        )
