"""Bock's multiple shooting. With one node it is the initial value approach; with segments, the modified algorithm."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.integrate import interpolant
from odeml.dynamics.past import stated_past
from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.compiled import COST_TERMS
from odeml.estimators.noise import (
    NoiseLevels,
    adjustable_columns,
    minimise_with_noise,
    needs_unit_variance,
    with_weights_estimated,
)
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

# The weights of the gaps between intervals, before they are closed exactly.
OPENING_WEIGHTS = [0.03, 0.3, 3.0, 100.0]
# A trial step may lead to equations that are hopeless, so an interval is given up after this many steps.
FINAL_ACCURACY = Accuracy(1e-8, 300_000)


class Shooting(ShootingProblem):
    def __init__(self, task: Task, run: Run, start: Start, accuracy: Accuracy = FINAL_ACCURACY) -> None:
        super().__init__(task, start, accuracy)
        self.run, self.taken, self.always_held = run, dict[str, float](), self.held
        self.adjustable, self.needs_unit_variance = adjustable_columns(task), needs_unit_variance(task)
        self.constrains_noise = self._is_reached = False
        self._latest: tuple[Array, Samples] | None = None
        firsts = {
            interval.number: node
            for node, interval in reversed(list(enumerate(self.intervals)))
            if not interval.prepares
        }
        initial = [self.columns(firsts[number])[: self.n_states] for number in sorted(firsts)]
        self.reported = np.concatenate([np.arange(self.n_nodal, len(self.first)), *initial])

    @property
    def needs_slopes(self) -> bool:
        # Once the time is up there will be no error bars, and slopes cost many times what the states do.
        return not (self._is_reached and self.run.monitor.stop_reason())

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
        delayed: dict[Any, Array] = {node: own.values for node, own in zip(self.task.model.delays, samples.delayed)}
        return Reading(self.task, samples.parameters, self.measurements.fitted(samples), list(paths), delayed)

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
        self.run.effort, self.effort = self.run.effort + self.effort, 0.0
        self.run.note_parameters(self.task, self.parameters(outcome.x))
        return outcome

    def _failure(self) -> NumericalError:
        cause = self.failed or "an observable, its noise or a known value is NaN, or cannot give the data"
        advice = (
            "change the start"
            if self.task.needs_phases
            else "change the start, use more nodes, or use the method 'constrained'"
        )
        return NumericalError(f"{cause}, at the start of the fit; {advice}")

    def _uncertainty(self, x: Array, held: Array) -> tuple[Uncertainty, Callable[[Array], Array]] | None:
        """Give the uncertainty, and a function for rows of a root of the covariance of x."""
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
        root, undetermined = found.low_rank @ bands.root, found.undetermined
        return uncertainty, lambda rows: np.where(undetermined[rows, None], np.nan, root[rows])

    def _course(self, natural: Array, node: int, grid: Array) -> tuple[Array, Array]:
        """Follow an interval through the grid's times. The time of a jump comes twice: before it, and after."""
        interval = self.intervals[node]
        times = np.union1d(grid[(grid > interval.start) & (grid < interval.end)], [interval.start, interval.end])
        states, jumps = self.follow(natural, node, times)
        befores = {time: before for time, before, _ in reversed(jumps)}
        afters = {time: after for time, _, after in jumps} | dict(zip(times.tolist(), states))
        rows = sorted([*((time, 0) for time in befores), *((time, 1) for time in afters)])
        return np.array([time for time, _ in rows]), np.array([(befores, afters)[side][time] for time, side in rows])

    def tracks(
        self, x: Array, low_rank: Callable[[Array], Array] | None = None
    ) -> tuple[list[Track], list[dict[str, object]]]:
        """Give the tracks, and the jumps between segments."""
        task, natural, system, tracks, jumps = self.task, self.to_natural(x), self.system, [], []
        reading, grids = self.reading(x), sample_grids(task, scales_of(task).fast_time / 8)
        for number, (experiment, fitted) in enumerate(
            zip(task.experiments, task.dataset.by_experiment(reading.fitted))
        ):
            p, parts = reading.parameters[task.slots[number]], []
            grid = np.concatenate([grids[number], *(experiment.times - lag for lag in system.lags(p))])
            nodes = [node for node, i in enumerate(self.intervals) if i.number == number and not i.prepares]
            for node, following in zip(nodes, [*nodes[1:], None]):
                times, states = self._course(natural, node, grid)
                errors = np.full_like(states[:, 0], np.nan)
                if low_rank is not None and self.needs_slopes:
                    errors = np.linalg.norm(states[:, 1:].mT @ low_rank(self.columns(node)), axis=2)
                kept = slice(None if following is None else -1)
                parts.append((times[kept], states[kept, 0], errors[kept]))
                if following is not None and not self.intervals[node].joined:
                    after = natural[self.columns(following)[: self.n_states]]
                    jumps.append(jump_record(task, number, times[-1], states[-1, 0], after))
            times, states, errors = map(np.concatenate, zip(*parts))
            tracks.append(Track(times, states, self._signals(number, p, times, states), fitted, errors))
        return tracks, jumps

    def _signals(self, number: int, p: Array, times: Array, states: Array) -> Array:
        system, inputs = self.system, self.task.experiments[number].inputs
        past, present = stated_past(system, states[0], p, inputs), interpolant(times, states)
        delayed = system.delayed_at(p, inputs, times, lambda t: np.where((t < times[0])[:, None], past(t), present(t)))
        return system.signal_at(states.T, p, system.inputs_at(inputs, times), times, delayed).T

    def _on_bound(self, x: Array) -> Array:
        return on_bounds(self.task, self.parameters(x))

    def _held_for_errors(self, x: Array) -> Array:
        return self.held | np.append(np.zeros(self.n_nodal, bool), self._on_bound(x))

    def fit(self, warm: bool, reached: Outcome | None = None) -> Solution:
        """Minimise and read the solution out. The start may be a minimum that something else has `reached`."""
        task = self.task

        def minimise(x: Array, held: Array, is_first: bool) -> Outcome:
            self.held = self.always_held | np.append(np.zeros(self.n_nodal, bool), held)
            return self.minimise(x, OPENING_WEIGHTS[-1 if warm else 0 :] if is_first else [])

        if reached:
            self._is_reached = True
            x = with_weights_estimated(self, self.first) if self.adjustable or self.needs_unit_variance else self.first
            outcome = replace(reached, x=x, cost=self.cost(x))
        else:
            outcome = minimise_with_noise(self, self.first, minimise, warm)
        x, self.held = outcome.x, self.always_held
        on_bound = self._on_bound(x)
        uncertainty, low_rank = self._uncertainty(x, self._held_for_errors(x)) or (None, None)
        if uncertainty and on_bound.any() and (released := self._uncertainty(x, self.held)):
            uncertainty.released = released[0]
        tracks, jumps = self.tracks(x, low_rank)
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": outcome.cost}
        if task.priors:
            self.evaluate(x)
            terms |= {"data": outcome.cost - self.measurements.prior_cost, "prior": self.measurements.prior_cost}
        settings = {
            "segments": task.options.cuts.segments,
            "nodes": task.options.cuts.nodes,
            "data_weight": self.levels.weights,
        }
        fixed, details = (
            fixed_marks(task, self.held[self.reported]),
            dict[str, Any](nodes=sum(not i.prepares for i in self.intervals)),
        )
        details |= {"jumps": jumps} if jumps else {}
        details |= {"unit_variance": self.levels.unit_variance} if self.needs_unit_variance else {}
        return Solution(
            task,
            self.parameters(x),
            tracks,
            outcome.cost,
            terms,
            outcome.reason or (None if uncertainty else self.run.monitor.stop_reason()),
            settings,
            fixed,
            on_bound,
            uncertainty,
            [],
            details,
        )
