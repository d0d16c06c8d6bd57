"""The method `penalty`: the equations hold approximately, and ever more tightly as alpha falls."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, OptionError
from odeml.estimators.penalty.cost import penalty_frame
from odeml.estimators.penalty.delays import settle_delays
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.readout import parameters_on_bounds, read_solution
from odeml.estimators.resolution import grid_warnings
from odeml.estimators.run import Run
from odeml.estimators.weights import settings_of
from odeml.formulation.frame import Frame
from odeml.formulation.phases import PhasedFrame
from odeml.formulation.radau import RadauFrame
from odeml.inference.verdict import judge
from odeml.methods.helpers.exact_fits import floor_weights, never_worse, penalty_frame_around
from odeml.methods.helpers.penalty_settings import automatic_frame
from odeml.methods.helpers.segments import with_alpha_from_segments
from odeml.options.fitting import CostSettings
from odeml.problem.grids import data_step, even_grid
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.delays import scan_delays
from odeml.search.driver import Search
from odeml.search.finishing import likeliest
from odeml.search.leading import Lead
from odeml.search.nodes import has_breaks
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids
from odeml.search.tuning import AMPLY_STIFF, MOST_CHECKED_WORK, MOST_CHECKING_ATTEMPTS, UNYIELDING
from odeml.solvers.monitor import Outcome


def _lead(task: Task, run: Run) -> Lead | None:
    """Search, unless the options ask for a grid that is not the search's to choose."""
    asked = task.options.cost
    is_even = asked.grid != "radau" and bool(asked.grid or asked.hermite or asked.smooth_weight)
    if is_even and (task.needs_phases or asked.mesh):
        raise OptionError("an even grid cannot follow events, doses, steady states or algebraic equations; use 'radau'")
    is_own = is_even or ((asked.alpha or asked.dt) and (asked.grid != "radau" or not has_breaks(task)))
    if is_own and not (task.needs_phases or asked.mesh):
        return None
    return Lead(task, run, floor_weights(task), asked, may_be_soft=not asked.mesh)


