"""What shooting integrates, and what it gets: legs, their courses, and the values in the rows of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.language.expressions import Delayed
from odeml.problem.rows import Reading
from odeml.problem.start import Path
from odeml.problem.task import Task


@dataclass(frozen=True)
class Leg:
    """A stretch of the experiment `number` that is integrated in one go, and accounts for these `rows` of the dataset.

    Its slopes are by the values numbered `columns`: the first values of the `free_states`, then the `varied` parameters
    (None for all). The other states start at their known values.
    `resumed` and `closed` are as in `Integration.run`. One that `prepares` only leads to the experiment's first states.
    """

    number: int
    start: float
    end: float
    rows: slice
    columns: Array
    free_states: Array
    varied: Array | None = None
    resumed: bool = False
    closed: bool = True
    prepares: bool = False


@dataclass(frozen=True)
class Course:
    """A leg's `y` at each of the `times`: a row for each state, with its value and then its slopes.

    `jumps` has (time, y before, y after), if the leg was followed through further times than its samples.
    """

    times: Array
    y: Array
    jumps: list[tuple[float, Array, Array]]

    @property
    def first(self) -> Array:
        """Give y before anything that happens at the first time."""
        return self.jumps[0][1] if self.jumps and self.jumps[0][0] == self.times[0] else self.y[0]

    def with_jumps(self) -> tuple[Array, Array]:
        """Give the times and y with the time of each jump twice: before it, and after."""
        if not self.jumps:
            return self.times, self.y
        before = {time: y for time, y, _ in reversed(self.jumps)}
        after = {time: y for time, _, y in self.jumps} | dict(zip(self.times.tolist(), self.y))
        times = np.array([*before, *after])
        order = np.argsort(times, kind="stable")
        return times[order], np.array([*before.values(), *after.values()])[order]


@dataclass(frozen=True)
class DelayedValues:
    """In each row of the data: the `values`, and their `slopes` by the `columns` of the unknowns."""

    values: Array
    slopes: Array
    columns: Array


@dataclass(frozen=True)
class Samples:
    """In each row of the data: the `states`, their `slopes` by that row's `columns`, and what is `delayed`.

    The slopes have the shape (n_rows, n_states, n_columns). If none were followed, `columns` is None.
    """

    states: Array
    slopes: Array
    columns: Array | None
    delayed: Mapping[Delayed, DelayedValues]
    courses: list[Course]

    def with_delayed_states(self) -> tuple[Array, Array, Array]:
        """Give the states, their slopes and the columns of those, with each delayed value as one more state."""
        columns = np.empty((len(self.states), 0), np.int64) if self.columns is None else self.columns
        if not self.delayed:
            return self.states, self.slopes, columns
        delayed = list(self.delayed.values())
        states = np.column_stack([self.states, *(own.values for own in delayed)])
        columns = np.hstack([columns, *(own.columns for own in delayed)])
        slopes = np.zeros((*states.shape, columns.shape[1]))
        _, n_states, end = self.slopes.shape
        slopes[:, :n_states, :end] = self.slopes
        for k, own in enumerate(delayed, n_states):
            start = end
            end = start + own.slopes.shape[1]
            slopes[:, k, start:end] = own.slopes
        return np.ascontiguousarray(states), slopes, np.ascontiguousarray(columns, np.int64)

    def reading(self, task: Task, unknowns: Array) -> Reading:
        states = task.dataset.by_experiment(self.states.copy())
        paths = [Path(experiment.times, own) for experiment, own in zip(task.experiments, states)]
        delayed: dict[Any, Array] = {node: own.values for node, own in self.delayed.items()}
        return Reading.along(task, unknowns, paths, delayed)
