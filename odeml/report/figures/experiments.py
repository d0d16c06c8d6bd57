"""A small panel for each experiment and observable: the data against the equations' own solution."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from odeml.basics.vectorized import Array
from odeml.inference.assessment import AssessedFit, solved_curves
from odeml.inference.likelihood import quantile_residuals
from odeml.inference.restore import shown_reading
from odeml.report.figures.data import draw_values, is_wide, log_axis_for
from odeml.report.figures.style import DATA, ERROR, FIT, WIDTH, new_figure, styled, thinned

MOST_PANELS = 24
# A series with more values than this gets a row of its own, if there are few.
LONG = 200
# In inches: what stands left of each panel, above it and below it, and above them all.
LEFT, ABOVE, BELOW, HEAD = 0.72, 0.25, 0.5, 0.3


def _chosen(result: AssessedFit) -> tuple[list[tuple[int, int]], int]:
    """Give the pairs (experiment, observable) to draw, and count all. Of too many, those that fit worst are kept."""
    dataset, reading, misfits = result.dataset, result._check.solution or shown_reading(result), {}
    for k, observable in enumerate(result.model.observables):
        for e, part in enumerate(dataset.by_experiment(quantile_residuals(reading, observable))):
            if len(dataset.experiments[e].samples(observable.column)[0]):
                misfits[e, k] = np.mean(np.nan_to_num(part) ** 2) / np.mean(
                    ~np.isnan(dataset.experiments[e].measured[observable.column])
                )
    return sorted(sorted(misfits, key=lambda pair: -misfits[pair])[:MOST_PANELS]), len(misfits)


def _draw(result: AssessedFit, e: int, k: int, curve: tuple[Array, Array] | None, axes: Any) -> None:
    dataset, observable, track = result.dataset, result.model.observables[k], result.tracks[e]
    experiment, solution = dataset.experiments[e], result._check.solution
    values = experiment.measured[observable.column]
    draw_values(axes, experiment.times, values, experiment.sides(observable.column), DATA)
    if not result.check["agrees"]:
        points = thinned(len(track.times))
        axes.plot(
            track.times[points], track.signals[points, k], "--", lw=0.9, color=ERROR, label="fit, off the equations"
        )
    by_row = experiment.row_inputs or experiment.labels
    if solution and (by_row or experiment.rest_time is not None):
        # A curve has one value of what changes from row to row, and none at the steady state.
        rows = ~np.isnan(values) & (bool(by_row) | (experiment.times == experiment.rest_time))
        own = solution.fitted[dataset.parts[e], k]
        axes.plot(experiment.times[rows], own[rows], "_", ms=9, color=FIT, label="solution in each row")
    if curve:
        times, signals = (part[curve[0] < (experiment.rest_time or np.inf)] for part in curve)
        points, low, high = thinned(len(times)), np.nanmin(values), np.nanmax(values)
        axes.plot(times[points], signals[points, k], lw=1.2, color=FIT, label="equations' solution")
        if (bottom := axes.get_ylim()[0]) < low - 5 * (span := high - low or abs(high) or 1.0) or axes.get_ylim()[
            1
        ] > high + 10 * span:
            axes.set_ylim(max(bottom, low - 5 * span), min(axes.get_ylim()[1], high + 10 * span))
    axes.locator_params(nbins=6 if axes.bbox.width > 2 * axes.figure.dpi else 4, steps=[1, 2, 5, 10])
    if experiment.rest_time is not None:
        ticks = [t for t in axes.get_xticks() if track.times[0] <= t < experiment.rest_time - np.ptp(track.times) / 5]
        axes.set_xticks([*ticks, experiment.rest_time], [*(f"{t:g}" for t in ticks), "steady"])
    if is_wide(observable.noise.needs_positive_values, values):
        log_axis_for(axes, values)
    axes.set(xlabel=dataset.time_label, ylabel=dataset.label(observable.column))
    if len(result.tracks) > 1:
        name = f"experiment {experiment.name}" if experiment.name.isdigit() else experiment.name
        axes.set_title(name if len(name) < 28 else f"{name[:12]}…{name[-14:]}", fontsize="medium", loc="right", pad=3)


@styled
def experiments_figure(result: AssessedFit, managed: bool = False) -> Figure:
    (pairs, n_all), curves = _chosen(result), solved_curves(result)
    n, most_times = len(pairs), max(experiment.n_times for experiment in result.dataset.experiments)
    n_columns = 1 if most_times > LONG and n <= 4 else n if n <= 3 else 2 if n == 4 else 3 if n in (5, 6, 9) else 4
    n_rows, width = -(-n // n_columns), WIDTH if n > 1 or most_times > LONG else 6.0
    pitch = 3.1 if n_rows == 1 else 2.3 if n_columns < 4 else 1.95
    # The panels are placed by hand, since measuring every label would take longer than most fits.
    figure, height = new_figure(width, HEAD + pitch * n_rows, managed), HEAD + pitch * n_rows
    figure.set_layout_engine(None)
    labelled: dict[str, Any] = {}
    for place, (e, k) in enumerate(pairs):
        (row, column), cell = divmod(place, n_columns), (width - 0.15) / n_columns
        box = column * cell + LEFT, (n_rows - 1 - row) * pitch + BELOW, cell - LEFT, pitch - ABOVE - BELOW
        _draw(
            result,
            e,
            k,
            curves[e] if curves else None,
            axes := figure.add_axes(np.divide(box, [width, height] * 2).tolist()),
        )
        labelled |= {str(line.get_label()): line for line in axes.lines}
    figure.legend(labelled.values(), labelled, loc="upper left", ncols=5, frameon=False, borderaxespad=0.1)
    if n < n_all:
        figure.text(0.99, 1 - 0.2 / height, f"The {n} of {n_all} that fit worst", ha="right")
    return figure
