"""A start for when too little is measured for a filter to lock on.

Somewhere in a long simulation the observables run much as they do in some short stretch of the data. Where they agree
in these delay coordinates, the hidden states agree too. A filter tries each such analogue, and the first that it can
follow is grown to the whole series.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError
from odeml.estimators.filters.ensemble import Ensemble
from odeml.estimators.filters.passes import Schedule, spaces_of
from odeml.estimators.weights import rounded
from odeml.language.expressions import names_in
from odeml.problem.floor import on_noise_scale, signal_size
from odeml.problem.start import Path, Start, random_parameters
from odeml.problem.task import Task
from odeml.search.filtering import coarse_grids
from odeml.search.mending import Mender
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import (
    ANALOGUE_SCATTERS,
    ENSEMBLE_TOLERANCE,
    FEWEST_WINDOW_TIMES,
    FIRM,
    FIRST_ELEMENT,
    HANDOVER,
    LIBRARY_MEMBERS,
    LIBRARY_STEPS,
    LIBRARY_STEPS_IN_TIME_SCALE,
    MATCHED,
    MOST_ANALOGUE_STATES,
    MOST_FITTED,
    MOST_TRIALS,
    MOST_WINDOWS,
    QUIET_VARIANCE,
    STATE_NOISE,
    TRIAL,
    TRIAL_PARAMETER_SCATTER,
    TRIAL_STATE_SCATTER,
)


def _has_analogues(task: Task) -> bool:
    model = task.model
    driven = model.inputs or names_in("time", *model.signal_expressions) or any(state.drift for state in model.states)
    return not (
        driven
        or model.is_map
        or len(task.experiments) > 1
        or task.options.cuts.segments > 1
        or len(model.states) > MOST_ANALOGUE_STATES
    )


def _data_windows(task: Task, times: Array) -> Array:
    """Cut windows of shape (n_windows, n_observables, MATCHED), from the data averaged around each of the even
    `times`."""
    columns = []
    for observable in task.model.observables:
        at, values = task.experiments[0].samples(observable.column)
        cells = np.round((at - times[0]) / (times[1] - times[0])).astype(int)
        filled = (counts := np.bincount(cells)) > 0
        sums = np.bincount(cells, at), np.bincount(cells, on_noise_scale(observable, values))
        columns.append(np.interp(times, sums[0][filled] / counts[filled], sums[1][filled] / counts[filled]))
    return sliding_window_view(np.column_stack(columns), MATCHED, axis=0)


def _nearest(windows: Array, signals: Array) -> tuple[Array, Array, Array]:
    """Find, for each window: how near its nearest stretch of the library is, and that stretch's step and member."""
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
    return (distances + (windows**2).sum(axis=1)) / (windows.var(axis=1) + QUIET_VARIANCE), steps, members


@np.errstate(all="ignore")
def _start(state: SearchState, scatter: float) -> Start:
    # The best attempt's parameters are often near the truth even if its trajectory is not.
    task, run, rng, best = state.task, state.run, state.rng, state.pool.best.stages[0]
    scales, base = best.scales, best.start
    space, n, step = (
        spaces_of(task, base.parameters)[0],
        len(task.model.states),
        scales.time / LIBRARY_STEPS_IN_TIME_SCALE,
    )
    times = np.arange(task.dataset.times[0], task.dataset.times[-1], step)
    if len(times) <= TRIAL:
        raise NumericalError("the series is too short for analogues")
    states = base.paths[0].states[rng.integers(len(base.paths[0].states), size=LIBRARY_MEMBERS)]
    drawn = np.array([random_parameters(task, rng)[task.is_searched] for _ in range(LIBRARY_MEMBERS)])
    widths = np.append(scales.sizes, space.to_internal(np.hstack([states, drawn]))[:, n:].std(axis=0))
    members = space.to_internal(np.hstack([states, np.tile(base.parameters[task.is_searched], (LIBRARY_MEMBERS, 1))]))
    kalman = Ensemble(space, widths + np.abs(members).mean(axis=0), ENSEMBLE_TOLERANCE, LIBRARY_MEMBERS, rng)
    kalman.place(members + scatter * widths * rng.standard_normal(members.shape))
    library, signals = (table[MATCHED:] for table in kalman.run_freely(step, LIBRARY_STEPS))
    firsts = np.unique(np.linspace(0, len(times) - TRIAL, MOST_WINDOWS).astype(int))
    sizes = np.array([signal_size(task.dataset, observable) for observable in task.model.observables])
    level = np.nanmean(signals, axis=(0, 1))
    distances, steps, owners = _nearest(
        (_data_windows(task, times)[firsts] - level[:, None]) / sizes[:, None], np.nan_to_num((signals - level) / sizes)
    )
    trials = []
    kalman.diffusion = np.append(STATE_NOISE * scales.sizes, np.zeros(space.n - n)) / np.sqrt(scales.time)
    for k in np.argsort(distances)[:MOST_TRIALS]:
        window = task.window(0, times[firsts[k] + HANDOVER] - step / 10, times[firsts[k] + TRIAL - 1])
        if not run.may_search or len(np.unique(window.dataset.times)) < FEWEST_WINDOW_TIMES:
            continue
        schedule = Schedule.of(
            window, 0, coarse_grids(window, scales, always=True)[0], base.parameters, scales.noise
        ).pooled()
        kalman.start(
            library[steps[k] + HANDOVER, owners[k]].astype(float),
            np.diag(widths * np.append(np.full(n, TRIAL_STATE_SCATTER), np.full(space.n - n, TRIAL_PARAMETER_SCATTER))),
        )
        try:
            schedule.run(kalman, run)
        except NumericalError:
            continue
        means, parameters = kalman.smoothed()[0], base.parameters.copy()
        parameters[task.is_searched] = space.to_natural(means[-1])[n:]
        trials.append((kalman.misfit / len(schedule.stops), Start(parameters, [Path(schedule.times, means[:, :n])])))
    mender = Mender(task, state.asked, scales, run, rng, rounded(FIRST_ELEMENT * scales.fast_time))
    for _, trial in sorted(trials, key=lambda pair: pair[0])[:MOST_FITTED]:
        first, last = trial.paths[0].times[[0, -1]]
        if stage := mender.fit_window(trial, first, last, held=False):
            return mender.extended(stage.start, base.paths[0], first + scales.time, last)
    raise NumericalError("no analogue could be followed")


def propose(state: SearchState) -> Iterator[Proposal]:
    scatter = state.this_round(ANALOGUE_SCATTERS)
    if scatter and state.suits_a_filter and state.pool.attempts and _has_analogues(state.task):
        yield Proposal("analogue", partial(_start, state, scatter), FIRM)
