"""One shot: from a start to its minimum, for as long as that is promising. It may run in another process."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.shooting.descent import Descent, Limits
from odeml.estimators.shooting.single import SingleShooting
from odeml.language.model import bounds_of
from odeml.problem.task import Task
from odeml.search.shots import tuning
from odeml.search.starts import beginning_of
from odeml.search.tuning import HORIZONS

EXACT = Accuracy(tuning.FINE_TOLERANCE, 1_000_000)


@dataclass(frozen=True)
class Order:
    """Start from the first of `starts` that can be integrated. `best` is the least cost so far.

    `parent` is the cost of the minimum that a restart comes from. The `deadline` is by `time.time`.
    """

    name: str
    starts: list[Array]
    best: float
    most_steps: int
    most_effort: float
    deadline: float
    parent: float | None = None
    is_fine: bool = False
    grows: bool = False  # it first fits ever longer beginnings of the data


@dataclass(frozen=True)
class Landing:
    """Where a shot ended, with the `curvature` there; or else the `error` that says why it could not start."""

    effort: float
    cost: float = np.inf
    values: Array | None = None
    curvature: Array | None = None
    most_steps: int = 0
    iterations: int = 0
    origin: tuple[Array, float] | None = None  # the values that it started from, and their cost
    last_gain: float = 0.0  # of its last leg, if it was cut short
    is_pressed: bool = False  # against a bound of a state
    error: str = ""


class Shooter:
    """Follows orders. The compiled problem is made again in each process that it is sent to."""

    def __init__(
        self, task: Task, weights: Mapping[str, float], limits: Limits, shooting: SingleShooting | None = None
    ) -> None:
        self._arguments, self._limits = (task, weights, limits), limits
        self.shooting = shooting or SingleShooting(task, weights)
        self._is_bounded = bool(np.isfinite(bounds_of(task.model.states)).any())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Shooter, self._arguments

    @cached_property
    def _beginnings(self) -> list[SingleShooting]:
        task, weights, _ = self._arguments
        shorter = (beginning_of(task, share) for share in HORIZONS)
        return [SingleShooting(short, weights) for short in shorter if short and short.most_times < task.most_times]

    def _grown(self, values: Array, accuracy: Accuracy) -> Array:
        """Fit ever longer beginnings, since over a short one an oscillation or an event cannot drift out of step."""
        for short in self._beginnings:
            short.effort = 0.0
            with suppress(NumericalError):
                descent = Descent(short, self._limits, values, accuracy)
                descent.run(tuning.LEG, tuning.SETTLING_TOLERANCE)
                values = descent.values
            self.shooting.effort += short.effort
        return values

    def _descent(self, order: Order) -> Descent:
        accuracy = Accuracy(tuning.FINE_TOLERANCE if order.is_fine else tuning.ROUGH_TOLERANCE, order.most_steps)
        if order.grows:
            order = replace(order, starts=[self._grown(order.starts[0], accuracy), *order.starts[1:]])
        for values in order.starts[:-1]:
            try:
                return Descent(self.shooting, self._limits, values, accuracy)
            except NumericalError:
                if time.time() > order.deadline:
                    raise
        return Descent(self.shooting, self._limits, order.starts[-1], accuracy)

    def _state_beyond_bounds(self) -> str | None:
        slack = tuning.OVERSHOOT * np.abs(self.shooting.states).max(axis=0)
        beyond = (np.abs(self.shooting.overshoots()) > slack).any(axis=0)
        return self.shooting.task.model.state_names[beyond.argmax()] if beyond.any() else None

    def _descend(self, order: Order, goes_on: Callable[[], bool]) -> Landing:
        most_iterations, is_fine = self.shooting.task.options.solving.max_iterations, order.is_fine
        gain = tuning.FINE_GAIN if is_fine else tuning.ROUGH_GAIN
        leg_gain = tuning.FINE_LEG_GAIN if is_fine else tuning.ROUGH_LEG_GAIN
        descent = self._descent(order)
        descent.settle_measurements(tuning.SETTLING_ITERATIONS, tuning.SETTLING_TOLERANCE)
        for leg in range(1, 1 + (tuning.MOST_FINE_LEGS if is_fine else tuning.MOST_LEGS)):
            before = descent.point.cost
            converged, cost = descent.run(min(tuning.LEG, most_iterations), gain, goes_on), descent.point.cost
            is_hopeless = cost - tuning.HOPED_LEGS * (before - cost) > order.best + tuning.HOPED_MARGIN
            is_idle = leg >= tuning.FEWEST_LEGS and (is_hopeless or before - cost < leg_gain)
            if converged or is_idle or not goes_on() or descent.iterations >= most_iterations:
                break
        last_gain = 0.0 if converged else before - cost if before > cost or goes_on() else np.inf
        if self._is_bounded or cost < order.best + tuning.AS_GOOD:
            # A rough solution may slip past a blow-up.
            cost = self.shooting.evaluate(descent.values, EXACT).cost
        counts = descent.most_steps, descent.iterations, descent.origin
        return Landing(self.shooting.effort, cost, descent.values, descent.point.curvature, *counts, last_gain)

    def _within_state_bounds(self, order: Order, goes_on: Callable[[], bool]) -> Landing:
        """Descend freely, and press a good minimum back within the bounds of the states, ever harder."""
        landing = first = self._descend(order, goes_on)
        for slack in tuning.BOUND_SLACKS:
            if not (self._is_bounded and self._state_beyond_bounds()) or landing.cost > order.best + tuning.AS_GOOD:
                break
            assert landing.values is not None
            self.shooting.bound_slack = slack
            landing = self._descend(replace(order, starts=[landing.values], grows=False), goes_on)
            landing = replace(landing, origin=first.origin, is_pressed=True)
        if self._is_bounded and (name := self._state_beyond_bounds()):
            raise NumericalError(f"the solution takes {name} out of its bounds")
        return landing

    def __call__(self, order: Order, is_interrupted: Callable[[], bool] = lambda: False) -> Landing:
        def goes_on() -> bool:
            return self.shooting.effort < order.most_effort and time.time() < order.deadline and not is_interrupted()

        self.shooting.effort = 0.0
        try:
            return self._within_state_bounds(order, goes_on)
        except NumericalError as error:
            return Landing(self.shooting.effort, error=str(error))
        finally:
            self.shooting.bound_slack = None
