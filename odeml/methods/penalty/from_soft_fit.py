"""The penalty cost around the search's best soft fit, with the grid, weights and alphas that it went through."""

from dataclasses import dataclass, replace

import numpy as np

from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.penalty.delays import settle_delays
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.run import Run
from odeml.estimators.weights import column_weights, rounded, weights_for
from odeml.inference.check import checked
from odeml.inference.noise_fit import fit_noise
from odeml.methods.finishing.by_likelihood import likeliest, rivals
from odeml.methods.penalty.model_error import stages_at_floor
from odeml.methods.penalty.problem import PenaltyProblem
from odeml.options.fitting import CostSettings
from odeml.options.names import weights_by_name
from odeml.problem.grids import data_step
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search import fits
from odeml.search.facts import asks_for_even_grid
from odeml.search.fits import LocalFit
from odeml.search.local.shots import ShotRequest
from odeml.search.local.stage import FIRM, Stage
from odeml.search.loop import Search
from odeml.search.strategies import for_shots


@dataclass(frozen=True)
class Tuning:
    """These are for an even grid."""

    # The steps in a fast time scale, and the smoothness weight as a share of model_weight / dt^2.
    steps_in_time_scale: int = 20
    smoothness: float = 0.1
    # Beyond FIRM, the stiffness rises only while the differences' error is below this share of the data term.
    tolerated_difference_error: float = 0.1


TUNING = Tuning()


def problem_from_soft_fit(search: Search) -> PenaltyProblem:
    task = search.task
    run = search.run
    asked = task.options.cost
    warnings: list[FitWarning] = []
    if task.is_plain:
        stages, warnings = _stages_to_use(search)
        start = stages[-1].start
        further_alphas = []
    else:
        fit = likeliest(search)
        stages = fit.stages
        start = fit.start
        further_alphas = list(fit.settings.alpha)
    if not task.model.is_map and (asks_for_even_grid(task) or (asked.dt and asked.grid != "radau")):
        settings, stages = _on_even_grid(task, stages, run)
        further_alphas = []
    else:
        settings = automatic_settings(task, asked, stages[-1].scales, asked.dt or stages[-1].dt, ())
    alphas = tuple(dict.fromkeys([alpha_of(stage.stiffness) for stage in stages] + further_alphas))
    settings = replace(settings, alpha=alphas)
    if warnings and task.is_free_noise.any():
        settings, start = _with_noise_estimated(task, settings, start, run)
    if task.is_delay.any():
        with run.aside("fitting the delays"):
            frame = settle_delays(task, settings, start, run, lambda fit, x: fit.descend(x, 1e-6, 100).x).frame
    else:
        frame = penalty_frame(task, settings, start)
    if task.options.solving.solver == "ipopt":
        return PenaltyProblem(frame, run, leading=alphas[-2:-1], warnings=warnings)
    run.stages += [stage.records[-1] for stage in stages[:-1]]
    return PenaltyProblem(frame, run, warnings=warnings)


def held_back_by_grid(solution: Solution, search: Search) -> list[FitWarning]:
    """Warn if a shot shows that the grid which the user has chosen keeps the fit from the likeliest solution."""
    if not (search.facts.has_own_grid and search.facts.can_shoot) or search.run.monitor.stop_reason():
        return []
    check = checked(solution)
    if check.solution is None or check.pieces > 1:
        return []
    search.shooting.weights = column_weights(search.task, search.pool.soft_fits[0].attempt.last.scales)
    start = search.shooting.values_of(solution.as_start)
    request = ShotRequest(name="best fit", starts=[start], most_effort=for_shots.TUNING.effort_from_a_fit)
    for _, shot in search.shots.solve_each([request]):
        gain = search.cost_of(check.solution) - shot.cost if isinstance(shot, LocalFit) else 0.0
        if gain > fits.TUNING.as_good:
            message = (
                f"on this grid the fit stays {gain / 2:.3g} in log likelihood below a solution of the equations; "
                "for that solution, leave --dt and --grid out"
            )
            return [FitWarning("grid_too_coarse", message)]
    return []


def _stages_to_use(search: Search) -> tuple[list[Stage], list[FitWarning]]:
    """Give the stages up to a solution of the equations. Where there is none, give those at the noise floor."""
    best = search.pool.soft_fits[0]
    attempt = best.attempt
    if attempt.is_stuck:
        message = (
            "the states follow the data only by departing from the equations: the model may be wrong, or not smooth"
        )
        if best.chatters:
            message = (
                "at the values that follow the data a switch turns without end, so the equations have no solution "
            )
            message += "there and this is a soft fit; a steep tanh in its place would let it slide"
        return attempt.stages[:1], [FitWarning("poor_fit", message)]
    if not attempt.last.verdict.poor or search.run.monitor.interrupted:
        return attempt.stages, []
    if not best.is_chaotic:
        stiffened = [search.soft.completed(rival, however_poor=True) for rival in rivals(search)]
        return min(stiffened, key=lambda attempt: attempt.last.check.rss).stages, []
    stages = stages_at_floor([fit.attempt for fit in search.pool.soft_fits])
    objection = next(warning.message for warning in attempt.last.verdict.warnings if warning.code == "poor_fit")
    message = (
        f"with the equations enforced, {objection}; chaos leaves no single solution that follows the data, so alpha "
        f"was left at {alpha_of(stages[-1].stiffness):g}, where the states may depart from the equations"
    )
    return stages, [FitWarning("poor_fit", message)]


def _on_even_grid(task: Task, stages: list[Stage], run: Run) -> tuple[CostSettings, list[Stage]]:
    """Stop alpha before the differences' own error pulls on the fit: on an even grid not all equations can hold."""
    asked = task.options.cost
    last = stages[-1]
    step = min(data_step(task, experiment) for experiment in task.experiments)
    dt = asked.dt or float(step / np.ceil(TUNING.steps_in_time_scale * step / last.scales.fast_time))
    settings = automatic_settings(task, asked, last.scales, dt, (alpha_of(1.0),))
    usual = {str(name): rounded(TUNING.smoothness * weight / dt**2) for name, weight in settings.model_weight.items()}
    smooth_weights = weights_by_name("smooth_weight", asked.smooth_weight, usual)
    settings = settings.changed(grid="even", hermite=asked.hermite, smooth_weight=smooth_weights)
    squares = replace(settings, data_weight=weights_for(task.as_squares, asked, last.scales)["data_weight"])
    fit = PenaltyFit(penalty_frame(task.as_squares, squares, last.start), run)
    terms = fit.cost_terms(fit.vector())
    share = (terms["model"] + terms["smooth"]) / max(terms["data"], 1e-300)
    kept = [
        stage
        for stage in stages
        if stage.stiffness <= FIRM or stage.stiffness * share < TUNING.tolerated_difference_error
    ]
    return settings, kept or stages[:1]


def _with_noise_estimated(task: Task, settings: CostSettings, start: Start, run: Run) -> tuple[CostSettings, Start]:
    """Estimate the noise sizes, with weights that make up for them, so that the fit stays at its stage."""
    fit = PenaltyFit(penalty_frame(task, settings, start), run)
    x = fit.vector()
    before = fit.reading(x)
    after = before.with_noise(fit_noise(before, task.is_free_noise, fit.give(x)))
    factors = {o.column: np.median(after.widths(o) / before.widths(o)) ** 2 for o in task.model.observables}
    weights = {column: rounded(weight * factors[str(column)]) for column, weight in settings.data_weight.items()}
    return replace(settings, data_weight=weights), replace(start, parameters=after.parameters)
