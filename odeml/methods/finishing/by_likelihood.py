"""From the minima of least squares, which soft fits find, to the best of them by the task's own likelihood."""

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
from odeml.search.local import continuation, stage
from odeml.search.local.soft import SoftFit
from odeml.search.local.stage import COMPARED, STIFFEST, Stage
from odeml.search.loop import Search


@dataclass(frozen=True)
class Tuning:
    # Exact equations could rank poor fits otherwise, so up to so many are finished, if they score within this factor.
    most_rivals: int = 3
    rival_score: float = 1.5
    # The fit by the likelihood goes to this tolerance, in at most so many iterations at each stiffness.
    tolerance: float = 1e-7
    most_iterations: int = 200
    # It is stiffened until the model term is worth less than this much chi-squared.
    model_term: float = 0.003


TUNING = Tuning()


@dataclass(frozen=True)
class LikeliestFit:
    """The search's `stages`, the `settings` of one more, and the optimum of the likelihood with those."""

    stages: list[Stage]
    settings: CostSettings
    start: Start
    log_posterior: float


def rivals(search: Search) -> list[SoftFit]:
    """List the best soft fit and, if that is poor, those near enough that exact equations could prefer them."""
    best, *others = search.pool.soft_fits
    near = [fit for fit in others if fit.cost < TUNING.rival_score * best.cost] if best.is_poor else []
    return [best, *near][: TUNING.most_rivals]


def likeliest(search: Search) -> LikeliestFit:
    """Finish the best soft fit and its rivals by the likelihood, and give the likeliest."""
    fits = []
    errors = []
    for rival in rivals(search):
        try:
            fits.append(_by_likelihood(search, search.soft.completed(rival, however_poor=True).stages))
        except NumericalError as error:
            errors.append(error)
        if fits and search.run.monitor.stop_reason():
            break
    if not fits:
        raise errors[0]
    return max(fits, key=lambda fit: fit.log_posterior)


def _by_likelihood(search: Search, stages: list[Stage]) -> LikeliestFit:
    task = search.task
    run = search.run
    last = stages[-1]
    start = last.start
    stiffness = last.stiffness
    with run.aside("finishing by the likelihood"):
        can_collocate = not search.facts.has_many_samples and task.model.features.isdisjoint(("drift", "delays"))
        if can_collocate and _crawled(stages):
            start = _by_exact_equations(task, _by_exact_equations(task.as_squares, start, run), run)
        settings = automatic_settings(task, search.asked, last.scales, last.dt, (alpha_of(stiffness),))
        fit = PenaltyFit(penalty_frame(task, settings, start), run)
        x = fit.vector()
        with_noise = fit_noise(fit.reading(x), task.is_free_noise)
        x = fit.with_noise_levels(x, replace(fit.noise_levels(x), parameters=with_noise))
        fit.require_finite(x)
        while True:
            fit.restart(stage.TUNING.damping / stiffness)
            x = fit.with_noise_free(x, lambda x, _: fit.descend(x, TUNING.tolerance, TUNING.most_iterations), True).x
            # The likelihood may weigh some values far more than the search did, and there the equations must hold too.
            model_term = fit.cost_terms(x)["model"] / fit.weighting.prior_weight
            if stiffness >= STIFFEST or model_term < TUNING.model_term or run.monitor.stop_reason():
                break
            stiffness = min(stiffness * continuation.TUNING.stiffening, STIFFEST)
            fit.set_alpha(alpha_of(stiffness))
    return LikeliestFit(stages, replace(settings, alpha=(fit.alpha,)), fit.start(x), log_posterior(fit.reading(x)))


def _crawled(stages: list[Stage]) -> bool:
    """Say whether a stiff stage has used up its iterations, as it does in a narrow valley."""
    records = [record for own in stages if own.stiffness >= COMPARED for record in own.records]
    return any(record["iterations"] >= stage.TUNING.most_iterations for record in records)


def _by_exact_equations(task: Task, start: Start, run: Run) -> Start:
    """Cross a narrow valley by collocation; stay if that fails."""
    with suppress(NumericalError):
        solution = MeshRefiner(task, run).solve(start, warm=False)
        if not solution.reason:
            return solution.as_start
    return start
