"""What the methods that hold the equations exactly share: how they are started."""

from collections.abc import Callable

from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.inference.verdict import verdict_on
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.continuation import Attempt
from odeml.search.driver import Search
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids
from odeml.search.tuning import DISTINCT_SCORE, MOST_RIVALS, MOST_SAMPLES_FOR_DIRECT, RIVAL_SCORE


def is_trustworthy(solution: Solution) -> bool:
    verdict, uncertainty = verdict_on(solution), solution.uncertainty
    flat = uncertainty is None or uncertainty.undetermined.any()
    return not (solution.reason or verdict.poor or verdict.doubtful or solution.on_bound.any() or flat)


def _distinct(attempts: list[Attempt]) -> list[Attempt]:
    """Return the best, and if that is poor, rivals near enough that the exact equations could rank them otherwise."""
    kept = attempts[:1]
    for attempt in attempts[1:] if not attempts[0].passes else ():
        if DISTINCT_SCORE * kept[-1].score < attempt.score < RIVAL_SCORE * kept[0].score and len(kept) < MOST_RIVALS:
            kept.append(attempt)
    return kept


def best_solution(task: Task, run: Run, solve: Callable[[Start, bool], Solution]) -> Solution:
    """Call `solve(start, warm)` straight from the start if that is likely to work, and from penalty fits otherwise."""
    found: list[tuple[Solution, list[dict[str, object]]]] = []

    def solve_from(start: Start, warm: bool, pilot: list[dict[str, object]]) -> None:
        run.stages = pilot
        found.append((solve(start, warm), run.stages))

    few = max(experiment.n_times for experiment in task.experiments) <= MOST_SAMPLES_FOR_DIRECT
    if is_continued(task) or (few and not task.is_delay.any()):
        try:
            solve_from(requested_start(task, start_grids(task), run), is_continued(task), [])
        except NumericalError:
            if not is_automatic(task):
                raise
    done = found and (
        is_trustworthy(found[0][0]) or not run.may_search or (is_continued(task) and not found[0][0].reason)
    )
    if not done:
        search = Search(task, run)
        for attempt in _distinct(search.find()):
            last = (attempt if attempt.passes else search.continuation.resume(attempt, however_poor=True)).last
            solve_from(last.start, True, [stage.records[-1] for stage in attempt.stages])
    best, run.stages = min(found, key=lambda pair: (pair[0].reason is not None, _comparable_cost(pair[0])))
    return best


def _comparable_cost(solution: Solution) -> float:
    """Return the cost, unless estimated noise sizes have scaled it to the same value for every fit."""
    sizes = solution.parameters[solution.task.is_noise]
    return float(solution.cost * (sizes**2).prod() ** (1 / max(len(sizes), 1)))
