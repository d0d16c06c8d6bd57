"""Reading a Solution, with its uncertainty, off a solved Pyomo formulation."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.compiled import CompiledFrame
from odeml.estimators.resolution import switch_warnings
from odeml.formulation.phases import PhasedFrame
from odeml.formulation.pieces import Piece
from odeml.inference.uncertainty import scaled_uncertainty
from odeml.language.expressions import Number
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance
from odeml.solvers.monitor import Outcome


def on_bounds(task: Task, parameters: Array, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
    """Find which parameters sit on a bound: the model's own, or `lower` and `upper`."""
    lower = np.maximum(lower, [unknown.parameter.lower for unknown in task.unknowns])
    upper = np.minimum(upper, [unknown.parameter.upper for unknown in task.unknowns])
    slack = 1e-7 * np.abs(parameters)
    return task.is_free & ((parameters <= lower + slack) | (parameters >= upper - slack))


def parameters_on_bounds(compiled: CompiledFrame, x: Array) -> Array:
    variables, positions = compiled.variables, compiled.parameter_positions
    lower, upper = (variables.to_natural(limit)[positions] for limit in (variables.lower, variables.upper))
    found = on_bounds(compiled.task, compiled.parameters(x), lower, upper)
    return found & ~variables.fixed[positions]


def held_for_errors(compiled: CompiledFrame, x: Array) -> Array:
    held = compiled.always_held.copy()
    held[compiled.parameter_positions] |= parameters_on_bounds(compiled, x)
    return held


def reported_positions(compiled: CompiledFrame) -> Array:
    """Return the unknowns, then each experiment's initial values."""
    frame = compiled.frame
    initial = [compiled.state_positions[frame.initial_point(pieces[0])] for pieces in frame.pieces_by_experiment]
    return np.concatenate([compiled.parameter_positions, *initial])


def tracks_of(compiled: CompiledFrame, x: Array, fitted: Array, stderr: Array | None) -> list[Track]:
    task, frame = compiled.task, compiled.frame
    signals = compiled.on_grid(x, (frame.on_grid(observable.expression) for observable in task.model.observables))
    errors = compiled.on_grid(x, frame.model_errors.values()) if any(frame.model_errors.values()) else None
    if errors is not None and isinstance(frame, PhasedFrame):
        errors[frame.is_instant] = 0.0  # a jump has no rate that could be wrong
    samples = task.dataset.by_experiment(fitted)
    courses = np.hstack([x[compiled.state_positions], signals])
    n_states = len(task.model.states)
    tracks = []
    for pieces, part in zip(frame.pieces_by_experiment, samples):
        times = [frame.report_times(piece)[: None if piece is pieces[-1] else -1] for piece in pieces]

        def reported(values: Array, smooth: bool, pieces: list[Piece] = pieces, times: list[Array] = times) -> Array:
            return np.concatenate(
                [frame.resample(p, values[p.first : p.points.stop], t, smooth) for p, t in zip(pieces, times)]
            )

        rough = (None if values is None else reported(values, False) for values in (stderr, errors))
        smooth = reported(courses, True)
        tracks.append(Track(np.concatenate(times), smooth[:, :n_states], smooth[:, n_states:], part, *rough))
    return tracks


def jump_record(task: Task, number: int, time: float, before: Array, after: Array) -> dict[str, Any]:
    sizes = dict(zip(task.model.state_names, (after - before).tolist()))
    return {"experiment": task.experiments[number].name, "time": float(time), "jump": sizes}


def fixed_marks(task: Task, held: Array) -> Array:
    """Mark what the result calls fixed, from what is `held` among the unknowns and the initial values."""
    fixed, idle = held.copy(), np.flatnonzero(~task.is_searched)
    fixed[idle] = [task.unknowns[k].fixed for k in idle]
    for number, experiment in enumerate(() if task.model.steady else task.experiments):
        for k, state in enumerate(task.model.states, len(task.unknowns) + number * len(task.model.states)):
            start = task.span(experiment)[0]
            is_stated = state.known and not state.algebraic and state.known.time_from(start) == start
            if state.known and is_stated and "algebraic equations" in task.features:
                fixed[k] = isinstance(state.known.value, Number)
    return fixed


def read_solution(
    compiled: CompiledFrame,
    outcome: Outcome,
    covariance_with: Callable[[Array], Covariance | None],
    settings: dict[str, Any],
) -> Solution:
    """Read the solution. `covariance_with(held)` gives the covariance with those unknowns held."""
    task, frame, x = compiled.task, compiled.frame, outcome.x
    reading = compiled.reading(x)
    parameters, fitted, terms = reading.parameters, reading.fitted, compiled.cost_terms(x)
    reported, on_bound = reported_positions(compiled), parameters_on_bounds(compiled, x)

    def uncertainty_with(held: Array) -> tuple[Uncertainty, Array] | None:
        with compiled.for_errors():
            if not (covariance := covariance_with(held)):
                return None
            uncertainty, bands = scaled_uncertainty(
                reading, covariance, reported, compiled.data_rows, compiled.weighting
            )
        return uncertainty, np.sqrt(bands.variances(covariance)[compiled.state_positions])

    uncertainty, stderr = uncertainty_with(held_for_errors(compiled, x)) or (None, None)
    if uncertainty and on_bound.any() and (released := uncertainty_with(compiled.always_held)):
        uncertainty.released = released[0]
    fixed, tracks = fixed_marks(task, compiled.variables.fixed[reported]), tracks_of(compiled, x, fitted, stderr)
    solution = Solution(
        task, parameters, tracks, outcome.cost, terms, outcome.reason, settings, fixed, on_bound, uncertainty
    )
    if "moving switches" in task.features and not isinstance(frame, PhasedFrame):
        solution.warnings += switch_warnings(task, solution.as_start)
    if compiled.needs_unit_variance:
        solution.details["unit_variance"] = frame.pyomo.unit_variance.value
    states = x[compiled.state_positions]
    if joins := [pair for pieces in frame.pieces_by_experiment for pair in pairwise(pieces)]:
        solution.details["jumps"] = [
            jump_record(task, b.number, b.times[0], states[a.points[-1]], states[b.first]) for a, b in joins
        ]
    return solution
