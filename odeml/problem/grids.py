"""Time grids: even ones, and those through the samples."""

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.errors import OptionError
from odeml.problem.memory import require_room
from odeml.problem.task import Task


def data_step(task: Task, experiment: Experiment) -> float:
    """Return the median step between samples; if all lie on a grid of about that step, exactly that grid's."""
    times = np.unique(experiment.times)
    if len(times) < 2:
        times = np.array(task.span(experiment))
    steps = np.sort(np.diff(times))
    step = steps[(len(steps) - 1) // 2]
    multiples = np.round(np.diff(times) / step)
    exact = (times[-1] - times[0]) / multiples.sum()
    on_grid = np.abs(np.diff(times) / exact - multiples).max() < 0.01
    return float(exact if on_grid else step)


def even_grid(task: Task, experiment: Experiment, dt: float | None) -> Array:
    """Make a grid from the start of the fit to its end, or less than a step beyond."""
    start, end = task.span(experiment)
    dt = dt or data_step(task, experiment)
    if dt > (end - start) * (1 + 1e-6):
        raise OptionError(f"option 'dt': {dt:g} is longer than the data, which runs from {start:g} to {end:g}")
    n_steps = (end - start) / dt
    require_room(task, n_steps, reach=4)
    if abs(n_steps - round(n_steps)) < 1e-6:
        return np.linspace(start, end, round(n_steps) + 1)
    return start + dt * np.arange(int(n_steps) + 2)


def map_grid(task: Task, experiment: Experiment) -> Array:
    """Return the steps of a map: the even grid that holds the samples or, if there is none, the samples themselves."""
    grid = even_grid(task, experiment, task.options.cost.dt)
    steps = (experiment.times - grid[0]) / (grid[1] - grid[0])
    if np.abs(steps - steps.round()).max() < 0.01:
        return grid
    if task.options.cost.dt:
        raise OptionError(f"option 'dt': the samples of a map must lie whole steps of {task.options.cost.dt:g} apart")
    return np.union1d(experiment.times, task.span(experiment))


def locate(grid: Array, times: Array) -> tuple[Array, Array]:
    """Give for each time the last grid point not after it and how far on it lies, as a fraction of a step."""
    steps = (times - grid[0]) * (len(grid) - 1) / (grid[-1] - grid[0])
    steps = np.where(np.abs(steps - steps.round()) < 1e-6, steps.round(), steps)
    points = np.floor(steps).astype(int)
    return points, steps - points


def sample_grids(task: Task, step: float = np.inf) -> list[Array]:
    """Give for each experiment: its samples and ends with gaps longer than `step` filled in."""
    grids = []
    for experiment in task.experiments:
        if task.model.is_map:
            grids.append(map_grid(task, experiment))
            continue
        times = np.union1d(experiment.times, task.span(experiment))
        counts = np.ceil(np.diff(times) / step - 1e-6).clip(1, 200).astype(int)
        grids.append(np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), times))
    return grids
