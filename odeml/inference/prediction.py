"""Running a fitted model on, and comparing it with data that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Dataset, Doses, Experiment, Signal
from odeml.data.reading import read_dataset
from odeml.dynamics.integrate import interpolant, signals_along, solution_points
from odeml.dynamics.simulation import even_times
from odeml.dynamics.system import system_of
from odeml.errors import DataError, OptionError, listing
from odeml.inference.record import FitRecord
from odeml.language.expressions import names_in
from odeml.language.rewriting import with_unstated_noise
from odeml.options.fitting import FitOptions
from odeml.options.names import elements
from odeml.options.tables import TableOptions
from odeml.problem.floor import on_noise_scale
from odeml.problem.mesh import merged
from odeml.problem.rows import Reading
from odeml.problem.start import Path
from odeml.problem.task import Task, wanted_columns
from odeml.problem.trials import without_empty_trials
from odeml.problem.unknowns import levels_by_row


@dataclass
class Prediction:
    """`errors` are measured minus predicted (of logarithms, for lognormal noise), for the values measured."""

    times: Array
    states: Array
    signals: Array
    errors: Array
    course: Course


@dataclass(frozen=True)
class Course:
    """What a prediction of experiment `number` runs through. `names` are the unknowns that stand for the parameters."""

    result: FitRecord
    number: int
    names: list[str]
    conditions: Experiment
    times: Array

    def run(self, p: Array, first: Array, since: float) -> tuple[Array, Array]:
        """Give the states and the observables at the times, from the `first` states at the time `since`."""
        model, track = self.result.model, self.result.tracks[self.number]
        system, resumed, times = system_of(model), since > track.times[0], self.times
        if since < times[0]:
            steps = track.times[(track.times >= since) & (track.times < times[0])] if model.is_map else [since]
            times = np.append(steps, times)
        past = None if model.has_stated_past and not resumed else Path(track.times, track.states).at
        states_at = interpolant(*solution_points(system, first, p, self.conditions, times, past, resumed))
        return states_at(self.times), signals_along(system, p, self.conditions.inputs, self.times, states_at)


def parameters_in(result: FitRecord, number: int) -> Array:
    return np.array([result.parameter_values[name].value for name in _unknowns_in(result, number)])


def _unknowns_in(result: FitRecord, number: int, new: Experiment | None = None) -> list[str]:
    """Name what stands for the model's parameters in one experiment, or with the labels of `new`.

    Of one that changes from row to row, that is the first.
    """
    values, experiment, found = result.parameter_values, result.dataset.experiments[number], []
    for parameter in result.model.parameters:
        levels: Any = levels_by_row(result.model, parameter, experiment) if parameter.per else [experiment.name]
        if (
            new
            and parameter.per in new.labels
            and (own := list(filter(None, levels_by_row(result.model, parameter, new))))
        ):
            levels = own[:1]
            if (name := f"{parameter.name}[{own[0]}]") not in values:
                raise DataError(f"the new data needs {name}, which the fit does not have")
        names = [parameter.name, *(f"{parameter.name}[{level}]" for level in levels), *elements(parameter.name, values)]
        found.append(next(name for name in names if name in values))
    return found


def _by_row(result: FitRecord, number: int, new: Experiment, path: Path) -> Array:
    """Give the observables in each row of new data, with the inputs and the labels that the row has."""
    model = result.model
    task = Task.of(with_unstated_noise(model, tuple(model.columns)), Dataset((new,)), FitOptions())
    usual, values = dict(zip(model.parameter_names, parameters_in(result, number))), result.parameter_values
    if unseen := [u.name for u in task.unknowns if u.name != u.parameter.name and u.name not in values]:
        raise DataError(f"the new data needs {listing(unseen)}, which the fit does not have")
    parameters = [usual[u.name] if u.name in usual else values[u.name].value for u in task.unknowns]
    return Reading.along(task, np.array(parameters), [path]).fitted


def new_dataset(result: FitRecord, data: Any, options: TableOptions, group: str | None) -> Dataset:
    """Read new experiments, one for each of the fit's: matched by name, or else in order.

    It need not hold every observable and input.
    """
    wanted = replace(wanted_columns(result.model), extras=(), partial=True)
    dataset = read_dataset(data, wanted, options, group, like=result.dataset)
    dataset = without_empty_trials(result.model, dataset)
    found = dataset.experiments
    names, by_name = [e.name for e in result.dataset.experiments], {e.name: e for e in found}
    if set(names) <= set(by_name):
        return replace(dataset, experiments=tuple(by_name[name] for name in names))
    if len(found) != len(names) or any(e.name != name and e.name in names for e, name in zip(found, names)):
        raise DataError(
            f"the fit has the experiments {listing(names)}, but the new data has {listing(by_name)}; "
            "use the option 'group', or give a table for each"
        )
    return dataset


def _repeats_the_fit(old: Experiment, new: Experiment, end: float) -> bool:
    """Say whether, up to `end`, the new table says only what the fitted one did."""
    for column in new.measured:
        (times, values), known = (
            new.samples(column),
            set(zip(*(part.round(9).tolist() for part in old.samples(column)))),
        )
        overlap = times < end
        if not known.issuperset(zip(times[overlap].round(9).tolist(), values[overlap].round(9).tolist())):
            return False
    if new.doses and old.doses and (given := new.doses.times < end).any():
        tables = (np.column_stack([doses.times, *doses.columns.values()]).round(9) for doses in (old.doses, new.doses))
        fitted, found = tables
        if not np.array_equal(fitted[(old.doses.times >= new.first_time) & (old.doses.times < end)], found[given]):
            return False
    early = {name: signal.times[signal.times < end] for name, signal in new.inputs.items()}
    return all(np.allclose(new.inputs[name].at(times), old.inputs[name].at(times)) for name, times in early.items())


def _continued(old: Signal, new: Signal | None) -> Signal:
    if new is None:
        return old
    before = old.times < new.times[0]
    return Signal(np.append(old.times[before], new.times), np.append(old.values[before], new.values), old.hold)


def _all_doses(old: Experiment, new: Experiment | None) -> Doses | None:
    """Give the doses of the fit up to where the new table starts, and that table's from there on."""
    if not (new and new.doses and old.doses):
        return old.doses
    kept = old.doses.times < new.first_time if len(new.doses.times) else np.ones(len(old.doses.times), bool)
    columns = {name: np.append(values[kept], new.doses.columns[name]) for name, values in old.doses.columns.items()}
    return Doses(np.append(old.doses.times[kept], new.doses.times), columns)


