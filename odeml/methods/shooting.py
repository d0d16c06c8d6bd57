"""The method `shooting`. From a start that the user names, a smooth model gets no help from the search."""

from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.methods.finishing.from_soft_fits import from_soft_fits
from odeml.methods.finishing.pipeline import finished
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.entry import searched
from odeml.search.facts import has_breaks, is_automatic, is_continued
from odeml.search.starts import requested_start, start_grids


def solve(task: Task, run: Run) -> Solution:
    if not (is_automatic(task) or has_breaks(task)):
        start = requested_start(task, start_grids(task), run)
        return Shooting(task, run, start).fit(warm=is_continued(task))
    search = searched(task, run)
    if search.best.fit.is_soft:
        return from_soft_fits(search, lambda start: Shooting(task, run, start).fit(warm=True))
    return finished(search)
