"""A fit's likelihood and information criteria, which are those of the equations' solution at its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.integrate import signals_along
from odeml.dynamics.system import system_of
from odeml.inference.check import Check, check_of
from odeml.inference.likelihood import log_likelihood, log_prior
from odeml.inference.restore import shown_reading, start_of, task_of
from odeml.problem.task import Task

if TYPE_CHECKING:
    from odeml.result import Result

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


def _count_parameters(result: Result, task: Task) -> int:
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


def check_again(result: Result) -> Check:
    return check_of(shown_reading(result), result.details.get("jumps", ()))


def solved_columns(result: Result) -> dict[str, Array]:
    """Give the equations' solution in each row of the data, by column; nothing if it cannot be integrated."""
    solution = result._check.solution
    return dict(zip(result.model.columns, solution.fitted.T)) if solution else {}


def assess(result: Result) -> Assessment:
    task = task_of(result)
    check, n = result._check, _count_parameters(result, task)
    height = log_likelihood(check.solution) if check.solution else -np.inf
    criteria = 2 * n - 2 * height, float(n * np.log(result.n_data)) - 2 * height
    record = {"rss": check.rss, "pieces": check.pieces, "agrees": check.agrees}
    return Assessment(height, log_prior(task, start_of(result).parameters), n, *criteria, record)


def solved_curves(result: Result) -> list[tuple[Array, Array]]:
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
