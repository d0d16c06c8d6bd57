"""What is to be fitted: a model, its data, and the parameters that the two together make unknown."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.data.dataset import Dataset, Experiment
from odeml.data.dosing import Dosing
from odeml.data.reading import read_dataset
from odeml.data.timed import Wanted
from odeml.dynamics.system import require_possible_delay
from odeml.errors import DataError, ModelError, NumericalError, OptionError
from odeml.language import configure
from odeml.language.expressions import Delayed, Expression, Symbol, evaluator, names_in, walk
from odeml.language.model import Model, Observable, bounds_of
from odeml.language.rewriting import tracking, with_unstated_noise, without_known_values
from odeml.language.switches import smooth_form
from odeml.likelihood.normal import Normal
from odeml.likelihood.prior import Prior
from odeml.options.fitting import FitOptions
from odeml.options.names import elements
from odeml.problem.unknowns import Unknown, levels_by_row, unknowns_of

# An observable that looks back past the start by less than this share of its delay does so only by rounding, as with
# a week written as 1/52 beside times in decimal years.
ROUNDED_DELAY = 1e-3


def _is_named(name: str, keys: Iterable[str]) -> bool:
    return any(elements(key, [name]) for key in keys)


def _amounts(model: Model, columns: Mapping[str, Array]) -> list[Any]:
    """Give each dose's amounts for some values of the parameters and inputs, which tells the rows that have one."""
    evaluate = evaluator(lambda s: columns[s.name] if s.kind == "column" else np.float64(0.37), numpy_primitives)  # type: ignore[union-attr]
    return [evaluate(dose.amount) for dose in model.doses]


def _require_doses_after_first_values(model: Model, experiment: Experiment) -> None:
    """Refuse a dose that a later stated value would cancel."""
    dosed, first = {dose.state for dose in model.doses}, experiment.doses.times[:1] if experiment.doses else np.empty(0)
    for state in (state for state in model.states if state.name in dosed):
        if state.known and state.known.time is not None and any(time < state.known.time for time in first):
            raise DataError(
                f"'{experiment.name}' has a dose at t = {first[0]:g}, before the value of "
                f"{state.name}({state.known.time:g}); state the first values at that time or earlier"
            )


def wanted_columns(model: Model) -> Wanted:
    guessed_from = names_in("column", *(state.guess for state in model.states if state.guess))
    labels: dict[str, list[str]] = {}
    for parameter in model.parameters:
        if parameter.per:
            labels.setdefault(parameter.per, []).extend(model.columns_using(parameter.name))
    return Wanted(
        measured=model.columns,
        inputs={signal.name: signal.hold for signal in model.inputs if signal.date is None},
        extras=[name for name in guessed_from if name not in model.columns],
        positive=[observable.column for observable in model.observables if observable.noise.needs_positive_values],
        counts=[observable.column for observable in model.observables if observable.noise.is_count],
        by_row={s.name: model.columns_using(s.name) for s in model.inputs if s.name in model.read_by_row},
        n_choices={signal.name: signal.n_choices for signal in model.inputs if signal.n_choices},
        labels=labels,
        dosing=Dosing(model.dose_columns, partial(_amounts, model)),
        dates={signal.name: signal.date for signal in model.inputs if signal.date is not None},
    )


def _measured_among(model: Model, data: Any, options: FitOptions) -> tuple[str, ...] | None:
    """Name the observables that the data has values of, if there are any."""
    dataset = read_dataset(data, replace(wanted_columns(model), partial=True), options.tables, options.group)
    return tuple(name for name in model.columns if not np.isnan(dataset.column(name)).all()) or None


