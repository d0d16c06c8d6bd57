"""Multiple shooting as a least-squares problem: the unknowns are the states at the nodes, and the parameters."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.differences import Differences
from odeml.dynamics.runs.integration import Accuracy, Integration, SteadyStates
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.estimators.noise import NoiseLevels
from odeml.estimators.shooting.delays import Lookback
from odeml.estimators.shooting.measurements import Measurements, Samples
from odeml.language.model import bounds_of
from odeml.options.names import weights_by_name
from odeml.problem.floor import signal_size
from odeml.problem.intervals import intervals_of
from odeml.problem.rows import stated_sizes
from odeml.problem.scales import scales_of
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.solvers.gauss_newton import Evaluation

# Measured seconds: for an interval with its share of a solver's step, and for an integrator's step and each slope in
# it.
PER_INTERVAL, PER_STEP, PER_ENTRY = 1.5e-3, 5e-6, 4e-7


class ShootingProblem:
    """Everything is in units that make it of order one: x is the unknowns over `scale`, or their logarithms."""

    def __init__(self, task: Task, start: Start, accuracy: Accuracy) -> None:
        self.task, self.system, model = task, system_of(task.model), task.model
        self.intervals, self.n_states = intervals_of(task), len(model.states)
        self.n_nodal = len(self.intervals) * self.n_states
        nodal = np.vstack([start.paths[i.number].before(i.start) for i in self.intervals])
        sizes = np.maximum(scales_of(task).with_sizes_from(start).sizes, 0.01 * np.abs(nodal).max(axis=0))
        # Powers of two leave a state's digits alone, so that a test such as `valve == 1` holds.
        self.sizes = 2.0 ** np.log2(sizes).round()
        self.is_log = np.append(np.zeros(self.n_nodal, bool), [u.parameter.log for u in task.unknowns]).astype(bool)
        bounds = bounds_of(model.states) * len(nodal) + bounds_of(unknown.parameter for unknown in task.unknowns)
        lower, upper = np.array(bounds).T
        usual = np.minimum((upper - lower) / 100, 1.0)[self.n_nodal :]
        self.scale = np.append(
            np.tile(self.sizes, len(nodal)), np.where(start.parameters != 0, np.abs(start.parameters), usual)
        )
        self.lower, self.upper = self.to_internal(lower), self.to_internal(upper)
        self.held = np.append(np.zeros(self.n_nodal, bool), ~task.is_free)
        self.first = self.to_internal(np.append(nodal, start.parameters))
        self.effort = 0.0  # in rough seconds, as a Run counts it
        self._accuracy, self._lookback = accuracy, Lookback(task, self.intervals)
        self._bind_known_values(start.parameters)
        self.first = np.where(self.held, self.first, self.first.clip(self.lower, self.upper))
        self._times, self.measurements = task.dataset.times, Measurements(task)
        weights = weights_by_name("data_weight", task.options.cost.data_weight, dict.fromkeys(model.columns, 1.0))
        self.levels = NoiseLevels(start.parameters, weights, task.unit_variance or 1.0)
        self.failed: NumericalError | None = None
        self._steady_states: SteadyStates = {}
        self._sampled_at: Array | None = None
        self.set_unit()

    def set_unit(self) -> None:
        """Choose the unit of the residuals so that a gap of a state's size weighs as much as one interval's signal."""
        task, total = self.task, 0.0
        for observable, plain, floor in zip(
            task.model.observables, task.as_squares.model.observables, scales_of(task).noise
        ):
            present = ~np.isnan(task.dataset.column(observable.column))
            sizes = stated_sizes(task, plain, self.levels.parameters)[present] * (1.0 if plain is observable else floor)
            total += self.levels.weights[observable.column] * ((signal_size(task.dataset, plain) / sizes) ** 2).sum()
        self.unit = float(np.sqrt(total / len(self.intervals))) or 1.0

    def to_internal(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.log(values.clip(0)), values / self.scale)

    def to_natural(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.exp(x), x * self.scale)

    def _bind_known_values(self, parameters: Array) -> None:
        """Bind the known values: a number holds its unknown, and a formula in the parameters is a constraint."""
        self._formulas = []
        for node in (node for node, interval in enumerate(self.intervals) if interval.prepares):
            self.held[self.columns(node)[: self.n_states]] = [state.algebraic for state in self.task.model.states]
        for k, state in enumerate(self.task.model.states):
            if not state.known:
                continue
            spans = [self.task.span(experiment) for experiment in self.task.experiments]
            nodes = {
                i.number: j
                for j, i in reversed(list(enumerate(self.intervals)))
                if i.start == state.known.time_from(spans[i.number][0])
            }
            value = self.system.symbolic([state.known.value])
            formula = self.system.on_arrays(ca.vertcat(value, ca.gradient(value, self.system.p)))
            for node in nodes.values():
                at = node * self.n_states + k
                self.lower[at], self.upper[at] = -np.inf, np.inf
                self.first[at] = self._known(formula, node, parameters)[0] / self.scale[at]
                if ca.depends_on(value, self.system.p) and not state.algebraic:
                    self._formulas.append((at, node, formula))
                else:
                    self.held[at] = True

    def _known(self, formula: Callable[..., Array], node: int, parameters: Array) -> Array:
        interval = self.intervals[node]
        u = self.system.inputs_at(self.task.experiments[interval.number].inputs, interval.start)
        p, delayed = parameters[self.task.slots[interval.number]], np.zeros(len(self.task.model.delays))
        return formula(np.zeros(self.n_states), p, u, interval.start, delayed)

    def columns(self, node: int) -> Array:
        """Return the unknowns that an interval depends on: its node, then its experiment's parameters."""
        slots = self.task.slots[self.intervals[node].number]
        return np.append(node * self.n_states + np.arange(self.n_states), self.n_nodal + slots)

    @property
    def needs_slopes(self) -> bool:
        return True

    def follow(self, natural: Array, node: int, times: Array) -> tuple[Array, list[tuple[float, Array, Array]]]:
        """Integrate an interval to `times`, which span it, and list its jumps as (time, before, after).

        Axis 1 has the states, then their slopes by `columns(node)`. Raises NumericalError.
        """
        interval, columns, n = self.intervals[node], self.columns(node), self.n_states
        experiment, p = self.task.experiments[interval.number], natural[columns[n:]]
        units = np.where(self.is_log[columns], natural[columns], self.scale[columns])
        first = np.column_stack([natural[columns[:n]], np.eye(n, len(columns))])
        integration: Any
        if not self.needs_slopes:
            integration = Integration(self.task.model, p, experiment, first[:, :1], self._accuracy)
        elif "memory" in self.task.model.features:
            integration = Differences(self.task.model, p, experiment, first, self._accuracy, units, np.arange(len(p)))
        else:
            integration = Integration(self.task.model, p, experiment, first, self._accuracy, units)
        integration.steady_states = self._steady_states
        is_first = interval.prepares and interval.start == self.task.span(experiment)[0]
        is_last = interval.end == self.task.span(experiment)[1] and not interval.joined
        try:
            found, units = integration.run(times, resumed=not is_first, closed=is_last), np.append(1.0, units)
            # Slopes that were left out become zeros.
            units = units * (np.arange(len(units)) < found.shape[2])
        finally:
            self.effort += PER_INTERVAL + integration.n_steps * (PER_STEP + PER_ENTRY * first.size)
        return (found * units).mT, [(time, (a * units).T, (b * units).T) for time, a, b in integration.jumps]

    def _sample(self, x: Array) -> None:
        """Integrate all intervals, for the `samples` and the gaps between the intervals. Raises NumericalError."""
        natural, n, self._steady_states = self.to_natural(x), self.n_states, {}
        n_columns = n + len(self.task.model.parameters)
        at_rows, places = np.empty((len(self._times), 1 + n_columns, n)), np.empty((len(self._times), n_columns), int)
        gaps: list[tuple[Array, Array, Array]] = []
        units = np.where(self.is_log, natural, self.scale)[self.n_nodal :]
        self._lookback.plan(natural[self.n_nodal :])
        for node, interval in enumerate(self.intervals):
            rows = slice(interval.rows.start, interval.rows.stop)
            times = np.unique([interval.start, *self._times[rows], *self._lookback.times_in(node), interval.end])
            states = self.follow(natural, node, times)[0]
            at_rows[rows], places[rows] = states[np.searchsorted(times, self._times[rows])], self.columns(node)
            self._lookback.take(node, times, states, self.columns(node))
            for k in range(n * interval.joined):
                end, following = states[-1, :, k] / self.sizes[k], (node + 1) * n + k
                gaps.append((end[0] - x[following], np.append(self.columns(node), following), np.append(end[1:], -1.0)))
        for at, node, formula in self._formulas:
            value, columns = (
                self._known(formula, node, natural[self.n_nodal :]) / self.scale[at],
                self.columns(node)[n:],
            )
            own = np.where(self.is_log[columns], natural[columns], self.scale[columns])
            gaps.append((value[0] - x[at], np.append(columns, at), np.append(value[1:] * own, -1.0)))
        delayed = self._lookback.delayed(units)
        self.samples = Samples(
            at_rows[:, 0], at_rows[:, 1:], places, natural[self.n_nodal :], units, self.n_nodal, delayed
        )
        self._gaps, self._sampled_at = gaps, x.copy()

    @np.errstate(all="ignore")
    def evaluate(self, x: Array, for_errors: bool = False) -> Evaluation | None:
        try:
            if self._sampled_at is None or not np.array_equal(x, self._sampled_at):
                self._sample(x)
        except NumericalError as error:
            self.failed = error
            return None
        gaps = self._gaps
        residuals, jacobian, scored, gradient = self.measurements.evaluate(
            self.samples, self.levels, self.unit**-2, for_errors
        )
        values = np.array([gap[0] for gap in gaps])
        if not np.isfinite(residuals.sum() + scored.sum() + values.sum()):
            self.failed = None
            return None
        normals = _rows([gap[1] for gap in gaps], [gap[2] for gap in gaps], len(x))
        return Evaluation(residuals, values, jacobian, normals, scored, gradient)


def _rows(columns: list[Array], entries: list[Array], n: int) -> sparse.csc_array:
    starts = np.cumsum([0, *map(len, columns)])
    parts = np.concatenate([[], *entries]), np.concatenate([np.empty(0, int), *columns]), starts
    return sparse.csr_array(parts, shape=(len(columns), n)).tocsc()
