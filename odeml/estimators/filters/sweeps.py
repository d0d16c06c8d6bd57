"""One sweep of a filter through all experiments, smoothed backwards."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from odeml.basics.blocked import Matrix, among, assembled, whole
from odeml.basics.vectorized import Array, median
from odeml.dynamics.system import system_of
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.filters.choice import make_filter
from odeml.estimators.filters.joint import joint_covariance, precision_of, pseudo_inverse
from odeml.estimators.filters.kalman import Kalman
from odeml.estimators.filters.passes import Schedule, noise_by_row, shared_and_carried, spaces_of
from odeml.estimators.filters.square_root import SquareRoot, Unscented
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
    covariance: Matrix
    tracks: list[Track]
    smoothed: list[tuple[Array, Array]]  # the means and the covariances of z in each experiment
    leverage: dict[str, float]

    @property
    def first_covariances(self) -> list[Array]:
        return [covariances[0] for _, covariances in self.smoothed]


@dataclass
class Prior:
    """`shared_root` is one of the shared parameters' covariance; `firsts` are first states with their widths."""

    mean: Array
    widths: Array
    shared_root: Array
    firsts: list[tuple[Array, Array]]


class Sweeper:
    def __init__(self, task: Task, start: Start, run: Run, trusted: bool) -> None:
        """Prepare from a start that, unless it is a `trusted` earlier fit, is known only as well as the bounds say."""
        self.task, self.run, self.scales = task, run, scales_of(task).with_sizes_from(start)
        self.parameters, self.n = start.parameters, len(task.model.states)
        self.shared, self.carried = shared_and_carried(task)
        self.spaces, n = spaces_of(task, self.parameters, self.carried), self.n
        is_whole = len(self.shared) == task.is_searched.sum()
        # The space that has all of the parameters gives their scales and bounds.
        self.whole = space = (
            self.spaces[0] if is_whole else spaces_of(task, self.parameters, [np.arange(task.is_searched.sum())])[0]
        )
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
        options = task.options
        rng = cache(lambda: np.random.default_rng(options.seed))
        scale = self.widths + np.abs(np.append(self.firsts[0], self.mean))
        tolerance = min(1e-3 * self.scales.relative_noise, 1e-4)
        self._scales, self._tolerance = [np.append(scale[:n], scale[n + own]) for own in self.carried], tolerance
        made = {
            s: make_filter(options.method, s, own, tolerance, options.filters.members, rng)
            for s, own in dict(zip(self.spaces, self._scales)).items()
        }
        self.filters = [made[s] for s in self.spaces]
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

    def _root(self, covariance: Array, widening: float = 1.0, most: float = np.inf) -> Array:
        """Give a root of the shared parameters' covariance, widened to at most so many of their usual widths."""
        widths = self.widths[self.n + self.shared]
        values, axes = np.linalg.eigh(covariance / np.outer(widths, widths))
        return (axes * np.minimum(widening * np.sqrt(values.clip(1e-30)), most)).T * widths

    def _prior(self, last: Sweep | None) -> Prior:
        n, shared = self.n, self.shared
        if last is None:
            firsts = [(first, self.first_widths[:n]) for first in self.firsts]
            return Prior(self.mean, self.first_widths[n:], np.diag(self.first_widths[n + shared]), firsts)
        errors = (np.sqrt(covariance.diagonal()[:n].clip(0)) for covariance in last.first_covariances)
        return Prior(
            last.mean,
            np.minimum(WIDENING * np.sqrt(last.covariance.diagonal().clip(0)), self.widths[n:]),
            self._root(whole(among(last.covariance, shared)), WIDENING, 1.0),
            [(t.states[0], np.minimum(WIDENING * e, self.widths[:n])) for t, e in zip(last.tracks, errors)],
        )

    def _flat_prior(self, last: Sweep) -> Prior:
        """Give one that holds nothing of the data, but the model's own priors."""
        n, mean = self.n, last.mean.copy()
        widest = np.maximum(self.widths, np.abs(np.append(np.zeros(n), mean)) * ~self.whole.is_log)

        def widened(covariance: Matrix, most: Array) -> Array:
            return np.minimum(FLAT_WIDENING * np.sqrt(covariance.diagonal()[: len(most)].clip(0)), most)

        widths = widened(last.covariance, widest[n:])
        for k, (centre, width) in self.priors.items():
            mean[k], widths[k] = centre, width
        firsts = [(t.states[0], widened(c, widest[:n])) for t, c in zip(last.tracks, last.first_covariances)]
        return Prior(mean, widths, np.diag(widths[self.shared]), firsts)

    @cached_property
    def _linearising(self) -> list[SquareRoot]:
        """Give the filters that linearise. An ensemble's slopes would be noisy, so sigma points stand in for it."""
        own = {
            k: k if isinstance(k, SquareRoot) else Unscented(k.space, scale, self._tolerance)
            for k, scale in dict(zip(self.filters, self._scales)).items()
        }
        return [own[kalman] for kalman in self.filters]

    def _started(self, e: int, mean: Array, root: Array, schedule: Schedule, along: Sweep | None) -> Kalman:
        around = along.smoothed[e][0][0] if along else None
        mean, root = self.spaces[e].with_known_values(mean, root, schedule.times[0], schedule.after[0], around)
        if along:
            self._linearising[e].start(mean, root, (*along.smoothed[e], self._scales[e]))
            return self._linearising[e]
        self.filters[e].start(mean, root)
        return self.filters[e]

    def sweep(self, last: Sweep | None, level: float, noise: Array, relinearised: bool = False) -> Sweep | None:
        """Filter and smooth all experiments once, along the last sweep if `relinearised`; give None if time ran out."""
        task, shared = self.task, self.shared
        prior = self._flat_prior(last) if last and relinearised else self._prior(last)
        mean, root, diffusion = (
            prior.mean.copy(),
            prior.shared_root,
            list(self.diffusion(level, self.sizes(last)).values()),
        )
        misfit, schedules, smoothed = 0.0, [], []
        for e, (carried, (first, widths)) in enumerate(zip(self.carried, prior.firsts)):
            schedules.append(schedule := Schedule.of(task, e, self.grids[e], self.parameters, noise))
            own = np.append(widths, prior.widths[carried[: len(carried) - len(shared)]])
            joint = np.diag(np.append(own, np.zeros(len(shared))))
            joint[len(own) :, len(own) :] = root
            kalman = self._started(e, np.append(first, mean[carried]), joint, schedule, last if relinearised else None)
            kalman.diffusion = np.append(diffusion, np.zeros(len(carried)))
            if not schedule.pooled().run(kalman, self.run):
                return None
            misfit += kalman.misfit
            smoothed.append(kalman.smoothed())
            mean[shared] = kalman.mean[len(own) :]
            latest = smoothed[-1][1][-1, len(own) :, len(own) :]
            if e + 1 < len(self.carried):
                root = self._root(latest)
        covariance = self._brought_up_to_date(smoothed, mean, latest)
        sweep = Sweep(level, noise, misfit, mean, covariance, [], smoothed, dict.fromkeys(task.model.columns, 0.0))
        for e, schedule in enumerate(schedules):
            self.add_track(sweep, e, schedule, *smoothed[e])
        return sweep

    def _brought_up_to_date(self, smoothed: list[tuple[Array, Array]], mean: Array, among_shared: Array) -> Matrix:
        """Carry what later experiments said of the shared parameters back to the earlier ones, in place.

        Complete the `mean` of all parameters, and give their covariance.
        """
        n, shared, widths = self.n, self.shared, self.widths[self.n + self.shared]
        units = np.outer(widths, widths)
        for (means, covariances), carried in zip(smoothed, self.carried):
            cut = means.shape[1] - len(shared)
            if means is not smoothed[-1][0]:
                then = covariances[-1, cut:, cut:].copy()
                gains = covariances[:, :, cut:] @ (pseudo_inverse(then / units, 1e-12) / units)
                means += gains @ (mean[shared] - means[-1, cut:])
                covariances += gains @ (among_shared - then) @ gains.mT
            mean[carried[: cut - n]] = means[-1, n:cut]
        within = [covariances[-1, n:, n:] for _, covariances in smoothed]
        return joint_covariance(within, self.carried, units, len(mean))

    def natural(self, mean: Array) -> Array:
        parameters = self.parameters.copy()
        parameters[self.task.is_searched] = self.whole.to_natural(np.append(np.zeros(self.n), mean))[self.n :]
        return parameters

    def add_track(self, sweep: Sweep, e: int, schedule: Schedule, means: Array, covariances: Array) -> None:
        system, space, n = system_of(self.task.model), self.spaces[e], self.n
        states, p = means[:, :n].clip(space.lower[:n], space.upper[:n]), self.natural(sweep.mean)[self.task.slots[e]]
        if space.read_off is None:
            signals = system.signal_at(states.T, p, schedule.after.T, schedule.times).T
        else:
            signals = states[:, space.read_off]
        errors = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2)[:, :n], 0))
        sweep.tracks.append(Track(schedule.times, states, signals, signals[schedule.stops], errors))
        stops = schedule.stops
        shares = space.signal_variances(means, covariances, schedule.after, schedule.times)[stops] / schedule.noise**2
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
        parts = [(searched, sweep.covariance)]
        for e, first in enumerate(sweep.first_covariances):
            of_states = first.copy()
            of_states[n:, n:] = 0.0
            parts.append((np.append(n_unknowns + e * n + np.arange(n), searched[self.carried[e]]), of_states))
        precision = precision_of(sweep.covariance, self.carried, self.shared, self.widths[n:])
        hessian = assembled(n_unknowns, [(searched, 2 * precision)])
        undetermined = np.zeros(size, bool)
        if len(noises := np.flatnonzero(task.is_free_noise)):
            undetermined[:n_unknowns] = degenerate(reading.with_noise(parameters), task.is_free_noise)
            parts.append((noises, noise_errors(reading.with_noise(parameters), task.is_free_noise)))
        covariance = assembled(size, parts)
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
        variances = covariance.diagonal()
        known = [bool(state.known) and variances[k] == 0 for k, state in enumerate(task.model.states, n_unknowns)]
        fixed = fixed_marks(task, np.append(np.zeros(n_unknowns, bool), known * len(task.experiments)).astype(bool))
        on_bound = on_bounds(task, parameters)
        settings = {"process_noise": self.diffusion(sweep.level, self.sizes(sweep))}
        settings |= {"members": task.options.filters.members} if task.options.method == "enkf" else {}  # type: ignore[dict-item]
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": sweep.misfit}
        details = {"noise": dict(zip(task.model.columns, median(sweep.noise).tolist()))}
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
