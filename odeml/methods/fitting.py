"""From a task to its estimate, by whichever method it names."""

from odeml.errors import NumericalError, OptionError
from odeml.formulation.task import Task
from odeml.methods.constrained import ConstrainedProblem
from odeml.methods.estimate import Estimate
from odeml.methods.filters.space import require_no_delays
from odeml.methods.filters.sweeps import fit_by_filter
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
    if first and (
        not is_automatic(task)
        or not run.may_search
        or not (first.reason or first.warnings or first.on_bound.any() or verdict_on(first).poor)
    ):
        return first
    stages, run.stages = run.stages, []
    pilot = task.with_options(data_weight={}, model_weight={}, bounds="hard", solver="auto")
    second = fit_by_filter(task, Search(pilot, run).run_attempts()[0].top.start, run, trusted=True)
    if first and not second.cost < first.cost:
        second, run.stages = first, stages
    return second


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
        return _fit_by_filter(task, run)
    if task.options.method == "shooting":
        return fit_by_shooting(task, run)
    problem = formulated(task, run)
    return problem.first if isinstance(problem, ConstrainedProblem) else problem.solve()


def estimate(task: Task, run: Run | None = None) -> Estimate:
    run = run or Run(task.options.time_limit)
    with blas_threads(0):
        return summarise(solve(task, run), run)
