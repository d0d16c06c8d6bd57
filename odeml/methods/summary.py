"""From a method's solution to an Estimate: error bars, tables, and the warnings that every method shares."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from odeml.errors import listing
from odeml.methods.estimate import Estimate, FitWarning, Quantity
from odeml.methods.identifiability import identifiability_warnings
from odeml.methods.noise import data_errors, noise_sizes
from odeml.methods.run import Run
from odeml.methods.solution import Solution, initial_names
from odeml.methods.verdict import verdict_on
from odeml.vectorized import Array

# The gravest first.
CODES = ("not_converged", "poor_fit", "overfit", "grid_too_coarse", "unidentifiable", "on_bound", "unused")


def _quantities(solution: Solution, errors: dict[str, Array]) -> tuple[list[Quantity], Array]:
    task, uncertainty = solution.task, solution.uncertainty
    n, n_states = len(task.unknowns), len(task.model.states)
    values = np.concatenate([solution.parameters, *(track.states[0, :n_states] for track in solution.tracks)])
    is_log, on_bound = np.zeros((2, len(values)), bool)
    is_log[:n], on_bound[:n] = [u.parameter.log for u in task.unknowns], solution.on_bound
    sizes, correlations = np.full(len(values), np.nan), np.full((len(values),) * 2, np.nan)
    quantile = 1.96
    with np.errstate(all="ignore"):
        if uncertainty is not None:
            sizes = np.sqrt(uncertainty.covariance.diagonal().clip(0))
            sizes[uncertainty.undetermined | on_bound] = np.nan
            correlations = (uncertainty.covariance / np.outer(sizes, sizes)).clip(-1, 1)
            correlations[(sizes == 0)[:, None] | (sizes == 0)] = np.nan
            quantile = stdtrit(max(uncertainty.freedom, 1), 0.975)
            freedom = noise_sizes(task, solution.parameters, errors, uncertainty.leverage)[1]
            for k in np.flatnonzero(task.is_noise & ~solution.fixed[:n] & ~solution.on_bound):
                sizes[k], is_log[k] = 1 / np.sqrt(2 * freedom[k]), True
        sizes[solution.fixed] = 0.0
        sizes[:n][[u.parameter.name in task.model.unused and not u.fixed for u in task.unknowns]] = np.nan
        low, high = (np.where(is_log, values * np.exp(q * sizes), values + q * sizes) for q in (-quantile, quantile))
    columns = values, np.where(is_log, values * sizes, sizes), low, high, solution.fixed, on_bound
    return [Quantity(*row) for row in zip(*(column.tolist() for column in columns))], correlations


def _states_on_bounds(solution: Solution) -> list[FitWarning]:
    """Zero is left out: amounts do run out. So is a state's first value if the model gives it."""
    found = []
    for k, state in enumerate(solution.task.model.states):
        for bound in (b for b in (state.lower, state.upper) if np.isfinite(b) and b and not state.known):
            for track in solution.tracks:
                beyond = (track.states[:, k] - bound) * (1 if bound == state.upper else -1) > -1e-9 * abs(bound)
                if beyond.any():
                    found.append(f"{state.name} reaches its bound {bound:g} at t = {track.times[beyond.argmax()]:.6g}")
                    break
    return [FitWarning("on_bound", f"{listing(found, 4)}; widen a bound that is a guess")] if found else []


def _shared_warnings(solution: Solution) -> list[FitWarning]:
    task, found = solution.task, []
    if solution.reason:
        found.append(FitWarning("not_converged", f"the fit did not converge: {solution.reason}"))
    for unknown, value, on_bound in zip(task.unknowns, solution.parameters, solution.on_bound):
        if on_bound:
            message = (
                f"{unknown.name} = {value:.6g} has reached its bound, so it has no error bar; "
                "widen a bound that is a guess"
            )
            found.append(FitWarning("on_bound", message))
    found += _states_on_bounds(solution)
    if task.model.unused:
        found.append(FitWarning("unused", f"nothing in the model depends on {listing(task.model.unused)}"))
    given = {warning.code for warning in solution.warnings}
    checks = verdict_on(solution).warnings + identifiability_warnings(solution)
    return found + [
        warning
        for warning in checks
        if warning.code not in given and (warning.code, "poor_fit" in given) != ("overfit", True)
    ]


def _details(solution: Solution) -> dict[str, Any]:
    if (uncertainty := solution.uncertainty) is None:
        return solution.details
    hessian = (uncertainty.released or uncertainty).hessian
    curvature = {"hessian": hessian.tolist(), "unit_cost": uncertainty.variance, "freedom": uncertainty.freedom}
    return solution.details | {"curvature": curvature}


def summarise(solution: Solution, run: Run) -> Estimate:
    task = solution.task
    errors = data_errors(task, np.concatenate([track.fitted for track in solution.tracks]))
    quantities, correlations = _quantities(solution, errors)
    return Estimate(
        model=task.model,
        dataset=task.dataset,
        method=task.options.method,
        converged=solution.reason is None,
        cost=solution.cost,
        cost_terms=solution.cost_terms,
        rss=float(sum(np.nansum(column**2) for column in errors.values())),
        parameter_values=dict(zip((unknown.name for unknown in task.unknowns), quantities)),
        initial_values=dict(zip(initial_names(task), quantities[len(task.unknowns) :])),
        correlations=correlations,
        tracks=solution.tracks,
        settings=solution.settings | {"seed": task.options.seed},
        stages=list(run.stages),
        warnings=sorted(_shared_warnings(solution) + solution.warnings, key=lambda warning: CODES.index(warning.code)),
        details=run.details | _details(solution),
    )
