"""IPOPT, called through cyipopt with the compiler's exact derivatives.

Pyomo's own route to IPOPT needs a compiled library that pip does not install.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np

from odeml.compiler.program import Program
from odeml.errors import OptionError
from odeml.solvers.monitor import Monitor, Outcome
from odeml.vectorized import Array

HOW_TO_INSTALL = (
    "IPOPT is not installed: run `pip install 'cyipopt-wheels>=1.7.0.dev0'`, "
    "or `conda install -c conda-forge cyipopt` where that has no wheel"
)

_SOLVED, _ACCEPTABLE, _TINY_STEP = 0, 1, 3
STILL_ITERATIONS, MOST_GAUSS_NEWTON_ITERATIONS = 2, 50
_REASONS = {
    2: "IPOPT found no point that meets the constraints",
    4: "IPOPT's iterates grow without bound",
    -1: "IPOPT reached its limit of iterations",
    -2: "IPOPT could not get back to a point that meets the constraints",
    -10: "there are more equality constraints than unknowns",
    -13: "the equations gave NaN or overflowed",
}


def is_installed() -> bool:
    return find_spec("cyipopt") is not None


class _Callbacks:
    """The problem in units of `scale`, with the cost times `cost_factor`.

    IPOPT's own scaling options leave its tolerances and its distance from the bounds in the user's units.
    """

    def __init__(self, program: Program, monitor: Monitor, start: Array, scale: Array, cost_factor: float) -> None:
        self.program, self.monitor, self.scale, self.cost_factor = program, monitor, scale, cost_factor
        self.iterations = self.n_still = 0
        self._cost = np.inf
        # Far from the optimum of a sum of squares, the exact Hessian is indefinite and J'J leads there much sooner.
        self.exact = bool(program.others.n_rows or program.constraints.n_rows)
        self.stopped: str | None = None
        self._jacobian_pattern = rows, columns = program.constraints.pattern()
        self._hessian_pattern = high, low = program.hessian_pattern()
        self._hessian_scale = scale[high] * scale[low]
        sizes = np.zeros(program.constraints.n_rows)
        slopes = program.constraints.entries(program.constraints.gradients(start))
        np.maximum.at(sizes, rows, np.abs(slopes) * scale[columns])
        self.row_scale = 1 / np.where(sizes > 0, sizes, 1)
        self._jacobian_scale = self.row_scale[rows] * scale[columns]

    def objective(self, z: Array) -> float:
        return self.cost_factor * self.program.cost(z * self.scale)

    def gradient(self, z: Array) -> Array:
        return self.cost_factor * self.scale * self.program.cost_gradient(z * self.scale)

    def constraints(self, z: Array) -> Array:
        return self.row_scale * self.program.constraints.values(z * self.scale)

    def jacobian(self, z: Array) -> Array:
        stack = self.program.constraints
        return self._jacobian_scale * stack.entries(stack.gradients(z * self.scale))

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian_pattern

    def hessian(self, z: Array, multipliers: Array, cost_factor: float) -> Array:
        entries = self.program.hessian(
            z * self.scale, cost_factor * self.cost_factor, multipliers * self.row_scale, self.exact
        )
        return self._hessian_scale * entries

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_pattern

    def intermediate(
        self, mode: int, iteration: int, cost: float, violation: float, _: float, barrier: float, *rest: Any
    ) -> bool:
        # With stiff weights, rounding keeps the gradient above any tolerance long after the cost has stopped changing.
        self.exact |= abs(cost - self._cost) <= 1e-7 * abs(cost) or iteration >= MOST_GAUSS_NEWTON_ITERATIONS
        still = mode == 0 and abs(cost - self._cost) <= 1e-11 * abs(cost) and violation < 1e-9 and barrier < 1e-6
        self.n_still, self._cost, self.iterations = self.n_still + 1 if still else 0, cost, iteration
        self.stopped = self.monitor.report(iteration, cost / self.cost_factor)
        return self.stopped is None and self.n_still < STILL_ITERATIONS


def solve_with_ipopt(
    program: Program,
    monitor: Monitor,
    x: Array,
    *,
    scale: Array,
    typical_cost: float,
    tolerance: float,
    max_iterations: int,
    warm: bool,
    exact: bool = False,
) -> Outcome:
    """An interior-point method with exact Hessians; the solver for problems with constraints.

    `scale` is the typical size of each unknown. A `warm` start is near the optimum, and is not pushed
    away from its bounds. `exact` asks for the exact Hessian from the first iteration.
    """
    if not is_installed():
        raise OptionError(HOW_TO_INSTALL)
    import cyipopt

    x = program.complete(x)
    scale = 2.0 ** np.round(np.log2(scale))  # so that scaling loses no digit
    # The barrier adds a term for each unknown, so the cost is scaled to about one for each, too.
    callbacks = _Callbacks(program, monitor, x, scale, program.n / typical_cost)
    callbacks.exact |= exact
    problem = cyipopt.Problem(
        n=program.n,
        m=program.constraints.n_rows,
        problem_obj=callbacks,
        lb=np.where(program.held, x, program.lower) / scale,
        ub=np.where(program.held, x, program.upper) / scale,
        cl=program.constraint_lower * callbacks.row_scale,
        cu=program.constraint_upper * callbacks.row_scale,
    )
    options = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "tol": tolerance,
        "max_iter": max_iterations,
        "nlp_scaling_method": "none",
        "bound_relax_factor": 0.0,
        "acceptable_tol": 1e4 * tolerance,
        "acceptable_iter": 4,
        "acceptable_constr_viol_tol": 1e-9,
        "acceptable_obj_change_tol": 1e-11,
        "mumps_pivot_order": 6,
        "mu_init": 1e-7 if warm else 1e-2,
        "bound_push": 1e-8 if warm else 1e-3,
        "bound_frac": 1e-8 if warm else 1e-3,
        # Along a nearly flat direction IPOPT would trade a tiny gain for a violation that it never recovers from.
        "theta_max_fact": 1.0 if warm else 10.0,
        "bound_mult_init_method": "mu-based",
    }
    for name, value in options.items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        z, info = problem.solve(x / scale)
    found, status = z * scale, info["status"]
    reason = None
    if status not in (_SOLVED, _ACCEPTABLE, _TINY_STEP) and callbacks.n_still < STILL_ITERATIONS:
        reason = callbacks.stopped or _REASONS.get(status, f"IPOPT stopped with status {status}")
        if not np.isfinite(program.cost(found)) or (program.is_least_squares and program.cost(found) > program.cost(x)):
            found = x
    return Outcome(found, program.cost(found), callbacks.iterations, reason)