@dataclass(frozen=True, eq=False)
class Task:
    """`slots[e, k]` is the unknown that stands for the model's parameter k in experiment e.

    An `approximate` task is one that `as_squares` made. `unit_variance`, if given, holds the variance of a weighted
    residual, which is otherwise estimated.
    """

    model: Model
    dataset: Dataset
    options: FitOptions
    unknowns: tuple[Unknown, ...]
    slots: Array
    approximate: bool = False
    unit_variance: float | None = None
    is_later_window: bool = False

    @classmethod
    def read(cls, model: Model, data: Any, options: FitOptions) -> "Task":
        if model.observes_any and options.observe is None:
            options = replace(options, observe=_measured_among(model, data, options))
        model = configure(model, options)
        model = tracking(model, [p.name for p in model.parameters if p.drift and not _is_named(p.name, options.fix)])
        if not model.observables:
            name = model.states[0].name
            raise ModelError(f"{model.filename}: nothing is observed; add a line such as `observe {name}`")
        task = cls.of(model, read_dataset(data, wanted_columns(model), options.tables, options.group), options)
        try:
            task.lags(task.starts)
        except NumericalError as error:
            raise OptionError(f"at the start of the fit {error}; bound its parameter from below") from None
        if "memory" in task.features and task.needs_phases:
            raise ModelError(
                f"{model.filename}: with events, doses, steady states or algebraic equations, only observables can "
                "be delayed, and what they see before the start needs a 'history'; for the lag of a dose write 'after'"
            )
        for experiment in task.experiments:
            start, end = task.span(experiment)
            _require_doses_after_first_values(model, experiment)
            if start == end:
                raise DataError(f"all samples of '{experiment.name}' are at time {start:g}; a fit needs two times")
        return task

    @classmethod
    def of(cls, model: Model, dataset: Dataset, options: FitOptions) -> "Task":
        return cls(model, dataset, options, *unknowns_of(model, dataset, options))

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        return self.dataset.experiments

    @property
    def reading_doubts(self) -> list[str]:
        """List the signs that the data means something else than what was read."""
        doubts = list(self.dataset.doubts)
        if self.dataset.assumed_origin and self.model.depends_on_origin:
            doubts.append(
                f"the model depends on where time 0 is, and {self.dataset.assumed_origin} was taken for it, as a "
                "time of day; if the times are elapsed, add --origin 0, and if not, --origin first"
            )
        return doubts

    @property
    def most_times(self) -> int:
        """Count the sample times of the experiment that has most."""
        return max(experiment.n_times for experiment in self.experiments)

    @property
    def starts(self) -> Array:
        return np.array([unknown.start for unknown in self.unknowns], float)

    @cached_property
    def is_noise(self) -> Array:
        """Say for each unknown whether it shapes the noise and not the signal."""
        return np.array([u.parameter.name in self.model.noise_parameters for u in self.unknowns], bool)

    @cached_property
    def is_searched(self) -> Array:
        """Say for each unknown whether it is free and shapes the signal."""
        idle = [unknown.fixed or unknown.parameter.name in self.model.unused for unknown in self.unknowns]
        return ~(np.array(idle, bool) | self.is_noise)

    @cached_property
    def is_free_noise(self) -> Array:
        return self.is_noise & ~np.array([unknown.fixed for unknown in self.unknowns], bool)

    @cached_property
    def is_free(self) -> Array:
        """Say for each unknown whether the cost is minimised over it. An approximate task holds its noise."""
        return self.is_searched | (self.is_free_noise & (not self.approximate))

    @cached_property
    def priors(self) -> dict[int, Prior]:
        """Give the prior of each free unknown that has one."""
        return {k: prior for k, u in enumerate(self.unknowns) if self.is_free[k] and (prior := u.parameter.prior)}

    @cached_property
    def row_slots(self) -> Array:
        """Give `slots` for each row of all experiments, since a parameter `per` a column may change from row to row."""
        slots = np.repeat(self.slots, [len(experiment.times) for experiment in self.experiments], axis=0)
        places = {unknown.name: k for k, unknown in enumerate(self.unknowns)}
        for k, parameter in enumerate(self.model.parameters):
            if parameter.per:
                levels = np.concatenate([levels_by_row(self.model, parameter, e) for e in self.experiments])
                slots[:, k] = [places.get(f"{parameter.name}[{level}]", s) for level, s in zip(levels, slots[:, k])]
        return slots

    def row_unknowns(self, *expressions: Expression) -> Array:
        """Give the unknowns that the expressions hold, a column for each parameter, in each row of all experiments."""
        names = self.model.parameter_names
        return self.row_slots[:, [names.index(name) for name in names_in("parameter", *expressions)]]

    @cached_property
    def features(self) -> frozenset[str]:
        """Name what the model and the data have of `method_table.FEATURES`."""
        signals = [observable.expression for observable in self.model.observables]
        by_row = any(name in e.row_inputs for name in names_in("input", *signals) for e in self.experiments)
        by_row |= any(p.per for p in self.model.parameters) and any(
            np.ptp(slots, axis=0).any() for slots in self.dataset.by_experiment(self.row_unknowns(*signals))
        )
        searched = {unknown.parameter.name for unknown, free in zip(self.unknowns, self.is_searched) if free}
        margins = [switch.margin for switch in smooth_form(self.model).in_equations]
        looks_before_the_start = bool(self._seen_before_the_start(within_bounds=False))
        has = {
            "censoring": self.dataset.is_censored,
            "row values": by_row,
            "steady states": any(experiment.rest_time is not None for experiment in self.experiments),
            "estimated times": not searched.isdisjoint(names_in("parameter", *self.model.event_times)),
            "moving switches": bool(names_in("state", *margins) or searched & set(names_in("parameter", *margins))),
            "memory": looks_before_the_start,
            "remembered states": looks_before_the_start,
        }
        return self.model.features | {name for name, present in has.items() if present}

    def _seen_before_the_start(self, within_bounds: bool) -> set[str]:
        """Name the states with no history that are observed before the start. That of a steady start is known.

        An estimated delay is taken at its start, or else at its longest `within_bounds`.
        """
        model = self.model
        given = {state.name for state in model.states if state.history is not None or model.steady}
        found = set()
        for observable in model.observables if model.observed_delays else ():
            for node in walk(observable.expression):
                if not isinstance(node, Delayed) or node.symbol.kind != "state" or node.symbol.name in given:
                    continue
                trials = self._corners_of(node.lag) if within_bounds else [self.starts]
                longest = np.max([self._unchecked_lags(trial)[:, model.delays.index(node)] for trial in trials], axis=0)
                firsts = [np.min(e.samples(observable.column)[0], initial=np.inf) for e in self.experiments]
                room = np.subtract(firsts, [self.span(experiment)[0] for experiment in self.experiments])
                if not (longest * (1 - ROUNDED_DELAY) <= room).all():
                    found.add(node.symbol.name)
        return found

    def _corners_of(self, expression: Expression) -> list[Array]:
        """List values of the unknowns that put an expression's free parameters on each corner of their bounds."""
        bounds = np.reshape(bounds_of(unknown.parameter for unknown in self.unknowns), (-1, 2))
        corners = [self.starts]
        for name in names_in("parameter", expression):
            moved = self.is_searched & [unknown.parameter.name == name for unknown in self.unknowns]
            corners = [np.where(moved, side, corner) for corner in corners for side in bounds.T]
        return corners

    @cached_property
    def estimated_pasts(self) -> frozenset[str]:
        """Name the states whose course before the start has to be estimated.

        They have no `history`, and an equation delays them or an observable may look at them before the start. Any
        other state with no history is taken to have rested at its first value.
        """
        model = self.model
        if model.has_stated_past or self.needs_phases:
            return frozenset()
        delayed = {delay.symbol.name for delay in model.delays_in_equations}
        found = {state.name for state in model.states if state.name in delayed and state.history is None}
        return frozenset(found | self._seen_before_the_start(within_bounds=True))

    @property
    def needs_phases(self) -> bool:
        """Say whether the states can only be followed from break to break, and not on one smooth grid."""
        return not self.features.isdisjoint(("events", "steady states", "algebraic equations"))

    def knows_noise(self, observable: Observable) -> bool:
        """Say whether the model states a column's noise and leaves nothing of it to be estimated."""
        free = {unknown.parameter.name for unknown in self.unknowns if not unknown.fixed}
        return observable.states_noise and free.isdisjoint(names_in("parameter", *observable.arguments))

    def has_plain_noise(self, observable: Observable) -> bool:
        """Say whether a column's noise is normal on some scale, of a size that is unstated, known or one parameter."""
        if not isinstance(observable.noise, Normal) or observable.noise_follows_states:
            return False
        sizes = [Symbol("parameter", name) for name in self.model.noise_parameters]
        return not observable.arguments or observable.arguments[0] in sizes or self.knows_noise(observable)

    @cached_property
    def is_plain(self) -> bool:
        """Say whether `as_squares` has the same optimum, but for the weights of the columns."""
        return not self.dataset.is_censored and all(map(self.has_plain_noise, self.model.observables))

    @cached_property
    def as_squares(self) -> "Task":
        """Give the nearest least-squares task, with the same unknowns. The search works on it."""
        if self.approximate:
            return self
        others = tuple(o.column for o in self.model.observables if not self.has_plain_noise(o))
        return replace(self, model=with_unstated_noise(self.model, others), approximate=True)

    @cached_property
    def is_delay(self) -> Array:
        """Say for each unknown whether it is searched and sets the length of a delay."""
        names = names_in("parameter", *(delay.lag for delay in self.model.delays))
        return self.is_searched & np.array([u.parameter.name in names for u in self.unknowns], bool)

    def _unchecked_lags(self, parameters: Array) -> Array:
        lags = np.empty((len(self.experiments), len(self.model.delays)))
        for e, slots in enumerate(self.slots if lags.size else ()):
            values = dict(zip(self.model.parameter_names, parameters[slots]))
            evaluate = evaluator(lambda symbol, values=values: values[symbol.name], numpy_primitives)  # type: ignore[misc]
            with np.errstate(all="ignore"):
                lags[e] = [evaluate(delay.lag) for delay in self.model.delays]
        return lags

    def lags(self, parameters: Array) -> Array:
        """Return the length of each of the model's delays (axis 1) in each experiment. Raises NumericalError."""
        lags = self._unchecked_lags(parameters)
        for delay, lengths in zip(self.model.delays, lags.T):
            require_possible_delay(delay, lengths)
        return lags

    def span(self, experiment: Experiment) -> tuple[float, float]:
        """Return the first and last time of the fit: those of the data, the doses and the known values."""
        times = [experiment.first_time, experiment.times[-1], *self.model.stated_times]
        if self.is_later_window:
            times = [experiment.times[0], experiment.times[-1]]
        return float(min(times)), float(max(times))

    def with_options(self, **changes: Any) -> "Task":
        """Pose another fit of the same model and data."""
        return replace(self, options=self.options.changed(**changes))

    def holding(self, held: Array, parameters: Array) -> "Task":
        """Return the task with the unknowns that `held` marks fixed at their `parameters`."""
        pairs = zip(self.unknowns, held, parameters.tolist())
        return replace(self, unknowns=tuple(replace(u, start=v, fixed=True) if hold else u for u, hold, v in pairs))

    def window(self, number: int, start: float, end: float) -> "Task":
        """Return the same unknowns, fitted to the samples of one experiment from `start` to `end`."""
        experiment = self.experiments[number]
        at_start = start <= self.span(experiment)[0]
        part = experiment.rows((experiment.times >= start) & (experiment.times <= end))
        return replace(
            self,
            model=self.model if at_start else without_known_values(self.model),
            dataset=replace(self.dataset, experiments=(part,)),
            options=self.options.changed(segments=1),
            slots=self.slots[[number]],
            is_later_window=not at_start,
        )
