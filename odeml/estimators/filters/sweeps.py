"""Fitting by filter: repeated sweeps through the data, each smoothed backwards."""

import time
from dataclasses import dataclass, replace

import numpy as np

from odeml.dynamics.system import system_of
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.filters.kalman import make_filter
from odeml.estimators.filters.passes import Schedule, spaces_of
from odeml.estimators.readout import fixed_marks, on_bounds
from odeml.estimators.run import Run
from odeml.inference.verdict import worst_place
from odeml.options.names import weights_by_name
from odeml.problem.grids import sample_grids
from odeml.problem.noise import LEAST_NOISE, data_errors, is_stated, noise_sizes, noise_starts, signal_size
from odeml.problem.scales import scales_of
from odeml.problem.solution import FitWarning, Solution, Track, Uncertainty
from odeml.problem.start import Path, Start
from odeml.problem.task import Task
from odeml.vectorized import Array

# A trusted start begins at this level, and with this share of the usual widths.
TRUSTED_LEVEL, TRUSTED_WIDTH = 2, 0.05
# The noise has settled when its logarithm changes by less than this, if the filter leaves this share of the freedom.
SETTLED_NOISE, LEAST_FREEDOM = 0.05, 0.4
# Less process noise is worse if -2 log likelihood rises by this much, which is two standard deviations.
WORSE = 4
# In standard errors: estimates that move less are ready for the next level, or have settled; an ensemble's jitter more.
READY, SETTLED, SETTLED_ENSEMBLE = 5, 0.3, 1.0

# Process noise, as a share of a state's size per square root of a time scale. Much of it lets a filter recover from
# wrong parameters; it is lowered from sweep to sweep for as long as that explains the data no worse.
LEVELS = (0.1, 0.03, 0.01, 0.003, 0.001)
MOST_SWEEPS = 25
# A sweep starts from the last one's estimates with this many times their errors, so the data counts only once.
WIDENING = 8.0


@dataclass
class Sweep:
    """`mean` and `covariance` are those of the free parameters; the tracks hold the smoothed states."""

    level: float
    noise: Array
    misfit: float
    mean: Array
    covariance: Array
    tracks: list[Track]
    first_covariances: list[Array]
    leverage: dict[str, float]


