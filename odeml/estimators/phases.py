"""Writing a fit down on the mesh that the integrator finds for it, where the states jump or switch."""

from itertools import groupby

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.past import stated_past
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.dynamics.runs.transcript import Transcript
from odeml.dynamics.system import system_of
from odeml.estimators.penalty.cost import STIFF, add_penalty_cost
from odeml.estimators.weights import noise_variance
from odeml.formulation.costs import with_constraints
from odeml.formulation.phases import PhasedFrame, states_in
from odeml.native.stepper.workspace import N_STAGES
from odeml.options.fitting import CostSettings
from odeml.problem.intervals import Interval, intervals_of
from odeml.problem.scales import scales_of
from odeml.problem.start import Start, with_known_values
from odeml.problem.task import Task

# The error of the polynomials. At the ends of the elements, where the samples are, it is far smaller.
MESH_ACCURACY = Accuracy(1e-6, 300_000)
# On a log scale a state's defect counts by its own size, down to this share of its usual one.
LEAST_LOG_SIZE = 1e-4


def _transcribed(task: Task, start: Start, intervals: list[Interval]) -> tuple[Transcript, Array]:
    """Integrate the intervals of one piece, and give the first states too."""
    number, transcript, firsts = intervals[0].number, Transcript(), []
    experiment, p = task.experiments[number], start.parameters[task.slots[number]]
    wanted = np.append(experiment.times, system_of(task.model).times_looked_back_to(p, experiment.times))
    for interval in intervals:
        first = start.paths[number].before(interval.start)
        firsts.append(with_known_values(task, number, start.parameters, interval.start, first))
        times = np.union1d(wanted[(wanted > interval.start) & (wanted < interval.end)], [interval.start, interval.end])
        is_first, is_last = np.equal([interval.start, interval.end], task.span(experiment))
        integration = Integration(task.model, p, experiment, firsts[-1][:, None], MESH_ACCURACY, transcript=transcript)
        integration.run(times, resumed=not is_first, closed=is_last and not interval.joined)
    return transcript, firsts[0]


def phased_frame(task: Task, settings: CostSettings, start: Start, nodes: int | None) -> PhasedFrame:
    """Make the frame, with the integration from `start` as its values. That restarts at each of shooting's `nodes`."""
    courses, values, piece = [], [], list[Interval]()
    intervals = (i for i in intervals_of(task.with_options(nodes=nodes)) if not i.prepares)
    for _, own in groupby(intervals, lambda interval: interval.number):
        courses.append(parts := list[tuple[float, float, Transcript]]())
        for interval in own:
            piece.append(interval)
            if not interval.joined:
                transcript, first = _transcribed(task, start, piece)
                parts.append((piece[0].start, interval.end, transcript))
                values.append(states_in(transcript, first))
                piece = []
    scales = scales_of(task).with_sizes_from(start)
    frame = PhasedFrame(task, settings, courses, start.parameters, scales)
    system, rows = system_of(task.model), []
    for part, states in zip(frame.pieces, values):
        p, initial = start.parameters[task.slots[part.number]], states[frame.initial_point(part) - part.first]
        rows += [stated_past(system, initial, p, part.experiment.inputs)(part.past), states]
    frame.set_values(start.parameters, np.vstack(rows))
    return frame


@np.errstate(all="ignore")
def _easing(frame: PhasedFrame, start: Start) -> Array:
    """Weigh each defect by how far it moves its state, as `penalty.cost.stiff_easing` does."""
    task, system = frame.task, system_of(frame.model)
    states = frame.states.read()
    factors, algebraic = np.ones(states.shape), np.array([state.algebraic for state in frame.model.states])
    for piece in frame.pieces:
        rows, times = slice(piece.first + 1, piece.points.stop), piece.times[1:]
        p, u = start.parameters[task.slots[piece.number]], system.inputs_at(piece.experiment.inputs, times)
        own = system.own_slopes_at(states[rows].T, p, u, times, np.zeros(len(frame.model.delays))).T
        lengths, durations = (
            np.repeat(v, N_STAGES)[:, None] for v in (frame.element_lengths(piece), frame.durations(piece))
        )
        relaxations = np.nan_to_num(-own * durations, posinf=0) / STIFF
        firmness = np.nan_to_num(np.abs(own), posinf=0).clip(np.nanmedian(np.abs(own), axis=0) / 1e3 + 1e-300)
        factors[rows] = np.where(algebraic, 1 / (firmness * lengths), 1 / np.maximum(relaxations, 1))
    if any(observable.noise.needs_positive_values for observable in frame.model.observables):
        sizes = scales_of(task).with_sizes_from(start).sizes
        factors /= (np.abs(states) / sizes).clip(LEAST_LOG_SIZE, 1)
    return factors


def phased_penalty(task: Task, settings: CostSettings, start: Start, nodes: int | None) -> PhasedFrame:
    frame = phased_frame(task, settings, start, nodes)
    frame.ease(_easing(frame, start))
    add_penalty_cost(frame)
    return frame


def phased_constraints(task: Task, settings: CostSettings, start: Start, nodes: int | None) -> PhasedFrame:
    with_constraints(frame := phased_frame(task, settings, start, nodes), noise_variance(task, settings))
    return frame
