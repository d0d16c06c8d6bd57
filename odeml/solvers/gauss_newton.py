"""Bock's generalised Gauss-Newton method, for least squares with equality constraints and bounds."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.solvers.lm import damping_factor
from odeml.solvers.monitor import Monitor, Outcome
from odeml.solvers.sparse_lu import solver_for

FIRST_DAMPING, MOST_DAMPING = 1e-4, 1e12
# A step that promises less than this share of the cost ends the opening, or the fit, or is lost in integration.
OPENING_TOLERANCE, TOLERANCE, INTEGRATION_ERROR = 1e-3, 1e-10, 1e-7
# A step that gains less than this share of its promise is corrected for the constraints' curvature.
POOR_GAIN = 0.25

# Unknowns, residuals and constraints are all of order one, so these are absolute.
FEASIBLE = 1e-8
LEAST_DAMPING = 1e-14
MOST_WAITING, MOST_OPENING = 6, 15  # iterations


@dataclass
class Evaluation:
    """Residuals r and constraints c, with their sparse Jacobians J and C.

    The `scored` terms add to the cost, with the slope `scored_gradient`; rows of J with r = 0 hold their information.
    """

    residuals: Array
    constraints: Array
    jacobian: Any
    constraint_jacobian: Any
    scored: Array
    scored_gradient: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals + self.scored.sum())


class ConstrainedSquares(Protocol):
    lower: Array
    upper: Array
    held: Array

    def evaluate(self, x: Array) -> Evaluation | None:
        """Evaluate at x, or give None where the problem has no value."""


class GaussNewton:
    """Each step minimises |r + J s|^2 + damping |D s|^2 subject to c + C s = 0, by one sparse factorisation.

    Far from the solution, closing every gap at once throws away the data that the nodes were started from. So the
    constraints are first only weighted, ever more, and the same system gives those steps too.
    """

    def __init__(self, problem: ConstrainedSquares, monitor: Monitor, max_iterations: int) -> None:
        self.problem, self.monitor, self.max_iterations = problem, monitor, max_iterations
        self.iterations, self._damping = 0, FIRST_DAMPING

    @np.errstate(all="ignore")
    def solve(self, x: Array, at: Evaluation, weights: list[float], waiting: Array) -> Outcome:
        """Go from x, whose evaluation is `at`, through the `weights` of the constraints to exact ones.

        The unknowns that `waiting` marks are held at first, so that they do not bend to suit a bad guess of the others.
        """
        if len(weights) > 1 and len(at.constraints):
            self._held = self.problem.held | waiting
            x, at, _ = self._descend(x, at, weights[0], MOST_WAITING)
        self._held = self.problem.held
        for weight in [*(weights if len(at.constraints) else []), np.inf]:
            x, at, reason = self._descend(x, at, weight, self.max_iterations if weight == np.inf else MOST_OPENING)
        return Outcome(x, at.cost, self.iterations, reason)

    def _descend(self, x: Array, at: Evaluation, weight: float, most: int) -> tuple[Array, Evaluation, str | None]:
        exact, price, length, multipliers = weight == np.inf, 0.0, 1.0, np.zeros(len(at.constraints))

        def merit(cost: float, constraints: Array) -> float:
            gaps = float(constraints @ constraints)
            return cost + (price * max(np.sqrt(gaps), FEASIBLE) if exact else weight * gaps)

        for _ in range(most):
            if reason := self.monitor.report(self.iterations, at.cost):
                return x, at, reason
            if self.iterations >= self.max_iterations:
                break
            self.iterations += 1
            step, multipliers, correct = self._step(x, at, weight, multipliers, length)
            price = max(price / 2, 3 * float(np.linalg.norm(multipliers)), 1e-6)
            now = merit(at.cost, at.constraints)
            size = now + np.abs(at.scored).sum() - at.scored.sum()
            residuals = at.residuals + at.jacobian @ step
            cost = float(residuals @ residuals + at.scored.sum() + at.scored_gradient @ step)
            expected = cost, at.constraints + at.constraint_jacobian @ step
            promised = now - merit(*expected)
            closed = not exact or np.abs(at.constraints).max(initial=0) < FEASIBLE
            if (
                closed
                and abs(promised) <= (TOLERANCE if exact else OPENING_TOLERANCE) * size + 1e-18
                and self._damping < 1e-3
            ):
                if self._damping < 1e-9 or not exact:
                    return x, at, None
                self._damping = 1e-12
                continue
            trial, gain = self.problem.evaluate(x + step), -1.0
            if trial and merit(trial.cost, trial.constraints) > now - POOR_GAIN * promised and len(at.constraints):
                step = self._within(x, step + correct(trial.constraints - expected[1]))
                trial = self.problem.evaluate(x + step)
            if trial and promised > 0:
                gain = (now - merit(trial.cost, trial.constraints)) / promised
            if trial and gain > 0:
                x, at, length = x + step, trial, min(1.0, 2 * length)
                self._damping = max(self._damping * damping_factor(gain), LEAST_DAMPING)
            elif closed and abs(promised) <= INTEGRATION_ERROR * size + 1e-14 and self._damping < 1:
                return x, at, None  # what is left is the integrator's error
            else:
                self._damping, length = max(10 * self._damping, 1e-8), length / 2 if not closed else 1.0
                if self._damping > MOST_DAMPING:
                    self._damping = FIRST_DAMPING
                    return x, at, "no step lowers the cost; the equations may not be smooth, or more nodes may help"
        return x, at, f"it reached the limit of {self.max_iterations} iterations"

    def _within(self, x: Array, step: Array) -> Array:
        return np.where(self._held, 0.0, (x + step).clip(self.problem.lower, self.problem.upper) - x)

    def _step(
        self, x: Array, at: Evaluation, weight: float, multipliers: Array, length: float
    ) -> tuple[Array, Array, Any]:
        """Return the step that closes `length` of the gaps, its multipliers, and a function for second-order
        corrections."""
        problem, gradient = self.problem, at.jacobian.T @ at.residuals + at.scored_gradient / 2
        pull = gradient + at.constraint_jacobian.T @ (multipliers if weight == np.inf else weight * at.constraints)
        at_lower, at_upper = x <= problem.lower + 1e-12, x >= problem.upper - 1e-12
        held = self._held | np.where(pull > 0, at_lower, at_upper)
        for _ in range(4):
            free = np.flatnonzero(~held)
            jacobian, normals = at.jacobian[:, free], at.constraint_jacobian[:, free]
            normal = jacobian.T @ jacobian
            size = normal.diagonal().max(initial=0) or 1.0
            softness = sparse.eye_array(normals.shape[0]) * max(1 / weight, 1e-16 / size)
            normal = normal + sparse.diags_array(self._damping * (normal.diagonal() + 1e-3 * size))
            solve = solver_for(sparse.block_array([[normal, normals.T], [normals, -softness]], format="csc"))
            solution, step = solve(-np.append(gradient[free], length * at.constraints)), np.zeros(len(x))
            step[free] = solution[: len(free)]
            if not (blocked := np.where(step < 0, at_lower, at_upper) & (step != 0)).any():
                break
            held = held | blocked

        def correct(excess: Array) -> Array:
            correction = np.zeros(len(x))
            correction[free] = solve(-np.append(np.zeros(len(free)), excess))[: len(free)]
            return correction

        return self._within(x, step), solution[len(free) :], correct
