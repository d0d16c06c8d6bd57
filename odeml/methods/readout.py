"""Reading a Solution, with its uncertainty, off a solved Pyomo formulation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from odeml.formulation.task import Task
from odeml.methods.compiled import Compiled
from odeml.methods.estimate import Track
from odeml.methods.noise import data_errors, estimates_noise, noise_sizes, stated_noise
from odeml.methods.summary import Solution, Uncertainty
from odeml.solvers.covariance import Spread
from odeml.solvers.monitor import Outcome
from odeml.vectorized import Array

MOST_NOISE_ROUNDS = 40


def on_bounds(task: Task, parameters: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """Which parameters sit on a bound: the model's own, or `lower` and `upper`."""
    lower = np.maximum(lower, [unknown.parameter.lower for unknown in task.unknowns])
    upper = np.minimum(upper, [unknown.parameter.upper for unknown in task.unknowns])
    slack = 1e-7 * np.where([unknown.parameter.log for unknown in task.unknowns], parameters, scale)
    free = task.is_searched | (task.is_noise & ~np.array([unknown.fixed for unknown in task.unknowns], bool))
    return free & ((parameters <= lower + slack) | (parameters >= upper - slack))


def parameters_on_bounds(compiled: Compiled, x: Array) -> Array:
    variables, positions = compiled.variables, compiled.parameter_positions
    lower, upper = (variables.to_natural(limit)[positions] for limit in (variables.lower, variables.upper))
    found = on_bounds(compiled.task, compiled.parameters(x), compiled.scale(x)[positions], lower, upper)
    return found & (compiled.task.is_noise | ~variables.fixed[positions])


def held_for_errors(compiled: Compiled, x: Array) -> Array:
    held = compiled.program.held.copy()
    held[compiled.parameter_positions] |= parameters_on_bounds(compiled, x)
    return held


def reported_positions(compiled: Compiled) -> Array:
    """The unknowns, then each experiment's initial values."""
    initial = [compiled.state_positions[points.start] for points in compiled.points_by_experiment]
    return np.concatenate([compiled.parameter_positions, *initial])


def by_column(values: Array, data_rows: Mapping[str, Array]) -> dict[str, float]:
    """Sums of values that follow the data rows, column after column."""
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
    task: Task, spread: Spread, parameters: Array, fitted: Array, data_cost: float, leverage: dict[str, float]
) -> tuple[Uncertainty, float]:
    """The uncertainty, and the variance of a weighted residual by which `spread` was multiplied for it.

    That variance comes from the residuals, RSS / (n - p), unless the model states all the noise.
    """
    freedom = task.dataset.n_values - sum(leverage.values())
    variance = data_cost / freedom if freedom > 0.01 else np.nan
    if all(observable.sd is not None for observable in task.model.observables):
        errors = data_errors(task, fitted)
        misfit = sum(
            np.nansum((errors[o.column] / stated_noise(task, o, parameters)) ** 2) for o in task.model.observables
        )
        variance = data_cost / misfit if misfit > 0 else variance
        freedom = freedom if estimates_noise(task) else np.inf
    return Uncertainty(variance * spread.joint, spread.flat, spread.undetermined, freedom, leverage), variance


def read_solution(compiled: Compiled, outcome: Outcome, spread: Spread | None, settings: dict[str, Any]) -> Solution:
    task, frame, x = compiled.task, compiled.frame, outcome.x
    parameters, fitted, terms = compiled.parameters(x), compiled.fitted(x), compiled.cost_terms(x)
    reported = reported_positions(compiled)
    uncertainty = stderr = None
    if spread is not None:
        leverage = by_column(spread.leverage, compiled.data_rows)
        uncertainty, variance = scaled_uncertainty(task, spread, parameters, fitted, terms["data"], leverage)
        uncertainty.undetermined = spread.undetermined[reported]
        stderr = np.where(spread.undetermined, np.nan, np.sqrt(variance * spread.variances))[compiled.state_positions]
    states = x[compiled.state_positions]
    signals = compiled.on_grid(x, (frame.on_grid(observable.expression) for observable in task.model.observables))
    errors = compiled.on_grid(x, frame.model_errors.values()) if any(frame.model_errors.values()) else None
    samples = np.split(fitted, np.cumsum([len(experiment.times) for experiment in task.experiments])[:-1])
    tracks = [
        Track(
            frame.times[points],
            states[points],
            signals[points],
            part,
            None if stderr is None else stderr[points],
            None if errors is None else errors[points],
        )
        for points, part in zip(compiled.points_by_experiment, samples)
    ]
    fixed = compiled.variables.fixed[reported]
    idle = ~task.is_searched
    fixed[: len(idle)][idle] = [unknown.fixed for unknown, is_idle in zip(task.unknowns, idle) if is_idle]
    on_bound = parameters_on_bounds(compiled, x)
    return Solution(
        task, parameters, tracks, outcome.cost, terms, outcome.reason, settings, fixed, on_bound, uncertainty
    )
