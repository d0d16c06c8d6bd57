"""Bock's multiple shooting. With one node it is the initial value approach; with segments, the modified algorithm."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from odeml.basics.blocked import scaled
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
from odeml.estimators.shooting.problem import ShootingProblem
from odeml.estimators.shooting.samples import Samples
from odeml.inference.uncertainty import Weighting, scaled_uncertainty
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.solvers.gauss_newton import GaussNewton
from odeml.solvers.monitor import Outcome
from odeml.solvers.nullspace import constrained_covariance
from odeml.solvers.tall import triangle_of

# The weights of the gaps between intervals, before they are closed exactly.
OPENING_WEIGHTS = [0.03, 0.3, 3.0, 100.0]
# A trial step may lead to equations that are hopeless, so an interval is given up after this many steps.
FINAL_ACCURACY = Accuracy(1e-8, 300_000)


def _standard_errors(slopes: Array, root: Array) -> Array:
    """Give the errors of what has these slopes by some unknowns, whose covariance is `root` times its transpose."""
    if root.shape[1] > len(root) and np.isfinite(root).all():
        root = triangle_of(root.T).T
    return np.linalg.norm(slopes @ root, axis=2)


class Shooting(ShootingProblem):
    def __init__(self, task: Task, run: Run, start: Start, accuracy: Accuracy = FINAL_ACCURACY) -> None:
        super().__init__(task, start, accuracy)
        self.run, self.taken, self.always_held = run, dict[str, float](), self.held
        self.adjustable, self.needs_unit_variance = adjustable_columns(task), needs_unit_variance(task)
        self.constrains_noise = False
        firsts = {
            interval.number: node
            for node, interval in reversed(list(enumerate(self.intervals)))
            if not interval.prepares
        }
        initial = [self.columns(firsts[number])[: self.n_states] for number in sorted(firsts)]
        self.reported = np.concatenate([np.arange(self.n_nodal, len(self.first)), *initial])

    def _samples_or_failure(self, x: Array, with_slopes: bool, grids: list[Array] | None = None) -> Samples:
        try:
            return self.samples(x, with_slopes, grids)
        except NumericalError as error:
            self.failed = error
            raise self._failure() from None

    def reading(self, x: Array) -> Reading:
        return self._samples_or_failure(x, with_slopes=False).reading(self.task, self.parameters(x))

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
        rows, ones = self.data_rows, np.ones(len(held))
        found = constrained_covariance(
            at.jacobian * self.unit, at.constraint_jacobian, self.n_nodal, held, ones, self.reported, rows.all_locations
        )
        if found is None:
            return None
        weighting = Weighting(np.ones(len(self.task.row_slots)), self.levels.weights, self.levels.unit_variance, {})
        uncertainty, bands = scaled_uncertainty(self.reading(x), found, self.reported, rows, weighting)
        units, n = np.where(self.is_log, 1.0, self.scale)[self.reported], len(self.task.unknowns)
        uncertainty.covariance = scaled(uncertainty.covariance, units, units)
        uncertainty.flat = found.flat * units[:, None]
        uncertainty.hessian = scaled(uncertainty.hessian, 1 / units[:n], 1 / units[:n])
        root, undetermined = found.low_rank, found.undetermined
        return uncertainty, lambda rows: np.where(undetermined[rows, None], np.nan, bands.root_for(root[rows]))

    def _on_grids(self, x: Array, with_slopes: bool) -> Samples:
        """Integrate through the times that the tracks show."""
        grids = sample_grids(self.task, scales_of(self.task).fast_time / 8)
        return self._samples_or_failure(x, with_slopes, grids)

    def tracks(
        self, x: Array, low_rank: Callable[[Array], Array] | None = None
    ) -> tuple[list[Track], list[dict[str, object]]]:
        """Give the tracks, and the jumps between segments."""
        task = self.task
        natural = self.to_natural(x)
        units = self.units(x)
        courses = self._on_grids(x, with_slopes=low_rank is not None).courses
        reading = self.reading(x)
        tracks = []
        jumps = []
        for number, fitted in enumerate(task.dataset.by_experiment(reading.fitted)):
            parts = []
            nodes = [node for node, i in enumerate(self.intervals) if i.number == number and not i.prepares]
            for node, following in zip(nodes, [*nodes[1:], None]):
                times, y = courses[node].with_jumps()
                errors = np.full(y.shape[:2], np.nan)
                if low_rank is not None:
                    columns = self.columns(node)
                    errors = _standard_errors(y[:, :, 1:] * units[columns], low_rank(columns))
                kept = slice(None if following is None else -1)
                parts.append((times[kept], y[kept, :, 0], errors[kept]))
                if following is not None and not self.intervals[node].joined:
                    after = natural[self.columns(following)[: self.n_states]]
                    jumps.append(jump_record(task, number, times[-1], y[-1, :, 0], after))
            times, states, errors = map(np.concatenate, zip(*parts))
            signals = self._signals(number, reading.parameters[task.slots[number]], times, states)
            tracks.append(Track(times, states, signals, fitted, errors))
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

        outcome = replace(reached, x=self.first) if reached else minimise_with_noise(self, self.first, minimise, warm)
        x = outcome.x
        self.held = self.always_held
        # One integration serves all that follows. Once the time is up there will be no error bars, and so no slopes.
        self._on_grids(x, with_slopes=not self.run.monitor.stop_reason())
        if reached:
            if self.adjustable or self.needs_unit_variance:
                x = with_weights_estimated(self, x)
            outcome = replace(reached, x=x, cost=self.cost(x))
        on_bound = self._on_bound(x)
        uncertainty, low_rank = self._uncertainty(x, self._held_for_errors(x)) or (None, None)
        if uncertainty and on_bound.any() and (released := self._uncertainty(x, self.held)):
            uncertainty.released = released[0]
        tracks, jumps = self.tracks(x, low_rank)
        prior_cost = self.prior_cost(x)
        terms = dict.fromkeys(COST_TERMS, 0.0) | {"data": outcome.cost - prior_cost}
        if task.priors:
            terms["prior"] = prior_cost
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
