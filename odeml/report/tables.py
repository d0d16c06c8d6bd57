"""A fit's arrays as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from odeml.language.expressions import Symbol
from odeml.vectorized import Array

if TYPE_CHECKING:
    from odeml.result import Result


def time_frame(experiments: list[str], times: list[Array], parts: list[Array], columns: list[str]) -> pd.DataFrame:
    """Make a table indexed by time or, for several experiments, by experiment and time."""
    index = pd.Index(np.concatenate(times), name="t" if "time" in columns else "time")
    if len(experiments) > 1:
        names = np.repeat(experiments, [len(part) for part in times])
        index = pd.MultiIndex.from_arrays([names, index], names=["experiment", index.name])
    return pd.DataFrame(np.concatenate(parts), index, columns)


def track_frame(result: Result, field: str) -> pd.DataFrame:
    experiments, tracks = result.dataset.experiments, result.tracks
    times = [(experiment if field == "fitted" else track).times for experiment, track in zip(experiments, tracks)]
    # The last row of a track is the steady state, and the one before it the states on the way there.
    times = [
        e.as_written(t) if field == "fitted" else np.append(t[:-1], e.as_written(t[-1:]))
        for e, t in zip(experiments, times)
    ]
    columns = result.model.columns if field in ("fitted", "signals") else result.model.state_names
    parts = [getattr(track, field) for track in tracks]
    parts = [np.full((len(t), len(columns)), np.nan) if part is None else part for t, part in zip(times, parts)]
    return time_frame([experiment.name for experiment in experiments], times, parts, columns)


def prediction_frame(result: Result, times: list[Array], parts: list[tuple[Array, Array]]) -> pd.DataFrame:
    """Return the states, then each observable that is not simply the state of its name."""
    model, names = result.model, result.model.state_names
    own = [k for k, o in enumerate(model.observables) if o.expression != Symbol("state", o.column)]
    columns = [*names, *(model.columns[k] + " (observed)" * (model.columns[k] in names) for k in own)]
    tables = [np.hstack([states, signals[:, own]]) for states, signals in parts]
    return time_frame([experiment.name for experiment in result.dataset.experiments], times, tables, columns)


def minima_frame(result: Result) -> pd.DataFrame:
    rows = [
        [
            minimum["count"],
            minimum["cost"],
            minimum["rss"],
            minimum["poor"],
            *minimum["parameters"].values(),
            minimum.get("log_likelihood"),
        ]
        for minimum in result.details.get("minima", ())
    ]
    columns = ["count", "cost", "rss", "poor_fit", *result.parameter_values, "log_likelihood"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="minimum"), columns)


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrange a table as written to a file: the time first and the experiment, if there are several, last."""
    if frame.index.nlevels == 1:
        return frame.reset_index()
    table = frame.droplevel(0).reset_index()
    table.insert(len(table.columns), "experiment", frame.index.get_level_values(0), allow_duplicates=True)
    return table
