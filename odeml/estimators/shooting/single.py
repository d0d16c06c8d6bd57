"""Single shooting: -2 log posterior, its gradient and Fisher's curvature, from one integration of each experiment.

It has few unknowns and little overhead, so a start costs milliseconds. On chaos it is useless.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, on_numbers
from odeml.dynamics.runs.integration import Accuracy
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.estimators.shooting.ability import free_first_states
from odeml.estimators.shooting.formulas import shot_term
from odeml.estimators.shooting.legs import Legs, Work
from odeml.estimators.shooting.linear import linear_blocks
from odeml.estimators.shooting.point import Point
from odeml.estimators.shooting.samples import Leg, Samples
from odeml.estimators.shooting.scorer import Scorer, measurement_part, prior_parts, rows_by_side
from odeml.estimators.shooting.terms import Terms
from odeml.language.expressions import Number, names_reached
from odeml.language.model import Model, Observable, bounds_of
from odeml.language.rewriting import before_the_start
from odeml.likelihood.special import NUMPY
from odeml.likelihood.terms import Term, prior_term
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.noise_parts import mixes_noises
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Path, Start
from odeml.problem.task import Task

# A value that is known at a later time is held to this share of its state's size.
LATER_SLACK = 1e-3
# Measured seconds: for an experiment or a column, for a step, and for each entry of y in a step.
PER_PART, PER_STEP, PER_ENTRY = 1.2e-4, 3e-6, 1.5e-7
# Measured seconds for the slopes of one measurement.
PER_ROW = 7e-7


@lru_cache(maxsize=8)
def _known_values(model: Model) -> tuple[ca.SX, ca.SX]:
    """Give the symbols p, u and t, and a row for each state: its known value, then that one's slopes by p."""
    system = system_of(model)
    known = system.symbolic([state.known.value if state.known else Number(0.0) for state in model.states])
    slopes = ca.jacobian(known, system.p, {"allow_reverse": False})
    return ca.vertcat(system.p, system.u, system.t), ca.horzcat(known, slopes)


@lru_cache(maxsize=256)
def _shaping(model: Model, picked: tuple[tuple[str, float], ...]) -> Array:
    """Mark the parameters that the states depend on, where `pick` has these values of its inputs."""
    earlier = before_the_start(model).dynamic_expressions if model.steady else ()
    reached = names_reached("parameter", model.dynamic_expressions + earlier, dict(picked))
    return np.array([name in reached for name in model.parameter_names], bool)


def _cost(term: Term) -> float:
    return float(np.sum(term.residual**2 if term.cost is None else term.cost))


@dataclass(frozen=True)
class _Part:
    """The `rows` of one column that lie on one `side` of their values."""

    observable: Observable
    side: int
    rows: Array


