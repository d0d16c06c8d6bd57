"""One sweep of a filter through all experiments, smoothed backwards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odeml.dynamics.system import system_of
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.filters.kalman import Relinearised, SquareRoot, Unscented, make_filter
from odeml.estimators.filters.passes import Schedule, noise_by_row, spaces_of
from odeml.estimators.readout import fixed_marks, on_bounds
from odeml.estimators.run import Run
from odeml.inference.likelihood import own_size
from odeml.inference.noise_fit import degenerate, fit_noise, noise_errors
from odeml.options.names import weights_by_name
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.start import Path, Start
from odeml.problem.task import Task
from odeml.vectorized import Array

# A trusted start begins at this level, and with this share of the usual widths.
TRUSTED_LEVEL, TRUSTED_WIDTH = 2, 0.05
# The noise has settled when its logarithm changes by less than this, if the filter leaves this share of the freedom.
SETTLED_NOISE, LEAST_FREEDOM = 0.05, 0.4

# A sweep starts from the last one's estimates with this many times their errors, so the data counts hardly twice.
WIDENING = 8.0
# A relinearised one starts with this many, which is as good as no information.
FLAT_WIDENING = 100.0


@dataclass
class Sweep:
    """`mean` and `covariance` are those of the free parameters; the tracks hold the smoothed states.

    `noise` has the standard deviation of each value.
    """

    level: float
    noise: Array
    misfit: float
    mean: Array
    covariance: Array
    tracks: list[Track]
    smoothed: list[tuple[Array, Array]]  # the means and the covariances of z in each experiment
    leverage: dict[str, float]

    @property
    def first_covariances(self) -> list[Array]:
        return [covariances[0] for _, covariances in self.smoothed]


class Sweeper:
    def __init__(self, task: Task, start: Start, run: Run, trusted: bool) -> None:
        """Prepare from a start that, unless it is a `trusted` earlier fit, is known only as well as the bounds say."""
        self.task, self.run, self.scales = task, run, scales_of(task).with_sizes_from(start)
        self.parameters, self.n = start.parameters, len(task.model.states)
        self.spaces = spaces_of(task, self.parameters)
        space, n = self.spaces[0], self.n
        self.grids = sample_grids(task, self.scales.fast_time / 4)
        space.require_nothing_known_after(min(grid[0] for grid in self.grids))
        self.firsts = [path.before(grid[0]) for path, grid in zip(start.paths, self.grids)]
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
        self.filters, self._scale, self._tolerance = [made[id(s)] for s in self.spaces], scale, tolerance
        self.first_noise = noise_by_row(task, self.parameters, self.scales.noise)
        places = np.cumsum(task.is_searched) - 1
        self.priors = {int(places[k]): prior.arguments for k, prior in task.priors.items() if task.is_searched[k]}
        for k, (mean, width) in self.priors.items():
            self.mean[k], self.first_widths[n + k], self.widths[n + k] = self.mean[k] if trusted else mean, width, width

    def diffusion(self, level: float, sizes: Array) -> dict[str, float]:
        states = self.task.model.states
        usual = {s.name: s.drift or float(level * size / np.sqrt(self.scales.time)) for s, size in zip(states, sizes)}
        return weights_by_name("process_noise", self.task.options.filters.process_noise, usual)

    def sizes(self, last: Sweep | None) -> Array:
        paths = [Path(track.times, track.states) for track in last.tracks] if last else None
        return self.scales.with_sizes_from(Start(self.parameters, paths)).sizes if paths else self.scales.sizes

    def _prior(self, last: Sweep | None) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Give the parameters' mean and covariance root, and each experiment's first states with their widths."""
        n = self.n
        if last is None:
            return self.mean, np.diag(self.first_widths[n:]), [(first, self.first_widths[:n]) for first in self.firsts]
        values, axes = np.linalg.eigh(last.covariance / np.outer(self.widths[n:], self.widths[n:]))
        root = (axes * np.minimum(WIDENING * np.sqrt(values.clip(1e-30)), 1.0)).T * self.widths[n:]
        errors = (np.sqrt(covariance.diagonal()[:n].clip(0)) for covariance in last.first_covariances)
        return (
            last.mean,
            root,
            [(t.states[0], np.minimum(WIDENING * e, self.widths[:n])) for t, e in zip(last.tracks, errors)],
        )

    def _flat_prior(self, last: Sweep) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Give as `_prior` one that holds nothing of the data, but the model's own priors."""
        n, mean = self.n, last.mean.copy()
        widest = np.maximum(self.widths, np.abs(np.append(np.zeros(n), mean)) * ~self.spaces[0].is_log)
        widths = [np.minimum(FLAT_WIDENING * np.sqrt(c.diagonal().clip(0)), widest) for c in last.first_covariances]
        for k, (centre, width) in self.priors.items():
            mean[k], widths[0][n + k] = centre, width
        return mean, np.diag(widths[0][n:]), [(track.states[0], w[:n]) for track, w in zip(last.tracks, widths)]

    @cached_property
    def _sources(self) -> list[SquareRoot]:
        """Give the filters that linearise. An ensemble's slopes would be noisy, so sigma points stand in for it."""
        own = {
            id(k): k if isinstance(k, SquareRoot) else Unscented(k.space, self._scale, self._tolerance)
            for k in set(self.filters)
        }
        return [own[id(kalman)] for kalman in self.filters]

    def sweep(self, last: Sweep | None, level: float, noise: Array, relinearised: bool = False) -> Sweep | None:
        """Filter and smooth all experiments once, along the last sweep if `relinearised`; give None if time ran out."""
        task, n, filters = self.task, self.n, self.filters
        mean, root, firsts = self._flat_prior(last) if last and relinearised else self._prior(last)
        if last and relinearised:
            filters = [Relinearised(source, *along, self._scale) for source, along in zip(self._sources, last.smoothed)]
        diffusion = np.append(list(self.diffusion(level, self.sizes(last)).values()), np.zeros(len(mean)))
        misfit, passes = 0.0, []
        for e, (kalman, (first, widths)) in enumerate(zip(filters, firsts)):
            schedule = Schedule.of(task, e, self.grids[e], self.parameters, noise)
            joint = np.block([[np.diag(widths), np.zeros((n, len(mean)))], [np.zeros((len(mean), n)), root]])
            around = last.smoothed[e][0][0] if last and relinearised else None
            kalman.start(
                *kalman.space.with_known_values(
                    np.append(first, mean), joint, schedule.times[0], schedule.after[0], around
                )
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
            [(means, covariances) for _, means, covariances in passes],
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

    def reading(self, sweep: Sweep) -> Reading:
        fitted, paths = (
            np.concatenate([t.fitted for t in sweep.tracks]),
            [Path(t.times, t.states) for t in sweep.tracks],
        )
        return Reading(self.task, self.natural(sweep.mean), fitted, paths)

    def _taken(self, sweep: Sweep) -> dict[str, float]:
        return {c: taken / (~np.isnan(self.task.dataset.column(c))).sum() for c, taken in sweep.leverage.items()}

    def _give(self, sweep: Sweep) -> dict[str, float]:
        """Give the share of each column's degrees of freedom that the process noise takes."""
        n_exact = len(sweep.mean) + len(sweep.tracks) * sum(not state.known for state in self.task.model.states)
        excess = max(1 - n_exact / max(sum(sweep.leverage.values()), 1e-9), 0.0)
        return {column: excess * share for column, share in self._taken(sweep).items()}

    def implied_noise(self, sweep: Sweep) -> Array:
        task, noise, reading, taken = self.task, sweep.noise.copy(), self.reading(sweep), self._taken(sweep)
        reading = reading.with_noise(fit_noise(reading, task.is_free_noise, taken))
        for k, observable in enumerate(task.model.observables):
            left, n = 1 - taken[observable.column], (~np.isnan(task.dataset.column(observable.column))).sum()
            # A filter that follows most of the noise leaves residuals that say nothing of its size.
            if task.knows_noise(observable) or left > max(LEAST_FREEDOM, 1 / n):
                sizes = (
                    reading.widths(observable)
                    if observable.states_noise
                    else own_size(reading, observable) / np.sqrt(left)
                )
                exact = task.knows_noise(observable) and task.has_plain_noise(observable)
                noise[:, k] = np.fmax(sizes, 0.0 if exact else LEAST_NOISE * signal_size(task.dataset, observable))
        return noise

    def solution(self, sweep: Sweep, reason: str | None) -> Solution:
        task, n, searched = self.task, self.n, np.flatnonzero(self.task.is_searched)
        n_unknowns, reading = len(task.unknowns), self.reading(sweep)
        parameters = fit_noise(reading, task.is_free_noise, self._give(sweep))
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
        if len(noises := np.flatnonzero(task.is_free_noise)):
            undetermined[:n_unknowns] = degenerate(reading.with_noise(parameters), task.is_free_noise)
            covariance[np.ix_(noises, noises)] = noise_errors(reading.with_noise(parameters), task.is_free_noise)
        knows_noise = all(map(task.knows_noise, task.model.observables))
        freedom = np.inf if knows_noise else task.dataset.n_values - sum(sweep.leverage.values())
        uncertainty = Uncertainty(
            covariance,
            np.zeros((size, 0)),
            undetermined,
            freedom,
            sweep.leverage,
            1.0,
            hessian,
            taken=self._give(sweep),
        )
        known = [bool(state.known) and covariance[k, k] == 0 for k, state in enumerate(task.model.states, n_unknowns)]
        fixed = fixed_marks(task, np.append(np.zeros(n_unknowns, bool), known * len(task.experiments)).astype(bool))
        on_bound = on_bounds(task, parameters)
        settings = {"process_noise": self.diffusion(sweep.level, self.sizes(sweep))}
        settings |= {"members": task.options.filters.members} if task.options.method == "enkf" else {}  # type: ignore[dict-item]
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": sweep.misfit}
        details = {"noise": dict(zip(task.model.columns, np.median(sweep.noise, axis=0).tolist()))}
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
