"""Choosing the grid, the weights and the schedule from the data, when no alpha is given."""

import numpy as np

from odeml.formulation.grid import data_step
from odeml.formulation.task import Task
from odeml.methods.noise import noise_floor, noise_starts, on_noise_scale, signal_size, stated_noise
from odeml.methods.starts import from_data
from odeml.options import spread


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def time_scale(task: Task) -> float:
    """The lag over which the measured signals change by their own standard deviation, the shortest of them."""
    found = []
    for observable in task.model.observables:
        noise, size = noise_floor(task, observable)[0], signal_size(task, observable)
        for experiment in task.experiments:
            times, values = experiment.samples(observable.column)
            if len(times) < 3 or times[0] == times[-1]:
                continue
            even = np.linspace(times[0], times[-1], min(len(times), 200_000))
            values = np.interp(even, times, on_noise_scale(observable, values))
            lags = np.unique(np.geomspace(1, len(even) // 2, 40).astype(int))
            changes = np.array([np.mean((values[lag:] - values[:-lag]) ** 2) for lag in lags])
            reached = np.flatnonzero(changes >= size**2 + noise**2)
            found.append(lags[reached[0] if len(reached) else -1] * (even[1] - even[0]))
    return float(min(found, default=np.ptp(task.span(task.experiments[0])) / 3))


def choose_settings(task: Task) -> Task:
    options, model = task.options, task.model
    tau, step = time_scale(task), min(data_step(task, experiment) for experiment in task.experiments)
    dt = options.dt or step / np.ceil(10 * step / tau)
    parameters = noise_starts(task, task.starts)
    noise = np.array([noise_floor(task, observable)[0] for observable in model.observables])
    stated = np.array([np.median(stated_noise(task, observable, parameters)) for observable in model.observables])
    relative_noise = np.mean(noise / [signal_size(task, observable) for observable in model.observables])
    start = from_data(task, [experiment.times for experiment in task.experiments], parameters)
    sizes = np.concatenate([states for _, states in start.paths]).std(axis=0)
    ranges = np.array([state.upper - state.lower for state in model.states])
    sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(ranges), ranges / 10, sizes.max() or 1.0))
    model_weights = dict(zip(model.state_names, map(rounded, (tau / relative_noise / sizes) ** 2)))
    smooth_weights = {name: rounded(weight / dt**2) for name, weight in model_weights.items()}
    data_weights = dict(zip(model.columns, map(rounded, (stated / noise) ** 2)))
    stiffness = 10.0 ** np.arange(np.floor(2 * np.log10(min(step / tau, 1))), 4)
    return task.with_options(
        alpha=tuple(float(f"{1 / (1 + s):.6g}") for s in stiffness),
        dt=float(dt),
        bounds=options.bounds or "hard",
        data_weight=spread("data_weight", options.data_weight, data_weights),
        model_weight=spread("model_weight", options.model_weight, model_weights),
        smooth_weight=spread("smooth_weight", options.smooth_weight, smooth_weights),
    )
