"""A fit's likelihood and information criteria, which are those of the equations' solution at its values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.integrate import signals_along
from odeml.dynamics.system import system_of
from odeml.inference.check import Check, check_of
from odeml.inference.likelihood import log_likelihood, log_prior
from odeml.inference.misfit import misfits
from odeml.inference.record import FitRecord
from odeml.inference.restore import shown_reading, start_of, task_of
from odeml.problem.task import Task

CURVE_POINTS = 300


@dataclass(frozen=True)
class Assessment:
    """`check` has the solution's `rss`, its number of `pieces`, and whether it `agrees` with the fit that is shown."""

    log_likelihood: float
    log_prior: float
    n_parameters: int
    aic: float
    bic: float
    check: dict[str, Any]


def _count_parameters(result: FitRecord, task: Task) -> int:
    """Count the free parameters, the free initial values, and a noise size for each column that states none."""
    model, fixed = (
        task.model,
        np.reshape([q.fixed for q in result.initial_values.values()], (len(task.experiments), -1)),
    )
    n_initial = (~fixed & [not state.known for state in model.states]).sum()
    n_signal = task.is_searched.sum() + n_initial + len(result.details.get("jumps", ())) * len(model.states)
    has_estimated_past = task.estimated_pasts or ("jumps" in result.details and not model.has_stated_past)
    if any(state.drift for state in model.states) or has_estimated_past:
        # A drift or an estimated past has no number of its own, so it counts by what it takes from the data.
        n_signal = max(n_signal, round(result.details.get("curvature", {}).get("leverage") or 0))
    return int(n_signal + task.is_free_noise.sum() + sum(not o.states_noise for o in model.observables))


def _assess(result: FitRecord, check: Check) -> Assessment:
    task = task_of(result)
    n_parameters = _count_parameters(result, task)
    height = log_likelihood(check.solution) if check.solution else -np.inf
    return Assessment(
        log_likelihood=height,
        log_prior=log_prior(task, start_of(result).parameters),
        n_parameters=n_parameters,
        aic=2 * n_parameters - 2 * height,
        bic=float(n_parameters * np.log(result.n_data)) - 2 * height,
        check={"rss": check.rss, "pieces": check.pieces, "agrees": check.agrees},
    )


class AssessedFit(FitRecord):
    """A fit with its check and its likelihood. Each is worked out when first asked for, unless it was set before."""

    @cached_property
    def _check(self) -> Check:
        return check_of(shown_reading(self), self.details.get("jumps", ()))

    @cached_property
    def _assessment(self) -> Assessment:
        return _assess(self, self._check)

    log_likelihood = property(lambda self: self._assessment.log_likelihood, doc="That of the equations' solution.")
    log_prior = property(lambda self: self._assessment.log_prior)
    n_parameters = property(lambda self: self._assessment.n_parameters)
    aic = property(lambda self: self._assessment.aic)
    bic = property(lambda self: self._assessment.bic)
    check = property(lambda self: self._assessment.check)

    @cached_property
    def misfit(self) -> dict[str, float]:
        """Give, by column, the residuals' root mean square over the column's standard deviation."""
        return misfits(self)


def solved_columns(result: AssessedFit) -> dict[str, Array]:
    """Give the equations' solution in each row of the data, by column; nothing if it cannot be integrated."""
    solution = result._check.solution
    return dict(zip(result.model.columns, solution.fitted.T)) if solution else {}


def solved_curves(result: AssessedFit) -> list[tuple[Array, Array]]:
    """Give each experiment's times and observables on the equations' solution, densely enough to draw; or nothing."""
    solution, system, marks, curves = result._check.solution, system_of(result.model), [], []
    for track in result.tracks:
        jumps = track.times[1:][np.diff(track.times) == 0]
        own = [
            np.linspace(track.times[0], track.times[-1], CURVE_POINTS),
            track.times[:: 1 + len(track.times) // CURVE_POINTS],
        ]
        marks.append(np.concatenate([*own, jumps, (jumps - 1e-9 * np.ptp(track.times)).clip(track.times[0])]))
    if solution and not result.model.is_map and min(e.n_times for e in result.dataset.experiments) < CURVE_POINTS:
        solution = check_of(shown_reading(result), result.details.get("jumps", ()), marks).solution or solution
    for number, (experiment, path) in enumerate(zip(result.dataset.experiments, solution.paths if solution else ())):
        assert solution
        times, p = (
            path.times[path.times >= result.tracks[number].times[0]],
            solution.parameters[solution.task.slots[number]],
        )
        curves.append((times, signals_along(system, p, experiment.inputs, times, path.at)))
    return curves
