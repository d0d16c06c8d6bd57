"""Mending a trajectory that follows the data in one stretch and not elsewhere.

The parameters come from the good stretch. Forwards, a filter that starts on it stays on it. Backwards no filter runs,
since dissipative equations blow up, so the stretch grows by short fits that each reach a little further.
"""

from dataclasses import replace

import numpy as np

from odeml.errors import NumericalError
from odeml.formulation.task import Task
from odeml.methods.filters.start import filter_start
from odeml.methods.ladder import Climb, Ladder, Rung
from odeml.methods.noise import data_errors
from odeml.methods.run import Run
from odeml.methods.scales import Scales
from odeml.methods.starts import Path, Start, from_data
from odeml.methods.verdict import running_mean
from odeml.vectorized import Array

# In time scales: the shortest stretch that counts as a fit, and how much of it a short fit holds on to.
SHORTEST_STRETCH, ANCHOR = 10.0, 10.0
MOST_FAILURES = 8


def misfit_over_time(task: Task, scales: Scales, fitted: Array) -> Array:
    """At each sample, the mean squared residual around it, in units of the noise."""
    errors = np.column_stack(list(data_errors(task, fitted).values())) / scales.noise
    times, counts = task.dataset.times, (~np.isnan(errors)).sum(axis=1)
    width = int(np.clip(max(2 * scales.time * len(times) / np.ptp(times), 24 / counts.mean()), 1, len(times)))
    means = running_mean(np.nansum(errors**2, axis=1), width) / running_mean(counts, width).clip(1e-9)
    excess = (means - 1) / (0.15 + 3 * np.sqrt(2 / (width * counts.mean())))
    return np.pad(excess, (width // 2, (width - 1) // 2), mode="edge")


def good_stretches(task: Task, rung: Rung) -> list[tuple[float, float]]:
    """The stretches whose residuals are at the noise floor, the longest first, less a margin at inner ends."""
    times, margin = task.dataset.times, rung.scales.time
    edges = np.diff(np.concatenate([[0], misfit_over_time(task, rung.scales, rung.fitted) < 1, [0]]))
    firsts, lasts = times[edges[:-1] == 1], times[edges[1:] == -1]
    found = [(a + margin * (a > times[0]), b - margin * (b < times[-1])) for a, b in zip(firsts, lasts)]
    return sorted((pair for pair in found if pair[1] - pair[0] > SHORTEST_STRETCH * margin), key=lambda p: p[0] - p[1])


def fit_window(
    task: Task, scales: Scales, run: Run, start: Start, first: float, last: float, soft: float, dt: float | None
) -> Climb | None:
    window = task.window(0, first, last)
    if len(np.unique(window.dataset.times)) < 8:
        return None
    # The noise floor of the whole series is the better known.
    window.dataset.memo.update(task.dataset.memo)
    climb = Ladder(window, scales, run, fixed_dt=dt).climb(start, soft, until=100.0)
    return climb if climb and climb.passes else None


def _grow_backwards(
    task: Task, scales: Scales, run: Run, start: Start, edge: float, dt: float | None, rng: np.random.Generator
) -> Start:
    begin, reach, n_failures = task.span(task.experiments[0])[0], 3 * scales.time, 0
    held, path = task.holding(task.is_searched, start.parameters), start.paths[0]
    while edge > begin and n_failures < MOST_FAILURES and run.may_search:
        first = edge - reach if edge - 1.3 * reach > begin else begin
        times = np.linspace(first, edge, 50)
        guess = Path(times, np.tile(path.at(np.array([edge])), (len(times), 1)))
        if n_failures % 2:
            # Hidden states from elsewhere on the trajectory: a different guess of a likely size.
            guess = Path(times, path.at(times + rng.uniform(reach, max(path.times[-1] - edge, reach))))
        measured = from_data(held, [times], start.parameters).paths[0].states
        guess = Path(times, np.where(np.ptp(measured, axis=0) > 0, measured, guess.states))
        trial = Start(start.parameters, [guess.joined(path, edge)])
        anchor = edge + ANCHOR * scales.time
        if climb := fit_window(held, scales, run, trial, first, anchor, 1.0, dt):
            path = climb.top.start.paths[0].joined(path, min((edge + anchor) / 2, climb.top.start.paths[0].times[-1]))
            edge, reach, n_failures = first, min(1.5 * reach, 8 * scales.time), 0
        else:
            reach, n_failures = max(reach / 2, scales.time / 2), n_failures + 1
    return Start(start.parameters, [path if edge <= begin else start.paths[0].joined(path, edge)])


def extended(
    task: Task,
    scales: Scales,
    run: Run,
    start: Start,
    first: float,
    last: float,
    dt: float | None,
    rng: np.random.Generator,
) -> Start:
    """A trajectory for the whole experiment, from `start`, which is right from `first` to `last`."""
    path, end = start.paths[0], task.experiments[0].times[-1]
    if last < end:
        handover = max(last - 3 * scales.time, first)
        try:
            onward = filter_start(
                task.window(0, handover, end), scales, start, run, rng, n_passes=1, trust=0.05, noise=0.5
            )
            path = path.joined(onward.paths[0], (handover + last) / 2)
        except NumericalError:
            pass
    return _grow_backwards(task, scales, run, replace(start, paths=[path]), first, dt, rng)


def repaired(task: Task, climb: Climb, run: Run, rng: np.random.Generator) -> Start | None:
    """None if no stretch is good enough to grow from, or the task is not one trajectory without delays."""
    if len(task.experiments) > 1 or task.model.delays or task.options.segments > 1:
        return None
    # Softer than this, any trajectory follows the data; stiffer, a wrong stretch spoils the right ones.
    candidates = [
        (rung, *stretch) for rung in climb.rungs if rung.stiffness >= 10 for stretch in good_stretches(task, rung)[:2]
    ]
    for rung, first, last in [c for c in candidates if c[2] - c[1] < np.ptp(task.dataset.times)][:2]:
        if window := fit_window(task, rung.scales, run, rung.start, first, last, 10.0, rung.dt):
            start = replace(window.top.start, paths=[rung.start.paths[0].joined(window.top.start.paths[0], first)])
            start.paths[0] = start.paths[0].joined(rung.start.paths[0], last)
            return extended(task, window.top.scales, run, start, first, last, rung.dt, rng)
    return None
