"""Several methods on the same data, from the same start."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from odeml.analysis.consistency import violation
from odeml.errors import DataError, OdemlError, OptionError
from odeml.estimators.run import Run
from odeml.inference.findings import Findings
from odeml.inference.prediction import predict_experiment, prediction_error
from odeml.methods.dispatch import fit_task
from odeml.native.library import machine_code
from odeml.problem.start import Path
from odeml.problem.task import Task
from odeml.result import Result
from odeml.search.starts import states_in_table
from odeml.solvers.monitor import Progress


def _without_tail(task: Task, holdout: float) -> Task:
    kept = []
    for experiment in task.experiments:
        times = np.unique(experiment.times)
        if not 2 <= (n_kept := round(len(times) * (1 - holdout))) < len(times):
            raise OptionError(
                f"option 'holdout': {holdout:g} of {len(times)} sample times leaves none to predict or too few to fit"
            )
        kept.append(experiment.rows(experiment.times <= times[n_kept - 1]))
    return replace(task, dataset=replace(task.dataset, experiments=tuple(kept)))


def state_error(fit: Result, truth: Sequence[Path]) -> float:
    """Return the mean squared error over the true states and times that the fit covers."""
    errors = []
    for track, path in zip(fit.tracks, truth):
        covered = (path.times >= track.times[0]) & (path.times <= track.times[-1])
        errors.append(Path(track.times, track.states).at(path.times[covered]) - path.states[covered])
    squares = np.concatenate(errors).ravel() ** 2
    if np.isnan(squares).all():
        raise DataError("the true states share no time with the fit")
    return float(np.nanmean(squares))


def compare_methods(
    task: Task, methods: Sequence[str], truth: Any, holdout: float | None, progress: Progress | None
) -> Findings:
    fitted = _without_tail(task, holdout) if holdout else task
    tails = [whole.rows(whole.times > part.times[-1]) for whole, part in zip(task.experiments, fitted.experiments)]
    true_paths = None if truth is None else states_in_table(task, truth, "the truth")
    rows: dict[str, dict[str, Any]] = {}
    fits, predictions, notes = {}, {}, []
    machine_code()  # so that compiling counts in no method's time
    for method in methods:
        began = time.perf_counter()
        try:
            fits[method] = fit = fit_task(
                fitted.with_options(method=method), Run(task.options.execution.time_limit, progress)
            )
        except OdemlError as error:
            rows[method] = {"status": f"failed: {error}", "finished_by": None}
            continue
        seconds = time.perf_counter() - began
        row: dict[str, Any] = {"status": ", ".join(dict.fromkeys(warning.code for warning in fit.warnings)) or "ok"}
        row["finished_by"] = fit._finished_by
        for name, quantity in fit.parameter_values.items():
            row |= {name: quantity.value, f"{name} stderr": quantity.stderr}
        row |= {"RSS": fit.rss, "log likelihood": fit.log_likelihood, "equation error": violation(fit)}
        if holdout:
            try:
                predictions[method] = [predict_experiment(fit, e, None, None, tail) for e, tail in enumerate(tails)]
                row["prediction error"] = prediction_error(predictions[method])
            except OdemlError as error:
                row["prediction error"] = np.nan
                notes.append(f"{method}: no prediction, because {error}")
        if true_paths:
            row["state error"] = state_error(fit, true_paths)
        rows[method] = row | {
            "all iterations": sum(stage["iterations"] for stage in fit.stages),
            "wall seconds": seconds,
        }
        notes += [f"{method} ({warning.code}): {warning.message}" for warning in fit.warnings]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"))
    return Findings("compare", table, {}, notes, {"results": fits, "predictions": predictions, "dataset": task.dataset})
