"""Standard errors, intervals and correlations of the parameters and the initial values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, stdtrit

from odeml.basics.blocked import Blocked, Matrix, whole
from odeml.basics.vectorized import Array
from odeml.inference.correlations import correlations_of, unknown_correlations
from odeml.inference.noise_fit import MOST_TAKEN
from odeml.language.expressions import Symbol
from odeml.problem.solution import Solution

# A noise's size that is known to fewer degrees of freedom than this may as well be zero.
LEAST_NOISE_FREEDOM = 1.0


@dataclass
class Quantity:
    """A parameter or an initial value. NaN stands for what is not known; the interval is the 95% one."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    fixed: bool = False
    on_bound: bool = False


def _noise_sizes(solution: Solution) -> dict[int, float]:
    """Give the free unknowns in the size of a noise, each with the factor that its likeliest value is too small by."""
    task, found, uncertainty = solution.task, {}, solution.uncertainty
    assert uncertainty
    for observable in (o for o in task.model.observables if o.arguments and not o.noise.is_count):
        n = (~np.isnan(task.dataset.column(observable.column))).sum()
        taken = np.clip(
            (uncertainty.leverage[observable.column] / n, uncertainty.taken.get(observable.column, 0.0)), 0, MOST_TAKEN
        )
        for k in np.unique(task.row_unknowns(*observable.size_parameters)).tolist():
            if task.is_free_noise[k] and solution.parameters[k] > 0:
                is_size = isinstance(observable.arguments[0], Symbol) and k not in task.priors
                found[k] = float(np.sqrt((1 - taken[1]) / (1 - taken[0]))) if is_size else 1.0
    return found


def _size_interval(size: float, relative_error: float) -> tuple[float, float]:
    """Give the chi-squared interval of a standard deviation that is known this well.

    It reaches further up than down.
    """
    if not (freedom := 1 / (2 * relative_error**2)) > LEAST_NOISE_FREEDOM:
        return 0.0 if relative_error > 0 else np.nan, size * (1 + 1.96 * relative_error)
    return size * np.sqrt(freedom / chdtri(freedom, 0.025)), size * np.sqrt(freedom / chdtri(freedom, 0.975))


def quantities_of(solution: Solution) -> tuple[list[Quantity], Matrix]:
    task, uncertainty = solution.task, solution.uncertainty
    n, n_states = len(task.unknowns), len(task.model.states)
    values = np.concatenate([solution.parameters, *(track.states[0, :n_states] for track in solution.tracks)])
    is_log, on_bound = np.zeros((2, len(values)), bool)
    is_log[:n], on_bound[:n] = [u.parameter.log for u in task.unknowns], solution.on_bound
    sizes = np.full(len(values), np.nan)
    quantile: Any = 1.96
    with np.errstate(all="ignore"):
        if uncertainty is not None:
            sizes = np.sqrt(uncertainty.covariance.diagonal().clip(0))
            sizes[uncertainty.undetermined | on_bound] = np.nan
            quantile = stdtrit(np.maximum(uncertainty.freedom, 1), 0.975)
        correlations = (
            correlations_of(uncertainty.covariance, sizes) if uncertainty else unknown_correlations(len(sizes))
        )
        sizes[solution.fixed] = 0.0
        sizes[:n][[u.parameter.name in task.model.unused and not u.fixed for u in task.unknowns]] = np.nan
        low, high = (np.where(is_log, values * np.exp(q * sizes), values + q * sizes) for q in (-quantile, quantile))
        for k, widening in _noise_sizes(solution).items() if uncertainty else ():
            low[k], high[k] = _size_interval(values[k] * widening, sizes[k] / (1.0 if is_log[k] else values[k]))
    columns = values, np.where(is_log, values * sizes, sizes), low, high, solution.fixed, on_bound
    return [Quantity(*row) for row in zip(*(column.tolist() for column in columns))], correlations


def _as_lists(matrix: Matrix) -> Any:
    if isinstance(matrix, Blocked):
        return {name: part.tolist() for name, part in matrix.parts().items()}
    return matrix.tolist()


def saved_hessian(details: dict[str, Any], n: int) -> Array:
    """Give the whole Hessian over the `n` unknowns, from what `details_of` made of it."""
    saved = details["curvature"]["hessian"]
    return Blocked.from_parts(saved).toarray() if isinstance(saved, dict) else np.array(saved, float).reshape(n, n)


def details_of(solution: Solution) -> dict[str, Any]:
    details = solution.details | {"error_bars": "plain"}
    uncertainty = solution.uncertainty
    if uncertainty is None:
        return details
    hessian = (uncertainty.released or uncertainty).hessian
    curvature = {
        "hessian": _as_lists(hessian if isinstance(uncertainty.covariance, Blocked) else whole(hessian)),
        "unit_cost": uncertainty.variance,
        "freedom": float(np.min(uncertainty.freedom)),
        "leverage": sum(uncertainty.leverage.values()),
    }
    if uncertainty.unit_costs is not None:
        n = len(solution.parameters)
        curvature |= {"unit_costs": uncertainty.unit_costs[:n].tolist(), "freedoms": uncertainty.freedom[:n].tolist()}
    return details | {"curvature": curvature}
