"""Bock's multiple shooting. With one node it is the initial value approach; with segments, the modified algorithm."""

from dataclasses import replace
from typing import Any

import numpy as np

from odeml.dynamics.integrate import integrate
from odeml.errors import NumericalError
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.noise import NoiseLevels, adjustable_columns, minimise_with_noise, needs_unit_variance
from odeml.estimators.readout import fixed_marks, jump_record, on_bounds
from odeml.estimators.run import Run
from odeml.estimators.shooting.measurements import Samples
from odeml.estimators.shooting.problem import ShootingProblem
from odeml.inference.uncertainty import Weighting, scaled_uncertainty
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.start import Path, Start
from odeml.problem.task import Task
from odeml.solvers.gauss_newton import GaussNewton
from odeml.solvers.monitor import Outcome
from odeml.solvers.nullspace import constrained_covariance
from odeml.vectorized import Array

# The weights of the gaps between intervals, before they are closed exactly.
OPENING_WEIGHTS = [0.03, 0.3, 3.0, 100.0]


class Shooting(ShootingProblem):
    def __init__(self, task: Task, run: Run, start: Start) -> None:
        super().__init__(task, start)
        self.run, self.taken, self.always_held = run, dict[str, float](), self.held
        self.adjustable, self.needs_unit_variance = adjustable_columns(task), needs_unit_variance(task)
        self.constrains_noise = False
        self._latest: tuple[Array, Samples] | None = None
        firsts = {interval.number: node for node, interval in reversed(list(enumerate(self.intervals)))}
        initial = [self.columns(firsts[number])[: self.n_states] for number in sorted(firsts)]
        self.reported = np.concatenate([np.arange(self.n_nodal, len(self.first)), *initial])

    def parameters(self, x: Array) -> Array:
        return self.to_natural(x)[self.n_nodal :]

    def reading(self, x: Array) -> Reading:
        signal = np.append(x[: self.n_nodal], x[self.n_nodal :][~self.task.is_noise])
        if self._latest is None or not np.array_equal(self._latest[0], signal):
            if self.evaluate(x) is None and self.failed:
                raise self._failure()
            self._latest = signal, self.samples
        samples = replace(self._latest[1], parameters=self.parameters(x))
        paths = map(Path, (e.times for e in self.task.experiments), self.task.dataset.by_experiment(samples.states))
        return Reading(self.task, samples.parameters, self.measurements.fitted(samples), list(paths))

    def cost(self, x: Array) -> float:
        return at.cost * self.unit**2 if (at := self.evaluate(x)) else np.inf

    def give(self, x: Array) -> dict[str, float]:
        return {}

    def noise_levels(self, x: Array) -> NoiseLevels:
        return replace(self.levels, parameters=self.parameters(x))

    def with_noise_levels(self, x: Array, levels: NoiseLevels) -> Array:
        self.levels, changed = levels, np.append(np.zeros(self.n_nodal, bool), self.task.is_free_noise)
        return np.where(changed, self.to_internal(np.append(np.zeros(self.n_nodal), levels.parameters)), x)

    def minimise(self, x: Array, weights: list[float]) -> Outcome:
        self.levels = replace(self.levels, parameters=self.parameters(x))
        self.set_unit()
        if (at := self.evaluate(x)) is None:
            raise self._failure()

        def solve() -> Outcome:
            outcome = GaussNewton(self, self.run.monitor, self.task.options.solving.max_iterations).solve(
                x, at, weights, np.arange(len(x)) >= self.n_nodal
            )
            return replace(outcome, cost=outcome.cost * self.unit**2)

        outcome = self.run.stage("gauss-newton", None, solve)
        self.run.note_parameters(self.task, self.parameters(outcome.x))
        return outcome

    def _failure(self) -> NumericalError:
        advice = "at the start of the fit; change the start, use more nodes, or use the method 'constrained'"
        if self.failed is None:
            return NumericalError(
                f"an observable, its noise or a known value is NaN, or cannot give the data, {advice}"
            )
        (interval, values), n = self.failed, self.n_states
        inputs, times = self.task.experiments[interval.number].inputs, np.array([interval.start, interval.end])
        try:
            integrate(self.system, values[:n], values[n:], inputs, times, 1e-6, 20_000)
        except NumericalError as error:
            return NumericalError(f"{error}, {advice}")
        model = self.task.model
        slopes = self.system.on_arrays(self.system.rhs_jacobian)(
            values[:n], values[n:], self.system.inputs_at(inputs, times[0]), times[0]
        )
        steepest = model.states[int(np.nan_to_num(np.abs(slopes), nan=np.inf).argmax()) % n]
        return NumericalError(f"{model.place(steepest)} has no finite derivative after t = {times[0]:.6g}, {advice}")

    def _uncertainty(self, x: Array, held: Array) -> tuple[Uncertainty, Array] | None:
        """Give the uncertainty, and a root of the covariance of x."""
        if self.run.monitor.stop_reason() or (at := self.evaluate(x, for_errors=True)) is None:
            return None
        rows, ones = self.measurements.data_rows, np.ones(len(held))
        found = constrained_covariance(
            at.jacobian * self.unit, at.constraint_jacobian, self.n_nodal, held, ones, self.reported, rows.all_locations
        )
        if found is None:
            return None
        weighting = Weighting(np.ones(len(self._times)), self.levels.weights, self.levels.unit_variance, {})
        uncertainty, bands = scaled_uncertainty(self.reading(x), found, self.reported, rows, weighting)
        units, n = np.where(self.is_log, 1.0, self.scale)[self.reported], len(self.task.unknowns)
        uncertainty.covariance *= np.outer(units, units)
        uncertainty.flat, uncertainty.hessian = (
            found.flat * units[:, None],
            uncertainty.hessian / np.outer(units[:n], units[:n]),
        )
        return uncertainty, np.where(found.undetermined[:, None], np.nan, found.low_rank @ bands.root)

    def _tracks(self, x: Array, low_rank: Array | None) -> tuple[list[Track], list[dict[str, object]]]:
        task, natural, tracks, jumps = self.task, self.to_natural(x), [], []
        for number, (grid, fitted) in enumerate(
            zip(sample_grids(task, scales_of(task).fast_time / 8), task.dataset.by_experiment(self.reading(x).fitted))
        ):
            parts, nodes = [], [node for node, interval in enumerate(self.intervals) if interval.number == number]
            for node in nodes:
                interval = self.intervals[node]
                times = np.union1d(
                    grid[(grid > interval.start) & (grid < interval.end)], [interval.start, interval.end]
                )
                if (states := self.follow(natural, node, times)) is None:
                    raise NumericalError(f"the fitted equations cannot be integrated from t = {interval.start:.6g}")
                columns, u = self.columns(node), self.system.inputs_at(task.experiments[number].inputs, times)
                signals = self.system.signal_at(states[:, 0].T, natural[columns[self.n_states :]], u, times).T
                errors = np.full_like(states[:, 0], np.nan)
                if low_rank is not None:
                    errors = np.linalg.norm(states[:, 1:].mT @ low_rank[columns], axis=2)
                kept = slice(None if node == nodes[-1] else -1)
                parts.append((times[kept], states[kept, 0], signals[kept], errors[kept]))
                if not interval.joined and node != nodes[-1]:
                    after = natural[self.columns(node + 1)[: self.n_states]]
                    jumps.append(jump_record(task, number, interval.end, states[-1, 0], after))
            times, states, signals, errors = map(np.concatenate, zip(*parts))
            tracks.append(Track(times, states, signals, fitted, errors))
        return tracks, jumps

    def _on_bound(self, x: Array) -> Array:
        unbounded = np.full(len(self.task.unknowns), np.inf)
        return on_bounds(self.task, self.parameters(x), self.scale[self.n_nodal :], -unbounded, unbounded)

    def _held_for_errors(self, x: Array) -> Array:
        return self.held | np.append(np.zeros(self.n_nodal, bool), self._on_bound(x))

    def fit(self, warm: bool) -> Solution:
        task = self.task

        def minimise(x: Array, held: Array, is_first: bool) -> Outcome:
            self.held = self.always_held | np.append(np.zeros(self.n_nodal, bool), held)
            return self.minimise(x, OPENING_WEIGHTS[-1 if warm else 0 :] if is_first else [])

        outcome = minimise_with_noise(self, self.first, minimise, warm)
        x, self.held = outcome.x, self.always_held
        on_bound = self._on_bound(x)
        uncertainty, low_rank = self._uncertainty(x, self._held_for_errors(x)) or (None, None)
        if uncertainty and on_bound.any() and (released := self._uncertainty(x, self.held)):
            uncertainty.released = released[0]
        tracks, jumps = self._tracks(x, low_rank)
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": outcome.cost}
        if task.priors:
            self.evaluate(x)
            terms |= {"data": outcome.cost - self.measurements.prior_cost, "prior": self.measurements.prior_cost}
        settings = {
            "segments": task.options.cuts.segments,
            "nodes": task.options.cuts.nodes,
            "data_weight": self.levels.weights,
        }
        fixed, details = fixed_marks(task, self.held[self.reported]), dict[str, Any](nodes=len(self.intervals))
        details |= {"jumps": jumps} if jumps else {}
        details |= {"unit_variance": self.levels.unit_variance} if self.needs_unit_variance else {}
        return Solution(
            task,
            self.parameters(x),
            tracks,
            outcome.cost,
            terms,
            outcome.reason,
            settings,
            fixed,
            on_bound,
            uncertainty,
            [],
            details,
        )
