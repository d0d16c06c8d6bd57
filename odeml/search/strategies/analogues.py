"""A start for when too little is measured for a filter to lock on.

Somewhere in a long simulation the observables run much as they do in some short stretch of the data. Where they agree
in these delay coordinates, the hidden states agree too. A filter tries each such analogue, and the first that it can
follow is grown to the whole series.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError
from odeml.estimators.filters.ensemble import Ensemble
from odeml.estimators.filters.passes import Schedule, spaces_of
from odeml.problem.floor import on_noise_scale, signal_size
from odeml.problem.start import Path, Start, random_parameters
from odeml.problem.task import Task
from odeml.search import filtering
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import FIRM, Stage, first_element
from odeml.search.state import SearchState
from odeml.search.strategies import mending
from odeml.search.strategies.mending import Mender


@dataclass(frozen=True)
class Tuning:
    # In each turn, how far the library's parameters stray from the best fit's, as a share of their scatter within the
    # bounds. A poor fit biases them, so the first library is wide.
    scatters: tuple[float, ...] = (0.5, 0.1, 1.0)
    # The library is so many simulations of so many steps, with so many steps in a time scale.
    members: int = 150
    steps: int = 2000
    steps_in_time_scale: int = 3
    # In its steps: the stretch that is matched, where in it a filter takes over, and where the filter stops.
    matched: int = 20
    handover: int = 6
    trial: int = 55
    # So many stretches of the data are matched, so many of the best matches filtered, and so many of those fitted.
    most_windows: int = 400
    most_trials: int = 40
    most_fitted: int = 4
    # Added to a stretch's variance when matches are ranked, so that a quiet one does not win by matching anything.
    quiet_variance: float = 0.1
    # A trial's filter starts with these shares of the scatter of the states and of the parameters.
    trial_state_scatter: float = 0.25
    trial_parameter_scatter: float = 0.05


TUNING = Tuning()


def propose(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    # The best fit's parameters are often near the truth, even if its trajectory is not.
    for best in search.pool.soft_fits[:1]:
        with np.errstate(all="ignore"):
            start = _start(search, best.attempt.stages[0], TUNING.scatters[turn % len(TUNING.scatters)])
        # With the best fit's parameters, ending in its minimum says little.
        yield SoftRequest(name="analogue", n_starts=0, start=start, stiffness=FIRM)


def _start(search: SearchState, base: Stage, scatter: float) -> Start:
    task = search.soft.task
    step = base.scales.time / TUNING.steps_in_time_scale
    times = np.arange(task.dataset.times[0], task.dataset.times[-1], step)
    if len(times) <= TUNING.trial:
        raise NumericalError("the series is too short for analogues")
    library = _Library(search, base, scatter, step)
    firsts = np.unique(np.linspace(0, len(times) - TUNING.trial, TUNING.most_windows).astype(int))
    distances, steps, members = library.nearest(_data_windows(task, times)[firsts])
    trials = []
    for k in np.argsort(distances)[: TUNING.most_trials]:
        if not search.run.may_search:
            break
        # The margin keeps a sample that falls on the first time.
        window = task.window(0, times[firsts[k] + TUNING.handover] - step / 10, times[firsts[k] + TUNING.trial - 1])
        if trial := library.filtered(window, steps[k] + TUNING.handover, members[k]):
            trials.append(trial)
    trials.sort(key=lambda trial: trial[0])
    mender = Mender(search, base.scales, first_element(task, base.scales))
    for _, start in trials[: TUNING.most_fitted]:
        first, last = start.paths[0].times[[0, -1]]
        if stage := mender.fit_window(start, first, last, held=False):
            return mender.extended(stage.start, base.start.paths[0], first + base.scales.time, last)
    raise NumericalError("no analogue could be followed")


def _data_windows(task: Task, times: Array) -> Array:
    """Average the data around each of the even `times`, and cut it into windows: (n_windows, n_columns, matched)."""
    columns = []
    for observable in task.model.observables:
        sampled, values = task.experiments[0].samples(observable.column)
        cells = np.round((sampled - times[0]) / (times[1] - times[0])).astype(int)
        counts = np.bincount(cells)
        filled = counts > 0
        mean_times = np.bincount(cells, sampled)[filled] / counts[filled]
        means = np.bincount(cells, on_noise_scale(observable, values))[filled] / counts[filled]
        columns.append(np.interp(times, mean_times, means))
    return sliding_window_view(np.column_stack(columns), TUNING.matched, axis=0)


class _Library:
    """Free runs of the model, from the states of a fit and with parameters scattered around its own."""

    def __init__(self, search: SearchState, base: Stage, scatter: float, step: float) -> None:
        task = search.soft.task
        rng = search.rng
        self._search = search
        self._base = base
        self._n_states = len(task.model.states)
        self._space = spaces_of(task, base.start.parameters)[0]
        visited = base.start.paths[0].states
        states = visited[rng.integers(len(visited), size=TUNING.members)]
        drawn = np.array([random_parameters(task, rng)[task.is_searched] for _ in range(TUNING.members)])
        parameter_widths = self._space.to_internal(np.hstack([states, drawn]))[:, self._n_states :].std(axis=0)
        self._widths = np.append(base.scales.sizes, parameter_widths)
        parameters = np.tile(base.start.parameters[task.is_searched], (TUNING.members, 1))
        members = self._space.to_internal(np.hstack([states, parameters]))
        sizes = self._widths + np.abs(members).mean(axis=0)
        self._filter = Ensemble(self._space, sizes, filtering.TUNING.tolerance, TUNING.members, rng)
        self._filter.place(members + scatter * self._widths * rng.standard_normal(members.shape))
        runs, signals = self._filter.run_freely(step, TUNING.steps)
        # The first steps are still on their way to the attractor.
        self._runs = runs[TUNING.matched :]
        self._signals = signals[TUNING.matched :]
        state_noise = filtering.TUNING.state_noise * base.scales.sizes
        self._filter.diffusion = np.append(state_noise, np.zeros(len(parameter_widths))) / np.sqrt(base.scales.time)

    def nearest(self, windows: Array) -> tuple[Array, Array, Array]:
        """Find each window's nearest stretch of the library: how near it is, its first step, and its member."""
        task = self._search.soft.task
        sizes = np.array([signal_size(task.dataset, observable) for observable in task.model.observables])
        level = np.nanmean(self._signals, axis=(0, 1))
        signals = np.nan_to_num((self._signals - level) / sizes)
        windows = ((windows - level[:, None]) / sizes[:, None]).reshape(len(windows), -1).astype(np.float32)
        distances = np.full(len(windows), np.inf)
        steps = np.zeros(len(windows), int)
        members = np.zeros(len(windows), int)
        for member in range(signals.shape[1]):
            stretches = sliding_window_view(signals[:, member], TUNING.matched, axis=0)
            stretches = stretches.reshape(-1, windows.shape[1]).astype(np.float32)
            # The squared distance, but for the window's own square, which is added below.
            squares = (stretches**2).sum(axis=1) - 2 * windows @ stretches.T
            best_steps = squares.argmin(axis=1)
            least = squares[np.arange(len(windows)), best_steps]
            is_nearer = least < distances
            distances[is_nearer] = least[is_nearer]
            steps[is_nearer] = best_steps[is_nearer]
            members[is_nearer] = member
        distances += (windows**2).sum(axis=1)
        # A stretch in which much happens pins the hidden states down better than a quiet one.
        return distances / (windows.var(axis=1) + TUNING.quiet_variance), steps, members

    def filtered(self, window: Task, step: int, member: int) -> tuple[float, Start] | None:
        """Filter a window of the data from a point of the library. Give the mean misfit and the smoothed states."""
        if len(np.unique(window.dataset.times)) < mending.TUNING.fewest_times:
            return None
        n = self._n_states
        scales = self._base.scales
        parameters = self._base.start.parameters.copy()
        grid = filtering.coarse_grids(window, scales, always=True)[0]
        schedule = Schedule.of(window, 0, grid, parameters, scales.noise).pooled()
        shares = np.where(np.arange(len(self._widths)) < n, TUNING.trial_state_scatter, TUNING.trial_parameter_scatter)
        self._filter.start(self._runs[step, member].astype(float), np.diag(self._widths * shares))
        try:
            schedule.run(self._filter, self._search.run)
        except NumericalError:
            return None
        means = self._filter.smoothed()[0]
        parameters[window.is_searched] = self._space.to_natural(means[-1])[n:]
        return self._filter.misfit / len(schedule.stops), Start(parameters, [Path(schedule.times, means[:, :n])])
