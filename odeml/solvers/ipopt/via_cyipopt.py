"""IPOPT through cyipopt: the first choice, since it calls back with the least overhead."""

from types import SimpleNamespace
from typing import Any

import cyipopt
import numpy as np

from odeml.solvers.ipopt.scaled import ScaledProblem, Stop


def run(problem: ScaledProblem, options: dict[str, Any]) -> Stop:
    def intermediate(restoring: int, iteration: int, cost: float, violation: float, *rest: Any) -> bool:
        return problem.goes_on(iteration, cost, np.inf if restoring else violation, barrier=rest[1])

    callbacks = SimpleNamespace(
        **{name: getattr(problem, name) for name in ("objective", "gradient", "constraints", "jacobian", "hessian")},
        jacobianstructure=lambda: problem.jacobian_pattern,
        hessianstructure=lambda: problem.hessian_pattern,
        intermediate=intermediate,
    )
    limits = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
    solver = cyipopt.Problem(len(problem.start), len(problem.constraint_lower), callbacks, *limits)
    for name, value in options.items():
        solver.add_option(name, value)
    z, info = solver.solve(problem.start)
    return Stop(z, info["status"], info["mult_g"], info["mult_x_U"] - info["mult_x_L"])