class Sweeper:
    def __init__(self, task: Task, start: Start, run: Run, trusted: bool) -> None:
        """Prepare from a start that, unless it is a `trusted` earlier fit, is known only as well as the bounds say."""
        self.task, self.run, self.scales = task, run, scales_of(task).with_sizes_from(start)
        self.parameters, self.n = noise_starts(task, start.parameters), len(task.model.states)
        self.spaces = spaces_of(task, self.parameters)
        space, n = self.spaces[0], self.n
        self.grids = sample_grids(task, self.scales.fast_time / 4)
        self.firsts = [path.at(grid[:1])[0] for path, grid in zip(start.paths, self.grids)]
        self.mean = space.to_internal(np.append(self.firsts[0], self.parameters[task.is_searched]))[n:]
        own = np.where(space.is_log[n:], 1.5, np.where(self.mean != 0, np.abs(self.mean), np.inf))
        given = [unknown.start_given or trusted for unknown, free in zip(task.unknowns, task.is_searched) if free]
        widest = (space.upper - space.lower) / 4
        widths = np.where(np.array(given, bool) | np.isinf(widest[n:]), np.minimum(own, widest[n:]), widest[n:])
        self.widths = np.append(np.minimum(widest[:n], 2 * self.scales.sizes), np.where(np.isinf(widths), 1.0, widths))
        self.first_widths = self.widths * (TRUSTED_WIDTH if trusted else 1.0)
        rng, options = np.random.default_rng(task.options.seed), task.options
        scale = self.widths + np.abs(np.append(self.firsts[0], self.mean))
        tolerance = min(1e-3 * self.scales.relative_noise, 1e-4)
        made = {
            id(s): make_filter(options.method, s, scale, tolerance, options.filters.members, rng)
            for s in set(self.spaces)
        }
        self.filters = [made[id(s)] for s in self.spaces]

    def diffusion(self, level: float, sizes: Array) -> dict[str, float]:
        states = self.task.model.states
        usual = {s.name: s.drift or float(level * size / np.sqrt(self.scales.time)) for s, size in zip(states, sizes)}
        return weights_by_name("process_noise", self.task.options.filters.process_noise, usual)

    def sizes(self, last: Sweep | None) -> Array:
        paths = [Path(track.times, track.states) for track in last.tracks] if last else None
        return self.scales.with_sizes_from(Start(self.parameters, paths)).sizes if paths else self.scales.sizes

    def sweep(self, last: Sweep | None, level: float, noise: Array) -> Sweep | None:
        """Filter and smooth all experiments once; give None if time ran out."""
        task, n = self.task, self.n
        mean = last.mean if last else self.mean
        root = np.diag(self.first_widths[n:])
        if last:
            values, axes = np.linalg.eigh(last.covariance / np.outer(self.widths[n:], self.widths[n:]))
            root = (axes * np.minimum(WIDENING * np.sqrt(values.clip(1e-30)), 1.0)).T * self.widths[n:]
        diffusion = np.append(list(self.diffusion(level, self.sizes(last)).values()), np.zeros(len(mean)))
        misfit, passes = 0.0, []
        for e, kalman in enumerate(self.filters):
            schedule = Schedule.of(task, e, self.grids[e], self.parameters, noise)
            first, widths = self.firsts[e], self.first_widths[:n]
            if last:
                errors = np.sqrt(last.first_covariances[e].diagonal()[:n].clip(0))
                first, widths = last.tracks[e].states[0], np.minimum(WIDENING * errors, self.widths[:n])
            joint = np.block([[np.diag(widths), np.zeros((n, len(mean)))], [np.zeros((len(mean), n)), root]])
            kalman.start(
                *kalman.space.with_known_values(np.append(first, mean), joint, schedule.times[0], schedule.after[0])
            )
            kalman.diffusion = diffusion
            if not schedule.pooled().run(kalman, self.run):
                return None
            misfit += kalman.misfit
            passes.append((schedule, *kalman.smoothed()))
            mean, covariance = kalman.mean[n:], kalman.covariance[n:, n:]
            if e + 1 < len(self.filters):
                values, axes = np.linalg.eigh(covariance / np.outer(self.widths[n:], self.widths[n:]))
                root = (axes * np.sqrt(values.clip(0))).T * self.widths[n:]
        for _, means, covariances in passes[:-1]:
            self._bring_up_to_date(means, covariances, mean, covariance)
        sweep = Sweep(
            level,
            noise,
            misfit,
            mean,
            covariance,
            [],
            [c[0] for *_, c in passes],
            dict.fromkeys(task.model.columns, 0.0),
        )
        for e, (schedule, means, covariances) in enumerate(passes):
            self.add_track(sweep, e, schedule, means, covariances)
        return sweep

    def _bring_up_to_date(self, means: Array, covariances: Array, mean: Array, covariance: Array) -> None:
        """Carry what later experiments said of the parameters back to an earlier one's states."""
        n, units = self.n, np.outer(self.widths[self.n :], self.widths[self.n :])
        then = covariances[-1, n:, n:].copy()
        gains = covariances[:, :, n:] @ (np.linalg.pinv(then / units, 1e-12, hermitian=True) / units)
        means += gains @ (mean - means[-1, n:])
        covariances += gains @ (covariance - then) @ gains.mT

    def natural(self, mean: Array) -> Array:
        parameters = self.parameters.copy()
        parameters[self.task.is_searched] = self.spaces[0].to_natural(np.append(np.zeros(self.n), mean))[self.n :]
        return parameters

    def add_track(self, sweep: Sweep, e: int, schedule: Schedule, means: Array, covariances: Array) -> None:
        system, space, n = system_of(self.task.model), self.spaces[e], self.n
        states, p = means[:, :n].clip(space.lower[:n], space.upper[:n]), self.natural(sweep.mean)[self.task.slots[e]]
        signals = system.signal_at(states.T, p, schedule.after.T, schedule.times).T
        errors = np.sqrt(np.einsum("kii->ki", covariances[:, :n, :n]).clip(0))
        sweep.tracks.append(Track(schedule.times, states, signals, signals[schedule.stops], errors))
        stops = schedule.stops
        slopes = space.signal_slopes(means[stops], schedule.after[stops], schedule.times[stops])
        shares = np.einsum("kci,kij,kcj->kc", slopes, covariances[stops], slopes) / schedule.noise**2
        for column, share, values in zip(self.task.model.columns, shares.T, schedule.values.T):
            sweep.leverage[column] += float(np.nansum(share[~np.isnan(values)].clip(0, 1)))

    def implied_noise(self, sweep: Sweep) -> Array:
        task, noise = self.task, sweep.noise.copy()
        errors = data_errors(task, np.concatenate([track.fitted for track in sweep.tracks]))
        for k, observable in enumerate(task.model.observables):
            residuals = errors[observable.column][~np.isnan(errors[observable.column])]
            freedom = len(residuals) - sweep.leverage[observable.column]
            # A filter that follows most of the noise leaves residuals that say nothing of its size.
            if not is_stated(task, observable) and freedom > max(LEAST_FREEDOM * len(residuals), 1):
                noise[k] = max(np.sqrt(residuals @ residuals / freedom), LEAST_NOISE * signal_size(task, observable))
        return noise

    def solution(self, sweep: Sweep, reason: str | None) -> Solution:
        task, n, searched = self.task, self.n, np.flatnonzero(self.task.is_searched)
        fitted, n_unknowns = np.concatenate([track.fitted for track in sweep.tracks]), len(task.unknowns)
        parameters = noise_sizes(task, self.natural(sweep.mean), data_errors(task, fitted), sweep.leverage)[0]
        size = n_unknowns + n * len(task.experiments)
        covariance, hessian = np.zeros((size, size)), np.zeros((n_unknowns, n_unknowns))
        for e, first in enumerate(sweep.first_covariances):
            places = np.append(n_unknowns + e * n + np.arange(n), searched)
            covariance[np.ix_(places, places)] = first
        covariance[np.ix_(searched, searched)] = sweep.covariance
        units = np.outer(self.widths[n:], self.widths[n:])
        hessian[np.ix_(searched, searched)] = (
            2 * np.linalg.pinv(sweep.covariance / units, 1e-14, hermitian=True) / units
        )
        undetermined = np.zeros(size, bool)
        uncertainty = Uncertainty(covariance, np.zeros((size, 0)), undetermined, np.inf, sweep.leverage, 1.0, hessian)
        known = [bool(state.known) and covariance[k, k] == 0 for k, state in enumerate(task.model.states, n_unknowns)]
        fixed = fixed_marks(task, np.append(np.zeros(n_unknowns, bool), known * len(task.experiments)).astype(bool))
        unbounded = np.full(n_unknowns, np.inf)
        on_bound = on_bounds(task, parameters, np.abs(parameters), -unbounded, unbounded)
        settings = {"process_noise": self.diffusion(sweep.level, self.sizes(sweep))}
        settings |= {"members": task.options.filters.members} if task.options.method == "enkf" else {}  # type: ignore[dict-item]
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": sweep.misfit}
        details = {"noise": dict(zip(task.model.columns, sweep.noise.tolist()))}
        return Solution(
            task,
            parameters,
            sweep.tracks,
            sweep.misfit,
            terms,
            reason,
            settings,
            fixed,
            on_bound,
            uncertainty,
            [],
            details,
        )


