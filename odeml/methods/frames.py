"""From a task whose settings are complete to its penalty cost; and the settings that scales suggest."""

from typing import Any

import numpy as np

from odeml.dynamics.system import system_of
from odeml.errors import OptionError
from odeml.formulation.costs import with_penalty_cost
from odeml.formulation.even import EvenFrame, MapFrame
from odeml.formulation.frame import Frame
from odeml.formulation.mesh import Mesh, mesh_through_samples, mesh_with_step
from odeml.formulation.pieces import segment_spans
from odeml.formulation.radau import RadauFrame
from odeml.formulation.size import require_room
from odeml.formulation.task import Task
from odeml.methods.compiled import states_on
from odeml.methods.noise import is_stated, noise_starts, stated_noise
from odeml.methods.scales import Scales, scales_of
from odeml.methods.starts import Start
from odeml.options import spread
from odeml.vectorized import Array

PENALTY_STAGES = 4
STIFF = 10.0  # relaxation times in one element


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def alpha_of(stiffness: float) -> float:
    """The alpha at which the equations weigh `stiffness` times as much as at 1/2."""
    return float(f"{1 / (1 + stiffness):.4g}") if stiffness >= 1 else 1 - float(f"{stiffness / (1 + stiffness):.4g}")


def meshes_for(task: Task, parameters: Array, n_stages: int, dt: float | None, every_sample: bool) -> list[list[Mesh]]:
    """For each piece of each experiment. They hold the times of known values and the corners of the equations."""
    system, meshes = system_of(task.model), []
    known = [state.known.time for state in task.model.states if state.known]
    for experiment, slots in zip(task.experiments, task.slots):
        parts = []
        for start, end in segment_spans(task, experiment):
            require_room(task, n_stages * (end - start) / (dt or np.inf), n_stages)
            corners = system.corners(parameters[slots], experiment.inputs, start, end, sharp=not every_sample)
            required = np.concatenate([[start, end], corners, [time for time in known if start < time < end]])
            if every_sample or dt is None:
                parts.append(mesh_through_samples(experiment, required, n_stages).limited(dt or np.inf))
            else:
                parts.append(mesh_with_step(experiment, required, dt, n_stages))
        meshes.append(parts)
    return meshes


def weighted_noise(task: Task, scales: Scales) -> Array:
    """For each column, the size of its noise after the cost has divided by what the model states."""
    parameters = noise_starts(task, task.starts)
    return scales.noise / [np.median(stated_noise(task, o, parameters)) for o in task.model.observables]


def noise_variance(task: Task) -> float:
    """Of a residual with the task's data weights."""
    weights = spread("data_weight", task.options.data_weight, dict.fromkeys(task.model.columns, 1.0))
    return float(np.mean(list(weights.values()) * weighted_noise(task, scales_of(task)) ** 2))


def stiff_easing(frame: RadauFrame, start: Start) -> Array:
    """Where a state relaxes much faster than an element lasts, an error in its slope moves it by that much less."""
    system, factors = system_of(frame.model), np.ones((len(frame.times), len(frame.model.states)))
    for piece in frame.pieces:
        mesh, path, inputs, times = (
            frame.mesh(piece),
            start.paths[piece.number],
            piece.experiment.inputs,
            piece.times[1:],
        )
        p = start.parameters[frame.task.slots[piece.number]]
        delayed = system.delayed_at(p, inputs, times, path.at)
        rates = -system.own_slopes_at(path.at(times).T, p, system.inputs_at(inputs, times), times, delayed)
        relaxations = np.nan_to_num(rates * np.repeat(mesh.lengths, mesh.n_stages), posinf=0).T
        factors[piece.first + 1 : piece.points.stop] = 1 / np.maximum(relaxations / STIFF, 1)
    return factors


def penalty_frame(task: Task, start: Start) -> Frame:
    options, parameters = task.options, noise_starts(task, start.parameters)
    frame: Frame
    if task.model.is_map:
        frame = MapFrame(task, parameters)
    elif options.grid == "radau":
        if options.smooth_weight or options.hermite:
            raise OptionError("a Radau grid has no smoothness term, so it takes neither 'smooth_weight' nor 'hermite'")
        frame = RadauFrame(task, meshes_for(task, parameters, PENALTY_STAGES, options.dt, False), parameters)
        frame.ease(stiff_easing(frame, start))
    else:
        frame = EvenFrame(task, parameters)
    with_penalty_cost(frame, noise_variance(task) if any(state.drift for state in task.model.states) else 1.0)
    frame.set_values(parameters, states_on(frame, start))
    return frame


def history_weights(task: Task, scales: Scales, variance: float) -> dict[str, float]:
    """An estimated past may wander as a random walk that crosses the state's range in one time scale."""
    if not task.model.delays:
        return {}
    weights = map(rounded, variance * scales.time / scales.sizes**2)
    return spread("history_weight", task.options.history_weight, dict(zip(task.model.state_names, weights)))


def weights_for(task: Task, scales: Scales) -> dict[str, Any]:
    """Weights that make the cost free of units, with the user's own laid over them.

    The data term is then chi-squared over N, and at a stiffness s the fit smooths over sqrt(s) time scales.
    """
    model, options = task.model, task.options
    trusted = [is_stated(task, o) or o.sd is not None for o in model.observables]
    data = np.where(trusted, 1.0, weighted_noise(task, scales) ** -2)
    equations = ((1.0 if model.is_map else scales.time) / (scales.relative_noise * scales.sizes)) ** 2
    return {
        "data_weight": spread("data_weight", options.data_weight, dict(zip(model.columns, map(rounded, data)))),
        "model_weight": spread(
            "model_weight", options.model_weight, dict(zip(model.state_names, map(rounded, equations)))
        ),
        "history_weight": history_weights(task, scales, 1.0),
    }


def settings_of(frame: Frame) -> dict[str, Any]:
    """The weights as they stand in the Pyomo model, and the options that shaped it."""
    options, m = frame.task.options, frame.pyomo
    settings: dict[str, Any] = {"bounds": "hard" if frame.hard_bounds else "soft"}
    for name in ("data_weight", "model_weight", "smooth_weight", "history_weight", "bound_weight"):
        if (component := m.component(name)) is not None:
            weights = component.extract_values()
            settings[name] = weights if len(set(weights.values())) > 1 else next(iter(weights.values()))
    return settings | ({"segments": options.segments} if options.segments > 1 else {})
