"""Result folders, formats 1 and 2. See docs/results.md."""

import json
import math
import platform
import re
import zipfile
from collections.abc import Callable, Collection
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from odeml.basics.blocked import PARTS, Blocked, Matrix
from odeml.data.dataset import Dataset, Doses, Experiment, Signal
from odeml.errors import DataError
from odeml.inference.assessment import AssessedFit, Assessment
from odeml.inference.intervals import Quantity
from odeml.language import configure, parse_with
from odeml.language.model import Model
from odeml.language.rewriting import tracking
from odeml.options.fitting import Options
from odeml.problem.solution import FitWarning, Track
from odeml.report.contents import figure_kinds
from odeml.report.folders import PathLike, end_move, own_files, replacing_folder, write_table, writing
from odeml.report.saved_analyses import saved_analyses
from odeml.report.tables import estimates_frame, flat, residuals_frame, track_frame
from odeml.runtime.garbage import uncollected

# The second differs only in keeping the correlations and the Hessian by blocks.
FORMAT, FORMAT_BY_BLOCKS = 1, 2
FILES = ("result.json", "states.csv", "report.html", "model.odeml", "arrays.npz", "parameters.csv", "residuals.csv")
GIVEN_PREFIX = "given-"  # of the tables that a fit got from Python
_ATTACHMENT = re.compile(rf"parameters\.tsv|simulations\.tsv|{GIVEN_PREFIX}[\w-]+\.csv")
ALSO_AS_PNG = ("fit", "delay", "alpha")


