"""`--starts N`: fits from many starts, and the distinct minima that they find."""

import tempfile
import time
from dataclasses import replace
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import numpy as np

from odeml.analysis.study.best_fit import BestFitFolder
from odeml.analysis.study.running import Record, Study
from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.methods.dispatch import fit_task
from odeml.problem.solution import FitWarning
from odeml.problem.start import random_parameters
from odeml.problem.task import Task
from odeml.result import Result
from odeml.search.facts import is_automatic

# Two fits are one minimum within an error bar, but within no more than the first share and no less than the second.
NEARBY, IDENTICAL = 0.02, 1e-3
# One fit may take this share of a time limit. As much is kept in case the best must be fitted again.
ONE_SHARE = 0.3


class StartsInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped the starts. `best` is the best fit that one of them had finished, if there is any."""

    def __init__(self, best: Result | None) -> None:
        super().__init__()
        self.best = best


def _task_for(task: Task, number: int) -> Task:
    """Pose the fit from one start: first the one asked for, then random parameters with no search."""
    if number == 0:
        return task
    drawn = random_parameters(task, np.random.default_rng([task.options.seed, number]))
    unknowns = tuple(
        replace(unknown, start=value, start_given=True) if searched else unknown
        for unknown, value, searched in zip(task.unknowns, drawn.tolist(), task.is_searched)
    )
    start = (
        task.options.search.start if isinstance(task.options.search.start, str) and not is_automatic(task) else "data"
    )
    return replace(task, unknowns=unknowns).with_options(start=start, seed=task.options.seed + number)


def _one_start(task: Task, number: int, deadline: float = np.inf, kept: BestFitFolder | None = None) -> Record:
    limit = task.options.execution.time_limit
    if limit and number and time.time() > deadline:
        raise NumericalError("the time ran out")
    run = Run(limit and min(ONE_SHARE * limit, max(deadline - time.time(), ONE_SHARE * limit / 10)))
    fit = fit_task(_task_for(task, number).with_options(jobs=1), run)
    if kept:
        kept.offer(number, fit)
    quantities = fit.parameter_values
    return {
        "cost": fit.cost,
        "rss": fit.rss,
        "log_likelihood": fit.log_likelihood,
        "log_prior": fit.log_prior,
        "converged": fit.converged,
        "poor": any(warning.code == "poor_fit" for warning in fit.warnings),
        "parameters": {name: quantity.value for name, quantity in quantities.items()},
        "errors": [quantity.stderr for quantity in quantities.values()],
    }


def _with_likelihood(task: Task, number: int, record: Record) -> Record:
    """Complete a record that the first release logged: from its RSS where that tells, and else by fitting again."""
    if "log_likelihood" in record:
        return record
    first, *others = task.model.observables
    if others or first.states_noise or task.options.method not in ("constrained", "shooting") or not record["rss"]:
        return _one_start(task, number)
    n = task.dataset.n_values
    return record | {"log_likelihood": -n / 2 * (np.log(2 * np.pi * record["rss"] / n) + 1), "log_prior": 0.0}


def _same(first: Record, second: Record) -> bool:
    a, b = (np.array(list(record["parameters"].values())) for record in (first, second))
    slack = np.fmin(np.fmin(first["errors"], second["errors"]), NEARBY * np.abs(a)) + IDENTICAL * np.abs(a)
    return bool(
        (np.abs(a - b) <= slack).all()
        and abs(first["rss"] - second["rss"]) <= NEARBY * first["rss"] + IDENTICAL * slack.sum() ** 2
    )


def fit_from_many_starts(task: Task, study: Study) -> Result:
    """Return the best of the fits, with the distinct minima in its details. Raises StartsInterrupted."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # A cluster's workers have no way to this machine's folder.
        kept = None if study.scheduler else BestFitFolder(Path(folder))
        try:
            return _best_of_starts(task, study, kept)
        except KeyboardInterrupt:
            best = kept.best() if kept else None
            if best:
                message = "not all starts were tried, since the fit was interrupted, so a better fit may exist"
                best.warnings = [FitWarning("search_unsure", message), *best.warnings]
            raise StartsInterrupted(best) from None


def _best_of_starts(task: Task, study: Study, kept: BestFitFolder | None) -> Result:
    n_starts, task = task.options.search.starts, task.with_options(starts=1)
    limit = task.options.execution.time_limit
    deadline = time.time() + (1 - ONE_SHARE) * limit if limit else np.inf
    work = update_wrapper(partial(_one_start, deadline=deadline, kept=kept), _one_start)
    records = replace(study, deadline=deadline).run(work, task, list(range(n_starts)))
    found = [(number, _with_likelihood(task, number, r)) for number, r in enumerate(records) if "error" not in r]
    ranked = sorted(
        found, key=lambda pair: (not pair[1]["converged"], -pair[1]["log_likelihood"] - pair[1]["log_prior"])
    )
    if not ranked:
        raise NumericalError(f"all {n_starts} starts failed, the first because {records[0]['error']}")
    minima: list[dict[str, Any]] = []
    for _, record in ranked:
        if record["converged"]:
            if (known := next((minimum for minimum in minima if _same(minimum, record)), None)) is None:
                minima.append(known := record | {"count": 0})
            known["count"] += 1
    # A start that was logged, or ran on a cluster, has left only its record, so it is fitted again.
    number = ranked[0][0]
    best = (kept and kept.fit_of(number)) or fit_task(_task_for(task, number), Run(limit and ONE_SHARE * limit))
    best.details["minima"] = [
        {key: minimum[key] for key in ("count", "log_likelihood", "cost", "rss", "poor", "parameters")}
        for minimum in minima
    ]
    best.details["starts"] = sum(record.get("error") != "the time ran out" for record in records)
    best.details["starts_asked"] = n_starts
    return best