def predict_experiment(
    result: FitRecord,
    number: int,
    until: float | None,
    dt: float | None,
    new: Experiment | None,
    since: float | None = None,
) -> Prediction:
    """Predict from the end of the fit or, if `new` is another record of the same times, from the fit's state at its
    start."""
    model, old, track = result.model, result.dataset.experiments[number], result.tracks[number]
    start = float(max(old.times[old.times != old.rest_time], default=track.times[0]))
    end = -np.inf if since is None else start
    has_no_future = new is not None and until is None and not (new.times > start).any()
    if new is not None and (has_no_future or not _repeats_the_fit(old, new, start)):
        start = float(track.times[0] if new.first_time <= old.times[0] else new.first_time)
        if new.first_time < start:
            raise DataError(f"the new data starts at {new.first_time:g}, before the fit, which starts at {start:g}")
    if since is not None:
        if not track.times[0] <= since <= track.times[-1]:
            raise OptionError(
                f"option 'since': expected a time of the fit, from {track.times[0]:g} to {track.times[-1]:g}"
            )
        until, start = start if until is None and new is None else until, since
        start = float(track.times[np.searchsorted(track.times, since)]) if model.is_map else start
    if until is None and new is None:
        raise OptionError("a prediction needs the option 'until', or data to predict")
    until = float(new.times[-1]) if until is None and new else until
    assert until is not None
    inputs = {name: _continued(signal, new.inputs.get(name) if new else None) for name, signal in old.inputs.items()}
    shaping = {name: inputs[name] for name in names_in("input", *model.signal_expressions)}
    if short := [
        name for name, s in shaping.items() if np.ptp(s.values) > 0 and s.times[-1] <= max(start, end) < until
    ]:
        raise OptionError(
            f"the input {listing(short)} is known only up to t = {max(start, end):g}; give its future with 'data'"
        )
    step = float(np.median(np.diff(track.times if model.is_map else np.union1d(old.times, track.times[:1]))))
    samples = new.times[(new.times >= start) & (new.times <= until)] if new else np.empty(0)
    grid = even_times(start, until, min(step if model.is_map else dt or step, abs(until - start)), len(model.states))
    if model.is_map:
        times = grid
    elif dt is None and len(samples) and samples[-1] == until:
        times = np.union1d([start], samples)
    else:
        times = merged(np.concatenate([[start, until], samples]), grid)
    path, names = Path(track.times, track.states), _unknowns_in(result, number, new)
    conditions = replace(old, inputs=inputs, doses=_all_doses(old, new), rest_time=new.rest_time if new else None)
    course, p = (
        Course(result, number, names, conditions, times),
        [result.parameter_values[name].value for name in names],
    )
    states, signals = course.run(np.array(p), path.before(start), start)
    errors = [np.empty(0)]
    if new:
        predicted = np.column_stack([np.interp(new.times, times, signal) for signal in signals.T])
        if new.row_inputs or new.labels:
            predicted = _by_row(result, number, replace(new, inputs=inputs), path.joined(Path(times, states), start))
        for observable, column in zip(model.observables, predicted.T):
            measured = new.measured.get(observable.column, column * np.nan)
            gaps = on_noise_scale(observable, measured) - on_noise_scale(observable, column)
            within = (new.times >= start) & (new.times <= until) & ~np.isnan(measured)
            errors.append(np.where(new.sides(observable.column) * gaps < 0, 0.0, gaps)[within])
    return Prediction(times, states, signals, np.concatenate(errors), course)


def prediction_error(predictions: list[Prediction]) -> float:
    """Return the mean squared error over all values predicted."""
    errors = np.concatenate([prediction.errors for prediction in predictions])
    return float(np.mean(errors**2)) if len(errors) else np.nan