def _sweep_until_settled(sweeper: Sweeper, levels: list[float]) -> tuple[Sweep | None, bool, str | None]:
    """Return the last sweep, whether less process noise was tried and found worse, and why it did not settle."""
    task, run, asked = sweeper.task, sweeper.run, sweeper.task.options.filters.sweeps
    last = above = None
    noise, needs_more = sweeper.scales.noise, False
    for _ in range(asked or MOST_SWEEPS):
        began = time.perf_counter()
        run.monitor.title = task.options.method
        if (sweep := sweeper.sweep(last, levels[0], noise)) is None:
            return last, needs_more, run.monitor.stop_reason()
        run.record(task.options.method, None, 1, sweep.misfit, time.perf_counter() - began)
        run.note_parameters(task, sweeper.natural(sweep.mean))
        moved = np.abs(sweep.mean - (last.mean if last else np.inf)) / np.sqrt(sweep.covariance.diagonal() + 1e-300)
        implied, first, last = sweeper.implied_noise(sweep), last is None, sweep
        if first or np.abs(np.log(implied / noise)).max() > SETTLED_NOISE:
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


def fit_by_filter(task: Task, start: Start, run: Run, trusted: bool) -> Solution:
    sweeper = Sweeper(task, start, run, trusted)
    last, needs_more, reason = _sweep_until_settled(sweeper, list(LEVELS[TRUSTED_LEVEL * trusted :]))
    if last is None:
        return _unswept(sweeper, start, reason)
    solution = sweeper.solution(last, reason)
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
        sweeper.scales.noise,
        np.nan,
        sweeper.mean,
        np.diag(sweeper.widths[n:] ** 2),
        [],
        [],
        dict.fromkeys(task.model.columns, 0.0),
    )
    for e, (grid, path) in enumerate(zip(sweeper.grids, start.paths)):
        schedule = Schedule.of(task, e, grid, sweeper.parameters, sweep.noise)
        means = np.hstack([path.at(schedule.times), np.tile(sweep.mean, (len(schedule.times), 1))])
        sweeper.add_track(sweep, e, schedule, means, np.zeros((len(means), len(means.T), len(means.T))))
    return replace(sweeper.solution(sweep, reason), uncertainty=None)
