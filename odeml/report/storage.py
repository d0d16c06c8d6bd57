"""Result folders, format 1. See docs/results.md."""

import json
import math
import platform
import zipfile
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from odeml.data.dataset import Dataset, Experiment, Signal
from odeml.errors import DataError
from odeml.language import configure, parse_with
from odeml.language.rewriting import tracking
from odeml.methods.estimate import Estimate, FitWarning, Quantity, Track
from odeml.options import Options
from odeml.report.folders import PathLike, replacing_folder, write_table
from odeml.report.frames import flat, track_frame

FORMAT = 1
FILES = ("result.json", "states.csv", "fit.png", "report.html", "model.odeml", "arrays.npz")
SCAN_FILES = {"delay_scan": "delay.png", "alpha_segments": "alpha.png"}


def strict(value: Any) -> Any:
    """A value in the types of strict JSON, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(record: Any) -> str:
    return json.dumps(strict(record), indent=2, allow_nan=False)


def to_json(estimate: Estimate) -> str:
    model, dataset = estimate.model, estimate.dataset
    record = {
        "format": FORMAT,
        "method": estimate.method,
        "converged": estimate.converged,
        "cost": estimate.cost,
        "cost_terms": estimate.cost_terms,
        "rss": estimate.rss,
        "n_data": estimate.n_data,
        "parameters": {name: asdict(quantity) for name, quantity in estimate.parameter_values.items()},
        "initial": {name: asdict(quantity) for name, quantity in estimate.initial_values.items()},
        "settings": estimate.settings,
        "stages": estimate.stages,
        "warnings": estimate.warnings,
        "details": estimate.details,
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
            "origins": [experiment.origin for experiment in dataset.experiments],
            "notes": dataset.notes,
            "experiments": [experiment.name for experiment in dataset.experiments],
            "extras": list(dataset.experiments[0].extras),
        },
        "files": [*FILES, *(name for key, name in SCAN_FILES.items() if key in estimate.details)],
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("odeml", "numpy", "scipy", "casadi", "pyomo")},
    }
    return json_text(record)


def _arrays(estimate: Estimate) -> dict[str, Any]:
    arrays = {"correlations": estimate.correlations}
    for k, (experiment, track) in enumerate(zip(estimate.dataset.experiments, estimate.tracks)):
        arrays[f"{k}.sample_times"] = experiment.times
        arrays[f"{k}.measured"] = np.array([experiment.measured[column] for column in estimate.model.columns])
        arrays[f"{k}.extras"] = np.array(list(experiment.extras.values()))
        for j, declared in enumerate(estimate.model.inputs):
            signal = experiment.inputs[declared.name]
            arrays[f"{k}.input.{j}"] = np.array([signal.times, signal.values])
        arrays |= {f"{k}.{name}": value for name, value in vars(track).items() if value is not None}
    return arrays


def save(estimate: Estimate, path: PathLike) -> None:
    from odeml.report.fit_figure import figures_of
    from odeml.report.page import report_page
    from odeml.report.style import png

    with replacing_folder(path) as folder:
        (folder / "model.odeml").write_text(estimate.model.text, encoding="utf-8")
        np.savez(folder / "arrays.npz", **_arrays(estimate))
        write_table(flat(track_frame(estimate, "states")), folder / "states.csv")
        pictures = {kind: png(draw(estimate)) for kind, draw in figures_of(estimate).items()}
        for kind in pictures.keys() & {"fit", "delay", "alpha"}:
            (folder / f"{kind}.png").write_bytes(pictures[kind])
        (folder / "report.html").write_text(report_page(estimate, pictures), encoding="utf-8")
        (folder / "result.json").write_text(to_json(estimate) + "\n", encoding="utf-8")


def _number(value: Any) -> Any:
    return math.nan if value is None else value


def _quantities(records: dict[str, Any]) -> dict[str, Quantity]:
    return {name: Quantity(*(_number(record[f.name]) for f in fields(Quantity))) for name, record in records.items()}


def load(path: PathLike) -> dict[str, Any]:
    """The fields of the Estimate in a result folder."""
    if not isinstance(path, str | PurePath):
        raise DataError(f"expected a result or the path of a result folder, found {type(path).__name__}")
    folder = Path(path).parent if Path(path).name == "result.json" else Path(path)
    try:
        record = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        if record["format"] != FORMAT:
            raise DataError(f"{folder} has format {record['format']}, but this odeml reads format {FORMAT}; upgrade it")
        with (folder / "arrays.npz").open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return _restore(record, (folder / "model.odeml").read_text(encoding="utf-8"), arrays)
    except OSError as error:
        raise DataError(f"{folder} is not a whole odeml result: {error.filename}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"{folder} is not an odeml result, or is damaged: {error}") from None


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
        experiments.append(Experiment(name, arrays[f"{k}.sample_times"], measured, inputs, extras, data["origins"][k]))
        tracks.append(Track(**{f.name: arrays[f"{k}.{f.name}"] for f in fields(Track) if f"{k}.{f.name}" in arrays}))
    return {
        "model": model,
        "dataset": Dataset(tuple(experiments), data["time"], (), tuple(data["notes"]), data["time_unit"]),
        "cost": _number(record["cost"]),
        "rss": _number(record["rss"]),
        "parameter_values": _quantities(record["parameters"]),
        "initial_values": _quantities(record["initial"]),
        "correlations": arrays["correlations"],
        "tracks": tracks,
        "warnings": [FitWarning(warning["code"], warning["message"]) for warning in record["warnings"]],
    } | {name: record[name] for name in ("method", "converged", "cost_terms", "settings", "stages", "details")}
