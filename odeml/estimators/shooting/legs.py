"""Integrating the legs of the experiments, for the states and their slopes in each row of the data.

Single shooting has one leg for each experiment, and multiple shooting one for each node. Slopes are by the entries of
the caller's vector of values, in their natural units; a leg depends on only a few of those, its `columns`.

One native call walks all the legs. It hands back those that need Python: for a steady state, for a delay, or to give
further times.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.compiled import compiled_model
from odeml.dynamics.runs.differences import Differences
from odeml.dynamics.runs.integration import Accuracy, Integration, SteadyStates
from odeml.dynamics.runs.routes import Route
from odeml.errors import NumericalError
from odeml.estimators.shooting.delays import Lookback
from odeml.estimators.shooting.samples import Course, Leg, Samples
from odeml.estimators.shooting.tour import Tour
from odeml.native.walk.records import HANDED_BACK, TOUR
from odeml.problem.task import Task


class Work(NamedTuple):
    """What an integration took: its legs, its steps, and its steps times the states and slopes that each carried."""

    n_legs: int
    n_steps: int
    n_entry_steps: int


class Legs:
    """`places` has the column of each of the task's unknowns. `count` is given the work, even of a failure.

    `most_steps` is the most that a leg took, in the last integration that succeeded.
    """

    def __init__(self, task: Task, legs: Sequence[Leg], places: Array, count: Callable[[Work], None]) -> None:
        self._task = task
        self._legs = legs
        self._places = places
        self._count = count
        self._row_times = task.dataset.times
        compiled = compiled_model(task.model)
        stated_times = np.array(task.model.stated_times)
        self._routes = [
            Route(compiled, task.experiments[leg.number], self._times_of(leg, stated_times), leg.varied, leg.closed)
            for leg in legs
        ]
        self._tours: dict[bool, Tour] = {}
        self.most_steps = 0

    def _times_of(self, leg: Leg, further: Array) -> Array:
        within = further[(further > leg.start) & (further < leg.end)]
        return np.unique(np.concatenate([[leg.start, leg.end], self._row_times[leg.rows], within]))

    def _tour(self, with_slopes: bool) -> Tour:
        if with_slopes not in self._tours:
            self._tours[with_slopes] = Tour(self._task, self._legs, self._routes, with_slopes)
        return self._tours[with_slopes]

    def integrate(
        self,
        values: Array,
        unknowns: Array,
        accuracy: Accuracy,
        units: Array | None = None,
        grids: Sequence[Array] | None = None,
    ) -> Samples:
        """Follow each leg from its first states, which are among the `values` or known. The next call overwrites them.

        Slopes are followed only if `units` gives the typical size of each value. With `grids`, one for each
        experiment, the courses hold those times too, and their jumps. Raises NumericalError.
        """
        task = self._task
        tour = self._tour(units is not None)
        tour.values[:] = values[: len(tour.values)]
        tour.unknowns[:] = unknowns
        if units is not None:
            tour.units[:] = units[: len(tour.units)]
        lookback = Lookback(task, self._legs, unknowns, units is not None) if task.model.observed_delays else None
        tour.begin(accuracy, hands_back_all=lookback is not None or grids is not None)
        followed: dict[int, Course] = {}
        rest: SteadyStates = {}
        record = tour.record
        try:
            while self._walk(tour) == HANDED_BACK:
                k = record.next_leg
                times = self._routes[k].times
                if lookback:
                    times = self._times_of(self._legs[k], np.append(times, lookback.times_in(k)))
                if grids is not None:
                    times = self._times_of(self._legs[k], np.append(times, grids[self._legs[k].number]))
                followed[k] = self._follow(tour, self._legs[k], times, accuracy, rest)
        finally:
            self._count(Work(record.next_leg, record.n_steps, record.n_entry_steps))
        self.most_steps = record.longest
        if not followed:
            return tour.samples
        courses = [followed.get(k, course) for k, course in enumerate(tour.samples.courses)]
        delayed = lookback.read(courses, self._places) if lookback else {}
        return replace(tour.samples, delayed=delayed, courses=courses)

    @staticmethod
    def _walk(tour: Tour) -> int:
        try:
            return tour.walker.do(TOUR)
        except NumericalError:
            tour.end_leg(tour.record.most_steps - tour.walker.stepper.w.steps_left)
            raise

    def _follow(self, tour: Tour, leg: Leg, times: Array, accuracy: Accuracy, rest: SteadyStates) -> Course:
        """Integrate the leg that the tour has loaded, and fill in its rows."""
        model = self._task.model
        experiment = self._task.experiments[leg.number]
        p = tour.walker.parameters.copy()
        first = tour.walker.stepper.y.copy()
        units = tour.units[leg.columns] if tour.record.with_slopes else None
        run: Integration | Differences
        if units is not None and model.delays_in_equations:
            run = Differences(model, p, experiment, first, accuracy, units, leg.varied)
        else:
            run = Integration(model, p, experiment, first, accuracy, units, varied=leg.varied)
            run.steady_states = rest
        try:
            found = run.run(times, resumed=leg.resumed, closed=leg.closed)
        finally:
            tour.end_leg(run.n_steps)
        sampled = found[np.searchsorted(times, self._row_times[leg.rows])]
        tour.samples.states[leg.rows] = sampled[:, :, 0]
        tour.samples.slopes[leg.rows, :, : first.shape[1] - 1] = sampled[:, :, 1:]
        return Course(times, found, run.jumps)
