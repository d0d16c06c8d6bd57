"""The figure of a fit: data and model, then each state beside its model error."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from odeml.inference.assessment import solved_columns
from odeml.language.expressions import names_in
from odeml.problem.floor import on_noise_scale
from odeml.report.figures.estimates import alpha_figure, correlation_figure, delay_figure, path_figure, path_of
from odeml.report.figures.style import DATA, ERROR, FIT, new_figure, plain_log_axis, styled
from odeml.report.text import headline

if TYPE_CHECKING:
    from odeml.result import Result

MOST_OBSERVABLES, MOST_STATES, MOST_POINTS = 5, 6, 20_000
WIDE_RANGE = 30  # values with lognormal noise that span more than this factor get a log axis


def _thinned(n: int) -> slice:
    return slice(None, None, max(1, n // MOST_POINTS))


def _colours(result: Result, single: str) -> list[Any]:
    n = len(result.tracks)
    return [single] if n == 1 else [colormaps["tab20"](2 * k % 20 + k // 10 % 2) for k in range(n)]


def _draw_observable(result: Result, k: int, solved: Any, fit_axes: Any, residual_axes: Any) -> None:
    observable = result.model.observables[k]
    colours = zip(_colours(result, DATA), _colours(result, FIT))
    for experiment, track, (dots, line) in zip(result.dataset.experiments, result.tracks, colours):
        rows, points = _thinned(len(experiment.times)), _thinned(len(track.times))
        times, measured, fitted = (
            experiment.times[rows],
            experiment.measured[observable.column][rows],
            track.fitted[rows, k],
        )
        size = 4 if len(times) < 100 else 2 if len(times) < 2000 else 1
        sides = experiment.sides(observable.column)[rows]
        fit_axes.plot(times, np.where(sides == 0, measured, np.nan), "o", ms=size, mew=0, color=dots, label="data")
        fit_axes.plot(track.times[points], track.signals[points, k], lw=1, color=line, label="fit")
        residuals = on_noise_scale(observable, measured) - on_noise_scale(observable, fitted)
        residuals = np.where(sides * residuals < 0, 0.0, residuals)
        residual_axes.plot(times, np.where(sides == 0, residuals, np.nan), "o", ms=size, mew=0, color=dots)
        for side, marker in (-1, "v"), (1, "^"):
            for axes, values in ((fit_axes, measured), (residual_axes, residuals)) if (sides == side).any() else ():
                axes.scatter(
                    times[sides == side],
                    values[sides == side],
                    s=22,
                    facecolors="none",
                    marker=marker,
                    edgecolors=dots,
                    linewidths=0.8,
                    label="limit",
                )
        if experiment.row_inputs or experiment.labels:
            # The curve has one value of what changes from row to row, so each row's own fit is marked too.
            fit_axes.scatter(
                times, np.where(np.isnan(measured), np.nan, fitted), s=40, color=line, marker="_", linewidths=1
            )
    for experiment, own in zip(
        result.dataset.experiments, () if solved is None else result.dataset.by_experiment(solved)
    ):
        rows = _thinned(len(own))
        fit_axes.plot(
            experiment.times[rows], own[rows], "--", lw=1, color=ERROR, label="equations' solution", scaley=False
        )
    residual_axes.axhline(0, color=ERROR, lw=0.6)
    values = result.dataset.column(observable.column)
    if observable.noise.needs_positive_values and np.nanmax(values) > WIDE_RANGE * np.nanmin(values):
        fit_axes.set(yscale="log", ylim=(np.nanmin(values) / 3, np.nanmax(values) * 2))
        plain_log_axis(fit_axes.yaxis)
    fit_axes.set_ylabel(observable.column)
    residual_axes.set_ylabel(observable.noise.residual_name)


def _draw_state(result: Result, k: int, hidden: bool, state_axes: Any, error_axes: Any) -> None:
    name = result.model.state_names[k]
    for track, line, error in zip(result.tracks, _colours(result, FIT), _colours(result, ERROR)):
        points = _thinned(len(track.times))
        times, values = track.times[points], track.states[points, k]
        state_axes.plot(times, values, lw=1, color=line)
        if track.stderr is not None:
            # A band far wider than the state would flatten the curve, so the axis is set by the state.
            half = np.minimum(1.96 * track.stderr[points, k], 2 * (np.ptp(values) or np.abs(values).max()))
            state_axes.fill_between(times, values - half, values + half, color=line, alpha=0.2, lw=0)
        if error_axes is not None and track.model_error is not None:
            error_axes.plot(times, track.model_error[points, k], lw=0.7, color=error)
    drifts = result.model.states[k].drift
    state_axes.set_ylabel(f"{name} (drifting)" if drifts else f"{name} (hidden)" if hidden else name)
    if error_axes is not None and drifts:
        error_axes.set_yticks([])
        error_axes.text(0.5, 0.5, "no equation", ha="center", color=ERROR, transform=error_axes.transAxes)
    elif error_axes is not None:
        error_axes.set_ylabel(f"model error of {name}")


@styled
def fit_figure(result: Result, managed: bool = False) -> Figure:
    model = result.model
    seen = set(names_in("state", *(observable.expression for observable in model.observables)))
    hidden = [name not in seen for name in model.state_names]
    states = sorted(sorted(range(len(hidden)), key=lambda k: (not model.states[k].drift, not hidden[k]))[:MOST_STATES])
    observables = range(min(len(model.observables), MOST_OBSERVABLES))
    has_errors = result.tracks[0].model_error is not None
    n_rows = len(observables) + (len(states) if has_errors else (len(states) + 1) // 2)
    figure = new_figure(12, 0.9 + 1.55 * n_rows, managed)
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
    elif len(result.tracks) <= 20:
        lines, names = (
            axes[0, 0].lines[1 : 2 * len(result.tracks) : 2],
            [experiment.name for experiment in result.dataset.experiments],
        )
        figure.legend(
            lines,
            names,
            loc="outside lower center",
            ncols=min(len(names), 12 if max(map(len, names)) < 5 else 6),
            frameon=False,
        )
    for bottom in axes[-1]:
        bottom.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        bottom.set_xlabel(result.dataset.time_label)
    left_out = len(observables) < len(model.observables) or len(states) < len(hidden)
    note = f" ({len(observables)} of {len(model.observables)} observables, {len(states)} of {len(hidden)} states)"
    figure.suptitle(headline(result) + note * left_out)
    return figure


def figures_of(result: Result) -> dict[str, Callable[..., Figure]]:
    """Return the figures that this fit has, by name."""
    offered = {
        "fit": (fit_figure, True),
        "path": (path_figure, len(path_of(result)) > 1),
        "correlation": (correlation_figure, np.isfinite(result.correlations.diagonal()).sum() > 1),
        "delay": (delay_figure, "delay_scan" in result.details),
        "alpha": (alpha_figure, "alpha_segments" in result.details),
    }
    return {name: draw for name, (draw, has_it) in offered.items() if has_it}
