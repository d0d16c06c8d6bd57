"""Choosing the grid, the weights and the schedule of the method `penalty`, when no alpha is given."""

from dataclasses import replace

import numpy as np

from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.penalty.delays import settle_delays
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.run import Run
from odeml.estimators.weights import rounded, weights_for
from odeml.formulation.frame import Frame
from odeml.inference.noise_fit import fit_noise
from odeml.options.fitting import CostSettings
from odeml.options.names import weights_by_name
from odeml.problem.grids import data_step
from odeml.problem.mesh import FEW_SAMPLES
from odeml.problem.solution import FitWarning
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.continuation import Attempt, Stage
from odeml.search.driver import Search
from odeml.search.finishing import likeliest
from odeml.search.tuning import AT_FLOOR

# On an even grid: the steps in a fast time scale, and the smoothness weight as a share of model_weight / dt^2.
STEPS_IN_TIME_SCALE, SMOOTHNESS = 20, 0.1
# There the stiffness rises to the first, and further while the differences' error is below this share of the data term.
LEAST_EVEN_STIFFNESS, TOLERATED_DIFFERENCE_ERROR = 10.0, 0.1


def _at_floor(attempt: Attempt) -> list[Stage]:
    last = max((k for k, stage in enumerate(attempt.stages) if stage.verdict.excess < AT_FLOOR), default=0)
    return attempt.stages[: last + 1]


def _stages_to_use(search: Search) -> tuple[list[Stage], list[FitWarning]]:
    """Take the best attempt's stages: all if the equations can hold, else those that stay at the noise floor."""
    task, attempt = search.task, search.find()[0]
    if attempt.is_stuck and search.pool.is_settled:
        message = (
            "the states follow the data only by departing from the equations: the model may be wrong, or not smooth"
        )
        return attempt.stages[:1], [FitWarning("poor_fit", message)]
    if attempt.passes or not attempt.last.verdict.poor:
        return attempt.stages, []
    if task.most_times <= FEW_SAMPLES:
        # So few samples give too vague a floor to stop at.
        return search.continuation.resume(attempt, however_poor=True).stages, []
    candidates = [_at_floor(other) for other in search.pool.attempts]
    stages = min(
        candidates,
        key=lambda found: (found[-1].stiffness * (1 if found[-1].verdict.excess >= AT_FLOOR else -1), found[-1].cost),
    )
    message = next(warning.message for warning in attempt.last.verdict.warnings if warning.code == "poor_fit")
    note = f"alpha was left at {alpha_of(stages[-1].stiffness):g}, where the states may depart from the equations"
    return stages, [FitWarning("poor_fit", f"with the equations enforced, {message}; {note}")]


def _on_even_grid(task: Task, stages: list[Stage], run: Run) -> tuple[CostSettings, list[Stage]]:
    """Stop alpha before the differences' own error pulls on the fit: on an even grid not all equations hold."""
    asked, last, step = (
        task.options.cost,
        stages[-1],
        min(data_step(task, experiment) for experiment in task.experiments),
    )
    dt = asked.dt or float(step / np.ceil(STEPS_IN_TIME_SCALE * step / last.scales.fast_time))
    settings = automatic_settings(task, asked, last.scales, dt, (0.5,))
    usual = {str(name): rounded(SMOOTHNESS * weight / dt**2) for name, weight in settings.model_weight.items()}
    smooth = weights_by_name("smooth_weight", asked.smooth_weight, usual)
    settings = settings.changed(grid="even", hermite=asked.hermite, smooth_weight=smooth)
    squares = replace(settings, data_weight=weights_for(task.as_squares, asked, last.scales)["data_weight"])
    fit = PenaltyFit(penalty_frame(task.as_squares, squares, last.start), run)
    terms = fit.cost_terms(fit.vector())
    share = (terms["model"] + terms["smooth"]) / max(terms["data"], 1e-300)
    kept = [
        s for s in stages if s.stiffness * share < TOLERATED_DIFFERENCE_ERROR or s.stiffness <= LEAST_EVEN_STIFFNESS
    ]
    return settings, kept or stages[:1]


def _with_noise_estimated(task: Task, settings: CostSettings, start: Start, run: Run) -> tuple[CostSettings, Start]:
    """Estimate the noise sizes, with weights that make up for them, so that the fit stays at its stage."""
    fit = PenaltyFit(penalty_frame(task, settings, start), run)
    before = fit.reading(x := fit.vector())
    after = before.with_noise(fit_noise(before, task.is_free_noise, fit.give(x)))
    factors = {o.column: np.median(after.widths(o) / before.widths(o)) ** 2 for o in task.model.observables}
    weights = {column: rounded(weight * factors[str(column)]) for column, weight in settings.data_weight.items()}
    return replace(settings, data_weight=weights), replace(start, parameters=after.parameters)


def automatic_frame(task: Task, run: Run, search: Search) -> tuple[Frame, list[FitWarning]]:
    """Return the cost at the last alpha, with the search's best trajectory as its values."""
    options = task.options
    finished = None if task.is_plain else likeliest(task, search)
    stages, warnings = (finished.stages, []) if finished else _stages_to_use(search)
    start, stiffer = (finished.start, finished.settings.alpha) if finished else (stages[-1].start, ())
    if (
        not task.model.is_map
        and options.cost.grid != "radau"
        and (options.cost.grid or options.cost.dt or options.cost.hermite or options.cost.smooth_weight)
    ):
        (settings, stages), stiffer = _on_even_grid(task, stages, run), ()
    else:
        settings = automatic_settings(task, options.cost, stages[-1].scales, options.cost.dt or stages[-1].dt, (0.5,))
    settings = replace(
        settings, alpha=tuple(dict.fromkeys([*(alpha_of(stage.stiffness) for stage in stages), *stiffer]))
    )
    if warnings and task.is_free_noise.any():
        settings, start = _with_noise_estimated(task, settings, start, run)
    if options.solving.solver != "ipopt":
        run.stages += [stage.records[-1] for stage in stages[:-1]]
    if not task.is_delay.any():
        return penalty_frame(task, settings, start), warnings
    with run.aside("fitting the delays"):
        return settle_delays(task, settings, start, run, lambda fit, x: fit.descend(x, 1e-6, 100).x).frame, warnings
