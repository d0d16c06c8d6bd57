"""The model's values at the rows of the data, which is all that a likelihood needs of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.dynamics.system import system_of
from odeml.errors import DataError, listing
from odeml.language.expressions import Delayed, Expression, Number, Symbol, evaluator, names_in, varies, walk
from odeml.language.model import Model, Observable
from odeml.likelihood.normal import Normal
from odeml.likelihood.special import Maths
from odeml.likelihood.terms import Term, likelihood_term, square_term
from odeml.options.fitting import FitOptions
from odeml.problem.floor import on_noise_scale
from odeml.problem.start import Path
from odeml.problem.task import Task
from odeml.problem.trials import is_interpolated, without_empty_trials

# A row's noise is taken for impossible if it is so at this many values of the parameters and the states.
N_NOISE_TRIES = 500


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


def _is_possible(values: Array) -> Array:
    """Say where values can be an argument of a noise."""
    return (values > 0) & (values < np.inf)


def _any_value(rng: np.random.Generator, lower: float = -np.inf, upper: float = np.inf) -> float:
    """Draw a value within bounds: evenly between them, or else of either sign and of any size."""
    if np.isfinite(upper - lower) and rng.random() < 0.5:
        return rng.uniform(lower, upper)
    sign = -1.0 if lower < 0 and rng.random() < 0.3 else 1.0
    return float(np.clip(sign * 10 ** rng.normal(0, 4), lower, upper))


def _stated_values(task: Task, node: Symbol | Delayed) -> Array:
    """Give a state's value in the rows at whose time the model states it as a number, and NaN in the others."""
    model = task.model
    unknown = np.full(len(task.row_slots), np.nan)
    if isinstance(node, Delayed) or model.events or model.doses or model.steady:
        return unknown
    state = model.states[model.state_names.index(node.name)]
    if state.algebraic or not state.known or not isinstance(state.known.value, Number):
        return unknown
    is_then = [e.times == state.known.time_from(task.span(e)[0]) for e in task.experiments]
    return np.where(np.concatenate(is_then), state.known.value.value, np.nan)


def _never_possible(task: Task, argument: Expression, rows: Array) -> Array:
    """Mark those of the `rows` in which no values of the free parameters and the states make an argument possible.

    It tries the starts, and then values of all sizes. For most models the first try settles every row.
    """
    rng = np.random.default_rng(0)
    moving = [node for node in walk(argument) if isinstance(node, Symbol | Delayed) and varies(node)]
    stated = {node: _stated_values(task, node) for node in moving}
    parameters = task.starts
    for _ in range(N_NOISE_TRIES):
        leaves = {node: np.where(np.isnan(values), _any_value(rng), values) for node, values in stated.items()}
        rows = rows & ~_is_possible(Reading(task, parameters, np.empty(0), (), leaves).value(argument))
        if not rows.any():
            break
        parameters = np.array(
            [u.start if u.fixed else _any_value(rng, u.parameter.lower, u.parameter.upper) for u in task.unknowns]
        )
    return rows


def _at_any_states(reading: Reading, argument: Expression) -> Array:
    """Evaluate an argument of a noise with each state at 1, since a reading may have no paths."""
    moving = [node for node in walk(argument) if isinstance(node, Symbol | Delayed) and varies(node)]
    leaves = dict.fromkeys(moving, np.ones(len(reading.task.row_slots)))
    return Reading(reading.task, reading.parameters, np.empty(0), (), leaves).value(argument)


def _refuse_rows(task: Task, observable: Observable, rows: Array, what: str, needed: str, advice: str = "") -> None:
    """Raise an error that names the `rows`, if there are any."""
    if not rows.any():
        return
    dataset = task.dataset
    first, *others = (dataset.place(row, observable.column) for row in np.flatnonzero(rows).tolist())
    time = dataset.times[rows][0]
    likewise = f"; likewise in {listing(others, 6)}" if others else ""
    raise DataError(
        f"{first}: {what} of {task.model.place(observable)} is not {needed} at t = {time:.6g}{likewise}{advice}"
    )


def _advice_on_inputs(reading: Reading, argument: Expression, rows: Array) -> str:
    """Give the values that an argument's inputs have in the first of the `rows`, and say what to do."""
    if not rows.any():
        return ""
    values = [f"{name} = {reading.value(Symbol('input', name))[rows][0]:g}" for name in names_in("input", argument)]
    cause = f"with {listing(values)} " if values else ""
    return f"; {cause}no fit can mend that, so correct such rows or leave their measurement empty"


@np.errstate(invalid="ignore")
def _require_possible_counts(reading: Reading, observable: Observable, trials: Expression) -> None:
    task = reading.task
    counts = task.dataset.column(observable.column)
    is_measured = ~np.isnan(counts)
    n_trials = reading.value(trials)
    most = n_trials - (task.dataset.sides(observable.column) > 0)
    is_guessed = np.concatenate([is_interpolated(experiment, trials) for experiment in task.experiments])
    _refuse_rows(task, observable, is_measured & is_guessed, "the number of trials", "given")
    _refuse_rows(task, observable, is_measured & ~_is_possible(n_trials), "the number of trials", "positive")
    _refuse_rows(task, observable, is_measured & (n_trials % 1 > 0), "the number of trials", "whole")
    _refuse_rows(task, observable, counts > most, "the count", "within its trials")


def require_possible_noise(reading: Reading, everywhere: bool = False) -> None:
    """Name the rows whose noise cannot be, whatever the parameters and the states are.

    With `everywhere`, also name those in which it cannot be at the values of this reading.
    """
    task = reading.task
    for observable in task.model.observables:
        is_measured = ~np.isnan(task.dataset.column(observable.column))
        for k, (role, argument) in enumerate(zip(observable.noise.arguments[1:], observable.arguments)):
            if k == observable.noise.trials:
                _require_possible_counts(reading, observable, argument)
                continue
            what = "the size of the noise" if role in ("sd", "b") else f"the noise's {role}"
            if everywhere:
                rows = is_measured & ~_is_possible(reading.value(argument))
                advice = ""
            else:
                rows = _never_possible(task, argument, is_measured)
                advice = _advice_on_inputs(reading, argument, rows)
            is_infinite = np.isposinf(_at_any_states(reading, argument)[rows][:1]).any()
            _refuse_rows(task, observable, rows, what, "finite" if is_infinite else "positive", advice)


def checked_task(model: Model, data: Any, options: FitOptions, places: Mapping[tuple[int, str], str]) -> Task:
    """Read a task, leave out its counts of 0 out of 0, and refuse a noise that no fit could make possible."""
    task = Task.read(model, data, options)
    dataset = without_empty_trials(task.model, task.dataset)
    if dataset is not task.dataset:
        for column in task.model.columns:
            if np.isnan(dataset.column(column)).all():
                raise DataError(f"every count of '{column}' is 0 out of 0, so there is nothing to fit it to")
        task = Task.of(task.model, dataset, task.options)
    if places:
        task = replace(task, dataset=replace(task.dataset, places=places))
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
