"""Running a filter through the samples of a task."""

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise, repeat
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.partition import FEWEST_LOCALS
from odeml.data.dataset import distinct_values
from odeml.dynamics.integrate import corners
from odeml.dynamics.schedule import Action, actions_of, running
from odeml.dynamics.system import system_of
from odeml.estimators.filters.kalman import Kalman, Stops
from odeml.estimators.filters.space import Space
from odeml.estimators.run import Run
from odeml.problem.floor import on_noise_scale
from odeml.problem.memory import require_bytes
from odeml.problem.mesh import merged
from odeml.problem.rows import stated_sizes
from odeml.problem.task import Task

REPORTED_STOPS = 256


def spaces_of(task: Task, parameters: Array, carried: list[Array] | None = None) -> list[Space]:
    """Make one for each experiment. Its z has the states, then those of the searched unknowns that it has `carried`.

    That is all of them, unless it is given.
    """
    searched, spaces, found = np.flatnonzero(task.is_searched), dict[Any, Space](), []
    for slots, places_in_z in zip(task.slots.tolist(), carried or repeat(np.arange(len(searched)))):
        own = searched[places_in_z].tolist()
        free = tuple(task.unknowns[k].parameter for k in own)
        places = [own.index(k) if task.is_searched[k] else float(parameters[k]) for k in slots]
        if (key := (tuple(parameter.name for parameter in free), repr(places))) not in spaces:
            spaces[key] = Space(task.model, free, places)
        found.append(spaces[key])
    return found


def shared_and_carried(task: Task) -> tuple[Array, list[Array]]:
    """Give, among the searched unknowns, those that go from one experiment to the next, and each experiment's z.

    If there are many, those of a single experiment stand only in its own z, before the shared ones.
    """
    used = [(np.cumsum(task.is_searched) - 1)[slots[task.is_searched[slots]]] for slots in task.slots]
    is_local = np.bincount(np.concatenate(used), minlength=task.is_searched.sum()) == 1
    is_local &= len(used) > 1 and is_local.sum() >= FEWEST_LOCALS
    shared = np.flatnonzero(~is_local)
    return shared, [np.append(own[is_local[own]], shared) for own in used]


def noise_by_row(task: Task, parameters: Array, by_column: Array) -> Array:
    """Give the noise of each value: as the model states it if that needs no fit, and else its column's."""
    known = [task.knows_noise(o) and task.has_plain_noise(o) for o in task.model.observables]
    triples = zip(task.model.observables, known, by_column)
    return np.column_stack(
        [stated_sizes(task, o, parameters) if k else np.full(len(task.row_slots), size) for o, k, size in triples]
    )


def _with_actions(grid: Array, actions: list[Action]) -> tuple[Array, dict[int, tuple[Action, ...]]]:
    """Stop at each action, and once more for each jump. Give the stops, and what the step to each of them holds."""
    waiting, infusions = deque(actions), list[Action]()
    times, steps = list[float](), {}
    for time in np.union1d(grid, [a.time for a in waiting if grid[0] < a.time < grid[-1]]).tolist() if actions else ():
        steps[len(times)] = tuple(infusions)
        times.append(time)
        while waiting and waiting[0].time <= time:
            if (action := waiting.popleft()).kind in ("start", "stop"):
                infusions = running(infusions, action)
            elif action.time == time:
                steps[len(times)] = (action,)
                times.append(time)
    return np.array(times) if actions else grid, steps


@dataclass
class Schedule:
    """The times at which a filter stops in one experiment, with the inputs `before` and `after` each.

    The samples `values[j]`, whose noise is `noise[j]`, are taken in at the stop `stops[j]`. The step to stop k is
    the event or the bolus in `actions[k]`, which repeats a time, or has the infusions that are there.
    """

    times: Array
    before: Array
    after: Array
    stops: Array
    values: Array
    noise: Array
    actions: dict[int, tuple[Action, ...]]

    @classmethod
    def of(cls, task: Task, number: int, grid: Array, parameters: Array, noise: Array) -> "Schedule":
        """Schedule each sample at the nearest time of `grid`; `noise` is by row, or as for `noise_by_row`."""
        experiment, system, model = task.experiments[number], system_of(task.model), task.model
        p = parameters[task.slots[number]]
        if not model.is_map:
            grid = merged(grid, corners(system, p, experiment, grid[0], grid[-1]))
        grid, actions = _with_actions(grid, actions_of(model, p, experiment, grid))
        n = len(model.states) + task.is_searched[task.slots[number]].sum()
        require_bytes(len(grid) * 40 * (n + 3) ** 2, "the filter's smoother", "fit a shorter stretch of the data")
        before, after = (
            np.reshape(system.inputs_at(experiment.inputs, grid, side), (-1, len(grid))).T for side in (True, False)
        )
        sizes = (noise if noise.ndim == 2 else noise_by_row(task, parameters, noise))[task.dataset.parts[number]]
        values = [on_noise_scale(o, experiment.measured[o.column]) for o in model.observables]
        stops = np.interp(experiment.times, grid, np.arange(len(grid))).round().astype(int)
        return cls(grid, before, after, stops, np.array(values).T, sizes, actions)

    def pooled(self) -> "Schedule":
        """Pool the samples of each stop into their weighted mean."""
        stops = distinct_values(self.stops)
        first = self.stops.searchsorted(stops)
        weights = np.where(np.isnan(self.values), 0.0, self.noise**-2.0)
        totals, sums = np.add.reduceat(weights, first), np.add.reduceat(weights * np.nan_to_num(self.values), first)
        with np.errstate(all="ignore"):
            return replace(self, stops=stops, values=sums / totals, noise=totals**-0.5)

    def _cuts(self) -> list[int]:
        """List the stops at which the actions change or progress is reported, and then the end."""
        changes = [k for k, actions in self.actions.items() if actions != self.actions.get(k - 1, ())]
        return sorted({*changes, *range(0, len(self.times), REPORTED_STOPS), len(self.times)})

    @np.errstate(all="ignore")
    def run(self, kalman: Kalman, run: Run) -> bool:
        """Filter, and say whether it got to the end. Every stop holds at most one row of samples, as after `pooled`."""
        values, noise = np.full((2, len(self.times), self.values.shape[1]), np.nan)
        values[self.stops], noise[self.stops] = self.values, self.noise
        stops = Stops(self.times, np.ascontiguousarray(self.before), np.ascontiguousarray(self.after), values, noise)
        run.effort += len(self.times) * 3e-4 + kalman.spent()
        kalman.make_room(len(self.times))
        for first, stop in pairwise(self._cuts()):
            if first and first % REPORTED_STOPS == 0 and run.monitor.report(first, kalman.misfit):
                return False
            kalman.go(stops, range(first, stop), self.actions.get(first, ()))
        return True
