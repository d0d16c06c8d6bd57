"""The delayed values that observables hold, read off whichever interval they fall in."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.language.expressions import names_in
from odeml.problem.intervals import Interval
from odeml.problem.task import Task

# Slopes by an estimated delay, or by a parameter of a history, are differences over this share of it.
NUDGE = 1e-7


@dataclass
class DelayedValues:
    """In each row of the data: the `values`, and their `slopes` by the `columns` of the unknowns."""

    values: Array
    slopes: Array
    columns: Array


class Lookback:
    """For one evaluation: `plan` it, let each interval be integrated to `times_in` it, `take` that, get `delayed`."""

    def __init__(self, task: Task, intervals: list[Interval]) -> None:
        self._task, self._system, self._intervals = task, system_of(task.model), intervals
        model = task.model
        moving = names_in("parameter", *(d.lag for d in model.delays), *(s.history for s in model.states if s.history))
        self._nudged = [model.parameter_names.index(name) for name in moving]
        self._rows = task.dataset.by_experiment(np.arange(len(task.dataset.times)))
        self._nodes = [
            [node for node, i in enumerate(intervals) if i.number == number and not i.prepares]
            for number in range(len(task.experiments) if model.delays else 0)
        ]

    def plan(self, parameters: Array) -> None:
        """Work out the times looked back to, by delay, row and variant: the parameters, then each nudged in turn."""
        task, model, system = self._task, self._task.model, self._system
        shape = len(model.delays), len(task.dataset.times), 1 + len(self._nudged)
        self._times, self._values, self._owners = np.zeros(shape), np.zeros(shape), np.full(shape, -1)
        width = len(model.states) + len(model.parameters)
        self._slopes, self._columns = np.zeros((*shape[:2], width)), np.zeros((*shape[:2], width), int)
        self._steps = NUDGE * np.where(parameters != 0, np.abs(parameters), 1.0)
        for experiment, slots, rows, nodes in zip(task.experiments, task.slots, self._rows, self._nodes):
            starts, p = [self._intervals[node].start for node in nodes], parameters[slots]
            self._columns[:, rows, len(model.states) :] = len(self._intervals) * len(model.states) + slots
            for variant, moved in enumerate([p, *(p + np.diag(self._steps[slots])[k] for k in self._nudged)]):
                for d, (delay, lag) in enumerate(zip(model.delays, system.lags(moved))):
                    times, name = experiment.times - lag, delay.symbol.name
                    self._times[d, rows, variant] = times.clip(starts[0])
                    if delay.symbol.kind == "input":
                        self._values[d, rows, variant] = experiment.inputs[name].at(times)
                        continue
                    owners = np.take(nodes, (np.searchsorted(starts, times, side="right") - 1).clip(0))
                    if history := model.states[model.state_names.index(name)].history:
                        self._values[d, rows, variant] = system.value(history, moved, experiment.inputs, times)
                        owners[times < starts[0]] = -1
                    self._owners[d, rows, variant] = owners

    def times_in(self, node: int) -> Array:
        return self._times[self._owners == node]

    def take(self, node: int, times: Array, states: Array, columns: Array) -> None:
        model = self._task.model
        for d, delay in enumerate(model.delays):
            if (own := self._owners[d] == node).any():
                found = states[np.searchsorted(times, self._times[d]).clip(max=len(times) - 1)]
                found = found[..., model.state_names.index(delay.symbol.name)]
                self._values[d][own] = found[own][:, 0]
                self._slopes[d, own[:, 0]], self._columns[d, own[:, 0]] = found[own[:, 0], 0, 1:], columns

    def delayed(self, units: Array) -> list[DelayedValues]:
        """Give each delayed value. The parameters change by `units` for a unit of the unknowns."""
        n = len(self._task.model.states)
        first = len(self._intervals) * n
        for variant, k in enumerate(self._nudged if self._nodes else (), 1):
            slots, change = self._columns[:, :, n + k] - first, self._values[:, :, variant] - self._values[:, :, 0]
            self._slopes[:, :, n + k] += change / self._steps[slots] * units[slots]
        return [DelayedValues(*parts) for parts in zip(self._values[:, :, 0], self._slopes, self._columns)]
