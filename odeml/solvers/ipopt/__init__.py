"""IPOPT, an interior-point method with exact Hessians: the solver for problems with constraints.

It is called with the compiler's derivatives, since Pyomo's own route needs a library that pip does not install.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.program import Program
from odeml.runtime.interrupts import errors_of_signals_kept
from odeml.solvers.ipopt.scaled import STILL_CHANGE, STILL_VIOLATION, ScaledProblem, Stop
from odeml.solvers.monitor import Monitor, Outcome

_SOLVED, _ACCEPTABLE, _TINY_STEP, _OUT_OF_MEMORY = 0, 1, 3, -102
_LARGEST_COUNT = 2**31 - 1
_REASONS = {
    2: "IPOPT found no point that meets the constraints",
    4: "IPOPT's iterates grow without bound",
    -1: "IPOPT reached its limit of iterations",
    -2: "IPOPT could not get back to a point that meets the constraints",
    -10: "there are more equality constraints than unknowns",
    -13: "the equations gave NaN or overflowed",
}
_STALLED = "IPOPT stalled where the cost still has a slope; the equations may not be smooth"
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "acceptable_iter": 4,
    "acceptable_constr_viol_tol": STILL_VIOLATION,
    "acceptable_obj_change_tol": STILL_CHANGE,
    "min_refinement_steps": 0,  # a step is still refined if its residual is too large
    "mumps_pivot_order": 6,  # QAMD, which sets the parameters' dense rows aside
    "mumps_scaling": 7,  # anew for each matrix; with the first one's scaling, a long series delays millions of pivots
}
# A warm start is not pushed away from its bounds. Nor may it stray far from the constraints: along a nearly flat
# direction IPOPT would trade a tiny gain for a violation that it never recovers from.
_WARM = {"mu_init": 1e-7, "bound_push": 1e-8, "bound_frac": 1e-8, "theta_max_fact": 1.0}
_COLD = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "theta_max_fact": 10.0}
# Where the equations are constraints, the first barrier problem settles which optimum is reached. From there the
# barrier can go in one step, which saves a factorisation for each of the usual steps.
_BARRIER_AT_ONCE = {"mu_linear_decrease_factor": 1e-6}
# Once the cost has stopped changing, this many times the tolerance will do.
ACCEPTABLE = 1e4


@cache
def _library() -> Callable[[ScaledProblem, dict[str, Any]], Stop]:
    try:
        from odeml.solvers.ipopt.via_cyipopt import run
    except ImportError:
        from odeml.solvers.ipopt.via_casadi import run
    return run


def _reason(problem: ScaledProblem, stop: Stop) -> str | None:
    """Say why the stop is no optimum. Only IPOPT's full success vouches for dual feasibility."""
    if stop.status == _SOLVED:
        return None
    if stop.status in (_ACCEPTABLE, _TINY_STEP) or problem.is_still:
        return None if problem.is_stationary(stop) else _STALLED
    return problem.stop_reason or _REASONS.get(stop.status, f"IPOPT stopped with status {stop.status}")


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
    """Minimise the program's cost from x.

    `scale` is the typical size of each unknown. A `warm` start is near the optimum. `exact` asks for the exact Hessian
    from the first iteration.
    """
    x = program.complete(x)
    scale = 2.0 ** np.round(np.log2(scale))  # so that scaling loses no digit
    # The barrier adds a term for each unknown, so the cost is scaled to about one for each, too.
    problem = ScaledProblem(program, monitor, x, scale, program.n / typical_cost)
    problem.exact |= exact
    max_iterations = min(max_iterations, _LARGEST_COUNT)
    limits = {"tol": tolerance, "acceptable_tol": ACCEPTABLE * tolerance, "max_iter": max_iterations}
    # With more equations than unknowns IPOPT frees the fixed ones, and a multiplier mu / 0 would crash MUMPS.
    overdetermined = (program.constraint_lower == program.constraint_upper).sum() > (
        problem.lower < problem.upper
    ).sum()
    multipliers = {"bound_mult_init_method": "constant" if overdetermined else "mu-based"}
    barrier = {} if warm or program.is_least_squares else _BARRIER_AT_ONCE
    with np.errstate(all="ignore"), errors_of_signals_kept(problem.keep_error):
        stop = _library()(problem, _OPTIONS | (_WARM if warm else _COLD) | barrier | limits | multipliers)
        reason = _reason(problem, stop)
    if problem.error is not None:
        raise problem.error
    if stop.status == _OUT_OF_MEMORY:
        raise MemoryError("IPOPT ran out of memory")
    found = stop.z * scale
    cost = program.cost(found)
    if reason and (not np.isfinite(cost) or (program.is_least_squares and cost > program.cost(x))):
        found, cost = x, program.cost(x)
    return Outcome(found, cost, problem.iterations, reason)
