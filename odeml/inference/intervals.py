"""Standard errors, intervals and correlations of the parameters and the initial values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from odeml.problem.solution import Solution
from odeml.vectorized import Array


@dataclass
class Quantity:
    """A parameter or an initial value. NaN stands for what is not known; the interval is the 95% one."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    fixed: bool = False
    on_bound: bool = False


def quantities_of(solution: Solution) -> tuple[list[Quantity], Array]:
    task, uncertainty = solution.task, solution.uncertainty
    n, n_states = len(task.unknowns), len(task.model.states)
    values = np.concatenate([solution.parameters, *(track.states[0, :n_states] for track in solution.tracks)])
    is_log, on_bound = np.zeros((2, len(values)), bool)
    is_log[:n], on_bound[:n] = [u.parameter.log for u in task.unknowns], solution.on_bound
    sizes, correlations = np.full(len(values), np.nan), np.full((len(values),) * 2, np.nan)
    quantile: Any = 1.96
    with np.errstate(all="ignore"):
        if uncertainty is not None:
            sizes = np.sqrt(uncertainty.covariance.diagonal().clip(0))
            sizes[uncertainty.undetermined | on_bound] = np.nan
            correlations = (uncertainty.covariance / np.outer(sizes, sizes)).clip(-1, 1)
            correlations[(sizes == 0)[:, None] | (sizes == 0)] = np.nan
            quantile = stdtrit(np.maximum(uncertainty.freedom, 1), 0.975)
        sizes[solution.fixed] = 0.0
        sizes[:n][[u.parameter.name in task.model.unused and not u.fixed for u in task.unknowns]] = np.nan
        low, high = (np.where(is_log, values * np.exp(q * sizes), values + q * sizes) for q in (-quantile, quantile))
    columns = values, np.where(is_log, values * sizes, sizes), low, high, solution.fixed, on_bound
    return [Quantity(*row) for row in zip(*(column.tolist() for column in columns))], correlations


def details_of(solution: Solution) -> dict[str, Any]:
    if (uncertainty := solution.uncertainty) is None:
        return solution.details
    curvature = {
        "hessian": (uncertainty.released or uncertainty).hessian.tolist(),
        "unit_cost": uncertainty.variance,
        "freedom": float(np.min(uncertainty.freedom)),
        "leverage": sum(uncertainty.leverage.values()),
    }
    if uncertainty.unit_costs is not None:
        n = len(solution.parameters)
        curvature |= {"unit_costs": uncertainty.unit_costs[:n].tolist(), "freedoms": uncertainty.freedom[:n].tolist()}
    return solution.details | {"curvature": curvature}
