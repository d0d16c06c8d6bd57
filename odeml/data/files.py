"""The cells of a file: text, a spreadsheet, Parquet, or arrays from NumPy or MATLAB."""

import io
import os
import pickle
import subprocess
import sys
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odeml.basics.text_files import readings
from odeml.data import unpacker
from odeml.data.cells import as_title, filled_width, is_word
from odeml.data.layout import Cells, table_in
from odeml.data.names import closeness, n_named
from odeml.data.rows import Row, Rows
from odeml.data.splitting import LINES_LOOKED_AT, split_text
from odeml.errors import DataError, OptionError, listing, suggestion
from odeml.options.tables import TableOptions
from odeml.runtime.switches import warnings_ignored

MOST_BYTES = 500_000_000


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
    return Cells(list(columns), list(columns.values()))


def _numpy(content: bytes, name: str, options: TableOptions) -> Cells:
    try:
        with warnings_ignored():
            loaded = np.load(io.BytesIO(content), allow_pickle=False)
            source = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # a damaged file can make NumPy's parser raise almost anything
        reason = "it holds Python objects, which odeml does not load" if "pickle" in str(error) else "it is damaged"
        raise DataError(f"cannot read the arrays in {name}: {reason}") from None
    return from_arrays(source, name, options)


def _unpacked(kind: str, content: bytes, name: str) -> dict[str, Any]:
    lean = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    command = [sys.executable, "-P", unpacker.__file__, kind]
    done = subprocess.run(command, input=content, capture_output=True, env=os.environ | lean)
    failure = f"it is damaged or no table, or takes more than {unpacker.MOST_MEMORY // 10**9} GB to unpack"
    if isinstance(found := failure if done.returncode else pickle.loads(done.stdout), str):
        raise DataError(f"cannot read {name}: {found}")
    return found


def _unmerge(rows: list[list[Any]], merged: list[Any], wanted: Collection[str]) -> None:
    """Repeat a time or a subject over the rows that it is merged across, but neither a title nor a measurement."""
    measured = set[int]()
    for cells in rows[:LINES_LOOKED_AT]:
        measured |= {k for k, cell in enumerate(cells) if any(closeness(as_title(cell), name) for name in wanted)}
    for (top, left), (bottom, _) in merged:
        if top < len(rows) and left < len(rows[top]) and not n_named([as_title(cell := rows[top][left])], wanted):
            is_leftmost = all(other is None for other in rows[top][:left])
            for cells in rows[top + 1 : bottom + 1] if is_leftmost or left not in measured or is_word(cell) else ():
                if cells[left] is not None:  # pandas overstates the spans in an .ods file
                    break
                cells[left] = cell


def _sheets(content: bytes, name: str, wanted: Collection[str]) -> dict[str, list[Row]]:
    sheets = {}
    for title, (rows, merged) in _unpacked("sheets", content, name).items():
        if merged:
            _unmerge(rows, merged, wanted)
        if any(map(filled_width, rows)):
            sheets[title] = list(enumerate(rows, 1))
    return sheets


def _matlab(content: bytes, name: str, wanted: Collection[str], options: TableOptions) -> Cells:
    """Take the variables that are as long as those wanted: a workspace holds much else."""
    arrays = _unpacked("matlab", content, name)
    if lengths := {len(array) for title, array in arrays.items() if n_named([title], wanted)}:
        arrays = {title: array.T if len(array) not in lengths else array for title, array in arrays.items()}
        arrays = {title: array for title, array in arrays.items() if len(array) in lengths and array.ndim < 3}
    return from_arrays(arrays, name, options)


def _spreadsheet(content: bytes, name: str, wanted: Collection[str], options: TableOptions) -> Cells:
    sheets = _sheets(content, name, wanted)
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
    return table_in(Rows(sheets[best[0]] if best else []), [], name, wanted, options)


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
    return table_in(*split_text(text, name), name, wanted, options)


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
        return _spreadsheet(content, name, wanted, options)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return from_arrays(_unpacked("parquet", content, name), name, options)
    if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
        return _matlab(content, name, wanted, options)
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
