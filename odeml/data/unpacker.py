"""A program that reads a workbook, Parquet or MATLAB file on its input, and writes the content as a pickle.

These formats are read by compiled libraries, which a damaged file can crash, and a small one can make ask for any
amount of memory. So they get a process of their own, with a cap. It imports nothing of odeml, to start quickly.
"""

import datetime as dt
import html
import io
import pickle
import posixpath
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

MOST_CELLS, MOST_MEMORY = 20_000_000, 2_000_000_000

_DAY_ZERO = dt.datetime(1899, 12, 31)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CELL = re.compile(r'<c r="([A-Z]+)(\d+)"([^<>]*)>(?:<f[^<>]*?(?:/>|>([^<]*)</f>))?(?:<v ?/>|<v>([^<]*)</v>)?</c>')


class Refusal(Exception):
    pass


def _require_room(n_cells: int) -> None:
    if n_cells > MOST_CELLS:
        raise Refusal(f"it has more than {MOST_CELLS:,} cells; save the data as CSV")


def _archive_with(member: str, content: bytes) -> zipfile.ZipFile | None:
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    return archive if member in archive.namelist() else None


def _faulty_cells(content: bytes) -> Iterator[tuple[str, int, int, str]]:
    """Find in an .xlsx file the errors and the formulas never computed, which calamine passes off as blank."""
    if (book := _archive_with("xl/workbook.xml", content)) is None:
        return
    parts = {
        link.get("Id"): link.get("Target", "") for link in ElementTree.XML(book.read("xl/_rels/workbook.xml.rels"))
    }
    for sheet in ElementTree.XML(book.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        part = next(parts[value] for key, value in sheet.items() if key.endswith("}id"))
        text = book.read(posixpath.join("/xl", part)[1:]).decode(errors="replace")
        for letters, row, attributes, formula, value in _CELL.findall(text) if "<f" in text or 't="e"' in text else ():
            if 't="e"' in attributes or (formula and not value and 't="str"' not in attributes):
                column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))
                yield sheet.get("name", ""), int(row) - 1, column - 1, value or f"={html.unescape(formula)}"


def _merged_in_ods(content: bytes) -> Iterator[tuple[str, Any]]:
    """Find the cells of an .ods file that span rows, which calamine does not tell."""
    if (book := _archive_with("content.xml", content)) is None:
        return
    if not re.search(rb'rows-spanned="(?!1")', text := book.read("content.xml")):
        return
    for sheet in ElementTree.XML(text).iter(f"{_ODS}table"):
        top = 0
        for row in sheet.iter(f"{_ODS}table-row"):
            left = 0
            for cell in row:
                if (height := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    yield sheet.get(f"{_ODS}name", ""), ((top, left), (top + height - 1, left))
                left += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            top += int(row.get(f"{_ODS}number-rows-repeated", 1))


def _plain(cell: Any) -> Any:
    """Make a clock time past 24 hours, which a spreadsheet keeps as a day in January 1900, a duration."""
    if isinstance(cell, dt.date) and (cell.year, cell.month) == (1900, 1):
        return dt.datetime.fromisoformat(cell.isoformat()) - _DAY_ZERO
    return None if cell == "" else cell


def sheets(content: bytes) -> dict[str, tuple[list[list[Any]], Any]]:
    """Give each sheet's rows, and its ranges of merged cells."""
    from python_calamine import CalamineWorkbook, PasswordError

    found, n_cells = dict[str, tuple[list[list[Any]], Any]](), 0
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except PasswordError:
        raise Refusal("it has a password; save a copy without") from None
    for title in book.sheet_names:
        if (sheet := book.get_sheet_by_name(title)).end is not None:
            _require_room(n_cells := n_cells + (sheet.end[0] + 1) * (sheet.end[1] + 1))
            rows = [list(map(_plain, cells)) for cells in sheet.to_python(skip_empty_area=False)]
            found[title] = rows, sheet.merged_cell_ranges or []
    for title, corners in _merged_in_ods(content):
        with suppress(LookupError):
            found[title][1].append(corners)
    for title, row, column, text in _faulty_cells(content):
        with suppress(LookupError):
            found[title][0][row][column] = text
    return found


def parquet(content: bytes) -> dict[str, Any]:
    import numpy as np

    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise Refusal("Parquet needs the package pyarrow, which is odeml's extra 'parquet'") from None
    file = ParquetFile(io.BytesIO(content), pre_buffer=False)
    _require_room(file.metadata.num_rows * file.metadata.num_columns)
    table = file.read(use_threads=False)
    columns = {}
    for name in [*(table.schema.pandas_metadata or {}).get("index_columns", ()), *table.column_names]:
        if isinstance(name, str):
            columns[name] = table[name].to_numpy()
        elif name["name"]:  # pandas saves an evenly spaced index as its rule
            columns[name["name"]] = name["start"] + name["step"] * np.arange(len(table))
    # As with a DataFrame, an index without a name counts only if it may be the time.
    index = columns.pop("__index_level_0__", None)
    named = {name: cells for name, cells in columns.items() if "__index_" not in name}
    return ({"index": index} if index is not None and index.dtype.kind in "fmM" else {}) | named


def matlab(content: bytes) -> dict[str, Any]:
    """Give the vectors and matrices, those of a struct included."""
    import numpy as np
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise Refusal("it is in MATLAB's format 7.3; save it with save(..., '-v7')")
    _require_room(sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(io.BytesIO(content))))
    found = {}
    for name, value in loadmat(io.BytesIO(content), simplify_cells=True).items():
        for field, array in value.items() if isinstance(value, dict) else [(name, value)]:
            if isinstance(array, np.ndarray) and array.size > 1 and not name.startswith("__"):
                found[f"{name}.{field}" if field in found else field] = array
    _require_room(sum(array.size for array in found.values()))
    return found


def main() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
    try:
        found: Any = {"sheets": sheets, "parquet": parquet, "matlab": matlab}[sys.argv[1]](sys.stdin.buffer.read())
    except Refusal as refusal:
        found = str(refusal)
    pickle.dump(found, sys.stdout.buffer)


if __name__ == "__main__":
    main()
