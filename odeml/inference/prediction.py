"""Running a fitted model on, and comparing it with data that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from odeml.data.dataset import Experiment, Signal
from odeml.data.reading import read_dataset
from odeml.dynamics.integrate import trajectory
from odeml.dynamics.simulation import even_times
from odeml.dynamics.system import system_of
from odeml.errors import DataError, OptionError, listing
from odeml.options.tables import TableOptions
from odeml.problem.mesh import merged
from odeml.problem.noise import on_noise_scale
from odeml.problem.start import Path
from odeml.problem.task import wanted_columns
from odeml.vectorized import Array

if TYPE_CHECKING:
    from odeml.result import Result


@dataclass
class Prediction:
    """`errors` are measured minus predicted (of logarithms, for lognormal noise), for the values measured."""

    times: Array
    states: Array
    signals: Array
    errors: Array


def parameters_in(result: Result, number: int) -> Array:
    """Return the model's parameters in one experiment."""
    values, name = result.parameter_values, result.dataset.experiments[number].name
    return np.array([(values.get(p) or values[f"{p}[{name}]"]).value for p in result.model.parameter_names])


def new_experiments(result: Result, data: Any, options: TableOptions, group: str | None) -> list[Experiment]:
    """Read new experiments, one for each of the fit's: matched by name, or else in order.

    It need not hold every observable and input.
    """
    wanted = replace(wanted_columns(result.model), extras=(), partial=True)
    found = read_dataset(data, wanted, options, group, like=result.dataset).experiments
    names, by_name = [e.name for e in result.dataset.experiments], {e.name: e for e in found}
    if set(names) <= set(by_name):
        return [by_name[name] for name in names]
    if len(found) != len(names):
        raise DataError(
            f"the fit has the experiments {listing(names)}, but the new data has {listing(by_name)}; "
            "use the option 'group', or give a table for each"
        )
    return list(found)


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
    early = {name: signal.times[signal.times < end] for name, signal in new.inputs.items()}
    return all(np.allclose(new.inputs[name].at(times), old.inputs[name].at(times)) for name, times in early.items())


def _continued(old: Signal, new: Signal | None) -> Signal:
    if new is None:
        return old
    before = old.times < new.times[0]
    return Signal(np.append(old.times[before], new.times), np.append(old.values[before], new.values), old.hold)


def predict_experiment(
    result: Result, number: int, until: float | None, dt: float | None, new: Experiment | None
) -> Prediction:
    """Predict from the end of the fit or, if `new` is another record of the same times, from the fit's state at its
    start."""
    model, old, track = result.model, result.dataset.experiments[number], result.tracks[number]
    start = float(old.times[-1])
    if new is not None and not _repeats_the_fit(old, new, start):
        start = float(track.times[0] if new.times[0] <= old.times[0] else new.times[0])
        if new.times[0] < start:
            raise DataError(f"the new data starts at {new.times[0]:g}, before the fit, which starts at {start:g}")
    if until is None and new is None:
        raise OptionError("a prediction needs the option 'until', or data to predict")
    until = float(new.times[-1]) if until is None and new else until
    assert until is not None
    inputs = {name: _continued(signal, new.inputs.get(name) if new else None) for name, signal in old.inputs.items()}
    if short := [name for name, s in inputs.items() if np.ptp(s.values) > 0 and s.times[-1] <= start < until]:
        raise OptionError(f"the input {listing(short)} is known only up to t = {start:g}; give its future with 'data'")
    step = float(np.median(np.diff(track.times if model.is_map else np.union1d(old.times, track.times[:1]))))
    samples = new.times[(new.times >= start) & (new.times <= until)] if new else np.empty(0)
    grid = even_times(start, until, min(step if model.is_map else dt or step, abs(until - start)), len(model.states))
    if model.is_map:
        times = grid
    elif dt is None and len(samples) and samples[-1] == until:
        times = np.union1d([start], samples)
    else:
        times = merged(np.concatenate([[start, until], samples]), grid)
    path = Path(track.times, track.states)
    x0, p = path.at(np.array([start]))[0], parameters_in(result, number)
    states, signals = trajectory(system_of(model), x0, p, inputs, times, lambda t: path.at(np.array([t]))[0])
    errors = [np.empty(0)]
    for observable, signal in zip(model.observables, signals.T) if new else ():
        if new and observable.column in new.measured:
            at, values = new.samples(observable.column)
            within = (at >= start) & (at <= until)
            predicted = np.interp(at[within], times, signal)
            errors.append(on_noise_scale(observable, values[within]) - on_noise_scale(observable, predicted))
    return Prediction(times, states, signals, np.concatenate(errors))


def prediction_error(predictions: list[Prediction]) -> float:
    """Return the 2015 paper's Eq. 32: the mean squared error over all values predicted."""
    errors = np.concatenate([prediction.errors for prediction in predictions])
    return float(np.mean(errors**2)) if len(errors) else np.nan
