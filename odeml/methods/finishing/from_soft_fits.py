"""The methods with exact equations, where the search's best is a soft fit: that and its rivals are their starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from odeml.estimators.noise import adjustable_columns, needs_unit_variance
from odeml.estimators.run import Run
from odeml.inference.likelihood import log_posterior
from odeml.methods.finishing.by_likelihood import likeliest, rivals
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.search.local.stage import Stage
from odeml.search.loop import Search


@dataclass(frozen=True)
class Candidate:
    """A method's solution, and the record of the stages that led to it."""

    solution: Solution
    stages: list[dict[str, Any]]


def from_soft_fits(search: Search, solve: Callable[[Start], Solution]) -> Solution:
    """Solve from the best soft fit and from its rivals, and give the best result."""
    run = search.run
    candidates: list[Candidate] = []

    def solve_from(start: Start, stages: list[Stage]) -> None:
        run.stages = [stage.records[-1] for stage in stages]
        solution = solve(start)
        candidates.append(Candidate(solution, run.stages))

    if not search.task.is_plain:
        fit = likeliest(search)
        solve_from(fit.start, fit.stages)
        return best_of(candidates, run)
    for rival in rivals(search):
        attempt = search.soft.completed(rival, however_poor=True) if rival.is_poor else rival.attempt
        solve_from(attempt.last.start, attempt.stages)
        if run.monitor.stop_reason():
            break
    return best_of(candidates, run)


def best_of(candidates: list[Candidate], run: Run) -> Solution:
    """Give the best solution, one that has converged if there is any, and make its stages the run's."""
    best = min(candidates, key=lambda candidate: (candidate.solution.reason is not None, _cost(candidate.solution)))
    run.stages = best.stages
    return best.solution


def _cost(solution: Solution) -> float:
    """Give the cost or, where each fit has weighted the data in its own way, minus the log posterior."""
    is_reweighted = adjustable_columns(solution.task) or needs_unit_variance(solution.task)
    return -log_posterior(solution.reading) if is_reweighted else solution.cost
