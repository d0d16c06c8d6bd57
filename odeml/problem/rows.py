"""The model's values at the rows of the data, which is all that a likelihood needs of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.dynamics.system import system_of
from odeml.errors import DataError
from odeml.language.expressions import Delayed, Expression, Symbol, evaluator, names_in
from odeml.language.model import Model, Observable
from odeml.likelihood import NORMAL
from odeml.likelihood.normal import Normal
from odeml.likelihood.special import Maths
from odeml.likelihood.terms import Term, likelihood_term, square_term
from odeml.options.fitting import FitOptions
from odeml.problem.floor import on_noise_scale
from odeml.problem.start import Path
from odeml.problem.task import Task


@dataclass(frozen=True)
class Reading:
    """`fitted` has a column for each observable. `paths` are needed only by a noise that follows the states."""

    task: Task
    parameters: Array
    fitted: Array
    paths: Sequence[Path] = ()
    _leaves: dict[Symbol | Delayed, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def along(
        cls, task: Task, parameters: Array, paths: Sequence[Path], known: Mapping[Symbol | Delayed, Array] | None = None
    ) -> "Reading":
        """Read the observables off trajectories. Some values, such as delayed ones, may be `known` in each row."""
        bare = cls(task, parameters, np.empty(0), paths, dict(known or {}))
        return replace(bare, fitted=np.column_stack([bare.value(o.expression) for o in task.model.observables]))

    def with_noise(self, parameters: Array) -> "Reading":
        """Change only those parameters that the signal does not depend on."""
        return replace(self, parameters=parameters)

    def _in_experiment(self, number: int, node: Symbol | Delayed) -> Array:
        experiment = self.task.experiments[number]
        if isinstance(node, Delayed):
            return self._delayed(number, node)
        if node.kind == "state":
            return self.paths[number].at(experiment.times)[:, self.task.model.state_names.index(node.name)]
        return experiment.input_by_row(node.name) if node.kind == "input" else experiment.times

    def _delayed(self, number: int, node: Delayed) -> Array:
        task = self.task
        system = system_of(task.model)
        experiment = task.experiments[number]
        p = self.parameters[task.slots[number]]
        times = experiment.times - system.lags(p)[task.model.delays.index(node)]
        if node.symbol.kind == "input":
            return experiment.inputs[node.symbol.name].at(times)
        k = task.model.state_names.index(node.symbol.name)
        start = task.span(experiment)[0]
        history = task.model.states[k].history
        if history is not None:
            stated = system.value(history, p, experiment.inputs, times)
            return np.where(times < start, stated, self.paths[number].at(times)[:, k])
        # A grid has points for the past even of a state that has none. Only an event parts that from the first value.
        if node.symbol.name not in task.estimated_pasts and not task.needs_phases:
            times = times.clip(start)
        return self.paths[number].at(times)[:, k]

    @np.errstate(all="ignore")
    def value(self, expression: Expression) -> Array:
        """Evaluate an expression in each row of all experiments."""
        task = self.task

        def leaf(node: Symbol | Delayed) -> Array:
            if isinstance(node, Symbol) and node.kind == "parameter":
                return self.parameters[task.row_slots[:, task.model.parameter_names.index(node.name)]]
            if node not in self._leaves:
                self._leaves[node] = np.concatenate(
                    [self._in_experiment(e, node) for e in range(len(task.experiments))]
                )
            return self._leaves[node]

        return np.broadcast_to(evaluator(leaf, numpy_primitives)(expression), len(task.row_slots))

    def arguments(self, observable: Observable) -> list[Array]:
        """Give the arguments of a column's noise in each row, the observable first."""
        return [
            self.fitted[:, self.task.model.columns.index(observable.column)],
            *map(self.value, observable.arguments),
        ]

    @np.errstate(all="ignore")
    def widths(self, observable: Observable) -> Array:
        """Give the size of a column's noise in each row; 1 if the model states none."""
        return (
            observable.noise.width(*self.arguments(observable))
            if observable.states_noise
            else np.ones(len(self.fitted))
        )


