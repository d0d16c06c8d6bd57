"""A look inside one fit: the curvature of its cost, its consistency with the equations, and its residuals."""

import numpy as np
import pandas as pd

from odeml.analysis.consistency import Departure, consistencies, departures, equation_names
from odeml.basics.vectorized import Array
from odeml.inference.findings import Findings
from odeml.inference.intervals import saved_hessian
from odeml.inference.restore import start_of, task_of
from odeml.problem.floor import noise_floor
from odeml.problem.rows import data_errors
from odeml.result import Result


def parameter_hessian(result: Result) -> pd.DataFrame | None:
    """Return the Gauss-Newton Hessian over the free parameters, in natural units, with the states eliminated."""
    if "curvature" not in result.details:
        return None
    task, values = task_of(result), start_of(result).parameters
    units = np.where([unknown.parameter.log for unknown in task.unknowns], values, 1.0)
    hessian = saved_hessian(result.details, len(units)) / np.outer(units, units)
    names = list(result.parameter_values)
    return pd.DataFrame(hessian, names, names).loc[task.is_searched, task.is_searched]


def directions_of(hessian: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, the least first, and unit directions as rows, each with its largest entry positive."""
    values, axes = np.linalg.eigh(np.nan_to_num(hessian))
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(values))]) if len(values) else values
    return values.clip(0), (axes * signs).T


def _residual_checks(result: Result) -> pd.DataFrame:
    task, rows = task_of(result), {}
    errors = data_errors(task, np.concatenate([track.fitted for track in result.tracks]))
    for observable in result.model.observables:
        values = errors[observable.column][~np.isnan(errors[observable.column])]
        size = np.sqrt(np.mean(values**2))
        rows[observable.column] = {
            "values": len(values),
            "mean": values.mean(),
            "rms": size,
            "noise floor": noise_floor(task.dataset, observable).below,
            "lag-1 correlation": values[1:] @ values[:-1] / (values @ values or 1.0),
            "largest over rms": np.abs(values).max() / (size or 1.0),
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="column"))


def diagnose_fit(result: Result) -> Findings:
    notes = [f"warning ({warning.code}): {warning.message}" for warning in result.warnings]
    if (hessian := parameter_hessian(result)) is None:
        hessian = pd.DataFrame()
        notes.append("the fit has no error bars, so the curvature of its cost is not known")
    values, axes = directions_of(hessian.to_numpy(float))
    table = pd.DataFrame(
        np.column_stack([values, axes]),
        pd.RangeIndex(1, len(values) + 1, name="direction"),
        ["Hessian eigenvalue", *hessian.columns],
    )
    names, parts = equation_names(result), departures(result)
    values_of_r = consistencies(result, parts)
    means = np.mean(list(map(Departure.mean, parts, values_of_r)), axis=0) if parts else np.full(len(names), np.nan)
    consistency = pd.DataFrame({"R": [*means, means.mean()]}, pd.Index([*names, "all equations"], name="equation"))
    frames = [pd.DataFrame(r, pd.Index(part.times, name="time"), names) for part, r in zip(parts, values_of_r)]
    tables = {"consistency": consistency, "residuals": _residual_checks(result)}
    tables |= {
        "hessian": hessian.rename_axis("parameter"),
        "consistency_over_time": pd.concat(frames) if frames else pd.DataFrame(),
    }
    return Findings(
        "diagnose",
        table,
        tables,
        notes or ["the fit has no warnings"],
        {"result": result, "shown": ["consistency", "residuals"]},
    )
