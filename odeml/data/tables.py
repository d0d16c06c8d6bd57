"""A table as it was handed over: a file, a DataFrame or a dict of arrays."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.errors import DataError, listing, suggestion

MISSING = {"", "na", "nan", "n/a", "null", "none", "<na>"}


@dataclass(frozen=True)
class Table:
    """Cells stay as they came until a column is asked for. `lines` are the rows' numbers in the file."""

    name: str
    header: Sequence[str]
    cells: Sequence[Sequence[Any]]
    lines: Sequence[int] | None = None

    def place(self, row: int) -> str:
        return f"{self.name}, row {row + 1}" if self.lines is None else f"{self.name}, line {self.lines[row]}"

    def find(self, name: str) -> int | None:
        matches = [k for k, title in enumerate(self.header) if title == name]
        if len(matches) > 1:
            raise DataError(f"{self.name}: {len(matches)} columns are named '{name}'")
        return matches[0] if matches else None

    def require(self, name: str, role: str) -> int:
        if (column := self.find(name)) is None:
            raise DataError(
                f"{self.name}: no column for {role} '{name}'; the columns are "
                f"{listing(self.header, 40)}{suggestion(name, self.header)}"
            )
        return column

    def numbers(self, column: int) -> NDArray[Any]:
        """The column as floats, with NaN where a value is missing."""
        cells = self.cells[column]
        try:
            if getattr(cells, "dtype", np.dtype(float)).kind in "cmM":
                raise TypeError
            values = np.array(cells, float)
        except (TypeError, ValueError):
            values = np.array([self._number(cell, row, column) for row, cell in enumerate(cells)])
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise DataError(f"{self.place(infinite[0])}, column '{self.header[column]}': the value is infinite")
        return values

    def _number(self, cell: Any, row: int, column: int) -> float:
        if str(cell).strip().lower() in MISSING:
            return np.nan
        try:
            return float(str(cell))
        except ValueError:
            place = f"{self.place(row)}, column '{self.header[column]}'"
            raise DataError(f"{place}: expected a number, found {str(cell)[:40]!r}") from None

    def labels(self, column: int) -> list[str]:
        labels = [
            str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
            for cell in self.cells[column]
        ]
        for row, label in enumerate(labels):
            if label.lower() in ("", "nan", "<na>"):
                raise DataError(f"{self.place(row)}, column '{self.header[column]}': the experiment is not named")
        return labels


def read_table(source: Any, name: str = "the data") -> Table:
    """`name` is what messages call a table that is not a file."""
    if isinstance(source, str | os.PathLike):
        table = _read_file(Path(source))
    elif hasattr(source, "columns") and hasattr(source, "reset_index"):
        # An index that carries information is the time, or the experiment, and comes first.
        informative = any(n is not None and n not in source.columns for n in source.index.names) or (
            source.index.dtype.kind in "fmM" and source.index.name is None
        )
        frame = source.reset_index(allow_duplicates=True) if informative else source
        table = Table(name, [str(title) for title in frame.columns], [v.to_numpy() for _, v in frame.items()])
    elif isinstance(source, Mapping):
        table = _from_mapping(source, name)
    else:
        raise DataError(f"{name}: expected a path, a DataFrame or a dict of arrays, found {type(source).__name__}")
    if not table.cells or not len(table.cells[0]):
        raise DataError(f"{table.name}: the table has no rows")
    return table


def _from_mapping(source: Mapping[Any, Any], name: str) -> Table:
    columns: dict[str, Any] = {}
    for title, values in source.items():
        try:
            columns[str(title)] = column = np.asarray(values)
        except ValueError:
            raise DataError(f"{name}, column '{title}': expected a list of numbers") from None
        if column.ndim != 1:
            raise DataError(f"{name}, column '{title}': expected a list of numbers, found the shape {column.shape}")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{title} has {len(column)}" for title, column in columns.items())
        raise DataError(f"{name}: the columns differ in length: {lengths}")
    return Table(name, list(columns), list(columns.values()))


def _read_file(path: Path) -> Table:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise DataError(f"cannot read the table {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise DataError(f"{path}: this is not UTF-8 text; save the table as CSV in UTF-8") from None
    reader = csv.reader(io.StringIO(text))
    try:
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}") from None
    if len(rows) < 2:
        raise DataError(f"{path}: the table has no rows")
    (_, header), *body = rows
    for line, row in body:
        if len(row) != len(header):
            raise DataError(f"{path}, line {line}: found {len(row)} cells, but the header has {len(header)}")
    cells = list(zip(*(row for _, row in body)))
    return Table(str(path), [title.strip() for title in header], cells, [line for line, _ in body])
