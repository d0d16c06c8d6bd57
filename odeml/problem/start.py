"""A starting point: values of the unknowns, and a trajectory for each experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.data.dataset import Experiment
from odeml.dynamics.system import system_of
from odeml.errors import DataError, NumericalError
from odeml.language.expressions import TIME, Delayed, Expression, Symbol, evaluator, names_in
from odeml.language.model import Model, State, bounds_of
from odeml.options.names import assign
from odeml.problem.mesh import Mesh
from odeml.problem.task import Task
from odeml.problem.unknowns import default_start, is_wide

# States are moved onto the data in at most so many steps.
MOST_NEWTON_STEPS = 12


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
            return self._on_lines(np.asarray(times))
        *past, present = self.meshes
        states = present.interpolate(self.states[-len(present.points) :], times)
        if past and (before := times < present.cuts[0]).any():
            states[before] = past[0].interpolate(self.states, times[before])
        return states

    def _on_lines(self, times: Array) -> Array:
        after = self.times.searchsorted(times, "right")
        if len(self.times) and (self.times[after - 1] == times).all():
            return self.states[after - 1]
        # Only this stretch is handed on, since a long path may be read in many short pieces.
        near = slice(max(after.min(initial=len(self.times)) - 1, 0), after.max(initial=0) + 1)
        return np.column_stack([np.interp(times, self.times[near], column) for column in self.states[near].T])

    def before(self, time: float) -> Array:
        """Give the states before any jump at that time. A path has such a time twice."""
        first = int(self.times.searchsorted(time))
        is_point = first < len(self.times) and self.times[first] == time
        return self.states[first] if is_point else self.at(np.array([time]))[0]

    def joined(self, later: "Path", time: float) -> "Path":
        """Take this path before `time`, and `later` from then on."""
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
    """Return zero, unless that is no value for this state to rest at."""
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


class _Follower:
    """Moves the states, as little as their ranges allow, until each observable passes through its data."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._system = system_of(model)
        self.lower, self.upper = np.array(bounds_of(model.states)).T
        self._ranges = np.where(np.isfinite(self.upper - self.lower), self.upper - self.lower, 1.0)
        position = {name: k for k, name in enumerate(model.state_names)}
        seen = [(o, [position[name] for name in names_in("state", o.expression)]) for o in model.observables]
        # Observables of one state go first, so that those of several move only what is left.
        self._seen = sorted(seen, key=lambda pair: len(pair[1]))
        self._linearized: dict[tuple[Any, ...], Callable[..., Array]] = {}

    def follow(self, experiment: Experiment, p: Array, times: Array, states: Array) -> None:
        movable = np.array([state.guess is None for state in self._model.states])
        for observable, seen in self._seen:
            which = [k for k in seen if movable[k]]
            if not which or not len(experiment.samples(observable.column)[0]):
                continue
            if (signal := experiment.signal(observable.column)) is None:
                continue
            if isinstance(observable.expression, Symbol):
                states[:, which[0]] = signal.at(times)
            else:
                inputs = self._system.inputs_at(experiment.inputs, times)
                arguments = p, inputs, times, np.full(len(self._model.delays), np.nan)
                states[:] = self._moved(observable.expression, signal.at(times), states, which, arguments)
            movable[which] = len(which) > 1

    def _with_slopes(self, expression: Expression, which: list[int]) -> Callable[..., Array]:
        key = expression, *which
        if key not in self._linearized:
            system = self._system
            symbolic = system.symbolic([expression])
            self._linearized[key] = system.on_arrays(ca.vertcat(symbolic, ca.gradient(symbolic, system.x[which])))
        return self._linearized[key]

    def _moved(
        self, expression: Expression, target: Array, states: Array, which: list[int], arguments: tuple[Any, ...]
    ) -> Array:
        """Take Newton's steps in the states `which`, until the expression has the `target` values."""
        linearized = self._with_slopes(expression, which)
        lower, upper, ranges = self.lower, self.upper, self._ranges
        by_state = states.T.copy()  # long rows, which NumPy is far quicker on than short ones
        for _ in range(MOST_NEWTON_STEPS):
            found = linearized(by_state, *arguments)
            gap = target - found[0]
            slopes = found[1:]
            with np.errstate(all="ignore"):
                direction = slopes * ranges[which, None] ** 2
                step = direction * (gap / (direction * slopes).sum(axis=0))
            present = by_state[which]
            moved = (present + np.where(np.isfinite(step), step, 0.0)).clip(lower[which, None], upper[which, None])
            if np.abs(moved - present).max() <= 1e-12 * np.abs(moved).max():
                break
            by_state[which] = moved
            closer = np.abs(target - linearized(by_state, *arguments)[0]) < np.abs(gap)
            by_state[which] = np.where(closer, moved, present)
            if not closer.any():
                break
        return by_state.T


def from_data(task: Task, grids: list[Array], parameters: Array) -> Start:
    """Let measured states follow the data, and others their `guess`, their known value, or rest."""
    model, system = task.model, system_of(task.model)
    given = assign("set", task.options.set, [*model.constants, *(u.name for u in task.unknowns), *model.state_names])
    follower = _Follower(model)
    paths = []
    for experiment, slots, times in zip(task.experiments, task.slots, grids):
        p = parameters[slots]
        states = np.empty((len(times), len(model.states)))
        for k, state in enumerate(model.states):
            if state.guess is not None:
                states[:, k] = _guessed(task, experiment, state, times)
            elif state.known and state.name not in given:
                states[:, k] = system.value(state.known.value, p, experiment.inputs, state.known.time_from(times[0]))
            elif state.history is not None and state.name not in given:
                states[:, k] = system.value(state.history, p, experiment.inputs, times[0])
            else:
                states[:, k] = given.get(state.name, _resting_value(state))
        follower.follow(experiment, p, times, states)
        paths.append(Path(times, states.clip(follower.lower, follower.upper)))
    return Start(parameters, paths)


def random_parameters(task: Task, rng: np.random.Generator) -> Array:
    """Draw uniformly within the bounds or, without them, from the prior or within a factor of ten of the start."""
    values = task.starts
    for k, unknown in enumerate(task.unknowns):
        lower, upper, log = unknown.parameter.lower, unknown.parameter.upper, unknown.parameter.log
        if not task.is_searched[k]:
            continue
        if k in task.priors and not np.isfinite(upper - lower) and len(task.priors[k].draws):
            values[k] = rng.choice(task.priors[k].draws)
        elif np.isfinite(upper - lower) and (lower > 0 if log else not is_wide(lower, upper)):
            values[k] = np.exp(rng.uniform(np.log(lower), np.log(upper))) if log else rng.uniform(lower, upper)
        else:
            values[k] = np.clip((unknown.start or rng.choice([-1, 1])) * 10 ** rng.uniform(-1, 1), lower, upper)
    return values


def with_known_values(task: Task, number: int, parameters: Array, time: float, states: Array) -> Array:
    """Give the states with those in place that the model states for this time."""
    system, experiment, found = system_of(task.model), task.experiments[number], states.copy()
    for k, state in enumerate(task.model.states):
        if state.known and state.known.time_from(task.span(experiment)[0]) == time:
            found[k] = system.value(state.known.value, parameters[task.slots[number]], experiment.inputs, time)
    return found
