"""A compiled program as IPOPT sees it, whichever library calls IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.program import Program
from odeml.solvers.monitor import Monitor

# With stiff weights, rounding keeps the gradient above any tolerance long after the cost has stopped changing. So
# IPOPT is stopped after this many iterations with no more change in the cost, violation and barrier than these.
STILL_ITERATIONS, STILL_CHANGE, STILL_VIOLATION, STILL_BARRIER = 2, 1e-11, 1e-9, 1e-6
# J'J gives way to the exact Hessian when the cost changes by less than this share, or after this many iterations.
SLOW_CHANGE, MOST_GAUSS_NEWTON_ITERATIONS = 1e-7, 50
# The Lagrangian's slope counts as zero up to this share of the forces that balance in it, and up to what moving the
# unknowns by this share of themselves would change.
STATIONARY, LAST_DIGITS = 1e-2, 1e-8


@dataclass
class Stop:
    """Where IPOPT ended, with its return code and its multipliers for the constraints and for the bounds."""

    z: Array
    status: int
    multipliers: Array
    bound_multipliers: Array


def _keeping_errors(size: Callable[[Any], Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Keep a callback's exception for the caller, since IPOPT would swallow it, and give NaN from then on."""

    def decorate(callback: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(callback)
        def call(self: "ScaledProblem", *arguments: Any) -> Any:
            try:
                if self.error is None:
                    return callback(self, *arguments)
            except BaseException as error:
                self.keep_error(error)
            return np.full(size(self), np.nan)[()]

        return call

    return decorate


class ScaledProblem:
    """The unknowns z are in units of `scale`, and the cost is multiplied by `cost_factor`.

    IPOPT's own scaling options leave its tolerances and its distance from the bounds in the user's units.
    """

    def __init__(self, program: Program, monitor: Monitor, start: Array, scale: Array, cost_factor: float) -> None:
        self.program, self.monitor, self.scale, self.cost_factor = program, monitor, scale, cost_factor
        self.iterations = self.n_still = 0
        self._cost = np.inf
        # Far from the optimum of a sum of squares, the exact Hessian is indefinite and J'J leads there much sooner.
        self.exact = bool(program.others.n_rows or program.constraints.n_rows)
        self.stop_reason: str | None = None
        self.error: BaseException | None = None
        self.jacobian_pattern = rows, columns = program.constraints.pattern()
        self.hessian_pattern = high, low = program.hessian_pattern()
        self._hessian_scale = scale[high] * scale[low]
        sizes = np.zeros(program.constraints.n_rows)
        slopes = program.constraints.entries(start)
        np.maximum.at(sizes, rows, np.abs(slopes) * scale[columns])
        self._row_scale = 1 / np.where(sizes > 0, sizes, 1)
        self._jacobian_scale = self._row_scale[rows] * scale[columns]
        self.start = start / scale
        self.lower, self.upper = (np.where(program.held, start, b) / scale for b in (program.lower, program.upper))
        self.constraint_lower = program.constraint_lower * self._row_scale
        self.constraint_upper = program.constraint_upper * self._row_scale

    def keep_error(self, error: BaseException) -> None:
        self.error = error

    @_keeping_errors(lambda _: ())
    def objective(self, z: Array) -> float:
        return self.cost_factor * self.program.cost(z * self.scale)

    @_keeping_errors(lambda self: len(self.scale))
    def gradient(self, z: Array) -> Array:
        return self.cost_factor * self.scale * self.program.cost_gradient(z * self.scale)

    @_keeping_errors(lambda self: len(self._row_scale))
    def constraints(self, z: Array) -> Array:
        return self._row_scale * self.program.constraints.values(z * self.scale)

    @_keeping_errors(lambda self: len(self._jacobian_scale))
    def jacobian(self, z: Array) -> Array:
        return self._jacobian_scale * self.program.constraints.entries(z * self.scale)

    @_keeping_errors(lambda self: len(self._hessian_scale))
    def hessian(self, z: Array, multipliers: Array, cost_factor: float) -> Array:
        factors = cost_factor * self.cost_factor, multipliers * self._row_scale
        return self._hessian_scale * self.program.hessian(z * self.scale, *factors, self.exact)

    @property
    def is_still(self) -> bool:
        return self.n_still >= STILL_ITERATIONS

    def goes_on(self, iteration: int, cost: float, violation: float, barrier: float) -> bool:
        """Take note of an iteration, and say whether there should be another."""
        change = abs(cost - self._cost)
        self.exact |= change <= SLOW_CHANGE * abs(cost) or iteration >= MOST_GAUSS_NEWTON_ITERATIONS
        still = change <= STILL_CHANGE * abs(cost) and violation < STILL_VIOLATION and barrier < STILL_BARRIER
        self.n_still, self._cost, self.iterations = self.n_still + 1 if still else 0, cost, iteration
        self._report(iteration, cost)
        return self.error is None and self.stop_reason is None and not self.is_still

    @_keeping_errors(lambda _: ())
    def _report(self, iteration: int, cost: float) -> None:
        self.stop_reason = self.monitor.report(iteration, cost / self.cost_factor)

    def is_stationary(self, stop: Stop) -> bool:
        """Say whether the multipliers balance the cost's gradient, as far as rounding lets them."""
        (rows, columns), (high, low), n = self.jacobian_pattern, self.hessian_pattern, len(stop.z)
        forces = self.jacobian(stop.z) * stop.multipliers[rows]
        slope = self.gradient(stop.z) + np.bincount(columns, forces, n) + stop.bound_multipliers
        curvatures, sizes = np.abs(self.hessian(stop.z, stop.multipliers, 1.0)), np.abs(stop.z)
        stiffness = np.bincount(high, curvatures * sizes[low], n) + np.bincount(low, curvatures * sizes[high], n)
        allowed = STATIONARY * (1 + np.bincount(columns, np.abs(forces), n)) + LAST_DIGITS * stiffness
        return bool((np.abs(slope) <= allowed)[~self.program.held].all())
