"""Slopes of equations with a delay. The stepper has none for those, so they are differences between whole runs."""

from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.language.model import Model

# The step, as a share of a typical size, and a tolerance that is far below it.
STEP, TOLERANCE = 1e-5, 1e-9


class Differences:
    """Stands in for an `Integration` with slopes."""

    def __init__(
        self,
        model: Model,
        p: Array,
        experiment: Experiment,
        first: Array,
        accuracy: Accuracy,
        units: Array,
        varied: Array,
    ) -> None:
        self._model, self._p, self._experiment, self._first, self._units = model, p, experiment, first, units
        self._accuracy, self.n_steps = replace(accuracy, tolerance=min(accuracy.tolerance, TOLERANCE)), 0
        self._moves = np.zeros((len(units), len(p)))
        self._moves[len(units) - len(varied) + np.arange(len(varied)), varied] = 1.0
        self.jumps: list[tuple[float, Array, Array]] = []

    def _states(self, p: Array, first: Array, times: Array) -> Array:
        run = Integration(self._model, p, self._experiment, first[:, None], self._accuracy)
        try:
            return run.run(times)[:, :, 0]
        finally:
            self.n_steps += run.n_steps

    def run(self, times: Array, **_: bool) -> Array:
        centre = self._states(self._p, self._first[:, 0], times)
        slopes = (
            (self._states(self._p + step * move, self._first[:, 0] + step * direction, times) - centre) / step
            for step, move, direction in zip(STEP * self._units, self._moves, self._first.T[1:])
        )
        return np.stack([centre, *slopes], axis=2)
