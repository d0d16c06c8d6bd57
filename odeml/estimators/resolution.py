"""Choosing a mesh, and judging whether a grid is fine enough."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.dynamics.integrate import corners
from odeml.dynamics.system import system_of
from odeml.formulation.even import EvenFrame
from odeml.formulation.frame import Frame
from odeml.formulation.phases import PhasedFrame
from odeml.formulation.radau import RadauFrame
from odeml.language.expressions import TIME, Expression, Symbol, evaluator, names_in
from odeml.language.switches import Switch, smooth_form
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.intervals import segment_spans
from odeml.problem.memory import require_room
from odeml.problem.mesh import Mesh, mesh_through_samples, mesh_with_step
from odeml.problem.rows import data_errors
from odeml.problem.scales import variation
from odeml.problem.solution import FitWarning
from odeml.problem.start import Start
from odeml.problem.task import Task

# A break has reached the end of its room if it is this near to it, as a share of its whole room.
AT_THE_END = 1e-4

# On an even grid: the error of the finite differences, as a share of the slopes.
COARSE_DIFFERENCES = 0.02
# On a Radau grid: the error of the polynomials, as a share of the noise. It is aimed at, and warned of.
FINE_POLYNOMIALS, COARSE_POLYNOMIALS = 0.03, 0.3


def relative_misfit(frame: Frame, fitted: Array) -> float:
    """Return the residuals' root mean square as a share of the signal, for the column that is fitted best."""
    task = frame.task
    errors = data_errors(task, fitted)
    shares = [np.sqrt(np.nanmean(errors[o.column] ** 2)) / signal_size(task.dataset, o) for o in task.model.observables]
    return max(float(np.min(shares)), LEAST_NOISE)


def polynomial_errors(frame: RadauFrame, states: Array, solution: Start) -> Array:
    """Give for each state the typical error within an element, as a share of the state's variation.

    The slopes at the Radau points are extrapolated to the element's start, where the equations were not imposed. The
    gap there has no part of the model error in it, and integrates to about 4% of itself times the element's length.
    """
    system, nodes, squares = system_of(frame.model), frame.scheme.nodes[1:], []
    to_start = np.linalg.inv(np.vander(nodes, increasing=True))[0]
    for piece in frame.pieces:
        mesh, inputs, own = frame.mesh(piece), piece.experiment.inputs, states[piece.first : piece.points.stop]
        p, path = solution.parameters[frame.task.slots[piece.number]], solution.paths[piece.number]
        slopes = []
        for rows, inward in (slice(1, None), -1), (slice(None, -1, mesh.n_stages), 1):
            t = piece.times[rows] + inward * 1e-6 * mesh.lengths.min()
            delayed = system.delayed_at(p, inputs, t, path.at)
            slopes.append(system.rhs_at(own[rows].T, p, system.inputs_at(inputs, t), t, delayed))
        gaps = slopes[0].reshape(len(own.T), -1, mesh.n_stages) @ to_start - slopes[1]
        squares.append(np.nan_to_num(0.04 * gaps * mesh.lengths, posinf=0, neginf=0) ** 2)
    sizes = variation(solution)
    return np.sqrt(np.hstack(squares).mean(axis=1)) / np.where(sizes > 0, sizes, np.inf)


def difference_errors(states: Array) -> Array:
    """Give for each state the five-point stencil's error (a thirtieth of the fifth difference) over the slope."""
    if len(states) < 6:
        return np.ones(states.shape[1])
    error, slope = (np.sqrt(np.mean(np.diff(states, order, axis=0) ** 2, axis=0)) for order in (5, 1))
    return error / 30 / (slope + 1e-9 * np.abs(states).max(axis=0) + 1e-300)


def grid_warnings(frame: Frame, states: Array, solution: Start, fitted: Array) -> list[FitWarning]:
    if isinstance(frame, PhasedFrame):
        return shift_warnings(frame)
    if isinstance(frame, RadauFrame):
        errors, what = polynomial_errors(frame, states, solution), "the course"
        limit = COARSE_POLYNOMIALS * max(relative_misfit(frame, fitted), 10 * LEAST_NOISE)
    elif isinstance(frame, EvenFrame):
        errors = np.max([difference_errors(states[piece.first : piece.points.stop]) for piece in frame.pieces], axis=0)
        errors, what, limit = (
            errors * [not state.drift for state in frame.model.states],
            "the slope",
            COARSE_DIFFERENCES,
        )
    else:
        return []
    if errors.max() < limit:
        return []
    name, dt = frame.model.state_names[errors.argmax()], frame.steps.max()
    message = f"with dt = {dt:.4g}, {what} of {name} is off by about {100 * errors.max():.2g}%; try dt = {dt / 4:.4g}"
    return [FitWarning("grid_too_coarse", message)]


