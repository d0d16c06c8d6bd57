"""A fit's likelihood and information criteria, which are those of the equations' solution at its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odeml.errors import NumericalError
from odeml.inference.check import solution_of
from odeml.inference.likelihood import log_likelihood, log_prior, own_size
from odeml.inference.restore import start_of, task_of
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.rows import Reading, data_errors, sum_of_squares
from odeml.problem.task import Task
from odeml.vectorized import Array

if TYPE_CHECKING:
    from odeml.result import Result

# The fit shown is no solution if integrating it adds more than this to chi-squared, and more than this for each value.
TOLERATED, TOLERATED_PER_VALUE = 4.0, 0.02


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
    delayed = {delay.symbol.name for delay in model.delays}
    if any(state.drift or (state.name in delayed and state.history is None) for state in model.states):
        # A drift or an estimated past has no number of its own, so it counts by what it takes from the data.
        n_signal = max(n_signal, round(result.details.get("curvature", {}).get("leverage") or 0))
    return int(n_signal + task.is_free_noise.sum() + sum(not o.states_noise for o in model.observables))


@np.errstate(all="ignore")
def _agrees(shown: Reading, solution: Reading) -> bool:
    task, added = shown.task, 0.0
    before, after = data_errors(task, shown.fitted), data_errors(task, solution.fitted)
    for observable in task.model.observables:
        rows, least = (
            ~np.isnan(task.dataset.column(name := observable.column)),
            LEAST_NOISE * signal_size(task.dataset, observable),
        )
        widths = shown.widths(observable)[rows] if observable.states_noise else own_size(shown, observable)
        added += ((after[name] ** 2 - before[name] ** 2)[rows] / np.fmax(widths, least) ** 2).sum()
    return bool(added < TOLERATED + TOLERATED_PER_VALUE * task.dataset.n_values)


def _solution(result: Result, task: Task) -> tuple[Reading, int]:
    joins: dict[str, list[float]] = {}
    for jump in result.details.get("jumps", ()):
        joins.setdefault(jump["experiment"], []).append(jump["time"])
    return solution_of(task, start_of(result), joins)


def solved_columns(result: Result) -> dict[str, Array]:
    """Give the equations' solution in each row of the data, by column; nothing if it cannot be integrated."""
    try:
        return dict(zip(result.model.columns, _solution(result, task_of(result))[0].fitted.T))
    except NumericalError:
        return {}


def assess(result: Result) -> Assessment:
    task, fit = task_of(result), start_of(result)
    shown = Reading(task, fit.parameters, np.concatenate([track.fitted for track in result.tracks]), fit.paths)
    try:
        solution, n_pieces = _solution(result, task)
        height = log_likelihood(solution)
        check = {"rss": sum_of_squares(task, solution.fitted), "pieces": n_pieces, "agrees": _agrees(shown, solution)}
    except NumericalError:
        height, check = -np.inf, {"rss": np.inf, "pieces": 1, "agrees": False}
    n = _count_parameters(result, task)
    criteria = 2 * n - 2 * height, float(n * np.log(result.n_data)) - 2 * height
    return Assessment(height, log_prior(task, fit.parameters), n, *criteria, check)
