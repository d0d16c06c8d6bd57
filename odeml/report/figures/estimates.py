"""Figures of a fit's numbers: how they came about, and how they hang together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from odeml.report.figures.style import ERROR, FIT, TRUTH, new_figure, panel_figure, styled

if TYPE_CHECKING:
    from odeml.result import Result

MOST_PARAMETERS, MOST_CORRELATED = 8, 40


def free_names(result: Result) -> list[str]:
    return [name for name, quantity in result.parameter_values.items() if not quantity.fixed]


def path_of(result: Result) -> list[tuple[float | None, dict[str, float]]]:
    """Return the parameters at the end of each alpha, or of each other stage."""
    path: list[tuple[float | None, dict[str, float]]] = []
    for stage in result.stages if free_names(result) else ():
        repeats = bool(path) and stage["alpha"] is not None and path[-1][0] == stage["alpha"]
        path[len(path) - repeats :] = [(stage["alpha"], stage["parameters"])]
    return path


def stiffness_axis(axes: Any) -> None:
    axes.set_xscale("log")
    axes.set_xlabel("(1 - alpha) / alpha")


def draw_interval(axes: Any, result: Result, name: str, colour: str, label: str) -> None:
    quantity = result.parameter_values[name]
    axes.axhline(quantity.value, color=colour, lw=1, label=label)
    if np.isfinite(quantity.ci_high - quantity.ci_low):
        axes.axhspan(quantity.ci_low, quantity.ci_high, color=colour, alpha=0.15, lw=0)


@styled
def path_figure(result: Result, managed: bool = False) -> Figure:
    names, path = free_names(result)[:MOST_PARAMETERS], path_of(result)
    by_alpha = [(1 / alpha - 1, values) for alpha, values in path if alpha]
    steps = by_alpha if len(by_alpha) > 1 else [(k, values) for k, (_, values) in enumerate(path, 1)]
    figure, axes = panel_figure(len(names), managed)
    for panel, name in zip(axes, names):
        draw_interval(panel, result, name, TRUTH, "result")
        panel.plot([x for x, _ in steps], [values[name] for _, values in steps], "o-", ms=4, color=FIT)
        panel.set(ylabel=name, xlabel="stage")
        if steps is by_alpha:
            stiffness_axis(panel)
    figure.suptitle("The estimates on the way, and the result with its 95% interval", fontsize="medium")
    return figure


@styled
def correlation_figure(result: Result, managed: bool = False) -> Figure:
    names = [*result.parameter_values, *(f"{name}(start)" for name in result.initial_values)]
    known = np.flatnonzero(np.isfinite(result.correlations.diagonal()))
    shown = known[: max(min(len(result.parameter_values), MOST_CORRELATED), 16)]
    matrix, labels = result.correlations[np.ix_(shown, shown)], [names[k] for k in shown]
    side = min(2.2 + 0.4 * len(shown), 9)
    figure = new_figure(side + 1, side, managed)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    axes.set_xticks(range(len(shown)), labels, rotation=90)
    axes.set_yticks(range(len(shown)), labels)
    for (i, j), value in np.ndenumerate(matrix) if len(shown) <= 10 else ():
        axes.text(
            j, i, f"{value:.2f}", ha="center", va="center", fontsize=8, color="white" if abs(value) > 0.6 else "black"
        )
    axes.set_title(
        "Correlations" + f" (the first {len(shown)} of {len(known)})" * (len(shown) < len(known)), fontsize="medium"
    )
    return figure


@styled
def delay_figure(result: Result, managed: bool = False) -> Figure:
    scan = result.details["delay_scan"]
    delays, costs = list(scan["delays"].items())[:MOST_PARAMETERS], np.array(scan["cost"], float)
    figure, axes = panel_figure(len(delays), managed, sharey=True)
    for panel, (name, values) in zip(axes, delays):
        distinct = np.unique(values)
        panel.plot(
            distinct,
            [np.fmin.reduce(costs[np.equal(values, value)]) for value in distinct],
            "o-",
            ms=3,
            lw=0.8,
            color=FIT,
        )
        panel.axvline(result.parameter_values[name].value, color=TRUTH, lw=1, label="result")
        panel.set(xlabel=name, yscale="log")
    axes[0].set_ylabel("cost of a rough fit")
    axes[0].legend(frameon=False)
    return figure


@styled
def alpha_figure(result: Result, managed: bool = False) -> Figure:
    scan = result.details["alpha_segments"]
    spreads = list(scan["sd"].items())[:MOST_PARAMETERS]
    figure, axes = panel_figure(len(spreads), managed)
    for panel, (name, values) in zip(axes, spreads):
        panel.plot(1 / np.array(scan["alpha"]) - 1, values, "o-", ms=3, color=FIT)
        panel.axvline(1 / scan["chosen"] - 1, color=ERROR, lw=0.8, ls="--")
        panel.set(ylabel=f"standard deviation of {name}", yscale="log")
        stiffness_axis(panel)
    figure.suptitle(
        f"Estimates from {scan['segments']} segments; dashed: alpha = {scan['chosen']:g}", fontsize="medium"
    )
    return figure
