"""The delayed values that observables hold, read off whichever leg they fall in."""

from collections.abc import Sequence

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.differences import step_of_delay
from odeml.dynamics.system import system_of
from odeml.estimators.shooting.samples import Course, DelayedValues, Leg
from odeml.language.expressions import Delayed, names_in
from odeml.problem.task import Task

# Slopes by an estimated delay, or by a parameter of a history, are differences over this share of it.
NUDGE = 1e-7
# The source of a value that no leg gives: one of an input, or of a history.
NO_LEG = -1


class Lookback:
    """Serves one evaluation: integrate each leg to the `times_in` it, and then `read` the courses.

    Its arrays go by delay, variant and row. Variant 0 is at the unknowns; each other has one parameter nudged.
    """

    def __init__(self, task: Task, legs: Sequence[Leg], unknowns: Array, with_slopes: bool) -> None:
        model = task.model
        self._task = task
        self._legs = legs
        self._nudged = self._moving_parameters() if with_slopes else []
        shape = len(model.observed_delays), 1 + len(self._nudged), len(task.row_slots)
        self._times = np.zeros(shape)
        self._values = np.zeros(shape)
        self._sources = np.full(shape, NO_LEG)
        self._steps = np.zeros((len(self._nudged), shape[2]))
        own_legs: list[list[int]] = [[] for _ in task.experiments]
        for k, leg in enumerate(legs):
            if not leg.prepares:
                own_legs[leg.number].append(k)
        self._rows = [slice(legs[own[0]].rows.start, legs[own[-1]].rows.stop) for own in own_legs]
        for number, experiment in enumerate(task.experiments):
            p = unknowns[task.slots[number]]
            self._plan(number, own_legs[number], 0, p)
            for j, k in enumerate(self._nudged):
                step = step_of_delay(model, p, k, NUDGE * (abs(p[k]) or 1.0), float(np.ptp(task.span(experiment))))
                moved = p.copy()
                moved[k] += step
                self._steps[j, self._rows[number]] = step
                self._plan(number, own_legs[number], 1 + j, moved)

    def _moving_parameters(self) -> list[int]:
        """Number the free parameters that set a delay or a history."""
        task = self._task
        lags = [delay.lag for delay in task.model.observed_delays]
        histories = [state.history for state in task.model.states if state.history]
        numbers = [task.model.parameter_names.index(name) for name in names_in("parameter", *lags, *histories)]
        return [k for k in numbers if task.is_free[task.slots[:, k]].any()]

    def _plan(self, number: int, own_legs: list[int], variant: int, p: Array) -> None:
        """Find the times that one experiment looks back to and their legs, and fill in what needs no integration."""
        model = self._task.model
        system = system_of(model)
        experiment = self._task.experiments[number]
        rows = self._rows[number]
        starts = [self._legs[k].start for k in own_legs]
        lags = dict(zip(model.delays, system.lags(p)))
        for d, delay in enumerate(model.observed_delays):
            times = experiment.times - lags[delay]
            self._times[d, variant, rows] = times
            if delay.symbol.kind == "input":
                signal = experiment.inputs[delay.symbol.name]
                # A held input has no slope, even if a nudge crosses a jump.
                self._values[d, variant, rows] = signal.at(self._times[d, 0, rows] if signal.hold else times)
                continue
            sources = np.take(own_legs, (np.searchsorted(starts, times, side="right") - 1).clip(0))
            history = model.states[model.state_names.index(delay.symbol.name)].history
            if history is not None:
                self._values[d, variant, rows] = system.value(history, p, experiment.inputs, times)
                sources[times < starts[0]] = NO_LEG
            self._sources[d, variant, rows] = sources

    def times_in(self, k: int) -> Array:
        rows = self._rows[self._legs[k].number]
        return self._times[:, :, rows][self._sources[:, :, rows] == k]

    def read(self, courses: Sequence[Course], places: Array) -> dict[Delayed, DelayedValues]:
        """Give each delayed value. `places` has the column of each of the task's unknowns."""
        nudged_columns = places[self._task.row_slots[:, self._nudged]]
        found = {}
        for d, delay in enumerate(self._task.model.observed_delays):
            slopes, columns = self._read_legs(d, courses)
            values = self._values[d]
            by_nudged = ((values[1:] - values[0]) / self._steps).T
            found[delay] = DelayedValues(
                values[0], np.hstack([slopes, by_nudged]), np.hstack([columns, nudged_columns])
            )
        return found

    def _read_legs(self, d: int, courses: Sequence[Course]) -> tuple[Array, Array]:
        """Fill in the values of one delay that the legs give, and return their slopes and the columns of those."""
        model = self._task.model
        symbol = model.observed_delays[d].symbol
        width = max(course.y.shape[2] for course in courses) - 1 if symbol.kind == "state" else 0
        slopes = np.zeros((self._times.shape[2], width))
        columns = np.zeros(slopes.shape, int)
        if symbol.kind == "input":
            return slopes, columns
        state = model.state_names.index(symbol.name)
        for k, (leg, course) in enumerate(zip(self._legs, courses)):
            variants, rows = np.nonzero(self._sources[d, :, self._rows[leg.number]] == k)
            rows = rows + self._rows[leg.number].start
            times = self._times[d, variants, rows]
            y = course.y[np.searchsorted(course.times, times), state]
            # A state with no history has rested at its first value.
            y[times < leg.start] = course.first[state]
            self._values[d, variants, rows] = y[:, 0]
            n_slopes = y.shape[1] - 1
            slopes[rows[variants == 0], :n_slopes] = y[variants == 0, 1:]
            columns[rows[variants == 0], :n_slopes] = leg.columns[:n_slopes]
        return slopes, columns
