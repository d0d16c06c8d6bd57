"""From a task to its estimate, by whichever method it names."""

from contextlib import suppress

import numpy as np

from odeml.errors import NumericalError, OptionError
from odeml.formulation.task import Task
from odeml.methods.constrained import ConstrainedProblem
from odeml.methods.estimate import Estimate
from odeml.methods.filters.space import require_no_delays
from odeml.methods.filters.sweeps import fit_by_filter
from odeml.methods.identifiability import identifiability_warnings
from odeml.methods.penalty import PenaltyProblem
from odeml.methods.run import Run
from odeml.methods.search import Search, requested_start, start_grids
from odeml.methods.segments import fit_segments_separately, with_alpha_from_segments
from odeml.methods.shooting import fit_by_shooting
from odeml.methods.solution import Solution
from odeml.methods.starts import is_automatic, is_continued
from odeml.methods.summary import summarise
from odeml.methods.verdict import verdict_on
from odeml.options import FILTERS
from odeml.solvers.banded import blas_threads


def _fit_by_filter(task: Task, run: Run) -> Solution:
    require_no_delays(task.model, f"the method '{task.options.method}'")
    if task.options.segments > 1:
        raise OptionError("a filter runs through the whole series; to fit segments on their own, add 'separate'")
    first = None
    try:
        first = fit_by_filter(task, requested_start(task, start_grids(task), run), run, is_continued(task))
    except NumericalError:
        if not is_automatic(task):
            raise
    doubtful = not first or first.reason or first.warnings or first.on_bound.any() or verdict_on(first).poor
    if first and not (doubtful and is_automatic(task) and run.may_search):
        return first
    stages, run.stages = run.stages, []
    pilot = task.with_options(data_weight={}, model_weight={}, bounds="hard", solver="auto")
    second = fit_by_filter(task, Search(pilot, run).run_attempts()[0].top.start, run, trusted=True)
    if first and not second.cost < first.cost:
        second, run.stages = first, stages
    return second


def _with_flat_directions_named(solution: Solution, run: Run) -> Solution:
    """A filter's prior hides a flat direction, so where there may be one, a penalty fit from its estimate looks."""
    task, uncertainty = solution.task, solution.uncertainty
    if uncertainty is None or task.options.sweeps or not run.may_search or not task.is_searched.any():
        return solution
    free = np.flatnonzero(task.is_searched)
    errors = np.sqrt(uncertainty.covariance.diagonal()[free]) + 1e-300
    least = np.linalg.eigvalsh(uncertainty.covariance[np.ix_(free, free)] / np.outer(errors, errors))[0]
    if least < 0.05 or (errors > 0.2 * np.abs(solution.parameters[free])).any():
        own = {
            "method": "penalty",
            "solver": "lm",
            "alpha": None,
            "dt": None,
            "grid": "radau",
            "start": solution.as_start,
        }
        with run.aside("looking for flat directions"), suppress(NumericalError):
            pilot = PenaltyProblem(task.with_options(**own, data_weight={}, model_weight={}), run).solve()
            solution.warnings += identifiability_warnings(pilot)
    return solution


def formulated(task: Task, run: Run) -> PenaltyProblem | ConstrainedProblem:
    if task.options.method not in ("penalty", "constrained") or task.options.separate:
        raise OptionError("only the methods 'penalty' and 'constrained', without 'separate', have one Pyomo model")
    if task.options.method == "constrained":
        return ConstrainedProblem(task, run)
    return PenaltyProblem(with_alpha_from_segments(task, run) if task.options.alpha == "segments" else task, run)


def solve(task: Task, run: Run) -> Solution:
    if task.options.separate:
        return fit_segments_separately(task, run, solve)
    if task.options.method in FILTERS:
        return _with_flat_directions_named(_fit_by_filter(task, run), run)
    if task.options.method == "shooting":
        return fit_by_shooting(task, run)
    problem = formulated(task, run)
    return problem.first if isinstance(problem, ConstrainedProblem) else problem.solve()


def estimate(task: Task, run: Run | None = None) -> Estimate:
    run = run or Run(task.options.time_limit)
    with blas_threads(0):
        return summarise(solve(task, run), run)
