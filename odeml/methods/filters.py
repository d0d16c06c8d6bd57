"""The methods `ukf`, `ekf` and `enkf`: sweeps from the start and, if they are doubtful, from the search's best fit."""

from contextlib import suppress
from typing import Any

import numpy as np

from odeml.basics.blocked import among, scaled
from odeml.errors import NumericalError, OptionError
from odeml.estimators.filters.settling import fit_by_filter
from odeml.estimators.run import Run
from odeml.inference.identifiability import identifiability_warnings
from odeml.inference.spectrum import least_eigenvalue
from odeml.inference.verdict import verdict_on
from odeml.methods import penalty
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.entry import searched
from odeml.search.facts import is_automatic, is_continued
from odeml.search.starts import requested_start, start_grids

# Flat directions are sought if the correlations have an eigenvalue below this, or an error is this share of its value.
NEARLY_SINGULAR, LARGE_ERROR = 0.05, 0.2
_AUTOMATIC_GRID: dict[str, Any] = {"alpha": None, "dt": None, "grid": "radau"}


def _fit_by_filter(task: Task, run: Run) -> Solution:
    if task.options.cuts.segments > 1:
        raise OptionError("a filter runs through the whole series; to fit segments on their own, add 'separate'")
    first = None
    try:
        first = fit_by_filter(task, requested_start(task, start_grids(task), run), run, is_continued(task))
    except NumericalError:
        if not is_automatic(task):
            raise
    doubtful = not first or first.reason or first.warnings or first.on_bound.any() or verdict_on(first).poor
    if first and not (doubtful and is_automatic(task) and run.may_search):
        return first
    stages, run.stages = run.stages, []
    with run.aside("searching"):
        start = searched(task.with_options(method="penalty", **_AUTOMATIC_GRID), run).best.fit.start
    second = fit_by_filter(task, start, run, trusted=True)
    if first and not second.cost < first.cost:
        second, run.stages = first, stages
    return second


def _with_flat_directions_named(solution: Solution, run: Run) -> Solution:
    """Look for flat directions by a penalty fit from the estimate, since a filter's prior hides them."""
    task, uncertainty = solution.task, solution.uncertainty
    if uncertainty is None or task.options.filters.sweeps or not run.may_search or not task.is_searched.any():
        return solution
    free = np.flatnonzero(task.is_searched)
    errors = np.sqrt(uncertainty.covariance.diagonal()[free]) + 1e-300
    least = least_eigenvalue(scaled(scaled(among(uncertainty.covariance, free), 1 / errors), columns=1 / errors))
    if least < NEARLY_SINGULAR or (errors > LARGE_ERROR * np.abs(solution.parameters[free])).any():
        own: dict[str, Any] = _AUTOMATIC_GRID | {"data_weight": {}, "model_weight": {}}
        pilot = task.with_options(method="penalty", solver="lm", start=solution.as_start, **own)
        with run.aside("looking for flat directions"), suppress(NumericalError):
            solution.warnings += identifiability_warnings(penalty.formulate(pilot, run).solve())
    return solution


def solve(task: Task, run: Run) -> Solution:
    return _with_flat_directions_named(_fit_by_filter(task, run), run)