class SingleShooting:
    """The free values are the unknowns numbered `free`, and then the `firsts`.

    A column that states no noise counts by its weight, with the variance that suits its residuals best. Nothing is
    compiled, and no slopes are held, until an evaluation needs them.
    """

    def __init__(self, task: Task, weights: Mapping[str, float]) -> None:
        self.task = task
        self._weights = weights
        self.free = np.flatnonzero(task.is_free)
        self.firsts = free_first_states(task)
        self.n = len(self.free) + len(self.firsts)
        known = [state.known for state in task.model.states]
        self.later = [(e, k, own.time) for e, k in self.firsts if (own := known[k]) and own.time is not None]
        self.effort = 0.0
        self.most_steps = 0  # of any experiment, in the last evaluation
        # If it is set, passing a state's bound by this share of its size, in one row, costs 1.
        self.bound_slack: float | None = None
        self._held = task.starts
        # What is not free has its slopes put in a spare column.
        self._places = np.full(len(task.unknowns), self.n)
        self._places[self.free] = np.arange(len(self.free))
        self._plan_legs()
        # Free values that shape no state, such as scales and noises, can be changed without integrating again.
        self.shapes = self._mark_shaping()
        self._parts = [
            _Part(observable, side, rows)
            for observable in task.model.observables
            for side, rows in rows_by_side(task, observable, ~np.isnan(task.dataset.column(observable.column))).items()
        ]
        self._effort_of_slopes = sum(PER_PART + PER_ROW * len(part.rows) for part in self._parts)
        self._state_bounds = np.array(bounds_of(task.model.states)).T
        self._samples = Samples(np.zeros((len(task.row_slots), len(known))), np.empty(0), None, {}, [])
        self._later_misses: list[Terms] = []

    @property
    def weights(self) -> Mapping[str, float]:
        return self._weights

    @weights.setter
    def weights(self, weights: Mapping[str, float]) -> None:
        self._weights = weights
        # The scorer is made again, with these.
        vars(self).pop("_scorer", None)

    def _plan_legs(self) -> None:
        task = self.task
        model = task.model
        choices = [signal.name for signal in model.inputs if signal.n_choices and signal.name not in model.read_by_row]
        owners, states = np.array(self.firsts, int).reshape(-1, 2).T
        self._legs: list[Leg] = []
        first_row = 0
        for number, (experiment, slots) in enumerate(zip(task.experiments, task.slots)):
            levels = {name: experiment.inputs[name].level for name in choices}
            picked = tuple((name, level) for name, level in levels.items() if level is not None)
            varied = np.flatnonzero(_shaping(model, picked) & task.is_free[slots])
            own = np.flatnonzero(owners == number)
            columns = np.append(len(self.free) + own, self._places[slots[varied]])
            start, end = task.span(experiment)
            rows = slice(first_row, first_row + len(experiment.times))
            self._legs.append(Leg(number, start, end, rows, columns, states[own], varied))
            first_row = rows.stop

    def _mark_shaping(self) -> Array:
        """Mark the free values that the states, or the times at which the observables read them, depend on."""
        task = self.task
        shapes = np.zeros(self.n + 1, bool)
        shapes[np.concatenate([leg.columns for leg in self._legs])] = True
        if task.model.observed_delays:
            shapes[self._places[task.is_delay]] = True
        return shapes[:-1]

    @cached_property
    def linear_blocks(self) -> list[Array]:
        """Number the free values that are to be projected out, in blocks that share no measurement."""
        blocks = linear_blocks(self.task)
        # A projection evaluates the measurements a second time, which pays only if it settles most of the values.
        pays = 2 * sum(block.size for block in blocks) > self.n
        return [self._places[block] for block in blocks] if pays else []

    @cached_property
    def _integrator(self) -> Legs:
        return Legs(self.task, self._legs, self._places, self._count_steps)

    @cached_property
    def _known(self) -> Callable[[Array], Array]:
        return on_numbers(*_known_values(self.task.model))

    @cached_property
    def _scorer(self) -> Scorer:
        parts = []
        for own in self._parts:
            parts.append(measurement_part(self.task, own.observable, own.side, own.rows, self._places, for_shots=True))
            parts[-1].record.weight = self.weights[own.observable.column]
        for number, group in enumerate(self._sharing_a_variance):
            for k in group:
                parts[k].record.group = number
                parts[k].record.least = self._least_squares[k]
        return Scorer(parts + prior_parts(self.task, self._places), len(self.task.unknowns))

    @cached_property
    def _sharing_a_variance(self) -> list[list[int]]:
        """Group the parts that state no noise. They share one variance, unless other columns state theirs."""
        groups: dict[str, list[int]] = {}
        for k, part in enumerate(self._parts):
            if not part.observable.states_noise:
                groups.setdefault(part.observable.column if mixes_noises(self.task) else "", []).append(k)
        return list(groups.values())

    @cached_property
    def _least_squares(self) -> list[float]:
        """Give for each part the sum of squares below which its data count as exact."""
        dataset = self.task.dataset
        return [len(part.rows) * (LEAST_NOISE * signal_size(dataset, part.observable)) ** 2 for part in self._parts]

    def _count_steps(self, work: Work) -> None:
        self.effort += PER_PART * work.n_legs + PER_STEP * work.n_steps + PER_ENTRY * work.n_entry_steps

    @property
    def states(self) -> Array:
        """Give the states in each row of the data, after the last integration."""
        return self._samples.states

    def overshoots(self) -> Array:
        """Give how far each state is beyond its bounds in each row, after the last integration."""
        return self.states - self.states.clip(*self._state_bounds)

    def unknowns(self, values: Array) -> Array:
        """Give all of the task's unknowns, with the free ones at these values."""
        found = self._held.copy()
        found[self.free] = values[: len(self.free)]
        return found

    def values_of(self, start: Start) -> Array:
        firsts = [start.paths[e].before(self._legs[e].start)[k] for e, k in self.firsts]
        return np.append(start.parameters[self.free], firsts)

    def reading(self, values: Array) -> Reading:
        """Read the observables off the states of the last integration."""
        return self._samples.reading(self.task, self.unknowns(values))

    def as_start(self, values: Array, grids: list[Array], accuracy: Accuracy) -> Start:
        """Give the solution on these grids, at the samples and where those look back to. A jump's time comes twice."""
        unknowns = self.unknowns(values)
        samples = self._integrator.integrate(values, unknowns, accuracy, grids=grids)
        courses = (course.with_jumps() for course in samples.courses)
        return Start(unknowns, [Path(times, y[:, :, 0]) for times, y in courses])

    @np.errstate(all="ignore")
    def _later_miss(self, unknowns: Array, number: int, k: int, time: float) -> Terms:
        """Give the term for how far state k is from the value that it is known to have at a later time."""
        leg = self._legs[number]
        course = self._samples.courses[number]
        found = course.y[np.searchsorted(course.times, time), k]
        inputs = system_of(self.task.model).inputs_at(self.task.experiments[number].inputs, time)
        known = self._known(np.concatenate([unknowns[self.task.slots[number]], inputs, [time]]))[k]
        # The leg's first columns are first states, which the known value has no slopes by.
        wanted = np.concatenate([known[:1], np.zeros(len(leg.free_states)), known[1:][leg.varied]])
        miss = (found - wanted[: len(found)]) / (LATER_SLACK * scales_of(self.task).sizes[k])
        return Terms(True, miss[:1], miss[None, None, 1:], leg.columns[None, : len(miss) - 1])

    def _bound_misses(self, slack: float) -> Terms:
        """Give the terms for how far the states are beyond their bounds."""
        samples = self._samples
        beyond = self.overshoots()
        rows, k = np.nonzero(beyond)
        bounds = np.abs(samples.states[rows, k] - beyond[rows, k])
        sizes = slack * np.where(bounds > 0, bounds, scales_of(self.task).sizes[k])
        slopes = samples.slopes[rows, k] / sizes[:, None]
        columns = np.empty(slopes.shape, int) if samples.columns is None else samples.columns[rows]
        return Terms(True, beyond[rows, k] / sizes, slopes[:, None], columns)

    def _weighed(self, costs: Sequence[float]) -> float:
        """Give the cost of the data from those of its parts, as the native scoring does."""
        weights = [self.weights[part.observable.column] for part in self._parts]
        total = sum(w * cost for w, cost, part in zip(weights, costs, self._parts) if part.observable.states_noise)
        for group in self._sharing_a_variance:
            n = sum(len(self._parts[k].rows) for k in group)
            total += n * np.log(sum(weights[k] * (costs[k] + self._least_squares[k]) for k in group) / n)
        return float(total)

    def _prior_cost(self, unknowns: Array) -> float:
        return sum(_cost(prior_term(NUMPY, prior, unknowns[k], 0.0)) for k, prior in self.task.priors.items())

    @np.errstate(all="ignore")
    def cost_of(self, reading: Reading) -> float:
        """Give the cost of any fit, without the terms for later values and bounds; inf if it has none."""
        costs = []
        try:
            for part in self._parts:
                measured = self.task.dataset.column(part.observable.column)[part.rows]
                arguments = [argument[part.rows] for argument in reading.arguments(part.observable)]
                costs.append(_cost(shot_term(NUMPY, part.observable, measured, part.side, arguments)))
        except NumericalError:
            return np.inf
        cost = self._weighed(costs) + self._prior_cost(reading.parameters)
        return cost if np.isfinite(cost) else np.inf

    def evaluate(self, values: Array, accuracy: Accuracy, units: Array | None = None) -> Point:
        """Work out the cost and, given typical sizes of the values as `units`, its slopes. Raises NumericalError."""
        unknowns = self.unknowns(values)
        self._samples = self._integrator.integrate(values, unknowns, accuracy, units)
        self.most_steps = self._integrator.most_steps
        self._later_misses = [self._later_miss(unknowns, *later) for later in self.later]
        return self._point(unknowns, with_slopes=units is not None)

    def reweighed(self, values: Array, with_slopes: bool) -> Point:
        """Evaluate on the states of the last integration, at values that differ only in what does not shape those."""
        return self._point(self.unknowns(values), with_slopes)

    def _point(self, unknowns: Array, with_slopes: bool) -> Point:
        if with_slopes:
            self.effort += self._effort_of_slopes
        point = self._scorer.point(self._samples, unknowns, self.n, with_slopes)
        if point and (self._later_misses or self.bound_slack):
            point = self._with_misses(point)
        if point is None:
            raise NumericalError("an observable or its noise is NaN, or cannot give the data")
        return point

    @np.errstate(all="ignore")
    def _with_misses(self, point: Point) -> Point | None:
        for terms in self._later_misses:
            point = point.plus(terms)
        if self.bound_slack:
            point = point.plus(self._bound_misses(self.bound_slack))
        return point if point.is_finite else None
