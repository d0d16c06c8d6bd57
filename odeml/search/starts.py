"""The starts that the option `start` can ask for."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.tables import read_table
from odeml.data.time_column import time_column
from odeml.dynamics.integrate import integrate
from odeml.dynamics.runs.integration import Accuracy
from odeml.dynamics.system import system_of
from odeml.errors import DataError, OptionError, listing, suggestion
from odeml.estimators.run import Run
from odeml.inference.record import FitRecord
from odeml.language.model import bounds_of
from odeml.options.fitting import STARTS
from odeml.options.tables import TableOptions
from odeml.problem.grids import sample_grids
from odeml.problem.scales import scales_of
from odeml.problem.start import Path, Start, from_data, random_parameters, with_known_values
from odeml.problem.task import Task
from odeml.search.filtering import filter_start


@dataclass(frozen=True)
class Tuning:
    # A start has so many points in a fast time scale.
    points: int = 8
    # A simulation that is only a start has this relative error.
    tolerance: float = 1e-5


TUNING = Tuning()


def from_box(task: Task, grids: list[Array], rng: np.random.Generator) -> Start:
    """Draw every state at every time, and every parameter without a start, uniformly from its bounds."""
    if unbounded := [state.name for state in task.model.states if not np.isfinite(state.upper - state.lower)]:
        raise OptionError(f"the start 'box' needs bounds on every state, but there are none on {listing(unbounded)}")
    lower, upper = np.array(bounds_of(task.model.states)).T
    parameters = np.where([u.start_given for u in task.unknowns], task.starts, random_parameters(task, rng))
    return Start(parameters, [Path(times, rng.uniform(lower, upper, (len(times), len(lower)))) for times in grids])


def from_simulation(task: Task, grids: list[Array], parameters: Array, most_steps: int = 200_000) -> Start:
    """Return the model's own solution, from the known values or else the first values of the data start."""
    system = system_of(task.model)
    accuracy = Accuracy(TUNING.tolerance, most_steps)
    paths = []
    for number, (experiment, path) in enumerate(zip(task.experiments, from_data(task, grids, parameters).paths)):
        x0 = with_known_values(task, number, parameters, path.times[0], path.states[0])
        states = integrate(system, x0, parameters[task.slots[number]], experiment, path.times, accuracy)
        paths.append(Path(path.times, states))
    return Start(parameters, paths)


def states_in_table(task: Task, source: Any, role: str) -> list[Path]:
    """Read the states for each experiment, from a table with a time column; NaN for a state or a time that it lacks."""
    names = task.model.state_names
    table = read_table(source, role, [*names, "experiment", task.dataset.time_name], TableOptions())
    columns = [table.find(name) for name in names]
    if all(column is None for column in columns):
        raise DataError(
            f"{table.name}: no column is named as a state ({listing(names)}); found {listing(table.header)}"
        )
    has_same_time = table.find(task.dataset.time_name) is not None
    times = table.numbers(time_column(table, task.dataset.time_name if has_same_time else None))
    states = np.column_stack([times * np.nan if column is None else table.numbers(column) for column in columns])
    group = table.find("experiment") if len(task.experiments) > 1 else None
    paths = []
    for experiment in task.experiments:
        rows = np.argsort(times, kind="stable")[: (~np.isnan(times)).sum()]
        if group is not None:
            rows = rows[np.array(table.labels(group))[rows] == experiment.name]
        paths.append(Path(times[rows], states[rows]))
    return paths


def from_table(task: Task, grids: list[Array], source: Any) -> Start:
    """Start from a table of states; those that it lacks start as from the data."""
    if isinstance(source, str) and not os.path.exists(source):
        raise OptionError(
            f"option 'start': expected one of {listing(STARTS)}, a file of states or a result folder; "
            f"found '{source}'{suggestion(source, STARTS)}"
        )
    tables = states_in_table(task, source, "the start")
    if any(np.isnan(given.states).all(axis=0).any() for given in tables):
        start = from_data(task, grids, task.starts)
    else:
        start = Start(task.starts, [Path(times, np.empty((len(times), len(task.model.states)))) for times in grids])
    for path, given in zip(start.paths, tables):
        for k, values in enumerate(given.states.T):
            if (present := ~np.isnan(values)).any():
                path.states[:, k] = np.interp(path.times, given.times[present], values[present])
    return start


def from_result(task: Task, grids: list[Array], result: FitRecord) -> Start:
    """Take over whatever an earlier fit has in common with this one, by name. `set` and `fix` go first."""
    parameters = task.starts
    for k, unknown in enumerate(task.unknowns):
        named = unknown.name in task.options.set or unknown.parameter.name in task.options.set
        if unknown.name in result.parameter_values and not (unknown.fixed or named):
            value = result.parameter_values[unknown.name].value
            parameters[k] = np.clip(value, unknown.parameter.lower, unknown.parameter.upper)
    start = from_data(task, grids, parameters)
    tracks = {experiment.name: track for experiment, track in zip(result.dataset.experiments, result.tracks)}
    for experiment, grid, states in zip(task.experiments, grids, (path.states for path in start.paths)):
        track = result.tracks[0] if len(tracks) == len(grids) == 1 else tracks.get(experiment.name)
        if track is None:
            continue
        for name, column in zip(result.model.state_names, track.states.T):
            if name in task.model.state_names:
                states[:, task.model.state_names.index(name)] = np.interp(grid, track.times, column)
    return start


def requested_start(task: Task, grids: list[Array], run: Run) -> Start:
    """Return the start that the options ask for; for `auto`, that of its first attempt."""
    start = task.options.search.start
    if isinstance(start, Start):
        return start
    if isinstance(start, FitRecord):
        return from_result(task, grids, start)
    if not isinstance(start, str) or start not in STARTS:
        return from_table(task, grids, start)
    if start == "box":
        return from_box(task, grids, np.random.default_rng(task.options.seed))
    if start == "simulate":
        return from_simulation(task, grids, task.starts)
    first = from_data(task, grids, task.starts)
    if start != "filter":
        return first
    return filter_start(task.as_squares, scales_of(task), first, run, np.random.default_rng(task.options.seed))


def start_grids(task: Task) -> list[Array]:
    return sample_grids(task, scales_of(task).fast_time / TUNING.points)
