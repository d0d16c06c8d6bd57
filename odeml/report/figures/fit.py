"""The figure of a fit: data and model, then each state beside its model error."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from odeml.inference.assessment import solved_columns
from odeml.language.expressions import Symbol, names_in
from odeml.problem.floor import LEAST_NOISE, on_noise_scale, signal_size
from odeml.report.figures.data import draw_values, is_wide, log_axis_for
from odeml.report.figures.style import DATA, ERROR, FIT, WIDTH, left_out, new_figure, styled, thinned
from odeml.report.text import headline

if TYPE_CHECKING:
    from odeml.inference.assessment import AssessedFit

MOST_OBSERVABLES, MOST_STATES, MOST_NAMED, LABEL_WIDTH = 5, 6, 20, 20
# The axis of a model error reaches at least this share of its state's rate of change.
NEGLIGIBLE_ERROR = 0.05


def _colours(result: AssessedFit, single: str) -> list[Any]:
    n = len(result.tracks)
    return [single] if n == 1 else [colormaps["tab20"](2 * k % 20 + k // 10 % 2) for k in range(n)]


def _no_less_than(axes: Any, reach: float) -> None:
    """Keep an axis around zero so wide that what is negligible looks it."""
    low, high = axes.get_ylim()
    if 0 < reach < np.inf:
        axes.set_ylim(min(low, -reach), max(high, reach))


def _draw_observable(result: AssessedFit, k: int, solved: Any, fit_axes: Any, residual_axes: Any) -> None:
    dataset, observable = result.dataset, result.model.observables[k]
    colours = zip(_colours(result, DATA), _colours(result, FIT))
    for experiment, track, (dots, line) in zip(dataset.experiments, result.tracks, colours):
        times, measured, sides = (
            experiment.times,
            experiment.measured[observable.column],
            experiment.sides(observable.column),
        )
        if np.isnan(measured).all():
            continue
        draw_values(fit_axes, times, measured, sides, dots)
        points = thinned(len(track.times))
        fit_axes.plot(track.times[points], track.signals[points, k], lw=1, color=line, label="fit")
        residuals = on_noise_scale(observable, measured) - on_noise_scale(observable, track.fitted[:, k])
        draw_values(residual_axes, times, np.where(sides * residuals < 0, 0.0, residuals), sides, dots)
        if experiment.row_inputs or experiment.labels:
            # The curve has one value of what changes from row to row, so each row's own fit is marked too.
            fit_axes.plot(times, np.where(np.isnan(measured), np.nan, track.fitted[:, k]), "_", ms=6, color=line)
    for experiment, own in zip(dataset.experiments, () if solved is None else dataset.by_experiment(solved)):
        rows = thinned(len(own))
        fit_axes.plot(
            experiment.times[rows], own[rows], "--", lw=1, color=ERROR, label="equations' solution", scaley=False
        )
    residual_axes.axhline(0, color=ERROR, lw=0.6)
    _no_less_than(residual_axes, LEAST_NOISE * signal_size(dataset, observable))
    if is_wide(observable.noise.needs_positive_values, values := dataset.column(observable.column)):
        log_axis_for(fit_axes, values)
    fit_axes.set_ylabel(fill(dataset.label(observable.column), LABEL_WIDTH))
    residual_axes.set_ylabel(observable.noise.residual_name)


def _usual_rate(result: AssessedFit, k: int) -> float:
    """Give the root mean square of a state's rate of change or, if it rests, what would move it by its size."""
    rates = []
    for track in result.tracks:
        steps, values = np.diff(track.times), track.states[:, k]
        if result.model.is_map:
            rates.append(np.abs(values).max())
        else:
            moving = np.sqrt((np.diff(values)[steps > 0] ** 2 / steps[steps > 0]).sum() / steps.sum())
            rates.append(max(moving, NEGLIGIBLE_ERROR * np.abs(values).max() / steps.sum()))
    return float(max(rates))


def _draw_state(result: AssessedFit, k: int, hidden: bool, state_axes: Any, error_axes: Any) -> None:
    name = result.model.state_names[k]
    for track, line, error in zip(result.tracks, _colours(result, FIT), _colours(result, ERROR)):
        points = thinned(len(track.times))
        times, values = track.times[points], track.states[points, k]
        state_axes.plot(times, values, lw=1, color=line)
        if track.stderr is not None:
            # A band far wider than the state would flatten the curve, so the axis is set by the state.
            half = np.minimum(1.96 * track.stderr[points, k], 2 * (np.ptp(values) or np.abs(values).max()))
            state_axes.fill_between(times, values - half, values + half, color=line, alpha=0.2, lw=0)
        if error_axes is not None and track.model_error is not None:
            error_axes.plot(times, track.model_error[points, k], lw=0.7, color=error)
    drifts = result.model.states[k].drift
    columns = (o.column for o in result.model.observables if o.expression == Symbol("state", name))
    remark = "drifting" if drifts else "hidden" if hidden else result.dataset.units.get(next(columns, ""))
    state_axes.set_ylabel(fill(f"{name} ({remark})" if remark else name, LABEL_WIDTH))
    if error_axes is not None and drifts:
        error_axes.set_yticks([])
        error_axes.text(0.5, 0.5, "no equation", ha="center", color=ERROR, transform=error_axes.transAxes)
    elif error_axes is not None:
        error_axes.set_ylabel("model error\nof a soft fit" if "soft_fit" in result.details else "model error")
        _no_less_than(error_axes, NEGLIGIBLE_ERROR * _usual_rate(result, k))


@styled
def fit_figure(result: AssessedFit, managed: bool = False) -> Figure:
    model = result.model
    seen = set(names_in("state", *(observable.expression for observable in model.observables)))
    hidden = [name not in seen for name in model.state_names]
    states = sorted(sorted(range(len(hidden)), key=lambda k: (not model.states[k].drift, not hidden[k]))[:MOST_STATES])
    observables = range(min(len(model.observables), MOST_OBSERVABLES))
    has_errors = result.tracks[0].model_error is not None
    n_rows = len(observables) + (len(states) if has_errors else (len(states) + 1) // 2)
    figure = new_figure(WIDTH, 0.9 + 1.25 * n_rows, managed)
    axes = figure.subplots(n_rows, 2, sharex=True, squeeze=False, width_ratios=[3, 2] if has_errors else [1, 1])
    solved = {} if result.check["agrees"] else solved_columns(result)
    for k in observables:
        _draw_observable(result, k, solved.get(model.columns[k]), *axes[k])
    below = axes[len(observables) :]
    for row, k in enumerate(states):
        _draw_state(result, k, hidden[k], *(below[row] if has_errors else (below.flat[row], None)))
    if not has_errors and len(states) % 2:
        axes[-1, 1].set_visible(False)
        axes[-2, 1].tick_params(labelbottom=True)
    if len(result.tracks) == 1:
        axes[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, frameon=False, borderaxespad=0)
    elif len(result.tracks) <= MOST_NAMED:
        lines = [Line2D([], [], color=colour) for colour in _colours(result, FIT)]
        names = [experiment.name for experiment in result.dataset.experiments]
        figure.legend(
            lines,
            names,
            loc="outside lower center",
            ncols=min(len(names), max(1, 110 // (7 + max(map(len, names))))),
            frameon=False,
        )
    for bottom in axes[-1]:
        bottom.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        bottom.set_xlabel(result.dataset.time_label)
    note = left_out(observables=(len(observables), len(model.observables)), states=(len(states), len(hidden)))
    figure.suptitle(headline(result) + note, fontsize="medium")
    return figure
