"""Hidden states from the slopes of measured ones, as a velocity follows from a position. It needs precise data."""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.estimators.weights import rounded
from odeml.language.expressions import names_in
from odeml.problem.grids import data_step
from odeml.problem.scales import variation
from odeml.problem.start import Path, Start
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import SOFTEST, first_element
from odeml.search.state import SearchState


@dataclass(frozen=True)
class Tuning:
    # Slopes are taken over a time that leaves this share of noise in them.
    slope_noise: float = 0.05
    # A hidden state is solved for in so many steps of Newton's method.
    newton_steps: int = 4
    # An element of the fit holds at least so many samples.
    samples_in_element: int = 10


TUNING = Tuning()


def propose(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    task = search.soft.task
    scales = search.scales
    chain = _chain(search)
    usual_dt = first_element(task, scales)
    if not (chain and usual_dt) or task.model.is_map:
        return
    lag = scales.fast_time * scales.relative_noise / TUNING.slope_noise
    # Precise data shows far finer detail than its time scale, which only a fine and soft fit keeps.
    gap = max(data_step(task, experiment) for experiment in task.experiments)
    dt = min(rounded(max(lag, TUNING.samples_in_element * gap)), usual_dt)
    stiffness = min(SOFTEST, 10.0 ** round(2 * np.log10(dt / scales.time)))
    yield SoftRequest(name="derivatives", start=_start(search, chain, lag), stiffness=stiffness, dt=dt)


def _chain(search: SearchState) -> list[tuple[int, int]]:
    """List pairs of a state whose course is known, and the one hidden state in its equation."""
    model = search.task.model
    is_known = variation(search.data_start) > 0
    pairs = []
    for _ in model.states:
        for known in np.flatnonzero(is_known).tolist():
            used = [model.state_names.index(name) for name in names_in("state", model.states[known].equation)]
            hidden = [k for k in used if not is_known[k]]
            if len(hidden) == 1 and not model.states[hidden[0]].drift:
                pairs.append((known, hidden[0]))
                is_known[hidden[0]] = True
    return pairs


def _slopes(times: Array, values: Array, lag: float) -> Array:
    """Take differences across the time `lag`, or between neighbours where those are further apart."""
    half = np.maximum(lag / 2, np.gradient(times))
    before = np.maximum(times - half, times[0])
    after = np.minimum(times + half, times[-1])
    return (np.interp(after, times, values) - np.interp(before, times, values)) / (after - before)


@np.errstate(all="ignore")
def _start(search: SearchState, chain: list[tuple[int, int]], lag: float) -> Start:
    """Solve each known state's equation for its hidden state, at every time."""
    task = search.soft.task
    system = system_of(task.model)
    paths = []
    for experiment, slots, path in zip(task.experiments, task.slots, search.data_start.paths):
        states = path.states.copy()
        inputs = system.inputs_at(experiment.inputs, path.times)
        for known, hidden in chain:
            equation = system.rhs[known]
            linearised = system.on_arrays(ca.vertcat(equation, ca.gradient(equation, system.x[hidden])))
            wanted = _slopes(path.times, states[:, known], lag)
            bounds = task.model.states[hidden]
            for _ in range(TUNING.newton_steps):
                value, slope = linearised(states.T, task.starts[slots], inputs, path.times)
                step = np.nan_to_num((wanted - value) / slope, posinf=0, neginf=0)
                states[:, hidden] = (states[:, hidden] + step).clip(bounds.lower, bounds.upper)
        paths.append(Path(path.times, states))
    return Start(task.starts, paths)
