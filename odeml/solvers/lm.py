"""Levenberg-Marquardt for sums of squares with bounds. On a likelihood it is Fisher scoring."""

from typing import NamedTuple

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.program import Linearization, Program
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import NotPositiveDefinite
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.monitor import Monitor, Outcome
from odeml.solvers.steps import StepSolver

# A step that gains less than this share of its promise is corrected for curvature.
GOOD_GAIN = 0.75
# It is corrected again, up to so many times, while each correction leaves at most this share of the shortfall.
MOST_CORRECTIONS = 4
LEFT_BY_CORRECTION = 0.6
# Damping does not hinder a step while it adds no more than this share to the curvature along it.
SLIGHT_HINDRANCE = 0.1
# The stencils make the diagonal huge beside the curvature of smooth changes, so damping starts low.
FIRST_DAMPING = 1e-7
LEAST_DAMPING = 1e-17
MOST_DAMPING = 1e12
ROUNDING = 1e-14  # the relative error of an unknown that is right to its last digits
CAUTION = 1e3  # how much more a weak unknown is damped than its model
ROUGH = 1e-3  # a tolerance for which no further step is needed to confirm the last
PATIENCE = 20  # iterations


def damping_factor(gain: float) -> float:
    """Give Nielsen's change of the damping, after a step that gained this share of its promise."""
    return max(0.1, 1 - (2 * gain - 1) ** 3)


class _Step(NamedTuple):
    """`pushed` is J'J times the `change`. It `is_cut` if it met a bound, and `is_exact` if it was not iterated."""

    change: Array
    pushed: Array
    curvature: float
    promised: float
    is_cut: bool
    is_exact: bool


class _Point(NamedTuple):
    x: Array
    residuals: Array
    cost: float


