"""The penalty method: the equations hold approximately, and ever more tightly as alpha falls."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from odeml.errors import NumericalError
from odeml.formulation.frame import Frame
from odeml.formulation.grid import data_step, even_grid
from odeml.formulation.radau import RadauFrame
from odeml.formulation.task import Task
from odeml.methods.automatic import automatic_frame
from odeml.methods.continuation import Continuation
from odeml.methods.delays import scan_delays, settle_delays
from odeml.methods.estimate import FitWarning
from odeml.methods.frames import penalty_frame, settings_of
from odeml.methods.readout import parameters_on_bounds, read_solution
from odeml.methods.resolution import grid_warnings
from odeml.methods.run import Run
from odeml.methods.search import Search, requested_start, start_grids
from odeml.methods.solution import Solution
from odeml.methods.starts import Start, is_automatic, is_continued
from odeml.methods.verdict import judge
from odeml.solvers.monitor import Outcome
from odeml.vectorized import Array

# Unknowns times bandwidth squared, beyond which a fit that looks right is not checked against a search.
MOST_CHECKED_WORK = 2e9
MOST_CHECKING_ATTEMPTS = 6


class PenaltyProblem:
    """Construction writes the Pyomo model down, which takes pilot fits if settings or delays are to be found."""

    frame: Frame

    def __init__(self, task: Task, run: Run) -> None:
        self.run, self.asked = run, task
        self._warnings: list[FitWarning] = []
        self._checks_start = False
        if task.options.alpha is None:
            self.frame, self._warnings = automatic_frame(task, run)
            self._leading = self.frame.task.options.alpha[-2:-1] if task.options.solver == "ipopt" else ()
            return
        task = task.with_options(bounds=task.options.bounds or "soft")
        even = task.options.grid != "radau" and not task.model.is_map
        grids = [even_grid(task, e, task.options.dt) for e in task.experiments] if even else start_grids(task)
        start = requested_start(task, grids, run)
        if task.is_delay.any():
            self.frame, self._leading = self._frame_at_best_delays(task, start), ()
        else:
            self.frame, self._leading = penalty_frame(task, start), task.options.alpha[:-1]
            self._checks_start = is_automatic(task)

    def _frame_at_best_delays(self, task: Task, start: Start) -> Frame:
        def minimise(fit: Continuation, x: Array) -> Array:
            return fit.descend(x, 1e-6, task.options.max_iterations).x

        def settled(start: Start) -> tuple[float, bool, Frame]:
            with self.run.aside("fitting the delays"):
                fit = settle_delays(task, start, self.run, minimise)
            x = fit.variables.read()
            return fit.program.cost(x), judge(task, fit.parameters(x), fit.fitted(x)).poor, fit.frame

        step = task.options.dt or min(data_step(task, experiment) for experiment in task.experiments)
        best = settled(start if is_continued(task) else scan_delays(task, start, step, self.run)[0])
        if best[1] and is_automatic(task) and self.run.may_search:
            found = self._search(task).run_attempts(most=MOST_CHECKING_ATTEMPTS)[0].top.start
            best = min(best, settled(found), key=lambda candidate: candidate[0])
        return best[2]

    def _search(self, task: Task) -> Search:
        own = {"data_weight": {}, "model_weight": {}, "history_weight": {}, "bounds": "hard"}
        return Search(task.with_options(**own), self.run)

    def _through_schedule(self, fit: Continuation, x: Array) -> Outcome:
        if self._leading:
            x = fit.walk(x, self._leading).x
        warm = bool(self._leading or self.asked.options.alpha is None or self.asked.is_delay.any())
        return fit.finish(x, self.frame.task.options.alpha[-1], warm)

    def _checked_by_search(self, fit: Continuation, outcome: Outcome | None) -> Outcome | None:
        """With the user's weights, residuals cannot tell a local minimum, so the search gives a second opinion."""
        task, seed = self.frame.task, None
        if outcome:
            verdict = judge(task, fit.parameters(outcome.x), fit.fitted(outcome.x))
            looks_right = outcome.converged and not verdict.poor and not parameters_on_bounds(fit, outcome.x).any()
            if not self.run.may_search or (
                looks_right and fit.program.n * fit.program.layout.bandwidth**2 > MOST_CHECKED_WORK
            ):
                return outcome
            limits = np.array([[unknown.parameter.lower, unknown.parameter.upper] for unknown in task.unknowns]).T
            seed = fit.start(outcome.x)
            seed = replace(seed, parameters=seed.parameters.clip(*limits) if len(limits) else seed.parameters)
        try:
            x = fit.vector(self._search(task).run_attempts(seed, MOST_CHECKING_ATTEMPTS)[0].top.start)
        except NumericalError:
            return outcome
        if not fit.is_finite(x):
            return outcome
        with self.run.aside("searching"):
            fit.restart()
            other = fit.descend(fit.with_noise_sizes(x, seed.parameters) if seed else x, 1e-5, 100)
        if outcome and other.cost > outcome.cost * (1 - 1e-4):
            return outcome
        self.run.stages = []
        walked = self._through_schedule(fit, other.x)
        if walked.cost > other.cost * (1 + 1e-3) and self._leading:
            return fit.finish(other.x, task.options.alpha[-1], warm=True)
        return walked

    def solve(self) -> Solution:
        fit = Continuation(self.frame, self.run)
        x = fit.vector()
        outcome = self._through_schedule(fit, x) if fit.is_finite(x) else None
        if self._checks_start:
            outcome, self._checks_start = self._checked_by_search(fit, outcome), False
        if outcome is None:
            fit.require_finite(x)
        assert outcome
        fit.store(x := outcome.x)
        solution = read_solution(fit, outcome, partial(fit.spread, x), self._settings())
        solution.warnings += self._warnings + fit.delay_warnings(x)
        solution.warnings += grid_warnings(self.frame, x[fit.state_positions], fit.start(x), solution.fitted)
        return solution

    def _settings(self) -> dict[str, Any]:
        options, steps = self.frame.task.options, self.frame.steps
        settings: dict[str, Any] = {"alpha": list(options.alpha), "dt": options.dt}
        if isinstance(self.frame, RadauFrame):
            settings["grid"] = "radau"
        elif not self.frame.model.is_map:
            settings["hermite"] = options.hermite or "model"
            if not options.dt and np.allclose(steps, steps[0], rtol=1e-9, atol=0):
                settings["dt"] = float(f"{steps[0, 0]:.12g}")
        return settings | settings_of(self.frame)
