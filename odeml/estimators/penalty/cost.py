"""Writing the penalty cost down, from settings that are complete or from those that the scales suggest."""

from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.errors import OptionError
from odeml.estimators.compiled import states_on
from odeml.estimators.resolution import meshes_for
from odeml.estimators.weights import noise_variance, weights_for
from odeml.formulation.costs import with_penalty_cost
from odeml.formulation.even import EvenFrame, MapFrame
from odeml.formulation.frame import Frame
from odeml.formulation.radau import RadauFrame
from odeml.options.fitting import CostSettings
from odeml.problem.scales import Scales
from odeml.problem.start import Start
from odeml.problem.task import Task

PENALTY_STAGES = 4
STIFF = 10.0  # relaxation times in one element


def alpha_of(stiffness: float) -> float:
    """Return the alpha at which the equations weigh `stiffness` times as much as at 1/2."""
    return float(f"{1 / (1 + stiffness):.4g}") if stiffness >= 1 else 1 - float(f"{stiffness / (1 + stiffness):.4g}")


def stiff_easing(frame: RadauFrame, start: Start) -> Array:
    """Ease the defects of a state that relaxes much faster than an element lasts, since they move it that much less."""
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


def add_penalty_cost(frame: Frame) -> None:
    task = frame.task
    needs_variance = "drift" in task.model.features or task.priors or task.dataset.is_censored
    with_penalty_cost(frame, noise_variance(task, frame.settings) if needs_variance else 1.0)


def penalty_frame(task: Task, settings: CostSettings, start: Start) -> Frame:
    parameters = start.parameters
    frame: Frame
    if task.model.is_map:
        frame = MapFrame(task, settings, parameters)
    elif settings.grid == "radau":
        if settings.smooth_weight or settings.hermite:
            raise OptionError("a Radau grid has no smoothness term, so it takes neither 'smooth_weight' nor 'hermite'")
        frame = RadauFrame(task, settings, meshes_for(task, parameters, PENALTY_STAGES, settings.dt, False), parameters)
        frame.ease(stiff_easing(frame, start))
    else:
        frame = EvenFrame(task, settings, parameters)
    add_penalty_cost(frame)
    frame.set_values(parameters, states_on(frame, start))
    return frame


def automatic_settings(
    task: Task, asked: CostSettings, scales: Scales, dt: float | None, alpha: tuple[float, ...]
) -> CostSettings:
    """Fill in every setting of a cost on a Radau grid, keeping the weights and the bounds that were asked for."""
    radau = replace(asked, grid="radau", hermite=None, smooth_weight={}, bounds=asked.bounds or "hard")
    return replace(radau, alpha=alpha, dt=dt, **weights_for(task, asked, scales))
