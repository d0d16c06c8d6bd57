"""From a method's solution to an Estimate: error bars, tables, and the warnings that every method shares."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from odeml.errors import listing
from odeml.formulation.task import Task
from odeml.methods.estimate import Estimate, FitWarning, Quantity, Track
from odeml.methods.noise import data_errors, noise_sizes
from odeml.vectorized import Array


@dataclass
class Uncertainty:
    """Over the unknowns, then each experiment's initial values; on a log scale for `log` parameters.

    `flat` holds undetermined directions as columns, and `undetermined` marks what they move. `leverage`
    is the number of degrees of freedom that the fit takes from each column.
    """

    covariance: Array
    flat: Array
    undetermined: Array
    freedom: float
    leverage: dict[str, float]


@dataclass
class Solution:
    """What a method found. `fixed` covers the unknowns, then each experiment's initial values."""

    task: Task
    parameters: Array
    tracks: list[Track]
    cost: float
    cost_terms: dict[str, float]
    reason: str | None
    settings: dict[str, Any]
    fixed: Array
    on_bound: Array
    uncertainty: Uncertainty | None
    warnings: list[FitWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def initial_names(task: Task) -> list[str]:
    names = task.model.state_names
    return names if len(task.experiments) == 1 else [f"{n}[{e.name}]" for e in task.experiments for n in names]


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


def _shared_warnings(solution: Solution) -> list[FitWarning]:
    task, found = solution.task, []
    if solution.reason:
        found.append(FitWarning("not_converged", f"the fit did not converge: {solution.reason}"))
    for unknown, value, on_bound in zip(task.unknowns, solution.parameters, solution.on_bound):
        if on_bound:
            message = f"{unknown.name} = {value:.6g} is on its bound, so it has no error bar; widen the bound if it is a guess"
            found.append(FitWarning("on_bound", message))
    if task.model.unused:
        found.append(FitWarning("unused", f"nothing in the model depends on {listing(task.model.unused)}"))
    if solution.uncertainty is None:
        if not solution.reason:
            message = "the data does not determine the states, so there are no error bars"
            found.append(FitWarning("unidentifiable", message))
    elif solution.uncertainty.undetermined.any():
        names = [unknown.name for unknown in task.unknowns] + [f"the initial {name}" for name in initial_names(task)]
        loose = [name for name, marked in zip(names, solution.uncertainty.undetermined) if marked]
        found.append(FitWarning("unidentifiable", f"the data does not determine {listing(loose)}"))
    return found


def summarise(solution: Solution, stages: list[dict[str, Any]]) -> Estimate:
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
        settings=solution.settings,
        stages=list(stages),
        warnings=_shared_warnings(solution) + solution.warnings,
        details=solution.details,
    )
