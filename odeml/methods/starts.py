"""Starting points: parameters, and a trajectory for each experiment."""

import os
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from odeml.data.dataset import Experiment
from odeml.data.tables import read_table
from odeml.dynamics.integrate import integrate
from odeml.dynamics.system import system_of
from odeml.errors import DataError, NumericalError, OptionError, listing, suggestion
from odeml.formulation.mesh import Mesh
from odeml.formulation.task import Task, default_start
from odeml.language.expressions import TIME, Delayed, Symbol, evaluator, names_in
from odeml.language.model import State, bounds_of
from odeml.methods.estimate import Estimate
from odeml.options import STARTS, Options, assign
from odeml.vectorized import Array, numpy_primitives


@dataclass(frozen=True)
class Path:
    """States, shape (n_times, n_states). Lines join them or, if the times are the points of `meshes`, polynomials."""

    times: Array
    states: Array
    meshes: tuple[Mesh, ...] = ()

    def at(self, times: Array) -> Array:
        if np.array_equal(self.times, times):
            return self.states
        if not self.meshes:
            return np.column_stack([np.interp(times, self.times, column) for column in self.states.T])
        *past, present = self.meshes
        states = present.interpolate(self.states[-len(present.points) :], times)
        if past and (before := times < present.cuts[0]).any():
            states[before] = past[0].interpolate(self.states, times[before])
        return states

    def joined(self, later: "Path", time: float) -> "Path":
        """This path before `time`, and `later` from then on."""
        before, after = self.times < time, later.times >= time
        return Path(
            np.append(self.times[before], later.times[after]), np.vstack([self.states[before], later.states[after]])
        )


@dataclass(frozen=True)
class Start:
    """Values of the task's unknowns, and a trajectory for each experiment. A `guess` comes from no fit."""

    parameters: Array
    paths: list[Path]
    guess: bool = False


def _resting_value(state: State) -> float:
    """Zero, unless that is no value for this state to rest at."""
    return 0.0 if state.lower < 0 < state.upper else default_start(state.lower, state.upper)


def _guessed(task: Task, experiment: Experiment, state: State, times: Array) -> Array:
    def leaf(node: Symbol | Delayed) -> Array:
        if node == TIME:
            return times
        symbol, lag = (node.symbol, evaluate(node.lag)) if isinstance(node, Delayed) else (node, 0.0)
        if (signal := experiment.signal(symbol.name)) is None:
            raise DataError(f"the guess for {state.name} needs '{symbol.name}', which '{experiment.name}' lacks")
        return signal.at(times - lag)

    assert state.guess is not None
    evaluate = evaluator(leaf, numpy_primitives)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(evaluate(state.guess), times.shape)
    if not np.isfinite(values).all():
        at = times[np.argmin(np.isfinite(values))]
        raise NumericalError(
            f"the guess for {state.name} ({task.model.filename}) gives NaN or overflows at t = {at:.6g}"
        )
    return values


def _follow_data(task: Task, experiment: Experiment, p: Array, times: Array, states: Array, movable: Array) -> None:
    """Move the states, as little as their ranges allow, until each observable passes through its data."""
    model, system = task.model, system_of(task.model)
    lower, upper = np.array(bounds_of(model.states)).T
    ranges = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    position = {name: k for k, name in enumerate(model.state_names)}
    u, delayed = system.inputs_at(experiment.inputs, times), np.full(len(model.delays), np.nan)
    # Observables of one state go first, so that those of several move only what is left.
    for observable in sorted(model.observables, key=lambda o: len(names_in("state", o.expression))):
        which = [position[name] for name in names_in("state", observable.expression) if movable[position[name]]]
        if not which or (signal := experiment.signal(observable.column)) is None:
            continue
        target = signal.at(times)
        if isinstance(observable.expression, Symbol):
            states[:, which[0]], movable[which] = target, False
            continue
        expression = system.symbolic([observable.expression])
        linearized = system.on_arrays(ca.vertcat(expression, ca.gradient(expression, system.x[which])))
        for _ in range(12):
            value, *slopes = linearized(states.T, p, u, times, delayed)
            with np.errstate(all="ignore"):
                direction = np.array(slopes).T * ranges[which] ** 2
                step = direction * ((target - value) / (direction * np.array(slopes).T).sum(axis=1))[:, None]
            moved = (states[:, which] + np.where(np.isfinite(step), step, 0.0)).clip(lower[which], upper[which])
            trial = states.copy()
            trial[:, which] = moved
            closer = np.abs(target - linearized(trial.T, p, u, times, delayed)[0]) < np.abs(target - value)
            states[:, which] += np.where(closer[:, None], 1.0, 0.0) * (moved - states[:, which])
            if not closer.any():
                break
        movable[which] = len(which) > 1


def from_data(task: Task, grids: list[Array], parameters: Array) -> Start:
    """Measured states follow the data, and others their `guess`, their known value, or rest."""
    model, system = task.model, system_of(task.model)
    given = assign("set", task.options.set, [*model.constants, *(u.name for u in task.unknowns), *model.state_names])
    paths = []
    for experiment, slots, times in zip(task.experiments, task.slots, grids):
        p = parameters[slots]
        states = np.empty((len(times), len(model.states)))
        for k, state in enumerate(model.states):
            if state.guess is not None:
                states[:, k] = _guessed(task, experiment, state, times)
            elif state.known and state.name not in given:
                states[:, k] = system.value(state.known.value, p, experiment.inputs, state.known.time)
            elif state.history is not None and state.name not in given:
                states[:, k] = system.value(state.history, p, experiment.inputs, times[0])
            else:
                states[:, k] = given.get(state.name, _resting_value(state))
        _follow_data(task, experiment, p, times, states, np.array([state.guess is None for state in model.states]))
        paths.append(Path(times, states.clip([s.lower for s in model.states], [s.upper for s in model.states])))
    return Start(parameters, paths)