def data_errors(task: Task, fitted: Array) -> dict[str, Array]:
    """Give measured minus fitted on the noise's scale, by column.

    It is NaN where nothing is measured, and 0 where the fit is on the right side of a limit.
    """
    errors = {}
    for observable, column in zip(task.model.observables, fitted.T):
        gaps = on_noise_scale(observable, task.dataset.column(observable.column)) - on_noise_scale(observable, column)
        errors[observable.column] = np.where(task.dataset.sides(observable.column) * gaps < 0, 0.0, gaps)
    return errors


def sum_of_squares(task: Task, fitted: Array) -> float:
    errors = data_errors(task, fitted)
    return float(sum((errors[name][~np.isnan(task.dataset.column(name))] ** 2).sum() for name in errors))


def stated_sizes(task: Task, observable: Observable, parameters: Array) -> Array:
    """Give the size of a plain noise in each row; 1 if the model states none."""
    if not observable.arguments:
        return np.ones(len(task.row_slots))
    return Reading(task, parameters, np.empty(0)).value(observable.arguments[0])


def _interpolated(task: Task, expression: Expression) -> Array:
    """Mark the rows in which an input of the expression has no value, and is guessed from unequal ones."""
    found = [np.zeros(len(experiment.times), bool) for experiment in task.experiments]
    for name in names_in("input", expression):
        for rows, experiment in zip(found, task.experiments):
            if not (signal := experiment.inputs[name]).hold and np.ptp(signal.values) > 0:
                rows |= ~np.isin(experiment.times, signal.times)
    return np.concatenate(found)


def require_possible_noise(reading: Reading, everywhere: bool = False) -> None:
    """Name the first row whose noise cannot be.

    Unless `everywhere`, only arguments that the data settle are checked.
    """
    task, dataset = reading.task, reading.task.dataset
    for observable in task.model.observables:
        measured, place = dataset.column(observable.column), task.model.place(observable)
        for k, (role, argument) in enumerate(zip(observable.noise.arguments[1:], observable.arguments)):
            part = replace(observable, noise=NORMAL, arguments=(argument,))
            if not everywhere and (part.noise_follows_states or not task.knows_noise(part)):
                continue
            values = reading.value(argument)
            checks = [
                (~(values > 0), "the size of the noise" if role in ("sd", "b") else f"the noise's {role}", "positive")
            ]
            if k == observable.noise.trials:
                most = values - (dataset.sides(observable.column) > 0)
                checks += [
                    (_interpolated(task, argument), "the number of trials", "given"),
                    (values % 1 > 0, "the number of trials", "whole"),
                    (measured > most, "the count", "within its trials"),
                ]
            for wrong, what, needed in checks:
                if (wrong := wrong & ~np.isnan(measured)).any():
                    row = int(wrong.argmax())
                    where = dataset.place(row, observable.column)
                    raise DataError(f"{where}: {what} of {place} is not {needed} at t = {dataset.times[row]:.6g}")


def checked_task(model: Model, data: Any, options: FitOptions, places: Mapping[tuple[int, str], str]) -> Task:
    task = Task.read(model, data, options)
    task = replace(task, dataset=replace(task.dataset, places=places)) if places else task
    require_possible_noise(Reading(task, task.starts, np.empty(0)))
    return task


def measurement_term(
    f: Maths,
    task: Task,
    observable: Observable,
    y: Any,
    side: int,
    arguments: Sequence[Any],
    variance: Any,
    for_errors: Any,
) -> Term:
    """Give what one measurement adds to a cost, before its column's weight. Every estimator's data term is this.

    `variance` is that of a column which states no noise; it matters only to a censored value.
    """
    noise, constant = observable.noise, task.knows_noise(observable) and not observable.noise_follows_states
    if isinstance(noise, Normal) and (task.approximate or (not side and (constant or not observable.arguments))):
        return square_term(f, noise, y, side, *arguments)
    if observable.states_noise:
        return likelihood_term(f, noise, y, side, arguments, for_errors)
    term = likelihood_term(f, noise, y, side, [*arguments, f.sqrt(variance)], for_errors)
    return Term(cost=variance * term.cost, information=[(variance * w, quantity) for w, quantity in term.information])
