"""The task and the start that a result came from."""

from dataclasses import replace

import numpy as np

from odeml.inference.record import FitRecord
from odeml.options.fitting import FitOptions
from odeml.problem.rows import Reading
from odeml.problem.start import Path, Start
from odeml.problem.task import Task


def start_of(result: FitRecord) -> Start:
    values = np.array([quantity.value for quantity in result.parameter_values.values()])
    return Start(values, [Path(track.times, track.states) for track in result.tracks])


def task_of(result: FitRecord) -> Task:
    """Pose a result's fit again, with the settings that it ended with."""
    fixed = {name: quantity.value for name, quantity in result.parameter_values.items() if quantity.fixed}
    grouped = any(p.per_experiment and p.name not in result.parameter_values for p in result.model.parameters)
    given = {**result.settings, "method": result._finished_by, "fix": fixed, "group": "experiment" if grouped else None}
    return Task.of(result.model, result.dataset, FitOptions.combine({}, given | {"jobs": 1}))


def shown_reading(result: FitRecord) -> Reading:
    fit, fitted = start_of(result), np.concatenate([track.fitted for track in result.tracks])
    return Reading(task_of(result), fit.parameters, fitted, fit.paths)


def task_with_noise_held(result: FitRecord) -> Task:
    """Pose a result's fit again so that the costs of further fits can be compared with its own."""
    task = replace(task_of(result), unit_variance=result.details.get("unit_variance"))
    return task.holding(task.is_noise, start_of(result).parameters)
