"""Figures of a fit's numbers: how they came about, and how they hang together."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from odeml.inference.assessment import AssessedFit
from odeml.inference.correlations import correlations_among
from odeml.problem.solution import first_name
from odeml.report.contents import free_names, path_of, search_heights
from odeml.report.figures.style import ERROR, FIT, TRUTH, left_out, new_figure, panel_figure, styled

MOST_PARAMETERS, MOST_CORRELATED = 12, 40
# Starts that end within this of the best, in -2 log likelihood or as a share of a cost, have found it.
SAME_HEIGHT, SAME_SHARE = 0.1, 0.01
_SEARCHES = {
    "shot": ("starts of single shooting", True),
    "start": ("starts", True),
    "attempt": ("attempts with soft equations", False),
    "nodes": ("starts of multiple shooting", False),
}


def stiffness_axis(axes: Any) -> None:
    axes.set_xscale("log")
    axes.set_xlabel("weight of the equations")


def draw_interval(axes: Any, result: AssessedFit, name: str, colour: str, label: str) -> None:
    quantity = result.parameter_values[name]
    axes.axhline(quantity.value, color=colour, lw=1, label=label)
    if np.isfinite(quantity.ci_high - quantity.ci_low):
        axes.axhspan(quantity.ci_low, quantity.ci_high, color=colour, alpha=0.15, lw=0)


@styled
def path_figure(result: AssessedFit, managed: bool = False) -> Figure:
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
        else:
            panel.locator_params(axis="x", integer=True)
    note = left_out(parameters=(len(names), len(free_names(result))))
    figure.suptitle(f"The estimates on the way, and the result with its 95% interval{note}", fontsize="medium")
    return figure


@styled
def search_figure(result: AssessedFit, managed: bool = False) -> Figure:
    kinds = search_heights(result)
    figure = new_figure(2 + 3.5 * len(kinds), 2.9, managed)
    for panel, (kind, ends) in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds.items()):
        (name, is_likelihood), costs = _SEARCHES[kind], np.sort([end for end in ends if end is not None])
        same = SAME_HEIGHT if is_likelihood else SAME_SHARE
        rises = (costs - costs[0]) / (1.0 if is_likelihood else abs(costs[0]) or 1.0)
        for chosen, colour in (rises < same, TRUTH), (rises >= same, FIT):
            panel.plot(1 + np.flatnonzero(chosen), rises[chosen], "o", ms=4, mew=0, color=colour)
        panel.set_yscale("symlog", linthresh=10 * same)
        panel.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        panel.locator_params(axis="x", integer=True)
        panel.set(xlabel=f"{name}, in order", ylim=(-2 * same, max(3 * rises[-1], 100 * same)))
        panel.set_ylabel(
            "-2 log likelihood above the best" if is_likelihood else "cost above the best, as a share of it"
        )
        failed = f"; {len(ends) - len(costs)} failed" * (len(ends) > len(costs))
        panel.set_title(f"{(rises < same).sum()} of {len(ends)} reached the best{failed}", fontsize="medium")
    return figure


@styled
def correlation_figure(result: AssessedFit, managed: bool = False) -> Figure:
    names = [*result.parameter_values, *map(first_name, result.initial_values)]
    known = np.flatnonzero(np.isfinite(result._correlations.diagonal()))
    shown = known[: max(min(len(result.parameter_values), MOST_CORRELATED), 16)]
    matrix, labels = correlations_among(result._correlations, shown), [names[k] for k in shown]
    side = min(2.2 + 0.4 * len(shown), 7)
    figure = new_figure(side + 1, side, managed)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    axes.set_xticks(range(len(shown)), labels, rotation=90)
    axes.set_yticks(range(len(shown)), labels)
    for (i, j), value in np.ndenumerate(matrix) if len(shown) <= 10 else ():
        axes.text(
            j, i, f"{value:z.2f}", ha="center", va="center", fontsize=8, color="white" if abs(value) > 0.6 else "black"
        )
    axes.set_title(
        "Correlations" + f" (the first {len(shown)} of {len(known)})" * (len(shown) < len(known)), fontsize="medium"
    )
    return figure


@styled
def delay_figure(result: AssessedFit, managed: bool = False) -> Figure:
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
    figure.suptitle(left_out(delays=(len(delays), len(scan["delays"]))), fontsize="medium")
    return figure


@styled
def alpha_figure(result: AssessedFit, managed: bool = False) -> Figure:
    scan = result.details["alpha_segments"]
    spreads = list(scan["sd"].items())[:MOST_PARAMETERS]
    figure, axes = panel_figure(len(spreads), managed)
    for panel, (name, values) in zip(axes, spreads):
        panel.plot(1 / np.array(scan["alpha"]) - 1, values, "o-", ms=3, color=FIT)
        panel.axvline(1 / scan["chosen"] - 1, color=ERROR, lw=0.8, ls="--")
        panel.set(ylabel=f"standard deviation of {name}", yscale="log")
        stiffness_axis(panel)
    figure.suptitle(
        f"Estimates from {scan['segments']} segments; dashed: alpha = {scan['chosen']:g}"
        + left_out(parameters=(len(spreads), len(scan["sd"]))),
        fontsize="medium",
    )
    return figure
