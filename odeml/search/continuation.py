"""Continuation: stiffening the equations stage by stage, with weights and a grid that follow the trajectory."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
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
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.rows import Reading, data_errors
from odeml.problem.scales import Scales
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.tuning import (
    ALLOWANCE_POWER,
    AMPLY_STIFF,
    CHECK_REFINEMENT,
    COMPARED,
    COMPARED_CHI_SQUARED,
    COMPARED_TOLERANCE,
    CONFIRMED,
    DELAY_MOVE,
    FAST_STIFFENING,
    FEW_VALUES,
    FEWEST_FOR_REWEIGHTING,
    FIRM,
    FIRST_ELEMENT,
    HELD_STIFFNESSES,
    HOPELESS_MISFIT,
    MOST_CHECK_REFINEMENTS,
    MOST_DELAY_MOVES,
    MOST_REFINED_UNKNOWNS,
    MOST_REFINEMENT,
    MOST_REPEATS,
    MOST_STAGE_ITERATIONS,
    NEGLIGIBLE,
    NO_MODEL_TERM,
    REFINEMENT_MARGIN,
    REFINEMENT_RANGE,
    REWEIGHTING_STIFFNESS,
    RISING_MODEL_TERM,
    SOFT,
    SOFT_TOLERANCE,
    STAGE_DAMPING,
    STALE_EASING,
    STALE_NOISE,
    STALE_SIZE,
    STIFFENING,
    STIFFEST,
    STUCK_MODEL_TERM,
)


@dataclass(eq=False)
class Stage:
    """The fit at one stiffness, reached from `origin`, as the `start` for the next. Its costs are in chi-squared."""

    stiffness: float
    origin: Start
    start: Start
    scales: Scales
    dt: float | None
    fitted: Array
    cost: float
    model_cost: float
    verdict: Verdict
    on_bound: bool
    records: list[dict[str, Any]]
    misfit: float  # the residuals' share of the signal, in the column that is fitted best
    finer_dt: float | None = None
    excess: float | None = None  # that of its check, once that is made


@dataclass
class Attempt:
    """The stages that continuation has gone through from one start, the softest first."""

    stages: list[Stage] = field(default_factory=list)

    @property
    def last(self) -> Stage:
        return self.stages[-1]

    @property
    def score(self) -> float:
        return next((stage.cost for stage in self.stages if stage.stiffness >= COMPARED), np.inf)

    @property
    def model_term_rises(self) -> bool:
        """Say whether the model term grows with the stiffness. At the right minimum of a right model, it dies away."""
        costs = [stage.model_cost for stage in self.stages if stage.stiffness >= COMPARED]
        return any(later > max(earlier, RISING_MODEL_TERM) for earlier, later in pairwise(costs))

    @property
    def is_stuck(self) -> bool:
        """Say whether the fit follows the data only by keeping far from the equations, however stiff they are made."""
        last = self.last
        return (
            last.stiffness >= COMPARED
            and not last.verdict.poor
            and last.model_cost > STUCK_MODEL_TERM * last.fitted.size
        )

    @property
    def doubtful(self) -> bool:
        last = self.last
        # A model term that rose on the way is forgiven once an integration has confirmed the fit.
        is_unconfirmed = self.model_term_rises if last.excess is None or last.excess >= CONFIRMED else False
        return last.verdict.doubtful or last.on_bound or is_unconfirmed or (last.excess or 0) > 1

    @property
    def passes(self) -> bool:
        return self.last.stiffness >= COMPARED and not (self.last.verdict.poor or self.is_stuck)


def _suits(frame: Frame, start: Start) -> bool:
    if not np.array_equal(frame.lags, frame.task.lags(start.parameters)):
        return False
    return (
        not isinstance(frame, RadauFrame)
        or np.abs(np.log(stiff_easing(frame, start) / frame.easing)).max() < STALE_EASING
    )


def reweighted(task: Task, scales: Scales, fitted: Array, fewest: int = FEWEST_FOR_REWEIGHTING) -> Scales:
    """Take the columns' relative noise from a sound fit's residuals, if they are many and show it to be otherwise."""
    errors, observables = data_errors(task, fitted), task.model.observables
    counts = np.array([(~np.isnan(errors[o.column])).sum() for o in observables])
    sizes = np.array([np.sqrt(np.nanmean(errors[o.column] ** 2)) for o in observables])
    sizes = sizes.clip([LEAST_NOISE * signal_size(task.dataset, o) for o in observables])
    if counts.min() < fewest or np.ptp(np.log(ratio := sizes / scales.noise)) <= STALE_NOISE:
        return scales
    return replace(scales, noise=scales.noise * ratio / ratio.max())


class Continuation:
    """The compiled cost is kept from one attempt to the next, as long as the grid and the delays stay the same."""

    def __init__(
        self, task: Task, asked: CostSettings, scales: Scales, run: Run, fixed_dt: float | None = None
    ) -> None:
        """Keep the weights in `asked`. With `fixed_dt`, neither grid nor weights follow the trajectory."""
        self.asked = asked
        self.task, self.scales, self.run, self._refining = task, scales, run, fixed_dt is None
        self.first_dt = fixed_dt or (
            task.options.cost.dt if task.model.is_map else rounded(FIRST_ELEMENT * scales.fast_time)
        )
        self._fit: PenaltyFit | None = None

    def compiled(self, start: Start, scales: Scales, dt: float | None, stiffness: float) -> PenaltyFit:
        settings, fit = automatic_settings(self.task, self.asked, scales, dt, (alpha_of(stiffness),)), self._fit
        if fit is None or fit.frame.settings.dt != dt or not _suits(fit.frame, start):
            self._fit = fit = PenaltyFit(penalty_frame(self.task, settings, start), self.run)
        for name in ("data_weight", "model_weight", "history_weight"):
            if (weights := fit.frame.pyomo.component(name)) is not None:
                weights.store_values(getattr(settings, name))
        fit.set_alpha(alpha_of(stiffness))
        return fit

    def stage(
        self, start: Start, scales: Scales, dt: float | None, stiffness: float, held: bool = False
    ) -> Stage | None:
        """Fit at one stiffness, moving only the states if `held`. Give None if the cost has no value at the start."""
        n_values, origin = self.task.dataset.n_values, start
        tolerance = (
            SOFT_TOLERANCE if held or stiffness < COMPARED else min(COMPARED_TOLERANCE, COMPARED_CHI_SQUARED / n_values)
        )
        with self.run.aside("searching") as records:
            for _ in range(MOST_DELAY_MOVES):
                fit = self.compiled(start, scales, dt, stiffness)
                if not fit.is_finite(x := fit.vector(start)):
                    return None
                fit.restart(STAGE_DAMPING / max(stiffness, SOFT))
                hold = np.isin(np.arange(len(x)), fit.parameter_positions) if held else None
                outcome = fit.descend(x, tolerance, MOST_STAGE_ITERATIONS, hold)
                start = fit.start(x := outcome.x)
                if np.abs(self.task.lags(start.parameters) - fit.frame.lags).max(initial=0) < DELAY_MOVE * (dt or 1.0):
                    break
        fitted, terms = fit.fitted(x), fit.cost_terms(x)
        unit = fit.alpha / float(np.mean([fit.frame.n_times(piece) for piece in fit.frame.pieces]))
        variance = max(terms["data"] / unit / n_values, (LEAST_NOISE / scales.relative_noise) ** 2)
        verdict, on_bound = (
            judge(Reading(self.task, start.parameters, fitted)),
            bool(parameters_on_bounds(fit, x).any()),
        )
        costs = outcome.cost / unit, terms["model"] / unit / variance
        stage = Stage(
            stiffness,
            origin,
            start,
            scales,
            dt,
            fitted,
            *costs,
            verdict,
            on_bound,
            records,
            relative_misfit(fit.frame, fitted),
        )
        stage.finer_dt = self._finer_step(fit, x, stage) if stiffness >= SOFT else None
        return stage

    def _finer_step(self, fit: PenaltyFit, x: Array, stage: Stage) -> float | None:
        frame = fit.frame
        if not (isinstance(frame, RadauFrame) and stage.dt and self._refining):
            return None
        misfit = min(stage.misfit, stage.scales.relative_noise)
        excess = polynomial_errors(frame, x[fit.state_positions], stage.start).max() / (FINE_POLYNOMIALS * misfit)
        longest = min(stage.dt, frame.steps.max())
        if not excess > 1:
            return None
        factor = np.clip(REFINEMENT_MARGIN * excess ** (-1 / (PENALTY_STAGES + 1)), *REFINEMENT_RANGE)
        dt = max(longest * factor, stage.scales.fast_time / MOST_REFINEMENT)
        n_unknowns = fit.program.n * longest / dt
        return rounded(dt) if dt < REFINEMENT_MARGIN * longest and n_unknowns < MOST_REFINED_UNKNOWNS else None

    def _is_confirmed(self, stage: Stage) -> bool:
        if stage.excess is None:
            # Segments do not join, and a delay that is to be found is settled only later.
            is_whole = self.task.options.cuts.segments == 1 and not self.task.is_delay.any()
            shown = Reading(self.task, stage.start.parameters, stage.fitted, stage.start.paths)
            check = check_of(shown, ()) if is_whole else Check(None, 1, 0.0)
            # Short pieces leave a model error no time to show, so they cannot vouch for one that still counts.
            is_vouched = check.pieces == 1 or stage.model_cost < NO_MODEL_TERM or stage.stiffness >= STIFFEST
            stage.excess = check.excess if is_vouched else max(check.excess, CONFIRMED)
        return stage.excess < CONFIRMED

    def _shorter(self, stage: Stage) -> float | None:
        assert self._fit
        is_room = self._fit.program.n / CHECK_REFINEMENT < MOST_REFINED_UNKNOWNS and not self.task.model.is_map
        return rounded(CHECK_REFINEMENT * stage.dt) if stage.dt and is_room and np.isfinite(stage.excess or 0) else None

    def _rescaled(self, stage: Stage) -> Scales:
        """Take over the sizes of the states, and of the noise, that the fit shows, if they differ much from those
        used."""
        scales, found = stage.scales, stage.scales.with_usual_sizes_from(stage.start)
        if np.abs(np.log(found.sizes / scales.sizes)).max() > np.log(STALE_SIZE):
            scales = found
        if len(scales.noise) > 1 and stage.stiffness >= REWEIGHTING_STIFFNESS and not stage.verdict.poor:
            scales = reweighted(self.task, scales, stage.fitted)
        return scales

    def follow(
        self,
        start: Start,
        stiffness: float,
        scales: Scales | None = None,
        until: float = STIFFEST,
        stop_if_suspect: bool = False,
        dt: float | None = None,
    ) -> Attempt | None:
        """Continue from `stiffness` up, until the equations hold, or it is clear that the residuals are not noise.

        With `stop_if_suspect` it also stops at the first sign of a local minimum, since other starts are still to come.
        """
        first = self.stage(start, scales or self.scales, dt or self.first_dt, stiffness)
        return self.resume(Attempt([first]), until, stop_if_suspect=stop_if_suspect) if first else None

    def restart_stiff(self, attempt: Attempt) -> Attempt | None:
        """Restart past the stiffnesses at which an amplified model error can stand in for a parameter.

        Such a fit slides to a bound as it stiffens. Here the parameters wait until the model error is too dear.
        """
        sound = [
            stage
            for stage in attempt.stages
            if stage.stiffness == FIRM and not stage.verdict.poor and not stage.on_bound
        ]
        if not sound:
            return None
        stage: Stage | None = sound[0]
        for stiffness, held in [*((s, True) for s in HELD_STIFFNESSES), (HELD_STIFFNESSES[-1], False)]:
            stage = stage and self.stage(stage.start, stage.scales, stage.dt, stiffness, held)
        origin = attempt.stages[: attempt.stages.index(sound[0]) + 1]
        return self.resume(Attempt([*origin, stage]), stop_if_suspect=True) if stage else None

    def resume(
        self, attempt: Attempt, until: float = STIFFEST, however_poor: bool = False, stop_if_suspect: bool = False
    ) -> Attempt:
        n_values, n_repeats, n_shortened = self.task.dataset.n_values, 0, 0
        while not self.run.monitor.stop_reason():
            last, adapting = (
                attempt.last,
                self._refining and attempt.last.stiffness >= SOFT and n_repeats < MOST_REPEATS,
            )
            scales = self._rescaled(last) if adapting else last.scales
            promising = (
                however_poor
                or not last.verdict.poor
                or last.cost < HOPELESS_MISFIT * n_values
                or n_values <= FEW_VALUES
            )
            suspect = stop_if_suspect and (last.on_bound or attempt.model_term_rises)
            if attempt.is_stuck or (suspect and last.stiffness >= COMPARED):
                break
            dt = last.finer_dt if adapting and promising and not suspect else None
            start, stiffness = last.start, last.stiffness
            if dt is not None:
                # The coarse grid has bent this stage, so it is fitted again from its origin.
                start, n_repeats = last.origin, n_repeats + 1
            elif stiffness >= COMPARED and scales is not last.scales:
                n_repeats += 1
            else:
                few = n_values <= FEW_VALUES
                holds = last.model_cost < NEGLIGIBLE * (stiffness / COMPARED) ** ALLOWANCE_POWER and (
                    not few or stiffness >= AMPLY_STIFF
                )
                is_done = stiffness >= until or (
                    stiffness >= COMPARED and (holds or (last.verdict.poor and not however_poor))
                )
                if is_done and (not adapting or last.verdict.poor or self._is_confirmed(last)):
                    break
                if is_done and (stiffness >= until or last.model_cost < NO_MODEL_TERM):
                    # The equations hold on this grid, so it is the grid that the integration disagrees with.
                    if n_shortened == MOST_CHECK_REFINEMENTS or (dt := self._shorter(last)) is None:
                        break
                    n_shortened += 1
                else:
                    is_fast = stiffness >= COMPARED and last.model_cost < NEGLIGIBLE and not is_done
                    stiffness *= FAST_STIFFENING if is_fast else STIFFENING
            if (stage := self.stage(start, scales, dt or last.dt, min(stiffness, STIFFEST))) is None:
                break
            attempt.stages[len(attempt.stages) - (stage.stiffness == last.stiffness) :] = [stage]
        return attempt
