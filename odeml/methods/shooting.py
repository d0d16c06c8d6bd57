"""The method `shooting`. From a start that the user names, it gets no help from the search."""

from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.methods.helpers.exact_starts import best_solution
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.shots import best_shot, is_shot
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids


def solve(task: Task, run: Run) -> Solution:
    def from_start(start: Start, warm: bool) -> Solution:
        return Shooting(task, run, start).fit(warm)

    if is_shot(task):
        return best_shot(task, run)
    if is_automatic(task):
        return best_solution(task, run, from_start)
    return from_start(requested_start(task, start_grids(task), run), is_continued(task))
