"""What all figures share."""

from collections.abc import Callable
from functools import wraps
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


def styled(draw: Callable[..., Figure]) -> Callable[..., Figure]:
    @wraps(draw)
    def draw_styled(*arguments: Any, **keywords: Any) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*arguments, **keywords)

    return draw_styled


def new_figure(width: float, height: float, managed: bool = False) -> Figure:
    """A `managed` figure is known to pyplot, so that `plt.show()` and notebooks show it."""
    if not managed:
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")
