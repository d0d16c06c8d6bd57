"""The quantities that `derive` names, with errors from their slopes."""

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.special import stdtrit

from odeml.basics.blocked import among, whole
from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.inference.intervals import Quantity
from odeml.language.expressions import Apply, Expression, Number, Symbol
from odeml.problem.solution import Solution
from odeml.problem.task import Task

# A quantity that changes by less than this share of its parts along a flat direction is determined all the same.
UNMOVED = 1e-3


def _must_be_positive(node: Expression, positive: set[str]) -> bool:
    if not isinstance(node, Apply):
        return node.value > 0 if isinstance(node, Number) else isinstance(node, Symbol) and node.name in positive
    parts = [_must_be_positive(argument, positive) for argument in node.arguments]
    return parts[0] if node.operation == "^" else node.operation in ("*", "/", "+", "sqrt") and all(parts)


def _quantity(solution: Solution, value: float, slopes: Array, parts: Array, is_log: bool) -> Quantity:
    """Give a value its error. `slopes` are by the unknowns, on their own scales, and it is made of the `parts`."""
    task, n, uncertainty = solution.task, len(slopes), solution.uncertainty
    used = (slopes != 0) & ~solution.fixed[:n]
    if solution.fixed[parts].all():
        return Quantity(value, 0.0, value, value, fixed=True)
    if uncertainty is None or not used.any() or (used & (solution.on_bound | ~task.is_free)).any():
        return Quantity(value, np.nan, np.nan, np.nan, on_bound=bool((used & solution.on_bound).any()))
    flat = uncertainty.flat[:n] * uncertainty.undetermined[:n, None]
    if (np.abs(slopes @ flat) > UNMOVED * (np.abs(slopes) @ np.abs(flat))).any():
        return Quantity(value, np.nan, np.nan, np.nan)
    places = np.flatnonzero(slopes)
    variance = slopes[places] @ whole(among(uncertainty.covariance, places)) @ slopes[places]
    error = float(np.sqrt(np.maximum(variance, 0.0)))
    freedom = np.broadcast_to(uncertainty.freedom, len(solution.fixed))[:n][used].min()
    reach = stdtrit(max(freedom, 1), 0.975) * error * np.array([-1, 1])
    low, high = value * np.exp(reach / value) if is_log else value + reach
    return Quantity(value, error, float(low), float(high))


def _instances(task: Task) -> Iterator[tuple[str, Expression, Array, Array]]:
    """Yield each once for every combination of unknowns that the data has, named as in `half_life[a]`.

    With its name and expression come the unknowns that stand for all parameters, and for those that it holds.
    """
    for name, expression in task.model.derived.items():
        used = task.row_unknowns(expression)
        for row in np.sort(np.unique(used, axis=0, return_index=True)[1]) if used.size else [0]:
            labels = (task.unknowns[k].name.removeprefix(task.unknowns[k].parameter.name) for k in used[row])
            yield name + "".join(dict.fromkeys(labels)), expression, task.row_slots[row], used[row]


@np.errstate(all="ignore")
def derived_quantities(solution: Solution) -> dict[str, Quantity]:
    task, found = solution.task, {}
    units = np.where([unknown.parameter.log for unknown in task.unknowns], solution.parameters, 1.0)
    for name, expression, slots, parts in _instances(task):
        value = (system := system_of(task.model)).symbolic([expression])
        function = ca.Function("derived", [system.p], [value, ca.densify(ca.gradient(value, system.p))])
        (number, gradient), slopes = function(solution.parameters[slots]), np.zeros(len(units))
        slopes[slots] = gradient.full().ravel()
        is_log = _must_be_positive(expression, {p.name for p in task.model.parameters if p.log})
        found[name] = _quantity(solution, float(number), slopes * units, parts, is_log)
    return found


def derived_in_draws(task: Task, unknowns: Array) -> dict[str, Array]:
    """Evaluate each for every row of unknowns."""
    system, rows = system_of(task.model), np.zeros(len(unknowns))
    return {name: system.value(e, unknowns[:, slots].T, {}, rows) for name, e, slots, _ in _instances(task)}
