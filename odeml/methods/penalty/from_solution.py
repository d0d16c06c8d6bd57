"""The penalty cost around a solution of the equations, so stiff that its optimum is that solution."""

from dataclasses import replace

from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.phases import phased_penalty
from odeml.estimators.run import Run
from odeml.methods.finishing.optimum import Optimum
from odeml.methods.penalty.problem import PenaltyProblem
from odeml.search.local.stage import AMPLY_STIFF

# If the first makes the solution worse, the equations amplify even its model error, and the second is tried.
STIFFNESSES = (AMPLY_STIFF, 1e9)


def problem_around(optimum: Optimum, run: Run, stiffness: float) -> PenaltyProblem:
    """Write the cost on the mesh of the integrator's steps. An alpha that the user gives goes before the stiffness."""
    task = optimum.task
    asked = task.options.cost
    scales = optimum.scales.with_sizes_from(optimum.start)
    alpha = asked.alpha[-1] if asked.alpha else alpha_of(stiffness)
    settings = automatic_settings(task, asked, scales, None, (alpha,))
    if "memory" in task.features:
        # That mesh has no place for a past, so delayed equations get an even one.
        frame = penalty_frame(task, replace(settings, dt=scales.fast_time / 4), optimum.start)
    else:
        frame = phased_penalty(task, replace(settings, mesh="steps"), optimum.start, optimum.nodes)
    return PenaltyProblem(frame, run)
