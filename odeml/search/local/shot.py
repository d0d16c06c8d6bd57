"""One shot: a descent by single shooting, for as long as it is promising. It may run in another process."""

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
from odeml.problem.start import Path
from odeml.problem.task import Task
from odeml.search import fits


@dataclass(frozen=True)
class Precision:
    """The integrator's relative `tolerance`. A shot has converged when a step, or a leg, gains less than these."""

    tolerance: float
    step_gain: float
    leg_gain: float


ROUGH = Precision(tolerance=1e-5, step_gain=1e-3, leg_gain=5e-3)
FINE = Precision(tolerance=1e-9, step_gain=1e-9, leg_gain=1e-4)
EXACT = Accuracy(FINE.tolerance, most_steps=1_000_000)


@dataclass(frozen=True)
class Tuning:
    """A cost is -2 log posterior."""

    # Scales and noises first get so many iterations of their own, to this tolerance.
    settling_iterations: int = 12
    settling_tolerance: float = 0.5
    # A shot goes in legs of so many iterations, and has at most so many legs.
    leg: int = 10
    most_legs: int = 45
    # From its second leg, it goes on only if so many more, each as good as the last, would bring it near the best.
    hoped_legs: int = 12
    # A solution may pass a state's bound by this share of the state's size.
    overshoot: float = 1e-4
    # One that passes it by more is pressed back: passing it by each of these shares in turn costs 1 in a row.
    bound_slacks: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5)
    # A shot that grows its horizon first fits these shares of each experiment, with at least so many rows.
    horizons: tuple[float, ...] = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
    fewest_rows: int = 6


TUNING = Tuning()


@dataclass(frozen=True)
class ShotOrder:
    """Start from the first of `starts` that can be integrated, and give up unless the cost nears `least_cost`.

    An integration may take `most_steps`, and the shot `most_effort`. The `deadline` is by `time.time`.
    """

    starts: list[Array]
    least_cost: float
    most_steps: int
    most_effort: float
    deadline: float
    precision: Precision = ROUGH
    grows_horizon: bool = False


@dataclass(frozen=True)
class Shot:
    """Where a shot ended, and the `origin` that it came from, with its cost there.

    `last_gain` is that of its last leg, if it was cut short. One that came near the least cost has the `fitted` values
    and the `paths` of an exact integration.
    """

    cost: float
    values: Array
    curvature: Array
    most_steps: int
    iterations: int
    origin: tuple[Array, float]
    last_gain: float
    is_pressed: bool = False  # against a bound of a state
    fitted: Array | None = None
    paths: tuple[Path, ...] = ()


