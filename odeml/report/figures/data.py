"""Drawing measurements."""

from __future__ import annotations

from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.report.figures.style import plain_log_axis, thinned

WIDE_RANGE = 30  # values with lognormal noise that span more than this factor get a log axis


def draw_values(axes: Any, x: Array, values: Array, sides: Array, colour: Any) -> None:
    """Draw dots, and a triangle for each limit, which points to where the value lies."""
    x, values, sides = (part[~np.isnan(values)] for part in (x, values, sides))
    x, values, sides = (part[thinned(len(x))] for part in (x, values, sides))
    size = 4.5 if len(x) < 100 else 2.5 if len(x) < 2000 else 1
    axes.plot(
        x[sides == 0],
        values[sides == 0],
        "o",
        ms=size,
        mew=0,
        color=colour,
        label="data",
        zorder=3 if len(x) < 200 else 2,
    )
    for side, marker in (-1, "v"), (1, "^"):
        if (sides == side).any():
            axes.plot(
                x[sides == side], values[sides == side], marker, ms=5, mfc="none", mew=0.8, color=colour, label="limit"
            )


def is_wide(needs_positive_values: bool, values: Array) -> bool:
    return needs_positive_values and np.nanmax(values) > WIDE_RANGE * np.nanmin(values)


def log_axis_for(axes: Any, values: Array) -> None:
    axes.set(yscale="log", ylim=(np.nanmin(values) / 3, np.nanmax(values) * 2))
    plain_log_axis(axes.yaxis)
