"""A table as it was handed over: a file, a DataFrame or a dict of arrays."""

import datetime as dt
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import MISSING, as_title, decimal_marks, filled_down, is_date_or_time, split_limit, to_number
from odeml.data.clock import is_clock_only, is_compact_date, read_times
from odeml.data.files import from_arrays, read_file
from odeml.data.layout import Cells
from odeml.data.names import TIME_NAMES, matches, split_unit
from odeml.data.text_column import TextColumn
from odeml.errors import DataError, listing, suggestion
from odeml.options.tables import SECONDS_IN, TableOptions

# odeml writes an apostrophe before a name that a spreadsheet would take for a formula.
_GUARD = re.compile(r"^'(?=[-=+@])")
_LIMIT_SIGNS = tuple("<>≤≥")


def _has_any(cells: Sequence[Any], characters: str) -> bool:
    """Say whether one of the characters stands in a cell of text."""
    if isinstance(cells, TextColumn):
        return cells.has_any(characters)
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "OU":
        return False
    text = "".join(cell for cell in cells if isinstance(cell, str))
    return any(character in text for character in characters)


@dataclass(frozen=True)
class Table:
    """Cells stay as they came until a column is asked for. `lines` are the rows' numbers in the file, and `wanted`
    is every name that will be looked for."""

    name: str
    header: Sequence[str]
    cells: Sequence[Sequence[Any]]
    lines: Sequence[int] | None
    wanted: Collection[str]
    options: TableOptions
    names_of_rows: tuple[str, ...] = ()  # the columns that were made from long format
    notes: tuple[str, ...] = ()
    is_turned: bool = False  # if so, `lines` are the file's columns

    def place(self, row: int, column: int | None = None) -> str:
        if self.is_turned and self.lines:
            return f"{self.name}, column {self.lines[row]}" + f", row '{self.header[column or 0]}'" * (
                column is not None
            )
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.name}, {where}" + ("" if column is None else f", column '{self.header[column]}'")

    def find(self, name: str) -> int | None:
        found = matches(self.header, name, [*self.wanted, *TIME_NAMES])
        if len(found) > 1:
            raise DataError(
                f"{self.name}: '{name}' could be any of the columns {listing(repr(self.header[k]) for k in found)}; "
                "rename all but one or, if each has times of its own, put them one below the other"
            )
        return found[0] if found else None

    def require(self, name: str, role: str) -> int:
        if (column := self.find(name)) is None:
            titles = [title[:60] for title in self.header if title]
            hint = "; to fit one or more of them as it, name them with --series" * (role == "the observable")
            raise DataError(
                f"{self.name}: no column for {role} '{name}'; "
                f"the columns are {listing(titles, 40)}{suggestion(name, titles[:1000]) or hint}"
            )
        return column

    def is_missing(self, cell: Any) -> bool:
        return (text := str(cell).strip()).lower() in MISSING or text in self.options.missing

    @cached_property
    def _marks(self) -> list[set[str]]:
        if not any(_has_any(cells, ",") for cells in self.cells):
            return [{"point"}] * len(self.cells)
        return [decimal_marks(cells.shapes if isinstance(cells, TextColumn) else cells) for cells in self.cells]

    def _decimal(self, column: int) -> str:
        """Tell the decimal mark from the column's own cells or, where they could be read both ways, from the other
        columns."""
        own, anywhere = self._marks[column], set[str]().union(*self._marks)
        if self.options.decimal or len(own) == 1:
            return self.options.decimal or next(iter(own))
        for row, cell in enumerate(self.cells[column] if _has_any(self.cells[column], ".,") else ()):
            readings = [to_number(cell, mark) for mark in ("point", "comma")] if isinstance(cell, str) else [0, 0]
            if own and readings[0] is None and readings[1] is not None:
                raise DataError(
                    f"{self.place(row, column)}: {cell!r} has a decimal comma, but other cells have a decimal point"
                )
            doubtful = "comma" in anywhere if "." in str(cell) else anywhere != {"comma"}
            if not own and readings[0] != readings[1] and doubtful:
                raise DataError(
                    f"{self.place(row, column)}: {cell!r} may be {readings[0]:g} or {readings[1]:g}; "
                    "say which with --decimal point or --decimal comma"
                )
        return "comma" if anywhere == {"comma"} else "point"

    def _converted(self, cells: Sequence[Any], rows: Iterable[int], column: int, decimal: str) -> NDArray[Any]:
        """Convert the cells that stand in these rows of a column."""
        kind = getattr(cells, "dtype", np.dtype(object)).kind
        if kind in "fiub" or (kind in "OU" and decimal == "point" and not _has_any(cells, "_")):
            with suppress(TypeError, ValueError, OverflowError):
                return np.array(cells, float)
        known = dict[str, float]()
        values = []
        for row, cell in zip(rows, cells):
            if not isinstance(cell, str):
                values.append(self._number(cell, row, column, decimal))
                continue
            if cell not in known:
                known[cell] = self._number(cell, row, column, decimal)
            values.append(known[cell])
        return np.array(values)

    def numbers(self, column: int, may_be_endless: bool = False) -> NDArray[Any]:
        """Return the column as floats, with NaN where a value is missing."""
        cells = self.cells[column]
        decimal = self._decimal(column)
        if isinstance(cells, TextColumn):
            values, rows, others = cells.plain_numbers(decimal)
            values[rows] = self._converted(others, rows, column, decimal)
        else:
            values = self._converted(cells, range(len(cells)), column, decimal)
        for text in self.options.missing:
            if (number := to_number(text, decimal)) is not None:
                values[values == number] = np.nan
        is_too_large = np.abs(values) > 1e150
        if may_be_endless:
            is_too_large &= values != np.inf
        if is_too_large.any():
            row = int(is_too_large.argmax())
            raise DataError(
                f"{self.place(row, column)}: the value is infinite or too large; if it stands for a gap, "
                "name it with --missing"
            )
        return values

    def limits(self, column: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return a measured column as floats, and the sign, such as `<`, of each cell that is a limit."""
        cells = self.cells[column]
        if not _has_any(cells, "".join(_LIMIT_SIGNS)) or not any(
            isinstance(cell, str) and cell.lstrip().startswith(_LIMIT_SIGNS) for cell in cells
        ):
            return self.numbers(column), np.full(len(cells), "")
        signs, rest = self._split_limits(cells)
        bare = replace(self, cells=[rest if k == column else other for k, other in enumerate(self.cells)])
        values = bare.numbers(column)
        return values, np.where(np.isnan(values), "", signs)

    def _split_limits(self, cells: Sequence[Any]) -> tuple[NDArray[Any], Sequence[Any]]:
        """Give the sign of each cell that is a limit, and the cells without these signs and with their gaps empty."""
        signs = np.full(len(cells), "", "U2")
        rest = list(cells)
        for row, text in enumerate(map(str.strip, map(str, rest))):
            # Most cells are numbers, and this tells them quickly.
            if text[-1:].isdigit() and text[0] not in _LIMIT_SIGNS and text not in self.options.missing:
                continue
            signs[row], rest[row] = ("", "") if self.is_missing(text) else split_limit(rest[row])
        return signs, TextColumn("\n".join(rest)) if isinstance(cells, TextColumn) else rest

    def _number(self, cell: Any, row: int, column: int, decimal: str) -> float:
        if self.is_missing(cell):
            return np.nan
        if (number := to_number(str(cell), decimal if isinstance(cell, str) else "point")) is not None:
            return number
        if (text := str(cell).strip()[:40]).lower() in ("inf", "infinity", "∞"):
            return np.inf
        kind = "not a number; correct it, or"
        if split_limit(text)[0]:
            kind = "a limit, which only a measurement can be; enter a value for it, or"
        elif text[:1] in "<>≤≥":
            kind = "a limit without its number; write it as in <0.05, or"
        raise DataError(f"{self.place(row, column)}: {text!r} is {kind} leave such cells out with --missing {text!r}")

    def is_dated(self, column: int) -> bool:
        first = next((cell for cell in self.cells[column] if not self.is_missing(cell)), None)
        if is_compact_date(first):
            return all(is_compact_date(cell) or self.is_missing(cell) for cell in self.cells[column])
        is_moment = isinstance(first, dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64)
        return is_moment or (isinstance(first, str) and is_date_or_time(first) and to_number(first, "comma") is None)

    def is_clock(self, column: int) -> bool:
        """Say whether a column holds clock times or durations, without dates."""
        return any(map(is_clock_only, self.cells[column][:20]))

    def seconds(self, column: int) -> NDArray[Any]:
        """Return a column of dates or clock times."""
        order, title = self.options.date_order, self.header[column]
        return read_times(self.cells[column], order, lambda row: self.place(row, column), title)

    def times(self, column: int) -> tuple[NDArray[Any], bool]:
        """Return the times, and whether they are dates or clock times, which come in seconds."""
        if not self.is_dated(column):
            return self.numbers(column, may_be_endless=True), False
        seconds = self.seconds(column)
        backward = np.flatnonzero((steps := np.diff(seconds)) < 0)
        starts_again = (seconds[backward + 1] == seconds[0]).all()  # as the next experiment's rows do
        is_of_day = self.is_clock(column) and not (seconds > SECONDS_IN["days"]).any()
        if is_of_day and not starts_again and (steps[backward] < -43200).all():
            raise DataError(
                f"{self.place(backward[0] + 1, column)}: the clock seems to pass midnight; add a column of dates, "
                "join one of days as in --time day,time, or count the hours on past 24"
            )
        return seconds, True

    def labels(self, column: int, needed: Any = None) -> list[str]:
        """Return the column as names. With `needed`, the rows that it does not mark get none."""
        titles = self.titles(column)
        unguarded = {title: _GUARD.sub("", title) for title in set(titles)}
        labels = list(map(unguarded.__getitem__, titles))
        names = set(unguarded.values())
        if needed is not None:
            labels = [label if is_needed else "" for label, is_needed in zip(labels, needed)]
        elif labels[0] and len(labels) - labels.count("") == len(names - {""}):
            labels = filled_down(labels)  # each is named in its first row only
        gaps = {label for label in names if label.lower() in ("", "nan", "<na>")}
        for row, label in enumerate(labels if gaps else ()):
            if label in gaps and (needed is None or needed[row]):
                raise DataError(f"{self.place(row, column)}: the name is missing")
        return labels

    def titles(self, column: int) -> list[str]:
        """Return each cell of a column as text without stray spaces."""
        cells = self.cells[column]
        return list(map(str.strip if isinstance(cells, TextColumn) else as_title, cells))

    def unit(self, column: int) -> str | None:
        return split_unit(self.header[column])[1]


def read_table(source: Any, name: str, wanted: Collection[str], options: TableOptions) -> Table:
    """Read a table; `name` is what messages call one that is not a file."""
    found: Cells
    if isinstance(source, str | os.PathLike):
        name, found = str(source), read_file(Path(source), wanted, options)
    elif hasattr(source, "columns") and hasattr(source, "reset_index"):
        # An index that carries information is the time, or the experiment, and comes first.
        named = any(level is not None and level not in source.columns for level in source.index.names)
        informative = named or (source.index.dtype.kind in "fmM" and source.index.name is None)
        frame = source.reset_index(allow_duplicates=True) if informative else source
        found = Cells(list(map(str, frame.columns.tolist())), [values.to_numpy() for _, values in frame.items()])
    elif isinstance(source, Mapping | np.ndarray):
        found = from_arrays(source, name, options)
    else:
        raise DataError(f"{name}: expected a path, a DataFrame or a dict of arrays, found {type(source).__name__}")
    header, cells, lines, notes, is_turned = found
    if not cells or not len(cells[0]):
        raise DataError(f"{name}: the table has no rows")
    titles = [title if title in wanted else _GUARD.sub("", title.strip()) for title in header]
    return Table(name, titles, cells, lines, wanted, options, (), notes, is_turned)
