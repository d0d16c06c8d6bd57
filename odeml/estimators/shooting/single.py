"""Single shooting: -2 log posterior, its gradient and Fisher's curvature, from one integration of each experiment.

It has few unknowns and little overhead, so a start costs milliseconds. On chaos it is useless.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, on_numbers
from odeml.dynamics.runs.differences import Differences
from odeml.dynamics.runs.integration import Accuracy, Integration, SteadyStates
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.estimators.shooting.terms import ColumnTerms, PriorTerms, column_terms
from odeml.language.expressions import Number, names_reached
from odeml.language.model import bounds_of
from odeml.language.rewriting import before_the_start
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.noise_parts import mixes_noises
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Path, Start
from odeml.problem.task import Task

# The slopes of the states in all rows are held in one array of at most this size.
MOST_SLOPES = 30_000_000
# A value that is known at a later time is held to this share of its state's size.
LATER_SLACK = 1e-3
# Measured seconds: for an experiment or a column, for a step, for each entry of y in a step, and for an input's corner.
PER_PART, PER_STEP, PER_ENTRY, PER_CORNER = 1.2e-4, 3e-6, 1.5e-7, 3e-5


def free_first_states(task: Task) -> list[tuple[int, int]]:
    """List the first values that are unknown, each as (experiment, state)."""
    starts = [task.span(experiment)[0] for experiment in task.experiments]
    states = list(enumerate(task.model.states))
    return [
        (e, k) for e, start in enumerate(starts) for k, s in states if not s.known or s.known.time_from(start) > start
    ]


def effort_of_inputs(task: Task) -> float:
    """Give the rough seconds that the corners of the inputs add to each integration."""
    return PER_CORNER * sum(len(e.inputs[n].corners) for e in task.experiments for n in task.model.driving_inputs)


def can_shoot_singly(task: Task) -> bool:
    """Say whether each experiment follows from its first states alone.

    A value that is known at a later time is met only nearly, which will do for the method `penalty`.
    """
    model, n_free = task.model, task.is_free.sum() + len(free_first_states(task))
    has_later_values = any(model.states[k].known for _, k in free_first_states(task))
    delayed = {delay.symbol.name for delay in model.delays}
    return (
        task.features.isdisjoint(("drift", "maps"))
        and not system_of(model).observes_delays
        and model.has_stated_past
        # Slopes by differences are slow, and needed only for a jump from the past, which no grid can move.
        and (not model.delays or any(s.known and s.known.value != s.history for s in model.states if s.name in delayed))
        and task.options.cuts.segments == 1
        and not (has_later_values and (task.needs_phases or task.options.method != "penalty"))
        and len(task.row_slots) * len(model.states) * n_free <= MOST_SLOPES
    )


@dataclass(frozen=True)
class Point:
    """-2 log posterior but for a constant, with half its `gradient` and half its `curvature` by the free values."""

    cost: float
    gradient: Array
    curvature: Array


@dataclass(frozen=True)
class _Run:
    """One experiment: its `rows` of the dataset are at the places `sampled` among the `times`.

    Its `unknown` first states and its `varied` parameters are the free values numbered `columns`.
    """

    rows: slice
    times: Array
    sampled: Array
    inputs: Array
    unknown: Array
    varied: Array
    columns: Array


class SingleShooting:
    """The free values are the unknowns numbered `free`, and then the `firsts`.

    A column that states no noise counts by its weight, with the variance that suits its residuals best.
    """

    def __init__(self, task: Task, weights: Mapping[str, float]) -> None:
        self.task, self.free, self.firsts = task, np.flatnonzero(task.is_free), free_first_states(task)
        self.n, self.effort = len(self.free) + len(self.firsts), 0.0
        self.later = [
            (e, k, known.time)
            for e, k in self.firsts
            if (known := task.model.states[k].known) and known.time is not None
        ]
        self._misses = np.zeros((len(self.later), 1 + self.n))  # of those values, with their slopes
        self.most_steps = 0  # of any experiment, in the last evaluation
        self.weights, self._held, system = weights, task.starts, system_of(task.model)
        # What is not free has its slopes put in a spare column.
        self._places = np.full(len(task.unknowns), self.n)
        self._places[self.free] = np.arange(len(self.free))
        known = system.symbolic([state.known.value if state.known else Number(0.0) for state in task.model.states])
        slopes = ca.jacobian(known, system.p, {"allow_reverse": False})
        self._known = on_numbers(ca.vertcat(system.p, system.u, system.t), ca.horzcat(known, slopes))
        self._reached: dict[tuple[float, ...], Array] = {}
        ends = np.cumsum([0, *(len(experiment.times) for experiment in task.experiments)]).tolist()
        self._runs = [self._plan(e, slice(*ends[e : e + 2])) for e in range(len(task.experiments))]
        # Free values that shape no state, such as scales and noises, can be changed without integrating again.
        self.shapes = np.isin(np.arange(self.n), np.concatenate([run.columns for run in self._runs]))
        self._groups: dict[object, list[ColumnTerms]] = {}
        for terms in column_terms(task):
            own = terms.observable
            self._groups.setdefault(None if own.states_noise else own.column * mixes_noises(task), []).append(terms)
        self._effort_of_inputs = effort_of_inputs(task)
        self._priors = PriorTerms(task) if task.priors else None
        self.states = np.zeros((ends[-1], len(task.model.states)))
        self._slopes = np.zeros((*self.states.shape, self.n + 1))
        self._state_bounds = np.array(bounds_of(task.model.states)).T
        # If it is set, passing a state's bound by this share of its size, in one row, costs 1.
        self.bound_slack: float | None = None

    def _shaping(self, number: int) -> Array:
        """Mark the parameters that the states depend on in one experiment, where `pick` may leave many out."""
        model, inputs = self.task.model, self.task.experiments[number].inputs
        names = [signal.name for signal in model.inputs if signal.n_choices and signal.name not in model.read_by_row]
        picked = {name: inputs[name].values[0] for name in names if np.ptp(inputs[name].values) == 0}
        if (key := tuple(picked.get(name, 0.0) for name in names)) not in self._reached:
            earlier = before_the_start(model).dynamic_expressions if model.steady else ()
            reached = names_reached("parameter", model.dynamic_expressions + earlier, picked)
            self._reached[key] = np.array([name in reached for name in model.parameter_names], bool)
        return self._reached[key]

    def _plan(self, number: int, rows: slice) -> _Run:
        task, experiment = self.task, self.task.experiments[number]
        times, slots = (
            np.union1d(experiment.times, [*task.span(experiment), *task.model.stated_times]),
            task.slots[number],
        )
        own = [(place, k) for place, (e, k) in enumerate(self.firsts, len(self.free)) if e == number]
        places, unknown = np.array(own, int).reshape(-1, 2).T
        varied = np.flatnonzero(self._shaping(number) & task.is_free[slots])
        inputs = np.append(system_of(task.model).inputs_at(experiment.inputs, times[0]), times[0])
        columns = np.append(places, self._places[slots[varied]])
        return _Run(rows, times, np.searchsorted(times, experiment.times), inputs, unknown, varied, columns)

    def unknowns(self, values: Array) -> Array:
        """Give all of the task's unknowns, with the free ones at these values."""
        found = self._held.copy()
        found[self.free] = values[: len(self.free)]
        return found

    def values_of(self, start: Start) -> Array:
        firsts = (start.paths[e].before(self._runs[e].times[0])[k] for e, k in self.firsts)
        return np.append(start.parameters[self.free], list(firsts))

    def reading(self, values: Array) -> Reading:
        """Read the observables off the states of the last integration."""
        paths = [Path(e.times, self.states[run.rows].copy()) for e, run in zip(self.task.experiments, self._runs)]
        return Reading.along(self.task, self.unknowns(values), paths)

    def as_start(self, values: Array, grids: list[Array], accuracy: Accuracy) -> Start:
        """Give the solution on these grids. The time of a jump comes twice."""
        task, unknowns, paths = self.task, self.unknowns(values), []
        for number, (experiment, grid) in enumerate(zip(task.experiments, grids)):
            first = self.first_states(number, values)[:, :1]
            integration = Integration(task.model, unknowns[task.slots[number]], experiment, first, accuracy)
            states = integration.run(grid)[:, :, 0]
            rows = [(time, y[:, 0]) for time, *sides in integration.jumps for y in sides] + list(zip(grid, states))
            times, states = map(np.array, zip(*sorted(rows, key=lambda row: row[0])))
            paths.append(Path(times, states))
        return Start(unknowns, paths)

    def first_states(self, number: int, values: Array) -> Array:
        """Give an experiment's first states, and beside them their slopes by its columns."""
        run = self._runs[number]
        known = self._known(np.concatenate([self.unknowns(values)[self.task.slots[number]], run.inputs]))
        first, n = np.zeros((len(known), 1 + len(run.columns))), len(run.unknown)
        first[:, 0], first[:, 1 + n :] = known[:, 0], known[:, 1 + run.varied]
        first[run.unknown, 0], first[run.unknown, 1 + np.arange(n)] = values[run.columns[:n]], 1.0
        return first

    def _integrate(self, values: Array, units: Array | None, accuracy: Accuracy) -> None:
        task, unknowns, steady_states = self.task, self.unknowns(values), SteadyStates()
        for number, (run, experiment) in enumerate(zip(self._runs, task.experiments)):
            first = self.first_states(number, values)[:, : 1 if units is None else None]
            if not np.isfinite(first).all():
                raise NumericalError("a first value is NaN or overflows")
            own, p = None if units is None else units[run.columns], unknowns[task.slots[number]]
            if own is not None and task.model.delays:
                integration: Any = Differences(task.model, p, experiment, first, accuracy, own, run.varied)
            else:
                integration = Integration(task.model, p, experiment, first, accuracy, own, varied=run.varied)
                integration.steady_states = steady_states
            try:
                found = (course := integration.run(run.times))[run.sampled]
            finally:
                self.effort += PER_PART + integration.n_steps * (PER_STEP + PER_ENTRY * first.size)
            self.most_steps = max(self.most_steps * (number > 0), integration.n_steps)
            self._note_misses(number, p, course)
            self.states[run.rows] = found[:, :, 0]
            if units is not None:
                self._slopes[run.rows, :, run.columns] = found[:, :, 1:]

    def _note_misses(self, number: int, p: Array, course: Array) -> None:
        run, inputs = self._runs[number], self.task.experiments[number].inputs
        for miss, (e, k, time) in zip(self._misses, self.later):
            if e == number:
                known = self._known(np.concatenate([p, system_of(self.task.model).inputs_at(inputs, time), [time]]))[k]
                wanted = np.concatenate([known[:1], np.zeros(len(run.unknown)), known[1 + run.varied]])[
                    : course.shape[2]
                ]
                gap = course[np.searchsorted(run.times, time), k] - wanted
                miss[np.append(0, 1 + run.columns)[: len(gap)]] = gap / (LATER_SLACK * scales_of(self.task).sizes[k])

    def _sum(self, group: list[ColumnTerms], unknowns: Array, with_slopes: bool) -> tuple[float, Array, Array]:
        cost, gradient, curvature = 0.0, np.zeros(self.n + 1), np.zeros((self.n + 1,) * 2)
        for terms in group:
            (own, slopes), weight = terms.evaluate(self.states, unknowns), self.weights[terms.observable.column]
            cost, n = cost + weight * own, len(terms.states)
            self.effort += PER_PART * with_slopes
            if with_slopes:
                slopes = np.where(np.isfinite(slopes), slopes, 0.0)
                rows = slopes[:, :, :n] @ self._slopes[terms.rows[:, None], terms.states]
                rows[np.arange(len(rows))[:, None], :, self._places[terms.unknowns]] += slopes[:, :, n:].mT
                roots = rows[:, 1:].reshape(-1, self.n + 1)
                gradient, curvature = gradient + weight * rows[:, 0].sum(axis=0), curvature + weight * roots.T @ roots
        return cost, gradient, curvature

    def overshoots(self) -> Array:
        """Give how far each state is beyond its bounds in each row, after the last integration."""
        return self.states - self.states.clip(*self._state_bounds)

    def _bound_misses(self, slack: float) -> Array:
        rows, k = np.nonzero(beyond := self.overshoots())
        sizes = np.abs(self.states[rows, k] - beyond[rows, k])
        sizes = slack * np.where(sizes > 0, sizes, scales_of(self.task).sizes[k])
        return np.column_stack([beyond[rows, k], self._slopes[rows, k, :-1]]) / sizes[:, None]

    def _least_squares(self, group: list[ColumnTerms]) -> float:
        """Give the sum of squares below which data count as exact."""
        sizes = ((t, LEAST_NOISE * signal_size(self.task.dataset, t.observable)) for t in group)
        return sum(len(terms.rows) * self.weights[terms.observable.column] * size**2 for terms, size in sizes)

    @np.errstate(all="ignore")
    def evaluate(self, values: Array, accuracy: Accuracy, units: Array | None = None) -> Point:
        """Work out the cost and, given typical sizes of the values as `units`, its slopes. Raises NumericalError."""
        self.effort += self._effort_of_inputs
        self._integrate(values, units, accuracy)
        return self.reweighed(values, units is not None)

    @np.errstate(all="ignore")
    def reweighed(self, values: Array, with_slopes: bool) -> Point:
        """Evaluate on the states of the last integration, at values that differ only in what does not shape those."""
        unknowns, cost = self.unknowns(values), 0.0
        gradient, curvature = np.zeros(self.n + 1), np.zeros((self.n + 1,) * 2)
        for key, group in self._groups.items():
            own, slopes, bends = self._sum(group, unknowns, with_slopes)
            factor = 1.0
            if key is not None:
                n, squares = sum(len(terms.rows) for terms in group), own + self._least_squares(group)
                own, factor = n * np.log(squares / n), n / squares
            cost, gradient, curvature = cost + own, gradient + factor * slopes, curvature + factor * bends
        if self.later or self.bound_slack:
            misses = (
                np.vstack([self._misses, self._bound_misses(self.bound_slack)]) if self.bound_slack else self._misses
            )
            products = misses.T @ misses
            cost += products[0, 0]
            gradient[:-1] += products[0, 1:]
            curvature[:-1, :-1] += products[1:, 1:]
        if self._priors:
            (costs, slopes, bends), places = self._priors.evaluate(unknowns), self._places[self._priors.unknowns]
            cost += costs.sum()
            gradient[places] += slopes
            curvature[places, places] += bends
        if not np.isfinite(cost + gradient[:-1].sum() + curvature[:-1, :-1].sum()):
            raise NumericalError("an observable or its noise is NaN, or cannot give the data")
        return Point(float(cost), gradient[:-1], curvature[:-1, :-1])
