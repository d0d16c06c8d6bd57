"""Stiffening the equations step by step from one start, with weights and a grid that follow the trajectory."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from odeml.formulation.frame import Frame
from odeml.formulation.radau import RadauFrame
from odeml.formulation.task import Task
from odeml.methods.continuation import Continuation
from odeml.methods.frames import alpha_of, penalty_frame, rounded, stiff_easing, weights_for
from odeml.methods.noise import LEAST_NOISE, data_errors, signal_size
from odeml.methods.readout import parameters_on_bounds
from odeml.methods.resolution import FINE_POLYNOMIALS, polynomial_errors, relative_misfit
from odeml.methods.run import Run
from odeml.methods.scales import Scales
from odeml.methods.starts import Start
from odeml.methods.verdict import Verdict, judge
from odeml.vectorized import Array

# Stiffnesses (see `frames.weights_for`): where attempts are compared, where a short series ends,
# and beyond which J'J loses too many digits.
COMPARED, AMPLY_STIFF, STIFFEST = 100.0, 1e6, 1e7
FEW_VALUES = 200
# The equations hold, for all that the data can tell, when their term is worth less than this much chi-squared.
# More is allowed as the stiffness rises, since on a long chaotic series the term falls only slowly.
NEGLIGIBLE = 1.0
MOST_REFINEMENT, MOST_REFINED_UNKNOWNS, MOST_REPEATS = 60, 400_000, 7


@dataclass(eq=False)
class Rung:
    """The fit at one stiffness, reached from `below`, as the `start` for the next. Its costs are in chi-squared."""

    stiffness: float
    below: Start
    start: Start
    scales: Scales
    dt: float | None
    fitted: Array
    cost: float
    model_cost: float
    verdict: Verdict
    on_bound: bool
    stages: list[dict[str, Any]]
    finer_dt: float | None = None


@dataclass
class Climb:
    rungs: list[Rung] = field(default_factory=list)

    @property
    def top(self) -> Rung:
        return self.rungs[-1]

    @property
    def score(self) -> float:
        return next((rung.cost for rung in self.rungs if rung.stiffness >= COMPARED), np.inf)

    @property
    def strains(self) -> bool:
        """Whether the model term grows with the stiffness. At the right minimum of a right model, it dies away."""
        costs = [rung.model_cost for rung in self.rungs if rung.stiffness >= COMPARED]
        return any(later > max(earlier, 3 * NEGLIGIBLE) for earlier, later in pairwise(costs))

    @property
    def doubtful(self) -> bool:
        return self.top.verdict.doubtful or self.top.on_bound or self.strains

    @property
    def passes(self) -> bool:
        return self.top.stiffness >= COMPARED and not self.top.verdict.poor


def settled_task(task: Task, scales: Scales, dt: float | None, alpha: tuple[float, ...]) -> Task:
    """The task with every setting of the penalty cost filled in."""
    fixed: dict[str, Any] = {
        "grid": "radau",
        "hermite": None,
        "smooth_weight": {},
        "bounds": task.options.bounds or "hard",
    }
    return task.with_options(alpha=alpha, dt=dt, **fixed, **weights_for(task, scales))


def _suits(frame: Frame, start: Start) -> bool:
    if not np.array_equal(frame.lags, frame.task.lags(start.parameters)):
        return False
    return not isinstance(frame, RadauFrame) or np.abs(np.log(stiff_easing(frame, start) / frame.easing)).max() < 2


class Ladder:
    """The compiled cost is kept from one climb to the next, as long as the grid and the delays stay the same."""

    def __init__(self, task: Task, scales: Scales, run: Run, fixed_dt: float | None = None) -> None:
        """With `fixed_dt`, neither the grid nor the weights follow the trajectory."""
        self.task, self.scales, self.run, self._refining = task, scales, run, fixed_dt is None
        self.first_dt = fixed_dt or (task.options.dt if task.model.is_map else rounded(scales.fast_time / 2))
        self._fit: Continuation | None = None

    def compiled(self, start: Start, scales: Scales, dt: float | None, stiffness: float) -> Continuation:
        task, fit = settled_task(self.task, scales, dt, (alpha_of(stiffness),)), self._fit
        if fit is None or fit.options.dt != dt or not _suits(fit.frame, start):
            self._fit = fit = Continuation(penalty_frame(task, start), self.run)
        for name in ("data_weight", "model_weight", "history_weight"):
            if (weights := fit.frame.pyomo.component(name)) is not None:
                weights.store_values(getattr(task.options, name))
        fit.set_alpha(alpha_of(stiffness))
        return fit

    def rung(self, start: Start, scales: Scales, dt: float | None, stiffness: float, held: bool = False) -> Rung | None:
        """None if the cost has no value at the start. With `held`, only the states move."""
        n_values, below = self.task.dataset.n_values, start
        tolerance = min(1e-3, 0.3 / n_values) if stiffness >= COMPARED else 2e-3
        with self.run.aside("searching") as stages:
            for _ in range(8):
                fit = self.compiled(start, scales, dt, stiffness)
                if not fit.is_finite(x := fit.vector(start)):
                    return None
                fit.restart(1e-5 / max(stiffness, 1.0))
                hold = np.isin(np.arange(len(x)), fit.parameter_positions) if held else None
                outcome = fit.descend(x, 2e-3 if held else tolerance, 40, hold)
                start = fit.start(x := outcome.x)
                if np.abs(self.task.lags(start.parameters) - fit.frame.lags).max(initial=0) < 0.1 * (dt or 1.0):
                    break
        fitted, terms = fit.fitted(x), fit.cost_terms(x)
        unit = fit.alpha / float(np.mean([fit.frame.n_times(piece) for piece in fit.frame.pieces]))
        variance = max(terms["data"] / unit / n_values, (LEAST_NOISE / scales.relative_noise) ** 2)
        verdict, on_bound = judge(self.task, start.parameters, fitted), bool(parameters_on_bounds(fit, x).any())
        costs = outcome.cost / unit, terms["model"] / unit / variance
        rung = Rung(stiffness, below, start, scales, dt, fitted, *costs, verdict, on_bound, stages)
        rung.finer_dt = self._finer_step(fit, x, rung) if stiffness >= 1 else None
        return rung

    def _finer_step(self, fit: Continuation, x: Array, rung: Rung) -> float | None:
        frame = fit.frame
        if not (isinstance(frame, RadauFrame) and rung.dt and self._refining):
            return None
        misfit = min(relative_misfit(frame, rung.fitted), rung.scales.relative_noise)
        excess = polynomial_errors(frame, x[fit.state_positions], rung.start).max() / (FINE_POLYNOMIALS * misfit)
        longest = min(rung.dt, frame.steps.max())
        dt = (
            max(longest * np.clip(0.8 * excess**-0.2, 0.25, 0.75), rung.scales.fast_time / MOST_REFINEMENT)
            if excess > 1
            else 0
        )
        n_unknowns = fit.program.n * longest / (dt or longest)
        return rounded(dt) if 0 < dt < 0.8 * longest and n_unknowns < MOST_REFINED_UNKNOWNS else None

    def _rescaled(self, rung: Rung) -> Scales:
        """With the sizes of the states, and of the noise, that the fit shows, if they differ much from those used."""
        scales, found = rung.scales, rung.scales.with_usual_sizes_from(rung.start)
        if np.abs(np.log(found.sizes / scales.sizes)).max() > np.log(3):
            scales = found
        if len(scales.noise) > 1 and rung.stiffness >= 10 * COMPARED and not rung.verdict.poor:
            errors, observables = data_errors(self.task, rung.fitted), self.task.model.observables
            counts = np.array([(~np.isnan(errors[o.column])).sum() for o in observables])
            sizes = np.array([np.sqrt(np.nanmean(errors[o.column] ** 2)) for o in observables])
            sizes = sizes.clip([LEAST_NOISE * signal_size(self.task, o) for o in observables])
            # With few values a column could be fitted ever better at the others' expense.
            if counts.min() >= 20 and np.ptp(np.log(sizes / scales.noise)) > 0.3:
                scales = replace(scales, noise=scales.noise * (ratio := sizes / scales.noise) / ratio.max())
        return scales

    def climb(
        self,
        start: Start,
        stiffness: float,
        scales: Scales | None = None,
        until: float = STIFFEST,
        hasty: bool = False,
        dt: float | None = None,
    ) -> Climb | None:
        """From `stiffness` up, until the equations hold, or it is clear that the residuals are not noise.

        A `hasty` climb also stops at the first sign of a local minimum, since other starts are still to be tried.
        """
        first = self.rung(start, scales or self.scales, dt or self.first_dt, stiffness)
        return self.resume(Climb([first]), until, hasty=hasty) if first else None

    def leap(self, climb: Climb) -> Climb | None:
        """Past the stiffnesses at which a small model error, amplified by the equations, can stand in for a parameter.

        Such a fit slides to a bound as it stiffens. Here the parameters wait until the model error is too dear.
        """
        sound = [rung for rung in climb.rungs if rung.stiffness == 10 and not rung.verdict.poor and not rung.on_bound]
        if not sound:
            return None
        rung: Rung | None = sound[0]
        for stiffness, held in (1e2, True), (1e3, True), (1e4, True), (1e4, False):
            rung = rung and self.rung(rung.start, rung.scales, rung.dt, stiffness, held)
        below = climb.rungs[: climb.rungs.index(sound[0]) + 1]
        return self.resume(Climb([*below, rung]), hasty=True) if rung else None

    def resume(self, climb: Climb, until: float = STIFFEST, however_poor: bool = False, hasty: bool = False) -> Climb:
        n_values, n_repeats = self.task.dataset.n_values, 0
        while not self.run.monitor.stop_reason():
            top, adapting = climb.top, self._refining and climb.top.stiffness >= 1 and n_repeats < MOST_REPEATS
            scales = self._rescaled(top) if adapting else top.scales
            # A trajectory that is far from the data says nothing about the grid that the right one needs.
            promising = however_poor or not top.verdict.poor or top.cost < 2 * n_values or n_values <= FEW_VALUES
            suspect = hasty and (top.on_bound or climb.strains)
            if suspect and top.stiffness >= COMPARED:
                break
            dt = top.finer_dt if adapting and promising and not suspect else None
            start, stiffness = top.start, top.stiffness
            if dt is not None:
                # The coarse grid has bent this rung, so it is climbed again from below.
                start, n_repeats = top.below, n_repeats + 1
            elif stiffness >= COMPARED and scales is not top.scales:
                n_repeats += 1
            else:
                # A small model error can be worth much where the equations amplify it; with few samples, rule that out.
                few = n_values <= FEW_VALUES
                holds = top.model_cost < NEGLIGIBLE * (stiffness / COMPARED) ** 0.25 and (
                    not few or stiffness >= AMPLY_STIFF
                )
                done = holds or (top.verdict.poor and not however_poor)
                if stiffness >= until or (stiffness >= COMPARED and done):
                    break
                stiffness *= 100 if stiffness >= COMPARED and top.model_cost < NEGLIGIBLE else 10
            if (rung := self.rung(start, scales, dt or top.dt, min(stiffness, STIFFEST))) is None:
                break
            climb.rungs[len(climb.rungs) - (rung.stiffness == top.stiffness) :] = [rung]
        return climb
