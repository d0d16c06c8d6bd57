"""The natural units of a task, read off its data: time, noise, and the sizes of the states."""

from dataclasses import dataclass, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.language.model import Observable
from odeml.problem.floor import noise_floor, on_noise_scale, signal_size
from odeml.problem.grids import data_step, sample_grids
from odeml.problem.rows import stated_sizes
from odeml.problem.start import Start, from_data
from odeml.problem.task import Task

# Columns are of like size within this factor.
LIKE_SIZE = 100
# The time scales are read off at most so many experiments and samples, which is plenty for two rough numbers.
MOST_EXPERIMENTS, MOST_SAMPLES = 20, 100_000
# Noise alone makes the largest squared change about this many variances; at most this share of a signal is noise.
NOISE_PEAK, MOST_NOISE = 20, 0.3
# A state's size stays above its full variation over the first, when it is quiet, and the last size times the second.
LEAST_QUIET_SIZE, LEAST_NEW_SIZE = 50, 1e-3
# A hidden state is taken to vary over one of so many parts of its bounds or, without them, of its level.
PARTS_OF_BOUNDS, PARTS_OF_LEVEL = 10, 3
# Fewer values do not tell the noise of one column from another's, so columns of like size are given the same.
FEWEST_FOR_OWN_NOISE = 12


@dataclass(frozen=True)
class Scales:
    """In `time` the signals change by their standard deviation; in `fast_time`, at their steepest, by
    half their range. `noise` is by column, `relative_noise` is its share of the signals, `sizes` is by state."""

    time: float
    fast_time: float
    noise: Array
    relative_noise: float
    sizes: Array

    def with_usual_sizes_from(self, start: Start) -> "Scales":
        """Size a mostly quiet state by its quiet spread, since a larger error could trigger a spike."""
        sizes = self.with_sizes_from(start).sizes
        quartiles = np.quantile(np.concatenate([path.states for path in start.paths]), [0.25, 0.75], axis=0)
        usual = np.diff(quartiles, axis=0)[0].clip(sizes / LEAST_QUIET_SIZE, sizes)
        return replace(self, sizes=np.where(variation(start) > 0, usual, sizes))

    def with_sizes_from(self, start: Start) -> "Scales":
        sizes = variation(start)
        return replace(self, sizes=np.where(sizes > 0, sizes.clip(LEAST_NEW_SIZE * self.sizes), self.sizes))


def variation(start: Start) -> Array:
    """Return the standard deviation of each state; zero for one that rests."""
    states = np.concatenate([path.states for path in start.paths])
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(states.std(axis=0), posinf=0)
    return np.where(sizes > 1e-9 * np.abs(states).max(axis=0), sizes, 0.0)


def _time_scales(task: Task, observable: Observable, noise: float) -> tuple[float, float]:
    found = []
    for experiment in task.experiments[:MOST_EXPERIMENTS]:
        times, values = experiment.samples(observable.column)
        if len(times) < 3 or times[0] == times[-1]:
            continue
        times, values = times[:MOST_SAMPLES], on_noise_scale(observable, values[:MOST_SAMPLES])
        even = np.linspace(times[0], times[-1], max(len(times), 64))
        values = np.interp(even, times, values)
        variance, reach = (
            values.var(),
            np.ptp(values) ** 2 / 4 + NOISE_PEAK * min(noise, MOST_NOISE * values.std()) ** 2,
        )
        lag, fast = 1, np.inf
        while lag < len(even) // 2:
            squares = (values[lag:] - values[:-lag]) ** 2
            fast = min(fast, lag) if squares.max() >= reach else fast
            if squares.mean() >= variance + min(noise**2, variance / 2):
                break
            lag += 1 + lag // 4
        found.append(np.array([lag, min(fast, lag)]) * (even[1] - even[0]))
    return tuple(np.median(found, axis=0).tolist()) if found else (np.inf, np.inf)


def scales_of(task: Task) -> Scales:
    task = task.as_squares
    key = "scales", task.model
    if key not in task.dataset.memo:
        task.dataset.memo[key] = _scales(task)
    return task.dataset.memo[key]


def _scales(task: Task) -> Scales:
    model, parameters = task.model, task.starts
    noise = np.array(
        [
            np.median(stated_sizes(task, o, parameters)) if task.knows_noise(o) else noise_floor(task.dataset, o).size
            for o in model.observables
        ]
    )
    signal_sizes = np.array([signal_size(task.dataset, observable) for observable in model.observables])
    counts = [(~np.isnan(task.dataset.column(column))).sum() for column in model.columns]
    if (
        max(counts) < FEWEST_FOR_OWN_NOISE
        and signal_sizes.max() < LIKE_SIZE * signal_sizes.min()
        and not any(o.arguments for o in model.observables)
    ):
        noise[:] = np.sqrt(np.mean(noise**2))
    longest = max(np.ptp(task.span(experiment)) for experiment in task.experiments) / 2
    time, fast = np.min([_time_scales(task, o, size) for o, size in zip(model.observables, noise)], 0).clip(max=longest)
    if model.is_map:
        time = fast = min(data_step(task, experiment) for experiment in task.experiments)
    relative = np.exp(np.mean(np.log(noise / signal_sizes)))
    start = from_data(task, sample_grids(task), parameters)
    sizes, levels = variation(start), np.abs(np.concatenate([path.states for path in start.paths])).max(axis=0)
    ranges = np.array([state.upper - state.lower for state in model.states])
    unknown = np.where(
        np.isfinite(ranges), ranges / PARTS_OF_BOUNDS, np.where(levels > 0, levels / PARTS_OF_LEVEL, sizes.max() or 1.0)
    )
    return Scales(float(time), float(fast), noise, float(min(relative, 1.0)), np.where(sizes > 0, sizes, unknown))
