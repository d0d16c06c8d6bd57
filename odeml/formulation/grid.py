"""The even time grid of the penalty cost."""

import numpy as np

from odeml.data.dataset import Experiment
from odeml.errors import OptionError
from odeml.formulation.task import Task
from odeml.vectorized import Array

MOST_UNKNOWNS = 30_000_000


def data_step(task: Task, experiment: Experiment) -> float:
    """The median step between samples; if all lie on a grid of about that step, exactly that grid's."""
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
    """From the start of the fit to its end, or less than a step beyond."""
    start, end = task.span(experiment)
    dt = dt or data_step(task, experiment)
    if dt > (end - start) * (1 + 1e-6):
        raise OptionError(f"option 'dt': {dt:g} is longer than the data, which runs from {start:g} to {end:g}")
    n_steps = (end - start) / dt
    if n_steps * len(task.model.states) > MOST_UNKNOWNS:
        raise OptionError(
            f"a grid with dt = {dt:g} has {n_steps * len(task.model.states):.3g} unknowns, "
            f"more than the limit of {MOST_UNKNOWNS:,}; raise 'dt'"
        )
    if abs(n_steps - round(n_steps)) < 1e-6:
        return np.linspace(start, end, round(n_steps) + 1)
    return start + dt * np.arange(int(n_steps) + 2)


def locate(grid: Array, times: Array) -> tuple[Array, Array]:
    """For each time, the last grid point not after it and how far on it lies, as a fraction of a step."""
    steps = (times - grid[0]) * (len(grid) - 1) / (grid[-1] - grid[0])
    steps = np.where(np.abs(steps - steps.round()) < 1e-6, steps.round(), steps)
    points = np.floor(steps).astype(int)
    return points, steps - points
