"""Running the method that a task names."""

from importlib import import_module
from types import ModuleType
from typing import Protocol

from odeml.errors import OptionError
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.inference.verdict import verdict_on
from odeml.methods.segments import fit_segments_separately
from odeml.options.method_table import METHODS, alternatives, require_features
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.task import Task
from odeml.result import Result, summarise
from odeml.solvers.threads import one_blas_thread


class Formulated(Protocol):
    """A fit written down as a Pyomo model, which the user may change before solving."""

    frame: Frame

    def solve(self) -> Solution: ...


def _module(task: Task) -> ModuleType:
    require_features(task.options.method, task.features)
    return import_module(f"odeml.methods.{METHODS[task.options.method].module}")


def formulated(task: Task, run: Run) -> Formulated:
    if not METHODS[task.options.method].has_pyomo_model or task.options.cuts.separate:
        able = alternatives(name for name, method in METHODS.items() if method.has_pyomo_model)
        raise OptionError(f"one Pyomo model needs the method {able}, without 'separate'")
    return _module(task).formulate(task, run)


def solve_task(task: Task, run: Run) -> Solution:
    solve = _module(task).solve
    return fit_segments_separately(task, run, solve) if task.options.cuts.separate else solve(task, run)


def fit_task(task: Task, run: Run | None = None) -> Result:
    run = run or Run(task.options.execution.time_limit)
    with one_blas_thread():
        solution = solve_task(task, run)
        solution.warnings += _unused_solver(task) + _inherited_doubt(solution)
        return summarise(solution, run)


def _unused_solver(task: Task) -> list[FitWarning]:
    method = task.options.method
    if task.options.solving.solver != "ipopt" or METHODS[method].has_pyomo_model:
        return []
    return [FitWarning("unused", f"the method '{method}' has no Pyomo model, so the solver 'ipopt' was not run")]


def _inherited_doubt(solution: Solution) -> list[FitWarning]:
    """Going on from an earlier fit makes no search, so a poor result keeps the doubt of that fit's search."""
    earlier = solution.task.options.search.start
    was_unsure = isinstance(earlier, Result) and any(warning.code == "search_unsure" for warning in earlier.warnings)
    if not (was_unsure and verdict_on(solution).poor):
        return []
    message = "the search that this fit goes on from was unsure, so a better fit may exist; fit again without --start"
    return [FitWarning("search_unsure", message)]
