"""What all figures share."""

import warnings
from collections.abc import Callable
from functools import wraps
from io import BytesIO
from typing import Any

import matplotlib
from matplotlib.figure import Figure

DATA, FIT, ERROR, TRUTH = "#4daf7c", "#1f4e9c", "#444444", "#e07b00"

_STYLE: Any = {
    "text.parse_math": False,  # names are the user's, and may hold dollar signs
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "agg.path.chunksize": 10_000,
    "font.size": 9,
}


def plain_log_axis(axis: Any) -> None:
    """Label a log axis without Matplotlib's mathematics, which is switched off here."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(lambda value, _: f"{value:.4g}")
    axis.set_minor_formatter(
        lambda value, _: f"{value:g}" if high < 12 * low and (high < 3 * low or f"{value:e}"[0] in "25") else ""
    )


def styled(draw: Callable[..., Figure]) -> Callable[..., Figure]:
    @wraps(draw)
    def draw_styled(*arguments: Any, **keywords: Any) -> Figure:
        with matplotlib.rc_context(_STYLE):
            figure = draw(*arguments, **keywords)
            for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
                if axis.get_scale() == "log":
                    plain_log_axis(axis)
            return figure

    return draw_styled


def new_figure(width: float, height: float, managed: bool = False) -> Figure:
    """Make a figure. A `managed` one is known to pyplot, so that `plt.show()` and notebooks show it."""
    if not managed:
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def panels(figure: Figure, n: int, per_row: int = 4, **shared: Any) -> list[Any]:
    """Make n axes, in rows."""
    axes = figure.subplots(-(-n // per_row), min(n, per_row), squeeze=False, **shared).ravel()
    for unused in axes[n:]:
        unused.remove()
    return list(axes[:n])


def panel_figure(n: int, managed: bool, per_row: int = 4, **shared: Any) -> tuple[Figure, list[Any]]:
    figure = new_figure(max(3.0 * min(n, per_row), 5.5), 0.7 + 2.4 * -(-n // per_row), managed)
    return figure, panels(figure, n, per_row, **shared)


def png(figure: Figure) -> bytes:
    # A name in a script that the font lacks is drawn as boxes, which needs no warning on top.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        # Laid out beforehand, it is drawn once and not twice.
        figure.set_dpi(110)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer := BytesIO(), format="png", dpi=110)
    return buffer.getvalue()
