"""A trust region with Fisher scoring, within bounds, over single shooting.

Steps are taken in asinh(value / floor), which is the logarithm of a large value and lets a small one reach zero. So
their length comes from the values, and not from the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.shooting.single import Point, SingleShooting

FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 1.0, 1e-9, 8.0
# The radius shrinks after a step that gains less than the first share of its promise, and grows above the second.
POOR_GAIN, GOOD_GAIN = 0.25, 0.7
# A positive value is followed on the log scale down to this share of its first size, or to its standard error.
LINEAR_BELOW = 1e-2
LEAST_FLOOR = 1e-12
# Measured seconds for working out a step.
PER_STEP = 1.5e-4


@dataclass(frozen=True)
class Limits:
    """The bounds of the free values, and their `sizes` for where they are zero or may change sign."""

    lower: Array
    upper: Array
    is_log: Array
    sizes: Array


def _within_radius(gradient: Array, curvature: Array, radius: float) -> Array:
    """Minimise the quadratic model in a ball, to 10% of its radius, by Moré and Sorensen's iteration."""
    identity, most = np.eye(len(gradient)), float(np.sqrt(gradient @ gradient)) / radius
    damping, step = 1e-12 * min(most, 1.0) + 1e-300, -gradient / (most + 1e-300)
    curvature = curvature + 1e-14 * identity * curvature.diagonal()
    for _ in range(12):
        root, failed = dpotrf(curvature + damping * identity)
        if failed:
            damping = max(100 * damping, 1e-12 * most)
            continue
        step = -dpotrs(root, gradient)[0]
        if not (length := float(np.sqrt(step @ step))) > 1.1 * radius:
            return step
        damping += (length / radius - 1) * length**2 / float(step @ dpotrs(root, step)[0])
    return step * radius / np.sqrt(step @ step)


def _bounded_step(gradient: Array, curvature: Array, radius: float, low: Array, high: Array, free: Array) -> Array:
    """Take a step, put on its bound what would pass one, and let the rest step again."""
    step, best, least = np.zeros(len(gradient)), np.zeros(len(gradient)), 0.0
    for _ in range(4):
        step[free] = 0.0
        step[free] = _within_radius((gradient + curvature @ step)[free], curvature[free][:, free], radius)
        free = free & (step >= low) & (step <= high)
        cut, step = (step < low).any() or (step > high).any(), step.clip(low, high)
        if (change := float(step @ (2 * gradient + curvature @ step))) < least:
            best, least = step.copy(), change
        if not cut or not free.any():
            break
    return best


class Descent:
    """Goes downhill from `values`; `point` is the evaluation there.

    Construction raises NumericalError if it has none.
    """

    def __init__(self, shooting: SingleShooting, limits: Limits, values: Array, accuracy: Accuracy) -> None:
        self._shooting, self._limits, self._accuracy, self.values = shooting, limits, accuracy, values
        self._is_signed = (limits.lower < 0) & (limits.upper > 0)
        self._sizes = np.where(
            self._is_signed | (values == 0), np.maximum(np.abs(values), limits.sizes), np.abs(values)
        )
        self._floors = np.where(self._is_signed, self._sizes, LINEAR_BELOW * self._sizes)
        self.point, self._radius = self._evaluate(values), FIRST_RADIUS
        self.origin = values, self.point.cost
        self.most_steps, self.iterations = shooting.most_steps, 0

    def _evaluate(self, values: Array) -> Point:
        return self._shooting.evaluate(values, self._accuracy, np.hypot(values, self._floors * ~self._limits.is_log))

    def settle_measurements(self, most_iterations: int, tolerance: float) -> None:
        """Move only what shapes no state. That needs no integration, so it must come before any `run`."""
        if not self._shooting.shapes.all():
            self._steps(
                lambda values: self._shooting.reweighed(values, True),
                ~self._shooting.shapes,
                most_iterations,
                tolerance,
            )
            self._radius = FIRST_RADIUS

    def run(self, most_iterations: int, tolerance: float, goes_on: Callable[[], bool] = lambda: True) -> bool:
        """Say whether it has converged: whether no step promises to lower the cost by `tolerance`."""
        converged = self._steps(self._evaluate, np.ones(len(self.values), bool), most_iterations, tolerance, goes_on)
        self.most_steps = self._shooting.most_steps
        return converged

    @np.errstate(all="ignore")
    def _steps(
        self,
        evaluate: Callable[[Array], Point],
        movable: Array,
        most_iterations: int,
        tolerance: float,
        goes_on: Callable[[], bool] = lambda: True,
    ) -> bool:
        limits = self._limits
        for _ in range(most_iterations):
            if not goes_on():
                return False
            values, point = self.values, self.point
            errors = (point.curvature.diagonal() ** -0.5).clip(LEAST_FLOOR * self._sizes, LINEAR_BELOW * self._sizes)
            floors = np.where(limits.is_log, LEAST_FLOOR * values, np.where(self._is_signed, self._sizes, errors))
            self._floors, units, here = floors, np.hypot(values, floors), np.arcsinh(values / floors)
            gradient, curvature = point.gradient * units, point.curvature * np.outer(units, units)
            low, high = np.arcsinh(limits.lower / floors) - here, np.arcsinh(limits.upper / floors) - here
            free = movable & np.where(gradient > 0, low < -1e-12, high > 1e-12)
            self._shooting.effort, self.iterations = self._shooting.effort + PER_STEP, self.iterations + 1
            if not free.any():
                return True
            step = _bounded_step(gradient, curvature, self._radius, low, high, free)
            promised, length = -float(step @ (2 * gradient + curvature @ step)), float(np.sqrt(step @ step))
            # Along a plateau a longer step would gain more, so a short one that promises little settles nothing.
            if promised < tolerance * (min(self._radius, 1.0) if length > self._radius / 2 else 1.0) and length:
                return True
            trial = np.where(step == 0, values, floors * np.sinh(here + step))
            trial = np.where(step <= low, limits.lower, np.where(step >= high, limits.upper, trial))
            try:
                gain = (point.cost - (found := evaluate(trial)).cost) / promised if promised > 0 else -1.0
            except NumericalError:
                gain = -1.0
            if gain > 0:
                self.values, self.point = trial, found
            if gain < POOR_GAIN:
                self._radius = (length or self._radius) / (2 if gain > 0 else 4)
            elif gain > GOOD_GAIN:
                self._radius = min(max(self._radius, 2 * length), MOST_RADIUS)
            if self._radius < LEAST_RADIUS:
                return True
        return False
