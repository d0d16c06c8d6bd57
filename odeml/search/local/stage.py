"""One stage of a soft fit: the penalty cost minimised at one stiffness.

At a stiffness s the fit smooths the data over about sqrt(s) of its time scales.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.estimators.penalty.cost import PENALTY_STAGES, alpha_of, automatic_settings, penalty_frame, stiff_easing
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.readout import parameters_on_bounds
from odeml.estimators.resolution import FINE_POLYNOMIALS, polynomial_errors, relative_misfit
from odeml.estimators.run import Run
from odeml.estimators.weights import rounded
from odeml.formulation.frame import Frame
from odeml.formulation.radau import RadauFrame
from odeml.inference.check import Check, check_of
from odeml.inference.verdict import Verdict, judge
from odeml.options.fitting import CostSettings
from odeml.problem.floor import LEAST_NOISE
from odeml.problem.rows import Reading
from odeml.problem.scales import Scales
from odeml.problem.start import Start
from odeml.problem.task import Task

SOFTEST = 0.1  # any trajectory follows the data
SOFT = 1.0  # the fit smooths the noise
FIRM = 10.0  # the equations begin to tell right from wrong
COMPARED = 100.0  # soft fits are ranked by their cost here
AMPLY_STIFF = 1e6  # the model error is too small to matter, unless the equations amplify it
STIFFEST = 1e7  # beyond this, J'J loses too many digits


@dataclass(frozen=True)
class Tuning:
    # A stage need only lead the way: it ends after so many iterations, or on gaining less than this share of its cost.
    most_iterations: int = 40
    tolerance: float = 2e-3
    # From COMPARED on, it must also be right to this much chi-squared.
    chi_squared_tolerance: float = 0.3
    # The first damping, over the stiffness, which the diagonal of J'J grows with.
    damping: float = 1e-5
    # The cost is written down again, at most so often, while a delay moves by more than this share of an element.
    most_delay_moves: int = 8
    delay_move: float = 0.1
    # It is also written down again if the easing of a stiff state is off by more than this logarithm.
    stale_easing: float = 2.0
    # The first elements and the shortest, as shares of the fast time scale.
    first_element: float = 0.5
    shortest_element: float = 1 / 60
    # One refinement multiplies the elements' length by between these. Its aim has a margin, as in step-size control.
    refinement_range: tuple[float, float] = (0.25, 0.75)
    refinement_margin: float = 0.8
    most_unknowns: int = 400_000
    # A poor fit's values may make the equations hopeless, so its check gets only so many steps, and more by value.
    fewest_steps: int = 50_000
    steps_per_value: int = 100


TUNING = Tuning()


@dataclass(eq=False)
class Stage:
    """The fit at one stiffness, reached from `origin`, as the `start` for the next. Its costs are in chi-squared.

    Its elements have the length `dt`, and should have `finer_dt` if they are too coarse for it.
    """

    stiffness: float
    origin: Start
    start: Start
    scales: Scales
    dt: float | None
    reading: Reading
    cost: float
    model_cost: float
    verdict: Verdict
    on_bound: bool
    records: list[dict[str, Any]]
    n_unknowns: int
    finer_dt: float | None = None
    excess: float | None = None  # that of its check, once the continuation has asked for it

    @cached_property
    def check(self) -> Check:
        if not self.verdict.poor:
            return check_of(self.reading, ())
        most_steps = TUNING.fewest_steps + TUNING.steps_per_value * self.reading.task.dataset.n_values
        return check_of(self.reading, (), accuracy=Accuracy(most_steps=most_steps))


def first_element(task: Task, scales: Scales) -> float | None:
    return task.options.cost.dt if task.model.is_map else rounded(TUNING.first_element * scales.fast_time)


class StageFitter:
    """Keeps the weights and bounds in `asked`. The compiled cost is reused while the grid and the delays stay."""

    def __init__(self, task: Task, asked: CostSettings, run: Run) -> None:
        self.task = task
        self.asked = asked
        self.run = run
        self._fit: PenaltyFit | None = None

    def compiled(self, start: Start, scales: Scales, dt: float | None, stiffness: float) -> PenaltyFit:
        settings = automatic_settings(self.task, self.asked, scales, dt, (alpha_of(stiffness),))
        fit = self._fit
        if fit is None or fit.frame.settings.dt != dt or not _suits(fit.frame, start):
            fit = self._fit = PenaltyFit(penalty_frame(self.task, settings, start), self.run)
        for name in ("data_weight", "model_weight", "history_weight"):
            if (weights := fit.frame.pyomo.component(name)) is not None:
                weights.store_values(getattr(settings, name))
        fit.set_alpha(alpha_of(stiffness))
        return fit

    def stage(self, start: Start, scales: Scales, dt: float | None, stiffness: float) -> Stage:
        """Fit at one stiffness. Raises NumericalError if the cost has no value."""
        origin = start
        tolerance = TUNING.tolerance
        if stiffness >= COMPARED:
            tolerance = min(TUNING.tolerance / 2, TUNING.chi_squared_tolerance / self.task.dataset.n_values)
        with self.run.aside("searching") as records:
            for _ in range(TUNING.most_delay_moves):
                fit = self.compiled(start, scales, dt, stiffness)
                x = fit.vector(start)
                fit.require_finite(x)
                fit.restart(TUNING.damping / max(stiffness, SOFT))
                outcome = fit.descend(x, tolerance, TUNING.most_iterations)
                start = fit.start(outcome.x)
                delay_move = np.abs(self.task.lags(start.parameters) - fit.frame.lags).max(initial=0)
                if delay_move < TUNING.delay_move * (dt or 1.0):
                    break
        x = outcome.x
        reading = Reading(self.task, start.parameters, fit.fitted(x), start.paths)
        terms = fit.cost_terms(x)
        chi_squared_unit = fit.alpha / float(np.mean([fit.frame.n_times(piece) for piece in fit.frame.pieces]))
        least_variance = (LEAST_NOISE / scales.relative_noise) ** 2
        variance = max(terms["data"] / chi_squared_unit / self.task.dataset.n_values, least_variance)
        stage = Stage(
            stiffness=stiffness,
            origin=origin,
            start=start,
            scales=scales,
            dt=dt,
            reading=reading,
            cost=outcome.cost / chi_squared_unit,
            model_cost=terms["model"] / chi_squared_unit / variance,
            verdict=judge(reading),
            on_bound=bool(parameters_on_bounds(fit, x).any()),
            records=records,
            n_unknowns=fit.program.n,
        )
        if stiffness >= SOFT:
            stage.finer_dt = _finer_element(fit, x, stage)
        return stage


def _suits(frame: Frame, start: Start) -> bool:
    """Say whether a cost that was written down for another trajectory will do for this one."""
    if not np.array_equal(frame.lags, frame.task.lags(start.parameters)):
        return False
    if not isinstance(frame, RadauFrame):
        return True
    return bool(np.abs(np.log(stiff_easing(frame, start) / frame.easing)).max() < TUNING.stale_easing)


def _finer_element(fit: PenaltyFit, x: Array, stage: Stage) -> float | None:
    """Give a shorter length for the elements, if their polynomials err by too much beside the noise."""
    frame = fit.frame
    if not (isinstance(frame, RadauFrame) and stage.dt):
        return None
    misfit = min(relative_misfit(frame, stage.reading.fitted), stage.scales.relative_noise)
    excess = polynomial_errors(frame, x[fit.state_positions], stage.start).max() / (FINE_POLYNOMIALS * misfit)
    if not excess > 1:
        return None
    longest = min(stage.dt, frame.steps.max())
    factor = np.clip(TUNING.refinement_margin * excess ** (-1 / (PENALTY_STAGES + 1)), *TUNING.refinement_range)
    dt = max(longest * factor, TUNING.shortest_element * stage.scales.fast_time)
    is_worth_it = dt < TUNING.refinement_margin * longest
    is_affordable = stage.n_unknowns * longest / dt < TUNING.most_unknowns
    return rounded(dt) if is_worth_it and is_affordable else None
