"""Bock's multiple shooting. With one node it is the initial value approach; with segments, the modified algorithm."""

from dataclasses import replace

import numpy as np

from odeml.dynamics.integrate import integrate
from odeml.errors import NumericalError
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.readout import by_column, fixed_marks, jump_record, on_bounds, scaled_uncertainty, settle_noise
from odeml.estimators.run import Run
from odeml.estimators.shooting.problem import ShootingProblem
from odeml.problem.grids import sample_grids
from odeml.problem.noise import noise_starts
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance
from odeml.solvers.gauss_newton import GaussNewton
from odeml.solvers.monitor import Outcome
from odeml.solvers.nullspace import constrained_covariance
from odeml.vectorized import Array

# The weights of the gaps between intervals, before they are closed exactly.
OPENING_WEIGHTS = [0.03, 0.3, 3.0, 100.0]


class Shooting(ShootingProblem):
    def __init__(self, task: Task, run: Run, start: Start) -> None:
        super().__init__(task, replace(start, parameters=noise_starts(task, start.parameters)))
        self.run = run
        firsts = {interval.number: node for node, interval in reversed(list(enumerate(self.intervals)))}
        initial = [self.columns(firsts[number])[: self.n_states] for number in sorted(firsts)]
        self.reported = np.concatenate([np.arange(self.n_nodal, len(self.first)), *initial])

    def parameters(self, x: Array) -> Array:
        return self.to_natural(x)[self.n_nodal :]

    def minimise(self, x: Array, weights: list[float]) -> Outcome:
        self.set_noise(self.parameters(x))
        if (at := self.evaluate(x)) is None:
            raise self._failure()

        def solve() -> Outcome:
            outcome = GaussNewton(self, self.run.monitor, self.task.options.solving.max_iterations).solve(
                x, at, weights, np.arange(len(x)) >= self.n_nodal
            )
            return replace(outcome, cost=outcome.cost * self.unit**2)

        outcome = self.run.stage("gauss-newton", None, solve)
        self.run.note_parameters(self.task, self.parameters(outcome.x))
        self.at = self.evaluate(outcome.x)
        return outcome

    def _failure(self) -> NumericalError:
        advice = "at the start of the fit; change the start, use more nodes, or use the method 'constrained'"
        if self.failed is None:
            return NumericalError(f"an observable or a known value is NaN, or lognormal and not positive, {advice}")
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

    def covariance(self, held: Array) -> Covariance | None:
        if self.run.monitor.stop_reason() or self.at is None:
            return None
        jacobian, rows = self.at.jacobian * self.unit, np.arange(len(self.at.residuals))
        return constrained_covariance(
            jacobian, self.at.constraint_jacobian, self.n_nodal, held, np.ones(len(held)), self.reported, rows
        )

    def _uncertainty(self, covariance: Covariance, outcome: Outcome) -> Uncertainty:
        units, n = np.where(self.is_log, 1.0, self.scale)[self.reported], len(self.task.unknowns)
        covariance = replace(
            covariance,
            joint=covariance.joint * np.outer(units, units),
            flat=covariance.flat * units[:, None],
            hessian=covariance.hessian / np.outer(units[:n], units[:n]),
        )
        arguments = (
            self.parameters(outcome.x),
            self.fitted,
            outcome.cost,
            by_column(covariance.leverage, self.data_rows),
        )
        return scaled_uncertainty(self.task, covariance, self.reported, *arguments)

    def _tracks(self, x: Array, low_rank: Array | None) -> tuple[list[Track], list[dict[str, object]]]:
        task, natural, tracks, jumps = self.task, self.to_natural(x), [], []
        ends = np.cumsum([len(experiment.times) for experiment in task.experiments])
        for number, (grid, fitted) in enumerate(
            zip(sample_grids(task, scales_of(task).fast_time / 8), np.split(self.fitted, ends[:-1]))
        ):
            parts, nodes = [], [node for node, interval in enumerate(self.intervals) if interval.number == number]
            for node in nodes:
                interval = self.intervals[node]
                times = np.union1d(
                    grid[(grid > interval.start) & (grid < interval.end)], [interval.start, interval.end]
                )
                if (followed := self.follow(natural, node, times)) is None:
                    raise NumericalError(f"the fitted equations cannot be integrated from t = {interval.start:.6g}")
                states, signals, columns = followed
                errors = np.full_like(states[:, 0], np.nan)
                if low_rank is not None:
                    errors = np.linalg.norm(states[:, 1:].mT @ low_rank[columns], axis=2)
                kept = slice(None if node == nodes[-1] else -1)
                parts.append((times[kept], states[kept, 0], signals[kept, 0], errors[kept]))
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

        def read(x: Array) -> tuple[Array, Array, dict[str, float]]:
            covariance = self.covariance(self._held_for_errors(x))
            return (
                self.parameters(x),
                self.fitted,
                by_column(covariance.leverage if covariance else np.zeros(task.dataset.n_values), self.data_rows),
            )

        def with_sizes(x: Array, parameters: Array) -> Outcome:
            return self.minimise(self.to_internal(np.append(self.to_natural(x)[: self.n_nodal], parameters)), [])

        outcome = settle_noise(
            task, self.minimise(self.first, OPENING_WEIGHTS[-1:] if warm else OPENING_WEIGHTS), read, with_sizes
        )
        x, uncertainty, low_rank = outcome.x, None, None
        on_bound = self._on_bound(x)
        if covariance := self.covariance(self._held_for_errors(x)):
            uncertainty = self._uncertainty(covariance, outcome)
            low_rank = np.where(
                covariance.undetermined[:, None], np.nan, covariance.low_rank * np.sqrt(uncertainty.variance)
            )
            if on_bound.any() and (released := self.covariance(self.held)):
                uncertainty.released = self._uncertainty(released, outcome)
        tracks, jumps = self._tracks(x, low_rank)
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": outcome.cost}
        settings = {
            "segments": task.options.cuts.segments,
            "nodes": task.options.cuts.nodes,
            "data_weight": self.data_weights,
        }
        fixed, details = (
            fixed_marks(task, self.held[self.reported]),
            {"nodes": len(self.intervals)} | ({"jumps": jumps} if jumps else {}),
        )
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
