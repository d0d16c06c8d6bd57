"""The figures of a fit, by name."""

from collections.abc import Callable

from matplotlib.figure import Figure

from odeml.inference.assessment import AssessedFit
from odeml.report.contents import figure_kinds
from odeml.report.figures.estimates import alpha_figure, correlation_figure, delay_figure, path_figure, search_figure
from odeml.report.figures.experiments import experiments_figure
from odeml.report.figures.fit import fit_figure
from odeml.report.figures.residuals import residuals_figure

_FIGURES = {
    "experiments": experiments_figure,
    "residuals": residuals_figure,
    "fit": fit_figure,
    "search": search_figure,
    "delay": delay_figure,
    "alpha": alpha_figure,
    "path": path_figure,
    "correlation": correlation_figure,
}


def figures_of(result: AssessedFit) -> dict[str, Callable[..., Figure]]:
    return {kind: _FIGURES[kind] for kind in figure_kinds(result)}