def strict(value: Any) -> Any:
    """Return a value in the types of strict JSON, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(record: Any) -> str:
    return json.dumps(strict(record), indent=2, allow_nan=False)


def to_json(result: AssessedFit, drawn: Collection[str] | None = None) -> str:
    """Give the record of a result, whose folder has all of its figures or only those that are `drawn`."""
    model, dataset = result.model, result.dataset
    kinds = [kind for kind in figure_kinds(result) if drawn is None or kind in drawn]
    figures = [*(f"{kind}.png" for kind in kinds if kind in ALSO_AS_PNG), *(f"{kind}.svg" for kind in kinds)]
    record = {
        "format": FORMAT_BY_BLOCKS if isinstance(result._correlations, Blocked) else FORMAT,
        "method": result.method,
        "converged": result.converged,
        "cost": result.cost,
        "cost_terms": result.cost_terms,
        "rss": result.rss,
        "n_data": result.n_data,
        "misfit": result.misfit,
        **{entry.name: getattr(result, entry.name) for entry in fields(Assessment)},
        "parameters": {name: asdict(quantity) for name, quantity in result.parameter_values.items()},
        "initial": {name: asdict(quantity) for name, quantity in result.initial_values.items()},
        "derived": {name: asdict(quantity) for name, quantity in result.derived_values.items()},
        "settings": result.settings,
        "stages": result.stages,
        "warnings": result.warnings,
        "details": result.details,
        "model": {
            "name": model.name,
            "file": Path(model.filename).name,
            "constants": dict(model.changed_constants),
            "observables": model.columns,
            "tracked": [state.name for state in model.states if state.drift],
        },
        "data": {
            "time": dataset.time_name,
            "time_unit": dataset.time_unit,
            "units": dataset.units,
            "origins": [experiment.origin for experiment in dataset.experiments],
            "notes": dataset.notes,
            "experiments": [experiment.name for experiment in dataset.experiments],
            "extras": list(dataset.experiments[0].extras),
        },
        "repeat": result.repeat,
        "files": [*FILES, *figures, *result.attachments],
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("odeml", "numpy", "scipy", "casadi", "pyomo")},
    }
    return json_text(record)


def _row_parts(model: Model) -> dict[str, list[str]]:
    """Give the names by whose order the optional columns of an experiment are numbered."""
    labels = list(dict.fromkeys(parameter.per for parameter in model.parameters if parameter.per))
    return {"censored": model.columns, "row_inputs": [signal.name for signal in model.inputs], "labels": labels}


def _correlation_arrays(correlations: Matrix) -> dict[str, Any]:
    if isinstance(correlations, Blocked):
        return {f"correlations.{name}": part for name, part in correlations.parts().items()}
    return {"correlations": correlations}


def _saved_correlations(record: dict[str, Any], arrays: Any) -> Matrix:
    if record["format"] == FORMAT_BY_BLOCKS:
        return Blocked.from_parts({name: arrays[f"correlations.{name}"] for name in PARTS})
    return arrays["correlations"]


def _arrays(result: AssessedFit) -> dict[str, Any]:
    arrays = _correlation_arrays(result._correlations)
    for k, (experiment, track) in enumerate(zip(result.dataset.experiments, result.tracks)):
        arrays[f"{k}.sample_times"] = experiment.times
        arrays[f"{k}.measured"] = np.array([experiment.measured[column] for column in result.model.columns])
        arrays[f"{k}.extras"] = np.array(list(experiment.extras.values()))
        for j, declared in enumerate(result.model.inputs):
            signal = experiment.inputs[declared.name]
            arrays[f"{k}.input.{j}"] = np.array([signal.times, signal.values])
        if doses := experiment.doses:
            arrays[f"{k}.doses"] = np.array([doses.times, *(doses.columns[n] for n in result.model.dose_columns)])
        if experiment.rest_time is not None:
            arrays[f"{k}.rest_time"] = np.array(experiment.rest_time)
        for part, names in _row_parts(result.model).items():
            found = getattr(experiment, part)
            arrays |= {f"{k}.{part}.{j}": found[name] for j, name in enumerate(names) if name in found}
        arrays |= {f"{k}.{name}": value for name, value in vars(track).items() if value is not None}
    return arrays


def save(result: AssessedFit, path: PathLike, is_urgent: Callable[[], bool] = lambda: False) -> None:
    """Write a result's folder. Once it `is_urgent`, as after Ctrl-C, no further figure is drawn."""
    from odeml.report.page import report_page

    with replacing_folder(path) as folder:
        for name, text in ({"model.odeml": result.model.text} | result.attachments).items():
            (folder / name).write_bytes(text.encode())
        np.savez(folder / "arrays.npz", **_arrays(result))
        write_table(flat(track_frame(result, "states")), folder / "states.csv")
        write_table(estimates_frame(result), folder / "parameters.csv")
        write_table(residuals_frame(result), folder / "residuals.csv")
        pictures = {} if is_urgent() else _draw_figures(result, folder, is_urgent)
        page = report_page(result, pictures, saved_analyses(result, Path(path)))
        (folder / "report.html").write_text(page, encoding="utf-8")
        (folder / "result.json").write_text(to_json(result, pictures) + "\n", encoding="utf-8")


def _draw_figures(result: AssessedFit, folder: Path, is_urgent: Callable[[], bool]) -> dict[str, bytes]:
    with uncollected():
        from odeml.report.figures.catalogue import figures_of
        from odeml.report.figures.style import png, svg

    pictures = {}
    for kind, draw in figures_of(result).items():
        if is_urgent():
            break
        figure = draw(result)
        pictures[kind] = svg(figure)
        (folder / f"{kind}.svg").write_bytes(pictures[kind])
        if kind in ALSO_AS_PNG:
            (folder / f"{kind}.png").write_bytes(png(figure))
    return pictures


def renew_report(result: AssessedFit, folder: Path) -> None:
    """Write the report of a result's folder again, with the analyses that are there now."""
    from odeml.report.figures.catalogue import figures_of
    from odeml.report.figures.style import svg
    from odeml.report.page import report_page

    saved = {name: folder / name for name in own_files(folder) or () if (folder / name).is_file()}
    pictures = {
        kind: saved[f"{kind}.svg"].read_bytes() if f"{kind}.svg" in saved else svg(draw(result))
        for kind, draw in figures_of(result).items()
    }
    with writing(folder / "report.html") as temporary:
        temporary.write_text(report_page(result, pictures, saved_analyses(result, folder)), encoding="utf-8")


def _number(value: Any) -> Any:
    return math.nan if value is None else value


