"""From the minima of least squares, where the search works, to the best by the task's own likelihood."""

from contextlib import suppress
from dataclasses import dataclass, replace

from odeml.errors import NumericalError
from odeml.estimators.collocation import MeshRefiner
from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.run import Run
from odeml.inference.likelihood import log_posterior
from odeml.inference.noise_fit import fit_noise
from odeml.options.fitting import CostSettings
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.continuation import Attempt, Stage
from odeml.search.driver import Search
from odeml.search.tuning import (
    COMPARED,
    DISTINCT_SCORE,
    FINISHED_MODEL_TERM,
    FINISHING_TOLERANCE,
    MOST_FINISHING_ITERATIONS,
    MOST_RIVALS,
    MOST_SAMPLES_FOR_DIRECT,
    MOST_STAGE_ITERATIONS,
    RIVAL_SCORE,
    STAGE_DAMPING,
    STIFFENING,
    STIFFEST,
)


def rivals(attempts: list[Attempt]) -> list[Attempt]:
    """Return the best, and if that is poor, rivals near enough that the exact equations could rank them otherwise."""
    kept = attempts[:1]
    for attempt in attempts[1:] if not attempts[0].passes else ():
        if DISTINCT_SCORE * kept[-1].score < attempt.score < RIVAL_SCORE * kept[0].score and len(kept) < MOST_RIVALS:
            kept.append(attempt)
    return kept


@dataclass
class Finished:
    """The search's `stages`, the `settings` of one more, and the optimum of the likelihood with them."""

    stages: list[Stage]
    settings: CostSettings
    start: Start
    height: float


def _by_exact_equations(task: Task, start: Start, run: Run) -> Start:
    """Cross a valley that a stiff penalty fit only crawls along, by collocation; stay if that fails."""
    with suppress(NumericalError):
        if not (solution := MeshRefiner(task, run).solve(start, warm=False)).reason:
            return solution.as_start
    return start


def _finished(task: Task, search: Search, stages: list[Stage]) -> Finished:
    last, run, start, stiffness = stages[-1], search.run, stages[-1].start, stages[-1].stiffness
    is_short = task.most_times <= MOST_SAMPLES_FOR_DIRECT
    crawled = any(
        record["iterations"] >= MOST_STAGE_ITERATIONS
        for stage in stages
        if stage.stiffness >= COMPARED
        for record in stage.records
    )
    with run.aside("finishing by the likelihood"):
        if crawled and is_short and not task.model.features & {"drift", "delays"}:
            start = _by_exact_equations(task, _by_exact_equations(task.as_squares, start, run), run)
        settings = automatic_settings(task, search.continuation.asked, last.scales, last.dt, (alpha_of(stiffness),))
        fit = PenaltyFit(penalty_frame(task, settings, start), run)
        x = fit.vector()
        x = fit.with_noise_levels(
            x, replace(fit.noise_levels(x), parameters=fit_noise(fit.reading(x), task.is_free_noise))
        )
        fit.require_finite(x)
        while True:
            fit.restart(STAGE_DAMPING / stiffness)
            x = fit.with_noise_free(
                x, lambda x, _: fit.descend(x, FINISHING_TOLERANCE, MOST_FINISHING_ITERATIONS), True
            ).x
            # The likelihood may weigh some values far more than the search did, and there the equations must hold too.
            model_cost = fit.cost_terms(x)["model"] / fit.weighting.prior_weight
            if stiffness >= STIFFEST or model_cost < FINISHED_MODEL_TERM or run.monitor.stop_reason():
                break
            fit.set_alpha(alpha_of(stiffness := min(stiffness * STIFFENING, STIFFEST)))
    return Finished(stages, replace(settings, alpha=(fit.alpha,)), fit.start(x), log_posterior(fit.reading(x)))


def likeliest(task: Task, search: Search) -> Finished:
    """Search, and finish the best attempt and its rivals by the likelihood."""
    found, errors = [], []
    for attempt in rivals(search.find()):
        try:
            found.append(_finished(task, search, search.continuation.resume(attempt, however_poor=True).stages))
        except NumericalError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return max(found, key=lambda finished: finished.height)
