"""Reading a Solution, with its uncertainty, off a solved Pyomo formulation."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from odeml.estimators.compiled import CompiledFrame
from odeml.formulation.frame import Frame
from odeml.formulation.pieces import Piece
from odeml.problem.noise import data_errors, estimates_noise, noise_sizes, stated_noise
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance
from odeml.solvers.monitor import Outcome
from odeml.vectorized import Array

MOST_NOISE_ROUNDS = 40


def on_bounds(task: Task, parameters: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """Find which parameters sit on a bound: the model's own, or `lower` and `upper`."""
    lower = np.maximum(lower, [unknown.parameter.lower for unknown in task.unknowns])
    upper = np.minimum(upper, [unknown.parameter.upper for unknown in task.unknowns])
    slack = 1e-7 * np.where([unknown.parameter.log for unknown in task.unknowns], parameters, scale)
    free = task.is_searched | (task.is_noise & ~np.array([unknown.fixed for unknown in task.unknowns], bool))
    return free & ((parameters <= lower + slack) | (parameters >= upper - slack))


def parameters_on_bounds(compiled: CompiledFrame, x: Array) -> Array:
    variables, positions = compiled.variables, compiled.parameter_positions
    lower, upper = (variables.to_natural(limit)[positions] for limit in (variables.lower, variables.upper))
    found = on_bounds(compiled.task, compiled.parameters(x), compiled.scale(x)[positions], lower, upper)
    return found & (compiled.task.is_noise | ~variables.fixed[positions])


def held_for_errors(compiled: CompiledFrame, x: Array) -> Array:
    held = compiled.program.held.copy()
    held[compiled.parameter_positions] |= parameters_on_bounds(compiled, x)
    return held


def reported_positions(compiled: CompiledFrame) -> Array:
    """Return the unknowns, then each experiment's initial values."""
    initial = [compiled.state_positions[points[0]] for points in compiled.points_by_experiment]
    return np.concatenate([compiled.parameter_positions, *initial])


def by_column(values: Array, data_rows: Mapping[str, Array]) -> dict[str, float]:
    """Return sums of values that follow the data rows, column after column."""
    ends = np.cumsum([len(rows) for rows in data_rows.values()])
    return {column: float(part.sum()) for column, part in zip(data_rows, np.split(values, ends[:-1]))}


def settle_noise(
    task: Task,
    outcome: Outcome,
    read: Callable[[Array], tuple[Array, Array, dict[str, float]]],
    solve: Callable[[Array, Array], Outcome],
) -> Outcome:
    """Alternate between the fit and the noise sizes that its residuals imply, until they agree.

    `read(x)` gives the parameters, the fitted values and the leverage; `solve(x, parameters)` fits again.
    """
    for _ in range(MOST_NOISE_ROUNDS if estimates_noise(task) else 0):
        parameters, fitted, leverage = read(outcome.x)
        updated = noise_sizes(task, parameters, data_errors(task, fitted), leverage)[0]
        if not outcome.converged or np.allclose(updated, parameters, rtol=1e-5, atol=0):
            break
        outcome = solve(outcome.x, updated)
    return outcome


def scaled_uncertainty(
    task: Task,
    covariance: Covariance,
    reported: Array,
    parameters: Array,
    fitted: Array,
    data_cost: float,
    leverage: dict[str, float],
) -> Uncertainty:
    """Scale the covariance by the variance of a weighted residual: RSS / (n - p), unless all noise is stated."""
    freedom = task.dataset.n_values - sum(leverage.values())
    variance = data_cost / freedom if freedom > 0.01 else np.nan
    if all(observable.sd is not None for observable in task.model.observables):
        errors = data_errors(task, fitted)
        misfit = sum(
            np.nansum((errors[o.column] / stated_noise(task, o, parameters)) ** 2) for o in task.model.observables
        )
        variance = data_cost / misfit if misfit > 0 else variance
        freedom = freedom if estimates_noise(task) else np.inf
    joint, undetermined = variance * covariance.joint, covariance.undetermined[reported]
    return Uncertainty(joint, covariance.flat, undetermined, freedom, leverage, variance, 2 * covariance.hessian)


