"""Integrating the legs of the experiments, for the states and their slopes in each row of the data.

Single shooting has one leg for each experiment, and multiple shooting one for each node. Slopes are by the entries of
the caller's vector of unknowns, in their natural units; a leg depends on only a few of those, its `columns`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.differences import Differences
from odeml.dynamics.runs.integration import Accuracy, Integration, SteadyStates
from odeml.estimators.shooting.delays import Lookback
from odeml.estimators.shooting.samples import Course, Leg, Samples
from odeml.problem.task import Task


@dataclass(frozen=True)
class _Outputs:
    """The `times` that a leg is integrated to, and the places of its rows among them."""

    times: Array
    sampled: Array


class Legs:
    """`places` has the column of each of the task's unknowns.

    After each leg, even one that fails, `count` is given the number of steps and the number of states and slopes.
    """

    def __init__(self, task: Task, legs: Sequence[Leg], places: Array, count: Callable[[int, int], None]) -> None:
        self._task = task
        self._legs = legs
        self._places = places
        self._count = count
        self._row_times = task.dataset.times
        self._width = max(len(leg.columns) for leg in legs)
        self._outputs = [self._outputs_of(leg, np.array(task.model.stated_times)) for leg in legs]

    def _outputs_of(self, leg: Leg, further: Array) -> _Outputs:
        own = self._row_times[leg.rows]
        within = further[(further > leg.start) & (further < leg.end)]
        times = np.unique(np.concatenate([[leg.start, leg.end], own, within]))
        return _Outputs(times, np.searchsorted(times, own))

    @cached_property
    def _row_columns(self) -> Array:
        """Give the columns of each row's leg. Narrow legs are filled up with column 0, and slopes of zero."""
        columns = np.zeros((len(self._row_times), self._width), int)
        for leg in self._legs:
            columns[leg.rows, : len(leg.columns)] = leg.columns
        return columns

    def _follow(
        self,
        leg: Leg,
        p: Array,
        first: Array,
        times: Array,
        accuracy: Accuracy,
        units: Array | None,
        rest: SteadyStates,
    ) -> Course:
        model = self._task.model
        experiment = self._task.experiments[leg.number]
        run: Integration | Differences
        if units is not None and model.delays_in_equations:
            run = Differences(model, p, experiment, first, accuracy, units, leg.varied)
        else:
            run = Integration(model, p, experiment, first, accuracy, units, varied=leg.varied)
            run.steady_states = rest
        try:
            found = run.run(times, resumed=leg.resumed, closed=leg.closed)
        finally:
            self._count(run.n_steps, first.size)
        return Course(times, found, run.jumps, run.n_steps)

    def integrate(
        self,
        unknowns: Array,
        firsts: Iterable[Array],
        accuracy: Accuracy,
        units: Array | None = None,
        grids: Sequence[Array] | None = None,
    ) -> Samples:
        """Follow each leg from its `firsts`: the states, and beside them their slopes by its columns.

        Slopes are followed only if `units` gives the typical size of each column. With `grids`, one for each
        experiment, the courses hold those times too. Raises NumericalError.
        """
        task = self._task
        with_slopes = units is not None
        states = np.empty((len(self._row_times), len(task.model.states)))
        slopes = np.zeros((*states.shape, self._width if with_slopes else 0))
        lookback = Lookback(task, self._legs, unknowns, with_slopes) if task.model.observed_delays else None
        rest: SteadyStates = {}
        courses = []
        for k, (leg, outputs, first) in enumerate(zip(self._legs, self._outputs, firsts)):
            if lookback:
                outputs = self._outputs_of(leg, np.append(outputs.times, lookback.times_in(k)))
            if grids is not None:
                outputs = self._outputs_of(leg, np.append(outputs.times, grids[leg.number]))
            p = unknowns[task.slots[leg.number]]
            own_units = None if units is None else units[leg.columns]
            course = self._follow(
                leg, p, first if with_slopes else first[:, :1], outputs.times, accuracy, own_units, rest
            )
            sampled = course.y.take(outputs.sampled, axis=0)
            if with_slopes:
                slopes[leg.rows, :, : len(leg.columns)] = sampled[:, :, 1:]
            states[leg.rows] = sampled[:, :, 0]
            courses.append(course)
        delayed = lookback.read(courses, self._places) if lookback else {}
        return Samples(states, slopes, self._row_columns if with_slopes else None, delayed, courses)
