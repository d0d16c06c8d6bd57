"""Minimising the penalty cost at each alpha in turn, with the solvers that the options name."""

from collections.abc import Sequence

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import OptionError
from odeml.estimators.compiled import CompiledFrame
from odeml.estimators.readout import held_for_errors, reported_positions
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.formulation.phases import PhasedFrame
from odeml.inference.uncertainty import by_column
from odeml.solvers import ipopt
from odeml.solvers.band_factors import NotPositiveDefinite
from odeml.solvers.covariance import MOST_ACTIVE_CONSTRAINTS, BandedInverse, Covariance
from odeml.solvers.lm import FIRST_DAMPING, LevenbergMarquardt
from odeml.solvers.monitor import Outcome
from odeml.solvers.threads import blas_threads, one_blas_thread

# IPOPT's tolerances: to lead the way, before LM refines, and alone.
IPOPT_LOOSE, IPOPT_BEFORE_LM, IPOPT_ALONE = 1e-4, 1e-5, 1e-7
# Below this alpha the final tolerance loosens in proportion, by at most this factor.
STIFF_ALPHA, MOST_LOOSENING = 1e-4, 10
# On a Radau grid, a crawl ends when it gains less than this much chi-squared.
NEGLIGIBLE_GAIN = 0.05
# Measured seconds: to compile; for an iteration, for each of its unknowns, and for each times the bandwidth squared.
COMPILING, PER_ITERATION, PER_UNKNOWN, PER_BAND_WORK = 0.015, 6e-4, 3e-7, 4e-11
# Stages before the last need only lead the way.
LOOSE, TIGHT = 1e-3, 1e-8
# With the solver `auto`: before the other solver takes over, and for IPOPT to confirm what LM has converged to.
MOST_LEADING_ITERATIONS, MOST_CHECKING_ITERATIONS = 100, 15
# Beyond this, IPOPT would take longer to confirm an optimum than LM took to find it. The band's own factorisation
# of the exact Hessian then goes first, and IPOPT follows only if that does not show a minimum.
MOST_CHEAP_UNKNOWNS = 5000
# Beyond these, setting up and running IPOPT's general factorisation takes more than a few seconds.
MOST_IPOPT_UNKNOWNS, MOST_IPOPT_WORK = 150_000, 2e9


