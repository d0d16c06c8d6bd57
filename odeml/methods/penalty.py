"""The penalty method: the equations hold approximately, and ever more tightly as alpha falls."""

from typing import Any

import numpy as np

from odeml.formulation.penalty import PenaltyFormulation
from odeml.formulation.task import Task
from odeml.methods.automatic import choose_settings
from odeml.methods.compiled import states_on
from odeml.methods.continuation import Continuation
from odeml.methods.estimate import Estimate, FitWarning, Track
from odeml.methods.noise import noise_starts
from odeml.methods.readout import read_solution, reported_positions
from odeml.methods.run import Run
from odeml.methods.starts import requested_start
from odeml.methods.summary import summarise
from odeml.solvers.banded import blas_threads

# Of the error of the finite differences, as a fraction of the slopes.
COARSE_GRID = 0.02


class PenaltyProblem:
    def __init__(self, task: Task, run: Run) -> None:
        self.run = run
        if task.options.alpha is None:
            task = choose_settings(task)
        self.task = task = task.with_options(bounds=task.options.bounds or "soft")
        self.frame = frame = PenaltyFormulation(task)
        start = requested_start(task, [piece.times for piece in frame.pieces])
        frame.set_values(noise_starts(task, start.parameters), states_on(frame, start))

    def solve(self) -> Estimate:
        assert self.task.options.alpha
        *leading, last = self.task.options.alpha
        fit = Continuation(self.frame, self.run)
        x = fit.vector()
        fit.require_finite(x)
        if leading:
            x = fit.walk(x, leading).x
        outcome = fit.finish(x, last, warm=bool(leading))
        fit.store(outcome.x)
        spread = None
        if not self.run.monitor.stop_reason() and (covariance := fit.covariance(outcome.x)):
            with blas_threads(fit.program.layout.bandwidth, self.task.options.jobs), np.errstate(all="ignore"):
                spread = covariance.spread(reported_positions(fit), fit.all_data_rows, fit.scale(outcome.x))
        solution = read_solution(fit, outcome, spread, self._settings())
        solution.warnings += self._grid_warnings(solution.tracks)
        return summarise(solution, self.run.stages)

    def _settings(self) -> dict[str, Any]:
        options, m = self.task.options, self.frame.pyomo
        steps = [self.frame.step(piece) for piece in self.frame.pieces]
        settings: dict[str, Any] = {
            "alpha": list(options.alpha or ()),
            "dt": options.dt
            or (float(f"{steps[0]:.12g}") if np.allclose(steps, steps[0], rtol=1e-9, atol=0) else None),
            "hermite": options.hermite,
            "bounds": options.bounds,
        }
        for name in ("data_weight", "model_weight", "smooth_weight"):
            weights = m.component(name).extract_values()
            settings[name] = weights if len(set(weights.values())) > 1 else next(iter(weights.values()))
        return settings | ({"bound_weight": m.bound_weight.value} if options.bounds == "soft" else {})

    def _grid_warnings(self, tracks: list[Track]) -> list[FitWarning]:
        worst = np.max([difference_error(track.states) for track in tracks], axis=0)
        if worst.max() < COARSE_GRID:
            return []
        name, dt = self.task.model.state_names[worst.argmax()], self.frame.step(self.frame.pieces[0])
        message = f"with dt = {dt:.4g} the slope of {name} is off by about {worst.max():.0%}; try dt = {dt / 4:.4g}"
        return [FitWarning("grid_too_coarse", message)]


def difference_error(states: Any) -> Any:
    """For each state, the five-point stencil's error (a thirtieth of the fifth difference) over the slope."""
    if len(states) < 6:
        return np.ones(states.shape[1])
    error, slope = (np.sqrt(np.mean(np.diff(states, order, axis=0) ** 2, axis=0)) for order in (5, 1))
    return error / 30 / (slope + 1e-9 * np.abs(states).max(axis=0) + 1e-300)
