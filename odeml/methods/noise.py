"""The size of the measurement noise: from the data alone, and from a fit's residuals."""

from collections.abc import Mapping

import numpy as np

from odeml.data.dataset import Experiment
from odeml.dynamics.system import system_of
from odeml.formulation.task import Task
from odeml.language.expressions import Symbol
from odeml.language.model import Observable
from odeml.vectorized import Array

# Noise is taken to be at least this fraction of the signal, so that exact data gives finite weights.
LEAST_NOISE = 1e-4


def on_noise_scale(observable: Observable, values: Array) -> Array:
    """Values as the noise adds to them: their logarithms, if it is lognormal."""
    with np.errstate(all="ignore"):
        return np.log(values) if observable.lognormal else values


def stated_noise(task: Task, observable: Observable, parameters: Array) -> Array:
    """What the cost divides the column's residuals by, for the rows of all experiments."""
    if observable.sd is None:
        return np.ones(len(task.dataset.times))
    system = system_of(task.model)
    parts = zip(task.experiments, task.slots)
    return np.concatenate([system.value(observable.sd, parameters[s], e.inputs, e.times) for e, s in parts])


def _contrasts(times: Array, values: Array, order: int) -> Array:
    """Divided differences, scaled so that white noise keeps its variance. They cancel a smooth signal."""
    if len(times) <= order:
        return np.empty(0)
    windows = np.lib.stride_tricks.sliding_window_view(times, order + 1)
    windows = (windows - windows[:, :1]) / (windows[:, -1:] - windows[:, :1])
    weights = np.ones_like(windows)
    for i in range(order + 1):
        for j in range(order + 1):
            weights[:, i] /= windows[:, i] - windows[:, j] if i != j else 1
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return (weights * np.lib.stride_tricks.sliding_window_view(values, order + 1)).sum(axis=1)


def _robust_size(contrasts: Array) -> float:
    """The root mean square, without the few large values that spikes leave."""
    size = float(np.median(np.abs(contrasts))) / 0.6745
    if size == 0 or len(contrasts) < 30:
        return float(np.sqrt(np.mean(contrasts**2)))
    for _ in range(3):
        size = float(np.sqrt(np.mean(contrasts[np.abs(contrasts) < 3 * size] ** 2) / 0.9733))
    return size


def _series(observable: Observable, experiment: Experiment) -> tuple[Array, Array]:
    times, values = experiment.samples(observable.column)
    return times, on_noise_scale(observable, values)


def signal_size(task: Task, observable: Observable) -> float:
    values = np.concatenate([_series(observable, experiment)[1] for experiment in task.experiments])
    return float(values.std() or np.abs(values).max() or 1.0)


def noise_floor(task: Task, observable: Observable) -> tuple[float, float]:
    """The column's noise, judged without the model, and the degrees of freedom of that judgement.

    Replicates give it directly. Differences give an upper limit, tight where the signal is well sampled.
    """
    scatter, n_repeats, series = 0.0, 0, []
    for experiment in task.experiments:
        times, values = _series(observable, experiment)
        distinct, first, which = np.unique(times, return_index=True, return_inverse=True)
        if len(times):
            scatter += float(((values - (np.bincount(which, values) / np.bincount(which))[which]) ** 2).sum())
            n_repeats += len(times) - len(distinct)
            series.append((distinct[:50_000], values[first][:50_000]))
    n_times = sum(len(times) for times, _ in series)
    least = LEAST_NOISE * signal_size(task, observable)
    if scatter > 0 and n_repeats >= max(3, n_times / 4):
        return max(np.sqrt(scatter / n_repeats), least), n_repeats
    found = [np.concatenate([_contrasts(*part, order) for part in series]) for order in (2, 3, 4, 6)]
    sizes = [(_robust_size(contrasts), len(contrasts) / 3) for contrasts in found if len(contrasts) >= 3]
    size, freedom = min(sizes, default=(signal_size(task, observable), 1.0))
    return max(size, least), freedom


def noise_starts(task: Task, parameters: Array) -> Array:
    """The parameters, with each noise size that was given no start set to its column's noise floor."""
    parameters = parameters.copy()
    for observable, slots in _estimated(task):
        for slot in slots:
            unknown = task.unknowns[slot]
            if not unknown.start_given:
                size = noise_floor(task, observable)[0]
                parameters[slot] = np.clip(size, unknown.parameter.lower, unknown.parameter.upper)
    return parameters


def _estimated(task: Task) -> list[tuple[Observable, Array]]:
    """The observables whose noise size is a parameter, each with its unknown in every experiment."""
    names = task.model.parameter_names
    sized = [(o, o.sd) for o in task.model.observables if isinstance(o.sd, Symbol) and o.sd.kind == "parameter"]
    return [(observable, task.slots[:, names.index(sd.name)]) for observable, sd in sized]


def noise_sizes(
    task: Task, parameters: Array, errors: Mapping[str, Array], leverage: Mapping[str, float]
) -> tuple[Array, Array]:
    """The parameters with the free noise sizes set from the residuals, and each size's degrees of freedom."""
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


def estimates_noise(task: Task) -> bool:
    return any(is_noise and not unknown.fixed for unknown, is_noise in zip(task.unknowns, task.is_noise))


def data_errors(task: Task, fitted: Array) -> dict[str, Array]:
    """Measured minus fitted (of logarithms, for lognormal noise), by column; NaN where nothing is measured."""
    return {
        o.column: on_noise_scale(o, task.dataset.column(o.column)) - on_noise_scale(o, column)
        for o, column in zip(task.model.observables, fitted.T)
    }
