"""The penalty cost as a Pyomo model, which the user may change, and its solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.readout import read_solution
from odeml.estimators.resolution import grid_warnings
from odeml.estimators.run import Run
from odeml.estimators.weights import settings_of
from odeml.formulation.frame import Frame
from odeml.formulation.phases import PhasedFrame
from odeml.formulation.radau import RadauFrame
from odeml.options.fitting import CostSettings
from odeml.problem.solution import FitWarning, Solution
from odeml.solvers.monitor import Outcome


class PenaltyProblem:
    """It is solved roughly at each of the `leading` alphas, and then fully at the frame's last.

    It `is_warm` if the frame's values are near the optimum. `warnings` are those of the choice of its settings.
    """

    def __init__(
        self,
        frame: Frame,
        run: Run,
        leading: Sequence[float] = (),
        is_warm: bool = True,
        warnings: Sequence[FitWarning] = (),
    ) -> None:
        self.frame = frame
        self.run = run
        self._leading = tuple(leading)
        self._is_warm = is_warm
        self._warnings = list(warnings)

    def solve(self) -> Solution:
        self._take_over_alpha()
        fit = PenaltyFit(self.frame, self.run)
        outcome = self._minimise(fit)
        x = outcome.x
        fit.store(x)
        solution = read_solution(fit, outcome, partial(fit.covariance, x), self._settings())
        solution.warnings += self._warnings + fit.delay_warnings(x)
        solution.warnings += grid_warnings(self.frame, x[fit.state_positions], fit.start(x), solution.fitted)
        return solution

    def _minimise(self, fit: PenaltyFit) -> Outcome:
        x = fit.vector()
        fit.require_finite(x)
        return self._through_schedule(fit, x)

    def _through_schedule(self, fit: PenaltyFit, x: Array) -> Outcome:
        if self._leading:
            x = fit.walk(x, self._leading).x
        return fit.finish(x, self.frame.settings.alpha[-1], warm=self._is_warm or bool(self._leading))

    def _take_over_alpha(self) -> None:
        """Let an alpha that the user has set in the Pyomo model end the schedule."""
        settings = self.frame.settings
        alpha = self.frame.pyomo.alpha.value
        if alpha == settings.alpha[-1]:
            return
        softer = [earlier for earlier in settings.alpha if earlier > alpha]
        self.frame.settings = replace(settings, alpha=(*softer, *CostSettings.convert("alpha", alpha)))
        self._leading = tuple(earlier for earlier in self._leading if earlier > alpha)
        self._warnings = []

    def _settings(self) -> dict[str, Any]:
        """Give the settings that reproduce this cost."""
        frame = self.frame
        used = frame.settings
        settings: dict[str, Any] = {"alpha": list(used.alpha), "dt": used.dt}
        if isinstance(frame, RadauFrame):
            settings["grid"] = "radau"
            if isinstance(frame, PhasedFrame):
                settings["mesh"] = "steps"
        elif not frame.model.is_map:
            settings["hermite"] = used.hermite or "model"
            if not used.dt and np.allclose(frame.steps, frame.steps[0], rtol=1e-9, atol=0):
                settings["dt"] = float(f"{frame.steps[0, 0]:.12g}")
        return settings | settings_of(frame)
