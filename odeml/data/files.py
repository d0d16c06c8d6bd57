"""The cells of a file: text, a spreadsheet, or NumPy arrays."""

import io
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odeml.data.layout import LINES_LOOKED_AT, Cells, Row, split_text, table_in
from odeml.data.names import n_named
from odeml.errors import DataError, OptionError, listing, suggestion
from odeml.options.tables import TableOptions
from odeml.text_files import readings

__all__ = ["Cells", "from_arrays", "read_file"]

MOST_BYTES, MOST_SHEET_CELLS = 500_000_000, 20_000_000


def from_arrays(source: Any, name: str, options: TableOptions) -> Cells:
    """Make cells from a dict of arrays, an array with named fields, or a plain array whose columns the options name."""
    if isinstance(source, Mapping) and len(source) == 1 and np.ndim(only := next(iter(source.values()))) == 2:
        source = np.asarray(only)
    if isinstance(source, np.ndarray):
        if source.dtype.names:
            source = {field: source[field] for field in source.dtype.names}
        elif source.ndim == 2 and len(options.columns or ()) == source.shape[1]:
            source = dict(zip(options.columns or (), source.T))
        else:
            raise DataError(
                f"{name}: an array of shape {source.shape} has no header; "
                "give each column a name with --columns t,x,..."
            )
    columns: dict[str, Any] = {}
    for title, values in source.items():
        try:
            column = np.asarray(values)
        except ValueError:
            raise DataError(f"{name}, column '{title}': expected a list of numbers") from None
        column = column.astype(str) if column.dtype.kind == "S" and column.tobytes().isascii() else column
        if column.ndim == 1 or (column.ndim == 2 and column.shape[1] == 1):
            columns[str(title)] = column.ravel()
        elif column.ndim == 2 and column.shape[1] <= 10_000:
            columns.update({f"{title}[{k}]": part for k, part in enumerate(column.T, 1)})
        elif column.ndim:
            raise DataError(f"{name}, column '{title}': expected a list of numbers, found the shape {column.shape}")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{title} has {len(column)}" for title, column in columns.items())
        raise DataError(f"{name}: the columns differ in length: {lengths}")
    return list(columns), list(columns.values()), None


def _numpy(content: bytes, name: str, options: TableOptions) -> Cells:
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = np.load(io.BytesIO(content), allow_pickle=False)
            source = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # a damaged file can make NumPy's parser raise almost anything
        reason = "it holds Python objects, which odeml does not load" if "pickle" in str(error) else "it is damaged"
        raise DataError(f"cannot read the arrays in {name}: {reason}") from None
    return from_arrays(source, name, options)


def _sheets(content: bytes, name: str) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    def cells_of(computed: bool) -> dict[str, list[Row]]:
        sheets, n_cells = dict[str, list[Row]](), 0
        for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
            sheet.reset_dimensions()
            sheets[sheet.title] = rows = []
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                if (n_cells := n_cells + len(cells) + 1) > MOST_SHEET_CELLS:
                    raise DataError(f"{name} has more than {MOST_SHEET_CELLS:,} cells; save the data as CSV")
                rows.append((line, list(cells)))
        return sheets

    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = cells_of(computed=True)
            has_gaps = any(None in cells for rows in sheets.values() for _, cells in rows)
            typed = cells_of(computed=False) if has_gaps else sheets
    except DataError:
        raise
    except Exception:  # as above, for openpyxl
        raise DataError(f"cannot read the spreadsheet {name}: it is damaged, or not an .xlsx file") from None
    for title, rows in sheets.items():
        width = max((len(cells) for _, cells in rows), default=0)
        for (_, cells), (_, formulas) in zip(rows, typed[title]):
            # A formula that was never computed must not pass for a missing value.
            cells[:] = [formula if cell is None else cell for cell, formula in zip(cells, formulas)] + [None] * (
                width - len(cells)
            )
    return {
        title: rows for title, rows in sheets.items() if any(cell is not None for _, cells in rows for cell in cells)
    }


def _spreadsheet(content: bytes, name: str, wanted: Collection[str], options: TableOptions) -> Cells:
    sheets = _sheets(content, name)
    if options.sheet is not None and options.sheet not in sheets:
        raise OptionError(
            f"option 'sheet': {name} has the sheets {listing(sheets)}, "
            f"not '{options.sheet}'{suggestion(options.sheet, sheets)}"
        )
    scores = {
        title: max(
            n_named([str(cell) for cell in cells if cell is not None], wanted) for _, cells in rows[:LINES_LOOKED_AT]
        )
        for title, rows in sheets.items()
    }
    best = (
        [options.sheet]
        if options.sheet
        else [title for title, score in scores.items() if score == max(scores.values())]
    )
    if len(best) > 1:
        raise DataError(f"{name}: the data may be on any of the sheets {listing(best)}; choose one with --sheet")
    return table_in(sheets[best[0]] if best else [], [], name, wanted, options.columns)


def _text(content: bytes, name: str, wanted: Collection[str], options: TableOptions) -> Cells:
    try:
        texts = (
            [content.decode(options.encoding).removeprefix("\ufeff")] if options.encoding else list(readings(content))
        )
    except (LookupError, UnicodeError) as error:
        raise OptionError(f"option 'encoding': cannot read {name}: {error}") from None
    if not texts:
        raise DataError(f"{name} is not a table that odeml can read; save it as CSV or .xlsx, or name its --encoding")
    text = max(
        texts,
        key=lambda text: sum(word.casefold() in text[:100_000].casefold() for word in wanted if not word.isascii()),
    )
    return table_in(*split_text(text, name), name, wanted, options.columns)


def read_file(path: Path, wanted: Collection[str], options: TableOptions) -> Cells:
    """Read a file, whose content decides the format, not its name."""
    name, too_large = (
        str(path),
        DataError(f"{path} is larger than the limit of {MOST_BYTES // 10**6} MB; thin or split the data"),
    )
    try:
        if path.stat().st_size > MOST_BYTES:
            raise too_large
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read the table {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > MOST_BYTES:
        raise too_large
    if content.startswith(b"\x93NUMPY"):
        return _numpy(content, name, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is in the old .xls format, or has a password; save it as .xlsx or CSV")
    if not content.startswith(b"PK\x03\x04"):
        return _text(content, name, wanted, options)
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
        raise DataError(f"cannot read {path}: it is damaged") from None
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise too_large
    if members and all(member.filename.endswith(".npy") for member in members):
        return _numpy(content, name, options)
    return _spreadsheet(content, name, wanted, options)
