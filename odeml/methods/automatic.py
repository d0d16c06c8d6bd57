"""Choosing the grid, the weights and the schedule from the data, when no alpha is given."""

from dataclasses import replace

import numpy as np

from odeml.formulation.frame import Frame
from odeml.formulation.grid import data_step
from odeml.formulation.mesh import FEW_SAMPLES
from odeml.formulation.task import Task
from odeml.methods.continuation import Continuation
from odeml.methods.delays import settle_delays
from odeml.methods.estimate import FitWarning
from odeml.methods.frames import alpha_of, penalty_frame, rounded
from odeml.methods.ladder import Climb, Rung, settled_task
from odeml.methods.noise import data_errors, estimates_noise, noise_sizes, stated_noise
from odeml.methods.run import Run
from odeml.methods.search import Search
from odeml.methods.starts import Start
from odeml.options import spread

# Residuals whose excess is below this count as at the noise floor.
AT_FLOOR = 1.1


def _at_floor(climb: Climb) -> list[Rung]:
    last = max((k for k, rung in enumerate(climb.rungs) if rung.verdict.excess < AT_FLOOR), default=0)
    return climb.rungs[: last + 1]


def _rungs_to_use(search: Search) -> tuple[list[Rung], list[FitWarning]]:
    """All of the best attempt if the equations can hold. Otherwise, as far as the residuals stay at the noise floor."""
    task, climb = search.task, search.run_attempts()[0]
    if climb.passes or not climb.top.verdict.poor:
        return climb.rungs, []
    if max(experiment.n_times for experiment in task.experiments) <= FEW_SAMPLES:
        # So few samples give too vague a floor to stop at.
        return search.ladder.resume(climb, however_poor=True).rungs, []
    candidates = [_at_floor(other) for other in search.climbs]
    rungs = min(
        candidates,
        key=lambda found: (found[-1].stiffness * (1 if found[-1].verdict.excess >= AT_FLOOR else -1), found[-1].cost),
    )
    message = next(warning.message for warning in climb.top.verdict.warnings if warning.code == "poor_fit")
    note = f"alpha was left at {alpha_of(rungs[-1].stiffness):g}, where the states may depart from the equations"
    return rungs, [FitWarning("poor_fit", f"with the equations enforced, {message}; {note}")]


def _on_even_grid(task: Task, rungs: list[Rung], run: Run) -> tuple[Task, list[Rung]]:
    """There the equations cannot all hold, so alpha stops before the differences' own error pulls on the fit."""
    top, step = rungs[-1], min(data_step(task, experiment) for experiment in task.experiments)
    dt = task.options.dt or float(step / np.ceil(20 * step / top.scales.fast_time))
    settled = settled_task(task, top.scales, dt, (0.5,))
    usual = {str(name): rounded(0.1 * weight / dt**2) for name, weight in settled.options.model_weight.items()}
    smooth = spread("smooth_weight", task.options.smooth_weight, usual)
    settled = settled.with_options(grid="even", hermite=task.options.hermite, smooth_weight=smooth)
    fit = Continuation(penalty_frame(settled, top.start), run)
    terms = fit.cost_terms(fit.vector())
    share = (terms["model"] + terms["smooth"]) / max(terms["data"], 1e-300)
    return settled, [rung for rung in rungs if rung.stiffness * share < 0.1 or rung.stiffness <= 10] or rungs[:1]


def _with_noise_estimated(task: Task, start: Start, run: Run) -> tuple[Task, Start]:
    """Larger noise sizes would weaken the data term, and so move the fit off its rung; the weights make up for that."""
    fit = Continuation(penalty_frame(task, start), run)
    x = fit.vector()
    parameters = noise_sizes(task, before := fit.parameters(x), data_errors(task, fit.fitted(x)), fit.leverage(x))[0]
    factors = {
        o.column: np.median(stated_noise(task, o, parameters) / stated_noise(task, o, before)) ** 2
        for o in task.model.observables
    }
    weights = {column: rounded(weight * factors[str(column)]) for column, weight in task.options.data_weight.items()}
    given = tuple(
        replace(u, start=value, start_given=True) if is_noise else u
        for u, value, is_noise in zip(task.unknowns, parameters, task.is_noise)
    )
    return replace(task, unknowns=given).with_options(data_weight=weights), replace(start, parameters=parameters)


def automatic_frame(task: Task, run: Run) -> tuple[Frame, list[FitWarning]]:
    """The cost at the last alpha, with the search's best trajectory as its values."""
    options, search = task.options, Search(task, run)
    rungs, warnings = _rungs_to_use(search)
    start = rungs[-1].start
    if (
        not task.model.is_map
        and options.grid != "radau"
        and (options.grid or options.dt or options.hermite or options.smooth_weight)
    ):
        settled, rungs = _on_even_grid(task, rungs, run)
    else:
        settled = settled_task(task, rungs[-1].scales, options.dt or rungs[-1].dt, (0.5,))
    settled = settled.with_options(alpha=tuple(alpha_of(rung.stiffness) for rung in rungs))
    if warnings and estimates_noise(task):
        settled, start = _with_noise_estimated(settled, start, run)
    if options.solver != "ipopt":
        run.stages += [rung.stages[-1] for rung in rungs[:-1]]
    if not task.is_delay.any():
        return penalty_frame(settled, start), warnings
    with run.aside("fitting the delays"):
        return settle_delays(settled, start, run, lambda fit, x: fit.descend(x, 1e-6, 100).x).frame, warnings
