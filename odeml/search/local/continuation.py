"""Continuation: stiffening the equations stage by stage, with weights and a grid that follow the trajectory."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.weights import reweighted, rounded
from odeml.problem.scales import Scales
from odeml.problem.start import Start
from odeml.search.local import stage as stages
from odeml.search.local.stage import AMPLY_STIFF, COMPARED, SOFT, STIFFEST, Stage, StageFitter


@dataclass(frozen=True)
class Tuning:
    """The model term is in chi-squared."""

    # The stiffness grows by this factor from stage to stage, and by its square once the model term has died away.
    stiffening: int = 10
    # The equations hold, for all that the data can tell, when their term is below this. On a long chaotic series it
    # falls only slowly, so the allowance grows with this power of the stiffness.
    negligible_model_term: float = 1.0
    allowance_power: float = 0.25
    # An integration confirms a fit if it adds less than this share of what the check tolerates.
    confirmed_below: float = 0.25
    # If it does not, and the model term is below this, the grid is to blame. Its elements then shrink by this factor,
    # at most so often.
    no_model_term: float = 0.15
    shortening: float = 0.6
    most_shortenings: int = 3
    # A model term that rises above this shows a wrong minimum or a wrong model.
    rising_model_term: float = 3.0
    # One above this for each value shows equations that the solver cannot make hold, as at a jump that it cannot move.
    stuck_model_term: float = 100.0
    # With no more values than this, even a small model error can be worth much, so the fit goes on to AMPLY_STIFF.
    few_values: int = 200
    # A stage is repeated with a new grid or new weights at most so often in one attempt.
    most_repeats: int = 7
    # The weights follow a state's size once it is off by this factor.
    stale_size: float = 3.0
    # They follow the columns' noises only from this stiffness on, and with so many values in each, since a softer
    # fit could follow one column ever better at the others' expense.
    reweighting_stiffness: float = 1e3
    fewest_for_reweighting: int = 20


TUNING = Tuning()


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
    def passes(self) -> bool:
        return self.last.stiffness >= COMPARED and not (self.last.verdict.poor or self.is_stuck)

    @property
    def is_stuck(self) -> bool:
        """Say whether the fit follows the data only by keeping far from the equations, however stiff they are made."""
        last = self.last
        is_far = last.model_cost > TUNING.stuck_model_term * last.reading.fitted.size
        return last.stiffness >= COMPARED and not last.verdict.poor and is_far

    @property
    def model_term_rises(self) -> bool:
        """Say whether the model term grows with the stiffness. At the right minimum of a right model, it dies away."""
        costs = [stage.model_cost for stage in self.stages if stage.stiffness >= COMPARED]
        return any(later > max(earlier, TUNING.rising_model_term) for earlier, later in pairwise(costs))

    @property
    def is_suspect(self) -> bool:
        """Say whether it shows the signs of a local minimum."""
        return self.last.on_bound or self.model_term_rises

    @property
    def is_doubtful(self) -> bool:
        last = self.last
        if last.verdict.doubtful or last.on_bound:
            return True
        if last.excess is None:
            return self.model_term_rises
        # A model term that rose on the way is forgiven once an integration has confirmed the fit.
        return last.excess > 1 or (self.model_term_rises and last.excess >= TUNING.confirmed_below)


@dataclass(frozen=True)
class Goal:
    """How far continuation goes: `until` a stiffness at most, and else until the equations hold or the fit is poor.

    `however_poor` goes on with a poor fit too. `stops_if_suspect` saves the work on what may be a local minimum, while
    other starts are still to come. Unless it `adapts`, neither grid nor weights follow the trajectory.
    """

    until: float = STIFFEST
    however_poor: bool = False
    stops_if_suspect: bool = False
    adapts: bool = True


@dataclass(frozen=True)
class _NextStage:
    start: Start
    scales: Scales
    dt: float | None
    stiffness: float


class Continuation:
    """Takes one attempt towards its goal."""

    def __init__(self, fitter: StageFitter, attempt: Attempt, goal: Goal) -> None:
        self._fitter = fitter
        self._task = fitter.task
        self._attempt = attempt
        self._goal = goal
        self._has_few_values = self._task.dataset.n_values <= TUNING.few_values
        self._n_repeats = 0
        self._n_shortenings = 0

    def run(self) -> Attempt:
        attempt = self._attempt
        while not self._fitter.run.monitor.stop_reason() and (planned := self._next_stage()):
            try:
                stage = self._fitter.stage(planned.start, planned.scales, planned.dt, planned.stiffness)
            except NumericalError:
                break
            if stage.stiffness == attempt.last.stiffness:
                attempt.stages.pop()
            attempt.stages.append(stage)
        return attempt

    def _next_stage(self) -> _NextStage | None:
        """Repeat the last stage on a better grid or with better weights, or stiffen the equations, or stop."""
        last = self._attempt.last
        is_suspect = self._goal.stops_if_suspect and self._attempt.is_suspect
        if self._attempt.is_stuck or (is_suspect and last.stiffness >= COMPARED):
            return None
        may_adapt = self._goal.adapts and last.stiffness >= SOFT and self._n_repeats < TUNING.most_repeats
        scales = self._rescaled(last) if may_adapt else last.scales
        if may_adapt and last.finer_dt and not is_suspect:
            self._n_repeats += 1
            # The coarse grid has bent this stage, so it is fitted again from its origin.
            return _NextStage(last.origin, scales, last.finer_dt, last.stiffness)
        if last.stiffness >= COMPARED and scales is not last.scales:
            self._n_repeats += 1
            return _NextStage(last.start, scales, last.dt, last.stiffness)
        if not self._is_stiff_enough(last):
            has_died_away = last.stiffness >= COMPARED and last.model_cost < TUNING.negligible_model_term
            return self._stiffer(last, scales, TUNING.stiffening**2 if has_died_away else TUNING.stiffening)
        if not may_adapt or last.verdict.poor or self._is_confirmed(last):
            return None
        if last.stiffness < self._goal.until and last.model_cost >= TUNING.no_model_term:
            return self._stiffer(last, scales, TUNING.stiffening)
        # The equations hold on this grid, so it is the grid that the integration disagrees with.
        return self._shortened(last, scales)

    def _is_stiff_enough(self, last: Stage) -> bool:
        if last.stiffness >= self._goal.until:
            return True
        if last.stiffness < COMPARED:
            return False
        if last.verdict.poor and not self._goal.however_poor:
            return True
        if self._has_few_values and last.stiffness < AMPLY_STIFF:
            return False
        allowance = TUNING.negligible_model_term * (last.stiffness / COMPARED) ** TUNING.allowance_power
        return bool(last.model_cost < allowance)

    def _stiffer(self, last: Stage, scales: Scales, factor: float) -> _NextStage:
        return _NextStage(last.start, scales, last.dt, min(last.stiffness * factor, STIFFEST))

    def _shortened(self, last: Stage, scales: Scales) -> _NextStage | None:
        is_affordable = last.n_unknowns / TUNING.shortening < stages.TUNING.most_unknowns
        can_help = last.dt and not self._task.model.is_map and np.isfinite(last.excess or 0)
        if not (last.dt and is_affordable and can_help) or self._n_shortenings == TUNING.most_shortenings:
            return None
        self._n_shortenings += 1
        return _NextStage(last.start, scales, rounded(TUNING.shortening * last.dt), last.stiffness)

    def _is_confirmed(self, stage: Stage) -> bool:
        """Say whether an integration from the stage's values agrees with it."""
        # Segments do not join, and a delay that is to be found is settled only later.
        if self._task.options.cuts.segments > 1 or self._task.is_delay.any():
            stage.excess = 0.0
        elif stage.check.pieces == 1 or stage.model_cost < TUNING.no_model_term or stage.stiffness >= STIFFEST:
            stage.excess = stage.check.excess
        else:
            # Short pieces leave a model error no time to show, so they cannot vouch for one that still counts.
            stage.excess = max(stage.check.excess, TUNING.confirmed_below)
        return stage.excess < TUNING.confirmed_below

    def _rescaled(self, stage: Stage) -> Scales:
        """Take the sizes of the states and of the noise from the fit, where they are far from those in use."""
        scales = stage.scales
        shown = scales.with_usual_sizes_from(stage.start)
        if np.abs(np.log(shown.sizes / scales.sizes)).max() > np.log(TUNING.stale_size):
            scales = shown
        if stage.stiffness >= TUNING.reweighting_stiffness and not stage.verdict.poor:
            scales = reweighted(self._task, scales, stage.reading.fitted, TUNING.fewest_for_reweighting)
        return scales


def followed(
    fitter: StageFitter, start: Start, scales: Scales, dt: float | None, stiffness: float, goal: Goal
) -> Attempt:
    """Continue from a start, beginning at this stiffness. Raises NumericalError if the cost has no value there."""
    return resumed(fitter, Attempt([fitter.stage(start, scales, dt, stiffness)]), goal)


def resumed(fitter: StageFitter, attempt: Attempt, goal: Goal) -> Attempt:
    return Continuation(fitter, attempt, goal).run()
