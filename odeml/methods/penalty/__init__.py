"""The method `penalty`: the equations hold approximately, and ever more tightly as alpha falls.

With no alpha, its Pyomo model is written around the search's best fit: `from_solution.py` or `from_soft_fit.py`. With
one, it is the cost that the user has set: `given_alpha.py`.
"""

from functools import partial

from odeml.errors import OptionError
from odeml.estimators.run import Run
from odeml.methods.finishing.optimum import Optimum, weighed_optimum
from odeml.methods.finishing.pipeline import finished
from odeml.methods.penalty.from_soft_fit import held_back_by_grid, problem_from_soft_fit
from odeml.methods.penalty.from_solution import STIFFNESSES, problem_around
from odeml.methods.penalty.given_alpha import problem_with_given_alpha
from odeml.methods.penalty.model_error import add_model_error
from odeml.methods.penalty.problem import PenaltyProblem
from odeml.methods.segments import with_alpha_from_segments
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.entry import searched
from odeml.search.facts import asks_for_even_grid, has_own_grid
from odeml.search.loop import Search


def formulate(task: Task, run: Run) -> PenaltyProblem:
    if task.options.cost.alpha == "segments":
        task = with_alpha_from_segments(task, run)
    if task.options.cost.alpha is not None and has_own_grid(task):
        return problem_with_given_alpha(task, run)
    return _problem_from(_searched(task, run))


def solve(task: Task, run: Run) -> Solution:
    if task.options.cost.alpha is not None:
        return formulate(task, run).solve()
    search = _searched(task, run)
    if search.best.fit.is_soft:
        solution = _problem_from(search).solve()
        solution.warnings += held_back_by_grid(solution, search)
    else:
        solution = finished(search, [partial(_solve_around, run, stiffness) for stiffness in STIFFNESSES])
    add_model_error(solution, search)
    return solution


def _searched(task: Task, run: Run) -> Search:
    if asks_for_even_grid(task) and (task.needs_phases or task.options.cost.mesh):
        raise OptionError("an even grid cannot follow events, doses, steady states or algebraic equations; use 'radau'")
    return searched(task, run, task.options.cost)


def _problem_from(search: Search) -> PenaltyProblem:
    if not search.best.fit.is_soft:
        return problem_around(weighed_optimum(search), search.run, STIFFNESSES[0])
    if search.task.options.cost.alpha is None:
        return problem_from_soft_fit(search)
    return problem_with_given_alpha(search.task.with_options(start=search.best.fit.start), search.run)


def _solve_around(run: Run, stiffness: float, optimum: Optimum) -> Solution:
    return problem_around(optimum, run, stiffness).solve()
