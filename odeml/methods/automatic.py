"""Choosing the grid, the weights and the schedule from the data, when no alpha is given."""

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
from odeml.methods.run import Run
from odeml.methods.search import Search
from odeml.options import spread


def _rungs_to_use(search: Search, climb: Climb) -> tuple[list[Rung], list[FitWarning]]:
    """All of them if the equations can hold. Otherwise, as far as the residuals stay at the noise floor."""
    task = search.task
    if climb.passes or not climb.top.verdict.poor:
        return climb.rungs, []
    if max(experiment.n_times for experiment in task.experiments) <= FEW_SAMPLES:
        # So few samples give too vague a floor to stop at.
        return search.ladder.resume(climb, however_poor=True).rungs, []
    at_floor = [k for k, rung in enumerate(climb.rungs) if not rung.verdict.poor or rung.stiffness <= 1]
    rungs = climb.rungs[: max(at_floor, default=0) + 1]
    message = next(warning.message for warning in climb.top.verdict.warnings if warning.code == "poor_fit")
    note = f"alpha was left at {alpha_of(rungs[-1].stiffness):g}, where the states may depart from the equations"
    return rungs, [FitWarning("poor_fit", f"with the equations enforced, {message}; {note}")]


def _on_even_grid(task: Task, rungs: list[Rung], run: Run) -> tuple[Task, list[Rung]]:
    """There the equations cannot all hold, so alpha stops falling before the differences' own error pulls on the fit."""
    top, step = rungs[-1], min(data_step(task, experiment) for experiment in task.experiments)
    dt = task.options.dt or float(step / np.ceil(20 * step / top.scales.fast_time))
    settled = settled_task(task, top.scales, dt, (0.5,))
    smooth = {name: rounded(0.1 * weight / dt**2) for name, weight in settled.options.model_weight.items()}
    smooth = spread("smooth_weight", task.options.smooth_weight, smooth)
    settled = settled.with_options(grid="even", hermite=task.options.hermite, smooth_weight=smooth)
    fit = Continuation(penalty_frame(settled, top.start), run)
    terms = fit.cost_terms(fit.vector())
    share = (terms["model"] + terms["smooth"]) / max(terms["data"], 1e-300)
    return settled, [rung for rung in rungs if rung.stiffness * share < 0.1 or rung.stiffness <= 10] or rungs[:1]


def automatic_frame(task: Task, run: Run) -> tuple[Frame, list[FitWarning]]:
    """The cost at the last alpha, with the search's best trajectory as its values."""
    options, search = task.options, Search(task, run)
    rungs, warnings = _rungs_to_use(search, search.run_attempts()[0])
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
    if options.solver != "ipopt":
        run.stages += [rung.stages[-1] for rung in rungs[:-1]]
    if not task.is_delay.any():
        return penalty_frame(settled, start), warnings
    with run.aside("fitting the delays"):
        return settle_delays(settled, start, run, lambda fit, x: fit.descend(x, 1e-6, 100).x).frame, warnings
