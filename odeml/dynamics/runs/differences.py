"""Slopes that the stepper cannot give for equations with a delay, as differences between whole runs."""

from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.dynamics.system import system_of
from odeml.language.expressions import names_in
from odeml.language.model import Model

# The step, as a share of a typical size, and a tolerance that is far below it.
STEP, TOLERANCE = 1e-5, 1e-9
# A step changes a delay by at least this share of the time spanned, since a delay near zero tells no size.
LEAST_DELAY_STEP = 1e-8


def step_of_delay(model: Model, p: Array, k: int, step: float, span: float) -> float:
    """Lengthen a step of parameter k if it would change a delay by so little that rounding hides the effect."""
    system = system_of(model)
    moved = p.copy()
    moved[k] += step
    change = max(abs(system.value(d.lag, moved, {}, 0.0) - system.value(d.lag, p, {}, 0.0)) for d in model.delays)
    return step * max(1.0, LEAST_DELAY_STEP * span / change) if change > 0 else step


class Differences:
    """Stands in for an `Integration` with slopes.

    If only inputs are delayed, the stepper gives all slopes but those by the parameters that set a delay.
    """

    def __init__(
        self,
        model: Model,
        p: Array,
        experiment: Experiment,
        first: Array,
        accuracy: Accuracy,
        units: Array,
        varied: Array | None,
    ) -> None:
        self._model = model
        self._p = p
        self._experiment = experiment
        self._first = first
        self._units = units
        self._varied = varied
        numbers = np.arange(len(p)) if varied is None else varied
        self._parameter_of = dict(enumerate(numbers.tolist(), len(units) - len(numbers)))
        self._stepper_has_slopes = "remembered states" not in model.features
        if self._stepper_has_slopes:
            in_delays = names_in("parameter", *(delay.lag for delay in model.delays_in_equations))
            self._differenced = [c for c, k in self._parameter_of.items() if model.parameter_names[k] in in_delays]
        else:
            self._differenced = list(range(len(units)))
        tolerance = min(accuracy.tolerance, TOLERANCE) if self._differenced else accuracy.tolerance
        self._accuracy = replace(accuracy, tolerance=tolerance)
        self.n_steps = 0
        self.jumps: list[tuple[float, Array, Array]] = []

    def _run(self, p: Array, first: Array, times: Array, **ends: bool) -> Array:
        units = self._units if first.shape[1] > 1 else None
        run = Integration(self._model, p, self._experiment, first, self._accuracy, units, varied=self._varied)
        try:
            return run.run(times, None, **ends)
        finally:
            self.n_steps += run.n_steps

    def run(self, times: Array, **ends: bool) -> Array:
        found = np.empty((len(times), *self._first.shape))
        centre = self._first if self._stepper_has_slopes else self._first[:, :1]
        found[:] = self._run(self._p, centre, times, **ends)
        for column in self._differenced:
            step = STEP * self._units[column]
            p = self._p.copy()
            if column in self._parameter_of:
                k = self._parameter_of[column]
                step = step_of_delay(self._model, p, k, step, times[-1] - times[0])
                p[k] += step
            first = self._first[:, :1] + step * self._first[:, [1 + column]]
            found[:, :, 1 + column] = (self._run(p, first, times, **ends)[:, :, 0] - found[:, :, 0]) / step
        return found