def _tracks(compiled: CompiledFrame, x: Array, fitted: Array, stderr: Array | None) -> list[Track]:
    task, frame = compiled.task, compiled.frame
    signals = compiled.on_grid(x, (frame.on_grid(observable.expression) for observable in task.model.observables))
    errors = compiled.on_grid(x, frame.model_errors.values()) if any(frame.model_errors.values()) else None
    samples = np.split(fitted, np.cumsum([len(experiment.times) for experiment in task.experiments])[:-1])
    tracks = []
    for pieces, part in zip(frame.pieces_by_experiment, samples):
        times = [frame.report_times(piece)[: None if piece is pieces[-1] else -1] for piece in pieces]

        def reported(values: Array, smooth: bool, pieces: list[Piece] = pieces, times: list[Array] = times) -> Array:
            resample = frame.resample if smooth else partial(Frame.resample, frame)
            return np.vstack([resample(p, values[p.first : p.points.stop], t) for p, t in zip(pieces, times)])

        rough = (None if values is None else reported(values, False) for values in (stderr, errors))
        states = reported(x[compiled.state_positions], True)
        tracks.append(Track(np.concatenate(times), states, reported(signals, True), part, *rough))
    return tracks


def jump_record(task: Task, number: int, time: float, before: Array, after: Array) -> dict[str, Any]:
    sizes = dict(zip(task.model.state_names, (after - before).tolist()))
    return {"experiment": task.experiments[number].name, "time": float(time), "jump": sizes}


def fixed_marks(task: Task, held: Array) -> Array:
    """Mark what the result calls fixed, from what is `held` among the unknowns and the initial values."""
    fixed, idle = held.copy(), np.flatnonzero(~task.is_searched)
    fixed[idle] = [task.unknowns[k].fixed for k in idle]
    return fixed


def read_solution(
    compiled: CompiledFrame,
    outcome: Outcome,
    covariance_with: Callable[[Array], Covariance | None],
    settings: dict[str, Any],
) -> Solution:
    """Read the solution. `covariance_with(held)` gives the covariance with those unknowns held."""
    task, frame, x = compiled.task, compiled.frame, outcome.x
    parameters, fitted, terms = compiled.parameters(x), compiled.fitted(x), compiled.cost_terms(x)
    reported, on_bound = reported_positions(compiled), parameters_on_bounds(compiled, x)

    def uncertainty_of(covariance: Covariance) -> Uncertainty:
        leverage = by_column(covariance.leverage, compiled.data_rows)
        return scaled_uncertainty(task, covariance, reported, parameters, fitted, terms["data"], leverage)

    uncertainty = stderr = None
    if covariance := covariance_with(held_for_errors(compiled, x)):
        uncertainty = uncertainty_of(covariance)
        variances = np.where(covariance.undetermined, np.nan, uncertainty.variance * covariance.variances)
        stderr = np.sqrt(variances[compiled.state_positions])
        if on_bound.any() and (released := covariance_with(compiled.program.held)):
            uncertainty.released = uncertainty_of(released)
    fixed, tracks = fixed_marks(task, compiled.variables.fixed[reported]), _tracks(compiled, x, fitted, stderr)
    solution = Solution(
        task, parameters, tracks, outcome.cost, terms, outcome.reason, settings, fixed, on_bound, uncertainty
    )
    states = x[compiled.state_positions]
    if joins := [pair for pieces in frame.pieces_by_experiment for pair in pairwise(pieces)]:
        solution.details["jumps"] = [
            jump_record(task, b.number, b.times[0], states[a.points[-1]], states[b.first]) for a, b in joins
        ]
    return solution