class Shooter:
    """Carries out orders. The compiled problem is made again in each process that it is sent to."""

    def __init__(
        self, task: Task, weights: Mapping[str, float], limits: Limits, shooting: SingleShooting | None = None
    ) -> None:
        self._task = task
        self._weights = weights
        self._limits = limits
        self._shooting = shooting or SingleShooting(task, weights)
        self._has_bounded_states = bool(np.isfinite(bounds_of(task.model.states)).any())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Shooter, (self._task, self._weights, self._limits)

    def __call__(
        self, order: ShotOrder, is_interrupted: Callable[[], bool] = lambda: False
    ) -> tuple[Shot | NumericalError, float]:
        """Give the shot, or the error that kept it from starting, and the effort spent."""
        shooting = self._shooting

        def goes_on() -> bool:
            return shooting.effort < order.most_effort and time.time() < order.deadline and not is_interrupted()

        shooting.effort = 0.0
        try:
            return self._within_state_bounds(order, goes_on), shooting.effort
        except NumericalError as error:
            return error, shooting.effort
        finally:
            shooting.bound_slack = None

    def _within_state_bounds(self, order: ShotOrder, goes_on: Callable[[], bool]) -> Shot:
        """Descend freely, and press a good minimum back within the bounds of the states, ever harder."""
        shot = self._descend(order, goes_on)
        for slack in TUNING.bound_slacks:
            is_good = shot.cost <= order.least_cost + fits.TUNING.as_good
            if not (self._state_beyond_bounds() and is_good and goes_on()):
                break
            self._shooting.bound_slack = slack
            pressed = self._descend(replace(order, starts=[shot.values], grows_horizon=False), goes_on)
            shot = replace(pressed, origin=shot.origin, is_pressed=True)
        if name := self._state_beyond_bounds():
            raise NumericalError(f"the solution takes {name} out of its bounds")
        return shot

    def _state_beyond_bounds(self) -> str | None:
        if not self._has_bounded_states:
            return None
        slack = TUNING.overshoot * np.abs(self._shooting.states).max(axis=0)
        is_beyond = (np.abs(self._shooting.overshoots()) > slack).any(axis=0)
        return self._task.model.state_names[is_beyond.argmax()] if is_beyond.any() else None

    def _descend(self, order: ShotOrder, goes_on: Callable[[], bool]) -> Shot:
        descent = self._begin(order, goes_on)
        descent.settle_measurements(TUNING.settling_iterations, TUNING.settling_tolerance)
        last_gain = self._go_in_legs(descent, order, goes_on)
        shot = Shot(
            cost=descent.point.cost,
            values=descent.values,
            curvature=descent.point.curvature,
            most_steps=descent.most_steps,
            iterations=descent.iterations,
            origin=descent.origin,
            last_gain=last_gain,
        )
        if not self._has_bounded_states and shot.cost > order.least_cost + fits.TUNING.as_good:
            return shot
        # A rough solution may slip past a blow-up.
        cost = self._shooting.evaluate(shot.values, EXACT).cost
        if cost > order.least_cost + fits.TUNING.as_good:
            return replace(shot, cost=cost)
        reading = self._shooting.reading(shot.values)
        return replace(shot, cost=cost, fitted=reading.fitted, paths=tuple(reading.paths))

    def _go_in_legs(self, descent: Descent, order: ShotOrder, goes_on: Callable[[], bool]) -> float:
        """Descend until it converges or is not worth going on. Give the last leg's gain, or 0 if it converged."""
        most_iterations = self._task.options.solving.max_iterations
        for leg in range(TUNING.most_legs):
            before = descent.point.cost
            if descent.run(min(TUNING.leg, most_iterations), order.precision.step_gain, goes_on):
                return 0.0
            gain = before - descent.point.cost
            if not goes_on():
                return gain or np.inf
            is_hopeless = descent.point.cost - TUNING.hoped_legs * gain > order.least_cost + fits.TUNING.as_good
            is_idle = gain < order.precision.leg_gain
            if (leg > 0 and (is_hopeless or is_idle)) or descent.iterations >= most_iterations:
                break
        return gain

    def _begin(self, order: ShotOrder, goes_on: Callable[[], bool]) -> Descent:
        accuracy = Accuracy(order.precision.tolerance, order.most_steps)
        starts = list(order.starts)
        if order.grows_horizon:
            starts[0] = self._fit_beginnings(starts[0], accuracy, goes_on)
        for values in starts[:-1]:
            try:
                return Descent(self._shooting, self._limits, values, accuracy)
            except NumericalError:
                if not goes_on():
                    raise
        return Descent(self._shooting, self._limits, starts[-1], accuracy)

    def _fit_beginnings(self, values: Array, accuracy: Accuracy, goes_on: Callable[[], bool]) -> Array:
        """Fit ever longer beginnings, since over a short one an oscillation or an event cannot drift out of step."""
        for beginning in self._beginnings:
            beginning.effort = 0.0
            with suppress(NumericalError):
                descent = Descent(beginning, self._limits, values, accuracy)
                descent.run(TUNING.leg, TUNING.settling_tolerance, goes_on)
                values = descent.values
            self._shooting.effort += beginning.effort
        return values

    @cached_property
    def _beginnings(self) -> list[SingleShooting]:
        tasks = (_beginning_of(self._task, share) for share in TUNING.horizons)
        return [SingleShooting(task, self._weights) for task in tasks if task]


def _beginning_of(task: Task, share: float) -> Task | None:
    """Pose the fit to this share of each experiment's rows, if that is shorter and some time passes in each."""
    parts = []
    for experiment in task.experiments:
        part = experiment.rows(slice(max(int(share * len(experiment.times)), TUNING.fewest_rows)))
        if part.times[-1] <= max([part.times[0], *task.model.stated_times]):
            return None
        parts.append(part)
    beginning = replace(task, dataset=replace(task.dataset, experiments=tuple(parts)))
    return beginning if beginning.most_times < task.most_times else None
