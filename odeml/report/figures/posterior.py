"""The draws of a posterior: each value's distribution in each chain, beside the fit's estimate."""

import numpy as np
from matplotlib.figure import Figure

from odeml.inference.findings import Findings
from odeml.problem.solution import first_name
from odeml.report.figures.style import FIT, TRUTH, left_out, panel_figure

MOST_VALUES, N_BINS = 20, 30
WIDE_RANGE = 50  # positive draws that span more than this factor get a log axis


def posterior_figure(findings: Findings, managed: bool) -> Figure:
    draws, fit = findings.tables["draws"], findings.details["result"]
    estimates = fit.parameter_values | fit.derived_values | {first_name(n): q for n, q in fit.initial_values.items()}
    names = sorted(draws, key=lambda name: "[" in name)[:MOST_VALUES]
    figure, axes = panel_figure(len(names), managed)
    for panel, name in zip(axes, names):
        values, row = draws[name][np.isfinite(draws[name])], findings.table.loc[name]
        low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0.0, 1.0)
        is_wide = 0 < WIDE_RANGE * low < high
        edges = (np.geomspace if is_wide else np.linspace)(low, high, N_BINS + 1)
        panel.stairs(np.histogram(values, edges)[0] / len(draws), edges, fill=True, color=FIT, alpha=0.25)
        for _, chain in values.groupby("chain"):
            panel.stairs(np.histogram(chain, edges)[0] / len(chain), edges, color=FIT, lw=0.5, alpha=0.7)
        panel.plot([row["ci_low"], row["ci_high"]], [0, 0], lw=4, color=FIT, solid_capstyle="butt", clip_on=False)
        if name in estimates and (estimates[name].value > low / WIDE_RANGE or not is_wide):
            panel.axvline(estimates[name].value, color=TRUTH, lw=1.2)
        panel.set(xlabel=name, yticks=[], xscale="log" if is_wide else "linear")
        panel.spines["left"].set_visible(False)
        if not is_wide:
            panel.locator_params(axis="x", nbins=4)
    note = left_out(values=(len(names), len(draws.columns)))
    figure.suptitle(f"Lines: each chain; bar: 95% of the draws; orange: the fit{note}", fontsize="medium")
    return figure
