"""The size of the measurement noise: from the data alone, and from a fit's residuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from odeml.data.dataset import Experiment
from odeml.dynamics.system import system_of
from odeml.errors import DataError
from odeml.language.expressions import Symbol
from odeml.language.model import Observable
from odeml.problem.task import Task
from odeml.vectorized import Array, numpy_primitives

# The orders of the divided differences, and the most values of a series that they are taken over.
ORDERS, MOST_DIFFERENCED = (2, 4, 6), 50_000
# Of a standard normal variable: the median size, and the variance within three standard deviations.
MEDIAN_SIZE, TRIMMED_VARIANCE = 0.6745, 0.9733
# Fewer values have no spikes that could be told from the rest.
FEWEST_TRIMMED = 30
# Replicates give the floor if there are so many, and one for every so many times.
FEWEST_REPEATS, TIMES_PER_REPEAT = 3, 4
# Neighbouring differences share their values, so it takes about this many to make one degree of freedom.
DIFFERENCES_PER_FREEDOM = 3
# Noise is taken to be at least this fraction of the signal, so that exact data gives finite weights.
LEAST_NOISE = 1e-4


def on_noise_scale(observable: Observable, values: Array) -> Array:
    """Return values as the noise adds to them: their logarithms, if it is lognormal."""
    with np.errstate(all="ignore"):
        return observable.distribution.scaled(numpy_primitives, values)


def stated_noise(task: Task, observable: Observable, parameters: Array) -> Array:
    """Return what the cost divides the column's residuals by, for the rows of all experiments."""
    if observable.sd is None:
        return np.ones(len(task.dataset.times))
    system = system_of(task.model)
    parts = zip(task.experiments, task.slots)
    return np.concatenate([system.value(observable.sd, parameters[s], e.inputs, e.times) for e, s in parts])


def require_positive_noise(task: Task) -> None:
    for observable in (o for o in task.model.observables if is_stated(task, o)):
        wrong = ~(stated_noise(task, observable, task.starts) > 0) & ~np.isnan(task.dataset.column(observable.column))
        if wrong.any():
            at = task.dataset.times[wrong.argmax()]
            raise DataError(f"the size of the noise of {task.model.place(observable)} is not positive at t = {at:.6g}")


def _contrasts(series: list[tuple[Array, Array]], order: int) -> Array:
    """Take divided differences, scaled so that white noise keeps its variance. They cancel a smooth signal."""
    rows = np.cumsum([0, *(len(times) for times, _ in series)])
    rows = np.concatenate([np.arange(first, stop - order) for first, stop in pairwise(rows)])
    times, values = (np.concatenate(part)[rows[:, None] + np.arange(order + 1)] for part in zip(*series))
    gaps = (times[:, :, None] - times[:, None]) / (times[:, -1] - times[:, 0])[:, None, None]
    weights = 1 / (gaps + np.eye(order + 1)).prod(axis=2)
    return (weights * values).sum(axis=1) / np.linalg.norm(weights, axis=1)


def robust_size(contrasts: Array) -> float:
    """Return the root mean square, without the few large values that spikes leave."""
    if len(contrasts) < FEWEST_TRIMMED or not (size := float(np.median(np.abs(contrasts))) / MEDIAN_SIZE):
        return float(np.sqrt(np.mean(contrasts**2)))
    for _ in range(3):
        size = float(np.sqrt(np.mean(contrasts[np.abs(contrasts) < 3 * size] ** 2) / TRIMMED_VARIANCE))
    return size


def _series(observable: Observable, experiment: Experiment) -> tuple[Array, Array]:
    times, values = experiment.samples(observable.column)
    return times, on_noise_scale(observable, values)


def signal_size(task: Task, observable: Observable) -> float:
    key = "size", observable.column, type(observable.distribution)
    if key not in task.dataset.memo:
        values = np.concatenate([_series(observable, experiment)[1] for experiment in task.experiments])
        task.dataset.memo[key] = float(values.std() or np.abs(values).max() or 1.0)
    return task.dataset.memo[key]


@dataclass(frozen=True)
class Floor:
    """A column's noise, judged without the model: its typical `size`, a root mean square that it stays `below`, and
    the degrees of `freedom` of that judgement. It is `exact` if replicates gave it."""

    size: float
    below: float
    freedom: float
    exact: bool = False


