"""The IPOPT inside CasADi, for where cyipopt has no wheel. CasADi only passes the compiled derivatives on."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.solvers.ipopt.scaled import ScaledProblem, Stop

# CasADi gives IPOPT's return codes by name.
_STATUSES = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Search_Direction_Becomes_Too_Small": 3,
    "Diverging_Iterates": 4,
    "User_Requested_Stop": 5,
    "Maximum_Iterations_Exceeded": -1,
    "Restoration_Failed": -2,
    "Error_In_Step_Computation": -3,
    "Not_Enough_Degrees_Of_Freedom": -10,
    "Invalid_Number_Detected": -13,
    "Insufficient_Memory": -102,
}
_INTERNAL_ERROR = -199


class _Function(ca.Callback):
    """A CasADi function whose outputs are each computed in Python, and only if they are asked for."""

    def __init__(self, name: str, sizes: Sequence[int], outputs: Sequence[tuple[Any, Callable[..., Any]]]) -> None:
        ca.Callback.__init__(self)
        self._sizes, self._outputs = sizes, outputs
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return ca.Sparsity.dense(self._sizes[k], 1)

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        inputs = [np.zeros(n) if not n or a is None else np.frombuffer(a) for a, n in zip(arguments, self._sizes)]
        for result, (sparsity, compute) in zip(results, self._outputs):
            if result is not None and sparsity.nnz():
                np.frombuffer(result)[:] = compute(*inputs)
        return 0


def _compressed(shape: tuple[int, int], rows: Array, columns: Array) -> tuple[Any, Callable[[Array], Array]]:
    """Give the pattern by columns, and a function that adds entries up in its order."""
    places, which = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places, np.arange(shape[1] + 1) * shape[0])
    sparsity = ca.Sparsity(*shape, starts.tolist(), (places % max(shape[0], 1)).tolist())
    return sparsity, lambda entries: np.bincount(which, entries, len(places))


def run(problem: ScaledProblem, options: dict[str, Any]) -> Stop:
    n, m, dense, iterations = len(problem.start), len(problem.constraint_lower), ca.Sparsity.dense, count()
    jacobian_pattern, as_jacobian = _compressed((m, n), *problem.jacobian_pattern)
    hessian_pattern, as_hessian = _compressed((n, n), *problem.hessian_pattern[::-1])

    def should_stop(z: Array, cost: Array, values: Array, bound_multipliers: Array, *_: Array) -> bool:
        violation = np.maximum(problem.constraint_lower - values, values - problem.constraint_upper).max(initial=0)
        # CasADi does not pass the barrier parameter on, but each bound's multiplier times its distance tends to it.
        gaps = np.where(bound_multipliers > 0, problem.upper - z, z - problem.lower)
        barrier = np.abs(bound_multipliers * np.where(np.isfinite(gaps), gaps, 0.0)).max()
        return not problem.goes_on(next(iterations), float(cost[0]), violation, barrier)

    def hessian(z: Array, _: Array, cost_factor: Array, multipliers: Array) -> Array:
        return as_hessian(problem.hessian(z, multipliers, float(cost_factor[0])))

    objective = dense(1, 1), lambda z, _: problem.objective(z)
    constraints = dense(m, 1), lambda z, _: problem.constraints(z)
    jacobian = jacobian_pattern, lambda z, _: as_jacobian(problem.jacobian(z))
    # CasADi holds no reference to a Python callback, so these must outlive the solve.
    values = [_Function(name, (n, 0), [output]) for name, output in (("f", objective), ("g", constraints))]
    callbacks = {
        "grad_f": _Function("grad_f", (n, 0), [objective, (dense(n, 1), lambda z, _: problem.gradient(z))]),
        "jac_g": _Function("jac_g", (n, 0), [constraints, jacobian]),
        "hess_lag": _Function("hess_lag", (n, 0, 1, m), [(hessian_pattern, hessian)]),
        "iteration_callback": _Function("iteration", (n, 1, m, n, m, 0), [(dense(1, 1), should_stop)]),
    }
    z = ca.MX.sym("z", n)
    quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "inputs_check": False}
    solver = ca.nlpsol(
        "solver",
        "ipopt",
        {"x": z, "f": values[0](z, []), "g": values[1](z, [])},
        {"ipopt": options, "calc_lam_p": False, "no_nlp_grad": True, **callbacks, **quiet},
    )
    found = solver(
        x0=problem.start,
        lbx=problem.lower,
        ubx=problem.upper,
        lbg=problem.constraint_lower,
        ubg=problem.constraint_upper,
    )
    z, multipliers, bound_multipliers = (found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
    return Stop(z, _STATUSES.get(solver.stats()["return_status"], _INTERNAL_ERROR), multipliers, bound_multipliers)
