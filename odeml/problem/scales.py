"""The natural units of a task, read off its data: time, noise, and the sizes of the states."""

from dataclasses import dataclass, replace
from statistics import median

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
    # A row for each state, since NumPy is far quicker along long rows than across short ones.
    states = np.ascontiguousarray(np.concatenate([path.states for path in start.paths]).T)
    with np.errstate(all="ignore"):
        sizes = states.std(axis=1)
    moves = np.isfinite(sizes) & (sizes > 1e-9 * np.abs(states).max(axis=1))
    return np.where(moves, sizes, 0.0)


def _time_scales(task: Task, observable: Observable, noise: float) -> tuple[float, float]:
    usual_times = []
    fast_times = []
    for experiment in task.experiments[:MOST_EXPERIMENTS]:
        times, values = experiment.samples(observable.column)
        if len(times) < 3 or times[0] == times[-1]:
            continue
        times, values = times[:MOST_SAMPLES], on_noise_scale(observable, values[:MOST_SAMPLES])
        even = np.linspace(times[0], times[-1], max(len(times), 64))
        values = np.interp(even, times, values)
        variance = float(values.var())
        reach = np.ptp(values) ** 2 / 4 + NOISE_PEAK * min(noise, MOST_NOISE * variance**0.5) ** 2
        unrelated = variance + min(noise**2, variance / 2)
        lag, fast = 1, np.inf
        while lag < len(even) // 2:
            squares = (values[lag:] - values[:-lag]) ** 2
            if fast > lag and squares.max() >= reach:
                fast = lag
            if squares.sum() / len(squares) >= unrelated:
                break
            lag += 1 + lag // 4
        step = float(even[1] - even[0])
        usual_times.append(lag * step)
        fast_times.append(min(fast, lag) * step)
    return (median(usual_times), median(fast_times)) if usual_times else (np.inf, np.inf)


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
