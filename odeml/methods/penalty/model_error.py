"""The soft fit that is kept beside a poor solution, to show where the equations would have to give."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.penalty.cost import alpha_of
from odeml.estimators.readout import tracks_of
from odeml.inference.verdict import verdict_on
from odeml.problem.rows import sum_of_squares
from odeml.problem.solution import Solution
from odeml.problem.start import Path
from odeml.search.local.continuation import Attempt
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import Stage
from odeml.search.loop import Search


@dataclass(frozen=True)
class Tuning:
    # Residuals up to this many times the noise floor count as at it.
    at_floor: float = 1.1
    # So soft a fit reaches the floor even where the model is far off.
    first_stiffness: float = 1e-3


TUNING = Tuning()


def stages_at_floor(attempts: list[Attempt]) -> list[Stage]:
    """Give the stages up to the stiffest whose residuals are at the noise floor; if there is none, the softest."""

    def until_floor(attempt: Attempt) -> list[Stage]:
        at_floor = [k for k, stage in enumerate(attempt.stages) if stage.verdict.excess < TUNING.at_floor]
        return attempt.stages[: max(at_floor, default=0) + 1]

    def rank(stages: list[Stage]) -> tuple[float, float]:
        last = stages[-1]
        return -last.stiffness if last.verdict.excess < TUNING.at_floor else last.stiffness, last.cost

    return min(map(until_floor, attempts), key=rank)


def add_model_error(solution: Solution, search: Search) -> None:
    """Give the tracks of a poor solution, whose own model error is nil, that of a soft fit at the noise floor."""
    is_soft = any(warning.code == "poor_fit" for warning in solution.warnings)
    if is_soft or not search.facts.can_be_soft or search.run.monitor.stop_reason() or not verdict_on(solution).poor:
        return
    with suppress(NumericalError), search.run.aside("finding the model error"):
        request = SoftRequest(name="model error", start=solution.as_start, stiffness=TUNING.first_stiffness)
        _show(stages_at_floor([search.soft.attempt(request)])[-1], solution, search)


def _show(stage: Stage, solution: Solution, search: Search) -> None:
    fit = search.soft.fitter.compiled(stage.start, stage.scales, stage.dt, stage.stiffness)
    for track, soft in zip(solution.tracks, tracks_of(fit, fit.vector(stage.start), stage.reading.fitted, None)):
        if soft.model_error is None:
            return
        is_known = np.isfinite(soft.model_error).all(axis=1)
        track.model_error = Path(soft.times[is_known], soft.model_error[is_known]).at(track.times)
    task = solution.task
    values = zip(task.unknowns, stage.start.parameters.tolist(), task.is_searched)
    solution.details["soft_fit"] = {
        "alpha": alpha_of(stage.stiffness),
        "rss": sum_of_squares(task, stage.reading.fitted),
        "parameters": {unknown.name: value for unknown, value, is_searched in values if is_searched},
    }
