"""Multiple shooting as a least-squares problem: the unknowns are the states at the nodes, and the parameters."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.estimators.noise import NoiseLevels
from odeml.estimators.shooting.legs import Legs, Work
from odeml.estimators.shooting.samples import Leg, Samples
from odeml.estimators.shooting.scorer import NO_SAMPLES, Scorer, measurement_part, prior_parts, rows_by_side
from odeml.estimators.shooting.terms import Terms
from odeml.inference.uncertainty import DataRows
from odeml.language.model import bounds_of
from odeml.options.names import weights_by_name
from odeml.problem.floor import signal_size
from odeml.problem.intervals import intervals_of
from odeml.problem.noise_parts import noise_parts
from odeml.problem.rows import stated_sizes
from odeml.problem.scales import scales_of
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.solvers.gauss_newton import Evaluation

# Measured seconds: for an interval with its share of a solver's step, and for an integrator's step and each slope in
# it.
PER_INTERVAL, PER_STEP, PER_ENTRY = 1.5e-3, 5e-6, 4e-7


class ShootingProblem:
    """Everything is in units that make it of order one: x is the unknowns over `scale`, or their logarithms.

    After `evaluate`, `data_rows` says where the rows of the Jacobian belong.
    """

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
        self._accuracy = accuracy
        self._bind_known_values(start.parameters)
        self.first = np.where(self.held, self.first, self.first.clip(self.lower, self.upper))
        places = self.n_nodal + np.arange(len(task.unknowns))
        self._integrator = Legs(task, [self._leg(node) for node in range(len(nodal))], places, self._count_steps)
        self._noises = []
        parts = []
        for noise in noise_parts(task):
            for side, rows in rows_by_side(task, noise.observable, noise.rows).items():
                self._noises.append(noise)
                parts.append(measurement_part(task, noise.observable, side, rows, places, for_shots=False))
        self._measurements = Scorer(parts, len(task.unknowns))
        self._priors = Scorer(prior_parts(task, places), len(task.unknowns))
        weights = weights_by_name("data_weight", task.options.cost.data_weight, dict.fromkeys(model.columns, 1.0))
        self.levels = NoiseLevels(start.parameters, weights, task.unit_variance or 1.0)
        self.failed: NumericalError | None = None
        # The last integration: the values that shaped it, its samples, and whether its courses hold the grids.
        self._latest: tuple[Array, Samples, bool] | None = None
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

    def _leg(self, node: int) -> Leg:
        interval = self.intervals[node]
        start, end = self.task.span(self.task.experiments[interval.number])
        return Leg(
            interval.number,
            interval.start,
            interval.end,
            slice(interval.rows.start, interval.rows.stop),
            self.columns(node),
            np.arange(self.n_states),
            resumed=not (interval.prepares and interval.start == start),
            closed=interval.end == end and not interval.joined,
            prepares=interval.prepares,
        )

    def _count_steps(self, work: Work) -> None:
        self.effort += PER_INTERVAL * work.n_legs + PER_STEP * work.n_steps + PER_ENTRY * work.n_entry_steps

    def parameters(self, x: Array) -> Array:
        return self.to_natural(x)[self.n_nodal :]

    def units(self, x: Array) -> Array:
        """Give how much each unknown changes for a unit of x."""
        return np.where(self.is_log, self.to_natural(x), self.scale)

    @np.errstate(all="ignore")
    def samples(self, x: Array, with_slopes: bool, grids: list[Array] | None = None) -> Samples:
        """Integrate all intervals, through the `grids` too, unless the last integration will do.

        Raises NumericalError.
        """
        shaping = np.append(x[: self.n_nodal], x[self.n_nodal :][~self.task.is_noise])
        if self._latest:
            last_shaping, samples, had_grids = self._latest
            has_enough = (samples.columns is not None or not with_slopes) and (had_grids or grids is None)
            if has_enough and np.array_equal(last_shaping, shaping):
                return samples
        natural = self.to_natural(x)
        units = self.units(x) if with_slopes else None
        # Even an integration that fails overwrites the last one's samples.
        self._latest = None
        samples = self._integrator.integrate(natural, natural[self.n_nodal :], self._accuracy, units, grids)
        self._latest = shaping, samples, grids is not None
        return samples

    def _data_terms(self, x: Array, with_slopes: bool, for_errors: bool = False) -> Iterator[tuple[str, float, Terms]]:
        """Yield the terms of the measurements, each after the name of its noise's part and its weight."""
        samples = self.samples(x, with_slopes)
        weights = [self.levels.weights[noise.observable.column] for noise in self._noises]
        for part, weight in zip(self._measurements.parts, weights):
            part.set_noise(np.divide(self.levels.unit_variance, weight), for_errors)
        terms = self._measurements.terms(samples, self.parameters(x), with_slopes)
        yield from zip((noise.name for noise in self._noises), weights, terms)

    def _prior_terms(self, x: Array, with_slopes: bool, for_errors: bool = False) -> list[Terms]:
        for part in self._priors.parts:
            part.set_noise(1.0, for_errors)
        return self._priors.terms(NO_SAMPLES, self.parameters(x), with_slopes)

    @np.errstate(all="ignore")
    def prior_cost(self, x: Array) -> float:
        return self.levels.unit_variance * sum(terms.cost for terms in self._prior_terms(x, with_slopes=False))

    @np.errstate(all="ignore")
    def cost(self, x: Array) -> float:
        """Give the cost of the data and the priors in their own units; inf if there is none."""
        try:
            cost = sum(weight * terms.cost for _, weight, terms in self._data_terms(x, with_slopes=False))
        except NumericalError:
            return np.inf
        cost += self.prior_cost(x)
        return cost if np.isfinite(cost) else np.inf

    def _gaps(self, x: Array) -> Iterator[Terms]:
        """Yield how far each interval ends from the next node, and each node from the formula that it is known by."""
        n = self.n_states
        natural = self.to_natural(x)

        def gaps(y: Array, columns: Array, targets: Array) -> Terms:
            sizes = self.scale[targets]
            slopes = np.column_stack([y[:, 1:], -np.ones(len(y))]) / sizes[:, None]
            columns = np.column_stack([np.tile(columns, (len(y), 1)), targets])
            return Terms(True, y[:, 0] / sizes - x[targets], slopes[:, None], columns)

        for node, course in enumerate(self.samples(x, with_slopes=True).courses):
            if self.intervals[node].joined:
                yield gaps(course.y[-1], self.columns(node), (node + 1) * n + np.arange(n))
        for at, node, formula in self._formulas:
            yield gaps(
                self._known(formula, node, natural[self.n_nodal :])[None], self.columns(node)[n:], np.array([at])
            )

    @np.errstate(all="ignore")
    def evaluate(self, x: Array, for_errors: bool = False) -> Evaluation | None:
        try:
            weighted = list(self._data_terms(x, with_slopes=True, for_errors=for_errors))
        except NumericalError as error:
            self.failed = error
            return None
        priors = self._prior_terms(x, with_slopes=True, for_errors=for_errors)
        weighted += [("", self.levels.unit_variance, terms) for terms in priors]
        units = self.units(x)
        residuals = []
        blocks = []
        scored = [np.empty(0)]
        gradient = np.zeros(len(x))
        for _, weight, terms in weighted:
            root = np.sqrt(weight) / self.unit
            terms = replace(terms, slopes=terms.slopes * units[terms.columns][:, None])
            blocks.append(root * terms.sparse_roots(len(x)))
            residuals.append(root * terms.values if terms.is_square else np.zeros(blocks[-1].shape[0]))
            if not terms.is_square:
                scored.append(root**2 * terms.values)
                gradient += 2 * root**2 * terms.half_gradient(len(x))
        jacobian = sparse.vstack(blocks, format="csc")
        jacobian.sum_duplicates()
        self.data_rows = self._data_rows(weighted)
        constraints, normals = _stacked(list(self._gaps(x)), units)
        found = Evaluation(np.concatenate(residuals), constraints, jacobian, normals, np.concatenate(scored), gradient)
        if not np.isfinite(found.residuals.sum() + found.scored.sum() + constraints.sum()):
            self.failed = None
            return None
        return found

    def _data_rows(self, weighted: list[tuple[str, float, Terms]]) -> DataRows:
        """Number the Jacobian's rows. The first kind of root is on a value's location, and the rest on its shape."""
        location: dict[str, list[int]] = defaultdict(list)
        shape: dict[str, list[int]] = defaultdict(list)
        first = 0
        for name, _, terms in weighted:
            n_terms, n_kinds, _ = terms.roots.shape
            location[name] += range(first, first + n_terms)
            shape[name] += range(first + n_terms, first + n_kinds * n_terms)
            first += n_kinds * n_terms
        names = [part.name for part in noise_parts(self.task)]
        return DataRows(*({name: np.array(rows[name], int) for name in names} for rows in (location, shape)))


def _stacked(gaps: list[Terms], units: Array) -> tuple[Array, sparse.csc_array]:
    """Give the values of the constraints, and their Jacobian by x."""
    values = np.concatenate([[], *(own.values for own in gaps)])
    slopes = np.concatenate([[], *(own.slopes.ravel() for own in gaps)])
    columns = np.concatenate([np.empty(0, int), *(own.columns.ravel() for own in gaps)])
    starts = np.cumsum([0, *(len(row) for own in gaps for row in own.columns)])
    return values, sparse.csr_array((slopes * units[columns], columns, starts), (len(values), len(units))).tocsc()
