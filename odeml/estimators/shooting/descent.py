"""A trust region with Fisher scoring, within bounds, over single shooting.

Steps are taken in asinh(value / floor), which is the logarithm of a large value and lets a small one reach zero. So
their length comes from the values, and not from the bounds. Values that the observables are linear in take no
steps: they are put at their best after each one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.shooting.point import Point
from odeml.estimators.shooting.projection import Projection
from odeml.estimators.shooting.single import SingleShooting

FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 1.0, 1e-9, 8.0
# The radius shrinks after a step that gains less than the first share of its promise, and grows above the second.
POOR_GAIN, GOOD_GAIN = 0.25, 0.7
# A positive value is followed on the log scale down to this share of its first size, or to its standard error.
LINEAR_BELOW = 1e-2
LEAST_FLOOR = 1e-12
# Measured seconds for working out a step, and a projection.
PER_STEP = 1.5e-4
PER_PROJECTION = 2e-4
# One projection is exact, unless it changes an estimated variance that weighs some terms against others. So it is
# repeated, at most so often, while it promises this gain.
MOST_PROJECTIONS, LEAST_PROJECTION_GAIN = 4, 1e-8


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
    """Goes downhill from `values`; `point` is the evaluation there. `origin` has the first values and their cost.

    Construction raises NumericalError if they have none.
    """

    def __init__(self, shooting: SingleShooting, limits: Limits, values: Array, accuracy: Accuracy) -> None:
        self._shooting = shooting
        self._accuracy = accuracy
        is_signed = (limits.lower < 0) & (limits.upper > 0)
        sizes = np.where(is_signed | (values == 0), np.maximum(np.abs(values), limits.sizes), np.abs(values))
        # A value on a log scale must not reach zero.
        lower = np.where(limits.is_log & (limits.lower <= 0), LEAST_FLOOR * sizes, limits.lower)
        self._projection = Projection(shooting.linear_blocks, lower, limits.upper)
        self._stepped = stepped = self._projection.others
        self._limits = Limits(limits.lower[stepped], limits.upper[stepped], limits.is_log[stepped], sizes[stepped])
        self._is_signed = is_signed[stepped]
        self._floors = np.where(is_signed, sizes, LINEAR_BELOW * sizes)[stepped]
        self._radius = FIRST_RADIUS
        first = self._evaluate(values)
        self.origin = values, first.cost
        self.values, self.point = self._projected(values, first)
        self.most_steps = shooting.most_steps
        self.iterations = 0

    def _evaluate(self, values: Array) -> Point:
        units = np.ones(len(values))
        units[self._stepped] = np.hypot(values[self._stepped], self._floors * ~self._limits.is_log)
        return self._shooting.evaluate(values, self._accuracy, units)

    def _reweighed(self, values: Array) -> Point:
        return self._shooting.reweighed(values, with_slopes=True)

    @np.errstate(all="ignore")
    def _projected(self, values: Array, point: Point) -> tuple[Array, Point]:
        """Put the linear values at their best, on the states of the last integration."""
        for _ in range(MOST_PROJECTIONS if self._shooting.linear_blocks else 0):
            self._shooting.effort += PER_PROJECTION
            try:
                best, promised = self._projection.best_values(values, point)
                found = self._reweighed(best) if promised > LEAST_PROJECTION_GAIN else point
            except (NumericalError, np.linalg.LinAlgError):
                break
            if not found.cost < point.cost:
                break
            values = best
            point = found
        return values, point

    def settle_measurements(self, most_iterations: int, tolerance: float) -> None:
        """Move only what shapes no state. That needs no integration, so it must come before any `run`."""
        movable = ~self._shooting.shapes[self._stepped]
        if movable.any():
            self._steps(self._reweighed, movable, most_iterations, tolerance)
            self._radius = FIRST_RADIUS

    def run(self, most_iterations: int, tolerance: float, goes_on: Callable[[], bool] = lambda: True) -> bool:
        """Say whether it has converged: whether no step promises to lower the cost by `tolerance`."""
        converged = self._steps(self._evaluate, np.ones(len(self._stepped), bool), most_iterations, tolerance, goes_on)
        self.most_steps = self._shooting.most_steps
        return converged

    def _floors_at(self, values: Array, curvature: Array) -> Array:
        """Give the size below which each value is stepped on a linear scale."""
        sizes = self._limits.sizes
        errors = (np.abs(curvature.diagonal()) ** -0.5).clip(LEAST_FLOOR * sizes, LINEAR_BELOW * sizes)
        return np.where(self._limits.is_log, LEAST_FLOOR * values, np.where(self._is_signed, sizes, errors))

    def _try(self, evaluate: Callable[[Array], Point], stepped: Array) -> float:
        """Move to these values if they are better, and give the fall in cost."""
        values = self.values.copy()
        values[self._stepped] = stepped
        try:
            values, point = self._projected(values, evaluate(values))
        except NumericalError:
            return -np.inf
        fall = self.point.cost - point.cost
        if fall > 0:
            self.values = values
            self.point = point
        return fall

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
            self._shooting.effort += PER_STEP
            self.iterations += 1
            values = self.values[self._stepped]
            gradient, curvature = self._projection.reduced(self.values, self.point)
            self._floors = floors = self._floors_at(values, curvature)
            units = np.hypot(values, floors)
            gradient = gradient * units
            curvature = curvature * np.outer(units, units)
            here = np.arcsinh(values / floors)
            low = np.arcsinh(limits.lower / floors) - here
            high = np.arcsinh(limits.upper / floors) - here
            free = movable & np.where(gradient > 0, low < -1e-12, high > 1e-12)
            if not free.any():
                return True
            step = _bounded_step(gradient, curvature, self._radius, low, high, free)
            promised = -float(step @ (2 * gradient + curvature @ step))
            length = float(np.sqrt(step @ step))
            # Along a plateau a longer step would gain more, so a short one that promises little settles nothing.
            if promised < tolerance * (min(self._radius, 1.0) if length > self._radius / 2 else 1.0) and length:
                return True
            trial = np.where(step == 0, values, floors * np.sinh(here + step))
            trial = np.where(step <= low, limits.lower, np.where(step >= high, limits.upper, trial))
            gain = self._try(evaluate, trial) / promised if promised > 0 else -1.0
            if gain < POOR_GAIN:
                self._radius = (length or self._radius) / (2 if gain > 0 else 4)
            elif gain > GOOD_GAIN:
                self._radius = min(max(self._radius, 2 * length), MOST_RADIUS)
            if self._radius < LEAST_RADIUS:
                return True
        return False