class PenaltyProblem:
    """Construction writes the Pyomo model down, which takes pilot fits if settings or delays are to be found."""

    frame: Frame

    def __init__(self, task: Task, run: Run, lead: Lead | None = None, stiffness: float = AMPLY_STIFF) -> None:
        self.run, self.asked, lead = run, task, lead or _lead(task, run)
        self._warnings: list[FitWarning] = []
        self._checks_start = False
        self._leading: tuple[float, ...]
        if lead and lead.exact:
            self.frame, self._leading = penalty_frame_around(task, lead.exact, stiffness), ()
            return
        if task.options.cost.alpha is None:
            self.frame, self._warnings = automatic_frame(
                task, run, lead.search if lead else Search(task, run, task.options.cost)
            )
            self._leading = self.frame.settings.alpha[-2:-1] if task.options.solving.solver == "ipopt" else ()
            return
        settings = replace(task.options.cost, bounds=task.options.cost.bounds or "soft")
        even = task.options.cost.grid != "radau" and not task.model.is_map
        grids = [even_grid(task, e, task.options.cost.dt) for e in task.experiments] if even else start_grids(task)
        if not task.is_plain and is_automatic(task):
            # A likelihood may have no value far from its optimum, so the search leads there, in place of the schedule.
            start = likeliest(task, Search(task, run)).start
            self.asked = task = task.with_options(start=start)
        start = requested_start(task, grids, run)
        if task.is_delay.any():
            self.frame, self._leading = self._frame_at_best_delays(task, settings, start), ()
        else:
            self.frame, self._leading = (
                penalty_frame(task, settings, start),
                task.options.cost.alpha[:-1] * (task.is_plain or not is_continued(task)),
            )
            self._checks_start = is_automatic(task)

    def _frame_at_best_delays(self, task: Task, settings: CostSettings, start: Start) -> Frame:
        def minimise(fit: PenaltyFit, x: Array) -> Array:
            return fit.descend(x, 1e-6, task.options.solving.max_iterations).x

        def settled(start: Start) -> tuple[float, bool, Frame]:
            with self.run.aside("fitting the delays"):
                fit = settle_delays(task, settings, start, self.run, minimise)
            x = fit.variables.read()
            return fit.program.cost(x), judge(fit.reading(x)).poor, fit.frame

        step = task.options.cost.dt or min(data_step(task, experiment) for experiment in task.experiments)
        best = settled(start if is_continued(task) else scan_delays(task, settings, start, step, self.run)[0])
        if best[1] and is_automatic(task) and self.run.may_search:
            found = Search(task, self.run).find(most=MOST_CHECKING_ATTEMPTS)[0].last.start
            best = min(best, settled(found), key=lambda candidate: candidate[0])
        return best[2]

    def _through_schedule(self, fit: PenaltyFit, x: Array) -> Outcome:
        if self._leading:
            x = fit.walk(x, self._leading).x
        warm = bool(
            self._leading
            or self.asked.options.cost.alpha is None
            or self.asked.is_delay.any()
            or not self.asked.is_plain
            or isinstance(self.frame, PhasedFrame)
        )
        return fit.finish(x, self.frame.settings.alpha[-1], warm)

    def _checked_by_search(self, fit: PenaltyFit, outcome: Outcome | None) -> Outcome | None:
        """Ask the search for a second opinion, since with the user's weights residuals cannot tell a local minimum."""
        task, seed = self.frame.task, None
        if outcome:
            verdict = judge(fit.reading(outcome.x))
            looks_right = outcome.converged and not verdict.poor and not parameters_on_bounds(fit, outcome.x).any()
            if not self.run.may_search or (
                looks_right and fit.program.n * fit.program.layout.bandwidth**2 > MOST_CHECKED_WORK
            ):
                return outcome
            limits = np.array([[unknown.parameter.lower, unknown.parameter.upper] for unknown in task.unknowns]).T
            seed = fit.start(outcome.x)
            seed = replace(seed, parameters=seed.parameters.clip(*limits) if len(limits) else seed.parameters)
        try:
            x = fit.vector(Search(task, self.run).find(seed, MOST_CHECKING_ATTEMPTS)[0].last.start)
        except NumericalError:
            return outcome
        if not fit.is_finite(x):
            return outcome
        with self.run.aside("searching"):
            fit.restart()
            other = fit.descend(fit.with_noise_levels(x, fit.noise_levels(outcome.x)) if outcome else x, 1e-5, 100)
        if outcome and other.cost > outcome.cost - 1e-4 * fit.program.cost_size(outcome.x):
            return outcome
        self.run.stages = []
        walked = self._through_schedule(fit, other.x)
        if walked.cost > other.cost + 1e-3 * fit.program.cost_size(other.x) and self._leading:
            return fit.finish(other.x, task.options.cost.alpha[-1], warm=True)
        return walked

    def _take_over_alpha(self) -> None:
        """Let an alpha that the user has set in the Pyomo model end the schedule."""
        settings, alpha = self.frame.settings, self.frame.pyomo.alpha.value
        if alpha != settings.alpha[-1]:
            last = CostSettings.convert("alpha", alpha)
            self.frame.settings = replace(settings, alpha=(*(a for a in settings.alpha if a > alpha), *last))
            self._leading, self._warnings = tuple(a for a in self._leading if a > alpha), []

    def solve(self) -> Solution:
        self._take_over_alpha()
        fit = PenaltyFit(self.frame, self.run)
        x = fit.vector()
        outcome = self._through_schedule(fit, x) if fit.is_finite(x) else None
        if self._checks_start:
            outcome, self._checks_start = self._checked_by_search(fit, outcome), False
        if outcome is None:
            fit.require_finite(x)
        assert outcome
        fit.store(x := outcome.x)
        solution = read_solution(fit, outcome, partial(fit.covariance, x), self._settings())
        solution.warnings += self._warnings + fit.delay_warnings(x)
        solution.warnings += grid_warnings(self.frame, x[fit.state_positions], fit.start(x), solution.fitted)
        return solution

    def _settings(self) -> dict[str, Any]:
        used, steps = self.frame.settings, self.frame.steps
        settings: dict[str, Any] = {"alpha": list(used.alpha), "dt": used.dt}
        if isinstance(self.frame, RadauFrame):
            settings |= {"grid": "radau"} | ({"mesh": "steps"} if isinstance(self.frame, PhasedFrame) else {})
        elif not self.frame.model.is_map:
            settings["hermite"] = used.hermite or "model"
            if not used.dt and np.allclose(steps, steps[0], rtol=1e-9, atol=0):
                settings["dt"] = float(f"{steps[0, 0]:.12g}")
        return settings | settings_of(self.frame)


def formulate(task: Task, run: Run) -> PenaltyProblem:
    return PenaltyProblem(with_alpha_from_segments(task, run) if task.options.cost.alpha == "segments" else task, run)


def solve(task: Task, run: Run) -> Solution:
    if task.options.cost.alpha is not None or (lead := _lead(task, run)) is None:
        return formulate(task, run).solve()
    if lead.exact:
        solvers = (lambda s=s: PenaltyProblem(task, run, lead, s).solve() for s in (AMPLY_STIFF, UNYIELDING))
        return never_worse(task, run, lead.exact, *solvers)
    return PenaltyProblem(task, run, lead).solve()
