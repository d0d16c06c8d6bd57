"""The files of a PEtab problem, as rows of text that know where they stand."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from odeml.errors import DataError, ModelError, listing
from odeml.formats.files import text_of, yaml_of
from odeml.formats.formula import Formula, Refusal
from odeml.formats.petab.formulas import ID, read_formula

_ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://|[\\/]{2}")
_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
_NEEDED = ("parameter", "observable", "measurement")
# The columns that may be left out: of both versions, and of each.
_TITLES = {
    "parameter": ("parameterScale", "nominalValue"),
    "observable": ("observableTransformation", "noiseDistribution"),
    "measurement": ("observableParameters", "noiseParameters"),
}
_OWN_TITLES: dict[int, dict[str, tuple[str, ...]]] = {
    1: {
        "parameter": ("objectivePriorType", "objectivePriorParameters"),
        "measurement": ("preequilibrationConditionId", "simulationConditionId"),
    },
    2: {"parameter": ("priorDistribution", "priorParameters"), "measurement": ("experimentId",)},
}
NEAR_TITLE = 0.85


@dataclass(frozen=True, eq=False)
class Row:
    cells: dict[str, str]
    place: str

    def error(self, message: str) -> DataError:
        return DataError(f"{self.place}: {message}")

    def get(self, column: str) -> str:
        """Give a cell, or "" where it is empty or there is no such column."""
        return "" if (cell := self.cells.get(column, "")).lower() == "nan" else cell

    def need(self, column: str) -> str:
        if not (cell := self.get(column)):
            raise self.error(f"'{column}' is empty" if column in self.cells else f"the table has no column '{column}'")
        return cell

    def id(self, column: str) -> str:
        if not ID.fullmatch(cell := self.need(column)):
            raise self.error(f"{cell[:60]!r} is no id: '{column}' takes a letter, then letters, digits or '_'")
        return cell

    def numbers(self, column: str) -> list[float]:
        try:
            if not any(map(math.isnan, found := [float(part) for part in self.need(column).split(";")])):
                return found
        except ValueError:
            pass
        raise self.error(f"'{column}' is {self.cells[column][:60]!r}, expected a number")

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self.get(column):
            return default
        if len(found := self.numbers(column)) > 1:
            raise self.error(f"'{column}' is {self.cells[column][:60]!r}, expected one number")
        return found[0]

    def one_of(self, column: str, known: Iterable[str], default: str) -> str:
        if (cell := self.get(column) or default) not in (known := list(known)):
            raise self.error(f"the {column} '{cell[:60]}' is not supported; expected one of {listing(known, 20)}")
        return cell

    def formula(self, column: str, meaning: Callable[[str], Formula], text: str | None = None) -> Formula:
        try:
            return read_formula(self.need(column) if text is None else text, meaning)
        except Refusal as refusal:
            raise self.error(f"in '{column}', {refusal}") from None


def rows_by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.id(column), row)) is not row:
            raise row.error(f"'{row.id(column)}' is already defined, at {first.place}")
    return found


def _read_rows(path: Path) -> list[Row]:
    reader, rows = csv.reader(io.StringIO(text_of(path), newline=""), delimiter="\t", strict=True), []
    try:
        header = [title.strip() for title in next((cells for cells in reader if cells), [])]
        if len(header) == 1 and set(header[0]) & set(",;"):
            raise DataError(f"{path}: its columns must be parted by tabs")
        if twice := [title for k, title in enumerate(header) if title and title in header[:k]]:
            raise DataError(f"{path}: the column '{twice[0]}' stands twice")
        for cells in ([cell.strip() for cell in own] for own in reader):
            if any(cells[len(header) :]) or any(cell and not title for title, cell in zip(header, cells)):
                raise DataError(f"{path}, line {reader.line_num}: a cell has no title above it; tabs part the columns")
            if any("\n" in cell and "\t" in cell for cell in cells):
                raise DataError(
                    f"{path}, line {reader.line_num}: a quote that opened on an earlier line closes only here"
                )
            if any(cells):
                named = {title: cell for title, cell in zip(header, [*cells, *[""] * len(header)]) if title}
                rows.append(Row(named, f"{path}, line {reader.line_num}"))
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}; is a quote never closed?") from None
    return rows


def _with_titles_checked(path: Path, rows: list[Row], kind: str, version: int) -> list[Row]:
    """Refuse a title that would be passed over as a remark, though it is plainly meant to count."""
    titles = list(rows[0].cells) if rows else []
    own, other = ([*_TITLES.get(kind, ()), *_OWN_TITLES[v].get(kind, ())] for v in (version, 3 - version))
    lacking = {title.casefold(): title for title in own if title not in titles}
    for title in (title for title in titles if title not in own and any(row.cells[title] for row in rows)):
        if near := get_close_matches(title.casefold(), lacking, 1, NEAR_TITLE):
            raise DataError(f"{path}: the column '{title}' is unknown; did you mean '{lacking[near[0]]}'?")
        if title in other and title != "experimentId":
            raise DataError(
                f"{path}: the column '{title}' belongs to PEtab {3 - version}, but this is version {version}"
            )
    if kind == "experiment" and rows and "conditionId" not in titles:
        raise DataError(f"{path}: the table has no column 'conditionId'")
    return rows


@dataclass(frozen=True)
class Files:
    """`rows` has those of each kind of table, by a word of _KINDS."""

    version: int
    sbml: Path
    rows: dict[str, list[Row]]


def _paths(path: Path, key: str, names: Any) -> list[Path]:
    names = [names] if isinstance(names, str) and names else names or []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{path}: '{key}' must list the names of files")
    for name in names:
        if _ADDRESS.match(name):
            raise ModelError(f"{path}: '{key}' names the address {name[:100]}; odeml fetches nothing, so download it")
        if "\0" in name or not (path.parent / name).is_file():
            raise ModelError(f"{path}: '{key}' names {name[:200]!r}, but there is no such file")
    return [path.parent / name for name in names]


def _only(path: Path, key: str, found: Any, what: str) -> Any:
    if not isinstance(found, list) or not found:
        raise ModelError(f"{path} is no PEtab problem: it lacks '{key}'")
    if len(found) > 1:
        raise ModelError(f"{path}: '{key}' has {len(found)} entries, but several {what} at once are not supported")
    return found[0]


def _model_path(path: Path, index: dict[str, Any]) -> Path:
    if not isinstance(models := index.get("model_files"), dict):
        return _only(path, "sbml_files", _paths(path, "sbml_files", index.get("sbml_files")), "models")
    model = _only(path, "model_files", list(models.values()), "models")
    if (language := model.get("language") if isinstance(model, dict) else None) != "sbml":
        raise ModelError(f"{path}: the model's language {language!r} is not supported; only 'sbml' is")
    return _only(path, "location", _paths(path, "location", model.get("location")), "models")


def read_files(path: Path) -> Files:
    if not isinstance(index := yaml_of(path), dict) or "format_version" not in index:
        raise ModelError(f"{path} is no PEtab problem: it lacks 'format_version'")
    if (version := str(index["format_version"]).partition(".")[0]) not in ("1", "2"):
        raise ModelError(f"{path}: PEtab's version {index['format_version']} is not supported; 1 and 2 are")
    if extensions := index.get("extensions"):
        names = listing(map(str, extensions)) if isinstance(extensions, dict | list) else extensions
        raise ModelError(f"{path}: the extension {names} is not supported")
    if "problems" in index:
        problem = _only(path, "problems", index["problems"], "problems")
        index |= problem if isinstance(problem, dict) else {}
    sbml, rows = _model_path(path, index), {}
    for kind in _KINDS:
        key = f"{kind}_file" if f"{kind}_file" in index else f"{kind}_files"
        if not (paths := _paths(path, key, index.get(key))) and kind in _NEEDED:
            raise ModelError(f"{path} is no PEtab problem: it lacks '{key}'")
        rows[kind] = [row for own in paths for row in _with_titles_checked(own, _read_rows(own), kind, int(version))]
    if not rows["measurement"]:
        raise DataError(f"{path}: the table of measurements has no rows")
    return Files(int(version), sbml, rows)