class PenaltyFit(CompiledFrame):
    def __init__(self, frame: Frame, run: Run) -> None:
        super().__init__(frame)
        self.run, self.options, self._jobs = run, frame.task.options.solving, frame.task.options.execution.jobs
        run.effort += COMPILING
        self.alpha: float = frame.pyomo.alpha.value
        pairs = [(n, piece.points[len(piece.points) // 2]) for piece in frame.pieces for n in piece.past_points]
        past, present = self.state_positions[np.reshape(pairs, (-1, 2)).astype(int).T].reshape(2, -1)
        self._lm = LevenbergMarquardt(self.program, run.monitor, past, present, self._jobs, len(frame.model.states))
        if frame.settings.grid == "radau":
            self._lm.negligible = NEGLIGIBLE_GAIN / self.task.dataset.n_values
        if "moving switches" in self.task.features and not isinstance(frame, PhasedFrame):
            # This cost jumps where a switch passes a point. Further corrections would take that for curvature, and
            # bend the states around the switch.
            self._lm.most_corrections = 1
        if not frame.hard_bounds:
            for limit, side, outwards in zip(self._lm.soft_bounds, ("lower", "upper"), (-1, 1)):
                values = np.array([getattr(unknown.parameter, side) for unknown in self.task.unknowns], float)
                natural = np.full(self.program.n, outwards * np.inf).clip(np.where(self.variables.is_log, 0, -np.inf))
                natural[self.parameter_positions] = values + outwards * 1e-9 * (
                    np.abs(values) + 1e-3 * ~self.variables.is_log[self.parameter_positions]
                )
                limit[:] = self.variables.to_internal(natural)

    @property
    def _tight(self) -> float:
        """Return the final tolerance, which is looser for stiff weights, since they leave fewer digits."""
        return TIGHT * float(np.clip(STIFF_ALPHA / self.alpha, 1, MOST_LOOSENING))

    def restart(self, damping: float = FIRST_DAMPING) -> None:
        self._lm.damping = damping

    def set_alpha(self, alpha: float) -> None:
        if not alpha == self.alpha == self.frame.pyomo.alpha.value:
            self.alpha = alpha
            self.frame.pyomo.alpha.set_value(alpha)
            self.program.refresh()

    def _record(self, outcome: Outcome) -> Outcome:
        n, bandwidth = self.program.n, min(self.program.layout.bandwidth, 1000)
        self.run.effort += (outcome.iterations + 5) * (PER_ITERATION + n * (PER_UNKNOWN + PER_BAND_WORK * bandwidth**2))
        self.run.note_parameters(self.task, self.parameters(outcome.x))
        return outcome

    def lm(self, x: Array, tolerance: float, most_iterations: int | None = None, hold: Array | None = None) -> Outcome:
        limit = min(self.options.max_iterations, most_iterations or self.options.max_iterations)
        with one_blas_thread():
            return self._record(self.run.stage("lm", self.alpha, lambda: self._lm.solve(x, tolerance, limit, hold)))

    def descend(self, x: Array, tolerance: float, most_iterations: int) -> Outcome:
        """Minimise by the cheapest solver that can take the problem."""
        return (
            self.lm(x, tolerance, most_iterations)
            if self.program.is_least_squares
            else self.ipopt(x, IPOPT_LOOSE, True)
        )

    def ipopt(self, x: Array, tolerance: float, warm: bool, most_iterations: int | None = None) -> Outcome:
        """Run IPOPT. With `most_iterations` it takes over from LM, so J'J has nothing more to give."""
        sizes = [
            1.0
            if o.states_noise and self.program.scored.n_rows
            else np.nanmean(self.task.dataset.column(o.column) ** 2)
            for o in self.task.model.observables
        ]
        weights = [weight.value for weight in self.frame.pyomo.data_weight.values()]
        # A cost near zero, as for exact data, is no scale to judge convergence by.
        least = 1e-8 * self.alpha * float(np.dot(sizes, weights)) or 1e-8

        def solve() -> Outcome:
            return ipopt.solve_with_ipopt(
                self.program,
                self.run.monitor,
                x,
                scale=self.scale(x),
                typical_cost=max(self.program.cost_size(self.program.complete(x)), least),
                tolerance=tolerance,
                max_iterations=min(self.options.max_iterations, most_iterations or self.options.max_iterations),
                warm=warm,
                exact=most_iterations is not None,
            )

        with blas_threads(self.program.layout.bandwidth, self._jobs):
            return self._record(self.run.stage("ipopt", self.alpha, solve))

    def _solver(self) -> str:
        solver, program = self.options.solver, self.program
        if not program.is_least_squares:
            if solver == "lm":
                raise OptionError(
                    "solver 'lm' takes only squares and bounds, but this problem has a constraint (or a known value "
                    "between grid points) or a term that is no square; use the solver 'auto' or 'ipopt'"
                )
            return "ipopt"
        too_large = program.n > MOST_IPOPT_UNKNOWNS or program.n * program.layout.bandwidth**2 > MOST_IPOPT_WORK
        if self.run.monitor.stop_reason():
            return "lm"
        return "lm" if solver == "auto" and too_large else solver

    def walk(self, x: Array, alphas: Sequence[float]) -> Outcome:
        """Go roughly through the alphas, each stage starting where the last ended."""
        for k, alpha in enumerate(alphas):
            self.set_alpha(alpha)
            outcome = self.ipopt(x, IPOPT_LOOSE, warm=k > 0) if self._solver() == "ipopt" else self.lm(x, LOOSE)
            x = outcome.x
        return outcome

    def finish(self, x: Array, alpha: float, warm: bool) -> Outcome:
        """Minimise to full accuracy at the last alpha, the noise included."""
        self.set_alpha(alpha)
        solver = self._solver()

        def minimise(x: Array, is_first: bool) -> Outcome:
            if not is_first:
                return self._minimise(x, "ipopt" if solver == "ipopt" else "lm", True)
            if solver != "auto":
                return self._minimise(x, solver, warm)
            first = self.lm(x, self._tight, MOST_LEADING_ITERATIONS)
            if first.converged and self.program.n > MOST_CHEAP_UNKNOWNS and self._lm.is_minimum(first.x, self._tight):
                return first
            return self._minimise(
                first.x, solver, True, MOST_CHECKING_ITERATIONS if first.converged else MOST_LEADING_ITERATIONS
            )

        return self.onto_bounds(self.with_noise_free(x, minimise, warm))

    def _minimise(self, x: Array, solver: str, warm: bool, most_iterations: int | None = None) -> Outcome:
        if solver == "lm":
            return self.lm(x, self._tight)
        outcome = self.ipopt(
            x,
            IPOPT_BEFORE_LM if self.options.refine else IPOPT_ALONE,
            warm,
            most_iterations if self.options.refine else None,
        )
        if not (self.options.refine and self.program.is_least_squares):
            return outcome
        refined = self.lm(outcome.x, self._tight)
        # At a kink LM may find no further step from a point that IPOPT has shown to be optimal.
        return Outcome(refined.x, refined.cost, refined.iterations, None if outcome.converged else refined.reason)

    def _inverse(self, x: Array, held: Array) -> BandedInverse | None:
        normals = self.program.active_normals(x, self.scale(x))
        if normals.shape[0] > MOST_ACTIVE_CONSTRAINTS:
            return None
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                return BandedInverse(self.program, x, held, normals.toarray(), self._lm.factor_for)
        except (NotPositiveDefinite, np.linalg.LinAlgError):
            return None

    def covariance(self, x: Array, held: Array) -> Covariance | None:
        if self.run.monitor.stop_reason() or not (inverse := self._inverse(x, held)):
            return None
        with one_blas_thread(), np.errstate(all="ignore"):
            return inverse.covariance(reported_positions(self), self.data_rows.all_locations, self.scale(x))

    def give(self, x: Array) -> dict[str, float]:
        """Give the share of each column's degrees of freedom that the fit takes beyond what exact equations would."""
        task, rows, held = self.task, self.data_rows, held_for_errors(self, x) | self.program.held
        with self.for_errors():
            if not (inverse := self._inverse(x, held)):
                return {}
            leverage = by_column(task, rows.by_part(inverse.leverage(rows.all_locations)))
        n_exact = (~held[self.parameter_positions]).sum() + len(self.frame.pieces) * len(task.model.states)
        n_exact -= len(task.experiments) * sum(bool(state.known) for state in task.model.states)
        excess = max(1 - n_exact / max(sum(leverage.values()), 1e-9), 0.0)
        return {
            column: excess * taken / (~np.isnan(task.dataset.column(column))).sum()
            for column, taken in leverage.items()
        }
