"""Running a filter through the samples of a task."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from odeml.dynamics.integrate import corners
from odeml.dynamics.schedule import Action, actions_of, on_nearest, running
from odeml.dynamics.system import system_of
from odeml.estimators.filters.kalman import Kalman
from odeml.estimators.filters.space import Space
from odeml.estimators.run import Run
from odeml.problem.floor import on_noise_scale
from odeml.problem.memory import require_bytes
from odeml.problem.mesh import merged
from odeml.problem.rows import stated_sizes
from odeml.problem.task import Task
from odeml.vectorized import Array


def spaces_of(task: Task, parameters: Array) -> list[Space]:
    """Make one for each experiment. All have the same z: the states, then every unknown that is searched."""
    index = np.cumsum(task.is_searched) - 1
    free = [unknown.parameter for unknown, searched in zip(task.unknowns, task.is_searched) if searched]
    keys = [tuple(slots) for slots in task.slots.tolist()]
    places = {key: [int(index[k]) if task.is_searched[k] else float(parameters[k]) for k in key] for key in keys}
    spaces = {key: Space(task.model, free, found) for key, found in places.items()}
    return [spaces[key] for key in keys]


def noise_by_row(task: Task, parameters: Array, by_column: Array) -> Array:
    """Give the noise of each value: as the model states it if that needs no fit, and else its column's."""
    known = [task.knows_noise(o) and task.has_plain_noise(o) for o in task.model.observables]
    triples = zip(task.model.observables, known, by_column)
    return np.column_stack(
        [stated_sizes(task, o, parameters) if k else np.full(len(task.row_slots), size) for o, k, size in triples]
    )


def _with_actions(grid: Array, actions: list[Action]) -> tuple[Array, dict[int, tuple[Action, ...]]]:
    """Stop at each action, and once more for each jump. Give the stops, and what the step to each of them holds."""
    waiting, infusions = deque(on_nearest(action, grid) for action in actions), list[Action]()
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
        grid, actions = _with_actions(grid, actions_of(model, p, experiment))
        n = len(model.states) + task.is_searched.sum()
        require_bytes(len(grid) * (800 + 48 * n**2), "the filter's smoother", "fit a shorter stretch of the data")
        before, after = (
            np.reshape(system.inputs_at(experiment.inputs, grid, side), (-1, len(grid))).T for side in (True, False)
        )
        first = sum(len(earlier.times) for earlier in task.experiments[:number])
        sizes = (noise if noise.ndim == 2 else noise_by_row(task, parameters, noise))[
            first : first + len(experiment.times)
        ]
        values = [on_noise_scale(o, experiment.measured[o.column]) for o in model.observables]
        stops = np.interp(experiment.times, grid, np.arange(len(grid))).round().astype(int)
        return cls(grid, before, after, stops, np.array(values).T, sizes, actions)

    def pooled(self) -> "Schedule":
        """Pool the samples of each stop into their weighted mean."""
        stops, first = np.unique(self.stops, return_index=True)
        weights = np.where(np.isnan(self.values), 0.0, self.noise**-2.0)
        totals, sums = np.add.reduceat(weights, first), np.add.reduceat(weights * np.nan_to_num(self.values), first)
        with np.errstate(all="ignore"):
            return replace(self, stops=stops, values=sums / totals, noise=totals**-0.5)

    @np.errstate(all="ignore")
    def run(self, kalman: Kalman, run: Run) -> bool:
        """Filter, and say whether it got to the end. Every stop holds at most one row of samples, as after `pooled`."""
        rows = dict(zip(self.stops.tolist(), range(len(self.stops))))
        present = ~np.isnan(self.values)
        complete, times, everything = [all(row) for row in present.tolist()], self.times.tolist(), slice(None)
        run.effort += len(times) * 3e-4 + kalman.spent()
        for k, time in enumerate(times):
            if k:
                kalman.predict(times[k - 1], time, self.after[k - 1], self.before[k], self.actions.get(k, ()))
            if (j := rows.get(k)) is not None and (complete[j] or present[j].any()):
                which = everything if complete[j] else present[j]
                kalman.update(time, self.after[k], self.values[j, which], self.noise[j, which], which)
            if k % 256 == 255 and run.monitor.report(k, kalman.misfit):
                return False
        return True
