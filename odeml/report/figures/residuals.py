"""Measured against fitted, and the residuals' quantiles against those of the noise."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from odeml.inference.assessment import AssessedFit
from odeml.inference.likelihood import quantile_residuals
from odeml.inference.restore import shown_reading
from odeml.problem.rows import Reading
from odeml.report.figures.data import draw_values, is_wide
from odeml.report.figures.style import DATA, ERROR, WIDTH, left_out, new_figure, styled

MOST_OBSERVABLES, PER_ROW, MOST_QUANTILES = 7, 4, 1000


def _measured_against_fitted(reading: Reading, k: int, axes: Any) -> None:
    dataset, observable = reading.task.dataset, reading.task.model.observables[k]
    values, fitted = dataset.column(observable.column), reading.fitted[:, k]
    draw_values(axes, fitted, values, dataset.sides(observable.column), DATA)
    both = np.append(values, fitted[~np.isnan(values)])
    is_log = is_wide(observable.noise.needs_positive_values, values)
    ends = np.quantile(both[np.isfinite(both) & ((both > 0) | (not is_log))], [0, 1])
    axes.plot(ends, ends, lw=0.7, color=ERROR, zorder=0)
    if is_log:
        axes.set(xscale="log", yscale="log")
    else:
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    axes.set(xlabel="fitted", ylabel="measured")
    axes.set_title(dataset.label(observable.column), fontsize="medium")


def _quantiles(reading: Reading, axes: Any) -> None:
    """Pool the columns, each on the scale of its own noise.

    Each dot of right noise lies in the band with 95% chance.
    """
    residuals = np.concatenate(
        [quantile_residuals(reading, observable) for observable in reading.task.model.observables]
    )
    n = len(residuals := np.sort(residuals[np.isfinite(residuals)]))
    tails = np.geomspace(1, max(n, 1), MOST_QUANTILES // 2).round().astype(int)
    ranks = np.arange(1, n + 1) if n <= MOST_QUANTILES else np.union1d(tails, n + 1 - tails)
    expected = ndtri((ranks - 0.375) / (n + 0.25))
    low, high = (ndtri(betaincinv(ranks, n + 1 - ranks, share)) for share in (0.025, 0.975))
    axes.fill_between(expected, low, high, color=ERROR, alpha=0.12, lw=0)
    axes.plot(expected, expected, lw=0.7, color=ERROR)
    axes.plot(expected, residuals[ranks - 1], "o", ms=4.5 if n < 100 else 2.5, mew=0, color=DATA)
    axes.set(xlabel="expected of the noise", ylabel="standardised residual")
    axes.set_title("Quantiles, all columns", fontsize="medium")


@styled
def residuals_figure(result: AssessedFit, managed: bool = False) -> Figure:
    reading, n_all = result._check.solution or shown_reading(result), len(result.model.observables)
    n = min(n_all, MOST_OBSERVABLES)
    n_columns, n_rows = min(n + 1, PER_ROW), -(-(n + 1) // PER_ROW)
    side = min(WIDTH / n_columns, 3.2)
    figure = new_figure(side * n_columns, side * n_rows + 0.1, managed)
    for k in range(n):
        _measured_against_fitted(reading, k, figure.add_subplot(n_rows, n_columns, k + 1))
    _quantiles(reading, figure.add_subplot(n_rows, n_columns, n + 1))
    if note := left_out(observables=(n, n_all)):
        figure.suptitle(f"Measured against fitted{note}", fontsize="medium")
    return figure
