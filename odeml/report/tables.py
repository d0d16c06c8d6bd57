"""A fit's arrays as tables."""

import numpy as np
import pandas as pd

from odeml.basics.vectorized import Array
from odeml.inference.assessment import AssessedFit
from odeml.inference.bands import Limits
from odeml.inference.likelihood import quantile_residuals
from odeml.inference.prediction import Prediction
from odeml.inference.restore import shown_reading
from odeml.language.expressions import Symbol
from odeml.problem.rows import data_errors
from odeml.problem.solution import first_name


def time_frame(experiments: list[str], times: list[Array], parts: list[Array], columns: list[str]) -> pd.DataFrame:
    """Make a table indexed by time or, for several experiments, by experiment and time."""
    index = pd.Index(np.concatenate(times), name="t" if "time" in columns else "time")
    if len(experiments) > 1:
        names = np.repeat(experiments, [len(part) for part in times])
        index = pd.MultiIndex.from_arrays([names, index], names=["experiment", index.name])
    return pd.DataFrame(np.concatenate(parts), index, columns)


def track_frame(result: AssessedFit, field: str) -> pd.DataFrame:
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


def prediction_frame(result: AssessedFit, parts: list[Prediction], limits: list[Limits] | None) -> pd.DataFrame:
    """Return the states, then each observable that is not simply the state of its name, and then any bands."""
    model, names = result.model, result.model.state_names
    own = [k for k, o in enumerate(model.observables) if o.expression != Symbol("state", o.column)]
    columns = [*names, *(model.columns[k] + " (observed)" * (model.columns[k] in names) for k in own)]
    tables = [np.hstack([part.states, part.signals[:, own]]) for part in parts]
    if limits:
        banded = [*columns, *(f"{column} new" for column in model.columns)]
        columns += [f"{name} {end}" for name in banded for end in ("low", "high")]
        ends = (np.concatenate([part.states, part.signals[:, :, own], part.measurements], axis=2) for part in limits)
        tables = [
            np.hstack([table, pairs.transpose(1, 2, 0).reshape(len(table), -1)]) for table, pairs in zip(tables, ends)
        ]
    return time_frame([e.name for e in result.dataset.experiments], [part.times for part in parts], tables, columns)


def estimates_frame(result: AssessedFit) -> pd.DataFrame:
    """List the parameters, what is derived from them, and the initial values."""
    parts = {
        "parameter": result.parameters,
        "derived": result.derived,
        "initial": result.initial.rename(index=first_name),
    }
    return pd.concat([part.assign(kind=kind) for kind, part in parts.items() if len(part)]).reset_index()


def residuals_frame(result: AssessedFit) -> pd.DataFrame:
    """List each measurement beside the fit, and beside the equations' own solution."""
    dataset, shown, solution, frames = result.dataset, shown_reading(result), result._check.solution, []
    errors, sizes = data_errors(shown.task, shown.fitted), [len(experiment.times) for experiment in dataset.experiments]
    for k, observable in enumerate(result.model.observables):
        columns = {
            "experiment": np.repeat([experiment.name for experiment in dataset.experiments], sizes),
            "time": np.concatenate([experiment.as_written(experiment.times) for experiment in dataset.experiments]),
            "observable": observable.column,
            "measured": dataset.column(observable.column),
            "censored": np.array(["below", "", "above"], object)[dataset.sides(observable.column) + 1],
            "fitted": shown.fitted[:, k],
            "residual": errors[observable.column],
            "solution": solution.fitted[:, k] if solution else np.nan,
            "quantile_residual": quantile_residuals(solution, observable) if solution else np.nan,
        }
        frames.append(pd.DataFrame(columns).dropna(subset="measured"))
    return pd.concat(frames)


def minima_frame(result: AssessedFit) -> pd.DataFrame:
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
