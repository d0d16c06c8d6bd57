"""A start for when too little is measured for a filter to lock on.

Somewhere in a long simulation the observables run much as they do in some short stretch of the data. Where they agree
in these delay coordinates, the hidden states agree too. A filter tries each such analogue, and the first that it can
follow is grown to the whole series.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odeml.errors import NumericalError
from odeml.formulation.task import Task
from odeml.language.expressions import names_in
from odeml.methods.filters.kalman import Ensemble
from odeml.methods.filters.passes import Schedule, spaces_of
from odeml.methods.filters.start import STATE_NOISE, coarse_grids
from odeml.methods.frames import rounded
from odeml.methods.noise import on_noise_scale, signal_size
from odeml.methods.repair import Mender
from odeml.methods.run import Run
from odeml.methods.scales import Scales
from odeml.methods.starts import Path, Start, random_parameters
from odeml.vectorized import Array

MEMBERS, LIBRARY_STEPS = 150, 2000
# In steps of a third of a time scale: the stretch that is matched, where in it a filter takes over, and for how long.
MATCHED, HANDOVER, TRIAL = 20, 6, 55
MOST_WINDOWS, MOST_TRIALS, MOST_FITTED = 400, 40, 4
# A library can only fill a space of few dimensions.
MOST_STATES = 20


def has_analogues(task: Task) -> bool:
    model = task.model
    driven = model.inputs or names_in("time", *model.signal_expressions) or any(state.drift for state in model.states)
    return not (
        driven
        or model.is_map
        or len(task.experiments) > 1
        or task.options.segments > 1
        or len(model.states) > MOST_STATES
    )


def _data_windows(task: Task, times: Array) -> Array:
    """Shape (n_windows, n_observables, MATCHED), from the data averaged around each of the even `times`."""
    columns = []
    for observable in task.model.observables:
        at, values = task.experiments[0].samples(observable.column)
        cells = np.round((at - times[0]) / (times[1] - times[0])).astype(int)
        filled = (counts := np.bincount(cells)) > 0
        sums = np.bincount(cells, at), np.bincount(cells, on_noise_scale(observable, values))
        columns.append(np.interp(times, sums[0][filled] / counts[filled], sums[1][filled] / counts[filled]))
    return sliding_window_view(np.column_stack(columns), MATCHED, axis=0)


def _nearest(windows: Array, signals: Array) -> tuple[Array, Array, Array]:
    """For each window: how near its nearest stretch of the library is, and that stretch's step and member."""
    windows = windows.reshape(len(windows), -1).astype(np.float32)
    distances, steps, members = np.full(len(windows), np.inf), *np.zeros((2, len(windows)), int)
    for member in range(signals.shape[1]):
        stretches = (
            sliding_window_view(signals[:, member], MATCHED, axis=0).reshape(-1, windows.shape[1]).astype(np.float32)
        )
        found = (stretches**2).sum(axis=1) - 2 * windows @ stretches.T
        best = found.argmin(axis=1)
        nearer = (least := found[np.arange(len(best)), best]) < distances
        distances[nearer], steps[nearer], members[nearer] = least[nearer], best[nearer], member
    # A stretch in which much happens pins the hidden states down better than a quiet one.
    return (distances + (windows**2).sum(axis=1)) / (windows.var(axis=1) + 0.1), steps, members


@np.errstate(all="ignore")
def from_analogues(task: Task, scales: Scales, base: Start, run: Run, rng: np.random.Generator, spread: float) -> Start:
    """The library's parameters are those of `base`, give or take `spread` times their spread within the bounds."""
    space, n, step = spaces_of(task, base.parameters)[0], len(task.model.states), scales.time / 3
    times = np.arange(task.dataset.times[0], task.dataset.times[-1], step)
    if len(times) <= TRIAL:
        raise NumericalError("the series is too short for analogues")
    states = base.paths[0].states[rng.integers(len(base.paths[0].states), size=MEMBERS)]
    drawn = np.array([random_parameters(task, rng)[task.is_searched] for _ in range(MEMBERS)])
    widths = np.append(scales.sizes, space.to_internal(np.hstack([states, drawn]))[:, n:].std(axis=0))
    members = space.to_internal(np.hstack([states, np.tile(base.parameters[task.is_searched], (MEMBERS, 1))]))
    kalman = Ensemble(space, widths + np.abs(members).mean(axis=0), 1e-2, MEMBERS, rng)
    kalman.place(members + spread * widths * rng.standard_normal(members.shape))
    library, signals = (table[MATCHED:] for table in kalman.run_freely(step, LIBRARY_STEPS))
    firsts = np.unique(np.linspace(0, len(times) - TRIAL, MOST_WINDOWS).astype(int))
    sizes = np.array([signal_size(task, observable) for observable in task.model.observables])
    level = np.nanmean(signals, axis=(0, 1))
    distances, steps, owners = _nearest(
        (_data_windows(task, times)[firsts] - level[:, None]) / sizes[:, None], np.nan_to_num((signals - level) / sizes)
    )
    trials = []
    kalman.diffusion = np.append(STATE_NOISE * scales.sizes, np.zeros(space.n - n)) / np.sqrt(scales.time)
    for k in np.argsort(distances)[:MOST_TRIALS]:
        window = task.window(0, times[firsts[k] + HANDOVER] - step / 10, times[firsts[k] + TRIAL - 1])
        if not run.may_search or len(np.unique(window.dataset.times)) < 8:
            continue
        schedule = Schedule.of(
            window, 0, coarse_grids(window, scales, always=True)[0], base.parameters, scales.noise
        ).pooled()
        kalman.start(
            library[steps[k] + HANDOVER, owners[k]].astype(float),
            np.diag(widths * np.append(np.full(n, 0.25), np.full(space.n - n, 0.05))),
        )
        try:
            schedule.run(kalman, run)
        except NumericalError:
            continue
        means, parameters = kalman.smoothed()[0], base.parameters.copy()
        parameters[task.is_searched] = space.to_natural(means[-1])[n:]
        trials.append((kalman.misfit / len(schedule.stops), Start(parameters, [Path(schedule.times, means[:, :n])])))
    mender = Mender(task, scales, run, rng, rounded(scales.fast_time / 2))
    for _, trial in sorted(trials, key=lambda pair: pair[0])[:MOST_FITTED]:
        first, last = trial.paths[0].times[[0, -1]]
        if rung := mender.fit_window(trial, first, last, held=False):
            return mender.extended(rung.start, base.paths[0], first + scales.time, last)
    raise NumericalError("no analogue could be followed")
