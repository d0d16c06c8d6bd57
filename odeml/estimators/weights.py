"""The weights that the data's own scales suggest."""

from dataclasses import replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.formulation.frame import Frame
from odeml.options.fitting import CostSettings
from odeml.options.names import weights_by_name
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.rows import data_errors, stated_sizes
from odeml.problem.scales import Scales, scales_of
from odeml.problem.task import Task

# The weights follow the columns' noises once the logarithms of their ratios are off by this.
STALE_NOISE = 0.3


def rounded(value: float) -> float:
    """Round to three digits, so that a printed setting reproduces the fit."""
    return float(f"{value:.3g}")


def weighted_noise(task: Task, scales: Scales) -> Array:
    """Give for each column the size of its noise after the cost has divided by what the model states."""
    pairs = zip(task.model.observables, scales.noise)
    return np.array(
        [size / np.median(stated_sizes(task, o, task.starts)) if task.has_plain_noise(o) else 1.0 for o, size in pairs]
    )


def noise_variance(task: Task, settings: CostSettings) -> float:
    """Return the variance of a residual with the task's data weights."""
    weights = weights_by_name("data_weight", settings.data_weight, dict.fromkeys(task.model.columns, 1.0))
    return float(np.mean(list(weights.values()) * weighted_noise(task, scales_of(task)) ** 2))


def history_weights(task: Task, settings: CostSettings, scales: Scales, variance: float) -> dict[str, float]:
    """Let an estimated past wander as a random walk that crosses the state's range in one time scale."""
    if not task.model.delays:
        return {}
    weights = map(rounded, variance * scales.time / scales.sizes**2)
    return weights_by_name("history_weight", settings.history_weight, dict(zip(task.model.state_names, weights)))


def weights_for(task: Task, settings: CostSettings, scales: Scales) -> dict[str, Any]:
    """Choose weights that make the cost free of units, with the user's own laid over them.

    The data term is then chi-squared over N, and at a stiffness s the fit smooths over sqrt(s) time scales.
    """
    model = task.model
    trusted = [o.states_noise for o in model.observables]
    data = np.where(trusted, 1.0, weighted_noise(task, scales) ** -2)
    equations = ((1.0 if model.is_map else scales.time) / (scales.relative_noise * scales.sizes)) ** 2
    return {
        "data_weight": weights_by_name(
            "data_weight", settings.data_weight, dict(zip(model.columns, map(rounded, data)))
        ),
        "model_weight": weights_by_name(
            "model_weight", settings.model_weight, dict(zip(model.state_names, map(rounded, equations)))
        ),
        "history_weight": history_weights(task, settings, scales, 1.0),
    }


def column_weights(task: Task, scales: Scales | None = None) -> dict[str, float]:
    """Give each column's weight: by its noise for the method `penalty`, and the same for all with exact equations."""
    asked = task.options.cost
    if task.options.method == "penalty":
        return weights_for(task, asked, scales or scales_of(task))["data_weight"]
    return weights_by_name("data_weight", asked.data_weight, dict.fromkeys(task.model.columns, 1.0))


def reweighted(task: Task, scales: Scales, fitted: Array, fewest: int, stale: float = STALE_NOISE) -> Scales:
    """Take the columns' relative noise from a fit's residuals, if each has `fewest` and it is off by over `stale`."""
    errors = data_errors(task, fitted)
    observables = task.model.observables
    if min((~np.isnan(errors[o.column])).sum() for o in observables) < fewest:
        return scales
    sizes = np.array([np.sqrt(np.nanmean(errors[o.column] ** 2)) for o in observables])
    least_sizes = [LEAST_NOISE * signal_size(task.dataset, o) for o in observables]
    ratios = sizes.clip(least_sizes) / scales.noise
    if not np.ptp(np.log(ratios)) > stale:
        return scales
    return replace(scales, noise=scales.noise * ratios / ratios.max())


def settings_of(frame: Frame) -> dict[str, Any]:
    """Return the weights as they stand in the Pyomo model, and the options that shaped it."""
    options, m = frame.task.options, frame.pyomo
    settings: dict[str, Any] = {"bounds": "hard" if frame.hard_bounds else "soft"}
    for name in ("data_weight", "model_weight", "smooth_weight", "history_weight", "bound_weight"):
        if (component := m.component(name)) is not None:
            weights = component.extract_values()
            settings[name] = weights if len(set(weights.values())) > 1 else next(iter(weights.values()))
    return settings | ({"segments": options.cuts.segments} if options.cuts.segments > 1 else {})
