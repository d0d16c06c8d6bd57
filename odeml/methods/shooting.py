"""The method `shooting`. From a start that the user names, it gets no help from the search."""

from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.methods.helpers.exact_fits import by_shooting, plain_weights
from odeml.methods.helpers.exact_starts import best_solution
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.leading import Lead
from odeml.search.nodes import has_breaks
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids


def solve(task: Task, run: Run) -> Solution:
    def from_start(start: Start, warm: bool) -> Solution:
        return Shooting(task, run, start).fit(warm)

    if not (is_automatic(task) or has_breaks(task)):
        return from_start(requested_start(task, start_grids(task), run), is_continued(task))
    lead = Lead(task, run, plain_weights(task))
    return by_shooting(task, run, lead.exact) if lead.exact else best_solution(task, run, from_start, lead)