def random_parameters(task: Task, rng: np.random.Generator) -> Array:
    """Uniform within the bounds; without them, within a factor of ten of the start."""
    values = task.starts
    for k, unknown in enumerate(task.unknowns):
        lower, upper, log = unknown.parameter.lower, unknown.parameter.upper, unknown.parameter.log
        if not task.is_searched[k]:
            continue
        if np.isfinite(upper - lower) and not (log and lower == 0):
            values[k] = np.exp(rng.uniform(np.log(lower), np.log(upper))) if log else rng.uniform(lower, upper)
        else:
            values[k] = np.clip((unknown.start or rng.choice([-1, 1])) * 10 ** rng.uniform(-1, 1), lower, upper)
    return values


def from_box(task: Task, grids: list[Array], rng: np.random.Generator) -> Start:
    """Every state at every time, and every parameter without a start, drawn uniformly from its bounds."""
    if unbounded := [state.name for state in task.model.states if not np.isfinite(state.upper - state.lower)]:
        raise OptionError(f"the start 'box' needs bounds on every state, but there are none on {listing(unbounded)}")
    lower, upper = np.array(bounds_of(task.model.states)).T
    parameters = np.where([u.start_given for u in task.unknowns], task.starts, random_parameters(task, rng))
    return Start(parameters, [Path(times, rng.uniform(lower, upper, (len(times), len(lower)))) for times in grids])


def from_simulation(task: Task, grids: list[Array], parameters: Array, most_steps: int = 200_000) -> Start:
    """The model's own solution, from the known values or else the first values of the data start."""
    system, paths = system_of(task.model), []
    for experiment, slots, path in zip(task.experiments, task.slots, from_data(task, grids, parameters).paths):
        times, p, x0 = path.times, parameters[slots], path.states[0].copy()
        for k, state in enumerate(task.model.states):
            if state.known and state.known.time == times[0]:
                x0[k] = system.value(state.known.value, p, experiment.inputs, times[0])
        paths.append(Path(times, integrate(system, x0, p, experiment.inputs, times, 1e-7, most_steps)))
    return Start(parameters, paths)


def states_in_table(task: Task, source: Any, role: str) -> list[Path]:
    """For each experiment, from a table with a time column; NaN for a state or a time that it lacks."""
    names = task.model.state_names
    table = read_table(source, role, [*names, "experiment", task.dataset.time_name], Options())
    columns = [table.find(name) for name in names]
    if all(column is None for column in columns):
        raise DataError(
            f"{table.name}: no column is named as a state ({listing(names)}); found {listing(table.header)}"
        )
    times = table.numbers(
        table.time_column(task.dataset.time_name if table.find(task.dataset.time_name) is not None else None)
    )
    states = np.column_stack([times * np.nan if column is None else table.numbers(column) for column in columns])
    group, paths = table.find("experiment") if len(task.experiments) > 1 else None, []
    for experiment in task.experiments:
        rows = np.argsort(times, kind="stable")[: (~np.isnan(times)).sum()]
        if group is not None:
            rows = rows[np.array(table.labels(group))[rows] == experiment.name]
        paths.append(Path(times[rows], states[rows]))
    return paths


def from_table(task: Task, grids: list[Array], source: Any) -> Start:
    """The states that the table lacks start as from the data."""
    if isinstance(source, str) and not os.path.exists(source):
        raise OptionError(
            f"option 'start': expected one of {listing(STARTS)}, a file of states or a result folder; "
            f"found '{source}'{suggestion(source, STARTS)}"
        )
    start = from_data(task, grids, task.starts)
    for path, given in zip(start.paths, states_in_table(task, source, "the start")):
        for k, values in enumerate(given.states.T):
            if (present := ~np.isnan(values)).any():
                path.states[:, k] = np.interp(path.times, given.times[present], values[present])
    return start


def from_estimate(task: Task, grids: list[Array], estimate: Estimate) -> Start:
    """Whatever an earlier fit has in common with this one, by name. `set` and `fix` go first."""
    parameters = task.starts
    for k, unknown in enumerate(task.unknowns):
        named = unknown.name in task.options.set or unknown.parameter.name in task.options.set
        if unknown.name in estimate.parameter_values and not (unknown.fixed or named):
            value = estimate.parameter_values[unknown.name].value
            parameters[k] = np.clip(value, unknown.parameter.lower, unknown.parameter.upper)
    start = from_data(task, grids, parameters)
    tracks = {experiment.name: track for experiment, track in zip(estimate.dataset.experiments, estimate.tracks)}
    for experiment, grid, states in zip(task.experiments, grids, (path.states for path in start.paths)):
        track = estimate.tracks[0] if len(tracks) == len(grids) == 1 else tracks.get(experiment.name)
        for name, column in zip(estimate.model.state_names, track.states.T) if track else ():
            if track and name in task.model.state_names:
                states[:, task.model.state_names.index(name)] = np.interp(grid, track.times, column)
    return start


def is_automatic(task: Task) -> bool:
    return isinstance(task.options.start, str) and task.options.start == "auto"


def is_continued(task: Task) -> bool:
    """Whether the start is an earlier fit, which is to be improved and not searched around."""
    start = task.options.start
    return isinstance(start, Estimate) or (isinstance(start, Start) and not start.guess)
