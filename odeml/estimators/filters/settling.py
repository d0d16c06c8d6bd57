"""Fitting by filter: sweeps with ever less process noise until the estimates settle, then without their bias."""

import time
from dataclasses import replace

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.filters.passes import Schedule
from odeml.estimators.filters.sweeps import SETTLED_NOISE, TRUSTED_LEVEL, Sweep, Sweeper
from odeml.estimators.run import Run
from odeml.inference.verdict import worst_place
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.start import Start
from odeml.problem.task import Task

# Process noise, as a share of a state's size per square root of a time scale. Much of it lets a filter recover from
# wrong parameters; it is lowered from sweep to sweep for as long as that explains the data no worse.
LEVELS = (0.1, 0.03, 0.01, 0.003, 0.001)
MOST_SWEEPS = 25
# Relinearised sweeps go on, at most so often, until the estimates move by less than this share of their errors.
MOST_RELINEARISED, SETTLED_RELINEARISED = 12, 0.1
# Less process noise is worse if -2 log likelihood rises by this much, which is two standard deviations.
WORSE = 4
# In standard errors: estimates that move less are ready for the next level, or have settled; an ensemble's jitter more.
READY, SETTLED, SETTLED_ENSEMBLE = 5, 0.3, 1.0


def _sweep_until_settled(sweeper: Sweeper, levels: list[float]) -> tuple[Sweep | None, bool, str | None]:
    """Return the last sweep, whether less process noise was tried and found worse, and why it did not settle."""
    task, run, asked = sweeper.task, sweeper.run, sweeper.task.options.filters.sweeps
    last = above = None
    noise, needs_more = sweeper.first_noise, False
    for _ in range(asked or MOST_SWEEPS):
        began = time.perf_counter()
        run.monitor.title = task.options.method
        if (sweep := sweeper.sweep(last, levels[0], noise)) is None:
            return last, needs_more, run.monitor.stop_reason()
        run.record(task.options.method, None, 1, sweep.misfit, time.perf_counter() - began)
        run.note_parameters(task, sweeper.natural(sweep.mean))
        if asked == 1:
            return sweep, False, None
        moved = np.abs(sweep.mean - (last.mean if last else np.inf)) / np.sqrt(sweep.covariance.diagonal() + 1e-300)
        implied, first, last = sweeper.implied_noise(sweep), last is None, sweep
        if first or np.nanmax(np.abs(np.log(implied / noise))) > SETTLED_NOISE:
            noise = implied
        elif above and sweep.misfit > above.misfit + WORSE and moved.max(initial=0) < READY:
            last, levels, noise, above, needs_more = above, [above.level], above.noise, None, True
        elif len(levels) > 1 and moved.max(initial=0) < READY:
            above, levels = sweep, levels[1:]
        elif (
            len(levels) == 1
            and moved.max(initial=0) < (SETTLED_ENSEMBLE if task.options.method == "enkf" else SETTLED)
            and not asked
        ):
            return last, needs_more, None
    return last, needs_more, None if asked else f"the estimates still moved after {MOST_SWEEPS} sweeps"


def _relinearised(sweeper: Sweeper, first: Sweep) -> tuple[Sweep, str | None]:
    """Take the filter's bias out by sweeps along the smoothed states. If they do not settle, keep it and say so."""
    task, run, space, n, last = sweeper.task, sweeper.run, sweeper.whole, sweeper.n, first
    for _ in range(MOST_RELINEARISED):
        began, run.monitor.title = time.perf_counter(), "smoother"
        try:
            sweep = sweeper.sweep(last, first.level, sweeper.implied_noise(last), relinearised=True)
        except (NumericalError, np.linalg.LinAlgError):
            break
        if sweep is None or (sweep.mean.clip(space.lower[n:], space.upper[n:]) != sweep.mean).any():
            return first, None  # out of time or on a bound, and warned of as that
        run.record("smoother", None, 1, sweep.misfit, time.perf_counter() - began)
        run.note_parameters(task, sweeper.natural(sweep.mean))
        moved, last = np.abs(sweep.mean - last.mean) / np.sqrt(sweep.covariance.diagonal() + 1e-300), sweep
        if moved.max(initial=0) < SETTLED_RELINEARISED:
            return last, None
    if (np.abs(last.mean - first.mean) < np.sqrt(first.covariance.diagonal())).all() and last is not first:
        return first, None
    advice = "so its estimates may be biased and its error bars too small; check them with the method 'penalty'"
    return first, f"the filter's smoother does not settle, {advice}"


def fit_by_filter(task: Task, start: Start, run: Run, trusted: bool) -> Solution:
    sweeper = Sweeper(task, start, run, trusted)
    last, needs_more, reason = _sweep_until_settled(sweeper, list(LEVELS[TRUSTED_LEVEL * trusted :]))
    if last is None:
        return _unswept(sweeper, start, reason)
    doubt = None
    if not run.monitor.stop_reason() and task.options.filters.sweeps != 1:
        first, (last, doubt) = last, _relinearised(sweeper, last)
        reason = reason if last is first else None
    solution = sweeper.solution(last, reason or run.monitor.stop_reason())
    solution.warnings += [FitWarning("poor_fit", doubt)] if doubt else []
    if needs_more and last.level == LEVELS[0] and not task.options.filters.process_noise:
        where = worst_place(task, solution.fitted)
        message = f"the filter follows the data only with much process noise, and least well {where}"
        solution.warnings.append(FitWarning("poor_fit", f"{message}: the model may be wrong, or the filter lost"))
    return solution


def _unswept(sweeper: Sweeper, start: Start, reason: str | None) -> Solution:
    """Return the start itself, when time ran out in the first sweep."""
    task, n = sweeper.task, sweeper.n
    sweep = Sweep(
        LEVELS[0],
        sweeper.first_noise,
        np.nan,
        sweeper.mean,
        np.diag(sweeper.widths[n:] ** 2),
        [],
        [],
        dict.fromkeys(task.model.columns, 0.0),
    )
    for e, (grid, path) in enumerate(zip(sweeper.grids, start.paths)):
        schedule = Schedule.of(task, e, grid, sweeper.parameters, sweep.noise)
        means = np.hstack([path.at(schedule.times), np.tile(sweep.mean[sweeper.carried[e]], (len(schedule.times), 1))])
        sweeper.add_track(sweep, e, schedule, means, np.zeros((len(means), len(means.T), len(means.T))))
    return replace(sweeper.solution(sweep, reason), uncertainty=None)
