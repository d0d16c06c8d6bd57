"""What the methods that hold the equations exactly share: how they are started."""

from collections.abc import Callable

from odeml.errors import NumericalError, OptionError, listing
from odeml.formulation.task import Task
from odeml.methods.ladder import Climb
from odeml.methods.run import Run
from odeml.methods.search import Search, requested_start, start_grids
from odeml.methods.solution import Solution
from odeml.methods.starts import Start, is_automatic, is_continued
from odeml.methods.verdict import verdict_on

# With more samples than this in an experiment, a penalty fit is the cheaper way to get near the optimum.
MOST_SAMPLES_FOR_DIRECT = 150


def require_no_drift(task: Task) -> None:
    if drifting := [state.name for state in task.model.states if state.drift]:
        raise OptionError(
            f"the method '{task.options.method}' cannot track the drifting parameter {listing(drifting)}; "
            "use the method 'penalty', 'ukf', 'ekf' or 'enkf', or hold it with the option 'fix'"
        )


def is_trustworthy(solution: Solution) -> bool:
    verdict, uncertainty = verdict_on(solution), solution.uncertainty
    flat = uncertainty is None or uncertainty.undetermined.any()
    return not (solution.reason or verdict.poor or verdict.doubtful or solution.on_bound.any() or flat)


def _distinct(climbs: list[Climb]) -> list[Climb]:
    """The best, and if that is poor, rivals near enough that the exact equations could rank them otherwise."""
    kept = climbs[:1]
    for climb in climbs[1:] if not climbs[0].passes else ():
        if 1.01 * kept[-1].score < climb.score < 1.5 * kept[0].score and len(kept) < 3:
            kept.append(climb)
    return kept


def best_solution(task: Task, run: Run, solve: Callable[[Start, bool], Solution]) -> Solution:
    """`solve(start, warm)` straight from the start if that is likely to work, and from penalty fits otherwise."""
    found: list[tuple[Solution, list[dict[str, object]]]] = []

    def attempt(start: Start, warm: bool, pilot: list[dict[str, object]]) -> None:
        run.stages = pilot
        found.append((solve(start, warm), run.stages))

    few = max(experiment.n_times for experiment in task.experiments) <= MOST_SAMPLES_FOR_DIRECT
    if is_continued(task) or (few and not task.is_delay.any()):
        try:
            attempt(requested_start(task, start_grids(task), run), is_continued(task), [])
        except NumericalError:
            if not is_automatic(task):
                raise
    done = found and (
        is_trustworthy(found[0][0]) or not run.may_search or (is_continued(task) and not found[0][0].reason)
    )
    if not done:
        search = Search(
            task.with_options(data_weight={}, model_weight={}, history_weight={}, bounds="hard", solver="auto"), run
        )
        for climb in _distinct(search.run_attempts()):
            top = (climb if climb.passes else search.ladder.resume(climb, however_poor=True)).top
            attempt(top.start, True, [rung.stages[-1] for rung in climb.rungs])
    best, run.stages = min(found, key=lambda pair: (pair[0].reason is not None, _comparable_cost(pair[0])))
    return best


def _comparable_cost(solution: Solution) -> float:
    """The cost, unless estimated noise sizes have scaled it to the same value for every fit."""
    sizes = solution.parameters[solution.task.is_noise]
    return float(solution.cost * (sizes**2).prod() ** (1 / max(len(sizes), 1)))