def noise_floor(task: Task, observable: Observable) -> Floor:
    """Judge the noise without the model: from replicates, or as an upper limit from differences."""
    key = "floor", observable.column, type(observable.distribution)
    if key not in task.dataset.memo:
        task.dataset.memo[key] = _noise_floor(task, observable)
    return task.dataset.memo[key]


def _noise_floor(task: Task, observable: Observable) -> Floor:
    scatter, n_repeats, series = 0.0, 0, []
    for experiment in task.experiments:
        times, values = _series(observable, experiment)
        distinct, first, which = np.unique(times, return_index=True, return_inverse=True)
        if len(times):
            scatter += float(((values - (np.bincount(which, values) / np.bincount(which))[which]) ** 2).sum())
            n_repeats += len(times) - len(distinct)
            series.append((distinct[:MOST_DIFFERENCED], values[first][:MOST_DIFFERENCED]))
    n_times = sum(len(times) for times, _ in series)
    signal = signal_size(task, observable)
    least = LEAST_NOISE * signal
    if scatter > 0 and n_repeats >= max(FEWEST_REPEATS, n_times / TIMES_PER_REPEAT):
        size = max(np.sqrt(scatter / n_repeats), least)
        return Floor(size, size, n_repeats, exact=True)
    found = [contrasts for order in ORDERS if len(contrasts := _contrasts(series, order)) >= 2 * order - 1]
    if not found:
        return Floor(signal, signal, 1.0)
    below, count = min((float(np.sqrt(np.mean(contrasts**2))), len(contrasts)) for contrasts in found)
    return Floor(
        max(min(map(robust_size, found)), below / 3, least), max(below, least), count / DIFFERENCES_PER_FREEDOM
    )


def noise_starts(task: Task, parameters: Array) -> Array:
    """Return the parameters, with each noise size that was given no start set to its column's noise floor."""
    parameters = parameters.copy()
    for observable, slots in _estimated(task):
        for slot in slots:
            unknown = task.unknowns[slot]
            if not unknown.start_given:
                size = noise_floor(task, observable).size
                parameters[slot] = np.clip(size, unknown.parameter.lower, unknown.parameter.upper)
    return parameters


def _estimated(task: Task) -> list[tuple[Observable, Array]]:
    """Return the observables whose noise size is a parameter, each with its unknown in every experiment."""
    names = task.model.parameter_names
    sized = [(o, o.sd) for o in task.model.observables if isinstance(o.sd, Symbol) and o.sd.kind == "parameter"]
    return [(observable, task.slots[:, names.index(sd.name)]) for observable, sd in sized]


def noise_sizes(
    task: Task, parameters: Array, errors: Mapping[str, Array], leverage: Mapping[str, float]
) -> tuple[Array, Array]:
    """Return the parameters with the free noise sizes set from the residuals, and each size's degrees of freedom."""
    squares, freedom, least = np.zeros((3, len(parameters)))
    lengths = [len(experiment.times) for experiment in task.experiments]
    for observable, slots in _estimated(task):
        residuals = errors[observable.column]
        present = ~np.isnan(residuals)
        owner = np.repeat(slots, lengths)[present]
        np.add.at(squares, owner, residuals[present] ** 2)
        np.add.at(freedom, owner, max(1 - leverage[observable.column] / present.sum(), 0.05))
        least[slots] = 1e-4 * LEAST_NOISE * signal_size(task, observable)
    parameters = parameters.copy()
    for k, unknown in enumerate(task.unknowns):
        if freedom[k] > 0 and not unknown.fixed:
            size = max(np.sqrt(squares[k] / freedom[k]), least[k])
            parameters[k] = np.clip(size, unknown.parameter.lower, unknown.parameter.upper)
    return parameters, freedom


def is_stated(task: Task, observable: Observable) -> bool:
    """Say whether the model gives the size of the column's noise, and does not leave it to be estimated."""
    free = {u.parameter.name for u, is_noise in zip(task.unknowns, task.is_noise) if is_noise and not u.fixed}
    return observable.sd is not None and getattr(observable.sd, "name", None) not in free


def estimates_noise(task: Task) -> bool:
    return any(is_noise and not unknown.fixed for unknown, is_noise in zip(task.unknowns, task.is_noise))


def data_errors(task: Task, fitted: Array) -> dict[str, Array]:
    """Return measured minus fitted (of logarithms, for lognormal noise), by column; NaN where nothing is measured."""
    return {
        o.column: on_noise_scale(o, task.dataset.column(o.column)) - on_noise_scale(o, column)
        for o, column in zip(task.model.observables, fitted.T)
    }
