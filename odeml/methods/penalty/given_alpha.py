"""The penalty cost with the user's own alpha: from the data, as the papers do, with the search as a second opinion."""

from dataclasses import dataclass, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError
from odeml.estimators.penalty.cost import penalty_frame
from odeml.estimators.penalty.delays import settle_delays
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.readout import parameters_on_bounds
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.inference.verdict import judge
from odeml.language.model import bounds_of
from odeml.methods.finishing.by_likelihood import likeliest
from odeml.methods.penalty.problem import PenaltyProblem
from odeml.options.fitting import CostSettings
from odeml.problem.grids import data_step, even_grid
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.entry import second_opinion, soft_search
from odeml.search.facts import is_automatic, is_continued
from odeml.search.local.delay_scan import scan_delays
from odeml.search.starts import requested_start, start_grids
from odeml.solvers.monitor import Outcome


@dataclass(frozen=True)
class Tuning:
    # A fit that looks right gets no second opinion beyond this many unknowns times their bandwidth squared.
    most_checked_work: float = 2e9
    # The search's fit is brought to the user's cost to this tolerance, in at most so many iterations.
    tolerance: float = 1e-5
    most_iterations: int = 100
    # It wins if its cost is lower by this share.
    least_gain: float = 1e-4


TUNING = Tuning()


def problem_with_given_alpha(task: Task, run: Run) -> PenaltyProblem:
    asked = task.options.cost
    settings = replace(asked, bounds=asked.bounds or "soft")
    if asked.grid == "radau" or task.model.is_map:
        grids = start_grids(task)
    else:
        grids = [even_grid(task, experiment, asked.dt) for experiment in task.experiments]
    if not task.is_plain and is_automatic(task):
        # A likelihood may have no value far from its optimum, so the search leads there, in place of the schedule.
        task = task.with_options(start=likeliest(soft_search(task, run)).start)
    start = requested_start(task, grids, run)
    if task.is_delay.any():
        return PenaltyProblem(_frame_at_best_delays(task, run, settings, start), run)
    leading = asked.alpha[:-1] if task.is_plain or not is_continued(task) else ()
    kind = _CheckedProblem if is_automatic(task) else PenaltyProblem
    return kind(penalty_frame(task, settings, start), run, leading, is_warm=not task.is_plain)


def _frame_at_best_delays(task: Task, run: Run, settings: CostSettings, start: Start) -> Frame:
    def settled(start: Start) -> tuple[float, PenaltyFit]:
        with run.aside("fitting the delays"):
            fit = settle_delays(task, settings, start, run, minimise)
        return fit.program.cost(fit.variables.read()), fit

    def minimise(fit: PenaltyFit, x: Array) -> Array:
        return fit.descend(x, 1e-6, task.options.solving.max_iterations).x

    if not is_continued(task):
        step = settings.dt or min(data_step(task, experiment) for experiment in task.experiments)
        start = scan_delays(task, settings, start, step, run)[0]
    cost, fit = settled(start)
    if is_automatic(task) and run.may_search and judge(fit.reading(fit.variables.read())).poor:
        other_cost, other = settled(second_opinion(task, run))
        fit = other if other_cost < cost else fit
    return fit.frame


class _CheckedProblem(PenaltyProblem):
    """Its first solve asks the search too, since with the user's weights the residuals cannot tell a local minimum."""

    _is_checked = False

    def _minimise(self, fit: PenaltyFit) -> Outcome:
        if self._is_checked:
            return super()._minimise(fit)
        self._is_checked = True
        x = fit.vector()
        own = self._through_schedule(fit, x) if fit.is_finite(x) else None
        if own and not self._needs_second_opinion(fit, own):
            return own
        other = self._from_search(fit, own)
        if other is None:
            return own or super()._minimise(fit)
        if own and other.cost > own.cost - TUNING.least_gain * fit.program.cost_size(own.x):
            return own
        self.run.stages = []
        walked = self._through_schedule(fit, other.x)
        # The softer stages of the schedule may lose the minimum again.
        if self._leading and walked.cost > other.cost + 10 * TUNING.least_gain * fit.program.cost_size(other.x):
            return fit.finish(other.x, self.frame.settings.alpha[-1], warm=True)
        return walked

    def _needs_second_opinion(self, fit: PenaltyFit, own: Outcome) -> bool:
        if not self.run.may_search:
            return False
        if fit.program.n * fit.program.layout.bandwidth**2 <= TUNING.most_checked_work:
            return True
        return not own.converged or judge(fit.reading(own.x)).poor or bool(parameters_on_bounds(fit, own.x).any())

    def _from_search(self, fit: PenaltyFit, own: Outcome | None) -> Outcome | None:
        """Minimise the user's cost from the search's best fit."""
        task = self.frame.task
        seed = None
        if own:
            seed = fit.start(own.x)
            lower, upper = np.reshape(bounds_of(unknown.parameter for unknown in task.unknowns), (-1, 2)).T
            seed = replace(seed, parameters=seed.parameters.clip(lower, upper))
        try:
            x = fit.vector(second_opinion(task, self.run, seed))
        except NumericalError:
            return None
        if not fit.is_finite(x):
            return None
        if own:
            x = fit.with_noise_levels(x, fit.noise_levels(own.x))
        with self.run.aside("searching"):
            fit.restart()
            return fit.descend(x, TUNING.tolerance, TUNING.most_iterations)
