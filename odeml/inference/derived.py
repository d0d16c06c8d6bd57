"""The quantities that `derive` names, with errors from their slopes."""

import casadi as ca
import numpy as np
from scipy.special import stdtrit

from odeml.dynamics.system import system_of
from odeml.inference.intervals import Quantity
from odeml.problem.solution import Solution
from odeml.vectorized import Array

# A quantity that changes by less than this share of its parts along a flat direction is determined all the same.
UNMOVED = 1e-3


def _quantity(solution: Solution, value: float, slopes: Array) -> Quantity:
    """Give a value its error. `slopes` are by the unknowns, on their own scales."""
    task, n, uncertainty = solution.task, len(slopes), solution.uncertainty
    used = (slopes != 0) & ~solution.fixed[:n]
    if not used.any():
        return Quantity(value, 0.0, value, value, fixed=True)
    if uncertainty is None or (used & (solution.on_bound | ~task.is_free)).any():
        return Quantity(value, np.nan, np.nan, np.nan, on_bound=bool((used & solution.on_bound).any()))
    flat = uncertainty.flat[:n] * uncertainty.undetermined[:n, None]
    if (np.abs(slopes @ flat) > UNMOVED * (np.abs(slopes) @ np.abs(flat))).any():
        return Quantity(value, np.nan, np.nan, np.nan)
    error = float(np.sqrt(np.maximum(slopes @ uncertainty.covariance[:n, :n] @ slopes, 0.0)))
    freedom = np.broadcast_to(uncertainty.freedom, len(solution.fixed))[:n][used].min()
    reach = stdtrit(max(freedom, 1), 0.975) * error * np.array([-1, 1])
    is_log = value > 0 and all(task.unknowns[k].parameter.log for k in np.flatnonzero(used))
    low, high = value * np.exp(reach / value) if is_log else value + reach
    return Quantity(value, error, float(low), float(high))


@np.errstate(all="ignore")
def derived_quantities(solution: Solution) -> dict[str, Quantity]:
    """Evaluate each, once for every combination of unknowns that the data has, named as in `half_life[a]`."""
    task, found = solution.task, {}
    units = np.where([unknown.parameter.log for unknown in task.unknowns], solution.parameters, 1.0)
    for name, expression in task.model.derived.items():
        system = system_of(task.model)
        value = system.symbolic([expression])
        function = ca.Function("derived", [system.p], [value, ca.densify(ca.gradient(value, system.p))])
        used = task.row_unknowns(expression)
        for row in np.sort(np.unique(used, axis=0, return_index=True)[1]) if used.size else [0]:
            number, gradient = function(solution.parameters[slots := task.row_slots[row]])
            slopes = np.zeros(len(units))
            slopes[slots] = gradient.full().ravel()
            labels = (task.unknowns[k].name.removeprefix(task.unknowns[k].parameter.name) for k in used[row])
            found[name + "".join(dict.fromkeys(labels))] = _quantity(solution, float(number), slopes * units)
    return found