def _quantities(records: dict[str, Any]) -> dict[str, Quantity]:
    return {name: Quantity(*(_number(record[f.name]) for f in fields(Quantity))) for name, record in records.items()}


def folder_of(path: PathLike) -> Path:
    return Path(path).parent if Path(path).name == "result.json" else Path(path)


def load(path: PathLike) -> tuple[dict[str, Any], Assessment | None]:
    """Return the fields of the Result in a result folder, and its likelihood if that was saved."""
    if not isinstance(path, str | PurePath):
        raise DataError(f"expected a result or the path of a result folder, found {type(path).__name__}")
    end_move(folder := folder_of(path))
    try:
        record = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        if record["format"] not in (FORMAT, FORMAT_BY_BLOCKS):
            raise DataError(f"{folder} has format {record['format']}, but this odeml reads formats 1 and 2; upgrade it")
        with (folder / "arrays.npz").open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            values = _restore(record, (folder / "model.odeml").read_text(encoding="utf-8"), arrays)
        attached = [name for name in record["files"] if _ATTACHMENT.fullmatch(name) and (folder / name).exists()]
        values["attachments"] = {name: (folder / name).read_text(encoding="utf-8") for name in attached}
        return values, _assessment(record)
    except OSError as error:
        raise DataError(f"{folder} is not a whole odeml result: {error.filename}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"{folder} is not an odeml result, or is damaged: {error}") from None


def _assessment(record: dict[str, Any]) -> Assessment | None:
    if "log_likelihood" not in record:
        return None
    worst: dict[str, Any] = {"log_likelihood": -math.inf, "log_prior": -math.inf, "aic": math.inf, "bic": math.inf}
    return Assessment(
        **{f.name: worst[f.name] if record[f.name] is None else record[f.name] for f in fields(Assessment)}
    )


def _restore(record: dict[str, Any], text: str, arrays: Any) -> dict[str, Any]:
    about = record["model"]
    model = configure(parse_with(text, about["file"], about["constants"]), Options(observe=tuple(about["observables"])))
    model, data = tracking(model, about["tracked"]), record["data"]
    experiments, tracks = [], []
    for k, name in enumerate(record["data"]["experiments"]):
        inputs = {}
        for j, declared in enumerate(model.inputs):
            times, values = arrays[f"{k}.input.{j}"]
            inputs[declared.name] = Signal(times, values, declared.hold)
        measured = dict(zip(model.columns, arrays[f"{k}.measured"]))
        extras = dict(zip(record["data"]["extras"], arrays[f"{k}.extras"]))
        parts: dict[str, Any] = {
            part: {own: arrays[f"{k}.{part}.{j}"] for j, own in enumerate(names) if f"{k}.{part}.{j}" in arrays}
            for part, names in _row_parts(model).items()
        }
        if f"{k}.doses" in arrays:
            times, *columns = arrays[f"{k}.doses"]
            parts["doses"] = Doses(times, dict(zip(model.dose_columns, columns)))
        if f"{k}.rest_time" in arrays:
            parts["rest_time"] = float(arrays[f"{k}.rest_time"])
        experiments.append(
            Experiment(name, arrays[f"{k}.sample_times"], measured, inputs, extras, data["origins"][k], **parts)
        )
        tracks.append(Track(**{f.name: arrays[f"{k}.{f.name}"] for f in fields(Track) if f"{k}.{f.name}" in arrays}))
    return {
        "model": model,
        "dataset": Dataset(
            tuple(experiments),
            data["time"],
            (),
            tuple(data["notes"]),
            data["time_unit"],
            units=dict(data.get("units", {})),
        ),
        "cost": _number(record["cost"]),
        "rss": _number(record["rss"]),
        "parameter_values": _quantities(record["parameters"]),
        "initial_values": _quantities(record["initial"]),
        "derived_values": _quantities(record.get("derived", {})),
        "_correlations": _saved_correlations(record, arrays),
        "repeat": record.get("repeat", {}),
        "tracks": tracks,
        "warnings": [FitWarning(warning["code"], warning["message"]) for warning in record["warnings"]],
    } | {name: record[name] for name in ("method", "converged", "cost_terms", "settings", "stages", "details")}
