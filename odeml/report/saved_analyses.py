"""Reading back the analyses in a folder, and telling whether they belong to its fit."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from odeml.errors import DataError, OptionError
from odeml.inference.findings import Findings
from odeml.inference.record import FitRecord
from odeml.language.model import Model
from odeml.report.text import frame_cells

TITLES = {
    "sample": "Posterior",
    "profile": "Profile likelihoods",
    "landscape": "Cost over two parameters",
    "diagnose": "Diagnosis",
    "compare": "Comparison of methods",
    "rank": "Comparison of models",
    "observability": "Observability",
    "basin": "Success on simulated data",
    "diagram": "Convergence diagram",
}


def _mark(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def marks_of(subject: Model | FitRecord | None) -> dict[str, str]:
    if subject is None or isinstance(subject, Model):
        return {"model": _mark(subject.text)} if subject else {}
    estimates = [float(quantity.value) for quantity in subject.parameter_values.values()]
    return marks_of(subject.model) | {"fit": _mark(estimates, float(subject.rss), subject.n_data)}


@dataclass
class SavedAnalysis:
    """`tables` have their titles in the first row. `doubt` says why it may not belong to the fit beside it."""

    kind: str
    tables: list[list[list[str]]]
    notes: list[str]
    warnings: list[dict[str, str]]
    doubt: str | None
    figure: Path | None

    @property
    def title(self) -> str:
        return TITLES[self.kind]


def _doubt(result: FitRecord, about: dict[str, str] | None) -> str | None:
    if about is None:
        return "It does not record which fit it was made for."
    changed = [key for key, mark in marks_of(result).items() if about.get(key, mark) != mark]
    return f"It was made for another {changed[0]}; run it again." if changed else None


def _read(result: FitRecord, folder: Path, kind: str) -> SavedAnalysis | None:
    record: Any = json.loads((folder / f"{kind}.json").read_text(encoding="utf-8"))
    if record["analysis"] != kind or "table" not in record:
        return None
    shown = record.get("shown") or {
        "tables": [[row[1:] for row in frame_cells(pd.DataFrame(record["table"]))]],
        "notes": record["notes"],
    }
    figure = next((path for ending in ("svg", "png") if (path := folder / f"{kind}.{ending}").is_file()), None)
    tables, warnings = [[list(map(str, row)) for row in table] for table in shown["tables"]], record.get("warnings", [])
    warnings = [{key: str(warning[key]) for key in ("code", "message")} for warning in warnings]
    return SavedAnalysis(kind, tables, list(shown["notes"]), warnings, _doubt(result, record.get("about")), figure)


def saved_analyses(result: FitRecord, folder: Path) -> list[SavedAnalysis]:
    found = []
    for kind in TITLES:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # there is none, or it is the user's
            found.append(_read(result, folder, kind))
    return list(filter(None, found))


def own_draws(result: FitRecord, findings: Findings) -> tuple[pd.DataFrame, list[str]]:
    """Give the draws, with the warnings about them."""
    if _doubt(result, findings.about):
        raise OptionError("option 'bands': these draws are of another fit")
    return findings.tables["draws"], [warning.message for warning in findings.warnings]


def saved_draws(result: FitRecord, folder: Path | None) -> tuple[pd.DataFrame, list[str]]:
    if not (folder and (found := [own for own in saved_analyses(result, folder) if own.kind == "sample"])):
        raise OptionError("option 'bands': the result's folder holds no draws; run `odeml sample` on it first")
    if found[0].doubt:
        raise OptionError(f"option 'bands': the draws in {folder} are of another fit; run `odeml sample` again")
    try:
        draws = pd.read_csv(folder / "sample.draws.csv", index_col=[0, 1], dtype=float)
        if len(draws) == 0 or list(draws) != [row[0] for row in found[0].tables[0][1:]]:
            raise ValueError("its columns are not those of sample.json")
    except (OSError, ValueError, IndexError) as error:
        raise DataError(f"cannot read the draws in {folder / 'sample.draws.csv'}: {error}") from None
    return draws, [warning["message"] for warning in found[0].warnings]
