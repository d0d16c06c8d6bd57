"""What all figures share."""

import warnings
from collections.abc import Callable
from functools import wraps
from io import BytesIO
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from odeml.report.contents import MOST_POINTS

DATA, FIT, ERROR, TRUTH = "#4daf7c", "#1f4e9c", "#444444", "#e07b00"
# In inches: at this width a figure's text can still be read on a printed page.
WIDTH = 9.5
# More dots or corners than this in one artist become pixels in an SVG file.
MOST_VECTOR_POINTS = 1500

_STYLE: Any = {
    "text.parse_math": False,  # names are the user's, and may hold dollar signs
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "agg.path.chunksize": 10_000,
    "font.size": 9,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",  # text stays text, for an editor
    "svg.hashsalt": "odeml",
}


def plain_log_axis(axis: Any) -> None:
    """Label a log axis without Matplotlib's mathematics, which is switched off here."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(lambda value, _: f"{value:.4g}")
    axis.set_minor_formatter(
        lambda value, _: f"{value:g}" if high < 12 * low and (high < 3 * low or f"{value:e}"[0] in "25") else ""
    )


def thinned(n: int) -> slice:
    return slice(None, None, -(-n // MOST_POINTS) or 1)


def left_out(**counts: tuple[int, int]) -> str:
    """Say what a figure does not show, from (shown, all) for each kind of thing."""
    parts = [f"{shown} of {whole} {what}" for what, (shown, whole) in counts.items() if shown < whole]
    return f" ({', '.join(parts)})" if parts else ""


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
    figure = new_figure(max(WIDTH / 4 * min(n, per_row), 5.5), 0.7 + 1.9 * -(-n // per_row), managed)
    return figure, panels(figure, n, per_row, **shared)


def _saved(figure: Figure, **options: Any) -> bytes:
    # A name in a script that the font lacks is drawn as boxes, which needs no warning on top.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        # Laid out beforehand, it is drawn once and not twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer := BytesIO(), **options)
    return buffer.getvalue()


def png(figure: Figure) -> bytes:
    return _saved(figure, format="png", dpi=130)


def svg(figure: Figure) -> bytes:
    for axes in figure.axes:
        for line in axes.lines:
            line.set_rasterized(line.get_linestyle() == "None" and np.size(line.get_xdata()) > MOST_VECTOR_POINTS)
        for shapes in axes.collections:
            if not isinstance(shapes, QuadMesh):
                n_corners = sum(len(np.asarray(path.vertices)) for path in shapes.get_paths())
                shapes.set_rasterized(n_corners + len(np.asarray(shapes.get_offsets())) > 4 * MOST_VECTOR_POINTS)
    return _saved(figure, format="svg", dpi=150, metadata={"Date": None})
