"""One figure for each kind of analysis."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from odeml.inference.findings import Findings
from odeml.report.contents import free_names, path_of
from odeml.report.figures.estimates import MOST_PARAMETERS, draw_interval, stiffness_axis
from odeml.report.figures.posterior import posterior_figure
from odeml.report.figures.style import (
    DATA,
    ERROR,
    FIT,
    TRUTH,
    WIDTH,
    left_out,
    new_figure,
    panel_figure,
    panels,
    styled,
)

_METHOD_COLOURS = (FIT, TRUTH, "#8e44ad", "#c0392b", "#16a2b8", ERROR)


def _compare(findings: Findings, managed: bool) -> Figure:
    fits, dataset = findings.details["results"], findings.details["dataset"]
    experiment = dataset.experiments[0]
    columns = [column for column in experiment.measured if len(experiment.samples(column)[0])][:3]
    names = free_names(next(iter(fits.values())))[:MOST_PARAMETERS] if fits else []
    heights = [1.9 * len(columns), 2.3 * -(-len(names) // 4) + 0.01]
    figure = new_figure(WIDTH, sum(heights) + 0.7, managed)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    signals, paths = panels(above, len(columns), 1, sharex=True), panels(below, len(names)) if names else []
    for panel, column in zip(signals, columns):
        panel.plot(
            *experiment.samples(column),
            "o",
            ms=4 if len(experiment.times) < 100 else 2,
            mew=0,
            color=DATA,
            label="data",
        )
        panel.set_ylabel(dataset.label(column))
    for (method, fit), colour in zip(fits.items(), _METHOD_COLOURS):
        for panel, k in zip(signals, map(fit.model.columns.index, columns)):
            panel.plot(fit.tracks[0].times, fit.tracks[0].signals[:, k], lw=1, color=colour, label=method)
            for prediction in findings.details["predictions"].get(method, [])[:1]:
                panel.plot(prediction.times, prediction.signals[:, k], "--", lw=1, color=colour)
        steps = [(1 / alpha - 1, values) for alpha, values in path_of(fit) if alpha] if method == "penalty" else []
        for panel, name in zip(paths, names):
            panel.set_ylabel(name)
            if steps:
                panel.plot([x for x, _ in steps], [values[name] for _, values in steps], "o-", ms=4, color=colour)
                stiffness_axis(panel)
            else:
                draw_interval(panel, fit, name, colour, method)
                if "penalty" not in fits:
                    panel.set_xticks([])
    signals[-1].set_xlabel(dataset.time_label + "; dashed: predicted" * bool(findings.details["predictions"]))
    above.legend(*signals[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    n_free = len(free_names(next(iter(fits.values())))) if fits else 0
    counts = {"experiments": (1, len(dataset.experiments)), "observables": (len(columns), len(experiment.measured))}
    if note := left_out(**counts, parameters=(len(names), n_free)):
        figure.supxlabel(f"Shown{note}", fontsize="medium")
    return figure


def _diagnose(findings: Findings, managed: bool) -> Figure:
    table, over_time, fit = (
        findings.table.iloc[:20],
        findings.tables["consistency_over_time"],
        findings.details["result"],
    )
    figure = new_figure(WIDTH, 6, managed)
    (sizes, directions), (consistency, correlation) = figure.subplots(2, 2)
    if len(table):
        values = table.iloc[:, 0]
        sizes.semilogy(table.index, values.clip(1e-16 * values.max() or 1e-300), "o", color=FIT)
        sizes.locator_params(axis="x", integer=True)
        sizes.set(xlabel="direction", ylabel="eigenvalue of the Hessian")
        figure.colorbar(directions.imshow(table.iloc[:, 1:41], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"))
        directions.set_xticks(range(len(table.columns[1:41])), table.columns[1:41], rotation=90 * (len(table) > 8))
        directions.set(yticks=range(len(table)), yticklabels=table.index, ylabel="direction")
    else:
        for panel in sizes, directions:
            panel.set_axis_off()
    for name in over_time.mean().nsmallest(5).index:
        consistency.plot(over_time.index, over_time[name], ".", ms=2, label=f" {name}")
    consistency.set(xlabel=fit.dataset.time_label, ylabel="consistency R", ylim=(0, 1.05))
    experiment, track = fit.dataset.experiments[0], fit.tracks[0]
    for k, column in enumerate(fit.model.columns[:5]):
        errors = experiment.measured[column] - track.fitted[:, k]
        errors = errors[~np.isnan(errors)]
        lags = np.arange(1, min(30, len(errors) // 2 + 1))
        correlation.plot(
            lags,
            [errors[lag:] @ errors[:-lag] / (errors @ errors or 1) for lag in lags],
            "o-",
            ms=3,
            lw=0.7,
            label=f" {column}",
        )
    correlation.axhspan(*np.array([-2, 2]) / np.sqrt(len(experiment.times)), color=ERROR, alpha=0.1, lw=0)
    correlation.set(xlabel="lag in samples; grey: what noise would give", ylabel="correlation of the residuals")
    for panel in (panel for panel in (consistency, correlation) if panel.lines):
        panel.legend(frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, markerscale=2)
    counts = {
        "directions": (len(table), len(findings.table)),
        "equations": (len(consistency.lines), len(over_time.columns)),
    }
    if note := left_out(
        **counts, observables=(len(correlation.lines), len(fit.model.columns)), experiments=(1, len(fit.tracks))
    ):
        figure.supxlabel(f"Shown{note}" + "; R is of all experiments" * (len(fit.tracks) > 1), fontsize="medium")
    return figure


def _profile(findings: Findings, managed: bool) -> Figure:
    table, curves, threshold = (
        findings.table.iloc[:16],
        findings.tables["curves"],
        max(findings.details["thresholds"].values()),
    )
    figure, axes = panel_figure(len(table), managed, sharey=True)
    for panel, (name, row) in zip(axes, table.iterrows()):
        curve = curves[curves.index == name].sort_values("value")
        panel.plot(curve["value"], curve["rise"], "o-", ms=3, color=FIT)
        panel.axhline(findings.details["thresholds"][name], color=ERROR, lw=0.8, ls="--")
        for limit in filter(np.isfinite, (row["low"], row["high"])):
            panel.axvline(limit, color=TRUTH, lw=1)
        is_wide = len(curve) and 0 < 30 * curve["value"].min() < curve["value"].max()
        panel.set(
            xlabel=name,
            xscale="log" if is_wide else "linear",
            ylim=(min(-0.05 * threshold, curves["rise"].min()), 2 * threshold),
        )
        if not is_wide:
            panel.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("rise in chi-squared")
    figure.suptitle(f"Profiles, with the {findings.details['level']:.0%} limits", fontsize="medium")
    return figure


def _rank(findings: Findings, managed: bool) -> Figure:
    table = findings.table.replace([np.inf], np.nan)
    figure, rows = new_figure(6.6, 1.4 + 0.45 * len(table), managed), np.arange(len(table))
    axes = figure.subplots()
    for shift, criterion, colour in (-0.2, "aic", FIT), (0.2, "bic", DATA):
        bars = axes.barh(rows + shift, table[f"delta_{criterion}"], 0.36, color=colour, label=criterion.upper())
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
    axes.set_yticks(rows, table.index)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set_xlabel("above the best; less is better")
    axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def _landscape(findings: Findings, managed: bool) -> Figure:
    table, details, minima = findings.table, findings.details, findings.tables["minima"]
    xs, ys, costs = table.columns.to_numpy(float), table.index.to_numpy(float), table.to_numpy()
    # A cost that holds a likelihood may be negative, which a log scale cannot show.
    costs = (costs - 2 * min(np.nanmin(costs), 0.0)).clip(1e-300)
    figure = new_figure(6.6, 5.4, managed)
    axes = figure.subplots()
    if np.isfinite(costs).any() and np.nanmax(costs) > np.nanmin(costs):
        wide = np.nanmax(costs) > 10 * np.nanmin(costs)
        levels = (np.geomspace if wide else np.linspace)(np.nanmin(costs), np.nanmax(costs), 16)
        filled = axes.contourf(xs, ys, costs, levels, norm=LogNorm() if wide else None, cmap="YlGnBu")
        figure.colorbar(filled, label="minimised cost", format="%.4g")
    values, directions = details.get("directions", ((), ()))
    for value, direction, colour in zip(values, directions, (TRUTH, "#c0392b")):
        ends = details["fit"] + np.outer([-0.2, 0.2], direction) / np.hypot(*(direction / [np.ptp(xs), np.ptp(ys)]))
        axes.plot(*ends.T, color=colour, lw=1.5, label=f"eigenvalue {value:.3g}")
    axes.plot(minima.iloc[:, 0], minima.iloc[:, 1], "k*", ms=10, label="minima")
    scales = ["log" if is_log else "linear" for is_log in details["log"]]
    axes.set(
        xlabel=table.columns.name,
        ylabel=table.index.name,
        xscale=scales[0],
        yscale=scales[1],
        xlim=xs[[0, -1]],
        ylim=ys[[0, -1]],
    )
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _observability(findings: Findings, managed: bool) -> Figure:
    details, labels = findings.details, list(findings.table.index[:3])
    delays, unknowns = details["delays"], details["unknowns"]
    shown = sorted(
        {0, unknowns.index(findings.table["least certain"].iloc[-1]), len(unknowns) // 2 - 1, len(unknowns) - 1} - {-1}
    )
    figure = new_figure(1.5 + 3.6 * len(labels), 0.8 + 2.1 * len(shown), managed)
    axes = figure.subplots(len(shown), len(labels), sharex=True, sharey=True, squeeze=False)
    edges = np.linspace(-3, 7, 41)
    for column, label in zip(axes.T, labels):
        for panel, k in zip(column, shown):
            logs = np.log10(details["samples"][label][:, :, k].clip(10 ** edges[0], 10 ** edges[-1]))
            shares = np.array([np.histogram(row, edges)[0] for row in logs]).T * 100 / logs.shape[1]
            mesh = panel.pcolormesh(
                np.log10(delays), (edges[1:] + edges[:-1]) / 2, shares, cmap="Blues", vmin=0, vmax=40, shading="nearest"
            )
            panel.plot(np.log10(delays), np.median(logs, axis=1), ".-", ms=3, color=TRUTH, lw=1)
            panel.set_ylabel(f"log10 nu of {unknowns[k]}")
            panel.label_outer()
        ticks = delays[:: max(len(delays) // 5, 1)]
        column[-1].set_xticks(np.log10(ticks), [f"{delay:g}" for delay in ticks])
        column[-1].set_xlabel("delay")
        column[0].set_title(f"measuring {label}", fontsize="medium")
    figure.colorbar(mesh, ax=axes, label="% of the points; line: the median", shrink=0.7)
    if note := left_out(sets=(len(labels), len(findings.table)), unknowns=(len(shown), len(unknowns))):
        figure.supxlabel(f"Shown{note}", fontsize="medium")
    return figure


def _basin(findings: Findings, managed: bool) -> Figure:
    table, criteria = findings.table, ("states", "parameters", "data", "prediction")
    figure = new_figure(WIDTH, 1.3 + 0.28 * min(len(table), 80), managed)
    rows = np.arange(len(table))
    ways = list(dict.fromkeys(table.index.get_level_values(0)))
    for panel, criterion in zip(axes := panels(figure, 4, sharey=True), criteria):
        colours = [_METHOD_COLOURS[ways.index(way)] for way, _ in table.index]
        panel.barh(rows, table[criterion], xerr=table[f"{criterion} stderr"], color=colours, alpha=0.75)
        panel.set(xlim=(0, 100), xlabel=f"success of the {criterion}, %")
    axes[0].set_yticks(rows, [f"{way}: {names}" for way, names in table.index])
    axes[0].invert_yaxis()
    return figure


def _diagram(findings: Findings, managed: bool) -> Figure:
    starts, table = findings.tables["starts"], findings.table
    figure = new_figure(10, 4.4, managed)
    plane, curve = figure.subplots(1, 2)
    errors = starts["error of the parameters"].clip(1e-2, 3).mask(starts["success"], 1e-2)
    size = (220 / np.sqrt(1.3 * len(starts))) ** 2
    dots = plane.scatter(
        starts.iloc[:, 0],
        starts.iloc[:, 1],
        size,
        errors,
        marker="s",
        cmap="Greys",
        norm=LogNorm(1e-2, 3),
        edgecolors="#bbbbbb",
        linewidths=0.4,
    )
    figure.colorbar(dots, label="relative error of the parameters; white: success")
    angles = np.linspace(0, 2 * np.pi, 200)
    plane.plot(*(findings.details["r100"] * f(angles) for f in (np.cos, np.sin)), color=TRUTH, lw=1.2)
    plane.set(xlabel=starts.columns[0], ylabel=starts.columns[1], aspect="equal")
    curve.step(table.index, table["mu"], where="post", color=FIT)
    curve.axvline(findings.details["r100"], color=TRUTH, lw=1.2, label="r100")
    curve.set(xlabel="r", ylabel="mu: the share of starts within r that succeed", ylim=(0, 1.05))
    curve.legend(frameon=False, loc="lower left")
    return figure


_FIGURES: dict[str, Any] = {
    "compare": _compare,
    "diagnose": _diagnose,
    "profile": _profile,
    "sample": posterior_figure,
    "rank": _rank,
    "landscape": _landscape,
    "observability": _observability,
    "basin": _basin,
    "diagram": _diagram,
}


@styled
def figure_of(findings: Findings, managed: bool = False) -> Figure:
    return _FIGURES[findings.kind](findings, managed)