def meshes_for(task: Task, parameters: Array, n_stages: int, dt: float | None, every_sample: bool) -> list[list[Mesh]]:
    """Make a mesh for each piece of each experiment.

    They hold the times of known values and the corners of the equations.
    """
    system, meshes = system_of(task.model), []
    known = task.model.stated_times
    for experiment, slots in zip(task.experiments, task.slots):
        parts = []
        for start, end in segment_spans(task, experiment):
            require_room(task, n_stages * (end - start) / (dt or np.inf), n_stages)
            bends = corners(system, parameters[slots], experiment, start, end, sharp=not every_sample)
            required = np.concatenate([[start, end], bends, [time for time in known if start < time < end]])
            if every_sample or dt is None:
                parts.append(mesh_through_samples(experiment, required, n_stages).limited(dt or np.inf))
            else:
                parts.append(mesh_with_step(experiment, required, dt, n_stages))
        meshes.append(parts)
    return meshes


def shift_warnings(frame: PhasedFrame) -> list[FitWarning]:
    """Warn if a break has moved as far as this Pyomo model can follow it."""
    for (number, k), (least, most) in frame.shift_limits.items():
        shift, slack, piece = frame.pyomo.shift[number, k].value, AT_THE_END * (most - least), frame.pieces[number]
        if abs(shift) > 2 * slack and not least + slack < shift < most - slack:
            time = frame.mesh(piece).cuts[frame.transcript(piece).breaks[k].after + 1]
            message = f"the event at t = {time:.6g} would move past a sample, which this mesh cannot follow"
            return [FitWarning("grid_too_coarse", f"{message}; fit again with this result as the start")]
    return []


@np.errstate(all="ignore")
def _jumping_switches(task: Task, start: Start, number: int) -> Iterator[Switch]:
    """Yield the switches that the unknowns move, and at which an equation jumps along this fit, and not only bends."""
    model, smooth, path = task.model, smooth_form(task.model), start.paths[number]
    system, p, inputs = system_of(model), start.parameters[task.slots[number]], task.experiments[number].inputs
    leaves: dict[Expression, Any] = {TIME: path.times}
    leaves |= {Symbol("state", name): values for name, values in zip(model.state_names, path.states.T)}
    leaves |= {Symbol("parameter", name): value for name, value in zip(model.parameter_names, p)}
    leaves |= {Symbol("input", name): signal.at(path.times) for name, signal in inputs.items()}
    leaves.update(zip(model.delays, system.delayed_at(p, inputs, path.times, path.at)))

    def values(expressions: list[Expression], changed: dict[Expression, Array]) -> Array:
        evaluate = evaluator((leaves | changed).__getitem__, numpy_primitives)
        return np.array([np.broadcast_to(evaluate(e), len(path.times)) for e in expressions], float)

    modes = [Symbol("mode", str(k)) for k in range(len(smooth.switches))]
    for mode, switch in zip(modes, smooth.switches):
        leaves[mode] = values([switch.value], {})[0]
    slopes = values(smooth.equations, {})
    for mode, switch in zip(modes, smooth.switches):
        # What a flip changes has one sign on both sides of a jump, and passes through zero at a bend.
        early = (values(smooth.equations, {mode: np.roll(leaves[mode], -1)}) - slopes)[:, :-1]
        late = (slopes - values(smooth.equations, {mode: np.roll(leaves[mode], 1)}))[:, 1:]
        if (early * late > 0).any() and (names_in("state", switch.margin) or names_in("parameter", switch.margin)):
            yield switch


def switch_warnings(task: Task, solution: Start) -> list[FitWarning]:
    """Warn of a jump in the equations that a smooth grid cannot place."""
    for switch in (s for number in range(len(task.experiments)) for s in _jumping_switches(task, solution, number)):
        message = f"this grid does not follow the switch in {task.model.place(switch.owner)}, so the fit may be off"
        return [FitWarning("grid_too_coarse", f"{message}, and its error bars too; a steep tanh is safer")]
    return []