class LevenbergMarquardt:
    """Steps solve (J'J + damping D) s = -J'r, where D is the diagonal of J'J, so units do not matter.

    A variable that presses against a bound is held for the step, and the step is cut at the bounds. A
    step that falls short of its promise is first corrected, a few times, for the curvature that it met, which
    costs no new factorisation. The damping is kept from one call of `solve` to the next.

    Far cheaper than IPOPT for each iteration, since J'J is factorised as a band; it cannot take constraints.
    """

    def __init__(
        self, program: Program, monitor: Monitor, weak: Array, models: Array, jobs: int | None, n_chains: int = 1
    ) -> None:
        """Prepare the damping. The `weak` unknowns enter so few residuals that their own diagonal would not hold them
        back. Each is damped as a multiple of one of the `models`, an unknown with the same units. The band interleaves
        `n_chains` chains, as it does the states."""
        self.program, self.monitor, self.damping = program, monitor, FIRST_DAMPING
        self._weak, self._models, self._jobs = weak, models, jobs
        # A crawl along a flat valley ends when it gains less than this share of the cost within its patience.
        self.negligible = 0.0
        self.most_corrections = MOST_CORRECTIONS
        self.soft_bounds = np.full(program.n, -np.inf), np.full(program.n, np.inf)
        self._n_chains = n_chains
        self._steps: StepSolver | None = None

    @np.errstate(all="ignore")
    def solve(self, x: Array, tolerance: float, max_iterations: int, hold: Array | None = None) -> Outcome:
        """Stop when a step that damping does not hinder promises less than `tolerance` of the cost."""
        program = self.program
        x, residuals, cost = self._try(x)
        linear, growth, doubted, costs = None, 2.0, False, []
        for iteration in range(max_iterations):
            if reason := self.monitor.report(iteration, cost):
                return Outcome(x, cost, iteration, reason)
            costs.append(cost)
            size = self._size(x, cost)
            if iteration >= PATIENCE and 0 < costs[-1 - PATIENCE] - cost < self.negligible * size:
                return Outcome(x, cost, iteration)
            if linear is None:
                linear = program.linearize(x, residuals)
                scale = linear.matrix.diagonal()
                scale[self._weak] = CAUTION * scale[self._models]
                held = self._held(linear, hold) | (scale <= 0)
                # The cost that is left when every unknown is right to its last digits.
                floor = ROUNDING**2 * float(scale @ x**2)
            found = self._step(linear, scale, held)
            if found and not found.is_exact and tolerance < ROUGH and abs(found.promised) <= tolerance * size + floor:
                # Iterations can miss a flat direction, so only a factorisation may show that nothing is left to gain.
                found = self._step(linear, scale, held, must_be_exact=True)
            if found is None:
                return Outcome(x, cost, iteration, "the derivatives overflow")
            step = found.change
            promised = found.promised
            curvature = found.curvature
            hindrance = self.damping * float(scale @ step**2)
            trial = self._try(x + step)
            small = abs(promised) <= tolerance * size + floor and not self._fenced(x, step)
            if not small and np.isfinite(trial.cost):
                trial = self._corrected(linear, found, trial, cost)
            gain = (cost - trial.cost) / promised if promised > 0 else -1.0
            if trial.cost < cost:
                x, residuals, cost = trial
                linear = None
            # Where the cost fell by what an undamped step promised, the next step would promise about the difference.
            # That counts against the cost that is left, which a first step may make a hundred times smaller.
            is_whole = hindrance <= SLIGHT_HINDRANCE * curvature and not small and not found.is_cut
            if tolerance >= ROUGH and is_whole and abs(1 - gain) * promised <= tolerance * self._size(x, cost):
                return Outcome(x, cost, iteration + 1)
            if small:
                if hindrance <= SLIGHT_HINDRANCE * curvature or doubted or self.damping <= LEAST_DAMPING:
                    return Outcome(x, cost, iteration + 1)
                # Heavy damping also makes steps small: see once what happens without it.
                self.damping, doubted = max(self.damping * 1e-6, LEAST_DAMPING), True
            elif gain > 0:
                self.damping = max(self.damping * damping_factor(gain), LEAST_DAMPING)
                growth, doubted = 3.0, False
            else:
                self.damping, growth = self.damping * growth, 2 * growth
                if self.damping > MOST_DAMPING:
                    self.damping = FIRST_DAMPING
                    return Outcome(x, cost, iteration + 1, "no step lowers the cost; the equations may not be smooth")
        return Outcome(x, cost, max_iterations, f"it reached the limit of {max_iterations} iterations")

    def _size(self, x: Array, cost: float) -> float:
        return self.program.cost_size(x) if self.program.scored.n_rows else cost

    def _held(self, linear: Linearization, hold: Array | None = None) -> Array:
        program, x = self.program, linear.x
        held = program.held | np.where(linear.gradient > 0, x <= program.lower, x >= program.upper)
        held[program.defined] = True
        return held if hold is None else held | hold

    @np.errstate(all="ignore")
    def is_minimum(self, x: Array, tolerance: float) -> bool:
        """Say whether the exact Hessian curves upwards, and Newton's step promises under `tolerance` of the cost."""
        linear = self.program.linearize(x, exact=True)
        try:
            (factor := self.factor_for(linear.matrix)).factor(linear.matrix, np.zeros(len(x)), self._held(linear))
        except NotPositiveDefinite:
            return False
        return bool(linear.gradient @ factor.solve(linear.gradient) <= tolerance * self.program.cost_size(x))

    def factor_for(self, matrix: BorderedMatrix) -> BorderedFactor:
        """Give the one factor, whose storage serves every matrix of this program."""
        return self._step_solver(matrix).factor

    def _step_solver(self, matrix: BorderedMatrix) -> StepSolver:
        self._steps = self._steps or StepSolver(matrix, self._n_chains, self._jobs)
        return self._steps

    def _fenced(self, x: Array, step: Array) -> bool:
        """Say whether the step was cut short at a soft bound."""
        low, high = self.soft_bounds
        return bool((((step <= low - x) & (x > low)) | ((step >= high - x) & (x < high))).any())

    def _try(self, x: Array) -> _Point:
        x = self.program.complete(x)
        residuals = self.program.residuals(x)
        cost = float(residuals @ residuals + self.program.scored.values(x).sum())
        return _Point(x, residuals, cost if np.isfinite(cost) else np.inf)

    def _corrected(self, linear: Linearization, step: _Step, trial: _Point, cost: float) -> _Point:
        """Bend a step that falls short of its promise back to the residuals that it was expected to have."""
        solver = self._step_solver(linear.matrix)
        expected_cost = cost - step.promised
        for _ in range(self.most_corrections):
            if cost - trial.cost > GOOD_GAIN * step.promised:
                break
            surprise = linear.gradient + step.pushed - linear.half_gradient(trial.x, trial.residuals)
            try:
                corrected = self._try(trial.x + solver.solve(surprise))
            except NotPositiveDefinite:
                break
            is_converging = corrected.cost - expected_cost < LEFT_BY_CORRECTION * (trial.cost - expected_cost)
            if corrected.cost < trial.cost:
                trial = corrected
            if not is_converging:
                break
        return trial

    def _step(self, linear: Linearization, scale: Array, held: Array, must_be_exact: bool = False) -> _Step | None:
        """Return the damped step, or None if no damping gives one."""
        solver = self._step_solver(linear.matrix)
        x = linear.x
        # The cost does not show a soft bound until it is crossed, so a step from inside ends just beyond it.
        low, high = self.soft_bounds
        limits = (
            np.maximum(self.program.lower, np.where(x > low, low, -np.inf)) - x,
            np.minimum(self.program.upper, np.where(x < high, high, np.inf)) - x,
        )
        while True:
            shift = self.damping * scale
            try:
                solver.set_matrix(linear.matrix, shift, held, must_be_exact)
                step = solver.solve(-linear.gradient, limits)
                if np.isfinite(step).all():
                    break
            except NotPositiveDefinite:
                pass
            self.damping = max(100 * self.damping, 1e-14)
            if self.damping > MOST_DAMPING:
                self.damping = FIRST_DAMPING
                return None
        change = np.where(held, 0.0, step.clip(*limits))
        is_cut = solver.was_limited or bool((change != step).any())
        pushed = linear.matrix.dot(change) if is_cut else -linear.gradient - shift * step
        curvature = float(change @ pushed)
        promised = -2 * float(linear.gradient @ change) - curvature
        return _Step(change, pushed, curvature, promised, is_cut, solver.is_exact)
