"""What the methods that hold the equations exactly share: how they are started."""

from collections.abc import Callable

from odeml.errors import NumericalError
from odeml.estimators.noise import adjustable_columns, needs_unit_variance
from odeml.estimators.run import Run
from odeml.inference.likelihood import log_posterior
from odeml.inference.verdict import verdict_on
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.finishing import likeliest, rivals
from odeml.search.leading import Lead
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids
from odeml.search.tuning import MOST_SAMPLES_FOR_DIRECT


def is_trustworthy(solution: Solution) -> bool:
    verdict, uncertainty = verdict_on(solution), solution.uncertainty
    flat = uncertainty is None or uncertainty.undetermined.any()
    return not (solution.reason or verdict.poor or verdict.doubtful or solution.on_bound.any() or flat)


def best_solution(task: Task, run: Run, solve: Callable[[Start, bool], Solution], lead: Lead) -> Solution:
    """Call `solve(start, warm)` straight from the start if that is likely to work, and from penalty fits otherwise."""
    found: list[tuple[Solution, list[dict[str, object]]]] = []

    def solve_from(start: Start, warm: bool, pilot: list[dict[str, object]]) -> None:
        run.stages = pilot
        found.append((solve(start, warm), run.stages))

    few = task.most_times <= MOST_SAMPLES_FOR_DIRECT
    if is_continued(task) or (few and task.is_plain and not task.is_delay.any()):
        try:
            solve_from(requested_start(task, start_grids(task), run), is_continued(task), [])
        except NumericalError:
            if not is_automatic(task):
                raise
    done = found and (
        is_trustworthy(found[0][0]) or not run.may_search or (is_continued(task) and not found[0][0].reason)
    )
    if not done and not task.is_plain:
        finished = likeliest(task, lead.search)
        solve_from(finished.start, True, [stage.records[-1] for stage in finished.stages])
    elif not done:
        search = lead.search
        for attempt in rivals(search.find()):
            last = (attempt if attempt.passes else search.continuation.resume(attempt, however_poor=True)).last
            solve_from(last.start, True, [stage.records[-1] for stage in attempt.stages])
    best, run.stages = min(found, key=lambda pair: (pair[0].reason is not None, _rank(pair[0])))
    return best


def _rank(solution: Solution) -> float:
    """Give the cost or, where each fit has weighted the data in its own way, minus the log posterior."""
    reweighted = adjustable_columns(solution.task) or needs_unit_variance(solution.task)
    return -log_posterior(solution.reading) if reweighted else solution.cost
