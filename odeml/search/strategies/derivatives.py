"""Hidden states from the slopes of measured ones, as a velocity follows from a position. It needs precise data."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.estimators.weights import rounded
from odeml.language.expressions import names_in
from odeml.language.model import bounds_of
from odeml.problem.grids import data_step
from odeml.problem.scales import variation
from odeml.problem.start import Path, Start
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import (
    FIRST_ELEMENT,
    MOST_DIFFERENTIATED_NOISE,
    SAMPLES_IN_ELEMENT,
    SLOPE_NEWTON_STEPS,
    SLOPE_NOISE,
    SOFTEST,
)


def _chain(state: SearchState) -> list[tuple[int, int]]:
    """List pairs of a state whose course is known, and the one hidden state in its equation."""
    model, is_known, pairs = state.task.model, variation(state.data_start) > 0, []
    for _ in model.states:
        for k in np.flatnonzero(is_known).tolist():
            hidden = [
                j
                for name in names_in("state", model.states[k].equation)
                if not is_known[j := model.state_names.index(name)]
            ]
            if len(hidden) == 1 and not model.states[hidden[0]].drift:
                pairs.append((k, hidden[0]))
                is_known[hidden[0]] = True
    return pairs


def _lag(state: SearchState) -> float:
    return state.scales.fast_time * state.scales.relative_noise / SLOPE_NOISE


def _slopes(times: Array, values: Array, lag: float) -> Array:
    """Take differences across the time `lag`, or between neighbours where those are further apart."""
    half = np.maximum(lag / 2, np.gradient(times))
    before, after = np.maximum(times - half, times[0]), np.minimum(times + half, times[-1])
    return (np.interp(after, times, values) - np.interp(before, times, values)) / (after - before)


@np.errstate(all="ignore")
def _start(state: SearchState, pairs: list[tuple[int, int]]) -> Start:
    task, system, paths = state.task, system_of(state.task.model), []
    lag, limits = (_lag(state), np.array(bounds_of(task.model.states)))
    for experiment, slots, path in zip(task.experiments, task.slots, state.data_start.paths):
        states, u = path.states.copy(), system.inputs_at(experiment.inputs, path.times)
        for k, j in pairs:
            linearised = system.on_arrays(ca.vertcat(system.rhs[k], ca.gradient(system.rhs[k], system.x[j])))
            wanted = _slopes(path.times, states[:, k], lag)
            for _ in range(SLOPE_NEWTON_STEPS):
                value, slope = linearised(states.T, task.starts[slots], u, path.times)
                states[:, j] = (states[:, j] + np.nan_to_num((wanted - value) / slope, posinf=0, neginf=0)).clip(
                    *limits[j]
                )
        paths.append(Path(path.times, states))
    return Start(task.starts, paths)


def propose(state: SearchState) -> Iterator[Proposal]:
    model = state.task.model
    suits = state.scales.relative_noise < MOST_DIFFERENTIATED_NOISE and not (model.is_map or model.delays)
    if suits and (pairs := _chain(state)):
        # Precise data show far finer detail than their time scale, which only a fine and soft fit keeps.
        gap = max(data_step(state.task, experiment) for experiment in state.task.experiments)
        dt = min(rounded(max(_lag(state), SAMPLES_IN_ELEMENT * gap)), rounded(FIRST_ELEMENT * state.scales.fast_time))
        stiffness = min(SOFTEST, 10.0 ** round(2 * np.log10(dt / state.scales.time)))
        yield Proposal("derivatives", lambda: _start(state, pairs), stiffness, dt, follow_up=False)
